"""The oracle: one ordinary training loop for each fold. It shares no code with the package."""

import copy
from dataclasses import dataclass

import pytorch_lightning as pl
import torch
from torch.utils.data import DataLoader, default_collate

from iacv_torch import IACVCallback
from tests.kit import close, fit


@dataclass
class Step:
    indices: torch.Tensor
    batch: object
    epoch: int
    random_state: torch.Tensor


class Diary(pl.Callback):
    """Notes each batch that the real run trains on, with the random state that it meets."""

    def __init__(self, indices_of):
        self.steps, self.indices_of = [], indices_of

    def on_train_batch_start(self, trainer, module, batch, batch_idx):
        indices = torch.as_tensor(self.indices_of(batch), dtype=torch.long)
        state = torch.get_rng_state()
        self.steps.append(Step(indices, copy.deepcopy(batch), trainer.current_epoch, state))


def lookup(dataset):
    """Finds a batch's samples by their inputs, which all differ."""
    inputs = torch.stack([first(dataset[i]).flatten() for i in range(len(dataset))]).double()
    return lambda batch: torch.cdist(first(batch).flatten(1).double(), inputs).argmin(1)


def first(batch):
    return next(iter(batch.values())) if isinstance(batch, dict) else batch[0]


def refit(module, steps, left_out, weighted_loss, accumulate=1, clip=None, on_epoch=None):
    """`weighted_loss(module, batch, keep)` is the step's loss with row weights, written by hand."""
    module = copy.deepcopy(module)
    made = module.configure_optimizers()
    optimizer = made["optimizer"] if isinstance(made, dict) else made
    schedule = made.get("lr_scheduler") if isinstance(made, dict) else None
    for epoch in sorted({step.epoch for step in steps}):
        module.epoch = epoch
        if on_epoch:
            on_epoch(module, optimizer, epoch)
        batches = [step for step in steps if step.epoch == epoch]
        for start in range(0, len(batches), accumulate):
            optimizer.zero_grad()
            for step in batches[start : start + accumulate]:
                torch.set_rng_state(step.random_state)
                keep = (~left_out[step.indices]).to(torch.get_default_dtype())
                loss = weighted_loss(module, copy.deepcopy(step.batch), keep)
                if loss is not None:
                    (loss / accumulate).backward()
            if clip:
                clip([p for group in optimizer.param_groups for p in group["params"]])
            optimizer.step()
            if schedule and schedule["interval"] == "step":
                schedule["scheduler"].step()
        if schedule and schedule["interval"] == "epoch":
            schedule["scheduler"].step()
    return module.eval()


def check_against_refits(
    module,
    loader: DataLoader,
    weighted_loss,
    per_sample=None,
    *,
    indices_of=None,
    epochs=2,
    trainer=None,
    callbacks=(),
    settings=None,
    tolerance=1e-7,
    **refit_options,
):
    """Run a real Trainer, then hold each exact shadow, and each held-out loss, to its refit."""
    start, diary = copy.deepcopy(module), Diary(indices_of or lookup(loader.dataset))
    callback = IACVCallback(**{"method": "exact", "folds": "loo"} | (settings or {}))
    fit(module, loader, *callbacks, callback, diary, epochs=epochs, **(trainer or {}))
    shadows, moved = callback.shadow_parameters(), 0.0
    collate = loader.collate_fn or default_collate
    for fold in callback.fold_ids.unique():
        left_out = callback.fold_ids == fold
        refitted = refit(start, diary.steps, left_out, weighted_loss, **refit_options)
        for name, weights in refitted.named_parameters():
            real = module.get_parameter(name).detach()
            close(shadows[name][fold] if name in shadows else real, weights.detach(), tolerance)
            moved = max(moved, (weights - real).abs().max().item())
        if per_sample:
            batch = collate([loader.dataset[i] for i in left_out.nonzero()[:, 0].tolist()])
            close(callback.loo_losses[left_out], per_sample(refitted, batch).detach(), tolerance)
    assert moved > 100 * tolerance, "leaving samples out changed nothing"
    return callback


def mean_of(per_sample):
    return lambda module, batch, keep: (per_sample(module, batch) * keep).mean()


def entropies(module, batch):
    return torch.nn.functional.cross_entropy(module.net(batch[0]), batch[1], reduction="none")
