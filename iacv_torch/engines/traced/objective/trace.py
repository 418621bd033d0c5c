"""A step's graph, cut into a frozen part that runs once and a part that each shadow runs.

The part that depends on tracked weights or carried state is *live*. The values that it reads from
the rest are its *constants*, which `frozen` computes for each batch. `function` turns any live
nodes into a pure function of the weights, the carried state and those constants, which `torch.func`
can differentiate and map over shadows.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import partial, wraps
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from iacv_torch.data.layout import Layout
from iacv_torch.engines.traced.graph.nodes import Node, ancestors, descendants, made_at
from iacv_torch.engines.traced.graph.program import Program
from iacv_torch.engines.traced.graph.recorder import cast
from iacv_torch.engines.traced.objective.frozen import FrozenPart
from iacv_torch.engines.traced.objective.inputs import batch_owners
from iacv_torch.engines.traced.objective.owners import compact, in_full, is_leading
from iacv_torch.engines.traced.objective.recording import Recording
from iacv_torch.engines.traced.objective.rows import Rows
from iacv_torch.engines.traced.objective.statistics import KeptStatistics
from iacv_torch.engines.traced.objective.terms import Terms
from iacv_torch.errors import IACVError
from iacv_torch.sandbox.step_state import StepState
from iacv_torch.sandbox.tracked import TrackedModel
from iacv_torch.shadows.groups import Tensors

aten = torch.ops.aten
T = TypeVar("T")

# (given, weights, buffers, constants) -> outputs
Function = Callable[[Tensors, Tensors, Tensors, Tensors], list[Tensor]]


class Trace:
    """`loss` is the step's loss with each row's terms multiplied by its entry of `keep`.

    In training, BatchNorm reads `keep` too. Where it keeps too little for that layer, `runs` is
    false: the loss is zero, and the buffers stay.
    """

    def __init__(
        self,
        recording: Recording,
        model: TrackedModel,
        batch: list[Tensor],
        layout: Layout,
        size: int,
        start: StepState,
        scoring: bool,
    ) -> None:
        self.size, self.pair = size, recording.pair
        self.weights = [recording.weights.get(name) or Node() for name in model.weights]
        self.buffers = [recording.buffers.get(name) or Node() for name in model.carried]
        self.new_buffers = [
            old if scoring else recording.new_buffers.get(name, old)
            for name, old in zip(model.carried, self.buffers, strict=True)
        ]
        self.term_scalars = recording.term_scalars
        self.reads_values = recording.reads_values
        self.batch, self.original_loss = recording.batch, recording.loss
        outputs = [recording.loss, *(n for n in self.new_buffers if n not in self.buffers)]
        outputs += [self.pair.prediction, self.pair.target] if self.pair else []
        needed = set(ancestors(outputs))
        values = {node: tensor.detach() for node, tensor in recording.outside.items()}
        values |= {node: t.detach() for node, t in zip(self.batch, batch, strict=True)}
        owners = batch_owners(layout, self.batch, batch, size, needed)
        self.keep = Node()
        statistics = KeptStatistics(self.keep, size)
        with start.same_draws():
            self.rows = Rows(
                [*outputs, *recording.random],
                values,
                owners,
                [*self.weights, *self.buffers],
                None if scoring else statistics.restrict,
            )
        self.loss_scale: Node | None = None  # a constant, which is one unless a caller replaces it
        if not scoring and torch.float16 in self.rows.dtypes.values():
            device = self.rows.devices[recording.loss]
            self.loss_scale = Node(aten.ones.default, [], dtype=torch.float32, device=device)
        self.terms = Terms(recording.loss, self.rows, self.loss_scale)
        self._check(recording)
        self.loss = self.terms.rebuild(lambda term: self.masked(term, self.keep))
        self.runs = statistics.step_runs()
        if self.runs:
            runs = Node(cast, self.runs, torch.bool, self.rows.devices[recording.loss])
            self.loss = Node(aten.mul.Tensor, self.loss, runs)
            self.new_buffers = [
                old if new is old else Node(aten.where.self, self.runs, new, old)
                for new, old in zip(self.new_buffers, self.buffers, strict=True)
            ]
        outputs[0] = self.loss
        if scoring and not self.pair:  # any small tensor of the batch may turn out to be the target
            largest = max(map(self.rows.size, self.terms.nodes), default=0)
            outputs += [n for n in self.batch if n in needed and self.rows.size(n) <= largest]
        self.constants = self._frontier([*outputs, *filter(None, [self.loss_scale])])
        self.frozen = FrozenPart(recording, self.constants, self.rows)
        # Tensors made outside torch's sight, say through NumPy, may belong to this batch alone.
        self.reads_outside_tensors = any(
            node in needed and node not in recording.places and not isinstance(t, nn.Parameter)
            for node, t in recording.outside.items()
        )
        self._built: dict[Hashable, Any] = {}

    def once(self, key: Hashable, build: Callable[[], T]) -> T:
        """What `build` gives, kept under `key` for as long as this trace lives."""
        if key not in self._built:
            self._built[key] = build()
        return self._built[key]

    def function(self, outputs: Sequence[Node], given: Sequence[Node] = ()) -> Function:
        # `given` comes last, so that it wins where a node is also a constant.
        program = Program([*self.weights, *self.buffers, *self.constants, *given], outputs)
        return lambda given, weights, buffers, constants: program(
            [*weights, *buffers, *constants, *given]
        )

    def reads_weights(self, outputs: Sequence[Node], given: Sequence[Node] = ()) -> list[int]:
        """The positions of the weights that `outputs` need other than through `given`."""
        needed = set(ancestors(outputs, stop=set(given)))
        return [position for position, node in enumerate(self.weights) if node in needed]

    def in_row_order(self, node: Node) -> bool:
        """Whether `node`, reshaped to (rows, -1), has row i of the batch in its line i."""
        owner = in_full(self.rows.owner(node), self.rows.shapes[node])
        return is_leading(compact(owner.reshape(self.size, -1)), self.size)

    def masked(self, term: Node, keep: Node) -> Node:
        """`term` times the entry of `keep` for each element's row."""
        owner = self.rows.owner(term)
        assert owner is not None
        factor = Node(cast, keep, self.rows.dtypes[term], self.rows.devices[term])
        if is_leading(owner := compact(owner), self.size):
            factor = Node(aten.reshape.default, factor, list(owner.shape))
        else:
            factor = Node(aten.index.Tensor, factor, [owner.long().to(self.rows.devices[term])])
        return Node(aten.mul.Tensor, term, factor)

    def _frontier(self, outputs: list[Node]) -> list[Node]:
        nodes = ancestors(outputs)
        live = descendants([*self.weights, *self.buffers, self.keep], nodes)
        read = {source for node in live for source in node.inputs}.union(outputs)
        return [node for node in nodes if node in read and node not in live]

    def _check(self, recording: Recording) -> None:
        for node in recording.random:
            if node in self.rows.tracked:
                raise IACVError(
                    "The step draws from a distribution that depends on the weights"
                    f"{made_at(node)}. Each shadow would need its own draw. Draw the noise "
                    "alone and transform it, as in mean + std * torch.randn_like(std)."
                )
        if self.size and not self.terms.nodes and recording.loss in self.rows.tracked:
            raise IACVError(
                f"No tensor of the batch reaches the loss{made_at(recording.loss)}. Compute it "
                "from the batch with torch operators, not through NumPy or Python numbers."
            )


def once_per_trace(function: Callable[[Trace], T]) -> Callable[[Trace], T]:
    """Keep the function's result with each trace."""

    @wraps(function)
    def kept(trace: Trace) -> T:
        return trace.once(function, partial(function, trace))

    return kept
