"""The runs whose time and memory are measured. Their data is random: only its size matters."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset

from benchmarks.common import Model, cnn, mlp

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
    model = Model(nn.Linear(p, 1, bias=False), loss, torch.optim.SGD, 0.5 / n)
    if free_loading:
        return model, DataLoader(
            WholeTable(*data), batch_sampler=[list(range(n))], collate_fn=tuple
        )
    return model, DataLoader(TensorDataset(*data), batch_size=n)


def classifier(make: Callable[[], nn.Module], n: int, *shape: int) -> tuple[Model, DataLoader]:
    torch.manual_seed(0)
    dataset = TensorDataset(torch.randn(n, *shape), torch.randint(10, (n,)))
    return Model(make()), DataLoader(dataset, batch_size=32, shuffle=True)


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


def head(n: int) -> tuple[Model, DataLoader]:
    return classifier(lambda: nn.Linear(384, 10), n, 384)


def on_backbone(n: int) -> tuple[Model, DataLoader]:
    return classifier(frozen_backbone, n, 3, 32, 32)


def small_cnn(n: int, side: int) -> tuple[Model, DataLoader]:
    return classifier(lambda: cnn(side), n, 1, side, side)
