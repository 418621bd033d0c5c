"""The samples that a run trains on, kept true to what its loader gives.

IACV loads batches of its own, and may keep what it has computed from them. That is only right while
the data set, the collate function and the hooks give what they gave. This class finds the samples
and their layout at the start, and tells before each evaluation whether any of that has changed.
"""

from contextlib import AbstractContextManager
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from iacv_torch.blame import raise_unless_the_users
from iacv_torch.data.batches import tensors_in
from iacv_torch.data.caches import refuse_cached_draws
from iacv_torch.data.census import Census
from iacv_torch.data.changes import SampleChanges
from iacv_torch.data.copies import copy_groups
from iacv_torch.data.digests import fields
from iacv_torch.data.drawn import drawn_samples
from iacv_torch.data.edits import same_values
from iacv_torch.data.fingerprint import fingerprint, share_a_tensor
from iacv_torch.data.folds import check_copies, check_folds
from iacv_torch.data.indexing import checked_loader
from iacv_torch.data.layout import UNMAPPED
from iacv_torch.data.probing import probe_layout
from iacv_torch.data.samples import SampleSource
from iacv_torch.errors import IACVError
from iacv_torch.run.training import Batch, Training
from iacv_torch.run.validation_sets import ValidationSets
from iacv_torch.sandbox.holders import is_user_module
from iacv_torch.sandbox.sandbox import Sandbox
from iacv_torch.settings import Settings
from iacv_torch.shadows.ranks import Ranks
from iacv_torch.splits import Splits

_PROBED_ROWS, _PROBED_SEEDS = 8, 16
_UNLIKE_IN_A_ROW = 3
_MOSTLY = 0.95
_EDITED = (
    "The batch that the step gets is not what the loader gives for these samples, so IACV would "
    "score other inputs than the model trains on. Make the change inside the step function, or in "
    "the loader's collate_fn."
)


class TrainingSet:
    """`groups` are the user's labels or, where it `groups_copies`, the numbers of its `copies`."""

    def __init__(
        self, sandbox: Sandbox, ranks: Ranks, training: Training, settings: Settings
    ) -> None:
        self._sandbox, model = sandbox, sandbox.model
        self._model, self._ranks = model, ranks
        self._loader, self._repeat_edits = training.loader, training.repeat_edits
        self._repeats_edits = False
        self._schedule = training.schedule
        self._unlike_batches = 0
        loader = checked_loader(training.loader)
        self.source = source = SampleSource(loader, model.device, training.prepare)
        with self.isolated():
            drawn = ranks.gather(drawn_samples(source.loader, source.size))
        if all(rows is not None for rows in drawn):
            source.rows = torch.cat(drawn).unique()
        check_folds(settings, source.size, source.rows)
        self._reloaded = False
        self._preparation: list[int | None] = []
        with self.isolated():  # the many inside it cost less
            refuse_cached_draws(source, sandbox)
            self.layout = probe_layout(source, self.isolated)
            with self.isolated():
                self.fingerprint = fingerprint(source)
            self.census = Census(source, self.isolated, settings.labels)
            # A number for each index, which the copies of a sample share.
            self.copies = copy_groups(source, self.census, self.isolated)
            self.validation = ValidationSets(sandbox, source, training)
            self._start_watching()
        is_left_to_us = settings.labels is None and not isinstance(settings.folds, Splits)
        self.groups_copies = is_left_to_us and self.copies is not None
        self.groups = self.copies if self.groups_copies else settings.labels
        if self.groups_copies and self.copies is not None:
            check_copies(settings, self.copies[source.rows])

    def digests(self) -> np.ndarray:
        """Return one for each distinct sample. Empty if samples are often equal by chance."""
        found, rows = self.census.digests_of_samples(), self.source.rows
        distinct = len(rows if self.copies is None else self.copies[rows].unique())
        return found if len(found) > _MOSTLY * distinct else found[:0]

    def note(self, batch: Any, indices: Tensor) -> None:
        self._changes.note(batch, indices)

    def has_changed(self, thorough: bool) -> bool:
        """Whether samples or their preparation have changed since the last call.

        All ranks call this, before an evaluation. See `SampleChanges.found` for `thorough`.
        """
        changes, ranks = self._changes, self._ranks
        with ranks.together():
            changed, self._reloaded = changes.found(thorough) or self._reloaded, False
            before: list[int | None] = self._preparation
            if changed or changes.was_inconclusive:
                self._preparation = self._prepared()
            pairs = zip(before, self._preparation, strict=False)
            differs = len(before) != len(self._preparation) or any(a != b for a, b in pairs)
            if differs or changes.newly_varying:
                self._refuse_new_mixing()
        if ranks.any(changed):
            self.census.renew()
        return ranks.any(changed or differs)

    def needs_renewing(self, batch: Batch) -> bool:
        """Whether `renew` may have something to do before this batch. The same on all ranks."""
        may_be_edited = bool(batch.is_edited) or self._ranks.count > 1
        may_begin_edits = may_be_edited and bool(self._repeat_edits) and not self._repeats_edits
        replaced = batch.optimizers not in (None, self._model.optimizers)
        reloaded = batch.loader is not None and batch.loader is not self._loader
        return may_begin_edits or replaced or reloaded

    def renew(self, batch: Batch) -> bool:
        """Follow a new loader, or hooks that edit batches. Says whether the layout is new."""
        if batch.optimizers not in (None, self._model.optimizers):
            raise IACVError("The optimizer was replaced. Keep one, and add parameter groups.")
        if batch.loader is not None and batch.loader is not self._loader:
            self._loader = batch.loader
            self._reload(batch.loader)
        if self._repeat_edits is None or self._repeats_edits:
            return False
        if not self._ranks.any(bool(batch.is_edited)):
            return False
        self._repeat_edits()
        self._repeats_edits = True
        self.layout = probe_layout(self.source, self.isolated)
        self._start_watching()
        return True

    def refuse_if_edited(self, batch: Batch, indices: Tensor) -> None:
        """Raise if the step gets other data than the loader gives, and that can't be repeated."""
        is_edited = batch.is_edited
        if is_edited is False and self.source.loader.num_workers and not self._repeats_edits:
            with self._schedule.checking():
                self._refuse_other_samples_in_workers(batch.data, indices)
        if is_edited is None and self._schedule.is_thorough and not self._repeats_edits:
            with self._schedule.checking():
                if not self._gives(batch.data, indices):
                    raise IACVError(_EDITED)
        if is_edited and not self._repeats_edits:
            raise IACVError(_EDITED)

    def _refuse_other_samples_in_workers(self, batch: Any, indices: Tensor) -> None:
        """Several batches in a row must differ, since one may do so by a rare augmentation.

        The first is enough where workers have a set-up of the user's own.
        """
        if not self._unlike_batches and not self._schedule.is_thorough:
            return
        self._unlike_batches = 0 if self._gives(batch, indices) else self._unlike_batches + 1
        set_up = self.source.loader.worker_init_fn
        is_own = set_up is not None and is_user_module(getattr(set_up, "func", set_up).__module__)
        if self._unlike_batches >= (1 if is_own else _UNLIKE_IN_A_ROW):
            raise IACVError(
                "The loader's workers give other samples than the data set does in the main "
                "process, where IACV loads those that it scores. If worker_init_fn sets the data "
                "set up, do that on first use in __getitem__ instead."
            )

    def _reload(self, loader: DataLoader) -> None:
        """Go on with a loader that the trainer has rebuilt, or raise if it has other samples."""
        source, loader = self.source, checked_loader(loader)
        before, same_size = source.loader, len(loader.dataset) == source.size  # type: ignore[arg-type]
        if loader is before:
            return
        if same_size:
            source.use(loader)
            if loader.dataset is before.dataset and loader.collate_fn is before.collate_fn:
                return
            with self.isolated():
                self._reloaded = share_a_tensor(fingerprint(source), self.fingerprint)
        if not (same_size and self._reloaded):
            raise IACVError(
                "The reloaded DataLoader holds other samples, or the same in another order. "
                "Keep one data set, and choose among its samples with a sampler."
            )

    def _gives(self, batch: Any, indices: Tensor) -> bool:
        """Whether the loader could have made this batch of these samples.

        If they are augmented, only what no seed changes can tell, as labels do.
        """
        given = tensors_in(batch)
        with self.isolated():
            first = tensors_in(self.source.load(indices.tolist(), seed=0))
            if all(any(same_values(loaded, one) for loaded in first) for one in given):
                return True
            fixed = dict(enumerate(first))
            for seed in range(1, _PROBED_SEEDS):
                other = enumerate(tensors_in(self.source.load(indices.tolist(), seed)))
                fixed = {at: t for at, t in other if at in fixed and same_values(fixed[at], t)}
                is_there = (same_values(t, one) for t in fixed.values() for one in given)
                if len(fixed) < len(first) and (not fixed or any(is_there)):
                    return True
        return False

    def is_augmented(self) -> bool:
        """Whether samples are still augmented when they are loaded for scoring."""
        source = self.source.for_scoring
        indices = source.spread(min(_PROBED_ROWS, source.batch_size))
        try:
            with self.isolated(), self._sandbox.evaluating():
                seeds = range(1 + _PROBED_SEEDS // len(indices))
                first, *others = (fields(source.load(indices, seed)) for seed in seeds)
        except Exception as error:  # it needs more samples, which scoring will report
            raise_unless_the_users(error)
            return False
        return any(other != first for other in others)

    def _start_watching(self) -> None:
        self._changes = SampleChanges(self.census, self.layout, self.source.size)
        self._preparation = self._prepared()

    def _prepared(self) -> list[int | None]:
        """Digests of one batch, for training and for scoring. None where no seed repeats one."""
        source = self.source
        indices = source.spread(min(_PROBED_ROWS, source.batch_size))

        def digests(source: SampleSource) -> list[int | None]:
            try:
                once, again = (fields(source.load(indices, seed=0)) for _ in range(2))
            except Exception as error:  # it needs more samples, which scoring will report
                raise_unless_the_users(error)
                return []
            return [a.digest if a == b else None for a, b in zip(once, again, strict=False)]

        with self.isolated():
            training = digests(source)
            with self._sandbox.evaluating():
                return training + digests(source.for_scoring)

    def _refuse_new_mixing(self) -> None:
        now, before = probe_layout(self.source, self.isolated), self.layout
        mixes = now.axes.count(UNMAPPED) > before.axes.count(UNMAPPED)
        if mixes and (before.slicer or UNMAPPED not in before.axes):
            raise IACVError(
                "The collate function or a hook has begun to mix samples during the run, so "
                "left-out samples have reached the shadows. Mix them inside the step, or from the "
                "first batch on."
            )

    def isolated(self) -> AbstractContextManager[Any]:
        """Return a sandbox in which samples may be loaded."""
        return self._sandbox.isolated(*self.source.roots)
