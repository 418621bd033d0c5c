"""A refusal's first sentence gives the cause, with the user's file and line."""

import pytest
import torch
from torch.nn import functional as F

from iacv_torch import IACVError, IACVWarning
from tests.kit import Module, mlp, numbers, shuffled, watched


def refusal(loss):
    """For (n, 1) outputs and (n,) targets: the first sentence of the refusal."""
    module = Module(mlp(4, 1), lambda m, b: loss(m.net(b[0]), b[1]))
    with pytest.raises(IACVError) as caught:
        watched(module, shuffled(numbers(8)), method="exact")
    return str(caught.value).split(". ")[0]


def place(function, offset=0):
    return f"at test_messages.py:{function.__code__.co_firstlineno + offset}"


ACCIDENTS = [
    lambda z, y: (z - y).square().mean(),
    lambda z, y: F.mse_loss(z, y),
    lambda z, y: F.l1_loss(z[:, 0], y[:, None]),
    lambda z, y: F.smooth_l1_loss(z, y),
    lambda z, y: (z.square() * y.abs()).mean(),
    lambda z, y: -torch.distributions.Normal(z, 1).log_prob(y).mean(),
]
PAIRWISE = [
    lambda z, y: (z[:, 0, None] - z[None, :, 0]).square().mean(),
    lambda z, y: (z - z[:, 0]).square().mean(),
    lambda z, y: F.softplus((z.T - z) * (y[:, None] - y).sign()).mean(),
    lambda z, y: (((y[:, None] <= y) * z[:, 0].exp()).sum(1).log() - z[:, 0]).mean(),
]


@pytest.mark.filterwarnings("ignore:Using a target size")
@pytest.mark.parametrize("loss", ACCIDENTS)
def test_an_accidental_broadcast_is_named_with_its_shapes(loss):
    module = Module(mlp(4, 1), lambda m, b: loss(m.net(b[0]), b[1]))
    with pytest.warns(IACVWarning, match="broadcast") as caught:
        watched(module, shuffled(numbers(8)), folds=2)
    text = str(caught.pop(IACVWarning).message)
    assert all(part in text for part in ("(4, 1)", "(4,)", place(loss)))
    assert "(n, 1) and (n,)" in refusal(loss)


@pytest.mark.parametrize("loss", PAIRWISE)
def test_a_pairwise_matrix_is_no_accident(loss):
    module = Module(mlp(4, 1), lambda m, b: loss(m.net(b[0]), b[1]))
    assert "Warning" not in watched(module, shuffled(numbers(8)), folds=2).summary()
    assert "couples samples" in refusal(loss)


def root(z, y):
    error = F.mse_loss(z[:, 0], y)
    return error.sqrt()


def centred(z, y):
    z = z - z.mean(0)
    return F.mse_loss(z[:, 0], y)


def selected(z, y):
    kept = z[z > -9]
    return kept.sum()


def drawn(z, y):
    draw = z.sigmoid().bernoulli()
    return (z * draw).sum()


def written(z, y):
    z.unfold(0, 1, 1).mul_(2)
    return z.sum()


@pytest.mark.parametrize("loss", [root, centred])
def test_a_loss_that_couples_samples_is_called_so(loss):
    assert "couples samples" in refusal(loss)


@pytest.mark.parametrize(
    ("loss", "offset", "cause"),
    [
        (selected, 1, "mask computed from"),
        (drawn, 1, "depends on the weights"),
        (written, 1, "can't be recorded"),
    ],
)
def test_each_cause_has_its_line(loss, offset, cause):
    sentence = refusal(loss)
    assert cause in sentence and sentence.endswith(place(loss, offset))
