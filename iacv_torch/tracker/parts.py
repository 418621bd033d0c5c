"""One run's moving parts, put together, saved and loaded."""

from collections.abc import Callable
from typing import Any

from torch.utils.data import DataLoader

from iacv_torch.errors import IACVError
from iacv_torch.objective.subject import Subject
from iacv_torch.tracker import saved
from iacv_torch.tracker.best import Best
from iacv_torch.tracker.data import Data
from iacv_torch.tracker.evaluation import Evaluator
from iacv_torch.tracker.follower import Follower
from iacv_torch.tracker.plan import check_folds
from iacv_torch.tracker.ranks import Ranks
from iacv_torch.tracker.record import Record
from iacv_torch.tracker.saved import State
from iacv_torch.tracker.settings import Settings


class Parts:
    def __init__(
        self,
        subject: Subject,
        settings: Settings,
        ranks: Ranks,
        loader: DataLoader,
        prepare: Callable[[Any], Any],
    ) -> None:
        self._subject, self._settings = subject, settings
        self.data = data = Data(loader, subject.device, prepare)
        check_folds(settings.folds, data.size)
        try:
            with subject.sandbox(*data.roots):
                layout, self.fingerprint = data.layout(), data.fingerprint()
        except Exception as error:
            raise IACVError(
                "IACV loads batches of its own, by sample indices and in the main process, and "
                f"that raised {error!r}. It needs a DataLoader with a batch_size or a "
                "batch_sampler, over a data set indexed from 0, that collates batches of any size."
            ) from error
        self.follower = Follower(subject, settings, ranks, layout, data.size)
        self.evaluator = Evaluator(subject, settings, ranks, data, layout, self.follower)
        self.best = Best(subject)

    def release_shadows(self) -> None:
        self.follower.cohorts.clear()
        self.follower.forget_batches()
        self.best = Best(self._subject)

    def state(self, record: Record, everywhere: bool, shadows: bool = True) -> State:
        cohorts, best = self.follower.cohorts if shadows else [], self.best
        return {
            "format": saved.FORMAT,
            "samples": self.data.size,
            "monitor": self._settings.monitor,
            "record": saved.record_to_state(record),
            "largest_loss": self.evaluator.largest_loss,
            "weights": dict(self.follower.anchor.weights),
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

    def has_same_samples(self, loader: DataLoader) -> bool:
        other = Data(loader, self._subject.device, lambda batch: batch)
        if other.dataset is self.data.dataset or other.size != self.data.size:
            return other.size == self.data.size
        with self._subject.sandbox(*other.roots):
            return saved.same_data(other.fingerprint(), self.fingerprint)

    def concerns(self, state: State) -> bool:
        """Whether a new fit goes on with the data and the weights that `state` ended on."""
        return bool(state["weights"]) and not self._obstacle(state)

    def _obstacle(self, state: State) -> str | None:
        if other := saved.difference(state, self._settings, self.data.size, self.fingerprint):
            return other
        if not saved.holds(self._subject, state["weights"]) and not self._at_best(state):
            return "other weights than the model has now"
        return None

    def load(self, state: State, with_optimizer: bool, with_history: bool) -> Record:
        record, subject, follower = saved.record_from_state(state), self._subject, self.follower
        if obstacle := self._obstacle(state):
            raise IACVError(
                f"The saved IACV state comes from a run with {obstacle}. {saved.START_AGAIN}"
            )
        if not record.plan or record.failure:
            return record
        if not state["shadows"]:
            raise IACVError(f"The run was interrupted in the middle of a step. {saved.START_AGAIN}")
        shadows = state["shadows"]
        if not saved.holds(subject, state["weights"]):
            shadows = [_at(*pair) for pair in zip(shadows, state["best"]["shadows"], strict=True)]
            record.latest, record.restarted_at = record.best, len(record.history) - 1
        subject.track(list(shadows[0]["offsets"]), list(shadows[0]["buffers"]), known_before=True)
        follower.adopt(record.plan, subject.buffer_values())
        follower.anchor.update()
        for cohort, part in zip(follower.cohorts, shadows, strict=True):
            cohort.bank.load_state_dict(cohort.own_part(part), with_optimizer)
        if not with_history:
            return Record(plan=record.plan, fingerprint=record.fingerprint)
        best = state["best"]
        self.best.weights, self.best.buffers = best["weights"], best["buffers"]
        pairs = zip(follower.cohorts, best["shadows"], strict=False)
        self.best.shadows = [cohort.own_part(part) for cohort, part in pairs]
        self.evaluator.largest_loss = state["largest_loss"]
        record.restored, record.stop_reason = False, None
        return record

    def _at_best(self, state: State) -> bool:
        return bool(state["best"]["shadows"]) and saved.holds(
            self._subject, state["best"]["weights"]
        )


def _at(latest: State, best: State) -> State:
    """The best evaluation's shadows, with the latest optimizer state, as the real model has."""
    zeros = {
        name: stack.new_zeros(()).expand_as(stack) for name, stack in latest["offsets"].items()
    }
    return latest | {"offsets": zeros | best["offsets"], "buffers": best["buffers"]}
