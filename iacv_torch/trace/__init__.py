"""Turns a training step into a pure function of weights, batch and the rows to keep.

- The step is recorded as a `graph`, with fused operators split into plainer ones. Meanwhile
  `step.masking` multiplies each row's terms by `keep`, of shape (rows,), which is 1 for a kept row
  and 0 for one left out. `statistics` makes BatchNorm read `keep` too.
- The `survey` runs the graph once, and shows that no row reaches another's term.
- What is the same for all shadows is cut off into a `frozen` part, which runs once for each batch.

The result is a `Trace`. With `keep` all ones and the real weights, it must give the real step's
loss.
"""
