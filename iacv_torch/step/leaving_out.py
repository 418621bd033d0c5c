"""Runs a real step without some of its samples. This defines what a shadow trains on.

The step runs on the kept rows alone, so that nothing of the others can reach it, and is made to
divide as the whole batch did (see `loss_form`). `refit` trains its shadows on this loss, and the
traced engine is held to it.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

from torch import Tensor

from iacv_torch.step.learning import LossLearner
from iacv_torch.step.listener import LossListener, Rewrite
from iacv_torch.step.loss_form import AsPartOf, Divisors, WithoutTerms
from iacv_torch.step.trials import Trials


class LeavingOut:
    """For the batch of `trials`. Use it inside a session, and under `until_settled`."""

    def __init__(self, learner: LossLearner, trials: Trials) -> None:
        self._learner, self._form, self._trials = learner, learner.form, trials
        self._rows = list(range(len(trials.subsets.indices)))
        self._whole = Divisors(len(self._rows))

    def hear_whole_batch(self, trials: Trials | None = None) -> bool:
        """Take the divisors from a run on all rows, and say whether that gave a loss.

        Without this call, each left-out row is taken to count as the probed samples did.
        """
        heard = self._checked(trials or self._trials, self._rows, Rewrite())
        if heard:
            self._whole = Divisors.heard(self._form, heard, len(self._rows))
        return heard is not None

    def loss(
        self, kept: list[int], carried: Mapping[str, Tensor], trials: Trials | None = None
    ) -> Tensor | None:
        """The loss of the `kept` rows, at the module's present weights and this `carried` state.

        None if there is none, as when BatchNorm is left with too few rows.
        """
        form = self._form
        trials = replace(trials or self._trials, carried=carried, for_gradient=True)
        if len(kept) == len(self._rows):
            heard = self._checked(trials, kept, Rewrite())
            return heard.loss if heard else None
        as_part = AsPartOf(form, len(kept), self._whole)
        if kept and (heard := self._checked(trials, kept, as_part)):
            self._require_usual_counts(as_part, len(kept))
            return heard.loss
        # The rest are stand-ins for a batch that can't be run as it is.
        if len(kept) % 2 and len(kept) > 1 and self._needs_pairs:
            heard = self._checked(trials, kept * 2, AsPartOf(form, len(kept), self._whole, 2))
            return heard.loss if heard else None
        heard = None
        if not kept and form.has_penalty:
            heard = self._checked(trials, self._rows, WithoutTerms(form))
        elif len(kept) == 1 and not form.couples:
            heard = self._checked(trials, kept * 2, AsPartOf(form, 1, self._whole, repeats=2))
        return None if heard is None or heard.normalizes_batch else heard.loss

    @cached_property
    def _needs_pairs(self) -> bool:
        """Whether the step fails on an odd number of rows, even if that is more than usual."""
        rows = self._rows
        return (
            len(rows) % 2 == 0 and replace(self._trials, errors=[])([*rows, 0], Rewrite()) is None
        )

    def _require_usual_counts(self, run: AsPartOf, size: int) -> None:
        """Where the left-out rows' counts were taken on trust, the kept ones must bear that out."""
        if self._whole.counts or not self._form.is_even:
            return
        for term, count in run.counts:
            is_at_hand = not isinstance(count, Tensor) or count.is_cpu
            if is_at_hand and count != size * term.count_per_row:
                self._learner.expect_uneven()

    def _checked(self, trials: Trials, rows: list[int], rewrite: Rewrite) -> LossListener | None:
        heard = trials(rows, rewrite)
        if heard:
            self._learner.check(heard, trials, rows)
        return heard
