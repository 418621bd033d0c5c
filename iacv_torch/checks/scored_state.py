"""Refuses a step that updates its state from the very samples that it is scoring."""

from iacv_torch.checks.protocol import Check
from iacv_torch.checks.small_batch import few_samples, rounded_loss
from iacv_torch.engines.choice import EngineChoice
from iacv_torch.errors import Leak
from iacv_torch.step.outputs import Step


class ScoredStateCheck(Check):
    """Finds carried state that the step also updates in eval mode.

    If the loss then reads the new value, it depends on the other rows, and so counts as coupled.
    """

    def __init__(self, engines: EngineChoice) -> None:
        self._engines, self._reruns = engines, engines.reruns

    def at_start(self, step: Step) -> None:
        reruns, scoring = self._reruns, self._engines.loss.scoring
        if not reruns.model.carried or not scoring.form.couples:
            return
        with reruns.session(), scoring.learner.evaluating():
            start = reruns.sandbox.step_state()
            rounded_loss(reruns, scoring.step_for(step)(len(few_samples(reruns))), start)
            updated = [n for n in reruns.sandbox.changed_since(start) if n in reruns.model.carried]
        updated = [name for name in updated if not self._is_torchs(name)]
        if updated:
            raise Leak(
                f"The step updates {updated[0]} in eval mode too, so held-out samples can have a "
                "say in their own score. Update it only under `if self.training`."
            )

    def _is_torchs(self, name: str) -> bool:
        """Its quantization observers update in any validation loop too, and see no label."""
        layers = dict(self._reruns.model.module.named_modules())
        return type(layers.get(name.rpartition(".")[0])).__module__.startswith("torch.")
