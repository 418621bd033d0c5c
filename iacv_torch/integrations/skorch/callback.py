"""The callback for skorch: its arguments as scikit-learn wants them, and its state."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from typing import Any

from skorch.callbacks import Callback

from iacv_torch.errors import IACVError
from iacv_torch.front_end.arguments import Arguments
from iacv_torch.front_end.base import FrontEnd
from iacv_torch.integrations.skorch import checkpoints
from iacv_torch.integrations.skorch.fit import Fit
from iacv_torch.run.logs import flat_values
from iacv_torch.run.run import Run
from iacv_torch.run.saved import START_AGAIN, is_entry
from iacv_torch.run.training import Training
from iacv_torch.settings import Settings

_DEFAULTS = dict(inspect.getfullargspec(Arguments.__init__).kwonlydefaults or {})


class IACVCallback(FrontEnd, Callback):
    """Tracks the held-out loss of a net without a validation split, and can stop the fit.

    It records `loo_loss` and `loo_<metric>` in `net.history`, and otherwise has the arguments and
    the results of `iacv_torch.IACVCallback`. Give the net `train_split=None`.
    """

    _fit: Fit | None = None
    groups: Any

    def __init__(self, **arguments: Any) -> None:
        super().__init__(**arguments)
        for name, value in (_DEFAULTS | arguments).items():  # as given, for scikit-learn to clone
            setattr(self, name, value)

    functools.update_wrapper(__init__, Arguments.__init__)  # for editors and `help`

    def _get_param_names(self) -> list[str]:
        return list(_DEFAULTS)

    def set_params(self, **params: Any) -> IACVCallback:
        """Change arguments. The results so far stay, and the next fit takes them up if it can."""
        if params:
            Callback.set_params(self, **params)
            self._settings = type(self)(**self.get_params(deep=False))._settings  # noqa: SLF001
        return self

    def on_train_begin(self, net: Any, **kwargs: Any) -> None:
        self._close()
        self._fit = fit = Fit(net, self._settings, self._start, self._end, self._close)
        for saver in checkpoints.savers_of(net):
            fit.patches.wrap(saver, "save_model", functools.partial(self._save, saver))
            fit.patches.hide_from_pickles(saver)

    def _start(self, net: Any, training: Training, groups: Any) -> tuple[Run, bool]:
        """Begin a run, and say whether it has already stopped."""
        key = next(iter(flat_values({"loo_loss": 0.0}, self._settings.prefix)))
        epochs = len(net.history) if net.history and key in net.history[-1] else 0
        if epochs:
            self._find_state(net)
        # After a finished fit, `partial_fit` is a new one, and its patience starts afresh.
        resumes = self._resumed or not self._record.stop_reason
        self._module = net.module_
        self._number_the_nets_labels(net)
        run = self._begin(training, epochs, settings=self._settings_for(training, groups))
        resumes |= bool(run.record.failure)
        return run, resumes and run.record.out_of_patience(self._settings) is not None

    def _settings_for(self, training: Training, groups: Any) -> Settings:
        """Return them with the `groups` given to this fit, as by an outer cross-validation."""
        own = self._settings
        if own.labels is None and groups is not None:
            return type(self)(**self.get_params(deep=False) | {"groups": groups})._settings  # noqa: SLF001
        size = len(training.loader.dataset)  # type: ignore[arg-type]
        if own.groups is not None and len(own.groups) != size:
            raise IACVError(
                f"groups has {len(own.groups)} labels, but this fit has {size} samples. Inside a "
                "cross-validation, give them to the fit in place of the callback, as by "
                'params={"groups": groups}, or in a pipeline by net__groups=groups.'
            )
        return own

    def _find_state(self, net: Any) -> None:
        """Take a `Checkpoint`'s state, if the net has been given that checkpoint's history."""
        self._fullest_record()
        kept = self._state
        if kept and not is_entry(kept) and kept["at"][1] == len(net.history) - 1:
            return
        if state := checkpoints.saved_state(net, self._settings.prefix):
            self._keep(state)
            self._resumed = not kept  # else the net has gone back an epoch, as by `load_best`
        elif not kept:
            folders = " or ".join(checkpoints.folders_of(net)) or "_iacv beside them"
            raise IACVError(
                f"The net has the history of {len(net.history)} epochs, as from LoadInitState or "
                f"load_params, and there is no IACV state for those files in {folders}. The net's "
                f"Checkpoint writes one while this callback is there. {START_AGAIN}"
            )

    def _save(self, saver: Any, save_model: Callable[[Any], None], net: Any) -> None:
        def save(file: str | None) -> None:
            self._file = file
            try:
                save_model(net)
            finally:
                self._file = None

        checkpoints.save_with_state(saver, net, self._settings, self.state_dict(), save)

    def _attributes(self, whole: bool) -> dict[str, Any]:
        """Labels such as patients' names are replaced by their numbers, which mean the same."""
        return super()._attributes(whole) | ({} if whole else self._numbered_labels())

    def _numbered_labels(self) -> dict[str, Any]:
        """Return the argument that has labels, if any, with their numbers."""
        labels, name = self._settings.labels, "folds" if self.groups is None else "groups"
        return {} if labels is None else {name: labels.numpy()}

    def _number_the_nets_labels(self, net: Any) -> None:
        """Replace labels that the net was given as `callbacks__...`, since it pickles them too."""
        own = next(name for name, callback in net.callbacks_ if callback is self)
        given = {f"callbacks__{own}__{name}": ids for name, ids in self._numbered_labels().items()}
        vars(net).update({key: ids for key, ids in given.items() if key in vars(net)})

    def _close(self, cause: BaseException | None = None) -> None:
        self._abandon(cause)
        fit, self._fit = self._fit, None
        if fit:
            fit.patches.undo()
        if fit and not cause:
            self._warn_if_overwritten()
