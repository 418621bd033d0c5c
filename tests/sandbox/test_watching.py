"""Watching changes nothing, also when it fails."""

import random
import warnings

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import LambdaCallback, ModelCheckpoint
from pytorch_lightning.loggers import CSVLogger
from torch import nn
from torch.nn import functional as F
from torch.utils.data import TensorDataset
from torchmetrics.classification import MulticlassAccuracy

from iacv_torch import IACVCallback, IACVError, IACVWarning
from tests.kit import Module, classes, cross_entropy, fit, mlp, shuffled, watched


class Augmented(TensorDataset):
    def __init__(self):
        super().__init__(*classes(24).tensors)
        self.generator = np.random.default_rng(0)

    def __getitem__(self, index):
        x, y = super().__getitem__(index)
        noise = random.random() + np.random.rand() + self.generator.random()
        return x + 0.1 * (torch.randn_like(x) + noise), y


class Busy(pl.LightningModule):
    """Leaves as many marks as a step can."""

    def __init__(self):
        super().__init__()
        frozen = mlp(4, 4, nn.BatchNorm1d(6), nn.Dropout()).requires_grad_(False)
        self.net = nn.Sequential(frozen, mlp(4, 3, nn.BatchNorm1d(6), nn.Dropout()))
        self.accuracy, self.generator = MulticlassAccuracy(3), torch.Generator().manual_seed(0)
        self.register_buffer("seen", torch.zeros(()))
        self.rng = np.random.default_rng(1)
        self.notes, self.calls = {"losses": []}, 0

    def training_step(self, batch, batch_idx):
        x, y = batch
        x += (
            0.1 * torch.randn(x.shape, generator=self.generator) * random.random()
            + self.rng.random()
        )
        loss = F.cross_entropy(scores := self.net(x), y)
        self.accuracy(scores, y)
        self.log_dict({"loss": loss, "accuracy": self.accuracy}, on_epoch=True)
        self.logger.log_metrics({"direct": loss.item()}, self.global_step)
        self.seen += len(y)
        self.calls += 1
        self.notes["losses"].append(loss.item())
        print("step", self.calls)
        return loss

    def validation_step(self, batch, batch_idx):
        self.log("val", F.cross_entropy(self.net(batch[0]), batch[1]))

    def configure_optimizers(self):
        optimizer = torch.optim.AdamW(self.parameters(), 0.02)
        schedule = torch.optim.lr_scheduler.OneCycleLR(
            optimizer, 0.05, self.trainer.estimated_stepping_batches
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


@pytest.mark.parametrize(
    ("workers", "precision", "settings"),
    [
        (0, "32-true", {}),
        (2, "32-true", {"method": "exact", "every_n_steps": 2}),
        (0, "bf16-mixed", {"audit": 2, "folds": 4}),
        (0, "32-true", {"method": "linearized"}),
        (0, "bf16-mixed", {"method": "linearized", "audit": 2, "folds": 4}),
        (0, "64-true", {"method": "hessian", "metrics": MulticlassAccuracy(3)}),
    ],
)
def test_bit_identical(workers, precision, settings, tmp_path, capsys):
    def run(*callbacks):
        pl.seed_everything(0)
        module, rows = Busy(), []
        logger = CSVLogger(tmp_path)
        logger.log_metrics = lambda metrics, step: rows.append((step, metrics))
        loader = shuffled(Augmented(), 6, num_workers=workers)
        options = {"logger": logger, "log_every_n_steps": 1, "val_check_interval": 3}
        fit(
            module,
            loader,
            *callbacks,
            epochs=3,
            val=shuffled(classes(6)),
            precision=precision,
            **options,
        )
        return {
            "state": {name: value.tolist() for name, value in module.state_dict().items()},
            "random": (torch.rand(3).tolist(), random.random(), np.random.rand()),
            "generator": module.generator.get_state().tolist(),
            "attributes": (module.notes, module.calls, sorted(vars(module))),
            "logged": [row for row in rows if "iacv/loo_loss" not in row[1]],
            "printed": [
                line for line in capsys.readouterr().out.splitlines() if "IACV" not in line
            ],
        }

    callback = IACVCallback(**settings)
    assert run(callback) == run()
    assert len(callback.history) >= 3


def leftovers(trainer):
    optimizer, strategy = trainer.optimizers[0], trainer.strategy
    patched = {"training_step", "process_dataloader", "clip_gradients"}
    patched &= {*vars(strategy), *vars(strategy.precision_plugin)}
    holders = [optimizer, *trainer.model.modules()]
    tables = [v for holder in holders for k, v in vars(holder).items() if k.endswith("_hooks")]
    return [*patched, *(hook for table in tables for hook in table)]


@pytest.mark.parametrize("fails", [False, True])
def test_hooks_and_patches_are_undone(fails):
    trainers = []

    def step(module, batch):
        trainers.append(module.trainer)
        if module.global_step == 3:
            assert leftovers(module.trainer)
            if fails:
                raise KeyError("the user's own")
        return cross_entropy(module, batch)

    module = Module(nn.Sequential(mlp(4, 4).requires_grad_(False), mlp()), step)
    callbacks = IACVCallback(), IACVCallback(prefix="other")
    if fails:
        with pytest.raises(KeyError, match="the user's own"):
            fit(module, shuffled(classes()), *callbacks)
    else:
        fit(module, shuffled(classes()), *callbacks)
    assert not leftovers(trainers[0])


def spoil_shadows(factor):
    def spoil(trainer, module, callback):
        callback.state_dict()["shadows"][0]["offsets"]["net.2.weight"].mul_(factor)

    return spoil


def couple(trainer, module, callback):
    module.step = lambda m, b: cross_entropy(m, b).sqrt()


def triple(weight):
    weight.grad *= 3


MISHAPS = {
    "not finite": (spoil_shadows(torch.nan), "blown up"),
    "blown up": (spoil_shadows(1e9), "blown up"),
    "clamped weights": (lambda t, m, c: m.net[0].weight.data.clamp_(-0.1, 0.1), "changed outside"),
    "edited gradient": (
        lambda t, m, c: m.net[0].weight.register_post_accumulate_grad_hook(triple),
        "net.0.weight is not that",
    ),
    "coupled loss": (couple, "couples samples"),
}


@pytest.mark.parametrize("name", MISHAPS)
def test_a_run_that_only_watches_goes_on_when_tracking_fails(name):
    mishap, message = MISHAPS[name]

    def run(callback):
        def interfere(trainer, module):
            if trainer.current_epoch == 2 and (callback or "blown" not in message):
                mishap(trainer, module, callback)

        def optimizer(module):
            made = torch.optim.SGD(module.parameters(), 0.1)
            plateau = torch.optim.lr_scheduler.ReduceLROnPlateau(made, patience=2)
            return (
                {"optimizer": made, "lr_scheduler": plateau, "monitor": "iacv/loo_loss"}
                if callback
                else made
            )

        torch.manual_seed(0)
        module = Module(mlp(), optimizer=optimizer)
        watchers = [callback, checkpoint] if callback else []
        hook = LambdaCallback(on_train_epoch_start=interfere)
        fit(
            module,
            shuffled(classes()),
            hook,
            *watchers,
            epochs=8,
            enable_checkpointing=bool(callback),
        )
        return module.state_dict()

    callback, checkpoint = IACVCallback(), ModelCheckpoint(".", monitor="iacv/loo_loss")
    with pytest.warns(IACVWarning, match=message) as caught:
        weights = run(callback)
    assert sum(issubclass(warning.category, IACVWarning) for warning in caught) == 1
    torch.testing.assert_close(weights, run(None), rtol=0, atol=0)
    assert len(callback.history) == 2 and "unreliable" in callback.summary()
    assert checkpoint.best_model_score == min(row["loo_loss"] for row in callback.history)


def test_a_diverging_run_only_warns():
    def step(module, batch):
        return cross_entropy(module, batch) * (torch.nan if module.global_step == 5 else 1)

    with pytest.warns(IACVWarning, match="not finite"):
        trainer = fit(Module(mlp(), step), shuffled(classes()), IACVCallback(), epochs=3)
    assert trainer.global_step == 12


class Reversal(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return x.clone()

    @staticmethod
    def backward(ctx, gradient):
        return -gradient


def from_outside(module, batch):
    return cross_entropy(module, batch) * random.SystemRandom().uniform(1, 1e6)


UNREADABLE = {
    "custom backward": (
        lambda m, b: Reversal.apply(cross_entropy(m, b)),
        "at test_watching.py.*custom backward pass",
    ),
    "outside randomness": (from_outside, "from outside torch"),
    "fixed batch size": (lambda m, b: cross_entropy(m, (b[0].view(4, 4), b[1])), "any batch size"),
    "mask from the output": (lambda m, b: (z := m.net(b[0]))[z > 0].sum(), "mask computed from"),
    "draw from the output": (
        lambda m, b: ((p := m.net(b[0]).sigmoid()) * p.bernoulli()).sum(),
        "own draw",
    ),
}


@pytest.mark.parametrize("name", UNREADABLE)
def test_unreadable_steps_are_refused_at_the_first_step(name):
    step, message = UNREADABLE[name]
    module = Module(mlp(), step)
    with pytest.raises(IACVError, match=message):
        watched(module, shuffled(classes(12)), method="exact")
    assert module.trainer.global_step == 0 and not leftovers(module.trainer)


@pytest.mark.parametrize(
    ("name", "message"),
    [("outside randomness", "can't reproduce this step"), ("fixed batch size", "any batch size")],
)
def test_what_no_engine_can_run_is_refused_at_the_first_step(name, message):
    module = Module(mlp(), UNREADABLE[name][0])
    with pytest.raises(IACVError, match=message):
        watched(module, shuffled(classes(12)), method="refit")
    assert module.trainer.global_step == 0 and not leftovers(module.trainer)


def test_no_other_warning_is_added():
    def categories(*callbacks):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fit(Module(mlp(4, 3, nn.BatchNorm1d(6))), shuffled(classes(12)), *callbacks)
        return {str(w.message) for w in caught if not issubclass(w.category, DeprecationWarning)}

    assert categories(IACVCallback()) <= categories()
