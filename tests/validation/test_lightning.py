"""`held_out` under Lightning: the user's own validation equals plain refits."""

import copy
import math
import os
import pickle
import signal
import subprocess
import sys

import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import EarlyStopping, LambdaCallback, ModelCheckpoint
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, Subset, SubsetRandomSampler, TensorDataset, default_collate

from iacv_torch import IACVCallback, IACVError, IACVWarning, held_out
from tests.kit import (
    QUIET,
    ROOT,
    Module,
    adam,
    classes,
    close,
    curve,
    fit,
    sgd,
    shuffled,
    stock,
)
from tests.validation.task import (
    N,
    Noisy,
    Validated,
    cross_validated,
    loaders,
    logged,
    of_refits,
    pooled,
)

pytestmark = [
    pytest.mark.usefixtures("float64"),
    pytest.mark.filterwarnings("ignore:.*sampler has shuffling", "ignore:No .* samples in target"),
]


def recorder(values, key="val_loss"):
    def note(trainer, _):
        if not trainer.sanity_checking:
            values.append(trainer.callback_metrics[key].item())

    return LambdaCallback(on_validation_end=note)


@pytest.mark.parametrize("method", ["exact", "refit"])
@pytest.mark.parametrize("optimizer", [sgd, adam])
def test_the_logged_loss_and_metric_equal_refits(method, optimizer):
    start = Validated(nn.BatchNorm1d(6), optimizer=optimizer)
    iacv, trainer = cross_validated(module := copy.deepcopy(start), method=method)
    expected = of_refits(start, iacv.fold_ids, 2)
    close(logged(trainer), expected, 1e-6)
    close(logged(trainer)["val_loss"], expected["val_loss"], 1e-7)
    for again in (trainer.validate, trainer.test):
        close(again(module, held_out(loaders()[1]), verbose=False)[0], expected, 1e-6)


@pytest.mark.parametrize(
    "options",
    [{}, {"shuffle": True}, {"num_workers": 1, "persistent_workers": True}],
    ids=["plain", "shuffled", "workers"],
)
def test_the_real_run_is_that_with_an_ordinary_validation_set(options):
    def final(*callbacks, mark=lambda loader: loader):
        module = Validated(nn.BatchNorm1d(6), nn.Dropout(0.2))
        train = shuffled(Noisy(classes(N)), 9)
        fit(module, train, *callbacks, val=mark(loaders(**options)[1]), val_check_interval=2)
        return module.state_dict(), torch.get_rng_state()

    close(final(IACVCallback(folds=5), mark=held_out), final(), 0)


def test_stock_callbacks_stop_and_save_by_it():
    stopping, saving = (
        EarlyStopping("val_loss", patience=2),
        ModelCheckpoint("c", monitor="val_loss"),
    )
    values, start = [], Validated(optimizer=lambda m: torch.optim.Adam(m.parameters(), 0.1))
    module, options = copy.deepcopy(start), {"enable_checkpointing": True}
    iacv, trainer = cross_validated(
        module, stopping, saving, recorder(values), epochs=30, trainer=options
    )
    close(values, curve(iacv))
    assert len(values) == iacv.best_epoch + 3 < 30
    (best,) = trainer.validate(module, held_out(loaders()[1]), ckpt_path="best", verbose=False)
    close(best, of_refits(start, iacv.fold_ids, iacv.best_epoch + 1), 1e-6)


def test_a_checkpoint_brings_its_own_shadows():
    saving, start = ModelCheckpoint("c", "{epoch}", save_top_k=-1), Validated()
    iacv, trainer = cross_validated(
        copy.deepcopy(start), saving, epochs=3, trainer={"enable_checkpointing": True}
    )
    expected, val = of_refits(start, iacv.fold_ids, 1), held_out(loaders()[1])
    for one in (trainer, pl.Trainer(**QUIET, callbacks=IACVCallback(folds=3))):
        close(one.validate(Validated(), val, "c/epoch=0.ckpt", verbose=False)[0], expected, 1e-6)
    with pytest.raises(IACVError, match="no shadows for these weights"):
        trainer.validate(Validated(), val)


def test_resuming_goes_on_with_the_values():
    whole, resumed, options = [], [], {"enable_checkpointing": True, "check_val_every_n_epoch": 2}
    saving = ModelCheckpoint("c", "{epoch}", save_top_k=-1)
    cross_validated(Validated(), saving, recorder(whole), epochs=4, trainer=options)
    options |= {"ckpt_path": "c/epoch=1.ckpt"}
    cross_validated(Validated(), recorder(resumed), epochs=4, trainer=options)
    assert resumed[-1] == whole[-1]


def test_restored_weights_meet_their_own_shadows():
    module = Validated()
    iacv, trainer = cross_validated(module, epochs=4, patience=1, min_delta=9)
    (found,) = trainer.validate(module, trainer.val_dataloaders, verbose=False)
    assert len(iacv.history) == 2
    close(found["val_loss"], curve(iacv)[0])


def test_a_data_module_with_a_true_validation_set_beside_it():
    class Data(pl.LightningDataModule):
        def train_dataloader(self):
            return loaders()[0]

        def val_dataloader(self):
            return [held_out(loaders()[1]), DataLoader(other, 5)]

    other, module, iacv = classes(9, seed=5), Validated(), IACVCallback(folds=3)
    late = {"num_sanity_val_steps": 0, "check_val_every_n_epoch": 2}
    trainer = pl.Trainer(
        **QUIET, **late, max_epochs=4, callbacks=iacv, reload_dataloaders_every_n_epochs=1
    )
    trainer.fit(module, Data())
    found, (x, y) = trainer.callback_metrics, other.tensors
    close(found["val_loss/dataloader_idx_0"].item(), curve(iacv)[-1])
    close(found["val_loss/dataloader_idx_1"], F.cross_entropy(module.net(x), y))
    pickle.dumps(trainer.val_dataloaders)


def with_plateau(module):
    optimizer = adam(module)
    plateau = torch.optim.lr_scheduler.ReduceLROnPlateau(optimizer, patience=0, threshold=0.9)
    return {"optimizer": optimizer, "lr_scheduler": {"scheduler": plateau, "monitor": "val_loss"}}


def test_a_plateau_scheduler_goes_by_it():
    iacv, trainer = cross_validated(Validated(optimizer=with_plateau), epochs=3)
    close(trainer.optimizers[0].param_groups[0]["lr"], 0.02 / 100)
    close(logged(trainer)["val_loss"], curve(iacv)[-1])


def test_an_ended_curve_makes_the_values_nan_and_spares_the_rate():
    def edit(trainer, module):
        if trainer.current_epoch == 1:
            module.net[0].bias.data.add_(1)

    values, hook = [], LambdaCallback(on_train_epoch_start=edit)
    with pytest.warns(IACVWarning, match="stopped tracking"):
        _, trainer = cross_validated(
            Validated(optimizer=with_plateau), hook, recorder(values), epochs=3
        )
    assert list(map(math.isnan, values)) == [False, True, True]
    assert math.isnan(logged(trainer)["val_auroc"])
    assert trainer.optimizers[0].param_groups[0]["lr"] == 0.02


@pytest.mark.parametrize("optimizer", [sgd, adam])
def test_an_average_meets_the_shadows_averages(optimizer):
    values, averaging = [], stock("EMAWeightAveraging")(decay=0.7)
    module = Validated(nn.BatchNorm1d(6), optimizer=optimizer)
    iacv, trainer = cross_validated(module, averaging, recorder(values))
    close(values, curve(iacv))
    close(trainer.validate(module, held_out(loaders()[1]), verbose=False)[0]["val_loss"], values[1])


def test_stochastic_averaging_validates_the_raw_weights():
    def last(*callbacks):
        return logged(cross_validated(Validated(optimizer=sgd), *callbacks, epochs=3)[1])

    close(last(stock("StochasticWeightAveraging")(0.1, 1, annealing_epochs=1)), last())


def test_a_search_goes_by_its_leader():
    values, slow = [], lambda module: torch.optim.SGD(module.parameters(), 1e-4)
    iacv, _ = cross_validated(Validated(optimizer=slow), recorder(values), search={"lr": [0.1]})
    assert iacv.history[-1]["setting"] == 1
    close(values, curve(iacv))


def test_samples_without_a_shadow_are_passed_over():
    start = Validated()
    iacv, trainer = cross_validated(copy.deepcopy(start), folds=4, max_shadows=2)
    close(logged(trainer), of_refits(start, iacv.fold_ids, 2), 1e-6)


@pytest.mark.parametrize(("size", "batches"), [(25, [25] * 8), (100, [40] * 5)])
def test_the_default_takes_no_more_folds_than_fill_the_validations_batches(size, batches):
    module, data, iacv = Validated(optimizer=sgd), classes(200), IACVCallback()
    module.net, sizes = nn.Linear(4, 3), []
    noting = pl.callbacks.LambdaCallback(
        on_validation_batch_end=lambda *a: sizes.append(len(a[3][0]))
    )
    val = held_out(DataLoader(data, size))
    fit(module, DataLoader(data, 10), iacv, noting, val=val, epochs=1, num_sanity_val_steps=0)
    assert iacv.fold_ids.bincount().tolist() == sizes == batches


@pytest.mark.parametrize("size", [1, 2])
@pytest.mark.parametrize("odd_ones", [(), (7, 18)])
def test_whole_samples_are_scored_only_if_the_training_step_takes_them_all(size, odd_ones):
    class Strided(Module):
        def validation_step(self, batch, _):
            self.log("val_loss", self.net(batch[0]).mean())

    def step(m, b):
        return F.mse_loss(m.net(b[0]), b[0])

    def scored(val):
        torch.manual_seed(0)
        net = nn.Sequential(nn.Conv1d(1, 2, 2, 2), nn.Upsample(scale_factor=2), nn.Conv1d(2, 1, 1))
        iacv = IACVCallback(folds=3, method="refit")
        fit(Strided(net, step, adam), DataLoader(crops, size), iacv, val=val, epochs=1)
        return iacv.loo_losses

    whole = [(torch.randn(1, 8 + (at in odd_ones)) + at / 3, at % 3) for at in range(N)]
    crops = [(x[:, :4], label) for x, label in whole]
    losses = scored(held_out(DataLoader(whole, 1)))
    assert losses.isfinite().all()
    assert torch.allclose(losses, scored(None)) == bool(odd_ones)


@pytest.mark.parametrize("method", ["exact", "refit"])
def test_our_own_scores_are_of_the_clean_samples(method, capsys):
    iacv, module = IACVCallback(folds=3, method=method), Validated()
    trainer = fit(module, shuffled(Noisy(classes(N)), 9), iacv, val=held_out(loaders()[1]))

    def shadow(left_out):
        net, fold = copy.deepcopy(module.net), iacv.fold_ids[left_out][0]
        net.load_state_dict({n[4:]: s[fold] for n, s in iacv.shadow_parameters().items()})
        return net

    close(
        [curve(iacv)[-1], logged(trainer)["val_loss"]],
        [pooled(iacv.fold_ids, shadow)["val_loss"]] * 2,
    )
    assert "augment" not in iacv.summary()


def test_samples_that_the_training_step_does_not_take_are_only_validated():
    x, y = classes(N).tensors
    module, iacv = Validated(), IACVCallback(folds=3)
    module.step = lambda m, b: (F.cross_entropy(m.net(b[0]), b[1], reduction="none") * b[2]).mean()
    train = DataLoader(TensorDataset(x, y, torch.full((N,), 2.0)), 9)
    for val in (TensorDataset(x, y), TensorDataset(x, y, torch.arange(N))):
        trainer = fit(
            copy.deepcopy(module),
            train,
            iacv := IACVCallback(folds=3),
            val=held_out(DataLoader(val, 4)),
        )
        close(curve(iacv)[-1], 2 * logged(trainer)["val_loss"])


def weights_of(module):
    return {name: value.clone() for name, value in module.state_dict().items()}


class Disturbed(Validated):
    def on_validation_start(self):
        self.real = weights_of(self)

    def validation_step(self, batch, batch_idx):
        if batch_idx == 2:
            assert not torch.equal(self.net[0].weight, self.real["net.0.weight"])
            self.disturb()
        super().validation_step(batch, batch_idx)


def test_an_exception_leaves_the_real_weights():
    module = Disturbed(nn.BatchNorm1d(6))
    module.disturb = lambda: 1 / 0
    with pytest.raises(ZeroDivisionError):
        cross_validated(
            module, pl.callbacks.OnExceptionCheckpoint("."), trainer={"enable_checkpointing": True}
        )
    close([weights_of(module), torch.load("on_exception.ckpt")["state_dict"]], [module.real] * 2, 0)


@pytest.mark.parametrize(
    "by_signal",
    [
        False,
        pytest.param(True, marks=pytest.mark.skipif(sys.platform == "win32", reason="no SIGALRM")),
    ],
)
def test_a_checkpoint_from_inside_a_batch_has_the_real_weights(by_signal):
    module = Disturbed(nn.BatchNorm1d(6))
    module.disturb = lambda: module.trainer.save_checkpoint("inside.ckpt")
    before = signal.signal(
        signal.SIGALRM, lambda *_: torch.save({"state_dict": module.state_dict()}, "inside.ckpt")
    )
    try:
        if by_signal:
            module.disturb = lambda: os.kill(os.getpid(), signal.SIGALRM)
        cross_validated(module, epochs=1)
    finally:
        signal.signal(signal.SIGALRM, before)
    close(torch.load("inside.ckpt")["state_dict"], module.real, 0)


def test_weights_that_a_hook_swaps_in_are_refused():
    swap = LambdaCallback(on_validation_epoch_start=lambda _, m: m.net[0].bias.data.mul_(2))
    with pytest.raises(IACVError, match="Validation runs at other weights"):
        cross_validated(Validated(), swap)


def test_a_validation_step_that_moves_batch_norm_is_refused():
    module = Validated(nn.BatchNorm1d(6))
    module.on_validation_model_eval = lambda: None
    with pytest.raises(IACVError, match=r"validation step changes net\.1\."):
        cross_validated(module)


def test_without_the_callback_it_raises():
    train, val = loaders()
    with pytest.raises(IACVError, match="Add IACVCallback"):
        fit(Validated(), train, val=held_out(val))


OTHERS = {
    "fewer": lambda: DataLoader(classes(N - 1), 4),
    "others": lambda: DataLoader(classes(N, seed=2), 4),
    "other inputs": lambda: DataLoader(TensorDataset(torch.randn(N, 4), classes(N).tensors[1]), 4),
    "reversed": lambda: DataLoader(Subset(classes(N), range(N)[::-1]), 4),
    "two swapped": lambda: DataLoader(Subset(classes(N), [1, 0, *range(2, N)]), 4),
    "some": lambda: DataLoader(classes(N), 4, sampler=SubsetRandomSampler(range(5))),
}


@pytest.mark.parametrize("name", OTHERS)
def test_other_samples_are_refused(name):
    with pytest.raises(IACVError, match="in the same order"):
        fit(Validated(), loaders()[0], IACVCallback(), val=held_out(OTHERS[name]()))


def test_other_samples_are_refused_beside_augmented_ones_and_after_the_fit():
    with pytest.raises(IACVError, match="in the same order"):
        fit(
            Validated(),
            shuffled(Noisy(classes(N))),
            IACVCallback(),
            val=held_out(OTHERS["reversed"]()),
        )
    trainer = fit(module := Validated(), loaders()[0], IACVCallback(folds=3))
    with pytest.raises(IACVError, match="in the same order"):
        trainer.validate(module, held_out(OTHERS["other inputs"]()))


def test_a_loader_that_a_library_builds_on_a_marked_data_set():
    start, iacv = Validated(), IACVCallback(folds=3)
    module, val = copy.deepcopy(start), DataLoader(held_out(classes(N)), 4)
    trainer = fit(module, loaders()[0], iacv, val=val)
    expected = of_refits(start, iacv.fold_ids, 2)
    close(logged(trainer), expected, 1e-6)
    close(trainer.validate(module, val, verbose=False)[0], expected, 1e-6)
    with pytest.raises(IACVError, match="no shadows"):
        next(iter(val))


def test_several_crops_are_known_by_their_samples_id():
    class Crops(Noisy):
        def __getitem__(self, index):
            return [(torch.randn(4) + x[index] / 99, y[index], 1000 + index) for _ in range(2)]

    class Named(Validated):
        def validation_step(self, batch, batch_idx):
            super().validation_step(batch[:2], batch_idx)

    def flat(samples):
        return default_collate([crop for crops in samples for crop in crops])

    def run(samples):
        train = DataLoader(Crops(classes(N)), 3, collate_fn=flat)
        return fit(Named(), train, IACVCallback(folds=2), val=held_out(DataLoader(samples, 4)))

    x, y = classes(N).tensors
    whole = [(x[at], y[at], 1000 + at) for at in range(N)]
    assert math.isfinite(logged(run(whole))["val_loss"])
    with pytest.raises(IACVError, match="in the same order"):
        run(whole[::-1])


def test_after_the_fit_samples_that_nothing_identifies_are_refused():
    class AllNoisy(Noisy):
        def __getitem__(self, index):
            x, y = super().__getitem__(index)
            return x, (F.one_hot(y, 3) + torch.rand(3)).softmax(0)

    trainer = fit(module := Validated(), shuffled(AllNoisy(classes(N))), IACVCallback(folds=3))
    with pytest.raises(IACVError, match="in the same order"):
        trainer.validate(module, held_out(OTHERS["reversed"]()))


def test_a_plain_loader_of_training_samples_is_warned_of():
    train, left_over = shuffled(Noisy(classes(N)), 9), [3, 5, 8, 13]
    with pytest.warns(IACVWarning, match=r"held_out\(\)"):
        fit(
            Validated(),
            train,
            IACVCallback(folds=2),
            val=DataLoader(Subset(train.dataset, left_over)),
            epochs=1,
        )


def test_a_split_by_samplers_is_not_warned_of():
    data = classes(N)
    train, val = (
        DataLoader(data, 4, sampler=SubsetRandomSampler(r)) for r in (range(20), range(20, N))
    )
    iacv = IACVCallback(folds=2)
    fit(Validated(), train, iacv, val=val, epochs=1)
    assert "held_out" not in iacv.summary()


def test_optunas_own_pruner_stops_the_fit():
    optuna, stock_pruner = map(
        pytest.importorskip, ("optuna", "optuna_integration.pytorch_lightning")
    )
    study = optuna.create_study(pruner=optuna.pruners.ThresholdPruner(upper=0, n_warmup_steps=1))
    pruner = stock_pruner.PyTorchLightningPruningCallback(study.ask(), "val_loss")
    iacv = IACVCallback(folds=3)
    hook = LambdaCallback(on_validation_end=pruner.on_validation_end)  # it is of the other package
    with pytest.raises(optuna.TrialPruned):
        fit(Validated(), loaders()[0], iacv, hook, val=held_out(loaders()[1]), epochs=5)
    close(list(study.trials[0].intermediate_values.values()), curve(iacv))


@pytest.mark.skipif(sys.platform != "linux", reason="the ranks are forked")
def test_two_ranks():
    command = [sys.executable, "-m", "tests.validation.two_ranks"]
    subprocess.run(command, env=os.environ | {"PYTHONPATH": str(ROOT)}, check=True, timeout=200)


@pytest.mark.parametrize("optimizer", [sgd, adam])
def test_large_weights_are_lent_and_come_back_in_their_own_memory(optimizer):
    module = Disturbed(
        nn.Linear(6, 128), nn.Linear(128, 128), nn.Linear(128, 6), optimizer=optimizer
    )
    module.disturb = lambda: module.trainer.save_checkpoint("inside.ckpt")
    addresses = [weight.data_ptr() for weight in module.parameters()]
    iacv, trainer = cross_validated(module, epochs=1)
    close([weights_of(module), torch.load("inside.ckpt")["state_dict"]], [module.real] * 2, 0)
    assert addresses == [weight.data_ptr() for weight in module.parameters()]
    close(logged(trainer)["val_loss"], curve(iacv)[0])
    close(trainer.validate(module, held_out(loaders()[1]))[0]["val_loss"], curve(iacv)[0])


def test_an_autocast_around_the_fit_hides_no_shadow():
    def validated(context):
        torch.set_default_dtype(torch.float32)
        _, trainer = cross_validated(module := Validated(), trainer={"inference_mode": False})
        with context:
            module.net(torch.ones(1, 4))  # which fills the cache with the real weights
            return trainer.validate(module, held_out(loaders()[1]), verbose=False)[0]["val_loss"]

    assert validated(torch.autocast("cpu")) == validated(torch.autocast("cpu", cache_enabled=False))


def test_a_frozen_layer_under_an_average_is_no_teacher():
    module = Validated(nn.Linear(6, 6).requires_grad_(False))
    averaging = stock("WeightAveraging")(avg_fn=lambda old, new, _: 0.7 * old + 0.3 * new)
    torch.set_default_dtype(torch.float32)
    iacv, trainer = cross_validated(module.float(), averaging, epochs=3)
    close(logged(trainer)["val_loss"], curve(iacv)[-1], 1e-5)


def test_a_plain_loader_may_draw_its_samples_by_name():
    named = dict(zip("abc", classes(3, seed=5), strict=True))
    val = DataLoader(named, 3, sampler=list(named))
    trainer = fit(module := Validated(), loaders()[0], IACVCallback(folds=2), val=val, epochs=1)
    x, y = classes(3, seed=5).tensors
    close(trainer.callback_metrics["val_loss"], F.cross_entropy(module.net(x), y))
