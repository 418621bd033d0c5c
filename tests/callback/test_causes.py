"""Unusual set-ups either work, or are told the true cause and a way out that works."""

import copy

import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import EarlyStopping, LambdaCallback, ModelPruning
from torch import nn
from torch.nn.utils import prune
from torch.utils.data import DataLoader, IterableDataset, TensorDataset, WeightedRandomSampler

from iacv_torch import IACVCallback, IACVError, IACVTracker, IACVWarning
from tests.kit import Module, adam, classes, close, cross_entropy, curve, fit, mlp, watched
from tests.oracle import check_against_refits, entropies, mean_of, refitted

LOADER = DataLoader(classes(12), 6)


def test_pruning_during_the_fit_is_named():
    pruning = ModelPruning("l1_unstructured", amount=0.2, use_lottery_ticket_hypothesis=False)
    with pytest.warns(IACVWarning) as caught:
        fit(Module(mlp()), LOADER, callback := IACVCallback(folds=2), pruning, epochs=3)
    first, second = (str(warning.message) for warning in caught if warning.category is IACVWarning)
    assert "will end when ModelPruning first prunes" in first
    assert "The pruning of net.0.bias changed" in second and len(callback.history) == 1


@pytest.mark.usefixtures("float64")
def test_pruning_before_the_fit_is_followed_until_the_mask_changes():
    def pruned():
        module = Module(mlp())
        with torch.no_grad():
            prune.l1_unstructured(module.net[0], "weight", 0.3)
        return module

    check_against_refits(pruned(), DataLoader(classes(8), 4), mean_of(entropies), entropies)
    more = LambdaCallback(
        on_train_epoch_end=lambda _, m: prune.l1_unstructured(m.net[0], "weight", 0.3)
    )
    with pytest.warns(IACVWarning, match="The pruning of net.0.weight changed"):
        fit(pruned(), DataLoader(classes(12), 6), IACVCallback(folds=2), more)


@pytest.mark.parametrize("folds", ["auto", "loo", 5])
def test_one_sample(folds):
    with pytest.raises(IACVError, match=r"has 1 sample, so .* each window or tile an item"):
        watched(Module(mlp()), DataLoader(classes(1)), folds=folds)


def weighted():
    return {"sampler": WeightedRandomSampler(torch.arange(1.0, 13), 12), "num_workers": 1}


@pytest.mark.parametrize(
    "options",
    [
        lambda: {"shuffle": True},
        lambda: {"shuffle": True, "num_workers": 1, "persistent_workers": True},
        lambda: {"shuffle": True, "num_workers": 1, "generator": torch.Generator()},
        weighted,
    ],
)
@pytest.mark.filterwarnings("ignore:.*fork.*")
def test_an_earlier_setup_may_count_the_steps(options):
    def run(order, *callbacks):
        torch.manual_seed(0)
        module, loader = Module(mlp()), DataLoader(classes(12), 3, **options())
        counter = LambdaCallback(setup=lambda t, *_, **__: t.estimated_stepping_batches)
        fit(module, loader, *[counter, *callbacks][::order])
        return module.state_dict(), torch.get_rng_state()

    early, late = IACVCallback(folds=2), IACVCallback(folds=2)
    close(run(1, early), run(1), 0)
    run(-1, late)
    assert early.history == late.history and len(early.history) == 2


def test_a_copy_reports_to_its_original_unless_that_has_run():
    mine = IACVCallback(folds=2)
    for epochs in (1, 2):
        theirs = copy.deepcopy(copy.deepcopy(mine))
        fit(Module(mlp()), LOADER, theirs, epochs=epochs)
        assert mine.history == theirs.history and len(mine.history) == epochs
        close(mine.shadow_parameters(), theirs.shadow_parameters(), 0)
    fit(Module(mlp()), LOADER, mine, epochs=3)
    fit(Module(mlp()), LOADER, copy.deepcopy(mine), epochs=1)
    assert len(mine.history) == 3


def test_new_shadows_on_a_trained_model_are_refused():
    module = Module(mlp(), optimizer=adam)
    start = copy.deepcopy(module.state_dict())
    callback = watched(module, LOADER, folds=2)
    assert vars(module.net).keys() == vars(mlp()).keys()
    module.net[0].weight.data.mul_(0.99)
    (reloaded := Module(mlp())).load_state_dict(module.state_dict())
    for model, again in [
        (reloaded, copy.deepcopy(callback)),
        (module, callback),
        (module, IACVCallback(folds=2)),
    ]:
        with pytest.raises(IACVError, match="already trained on these samples"):
            fit(model, LOADER, again)
    watched(module, DataLoader(classes(12, seed=2), 6), folds=2)

    optimizer = adam(module)
    module.zero_grad()
    tracker = IACVTracker(module, optimizer, cross_entropy, LOADER, folds=2)
    tracker.step(next(tracker.batches())).backward()
    with pytest.raises(IACVError, match="already trained on these samples"):
        optimizer.step()
    tracker.finish()

    module.load_state_dict(start)
    watched(module, LOADER, folds=2)
    for layer in (module.net[0], module.net[2]):
        layer.reset_parameters()
    watched(module, LOADER, folds=2)


def test_a_copy_of_any_evaluations_weights_is_refused():
    module, states = Module(mlp(), optimizer=adam), []
    keeper = pl.callbacks.LambdaCallback(
        on_train_epoch_end=lambda *_: states.append(copy.deepcopy(module.state_dict()))
    )
    fit(module, LOADER, IACVCallback(folds=2), keeper, epochs=30)
    for model in (module, Module(mlp())):
        model.load_state_dict(states[0])
        with pytest.raises(IACVError, match="already trained on these samples"):
            watched(model, LOADER, folds=2)
    assert watched(model, DataLoader(classes(12, seed=2), 6), folds=2).history


def test_a_copy_of_a_checkpoint_from_mid_epoch_is_refused():
    saver = pl.callbacks.ModelCheckpoint(".", "{step}", every_n_train_steps=1, save_top_k=-1)
    fit(Module(mlp()), LOADER, IACVCallback(folds=2), saver, enable_checkpointing=True)
    (loaded := Module(mlp())).load_state_dict(torch.load("step=1.ckpt")["state_dict"])
    with pytest.raises(IACVError, match=r"already trained on these samples \(net"):
        watched(loaded, LOADER, folds=2)


@pytest.mark.usefixtures("float64")
def test_a_second_stage_under_another_transform_keeps_its_shadows():
    (x, y), start = classes(12).tensors, Module(mlp())
    loaders = [DataLoader(TensorDataset(x * scale, y), 6) for scale in (1, 1.05)]
    module, callback = copy.deepcopy(start), IACVCallback(folds=2)
    for loader in loaders:
        fit(module, loader, callback)
    left_out = callback.fold_ids == 0
    for loader in loaders:
        start = refitted(start, loader, left_out, 2)
    close(callback.shadow_parameters()["net.0.weight"][0], start.net[0].weight.detach())
    with pytest.raises(IACVError, match="already trained on these samples"):
        watched(module, DataLoader(TensorDataset(x * 2, y), 6), folds=2)


def test_another_table_of_flags_is_other_samples():
    module = Module(mlp())
    for _ in range(2):
        table = TensorDataset(torch.randint(2, (60, 4)).float(), torch.randint(3, (60,)))
        assert watched(module, DataLoader(table, 30), folds=2).history


def test_a_small_head_that_has_trained_is_refused():
    backbone = nn.Sequential(nn.Linear(4, 64), nn.Linear(64, 4)).requires_grad_(False)
    module = Module(nn.Sequential(backbone, nn.Linear(4, 3)))
    watched(module, LOADER, folds=2)
    module.net[1].weight.data.mul_(0.999)
    module.net[1].bias.data.mul_(0.999)
    with pytest.raises(IACVError, match="already trained on these samples"):
        watched(module, LOADER, folds=2)


def test_monitors_wait_while_the_scaler_skips_every_update():
    scaler = torch.amp.GradScaler("cpu", init_scale=2.0**24)
    callback, stopper = IACVCallback(folds=2), EarlyStopping("iacv/loo_loss", patience=2)
    precision = pl.plugins.MixedPrecision("16-mixed", "cpu", scaler)
    fit(Module(mlp()), LOADER, stopper, callback, epochs=6, plugins=[precision])
    epochs = curve(callback, "epoch")
    assert epochs[0] >= 2 and epochs[-1] == 5
    assert stopper.best_score == min(curve(callback)) and stopper.patience == 2


def test_an_iterable_set_is_refused_before_any_step_and_works_as_a_list():
    class Stream(IterableDataset):
        def __iter__(self):
            return iter(classes(12))

    with pytest.raises(IACVError, match="iterable data set"):
        watched(Module(mlp(), step=None), DataLoader(Stream(), 6))
    assert len(watched(Module(mlp()), DataLoader(list(Stream()), 6), folds=2).history) == 2


def test_two_optimizers_on_the_same_weights_work_as_parameter_groups():
    def groups(module):
        first, last = ({"params": module.net[at].parameters()} for at in (0, 2))
        return torch.optim.Adam([first, last | {"lr": 0.1}])

    module = Module(mlp(), step=None, optimizer=lambda m: [adam(m), adam(m)])
    module.automatic_optimization = False
    with pytest.raises(IACVError, match="Give each weight to one"):
        watched(module, LOADER)
    assert len(watched(Module(mlp(), optimizer=groups), LOADER, folds=2).history) == 2
