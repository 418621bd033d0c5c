"""Refuses a module that turns its outputs into something else in eval mode alone.

Many do so for prediction: they apply a softmax, or undo the scaling of a regression's targets. The
step's loss would then be scored on outputs that it was not made for. So the step runs on one small
batch in both modes, and the operators after the last layer are compared.
"""

import math
from collections import Counter
from typing import Any, NamedTuple

from torch import Tensor

from iacv_torch.checks.small_batch import SmallBatch
from iacv_torch.errors import IACVError
from iacv_torch.sandbox.step_state import StepState
from iacv_torch.settings import Settings
from iacv_torch.step.listener import LossListener, Rewrite
from iacv_torch.step.outputs import Step, scoring_step
from iacv_torch.step.predictions import Pair
from iacv_torch.step.rerun import Reruns, backward_nodes, is_a_layer, operator_of
from iacv_torch.step.terms import pair_of
from iacv_torch.tolerances import SAME_VALUE

_SQUASHING = ("Softmax", "Sigmoid")
_RESCALING = {"Add", "Addcmul", "Mul", "Exp", "Expm1", "Pow"}


class _Outcome(NamedTuple):
    loss: Tensor
    pair: Pair[Tensor] | None


def refuse_transformed_outputs(reruns: Reruns, settings: Settings, step: Step) -> None:
    """Raise if eval mode alone squashes the outputs, or rescales them and not their targets."""
    batch = SmallBatch(reruns)
    step = scoring_step(step, settings.loss_fn, reruns.model.module, batch.size)
    with reruns.session():
        start = reruns.sandbox.step_state()
        training = _outcome(batch, step, start)
        start.install()
        with reruns.sandbox.evaluating():
            scoring = _outcome(batch, step, start)
    if not training or not scoring:
        return
    if math.isclose(training.loss.item(), scoring.loss.item(), rel_tol=SAME_VALUE):
        return
    more = _last_operators(scoring.loss) - _last_operators(training.loss)
    if function := next((name.lower() for name in _SQUASHING if more[name]), None):
        raise IACVError(
            f"This step applies {function} before the loss in eval mode, but not in training. IACV "
            "scores in eval mode, so the curve would not be the loss that you train on. Apply "
            f"{function} in predict_step, or pass a loss_fn that takes the logits."
        )
    if _is_rescaled(training.pair, scoring.pair):
        raise IACVError(
            "This step rescales its predictions in eval mode alone, and not its targets. IACV "
            "scores in eval mode, so the curve would compare the two in different units. Rescale "
            "them in predict_step, or pass a loss_fn that has both in the same units."
        )


def _outcome(batch: SmallBatch, step: Step, start: StepState) -> _Outcome | None:
    """Run the step in the present modes. None unless its loss is finite."""
    heard: list[LossListener] = []

    def listened(data: Any) -> Any:
        heard.append(LossListener(Rewrite()))
        return heard[-1].around(step)(data)

    loss = batch.loss(listened, start)
    if loss is None or not math.isfinite(loss.item()):
        return None
    return _Outcome(loss, pair_of(heard[-1], batch.size))


def _is_rescaled(training: Pair[Tensor] | None, scoring: Pair[Tensor] | None) -> bool:
    """Whether a regression's predictions merely go through more arithmetic in eval mode."""
    if not training or not scoring or scoring.link or not scoring.target.equal(training.target):
        return False
    before, after = training.prediction, scoring.prediction
    more = _last_operators(after) - _last_operators(before)
    has_same_layers = len(_layers(before)) == len(_layers(after))  # unlike an average of flips
    return bool(more) and more.keys() <= _RESCALING and has_same_layers


def _layers(tensor: Tensor) -> set[Any]:
    return set(filter(is_a_layer, backward_nodes(tensor)))


def _last_operators(tensor: Tensor) -> Counter[str]:
    """Count those between the last layer and `tensor`, by names such as "Mul"."""
    nodes = backward_nodes(tensor, stop=_layers(tensor))
    return Counter(map(operator_of, nodes))
