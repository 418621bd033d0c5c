"""Lists, by name, the tensors and arrays that the user's code can reach.

It reaches as far as the sandbox does (see `sandbox.holders`), but copies nothing, and passes over
data sets and optimizers.
"""

from collections import OrderedDict, deque
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from types import FunctionType
from typing import Any, NamedTuple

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

_MOST_ITEMS, _END_ITEMS = 256, 4  # a longer container is known by a few at either end
_MOST_OBJECTS = 100_000  # in all, of which the nearest come first
_PLAIN_CONTAINERS = {dict, OrderedDict, list, tuple, set}
_PASSED_OVER = (Dataset, DataLoader, Optimizer, set, frozenset)


class Holding(NamedTuple):
    name: str  # such as "ema.shadow[3]" or "store['bank']"; several may have the same
    values: Values
    is_in_estimator: bool = False  # such as scikit-learn's, whose work torch doesn't see


def holdings(module: nn.Module, roots: Sequence[Any] = ()) -> Iterator[Holding]:
    """Yield all that the module leads to, and then what only the other `roots` do."""
    seen = {id(one): one for one in (module, *roots)}  # kept alive, or ids could come again
    for root in (module, *roots):
        waiting = deque([("" if root is module else type(root).__name__, root, False)])
        while waiting and len(seen) < _MOST_OBJECTS:
            path, holder, is_in_estimator = waiting.popleft()
            for name, part in _parts(path, holder):
                if id(part) in seen:
                    continue
                seen[id(part)] = part
                if not issubclass(type(part), Values):
                    waiting.append((name, part, is_in_estimator or _is_estimator(type(part))))
                elif _holds_numbers(part):
                    yield Holding(plain_name(name.lstrip(".")), part, is_in_estimator)


def spread_of(values: Values, count: int) -> Tensor:
    """Return at most `count` evenly spaced elements, in float32 and with zero for NaN."""
    if isinstance(values, np.ndarray):
        spread = torch.tensor(values.flat[:: 1 + values.size // count].astype(np.float32))
    else:
        spread = values.detach().flatten()[:: 1 + values.numel() // count].float()
    return spread.nan_to_num(0, torch.inf, -torch.inf)


def _parts(path: str, holder: Any) -> Iterable[tuple[str, Any]]:
    """Return what `holder`, whose name is `path`, holds directly, with the name of each."""
    kind = type(holder)
    if issubclass(kind, dict | list | tuple | deque):
        return [(f"{path}[{key!r}]", item) for key, item in _items(holder) if _may_hold(item)]
    if issubclass(kind, _PASSED_OVER):
        return ()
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
    return [(f"{path}.{key}", one) for key, one in named if _may_hold(one)] + unnamed


def _items(container: Any) -> Iterable[tuple[int | str, Any]]:
    """Return its items by their positions, or by their keys where those are text."""
    count = len(container)
    items = dict.values(container) if isinstance(container, dict) else container
    if count > _MOST_ITEMS:
        last = zip(range(count - 1, count - 1 - _END_ITEMS, -1), reversed(items), strict=False)
        return chain(enumerate(islice(items, _END_ITEMS)), last)
    if isinstance(container, dict) and all(type(key) is str for key in container):
        return dict.items(container)
    return enumerate(items)


def _may_hold(value: Any) -> bool:
    """Most of a layer's attributes are numbers, or empty tables of hooks."""
    kind = type(value)
    return kind not in ATOMS and (kind not in _PLAIN_CONTAINERS or len(value) > 0)


def _is_estimator(kind: type) -> bool:
    return hasattr(kind, "fit") and hasattr(kind, "predict") and not issubclass(kind, nn.Module)


def _holds_numbers(values: Values) -> bool:
    """Whether it is plain memory with floats or integers. A file's is left alone."""
    if isinstance(values, np.ndarray):
        return values.dtype.kind in "fiu" and not isinstance(values, np.memmap)
    if type(values).__torch_dispatch__ is not Tensor.__torch_dispatch__ or is_lazy(values):
        return False
    is_odd = values.is_nested or values.is_meta or values.is_quantized or values.is_complex()
    return values.layout == torch.strided and values.dtype != torch.bool and not is_odd
