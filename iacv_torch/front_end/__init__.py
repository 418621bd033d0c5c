"""What all front ends share: the arguments, the state between fits, and its files.

A front end subclasses `base.FrontEnd`. The other modules help it to hook into a trainer, but none
of them knows one.
"""
