"""Where each kind of object keeps state, and which objects are not the user's to roll back.

State can sit in an attribute, a slot, a closure, a global, a class or a default argument.
`record_object` picks the kind of record that fits an object, and the record lists the objects that
this one holds. Following those lists from the model reaches the state that a step can change.

The search must stop at what the process or other threads also use, such as loggers, locks and the
Trainer. How far it goes depends on the module that defines an object's type or function:

- *Foreign* modules are those in `_FOREIGN`. Their objects are not searched, except that containers,
  tensors, generators, layers, data sets and schedulers always are.
- Of any other installed library, instances and closures are searched.
- Of *the user's* modules, class attributes and the globals that a function names are searched too.
"""

import dis
import functools
import gc
import site
import sys
import sysconfig
import threading
from collections import deque
from collections.abc import Callable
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
from torch.utils.data import Dataset

from iacv_torch._torch import script_attributes
from iacv_torch.sandbox.iterators import is_library_iterator, record_position
from iacv_torch.sandbox.lazy import Uninitialized, is_unborn
from iacv_torch.sandbox.randomness import GENERATORS, has_separate_state
from iacv_torch.sandbox.records import (
    Binding,
    Bindings,
    ClassAttributes,
    Contents,
    GeneratorState,
    ObjectRecord,
    entry,
    slot,
)
from iacv_torch.sandbox.values import ArrayValues, SparseValues, TensorValues

CONTAINERS = (dict, list, deque, set)
# Types that are immutable and hold nothing, so that they need no record.
ATOMS = frozenset({type(None), bool, int, float, complex, str, bytes, *np.sctypeDict.values()})

# Their objects belong to the process or to other threads, and must not be rolled back.
_FOREIGN = (sys.stdlib_module_names - {"types", "argparse", "collections"}) | {
    *("lightning", "pytorch_lightning", "lightning_fabric", "tensorboard", "tensorboardX"),
    *("wandb", "mlflow", "comet_ml", "neptune", "clearml", "optuna", "ray", "tqdm", "rich"),
    *("pandas", "pyarrow", "h5py", "PIL", "matplotlib", "loguru", "IPython", "ipykernel"),
    *("_pytest", "iacv_torch"),
}
_FOREIGN_IN_TORCH = ("torch.distributed", "torch._", "torch.utils.tensorboard")
_ALWAYS_SEARCHED = (nn.Module, Dataset, torch.optim.lr_scheduler.LRScheduler)
_NEVER_SEARCHED = (ModuleType, threading.Thread)
_INSTALLED = (sysconfig.get_path("stdlib"), site.getusersitepackages())
# Types that only pass on to other objects, each with a function that lists those objects.
_WRAPPERS: dict[Any, Callable[[Any], list[Any]]] = {
    tuple | frozenset: list,
    functools.partial | functools.partialmethod: lambda f: [f.func, *f.args, *f.keywords.values()],
    MethodType: lambda method: [method.__self__, method.__func__],
    BuiltinMethodType | MethodWrapperType: lambda method: [method.__self__],
    staticmethod | classmethod: lambda wrapper: [wrapper.__wrapped__],
    type(functools.cache(int)): lambda cache: [cache.__wrapped__, *_entries_of(cache)],
    property: lambda getter: [getter.fget, getter.fset],
    np.random.Generator: lambda generator: [generator.bit_generator],
}


def record_object(value: Any) -> ObjectRecord:
    """Record what `value` holds now, without following the objects in it.

    It goes by `type(value)`, since a proxy may lie about its `__class__`.
    """
    kind = type(value)
    if issubclass(kind, Tensor):
        return _tensor_record(value)
    if issubclass(kind, CONTAINERS):
        record = Contents(value)
        if kind.__dictoffset__ and is_user_module(kind.__module__):
            record.extras = [vars(value)]
        return record
    if issubclass(kind, np.ndarray):
        return ArrayValues(value) if has_values(value) else ObjectRecord(value)
    if issubclass(kind, GENERATORS):
        return GeneratorState(value) if has_separate_state(value) else ObjectRecord(value)
    if kind is FunctionType:
        return _function_record(value)
    if issubclass(kind, type):
        if is_user_module(value.__module__):
            return ClassAttributes(value, value.__bases__)
        return ObjectRecord(value)
    if is_library_iterator(kind):
        return record_position(value)
    for kinds, held in _WRAPPERS.items():
        if issubclass(kind, kinds):
            return ObjectRecord(value, held(value))
    return _instance_record(value) if is_searched(kind) else ObjectRecord(value)


def keeps_state_in_its_dict(value: Any) -> bool:
    """Whether `value`, like any object of its type, holds nothing but its class and `__dict__`."""
    if issubclass(type(value), Tensor | np.ndarray | nn.Module):
        return False
    record = record_object(value)
    holds_class = len(record.held) == 2 and record.held[0] is type(value)
    return type(record) is ObjectRecord and holds_class


def has_values(value: Tensor | np.ndarray) -> bool:
    """Whether it is dense memory that the user's code can write to. `np.memmap` is left alone."""
    if isinstance(value, np.ndarray):
        return value.flags.writeable and not isinstance(value, np.memmap)
    wraps_others = type(value).__torch_dispatch__ is not Tensor.__torch_dispatch__
    if wraps_others or is_lazy(value) or value.is_inference():
        return False
    odd = value.is_meta or value.is_nested or value.is_quantized
    return value.layout == torch.strided and not odd


def _entries_of(cache: Any) -> list[dict[Any, Any]]:
    """Return the dict behind a `functools.cache` of the user's. One with a maxsize has more."""
    if cache.cache_parameters()["maxsize"] is not None or not is_user_module(cache.__module__):
        return []
    return [held for held in gc.get_referents(cache) if type(held) is dict]


def _tensor_record(tensor: Tensor) -> ObjectRecord:
    if has_values(tensor):
        return TensorValues(tensor)
    if is_lazy(tensor):
        return Uninitialized(tensor)
    sparse = tensor.layout in (torch.sparse_coo, torch.sparse_csr) and not tensor.is_inference()
    return SparseValues(tensor) if sparse else ObjectRecord(tensor)


def _instance_record(value: Any) -> ObjectRecord:
    """Record an instance's slots. Its `__dict__` and its class get records of their own."""
    kind = type(value)
    if isinstance(value, torch.jit.ScriptModule):
        owner, names = script_attributes(value)
        partial = functools.partial
        bindings = [
            Binding(partial(owner.getattr, name), partial(owner.setattr, name), name)
            for name in names
        ]
        return Bindings(value, bindings, list(value.children()))
    if isinstance(value, nn.Module) and is_unborn(value):
        return Uninitialized(value, list(value.children()))
    held = [kind, vars(value)] if kind.__dictoffset__ else [kind]
    slots = [
        slot(value, member, member.__name__)
        for base in kind.__mro__
        if "__slots__" in vars(base)
        for member in vars(base).values()
        if isinstance(member, MemberDescriptorType)
    ]
    return Bindings(value, slots, held) if slots else ObjectRecord(value, held)


def _function_record(function: Any) -> ObjectRecord:
    """Record a function's closure and, if it is the user's, the globals that it names."""
    module_name = function.__globals__.get("__name__") or ""
    if _is_foreign(module_name):
        return ObjectRecord(function, [vars(function).get("__wrapped__")])
    cells = zip(function.__closure__ or (), function.__code__.co_freevars, strict=True)
    bindings = [slot(cell, CellType.cell_contents, name) for cell, name in cells]
    if is_user_module(module_name):
        bindings += _globals_named_by(function)
    defaults = [function.__defaults__, function.__kwdefaults__]
    return Bindings(function, bindings, [*defaults, vars(function)])


def _globals_named_by(function: Any) -> list[Binding]:
    """The globals that `function` may use, also in the user's other modules, as in `utils.rng`."""
    global_names, names = _names_in(function.__code__)
    bindings = [entry(function.__globals__, name) for name in global_names]
    found = [*map(function.__globals__.get, global_names), *map(sys.modules.get, names)]
    seen = set()
    for module in found:  # the loop extends this list, to follow `package.module.name`
        if type(module) is ModuleType and module not in seen and is_user_module(module.__name__):
            seen.add(module)
            table = vars(module)
            bindings += [entry(table, name) for name in names if name in table]
            found += map(table.get, names)
    return bindings


@functools.lru_cache(maxsize=4096)
def _names_in(code: CodeType) -> tuple[list[str], list[str]]:
    """The globals that `code` names, and all its names, which include attributes and imports."""
    global_names = {op.argval for op in dis.get_instructions(code) if op.opname.endswith("_GLOBAL")}
    names = set(code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            inner_globals, inner_names = _names_in(constant)
            global_names.update(inner_globals)
            names.update(inner_names)
    return sorted(global_names), sorted(names)


def is_searched(kind: type) -> bool:
    """Whether the attributes of this type's instances are recorded and rolled back."""
    if issubclass(kind, _ALWAYS_SEARCHED):
        return True
    is_closed = is_library_iterator(kind) or issubclass(kind, _NEVER_SEARCHED)
    return not (is_closed or _is_foreign(kind.__module__))


def _is_foreign(module_name: Any) -> bool:
    module_name = module_name if isinstance(module_name, str) else ""
    return module_name.partition(".")[0] in _FOREIGN or module_name.startswith(_FOREIGN_IN_TORCH)


def is_user_module(module_name: Any) -> bool:
    """Whether the module of this name is a script, a notebook or a checkout, and no library."""
    if _is_foreign(module_name):
        return False
    file = str(getattr(sys.modules.get(module_name), "__file__", None) or "")
    installed = file.startswith(_INSTALLED) or "site-packages" in file or "dist-packages" in file
    return module_name == "__main__" or not installed
