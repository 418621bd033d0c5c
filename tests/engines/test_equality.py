"""On a loss of per-sample terms, `exact`, `refit` and plain refits are one."""

import copy
from dataclasses import dataclass

import pytest
import torch
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset

from iacv_torch import IACVCallback
from tests import oracle
from tests.kit import Module, classes, close, cross_entropy, fit, mlp, shuffled
from tests.oracle import Diary, check_against_refits, lookup, refit, without_the_fold

pytestmark = pytest.mark.usefixtures("float64")

SAMPLES, TOKENS, CLASSES = 14, 3, 3
CLASS_WEIGHTS = torch.tensor([0.2, 1.0, 3.0], dtype=torch.float64)


def data(seed):
    """Inputs, a label for each token, a mask over the tokens, and a weight for each sample."""
    generator = torch.Generator().manual_seed(seed)
    x = torch.randn(SAMPLES, TOKENS, 4, generator=generator)
    labels = (x[..., :CLASSES] + torch.randn(x[..., :CLASSES].shape, generator=generator)).argmax(2)
    mask = torch.arange(TOKENS) < torch.randint(1, TOKENS + 1, (SAMPLES, 1), generator=generator)
    return TensorDataset(x, labels, mask, torch.rand(SAMPLES, generator=generator) + 0.5)


def entropies(logits, labels):
    """(rows, tokens), spelled without torch's losses."""
    return -logits.log_softmax(2).gather(2, labels[..., None])[..., 0]


def padded(labels, mask):
    return labels.masked_fill(~mask, -100)


@dataclass
class Term:
    """`written` is the user's spelling. The rest says what it means.

    Its value is Σ weight · element, over Σ weight unless it `sums`. All take the batch's logits,
    labels, mask and sample weights. `weight` and `element` are (rows, tokens) or (rows, 1).
    """

    written: object
    weight: object
    element: object = lambda z, y, m, w: entropies(z, y)
    sums: bool = False

    def by_row(self, *parts):
        weight = self.weight(*parts).double()
        element = self.element(*parts)[:, : weight.shape[1]]
        return (weight * element).sum(1), weight.sum(1)


def once(z, y, m, w):
    return torch.ones(len(y), 1)


def activity(z, y, m, w):
    return 0.1 * z.square().sum((1, 2))[:, None]


MEANS = {
    "mean": Term(lambda z, y, m, w: F.cross_entropy(z[:, 0], y[:, 0]), once),
    "sum over n": Term(lambda z, y, m, w: entropies(z, y)[:, 0].sum() / len(y), once),
    "activity": Term(lambda z, y, m, w: 0.1 * z.square().sum((1, 2)).mean(), once, activity),
    "class weights": Term(
        lambda z, y, m, w: F.cross_entropy(z[:, 0], y[:, 0], CLASS_WEIGHTS),
        lambda z, y, m, w: CLASS_WEIGHTS[y[:, :1]],
    ),
    "sample weights": Term(
        lambda z, y, m, w: entropies(z, y)[:, 0] @ w / w.sum(), lambda z, y, m, w: w[:, None]
    ),
    "mask": Term(lambda z, y, m, w: (entropies(z, y) * m).sum() / m.sum(), lambda z, y, m, w: m),
    "selection": Term(lambda z, y, m, w: entropies(z, y)[m].mean(), lambda z, y, m, w: m),
    "ignored tokens": Term(
        lambda z, y, m, w: F.cross_entropy(z.flatten(0, 1), padded(y, m).flatten(), CLASS_WEIGHTS),
        lambda z, y, m, w: CLASS_WEIGHTS[y] * m,
    ),
    "time first": Term(
        lambda z, y, m, w: F.cross_entropy(
            z.transpose(0, 1).flatten(0, 1), padded(y, m).T.flatten()
        ),
        lambda z, y, m, w: m,
    ),
}
SUMS = {
    "sum": Term(lambda z, y, m, w: entropies(z, y)[:, 0].sum(), once, sums=True),
    "summed mask": Term(
        lambda z, y, m, w: (entropies(z, y) * m).sum(), lambda z, y, m, w: m, sums=True
    ),
    "summed tokens": Term(
        lambda z, y, m, w: F.cross_entropy(z.mT, padded(y, m), reduction="sum"),
        lambda z, y, m, w: m,
        sums=True,
    ),
}
TERMS = MEANS | SUMS
OUT_OF_ROW_ORDER = {"selection", "time first"}  # which the traced engine can't mask
PENALTIES = {
    "none": lambda net, rows: 0,
    "ridge": lambda net, rows: 0.05 * sum(weight.square().sum() for weight in net.parameters()),
    "lasso": lambda net, rows: 0.02 * net[0].weight.abs().sum(),
    "over n": lambda net, rows: net[0].weight.norm() ** 2 / rows,
}


def score(terms, parts, size):
    """A sum is scored per sample, or as on a batch of the loader's `size` beside a mean."""
    per_batch = 1 if all(term.sums for term in terms) else size
    total = 0
    for term in terms:
        values, weights = term.by_row(*parts)
        total += values.mean() * per_batch if term.sums else values.sum() / weights.sum()
    return total.item()


@pytest.mark.parametrize("first", TERMS)
@settings(max_examples=4, derandomize=True, deadline=None, database=None, phases=[Phase.generate])
@given(
    others=st.lists(st.sampled_from(list(TERMS)), max_size=1),
    penalty=st.sampled_from(["ridge", "none", "lasso", "over n"]),
    size=st.sampled_from([4, 2, 3, 5, 7, 14]),
    folds=st.sampled_from([3, 2, SAMPLES]),
    seed=st.integers(0, 99),
)
def test_engines_equal_refits(first, others, penalty, size, folds, seed):
    torch.manual_seed(seed)
    terms, penalty, dataset = (
        [TERMS[name] for name in (first, *others)],
        PENALTIES[penalty],
        data(seed),
    )

    def step(module, batch):
        parts = module.net(batch[0]), *batch[1:]
        return sum(term.written(*parts) for term in terms) + penalty(module.net, len(batch[0]))

    def weighted(module, batch, keep):
        loss = penalty(module.net, len(keep))
        for term in terms:
            values, weights = term.by_row(module.net(batch[0]), *batch[1:])
            loss = loss + values @ keep / (1 if term.sums else weights.sum())
        return loss

    net = nn.Sequential(nn.Linear(4, 6), nn.LayerNorm(6), nn.Tanh(), nn.Linear(6, CLASSES))
    start = Module(net, step, lambda m: torch.optim.SGD(m.parameters(), 0.02, momentum=0.5))
    methods = ("auto" if OUT_OF_ROW_ORDER & {first, *others} else "exact", "refit")
    callbacks = [IACVCallback(method=name, folds=folds, prefix=name) for name in methods]
    module, diary = copy.deepcopy(start), Diary(lookup(dataset))
    fit(module, DataLoader(dataset, size, shuffle=True), *callbacks, diary)

    x, *rest = dataset.tensors
    held_out = torch.zeros(SAMPLES, TOKENS, CLASSES)
    for fold in range(folds):
        left_out = callbacks[0].fold_ids == fold
        refitted = refit(start, diary.steps, left_out, weighted)
        held_out[left_out] = refitted.net(x[left_out]).detach()
        for callback in callbacks:
            shadow = {name: stack[fold] for name, stack in callback.shadow_parameters().items()}
            close(shadow, dict(refitted.named_parameters()), 1e-7)
    exact, by_refit = (callback.history[-1] for callback in callbacks)
    close(exact["loo_loss"], score(terms, (held_out, *rest), size), 1e-7)
    close(exact["train_loss"], score(terms, (module.net(x), *rest), size), 1e-7)
    close(by_refit, exact, 1e-7)
    close(callbacks[1].loo_losses, callbacks[0].loo_losses, 1e-7)


@pytest.mark.parametrize("method", ["exact", "refit"])
@pytest.mark.parametrize("size", [4, 7])
def test_batch_norm_and_a_penalty(method, size):
    """Batches of four leave some shadows too few rows, and then the penalty goes too."""
    module = Module(mlp(4, 3, nn.BatchNorm1d(6)), lambda m, b: cross_entropy(m, b) + ridge(m))
    kept_rows = without_the_fold(oracle.entropies)

    def weighted(module, batch, keep):
        return kept_rows(module, batch, keep) + ridge(module)

    loader, groups = DataLoader(classes(14), size), torch.arange(14) // 5
    settings = {"method": method, "folds": groups}
    check_against_refits(module, loader, weighted, oracle.entropies, settings=settings)


@pytest.mark.parametrize("method", ["auto", "refit"])
@pytest.mark.filterwarnings("ignore:The step's loss has changed")
def test_a_penalty_that_begins_later(method):
    def penalty(module):
        epoch = module.epoch if hasattr(module, "epoch") else module.current_epoch
        return ridge(module) if epoch else 0

    def weighted(module, batch, keep):
        return (oracle.entropies(module, batch) * keep).mean() + penalty(module)

    module = Module(mlp(), lambda m, b: cross_entropy(m, b) + penalty(m))
    settings = {"method": method, "folds": 3}
    check_against_refits(module, shuffled(classes()), weighted, oracle.entropies, settings=settings)


@pytest.mark.parametrize("method", ["exact", "refit"])
@pytest.mark.parametrize("rare", [0, 37])
def test_one_ignored_label_that_no_probe_meets(method, rare):
    x, y = classes(60).tensors
    y[rare] = -100

    def weighted(module, batch, keep):
        return oracle.entropies(module, batch) @ keep / (batch[1] >= 0).sum()

    loader, settings = DataLoader(TensorDataset(x, y), 20), {"method": method, "folds": 3}
    check_against_refits(Module(mlp()), loader, weighted, settings=settings)


def ridge(module):
    return PENALTIES["ridge"](module.net, None)
