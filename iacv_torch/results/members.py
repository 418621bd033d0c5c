"""Makes modules of the shadows that a saved state holds, such as the members of the ensemble.

Each is a deep copy of the user's module with one shadow's weights and carried state, or with the
mean of several shadows' (see `pools`). Frozen weights are shared among the copies, and are not
saved with the shadows. So the module must be the one that was trained, which is checked against
sketches of those weights.
"""

import copy
from collections.abc import Iterable, Sequence, Sized
from contextlib import suppress
from types import CellType, FunctionType, MethodType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy
from torch.overrides import TorchFunctionMode

from iacv_torch.errors import IACVError
from iacv_torch.sandbox.own_train import tell_of_eval_mode
from iacv_torch.sandbox.places import places_in, state_tables
from iacv_torch.sandbox.process import undisturbed
from iacv_torch.sandbox.step_state import LARGEST_COPIED
from iacv_torch.shadows.states import count_in, stacks_in, take, weights_in
from iacv_torch.signatures import sketch

MOST_MEMBERS = 32

_LONG_TABLE = 256  # items
SKETCHED = 16  # elements of each frozen weight
_PASS_THE_MODEL = "Pass the trained model, or one loaded from this run's checkpoint."

Memo = dict[int, Any]


def member_folds(shadows: int, most: int = MOST_MEMBERS) -> list[int]:
    """Spread evenly, so that each rank holds its share."""
    count = min(shadows, most)
    return [member * shadows // count for member in range(count)]


def plain_name(name: str) -> str:
    """As it is without `torch.compile`."""
    return name.replace("_orig_mod.", "")


class Copier:
    """Makes copies of `module`, in eval mode, for the shadows that are kept in `each` of these.

    The copies hold None in place of what is `omitted`. They share their frozen weights with each
    other and, if this `borrows` them, with `module`.
    """

    def __init__(
        self,
        module: nn.Module,
        each: list[dict[str, Any]],
        frozen: dict[str, Tensor],
        omitted: Iterable[Any],
        borrows: bool = False,
    ) -> None:
        _require_same_model(module, each[0]["weights"], frozen)
        stacks = [stacks_in(one) | one["buffers"] for one in (kept["shadows"][0] for kept in each)]
        # What each copy has of its own may still have been frozen at one setting's best.
        self._own = {plain_name(name) for one in stacks for name in one} & _places(module).keys()
        memo: Memo = dict.fromkeys(map(id, omitted))
        if borrows:
            loaded = self._own | set(map(plain_name, each[0]["weights"] | each[0]["buffers"]))
            changing = self._ids_in(module, loaded)
            memo |= {id(one): one for one in module.parameters() if id(one) not in changing}
        self._base = _copy(module, memo)
        _load(self._base, each[0]["weights"] | each[0]["buffers"])
        own = self._ids_in(self._base, self._own)
        self._shared = {
            id(one): one for one in memo.values() if _is_bulk(one) and id(one) not in own
        }
        attributes = (value for layer in self._base.modules() for value in vars(layer).values())
        self._shared |= {id(value): value for value in attributes if _is_long_table(value)}

    def model(self, kept: dict[str, Any]) -> nn.Module:
        """Return a copy with the real weights of `kept`."""
        return self._with(kept, {})

    def shadow(self, kept: dict[str, Any], numbers: Sequence[int]) -> nn.Module:
        """Return a copy with the mean of these shadows of `kept`."""
        some = take(kept["shadows"][0], torch.tensor(numbers))
        values = weights_in(some, kept["weights"]) | some["buffers"]
        return self._with(kept, {name: _mean(stack) for name, stack in values.items()})

    def members(self, kept: dict[str, Any], pools: list[list[int]]) -> list[nn.Module]:
        """Return a copy for each of the `pools`, which list places among the `member_folds`."""
        numbers = member_folds(count_in(kept["shadows"][0]))  # it may have all shadows, or those
        return [self.shadow(kept, [numbers[place] for place in pool]) for pool in pools]

    def _with(self, kept: dict[str, Any], values: dict[str, Tensor]) -> nn.Module:
        real = kept["weights"] | kept["buffers"]
        twin = _copy(self._base, dict(self._shared))
        _load(twin, {n: one for n, one in real.items() if plain_name(n) in self._own} | values)
        for layer in twin.modules():
            layer.training = False
        with undisturbed(), torch.no_grad():
            tell_of_eval_mode(twin)
        return twin

    @staticmethod
    def _ids_in(module: nn.Module, names: set[str]) -> set[int]:
        return {id(table[key]) for name, (table, key) in _places(module).items() if name in names}


def _mean(stack: Tensor) -> Tensor:
    """Over the shadows. A count, such as BatchNorm's of its batches, is the first one's."""
    return stack.mean(0) if stack.is_floating_point() else stack[0]


def _require_same_model(
    module: nn.Module, weights: dict[str, Tensor], frozen: dict[str, Tensor]
) -> None:
    named = *module.named_parameters(), *module.named_buffers(remove_duplicate=False)
    present = {plain_name(name): tensor for name, tensor in named}
    for name, value in (frozen | weights).items():
        if (weight := present.get(plain_name(name))) is None:
            if name.removeprefix("optimizer.").isdigit():  # it never was in the module
                continue
            raise IACVError(f"This {type(module).__name__} has no {name}. {_PASS_THE_MODEL}")
        if name in weights:
            same = not is_lazy(weight) and weight.shape == value.shape
        else:  # it may have been cast since
            now = sketch(weight, SKETCHED).cpu()
            same = now.shape == value.shape and now.allclose(value.cpu(), 1e-2, 1e-6, True)
        if not same:
            raise IACVError(f"{name} is not what the shadows trained with. {_PASS_THE_MODEL}")


def _places(module: nn.Module) -> dict[str, Any]:
    return {plain_name(name): place for name, place in places_in(state_tables(module)).items()}


@torch.inference_mode(False)
@torch.no_grad()
def _load(module: nn.Module, values: dict[str, Tensor]) -> None:
    places = _places(module)
    for name, value in values.items():
        if plain_name(name) in places:
            table, key = places[plain_name(name)]
            if isinstance(table[key], nn.Parameter):
                table[key].copy_(value)
            else:
                table[key] = value.to(table[key], copy=True)


def _is_bulk(value: Any) -> bool:
    if isinstance(value, Tensor):
        return isinstance(value, nn.Parameter) or value.numel() > LARGEST_COPIED
    return isinstance(value, np.ndarray)


def _is_long_table(value: Any) -> bool:
    """Whether it is a vocabulary, a tokenizer or the like, which holds no part of the model."""
    if isinstance(value, nn.Module | Tensor | np.ndarray | type) or not isinstance(value, Sized):
        return False
    try:
        if len(value) <= _LONG_TABLE:
            return False
    except TypeError:  # as for a loader of an iterable data set
        return False
    items = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    return not any(isinstance(item, nn.Module | Tensor) for item in items)


class _Detaching(TorchFunctionMode):
    """A module may keep outputs of its last step, which `deepcopy` refuses."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is Tensor.__deepcopy__ and not args[0].is_leaf:
            return args[0].detach().clone()
        return func(*args, **kwargs or {})


def _copy(module: nn.Module, memo: Memo) -> nn.Module:
    try:
        with torch.inference_mode(False), torch.no_grad(), _Detaching():
            twin = copy.deepcopy(module, memo)
    except Exception as error:
        raise IACVError(
            f"A shadow is handed over as a deep copy of the model, and copying it raised "
            f"{error!r}. Pass a model with the same weights that can be copied, as in "
            "ensemble(model)."
        ) from error
    for part in twin.modules():
        functions = {key: f for key, f in vars(part).items() if isinstance(f, FunctionType)}
        vars(part).update({key: _rebound(f, memo) for key, f in functions.items()})
    return twin


def _rebound(value: Any, memo: Memo, within: tuple[Any, ...] = ()) -> Any:
    """`deepcopy` leaves a closure as it is, so it would go on calling the original's layers."""
    if isinstance(value, nn.Module | Tensor):
        return memo.get(id(value), value)
    if isinstance(value, MethodType) and id(value.__self__) in memo:
        return MethodType(value.__func__, memo[id(value.__self__)])
    if not isinstance(value, FunctionType) or not value.__closure__ or value in within:
        return value
    cells = list(value.__closure__)
    for position, cell in enumerate(cells):
        with suppress(ValueError):  # an empty cell
            held = _rebound(cell.cell_contents, memo, (*within, value))
            cells[position] = cell if held is cell.cell_contents else CellType(held)
    if all(new is old for new, old in zip(cells, value.__closure__, strict=True)):
        return value
    twin = FunctionType(value.__code__, value.__globals__, None, value.__defaults__, tuple(cells))
    twin.__kwdefaults__ = value.__kwdefaults__
    return twin
