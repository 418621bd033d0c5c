"""A trace's terms, and the comparison that holds a trace to the step, without a Trainer."""

import pytest
import torch
from torch.nn import functional as F

from iacv_torch.engines.traced.agreement import Comparison
from iacv_torch.errors import IACVError
from iacv_torch.step.masking import masked
from iacv_torch.trace.reader import Reader
from tests.kit import classes, close, mlp
from tests.step.bench import Bench

pytestmark = pytest.mark.usefixtures("float64")


def read(loss):
    case = Bench(mlp(), loss, classes(16))
    reader, step = (
        Reader(case.sandbox, case.layout),
        masked(case.step, case.form(), 8, torch.ones(())),
    )
    capture = reader.capture(lambda: [step], case.batch, 8, case.real.start)
    capture.finish(case.step(case.batch))
    return case, reader.read(capture)


def compare(loss):
    case, reading = read(loss)
    with case.reruns.session():
        Comparison(reading, case.trials, case.learned.training).require()
    return reading


def entropies(net, batch):
    return F.cross_entropy(net(batch[0]), batch[1], reduction="none")


def ridge(net):
    return net[0].weight.square().sum()


def two_terms(net, batch):
    return 1 + entropies(net, batch).mean() + 0.1 * net(batch[0]).square().sum() + ridge(net)


def test_masking_the_terms_leaves_the_divisors_and_the_penalty():
    case, reading = read(two_terms)
    trace, keep = reading.trace, torch.tensor([1.0, 0, 0, 1, 1, 0, 1, 1])
    (found,) = trace.function([trace.loss], [trace.keep])(
        [keep], reading.weights, [], reading.constants
    )
    values = entropies(case.net, case.batch) / 8 + 0.1 * case.net(case.batch[0]).square().sum(1)
    assert len(trace.terms) == 2
    close(found, (1 + values @ keep + ridge(case.net)).detach())


def test_without_its_terms_the_loss_is_its_penalty_and_its_constant():
    case, reading = read(two_terms)
    penalty = reading.trace.function([reading.trace.loss], reading.trace.terms)
    (found,) = penalty([torch.zeros(8)] * 2, reading.weights, [], reading.constants)
    close(found, 1 + ridge(case.net).detach())


def test_a_loss_that_is_not_linear_in_its_rows_has_no_terms():
    with pytest.raises(IACVError, match=r"A part of the loss at test_agreement\.py"):
        read(lambda net, batch: entropies(net, batch).mean().sqrt())


def test_a_true_trace_agrees():
    assert len(compare(two_terms).trace.terms) == 2


def test_a_value_that_left_torch_is_found_at_other_weights():
    def loss(net, batch):
        losses = entropies(net, batch)
        return (losses * torch.from_numpy(losses.detach().numpy())).mean()

    with pytest.raises(IACVError, match="leaves torch"):
        compare(loss)


@pytest.mark.parametrize(
    "mixed",
    [
        lambda x: x + 0 * x.mean(0),
        lambda x: x + 0 * x.roll(1, 0),
        lambda x: x + 0 * x.cumsum(0),
        lambda x: x + 0 * (x < x.median()),
        lambda x: x + 0 * x.argmax(0),
        lambda x: x + 0 * x.nanmean(0),
        lambda x: x + 0 * x.kthvalue(2, 0).values,
        lambda x: x + 0 * x.mean(0).nan_to_num(),
        lambda x: torch.where(x.abs() > 99, x.mean(0), x),
        lambda x: (x.view(-1, 2, 4) + 0 * x.view(-1, 2, 4).flip(1)).flatten(0, 1),
    ],
)
def test_rows_that_mix_behind_a_factor_of_zero_are_found(mixed):
    with pytest.raises(IACVError, match=r"would reach the others at test_agreement\.py"):
        read(lambda net, batch: entropies(net, (mixed(batch[0]), batch[1])).mean())


@pytest.mark.parametrize(
    "of_labels",
    [
        lambda y: F.one_hot(y, 4).double().mean(0),
        lambda y: y.bincount(minlength=3)[y][:, None],
        lambda y: (y == 9).sum(),
    ],
)
def test_so_are_statistics_of_whole_numbers(of_labels):
    def loss(net, batch):
        return entropies(net, (batch[0] + 0 * of_labels(batch[1]), batch[1])).mean()

    with pytest.raises(IACVError, match="would reach the others"):
        read(loss)


@pytest.mark.parametrize(
    "within_rows",
    [
        lambda x, y: x.sort(1).values,
        lambda x, y: x * (x > x.median(1, keepdim=True).values),
        lambda x, y: x.gather(1, x.argsort(1)),
        lambda x, y: x * F.one_hot(y, 4),
        lambda x, y: x * torch.arange(3.0)[y, None],
        lambda x, y: x + x[torch.arange(len(y)), y][:, None],
        lambda x, y: torch.linalg.svdvals(x.view(-1, 2, 2)).repeat(1, 2),
    ],
)
def test_what_stays_within_a_row_is_no_mixing(within_rows):
    assert compare(lambda net, b: entropies(net, (within_rows(*b), b[1])).mean()).trace.terms
