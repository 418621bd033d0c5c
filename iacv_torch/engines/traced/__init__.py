"""The engine that records the step once, and runs the record for many shadows at a time.

`graph/` records and replays operators. `objective/` turns a recording into a trace, whose loss can
be masked row by row. `rules/` gives the shadows' gradients and scores from a trace. The modules
here plan the run, and keep the batches that are scored.
"""
