"""A run's curves: its own, and that of any spare folds, which are scored and kept alike.

All ranks call the methods together.
"""

from collections.abc import Iterator, Mapping
from functools import partial
from itertools import zip_longest

from torch import Tensor

from iacv_torch.checks.moments import Checks
from iacv_torch.engines.choice import EngineChoice
from iacv_torch.results.record import Record, Row
from iacv_torch.run.best import BestWeights
from iacv_torch.run.curve import Curve, Moment, Stacks
from iacv_torch.run.evaluation import Evaluator
from iacv_torch.run.logs import Rescoring
from iacv_torch.run.search import Search
from iacv_torch.run.shadows import Shadows
from iacv_torch.settings import Settings
from iacv_torch.shadows.ranks import Ranks
from iacv_torch.step.outputs import Step


class Curves:
    """Iterating gives `own`, and then `spare` if there is one."""

    def __init__(
        self,
        engines: EngineChoice,
        shadows: Shadows,
        checks: Checks,
        settings: Settings,
        ranks: Ranks,
    ) -> None:
        self._engines, self._shadows, self._checks = engines, shadows, checks
        self._settings, self._ranks = settings, ranks
        self.reset(has_spare=False)

    def __iter__(self) -> Iterator[Curve]:
        return filter(None, (self.own, self.spare))

    def reset(self, has_spare: bool) -> None:
        """Start with empty curves."""
        self.own, self.spare = self._new_curve(), self._new_curve() if has_spare else None

    def note_plans(self) -> None:
        """Have a curve for each plan that the shadows now follow, with that plan in its record."""
        plans, copied = self._shadows.plans, self._engines.reruns.sandbox.copied_bytes
        reserved = self._shadows.reserved and self._shadows.reserved + copied
        self.spare = (self.spare or self._new_curve()) if plans[1:] else None
        for curve, plan in zip(self, plans if reserved else (), strict=False):
            reserved += curve.best.make_room(plan.count, reserved)
        for curve, plan in zip_longest(self, plans):
            record = curve.record
            record.plan, record.reserved = plan, reserved
            if plan and not record.searched:
                record.searched = [Record() for _ in plan.search]

    def evaluate(self, step: Step, stacks: Stacks, now: Moment) -> Row:
        """Score the `stacks` of all groups, enter the scores, and return the run's row.

        Nothing is entered before all is scored, so it is safe to repeat after an error.
        """
        own, spare = ({g: stacks[g] for g in self._shadows.groups_of(s)} for s in (False, True))
        with self.own.evaluator.isolated():
            found = self.own.scores(step, own, now, self._checks)
            of_spare = self.spare.scores(step, spare, now, None) if self.spare else {}
        for curve in self if found[0].restarts else ():
            curve.start_afresh()
        row = self.own.add(found, own, now.counts)
        if self.spare:
            self.spare.add(of_spare, spare, now.counts, like=self.own.record)
        return row

    def take_spare(self) -> Rescoring:
        """Give up the run's folds, and go on with the spare ones and their history."""
        assert self.spare
        rescoring = Rescoring(self.own.record.history, self.spare.record.history)
        self._shadows.take_spare()
        self.own.take_over(self.spare)
        self.spare = None
        return rescoring

    def note_drop_outs(self) -> list[str]:
        """Return a line on each setting that has newly dropped out of the run's own search."""
        if self.spare:
            self.spare.search.note_drop_outs(self.spare.record, self._shadows.groups_of(True))
        return self.own.search.note_drop_outs(self.own.record, self._shadows.groups_of(False))

    def add_unfrozen(self, weights: Mapping[str, Tensor]) -> None:
        for curve in self:
            curve.add_unfrozen(weights)

    def confirm(self) -> None:
        for curve in self:
            curve.confirm()

    def keep_late_buffers(self) -> None:
        """Keep the buffers that hooks have computed since the best weights were scored."""
        for curve in self:
            if curve.is_epoch_of_best:
                curve.best.save_buffers()

    def leave_epoch_of_best(self) -> None:
        for curve in self:
            curve.is_epoch_of_best = False

    def _new_curve(self) -> Curve:
        model, settings, ranks = self._engines.reruns.model, self._settings, self._ranks
        keeper = partial(BestWeights, model, settings, ranks)
        search = Search(self._shadows, self._checks.blow_up, settings, ranks, keeper)
        return Curve(model, settings, Evaluator(self._engines, settings, ranks), search, keeper())
