"""Describes Lightning's weight averaging for a run, wherever its callback is listed.

Callback hooks come in the order of the list, so the averaging callback's own methods are wrapped
instead. The shadows' averages are then updated at exactly the moments at which the real one is.
"""

from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from iacv_torch.callback import _lightning
from iacv_torch.front_end.other_averaging import other_averagers
from iacv_torch.front_end.patches import Patches
from iacv_torch.front_end.torch_averaging import TorchAveraging, blend_each, roots_of, weights_of
from iacv_torch.shadows.schedule_free import is_schedule_free


class _OfCallback:
    """`after_update` is called each time that the callback has updated its average."""

    def __init__(
        self, trainer: Any, callback: Any, patches: Patches, after_update: Callable[[], None]
    ) -> None:
        self.callback, self._trainer, self._patches = callback, trainer, patches
        self._after_update = after_update
        self.is_in_statistics_pass = False

    def updates_at_epoch_end(self) -> bool:
        return False

    def _watch_updates(self, updater: Any, before_update: Callable[[], None]) -> None:
        def update(method: Callable[..., None], *args: Any, **kwargs: Any) -> None:
            before_update()
            method(*args, **kwargs)
            self._after_update()

        self._patches.wrap(updater, "update_parameters", update)


class _Running(_OfCallback, TorchAveraging):
    """WeightAveraging and its subclasses."""

    def __init__(self, trainer: Any, callback: Any, *rest: Any) -> None:
        _OfCallback.__init__(self, trainer, callback, *rest)
        TorchAveraging.__init__(self, _lightning.average_model(callback))

    def connect(
        self, before_update: Callable[[], None], on_statistics_pass: Callable[[list[str]], None]
    ) -> None:
        self._watch_updates(self.model, before_update)

    def updates_at_epoch_end(self) -> bool:
        return bool(self.callback.should_update(epoch_idx=self._trainer.current_epoch))


class _Stochastic(_OfCallback):
    """StochasticWeightAveraging."""

    blends_buffers = False

    def __init__(self, trainer: Any, callback: Any, *rest: Any) -> None:
        super().__init__(trainer, callback, *rest)
        self._function = _lightning.swa_function(callback)
        self.roots = roots_of(self._function)
        has_norm = callback.pl_module_contains_batch_norm(trainer.lightning_module)
        self.ends_with_statistics_pass: bool = has_norm and trainer.max_epochs != -1

    @property
    def started(self) -> bool:
        return self.callback.state_dict()["n_averaged"] > 0

    def values(self) -> dict[str, Tensor]:
        return weights_of(_lightning.average_model(self.callback))

    def blend(self, averages: list[Tensor], latest: list[Tensor]) -> None:
        count = self.callback.n_averaged.to(averages[0].device)
        blend_each(self._function, averages, latest, count)

    def connect(
        self, before_update: Callable[[], None], on_statistics_pass: Callable[[list[str]], None]
    ) -> None:
        def reset(method: Callable[[nn.Module], None], module: nn.Module) -> None:
            method(module)
            self.is_in_statistics_pass = True
            on_statistics_pass(
                [
                    name
                    for prefix, layer in module.named_modules()
                    if layer in self.callback.momenta
                    for name, _ in layer.named_buffers(prefix)
                ]
            )

        self._watch_updates(self.callback, before_update)
        if self.ends_with_statistics_pass:
            self._patches.wrap(self.callback, "reset_batch_norm_and_save_state", reset)


CallbackAveraging = _Running | _Stochastic

_KINDS: dict[str, Any] = {"WeightAveraging": _Running, "StochasticWeightAveraging": _Stochastic}


def averaging_of(
    trainer: Any, patches: Patches, after_update: Callable[[], None]
) -> tuple[CallbackAveraging | None, str | None]:
    """The averaging that the run can follow, and a warning about any that it can't."""
    stock, optimizer = _lightning.sibling(trainer, "callbacks"), trainer.optimizers[0]
    known = [
        (kind, callback)
        for callback in trainer.callbacks
        for name, kind in _KINDS.items()
        if isinstance(callback, getattr(stock, name, ()))
    ]
    followed, unfollowed = None, [callback for _, callback in known]
    others = [callback for callback in trainer.callbacks if callback not in unfollowed]
    if len(known) == 1 and not is_schedule_free(optimizer):
        ((kind, callback),) = known
        followed, unfollowed = kind(trainer, callback, patches, after_update), []
    unfollowed += other_averagers(trainer.lightning_module, optimizer, others)
    if not unfollowed:
        return followed, None
    return followed, (
        f"IACV can't follow the weight averaging of {type(unfollowed[0]).__name__}: the curve "
        "and the stop take no account of it, and there are no results for a model that takes the "
        "average. To score the averaged model, average with just one of Lightning's "
        "EMAWeightAveraging, WeightAveraging and StochasticWeightAveraging, and an optimizer that "
        "does not average."
    )
