"""The places in a module that hold tensors, by name.

A step may replace a tensor, as in `self.centre = self.centre + 1`, so state is identified by where
it is kept. A *table* is a layer's dict of buffers, of parameters or of plain attributes, and a
*place* is a table with a key. Names are dotted, as in `state_dict`. The tables are the layers' own,
so writing to a place changes the model. torchmetrics objects are left out.
"""

from collections.abc import Iterable

from torch import Tensor, nn
from torch.nn.parameter import is_lazy
from torchmetrics import Metric

from iacv_torch._torch import buffer_table, parameter_table
from iacv_torch.sandbox.step_state import Place, Table

Tables = list[tuple[str, Table]]  # each with the prefix of its names


def buffer_tables(root: nn.Module) -> Tables:
    """The table of buffers of each layer in `root`."""
    return [(prefix, buffer_table(module)) for prefix, module in _named(root)]


def state_tables(root: nn.Module) -> Tables:
    """The `buffer_tables`, followed by each layer's parameters and plain attributes."""
    others = [
        (prefix, table)
        for prefix, module in _named(root)
        for table in (parameter_table(module), vars(module))
    ]
    return buffer_tables(root) + others


def places_in(tables: Iterable[tuple[str, Table]]) -> dict[str, Place]:
    """The places in `tables` that now hold an initialized tensor, by name."""
    return {
        prefix + key: (table, key)
        for prefix, table in tables
        for key, value in table.items()
        if issubclass(type(value), Tensor) and not is_lazy(value)
    }


def _named(root: nn.Module) -> list[tuple[str, nn.Module]]:
    """Each layer but the metrics, with the prefix of its tensors' names."""
    return [
        (f"{name}." if name else "", module)
        for name, module in root.named_modules()
        if not isinstance(module, Metric)
    ]
