"""What a user reads from a run, through the tracker or the callback."""

from typing import Any

from torch import Tensor

from iacv_torch.errors import IACVError
from iacv_torch.results.metrics import HOW_TO_NAME
from iacv_torch.results.plot import draw
from iacv_torch.results.record import Record
from iacv_torch.results.summary import summarize
from iacv_torch.settings import Settings

_TOO_LARGE = "The predictions were too large to keep. Raise max_memory, or pass metrics."


class Results:
    _record: Record
    _settings: Settings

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
        if samples and samples["predictions"] is None:
            raise IACVError(_TOO_LARGE if samples["identified"] else HOW_TO_NAME)
        return samples["predictions"] if samples else None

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
        offsets = state["shadows"][0]["offsets"]
        return {name: stack + state["weights"][name].to(stack) for name, stack in offsets.items()}

    def summary(self) -> str:
        """Print, and return, the estimate, its standard error and a verdict on its reliability."""
        text = summarize(self._record, self._settings)
        print(text)
        return text

    def plot(self, ax: Any = None) -> Any:
        """Draw the training and held-out losses on matplotlib axes, and return the figure."""
        return draw(self._record, ax)

    def _whole_state(self) -> dict[str, Any] | None:
        raise NotImplementedError


def record_of(results: Results) -> Record:
    """For the package's own use: the record is no part of a front end's public surface."""
    return results._record  # noqa: SLF001
