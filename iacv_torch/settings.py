"""The user's arguments, checked."""

import copy
import math
import re
from collections.abc import Callable, Mapping
from numbers import Integral, Real
from typing import Any

import torch
from torch import Tensor, nn
from torchmetrics import Metric, MetricCollection

LossFunction = Callable[[Any, Any], Any]

USUAL_MEMORY = "2GiB"
_SIZE = re.compile(r"(\d+\.?\d*|\.\d+)\s*(?:([kmgt])(i?))?b?")
_PREFIXES = {"": 0, "k": 1, "m": 2, "g": 3, "t": 4}


class Settings:
    """See `IACVCallback` for what each means."""

    # What older pickles stand for.
    memory_is_fixed = True
    max_shadows: int | None = None
    init_fn: Callable[[], nn.Module] | None = None

    def __init__(
        self,
        *,
        method: str = "auto",
        folds: Any = "auto",
        patience: int | None = None,
        min_delta: float = 0.0,
        warmup: int = 0,
        restore_best_weights: bool = True,
        metrics: Any = None,
        monitor: str = "loo_loss",
        mode: str | None = None,
        loss_fn: LossFunction | None = None,
        audit: int = 0,
        max_memory: int | str = "auto",
        max_shadows: int | None = None,
        init_fn: Callable[[], nn.Module] | None = None,
    ) -> None:
        if not _is_number(min_delta) or not 0 <= min_delta < math.inf:
            raise ValueError(f"min_delta must be a number, zero or more, not {min_delta!r}.")
        if loss_fn is not None and not callable(loss_fn):
            raise TypeError(f"loss_fn must be a function of (module, batch), not {loss_fn!r}.")
        one_of("restore_best_weights", restore_best_weights, [True, False])
        self.method: str = one_of(
            "method", method, ["auto", "hessian", "linearized", "exact", "refit"]
        )
        self.folds: str | int | Tensor = _folds(folds)
        self.patience: int | None = None if patience is None else whole("patience", patience, 1)
        self.min_delta: float = float(min_delta)
        self.warmup: int = whole("warmup", warmup)
        self.restores: bool = restore_best_weights and patience is not None
        self.metrics: dict[str, Metric] = _metrics(metrics)
        self.monitor: str = _monitor(monitor, self.metrics)
        self.maximize: bool = _maximize(mode, self.monitor, self.metrics)
        self.loss_fn: LossFunction | None = loss_fn
        self.audit: int = whole("audit", audit)
        self.memory_is_fixed = max_memory != "auto"
        self.max_memory: int = _bytes(max_memory if self.memory_is_fixed else USUAL_MEMORY)
        self.max_shadows = None if max_shadows is None else whole("max_shadows", max_shadows, 1)
        self.init_fn = _init_fn(init_fn, self.method)

    @property
    def keeps_best(self) -> bool:
        """Whether the plan makes room for the best evaluation's shadows."""
        return self.restores or self.init_fn is not None


def one_of(name: str, value: Any, choices: list[Any]) -> Any:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return value


def whole(name: str, value: Any, least: int = 0) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number, {least} or more, not {value!r}.")
    return int(value)


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _init_fn(init_fn: Any, method: str) -> Callable[[], nn.Module] | None:
    if init_fn is None:
        return None
    if isinstance(init_fn, nn.Module) or not callable(init_fn):
        raise TypeError(
            "init_fn must be a function that makes a new module, such as the module's class, not "
            f"a {type(init_fn).__name__}."
        )
    if method in ("hessian", "linearized"):
        raise ValueError(
            f"method={method!r} holds only near the real weights, and init_fn starts the shadows "
            'far from them. Use "auto", "exact" or "refit".'
        )
    return init_fn


def _folds(folds: Any) -> str | int | Tensor:
    """A keyword, a count, or each sample's group, numbered in sorted order."""
    if isinstance(folds, str):
        if folds not in ("auto", "loo"):
            raise ValueError(
                f'folds must be "auto", "loo", a count or one label per sample, not {folds!r}.'
            )
        return folds
    labels = folds.tolist() if hasattr(folds, "tolist") else folds
    if not hasattr(labels, "__len__"):
        return whole("folds", labels, least=2)
    labels = [label.item() if hasattr(label, "item") else label for label in labels]
    if not all(isinstance(label, str | Real) and label == label for label in labels):
        raise ValueError("Each label in folds must be one string or number, and not missing.")
    groups = sorted(set(labels), key=lambda label: (isinstance(label, str), label))
    if len(groups) < 2:
        raise ValueError(f"folds must hold at least two groups, but it holds {len(groups)}.")
    numbers = {label: number for number, label in enumerate(groups)}
    return torch.tensor([numbers[label] for label in labels])


def _metrics(metrics: Any) -> dict[str, Metric]:
    if metrics is None:
        return {}
    if isinstance(metrics, Metric):
        metrics = [metrics]
    if isinstance(metrics, list | tuple) and all(isinstance(m, Metric) for m in metrics):
        metrics = MetricCollection(list(metrics))
    named = dict(metrics.items()) if isinstance(metrics, Mapping | MetricCollection) else None
    if named is None or not all(isinstance(metric, Metric) for metric in named.values()):
        raise TypeError(
            "metrics must be a torchmetrics Metric, or a list, dict or MetricCollection of them, "
            f"not {metrics!r}."
        )
    if taken := named.keys() & {"loss", "stderr"}:
        raise ValueError(f"The key loo_{taken.pop()} is taken: give that metric another name.")
    return copy.deepcopy(named)


def _monitor(monitor: Any, metrics: dict[str, Metric]) -> str:
    """The metric's name, or "loss". It may be given as it is logged."""
    names = ["loss", *metrics]
    for name in names:
        if monitor in (name, f"loo_{name}") or str(monitor).endswith(f"/loo_{name}"):
            return name
    return one_of("monitor", monitor, [f"loo_{name}" for name in names])


def _maximize(mode: str | None, monitor: str, metrics: dict[str, Metric]) -> bool:
    if one_of("mode", mode, [None, "min", "max"]):
        return mode == "max"
    higher = monitor in metrics and metrics[monitor].higher_is_better
    if higher is None:
        raise ValueError(f'{monitor} doesn\'t say which way is better: pass mode="min" or "max".')
    return higher


def _bytes(size: Any) -> int:
    if isinstance(size, str) and (match := _SIZE.fullmatch(size.strip().lower())):
        size = float(match[1]) * (1024 if match[3] else 1000) ** _PREFIXES[match[2] or ""]
    if not _is_number(size) or not 1 <= size < math.inf:
        raise ValueError(
            f'max_memory must be "auto", a number of bytes or like "2GiB", not {size!r}.'
        )
    return int(float(size))
