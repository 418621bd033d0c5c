"""The places in a module that hold tensors, by name."""

from collections.abc import Iterable

from torch import Tensor, nn
from torch.nn.parameter import is_lazy
from torchmetrics import Metric

from iacv_torch._torch import buffer_table, parameter_table
from iacv_torch.sandbox.step_state import Place, Table

Tables = list[tuple[str, Table]]  # each with the prefix of its names


def buffer_tables(root: nn.Module) -> Tables:
    return [(prefix, buffer_table(module)) for prefix, module in _named(root)]


def state_tables(root: nn.Module) -> Tables:
    """The buffers come first, and in the same order."""
    others = [(p, t) for p, module in _named(root) for t in (parameter_table(module), vars(module))]
    return buffer_tables(root) + others


def places_in(tables: Iterable[tuple[str, Table]]) -> dict[str, Place]:
    return {
        prefix + key: (table, key)
        for prefix, table in tables
        for key, value in table.items()
        if issubclass(type(value), Tensor) and not is_lazy(value)
    }


def _named(root: nn.Module) -> list[tuple[str, nn.Module]]:
    modules = root.named_modules()
    return [(name and f"{name}.", m) for name, m in modules if not isinstance(m, Metric)]
