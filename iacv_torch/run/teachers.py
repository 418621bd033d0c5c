"""Notices parameters that a hook keeps changing and the step reads, such as an averaged teacher.

The shadows can only share them, though they were probably computed from the real weights.
"""

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from iacv_torch.data.samples import SampleSource
from iacv_torch.sandbox.tracked import TrackedModel
from iacv_torch.step.outputs import Step, loss_of
from iacv_torch.step.rerun import Reruns

_SKETCHED, _ROWS = 16, 8


class TeacherWatch:
    def __init__(self, model: TrackedModel, data: SampleSource, reruns: Reruns) -> None:
        self._model, self._data, self._reruns = model, data, reruns
        self._version, self._settled = -1, False
        self._others: dict[str, Tensor] = {}
        self._sketch = torch.empty(0)

    def shared_teacher(self, step: Step) -> str | None:
        """The name of one such parameter, said once. Call at the first step and each evaluation."""
        if self._settled:
            return None
        model, before = self._model, self._sketch
        if renewed := self._version != model.version:
            own = model.weights.keys() | model.carried.keys()
            named = model.module.named_parameters()
            self._others = {n: p for n, p in named if n not in own and not is_lazy(p) and p.numel()}
            self._version = model.version
        if not self._others:
            return None
        parts = [p.detach().flatten()[:_SKETCHED].real.float() for p in self._others.values()]
        self._sketch = torch.cat([part.to(parts[0].device) for part in parts]).cpu()
        if renewed or torch.equal(before, self._sketch):
            return None
        changes = (before != self._sketch).split([len(part) for part in parts])
        moved = [name for name, change in zip(self._others, changes, strict=True) if change.any()]
        self._settled = self._is_read(step, moved)
        return moved[0] if self._settled else None

    def _is_read(self, step: Step, names: list[str]) -> bool:
        data, losses = self._data, []
        with self._reruns.session():
            start = self._reruns.sandbox.step_state()
            for own in ({}, {name: self._others[name].detach() * 2 + 0.1 for name in names}):
                try:
                    batch = data.load(data.spread(min(_ROWS, data.batch_size)), seed=0)
                    loss = loss_of(self._reruns.run(step, batch, start, own, seed=0))
                except Exception:
                    return False
                losses.append(None if loss is None else f"{loss.item():.4g}")
        return losses[0] != losses[1]
