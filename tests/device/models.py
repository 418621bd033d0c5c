"""Small models with their data, and a run of one that can be repeated on another device."""

import torch
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader

from tests.kit import Module, classes, close, cross_entropy, curve, mlp, sgd, watched


class Recurrent(nn.Module):
    def __init__(self, kind, **options):
        super().__init__()
        self.rnn, self.head = kind(2, 3, batch_first=True, **options), nn.Linear(3, 3)

    def forward(self, x):
        return self.head(self.rnn(x)[0][:, -1])


class Attending(nn.Module):
    def __init__(self, dropout=0.0):
        super().__init__()
        self.layer = nn.TransformerEncoderLayer(8, 1, 4, 0.0, batch_first=True)
        self.layer.self_attn.dropout = dropout
        self.head = nn.Linear(8, 3)

    def forward(self, x):
        return self.head(self.layer(x).mean(1))


class FirstToken(nn.Module):
    """Dropout gets a view with gaps."""

    def __init__(self):
        super().__init__()
        self.body, self.drop, self.head = nn.Linear(2, 6), nn.Dropout(0.3), nn.Linear(6, 3)

    def forward(self, x):
        return self.head(self.drop(self.body(x).tanh()[:, 1]))


def cnn():
    features = nn.Conv2d(1, 2, 3), nn.BatchNorm2d(2), nn.Tanh(), nn.MaxPool2d(2)
    return nn.Sequential(*features, nn.Flatten(), nn.Linear(8, 3))


# Each with the shape of one sample.
MODELS = {
    "linear": (lambda: nn.Linear(4, 3), (4,)),
    "mlp": (mlp, (4,)),
    "dropout": (lambda: mlp(4, 3, nn.Dropout(0.3)), (4,)),
    "cnn": (cnn, (1, 6, 6)),
    "lstm": (lambda: Recurrent(nn.LSTM), (2, 2)),
    "gru": (lambda: Recurrent(nn.GRU), (2, 2)),
    "gru without bias": (lambda: Recurrent(nn.GRU, bias=False), (2, 2)),
    "attention": (Attending, (2, 8)),
    "attention with dropout": (lambda: Attending(0.3), (2, 8)),
    "first token": (FirstToken, (3, 2)),
}


def problem(name, step=cross_entropy, optimizer=sgd, samples=12, batch_size=6):
    torch.manual_seed(0)
    make, shape = MODELS[name]
    return Module(make(), step, optimizer), DataLoader(classes(samples, shape), batch_size)


def run(name, trainer=None, step=cross_entropy, optimizer=sgd, **settings):
    return watched(*problem(name, step, optimizer), trainer=trainer, **{"folds": 3} | settings)


def diverging_search(trainer, method):
    """The curve of a search in which one setting soon gives NaN for a probability."""

    def step(module, batch):
        chances = module.net(batch[0]).sum(1).sigmoid()
        return F.binary_cross_entropy(chances, (batch[1] > 0).float())

    module, loader = problem("mlp", step, lambda m: torch.optim.AdamW(m.parameters(), 0.02), 48)
    return curve(watched(module, loader, 2, trainer, method=method, folds=3, search={"lr": [1e9]}))


def method_of(callback):
    return callback.state_dict()["record"]["plan"]["method"]


def same_results(found, expected, tolerance=1e-4):
    for key in ("loo_loss", "train_loss"):
        close(curve(found, key), curve(expected, key), tolerance)
    close(found.loo_losses, expected.loo_losses, tolerance)
    shadows = found.shadow_parameters()
    for name, weights in expected.shadow_parameters().items():
        spread = weights - weights.mean(0)
        ours = shadows[name].cpu() - shadows[name].cpu().mean(0)
        assert torch.dist(ours, spread) <= 10 * tolerance * spread.norm() + 1e-6, name
