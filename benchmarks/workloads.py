"""The runs whose time and memory are measured. Their data is random: only its size matters."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import DataLoader, TensorDataset

from benchmarks import networks
from benchmarks.common import Model, OrdinaryModel, cnn, mlp
from iacv_torch.optim import ProximalSGD

Workload = Callable[[], tuple[Model, DataLoader]]


def logistic_data(n: int, p: int) -> tuple[Tensor, Tensor]:
    torch.manual_seed(0)
    x = torch.randn(n, p)
    return x, torch.bernoulli((x[:, :5] @ torch.randn(5, 1)).sigmoid())


class WholeTable(TensorDataset):
    """Hands over a full batch at no cost, so that loading doesn't hide what the callback adds."""

    def __getitems__(self, indices: list[int]) -> tuple[Tensor, ...]:
        whole = len(indices) == len(self) and indices[:9] == list(range(9))
        return self.tensors if whole else self[indices]


def logistic(n: int, p: int, free_loading: bool = False) -> tuple[Model, DataLoader]:
    data = logistic_data(n, p)
    loss = partial(F.binary_cross_entropy_with_logits, reduction="sum")
    model = OrdinaryModel(nn.Linear(p, 1, bias=False), loss, torch.optim.SGD, 0.5 / n)
    if free_loading:
        return model, DataLoader(
            WholeTable(*data), batch_sampler=[list(range(n))], collate_fn=tuple
        )
    return model, DataLoader(TensorDataset(*data), batch_size=n)


def lasso(n: int, p: int) -> tuple[Model, DataLoader]:
    model, loader = logistic(n, p)
    model.optimizer = ProximalSGD
    return model, loader


def classifier(make: Callable[[], nn.Module], n: int, *shape: int) -> tuple[Model, DataLoader]:
    torch.manual_seed(0)
    dataset = TensorDataset(torch.randn(n, *shape), torch.randint(10, (n,)))
    return OrdinaryModel(make()), DataLoader(dataset, batch_size=32, shuffle=True)


def frozen_backbone() -> nn.Module:
    layers = [
        layer
        for before, after in ((3, 32), (32, 64), (64, 128), (128, 128))
        for layer in (nn.Conv2d(before, after, 3, padding=1), nn.ReLU(), nn.MaxPool2d(2))
    ]
    backbone = nn.Sequential(*layers, nn.AdaptiveAvgPool2d(1), nn.Flatten())
    return nn.Sequential(backbone.requires_grad_(False), nn.Linear(128, 10))


def network(n: int) -> tuple[Model, DataLoader]:
    return classifier(lambda: mlp(64, 64, 10), n, 64)


def recurrent(n: int) -> tuple[Model, DataLoader]:
    return classifier(networks.SmallGRU, n, 24, 8)


def on_backbone(n: int) -> tuple[Model, DataLoader]:
    return classifier(frozen_backbone, n, 3, 32, 32)


def small_cnn(n: int, side: int) -> tuple[Model, DataLoader]:
    return classifier(lambda: cnn(side), n, 1, side, side)


def batch_norm_cnn(n: int) -> tuple[Model, DataLoader]:
    return classifier(networks.batch_norm_cnn, n, 3, 16, 16)


def thin_cnn(n: int) -> tuple[Model, DataLoader]:
    """Twenty layers on tiny images, whose time goes into launching kernels, as on a GPU."""

    def make() -> nn.Module:
        blocks = (
            nn.Sequential(nn.Conv2d(inputs, 4, 3, padding=1), nn.BatchNorm2d(4), nn.ReLU())
            for inputs in [3] + [4] * 19
        )
        return nn.Sequential(*blocks, nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(4, 10))

    return classifier(make, n, 3, 4, 4)


def resnet18(n: int) -> tuple[Model, DataLoader]:
    return classifier(networks.resnet18, n, 3, 32, 32)


def texts(
    make: Callable[[], nn.Module], n: int, batch_size: int, lr: float = 1e-3, tokens: int = 24
) -> tuple[Model, DataLoader]:
    """Texts of equal length."""
    torch.manual_seed(0)
    dataset = TensorDataset(torch.randint(1, networks.WORDS, (n, tokens)), torch.randint(2, (n,)))
    model = OrdinaryModel(make().train(), optimizer=torch.optim.AdamW, lr=lr)
    return model, DataLoader(dataset, batch_size, shuffle=True)


def padded(samples: list[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
    tokens, labels = zip(*samples, strict=True)
    return pad_sequence(list(tokens), batch_first=True), torch.stack(labels)


def ragged_texts(make: Callable[[], nn.Module], n: int) -> tuple[Model, DataLoader]:
    """Lengths have a long tail, so that few batches are padded to the same."""
    torch.manual_seed(0)
    lengths = (torch.empty(n).exponential_(1 / 12) + 3).long().tolist()
    samples: Any = [
        (torch.randint(1, networks.WORDS, (length,)), torch.randint(2, ())) for length in lengths
    ]
    return OrdinaryModel(make()), DataLoader(samples, 32, shuffle=True, collate_fn=padded)
