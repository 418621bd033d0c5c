"""The engine that runs the user's own step for each shadow, on the batch without its fold.

It needs no view into the model, so it works on any step that can be run again. Each shadow costs a
training step, so it suits a few folds of a large network. It is also the reference to which the
traced engine is held.
"""
