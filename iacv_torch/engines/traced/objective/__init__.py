"""Turns a training step into a pure function of weights, batch and the rows to keep.

The user's step returns one number for the whole batch. To leave samples out, we must find each
row's part in it, without any help from the user:

- The step is recorded as a graph, with fused operators split into plainer ones.
- `rows` works out which row each element of each tensor comes from: its owner (see `owners`).
- The loss is split into terms whose elements each belong to one row. These are multiplied by
  `keep`, of shape (rows,), which is 1 for a kept row and 0 for one left out. `statistics` makes
  BatchNorm read `keep` too.
- What is the same for all shadows is cut off into a `frozen` part, which runs once for each batch.

The result is a `Trace`. With `keep` all ones and the real weights, it must give the real step's
loss. A loss that can't be split by row is refused, with the user's line.
"""
