"""The arguments that every front end takes: their defaults, their meaning and their checks.

A front end inherits `Arguments.__init__`, so editors, `help` and LightningCLI see this signature
and this docstring on it. To add an argument, add it here and give `Settings` a field for it.
"""

import copy
import inspect
import math
import re
from collections.abc import Callable, Mapping
from numbers import Integral, Real
from typing import Any

from torch import nn
from torchmetrics import Metric, MetricCollection

from iacv_torch import settings
from iacv_torch.front_end.fold_arguments import folds_and_groups
from iacv_torch.front_end.search_argument import searched_settings
from iacv_torch.results.metrics import FunctionMetric
from iacv_torch.settings import Settings

_Metric = Metric | Callable[[Any, Any], Any]

_SIZE = re.compile(r"(\d+\.?\d*|\.\d+)\s*(?:([kmgt])(i?))?b?")
_PREFIXES = {"": 0, "k": 1, "m": 2, "g": 3, "t": 4}


class Arguments:
    """A base class that turns the user's arguments into `_settings`."""

    def __init__(
        self,
        *,
        method: str = "auto",
        folds: Any = "auto",
        groups: Any = None,
        search: Any = None,
        patience: int | None = None,
        min_delta: float = 0.0,
        warmup: int = 0,
        restore_best_weights: bool = True,
        every_n_steps: int | None = None,
        metrics: _Metric | MetricCollection | list[_Metric] | dict[str, _Metric] | None = None,
        monitor: str = "loo_loss",
        mode: str | None = None,
        loss_fn: Callable[[Any, Any], Any] | None = None,
        audit: int = 0,
        max_memory: int | str = "auto",
        max_shadows: int | None = None,
        init_fn: Callable[[], nn.Module] | None = None,
        prefix: str = "iacv",
        embed_state: bool = False,
    ) -> None:
        """With no arguments, IACV watches and logs, and changes nothing.

        Args:
            method: The rule for the shadows' gradients: "auto", "hessian", "linearized", "exact"
                or "refit".
            folds: "auto", "loo", a count, a scikit-learn splitter, a list of (train, test) indices,
                or one label per sample, for a fold of each label.
            groups: One label per sample, such as its patient. A group stays in one fold.
            search: Other settings of the optimizer to try in the same fit: a grid such as
                `{"lr": [1e-3, 1e-2], "weight_decay": [0, 0.3]}`, or a list of dicts.
            patience: Stop after this many evaluations without improvement.
            min_delta: An improvement must be larger than this.
            warmup: This many first evaluations neither count as best nor use up patience.
            restore_best_weights: With patience, end on the best evaluation's weights and buffers.
            every_n_steps: Evaluate at this interval of optimizer steps, not at each epoch's end.
            metrics: torchmetrics, or functions of (predictions, targets), to compute on the
                held-out predictions.
            monitor: What picks the best evaluation: "loo_loss", or "loo_" and a metric's name.
            mode: "min" or "max". By default, the direction that the metric declares.
            loss_fn: `(module, batch) -> per-sample losses`, to score by in place of the step.
            audit: Follow this many shadows in a more exact way as well, and warn if they disagree.
            max_memory: The most memory to take, in bytes or like "2GiB". "auto" is 2 GiB, or what
                the machine can spare if five shadows need more.
            max_shadows: Follow only this many of the folds. The other samples are never held out.
            init_fn: `() -> a new module`. Each shadow starts from its own, which helps `ensemble`.
            prefix: The start of each logged key.
            embed_state: Keep the state that a resume needs inside checkpoints and pickles, and not
                in a file of its own. They then give away the training labels, and more.
        """
        if not _is_number(min_delta) or not 0 <= min_delta < math.inf:
            raise ValueError(f"min_delta must be a number, zero or more, not {min_delta!r}.")
        if loss_fn is not None and not callable(loss_fn):
            raise TypeError(f"loss_fn must be a function of (module, batch), not {loss_fn!r}.")
        if not isinstance(prefix, str) or not prefix.strip("/ "):
            raise ValueError(f'prefix must be a name such as "iacv", not {prefix!r}.')
        _one_of("method", method, ["auto", "hessian", "linearized", "exact", "refit"])
        _one_of("restore_best_weights", restore_best_weights, [True, False])
        _one_of("embed_state", embed_state, [True, False])
        folds, groups = folds_and_groups(folds, groups)
        named_metrics = _metrics(metrics)
        monitored = _monitor(monitor, named_metrics)
        self._settings = Settings(
            method=method,
            folds=folds,
            groups=groups,
            search=searched_settings(search),
            patience=_positive_or_none("patience", patience),
            min_delta=float(min_delta),
            warmup=_whole("warmup", warmup),
            restores=restore_best_weights and patience is not None,
            metrics=named_metrics,
            monitor=monitored,
            maximize=_maximize(mode, monitored, named_metrics),
            loss_fn=loss_fn,
            audit=_whole("audit", audit),
            max_memory=_bytes(settings.USUAL_MEMORY if max_memory == "auto" else max_memory),
            memory_is_fixed=max_memory != "auto",
            max_shadows=_positive_or_none("max_shadows", max_shadows),
            init_fn=_init_fn(init_fn, method),
            every_n_steps=_positive_or_none("every_n_steps", every_n_steps),
            prefix=prefix.rstrip("/"),
            embed_state=embed_state,
        )
        self._set_up()

    def _set_up(self) -> None:
        """For a subclass, in place of an `__init__` that would have to repeat the arguments."""


def _positive_or_none(name: str, value: Any) -> int | None:
    return None if value is None else _whole(name, value, least=1)


def _one_of(name: str, value: Any, choices: list[Any]) -> Any:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return value


def _whole(name: str, value: Any, least: int = 0) -> int:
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


def _metrics(metrics: Any) -> dict[str, Metric]:
    if metrics is None:
        return {}
    if isinstance(metrics, Mapping | MetricCollection):
        named = dict(metrics.items())
    else:
        listed = list(metrics) if isinstance(metrics, list | tuple) else [metrics]
        named = {_name_of(one): one for one in listed}
        if len(named) < len(listed):
            raise ValueError("Two of the metrics have one name. Give them as a dict, by names.")
    named = {name: _as_metric(one) for name, one in named.items()}
    if taken := named.keys() & {"loss", "stderr"}:
        raise ValueError(f"The key loo_{taken.pop()} is taken: give that metric another name.")
    return copy.deepcopy(named)


def _as_metric(metric: Any) -> Metric:
    if isinstance(metric, Metric):
        return metric
    if isinstance(metric, type) or not _takes_two_arguments(metric):
        raise TypeError(
            "metrics must be a torchmetrics Metric or a function of (predictions, targets), or a "
            f"list, dict or MetricCollection of them, not {metric!r}. Give a function's further "
            "arguments by functools.partial."
        )
    return FunctionMetric(metric)


def _takes_two_arguments(function: Any) -> bool:
    try:
        inspect.signature(function).bind(None, None)
    except ValueError:  # torch's compiled functions have no signature
        return True
    except TypeError:
        return False
    return True


def _name_of(metric: Any) -> str:
    """The name of a metric that was given without one: its function's, or its class's."""
    if isinstance(_as_metric(metric), FunctionMetric):
        name = getattr(getattr(metric, "func", metric), "__name__", type(metric).__name__)
        if not name.isidentifier():
            raise ValueError('A lambda has no name. Give it one: metrics={"auc": lambda ...}.')
        return name
    return type(metric).__name__


def _monitor(monitor: Any, metrics: dict[str, Metric]) -> str:
    """The metric's name, or "loss". It may be given as it is logged."""
    names = ["loss", *metrics]
    for name in names:
        if monitor in (name, f"loo_{name}") or str(monitor).endswith(f"/loo_{name}"):
            return name
    return _one_of("monitor", monitor, [f"loo_{name}" for name in names])


def _maximize(mode: str | None, monitor: str, metrics: dict[str, Metric]) -> bool:
    if _one_of("mode", mode, [None, "min", "max"]):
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
