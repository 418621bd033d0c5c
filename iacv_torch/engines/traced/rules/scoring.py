"""Each row's share of the loss under the shadow that left it out, and under the real weights.

The loss is linear in a mask of shape (terms, rows), so its derivative in that mask is the table of
shares. Each shadow runs on the whole batch, and keeps the rows of its own fold. For a linear head
that can be cut short: each row is computed under its own shadow alone.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import torch
from torch import Tensor

from iacv_torch.engines.traced.graph.nodes import Node, ancestors
from iacv_torch.engines.traced.graph.replay import Replayed
from iacv_torch.engines.traced.objective.head import linear_head
from iacv_torch.engines.traced.objective.network import network_outputs
from iacv_torch.engines.traced.objective.reader import Reading
from iacv_torch.engines.traced.objective.trace import Trace
from iacv_torch.engines.traced.rules.rule import minus, plus
from iacv_torch.shadows.groups import Tensors
from iacv_torch.step.predictions import Pair

aten = torch.ops.aten


@dataclass
class Scores:
    held_out: Tensor  # (terms, rows): summed, they give the step's loss without its penalty
    trained: Tensor  # the same at the real weights
    predictions: Tensor | None  # (rows, elements)


class Scorer:
    def __init__(self, trace: Trace) -> None:
        self._trace = trace
        keep = Node()
        loss = _with_a_line_for_each_term(trace, keep)
        self.pair = _usable_pair(trace)
        outputs = [loss, self.pair.prediction] if self.pair else [loss]
        head = linear_head(trace)
        self._head = head if head and not trace.reads_weights(outputs, head.outputs) else None
        self._whole = trace.function(outputs, [keep])
        self._from_outputs = trace.function(outputs, [keep, *(head.outputs if head else ())])
        self._replays: dict[tuple[Any, ...], Replayed] = {}

    @property
    def scores_by_row(self) -> bool:
        """Whether a row can be scored under its own shadow alone."""
        return self._head is not None

    @staticmethod
    def of(trace: Trace) -> "Scorer":
        return trace.once(Scorer, lambda: Scorer(trace))

    def __call__(
        self,
        reading: Reading,
        real_buffers: Tensors,
        shadows: Tensors,
        buffers: Tensors,
        shadow_of_row: Tensor | None,
        relative: bool,
    ) -> Scores:
        """`shadow_of_row` names a shadow of the stack for each row.

        Where it `scores_by_row`, None stands for shadow i in row i.
        """
        count, real = len(shadows[0]), (reading.weights, reading.constants)
        if shadow_of_row is None:
            (results,) = self._replayed(self._each_row, relative)(None, shadows, *real)
        else:
            by_shadow = self._replayed(self._each_shadow, relative)
            (results,) = by_shadow(count, shadows, buffers, [shadow_of_row], real_buffers, *real)
        return Scores(results[1], results[0], results[2] if self.pair else None)

    def of_joined(
        self, reading: Reading, stacked: tuple[bool, ...], shadows: Tensors, relative: bool
    ) -> Scores:
        """Row i under shadow i, in several batches. `stacked` says which constants differ."""
        by_batch = self._replayed(self._each_batch, stacked, relative)
        (results,) = by_batch(len(shadows[0]), shadows, reading.weights, reading.constants)
        return Scores(results[1], results[0], results[2] if self.pair else None)

    def _replayed(self, method: Callable[..., list[Tensors]], *settings: Any) -> Replayed:
        if (key := (method.__name__, *settings)) not in self._replays:
            self._replays[key] = Replayed(partial(method, *settings))
        return self._replays[key]

    def _keep_all(self, weights: Tensors) -> Tensor:
        return weights[0].new_ones(len(self._trace.term_scalars) or 1, self._trace.size)

    def _parts(
        self, outputs: Tensors, weights: Tensors, buffers: Tensors, constants: Tensors
    ) -> list[Tensor]:
        function = self._from_outputs if outputs else self._whole

        def loss(keep: Tensor) -> tuple[Tensor, Tensors]:
            value, *predictions = function([keep, *outputs], weights, buffers, constants)
            by_row = [p.reshape(self._trace.size, -1).to(keep.device) for p in predictions]
            return value.reshape(()), by_row

        parts, predictions = torch.func.grad(loss, has_aux=True)(self._keep_all(weights))
        return [parts, *predictions]

    def _each_shadow(
        self,
        relative: bool,
        shadows: Tensors,
        buffers: Tensors,
        rows: Tensors,
        real_buffers: Tensors,
        weights: Tensors,
        constants: Tensors,
    ) -> list[Tensors]:
        (shadow_of_row,) = rows
        parts, *predictions = torch.func.vmap(lambda w, b: self._parts([], w, b, constants))(
            plus(weights, shadows) if relative else shadows, buffers
        )
        every = torch.arange(len(shadow_of_row), device=shadow_of_row.device)
        trained = self._parts([], weights, real_buffers, constants)[0]
        return [
            [
                trained,
                parts[shadow_of_row, :, every].T,
                *(p[shadow_of_row, every] for p in predictions),
            ]
        ]

    def _each_row(
        self, relative: bool, shadows: Tensors, weights: Tensors, constants: Tensors
    ) -> list[Tensors]:
        """Row i under shadow i of a linear model, without running each shadow on each row."""
        head = self._head
        assert head is not None
        real = head.real_outputs(weights, constants)
        offsets = shadows if relative else minus(shadows, weights)
        matrices = torch.func.vmap(head.matrix, (0, None))(offsets, constants)
        moved = real + torch.linalg.vecdot(matrices, head.features(constants, real.dtype)[:, None])
        trained = self._parts(head.split(real), weights, [], constants)[0]
        return [[trained, *self._parts(head.split(moved), weights, [], constants)]]

    def _each_batch(
        self,
        stacked: tuple[bool, ...],
        relative: bool,
        shadows: Tensors,
        weights: Tensors,
        constants: Tensors,
    ) -> list[Tensors]:
        by_batch = [stack.unflatten(0, (-1, self._trace.size)) for stack in shadows]
        axes = None, 0, None, [0 if differs else None for differs in stacked]
        (results,) = torch.func.vmap(self._each_row, axes)(
            relative, by_batch, weights, list(constants)
        )
        parts = [part.transpose(0, 1).flatten(1) for part in results[:2]]
        return [[*parts, *(predictions.flatten(0, 1) for predictions in results[2:])]]


def _with_a_line_for_each_term(trace: Trace, keep: Node) -> Node:
    """The loss without its penalty, where `keep[t, row]` multiplies that row's share of term t."""

    def masking(line: int) -> Callable[[Node], Node]:
        return partial(trace.masked, keep=Node(aten.select.int, keep, 0, line))

    parts, earlier = [], list[Node]()
    for line, scalars in enumerate(trace.term_scalars):
        parts.append(trace.terms.rebuild_through(scalars, earlier, masking(line)))
        earlier += scalars
    return reduce(partial(Node, aten.add.Tensor), parts)


def _usable_pair(trace: Trace) -> Pair[Node] | None:
    pair, rows = trace.pair, trace.rows
    if pair is None:
        # A loss written by hand: one output of the network, and one more tensor of the batch.
        outputs = network_outputs(trace, [trace.loss])
        rest = set(ancestors([trace.loss], stop=set(outputs)))
        targets = [node for node in trace.batch if node in rest and node in trace.constants]
        if len(outputs) != 1 or len(targets) != 1 or not _compared_directly(trace, outputs[0]):
            return None
        pair = Pair(outputs[0], targets[0])
    for node in (pair.prediction, pair.target):
        if not rows.shapes[node] or rows.shapes[node][0] % trace.size:
            return None
        if not trace.in_row_order(node):
            return None
    return None if pair.target in rows.tracked else pair


def _compared_directly(trace: Trace, output: Node) -> bool:
    """Whether the target is subtracted from the output itself, which is then the prediction."""
    nodes = ancestors([trace.original_loss])
    while len(readers := [node for node in nodes if output in node.inputs]) == 1:
        if (output := readers[0]).name not in ("reshape", "squeeze", "select"):
            return output.name == "sub" and any(_is_batch(trace, n) for n in output.inputs)
    return False


def _is_batch(trace: Trace, node: Node) -> bool:
    while node.name in ("reshape", "squeeze", "unsqueeze", "_to_copy"):
        node = node.args[0]
    return node in trace.batch
