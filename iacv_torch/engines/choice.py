"""Which engine follows the run: the traced one while it can, or `refit`."""

import re
from collections import deque

import torch
from torch.nn.parameter import is_lazy

from iacv_torch.data.layout import Layout
from iacv_torch.data.samples import SampleSource
from iacv_torch.engines.checked import CheckedEngine
from iacv_torch.engines.protocol import Engine
from iacv_torch.engines.refit.engine import RefitEngine
from iacv_torch.engines.sizing import MOST_SHADOWS_AGAINST_RETRACING, shapes_vary, step_size
from iacv_torch.errors import IACVError
from iacv_torch.sandbox.sandbox import Sandbox
from iacv_torch.sandbox.tracked import TrackedModel
from iacv_torch.settings import Settings
from iacv_torch.step.learned import LearnedLoss
from iacv_torch.step.real import RealStep
from iacv_torch.step.rerun import Reruns

MOST_SHADOWS_TO_SWITCH = 64  # each costs `refit` a training step
_RECENT_UPDATES, _MANY_TRACES = 24, 18
OFFER_OF_REFIT = 'Use method="refit", which runs the step itself for each shadow, or "auto".'


class EngineChoice:
    def __init__(
        self, sandbox: Sandbox, settings: Settings, data: SampleSource, layout: Layout
    ) -> None:
        model = sandbox.model
        self._model, self._settings, self._data = model, settings, data
        self.reruns = Reruns(sandbox, data)
        self.reason: str | None = None  # why "auto" has taken `refit`
        self.is_traced = settings.method != "refit"
        self.advice = ""  # on how to make the run faster
        self._traces_at: deque[int] = deque(maxlen=_RECENT_UPDATES + 1)
        if self.is_traced and (obstacle := _obstacle(model)):
            if settings.method != "auto":
                raise IACVError(f"{obstacle} {OFFER_OF_REFIT}")
            self.is_traced, self.reason = False, obstacle
        self.rebuild(layout)

    def rebuild(self, layout: Layout) -> None:
        """Start the engines afresh, for batches of this layout."""
        self.loss = LearnedLoss(self.reruns, layout, self._settings.loss_fn)
        self._refit = RefitEngine(self.loss, self._settings)
        self.engine: Engine = self._refit
        if self.is_traced:
            self.engine = CheckedEngine(self.loss, self._settings, self._refit)

    def may_switch(self, shadows: int) -> bool:
        """`shadows` is how many the run is committed to."""
        automatic = self.is_traced and self._settings.method == "auto"
        return automatic and shadows <= MOST_SHADOWS_TO_SWITCH

    def why_refit_is_cheaper(self, real: RealStep, shadows: int, folds: int, first: bool) -> str:
        """Empty if it isn't. `first` is for a run that has no shadows yet."""
        model, reruns = self._model, self.reruns
        with reruns.session():
            size = step_size(model, reruns, real, real.batch)
            if size.behind_frozen_norm:
                self.advice = "put the frozen BatchNorm layers in eval mode"
            if size.favours_refit(shadows, folds):
                return "It is the faster for a step of this size."
            may_retrace = (
                first and not size.shares_backbone and shadows <= MOST_SHADOWS_AGAINST_RETRACING
            )
            if may_retrace and shapes_vary(model, reruns, real, size, self._data):
                return "The shapes vary from batch to batch."
        return ""

    def keeps_retracing(self, shadows: int) -> bool:
        """Call once for each update."""
        assert isinstance(self.engine, CheckedEngine)
        self._traces_at.append(self.engine.new_traces)
        recent = self._traces_at[-1] - self._traces_at[0]
        return shadows <= MOST_SHADOWS_AGAINST_RETRACING and recent >= _MANY_TRACES

    def take_refit(self, cause: str | None = None) -> None:
        self.engine, self.is_traced = self._refit, False
        self.reason = cause and re.split(r"(?<=\.)\s+(?=[A-Z])", cause, maxsplit=1)[0]

    def broadcast_is_known(self) -> None:
        self._refit.looks_for_broadcasts = False

    def way_out(self, shadows: int) -> str:
        if self._settings.method != "auto":
            return OFFER_OF_REFIT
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
