"""A head on a frozen backbone keeps its many folds, and its curve when the backbone is unfrozen."""

import re

import pytest
import torch
from pytorch_lightning.callbacks import (
    BackboneFinetuning,
    EarlyStopping,
    LambdaCallback,
    ModelCheckpoint,
)
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader

from iacv_torch import IACVCallback, IACVWarning
from tests.kit import Module, adam, classes, close, curve, fit, mlp
from tests.oracle import entropies

pytestmark = [
    pytest.mark.usefixtures("float64"),
    pytest.mark.filterwarnings("ignore:.*Checkpoint directory.*", "ignore:.*Be aware that.*"),
]

N, EPOCHS, UNFROZEN_AT = 33, 4, 2  # its last batch has as many rows as there are spare folds
SECOND_IS_BEST = {"min_delta": 9, "warmup": 1}


class Transfer(Module):
    def __init__(self, unfrozen_at=None, optimizer=adam):
        torch.manual_seed(0)
        backbone = nn.Sequential(nn.Linear(4, 200), nn.Tanh(), nn.Linear(200, 100), nn.Tanh())
        super().__init__(nn.Sequential(backbone.requires_grad_(False), nn.Linear(100, 3)))
        self.unfrozen_at, self.make_optimizer = unfrozen_at, optimizer

    @property
    def backbone(self):
        return self.net[0]

    def forward(self, x):
        return self.net(x)

    def on_train_epoch_start(self):
        if self.unfrozen_at is not None and self.current_epoch >= self.unfrozen_at:
            self.requires_grad_(True)


def run(module, *callbacks, epochs=EPOCHS, settings=None, **options):
    callback = IACVCallback(**settings or {})
    options["enable_checkpointing"] = any(isinstance(c, ModelCheckpoint) for c in callbacks)
    fit(module, DataLoader(classes(N), 15), *callbacks, callback, epochs=epochs, **options)
    return callback


def three_folds_of(callback):
    ids = callback.fold_ids
    return [((ids != k).nonzero()[:, 0], (ids == k).nonzero()[:, 0]) for k in range(3)]


def test_a_head_that_stays_frozen_keeps_its_leave_one_out():
    callback, alone = run(Transfer()), run(Transfer(), settings={"folds": "loo"})
    assert "leave-one-out" in callback.summary()
    close(callback.history, alone.history)


@pytest.mark.parametrize("is_replaced", [False, True], ids=["one optimizer", "a new optimizer"])
def test_the_curve_goes_on_as_three_refits(is_replaced, capsys):
    def renew(trainer, module):
        if is_replaced and trainer.current_epoch == UNFROZEN_AT:
            trainer.strategy.setup_optimizers(trainer)

    hook = LambdaCallback(on_train_epoch_start=renew)
    callback = run(module := Transfer(UNFROZEN_AT), hook)
    assert "goes on with its 3 spare folds after 6 steps" in capsys.readouterr().out
    (x, y), expected = classes(N).tensors, torch.empty(EPOCHS, N)
    for fold in range(3):
        refit, held = Transfer(), callback.fold_ids == fold
        optimizer = adam(refit)
        for epoch in range(EPOCHS):
            refit.backbone.requires_grad_(epoch >= UNFROZEN_AT)
            optimizer = adam(refit) if is_replaced and epoch == UNFROZEN_AT else optimizer
            for rows in torch.arange(N).split(15):
                optimizer.zero_grad()
                (entropies(refit, (x[rows], y[rows])) * ~held[rows]).mean().backward()
                optimizer.step()
            expected[epoch, held] = F.cross_entropy(refit(x), y, reduction="none").detach()[held]
    close(curve(callback), expected.mean(1).tolist(), 1e-7)
    close(callback.loo_losses, expected[-1], 1e-7)
    fit(plain := Transfer(UNFROZEN_AT), DataLoader(classes(N), 15), hook, epochs=EPOCHS)
    close(module.state_dict(), plain.state_dict(), 0)


@pytest.mark.parametrize(
    "settings",
    [{"patience": 9}, {"patience": 9, "search": {"lr": [1e-3]}}, {"audit": 2, "max_shadows": 32}],
)
def test_all_results_are_those_of_a_run_with_three_folds(settings):
    def trained(**more):
        module = Transfer(optimizer=lambda m: adam(m.net[1]))
        unfreezing = BackboneFinetuning(UNFROZEN_AT, backbone_initial_lr=0.05)
        return module, run(module, unfreezing, settings=SECOND_IS_BEST | settings | more)

    module, callback = trained()
    expected, alone = trained(folds=three_folds_of(callback))
    close(callback.history, alone.history, 1e-7)
    assert callback.best_epoch == alone.best_epoch < UNFROZEN_AT
    close(module.state_dict(), expected.state_dict(), 1e-7)
    close(tuple(callback.estimate()), tuple(alone.estimate()), 1e-7)
    x = classes(N).tensors[0]
    close(callback.ensemble()(x), alone.ensemble()(x), 1e-7)


def test_a_run_resumes_on_either_side_of_the_unfreezing():
    settings, saver = {"patience": 9}, ModelCheckpoint("out", "{epoch}", save_top_k=-1)
    whole = run(module := Transfer(UNFROZEN_AT), saver, settings=settings)
    for epoch in (0, 1, 2):
        again = Transfer(UNFROZEN_AT)
        resumed = run(again, settings=settings, ckpt_path=f"out/epoch={epoch}.ckpt")
        close(resumed.history, whole.history)
        close(again.state_dict(), module.state_dict())


def test_a_second_fit_unfreezes_from_the_restored_head():
    def in_two_stages(**settings):
        module, loader = Transfer(), DataLoader(classes(N), 15)
        callback = IACVCallback(patience=9, min_delta=9, warmup=1, **settings)
        fit(module, loader, callback, epochs=3)
        fit(module.requires_grad_(True), loader, callback)
        return callback

    callback = in_two_stages()
    close(callback.history, in_two_stages(folds=three_folds_of(callback)).history, 1e-7)


def test_monitors_remember_the_spare_folds_values():
    stopper = EarlyStopping("iacv/loo_loss", patience=9)
    saver = ModelCheckpoint("out", "{epoch}", "iacv/loo_loss", save_top_k=-1)
    best = LambdaCallback(on_train_batch_end=lambda *_: seen.append(float(stopper.best_score)))
    seen = []
    callback = run(Transfer(UNFROZEN_AT), stopper, saver, best)
    close([float(value) for value in saver.best_k_models.values()], curve(callback))
    assert seen[5] not in curve(callback) and pytest.approx(seen[6]) in curve(callback)[:2]


def test_the_best_epoch_stays_the_one_that_the_trainer_has_kept():
    module = Transfer(12, lambda m: torch.optim.Adam(m.parameters(), 0.01))
    saver = ModelCheckpoint("out", "{epoch}", "iacv/loo_loss")
    callback = run(module, saver, epochs=13, settings={"patience": 99})
    frozen = run(Transfer(None, module.make_optimizer), epochs=12, settings={"folds": "loo"})
    assert callback.best_epoch == frozen.best_epoch and callback.best_score > min(curve(callback))
    close(torch.load(saver.best_model_path)["state_dict"], module.state_dict(), 0)
    close(callback.loo_losses.mean().item(), callback.best_score)


def test_results_tell_the_epochs_apart_when_only_the_backbone_trains_on():
    def swap(trainer, module):
        module.net[1].requires_grad_(trainer.current_epoch < UNFROZEN_AT)

    callback = run(
        Transfer(UNFROZEN_AT),
        LambdaCallback(on_train_epoch_start=swap),
        settings=SECOND_IS_BEST,
    )
    assert callback.best_epoch == UNFROZEN_AT - 1
    close(callback.loo_losses.mean().item(), curve(callback)[-1])


def test_a_layer_that_is_frozen_again_keeps_the_rule_and_the_curve():
    def trained(method):
        torch.manual_seed(0)
        freeze = LambdaCallback(
            on_train_epoch_start=lambda t, m: m.net[0].requires_grad_(not t.current_epoch)
        )
        settings = {"method": method, "folds": 3}
        return run(Module(mlp(), optimizer=adam), freeze, settings=settings, gradient_clip_val=0.1)

    close(curve(trained("exact")), curve(trained("refit")))


def test_a_small_frozen_part_gets_spare_folds_if_memory_is_short():
    def trained(limit):
        module = Transfer(UNFROZEN_AT).requires_grad_(True)
        module.backbone[0].requires_grad_(False)
        return run(module, settings={"max_memory": limit})

    assert all(len(trained(f"{limit}MiB").history) == EPOCHS for limit in (7, 8, 9))


def test_each_way_out_of_too_little_memory_works():
    settings = {"folds": 33, "max_memory": "12MiB"}
    with pytest.warns(IACVWarning, match="IACV needs") as caught:
        run(Transfer(UNFROZEN_AT), settings=settings)
    message = str(caught.pop(IACVWarning).message)
    ways = re.findall(r'(\w+)="?(\w+)', message)
    assert [name for name, _ in ways] == ["max_memory", "folds"]
    for name, value in ways:
        changed = settings | {name: int(value) if value.isdigit() else value}
        assert len(run(Transfer(UNFROZEN_AT), settings=changed).history) == EPOCHS
