"""Takes a frozen backbone's output from the real step, so that it need not run twice.

A tap names one output of one call of a module. While a step is recorded, forward hooks note the
node of every tap, and `FrozenPart` chooses those that save work. At later real steps, hooks on
those modules alone collect the tensors.

The hooks must not change the real step's result. Taps are only a saving: without them, the frozen
part computes the same values from the batch.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from iacv_torch.data.batches import tensors_in

Tap = tuple[nn.Module, int, int]  # a module, which call of it, and which of its outputs


def tappable(root: nn.Module) -> list[nn.Module]:
    """`root` and the modules inside it that hold parameters and are safe to hook, each once."""
    # A hook would turn off the encoder layer's fast path, and so change the real result.
    if isinstance(root, nn.TransformerEncoderLayer | torch.jit.ScriptModule):
        return []
    inner = [module for child in root.children() for module in tappable(child)]
    has_parameters = any(True for _ in root.parameters())
    return list(dict.fromkeys([root, *inner])) if has_parameters else []


@contextmanager
def listening(modules: Iterable[nn.Module], hear: Callable[[Tap, Tensor], None]) -> Iterator[None]:
    """Within the block, call `hear(tap, tensor)` for each tensor that one of `modules` returns.

    Calls are counted from the start of the block. Code that is being compiled reports nothing.
    """
    calls: Counter[nn.Module] = Counter()

    def hook(module: nn.Module, _: Any, output: Any) -> None:
        if not torch.compiler.is_compiling():
            for position, tensor in enumerate(tensors_in(output)):
                hear((module, calls[module], position), tensor)
            calls[module] += 1

    handles = [module.register_forward_hook(hook) for module in modules]
    try:
        yield
    finally:
        for handle in handles:
            handle.remove()
