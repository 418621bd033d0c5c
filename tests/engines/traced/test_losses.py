"""Each way of writing a loss: exact shadows against refits, and the score against its formula."""

import pytest
import torch
from pytorch_lightning.callbacks import LambdaCallback
from torch import nn
from torch.nn import functional as F
from torch.utils.data import TensorDataset
from torchmetrics import MeanSquaredError

from iacv_torch import IACVCallback, IACVError
from tests.kit import Module, adam, classes, close, curve, fit, mlp, numbers, shuffled, watched
from tests.oracle import check_against_refits, entropies, mean_of

pytestmark = pytest.mark.usefixtures("float64")

WEIGHTS = torch.tensor([0.2, 1.0, 3.0], dtype=torch.float64)


def out(module, batch):
    return module.net(batch[0]).squeeze(-1)


def ridge(module):
    return 0.05 * sum(p.square().sum() for p in module.parameters())


def errors(module, batch):
    return (out(module, batch) - batch[1]) ** 2


def logistic(module, batch):
    z = out(module, batch)
    return F.softplus(z) - (batch[1] > 0) * z


def label(batch):
    return (batch[1] > 0).double()


def smoothed(module, batch):
    return 0.9 * entropies(module, batch) - 0.1 * module.net(batch[0]).log_softmax(1).mean(1)


def huber(module, batch):
    size = (out(module, batch) - batch[1]).abs()
    return torch.where(size < 0.7, size**2 / 2, 0.7 * (size - 0.35))


def focal(module, batch):
    return (1 - (-entropies(module, batch)).exp()) ** 2 * entropies(module, batch)


# name: (the step, its per-sample losses, whether it sums, its penalty)
CLASSIFYING = {
    "cross-entropy": (lambda m, b: F.cross_entropy(m.net(b[0]), b[1]), entropies, False, None),
    "summed": (
        lambda m, b: F.cross_entropy(m.net(b[0]), b[1], reduction="sum"),
        entropies,
        True,
        None,
    ),
    "summed, then divided": (
        lambda m, b: entropies(m, b).sum() / len(b[1]),
        entropies,
        False,
        None,
    ),
    "dict": (lambda m, b: {"loss": entropies(m, b).mean(), "n": 1}, entropies, False, None),
    "smoothing": (
        lambda m, b: F.cross_entropy(m.net(b[0]), b[1], label_smoothing=0.1),
        smoothed,
        False,
        None,
    ),
    "soft labels": (
        lambda m, b: F.cross_entropy(m.net(b[0]), F.one_hot(b[1], 3).double()),
        entropies,
        False,
        None,
    ),
    "penalty": (
        lambda m, b: F.cross_entropy(m.net(b[0]), b[1]) + ridge(m),
        entropies,
        False,
        ridge,
    ),
    "indexed": (
        lambda m, b: -m.net(b[0]).log_softmax(1)[torch.arange(len(b[1])), b[1]].mean(),
        entropies,
        False,
        None,
    ),
    "scattered": (
        lambda m, b: (
            -(torch.zeros(len(b[1]), 3).scatter_(1, b[1][:, None], 1) * m.net(b[0]).log_softmax(1))
            .sum(1)
            .mean()
        ),
        entropies,
        False,
        None,
    ),
    "focal": (lambda m, b: focal(m, b).mean(), focal, False, None),
    "python loop": (
        lambda m, b: (
            sum(F.cross_entropy(z, y) for z, y in zip(m.net(b[0]), b[1], strict=True)) / len(b[1])
        ),
        entropies,
        False,
        None,
    ),
}
REGRESSING = {
    "mse": (lambda m, b: F.mse_loss(out(m, b), b[1]), errors, False, None),
    "summed mse": (lambda m, b: F.mse_loss(out(m, b), b[1], reduction="sum"), errors, True, None),
    "squeezed": (
        lambda m, b: F.mse_loss(m.net(b[0]).squeeze(), b[1].squeeze()) + ridge(m),
        errors,
        False,
        ridge,
    ),
    "norm": (lambda m, b: (out(m, b) - b[1]).norm() ** 2, errors, True, None),
    "dot": (lambda m, b: (r := out(m, b) - b[1]) @ r / len(r), errors, False, None),
    "huber": (lambda m, b: F.huber_loss(out(m, b), b[1], delta=0.7), huber, False, None),
    "l1": (lambda m, b: F.l1_loss(out(m, b), b[1]), lambda m, b: errors(m, b).sqrt(), False, None),
    "logits": (
        lambda m, b: F.binary_cross_entropy_with_logits(out(m, b), label(b)),
        logistic,
        False,
        None,
    ),
    "probabilities": (
        lambda m, b: F.binary_cross_entropy(out(m, b).sigmoid(), label(b)),
        logistic,
        False,
        None,
    ),
    "distribution": (
        lambda m, b: -torch.distributions.Bernoulli(logits=out(m, b)).log_prob(label(b)).mean(),
        logistic,
        False,
        None,
    ),
    "constant": (
        lambda m, b: 1 - (-errors(m, b)).exp().mean(),
        lambda m, b: 1 - (-errors(m, b)).exp(),
        False,
        None,
    ),
    "torchmetrics": (lambda m, b: m.metric(out(m, b), b[1]), errors, False, None),
}


@pytest.mark.parametrize("method", ["exact", "refit"])
@pytest.mark.parametrize("name", [*CLASSIFYING, *REGRESSING])
def test_loss_form(name, method):
    step, per_sample, sums, penalty = (CLASSIFYING | REGRESSING)[name]
    dataset, outputs = (classes(9), 3) if name in CLASSIFYING else (numbers(9), 1)
    module = Module(mlp(4, outputs), step, adam)
    module.metric = MeanSquaredError().set_dtype(torch.float64)

    def weighted(module, batch, keep):
        total = (per_sample(module, batch) * keep).sum() / (1 if sums else len(keep))
        return total + (penalty(module) if penalty else 0)

    # Nine samples in fours: the last batch holds one, and the features are as many as the rows.
    loader, settings = shuffled(dataset), {"method": method}
    callback = check_against_refits(module, loader, weighted, per_sample, settings=settings)
    row, losses = callback.history[-1], callback.loo_losses
    close(row["loo_loss"], losses.mean().item())
    close(row["loo_stderr"], losses.std().item() / 3)
    close(row["train_loss"], per_sample(module, dataset.tensors).mean().item())


@pytest.mark.parametrize("reduction", ["mean", "sum"])
def test_class_weights_and_ignored_labels(reduction):
    x, y = classes(12).tensors
    y[[2, 7]] = -100
    mass = WEIGHTS[y.clamp(min=0)] * (y >= 0)

    def weighted(module, batch, keep):
        mass = WEIGHTS[batch[1].clamp(min=0)] * (batch[1] >= 0)
        return (entropies(module, batch) * mass * keep).sum() / (
            mass.sum() if reduction == "mean" else 1
        )

    def per_sample(module, batch):
        return entropies(module, batch).masked_fill(batch[1] < 0, torch.nan)

    module = Module(
        mlp(), lambda m, b: F.cross_entropy(m.net(b[0]), b[1], WEIGHTS, reduction=reduction)
    )
    callback = check_against_refits(module, shuffled(TensorDataset(x, y)), weighted, per_sample)
    close(curve(callback)[-1], ((callback.loo_losses * mass).nansum() / mass.sum()).item())


@pytest.mark.parametrize("form", ["ignore_index", "multiplied", "selected"])
def test_per_token_loss_is_a_mean_over_tokens(form):
    x, y = torch.randn(10, 5, 4), torch.randint(3, (10, 5))
    lengths = torch.randint(1, 6, (10,))
    y[torch.arange(5) >= lengths[:, None]] = -100

    def tokens(module, batch):
        return F.cross_entropy(module.net(batch[0]).transpose(1, 2), batch[1], reduction="none")

    def step(module, batch):
        scores, real = module.net(batch[0]), batch[1] >= 0
        if form == "multiplied":
            return (tokens(module, batch) * real).sum() / real.sum().clamp(min=1)
        if form == "selected":
            return F.cross_entropy(scores[real], batch[1][real])
        return F.cross_entropy(scores.view(-1, 3), batch[1].view(-1))

    callback = check_against_refits(
        Module(mlp(), step),
        shuffled(TensorDataset(x, y), 5),
        lambda m, b, keep: tokens(m, b).sum(1) @ keep / (b[1] >= 0).sum(),
        lambda m, b: tokens(m, b).sum(1) / (b[1] >= 0).sum(1),
        settings={"method": "auto", "folds": "loo"} if form == "selected" else None,
    )
    close(curve(callback)[-1], ((callback.loo_losses * lengths).sum() / lengths.sum()).item())


def test_per_pixel_loss():
    dataset = TensorDataset(torch.randn(7, 2, 3, 3), torch.randint(3, (7, 3, 3)))

    def per_sample(module, batch):
        return entropies(module, batch).mean((1, 2))

    module = Module(nn.Conv2d(2, 3, 3, padding=1))
    check_against_refits(module, shuffled(dataset, 3), mean_of(per_sample), per_sample)


def test_a_mean_plus_a_sum_is_scored_at_the_loaders_batch_size():
    def activity(module, batch):
        return 0.1 * module.net(batch[0]).square().sum(1)

    check_against_refits(
        Module(mlp(), lambda m, b: entropies(m, b).mean() + activity(m, b).sum()),
        shuffled(classes(10)),
        lambda m, b, keep: (entropies(m, b) * keep).mean() + activity(m, b) @ keep,
        lambda m, b: entropies(m, b) + 4 * activity(m, b),
    )


def mixup(module, batch):
    order = torch.arange(len(batch[1])).roll(1)
    scores = module.net(0.7 * batch[0] + 0.3 * batch[0][order])
    return 0.7 * F.cross_entropy(scores, batch[1]) + 0.3 * F.cross_entropy(scores, batch[1][order])


def contrastive(module, batch):
    z = module.net(batch[0])
    return F.cross_entropy(z @ z.T, torch.arange(len(z)))


def cox(module, batch):
    risk = module.net(batch[0])[batch[0][:, 0].argsort(), 0]
    return (risk.logcumsumexp(0) - risk).mean()


COUPLED = {
    "mixup": mixup,
    "contrastive": contrastive,
    "cox": cox,
    "root": lambda m, b: entropies(m, b).mean().sqrt(),
    "hardest": lambda m, b: entropies(m, b).topk(2).values.mean(),
    "centred": lambda m, b: F.cross_entropy((z := m.net(b[0])) - z.mean(0), b[1]),
    "distances": lambda m, b: torch.cdist(z := m.net(b[0]), z).exp().mean(),
    "broadcast by mistake": lambda m, b: (m.net(b[0])[:, :1] - b[1]).square().mean(),
}


@pytest.mark.parametrize("name", COUPLED)
def test_coupled_losses_are_refused_before_any_update(name):
    module = Module(mlp(), COUPLED[name])
    before = module.net[0].weight.clone()
    with pytest.raises(IACVError, match="couples samples"):
        watched(module, shuffled(classes(12)), method="exact")
    assert torch.equal(module.net[0].weight, before)


@pytest.mark.parametrize("sums", [False, True])
def test_loss_fn_stands_in_for_a_step_that_cannot_be_read(sums):
    def step(module, batch):
        total = entropies(module, batch).sum().square().sqrt()
        return total / (1 if sums else len(batch[1])) + ridge(module)

    check_against_refits(
        Module(mlp(), step),
        shuffled(classes(9)),
        lambda m, b, keep: entropies(m, b) @ keep / (1 if sums else len(keep)) + ridge(m),
        entropies,
        settings={"loss_fn": lambda m, b: {"loss": entropies(m, b), "penalty": ridge(m)}},
    )


@pytest.mark.parametrize(
    ("loss_fn", "message"),
    [
        (focal, "doesn't match the step"),
        (lambda m, b: entropies(m, b).mean(), "one loss per sample"),
    ],
)
def test_a_wrong_loss_fn_is_refused(loss_fn, message):
    with pytest.raises(IACVError, match=message):
        watched(Module(mlp()), shuffled(classes()), loss_fn=loss_fn)


@pytest.mark.parametrize("kept_as", ["buffer", "number"])
def test_scoring_follows_a_changed_weight_of_a_rare_class(kept_as):
    x, y = classes(40, count=2).tensors
    y[7] = 2

    def step(module, batch):
        weight = module.weight if kept_as == "buffer" else torch.tensor([1, 1, module.rare])
        return F.cross_entropy(module.net(batch[0]), batch[1], weight)

    def reweight(trainer, module):
        module.weight[2] = module.rare = 1.0 + 20 * trainer.current_epoch

    module, callback = Module(mlp(), step), IACVCallback(folds=4)
    module.register_buffer("weight", torch.ones(3))
    hook = LambdaCallback(on_train_epoch_start=reweight)
    fit(module, shuffled(TensorDataset(x, y), 8), hook, callback, epochs=3)
    expected = F.cross_entropy(module.net(x), y, module.weight).item()
    close(callback.history[-1]["train_loss"], expected)
