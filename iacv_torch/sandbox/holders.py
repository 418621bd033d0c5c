"""Where each kind of object keeps state, and which objects are not the user's to roll back."""

import dis
import functools
import itertools
import site
import sys
import sysconfig
import threading
from collections import deque
from collections.abc import Callable, Iterator
from types import (
    BuiltinMethodType,
    CellType,
    CodeType,
    FunctionType,
    MemberDescriptorType,
    MethodType,
    MethodWrapperType,
    ModuleType,
)
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy
from torch.utils.data import DataLoader, Dataset

from iacv_torch._torch import script_attributes
from iacv_torch.sandbox.lazy import Unborn, is_unborn
from iacv_torch.sandbox.randomness import GENERATORS, has_own_state
from iacv_torch.sandbox.records import (
    Bookmark,
    ClassAttributes,
    Contents,
    Count,
    Field,
    Fields,
    Position,
    Record,
    entry,
    slot,
)
from iacv_torch.sandbox.values import ArrayValues, SparseValues, Stash, TensorValues

CONTAINERS = (dict, list, deque, set)
ATOMS = frozenset({type(None), bool, int, float, complex, str, bytes, *np.sctypeDict.values()})

# Their objects belong to the process or to other threads, and must not be rolled back.
_FOREIGN = (sys.stdlib_module_names - {"types", "argparse", "collections"}) | {
    *("lightning", "pytorch_lightning", "lightning_fabric", "tensorboard", "tensorboardX"),
    *("wandb", "mlflow", "comet_ml", "neptune", "clearml", "optuna", "ray", "tqdm", "rich"),
    *("pandas", "pyarrow", "h5py", "PIL", "matplotlib", "loguru", "IPython", "ipykernel"),
    *("_pytest", "iacv_torch"),
}
_FOREIGN_IN_TORCH = ("torch.optim", "torch.distributed", "torch._", "torch.utils.tensorboard")
_ALWAYS_SEARCHED = (nn.Module, Dataset, torch.optim.lr_scheduler.LRScheduler)
_NEVER_SEARCHED = (ModuleType, torch.optim.Optimizer, threading.Thread)
_INSTALLED = (sysconfig.get_path("stdlib"), site.getusersitepackages(), *site.getsitepackages())
_POSITIONED = {type(iter(items)) for items in ([0], (0,), range(1), np.empty(1))}
_WRAPPERS: dict[Any, Callable[[Any], list[Any]]] = {
    tuple | frozenset: list,
    functools.partial | functools.partialmethod: lambda f: [f.func, *f.args, *f.keywords.values()],
    MethodType: lambda method: [method.__self__, method.__func__],
    BuiltinMethodType | MethodWrapperType: lambda method: [method.__self__],
    staticmethod | classmethod | type(functools.cache(int)): lambda wrapper: [wrapper.__wrapped__],
    property: lambda getter: [getter.fget, getter.fset],
    np.random.Generator: lambda generator: [generator.bit_generator],
}


def record_of(value: Any, stash: Stash | None = None) -> Record:
    """What `value` holds now. It goes by type, since a proxy may lie about its `__class__`."""
    kind = type(value)
    if issubclass(kind, Tensor):
        return _tensor_record(value, stash)
    if issubclass(kind, CONTAINERS):
        record = Contents(value)
        if kind.__dictoffset__ and _is_users(kind.__module__):
            record.extras = [vars(value)]
        return record
    if issubclass(kind, np.ndarray):
        return ArrayValues(value, stash) if has_values(value) else Record(value)
    if issubclass(kind, GENERATORS):
        return Bookmark(value) if has_own_state(value) else Record(value)
    if kind is FunctionType:
        return _function_record(value)
    if issubclass(kind, type):
        users = _is_users(value.__module__)
        return ClassAttributes(value, value.__bases__) if users else Record(value)
    if kind in _POSITIONED:
        return Position(value)
    if kind is itertools.count:
        return Count(value)
    for kinds, held in _WRAPPERS.items():
        if issubclass(kind, kinds):
            return Record(value, held(value))
    return _object_record(value) if _is_searched(kind) else Record(value)


def has_values(value: Tensor | np.ndarray) -> bool:
    """Whether it is plain memory that the user's code can write to. Files are left alone."""
    if isinstance(value, np.ndarray):
        return value.flags.writeable and not isinstance(value, np.memmap)
    wraps_others = type(value).__torch_dispatch__ is not Tensor.__torch_dispatch__
    if wraps_others or is_lazy(value) or value.is_inference():
        return False
    odd = value.is_meta or value.is_nested or value.is_quantized
    return value.layout == torch.strided and not odd


def _tensor_record(tensor: Tensor, stash: Stash | None) -> Record:
    if has_values(tensor):
        return TensorValues(tensor, stash)
    if is_lazy(tensor):
        return Unborn(tensor)
    sparse = tensor.layout in (torch.sparse_coo, torch.sparse_csr) and not tensor.is_inference()
    return SparseValues(tensor) if sparse else Record(tensor)


def _object_record(value: Any) -> Record:
    kind = type(value)
    if isinstance(value, torch.jit.ScriptModule):
        owner, names = script_attributes(value)
        bind = functools.partial
        fields = [Field(bind(owner.getattr, n), bind(owner.setattr, n), n) for n in names]
        return Fields(value, fields, list(value.children()))
    if isinstance(value, nn.Module) and is_unborn(value):
        return Unborn(value, list(value.children()))
    held = [kind, vars(value)] if kind.__dictoffset__ else [kind]
    slots = [
        slot(value, member)
        for base in kind.__mro__
        if "__slots__" in vars(base)
        for member in vars(base).values()
        if isinstance(member, MemberDescriptorType)
    ]
    return Fields(value, slots, held) if slots else Record(value, held)


def _function_record(function: Any) -> Record:
    home = function.__globals__.get("__name__") or ""
    if _is_foreign(home):
        return Record(function, [vars(function).get("__wrapped__")])
    fields = [slot(cell, CellType.cell_contents) for cell in function.__closure__ or ()]
    if _is_users(home):
        fields += _globals_named_by(function)
    defaults = [function.__defaults__, function.__kwdefaults__]
    return Fields(function, fields, [*defaults, vars(function)])


def _globals_named_by(function: Any) -> list[Field]:
    """Its own module's, and those of the user's other modules, as in `utils.rng`."""
    own, names = _names_in(function.__code__)
    fields = [entry(function.__globals__, name) for name in own]
    found = [*map(function.__globals__.get, own), *map(sys.modules.get, names)]
    seen = set()
    for module in found:  # grows
        if type(module) is ModuleType and module not in seen and _is_users(module.__name__):
            seen.add(module)
            table = vars(module)
            fields += [entry(table, name) for name in names if name in table]
            found += map(table.get, names)
    return fields


@functools.lru_cache(maxsize=4096)
def _names_in(code: CodeType) -> tuple[list[str], list[str]]:
    """The globals that it names, and all its names, which include attributes and imports."""
    own = {step.argval for step in dis.get_instructions(code) if step.opname.endswith("_GLOBAL")}
    names = set(code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            inner_own, inner_names = _names_in(constant)
            own.update(inner_own)
            names.update(inner_names)
    return sorted(own), sorted(names)


def _is_searched(kind: type) -> bool:
    if issubclass(kind, _ALWAYS_SEARCHED):
        return True
    # Rewinding a loader's iterator would leave it waiting for a batch that has come and gone.
    loads = issubclass(kind, Iterator) and kind.__module__ == DataLoader.__module__
    return not (loads or issubclass(kind, _NEVER_SEARCHED) or _is_foreign(kind.__module__))


def _is_foreign(home: Any) -> bool:
    home = home if isinstance(home, str) else ""
    return home.partition(".")[0] in _FOREIGN or home.startswith(_FOREIGN_IN_TORCH)


def _is_users(home: Any) -> bool:
    """Whether the module of this name is a script, a notebook or a checkout, and no library."""
    file = str(getattr(sys.modules.get(home), "__file__", None) or "")
    installed = file.startswith(_INSTALLED) or "site-packages" in file or "dist-packages" in file
    return not _is_foreign(home) and (home == "__main__" or not installed)
