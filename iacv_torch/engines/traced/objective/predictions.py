"""Finds the prediction and the target in a step, for metrics."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from torch import Tensor
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from iacv_torch.engines.traced.graph.nodes import Node
from iacv_torch.engines.traced.graph.recorder import Recorder

_SYMMETRIC = (
    functional.mse_loss,
    functional.l1_loss,
    functional.huber_loss,
    functional.smooth_l1_loss,
)
# For each loss, what turns its input into probabilities.
_LINKS: dict[Any, str | None] = {
    functional.cross_entropy: "softmax",
    functional.nll_loss: "exp",
    functional.kl_div: "softmax",
    functional.binary_cross_entropy_with_logits: "sigmoid",
    functional.binary_cross_entropy: None,
    **dict.fromkeys(_SYMMETRIC),
    functional.gaussian_nll_loss: None,
}


@dataclass(frozen=True)
class Pair:
    prediction: Node
    target: Node
    link: str | None = None
    ignored_label: int | None = None


class LossCalls(TorchFunctionMode):
    """Notes the first two arguments of each of torch's losses that the step calls."""

    def __init__(self, recorder: Recorder) -> None:
        super().__init__()
        self.calls: dict[Node, Pair] = {}  # by the node of the loss
        self._recorder = recorder

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        result = func(*args, **kwargs)
        if func in _LINKS and len(args) >= 2:
            loss, prediction, target = map(self._recorder.node, (result, *args[:2]))
            if func in _SYMMETRIC and target.differentiable and not prediction.differentiable:
                prediction, target = target, prediction
            self.calls[loss] = Pair(prediction, target, _LINKS[func], kwargs.get("ignore_index"))
        return result


def named_pair(output: Any, recorder: Recorder) -> Pair | None:
    """The tensors that the step returned as "preds" and "target"."""
    if not isinstance(output, Mapping):
        return None
    tensors = [output.get("preds"), output.get("target", output.get("targets"))]
    nodes = [recorder.node(tensor) for tensor in tensors if isinstance(tensor, Tensor)]
    return Pair(nodes[0], nodes[1]) if len(nodes) == 2 else None
