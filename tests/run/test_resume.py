"""Checkpoints, and fits that go on from earlier ones."""

import pickle
import signal
import subprocess
import sys

import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import ModelCheckpoint
from torch import nn
from torch.utils.data import DataLoader, TensorDataset
from torchmetrics.classification import MulticlassAccuracy

from iacv_torch import IACVCallback, IACVError, IACVWarning
from iacv_torch.results.results import record_of
from tests.kit import (
    QUIET,
    ROOT,
    Module,
    adam,
    classes,
    close,
    cross_entropy,
    curve,
    fit,
    mlp,
    sgd,
    unstratified,
    watched,
)
from tests.oracle import Diary, entropies, lookup, mean_of, refit

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*Checkpoint directory.*", "ignore:.*Be aware that.*"
)

SAVING = {"enable_checkpointing": True}


def scheduled(module):
    optimizer = torch.optim.SGD(module.parameters(), 0.3, momentum=0.9)
    return [optimizer], [torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.9)]


def problem(optimizer=adam):
    torch.manual_seed(0)
    return Module(mlp(4, 3, nn.BatchNorm1d(6)), optimizer=optimizer), DataLoader(classes(24), 8)


def stopper():
    return IACVCallback(patience=4, folds=6, audit=6, method="exact", metrics=MulticlassAccuracy(3))


def saving_each_epoch():
    return ModelCheckpoint(".", "{epoch}", save_top_k=-1)


@pytest.mark.parametrize(
    "optimizer", [adam, scheduled, lambda m: torch.optim.Adafactor(m.parameters(), 0.2)]
)
def test_resume_gives_the_uninterrupted_run(optimizer):
    (module, loader), whole = problem(optimizer), stopper()
    fit(module, loader, whole, saving_each_epoch(), epochs=60, **SAVING)
    assert 5 < len(whole.history) < 60
    for epoch in (0, len(whole.history) - 3):  # before the best epoch, and after it
        torch.load(f"epoch={epoch}.ckpt", weights_only=True)
        (again, _), resumed = problem(optimizer), stopper()
        fit(again, loader, resumed, epochs=60, ckpt_path=f"epoch={epoch}.ckpt")
        assert resumed.history == whole.history
        close(again.state_dict(), module.state_dict(), 0)
        close(resumed.loo_losses, whole.loo_losses, 0)


KILLED = """
import os, signal
from pytorch_lightning.callbacks import LambdaCallback
from tests.run.test_resume import *
kill = lambda trainer, _: trainer.global_step == 7 and os.kill(os.getpid(), signal.SIGKILL)
die = LambdaCallback(on_after_backward=kill)
torch.set_num_threads(1)
fit(*problem(), stopper(), saving_each_epoch(), die, epochs=60, **SAVING)
"""


def test_resume_after_a_killed_process(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    assert subprocess.run([sys.executable, "-c", KILLED]).returncode == -signal.SIGKILL
    whole, resumed = stopper(), stopper()
    fit(*problem(), whole, epochs=60)
    fit(*problem(), resumed, epochs=60, ckpt_path="epoch=1.ckpt")
    assert resumed.history == whole.history


def test_a_checkpoint_of_format_1_still_resumes():
    """Its shadows had other batch statistics, so the refits start from those shadows."""
    path = ROOT / "tests" / "fixtures" / "format_1.ckpt"
    old = torch.load(path, weights_only=True)["callbacks"]["IACVCallback[iacv]"]
    assert old["format"] == 1
    (module, loader), callback = problem(), stopper()
    before = len(old["record"]["history"])
    options = {"epochs": before + 2, "ckpt_path": path, "precision": "64-true"}
    fit(module.double(), loader, callback, **options)
    for row, saved in zip(callback.history, old["record"]["history"], strict=False):
        assert row == saved | {"loo_MulticlassAccuracy": saved["metrics"]["MulticlassAccuracy"]}
    assert callback.state_dict()["format"] == 11
    assert "earlier steps had left-out inputs" in callback.summary()

    (x, y), shadows, held_out = loader.dataset.tensors, old["shadows"][0], torch.empty(24).double()
    for fold in range(6):
        module, left_out = problem()[0].double(), callback.fold_ids == fold
        values = {name: old["weights"][name] + s[fold] for name, s in shadows["offsets"].items()}
        values |= {name: stack[fold] for name, stack in shadows["buffers"].items()}
        module.load_state_dict(values, strict=False)
        optimizer = adam(module)
        for name, parameter in module.named_parameters():
            moments = {key: stack[fold].clone() for key, stack in shadows["stacked"][name].items()}
            optimizer.state[parameter] = moments | {"step": shadows["shared"][name]["step"].clone()}
        for rows in torch.arange(24).repeat(2).split(8):
            kept = rows[~left_out[rows]]
            optimizer.zero_grad()
            entropies(module, (x[kept].double(), y[kept])).sum().div(8).backward()
            optimizer.step()
        held_out[left_out] = entropies(module.eval(), (x.double(), y)).detach()[left_out]
    close(curve(callback)[-1], held_out.mean().item(), 1e-7)


def test_a_resumed_run_that_no_engine_can_afford_trains_on():
    loader = DataLoader(classes(70), 35)
    fit(Module(mlp()), loader, IACVCallback(folds="loo"), epochs=1).save_checkpoint("half.ckpt")
    module = Module(mlp(), lambda m, b: (loss := entropies(m, b).mean()) / loss.item())
    with pytest.warns(IACVWarning, match="not with 70 shadows"):
        trainer = fit(module, loader, IACVCallback(folds="loo"), ckpt_path="half.ckpt")
    assert trainer.global_step == 4


def as_in_the_fixtures(epochs, start=None):
    (module, loader), second = (
        problem(),
        IACVCallback(method="refit", folds=5, max_shadows=2, prefix="refit"),
    )
    callbacks = stopper(), second
    options = {"epochs": epochs, "ckpt_path": start, "precision": "64-true"}
    return fit(module.double(), loader, *callbacks, **options), callbacks


@pytest.mark.parametrize("number", [2, 3, 4, 5, 6, 7, 8, 9, 10, 11])
def test_a_checkpoint_of_a_later_format_still_resumes(number):
    path = ROOT / "tests" / "fixtures" / f"format_{number}.ckpt"
    saved = torch.load(path, weights_only=True)["callbacks"]["IACVCallback[refit]"]
    assert saved["format"] == number and ("file" in saved) == (number >= 7)
    with unstratified():  # the resumed run must keep those folds by itself
        wholes = as_in_the_fixtures(4)[1]
    for resumed, whole in zip(as_in_the_fixtures(4, path)[1], wholes, strict=True):
        assert len(resumed.history) == 4
        close(curve(resumed), curve(whole), 1e-5)
        close(resumed.shadow_parameters(), whole.shadow_parameters(), 1e-4)


def with_a_penalty(epochs, start=None):
    """As in format_3_penalty.ckpt, which has two epochs."""

    def step(module, batch):
        return cross_entropy(module, batch) + 0.1 * module.net[0].weight.square().sum()

    torch.manual_seed(0)
    callback = IACVCallback(method="refit", folds=2, patience=2, min_delta=10)
    trainer = fit(
        Module(mlp(), step), DataLoader(classes(12), 6), callback, epochs=epochs, ckpt_path=start
    )
    return trainer, callback


def test_patience_starts_afresh_where_an_old_curve_scored_the_penalty():
    path = ROOT / "tests" / "fixtures" / "format_3_penalty.ckpt"
    with pytest.warns(IACVWarning, match="batch by batch.*from epoch 2 on.*start afresh"):
        _, callback = with_a_penalty(9, path)
    assert len(callback.history) == 2 + 1 + 2
    assert record_of(callback).best_index == 2


def test_a_callback_pickled_under_format_1_still_loads():
    callback = pickle.loads((ROOT / "tests" / "fixtures" / "callback_1.pickle").read_bytes())
    assert curve(callback) == [1.2118895701655403, 1.190548854183021]
    assert "3 folds" in callback.summary()
    assert len(callback.shadow_parameters()["net.0.bias"]) == 3
    fit(*problem(), callback, epochs=3)
    assert callback.history == watched(*problem(), 3, folds=3, patience=5).history


def test_auto_resumes_with_the_rule_and_the_folds_of_the_checkpoint():
    """Another release's `auto` may have chosen otherwise than this one's would."""
    chosen = {"method": "linearized", "folds": 5}
    fit(*problem(), IACVCallback(**chosen)).save_checkpoint("half.ckpt")
    resumed = watched(*problem(), 4, {"ckpt_path": "half.ckpt"})
    assert resumed.history == watched(*problem(), 4, **chosen).history
    assert "linearized rule, 5 folds" in resumed.summary()


class Travelling(torch.optim.SGD):
    """Keeps its state in its groups, as Prodigy does."""

    def step(self, closure=None):
        loss = closure() if closure else None
        for group in self.param_groups:
            group["far"] = group.get("far", 1.0) + sum(
                p.grad.norm().item() for p in group["params"]
            )
            for p in group["params"]:
                p.data.sub_(group["lr"] * p.grad / group["far"])
        return loss


def test_resume_keeps_what_each_shadow_holds_in_its_groups():
    def optimizer(module):
        made = Travelling(module.parameters(), 1.0)
        return [made], [torch.optim.lr_scheduler.ExponentialLR(made, 0.5)]

    fit(*problem(optimizer), IACVCallback(folds=3)).save_checkpoint("half.ckpt")
    resumed = watched(*problem(optimizer), 4, {"ckpt_path": "half.ckpt"}, folds=3)
    assert resumed.history == watched(*problem(optimizer), 4, folds=3).history


def test_resume_at_64_bits_with_a_module_made_at_32():
    fit(*problem(), IACVCallback(), precision="64-true").save_checkpoint("wide.ckpt")
    resumed = watched(*problem(), 3, {"precision": "64-true", "ckpt_path": "wide.ckpt"})
    close(curve(resumed), curve(watched(*problem(), 3, {"precision": "64-true"})), 1e-6)


def test_what_cannot_be_resumed():
    fit(*problem(), IACVCallback(folds=4), epochs=1).save_checkpoint("ours.ckpt")
    fit(*problem(), epochs=1).save_checkpoint("plain.ckpt")
    x, y = classes(24).tensors
    cases = [
        ("plain.ckpt", classes(24), {}, "no IACV state"),
        ("ours.ckpt", classes(24), {"prefix": "other"}, "no IACV state"),
        ("ours.ckpt", classes(16), {}, "a data set of 24 samples, and this one has 16"),
        ("ours.ckpt", classes(24, seed=5), {}, "another data set"),
        ("ours.ckpt", TensorDataset(x.flip(0), y.flip(0)), {}, "another order"),
        ("ours.ckpt", classes(24), {"folds": 5}, "other folds"),
        ("ours.ckpt", classes(24), {"method": "linearized"}, "method='exact'"),
    ]
    for path, dataset, settings, message in cases:
        with pytest.raises(IACVError, match=f"{message}.*can't be rebuilt"):
            fit(problem()[0], DataLoader(dataset, 8), IACVCallback(**settings), ckpt_path=path)
    with pytest.raises(IACVError, match="Upgrade"):
        IACVCallback().load_state_dict({"format": 99})


@pytest.mark.parametrize("same_trainer", [True, False])
def test_a_second_fit_goes_on_with_the_shadows(same_trainer):
    whole = curve(watched(*problem(sgd), 4))
    (module, loader), callback = problem(sgd), IACVCallback()
    trainer = fit(module, loader, callback)
    if same_trainer:
        trainer.fit_loop.max_epochs = 4
    else:
        trainer = pl.Trainer(**QUIET, max_epochs=2, callbacks=[callback])
    trainer.fit(module, loader)
    assert curve(callback) == (whole if same_trainer else whole[2:])


@pytest.mark.usefixtures("float64")
def test_a_second_fit_goes_on_from_the_restored_weights():
    module, loader = problem(sgd)
    callback = IACVCallback(method="exact", folds=2, patience=2, min_delta=10)
    diary = Diary(lookup(loader.dataset))
    fit(
        module, loader, callback, diary, epochs=9
    )  # stops after three epochs, and restores the first
    fit(module, loader, callback, epochs=1)
    refitted = refit(problem(sgd)[0], diary.steps[:6], callback.fold_ids == 1, mean_of(entropies))
    close(callback.shadow_parameters()["net.0.weight"][1], refitted.net[0].weight.detach())


def test_a_new_model_gets_new_shadows():
    callback = IACVCallback()
    fit(*problem(), callback)
    first = list(callback.history)
    fit(*problem(), callback)
    assert callback.history == first


def test_a_second_fit_may_train_fewer_layers_and_still_restore():
    (module, loader), callback = problem(sgd), IACVCallback(patience=1, min_delta=10)
    fit(module, loader, callback, epochs=9)
    module.zero_grad()
    module.net[:2].requires_grad_(False)
    module.make_optimizer = lambda m: sgd(m.net[3])
    seen = []
    note = pl.callbacks.LambdaCallback(
        on_train_epoch_end=lambda _, m: seen.append(m.net[3].weight.detach().clone())
    )
    fit(module, loader, callback, note, epochs=9)
    assert len(seen) == 2 and not torch.equal(*seen)
    close(module.net[3].weight.detach(), seen[0], 0)
