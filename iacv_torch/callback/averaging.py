"""Follows Lightning's weight averaging."""

from collections.abc import Callable
from typing import Any

from torch import Tensor, nn
from torch.optim.swa_utils import get_swa_avg_fn

from iacv_torch.callback import _lightning
from iacv_torch.callback.other_averaging import other_averagers
from iacv_torch.run.patches import Patches
from iacv_torch.run.run import Run
from iacv_torch.shadows.schedule_free import is_schedule_free

_ELEMENTWISE_HOMES = ("torch.optim.swa_utils", "callbacks.stochastic_weight_avg")


class _Followed:
    def __init__(self, trainer: Any, callback: Any, function: Any) -> None:
        self.trainer, self.callback = trainer, callback
        stock = function is None or str(function.__module__).endswith(_ELEMENTWISE_HOMES)
        self.roots: tuple[object, ...] = () if stock else (function,)
        self.blends_buffers = self.ends_with_statistics_pass = False

    def updates_at_epoch_end(self) -> bool:
        return False


class _Running(_Followed):
    """WeightAveraging and its subclasses."""

    def __init__(self, trainer: Any, callback: Any) -> None:
        self.updater = self._model = model = _lightning.average_model(callback)
        super().__init__(trainer, callback, model.multi_avg_fn or model.avg_fn)
        self.blends_buffers = model.use_buffers
        self._started = False

    @property
    def started(self) -> bool:
        self._started = self._started or bool(self._model.n_averaged)  # read until it is true
        return self._started

    def values(self) -> dict[str, Tensor]:
        module = self._model.module
        return dict(module.named_buffers(remove_duplicate=False)) | _weights(module)

    def blend(self, averages: list[Tensor], latest: list[Tensor]) -> None:
        model = self._model
        count = model.n_averaged.to(averages[0].device)
        if model.multi_avg_fn is None:
            return _blend(model.avg_fn or get_swa_avg_fn(), averages, latest, count)
        for dtype in dict.fromkeys(average.dtype for average in averages):
            alike = ([t for t in tensors if t.dtype == dtype] for tensors in (averages, latest))
            model.multi_avg_fn(*alike, count)

    def updates_at_epoch_end(self) -> bool:
        return bool(self.callback.should_update(epoch_idx=self.trainer.current_epoch))


class _Stochastic(_Followed):
    """StochasticWeightAveraging."""

    def __init__(self, trainer: Any, callback: Any) -> None:
        self.updater, self._function = callback, _lightning.swa_function(callback)
        super().__init__(trainer, callback, self._function)
        has_norm = callback.pl_module_contains_batch_norm(trainer.lightning_module)
        self.ends_with_statistics_pass = has_norm and trainer.max_epochs != -1

    @property
    def started(self) -> bool:
        return self.callback.state_dict()["n_averaged"] > 0

    def values(self) -> dict[str, Tensor]:
        return _weights(_lightning.average_model(self.callback))

    def blend(self, averages: list[Tensor], latest: list[Tensor]) -> None:
        _blend(self._function, averages, latest, self.callback.n_averaged.to(averages[0].device))


class AveragingLink:
    """Passes what the averaging callback does on to the run, wherever each is listed."""

    def __init__(self, trainer: Any, run: Run, patches: Patches) -> None:
        self._trainer, self._run, self._patches = trainer, run, patches
        self.followed: _Running | _Stochastic | None = None
        kinds: dict[str, Any] = {
            "WeightAveraging": _Running,
            "StochasticWeightAveraging": _Stochastic,
        }
        stock = _lightning.sibling(trainer, "callbacks")
        known = [
            (kind, callback)
            for callback in trainer.callbacks
            for name, kind in kinds.items()
            if isinstance(callback, getattr(stock, name, ()))
        ]
        others = [callback for _, callback in known]
        if len(known) == 1 and not is_schedule_free(trainer.optimizers[0]):
            kind, callback = known[0]
            self.followed = kind(trainer, callback)
            others.remove(callback)
            run.delivered.follow(self.followed)
        if unfollowed := others + other_averagers(trainer, [c for _, c in known]):
            run.warn(
                f"IACV can't follow the weight averaging of {type(unfollowed[0]).__name__}: the "
                "curve, the stop and the restored weights take no account of it, and it may "
                "overwrite those weights at the end. To score the averaged model, average with "
                "just one of Lightning's EMAWeightAveraging, WeightAveraging and "
                "StochasticWeightAveraging, and an optimizer that does not average."
            )

    def connect(self, on_update: Callable[[], None]) -> None:
        """Call once any saved state has been loaded."""
        followed, run = self.followed, self._run
        if not followed or not run.delivered.averaging:
            self.followed = None
            return

        def update(method: Callable[..., None], *args: Any, **kwargs: Any) -> None:
            run.attempt(run.delivered.update_averages)
            method(*args, **kwargs)
            on_update()

        self._patches.wrap(followed.updater, "update_parameters", update)
        if followed.ends_with_statistics_pass:
            self._patches.wrap(followed.callback, "reset_batch_norm_and_save_state", self._reset)

    def begin_batch(self) -> None:
        followed = self.followed
        # Lightning ends the pass with one more update, by the gradient of the step before it.
        if followed and followed.ends_with_statistics_pass:
            self._run.delivered.keep_gradients()

    def updates_at_epoch_end(self) -> bool:
        return bool(self.followed and self.followed.updates_at_epoch_end())

    def _reset(self, reset: Callable[[nn.Module], None], module: nn.Module) -> None:
        assert self.followed
        reset(module)
        layers = self.followed.callback.momenta
        names = [
            name
            for prefix, layer in module.named_modules()
            if layer in layers
            for name, _ in layer.named_buffers(prefix)
        ]
        self._run.attempt(lambda: self._run.delivered.take_averages(names))
        self._run.forward_only = True


def _blend(function: Any, averages: list[Tensor], latest: list[Tensor], count: Tensor) -> None:
    for average, value in zip(averages, latest, strict=True):
        average.copy_(function(average, value, count))


def _weights(module: nn.Module) -> dict[str, Tensor]:
    return {name: parameter.detach() for name, parameter in module.named_parameters()}
