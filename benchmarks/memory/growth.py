"""What IACV adds in time and memory when one size of a job grows tenfold. Linux only."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset

from benchmarks import workloads
from benchmarks.common import Model, print_row
from benchmarks.memory.peak import MIB, new_processes, peak

_EPOCHS = 3


def with_unread_annotations(count: int) -> tuple[Model, DataLoader]:
    model, loader = workloads.network(1024)
    held = [{"path": f"{i}.png", "label": i % 10, "box": [1, 2, 3, 4]} for i in range(count)]
    vars(loader.dataset)["annotations"] = held
    return model, loader


def with_unread_table(mebibytes: int) -> tuple[Model, DataLoader]:
    model, loader = workloads.network(1024)
    vars(loader.dataset)["table"] = torch.ones(mebibytes * MIB // 4)
    return model, loader


def language_model(words: int) -> tuple[Model, DataLoader]:
    """128 texts of 32 tokens, whose logits take 780 MiB in all at 50,000 words."""
    torch.manual_seed(0)
    tokens = torch.randint(words, (128, 33))
    model = Model(
        nn.Sequential(nn.Embedding(words, 8), nn.Linear(8, words)),
        lambda logits, targets: F.cross_entropy(logits.flatten(0, 1), targets.flatten()),
    )
    return model, DataLoader(TensorDataset(tokens[:, :-1], tokens[:, 1:]), batch_size=2)


SIZES: dict[str, tuple[Callable[[int], tuple[Model, DataLoader]], int]] = {
    "Unread annotations: 10,000": (with_unread_annotations, 10_000),
    "An unread tensor: 50 MiB": (with_unread_table, 50),
    "Samples: 2,000": (workloads.network, 2000),
    "Classes: 5,000": (language_model, 5000),
}


def main() -> None:
    columns = "Plain fit, s", "IACV adds, s", "IACV adds, MiB"
    print_row("Grows tenfold from", "Method", *columns, header=True)
    with new_processes() as pool:
        for title, (make, size) in SIZES.items():
            jobs = [partial(make, size), partial(make, 10 * size)]
            plain = [pool.submit(peak, job, None, _EPOCHS).result() for job in jobs]
            for method in ("exact", "refit"):
                settings: dict[str, Any] = {"method": method, "folds": 3, "max_memory": "256MiB"}
                ours = [pool.submit(peak, job, settings, _EPOCHS).result() for job in jobs]
                pairs = list(zip(ours, plain, strict=True))
                print_row(
                    title,
                    f"`{method}`",
                    " → ".join(f"{one.seconds:.1f}" for one in plain),
                    " → ".join(f"{a.seconds - b.seconds:.1f}" for a, b in pairs),
                    " → ".join(f"{a.peak - b.peak:.0f}" for a, b in pairs),
                )


if __name__ == "__main__":
    main()
