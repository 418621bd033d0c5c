"""What the probe makes of a loss, and what follows from that for leaving out and for scoring."""

import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.utils.data import TensorDataset

from iacv_torch.retry import StartOver, until_settled
from iacv_torch.step.leaving_out import LeavingOut
from tests.kit import classes, close, mlp
from tests.step.bench import Bench

pytestmark = pytest.mark.usefixtures("float64")

CLASS_WEIGHTS = torch.tensor([0.2, 1.0, 3.0], dtype=torch.float64)


def bench(loss, net=None, size=8):
    """`loss` takes the network, the per-sample entropies, the logits, the labels and weights."""

    def step(net, batch):
        logits = net(batch[0])
        return loss(net, F.cross_entropy(logits, batch[1], reduction="none"), logits, *batch[1:])

    data = TensorDataset(*classes(24).tensors, torch.linspace(0.5, 3, 24))
    return Bench(net or mlp(), step, data, size)


def ridge(net):
    return 0.1 * sum(weight.square().sum() for weight in net.parameters())


# name: (the loss, each term's growth, whether it has a penalty, whether its divisors are even)
SEPARABLE = {
    "mean": (lambda n, e, z, y, w: e.mean(), [0], False, True),
    "sum": (lambda n, e, z, y, w: e.sum(), [1], False, True),
    "sum over n": (lambda n, e, z, y, w: e.sum() / len(e), [0], False, True),
    "squared norm": (lambda n, e, z, y, w: z.norm() ** 2, [1], False, True),
    "mean and sum": (lambda n, e, z, y, w: e.mean() + z.square().sum(), [0, 1], False, True),
    "penalty": (lambda n, e, z, y, w: e.mean() + ridge(n), [0], True, True),
    "learned scale": (
        lambda n, e, z, y, w: e.mean() * (-n[0].bias[0]).exp() + n[0].bias[0],
        [0],
        True,
        True,
    ),
    "class weights": (
        lambda n, e, z, y, w: F.cross_entropy(z, y, CLASS_WEIGHTS),
        [0],
        False,
        False,
    ),
    "sample weights": (lambda n, e, z, y, w: e @ w / w.sum(), [0], False, False),
}
COUPLED = {
    "root": lambda n, e, z, y, w: e.mean().sqrt(),
    "hardest": lambda n, e, z, y, w: e.topk(2).values.mean(),
    "pairs": lambda n, e, z, y, w: (z @ z.T).square().mean(),
    "centred": lambda n, e, z, y, w: F.cross_entropy(z - z.mean(0), y),
    "ratio": lambda n, e, z, y, w: e.sum() / z.square().sum(),
    "normalized by itself": lambda n, e, z, y, w: (mean := e.mean()) / mean.detach(),
    "clamped far away": lambda n, e, z, y, w: e.mean().clamp(max=5),
    "counted by the weights": lambda n, e, z, y, w: e.sum() / (z.softmax(1)[:, 0].detach()).sum(),
}


@pytest.mark.parametrize("name", SEPARABLE)
def test_terms_penalty_and_divisors(name):
    loss, growths, has_penalty, is_even = SEPARABLE[name]
    form = bench(loss).form()
    assert [term.growth for term in form.terms] == growths
    assert (form.has_penalty, form.is_even) == (has_penalty, is_even)
    assert form.sums == (growths == [1])


@pytest.mark.parametrize("name", COUPLED)
def test_coupled_losses(name):
    assert bench(COUPLED[name]).form().couples


@pytest.mark.parametrize("layer", [nn.BatchNorm1d(6), nn.Dropout(0.5)], ids=type)
def test_batch_statistics_and_masks_are_not_the_loss(layer):
    form = bench(SEPARABLE["penalty"][0], mlp(4, 3, layer.double())).form()
    assert len(form.terms) == 1 and form.has_penalty


@pytest.mark.parametrize("kept", [[0, 2, 3, 7], [5], []])
def test_leaving_out_keeps_the_divisors_and_the_penalty(kept):
    case = bench(lambda n, e, z, y, w: (e @ w / w.sum() + z.square().sum() + ridge(n)) / len(e))
    case.form()
    with case.reruns.session():
        leaving_out = LeavingOut(case.learned.training, case.trials)
        assert leaving_out.hear_whole_batch()
        found = leaving_out.loss(kept, {}).item()
    x, y, w = case.batch
    z = case.net(x)
    values = F.cross_entropy(z, y, reduction="none") * w / w.sum() + z.square().sum(1)
    close(found, ((values[kept].sum() + ridge(case.net)) / 8).item())


def test_a_coupled_loss_is_that_of_the_kept_rows_times_their_share():
    case, kept = bench(COUPLED["root"]), [0, 2, 3]
    case.form()
    with case.reruns.session():
        found = LeavingOut(case.learned.training, case.trials).loss(kept, {}).item()
    close(found, case.step([part[kept] for part in case.batch]).item() * 3 / 8)


@pytest.mark.parametrize("later", ["penalty", "root"])
def test_a_part_that_no_probe_has_met_is_learned_before_it_is_used(later):
    net = mlp()
    net.later = None

    def loss(n, e, z, y, w):
        mean = e.mean()
        return (
            mean + ridge(n) if later == n.later == "penalty" else mean.sqrt() if n.later else mean
        )

    case = bench(loss, net)
    assert not case.form().has_penalty
    net.later = later
    case.trials.start = case.sandbox.step_state()

    def leave_out():
        with case.reruns.session():
            return LeavingOut(case.learned.training, case.trials).loss([0, 1, 2], {})

    with pytest.raises(StartOver):
        leave_out()
    assert until_settled(leave_out) is not None
    form = case.learned.training.form
    assert (form.has_penalty, form.couples) == (later == "penalty", later == "root")


@pytest.mark.parametrize("batches", [[range(8), range(8, 10)], [[3], [0, 1, 2], range(4, 10)]])
@pytest.mark.parametrize("sorts", [False, True])
def test_scored_values_belong_to_their_samples(batches, sorts):
    def loss(n, e, z, y, w):
        order = y.argsort(stable=True) if sorts else torch.arange(len(y))
        return 1 + F.cross_entropy(z[order], y[order], CLASS_WEIGHTS) + ridge(n)

    case = bench(loss)
    scoring, (x, y) = case.learned.scoring, classes(24).tensors
    scoring.prepare(case.step)
    with case.reruns.session(), scoring.learner.evaluating():
        start = case.sandbox.step_state()
        close(scoring.constant(case.step, start), 1.0)
        for samples in map(list, batches):
            found = scoring.batch(case.step, samples, start, seed=0).values({})
            expected = F.cross_entropy(case.net(x), y, CLASS_WEIGHTS, reduction="none").detach()
            close(found.values[0], expected[samples])
            close(found.weighing.sample_weights[0], CLASS_WEIGHTS[y[samples]])
