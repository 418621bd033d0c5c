"""Refuses a loss that depends on what other ranks send.

In a rerun a collective is answered by this rank alone (see `sandbox.exchanges`). Whether that
matters is told by trial: the step is given other answers, and its loss must stay the same.
"""

from contextlib import nullcontext

from iacv_torch.engines.protocol import Update
from iacv_torch.step.outputs import needs_other_ranks
from iacv_torch.step.real import RealStep
from iacv_torch.step.rerun import Reruns
from iacv_torch.tolerances import SAME_STEP


class ExchangeCheck:
    def __init__(self, reruns: Reruns) -> None:
        self._reruns, self._exchanges = reruns, reruns.sandbox.exchanges
        self._known = 0
        self._has_tried = False

    def check(self, update: Update) -> None:
        schedule = self._reruns.schedule
        if self._exchanges.count != self._known and (schedule.is_thorough or not self._has_tried):
            with schedule.checking() if self._has_tried else nullcontext(), self._reruns.session():
                for real in update.steps:
                    self._try_other_answers(real)
            self._has_tried = True
        self._known = self._exchanges.count

    def _try_other_answers(self, real: RealStep) -> None:
        usual = self._loss(real)
        with self._exchanges.with_other_answers():
            other = self._loss(real)
        if abs(other - usual) > SAME_STEP.usual * abs(usual):
            raise needs_other_ranks()

    def _loss(self, real: RealStep) -> float:
        loss = self._reruns.repeat(real)
        return 0.0 if loss is None else loss.item()
