"""Weights that are large enough to be pointed at a shadow's memory, and to share their copies."""

from unittest import mock

import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader

from iacv_torch import IACVCallback, IACVWarning
from iacv_torch._torch import address
from tests.kit import Module, adam, classes, close, fit, sgd, watched
from tests.oracle import check_against_cross_validation

pytestmark = pytest.mark.usefixtures("float64")


class Wide(nn.Module):
    """`memory` says where its large weight lies, and `reads` what else the step reads it by."""

    def __init__(self, memory="torch", reads=None):
        super().__init__()
        values = torch.randn(128, 64, generator=torch.Generator().manual_seed(0)) / 8
        self.memory, self.reads = memory, reads
        if memory == "numpy":
            self.array = values.numpy().copy()
            values = torch.from_numpy(self.array)
        self.weight = nn.Parameter(values.T.contiguous().T if memory == "transposed" else values)
        self.view = self.weight.detach()[:3] if reads == "view" else None

    def __deepcopy__(self, memo):
        """A plain copy would part the weight from what shares its memory."""
        copied = Wide(self.memory, self.reads)
        copied.weight.data.copy_(self.weight.data)
        return copied

    def forward(self, x):
        scores = F.linear(x, self.weight).tanh().view(len(x), -1, 4).sum(1)[:, :3]
        if self.reads == "view":
            return scores + F.linear(x, self.view)
        if self.reads == "array":
            return scores + F.linear(x, torch.tensor(self.array[:3]))
        if self.reads == "storage":
            return scores + F.linear(x, self.weight.as_strided((3, 64), (64, 1), 0))
        return scores


def loader():
    return DataLoader(classes(18, (64,)), 6)


@pytest.mark.parametrize("optimizer", [adam, sgd])
@pytest.mark.parametrize(
    ("memory", "reads", "points"),
    [
        ("torch", None, True),
        ("torch", "storage", True),
        ("numpy", None, True),
        ("transposed", None, True),
        ("torch", "view", False),
        ("numpy", "array", False),
    ],
)
def test_shadows_equal_refits_however_the_weight_is_read(memory, reads, points, optimizer):
    module, start = (Module(Wide(memory, reads), optimizer=optimizer) for _ in range(2))
    home, spy = module.net.weight.untyped_storage(), mock.Mock(return_value=None)
    module.net.register_forward_pre_hook(lambda n, _: spy(n.weight.untyped_storage() is not home))
    check_against_cross_validation(module, loader(), start=start, method="refit", folds=3)
    elsewhere = sum(call.args[0] for call in spy.call_args_list)
    assert elsewhere >= 3 * 5 if points else elsewhere <= 1  # one run tries it


@pytest.mark.parametrize("memory", ["torch", "numpy", "transposed"])
def test_watching_leaves_them_as_they_would_be(memory):
    plain, module = (Module(Wide(memory), optimizer=adam) for _ in range(2))
    place, options = address(module.net.weight), {"gradient_clip_val": 0.1, "epochs": 3}
    fit(plain, loader(), **options)
    fit(module, loader(), IACVCallback(method="refit"), **options)
    close(module.state_dict(), plain.state_dict(), 0)
    assert module.net.weight.stride() == plain.net.weight.stride()
    assert memory != "numpy" or address(module.net.weight) == place


@pytest.mark.parametrize("memory", ["torch", "numpy"])
def test_a_write_to_one_entry_between_steps_ends_the_curve(memory):
    class Nudging(Module):
        def on_train_batch_start(self, batch, number):
            if self.global_step == 4:
                self.net.weight.data[77, 5] += 1e-9

    with pytest.warns(IACVWarning, match="after 4 steps.*changed outside"):
        watched(Nudging(Wide(memory), optimizer=adam), loader(), method="refit")


def test_an_edit_of_the_gradient_in_place_ends_the_curve():
    class Editing(Module):
        def on_after_backward(self):
            if self.global_step == 4:
                self.net.weight.grad.data[:64].zero_()

    with pytest.warns(IACVWarning, match="after 4 steps.*not that of the step's loss"):
        watched(Editing(Wide(), optimizer=adam), loader(), method="refit")
