"""Runs the `train` methods that layers have of their own, as `eval()` would, but spares weights.

IACV switches to eval mode by each layer's `training` flag, since some layers' `train` merges
weights that all shadows share. Others set a flag there, or clear or fill a cache, as GPyTorch's do.
Those must be told, and only once the module has the weights that are to be scored.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cached_property
from itertools import chain
from typing import Any

import torch
from torch import Tensor, UntypedStorage, nn, strided
from torch.nn.parameter import is_lazy
from torch.overrides import TorchFunctionMode

from iacv_torch.blame import raise_unless_the_users
from iacv_torch.sandbox.process import replaced

ModeSwitch = Callable[[], AbstractContextManager[Any]]

_WRITING = {"__set__", "__setitem__", "__iadd__", "__isub__", "__imul__", "__itruediv__"}


def tell_of_eval_mode(module: nn.Module) -> None:
    """Call `train(False)` on each layer that is in eval mode and overrides it. Be `undisturbed`.

    A layer whose method would write to a parameter or a buffer stays as it was.
    """
    for layer in module.modules():
        if type(layer).train is nn.Module.train or getattr(layer, "training", True):
            continue
        before = dict(vars(layer))
        try:
            layer.training = True  # some act only on a change
            with replaced(nn.Module, "train", _into_eval_mode), _SparingState(module):
                layer.train(False)
        except _WouldWrite:
            vars(layer).clear()
            vars(layer).update(before)
        finally:
            layer.training = False


def transforms_left_training(module: nn.Module, for_validation: ModeSwitch) -> set[nn.Module]:
    """Return the user's layers without weights that stay in train mode when the module validates.

    Those are transforms for raw data at prediction, such as chemprop's, which unscales the outputs.
    Dropout and BatchNorm don't count. Use it inside a sandbox.
    """
    try:
        with torch.set_grad_enabled(False), _SparingState(module), for_validation():
            left = [] if module.training else [one for one in module.modules() if one.training]
    except _WouldWrite:
        return set()
    except Exception as error:  # it may need a validation that this fit doesn't have
        raise_unless_the_users(error)
        return set()
    own = (one for one in left if not type(one).__module__.startswith("torch.nn."))
    return {one for one in own if not list(one.parameters())}


def _into_eval_mode(layer: nn.Module, mode: bool = True) -> nn.Module:
    """Stand in for `Module.train`, whose recursion would call the children's methods twice."""
    layer.training = False
    return layer


def modes_held() -> AbstractContextManager[None]:
    """Inside, this thread's calls of torch's own `Module.train` do nothing."""
    return replaced(nn.Module, "train", lambda module, mode=True: module)


class _WouldWrite(Exception):
    pass


class _SparingState(TorchFunctionMode):
    """Raises before any call that writes to one of the module's parameters or buffers."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self._module = module

    @cached_property
    def _spared(self) -> set[UntypedStorage]:
        state = chain(self._module.parameters(), self._module.buffers())
        return {one.untyped_storage() for one in state if _is_dense(one)}

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs, name = kwargs or {}, getattr(func, "__name__", "")
        in_place = name in _WRITING or (name.endswith("_") and not name.endswith("__"))
        written = args[0] if in_place and args else kwargs.get("out")
        for target in written if isinstance(written, list | tuple) else [written]:
            if not isinstance(target, Tensor):
                continue
            if not _is_dense(target) or target.untyped_storage() in self._spared:
                raise _WouldWrite
        return func(*args, **kwargs)


def _is_dense(tensor: Any) -> bool:
    return tensor.layout == strided and not is_lazy(tensor)
