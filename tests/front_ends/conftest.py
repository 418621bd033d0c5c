import os
import sys
from unittest import mock

import pytest


@pytest.fixture(autouse=True)
def fresh_accelerate():
    """It keeps its precision and its ranks for the whole process."""
    with mock.patch.dict(os.environ):
        yield
    if state := sys.modules.get("accelerate.state"):
        state.AcceleratorState._reset_state(reset_partial_state=True)  # noqa: SLF001
        state.GradientState._reset_state()  # noqa: SLF001
