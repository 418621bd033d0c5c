"""Judges by its looks whether something that a hook has changed has learned from the samples.

IACV can't see what a hook computes from. It takes the suspects (see `constants`) that no step
writes to, and compares each with what it was at the last look:

    a parameter                              has learned
    integers, a mask, or a batch's shape     labels, a schedule, or further data: harmless
    a new matrix                             has learned: prototypes after a warm-up
    a longer one that begins as it did       has learned: a bank of features
    another size                             harmless: a table for other inputs
    other values in a layer's own tensor     has learned
    other values elsewhere                   has learned, if they are much like the old ones

Noise and the batches of a second loader are drawn anew, and are often kept in a list or a global.
"""

import torch
from torch import Tensor, nn

from iacv_torch.checks.constants import Constants, could_have_learned
from iacv_torch.checks.holdings import Holding, by_stem, spread_of
from iacv_torch.checks.known import Signature, signatures_of
from iacv_torch.data.batches import tensors_in
from iacv_torch.engines.protocol import Update
from iacv_torch.sandbox.tracked import TrackedModel

# Two independent draws of so many numbers reach this correlation once in a million times.
_FEWEST_CORRELATED, _MUCH_ALIKE = 17, 0.9


class Looks:
    """Tells what hooks have learned, by comparing it between evaluations."""

    def __init__(self, model: TrackedModel, constants: Constants) -> None:
        self._model, self._constants = model, constants
        self._written: set[str] = set()  # by steps, which is for `remembering` to judge
        self._fields: list[torch.Size] = []  # the shapes in the first batch
        self._before: dict[str, Signature] = {}  # by name, as of the last look
        self._learned: set[str] = set()  # stems
        self._passed: set[str] = set()  # the stems of rich suspects that an earlier look let pass

    def note(self, update: Update) -> None:
        for real in update.steps:
            self._written.update(real.changed)
            self._fields = self._fields or [one.shape for one in tensors_in(real.batch)]

    def start(self) -> None:
        """Take all for given that is there at the first update."""
        suspects = self._suspects()
        self._passed = {one.stem for one in could_have_learned(suspects)}
        early = signatures_of(suspects)
        self._before = self._constants.known.by_name | {one.name: one for one in early}

    def learned(self) -> list[Holding]:
        """Return all that has seemed to learn, at this look or an earlier one."""
        suspects = self._suspects()
        undecided = [one for one in suspects if one.stem not in self._learned]
        now = {one.name: one for one in signatures_of(undecided)}
        for together in by_stem(undecided):
            if could_have_learned(together):
                verdict = self._learned if self._has_learned(together, now) else self._passed
                verdict.add(together[0].stem)
        self._before |= now
        return [one for one in suspects if one.stem in self._learned]

    def has_passed_before(self, suspect: Holding) -> bool:
        """Whether it was let pass at first, so that earlier evaluations may have met it."""
        return suspect.stem in self._passed

    def _suspects(self) -> list[Holding]:
        model, by_steps = self._model, self._constants.made_by_steps
        trained = [one for one in model.optimized().values() if one.requires_grad]
        return [
            one
            for one in self._constants.suspects([*model.own_tensors(), *trained])
            if isinstance(one.values, nn.Parameter)
            or not (one.name in self._written or one.stem in by_steps)
        ]

    def _has_learned(self, together: list[Holding], now: dict[str, Signature]) -> bool:
        pairs = [(self._before.get(one.name), now[one.name]) for one in together]
        if all(old and old.sketch.equal(new.sketch) for old, new in pairs):
            return False
        if any(isinstance(one.values, nn.Parameter) for one in together):
            return True
        if all(map(self._is_harmless, together)):
            return False
        if all(old is None or _has_grown(old, new) for old, new in pairs):
            return len(together) > 1 or together[0].values.ndim > 1
        kept = [(old.sketch, new.sketch) for old, new in pairs if old and old.size == new.size]
        if not kept:
            return False
        is_a_layers = together[0].name in self._model.state_places()
        return is_a_layers or _are_much_alike(*map(torch.cat, zip(*kept, strict=True)))

    def _is_harmless(self, suspect: Holding) -> bool:
        values = suspect.values
        is_float = (
            values.is_floating_point() if isinstance(values, Tensor) else values.dtype.kind == "f"
        )
        if not is_float or len(spread_of(values).unique()) <= 2:
            return True
        # Images and sequences may differ in size from batch to batch.
        alike = [shape for shape in self._fields if len(shape) == values.ndim > 1]
        is_data = any(len(shape) > 2 or shape[1:] == values.shape[1:] for shape in alike)
        return is_data and all(values is not one for one in self._model.module.buffers())


def _has_grown(before: Signature, now: Signature) -> bool:
    return now.size > before.size and now.sketch[:1].equal(before.sketch[:1])


def _are_much_alike(before: Tensor, now: Tensor) -> bool:
    """Whether the two are highly correlated. A placeholder of zeros is alike to anything."""
    correlation = torch.stack([before, now]).corrcoef()[0, 1]
    return len(now) >= _FEWEST_CORRELATED and not correlation <= _MUCH_ALIKE
