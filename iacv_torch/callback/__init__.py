"""The front end for Lightning, and the only package that knows it.

`callback` is what the user holds. `fit` translates the hooks of one fit for the `Run`. The other
modules each deal with one of Lightning's features.
"""
