"""Every private name of torch that the package uses, each behind a small wrapper.

Tracing a step, undoing writes and following a DataLoader all need parts of torch that may change in
any release. They are used nowhere else, so that an upgrade breaks only this file.
tests/test_private_names.py states what is assumed of them.
"""

import copy
import ctypes
import functools
import operator
import sys
import warnings
from collections import OrderedDict, defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
from torch import nn
from torch._ops import OpOverload as Operator
from torch.nn.parameter import is_lazy
from torch.optim import Optimizer
from torch.utils._python_dispatch import TorchDispatchMode as DispatchMode
from torch.utils.data import DataLoader
from torch.utils.weak import WeakIdKeyDictionary as WeakTensorMap

__all__ = ["DispatchMode", "Operator", "WeakTensorMap"]

aten = torch.ops.aten

# Views that are given their result's shape as an argument.
VIEWS_BY_SHAPE = (aten.view.default, aten._unsafe_view.default, aten._reshape_alias.default)
LOG_SOFTMAX_BACKWARD = aten._log_softmax_backward_data.default
READ_SCALAR = aten._local_scalar_dense.default  # what `Tensor.item` dispatches to
# The methods of a ProcessGroup that communicate, by any of their names. The first kind writes to
# its first argument, if any. The second fills its first argument from its second.
IN_PLACE_COLLECTIVES = ("allreduce", "allreduce_coalesced", "reduce", "broadcast", "barrier")
GATHERING_COLLECTIVES = (
    *("allgather", "_allgather_base", "all_gather_single", "gather", "alltoall", "alltoall_base"),
    *("all_to_all_single", "reduce_scatter", "_reduce_scatter_base", "reduce_scatter_single"),
)

# What `clip_grad_norm_` calls in its module, with (tensors, norm type) and (parameters, limit).
TOTAL_NORM, CLIP_BY_NORM = "_get_total_norm", "_clip_grads_with_norm_"

call: Callable[..., Any] = getattr(operator, "call", lambda function: function())  # since 3.11


def schema(op: Operator) -> Any:
    """The operator's signature, which also tells which arguments it writes to or aliases."""
    return op._schema


def kernel(op: Callable[..., Any]) -> Callable[..., Any]:
    """The operator without its Python wrapper, which costs as much as a small kernel."""
    return op._op if isinstance(op, Operator) else op


@functools.cache
def composite_form(op: Operator) -> Callable[..., Any] | None:
    """torch's implementation of `op` in terms of other operators, or None if it has none."""
    key = torch._C.DispatchKey.CompositeImplicitAutograd
    exists = op.namespace == "aten" and torch._C._dispatch_has_kernel_for_dispatch_key(
        op.name(), key
    )
    return functools.partial(op._op_dk, key) if exists else None


def buffer_table(module: nn.Module) -> dict[str, Any]:
    """The dict in which `module` keeps its buffers. Writing to it changes the module.

    A TorchScript module's is no dict, but has `items`, `in`, and reading and writing by key.
    """
    return module._buffers


def parameter_table(module: nn.Module) -> dict[str, Any]:
    """Like `buffer_table`, for the module's parameters."""
    return module._parameters


def script_attributes(module: Any) -> tuple[Any, list[str]]:
    """What holds a TorchScript module's attributes, and the names of its tensors and numbers."""
    concrete: Any = torch._C.ConcreteModuleType.from_jit_type(module._c._type())
    kinds = concrete.get_attributes()
    plain = ("Tensor", "Optional[Tensor]", "int", "float", "bool")
    return module._c, [name for name, (kind, _) in kinds.items() if str(kind) in plain]


# The counter that in-place operators raise. Writes through `.data` or NumPy leave it as it is.
version: Callable[[torch.Tensor], int] = operator.attrgetter("_version")
# Where a tensor's storage starts.
address: Callable[[torch.Tensor], int] = torch._C._data_address  # type: ignore[attr-defined]


def versions_of(parameters: Sequence[torch.Tensor]) -> list[int | None]:
    """The `version` of each, or None for that of a lazy layer which has no shape yet."""
    return [None if is_lazy(one) else version(one) for one in parameters]


def version_if_any(tensor: torch.Tensor) -> int:
    """The `version`, or 0 for a tensor from inference mode, which can't be written outside it."""
    return 0 if tensor.is_inference() else version(tensor)


def raw_bytes(tensor: torch.Tensor) -> bytes:
    """A copy of the bytes of a tensor for which `has_raw_bytes` holds.

    It avoids `Tensor.numpy`, after which the tensor could never be resized.
    """
    return ctypes.string_at(first_byte(tensor), tensor.nbytes)


def is_copy(first: torch.Tensor, second: torch.Tensor) -> bool:
    """Whether both hold the same `raw_bytes`. False for tensors that have none, even if equal."""
    if not first.is_cpu or first.shape != second.shape or first.dtype != second.dtype:
        return False
    are_plain = has_raw_bytes(first) and has_raw_bytes(second)
    return are_plain and not memcmp(first_byte(first), first_byte(second), first.nbytes)


def first_byte(tensor: torch.Tensor) -> int:
    """The address of the tensor's first element."""
    return address(tensor) + int(tensor.storage_offset()) * tensor.itemsize


memcmp = ctypes.CDLL("msvcrt" if sys.platform == "win32" else None).memcmp
memcmp.argtypes = ctypes.c_void_p, ctypes.c_void_p, ctypes.c_size_t


def has_raw_bytes(tensor: torch.Tensor) -> bool:
    """Whether it is a plain CPU tensor whose memory holds just its values, in order."""
    plain = type(tensor) is torch.Tensor and tensor.is_cpu and tensor.layout == torch.strided
    lazy = tensor.is_conj() or tensor.is_neg()
    return plain and tensor.is_contiguous() and not lazy and bool(address(tensor))


def set_version(tensor: torch.Tensor, count: int) -> None:
    _version_setter()(tensor, count)


@functools.cache
def _version_setter() -> Callable[[torch.Tensor, int], None]:
    """A function that sets one tensor's version, for either signature that torch has had.

    The signature is found once, with empty arguments, since a wrong call's error would print the
    tensor.
    """
    setter: Any = torch._C._autograd._unsafe_set_version_counter
    try:
        setter((), ())
    except TypeError:  # torch 2.6 takes one tensor
        return setter
    return lambda tensor, count: setter((tensor,), (count,))


def is_view(tensor: torch.Tensor) -> bool:
    return tensor._is_view()


def owns_memory(tensor: torch.Tensor) -> bool:
    """False if NumPy, a file or another process may use a CPU tensor's memory, unseen by torch."""
    storage = tensor.untyped_storage()
    return storage.resizable() and not storage.is_shared()


def has_no_views(tensor: torch.Tensor) -> bool:
    """Whether no other tensor shares its storage."""
    storage = tensor.untyped_storage()  # which holds it too
    return torch._C._storage_Use_Count(storage._cdata) == 2


def upload(tensor: torch.Tensor, device: torch.device) -> torch.Tensor:
    """Copy a small tensor that nothing else will write to, without waiting for the device."""
    return tensor.to(device, non_blocking=device.type != "mps")  # which may read it once freed


def is_inside_autocast() -> bool:
    """Whether any `torch.autocast` is open, enabled or not. Only the outermost clears the cache."""
    torch.autocast_increment_nesting()
    return torch.autocast_decrement_nesting() > 0


def copy_each(targets: Sequence[torch.Tensor], sources: Sequence[torch.Tensor]) -> None:
    """Copy each source into its target, in one call."""
    if targets:
        torch._foreach_copy_(list(targets), list(sources))


def where_each(
    condition: torch.Tensor,
    tensors: Sequence[torch.Tensor],
    others: Sequence[torch.Tensor] | None = None,
) -> list[torch.Tensor]:
    """The `tensors` if `condition` holds, or else the `others`, or zeros.

    It launches a few kernels for each type, where a loop would launch one for each tensor.
    """
    join, split = torch._utils._flatten_dense_tensors, torch._utils._unflatten_dense_tensors
    kinds = defaultdict(list)
    for position, tensor in enumerate(tensors):
        if tensor.numel():  # an empty one would lose its shape
            kinds[tensor.dtype, tensor.device].append(position)
    chosen = dict(enumerate(tensors))
    for positions in kinds.values():
        alike = [tensors[at] for at in positions]
        whole = join(alike)
        other = join([others[at] for at in positions]) if others else whole.new_zeros(())
        # That of one tensor may be a view of it.
        out = whole if len(alike) > 1 else None
        whole = torch.where(condition.to(whole.device), whole, other, out=out)
        chosen.update(zip(positions, split(whole, alike), strict=True))
    return list(chosen.values())


def norm_of_each(tensors: Sequence[torch.Tensor]) -> list[torch.Tensor]:
    """The Euclidean norm of each, in one call."""
    return list(torch._foreach_norm(list(tensors))) if tensors else []


def subtract_each(
    tensors: Sequence[torch.Tensor], others: Sequence[torch.Tensor]
) -> list[torch.Tensor]:
    """Each of `tensors` less its counterpart, in one call."""
    return list(torch._foreach_sub(list(tensors), list(others))) if tensors else []


def divide_each(tensors: Sequence[torch.Tensor], divisor: float) -> list[torch.Tensor]:
    """Each of `tensors` over the `divisor`, in one call."""
    return list(torch._foreach_div(list(tensors), divisor)) if tensors else []


# The getter and the setter of each global flag that `plain_kernels` turns off.
_KERNEL_SWITCHES: list[tuple[Callable[[], bool], Callable[[bool], None]]] = [
    (torch._C._get_mkldnn_enabled, torch._C._set_mkldnn_enabled),
    (torch._C._get_cudnn_enabled, torch._C._set_cudnn_enabled),
    (torch.backends.mha.get_fastpath_enabled, torch.backends.mha.set_fastpath_enabled),
    # A cached cast of a weight would look like a constant.
    (torch.is_autocast_cache_enabled, torch.set_autocast_cache_enabled),
]


@contextmanager
def _switched(values: list[bool]) -> Iterator[None]:
    before = [get() for get, _ in _KERNEL_SWITCHES]
    try:
        for (_, put), value in zip(_KERNEL_SWITCHES, values, strict=True):
            put(value)
        yield
    finally:
        for (_, put), value in zip(_KERNEL_SWITCHES, before, strict=True):
            put(value)


def plain_layers() -> AbstractContextManager[None]:
    """As `plain_kernels`, but attention stays fused. The plain one builds its whole matrix."""
    return _switched([False] * len(_KERNEL_SWITCHES))


@contextmanager
def plain_kernels() -> Iterator[None]:
    """Avoid the fused kernels, which lack derivatives or hide which rows they mix."""
    with plain_layers(), nn.attention.sdpa_kernel(nn.attention.SDPBackend.MATH):
        yield


def present_kernels() -> Callable[[], AbstractContextManager[None]]:
    """Note the kernel flags, and return a function whose context sets them that way again.

    It lets code inside `plain_kernels` use the usual kernels. The choice of attention backend is
    not brought back.
    """
    return functools.partial(_switched, [get() for get, _ in _KERNEL_SWITCHES])


def without_autocast() -> AbstractContextManager[Any]:
    return torch._C._DisableAutocast()  # type: ignore[no-any-return]


def any_autocast() -> bool:
    return torch._C._is_any_autocast_enabled() or torch.is_autocast_enabled("mps")


def final_divisor(loss: torch.Tensor) -> float:
    """The constant by which the last operation divided `loss`, or 1 if it did no such thing.

    Dividing a sum doesn't count, since that only makes it a mean.
    """
    node: Any = loss.grad_fn
    if node is None or node.name() not in ("DivBackward0", "MulBackward0"):
        return 1.0
    (source, _), (other, _) = node.next_functions
    if other is not None or source.name().startswith("Sum"):
        return 1.0
    number = node._saved_other
    return float(number if node.name() == "DivBackward0" else 1 / torch.as_tensor(number))


def has_hook_tables(optimizer: Any) -> bool:
    """Whether `Optimizer.__init__` has run on this very object, which wrappers tend to skip."""
    return isinstance(vars(optimizer).get("_optimizer_step_pre_hooks"), OrderedDict)


def register_first_post_hook(optimizer: Optimizer, hook: Callable[..., None]) -> Any:
    """Register a post-step hook that runs before the optimizer's others. Returns its handle."""
    handle = optimizer.register_step_post_hook(hook)
    hooks: Any = optimizer._optimizer_step_post_hooks
    hooks.move_to_end(handle.id, last=False)
    return handle


def register_first_pre_hook(optimizer: Optimizer, hook: Callable[..., None]) -> Any:
    """Register a pre-step hook that runs before the optimizer's others. Returns its handle."""
    handle = optimizer.register_step_pre_hook(hook)
    hooks: Any = optimizer._optimizer_step_pre_hooks
    hooks.move_to_end(handle.id, last=False)
    return handle


def make_last_pre_hook(optimizer: Optimizer, handle: Any) -> None:
    hooks: Any = optimizer._optimizer_step_pre_hooks
    if handle.id in hooks:
        hooks.move_to_end(handle.id)


def copy_optimizer(optimizer: Optimizer, memo: dict[int, Any]) -> Optimizer:
    """A deep copy of `optimizer`, without the hooks and wrappers that are bound to the original.

    `memo` is that of `copy.deepcopy`. Entries in it, by id, say what the copy holds in place of an
    object such as a parameter.
    """
    twin = object.__new__(type(optimizer))
    memo[id(optimizer)] = twin
    for name, value in vars(optimizer).items():
        if name.startswith("_optimizer_") and name.endswith("_hooks"):
            setattr(twin, name, OrderedDict())
        elif not (callable(value) and hasattr(type(optimizer), name)):
            vars(twin)[name] = copy.deepcopy(value, memo)
    return twin


def bare_step(optimizer: Optimizer) -> None:
    """Step one of torch's optimizers without its hooks and its marks for the profiler."""
    step: Any = type(optimizer).step
    (step.__wrapped__ if getattr(step, "hooked", False) else step)(optimizer)


_ONE = torch.ones((), dtype=torch.float32, device="cpu")


def fused_adam_step(
    group: dict[str, Any],
    gradients: list[torch.Tensor],
    states: list[dict[str, torch.Tensor]],
    decoupled: bool,
) -> None:
    """What fused Adam does for one group, whose parameters share a device and a type.

    Each must have its gradient and its state.
    """
    entries = map(operator.itemgetter("step", "exp_avg", "exp_avg_sq"), states)
    counts, means, squares = zip(*entries, strict=True)
    largest = [state["max_exp_avg_sq"] for state in states] if group["amsgrad"] else []
    first, second = map(float, group["betas"])
    options = {key: group[key] for key in ("amsgrad", "weight_decay", "eps", "maximize")}
    options |= {"lr": float(group["lr"]), "beta1": first, "beta2": second}
    torch._foreach_add_(counts, _ONE, alpha=1)  # a number would be wrapped anew for each
    kernel: Any = torch._fused_adamw_ if decoupled else torch._fused_adam_
    kernel(group["params"], gradients, means, squares, largest, counts, **options)


def reroute_loader(
    loader: DataLoader,
    wrap_sampler: Callable[[Any], Any],
    wrap_iterator: Callable[[Iterator[Any]], Iterator[Any]],
) -> DataLoader:
    """A stand-in for `loader` that draws indices and yields batches through wrappers.

    The two have the same attributes, so an assignment to either reaches both.

    `wrap_sampler` is called once, with the sampler that the loader's iterators draw from.
    `wrap_iterator` is called with each new iterator. The stand-in's `iacv_original` is the user's
    loader.
    """
    original, kept = getattr(loader, "iacv_original", loader), [None]
    base: Any = type(loader)
    members = {
        "_index_sampler": wrap_sampler(loader._index_sampler),
        "__iter__": lambda self: wrap_iterator(base.__iter__(self)),
        # Persistent workers keep their iterator here, and ours draws through the wrapper.
        "_iterator": property(lambda _: kept[0], lambda _, new: kept.__setitem__(0, new)),
        "__reduce_ex__": lambda _, protocol: (operator.getitem, ((original,), 0)),
        "iacv_original": original,
    }
    return twin_of(loader, type(base.__name__, (base,), members))


def twin_of(loader: DataLoader, kind: type | None = None) -> DataLoader:
    """Return a loader of the same class, or of this `kind`, that shares all its attributes."""
    twin: DataLoader = object.__new__(kind or type(loader))
    object.__setattr__(twin, "__dict__", vars(loader))
    return twin


def base_of(tensor: torch.Tensor) -> torch.Tensor:
    """The tensor that this is a view of, or else itself."""
    return tensor if tensor._base is None else tensor._base


def is_view_of(tensor: torch.Tensor, other: torch.Tensor) -> bool:
    """Whether both are one tensor, or views of one."""
    return base_of(tensor) is base_of(other)


def is_loader_iterator(kind: type) -> bool:
    return issubclass(kind, torch.utils.data.dataloader._BaseDataLoaderIter)


def batches_yielded(iterator: Any) -> int:
    """How many batches a DataLoader's iterator has given in this epoch."""
    return iterator._num_yielded


class StartedIterator:
    """A DataLoader's iterator that has yielded nothing, though its workers may be loading."""

    def __init__(self, iterator: Any) -> None:
        self._iterator = iterator
        self.draws: Iterator[Any] = iterator._sampler_iter
        self.drawn: int = getattr(iterator, "_send_idx", 0)  # batches already sent to workers
        self.seed: int = iterator._base_seed  # the last random number before the sampler's

    @classmethod
    def of(cls, iterator: Any) -> "StartedIterator | None":
        """Wrap `iterator`, or return None unless it is a DataLoader's that has yielded nothing."""
        return cls(iterator) if getattr(iterator, "_num_yielded", None) == 0 else None

    def hand_to(self, loader: DataLoader, skipped: int) -> None:
        """Make the next `iter(loader)` go on with this iterator, under `loader`'s sampler.

        The first `skipped` draws of that sampler are passed over, since the workers already have
        those batches.
        """

        def once() -> Any:
            del vars(loader)["_get_iterator"]
            self._iterator._index_sampler = loader._index_sampler
            self._iterator._sampler_iter = draws = iter(loader._index_sampler)
            for _ in range(skipped):
                next(draws)
            return self._iterator

        vars(loader)["_get_iterator"] = once


def default_store() -> Any:
    """The key-value store through which the ranks have found each other."""
    return torch.distributed.distributed_c10d._get_default_store()


def silence_metric(metric: Any) -> None:
    """Keep a torchmetrics object from synchronizing, since other ranks would not answer."""
    vars(metric).update(dist_sync_on_step=False, sync_on_compute=False, _to_sync=False)


@functools.cache
def load_forward_mode() -> None:
    """Use forward-mode AD once, to swallow the deprecation warning of its first use."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*torch.jit.script.*")
        torch.func.jvp(torch.sin, (torch.zeros(()),), (torch.zeros(()),))


def eager_only() -> AbstractContextManager[Any]:
    """A context in which `torch.compile`d code runs eagerly.

    If Dynamo is not loaded there is no such code, and the context does nothing, since loading it is
    slow.
    """
    loaded = "torch._dynamo" in sys.modules
    return torch.compiler.set_stance("force_eager") if loaded else nullcontext()


def has_compiled() -> bool:
    """Whether `torch.compile` has compiled anything in this process."""
    utils = sys.modules.get("torch._dynamo.utils")
    return utils is not None and utils.counters["stats"]["unique_graphs"] > 0


@contextmanager
def without_vmap_warnings() -> Iterator[None]:
    """Silence vmap's warning about operators that it must loop over, which no user can act on."""
    switch = torch._C._functorch._set_vmap_fallback_warning_enabled  # type: ignore[attr-defined]
    switch(False)
    try:
        yield
    finally:
        switch(True)  # the default; torch has no way to read it
