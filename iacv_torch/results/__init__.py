"""What a run has found, and what users compute from it.

An evaluation scores each sample under the shadow that left it out. `pooling` turns those scores
into a mean with a standard error, and `record` keeps the history. `results.Results` is the user's
view of that record: the summary, the plot, calibration, intervals and the ensemble. This package
works on plain tensors and saved states, and never runs the user's step, so results can also be read
from a checkpoint.
"""
