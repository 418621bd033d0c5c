"""Cross-validation by hand: the module's own step, on batches without the fold."""

import copy

import torch

from iacv_torch import IACVCallback
from tests.kit import close, fit


def loss_of(module, batch):
    output = module.training_step(batch, 0)
    return output["loss"] if isinstance(output, dict) else output


def refitted(start, loader, left_out, epochs, sums=False, accumulate=1, clip=None, fewest=1):
    """`loader` doesn't shuffle. A batch with under `fewest` samples gives a zero gradient."""
    module = copy.deepcopy(start)
    made = module.configure_optimizers()
    (optimizer,), schedules = made if isinstance(made, tuple) else ([made], [])
    batches = list(loader.batch_sampler)
    for epoch in range(epochs):
        module.epoch = epoch
        module.on_train_epoch_start()
        for first in range(0, len(batches), accumulate):
            for parameter in optimizer.param_groups[0]["params"]:
                parameter.grad = torch.zeros_like(parameter)
            for number, indices in enumerate(batches[first : first + accumulate], first):
                module.on_train_batch_start(None, number)
                kept = [loader.dataset[index] for index in indices if not left_out[index]]
                if len(kept) >= fewest:
                    loss = loss_of(module, loader.collate_fn(kept))
                    share = 1 if sums else len(kept) / len(indices)
                    if loss is not None and loss.isfinite():
                        (loss * share / accumulate).backward()
            if clip:
                torch.nn.utils.clip_grad_norm_(module.parameters(), clip)
            optimizer.step()
        for schedule in schedules:
            schedule.step()
    return module.eval()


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
