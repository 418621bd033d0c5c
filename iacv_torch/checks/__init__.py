"""The checks that guard the curve. `moments` says which runs when.

If the curve would be wrong, a check raises an `IACVError`. If the curve only needs a second look,
it returns a warning. It never changes the run or the shadows.
"""
