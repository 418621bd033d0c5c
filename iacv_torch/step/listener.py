"""Listens to the few calls in a step that decide how its loss is put together.

A loss is built from one-element tensors: `cross_entropy(...)`, `p.square().sum()`, their sum. The
listener notes three kinds of call while the step runs, and a `Rewrite` may change what they give:

- *scalars*: one-element results that have a gradient. Terms and penalties are among them.
- *totals*: sums and means without a gradient, such as `mask.sum()`, and whole numbers that divide
  a scalar. Divisors are among them.
- *numbers*: Python numbers that multiply or divide a tensor with a gradient, such as `len(x)`.

A call is known by its `Key`, which stays the same from batch to batch. So what a probe has learned
of a call on some samples applies to it on any others.

The listener is never put around the real step: under it, torch takes none of its fast paths, and
would round otherwise.
"""

import inspect
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import count
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from iacv_torch._torch import is_view_of
from iacv_torch.data.batches import tensors_in
from iacv_torch.step.device_losses import GUARDED, guarded_arguments
from iacv_torch.step.outputs import Step, is_scoring, loss_of
from iacv_torch.step.predictions import LINKS, SUBTRACTING, are_output_and_data
from iacv_torch.step.selections import MULTIPLYING, Selections
from iacv_torch.tolerances import coarsest

_NORMS = {"norm", "linalg_norm", "linalg_vector_norm", "linalg_matrix_norm"}
_EUCLIDEAN = (None, 2, "fro")  # the orders that give a 2-norm
_TOTALS = _NORMS | {"sum", "nansum", "mean", "nanmean", "count_nonzero", "var", "std"}
_CASTING = {"to", "float", "double", "type", "type_as"}
_DIVIDING = {"div", "div_", "true_divide", "__truediv__", "__itruediv__"}
_SCALING = MULTIPLYING | _DIVIDING
_ARITHMETIC = _SCALING | {"add", "__add__", "__radd__", "sub", "__sub__", "__rsub__", "rsub", "neg"}
_IN_PLACE = {"add_", "__iadd__", "sub_", "__isub__", "mul_", "__imul__", "div_", "__itruediv__"}
_ARITHMETIC |= _IN_PLACE


class Site(NamedTuple):
    """A place in the code, and the kind of call that is made there."""

    file: str
    function: str
    line: int
    kind: str


Key = tuple[Site, int]  # a site, and how many of its calls came before in this run

# The loss that the step returns counts as a scalar too, so that there always is one.
RETURNED = Site("", "", 0, "returned")


@dataclass
class Call:
    key: Key
    func: Any  # None for a scalar that came from where the listener can't hear, such as TorchScript
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    result: Tensor
    order: int = field(default_factory=count().__next__)  # rises from each call to the next


class Rewrite:
    """Gives the step other values in place of what it has computed. This one changes nothing."""

    def scalar(self, call: Call) -> Tensor:
        return call.result

    def total(self, call: Call) -> Tensor:
        return call.result

    def number(self, key: Key, value: float) -> float:
        return value

    def coefficient(self, value: float | Tensor, of_scalar: bool) -> float | Tensor:
        """A number, or a tensor of one element and no gradient, that multiplies."""
        return value


class LossListener(TorchFunctionMode):
    """Hears one run of a step. Afterwards its calls hold the results as the step got them.

    With `keeps_values` the step gets copies of the scalars, so that `loss += penalty` leaves the
    noted ones as they were.
    """

    def __init__(self, rewrite: Rewrite, keeps_values: bool = True) -> None:
        super().__init__()
        self._rewrite, self._keeps_values = rewrite, keeps_values
        self.scalars: dict[Site, list[Call]] = defaultdict(list)
        # Those of the scalars without axes. A batch of one has others, which say nothing new.
        self.keys: set[Key] = set()
        self.totals: dict[Site, list[Call]] = defaultdict(list)
        self.numbers: dict[Site, list[float]] = defaultdict(list)
        self.loss_calls: list[Call] = []  # of torch's losses, whatever their reduction
        self.normalizes_batch = False  # whether a BatchNorm took statistics from the batch
        self.adds_number = False  # whether a Python number was added to a scalar
        self.output: Any = None
        self.loss: Tensor | None = None
        self.differences: list[Call] = []  # between an output and data of its shape
        self._batch: list[Tensor] = []  # its tensors, and their casts
        self._norms: dict[Any, Tensor] = {}  # what each 2-norm was taken of, by its autograd node
        self._heard: set[Any] = set()  # the autograd nodes of the scalars so far
        self._dtypes: set[torch.dtype] = set()

    def around(self, step: Step) -> Step:
        """The step with this listener on."""

        def listened(batch: Any) -> Any:
            self._batch = tensors_in(batch)
            with self:
                output = step(batch)
            if (loss := loss_of(output)) is not None:
                self.loss = self._scalar(RETURNED, None, (), {}, loss)
                output = {**output, "loss": self.loss} if isinstance(output, Mapping) else self.loss
            self.output = output
            return output

        return listened

    @cached_property
    def selections(self) -> Selections:
        """What may mask the loss. Only a step that scores has any."""
        return Selections()

    @property
    def bits(self) -> int:
        """Of the coarsest type that the step has computed in."""
        return coarsest(self._dtypes)

    def is_of_the_batch(self, tensor: Tensor) -> bool:
        """Whether this is one of the batch's tensors, merely viewed or cast."""
        return any(is_view_of(tensor, given) for given in self._batch)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        name = getattr(func, "__name__", "")
        # With `out` it updates state, as the older `spectral_norm` does, and must really run.
        normalizes = func is functional.normalize and kwargs.get("out") is None
        if normalizes and args[0].dim() == 1 and not args[0].requires_grad:
            return self._normalized(args[0], kwargs)
        if func is torch.autograd.grad and is_scoring.get():
            # A step may keep this graph only in training, but terms are found by their gradients.
            kwargs = kwargs | {"create_graph": True, "retain_graph": True}
        self.normalizes_batch |= func is functional.batch_norm and kwargs["training"]
        if name in _ARITHMETIC:
            args = self._operands(name, args)
        elif func in GUARDED:
            args = guarded_arguments(func, args)
        result = func(*args, **kwargs)
        if is_scoring.get():
            self.selections.note(func, name, args, kwargs, result)
        if not isinstance(result, Tensor) or name == "__get__":
            return result
        self._dtypes.add(result.dtype)
        if func in LINKS and len(args) >= 2:
            self.loss_calls.append(Call((RETURNED, 0), func, args, kwargs, result))
        elif name in SUBTRACTING and are_output_and_data(args):
            self.differences.append(Call((RETURNED, 0), func, args, kwargs, result))
        elif name in _CASTING and self.is_of_the_batch(args[0]):
            self._batch.append(result)
        if result.numel() == 1 and result.grad_fn is not None:
            is_square = self._norms and _is_square(name, args)
            if is_square and (vector := self._norms.get(args[0].grad_fn)) is not None:
                func, args, kwargs = torch.sum, (vector.square(),), {}  # which is a sum over rows
            # One line may reduce twice, as in `x.mean(1).mean()`. In a batch of one both give one
            # element, and only their axes tell them apart.
            is_weighted = kwargs.get("weight") is not None
            site = _site(f"{name} {kwargs.get('reduction', '')} {is_weighted} {result.dim()}")
            result = self._scalar(site, func, args, kwargs, result)
            if func in LINKS and len(args) >= 2:
                self.loss_calls[-1].result = self.scalars[site][-1].result
            if name in _NORMS and (*args[1:2], kwargs.get("p", kwargs.get("ord")))[0] in _EUCLIDEAN:
                self._norms[result.grad_fn] = args[0]
        elif name in _TOTALS and args and not result.requires_grad:
            result = self._total(func, args, kwargs, result)
        return result

    def _scalar(self, site: Site, func: Any, args: Any, kwargs: Any, result: Tensor) -> Tensor:
        call = Call((site, len(self.scalars[site])), func, args, kwargs, result)
        self.scalars[site].append(call)
        call.result = self._rewrite.scalar(call)
        if not call.result.dim():
            self.keys.add(call.key)
        result = call.result.clone() if self._keeps_values else call.result
        self._heard.update((call.result.grad_fn, result.grad_fn))
        return result

    def _total(self, func: Any, args: Any, kwargs: Any, result: Tensor) -> Tensor:
        site = _site(func.__name__)
        if result.numel() == 1:  # the step may go on with `mask /= mask.mean()`
            args = (args[0].clone(), *args[1:])
        call = Call((site, len(self.totals[site])), func, args, kwargs, result)
        self.totals[site].append(call)
        call.result = self._rewrite.total(call)
        return call.result.clone() if self._keeps_values else call.result

    def _operands(self, name: str, args: tuple[Any, ...]) -> tuple[Any, ...]:
        """Note the scalars that no heard call has made, and the numbers that scale a tensor."""
        live = [arg for arg in args[:2] if isinstance(arg, Tensor) and arg.requires_grad]
        if not live:
            return args
        operands, of_scalar = list(args), all(map(_is_scalar, live))
        for position, operand in enumerate(args[:2]):
            if isinstance(operand, Tensor) and operand.requires_grad:
                is_written = position == 0 and name in _IN_PLACE
                if _is_scalar(operand) and operand.grad_fn not in self._heard and not is_written:
                    # A copy has a node of its own, where the items of a loop share one.
                    operands[position] = self._scalar(
                        _site("operand"), None, (), {}, operand.clone()
                    )
                continue
            if isinstance(operand, int | float):
                operand = self._number(name, operand, of_scalar)
            elif name in _DIVIDING and position and of_scalar and _is_whole_number(operand):
                operand = self._total_without_a_call(_site(name), operand)
            is_one_value = not isinstance(operand, Tensor) or operand.numel() == 1
            if name in MULTIPLYING and is_one_value and not (position == 0 and name in _IN_PLACE):
                operand = self._rewrite.coefficient(operand, of_scalar)
            operands[position] = operand
        return tuple(operands)

    def _number(self, name: str, value: float, of_scalar: bool) -> float:
        """Note a Python number in the step's arithmetic, and return what the step gets for it."""
        if name not in _SCALING:
            self.adds_number |= of_scalar
            return value
        site = _site(name)
        key = site, len(self.numbers[site])
        self.numbers[site].append(value)
        may_be_a_count = name in _DIVIDING and of_scalar and float(value).is_integer()
        if may_be_a_count:
            counted = torch.tensor(value, dtype=torch.float64, device="cpu")
            if (rewritten := self._total_without_a_call(site, counted)) is not counted:
                return rewritten.item()
        return self._rewrite.number(key, value)

    def _total_without_a_call(self, site: Site, count: Tensor) -> Tensor:
        call = Call((site, len(self.totals[site])), None, (), {}, count)
        self.totals[site].append(call)
        return self._rewrite.total(call)

    def _normalized(self, weights: Tensor, options: dict[str, Any]) -> Tensor:
        """`normalize` of sample weights, spelled out: it hides the total that it divides by."""
        norm, arguments = torch.linalg.vector_norm, (weights, options["p"])
        return weights / self._total(norm, arguments, {}, norm(*arguments)).clamp(
            min=options["eps"]
        )


def call_at(calls: dict[Site, list[Call]], key: Key) -> Call | None:
    """The call with this key, unless the run took a branch without it."""
    site, number = key
    made = calls.get(site, ())
    return made[number] if number < len(made) else None


def _is_scalar(tensor: Tensor) -> bool:
    return tensor.numel() == 1 and tensor.grad_fn is not None


def _is_square(name: str, args: tuple[Any, ...]) -> bool:
    numbers = [arg for arg in args if not isinstance(arg, Tensor)]
    is_power = name in ("pow", "__pow__") and numbers == [2] and isinstance(args[0], Tensor)
    return is_power or (name == "square" and len(args) == 1)


def _is_whole_number(value: Any) -> bool:
    return isinstance(value, Tensor) and value.numel() == 1 and not value.is_floating_point()


def _site(kind: str) -> Site:
    """Where the call that is being heard was made, outside torch and its modes."""
    frame = inspect.currentframe()
    assert frame
    while frame.f_back:
        module = frame.f_globals.get("__name__", "")
        in_a_mode = module == __name__ or frame.f_code.co_name == "__torch_function__"
        if not in_a_mode and module.partition(".")[0] != "torch":
            break
        frame = frame.f_back
    return Site(frame.f_code.co_filename, frame.f_code.co_name, frame.f_lineno, kind)
