"""Whatever a device does, `auto` gives the right curve, by `refit` if it must."""

from unittest import mock

import pytest
import torch
from torch.nn import functional as F

from iacv_torch import IACVCallback, IACVError
from tests.device import quirks
from tests.device.models import diverging_search, method_of, problem, run, same_results
from tests.kit import close, cross_entropy, fit, watched


@pytest.mark.parametrize(("name", "method"), [("mlp", "linearized"), ("cnn", "exact")])
def test_operators_that_are_kept_whole(on_device, stand_in, name, method):
    with quirks.whole_operators(stand_in):
        found = run(name, on_device(), method=method)
    same_results(found, run(name, method=method))


def test_a_whole_linear_keeps_the_closed_form(on_device, stand_in):
    with quirks.whole_operators(stand_in):
        found = watched(*problem("linear", samples=80, batch_size=80), 1, on_device())
    assert method_of(found) == "hessian"


def test_masks_that_follow_the_layout_are_traced(on_device, stand_in):
    with quirks.masks_by_layout(stand_in):
        assert method_of(run("first token", on_device())) == "exact"


@pytest.mark.parametrize(
    ("quirk", "name"),
    [
        (quirks.fused_attention, "attention with dropout"),
        (quirks.masks_by_backend, "dropout"),
        (quirks.unknown_operator, "mlp"),
    ],
)
def test_auto_takes_refit(on_device, stand_in, quirk, name):
    with quirk(stand_in):
        found, expected = (run(name, on_device(), method=m) for m in ("auto", "refit"))
    assert method_of(found) == "refit"
    same_results(found, expected)


def test_a_named_rule_is_told_of_the_fused_dropout(on_device, stand_in):
    message = 'dropout inside attention_mask.*method="refit"'
    with quirks.fused_attention(stand_in), pytest.raises(IACVError, match=message):
        run("attention with dropout", on_device(), method="exact")


def test_attention_with_dropout_is_followed(on_device):
    assert run("attention with dropout", on_device()).loo_losses.isfinite().all()


@pytest.mark.parametrize("method", ["auto", "refit"])
@pytest.mark.parametrize("quirk", [quirks.noise, quirks.tf32])
def test_rounding_is_no_mismatch(on_device, stand_in, quirk, method):
    def step(module, batch):
        module.latest = 4 * module.net(batch[0])  # kept for logging, and never read back
        return F.cross_entropy(module.latest, batch[1], reduction="sum") / 4

    with quirk(stand_in):
        found = run("mlp", on_device(), step, method=method)
    expected = run("mlp", None, step, method=method)
    assert method_of(found) == method_of(expected)
    same_results(found, expected, 5e-3)


@pytest.mark.parametrize("method", ["exact", "refit"])
def test_hidden_writes_are_undone(on_device, stand_in, method):
    def step(module, batch):
        module.small.data.add_(1)
        module.large.data.add_(1)
        return cross_entropy(module, batch)

    def outcome(*callbacks):
        module, loader = problem("cnn", step)
        module.register_buffer("small", torch.zeros(2))
        module.large = torch.zeros(300, 300, device=stand_in.DEVICE)
        fit(module, loader, *callbacks, **on_device())
        return module.state_dict(), module.large.cpu()

    close(outcome(IACVCallback(method=method, folds=3)), outcome(), 0)


@pytest.mark.parametrize("method", ["exact", "refit"])
def test_a_setting_that_diverges_trips_no_kernel(on_device, stand_in, method):
    with quirks.asserting_entropy(stand_in, tripped := mock.Mock()):
        found = diverging_search(on_device(), method)
    tripped.assert_not_called()
    close(found, diverging_search({}, method), 1e-4)
