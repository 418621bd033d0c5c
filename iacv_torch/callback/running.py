"""Finds the module being trained, for a callback whose hooks don't run in that fit.

When a spawned rank or a copy of the callback does the training, the user's callback only receives
the results (see `handover`). It is never given the module, which `ensemble()` needs. But the
results arrive during `Trainer.fit`, so the Trainer can be found on the call stack.
"""

import inspect

from torch import nn


def module_being_fitted() -> nn.Module | None:
    """Return the module of the nearest caller's local variable `trainer`, or None."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_back is not None:
        frame = frame.f_back
        if "trainer" in frame.f_code.co_varnames:
            module = getattr(frame.f_locals.get("trainer"), "lightning_module", None)
            if isinstance(module, nn.Module):
                return module
    return None
