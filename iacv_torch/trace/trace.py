"""A step's graph, cut into a frozen part that runs once and a part that each shadow runs.

The part that depends on tracked weights or carried state is *live*. The values that it reads from
the rest are its *constants*, which `frozen` computes for each batch. `function` turns any live
nodes into a pure function of the weights, the carried state and those constants, which `torch.func`
can differentiate and map over shadows.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property, partial, wraps
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from iacv_torch.data.layout import SHARED, Layout
from iacv_torch.errors import IACVError
from iacv_torch.sandbox.step_state import StepState
from iacv_torch.sandbox.tracked import TrackedModel
from iacv_torch.shadows.groups import Tensors
from iacv_torch.tolerances import coarsest
from iacv_torch.trace.frozen import FrozenPart
from iacv_torch.trace.graph.nodes import Node, ancestors, descendants, made_at
from iacv_torch.trace.graph.program import Program
from iacv_torch.trace.graph.recorder import cast
from iacv_torch.trace.graph.replay import Replayed
from iacv_torch.trace.recording import Recording
from iacv_torch.trace.statistics import KeptStatistics
from iacv_torch.trace.survey import Survey

aten = torch.ops.aten
T = TypeVar("T")
_ADDING = {"add", "sub", "rsub", "stack", "cat"}

# (given, weights, buffers, constants) -> outputs
Function = Callable[[Tensors, Tensors, Tensors, Tensors], list[Tensor]]


class Trace:
    """`loss` is the step's loss with each row's terms multiplied by its entry of `keep`.

    `terms` are those products. For scoring, `keep` has a line for each term of the loss's form.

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
        self.keep, self.terms = recording.keep, recording.terms
        self.reads_values = recording.reads_values
        self.recorded_loss = recording.loss
        outputs = [recording.loss, *(n for n in self.new_buffers if n not in self.buffers)]
        outputs += [self.pair.prediction, self.pair.target] if self.pair else []
        needed = set(ancestors(outputs))
        values = {node: tensor.detach() for node, tensor in recording.outside.items()}
        values |= {node: t.detach() for node, t in zip(recording.batch, batch, strict=True)}
        statistics = KeptStatistics(self.keep, size)
        with start.same_draws():
            self.survey = survey = Survey(
                [*outputs, self.keep, *recording.random],
                values,
                _axes_of_rows(layout, recording.batch, batch, size, needed),
                size,
                [*self.weights, *self.buffers, self.keep],
                recording.divisors,
                None if scoring else statistics.restrict,
            )
        self.bits = coarsest(set(survey.dtypes.values()))  # of the coarsest type in the trace
        self.terms = [term for term in self.terms if term in needed]
        self._refuse_unmasked_rows()
        self._refuse_own_draws(recording)
        self.loss, device = recording.loss, survey.devices[recording.loss]
        self.loss_scale: Node | None = None  # a constant, which is one unless a caller replaces it
        if not scoring and torch.float16 in survey.dtypes.values():
            self.loss_scale = Node(aten.ones.default, [], dtype=torch.float32, device=device)
            self.loss = Node(aten.mul.Tensor, self.loss, self.loss_scale)
        self.runs = statistics.step_runs()
        if self.runs:
            runs = Node(cast, self.runs, torch.bool, device)
            self.loss = Node(aten.mul.Tensor, self.loss, runs)
            self.new_buffers = [
                old if new is old else Node(aten.where.self, self.runs, new, old)
                for new, old in zip(self.new_buffers, self.buffers, strict=True)
            ]
        outputs[0] = self.loss
        self.constants = self._frontier([*outputs, *filter(None, [self.loss_scale])])
        self.frozen = FrozenPart(recording, self.constants, survey)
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

    def without_penalty(self) -> list[Node]:
        """Return the `terms`, and whatever multiplies them on their way to the loss."""
        above = descendants(self.terms, ancestors([self.recorded_loss])) - set(self.terms)
        scaling = (node for node in above if node.name not in _ADDING)
        return [*self.terms, *(n for node in scaling for n in node.inputs if n not in above)]

    @cached_property
    def keep_all(self) -> Tensor:
        """The value of `keep` in the real step."""
        survey, keep = self.survey, self.keep
        return torch.ones(
            survey.shapes[keep], dtype=survey.dtypes[keep], device=survey.devices[keep]
        )

    def loss_at(self, weights: Tensors, buffers: Tensors, constants: Tensors) -> Tensor:
        """Return the whole batch's loss."""
        return self._loss([self.keep_all], weights, buffers, constants)[0].reshape(())

    def step_at(
        self, weights: Tensors, buffers: Tensors, constants: Tensors, keep: Tensor | None = None
    ) -> tuple[Tensor, Tensors, Tensors]:
        """Return the loss, its gradient and the new buffers, for all rows or those in `keep`."""
        keep = self.keep_all if keep is None else keep
        (loss,), gradient, new_buffers = self._step(None, [keep], weights, buffers, constants)
        return loss, gradient, new_buffers

    @cached_property
    def _loss(self) -> Function:
        return self.function([self.loss], [self.keep])

    @cached_property
    def _step(self) -> Replayed:
        step = self.function([self.loss, *self.new_buffers], [self.keep])

        def run(keep: Tensors, weights: Tensors, *others: Tensors) -> list[Tensors]:
            def value(weights: Tensors) -> tuple[Tensor, Tensors]:
                loss, *new_buffers = step(keep, weights, *others)
                return loss.reshape(()), new_buffers

            gradient, (loss, new_buffers) = torch.func.grad_and_value(value, has_aux=True)(weights)
            return [[loss], gradient, new_buffers]

        return Replayed(run)

    def _frontier(self, outputs: list[Node]) -> list[Node]:
        nodes = ancestors(outputs)
        live = descendants([*self.weights, *self.buffers, self.keep], nodes)
        read = {source for node in live for source in node.inputs}.union(outputs)
        return [node for node in nodes if node in read and node not in live]

    def _refuse_unmasked_rows(self) -> None:
        """Raise if a row can move a weight other than through its own entry of `keep`."""
        survey, loss = self.survey, self.recorded_loss
        if strays := [term for term in self.terms if term in survey.strays]:
            first = next(node for node in ancestors(strays) if node in survey.strays)
            raise IACVError(f"Left-out samples would reach the others{made_at(first)}.")
        nodes = ancestors([loss], stop=set(self.terms))
        masked, weighted = (
            descendants(self.terms, nodes),
            descendants(self.weights, ancestors([loss])),
        )
        unmasked = [n for n in nodes if n in weighted and n in survey.with_rows and n not in masked]
        if self.size and unmasked:
            raise IACVError(
                f"A part of the loss{made_at(unmasked[-1])} doesn't add up one value for each "
                "sample, in the order of the batch, or has a custom backward pass."
            )
        if self.size and loss in weighted and not survey.with_rows.intersection(self.terms):
            raise IACVError(
                f"No tensor of the batch reaches the loss{made_at(loss)}. Compute it from the "
                "batch with torch operators, not through NumPy or Python numbers."
            )

    def _refuse_own_draws(self, recording: Recording) -> None:
        for node in recording.random:
            if node in self.survey.tracked:
                raise IACVError(
                    "The step draws from a distribution that depends on the weights"
                    f"{made_at(node)}. Each shadow would need its own draw. Draw the noise "
                    "alone and transform it, as in mean + std * torch.randn_like(std)."
                )


def _axes_of_rows(
    layout: Layout, nodes: list[Node], tensors: list[Tensor], size: int, needed: set[Node]
) -> dict[Node, int]:
    """Return the axis of rows in each of the batch's tensors. Raises if a `needed` one has none."""
    if len(tensors) != len(layout.axes):
        raise IACVError(
            f"This batch holds {len(tensors)} tensors, where others hold {len(layout.axes)}. "
            "Have the collate function give the same structure each time."
        )
    axes = {}
    for node, tensor, axis in zip(nodes, tensors, layout.axes, strict=True):
        if node in needed and axis >= 0 and tensor.shape[axis : axis + 1] == (size,):
            axes[node] = axis
        elif node in needed and axis != SHARED:
            readers = (reader for reader in needed if node in reader.inputs)
            first = min(readers, key=lambda reader: reader.order, default=node)
            raise IACVError(
                f"The rows of the batch don't map to samples in the tensor of shape "
                f"{tuple(tensor.shape)} that the step reads{made_at(first)}. Have the collate "
                f"function and any transfer hook keep one row for each of the {size} samples, in "
                "the sampler's order."
            )
    return axes


def once_per_trace(function: Callable[[Trace], T]) -> Callable[[Trace], T]:
    """Keep the function's result with each trace."""

    @wraps(function)
    def kept(trace: Trace) -> T:
        return trace.once(function, partial(function, trace))

    return kept
