"""The results that a user reads from a run.

`IACVCallback` and `IACVTracker` both inherit from `Results`, so they offer the same attributes and
methods. Most of these read only the `Record`. The shadows' weights come from the run's saved state,
so everything works alike during a fit, after it, and after loading a checkpoint.

Results describe the model that the user has: `_held` finds the evaluation whose weights those are.
"""

from typing import Any

import torch
from torch import Tensor, nn

from iacv_torch.errors import IACVError
from iacv_torch.results.blending import blend_of
from iacv_torch.results.conformal import class_sets, intervals
from iacv_torch.results.ensemble import Ensemble
from iacv_torch.results.estimate import Estimate, estimate
from iacv_torch.results.fitted import Fitted
from iacv_torch.results.held_out import predictions_of, refuse_probabilities
from iacv_torch.results.members import make_members
from iacv_torch.results.outputs import as_scores, untraced
from iacv_torch.results.plot import draw
from iacv_torch.results.pools import pools_of
from iacv_torch.results.recognition import evaluation_with
from iacv_torch.results.record import Held, Record
from iacv_torch.results.summary import Printed, summarize
from iacv_torch.settings import Settings
from iacv_torch.shadows.states import count_in, weights_in

_NOT_EVALUATED = "Train first; in a plain loop, call evaluate()."
_OTHER_WEIGHTS = (
    "The model's weights are not those of the best evaluation or of the latest, so neither "
    "describes it. It has trained on, or other weights were loaded. In a plain loop, call "
    "evaluate() first. For a checkpoint that was written at an evaluation, pass its IACV state to "
    "load_state_dict. For the best evaluation's results, pass best=True."
)
_WHICH_MODEL = (
    "The ensemble is of the best evaluation, and the model has other weights, so IACV can't tell "
    "whose outputs these are. Pass best=True for the ensemble's, or best=False for the model's."
)


class Results:
    """The base class that gives a front end its results.

    A subclass sets `_record`, `_settings` and `_module`, and implements `_whole_state`.
    """

    _record: Record
    _settings: Settings
    _module: nn.Module | None = None
    _parameters: dict[str, Tensor] | None = None  # the module's, when it was last looked at
    _has_given_ensemble = False

    @property
    def history(self) -> list[dict[str, Any]]:
        """A dict per evaluation, which `pandas.DataFrame` takes as it is.

        Each has step, epoch, loo_loss, loo_stderr, train_loss, and loo_<name> for each metric. The
        metrics are also in a dict by name, under "metrics".
        """
        return self._record.history

    @property
    def best_score(self) -> float | None:
        """The monitored value at the best evaluation, or None. To report it, see `estimate`."""
        return self._record.best_score

    @property
    def best_epoch(self) -> int | None:
        """The epoch of the best evaluation, counted from 0, or None while there is none."""
        return None if self._record.best_index is None else self._record.chosen["epoch"]

    @property
    def best_params(self) -> dict[str, Any] | None:
        """The setting that wins the search, or None without a search or a best evaluation."""
        record = self._record
        return None if record.winner is None else dict(record.search[record.winner])

    @property
    def search_results(self) -> list[dict[str, Any]]:
        """A dict for each setting of the search, the optimizer's own first, to make a DataFrame.

        Each has the setting under "params" and key by key, its best_score, best_epoch and history,
        and under "dropped" None, or why it dropped out.
        """
        return [
            {
                **params,
                "params": dict(params),
                "best_score": own.best_score,
                "best_epoch": None if own.best_index is None else own.chosen["epoch"],
                "dropped": own.failure,
                "history": own.history,
            }
            for params, own in zip(self._record.search, self._record.searched, strict=False)
        ]

    @property
    def loo_losses(self) -> Tensor | None:
        """Each sample's held-out loss, shaped (samples,), in the order of the data set.

        They are those of the evaluation whose weights the model has. A sample that was not scored
        has NaN. Before the first evaluation the value is None.
        """
        return self._samples()["losses"] if self._record.history else None

    @property
    def loo_predictions(self) -> Tensor | None:
        """Each sample's held-out prediction, shaped (samples, ...), or None before any evaluation.

        The predictions have the form that the loss takes, such as logits. They come from the same
        evaluation as `loo_losses`.
        """
        return predictions_of(self._samples()) if self._record.history else None

    @property
    def fold_ids(self) -> Tensor | None:
        """For each sample, the index of the shadow that leaves it out, or -1 if none does."""
        record = self._fullest_record()
        record.require_samples()
        return record.plan.fold_ids if record.plan else None

    def shadow_parameters(self, *, best: bool | None = None) -> dict[str, Tensor]:
        """Return a copy of the shadows' latest tracked weights, as {name: (shadows, *shape)}.

        With `best=True` they are those of the best evaluation, and with `best=False` those of the
        evaluation whose weights the model has. While a distributed run is going on, all ranks must
        call this together.
        """
        record = self._fullest_record()
        record.require_samples()
        held, kept = None if best is None else self._held(best), self._whole_state()
        has_last_weights = not record.restored and held is self._of_the_model()
        if kept and held and not (has_last_weights and record.is_latest(held)):
            setting = held["row"].get("setting", 0)
            kept = kept["searched"][setting] if kept["searched"] else _at_best(kept)
            if not kept or not record.plan or count_in(kept["shadows"][0]) < record.plan.count:
                raise IACVError(
                    "Not all shadows of that evaluation were kept. A run keeps them with patience "
                    "and restore_best_weights, unless it searches. Others keep up to 32."
                )
        if not kept or not kept["shadows"]:
            why = record.failure or "no optimizer step has been tracked yet."
            way_out = " For those of the best evaluation, pass best=True." if record.best else ""
            raise IACVError(f"There are no shadows: {why}{way_out}")
        stacks = weights_in(kept["shadows"][0], kept["weights"])
        return {name: stack.clone() for name, stack in stacks.items()}

    def ensemble(self, module: nn.Module | None = None) -> nn.Module:
        """Return a module that averages the outputs of up to 32 shadows, from the best evaluation.

        After a search, it blends several settings, each at its own best evaluation.

        The ensemble is in eval mode. It takes its layers and frozen weights from `module`, which by
        default is the model that was trained. While a distributed run is going on, all ranks must
        call this together.
        """
        self._held(best=True)
        record, state = self._record, self._whole_state()
        record.require_samples()
        assert state and record.plan
        shares = blend_of(record)["shares"] if record.searched else {0: 1.0}
        each = [state["searched"][n] for n in shares] if state["searched"] else [_at_best(state)]
        if not all(each):
            raise IACVError(_why_no_members(state, record))
        if module is None:
            module = self._module
        if module is None:
            raise IACVError(
                "These results were loaded without their model. Pass it: ensemble(model)."
            )
        if isinstance(module, nn.parallel.DistributedDataParallel):
            module = module.module
        pools = pools_of(record.plan, len(each), shares_start=not state["starts_differ"])
        with torch.inference_mode(False):
            made = make_members(module, each, pools, state["frozen"], self._not_copied(module))
        shadows = sum(map(len, pools))
        of_members = [share * len(pool) / shadows for share in shares.values() for pool in pools]
        self._has_given_ensemble = True
        members = (member for members in made for member in members)
        are_equal = not record.searched and len(set(of_members)) == 1
        return Ensemble(members, None if are_equal else of_members)

    def estimate(
        self, metric: str = "loo_loss", confidence_level: float = 0.95, *, best: bool = False
    ) -> Estimate:
        """Return the model's loss or `metric` on new data, as (value, low, high).

        With `best=True` it is for the best evaluation's weights, whichever the model has. For
        those, unlike `best_score`, it allows for the epoch, and any setting, having been chosen on
        the same samples. The interval treats any groups as independent, and otherwise samples.
        """
        held = self._held(best)
        return estimate(self._record, held, self._settings, metric, confidence_level)

    def calibrate(self, logits: Tensor, *, best: bool | None = None) -> Tensor:
        """Return `logits` over a temperature, plus any intercepts that undo class weights.

        Both are fitted on the held-out logits. If the model gives probabilities or their
        logarithms, pass those, and the result is of the same kind. The fit is that of the
        evaluation whose weights the model has. With `best=True` it is that of the best evaluation,
        which suits the ensemble. Once you have an ensemble that differs from the model in this,
        `best` must be given.
        """
        fitted = self._fitted(best)
        return untraced(fitted.calibration)(_checked_logits(logits, fitted))

    def predict_interval(
        self, outputs: Tensor, confidence_level: float = 0.9, *, best: bool | None = None
    ) -> tuple[Tensor, Tensor]:
        """Return conformal intervals (lower, upper) around a regressor's `outputs`.

        Both bounds are shaped like `outputs`. They hold the target with a probability of about
        `confidence_level`, on average over samples and not for each one. `best` is as in
        `calibrate`.
        """
        fitted = self._fitted(best)
        return intervals(untraced(lambda: fitted.intervals(confidence_level)), as_scores(outputs))

    def predict_set(
        self,
        logits: Tensor,
        confidence_level: float = 0.9,
        *,
        per_class: bool = False,
        best: bool | None = None,
    ) -> Tensor:
        """Return conformal sets of classes for uncalibrated `logits`, as a (samples, classes) mask.

        A set holds the true class with a probability of about `confidence_level`, on average over
        all samples or, with `per_class`, over those of each class. A class with too few samples for
        that is in every set. A set can be empty. `best` is as in `calibrate`.
        """
        fitted = self._fitted(best)
        bounds = untraced(lambda: fitted.sets(confidence_level, per_class))
        return class_sets(bounds, _checked_logits(logits, fitted))

    def summary(self) -> str:
        """Print, and return, the best epoch, the model's estimate, and whatever bears on that."""
        record = self._fullest_record()
        text = Printed(summarize(record, self._of_the_model(), self._settings))
        print(text)
        return text

    def plot(self, ax: Any = None) -> Any:
        """Draw the losses and any monitored metric on matplotlib axes, and return the figure."""
        return draw(self._record, ax)

    def _samples(self) -> Held:
        self._fullest_record().require_samples()
        return self._held(best=False)

    def _fitted(self, best: bool | None) -> Fitted:
        """The numbers for the outputs of the model or, if `best`, of the ensemble."""

        def find() -> Fitted:
            held, record = self._held(bool(best)), self._record
            if best is None and self._has_given_ensemble:
                is_blend = record.searched and len(blend_of(record)["shares"]) > 1
                if is_blend or not record.is_best(held):
                    raise IACVError(_WHICH_MODEL)
            return Fitted.of_blend(record) if best and record.searched else Fitted.of(record, held)

        return untraced(find)

    def _held(self, best: bool) -> Held:
        """Return the best evaluation, or the one whose weights the model has, or raise."""
        record = self._fullest_record()
        if held := record.best if best else self._of_the_model():
            return held
        if record.failure:
            way_out = " For the best evaluation before that, pass best=True." if record.best else ""
            raise IACVError(
                f"Tracking ended early, so its results don't apply. {record.failure}{way_out}"
            )
        if not record.history:
            raise IACVError(f"IACV has no evaluation. {_NOT_EVALUATED}")
        if not best:
            raise IACVError(_OTHER_WEIGHTS)
        raise IACVError(
            "No evaluation has counted as the best. Train for longer than warmup, and monitor a "
            "value that is finite."
        )

    def _of_the_model(self) -> Held | None:
        """The evaluation whose weights the model has. While it trains on, that is the latest."""
        record, name = self._record, self._look_at_model()
        if name is None and self._is_training() and not record.failure:
            name = "latest"
        return record.held().get(name or "")

    def _look_at_model(self) -> str | None:
        """Return the name of the held evaluation whose weights the model has now, or None."""
        if self._module is None:
            self._parameters = None
        elif not torch.compiler.is_compiling():  # an export gives the module fake parameters
            self._parameters = dict(self._module.named_parameters())
        name = evaluation_with(self._record, self._parameters or {})
        if not self._is_training():  # for when it can no longer be told, as after merging adapters
            self._record.model_has = name
        return name

    def _is_training(self) -> bool:
        """Whether the user is asking in the middle of the training."""
        raise NotImplementedError

    def _fullest_record(self) -> Record:
        """Return the record, with its samples if they can be had."""
        raise NotImplementedError

    def _not_copied(self, module: nn.Module) -> list[Any]:
        """Return the objects that `module` may refer to, but that the ensemble must not copy."""
        return [self]

    def _whole_state(self) -> dict[str, Any] | None:
        """Return the run's saved state, with the shadows of all ranks, or None if it has none."""
        raise NotImplementedError


def _checked_logits(given: Tensor, fitted: Fitted) -> Tensor:
    logits = as_scores(given)
    if not torch.compiler.is_compiling() and fitted.takes_logits():
        refuse_probabilities(logits)
    return logits


def _at_best(state: dict[str, Any]) -> dict[str, Any]:
    """The model and the shadows that a run without a search has kept of its best evaluation."""
    return state["best"] if state["best"]["shadows"] else state["members"]


def _why_no_members(state: dict[str, Any], record: Record) -> str:
    if record.failure:
        return f"The best evaluation's shadows were not kept. {record.failure}"
    if not state["shadows"]:
        return (
            "The run was interrupted in the middle of a step, and kept no shadows. Load the IACV "
            "state of its last checkpoint."
        )
    return (
        "The best evaluation's shadows were not kept: a run that only watches keeps them if they "
        "fit into a sixteenth of max_memory. Train with init_fn, with patience and "
        "restore_best_weights, or with a larger max_memory."
    )


def record_of(results: Results) -> Record:
    """Return the `Record` behind a front end. This is internal: the record is not public API."""
    return results._fullest_record()  # noqa: SLF001


def settings_of(results: Results) -> Settings:
    """Return the `Settings` of a front end. This is internal too."""
    return results._settings  # noqa: SLF001
