"""Lists, by name, the tensors and arrays that the user's code can reach.

It reaches as far as the sandbox does (see `sandbox.holders`), but copies nothing, and passes over
data sets and optimizers.
"""

import math
import re
from collections import OrderedDict, defaultdict, deque
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from types import FunctionType
from typing import Any, NamedTuple, TypeGuard

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy
from torch.optim import Optimizer
from torch.utils.data import DataLoader, Dataset

from iacv_torch._torch import buffer_table, parameter_table
from iacv_torch.results.members import plain_name
from iacv_torch.sandbox.holders import ATOMS, is_searched, record_object
from iacv_torch.sandbox.records import Bindings, ClassAttributes

Values = Tensor | np.ndarray

# A container and those inside it share room for so many items. Past that, a few at the ends count.
_MOST_ITEMS, _END_ITEMS = 256, 4
_MOST_OBJECTS = 100_000  # in all, of which the nearest come first
_PLAIN_CONTAINERS = {dict, OrderedDict, list, tuple, set}
# As in outputs[3], layers.0 and tables['16x16'].
_NUMBERS = re.compile(r"\[\d+\]|\.\d+|\d+(?=[^\[]*'\])")
_PASSED_OVER = (Dataset, DataLoader, Optimizer, set, frozenset)


class Holding(NamedTuple):
    name: str  # such as "ema.shadow[3]" or "store['bank']"; several may have the same
    values: Values
    is_in_estimator: bool = False  # such as scikit-learn's, whose work torch doesn't see

    @property
    def size(self) -> int:
        return math.prod(self.values.shape)

    @property
    def stem(self) -> str:
        """The name without positions, which a container's items share."""
        return _NUMBERS.sub("", self.name)


def holdings(module: nn.Module, roots: Sequence[Any] = ()) -> Iterator[Holding]:
    """Yield all that the module leads to, and then what only the other `roots` do."""
    seen = {id(one): one for one in (module, *roots)}  # kept alive, or ids could come again
    for root in (module, *roots):
        waiting = deque([("" if root is module else type(root).__name__, root, False, _MOST_ITEMS)])
        while waiting and len(seen) < _MOST_OBJECTS:
            path, holder, is_in_estimator, room = waiting.popleft()
            if issubclass(type(holder), dict | list | tuple | deque):
                parts = _items(path, holder, room)
                room = max(2, room // max(1, len(parts)))
            else:
                parts = _attributes(path, holder)
            for name, part in parts:
                if id(part) in seen:
                    continue
                seen[id(part)] = part
                if issubclass(type(part), Values):
                    if _holds_numbers(part):
                        yield Holding(plain_name(name.lstrip(".")), part, is_in_estimator)
                    continue
                is_estimator = _is_fitted_estimator(part)
                waiting.append((name, part, is_in_estimator or is_estimator, room))
                if is_estimator:  # a forest shows no arrays, so its kind stands for them
                    kind = np.array(list(type(part).__name__.encode()))
                    yield Holding(plain_name(name.lstrip(".")), kind, True)


def by_stem(found: Iterable[Holding]) -> list[list[Holding]]:
    """Return them in groups, one for each `stem`."""
    groups = defaultdict(list)
    for one in found:
        groups[one.stem].append(one)
    return list(groups.values())


def has_memory(values: Values) -> TypeGuard[Tensor]:
    """Whether it is a dense tensor that wraps no others. A subclass, like MONAI's, may be."""
    if not isinstance(values, Tensor) or is_lazy(values):
        return False
    wraps_others = type(values).__torch_dispatch__ is not Tensor.__torch_dispatch__
    return not wraps_others and values.layout == torch.strided and not values.is_nested


def spread_of(values: Values, count: int = 1 << 14) -> Tensor:
    """Return at most `count` evenly spaced elements, in float32 and with zero for NaN."""
    size = math.prod(values.shape)
    step = 1 + size // count
    if isinstance(values, np.ndarray):
        spread = torch.tensor(np.asarray(values).flat[::step].astype(np.float32))
    elif values.is_contiguous():
        spread = values.detach().as_subclass(Tensor).view(-1)[::step].float()
    else:  # flattening would copy it, and sliding windows are far larger than their memory
        places = np.unravel_index(np.arange(0, size, step), values.shape)
        spread = values.detach().as_subclass(Tensor)[places].float()
    return spread.nan_to_num(0, torch.inf, -torch.inf)


def _attributes(path: str, holder: Any) -> list[tuple[str, Any]]:
    """Return what an object, whose name is `path`, holds directly, with the name of each."""
    kind = type(holder)
    if issubclass(kind, _PASSED_OVER):
        return []
    record = record_object(holder)
    attributes = vars(holder) if is_searched(kind) and kind.__dictoffset__ else {}
    named: Iterable[tuple[str, Any]] = attributes.items()
    if isinstance(record, ClassAttributes):
        path, named = holder.__name__, vars(holder).items()
    elif isinstance(record, Bindings):  # slots, or a function's variables, which need no path
        path = "" if kind is FunctionType else path
        named = chain(named, zip((one.name for one in record.bindings), record.saved, strict=True))
    if issubclass(kind, nn.Module):
        registered = parameter_table(holder).items(), buffer_table(holder).items()
        named = chain(*registered, holder.named_children(), named)
    unnamed = [(path, one) for one in record.held if one is not attributes and _may_hold(one)]
    return [(f"{path}.{key}", one) for key, one in list(named) if _may_hold(one)] + unnamed


def _items(path: str, container: Any, room: int) -> list[tuple[str, Any]]:
    """Return its items, named by position or by a key of text. Past `room`, only its ends."""
    # Each `list` is one call, in which no other thread can change the container.
    count, is_dict = len(container), isinstance(container, dict)
    items = dict.values(container) if is_dict else container
    keyed: list[tuple[Any, Any]]
    if count > room:
        ends = min(_END_ITEMS, room // 2)
        last = zip(range(count - 1, count - 1 - ends, -1), reversed(items), strict=False)
        keyed = [*list(islice(enumerate(items), ends)), *list(last)]
    elif is_dict and set(map(type, dict.keys(container))) == {str}:
        keyed = list(dict.items(container))
    else:
        keyed = list(enumerate(items))
    return [(f"{path}[{key!r}]", item) for key, item in keyed if _may_hold(item)]


def _may_hold(value: Any) -> bool:
    """Most of a layer's attributes are numbers, or empty tables of hooks."""
    kind = type(value)
    return kind not in ATOMS and (kind not in _PLAIN_CONTAINERS or len(value) > 0)


def _is_fitted_estimator(value: Any) -> bool:
    """By scikit-learn's custom, what `fit` has learned has names that end in an underscore."""
    kind = type(value)
    if issubclass(kind, nn.Module) or not kind.__dictoffset__ or not _defines(kind, "fit"):
        return False
    answers = _defines(kind, "predict") or _defines(kind, "kneighbors")
    return answers and any(name.endswith("_") for name in vars(value))


def _defines(kind: type, name: str) -> bool:
    """Unlike `hasattr`, it runs none of the user's code."""
    return any(name in vars(base) for base in kind.__mro__)


def _holds_numbers(values: Values) -> bool:
    """Whether it is plain memory with floats or integers. A file's is left alone."""
    if isinstance(values, np.ndarray):
        return values.dtype.kind in "fiu" and not isinstance(values, np.memmap)
    if not has_memory(values) or values.is_meta or values.is_quantized:
        return False
    return not values.is_complex() and values.dtype != torch.bool
