"""Writes a run's state, and puts a saved one back."""

from contextlib import suppress
from dataclasses import dataclass

from iacv_torch.data.fingerprint import same_data
from iacv_torch.errors import IACVError
from iacv_torch.results.record import Record
from iacv_torch.run import saved
from iacv_torch.run.best import BestWeights
from iacv_torch.run.delivered import DeliveredModel
from iacv_torch.run.evaluation import Evaluator
from iacv_torch.run.saved import State
from iacv_torch.run.stepper import ShadowStepper
from iacv_torch.run.training_set import TrainingSet
from iacv_torch.sandbox.tracked import TrackedModel
from iacv_torch.settings import Settings
from iacv_torch.shadows.schedule_free import is_schedule_free, weights_in_mode
from iacv_torch.shadows.states import stacks_in, weights_in


@dataclass
class Checkpointer:
    model: TrackedModel
    settings: Settings
    data: TrainingSet
    stepper: ShadowStepper
    evaluator: Evaluator
    best: BestWeights
    delivered: DeliveredModel

    def state(self, record: Record, everywhere: bool, shadows: bool) -> State:
        cohorts, best = self.stepper.cohorts if shadows else [], self.best
        average = self.delivered.average()
        return {
            "format": saved.FORMAT,
            "samples": self.data.source.size,
            "monitor": self.settings.monitor,
            "record": saved.record_to_state(record),
            "largest_loss": self.evaluator.largest_loss,
            "weights": dict(self.stepper.anchor.weights),
            "average": {n: average[n].clone() for n in self.model.weights if n in average},
            "shadows": [c.gathered(c.bank.state_dict(), everywhere) for c in cohorts],
            "own_starts": self.stepper.starts.given,
            "members": best.members_state(cohorts, everywhere),
            "frozen": best.frozen(),
            "best": {
                "weights": best.weights,
                "buffers": best.buffers,
                "shadows": [
                    cohort.gathered(part, everywhere)
                    for cohort, part in zip(cohorts, best.shadows, strict=False)
                ],
            },
        }

    def concerns(self, state: State) -> bool:
        """Whether a new fit goes on with the data and the weights that `state` ended on."""
        return bool(state["weights"]) and not self._obstacle(state)

    def load(self, state: State, with_optimizer: bool, with_history: bool) -> Record:
        record, model, stepper = saved.record_from_state(state), self.model, self.stepper
        if obstacle := self._obstacle(state):
            raise IACVError(
                f"The saved IACV state comes from a run with {obstacle}. {saved.START_AGAIN}"
            )
        record.fingerprint = self.data.fingerprint
        if not record.plan or record.failure:
            return record
        if not state["shadows"]:
            raise IACVError(f"The run was interrupted in the middle of a step. {saved.START_AGAIN}")
        shadows = state["shadows"]
        at_latest = saved.holds(model, state["weights"])
        if not at_latest and self._at_best(state):
            pairs = zip(shadows, state["best"]["shadows"], strict=True)
            shadows = [_at(*pair, state["best"]["weights"]) for pair in pairs]
            record.latest = record.best
            if not (with_optimizer and record.out_of_patience(self.settings)):  # it stays stopped
                record.restarted_at = len(record.history) - 1
        elif not at_latest:
            shadows = [_at_average(cohort, state["weights"]) for cohort in shadows]
        tracked = list(stacks_in(state["shadows"][0])), list(shadows[0]["buffers"])
        model.track(*tracked, known_before=True)
        stepper.adopt(record.plan, model.buffer_values())
        stepper.starts.given = state["own_starts"]
        stepper.anchor.update()
        if is_schedule_free(model.optimizer):
            trained = weights_in_mode(model, "train")
            stepper.anchor.weights |= {n: trained[n] for n in model.weights if n in trained}
        for cohort, part in zip(stepper.cohorts, shadows, strict=True):
            cohort.bank.load_state_dict(
                cohort.own_part(part), stepper.anchor.weights, with_optimizer
            )
        if not with_history:
            return Record(plan=record.plan, fingerprint=record.fingerprint)
        best = state["best"]
        self.best.weights, self.best.buffers = best["weights"], best["buffers"]
        parts = zip(stepper.cohorts, best["shadows"], strict=False)
        self.best.shadows = [cohort.own_part(part) for cohort, part in parts]
        self.best.load_members(state["members"], stepper.cohorts[0])
        self.evaluator.largest_loss = state["largest_loss"]
        record.restored, record.stop_reason = False, None
        return record

    def _obstacle(self, state: State) -> str | None:
        data, ours = self.data, self.data.fingerprint
        if state.get("old_fingerprint") and not same_data(state["record"]["fingerprint"], ours):
            with suppress(Exception):  # a loader that can't make it can't have saved it
                ours = data.old_fingerprint()
        if other := saved.difference(state, self.settings, data.source.size, ours):
            return other
        if saved.holds(self.model, state["weights"]) or self._at_best(state):
            return None
        if state["average"] and saved.holds(self.model, state["average"]):
            return None
        return "other weights than the model has now"

    def _at_best(self, state: State) -> bool:
        return bool(state["best"]["shadows"]) and saved.holds(self.model, state["best"]["weights"])


def _at(latest: State, best: State, weights: State) -> State:
    """The best evaluation's shadows, with the latest optimizer state, as the real model has."""
    values = weights_in(best, weights) | best["buffers"]
    for name, stack in stacks_in(latest).items():
        if name not in values and name in weights:  # it was still frozen
            values[name] = weights[name].to(stack).expand_as(stack)
    averages = {name: values[name] for name in latest["averages"] if name in values}
    return latest | best | {"averages": averages}


def _at_average(latest: State, real: State) -> State:
    """The averaged shadows, for a model that has taken its own average. `real` is not averaged."""
    weights, buffers = (
        {name: latest["averages"].get(name, stack) for name, stack in stacks.items()}
        for stacks in (weights_in(latest, real), latest["buffers"])
    )
    return latest | {"offsets": {}, "weights": weights, "buffers": buffers}
