"""A trace's terms, and the comparison that holds a trace to the step, without a Trainer."""

import pytest
import torch
from torch.nn import functional as F

from iacv_torch.engines.agreement import Comparison
from iacv_torch.engines.traced.objective.reader import Reader
from iacv_torch.errors import IACVError
from tests.kit import classes, close, mlp
from tests.step.bench import Bench

pytestmark = pytest.mark.usefixtures("float64")


def read(loss):
    case = Bench(mlp(), loss, classes(16))
    reader = Reader(case.sandbox, case.layout, loss_fn=None)
    capture = reader.capture(case.step, case.batch, 8, case.real.start)
    capture.finish(case.step(case.batch))
    return case, reader.read(capture)


def compare(loss):
    case, reading = read(loss)
    case.form()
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
    assert len(trace.terms.nodes) == 2
    close(found, (1 + values @ keep + ridge(case.net)).detach())


def test_terms_can_be_rebuilt_without_the_penalty():
    case, reading = read(two_terms)
    loss = reading.trace.terms.rebuild(lambda term: term, penalty=False)
    (found,) = reading.trace.function([loss])([], reading.weights, [], reading.constants)
    close(found, (two_terms(case.net, case.batch) - ridge(case.net)).detach())


def test_a_loss_that_is_not_linear_in_its_rows_has_no_terms():
    with pytest.raises(IACVError, match=r"couples samples at test_agreement\.py"):
        read(lambda net, batch: entropies(net, batch).mean().sqrt())


def test_a_true_trace_agrees():
    assert len(compare(two_terms).trace.terms.nodes) == 2


def test_a_value_that_left_torch_is_found_at_other_weights():
    def loss(net, batch):
        losses = entropies(net, batch)
        return (losses * torch.from_numpy(losses.detach().numpy())).mean()

    with pytest.raises(IACVError, match=r"leaves torch at test_agreement\.py"):
        compare(loss)


def test_a_statistic_of_the_batch_is_found_without_some_rows():
    def loss(net, batch):
        return entropies(net, (batch[0] - batch[0].mean(0), batch[1])).mean()

    with pytest.raises(IACVError, match="Left-out samples would reach the others"):
        compare(loss)
