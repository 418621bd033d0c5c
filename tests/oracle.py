"""The oracle for both engines: one ordinary training loop for each fold.

It shares no code with the package. `refit` is the loop, and takes the loss without a fold in one of
two spellings. `check_against_refits` has it written by hand with row weights, which can express any
divisor or penalty. `check_against_cross_validation` runs the module's own step on the kept samples,
which suits a plain mean or sum, and a loss that couples samples.
"""

import copy
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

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
    random_state: torch.Tensor | None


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
    optimizer, schedules = optimizer_and_schedules(module.configure_optimizers())
    for epoch in sorted({step.epoch for step in steps}):
        module.epoch = epoch
        if on_epoch:
            on_epoch(module, optimizer, epoch)
        batches = [step for step in steps if step.epoch == epoch]
        for start in range(0, len(batches), accumulate):
            optimizer.zero_grad()
            for step in batches[start : start + accumulate]:
                if step.random_state is not None:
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
            for schedule in schedules["step"]:
                schedule.step()
        for schedule in schedules["epoch"]:
            schedule.step()
    return module.eval()


def optimizer_and_schedules(made):
    """From what `configure_optimizers` returns. The schedules are by their interval."""
    schedules = {"step": [], "epoch": []}
    if isinstance(made, tuple):
        (made,), schedules["epoch"] = made
    elif isinstance(made, dict):
        if schedule := made.get("lr_scheduler"):
            schedules[schedule["interval"]].append(schedule["scheduler"])
        made = made["optimizer"]
    return made, schedules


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


def refitted(start, loader, left_out, epochs, sums=False, accumulate=1, clip=None, fewest=1):
    """A refit by the module's own step. `loader` doesn't shuffle.

    A batch with under `fewest` kept samples, or without a finite loss, gives a zero gradient.
    """

    def own_step(module, numbered_batch, keep):
        number, indices = numbered_batch
        module.on_train_batch_start(None, number)
        kept = [loader.dataset[index] for index, keeps in zip(indices, keep, strict=True) if keeps]
        loss = loss_of(module, loader.collate_fn(kept)) if len(kept) >= fewest else None
        if loss is None or not loss.isfinite():
            return 0 * sum(weight.sum() for weight in module.parameters())
        return loss if sums else loss * keep.mean()

    steps = [
        Step(torch.tensor(indices), (number, indices), epoch, None)
        for epoch in range(epochs)
        for number, indices in enumerate(loader.batch_sampler)
    ]
    clipping = clip and partial(torch.nn.utils.clip_grad_norm_, max_norm=clip)
    return refit(
        start,
        steps,
        left_out,
        own_step,
        accumulate,
        clipping,
        lambda m, *_: m.on_train_epoch_start(),
    )


def loss_of(module, batch):
    output = module.training_step(batch, 0)
    return output["loss"] if isinstance(output, dict) else output


def validated(module, loader, indices, sums=False):
    """The sum over samples of their batches' losses, as a validation loop has it."""
    total = 0.0
    for part in indices.split(loader.batch_size):
        batch = loader.collate_fn([loader.dataset[index] for index in part.tolist()])
        total += loss_of(module, batch).item() * (1 if sums else len(part))
    return total


def check_against_cross_validation(
    module, loader, epochs=2, trainer=None, start=None, scored=True, oracle=None, **settings
):
    start, oracle = start or copy.deepcopy(module), oracle or {}
    callback = IACVCallback(**settings)
    fit(module, loader, callback, epochs=epochs, **(trainer or {}))
    hold_to_refits(callback, start, module, loader, epochs, scored, **oracle)
    return callback


def hold_to_refits(callback, start, module, loader, epochs, scored=True, **oracle):
    shadows, sums = callback.shadow_parameters(), oracle.get("sums", False)
    held_out = trained = moved = 0.0
    for fold in callback.fold_ids.unique():
        left_out = callback.fold_ids == fold
        refit = refitted(start, loader, left_out, epochs, **oracle)
        for name, stack in shadows.items():
            close(stack[fold], refit.get_parameter(name).detach(), 1e-7)
            moved = max(moved, (stack[fold] - module.get_parameter(name)).abs().max().item())
        if scored:
            held_out += validated(refit, loader, left_out.nonzero()[:, 0], sums)
            trained += validated(
                copy.deepcopy(module).eval(), loader, left_out.nonzero()[:, 0], sums
            )
    assert moved > 1e-5, "leaving samples out changed nothing"
    assert len(callback.history) == epochs
    if scored:
        close(callback.history[-1]["loo_loss"], held_out / len(callback.fold_ids), 1e-7)
        close(callback.history[-1]["train_loss"], trained / len(callback.fold_ids), 1e-7)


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
