"""Recognizes a data set by a few of its samples.

Resuming a run, or comparing two runs sample by sample, is only right if each index names the same
sample in both. A fingerprint is a few weighted sums over evenly spaced samples. Unlike a digest it
holds across processes, and is compared with a tolerance for rounding. Checkpoints store it, so the
way that it is computed must not change.
"""

import math
from typing import Any

import torch
from torch import Tensor

from iacv_torch.data.batches import tensors_in
from iacv_torch.data.samples import SampleSource, evenly
from iacv_torch.sandbox.randomness import seed_all

_SAMPLES = 64


def fingerprint(data: SampleSource, at_once: bool = False) -> list[float]:
    """One number for each tensor of a collated sample, which changes with the data or its order.

    Tensors that differ between two seeds, as augmented ones do, are left out, so the list may be
    empty. Samples are collated one by one, or with `at_once` as one batch, as saved states of
    format 1 have it. Use it inside a sandbox.
    """
    indices = evenly(_SAMPLES, data.size)
    batches = [indices] if at_once else [[index] for index in indices]
    sketches = []
    for seed in (0, 1):
        seed_all(seed, data.device)
        tensors = [tensors_in(_collated(data, batch)) for batch in batches]
        sketches.append([_sketch(parts) for parts in zip(*tensors, strict=False)])
    return [first for first, second in zip(*sketches, strict=False) if first == second]


def same_data(first: list[float], second: list[float]) -> bool:
    """Whether two fingerprints agree in every number, up to rounding."""
    pairs = zip(first, second, strict=False)
    return len(first) == len(second) and all(math.isclose(a, b, rel_tol=1e-4) for a, b in pairs)


def share_a_tensor(first: list[float], second: list[float]) -> bool:
    """Whether two fingerprints agree in any number, or one is empty and so tells nothing.

    This looser test accepts the same samples with other preprocessing or with other labels.
    """
    return not first or not second or any(same_data([a], [b]) for a in first for b in second)


def _collated(data: SampleSource, indices: list[int]) -> Any:
    samples = data.fetch(indices)
    try:
        return data.loader.collate_fn(samples)
    except Exception:  # it needs more samples than one
        return samples


def _sketch(parts: tuple[Tensor, ...]) -> float:
    """A sum of all elements, with a weight for each position so that their order matters."""
    values = torch.cat([part.detach().to_dense().cpu().flatten().double() for part in parts])
    weights = torch.arange(len(values), dtype=torch.float64).add(1).sin()
    return float(values.nan_to_num(0, 0, 0) @ weights)
