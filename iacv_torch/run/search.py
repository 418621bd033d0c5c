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
        """Of the other settings that are still in the running. `stacks` has one for each group."""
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
        self, record: Record, setting: int, row: Row, found: Evaluation, stack: ShadowStack
    ) -> bool:
        """Enter one setting's evaluation into its own record, and say whether it is its best."""
        own = record.searched[setting]
        if is_best := own.add(row, found.samples, found.scored_as, self._settings):
            self._kept[setting].save_members(self._groups()[setting], stack)
        own.latest = None  # only the real model is ever left at its latest weights
        return is_best

    def note_drop_outs(self, record: Record) -> list[int]:
        """Bring the `record` up to date, and return the settings that have dropped out since."""
        pairs = enumerate(zip(self._groups(), record.searched, strict=False))
        new = {number: group for number, (group, own) in pairs if group.failure and not own.failure}
        for number, group in new.items():
            record.searched[number].failure = group.failure
        return list(new)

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
