"""The part of a step that no tracked weight touches.

Preprocessing, dropout masks and a frozen backbone are the same for all shadows, so they run once
for each batch. Their values that the rest of the trace reads are its constants. Where the real step
has already computed an expensive one, it is taken from there (see `taps`).

The constants must be those of the real step. So the modules' tensors are read as they were when
that step began, and its random draws are repeated in their order.
"""

from contextlib import nullcontext

import torch
from torch import Tensor, nn

from iacv_torch.sandbox.step_state import LARGEST_COPIED, StepState
from iacv_torch.trace.graph.nodes import Node, ancestors, descendants, find
from iacv_torch.trace.graph.program import Program
from iacv_torch.trace.recording import Recording
from iacv_torch.trace.survey import Survey
from iacv_torch.trace.taps import Tap


class FrozenPart:
    """Computes the constants that the shadows share, from the real step's outputs if it can.

    It has two programs: one from the batch alone, and a shorter one that also takes the tensors of
    `self.taps`. Both give the constants, followed by the values of the survey's guards.
    """

    def __init__(self, recording: Recording, constants: list[Node], survey: Survey) -> None:
        outputs = [*constants, *survey.guards]
        self._constant_count = len(constants)
        self.draws = bool(recording.random)  # whether the step draws at random
        varying = descendants([*recording.batch, *recording.random], ancestors(constants))
        self.varies = [node in varying for node in constants]  # from batch to batch
        self._guard_values = list(survey.guards.values())
        # A tap is worth its copy if it holds rows and comes after a product or a convolution.
        costly = descendants(survey.layers, ancestors(outputs))
        useful = {n for n in recording.taps if n in costly and n in survey.with_rows}
        cut = [node for node in ancestors(outputs, stop=useful) if node in useful]
        self.taps = [recording.taps[node] for node in cut]
        self._tapped_shapes = [survey.shapes[node] for node in cut]
        # A tensor with a place in a module is looked up at each step. Any other is kept as it is.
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
        """The constants, or None if this batch's rows take another route through the step.

        `batch` lists the batch's tensors, and `start` is the state in which the step began. `heard`
        has the tensors that taps took from the real step, and may be empty. None means that a guard
        has another value than in the recording, so that the survey doesn't hold.
        """
        inputs = [*batch, *self._outside(start)]
        tapped = [heard[tap] for tap in self.taps if tap in heard]
        program, draws = self._whole
        if [tensor.shape for tensor in tapped] == self._tapped_shapes:
            program, draws = self._shortened
            inputs = inputs + tapped
        with start.same_draws() if draws else nullcontext():
            values = program(inputs)
        for value, recorded in zip(values[self._constant_count :], self._guard_values, strict=True):
            if not torch.equal(find(Tensor, value)[-1], recorded):
                return None
        return list(map(Tensor.detach, values[: self._constant_count]))

    def settings(self, start: StepState) -> list[Tensor]:
        """The small tensors that it reads beside batch and parameters, such as class weights."""
        tensors = (value for value in self._outside(start) if isinstance(value, Tensor))
        return [
            t for t in tensors if not isinstance(t, nn.Parameter) and t.numel() <= LARGEST_COPIED
        ]

    def _outside(self, start: StepState) -> list[Tensor]:
        """The programs' inputs that follow the batch, with the modules' tensors as at `start`."""
        return [*map(start.value, self._places.values()), *self._fixed.values()]


def _with_draws(
    inputs: list[Node], outputs: list[Node], random: list[Node]
) -> tuple[Program, bool]:
    """A program for `outputs`, and whether it draws random numbers.

    It also makes each of the `random` draws that came before its last one, needed or not, so that
    the later ones come out the same.
    """
    needed = ancestors(outputs, stop=set(inputs))
    last = max((node.order for node in needed if node.is_random), default=-1)
    return Program(inputs, outputs, [node for node in random if node.order < last]), last >= 0
