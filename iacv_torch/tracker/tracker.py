"""The tracker: approximate leave-one-out loss for any training loop."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.optim import Optimizer
from torch.utils.data import DataLoader

from iacv_torch.errors import IACVError, IACVWarning, NotFinite, format_bytes
from iacv_torch.objective.network import uses_batch_statistics
from iacv_torch.objective.steps import Step, loss_of
from iacv_torch.objective.subject import Subject
from iacv_torch.shadows.clipping import Clipping
from iacv_torch.tracker.checks import check_subject
from iacv_torch.tracker.hooks import SEVERAL_PASSES, SkippedUpdates, UpdateHooks
from iacv_torch.tracker.indexing import BatchIndices, as_index_tensor, checked_loader
from iacv_torch.tracker.parts import Parts
from iacv_torch.tracker.ranks import Ranks
from iacv_torch.tracker.record import Record, fails_audit
from iacv_torch.tracker.results import Results
from iacv_torch.tracker.settings import Settings
from iacv_torch.tracker.summary import BATCH_NORM_CAVEAT, closing_line


class IACVTracker(Results):
    """Follows a plain PyTorch loop with shadows, as `IACVCallback` follows a Trainer.

    Args:
        model: The model, or its DistributedDataParallel wrapper.
        optimizer: The optimizer that trains it.
        step: `step(model, batch)` returns the loss. It also moves the batch to the device.
        loader: The training DataLoader.
        clip_norm, clip_value: The limit at which the loop clips gradients, if it does.
        settings: As for `IACVCallback`, without `every_n_steps` and `prefix`.
    """

    def __init__(
        self,
        model: nn.Module,
        optimizer: Optimizer,
        step: Callable[[Any, Any], Any],
        loader: DataLoader,
        *,
        clip_norm: float | None = None,
        clip_value: float | None = None,
        **settings: Any,
    ) -> None:
        self._model, self._step = model, step
        self._clip = Clipping(clip_norm, clip_value)
        module = model.module if isinstance(model, DistributedDataParallel) else model
        self._begin(module, optimizer, loader, Settings(**settings), module is not model)
        self._indices = BatchIndices(loader)
        self._current: Any = None

    def batches(self) -> Iterator[Any]:
        """One epoch of the loader's batches. `step` then knows which samples each holds."""
        self._epoch += 1
        for batch in self._indices.loader:
            self._current = self._indices.pop()
            yield batch

    def step(self, batch: Any, indices: Any = None, scale: float = 1.0) -> Any:
        """Run the step on `batch`, and return what it returns.

        `indices` name the samples of a batch that didn't come from `batches()`. `scale` is what
        the loop multiplies the loss by before `backward`, as it does to accumulate gradients.
        """
        indices, self._current = self._current if indices is None else indices, None
        if indices is None:
            raise IACVError(
                "The tracker doesn't know which samples this batch holds. Loop over "
                "tracker.batches(), or pass their indices to step()."
            )
        kind = self._subject.device.type
        dtype, enabled = torch.get_autocast_dtype(kind), torch.is_autocast_enabled(kind)

        def again(batch: Any) -> Any:
            with torch.autocast(kind, dtype) if enabled else nullcontext():
                return self._step(self._subject.module, batch)

        if self._skips.happened():
            self._parts.follower.forget_batches()
        output = self._watch(lambda: self._step(self._model, batch), again, batch, indices, scale)
        if self._following:
            with self._deferred():
                self._skips.expect_backward(loss_of(output))
        return output

    def evaluate(self) -> dict[str, Any] | None:
        """Score the shadows, and add a row to `history`. None if there are no shadows."""
        return self._evaluate(self._steps, max(self._epoch, 0))

    @property
    def should_stop(self) -> bool:
        """Whether `patience` has run out. It turns false again if the loss recovers."""
        return self._record.out_of_patience(self._settings) is not None

    def finish(self) -> None:
        """Let go of the optimizer. With `patience`, restore the best weights and say so."""
        self._finish(stopped=self.should_stop)

    def state_dict(self) -> dict[str, Any]:
        """The state to save beside the model's. All ranks call this; rank 0's result is whole."""
        return self._state(everywhere=False)

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Go on from a saved state. Load the model's and the optimizer's first."""
        self._load(state, with_optimizer=True)

    def _begin(
        self,
        module: nn.Module,
        optimizer: Optimizer,
        loader: DataLoader,
        settings: Settings,
        distributed: bool,
    ) -> None:
        self._settings, self._subject = settings, Subject(module, optimizer, self._muted)
        check_subject(self._subject)
        self._ranks = Ranks(distributed, self._subject.device)
        self._record = Record()
        self._steps, self._epoch = 0, -1
        self._proven = self._updating = False
        self._following = True
        self._skips = SkippedUpdates(optimizer)
        self._hooks = UpdateHooks(optimizer, self._before_update, self._after_update)
        with self._guarded():
            loader = checked_loader(loader)
            self._parts = Parts(self._subject, settings, self._ranks, loader, self._prepare)
            self._record.fingerprint = self._parts.fingerprint

    def _muted(self) -> AbstractContextManager[Any]:
        return nullcontext()

    def _prepare(self, batch: Any) -> Any:
        return batch

    def _watch(
        self, run: Callable[[], Any], step: Step, batch: Any, indices: Any, scale: float
    ) -> Any:
        watching = None
        if self._following:
            with self._deferred():
                watching = self._parts.follower.watch(step, batch, as_index_tensor(indices), scale)
        if watching is None:
            return run()
        with watching.listening():
            output = run()
        with self._deferred():
            watching.finish(output)
        return output

    @contextmanager
    def _deferred(self) -> Iterator[None]:
        """An error waits for the update, where all ranks can learn of it."""
        try:
            yield
        except Exception as error:
            self._parts.follower.error = error

    def _before_update(self) -> None:
        if not self._following:
            return
        with self._guarded():
            if self._updating:
                raise IACVError(f"{type(self._subject.optimizer).__name__} {SEVERAL_PASSES}")
            follower, overflow = (
                self._parts.follower,
                vars(self._subject.optimizer).get("found_inf"),
            )
            if overflow is not None and overflow.item():  # a fused optimizer skips this update
                return follower.forget_batches()
            works, real = follower.read(self._clip)
            self._record.plan = follower.plan
            if not self._proven and follower.trace:
                self._rehearse()
            self._parts.best.add_unfrozen()
            self._updating = True
            follower.step_shadows(works, real, self._clip)

    def _rehearse(self) -> None:
        """Evaluate once now, so that what can't be scored is refused at the first step."""
        follower = self._parts.follower
        assert follower.plan and follower.budget and follower.trace
        monitor, values = self._settings.monitor, self._parts.evaluator().values
        if monitor != "loss" and monitor not in values["metrics"]:
            raise IACVError(
                f"The metric {monitor} gives several values. Monitor one that gives one."
            )
        self._record.batch_norm = uses_batch_statistics(follower.trace)
        count = self._subject.weight_count
        self._say(
            f"IACV: {follower.plan.describe()}; {follower.plan.count} shadows of {count:,} "
            f"parameters take about {format_bytes(follower.budget.total)}"
            f"{' on each rank' if self._ranks.count > 1 else ''}."
            f"{' ' + BATCH_NORM_CAVEAT if self._record.batch_norm else ''}"
        )

    def _after_update(self) -> None:
        self._steps += 1
        self._skips.clear()
        if self._following and self._updating:
            with self._guarded():
                self._parts.follower.after_update()
            self._updating, self._proven = False, self._parts.follower.trace is not None

    def _evaluate(self, step: int, epoch: int, counts: bool = True) -> dict[str, Any] | None:
        """With `counts` off, the row enters neither the history nor the stopping rule."""
        if not self._following or not self._proven:
            return None
        with self._guarded():
            found = self._parts.evaluator()
        if not self._following:
            return None
        record, row = self._record, {"step": step, "epoch": epoch, **found.values}
        if counts:
            if record.add(row, found.samples, self._settings) and self._settings.restores:
                self._parts.best.save(self._parts.follower.cohorts)
            if fails_audit(row) and not any(map(fails_audit, record.history[:-1])):
                self._warn(
                    f"IACV's audit finds the held-out loss {row['audit_error']:.0%} from that of "
                    f"exact shadows at epoch {epoch}, so the curve is not reliable from here on. "
                    'For a reliable one, use method="exact".'
                )
        return row

    def _finish(self, stopped: bool) -> None:
        self._release()
        record, settings = self._record, self._settings
        if settings.patience is None or record.best_index is None or record.failure:
            return
        record.stop_reason = record.out_of_patience(settings) if stopped else None
        if settings.restores and self._parts.best.weights:
            self._parts.best.restore()
            record.restored = True
        self._say(closing_line(record, settings))

    def _release(self) -> None:
        self._following = False
        self._hooks.remove()

    def _state(self, everywhere: bool, shadows: bool = True) -> dict[str, Any]:
        state = self._parts.state(self._record, everywhere, shadows)
        return state | {"at": [self._steps, self._epoch]}

    def _state_when_interrupted(self) -> dict[str, Any]:
        # The other ranks may be gone, and half a step leaves the shadows meaningless.
        return self._state(False, shadows=self._ranks.count == 1 and not self._updating)

    def _whole_state(self) -> dict[str, Any]:
        return self._state(everywhere=True)

    def _load(self, state: dict[str, Any], with_optimizer: bool, with_history: bool = True) -> None:
        with self._guarded():
            self._record = self._parts.load(state, with_optimizer, with_history)
        self._steps, self._epoch = state["at"]
        if self._record.failure:
            self._fail(self._record.failure)

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        """Refuse during the first step. Later, end the curve and let the training go on."""
        kind = self._subject.device.type
        uncast: AbstractContextManager[Any] = nullcontext()
        if torch.is_autocast_enabled(kind):  # a trace holds its own casts
            uncast = torch.autocast(kind, enabled=False)
        try:
            with torch.inference_mode(False), torch.no_grad(), uncast:
                yield
        except Exception as error:
            cause = str(error) if isinstance(error, IACVError) else self._unexpected(error)
            if self._proven or isinstance(error, NotFinite):
                return self._fail(cause)
            self._release()
            if isinstance(error, IACVError):
                raise
            raise IACVError(cause) from error

    def _unexpected(self, error: Exception) -> str:
        plan = self._record.plan
        is_exact = (plan.method if plan else self._settings.method) in ("auto", "exact")
        other_rule = "" if is_exact else 'try method="exact", which needs the fewest, or '
        return (
            f"IACV can't run this step on the shadows: {type(error).__name__}: {error}\n"
            f"If an operator lacks a derivative, {other_rule}pass a loss_fn that avoids it."
        )

    def _fail(self, cause: str) -> None:
        self._following, self._record.failure = False, cause
        self._parts.release_shadows()
        self._warn(
            f"IACV has stopped tracking after {self._steps} steps. Training goes on, and IACV "
            f"will neither stop it nor restore weights. {cause}"
        )

    def _say(self, text: str) -> None:
        if not self._ranks.rank:
            print(text)

    def _warn(self, text: str) -> None:
        if not self._ranks.rank:
            warnings.warn(text, IACVWarning, stacklevel=2)
