"""What a run knows of the trainer's validation loaders.

One that is marked `held_out` must have the training samples, and then gives the samples that IACV
scores. A plain one must not have them, since it meets the real weights.
"""

import math
from typing import Any

import numpy as np
import torch
from torch.utils.data import DataLoader, IterableDataset

from iacv_torch.blame import raise_unless_the_users
from iacv_torch.data.digests import combined, fields
from iacv_torch.data.drawn import drawn_samples
from iacv_torch.data.fingerprint import fingerprint
from iacv_torch.data.folds import USUAL_FOLDS
from iacv_torch.data.likeness import other_samples, require_same_samples
from iacv_torch.data.marked import HeldOutLoader
from iacv_torch.data.samples import SampleSource, batch_size_of, evenly
from iacv_torch.run.training import Training
from iacv_torch.sandbox.randomness import seed_all
from iacv_torch.sandbox.sandbox import Sandbox

_PROBED = 16  # samples of a plain loader

_TRAINED_ON = (
    "The samples of a validation loader are in the training set, so its loss and metrics are "
    "training ones, and whatever monitors them will choose too late an epoch. To cross-validate "
    "with it, give it all training samples and wrap it in iacv_torch.held_out()."
)


class ValidationSets:
    """`held_out` is the first loader with that mark, if any. `source` is the training samples."""

    def __init__(self, sandbox: Sandbox, source: SampleSource, training: Training) -> None:
        self._sandbox, self._source, self._is_shared_out = sandbox, source, training.distributed
        with sandbox.isolated(*source.roots):
            loaders = training.validation()
        marked = [one.unmarked for one in loaders if isinstance(one, HeldOutLoader)]
        self.held_out: DataLoader | None = marked[0] if marked else None
        self._plain = [one for one in loaders if isinstance(one, DataLoader)]
        self.accepted: list[list[float]] = []  # the fingerprints of those with the right samples
        if self.held_out is not None:
            self.require_samples(self.held_out)
            source.for_scoring = source.with_samples_of(self.held_out)

    def require_samples(self, loader: DataLoader) -> None:
        """Raise unless `loader` has the training samples in their order."""
        source = self._source
        if self.accepted and self.held_out is not None and vars(loader) is vars(self.held_out):
            return
        other = source.with_samples_of(loader)
        with self._sandbox.isolated(*source.roots, *other.roots):
            if (found := fingerprint(other)) and found in self.accepted:
                return
            require_same_samples(source, other)
            drawn = None if self._is_shared_out else drawn_samples(loader, other.size)
        if drawn is not None and not torch.isin(source.rows, drawn).all():
            raise other_samples()
        self.accepted.append(found)

    def most_folds(self) -> int | None:
        """How many "auto" may take, if `held_out` limits that.

        Each fold has batches of its own, and a metric that the step computes may need full ones.
        The usual folds are each as large as the usual validation split.
        """
        if self.held_out is None:
            return None
        return max(USUAL_FOLDS, math.ceil(len(self._source.rows) / batch_size_of(self.held_out)))

    def warning(self, digests: np.ndarray) -> str | None:
        """Return one if a plain loader mostly has samples with these `digests`, which train."""
        is_trained_on = (np.isin(self._digests(one), digests) for one in self._plain)
        return _TRAINED_ON if any(2 * one.sum() > len(one) for one in is_trained_on) else None

    def _digests(self, loader: Any) -> list[int]:
        """Return those of a few of the loader's samples, as the census takes them."""
        if isinstance(loader.dataset, IterableDataset) or not hasattr(loader.dataset, "__len__"):
            return []
        other, found = self._source.with_samples_of(loader), []
        try:
            with self._sandbox.isolated(*other.roots):
                drawn = drawn_samples(loader, other.size)
                rows = torch.arange(other.size) if drawn is None else drawn
                for index in rows[evenly(_PROBED, len(rows))].tolist():
                    seed_all(0, other.device)
                    parts = [field.digest for field in fields(other.fetch([index]))]
                    found.append(combined(np.array([parts], np.int64))[0])
        except KeyError:  # its samples have names, and no indices
            return []
        except Exception as error:  # it may load only in workers, and is none of our business
            raise_unless_the_users(error)
            return []
        return found
