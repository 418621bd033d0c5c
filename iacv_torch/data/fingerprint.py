"""Recognizes a data set by a few of its samples.

Resuming a run, or comparing two runs sample by sample, is only right if each index names the same
sample in both. A fingerprint is a few weighted sums over evenly spaced samples. Unlike a digest it
holds across processes, and is compared with a tolerance for rounding. Checkpoints store it, so the
way that it is computed must not change.
"""

import math
from collections import Counter

from iacv_torch.data.batches import tensors_in
from iacv_torch.data.samples import SampleSource, evenly
from iacv_torch.sandbox.randomness import seed_all
from iacv_torch.signatures import weighted_sum

_SAMPLES = 64


def fingerprint(data: SampleSource, batch_size: int = 1) -> list[float]:
    """One number for each tensor of a collated sample, which changes with the data or its order.

    Tensors that differ between two seeds, as augmented ones do, are left out, so the list may be
    empty. By default each sample is collated alone, so that no padding counts. Use it inside a
    sandbox.
    """
    indices = evenly(_SAMPLES, data.size)
    batches = [indices[at : at + batch_size] for at in range(0, len(indices), batch_size)]
    sums = []
    for seed in (0, 1):
        seed_all(seed, data.device)
        sums.append(_sums(data, batches))
    return [first for first, second in zip(*sums, strict=False) if first == second]


def same_data(first: list[float], second: list[float]) -> bool:
    """Whether two fingerprints agree in every number, up to rounding."""
    pairs = zip(first, second, strict=False)
    return len(first) == len(second) and all(math.isclose(a, b, rel_tol=1e-4) for a, b in pairs)


def is_within(some: list[float], others: list[float]) -> bool:
    """Whether each number of one fingerprint is in another, of samples with less augmentation."""
    return all(any(same_data([a], [b]) for b in others) for a in some)


def share_a_tensor(first: list[float], second: list[float]) -> bool:
    """Whether two fingerprints agree in any number, or one is empty and so tells nothing.

    This looser test accepts the same samples with other preprocessing or with other labels.
    """
    return not first or not second or any(same_data([a], [b]) for a in first for b in second)


def same_but_for_one(first: list[float], second: list[float]) -> bool:
    """Whether two fingerprints agree in some number, and each has at most one other.

    Among samples with varied labels, that means the same ones under another transform.
    """
    shared = sum(any(same_data([a], [b]) for b in second) for a in first)
    return shared >= max(1, len(first) - 1, len(second) - 1)


def _sums(data: SampleSource, batches: list[list[int]]) -> list[float]:
    """Return each tensor's weighted sum, as if its versions in all batches lay end to end."""
    lengths: Counter[int] = Counter()
    parts = []
    for batch in batches:  # one at a time, since a sample may be very large
        tensors = dict(enumerate(tensors_in(data.collated_alone(*batch))))
        parts.append([weighted_sum(tensor, lengths[at]) for at, tensor in tensors.items()])
        lengths.update({at: tensor.numel() for at, tensor in tensors.items()})
    return [sum(versions) for versions in zip(*parts, strict=False)]
