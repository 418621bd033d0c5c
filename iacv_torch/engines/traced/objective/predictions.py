"""Finds the prediction and the target in a step, for metrics."""

from dataclasses import dataclass
from typing import Any

from torch.overrides import TorchFunctionMode

from iacv_torch.engines.traced.graph.nodes import Node
from iacv_torch.engines.traced.graph.recorder import Recorder
from iacv_torch.step.predictions import LINKS, SYMMETRIC, named_tensors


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
        if func in LINKS and len(args) >= 2:
            loss, prediction, target = map(self._recorder.node, (result, *args[:2]))
            if func in SYMMETRIC and target.differentiable and not prediction.differentiable:
                prediction, target = target, prediction
            self.calls[loss] = Pair(prediction, target, LINKS[func], kwargs.get("ignore_index"))
        return result


def named_pair(output: Any, recorder: Recorder) -> Pair | None:
    """The tensors that the step returned as "preds" and "target"."""
    tensors = named_tensors(output)
    return tensors and Pair(recorder.node(tensors[0]), recorder.node(tensors[1]))
