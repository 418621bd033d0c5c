"""One fit, whatever trainer drives it.

A front end describes its training with `training.Training`, and then hands `run.Run` each batch.
Nothing here knows a trainer, or which engine is in use.
"""
