"""Tells whether a second data set has the training samples in their order, however prepared.

If it had them in another order, most would be scored by a shadow that has trained on them, and
nothing else would show it. The two are compared on a few hundred indices. Take an image and its
label, where only training flips and crops:

    training     the image differs with the seed     the label is the same under any
    held_out     the image is whole                  the label is that one

No image is equal, but a bright one stays bright and a smooth one smooth, so such numbers are
correlated. Where not even that holds, equal labels will do, unless nothing is augmented and the
images so could be equal.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np

from iacv_torch.data.batches import tensors_in
from iacv_torch.data.digests import Field, fields
from iacv_torch.data.samples import SampleSource
from iacv_torch.errors import IACVError
from iacv_torch.sandbox.randomness import seed_all

_PROBED, _FEW = 256, 16  # samples: to compare, and to see whether a seed changes them
# A correlation counts from this many standard errors on, and in any case from `_STRONG`.
_SIGNIFICANT, _STRONG = 3.5, 0.9

_WAY_OUT = (
    "Give it the training set's samples in the same order, without a sampler. Only the transform "
    "may differ."
)


@dataclass
class _Column:
    """One field of the samples that are compared."""

    digests: np.ndarray  # (samples,)
    size: int


def require_size(size: int, training_size: int) -> None:
    if size != training_size:
        raise IACVError(
            f"held_out() has {size} samples, and the training set has {training_size}. {_WAY_OUT}"
        )


def other_samples() -> IACVError:
    return IACVError(
        f"held_out() has other samples than the training set, or has them in another order. "
        f"{_WAY_OUT} If that is so, have the samples of both carry their label or an id."
    )


def require_same_samples(training: SampleSource, other: SampleSource) -> None:
    """Raise unless `other` has the samples of `training`. Use it inside a sandbox."""
    require_size(other.size, training.size)
    if other.dataset is not training.dataset and not _are_alike(training, other):
        raise other_samples()


def _are_alike(training: SampleSource, other: SampleSource) -> bool:
    indices = training.spread(_PROBED)
    (ours, our_numbers), (theirs, their_numbers) = (_read(s, indices) for s in (training, other))
    if not ours or not theirs:  # the samples are objects that can't be looked into
        return False
    largest = int(np.argmax([column.size for column in ours]))
    our_input, their_input = ours[largest], max(theirs, key=lambda column: column.size)
    again = _read(training, indices[:_FEW], seed=1)[0]
    is_fixed = largest < len(again) and all(again[largest].digests == our_input.digests[:_FEW])
    equal = our_input.digests == their_input.digests
    if equal.all() or (is_fixed and equal.mean() > 0.5):
        return bool(equal.all())
    if _are_correlated(our_numbers, their_numbers):
        return True
    if is_fixed and our_input.size == their_input.size:
        return False
    # Collating joins the labels of a sample's several crops, which are apart until then.
    return _share_a_field(ours, theirs, indices) or _share_a_field(
        _uncollated(training, indices), _uncollated(other, indices), indices
    )


def _share_a_field(ours: list[_Column], theirs: list[_Column], indices: list[int]) -> bool:
    positions = np.array([fields(index)[0].digest for index in indices])
    return any(
        (one.digests == two.digests).all() and len(set(one.digests)) > 1
        for one, two in product(ours, theirs)
        if (one.digests != positions).any()  # any data set may give its own index
    )


def _uncollated(data: SampleSource, indices: list[int]) -> list[_Column]:
    seed_all(0, data.device)
    return _columns([fields(data.fetch([index])) for index in indices])


def _columns(samples: list[list[Field]]) -> list[_Column]:
    return [
        _Column(np.array([field.digest for field in column]), column[0].size)
        for column in zip(*samples, strict=False)
    ]


def _read(
    data: SampleSource, indices: list[int], seed: int = 0
) -> tuple[list[_Column], np.ndarray]:
    """Return the samples' fields, and the `_numbers` of each one's largest tensor."""
    seed_all(seed, data.device)
    found, numbers = [], []
    for index in indices:
        sample = data.collated_alone(index)
        found.append(fields(sample))
        largest = max(tensors_in(sample), key=lambda tensor: tensor.numel(), default=None)
        values = np.zeros(1) if largest is None else largest.to_dense().cpu().double().numpy()
        numbers.append(_numbers(np.nan_to_num(values, posinf=0, neginf=0).ravel()))
    return _columns(found), np.array(numbers)


def _numbers(values: np.ndarray) -> tuple[float, float, float]:
    """Return the mean, the spread, and a roughness, which survives a sample's standardizing."""
    if values.size < 2:
        return values.sum(), 0, 0
    spread = values.std()
    return values.mean(), spread, np.abs(np.diff(values)).mean() / (spread or 1)


def _are_correlated(ours: np.ndarray, theirs: np.ndarray) -> bool:
    """Whether any column of the first goes with the same of the second. Each is (samples, 3)."""
    least = min(_STRONG, _SIGNIFICANT / len(ours) ** 0.5)
    for one, other in zip(ours.T, theirs.T, strict=True):
        # By their ranks, so that no outlier decides.
        ranks = np.array([np.unique(values, return_inverse=True)[1] for values in (one, other)])
        if ranks.any(1).all() and np.min(np.corrcoef(ranks)) > least:
            return True
    return False
