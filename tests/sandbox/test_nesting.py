"""Sandboxes inside a sandbox only sample memory-mapped weights, and lose nothing by it."""

from unittest import mock

import numpy as np
import torch
from torch import nn

from iacv_torch.sandbox import values
from iacv_torch.sandbox.sandbox import Sandbox
from iacv_torch.sandbox.tracked import TrackedModel


def model_on_foreign_memory():
    net = nn.Linear(2, 2)
    memory = np.ones(100_000, np.float32)
    net.table = nn.Parameter(torch.from_numpy(memory), requires_grad=False)
    return Sandbox(TrackedModel(net, torch.optim.SGD([net.weight], 0.1))), memory


def test_a_write_that_no_sample_meets_is_undone():
    sandbox, memory = model_on_foreign_memory()
    with sandbox.isolated(), sandbox.isolated():
        memory[1] = 5
    assert (memory == 1).all()


def test_inner_sandboxes_compare_no_weights():
    sandbox, _ = model_on_foreign_memory()
    with sandbox.isolated(), mock.patch.object(values.torch, "equal", wraps=torch.equal) as equal:
        with sandbox.isolated():
            pass
        assert not equal.called
