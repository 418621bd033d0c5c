"""Scores the settings of a search, and keeps each one's curve and best shadows.

Settings are numbered as in `Plan.search`, so 0 is the user's own. Each has a `Record` of its own
inside the run's. The run's curve has, at each evaluation, the row of the setting that leads then.
All ranks call the methods together.
"""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

from iacv_torch.checks.scores import BlowUpCheck
from iacv_torch.errors import NotFinite
from iacv_torch.results.record import Record, Row, score_of
from iacv_torch.results.summary import in_words
from iacv_torch.run.best import BestWeights
from iacv_torch.run.evaluation import Evaluation, Evaluator
from iacv_torch.run.shadows import Shadows
from iacv_torch.settings import Settings
from iacv_torch.shadows.groups import ShadowGroup, ShadowStack
from iacv_torch.shadows.ranks import Ranks
from iacv_torch.step.outputs import Step


class Search:
    """Without `settings.search` there is only the user's own setting, which always leads."""

    def __init__(
        self,
        shadows: Shadows,
        blow_up: BlowUpCheck,
        settings: Settings,
        ranks: Ranks,
        new_keeper: Callable[[], BestWeights],
    ) -> None:
        self._shadows, self._blow_up = shadows, blow_up
        self._settings, self._ranks = settings, ranks
        self._kept: dict[int, BestWeights] = defaultdict(new_keeper)  # members, by setting

    def scores(
        self,
        evaluator: Evaluator,
        step: Step,
        stacks: list[ShadowStack],
        record: Record,
        own: Evaluation,
    ) -> dict[int, Evaluation]:
        """Score the other settings that have not dropped out. `stacks` has one for each group."""
        found = {}
        for group, stack in zip(self._shadows.groups, stacks, strict=True):
            if not group.plan.setting or group.failure:
                continue
            with self._shadows.may_drop_out(group):
                with self._ranks.together():
                    self._blow_up.before_evaluation(step, stack)
                scored = evaluator.unchecked(step, stack, record)
                self._blow_up.check_loss(scored.values["loo_loss"], scored.values["train_loss"])
                if scored.samples["losses"].isnan().sum() > own.samples["losses"].isnan().sum():
                    raise NotFinite("It gives no finite loss on some samples.")
                found[group.plan.setting] = scored
        return found

    def leader(self, rows: dict[int, Row]) -> int:
        """The setting with the best row. A tie goes to the earlier, and so to the user's own."""
        return min(rows, key=lambda setting: score_of(rows[setting], self._settings))

    def add(
        self,
        record: Record,
        leading: Row,
        rows: dict[int, Row],
        found: dict[int, Evaluation],
        stacks: list[ShadowStack],
    ) -> ShadowStack | None:
        """Enter each setting's row into its own record, and the `leading` one into the run's.

        Returns the leader's stack if this evaluation is the run's best so far.
        """
        stack_of = {stack.plan.setting: stack for stack in reversed(stacks)}  # not the audit's
        improves = {}
        for setting, row in rows.items():
            own, scored = record.searched[setting], found[setting]
            improves[setting] = own.add(row, scored.samples, scored.scored_as, self._settings)
            if improves[setting]:
                self._kept[setting].save_members(self._groups()[setting], stack_of[setting])
            own.latest = None  # only the real model is ever left at its latest weights
        leader = leading["setting"]
        # Under `min_delta` the leader may be off its own best, where no separate fit would end.
        samples, scored_as = found[leader].samples, found[0].scored_as
        is_best = record.add(leading, samples, scored_as, self._settings, improves[leader])
        record.latest = found[0].samples  # those of the weights that the model has
        return stack_of[leader] if is_best else None

    def note_drop_outs(self, record: Record) -> list[str]:
        """Bring the `record` up to date, and return a line on each setting that is newly out."""
        lines = []
        for number, (group, own) in enumerate(zip(self._groups(), record.searched, strict=False)):
            if group.failure and not own.failure:
                own.failure = group.failure
                lines.append(
                    f"IACV drops {in_words(record, number)} from the search. {own.failure}"
                )
        return lines

    def add_unfrozen(self) -> None:
        for kept in self._kept.values():
            kept.add_unfrozen()

    def forget(self) -> None:
        self._kept.clear()

    def state(self, everywhere: bool, with_shadows: bool) -> dict[str, Any]:
        """Its part of the saved state: the members of each setting."""
        groups = self._groups() if with_shadows and self._settings.search else []
        return {"searched": [self._kept[n].members(g, everywhere) for n, g in enumerate(groups)]}

    def load(self, state: dict[str, Any], record: Record) -> None:
        for number, (group, own) in enumerate(zip(self._groups(), record.searched, strict=False)):
            group.failure = own.failure
            if own.history:
                self._kept[number].load_members(state["searched"][number], group)

    def _groups(self) -> list[ShadowGroup]:
        """One for each setting."""
        groups = self._shadows.groups
        return [*groups[:1], *(group for group in groups if group.plan.setting)]
