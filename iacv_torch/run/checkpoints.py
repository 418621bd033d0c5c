"""Writes a run's state, and puts a saved one back.

Each part of the run gives and takes its own entries. This module adds what says which run the state
belongs to, and decides which shadows suit the model that is being resumed: it may hold the latest
weights, the restored best ones, or their average. With any others the state doesn't apply.
"""

from dataclasses import asdict, dataclass

from iacv_torch.checks.moments import Checks
from iacv_torch.data.fingerprint import same_data
from iacv_torch.errors import IACVError
from iacv_torch.results.recognition import evaluation_with, sketches_of
from iacv_torch.results.record import Record
from iacv_torch.run import saved
from iacv_torch.run.averaged import AveragedModel
from iacv_torch.run.curve import Curve
from iacv_torch.run.migrations import FORMAT, State
from iacv_torch.run.shadows import Shadows
from iacv_torch.run.training_set import TrainingSet
from iacv_torch.sandbox.tracked import TrackedModel
from iacv_torch.settings import Settings
from iacv_torch.shadows.states import optimizer_state_in, stacks_in, weights_in

_OTHER_WEIGHTS = "other weights than the model has now"
_OTHER_OPTIMIZER = "another optimizer, or another state of this one"


@dataclass
class Checkpointer:
    model: TrackedModel
    settings: Settings
    data: TrainingSet
    shadows: Shadows
    checks: Checks
    averaged: AveragedModel
    _without_optimizer: State | None = None  # a state that was loaded while the optimizer had none

    def state(self, curves: list[Curve], everywhere: bool, with_shadows: bool) -> State:
        """`curves` are the run's, and that of any spare folds."""
        average = self.averaged.average()
        self.checks.earlier_training.note_scored([sketches_of(self.checks.anchor.weights)])
        own, *spare = (curve.state(everywhere, with_shadows) for curve in curves)
        return {
            "format": FORMAT,
            "samples": self.data.source.size,
            "monitor": self.settings.monitor,
            "largest_loss": self.checks.blow_up.largest_loss,
            "largest": asdict(self.model.largest),
            "exposure": self.checks.earlier_training.state(),
            "constants": self.checks.constants.state(),
            "accepted": list(self.data.validation.accepted),
            "weights": dict(self.checks.anchor.weights),
            "average": {n: average[n].clone() for n in self.model.weights if n in average},
            **self.shadows.state(everywhere, with_shadows),
            **own,
            "spare": spare[0] if spare else None,
        }

    def goes_on_from(self, entry: State, with_history: bool) -> bool:
        """Whether a new fit would need the shadows that `entry` lacks."""
        record = saved.record_from_state(entry)
        if not same_data(record.fingerprint, self.data.fingerprint):
            return False
        record.model_has = None  # a model without any of its weights is another one
        return with_history or bool(evaluation_with(record, self.model.trainable()))

    def has_ended_here(self, state: State) -> bool:
        """Whether `state` is of a curve over these samples that has ended, and so stays ended."""
        return bool(state["record"]["failure"]) and not self._obstacle(state)

    def as_of_this_data(self, state: State) -> State:
        """Return `state` with this fingerprint, if only the transform of its samples differs."""
        record = state["record"]
        if not self.checks.earlier_training.data.is_transformed(
            state["samples"], record["fingerprint"]
        ):
            return state
        return state | {"record": record | {"fingerprint": self.data.fingerprint}}

    def applies(self, state: State, with_history: bool) -> bool:
        """Whether a new fit goes on with the data and the weights that `state` ended on."""
        searched = (state["record"]["plan"] or {}).get("search", ())
        # The settings differ if the new optimizer starts with other options.
        if not with_history and searched != self.shadows.search:
            return False
        # An ended curve has only its best shadows left, and those without an optimizer.
        is_new_start = not with_history and not self._has_stepped() and self._at_best(state)
        if state["record"]["failure"] and not is_new_start:
            return False
        return bool(state["weights"]) and not self._obstacle(state)

    def load(self, state: State, curves: list[Curve], resumes: bool, with_history: bool) -> None:
        """Give each part its state. There is one of `curves` for each that the state has."""
        parts = [state, state["spare"]][: len(curves)]
        record, *_ = records = list(map(saved.record_from_state, parts))
        self._require_same_run(state, record)
        record.fingerprint = self.data.fingerprint
        vars(self.model.largest).update(state["largest"])
        self.checks.constants.load(state["constants"])
        self.shadows.begin_loading(state)
        if record.plan and not (record.failure and resumes):
            self._load_shadows(state, records, resumes)
        for is_spare, (curve, part, own) in enumerate(zip(curves, parts, records, strict=True)):
            groups = self.shadows.groups_of(bool(is_spare))
            curve.record = own if with_history else _without_history(own)
            curve.search.load(part, curve.record, groups)
            if with_history:
                curve.best.load(part, groups)
        if with_history:
            self.checks.blow_up.largest_loss = state["largest_loss"]
        record = curves[0].record
        record.restored, record.stop_reason, record.model_has = False, None, None
        record.model_has = evaluation_with(record, self.model.weights)

    def catch_up_with_optimizer(self) -> None:
        """Call before a step. A plain loop may load its optimizer after the IACV state."""
        state, self._without_optimizer = self._without_optimizer, None
        if not state or not self._has_stepped():
            return
        if self._has_other_optimizer(state) or not self._load_optimizer(state):
            raise _from_another_run(state, _OTHER_OPTIMIZER)

    def _require_same_run(self, state: State, record: Record) -> None:
        obstacle = self._obstacle(state)
        if obstacle == _OTHER_WEIGHTS and record.searched and record.restored:
            raise IACVError(
                "The model has the weights of a search's winner, which have no shadows to go on "
                "with. Resume from a checkpoint of the last epoch, or start anew with best_params."
            )
        if obstacle:
            raise _from_another_run(state, obstacle)

    def _load_shadows(self, state: State, records: list[Record], resumes: bool) -> None:
        """Make the shadows that go with the model's weights."""
        latest, record = state["shadows"], records[0]
        at_best = [
            one for part in (state, state["spare"]) if part for one in part["best"]["shadows"]
        ]
        if record.failure:
            latest = [best | {"averages": {}} for best in at_best]
        if not latest:
            raise IACVError(
                f"The saved run was interrupted in the middle of a step, or not on all ranks at "
                f"once, so it has no shadows. Try an earlier checkpoint. {saved.START_AGAIN}"
            )
        shadows = latest
        at_latest = not record.failure and saved.holds(self.model, state["weights"])
        if not at_latest and self._at_best(state):
            pairs = zip(latest, at_best, strict=True)
            shadows = [_at(*pair, state["best"]["weights"]) for pair in pairs]
            record.latest = record.best
            if not (resumes and record.out_of_patience(self.settings)):  # else it stays stopped
                for one in records:
                    one.restarted_at = len(one.history) - 1
        elif not at_latest:
            shadows = [_at_average(group, state["weights"]) for group in latest]
        weights, carried = list(stacks_in(latest[0])), list(shadows[0]["buffers"])
        self.model.track(weights, carried, known_before=True)
        self.checks.anchor.resume()
        self.checks.null_shadow.forget()
        self.checks.earlier_training.resume()
        self.shadows.resume([one.plan for one in records if one.plan])
        self.shadows.load(shadows, self.checks.anchor.weights, resumes or self._has_stepped())
        # Where the real optimizer starts afresh, the shadows' does too.
        if self._has_stepped():
            if not self._load_optimizer(state):
                raise _from_another_run(state, _OTHER_OPTIMIZER)
        elif resumes and any(optimizer_state_in(latest[0]).values()):
            self._without_optimizer = state
        elif resumes and not self.model.has_optimizer_state:  # it may keep some in its groups
            self._load_optimizer(state)

    def _load_optimizer(self, state: State) -> bool:
        return self.shadows.load_optimizer(state["shadows"])

    def _has_stepped(self) -> bool:
        """Whether the real optimizer goes on from earlier steps. A new one may have state too."""
        states = [one for optimizer in self.model.optimizers for one in optimizer.state.values()]
        return any(state and float(state.get("step", 1)) > 0 for state in states)

    def _has_other_optimizer(self, state: State) -> bool:
        """Whether the real one has other entries than the saved shadows', or another count."""
        if not state["shadows"] or not self._has_stepped():
            return False
        real = {p: own for one in self.model.optimizers for p, own in one.state.items()}
        parameters = self.model.optimized()
        return any(
            _outline(real.get(parameters[name], {})) != _outline(entries)
            for name, entries in optimizer_state_in(state["shadows"][0]).items()
            if name in parameters
        )

    def _obstacle(self, state: State) -> str | None:
        """What the saved run had that this one lacks, as words for a message."""
        size, fingerprint = self.data.source.size, self.data.fingerprint
        if other := saved.difference(
            state, self.settings, size, fingerprint, self.data.groups_copies
        ):
            return other
        if state["record"]["failure"]:  # the model has gone on without its shadows
            return None
        is_averaged = bool(state["average"]) and saved.holds(self.model, state["average"])
        if not (saved.holds(self.model, state["weights"]) or self._at_best(state) or is_averaged):
            return _OTHER_WEIGHTS
        return _OTHER_OPTIMIZER if self._has_other_optimizer(state) else None

    def _at_best(self, state: State) -> bool:
        return bool(state["best"]["shadows"]) and saved.holds(self.model, state["best"]["weights"])


def _from_another_run(state: State, obstacle: str) -> IACVError:
    where = f" in {state['read']}" if "read" in state else ""
    return IACVError(
        f"The saved IACV state{where} comes from a run with {obstacle}. {saved.START_AGAIN}"
    )


def _outline(entries: State) -> tuple[set[str], float]:
    """The keys of one weight's optimizer state, and its count of steps."""
    keys = {key for key, value in entries.items() if value is not None}
    return keys, float(entries.get("step", 0))


def _without_history(record: Record) -> Record:
    """The record for a new fit that goes on with the same shadows."""
    searched = [Record(failure=one.failure) for one in record.searched]
    return Record(
        plan=record.plan, fingerprint=record.fingerprint, notes=record.notes, searched=searched
    )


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
