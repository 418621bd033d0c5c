"""Recognizes a data set by a few of its samples."""

import math
from typing import Any

import torch
from torch import Tensor

from iacv_torch.data.batches import tensors_in
from iacv_torch.data.samples import SampleSource, evenly
from iacv_torch.sandbox.randomness import seed_all

_SAMPLES = 64


def fingerprint(data: SampleSource, at_once: bool = False) -> list[float]:
    """Numbers that change with the data or its order. Augmented tensors are left out.

    States of format 1 hold those of all the samples collated `at_once`. Use it in a sandbox.
    """
    indices, sketches = evenly(_SAMPLES, data.size), []
    batches = [indices] if at_once else [[index] for index in indices]
    for seed in (0, 1):
        seed_all(seed, data.device)
        tensors = [tensors_in(_collated(data, batch)) for batch in batches]
        sketches.append([_sketch(parts) for parts in zip(*tensors, strict=False)])
    return [first for first, second in zip(*sketches, strict=False) if first == second]


def same_data(first: list[float], second: list[float]) -> bool:
    pairs = zip(first, second, strict=False)
    return len(first) == len(second) and all(math.isclose(a, b, rel_tol=1e-4) for a, b in pairs)


def share_a_tensor(first: list[float], second: list[float]) -> bool:
    """Samples may be prepared or labelled otherwise, but then their other tensors still agree."""
    return not first or not second or any(same_data([a], [b]) for a in first for b in second)


def _collated(data: SampleSource, indices: list[int]) -> Any:
    samples = data.fetch(indices)
    try:
        return data.loader.collate_fn(samples)
    except Exception:  # it needs more samples than one
        return samples


def _sketch(parts: tuple[Tensor, ...]) -> float:
    values = torch.cat([part.detach().to_dense().cpu().flatten().double() for part in parts])
    weights = torch.arange(len(values), dtype=torch.float64).add(1).sin()
    return float(values.nan_to_num(0, 0, 0) @ weights)
