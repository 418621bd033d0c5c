"""One fit: translates what the net does into calls of the `Run`.

No hook of skorch's sees the loader or the moment between the loss and its backward pass. So for the
length of a fit, a few of the net's methods are wrapped. One is `notify`, so that the curve is
recorded before any callback reads it, wherever ours is listed.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable
from contextlib import ExitStack, nullcontext
from functools import partial
from typing import Any

import numpy as np
from skorch.callbacks import Checkpoint, GradientNormClipping, LRScheduler
from skorch.dataset import unpack_data
from torch import nn
from torch.utils.data import Subset

from iacv_torch.data.indexing import BatchIndices, checked_loader
from iacv_torch.front_end.patches import Patches
from iacv_torch.front_end.timetable import Timetable
from iacv_torch.integrations.skorch.support import check_setup
from iacv_torch.integrations.skorch.validation import Validation
from iacv_torch.run._wrappers import WrappedLoader, inner_optimizer
from iacv_torch.run.logs import Rescoring, flat_values
from iacv_torch.run.run import Run
from iacv_torch.run.training import Batch, Training
from iacv_torch.settings import Settings
from iacv_torch.shadows.clipping import Clip


class Fit:
    """One call of `fit` or `partial_fit`.

    It calls `start` with any groups that the fit was given, which also says whether the run has
    already stopped. When the loop is over it calls `finish`, and `close` after the last hook. An
    exception is passed to `close` at once.
    """

    def __init__(
        self,
        net: Any,
        settings: Settings,
        start: Callable[[Any, Training, Any], tuple[Run, bool]],
        finish: Callable[[bool], None],
        close: Callable[[BaseException | None], None],
    ) -> None:
        self._net, self._settings = net, settings
        self._start, self._finish, self._close = start, finish, close
        self._run: Run | None = None
        self._has_stopped = False
        self._groups: Any = None
        self.patches = Patches()
        self._validation = Validation(net, self.patches)
        self.patches.wrap(net, "fit_loop", self._fit_loop)
        self.patches.wrap(net, "get_iterator", self._get_iterator)
        self.patches.wrap(net, "notify", self._notify)
        self.patches.hide_from_pickles(net)

    def _fit_loop(self, fit_loop: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        """skorch takes Ctrl-C for a normal end, and tells no callback of any other exception."""
        self._groups = kwargs.get("groups")
        if "groups" in kwargs and not _takes_groups(self._net.module_):
            groups = kwargs.pop("groups")  # which skorch would give to the split and the module
            self.patches.wrap(
                self._net,
                "get_split_datasets",
                lambda split, *a, **k: split(*a, **k, groups=groups),
            )
        try:
            fit_loop(*args, **kwargs)
        except KeyboardInterrupt:
            self._finish(self._has_stopped)
            raise
        except BaseException as error:
            self._close(error)
            raise
        self._finish(self._has_stopped)
        return self._net

    def _get_iterator(
        self, get_iterator: Callable[..., Any], dataset: Any, training: bool = False
    ) -> Any:
        if self._run:  # a callback may go over the training set too
            return self._validation.iterator(get_iterator, dataset, training, self._run.lender)
        iterator, net = get_iterator(dataset, training=training), self._net
        if not training:
            return iterator
        if net.train_split and not self._validation.is_held_out:
            print(
                "IACV: the net sets samples aside. Pass train_split=None to train on all of them."
            )
        optimizers = tuple(getattr(net, f"{name}_") for name in net._optimizers)  # noqa: SLF001
        check_setup(net, optimizers)
        loader = WrappedLoader(iterator)
        checked_loader(loader.inner)
        self._indices = BatchIndices(loader.inner)
        callbacks = [callback for _, callback in net.callbacks_]
        training_of_net = Training(
            net.module_,
            tuple(map(inner_optimizer, optimizers)),
            loader.inner,
            distributed=False,
            prepare=loader.prepare,
            roots=(net, *loader.editors),
            validation=partial(self._validation.loaders, get_iterator),
            shows_progress=bool(net.verbose),
            saves_by_validation=any(isinstance(one, Checkpoint) for one in callbacks),
            clips=self._clips,
            callbacks=tuple(callbacks),
            rivals=tuple(filter(None, map(self._rival, callbacks))),
            rescore=self._rescore,
            saves_by_curve=any(map(_saves_by_curve, callbacks)),
            has_own_plateau=any(map(_is_own_plateau, callbacks)),
        )
        self._run, self._has_stopped = self._start(net, training_of_net, self._groups_in(dataset))
        self._timetable = Timetable(self._settings.every_n_steps, self._run.steps)
        self.patches.wrap(net, "train_step_single", self._take_step)
        self.patches.wrap(net, "get_loss", self._note_loss)
        if self._has_stopped:
            raise KeyboardInterrupt  # the way to stop skorch
        routing = ExitStack()
        self.patches.on_undo(routing.close)
        return routing.enter_context(loader.routed(self._indices))

    def _groups_in(self, dataset: Any) -> Any:
        """Return those given to `fit` of the samples that train, of which a split takes some."""
        is_split = self._groups is not None and len(self._groups) != len(dataset)
        if is_split and isinstance(dataset, Subset):
            return np.asarray(self._groups)[dataset.indices]
        return self._groups

    def _rival(self, callback: Any) -> str | None:
        """Say how a callback could load other weights at the end than `patience`, if it could."""
        monitor, settings = getattr(callback, "monitor", None), self._settings
        if not getattr(callback, "load_best", False) or monitor is None:
            return None
        our_choice = flat_values({f"loo_{settings.monitor}_best": True}, settings.prefix)
        is_of_an_epoch = settings.every_n_steps is None and not settings.search
        if isinstance(callback, Checkpoint) and monitor in our_choice and is_of_an_epoch:
            return None
        return f"the load_best of {type(callback).__name__} chooses by a rule of its own"

    def _rescore(self, rescoring: Rescoring) -> None:
        for _, callback in self._net.callbacks_:
            if "loo_" in (key := str(getattr(callback, "monitor", ""))):
                rescoring.apply(getattr(callback, "lr_scheduler_", None) or callback, key)

    def _clips(self) -> list[Clip]:
        return [
            Clip(float(one.gradient_clip_value), norm_type=float(one.gradient_clip_norm_type))
            for _, one in self._net.callbacks_
            if isinstance(one, GradientNormClipping) and one.gradient_clip_value is not None
        ]

    def _take_step(self, train_step: Callable[..., Any], batch: Any, **fit_params: Any) -> Any:
        assert self._run
        net = self._net

        def again(batch: Any) -> Any:
            inputs, target = unpack_data(batch)
            with net.accelerator.autocast() if hasattr(net, "accelerator") else nullcontext():
                outputs = net.infer(inputs, **fit_params)
                return self._get_loss(outputs, target, X=inputs, training=True)

        for part in (net.module_, net.criterion_):  # as the step is about to, and reruns start here
            if isinstance(part, nn.Module):
                part.train()
        return self._run.batch(
            Batch(
                batch,
                self._indices.pop(),
                take_step=lambda: train_step(batch, **fit_params),
                step=again,
                epoch=len(net.history) - 1,
                is_edited=None,
                ends_early=True,
            )
        )

    def _get_loss(self, *args: Any, **kwargs: Any) -> Any:
        return type(self._net).get_loss(self._net, *args, **kwargs)

    def _note_loss(self, get_loss: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        assert self._run
        loss = get_loss(*args, **kwargs)
        self._run.end_step(loss)
        return loss

    def _notify(self, notify: Callable[..., None], hook: str, **kwargs: Any) -> None:
        if hook == "on_train_end":  # at which other callbacks save, or load their best weights
            try:
                return notify(hook, **kwargs)
            finally:
                self._close(None)
        if not self._run:
            return notify(hook, **kwargs)
        ends_epoch = hook == "on_epoch_end"
        ends_step = hook == "on_batch_end" and kwargs["training"]
        if (ends_epoch or ends_step) and self._timetable.is_due(self._run.steps, ends_epoch):
            self._evaluate()
        if ends_epoch:
            self._record_latest()
        notify(hook, **kwargs)
        if ends_epoch:
            self._run.end_epoch()
        if ends_epoch and self._run.record.failure:
            self._has_stopped = self._settings.patience is not None
        if ends_epoch and self._has_stopped:
            raise KeyboardInterrupt  # once the epoch has been printed

    def _evaluate(self) -> None:
        assert self._run
        if not self._has_stopped and self._timetable.claim(self._run.steps, counts=True):
            self._run.evaluate(self._run.steps, len(self._net.history) - 1)
            self._has_stopped = self._run.record.out_of_patience(self._settings) is not None

    def _record_latest(self) -> None:
        """Once tracking has ended the values are NaN, so that no callback goes by an old one."""
        assert self._run
        record, history = self._run.record, self._net.history
        row = record.history[-1] if record.history else {"loo_loss": float("nan")}
        monitored = f"loo_{self._settings.monitor}"
        is_best = record.best_index is not None and record.chosen["epoch"] == len(history) - 1
        values = {key: value for key, value in row.items() if key != "train_loss"}  # skorch has one
        if record.failure:
            values = dict.fromkeys(values, float("nan"))
        values[f"{monitored}_best"] = is_best and not record.failure
        for key, value in flat_values(values, self._settings.prefix).items():
            history.record(key, value)


def _takes_groups(module: nn.Module) -> bool:
    """Whether `forward` has a `groups` argument. skorch hands it all that `fit` is given."""
    return "groups" in inspect.signature(module.forward).parameters


def _saves_by_curve(callback: Any) -> bool:
    saves = isinstance(callback, Checkpoint) or getattr(callback, "load_best", False)
    return saves and "loo_" in str(getattr(callback, "monitor", ""))


def _is_own_plateau(callback: Any) -> bool:
    is_plateau = isinstance(callback, LRScheduler) and "Plateau" in str(callback.policy)
    return is_plateau and "loo_" not in str(callback.monitor)
