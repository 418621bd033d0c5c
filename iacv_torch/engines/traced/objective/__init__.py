"""Turns a training step into a pure function of weights, batch and the rows to keep."""
