"""Which engine follows the run: the traced one while it can and is the cheaper, or else `refit`.

This is the only module that knows of both. The choice goes one way: a run that has taken `refit`
stays with it. A change is always prompted by an `Untraceable` error, which all ranks raise alike,
so they all change at the same update.
"""

import re
from collections import deque
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch.nn.parameter import is_lazy

from iacv_torch.blame import is_our_bug
from iacv_torch.data.folds import Plan
from iacv_torch.data.layout import Layout
from iacv_torch.engines.cost import MOST_SHADOWS_AGAINST_RETRACING, MOST_SHADOWS_TO_SWITCH
from iacv_torch.engines.protocol import Engine
from iacv_torch.engines.refit.engine import RefitEngine
from iacv_torch.engines.sizing import shapes_vary, size_of
from iacv_torch.engines.traced.engine import TracedEngine
from iacv_torch.errors import IACVError, TooLarge, Untraceable
from iacv_torch.sandbox.tracked import TrackedModel
from iacv_torch.settings import Settings
from iacv_torch.step.analysis import Analysis
from iacv_torch.step.real import RealStep
from iacv_torch.step.rerun import Reruns

Counts = tuple[int, int]  # of a plan's shadows, and of its folds

_RECENT_UPDATES, _MANY_TRACES = 24, 18
_OFFER_OF_REFIT = 'Use method="refit", which runs the step itself for each shadow, or "auto".'


class EngineChoice:
    """Holds the present `engine`, and the `analysis` that both engines go by."""

    def __init__(self, reruns: Reruns, settings: Settings, layout: Layout) -> None:
        self.reruns, self._model, self._settings = reruns, reruns.model, settings
        self.reason: str | None = None  # why "auto" has taken `refit`
        self.advice = ""  # on how to make the run faster
        self.warnings: list[str] = []  # that the run has yet to pass on
        self._traces = settings.method != "refit"
        self._traces_at: deque[int] = deque(maxlen=_RECENT_UPDATES + 1)
        self._sized_for = 0  # how many weights had a gradient when the costs were last compared
        if self._traces and (obstacle := _obstacle(self._model)):
            if settings.method != "auto":
                raise IACVError(f"{obstacle} {_OFFER_OF_REFIT}")
            self._traces, self.reason = False, obstacle
        self.rebuild(layout)

    def rebuild(self, layout: Layout) -> None:
        """Start the engines afresh, for batches of this layout."""
        self.analysis = Analysis(self.reruns, layout, self._settings.loss_fn)
        self._refit = RefitEngine(self.analysis, self._settings, self.warnings.append)
        self._traced: TracedEngine | None = None
        if self._traces:
            self._traced = TracedEngine(self.analysis, self._settings, self._refit)
        self.engine: Engine = self._traced or self._refit

    def adopt(self, plan: Plan) -> Plan:
        """Go on with a plan, and return it with the method that will follow it."""
        if plan.method == "refit":
            self._take_refit()
        return plan if self._traces else replace(plan, method="refit")

    def require_the_cheaper(self, real: RealStep, plans: Sequence[Counts], is_first: bool) -> None:
        """Raise `Untraceable` if "auto" should take `refit` for its cost. Call at each update.

        `plans` are the run's, and any spare one, which `refit` would go on with. The costs are
        compared before the run has shadows (`is_first`), and when more weights begin to train. That
        is before they are traced, which takes long for a backbone.
        """
        (shadows, _), under_refit = plans[0], plans[-1]
        if self._traced is None or not self._may_switch(0 if is_first else under_refit[0]):
            return
        training = len([one for one in self._model.held() if one.grad is not None])
        if is_first or training > max(self._sized_for, len(self._model.weights)):
            self._sized_for = training
            self._compare_costs(real, *under_refit, is_first)
            return
        self._traces_at.append(self._traced.new_traces)
        recent = self._traces_at[-1] - self._traces_at[0]
        if shadows <= MOST_SHADOWS_AGAINST_RETRACING and recent >= _MANY_TRACES:
            raise Untraceable("The step changes from batch to batch.")

    def fall_back(self, error: Untraceable, shadows: int) -> str | None:
        """Take `refit`, or raise if the run can't. Returns a warning for the user, if there is one.

        `shadows` is how many have already trained, and must be kept.
        """
        if not self._may_switch(shadows):
            # That names the ways that fit, and as many shadows would not fit under `refit`.
            way_out = "" if isinstance(error.__cause__, TooLarge) else f" {self._way_out(shadows)}"
            raise IACVError(f"{error}{way_out}") from error
        self._take_refit()
        self.reason = re.split(r"(?<=\.)\s+(?=[A-Z])", str(error), maxsplit=1)[0]
        cause = error.__cause__
        if isinstance(cause, Exception) and is_our_bug(cause):
            return f"IACV goes on with the refit engine, which is slower. {error}"
        return None

    def _take_refit(self) -> None:
        self._traces, self._traced, self.engine = False, None, self._refit

    def _may_switch(self, shadows: int) -> bool:
        is_automatic = self._traces and self._settings.method == "auto"
        return is_automatic and shadows <= MOST_SHADOWS_TO_SWITCH

    def _compare_costs(self, real: RealStep, shadows: int, folds: int, is_first: bool) -> None:
        reruns = self.reruns
        with reruns.session():
            size = size_of(reruns, real)
            if size.behind_frozen_norm:
                self.advice = "put the frozen BatchNorm layers in eval mode"
            if size.favours_refit(shadows, folds):
                raise Untraceable("It is the faster for a step of this size.")
            is_cheap_anyway = size.forward.is_mostly_backbone
            may_retrace = (
                is_first and not is_cheap_anyway and shadows <= MOST_SHADOWS_AGAINST_RETRACING
            )
            if may_retrace and shapes_vary(reruns, real):
                raise Untraceable("The shapes vary from batch to batch.")

    def _way_out(self, shadows: int) -> str:
        if self._settings.method != "auto":
            return _OFFER_OF_REFIT
        return (
            f"The refit engine could follow this step, but not with {shadows} shadows. Train "
            'again with method="refit".'
        )


def _obstacle(model: TrackedModel) -> str | None:
    """What can't be recorded, as far as is known before any step."""
    for name, module in model.module.named_modules():
        trains = any(parameter.requires_grad for parameter in module.parameters(recurse=False))
        trains |= module.training and bool(list(module.buffers(recurse=False)))
        if trains and isinstance(module, torch.jit.ScriptModule):
            return f"{name} is a TorchScript module, which can't be recorded."
    tensors = [*model.module.named_parameters(), *model.module.named_buffers()]
    lazy = [name for name, tensor in tensors if is_lazy(tensor)]
    return f"{lazy[0]} belongs to a lazy layer, and has no shape yet." if lazy else None
