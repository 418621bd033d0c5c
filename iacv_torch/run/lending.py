"""Finds the shadows that go with the module's present weights, for a validation on `held_out`.

A trainer may validate other weights than those that the optimizer steps: their average, or after
the fit the best ones. A shadow of other weights would describe another model, so each lender goes
by what the module has when the first batch comes. There is one for a run that is going on, and one
for saved states.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

from torch import Tensor, nn
from torch.utils.data import DataLoader

from iacv_torch.checks.constants import Constants
from iacv_torch.checks.moments import Checks
from iacv_torch.checks.validation import ValidationCheck
from iacv_torch.data.fingerprint import fingerprint, is_within, same_data
from iacv_torch.data.folds import Plan
from iacv_torch.data.likeness import other_samples, require_size
from iacv_torch.data.samples import SampleSource
from iacv_torch.errors import IACVError
from iacv_torch.results.kept import kept_for
from iacv_torch.results.members import plain_name
from iacv_torch.results.recognition import sketches_of
from iacv_torch.run.averaged import AveragedModel
from iacv_torch.run.curves import Curves
from iacv_torch.run.saved import State
from iacv_torch.run.shadows import Shadows
from iacv_torch.run.training_set import TrainingSet
from iacv_torch.sandbox.places import places_in, state_tables
from iacv_torch.sandbox.randomness import RandomState
from iacv_torch.sandbox.step_state import Place
from iacv_torch.sandbox.tracked import TrackedModel
from iacv_torch.shadows.states import shadow_in, stacks_in
from iacv_torch.step.loan import Loan


@dataclass
class Offer:
    """The shadows for one pass."""

    loan: Loan
    check: ValidationCheck
    shadow: Callable[[int], Mapping[str, Tensor]]  # of a fold; all ranks ask for the same


class Lender(Protocol):
    @property
    def fold_ids(self) -> Tensor | None:
        """Each sample's fold in the first repeat, or None before the first update."""

    @property
    def has_ended(self) -> bool:
        """Whether the curve has ended, so that a validation meets the real weights."""

    def require_samples(self, loader: DataLoader) -> None:
        """Raise unless `loader` has the training samples in their order."""

    def offer(self) -> Offer | None:
        """Return the shadows for one pass. None if the curve has ended, or none has trained."""


class RunLender:
    """Lends a run's latest shadows. In a search those are the `leader`'s."""

    def __init__(
        self,
        model: TrackedModel,
        data: TrainingSet,
        shadows: Shadows,
        curves: Curves,
        averaged: AveragedModel,
        checks: Checks,
    ) -> None:
        self._model, self._shadows, self._curves = model, shadows, curves
        self._averaged, self._anchor = averaged, checks.anchor
        self._validation = data.validation
        self._constants = checks.constants
        self.leader = 0

    @property
    def fold_ids(self) -> Tensor | None:
        plan = self._curves.own.record.plan
        return plan.repeats[0] if plan else None

    @property
    def has_ended(self) -> bool:
        return bool(self._curves.own.record.failure)

    def require_samples(self, loader: DataLoader) -> None:
        self._validation.require_samples(loader)

    def offer(self) -> Offer | None:
        running = self._shadows.competing()
        if self.has_ended or not running:
            return None
        group = next((one for one in running if one.plan.setting == self.leader), running[0])
        state = self._averaged.as_validated(group.bank, self._anchor)
        weights = {name: self._model.weights[name] for name in stacks_in(state)}
        places = _filled(self._model.carried, state["buffers"])

        def shadow(fold: int) -> Mapping[str, Tensor]:
            return shadow_in(group.lent_shadow(state, fold), 0, self._anchor.weights)

        check = ValidationCheck(self._constants, self._model.own_tensors)
        return Offer(Loan(weights, places), check, shadow)


class KeptLender:
    """Lends the shadows of whichever of the saved `states` has some for the module's weights.

    The `roots` are as in `Training`.
    """

    has_ended = False

    def __init__(self, module: nn.Module, roots: Sequence[Any], states: Iterable[State]) -> None:
        self._module, self._constants = module, Constants(module, roots)
        self._parameters = {plain_name(name): one for name, one in module.named_parameters()}
        now = sketches_of(self._parameters)
        for state in states:
            if kept := kept_for(state, now):
                self._state, self._real, self._shadows = state, kept["weights"], kept["shadows"][0]
                self.fold_ids: Tensor | None = Plan(**state["record"]["plan"]).repeats[0]
                self._constants.load(state["constants"])
                return
        raise IACVError(
            "held_out() has no shadows for these weights, and the model itself may have trained on "
            "its samples. Train with this callback first. A fit keeps the shadows of its last "
            "weights, those that patience restores, and each checkpoint's beside it: for those, "
            "pass the checkpoint as ckpt_path."
        )

    def require_samples(self, loader: DataLoader) -> None:
        """Raise unless `loader` has the samples that the saved state was trained on.

        The training set may be gone, so only what was never augmented in it is compared.
        """
        device = next(iter(self._parameters.values())).device
        source = SampleSource(loader, device, lambda batch: batch)
        random_state = RandomState(device)
        require_size(source.size, self._state["samples"])
        try:
            found = fingerprint(source)
        finally:
            random_state.restore()
        is_known = any(same_data(found, one) for one in self._state["accepted"])
        trained = self._state["record"]["fingerprint"]  # empty, if all of a sample is augmented
        # Either may lack a field: one that is augmented, or labels that a prediction doesn't need.
        is_alike = trained and found and (is_within(trained, found) or is_within(found, trained))
        if not is_known and not is_alike:
            raise IACVError(
                f"{other_samples()} After the fit, IACV knows them only as they were trained on, "
                "or as held_out() had them during the fit."
            )

    def offer(self) -> Offer:
        shadows = {
            key: {plain_name(name): stack for name, stack in self._shadows[key].items()}
            for key in ("offsets", "weights", "buffers")
        }
        if missing := stacks_in(shadows).keys() - self._parameters.keys():
            raise IACVError(
                f"The weight {min(missing)} is not in the model, so held_out() can lend it only "
                "during the fit. Make it a part of the model."
            )
        weights = {name: self._parameters[name] for name in stacks_in(shadows)}
        places = {plain_name(n): at for n, at in places_in(state_tables(self._module)).items()}
        real = {plain_name(name): value for name, value in self._real.items()}
        places = _filled(places, shadows["buffers"])
        lent = [*weights.values(), *(table[key] for table, key in places.values())]
        check = ValidationCheck(self._constants, lambda: lent)
        return Offer(Loan(weights, places), check, partial(shadow_in, shadows, real=real))


def _filled(places: Mapping[str, Place], stacks: Mapping[str, Tensor]) -> dict[str, Place]:
    """Return the places for these stacks. What a hook has cleared is so for all shadows too."""
    return {
        name: (table, key)
        for name, (table, key) in places.items()
        if name in stacks and getattr(table[key], "shape", None) == stacks[name].shape[1:]
    }
