"""What every front end has: the arguments, the results, and the state between fits.

A front end is an object that the user keeps, and may use for several fits or load from a
checkpoint. While a fit goes on it has a `Run`. Otherwise it has the state that the last one ended
on, from which the results are read, and which the next fit takes up if it still applies.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from iacv_torch.errors import IACVError
from iacv_torch.results.record import Record, Row
from iacv_torch.results.results import Results
from iacv_torch.run.arguments import Arguments
from iacv_torch.run.run import Run
from iacv_torch.run.saved import (
    START_AGAIN,
    State,
    current,
    on_host,
    record_from_state,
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

    def _set_up(self) -> None:
        self._record = Record()

    def state_dict(self) -> State:
        """The state to save beside the model's. All ranks call this; rank 0's result is whole."""
        state = self._run.save() if self._run else self._state
        return without_large_predictions(state, self._settings.keeps_best) if state else {}

    def load_state_dict(self, state_dict: State) -> None:
        """Take a saved state: for its results, and for the next fit to resume."""
        if state_dict:
            self._keep(state_dict)
            self._resumed = True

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
        return run

    def _end(
        self, stopped: bool, restoring: Callable[[Row], AbstractContextManager[Any]] = nullcontext
    ) -> None:
        """Finish the run, if there is one, and keep its state on the host. See `Run.finish`."""
        if self._run:
            self._run.finish(stopped, restoring)
            self._state, self._run = on_host(self._run.save(everywhere=True)), None

    def _abandon(self, cause: BaseException | None = None) -> None:
        """Drop the run, if there is one. If an exception is the `cause`, keep its state."""
        run, self._run = self._run, None
        if run:
            run.close()
        if run and cause:
            self._state = on_host(run.save(interrupted=cause))

    def _keep(self, state: State) -> None:
        """Take a saved state of any format for the present one."""
        self._state = current(state)
        self._record = record_from_state(self._state)

    def _whole_state(self) -> State | None:
        return self._run.save(everywhere=True) if self._run else self._state
