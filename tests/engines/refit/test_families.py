"""Steps that no trace can follow, against cross-validation by hand."""

import copy

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.nn.utils import rnn
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DataLoader, TensorDataset, default_collate

from tests.kit import Module, adam, classes, close, cross_entropy, curve, mlp, numbers, watched
from tests.oracle import check_against_cross_validation

pytestmark = [
    pytest.mark.usefixtures("float64"),
    pytest.mark.filterwarnings("ignore:.*torch.jit.script.*"),
]
both = pytest.mark.parametrize("method", ["auto", "refit"])


def cox(m, b):
    risk, time = m.net(b[0])[:, 0], b[1]
    at_risk = time[None] >= time[:, None]
    return (torch.where(at_risk, risk[None], -torch.inf).logsumexp(1) - risk).mean()


def dice(m, b):
    p, y = m.net(b[0]).sigmoid(), (b[0][:, :3] + b[1][:, None] > 0).double()
    return 1 - (2 * (p * y).sum() + 1) / (p.sum() + y.sum() + 1)


def contrastive(m, b):
    first, second = (F.normalize(m.net(x), dim=1) for x in (b[0], b[0].flip(1)))
    return F.cross_entropy(first @ second.T / 0.5, torch.arange(len(first)))


def triplet(m, b):
    z = m.net(b[0])
    return F.triplet_margin_loss(z, m.net(b[0] * 0.5), z.roll(1, 0))


def ranking(m, b):
    score, sign = m.net(b[0])[:, 0], (b[1][:, None] - b[1]).sign()
    return F.softplus(-sign * (score[:, None] - score)).mean()


def hard_examples(m, b):
    losses = (m.net(b[0])[:, 0] - b[1]).square()
    return losses.topk((len(losses) + 1) // 2).values.mean()


def ctc(m, b):
    scores = m.net(torch.stack([b[0], -b[0], b[0].flip(1)])).log_softmax(2)
    target = (b[0][:, :2] > 0).long() + 1
    return F.ctc_loss(scores, target, torch.full((len(target),), 3), 1 + (b[1] > 0).long())


def mixed_in_the_step(m, b):
    x, y = (0.7 * part + 0.3 * part.flip(0) for part in b)
    return F.mse_loss(m.net(x)[:, 0], y)


def through_numpy(m, b):
    losses = (m.net(b[0])[:, 0] - b[1]).square()
    return (torch.from_numpy(1 - np.exp(-losses.detach().numpy())) * losses).mean()


def through_a_number(m, b):
    losses = (m.net(b[0])[:, 0] - b[1]).square()
    return losses.mean() / (1 + losses.mean().item())


class StraightThrough(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return x.clamp(-0.1, 0.1)

    @staticmethod
    def backward(ctx, slope):
        return slope


class Clipped(torch.autograd.Function):
    """At the starting weights its backward pass clips nothing."""

    @staticmethod
    def forward(ctx, x):
        return x.clone()

    @staticmethod
    def backward(ctx, slope):
        return slope.clamp(-0.6, 0.6)


def selected(m, b):
    error = m.net(b[0])[:, 0] - b[1]
    return error[error > 0].square().sum() / len(error) + error.abs().mean()


def reentrant(m, b):
    output = checkpoint(m.net, b[0].clone().requires_grad_(), use_reentrant=True)
    return F.mse_loss(output[:, 0], b[1]).sqrt()


def input_gradient(m, b):
    x = b[0].clone().requires_grad_()
    (slope,) = torch.autograd.grad(m.net(x).sum(), x, create_graph=True)
    return (slope[:, 0] - b[1]).square().mean().sqrt()


def rare_events(m, b):
    """Most batches have no event, and a loss of zero."""
    risk, event = m.net(b[0])[:, 0], b[1] > 1.5
    return ((risk.logsumexp(0) - risk) * event).sum() / event.sum().clamp(min=1)


def branching(m, b):
    loss = F.mse_loss(m.net(b[0])[:, 0], b[1])
    return loss if loss.item() > 0.9 else loss / 2


LOSSES = {
    **{step.__name__: step for step in (rare_events, branching)},
    **{step.__name__: step for step in (cox, dice, contrastive, triplet, ranking, hard_examples)},
    **{step.__name__: step for step in (ctc, mixed_in_the_step, through_numpy, through_a_number)},
    **{step.__name__: step for step in (selected, reentrant, input_gradient)},
    "rmse": lambda m, b: F.mse_loss(m.net(b[0])[:, 0], b[1]).sqrt(),
    "nanmean": lambda m, b: (m.net(b[0])[:, 0] - b[1]).square().nanmean(),
    "custom backward": lambda m, b: F.mse_loss(StraightThrough.apply(m.net(b[0]))[:, 0], b[1]),
    "clipping backward": lambda m, b: F.mse_loss(Clipped.apply(m.net(b[0]))[:, 0], b[1]),
    "labels centred": lambda m, b: F.mse_loss(m.net(b[0])[:, 0], b[1] - b[1].mean()),
}


@both
@pytest.mark.parametrize("name", LOSSES)
def test_loss(name, method):
    module, loader = Module(mlp(), LOSSES[name], adam), DataLoader(numbers(20), 8)
    callback = check_against_cross_validation(module, loader, method=method)
    is_traced = (name, method) == ("ctc", "auto")
    assert ("exact rule, leave" if is_traced else "refit engine, 3 folds") in callback.summary()


def ragged(n=20):
    generator = torch.Generator().manual_seed(2)
    return [(torch.randn(2 + i % 4, 4, generator=generator), i % 3) for i in range(n)]


def joined(samples):
    owner = torch.cat([torch.full((len(x),), row) for row, (x, _) in enumerate(samples)])
    return torch.cat([x for x, _ in samples]), owner, torch.tensor([y for _, y in samples])


def pooled(m, b):
    nodes = m.net(b[0])
    return F.cross_entropy(nodes.new_zeros(len(b[2]), 3).index_add(0, b[1], nodes), b[2])


def packed(samples):
    xs, ys = zip(*sorted(samples, key=lambda sample: -len(sample[0])), strict=True)
    return rnn.pack_sequence(xs), torch.tensor(ys)


def bags(samples):
    words = [(x[:, 0].abs() * 3).long() % 7 for x, _ in samples]
    starts = torch.tensor([0, *map(len, words[:-1])]).cumsum(0)
    return torch.cat(words), starts, torch.tensor([y for _, y in samples])


def crops(samples):
    x, y = default_collate([(x[:2], y) for x, y in samples])
    return x.transpose(0, 1).flatten(0, 1), y.repeat(2)


def cut_mix(samples):
    x, y = default_collate([(x[0], y) for x, y in samples])
    soft = F.one_hot(y, 3).double()
    return torch.cat([x[:, :2], x.roll(1, 0)[:, 2:]], 1), (soft + soft.roll(1, 0)) / 2


class Detector(nn.Module):
    """It gives its loss only in train mode."""

    def __init__(self):
        super().__init__()
        self.boxes = mlp()

    def forward(self, images, labels):
        scores = torch.stack([self.boxes(image).mean(0) for image in images])
        return {"class": F.cross_entropy(scores, torch.tensor(labels))} if self.training else scores


BATCHES = {
    "joined graphs": (mlp, pooled, joined, 8),
    "packed": (
        lambda: nn.GRU(4, 3),
        lambda m, b: F.cross_entropy(m.net(b[0])[1][0], b[1]),
        packed,
        8,
    ),
    "lists": (
        mlp,
        lambda m, b: cross_entropy(m, (torch.stack([x[0] for x in b[0]]), torch.tensor(b[1]))),
        lambda samples: tuple(zip(*samples, strict=True)),
        8,
    ),
    "bags": (
        lambda: nn.EmbeddingBag(7, 3),
        lambda m, b: F.cross_entropy(m.net(*b[:2]), b[2]),
        bags,
        8,
    ),
    "crops": (mlp, cross_entropy, crops, 8),
    "cutmix": (mlp, cross_entropy, cut_mix, 8),
    "ragged": (mlp, lambda m, b: cross_entropy(m, (b[0].mean(1), b[1])), default_collate, 1),
    "pairs": (mlp, pooled, joined, 2),
}


@both
@pytest.mark.parametrize("name", BATCHES)
def test_batch(name, method):
    net, step, collate, size = BATCHES[name]
    loader = DataLoader(ragged(), size, collate_fn=collate)
    check_against_cross_validation(Module(net(), step, adam), loader, method=method)


@both
def test_a_detector_is_scored_with_its_layers_in_eval_mode(method):
    module = Module(Detector(), lambda m, b: m.net(*b)["class"], adam)
    module.net.boxes.insert(1, nn.BatchNorm1d(6))
    loader = DataLoader(ragged(), 8, collate_fn=lambda samples: tuple(zip(*samples, strict=True)))
    callback = check_against_cross_validation(module, loader, method=method, scored=False)
    module.net.boxes.eval()
    expected = module.net(*zip(*ragged(), strict=True))["class"].item()
    close(callback.history[-1]["train_loss"], expected)


@both
def test_torchscript(method):
    plain = Module(mlp(4, 3, nn.BatchNorm1d(6)), optimizer=adam)
    module = Module(torch.jit.script(copy.deepcopy(plain.net)), optimizer=adam)
    loader = DataLoader(classes(20), 10)
    check_against_cross_validation(module, loader, start=plain, method=method)


@both
def test_lazy_layers(method):
    def build():
        torch.manual_seed(3)
        net = nn.Sequential(nn.LazyLinear(6), nn.LazyBatchNorm1d(), nn.Tanh(), nn.LazyLinear(3))
        return Module(net, optimizer=adam)

    loader = DataLoader(classes(20), 10, generator=torch.Generator())
    start = build()
    start.eval().net(torch.zeros(2, 4))
    check_against_cross_validation(build(), loader, start=start.train(), method=method)


def teaching(m, b):
    student, teacher = m.net
    loss = F.cross_entropy(student(b[0]), b[1]) + F.mse_loss(student(b[0]), teacher(b[0]))
    if m.training:
        with torch.no_grad():
            for old, new in zip(teacher.parameters(), student.parameters(), strict=True):
                old.lerp_(new, 0.5)
    return loss


def centres(m, b):
    scores = m.net(b[0])
    loss = F.cross_entropy(scores - m.centre, b[1])
    m.last_scores = scores.detach()
    if m.training:
        m.centre = (m.centre + scores.detach().mean(0)) / 2
    return loss


@both
def test_each_shadow_has_its_own_teacher(method):
    net = nn.ModuleList([mlp(), mlp().requires_grad_(False)])
    module = Module(net, teaching, lambda m: torch.optim.Adam(m.net[0].parameters(), 0.02))
    check_against_cross_validation(module, DataLoader(classes(20), 10), 3, method=method)


@both
def test_each_shadow_has_its_own_plain_attribute(method):
    module = Module(mlp(), centres, adam)
    module.centre = torch.zeros(3)
    check_against_cross_validation(module, DataLoader(classes(20), 10), method=method)


def sampling(m, b):
    policy = torch.distributions.Categorical(logits=m.net(b[0]))
    return -(policy.log_prob(action := policy.sample()) * (action == b[1])).mean()


@both
@pytest.mark.parametrize(("step", "layers"), [(sampling, ()), (cross_entropy, (nn.RReLU(),))])
def test_draws_that_depend_on_the_weights(step, layers, method):
    """Each shadow draws from the random state that the real step began with."""

    def seeded(m, b):
        torch.manual_seed(int(m.training))
        return step(m, b)

    module = Module(mlp(4, 3, *layers), seeded, adam)
    check_against_cross_validation(module, DataLoader(classes(20), 10), method=method)


def mixup(x, y):
    share, partner = np.random.beta(1, 1), torch.randperm(len(x))
    return share * x + (1 - share) * x[partner], share * y + (1 - share) * y[partner]


def sometimes_mixed(samples):
    batch = default_collate(samples)
    return mixup(*batch) if torch.rand(()) < 0.5 else batch


@pytest.mark.parametrize("collate", [None, sometimes_mixed])
def test_random_mixing_leaks_nothing(collate):
    """The labels are noise, which the real model learns by heart."""
    np.random.seed(0)
    x, y = torch.randn(40, 40), F.one_hot(torch.arange(40) % 2).double()

    def step(m, b):
        return cross_entropy(m, mixup(*b) if m.training and not collate else b)

    module = Module(nn.Linear(40, 2), step, lambda m: torch.optim.Adam(m.parameters(), 0.05))
    loader = DataLoader(TensorDataset(x, y), 20, shuffle=True, collate_fn=collate)
    callback = watched(module, loader, 15)
    assert "refit" in callback.summary()
    assert curve(callback, "train_loss")[-1] < 0.45
    assert all(row["loo_loss"] > np.log(2) - row["loo_stderr"] for row in callback.history)
    assert curve(callback)[-1] > np.log(2)
