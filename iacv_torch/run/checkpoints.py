"""Writes a run's state, and puts a saved one back.

Each part of the run gives and takes its own entries. This module adds what says which run the state
belongs to, and decides which shadows suit the model that is being resumed: it may hold the latest
weights, the restored best ones, or their average. With any others the state doesn't apply.
"""

from dataclasses import dataclass

from iacv_torch.blame import raise_unless_the_users
from iacv_torch.checks.standard import StandardChecks
from iacv_torch.data.fingerprint import same_data
from iacv_torch.errors import IACVError
from iacv_torch.results.record import Record
from iacv_torch.run import saved
from iacv_torch.run.averaged import AveragedModel
from iacv_torch.run.best import BestWeights
from iacv_torch.run.saved import State
from iacv_torch.run.search import Search
from iacv_torch.run.shadows import Shadows
from iacv_torch.run.training_set import TrainingSet
from iacv_torch.sandbox.tracked import TrackedModel
from iacv_torch.settings import Settings
from iacv_torch.shadows.states import stacks_in, weights_in

_OTHER_WEIGHTS = "other weights than the model has now"


@dataclass
class Checkpointer:
    model: TrackedModel
    settings: Settings
    data: TrainingSet
    shadows: Shadows
    checks: StandardChecks
    best: BestWeights
    averaged: AveragedModel
    search: Search

    def state(self, record: Record, everywhere: bool, with_shadows: bool) -> State:
        average = self.averaged.average()
        return {
            "format": saved.FORMAT,
            "samples": self.data.source.size,
            "monitor": self.settings.monitor,
            "record": saved.record_to_state(record),
            "largest_loss": self.checks.blow_up.largest_loss,
            "exposure": self.checks.earlier_training.state(),
            "weights": dict(self.checks.anchor.weights),
            "average": {n: average[n].clone() for n in self.model.weights if n in average},
            **self.shadows.state(everywhere, with_shadows),
            **self.search.state(everywhere, with_shadows),
            **self.best.state(self.shadows.groups if with_shadows else [], everywhere),
        }

    def applies(self, state: State, with_history: bool) -> bool:
        """Whether a new fit goes on with the data and the weights that `state` ended on."""
        searched = (state["record"]["plan"] or {}).get("search", ())
        # The settings differ if the new optimizer starts with other options.
        if not with_history and searched != self.shadows.search:
            return False
        return bool(state["weights"]) and not self._obstacle(state)

    def load(self, state: State, resumes: bool, with_history: bool) -> Record:
        """Give each part its state, and return the record to go on with."""
        record = saved.record_from_state(state)
        obstacle = self._obstacle(state)
        if obstacle == _OTHER_WEIGHTS and record.searched and record.restored:
            raise IACVError(
                "The model has the weights of a search's winner, which have no shadows to go on "
                "with. Resume from a checkpoint of the last epoch, or start anew with best_params."
            )
        if obstacle:
            raise IACVError(
                f"The saved IACV state comes from a run with {obstacle}. {saved.START_AGAIN}"
            )
        record.fingerprint = self.data.fingerprint
        if not record.plan or record.failure:
            return record
        if not state["shadows"]:
            raise IACVError(
                f"The saved run was interrupted in the middle of a step, or not on all ranks at "
                f"once, so it has no shadows. Try an earlier checkpoint. {saved.START_AGAIN}"
            )
        shadows = state["shadows"]
        at_latest = saved.holds(self.model, state["weights"])
        if not at_latest and self._at_best(state):
            pairs = zip(shadows, state["best"]["shadows"], strict=True)
            shadows = [_at(*pair, state["best"]["weights"]) for pair in pairs]
            record.latest = record.best
            stays_stopped = resumes and record.out_of_patience(self.settings)
            if not stays_stopped:
                record.restarted_at = len(record.history) - 1
        elif not at_latest:
            shadows = [_at_average(group, state["weights"]) for group in shadows]
        weights, carried = list(stacks_in(state["shadows"][0])), list(shadows[0]["buffers"])
        self.model.track(weights, carried, known_before=True)
        self.checks.anchor.resume()
        self.checks.null_shadow.forget()
        self.checks.earlier_training.resume()
        self.shadows.resume(record.plan, state["own_starts"])
        self.shadows.load(shadows, self.checks.anchor.weights, resumes or self._has_stepped())
        if not with_history:
            new = Record(plan=record.plan, fingerprint=record.fingerprint, notes=record.notes)
            new.searched = [Record(failure=one.failure) for one in record.searched]
            self.search.load(state, new)
            return new
        self.best.load(state, self.shadows.groups)
        self.search.load(state, record)
        self.checks.blow_up.resume(state["largest_loss"])
        record.restored, record.stop_reason = False, None
        return record

    def _has_stepped(self) -> bool:
        """Whether a new fit goes on with the earlier one's optimizer. A new one may have state."""
        states = [one for optimizer in self.model.optimizers for one in optimizer.state.values()]
        return any(state and float(state.get("step", 1)) > 0 for state in states)

    def _obstacle(self, state: State) -> str | None:
        """What the saved run had that this one lacks, as words for a message."""
        size, fingerprint = self.data.source.size, self._fingerprint_like(state)
        if other := saved.difference(state, self.settings, size, fingerprint):
            return other
        if saved.holds(self.model, state["weights"]) or self._at_best(state):
            return None
        if state["average"] and saved.holds(self.model, state["average"]):
            return None
        return _OTHER_WEIGHTS

    def _fingerprint_like(self, state: State) -> list[float]:
        """This data set's, computed as the state's was."""
        ours = self.data.fingerprint
        if not state.get("old_fingerprint") or same_data(state["record"]["fingerprint"], ours):
            return ours
        try:
            return self.data.old_fingerprint()
        except Exception as error:  # a loader that can't make it can't have saved it
            raise_unless_the_users(error)
            return ours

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
