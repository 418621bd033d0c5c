"""Watching keeps the activations of one training step, and does nothing that a GPU refuses."""

import io
import os
import weakref

import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DataLoader

from iacv_torch import IACVCallback, IACVError
from iacv_torch.tolerances import TF32, Hardware, coarsest, hardware
from tests.kit import Module, classes, cross_entropy, fit, mlp, watched
from tests.oracle import check_against_cross_validation

WIDE, LAYERS = 2048, 12


class Counted(torch.autograd.Function):
    """Saves its input, and notes the most such that were alive. A rerun would undo a variable."""

    @staticmethod
    def forward(context, x):
        context.save_for_backward(saved := x.clone())
        weakref.finalize(saved.untyped_storage(), count, -1)
        count(1)
        return x.clone()

    @staticmethod
    def backward(context, slopes):
        (_,) = context.saved_tensors
        return slopes


def count(change):
    alive = int(os.environ["ALIVE"]) + change
    os.environ.update(ALIVE=str(alive), MOST=str(max(alive, int(os.environ["MOST"]))))


@pytest.mark.parametrize("checkpoints", [False, True])
def test_no_more_activations_are_alive_than_in_training(checkpoints, monkeypatch):
    def step(module, batch):
        features = module.net[0](batch[0])
        for _ in range(LAYERS):
            saves = checkpoints and module.training  # as in transformers
            features = (
                checkpoint(Counted.apply, features, use_reentrant=False)
                if saves
                else Counted.apply(features)
            )
        return F.cross_entropy(module.net[1](features), batch[1])

    def most(*callbacks):
        monkeypatch.setenv("ALIVE", "0")
        monkeypatch.setenv("MOST", "0")
        net = nn.Sequential(nn.Linear(4, WIDE), nn.Linear(WIDE, 3))
        fit(Module(net, step), DataLoader(classes(32), 16), *callbacks)
        return int(os.environ["MOST"])

    assert most(IACVCallback(folds=2, method="refit", patience=5)) == most()


def by_autograd(net, x):
    return torch.autograd.grad(net(x.requires_grad_()).sum(), x, create_graph=True)[0]


def by_torch_func(net, x):
    return torch.func.grad(lambda x: net(x).sum())(x)


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("slopes", [by_autograd, by_torch_func])
@pytest.mark.parametrize("start", [0, 1])
@pytest.mark.filterwarnings("ignore:The step's loss has changed")
def test_a_step_that_takes_gradients_keeps_its_activations(slopes, start):
    def step(module, batch):
        loss = cross_entropy(module, batch)
        return (
            loss + slopes(module.net, batch[0]).square().mean() if module.begun >= start else loss
        )

    class Counting(Module):
        begun = -1

        def on_train_epoch_start(self):
            self.begun += 1

    net = nn.Sequential(nn.Linear(4, 4 * WIDE), nn.Tanh(), nn.Linear(4 * WIDE, 3))
    module = Counting(net, step, lambda m: torch.optim.SGD(m.parameters(), 1e-3))
    check_against_cross_validation(module, DataLoader(classes(32), 16), folds=2, method="refit")


@pytest.mark.parametrize("method", ["exact", "refit"])
def test_no_backward_pass_goes_through_cudnns_rnn_in_eval_mode(method):
    passes = io.StringIO()  # which no rerun rolls back

    def note(layer, _, output):
        if not layer.training and torch.backends.cudnn.enabled and output[0].requires_grad:
            output[0].register_hook(lambda _: passes.write("x") and None)

    def step(module, batch):
        return F.cross_entropy(module.net(batch[0])[0][:, -1], batch[1])

    rnn = nn.GRU(4, 3, batch_first=True)
    rnn.register_forward_hook(note)
    watched(
        Module(rnn, step), DataLoader(classes(12, (5, 4)), 6), folds=2, method=method, patience=3
    )
    assert not passes.getvalue()


def test_data_parallel_is_refused():
    net = nn.DataParallel(mlp())
    net.device_ids = [0, 1]
    with pytest.raises(IACVError, match="DataParallel runs the model on several devices"):
        watched(Module(net), DataLoader(classes(), 4))


@pytest.mark.parametrize(
    ("net", "capability", "precision", "bits"),
    [
        (nn.Linear(2, 2), (9, 0), "highest", 32),
        (nn.Linear(2, 2), (9, 0), "high", TF32),
        (nn.Conv1d(2, 2, 1), (9, 0), "highest", TF32),
        (nn.GRU(2, 2), (8, 0), "highest", TF32),
        (nn.Conv1d(2, 2, 1), (7, 5), "high", 32),
    ],
)
def test_the_limits_for_tf32_hold_only_where_it_is_used(
    net, capability, precision, bits, monkeypatch
):
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: capability)
    monkeypatch.setattr(torch, "get_float32_matmul_precision", lambda: precision)
    before = hardware.set(Hardware.of(net, torch.device("cuda")))
    try:
        assert coarsest([torch.float32]) == bits
    finally:
        hardware.reset(before)


@pytest.mark.usefixtures("float64")
def test_a_first_call_may_move_a_parameters_attributes():
    """As the 8-bit layers of bitsandbytes do."""

    class Quantized(nn.Parameter):
        pass

    class Layer(nn.Module):
        def __init__(self):
            super().__init__()
            self.weight, self.scale = Quantized(torch.randn(6, 6), requires_grad=False), 1.0
            self.weight.scale = 0.3

        def forward(self, x):
            if getattr(self.weight, "scale", None):
                self.scale, self.weight.scale = self.weight.scale, None
            return x @ self.weight * self.scale

    def made():
        torch.manual_seed(0)
        return Module(mlp(4, 3, Layer()))

    start = made()
    start.net(torch.ones(1, 4))  # a copy would lose the attribute
    check_against_cross_validation(
        made(), DataLoader(classes(), 4), start=start, folds=2, method="refit"
    )
