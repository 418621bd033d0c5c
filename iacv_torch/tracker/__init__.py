"""The front end for a plain PyTorch loop."""

import sys

from iacv_torch import settings
from iacv_torch.data import folds
from iacv_torch.results import record

# Pickled callbacks may name these modules.
for _name, _module in {"settings": settings, "plan": folds, "record": record}.items():
    sys.modules[f"{__name__}.{_name}"] = _module
