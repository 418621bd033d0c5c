"""Runs under two gloo processes. Started by test_distributed.py, which reads what this saves."""

import os
import warnings

import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import ModelCheckpoint
from pytorch_lightning.strategies import DDPStrategy
from sklearn.model_selection import RepeatedKFold
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, DistributedSampler
from torchmetrics.classification import MulticlassAUROC

from iacv_torch import IACVCallback, IACVError, IACVTracker
from iacv_torch.results.results import record_of
from iacv_torch.shadows.states import stacks_in
from tests.kit import Module, adam, classes, cross_entropy, fit, mlp

SAMPLES = 23  # odd, so that DDP pads with a duplicate
ORDER = [*range(SAMPLES), 0]


class Halves(pl.LightningDataModule):
    def __init__(self, dataset):
        super().__init__()
        self.dataset = dataset

    def train_dataloader(self):
        return DataLoader(self.dataset, 4, sampler=DistributedSampler(self.dataset, shuffle=False))


def problem(ranks, step=cross_entropy, layers=()):
    """At any number of ranks, the global batches are the same eight samples."""
    torch.manual_seed(0)
    module, dataset = Module(mlp(4, 3, *layers), step, adam).double(), classes(SAMPLES)
    if ranks == 1:
        return module, DataLoader(dataset, 8, sampler=ORDER)
    return module, Halves(dataset)


def stopper():
    settings = {"method": "exact", "folds": "loo", "metrics": MulticlassAUROC(3)}
    return IACVCallback(patience=3, audit=SAMPLES, **settings)


class Note(pl.Callback):
    def __init__(self, callback, name):
        self.callback, self.name = callback, name

    def on_train_epoch_end(self, trainer, module):
        shadows = self.callback.state_dict()["shadows"]  # all on rank 0, and elsewhere its own
        self.held = len(stacks_in(shadows[0])["net.0.bias"]) if shadows else 0

    def on_train_end(self, trainer, module):
        note = {"held": self.held, "epoch": trainer.current_epoch, "state": module.state_dict()}
        note["failure"] = record_of(self.callback).failure
        torch.save(note, f"{self.name}-{trainer.global_rank}.pt")


def two_ranks(name, callback, *more, start="fork", step=cross_entropy, layers=(), **options):
    module, loader = problem(2, step, layers)
    strategy = DDPStrategy(start_method=start, process_group_backend="gloo")
    options = {"epochs": 60, "devices": 2, "strategy": strategy, "precision": "64-true"} | options
    fit(module, loader, callback, Note(callback, name), *more, **options)
    return results(callback, module)


def results(callback, module):
    shadows = None if record_of(callback).failure else callback.shadow_parameters()
    state = {name: value.double() for name, value in module.state_dict().items()}
    return {
        "history": callback.history,
        "losses": callback.loo_losses,
        "shadows": shadows,
        "state": state,
    }


def one_rank(callback, *more, **options):
    module, loader = problem(1)
    fit(module, loader, callback, *more, **{"epochs": 60, "precision": "64-true"} | options)
    return results(callback, module)


def saving(folder):
    return ModelCheckpoint(folder, "{epoch}", save_top_k=-1)


def averaged(run, *name):
    """With the weights that `best_model_path` holds."""
    callback = IACVCallback(folds=3, patience=1, min_delta=9, warmup=1)
    saver, kind = ModelCheckpoint(run.__name__), getattr(pl.callbacks, "EMAWeightAveraging", None)
    averagers = [kind(decay=0.5)] if kind else []  # an older Lightning has none
    found = run(*name, callback, *averagers, saver, enable_checkpointing=True)
    return found | {"saved": torch.load(saver.best_model_path)["state_dict"]}


def searching(run, *name, **options):
    """The paper's rule needs each setting's full copy on both ranks."""
    callback = IACVCallback(method="hessian", folds=3, patience=9, search={"lr": [0.05, 1e9]})
    found = run(*name, callback, epochs=3, **options)
    curves = [curve_of_setting["history"] for curve_of_setting in callback.search_results]
    members = [member.state_dict() for member in callback.ensemble(problem(1)[0]).members]
    return {"curves": curves, "members": members, "state": found["state"]}


def repeating(run, *name, method):
    """Of three repeats on two ranks, the second has shadows on both."""
    folds = RepeatedKFold(n_splits=2, n_repeats=3, random_state=0)
    callback = IACVCallback(method=method, folds=folds, metrics=MulticlassAUROC(3))
    found = run(*name, callback, epochs=3)
    changes = callback.influence(lambda m: m.net[0].bias, problem(1)[0], best=True)
    return found | {"by fold": callback.fold_scores(), "influence": changes}


class Transfer(Module):
    """A wide backbone that starts to train at epoch 2, in a way that DDP follows or doesn't."""

    def __init__(self, is_followed):
        torch.manual_seed(0)
        layers = nn.Linear(4, 400), nn.Tanh(), nn.Linear(400, 100), nn.Linear(100, 3)
        super().__init__(nn.Sequential(*layers), optimizer=adam)
        self.net[:3].requires_grad_(is_followed)

    def on_train_epoch_start(self):
        if self.current_epoch == 2:
            self.requires_grad_(True)

    def training_step(self, batch, batch_idx):
        with torch.set_grad_enabled(self.current_epoch >= 2):
            features = self.net[:3](batch[0])
        return F.cross_entropy(self.net[3](features), batch[1])


def unfreezing(ranks, is_followed=True):
    """The ranks share the spare folds out otherwise than the first ones."""
    callback, options = IACVCallback(patience=9), {"epochs": 3, "precision": "64-true"}
    if ranks > 1:
        strategy = DDPStrategy(start_method="fork", find_unused_parameters=True)
        options |= {"devices": ranks, "strategy": strategy}
    fit(module := Transfer(is_followed).double(), problem(ranks)[1], callback, **options)
    return record_of(callback).failure or results(callback, module)


def coupled_on_rank_one(module, batch):
    loss = cross_entropy(module, batch)
    return loss.sqrt() if module.global_rank == 1 and module.current_epoch == 2 else loss


def plain_loop(rank, ranks):
    module, loader = problem(ranks)
    if ranks > 1:
        torch.distributed.init_process_group(
            "gloo", f"file://{os.getcwd()}/store", rank=rank, world_size=ranks
        )
        loader = loader.train_dataloader()
    model = nn.parallel.DistributedDataParallel(module.net) if ranks > 1 else module.net
    optimizer = adam(model)

    def step(model, batch):
        return F.cross_entropy(model(batch[0].double()), batch[1])

    tracker = IACVTracker(model, optimizer, step, loader)
    for batch in tracker.batches():
        optimizer.zero_grad()
        tracker.step(batch).backward()
        optimizer.step()
    torch.save([tracker.evaluate(), tracker.shadow_parameters()], f"plain-{rank}-of-{ranks}.pt")
    if ranks > 1:
        with pytest.raises(IACVError, match="rank 0 is whole"):
            state = tracker.state_dict()
            IACVTracker(model, optimizer, step, loader).load_state_dict(state)


def main():
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    keep = {"enable_checkpointing": True}
    extras = {"epochs": 3, "accumulate_grad_batches": 2, "gradient_clip_val": 0.3}
    found = {
        "two": two_ranks("two", stopper(), saving("two"), **keep),
        "default on two": two_ranks("default", IACVCallback(), **extras),
        "averaged on two": averaged(two_ranks, "averaged"),
        "search on two": searching(two_ranks, "search"),
        "traced repeats on two": repeating(two_ranks, "repeats", method="exact"),
        "refitted repeats on two": repeating(two_ranks, "repeats", method="refit"),
        "unfreezing on two": unfreezing(2),
        "unfreezing past DDP": unfreezing(2, is_followed=False),
        "failing": two_ranks(
            "failing", IACVCallback(patience=1), step=coupled_on_rank_one, epochs=4
        ),
        "batch norm": two_ranks(
            "norm", IACVCallback(method="exact", folds=3), layers=[nn.BatchNorm1d(6)], epochs=2
        ),
    }
    torch.multiprocessing.start_processes(plain_loop, (2,), 2, start_method="fork")
    # Autograd can't be forked once it has run here, and one run should use a true spawn.
    plain_loop(0, 1)
    found["one"] = one_rank(stopper(), saving("one"), **keep)
    found["default on one"] = one_rank(IACVCallback(), **extras)
    found["averaged on one"] = averaged(one_rank)
    found["unfreezing on one"] = unfreezing(1)
    found["search on one"] = searching(one_rank)
    found["repeats on one"] = repeating(one_rank, method="exact")
    found["two to one"] = one_rank(stopper(), ckpt_path="two/epoch=1.ckpt")
    found["one to two"] = two_ranks(
        "resumed", stopper(), ckpt_path="one/epoch=1.ckpt", start="spawn"
    )
    torch.save(found, "found.pt")


if __name__ == "__main__":
    main()
