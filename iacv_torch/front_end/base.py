"""What every front end has: the arguments, the results, and the state between fits.

A front end is an object that the user keeps, and may use for several fits or load from a
checkpoint. While a fit goes on it has a `Run`. Otherwise it has the state that the last one ended
on, from which the results are read, and which the next fit takes up if it still applies.

A pickle is a model's file, so it keeps only that state's entry (see `saved`). A copy within the
program keeps all of it.
"""

import copy
import copyreg
import warnings
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from itertools import chain
from multiprocessing.reduction import ForkingPickler
from typing import Any

from torch import nn
from typing_extensions import Self

from iacv_torch.errors import IACVError, IACVWarning
from iacv_torch.front_end import files
from iacv_torch.front_end.arguments import Arguments
from iacv_torch.front_end.rivals import refuse_rivals
from iacv_torch.results.outline import fit_numbers
from iacv_torch.results.record import Record, Row
from iacv_torch.results.results import Results
from iacv_torch.run.lending import KeptLender, Lender
from iacv_torch.run.migrations import migrated_attributes
from iacv_torch.run.run import Run
from iacv_torch.run.saved import (
    START_AGAIN,
    State,
    current,
    entry_of,
    is_entry,
    on_host,
    record_from_state,
    record_to_state,
    without_large_predictions,
)
from iacv_torch.run.training import Training
from iacv_torch.settings import Settings


class _WrongTrainer(IACVError, AttributeError):
    """It is an AttributeError too, so that code which only inspects a front end goes on."""

    def __init__(self, trainer: str, module: str) -> None:
        super().__init__(
            f"This is not the callback for {trainer}. Use: from {module} import IACVCallback"
        )


class FrontEnd(Arguments, Results):
    """The base class of the front ends. Its private methods are for them."""

    _run: Run | None = None
    _state: State | None = None  # of a checkpoint or of the last fit, while there is no run
    _resumed = False  # whether `_state` was loaded for the next fit to resume
    _has_searched = False  # for the file that `_state` names, if it is an entry
    _checkpoint: str | None = None  # the path of one that the trainer is loading
    _file: str | None = None  # that has the present state, for a pickle to name

    def _set_up(self) -> None:
        self._record = Record()

    def state_dict(self) -> State:
        """The state to save beside the model's. All ranks call this; rank 0's result is whole.

        It holds the training labels and more, so keep it apart from a model that you hand on.
        """
        return self._state_to_save(everywhere=False)

    def load_state_dict(self, state_dict: State) -> None:
        """Take a saved state: for its results, and for the next fit to resume.

        A checkpoint's entry will do, if the file that it names can be found.
        """
        if isinstance(state_dict, dict) and not state_dict:  # as before any fit
            return
        state, held = current(state_dict), self._state
        if held and "name" in held and str(state.get("file")).endswith(held["name"]):
            state = held  # the user has loaded the entry's file by hand
        self._keep(state)
        self._fullest_record()  # now, since the file goes when its checkpoint does
        self._resumed = True

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        ForkingPickler.register(cls, FrontEnd._reduce_whole)  # as for a spawned rank

    def __getstate__(self) -> dict[str, Any]:
        return self._attributes(whole=self._settings.embed_state)

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        vars(self).update(migrated_attributes(attributes, record_to_state))
        self._record = Record()
        if self._state:
            self._keep(self._state)

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        twin.__setstate__(self._attributes(whole=True))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = memo[id(self)] = object.__new__(type(self))
        twin.__setstate__(copy.deepcopy(self._attributes(whole=True), memo))
        return twin

    # Each trainer begins with one of these. A front end overrides that of its own.

    @property
    def state_key(self) -> str:
        raise _WrongTrainer("Lightning's Trainer", "iacv_torch")

    def on_init_end(self, *args: Any, **kwargs: Any) -> None:
        raise _WrongTrainer("Hugging Face's Trainer", "iacv_torch.integrations.huggingface")

    def on_train_begin(self, *args: Any, **kwargs: Any) -> None:
        """Refuse Hugging Face's Trainer, whose `add_callback` skips `on_init_end`."""
        self.on_init_end()

    def set_params(self, **params: Any) -> Any:
        raise _WrongTrainer("skorch", "iacv_torch.integrations.skorch")

    def _begin(
        self,
        training: Training,
        steps_taken: int = 0,
        from_checkpoint: bool = False,
        settings: Settings | None = None,
    ) -> Run:
        """Start a run, with the kept shadows if there are any that apply.

        The trainer has `steps_taken` optimizer steps behind it, perhaps `from_checkpoint`.
        `settings` stand in for the user's, for this run.
        """
        refuse_rivals(self, training)
        self._fullest_record()
        state, resumed, self._resumed = self._state, self._resumed, False
        if steps_taken and (state is None or (from_checkpoint and not resumed)):
            raise IACVError(
                f"This run is at step {steps_taken}, but there is no IACV state for it: it began "
                f"without this callback, or with another prefix. {START_AGAIN}"
            )
        run = Run(training, settings or self._settings)
        if state:
            run.load(state, resumes=resumed and steps_taken > 0, with_history=steps_taken > 0)
        self._run, self._state, self._record = run, None, run.record
        self._has_given_ensemble = False
        return run

    def _end(
        self, stopped: bool, restoring: Callable[[Row], AbstractContextManager[Any]] = nullcontext
    ) -> None:
        """Finish the run, if there is one, and keep its state on the host. See `Run.finish`."""
        if self._run:
            self._run.finish(stopped, restoring)
            self._state, self._run = on_host(self._run.save(everywhere=True)), None
            self._look_at_model()  # the next to ask may be an export

    def _abandon(self, cause: BaseException | None = None) -> None:
        """Drop the run, if there is one. If an exception is the `cause`, keep its state."""
        run, self._run = self._run, None
        if run:
            run.close()
        if run and cause:
            self._state = on_host(run.save(interrupted=cause))

    def _lender(self, module: nn.Module, roots: tuple[Any, ...], more: Iterable[State]) -> Lender:
        """Return what has shadows for `held_out`: the run, or else the kept state or `more`."""
        if self._run:
            return self._run.lender
        self._fullest_record()
        return KeptLender(module, roots, chain(filter(None, [self._state]), more))

    def _warn_if_overwritten(self) -> None:
        """Call when every other callback has had its last word on the weights."""
        record, held = self._record, self._of_the_model()
        if record.restored and not (held and record.is_best(held)):
            warnings.warn(
                "IACV restored the best weights, and something else has since changed them, so "
                "its results don't describe this model. Drop that, or pass "
                "restore_best_weights=False.",
                IACVWarning,
                stacklevel=2,
            )

    def _keep(self, state: State) -> None:
        """Take a saved state of any format for the present one."""
        self._state, self._has_searched = current(state), False
        self._record = record_from_state(self._state)

    def _fullest_record(self) -> Record:
        """Look once for an entry's file. Without it, all that needs the file is refused."""
        entry = self._state
        if entry and is_entry(entry) and entry["file"] and not self._has_searched:
            try:
                self._keep(files.state_of(entry, self._checkpoint))
            except IACVError as error:
                self._keep(entry | {"record": entry["record"] | {"withheld": str(error)}})
            self._has_searched = True
        return self._record

    def _whole_state(self) -> State | None:
        return self._run.save(everywhere=True) if self._run else self._state

    def _state_to_save(self, everywhere: bool) -> State:
        state = self._run.save(everywhere) if self._run else self._kept_state()
        return without_large_predictions(state, self._settings.keeps_best) if state else {}

    def _kept_state(self) -> State | None:
        """The state between fits, with the evaluation whose weights the model has by now."""
        if not self._state:
            return None
        return self._state | {
            "record": self._state["record"] | {"model_has": self._look_at_model()}
        }

    def _is_training(self) -> bool:
        return self._run is not None

    def _attributes(self, whole: bool) -> dict[str, Any]:
        """Return what a copy gets. Unless it is `whole`, that holds nothing of a sample."""
        record, state = self._record, self._kept_state()
        if whole and self._run:
            state = self._run.save_alone()
        elif not whole and (self._run or (state and not is_entry(state))):
            self._look_at_model()
            fit_numbers(record, self._settings)
            state = entry_of(record, self._settings, self._file)
        gone = {"_record", "_run", "_fit", "_module", "_parameters", "_file", "_validation"}
        return {k: v for k, v in vars(self).items() if k not in gone} | {"_state": state}

    def _reduce_whole(self) -> tuple[Any, ...]:
        return copyreg.__newobj__, (type(self),), self._attributes(whole=True)  # type: ignore[attr-defined]
