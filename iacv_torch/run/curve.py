"""The curve of one set of folds: its record, and what is kept of its best evaluation.

A run has one curve. Where a large part of the model is frozen it has a second, over the *spare
folds*, which takes the place of the first if that part is unfrozen (see `planning`). Until then
the second follows the first one's choice of the best evaluation, as the trainer's own checkpoints
have. All ranks call the methods together.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from iacv_torch.checks.moments import Checks
from iacv_torch.results.recognition import Sketches, completed, sketches_of
from iacv_torch.results.record import Record, Row, with_metric_columns
from iacv_torch.run.best import BestWeights
from iacv_torch.run.evaluation import Evaluation, Evaluator
from iacv_torch.run.saved import State, record_to_state
from iacv_torch.run.search import Search
from iacv_torch.sandbox.tracked import TrackedModel
from iacv_torch.settings import Settings
from iacv_torch.shadows.groups import ShadowGroup, ShadowStack
from iacv_torch.step.outputs import Step

Stacks = dict[ShadowGroup, ShadowStack]  # as they are scored

# What the stopping rule has chosen, in a record.
_CHOICE = ("best_index", "best", "candidates")
# What a record says of the run, whichever folds its curve is of.
_OF_THE_RUN = ("fingerprint", "notes", "slowdown", "copies", "reserved", "model_has")


@dataclass
class Moment:
    """When an evaluation is made."""

    step: int
    epoch: int
    counts: bool  # whether it enters the history and the stopping rule
    weights: list[Sketches]  # by which the real model is recognized as the one that was scored


class Curve:
    def __init__(
        self,
        model: TrackedModel,
        settings: Settings,
        evaluator: Evaluator,
        search: Search,
        best: BestWeights,
    ) -> None:
        self._model, self._settings, self.evaluator = model, settings, evaluator
        self.record, self.best, self.search = Record(), best, search
        self._confirmed: list[dict[str, Any]] = []  # the choice in each of `_records`
        self._trained: set[Tensor] = set()  # the weights that `add_unfrozen` has been given
        self.is_epoch_of_best = False  # whether the best weights are the present ones

    def scores(
        self, step: Step, stacks: Stacks, now: Moment, checks: Checks | None
    ) -> dict[int, Evaluation]:
        """Score each setting that is still in the running, by its number. The user's own is 0.

        Nothing is changed. `stacks` are this curve's. Only the user's own setting meets `checks`.
        """
        own = [stack for stack in stacks.values() if not stack.plan.setting]
        found = {0: self.evaluator(step, own, self.record, checks, now.epoch, now.counts)}
        found |= self.search.scores(self.evaluator, step, stacks, self.record, found[0])
        for setting, one in found.items():
            row = with_metric_columns({"step": now.step, "epoch": now.epoch} | one.values)
            one.samples |= {"row": row, "weights": now.weights}
            if setting:  # the model would get its full copy
                (centre,) = (s.centre for s in stacks.values() if s.plan.setting == setting)
                assert centre
                weights = dict(zip(self._model.weights, centre.weights, strict=True))
                one.samples |= {
                    "row": row | {"setting": setting},
                    "weights": [sketches_of(weights)],
                }
        return found

    def add(
        self, found: dict[int, Evaluation], stacks: Stacks, counts: bool, like: Record | None = None
    ) -> Row:
        """Hold these scores as the latest, and return the curve's row. If it `counts`, enter it.

        The `stacks` are kept if this evaluation is the best. With `like`, the leader and the best
        are those that this other record has just chosen.
        """
        record, rows = self.record, {n: one.samples["row"] for n, one in found.items()}
        leader = self.search.leader(rows)
        if like and counts and like.history[-1].get("setting") in rows:
            leader = like.history[-1]["setting"]
        # Only the user's own setting is audited.
        row = rows[0] | rows[leader] | {"setting": leader} if record.searched else rows[0]
        own, is_best = found[0], like.has_just_improved if like else None
        if counts and record.searched:
            winner = self.search.add(record, row, found, stacks, like)
            if winner and self._settings.restores:
                self.best.save_model(winner.centre)
                self.is_epoch_of_best = leader == 0
        elif counts and record.add(row, own.samples, own.scored_as, self._settings, is_best):
            self.best.save(stacks)
            self.is_epoch_of_best = True
        record.latest, record.model_has = own.samples, "latest"
        return row

    def add_unfrozen(self, weights: Mapping[str, Tensor]) -> None:
        """Call before `weights` change. What is kept of earlier evaluations gets those it lacks."""
        if self._trained.issuperset(weights.values()):
            return
        weights = {name: one for name, one in weights.items() if one not in self._trained}
        self._trained.update(weights.values())
        self.best.add_unfrozen(weights)
        self.search.add_unfrozen(weights)
        confirmed = [choice["best"] for choice in self._confirmed if choice["best"]]
        for held in (*self.record.held().values(), *confirmed):
            held["weights"] = [completed(one, weights) for one in held["weights"]]

    def start_afresh(self) -> None:
        """Forget the best evaluation, since none so far can be compared with the coming ones."""
        self.record.start_afresh()
        self.best.forget()
        self.search.forget()
        self.confirm()

    def confirm(self) -> None:
        """Note that the checks which run only now and then have passed the evaluations so far."""
        self._confirmed = [{key: getattr(one, key) for key in _CHOICE} for one in self._records()]
        self.best.confirm()

    def go_back(self) -> None:
        """Take the best evaluation as of the last `confirm`, since a fault may have begun then."""
        record = self.record
        record.latest, record.derived = None, {}
        if not self._confirmed:
            return self.start_afresh()
        if self._confirmed[0]["best_index"] != record.best_index:
            self.best.go_back()
        self.search.forget()
        for one, choice in zip(self._records(), self._confirmed, strict=False):
            vars(one).update(choice)

    def take_over(self, spare: "Curve") -> None:
        """Go on as the `spare` curve. The record stays the same object, which front ends hold."""
        of_the_run = {key: getattr(self.record, key) for key in _OF_THE_RUN}
        vars(self.record).update(vars(spare.record) | of_the_run)
        vars(self).update(vars(spare) | {"record": self.record})

    def state(self, everywhere: bool, with_shadows: bool) -> State:
        """Its part of the saved state."""
        record = self.record
        return {
            "record": record_to_state(record),
            **self.search.state(len(record.searched) if with_shadows else 0, everywhere),
            **self.best.state(with_shadows, everywhere),
        }

    def _records(self) -> list[Record]:
        return [self.record, *self.record.searched]
