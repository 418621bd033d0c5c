"""The results that a user reads from a run.

`IACVCallback` and `IACVTracker` both inherit from `Results`, so they offer the same attributes and
methods. Most of these read only the `Record`. The shadows' weights come from the run's saved state,
so everything works alike during a fit, after it, and after loading a checkpoint.

Results describe the model that the user has: `_held` finds the evaluation whose weights those are.
"""

import operator
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from iacv_torch.data.folds import Plan
from iacv_torch.errors import IACVError
from iacv_torch.results import asking
from iacv_torch.results.blending import blend_of
from iacv_torch.results.conformal import class_sets, intervals
from iacv_torch.results.ensemble import Ensemble
from iacv_torch.results.estimate import Estimate, estimate
from iacv_torch.results.fitted import Fitted
from iacv_torch.results.held_out import predictions_of, refuse_probabilities
from iacv_torch.results.kept import Kept, kept_for
from iacv_torch.results.members import Copier
from iacv_torch.results.outputs import as_scores, untraced
from iacv_torch.results.plot import draw
from iacv_torch.results.pools import pools_of
from iacv_torch.results.recognition import evaluation_with
from iacv_torch.results.record import Held, Record
from iacv_torch.results.repeats import averaged
from iacv_torch.results.resampling import Measure, measure_name
from iacv_torch.results.summary import Printed, summarize
from iacv_torch.settings import Settings
from iacv_torch.shadows.states import weights_in

_NOT_EVALUATED = "Train first; in a plain loop, call evaluate()."
_OTHER_WEIGHTS = (
    "The model's weights are not those of the best evaluation or of the latest, so neither "
    "describes it. It has trained on, or other weights were loaded. In a plain loop, call "
    "evaluate() first. For a checkpoint that was written at an evaluation, pass its IACV state to "
    "load_state_dict. For the best evaluation's results, pass best=True."
)
_TO_KEEP = (
    "A run that only watches keeps the best ones if max_memory has room. Train with patience and "
    "restore_best_weights, or with a larger max_memory."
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
        has NaN, and one that several repeats hold out has its mean over those. Before the first
        evaluation the value is None.
        """
        if not self._record.history:
            return None
        held = self._samples()
        return averaged(held["losses"], held["repeats"])

    @property
    def loo_predictions(self) -> Tensor | None:
        """Each sample's held-out prediction, shaped (samples, ...), or None before any evaluation.

        The predictions have the form that the loss takes, such as logits. They come from the same
        evaluation as `loo_losses`.
        """
        if not self._record.history:
            return None
        held = self._samples()
        return averaged(predictions_of(held), held["repeats"])

    @property
    def fold_ids(self) -> Tensor | None:
        """For each sample, the index of the shadow that leaves it out, or -1 if none does.

        It is shaped (samples,), or (repeats, samples) if there are several repeats.
        """
        record = self._fullest_record()
        record.require_samples()
        return record.plan.fold_ids.clone() if record.plan else None

    def fold_scores(self, metric: str = "loo_loss", *, best: bool = False) -> Tensor:
        """Return the held-out loss or `metric` of each fold alone, shaped (shadows,).

        They are in the splitter's order, and of the evaluation whose weights the model has or,
        with `best=True`, of the best.
        """
        held, record = self._samples(best), self._record
        assert record.plan
        if (name := measure_name(metric, held["row"])) != "loss":
            return Measure(name, held["row"], held, self._settings).by_fold(record.plan)
        if held["fold_losses"] is None:
            raise IACVError(
                "An earlier release saved this evaluation, without the loss of each fold. Take the "
                "mean of loo_losses by fold_ids, or train on for one more evaluation."
            )
        return held["fold_losses"].clone()

    def shadow_parameters(self, *, best: bool | None = None) -> dict[str, Tensor]:
        """Return a copy of the shadows' latest tracked weights, as {name: (shadows, *shape)}.

        With `best=True` they are those of the best evaluation, and with `best=False` those of the
        evaluation whose weights the model has. While a distributed run is going on, all ranks must
        call this together.
        """
        record = self._fullest_record()
        record.require_samples()
        kept = self._whole_state() if best is None else self._kept(best)[1]
        if not kept or not kept["shadows"]:
            why = record.failure or "no optimizer step has been tracked yet."
            way_out = " For those of the best evaluation, pass best=True." if record.best else ""
            raise IACVError(f"There are no shadows: {why}{way_out}")
        stacks = weights_in(kept["shadows"][0], kept["weights"])
        return {name: stack.clone() for name, stack in stacks.items()}

    def shadow(self, number: int, module: nn.Module | None = None, *, best: bool = False) -> Any:
        """Return shadow `number` as a copy of the model, in eval mode.

        It is that of the evaluation whose weights the model has or, with `best=True`, of the best.
        `module` is as in `ensemble`, and so is the rule for a distributed run.
        """
        copier, kept, plan = self._asked(module, best, borrows=False)
        if not 0 <= operator.index(number) < plan.count:
            raise IndexError(f"The shadows are numbered from 0 to {plan.count - 1}, not {number}.")
        return copier.shadow(kept, [operator.index(number)])

    def influence(
        self, function: Callable[[Any], Any], module: nn.Module | None = None, *, best: bool = False
    ) -> Tensor:
        """Return the `function` of each shadow less that of the model, shaped (shadows, ...).

        That is what leaving out each fold would have changed. `function` takes a module as
        `shadow` gives it, under `no_grad`, and returns a tensor or a number. It must not write to
        frozen weights, which are the model's own. The other arguments are as in `shadow`.
        """
        if isinstance(function, nn.Module) or not callable(function):
            raise TypeError("influence takes a function of the module, such as lambda m: m(x).")
        return asking.influence(function, *self._asked(module, best))

    def cross_val_predict(
        self,
        inputs: Any,
        module: nn.Module | None = None,
        *,
        best: bool = False,
        batch_size: int = 64,
    ) -> Tensor:
        """Return each row's output under the shadow that left that sample out, as (samples, ...).

        `inputs` has a row for each training sample, in their order. A tuple gives `forward`
        several arguments, and a dict named ones. A sample without a fold has NaN, and one that
        several repeats hold out has its mean. The other arguments are as in `shadow`.
        """
        return asking.predictions(inputs, batch_size, *self._asked(module, best))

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
        copier = self._copier(module, each, state, borrows=False)
        pools = pools_of(record.plan, len(each), shares_start=not state["starts_differ"])
        shadows = sum(map(len, pools))
        of_members = [share * len(pool) / shadows for share in shares.values() for pool in pools]
        self._has_given_ensemble = True
        members = (member for kept in each for member in copier.members(kept, pools))
        are_equal = not record.searched and len(set(of_members)) == 1
        return Ensemble(members, None if are_equal else of_members)

    def estimate(
        self, metric: str = "loo_loss", confidence_level: float = 0.95, *, best: bool = False
    ) -> Estimate:
        """Return the model's loss or `metric` on new data, as (value, low, high).

        With `best=True` it is for the best evaluation's weights, whichever the model has. For
        those, unlike `best_score`, it allows for the epoch, and any setting, having been chosen on
        the same samples. The loss also allows for the shadows' smaller training sets. The interval
        treats any groups as independent, and otherwise samples.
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

    def _samples(self, best: bool = False) -> Held:
        self._fullest_record().require_samples()
        return self._held(best)

    def _kept(self, best: bool) -> tuple[dict[str, Any], Kept]:
        """Return the whole state, and its shadows of the best evaluation or of the model's."""
        held, state = self._samples(best), self._whole_state()
        if state and held["weights"] and (kept := kept_for(state, held["weights"][0])):
            return state, kept
        if self._is_training() and not self._look_at_model() and not best:
            raise IACVError(
                "The shadows have trained on since their last evaluation. Ask right after one."
            )
        raise IACVError(
            f"Not all shadows of that evaluation were kept. {self._record.failure or _TO_KEEP}"
        )

    def _asked(
        self, module: nn.Module | None, best: bool, borrows: bool = True
    ) -> tuple[Copier, Kept, Plan]:
        state, kept = self._kept(best)
        assert self._record.plan
        return self._copier(module, [kept], state, borrows), kept, self._record.plan

    def _copier(
        self, module: nn.Module | None, each: list[Kept], state: dict[str, Any], borrows: bool
    ) -> Copier:
        if (module := self._module if module is None else module) is None:
            raise IACVError(
                "These results were loaded without their model. Pass it, as in ensemble(model)."
            )
        if isinstance(module, nn.parallel.DistributedDataParallel):
            module = module.module
        return Copier(module, each, state["frozen"], self._not_copied(module), borrows)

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
    return f"The best evaluation's shadows were not kept. {_TO_KEEP}"


def record_of(results: Results) -> Record:
    """Return the `Record` behind a front end. This is internal: the record is not public API."""
    return results._fullest_record()  # noqa: SLF001


def held_of(results: Results) -> Held:
    """Return the evaluation whose weights a front end's model has. This is internal too."""
    return results._samples()  # noqa: SLF001


def settings_of(results: Results) -> Settings:
    """Return the `Settings` of a front end. This is internal too."""
    return results._settings  # noqa: SLF001
