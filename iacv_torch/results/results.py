"""The results that a user reads from a run.

`IACVCallback` and `IACVTracker` both inherit from `Results`, so they offer the same attributes and
methods. Most of these read only the `Record`. The shadows' weights come from the run's saved state,
so everything works alike during a fit, after it, and after loading a checkpoint.
"""

from typing import Any

import torch
from torch import Tensor, nn

from iacv_torch.errors import IACVError
from iacv_torch.results.blending import blend_of
from iacv_torch.results.calibration import calibration_of
from iacv_torch.results.conformal import class_sets, intervals
from iacv_torch.results.ensemble import Ensemble
from iacv_torch.results.estimate import Estimate, estimate
from iacv_torch.results.held_out import HeldOut, predictions_of, refuse_probabilities
from iacv_torch.results.members import make_members
from iacv_torch.results.outputs import as_scores, untraced
from iacv_torch.results.plot import draw
from iacv_torch.results.record import Record
from iacv_torch.results.summary import Printed, summarize
from iacv_torch.settings import Settings
from iacv_torch.shadows.states import weights_in

_NOT_EVALUATED = "Train first; in a plain loop, call evaluate()."


class Results:
    """The base class that gives a front end its results.

    A subclass sets `_record`, `_settings` and `_module`, and implements `_whole_state`.
    """

    _record: Record
    _settings: Settings
    _module: nn.Module | None = None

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
        if record.winner is None or record.plan is None:
            return None
        return dict(record.plan.search[record.winner])

    @property
    def search_results(self) -> list[dict[str, Any]]:
        """A dict for each setting of the search, the optimizer's own first, to make a DataFrame.

        Each has the setting under "params" and key by key, its best_score, best_epoch and history,
        and under "dropped" None, or why it dropped out.
        """
        plan = self._record.plan
        return [
            {
                **params,
                "params": dict(params),
                "best_score": own.best_score,
                "best_epoch": None if own.best_index is None else own.chosen["epoch"],
                "dropped": own.failure,
                "history": own.history,
            }
            for params, own in zip(plan.search if plan else (), self._record.searched, strict=False)
        ]

    @property
    def loo_losses(self) -> Tensor | None:
        """Each sample's held-out loss, shaped (samples,), in the order of the data set.

        The losses are the latest evaluation's, or the best one's once its weights are restored. A
        sample that was not scored has NaN. Before the first evaluation the value is None.
        """
        samples = self._record.samples
        return samples["losses"] if samples else None

    @property
    def loo_predictions(self) -> Tensor | None:
        """Each sample's held-out prediction, shaped (samples, ...), or None before any evaluation.

        The predictions have the form that the loss takes, such as logits. They come from the same
        evaluation as `loo_losses`.
        """
        samples = self._record.samples
        return predictions_of(samples) if samples else None

    @property
    def fold_ids(self) -> Tensor | None:
        """For each sample, the index of the shadow that leaves it out, or -1 if none does."""
        return self._record.plan.fold_ids if self._record.plan else None

    def shadow_parameters(self) -> dict[str, Tensor]:
        """Return a copy of the shadows' latest tracked weights, as {name: (shadows, *shape)}.

        While a distributed run is going on, all ranks must call this together.
        """
        state = self._whole_state()
        if not state or not state["shadows"]:
            why = self._record.failure or "no optimizer step has been tracked yet."
            raise IACVError(f"There are no shadows: {why}")
        stacks = weights_in(state["shadows"][0], state["weights"])
        return {name: stack.clone() for name, stack in stacks.items()}

    def ensemble(self, module: nn.Module | None = None) -> nn.Module:
        """Return a module that averages the outputs of up to 32 shadows, from the best evaluation.

        After a search, it blends several settings, each at its own best evaluation.

        The ensemble is in eval mode. It takes its layers and frozen weights from `module`, which by
        default is the model that was trained. While a distributed run is going on, all ranks must
        call this together.
        """
        self._evaluated(best=True)
        state = self._whole_state()
        assert state
        kept = state["best"] if state["best"]["shadows"] else state["members"]
        if not state["shadows"]:
            raise IACVError(
                "The run was interrupted in the middle of a step, and kept no shadows. Load the "
                "IACV state of its last checkpoint."
            )
        shares = blend_of(self._record)["shares"] if self._record.searched else {}
        if not kept and not shares:
            raise IACVError(
                "The best evaluation's shadows were not kept: a run that only watches keeps them "
                "if they fit into a sixteenth of max_memory. Train with init_fn, with patience "
                "and restore_best_weights, or with a larger max_memory."
            )
        if module is None:
            module = self._module
        if module is None:
            raise IACVError(
                "These results were loaded without their model. Pass it: ensemble(model)."
            )
        if isinstance(module, nn.parallel.DistributedDataParallel):
            module = module.module
        with torch.inference_mode(False):
            each = [state["searched"][setting] for setting in shares] or [kept]
            made = make_members(module, each, state["frozen"], self._not_copied(module))
        pairs = zip(shares.values(), made, strict=False)
        of_members = [share / len(members) for share, members in pairs for _ in members]
        return Ensemble((member for members in made for member in members), of_members or None)

    def estimate(self, metric: str = "loo_loss", confidence_level: float = 0.95) -> Estimate:
        """Return the best epoch's loss or `metric` on new data, as (value, low, high).

        Unlike `best_score`, it allows for the epoch, and any setting, having been chosen on the
        same samples. The interval treats any groups as independent, and otherwise samples.
        """
        self._evaluated(best=True)
        return estimate(self._record, self._settings, metric, confidence_level)

    def calibrate(self, logits: Tensor, *, best: bool = False) -> Tensor:
        """Return `logits` over a temperature, plus any intercepts that undo class weights.

        Both are fitted on the held-out logits. If the model gives probabilities or their
        logarithms, pass those, and the result is of the same kind. The fit is that of the
        evaluation whose weights the model has. With `best=True` it is that of the best evaluation,
        which suits the ensemble.
        """
        calibration = untraced(lambda: calibration_of(self._samples(best)))
        return calibration(self._checked_logits(logits, best))

    def predict_interval(
        self, outputs: Tensor, confidence_level: float = 0.9, *, best: bool = False
    ) -> tuple[Tensor, Tensor]:
        """Return conformal intervals (lower, upper) around a regressor's `outputs`.

        Both bounds are shaped like `outputs`. They hold the target with a probability of about
        `confidence_level`, on average over samples and not for each one. `best` is as in
        `calibrate`.
        """
        bounds = untraced(lambda: intervals(HeldOut(self._samples(best)), confidence_level))
        return bounds(as_scores(outputs))

    def predict_set(
        self,
        logits: Tensor,
        confidence_level: float = 0.9,
        *,
        per_class: bool = False,
        best: bool = False,
    ) -> Tensor:
        """Return conformal sets of classes for uncalibrated `logits`, as a (samples, classes) mask.

        A set holds the true class with a probability of about `confidence_level`, on average over
        all samples or, with `per_class`, over those of each class. A class with too few samples for
        that is in every set. A set can be empty. `best` is as in `calibrate`.
        """
        level = confidence_level
        mask = untraced(lambda: class_sets(HeldOut(self._samples(best)), level, per_class))
        return mask(self._checked_logits(logits, best))

    def summary(self) -> str:
        """Print, and return, the best epoch, its estimate, and whatever bears on that."""
        text = Printed(summarize(self._record, self._settings))
        print(text)
        return text

    def plot(self, ax: Any = None) -> Any:
        """Draw the losses and any monitored metric on matplotlib axes, and return the figure."""
        return draw(self._record, ax)

    def _checked_logits(self, given: Tensor, best: bool) -> Tensor:
        logits = as_scores(given)
        refuse_probabilities(logits, self._samples(best))
        return logits

    def _samples(self, best: bool) -> dict[str, Any]:
        """As `_evaluated`, but in a search the `best` predictions are those of the ensemble."""
        samples = self._evaluated(best)
        return blend_of(self._record)["samples"] if best and self._record.searched else samples

    def _evaluated(self, best: bool) -> dict[str, Any]:
        """Return the per-sample results of one evaluation. Raise IACVError if there are none.

        The evaluation is the best one if `best`, and otherwise the one whose weights the model has.
        """
        record = self._record
        if record.failure:
            raise IACVError(f"Tracking ended early, so its results don't apply. {record.failure}")
        if not record.samples:
            raise IACVError(f"IACV has no evaluation. {_NOT_EVALUATED}")
        samples = record.best if best else record.samples
        if not samples:
            raise IACVError(
                "No evaluation has counted as the best. Train for longer than warmup, and "
                "monitor a value that is finite."
            )
        return samples

    def _not_copied(self, module: nn.Module) -> list[Any]:
        """Return the objects that `module` may refer to, but that the ensemble must not copy."""
        return [self]

    def _whole_state(self) -> dict[str, Any] | None:
        """Return the run's saved state, with the shadows of all ranks, or None if it has none."""
        raise NotImplementedError


def record_of(results: Results) -> Record:
    """Return the `Record` behind a front end. This is internal: the record is not public API."""
    return results._record  # noqa: SLF001


def settings_of(results: Results) -> Settings:
    """Return the `Settings` of a front end. This is internal too."""
    return results._settings  # noqa: SLF001
