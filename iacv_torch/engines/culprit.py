"""Finds the line of the user's step that makes a trace differ from it.

This runs only after a check has failed, to word the message. It decides nothing, and its answer is
a best guess among three causes:

- A statistic of the batch, through which left-out samples reach the others.
- A value that leaves torch, as by `.item()` or `.numpy()`, and so is a constant in the trace. To
  confirm it, the step is rerun at other weights while one line gets the values that it had at the
  real ones. If that changes the loss, the line is the cause.
- A custom backward pass, which the trace doesn't hold.
"""

import inspect
from collections.abc import Callable
from typing import Any

from torch import Tensor
from torch.autograd.function import BackwardCFunction
from torch.overrides import TorchFunctionMode

from iacv_torch._torch import function_of
from iacv_torch.blame import raise_unless_the_users
from iacv_torch.lines import Line, at, users_line
from iacv_torch.step.outputs import Step, under
from iacv_torch.step.rerun import Reruns, backward_nodes

# The methods by which a value leaves torch.
_EXITS = {"numpy", "__array__", "tolist", "item", "__float__", "__int__", "__bool__", "__index__"}
_STATISTICS = {"mean", "sum", "std", "var", "max", "min", "median", "bincount", "unique", "norm"}
_MOST_LINES = 8  # each line that is tried costs a rerun


class _ExitLog(TorchFunctionMode):
    """Notes the values that leave torch on each line. Calling it wraps a step in this mode.

    At `pinned_line`, the step gets `pinned_values`, in order, in place of the values that it
    computed.
    """

    def __init__(self, pinned_line: Line | None = None, pinned_values: Any = ()) -> None:
        super().__init__()
        self._pinned_line = pinned_line
        self._pinned_values = iter(pinned_values)
        self.exits: dict[Line, list[Any]] = {}
        self.first: Line | None = None  # the step's first line that calls torch
        self.statistic: Line | None = None  # the first that is taken of the data alone

    def __call__(self, step: Step) -> Step:
        return under(self, step)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        name = getattr(func, "__name__", "")
        self.first = self.first or users_line()
        if name in _STATISTICS and isinstance(args[0], Tensor) and not args[0].requires_grad:
            self.statistic = self.statistic or users_line()
        if name in _EXITS and (line := users_line()):
            # The step may go on to change an array or a list.
            saved = result.copy() if hasattr(result, "copy") else result
            self.exits.setdefault(line, []).append(saved)
            return next(self._pinned_values, result) if line == self._pinned_line else result
        return result


def culprit(
    reruns: Reruns, run: Callable[[Callable[[Step], Step]], Tensor | None], leaves_out: bool
) -> str:
    """One sentence that says why the trace and the step disagree, and at which line.

    `run` takes a wrapper for the step, reruns the wrapped step, and gives its loss. `leaves_out`
    says that they agreed on the whole batch, and differed only without some rows. Call it inside a
    session of `reruns`. It may leave the model at other weights than the real ones.
    """
    reruns.weights.leave()
    real = _ExitLog()
    loss = run(real)
    custom = _custom_backward(loss)
    if leaves_out and (real.statistic or not custom):
        line = real.statistic or next(iter(real.exits), real.first)
        return f"Left-out samples would reach the others through the batch{at(line)}."
    reruns.weights.scatter(0)
    usual = _outcome(run, _ExitLog())
    for line, values in list(real.exits.items())[:_MOST_LINES]:
        if _outcome(run, _ExitLog(line, values)) != usual:
            return f"A value that depends on the weights leaves torch{at(line)}."
    return custom or (
        f"At other weights, the step{at(real.first)} does other than its recording, as under a "
        "gradient hook."
    )


def _custom_backward(loss: Tensor | None) -> str | None:
    """The sentence for a custom `autograd.Function` behind `loss`. None if there is none."""
    if loss is None:
        return None
    for node in backward_nodes(loss):
        if isinstance(node, BackwardCFunction):
            code = getattr(inspect.unwrap(function_of(node).backward), "__code__", None)
            where = code and (code.co_filename, code.co_firstlineno)
            return f"The step has a custom backward pass{at(where)}."
    return None


def _outcome(run: Callable[[Callable[[Step], Step]], Tensor | None], log: _ExitLog) -> str:
    """How a rerun ends, as text, so that two NaNs or two errors compare equal."""
    try:
        loss = run(log)
        return "none" if loss is None else repr(loss.item())
    except Exception as error:
        raise_unless_the_users(error)
        return "error"
