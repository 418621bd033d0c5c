"""The oracle: one ordinary training loop for each fold. It shares no code with the package."""

import copy
from contextlib import contextmanager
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


@contextmanager
def skipped_if_too_few(module, optimizer):
    """A batch on which BatchNorm can't run gives a zero gradient, and leaves the buffers."""
    before = [buffer.clone() for buffer in module.buffers()]
    try:
        yield
    except ValueError as error:
        if "more than 1 value" not in str(error):
            raise
        for buffer, value in zip(module.buffers(), before, strict=True):
            buffer.copy_(value)
        for parameter in (p for group in optimizer.param_groups for p in group["params"]):
            if parameter.requires_grad and parameter.grad is None:
                parameter.grad = torch.zeros_like(parameter)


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
                loss = None
                with skipped_if_too_few(module, optimizer):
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
    for fold in callback.fold_ids[callback.fold_ids >= 0].unique():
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
    """The whole batch runs, so that dropout draws the real masks. BatchNorm sees the kept rows."""

    def weighted(module, batch, keep):
        def scatter(layer, inputs, output):
            return output.new_zeros(len(keep), *output.shape[1:]).index_put((keep > 0,), output)

        def select(layer, inputs):
            if not keep.any():
                raise ValueError("Expected more than 1 value")
            return inputs[0][keep > 0]

        kinds = torch.nn.BatchNorm1d | torch.nn.BatchNorm2d
        layers = [m for m in module.modules() if isinstance(m, kinds) and m.training]
        handles = [layer.register_forward_pre_hook(select) for layer in layers]
        handles += [layer.register_forward_hook(scatter) for layer in layers]
        try:
            return (per_sample(module, batch) * keep).mean()
        finally:
            for handle in handles:
                handle.remove()

    return weighted


def without_the_fold(per_sample):
    """The step on the kept rows alone, times their share of the batch."""

    def weighted(module, batch, keep):
        if not keep.any():
            raise ValueError("Expected more than 1 value")
        return per_sample(module, [part[keep > 0] for part in batch]).sum() / len(keep)

    return weighted


def entropies(module, batch):
    return torch.nn.functional.cross_entropy(module.net(batch[0]), batch[1], reduction="none")
