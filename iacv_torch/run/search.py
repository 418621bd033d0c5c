"""Scores the settings of a search, and keeps each one's curve and best shadows.

Settings are numbered as in `Plan.search`, so 0 is the user's own. Each has a `Record` of its own
inside the run's. The run's curve has, at each evaluation, the row of the setting that leads then.
All ranks call the methods together.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from torch import Tensor

from iacv_torch.checks.scores import BlowUpCheck
from iacv_torch.errors import NotFinite
from iacv_torch.results.record import Record, Row, score_of
from iacv_torch.results.summary import in_words
from iacv_torch.run.best import BestWeights
from iacv_torch.run.evaluation import Evaluation, Evaluator
from iacv_torch.run.shadows import Shadows, drop_out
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
        stacks: dict[ShadowGroup, ShadowStack],
        record: Record,
        own: Evaluation,
    ) -> dict[int, Evaluation]:
        """Score the other settings that have not dropped out."""
        found = {}
        for group, stack in stacks.items():
            if not group.plan.setting or group.failure:
                continue
            try:
                with self._ranks.together():
                    self._blow_up.check_weights(stack)
                scored = evaluator(step, [stack], record)
                self._blow_up.check_loss(scored.values["loo_loss"], scored.values["train_loss"])
                if scored.samples["losses"].isnan().sum() > own.samples["losses"].isnan().sum():
                    raise NotFinite("It gives no finite loss on some samples.")
                found[group.plan.setting] = scored
            except Exception as error:
                drop_out(group, error)
        return found

    def leader(self, rows: dict[int, Row]) -> int:
        """The setting with the best row. A tie goes to the earlier, and so to the user's own."""
        return min(rows, key=lambda setting: score_of(rows[setting], self._settings))

    def add(
        self,
        record: Record,
        leading: Row,
        found: dict[int, Evaluation],
        stacks: dict[ShadowGroup, ShadowStack],
        like: Record | None,
    ) -> ShadowStack | None:
        """Enter each setting's row into its own record, and the `leading` one into the run's.

        Returns the leader's stack if this evaluation is the run's best so far. With `like`, that
        record's choices stand.
        """
        groups, improves = _by_setting(stacks), {}
        for setting, scored in found.items():
            own, group = record.searched[setting], groups[setting]
            row = {key: value for key, value in scored.samples["row"].items() if key != "setting"}
            given = like.searched[setting].has_just_improved if like else None
            improves[setting] = own.add(
                row, scored.samples, scored.scored_as, self._settings, given
            )
            if improves[setting]:
                self._kept[setting].save_members(group, stacks[group])
            own.latest = None  # only the real model is ever left at its latest weights
        leader = leading["setting"]
        # Under `min_delta` the leader may be off its own best, where no separate fit would end.
        samples, scored_as = found[leader].samples, found[0].scored_as
        given = improves[leader] and (like.has_just_improved if like else None)
        is_best = record.add(leading, samples, scored_as, self._settings, given)
        return stacks[groups[leader]] if is_best else None

    def note_drop_outs(self, record: Record, groups: list[ShadowGroup]) -> list[str]:
        """Bring the `record` up to date, and return a line on each setting that is newly out."""
        lines = []
        for number, group in _by_setting(groups).items() if record.searched else ():
            if group.failure and not (own := record.searched[number]).failure:
                own.failure = group.failure
                lines.append(
                    f"IACV drops {in_words(record, number)} from the search. {own.failure}"
                )
        return lines

    def add_unfrozen(self, weights: Mapping[str, Tensor]) -> None:
        for kept in self._kept.values():
            kept.add_unfrozen(weights)

    def forget(self) -> None:
        self._kept.clear()

    def state(self, settings: int, everywhere: bool) -> dict[str, Any]:
        """Its part of the saved state: the members of this many `settings`."""
        return {"searched": [self._kept[number].members(everywhere) for number in range(settings)]}

    def load(self, state: dict[str, Any], record: Record, groups: list[ShadowGroup]) -> None:
        """There are no `groups` once the curve has ended."""
        by_setting = _by_setting(groups)
        for number, own in enumerate(record.searched):
            if group := by_setting.get(number):
                group.failure = own.failure
            if own.history and state["searched"]:
                self._kept[number].load_members(state["searched"][number], group)


def _by_setting(groups: Iterable[ShadowGroup]) -> dict[int, ShadowGroup]:
    """The first group of each setting, which is not an audit."""
    found: dict[int, ShadowGroup] = {}
    for group in groups:
        found.setdefault(group.plan.setting, group)
    return found
