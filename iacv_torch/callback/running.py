"""Finds the module of a fit in which this callback's own hooks don't run."""

import inspect

from torch import nn


def module_being_fitted() -> nn.Module | None:
    """Results from a spawned rank, or from a copy, arrive while its Trainer is on the stack."""
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        if "trainer" in frame.f_code.co_varnames:
            module = getattr(frame.f_locals.get("trainer"), "lightning_module", None)
            if isinstance(module, nn.Module):
                return module
    return None
