"""What a user reads from a run, through the tracker or the callback."""

from typing import Any

import torch
from torch import Tensor, nn

from iacv_torch.errors import IACVError
from iacv_torch.results import conformal
from iacv_torch.results.calibration import as_scores, class_axis
from iacv_torch.results.ensemble import Ensemble
from iacv_torch.results.held_out import HeldOut, predictions_of, temperature_of
from iacv_torch.results.members import make_members
from iacv_torch.results.plot import draw
from iacv_torch.results.record import Record
from iacv_torch.results.summary import summarize
from iacv_torch.settings import Settings
from iacv_torch.shadows.states import weights_in

_NOT_EVALUATED = "Train first; in a plain loop, call evaluate()."


class Results:
    _record: Record
    _settings: Settings
    _module: nn.Module | None = None

    @property
    def history(self) -> list[dict[str, Any]]:
        """A dict per evaluation: step, epoch, loo_loss, loo_stderr, train_loss and metrics."""
        return self._record.history

    @property
    def loo_losses(self) -> Tensor | None:
        """Each sample's held-out loss, in dataset order: the best evaluation's once restored."""
        samples = self._record.samples
        return samples["losses"] if samples else None

    @property
    def loo_predictions(self) -> Tensor | None:
        """Each sample's held-out prediction, as the loss takes it (logits, say)."""
        samples = self._record.samples
        return predictions_of(samples) if samples else None

    @property
    def fold_ids(self) -> Tensor | None:
        """For each sample, the index of the shadow that leaves it out."""
        return self._record.plan.fold_ids if self._record.plan else None

    def shadow_parameters(self) -> dict[str, Tensor]:
        """The latest weights of each tracked parameter, shaped (shadows, *shape).

        While a distributed run is going on, all ranks must call this together.
        """
        state = self._whole_state()
        if not state or not state["shadows"]:
            why = self._record.failure or "no optimizer step has been tracked yet."
            raise IACVError(f"There are no shadows: {why}")
        stacks = weights_in(state["shadows"][0], state["weights"])
        return {name: stack.clone() for name, stack in stacks.items()}

    def ensemble(self, module: nn.Module | None = None) -> nn.Module:
        """A module in eval mode: the mean output of up to 32 shadows, at the best evaluation.

        It takes its layers and frozen weights from `module`, by default the one that trained.
        While a distributed run is going on, all ranks must call this together.
        """
        self._samples(best=True)
        state = self._whole_state()
        assert state
        kept = state["best"] if state["best"]["shadows"] else state["members"]
        if not state["shadows"]:
            raise IACVError(
                "The run was interrupted in the middle of a step, and kept no shadows. Load the "
                "IACV state of its last checkpoint."
            )
        if not kept:
            raise IACVError(
                "The best evaluation's shadows were not kept: a run that only watches keeps them "
                "if they fit into a sixteenth of max_memory. Train with init_fn, with patience "
                "and restore_best_weights, or with a larger max_memory."
            )
        if (module := self._module if module is None else module) is None:
            raise IACVError(
                "These results were loaded without their model. Pass it: ensemble(model)."
            )
        if isinstance(module, nn.parallel.DistributedDataParallel):
            module = module.module
        with torch.inference_mode(False):
            return Ensemble(make_members(module, kept, state["frozen"], self._not_copied(module)))

    def calibrate(self, logits: Tensor, *, best: bool = False) -> Tensor:
        """`logits` over a temperature fitted on the held-out ones. Log-probabilities stay such.

        It goes by the evaluation whose weights the model has, or with `best` by the ensemble's.
        """
        samples, logits = self._samples(best), as_scores(logits)
        scaled = logits / temperature_of(samples)
        if samples["labels"]["link"] != "exp":
            return scaled
        held_out = HeldOut(samples)
        classes = held_out.scores.shape[held_out.class_axis]
        return scaled.log_softmax(class_axis(logits, classes, held_out.class_axis))

    def predict_interval(
        self, outputs: Tensor, confidence_level: float = 0.9, *, best: bool = False
    ) -> tuple[Tensor, Tensor]:
        """(lower, upper) around a regressor's `outputs`. Coverage is approximate and marginal."""
        return conformal.interval(
            HeldOut(self._samples(best)), as_scores(outputs), confidence_level
        )

    def predict_set(
        self, logits: Tensor, confidence_level: float = 0.9, *, best: bool = False
    ) -> Tensor:
        """A (samples, classes) mask, from uncalibrated logits. Coverage is as for intervals."""
        return conformal.class_set(
            HeldOut(self._samples(best)), as_scores(logits), confidence_level
        )

    def summary(self) -> str:
        """Print, and return, the estimate, its standard error and a verdict on its reliability."""
        text = summarize(self._record, self._settings)
        print(text)
        return text

    def plot(self, ax: Any = None) -> Any:
        """Draw the training and held-out losses on matplotlib axes, and return the figure."""
        return draw(self._record, ax)

    def _samples(self, best: bool) -> dict[str, Any]:
        record = self._record
        if record.failure:
            raise IACVError(f"Tracking ended early, so its results don't apply. {record.failure}")
        if not record.samples:
            raise IACVError(f"IACV has no evaluation. {_NOT_EVALUATED}")
        if not (samples := record.best if best else record.samples):
            raise IACVError(
                "No evaluation has counted as the best. Train for longer than warmup, and "
                "monitor a value that is finite."
            )
        return samples

    def _not_copied(self, module: nn.Module) -> list[Any]:
        """What `module` may refer to, and the ensemble must not hold."""
        return [self]

    def _whole_state(self) -> dict[str, Any] | None:
        raise NotImplementedError


def record_of(results: Results) -> Record:
    """For the package's own use: the record is no part of a front end's public surface."""
    return results._record  # noqa: SLF001
