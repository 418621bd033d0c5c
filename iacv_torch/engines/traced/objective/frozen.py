"""The part of a step that no tracked weight touches."""

from contextlib import nullcontext

import torch
from torch import Tensor, nn

from iacv_torch.engines.traced.graph.nodes import Node, ancestors, descendants
from iacv_torch.engines.traced.graph.program import Program
from iacv_torch.engines.traced.objective.recording import Recording
from iacv_torch.engines.traced.objective.rows import Rows
from iacv_torch.engines.traced.objective.taps import Tap
from iacv_torch.sandbox.step_state import LARGEST_COPIED, StepState


class FrozenPart:
    """Computes the constants that the shadows share, from the real step's outputs if it can."""

    def __init__(self, recording: Recording, constants: list[Node], rows: Rows) -> None:
        outputs = [*constants, *rows.guards]
        self._count, self._expected = len(constants), list(rows.guards.values())
        costly = descendants(rows.multiplications, ancestors(outputs))
        cuts = {node for node in recording.taps if node in costly and rows.owner(node) is not None}
        cut = [node for node in ancestors(outputs, stop=cuts) if node in cuts]
        self.taps = [recording.taps[node] for node in cut]
        self._tapped_shapes = [rows.shapes[node] for node in cut]
        needed = set(ancestors([*outputs, *recording.random]))
        self._places = {n: place for n, place in recording.places.items() if n in needed}
        self._fixed = {
            n: tensor
            for n, tensor in recording.outside.items()
            if n in needed and n not in self._places
        }
        inputs = [*recording.batch, *self._places, *self._fixed]
        self._whole = _with_draws(inputs, outputs, recording.random)
        self._shortened = _with_draws([*inputs, *cut], outputs, recording.random)

    def __call__(
        self, batch: list[Tensor], start: StepState, heard: dict[Tap, Tensor]
    ) -> list[Tensor] | None:
        """The constants, or None if this batch's rows take another route through the step."""
        inputs = [*batch, *self._outside(start)]
        tapped = [heard[tap] for tap in self.taps if tap in heard]
        program, draws = self._whole
        if [tensor.shape for tensor in tapped] == self._tapped_shapes:
            (program, draws), inputs = self._shortened, inputs + tapped
        with start.same_draws() if draws else nullcontext():
            values = program(inputs)
        if not all(map(torch.equal, values[self._count :], self._expected)):
            return None
        return [value.detach() for value in values[: self._count]]

    def settings(self, start: StepState) -> list[Tensor]:
        """The small tensors that it reads beside batch and parameters, such as class weights."""
        tensors = (value for value in self._outside(start) if isinstance(value, Tensor))
        return [
            t for t in tensors if not isinstance(t, nn.Parameter) and t.numel() <= LARGEST_COPIED
        ]

    def _outside(self, start: StepState) -> list[Tensor]:
        return [*map(start.value, self._places.values()), *self._fixed.values()]


def _with_draws(
    inputs: list[Node], outputs: list[Node], random: list[Node]
) -> tuple[Program, bool]:
    """A program that also makes each earlier draw, so that the later ones come out the same."""
    needed = ancestors(outputs, stop=set(inputs))
    last = max((node.order for node in needed if node.is_random), default=-1)
    return Program(inputs, outputs, [node for node in random if node.order < last]), last >= 0
