"""Each row's share of the loss under the shadow that left it out, and under the real weights.

The loss is linear in a mask of shape (terms, rows), so its derivative in that mask is the table of
shares. Each shadow runs on the whole batch, and keeps the rows of its own fold. For a linear head
that can be cut short: each row is computed under its own shadow alone. Several small batches, each
with its shadows, go through one map.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from iacv_torch.rules.rule import minus, plus
from iacv_torch.shadows.groups import Tensors
from iacv_torch.step.predictions import Pair
from iacv_torch.trace.graph.nodes import Node
from iacv_torch.trace.graph.replay import Replayed
from iacv_torch.trace.head import linear_head
from iacv_torch.trace.reader import Reading
from iacv_torch.trace.trace import Trace


@dataclass
class Scores:
    held_out: Tensor  # (terms, rows): summed, they give the step's loss without its penalty
    trained: Tensor  # the same at the real weights
    predictions: Tensor | None  # (rows, elements)


class Scorer:
    def __init__(self, trace: Trace) -> None:
        self._trace, self._keep = trace, trace.keep_all
        keep, self.pair = trace.keep, _usable_pair(trace)
        predictions = [self.pair.prediction] if self.pair else []
        outputs, head = [trace.loss, *predictions], linear_head(trace)
        self._head = head if head and not trace.reads_weights(predictions, head.outputs) else None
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
        batches: int,
    ) -> Scores:
        """`shadow_of_row` names one of the `shadows` for each row.

        Where it `scores_by_row`, None stands for shadow i in row i. With several `batches`, they
        are the first axis of those two, of `buffers`, and of the constants that vary.
        """
        rows = [] if shadow_of_row is None else [shadow_of_row]
        replayed = self._replayed(self._of_batches if batches > 1 else self._of_batch, relative)
        real = real_buffers, reading.weights, reading.constants
        (results,) = replayed((shadows[0].shape, len(rows)), shadows, buffers, rows, *real)
        return Scores(results[1], results[0], results[2] if self.pair else None)

    def _replayed(self, method: Callable[..., list[Tensors]], *settings: Any) -> Replayed:
        if (key := (method.__name__, *settings)) not in self._replays:
            self._replays[key] = Replayed(partial(method, *settings))
        return self._replays[key]

    def _of_batches(self, relative: bool, *groups: Tensors) -> list[Tensors]:
        """`_of_batch` for each, with the results of one batch that has all their rows."""
        of_constants = [0 if varies else None for varies in self._trace.frozen.varies]
        each = torch.func.vmap(
            partial(self._of_batch, relative), (0, 0, 0, None, None, of_constants)
        )
        ((trained, held_out, *predictions),) = each(*map(list, groups))
        shares = [part.transpose(0, 1).flatten(1) for part in (trained, held_out)]
        return [[*shares, *(part.flatten(0, 1) for part in predictions)]]

    def _parts(
        self, outputs: Tensors, weights: Tensors, buffers: Tensors, constants: Tensors
    ) -> list[Tensor]:
        function = self._from_outputs if outputs else self._whole

        def loss(keep: Tensor) -> tuple[Tensor, Tensors]:
            value, *predictions = function([keep, *outputs], weights, buffers, constants)
            by_row = [p.reshape(self._trace.size, -1).to(keep.device) for p in predictions]
            return value.reshape(()), by_row

        parts, predictions = torch.func.grad(loss, has_aux=True)(self._keep)
        return [parts, *predictions]

    def _of_batch(
        self,
        relative: bool,
        shadows: Tensors,
        buffers: Tensors,
        rows: Tensors,
        real_buffers: Tensors,
        weights: Tensors,
        constants: Tensors,
    ) -> list[Tensors]:
        """Return the shares at the real weights, those under the shadows, and any predictions."""
        if not rows:
            return self._each_row(relative, shadows, weights, constants)
        (shadow_of_row,) = rows
        shadows = plus(weights, shadows) if relative else shadows
        trained = self._parts([], weights, real_buffers, constants)[0]
        if len(shadows[0]) == 1:  # as for most batches under few folds, which so need no map
            own, carried = ([stack[0] for stack in part] for part in (shadows, buffers))
            return [[trained, *self._parts([], own, carried, constants)]]
        by_shadow = torch.func.vmap(lambda w, b: self._parts([], w, b, constants))
        parts, *predictions = by_shadow(shadows, buffers)
        every = torch.arange(len(shadow_of_row), device=shadow_of_row.device)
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
        moved = real + head.outputs_by_row(offsets, constants)
        trained = self._parts(head.split(real), weights, [], constants)[0]
        return [[trained, *self._parts(head.split(moved), weights, [], constants)]]


def _usable_pair(trace: Trace) -> Pair[Node] | None:
    """Return the prediction and the target, if each has the rows in their order."""
    pair, survey = trace.pair, trace.survey
    if pair is None or pair.target in survey.tracked:
        return None
    for node in (pair.prediction, pair.target):
        if not survey.shapes[node] or survey.shapes[node][0] % trace.size:
            return None
        if not survey.in_row_order(node):
            return None
    return pair
