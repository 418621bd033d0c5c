"""Refuses a step that updates its state from the very samples that it is scoring."""

from iacv_torch.checks.small_batch import SmallBatch
from iacv_torch.errors import Leak
from iacv_torch.step.analysis import Analysis
from iacv_torch.step.outputs import Step


def refuse_updates_in_scoring(analysis: Analysis, step: Step) -> None:
    """Raise if the step also updates carried state in eval mode.

    If the loss then reads the new value, it depends on the other rows, and so counts as coupled.
    """
    reruns, scoring, model = analysis.reruns, analysis.scoring, analysis.reruns.model
    if not model.carried or not scoring.form.couples:
        return
    with reruns.session(), scoring.learner.evaluating():
        start, batch = reruns.sandbox.step_state(), SmallBatch(reruns)
        batch.loss(scoring.step_for(step)(batch.size), start)
        updated = [name for name in reruns.sandbox.changed_since(start) if name in model.carried]
    layers = dict(model.module.named_modules())
    for name in updated:
        # torch's quantization observers update in any validation loop too, and see no label.
        if not type(layers.get(name.rpartition(".")[0])).__module__.startswith("torch."):
            raise Leak(
                f"The step updates {name} in eval mode too, so held-out samples can have a "
                "say in their own score. Update it only under `if self.training`."
            )
