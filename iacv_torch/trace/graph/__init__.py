"""Records tensor code as a graph of pure operators, and runs any part of that graph.

A user's step is ordinary Python with side effects, which `vmap` can't run for many shadows at once.
Its graph can be cut, edited and run under any `torch.func` transform. This package knows nothing of
samples or losses, and has two uses:

- Tracing the step. `recorder` builds a graph of `nodes`, `aliases` turns in-place writes into pure
  nodes, and `program` runs the graph.
- Speed. `replay` records what the transforms dispatch, `simplify` shortens that with the help of
  `kernels`, and `reuse` saves allocations.

No node writes to its arguments, so a node's value depends only on its inputs and, for a random one,
on the generator. Only `reuse` breaks this, in a graph that is finished.
"""
