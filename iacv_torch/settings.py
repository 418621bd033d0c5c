"""A run's settings, in the form that the package uses. `front_end.arguments` makes them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn
from torchmetrics import Metric

from iacv_torch.splits import Splits

Folds = str | int | Tensor | Splits  # a keyword, a count, each sample's group from 0, or splits
Options = dict[str, Any]  # values for some keys of an optimizer's groups, such as "lr"
LossFunction = Callable[[Any, Any], Any]  # from (module, batch) to per-sample losses

USUAL_MEMORY = "2GiB"  # what max_memory="auto" starts from


@dataclass(eq=False)
class Settings:
    """Callbacks are pickled with their settings. A default is what an older pickle stands for."""

    method: str
    folds: Folds
    patience: int | None
    min_delta: float
    warmup: int
    restores: bool  # whether the run ends on the best weights
    metrics: dict[str, Metric]
    monitor: str  # "loss", or a key of `metrics`
    maximize: bool
    loss_fn: LossFunction | None
    audit: int
    max_memory: int  # in bytes
    memory_is_fixed: bool = True  # whether the user has set `max_memory`
    max_shadows: int | None = None
    init_fn: Callable[[], nn.Module] | None = None
    every_n_steps: int | None = None
    prefix: str = "iacv"
    groups: Tensor | None = None  # each sample's, numbered from 0, unless they are the `folds`
    keeps_predictions: bool = True  # beyond what the metrics need of each batch
    search: tuple[Options, ...] = ()  # the settings to try beside the optimizer's own
    undecayed: tuple[int, ...] = ()  # parameter groups that the trainer exempts from weight decay
    embed_state: bool = False  # whether checkpoints and pickles hold the whole state

    @property
    def labels(self) -> Tensor | None:
        """Each sample's group, whether that was given as `groups` or as `folds`."""
        return self.folds if isinstance(self.folds, Tensor) else self.groups

    @property
    def keeps_best(self) -> bool:
        """Whether the plan makes room for the best evaluation's shadows."""
        return self.restores or self.init_fn is not None or bool(self.search)
