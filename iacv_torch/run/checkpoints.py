"""Writes a run's state, and puts a saved one back."""

from dataclasses import dataclass

from iacv_torch.errors import IACVError
from iacv_torch.results.record import Record
from iacv_torch.run import saved
from iacv_torch.run.best import BestWeights
from iacv_torch.run.evaluation import Evaluator
from iacv_torch.run.saved import State
from iacv_torch.run.stepper import ShadowStepper
from iacv_torch.sandbox.model import WatchedModel
from iacv_torch.settings import Settings


@dataclass
class Checkpointer:
    model: WatchedModel
    settings: Settings
    samples: int
    fingerprint: list[float]
    stepper: ShadowStepper
    evaluator: Evaluator
    best: BestWeights

    def state(self, record: Record, everywhere: bool, shadows: bool) -> State:
        cohorts, best = self.stepper.cohorts if shadows else [], self.best
        return {
            "format": saved.FORMAT,
            "samples": self.samples,
            "monitor": self.settings.monitor,
            "record": saved.record_to_state(record),
            "largest_loss": self.evaluator.largest_loss,
            "weights": dict(self.stepper.anchor.weights),
            "shadows": [c.gathered(c.bank.state_dict(), everywhere) for c in cohorts],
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
        if not record.plan or record.failure:
            return record
        if not state["shadows"]:
            raise IACVError(f"The run was interrupted in the middle of a step. {saved.START_AGAIN}")
        shadows = state["shadows"]
        if not saved.holds(model, state["weights"]):
            shadows = [_at(*pair) for pair in zip(shadows, state["best"]["shadows"], strict=True)]
            record.latest, record.restarted_at = record.best, len(record.history) - 1
        model.track(list(shadows[0]["offsets"]), list(shadows[0]["buffers"]), known_before=True)
        stepper.adopt(record.plan, model.buffer_values())
        stepper.anchor.update()
        for cohort, part in zip(stepper.cohorts, shadows, strict=True):
            cohort.bank.load_state_dict(cohort.own_part(part), with_optimizer)
        if not with_history:
            return Record(plan=record.plan, fingerprint=record.fingerprint)
        best = state["best"]
        self.best.weights, self.best.buffers = best["weights"], best["buffers"]
        pairs = zip(stepper.cohorts, best["shadows"], strict=False)
        self.best.shadows = [cohort.own_part(part) for cohort, part in pairs]
        self.evaluator.largest_loss = state["largest_loss"]
        record.restored, record.stop_reason = False, None
        return record

    def _obstacle(self, state: State) -> str | None:
        if other := saved.difference(state, self.settings, self.samples, self.fingerprint):
            return other
        if not saved.holds(self.model, state["weights"]) and not self._at_best(state):
            return "other weights than the model has now"
        return None

    def _at_best(self, state: State) -> bool:
        return bool(state["best"]["shadows"]) and saved.holds(self.model, state["best"]["weights"])


def _at(latest: State, best: State) -> State:
    """The best evaluation's shadows, with the latest optimizer state, as the real model has."""
    zeros = {
        name: stack.new_zeros(()).expand_as(stack) for name, stack in latest["offsets"].items()
    }
    return latest | {"offsets": zeros | best["offsets"], "buffers": best["buffers"]}
