"""Finds the line of the user's step that makes a trace differ from it."""

import inspect
from collections.abc import Callable
from typing import Any

from torch import Tensor
from torch.autograd.function import BackwardCFunction
from torch.overrides import TorchFunctionMode

from iacv_torch._torch import function_of
from iacv_torch.lines import Line, at, users_line
from iacv_torch.step.outputs import Step, under
from iacv_torch.step.rerun import Reruns, backward_nodes

_EXITS = {"numpy", "__array__", "tolist", "item", "__float__", "__int__", "__bool__", "__index__"}
_STATISTICS = {"mean", "sum", "std", "var", "max", "min", "median", "bincount", "unique", "norm"}
_MOST_TRIED = 8


class _Watch(TorchFunctionMode):
    """Notes what leaves torch on each line. At the line `frozen` it hands out `earlier` values."""

    def __init__(self, frozen: Line | None = None, earlier: Any = ()) -> None:
        super().__init__()
        self._frozen, self._earlier = frozen, iter(earlier)
        self.exits: dict[Line, list[Any]] = {}
        self.first: Line | None = None
        self.statistic: Line | None = None  # the first that is taken of the data alone

    def __call__(self, step: Step) -> Step:
        return under(self, step)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, name = func(*args, **(kwargs or {})), getattr(func, "__name__", "")
        self.first = self.first or users_line()
        if name in _STATISTICS and isinstance(args[0], Tensor) and not args[0].requires_grad:
            self.statistic = self.statistic or users_line()
        if name in _EXITS and (line := users_line()):
            self.exits.setdefault(line, []).append(getattr(result, "copy", lambda: result)())
            return next(self._earlier, result) if line == self._frozen else result
        return result


def culprit(
    reruns: Reruns, run: Callable[[Callable[[Step], Step]], Tensor | None], leaves_out: bool
) -> str:
    """One sentence. `run` takes a wrapper for the step, and gives its loss."""
    reruns.weights.leave()
    loss = run(real := _Watch())
    custom = _custom_backward(loss)
    if leaves_out and (real.statistic or not custom):
        line = real.statistic or next(iter(real.exits), real.first)
        return f"Left-out samples would reach the others through the batch{at(line)}."
    reruns.weights.scatter(0)
    usual = _outcome(run, _Watch())
    for line, values in list(real.exits.items())[:_MOST_TRIED]:
        if _outcome(run, _Watch(line, values)) != usual:
            return f"A value that depends on the weights leaves torch{at(line)}."
    return custom or f"At other weights, the step{at(real.first)} does other than its recording."


def _custom_backward(loss: Tensor | None) -> str | None:
    for node in backward_nodes(loss) if loss is not None else ():
        if isinstance(node, BackwardCFunction):
            code = getattr(inspect.unwrap(function_of(node).backward), "__code__", None)
            where = code and (code.co_filename, code.co_firstlineno)
            return f"The step has a custom backward pass{at(where)}."
    return None


def _outcome(run: Callable[[Callable[[Step], Step]], Tensor | None], watch: _Watch) -> str:
    try:
        return "none" if (loss := run(watch)) is None else repr(loss.item())
    except Exception:
        return "error"
