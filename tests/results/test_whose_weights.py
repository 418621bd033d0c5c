"""Results describe the model that the user has, whoever has loaded its weights."""

import copy

import pytest
import torch
from pytorch_lightning.callbacks import LambdaCallback, ModelCheckpoint
from skorch import NeuralNetClassifier
from skorch.callbacks import Checkpoint, EarlyStopping
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset

from iacv_torch import IACVCallback, IACVError, IACVTracker
from iacv_torch.integrations import skorch
from tests.front_ends.trainers import WithLoss, training_arguments
from tests.kit import Module, classes, close, curve, fit, mlp, watched

pytestmark = pytest.mark.filterwarnings("ignore:.*Be aware that.*")

DATA, EPOCHS, LOGITS = classes(24), 8, torch.tensor([[2.0, 0.0, -1.0]])
LOADER = DataLoader(DATA, 12)


class Net(Module):
    def __init__(self):
        torch.manual_seed(0)
        super().__init__(mlp(), optimizer=lambda m: torch.optim.Adam(m.parameters(), 0.2))

    def forward(self, x):
        return self.net(x)

    def test_step(self, batch, batch_idx):
        pass


def describes(results, epoch):
    """Hold the results to the evaluation at `epoch`, which is the best one or the last."""
    is_best = epoch == results.best_epoch
    assert results.best_epoch < len(results.history) - 1
    close(results.loo_losses.mean().item(), curve(results)[epoch], 1e-5)
    close(
        F.cross_entropy(results.loo_predictions, DATA.tensors[1]).item(),
        curve(results)[epoch],
        1e-5,
    )
    assert torch.equal(results.calibrate(LOGITS), results.calibrate(LOGITS, best=True)) == is_best
    assert (results.estimate() == results.estimate(best=True)) == is_best
    text = results.summary()
    assert f"{curve(results)[epoch]:.4g} ±" in text and ("the best epoch's" in text) == is_best


def test_lightning_loads_the_best_for_a_test():
    callback, module = IACVCallback(folds=2), Net()
    saver = ModelCheckpoint("out", "{epoch}", "iacv/loo_loss", save_top_k=-1)
    trainer = fit(module, LOADER, callback, saver, epochs=EPOCHS, enable_checkpointing=True)
    describes(callback, EPOCHS - 1)
    trainer.test(module, LOADER, ckpt_path="best")
    describes(callback, callback.best_epoch)
    close(callback.shadow_parameters(best=False), callback.shadow_parameters(best=True), 0)
    alone = watched(Net(), LOADER, callback.best_epoch + 1, folds=2)
    close(callback.shadow_parameters(best=True), alone.shadow_parameters(), 0)
    path = f"out/epoch={EPOCHS - 2}.ckpt"
    trainer.test(module, LOADER, ckpt_path=path)
    for result in (
        lambda: callback.loo_losses,
        callback.estimate,
        lambda: callback.calibrate(LOGITS),
    ):
        with pytest.raises(IACVError, match="pass its IACV state to load_state_dict"):
            result()
    assert "no evaluation that is kept" in callback.summary()
    callback.load_state_dict(torch.load(path)["callbacks"][callback.state_key])
    describes(callback, EPOCHS - 2)


@pytest.mark.parametrize("cast", [torch.float64, torch.float16, torch.bfloat16])
def test_a_cast_model_is_still_recognized(cast):
    callback = watched(module := Net(), LOADER, EPOCHS, folds=2)
    module.to(cast)
    describes(callback, EPOCHS - 1)


def test_a_run_that_ends_between_evaluations_gets_one_of_its_last_weights():
    reader = LambdaCallback(on_train_batch_end=lambda *_: callback.loo_losses)
    fit(Net(), LOADER, callback := IACVCallback(folds=2, every_n_steps=3), reader, epochs=4)
    assert [row["step"] for row in callback.history] == [3, 6]
    close(callback.loo_losses, watched(Net(), LOADER, 4, folds=2).loo_losses, 0)


def test_a_plain_loop_that_loads_its_own_best_or_trains_on():
    net = Net()
    optimizer, kept = net.configure_optimizers(), []
    tracker = IACVTracker(net, optimizer, net.step, LOADER, folds=2)
    for epoch in range(EPOCHS + 1):
        for batch in tracker.batches():
            optimizer.zero_grad()
            tracker.step(batch).backward()
            optimizer.step()
        if epoch < EPOCHS:
            tracker.evaluate()
            kept.append(copy.deepcopy(net.state_dict()))
    with pytest.raises(IACVError, match=r"call evaluate\(\) first"):
        tracker.calibrate(LOGITS)
    net.load_state_dict(kept[tracker.best_epoch])
    describes(tracker, tracker.best_epoch)


def fitted_net(loader, **settings):
    callback = skorch.IACVCallback(folds=2, **settings)
    options = {"batch_size": 12, "max_epochs": EPOCHS, "train_split": None, "verbose": 0}
    training = {"criterion": nn.CrossEntropyLoss, "optimizer": torch.optim.Adam, "lr": 0.2}
    net = NeuralNetClassifier(Net().net, callbacks=[callback, loader], **training, **options)
    return callback, net.fit(*(part.numpy() for part in DATA.tensors))


def test_skorch_loads_the_best():
    for loader, settings in (
        (EarlyStopping("loo_loss", 3, threshold=0, load_best=True), {}),
        (Checkpoint("loo_loss_best", dirname="agrees", load_best=True), {"patience": 3}),
        (Checkpoint("loo_loss_best", dirname="out", load_best=True), {}),
    ):
        callback, net = fitted_net(loader, **settings)
        describes(callback, callback.best_epoch)
    whole = curve(callback)
    net.partial_fit(*(part.numpy() for part in DATA.tensors), epochs=EPOCHS - len(net.history))
    assert curve(callback) == whole  # it went back to the best epoch, with the shadows
    with pytest.raises(IACVError, match="the load_best of Checkpoint"):
        fitted_net(Checkpoint("train_loss_best", load_best=True), patience=3)


def hugging_face(settings, **changes):
    best = {"load_best_model_at_end": True, "metric_for_best_model": "loo_loss"}
    usual = {"num_train_epochs": EPOCHS, "learning_rate": 0.2, "save_strategy": "best"}
    arguments = training_arguments(**usual | best | changes)
    from transformers import Trainer

    from iacv_torch.integrations.huggingface import IACVCallback

    callback, samples = (
        IACVCallback(folds=2, **settings),
        [{"x": x, "y": y, "keep": 1.0} for x, y in DATA],
    )
    others = [sample | {"x": sample["x"] + 1} for sample in samples]
    eval_set = others if "eval_strategy" in changes else None
    trainer = Trainer(WithLoss(Net().net), arguments, None, samples, eval_set, callbacks=[callback])
    trainer.train()
    return callback, trainer


@pytest.mark.parametrize(
    ("settings", "changes"),
    [
        ({}, {}),
        ({"patience": 3}, {}),
        ({"patience": 3}, {"eval_strategy": "epoch", "save_strategy": "epoch"}),
        ({"patience": 3, "every_n_steps": 4}, {"eval_strategy": "steps", "eval_steps": 4}),
    ],
)
def test_hugging_face_loads_the_best(settings, changes):
    if "save_strategy" not in changes:
        pytest.importorskip("transformers", "5", "save_strategy='best' notes no best checkpoint")
    callback, trainer = hugging_face(settings, **changes)
    assert trainer.state.best_global_step == 4 * (callback.best_epoch + 1)
    trainer.model.net = nn.ModuleDict({"merged": trainer.model.net})  # as PEFT renames its weights
    describes(callback, callback.best_epoch)


@pytest.mark.parametrize(
    ("settings", "changes"),
    [
        ({"min_delta": 0.1}, {}),
        ({}, {"greater_is_better": True}),
        ({}, {"eval_strategy": "steps", "eval_steps": 3}),
        ({}, {"eval_strategy": "epoch", "metric_for_best_model": "loss"}),
    ],
)
def test_a_best_model_that_could_differ_from_ours_is_refused(settings, changes):
    with pytest.raises(IACVError, match=r"load_best_model_at_end.*restore_best_weights=False"):
        hugging_face(settings | {"patience": 3}, **changes)


def test_once_there_is_another_ensemble_calibration_must_be_told_whose():
    callback = watched(Net(), LOADER, EPOCHS, folds=2)
    of_the_model = callback.calibrate(LOGITS)
    callback.ensemble()
    for method in (callback.calibrate, callback.predict_set, callback.predict_interval):
        with pytest.raises(IACVError, match="best=True for the ensemble's, or best=False"):
            method(LOGITS)
    close(callback.calibrate(LOGITS, best=False), of_the_model, 0)


def test_an_export_may_hold_the_model_itself():
    callback = watched(module := Net(), LOADER, EPOCHS, folds=2, patience=9)

    class Calibrated(nn.Module):
        def __init__(self):
            super().__init__()
            self.net = module.net

        def forward(self, x):
            return callback.calibrate(self.net(x))

    x = DATA.tensors[0]
    close(torch.export.export(Calibrated(), (x,), strict=False).module()(x), Calibrated()(x))


@pytest.mark.parametrize("patience", [None, 5])
@pytest.mark.parametrize("samples", [20, 200])
def test_no_member_of_an_ensemble_gives_a_row_away(samples, patience):
    x = torch.randn(samples, 20)
    loader = DataLoader(TensorDataset(x, x[:, :1].sigmoid().bernoulli()), samples)

    def step(module, batch):
        return F.binary_cross_entropy_with_logits(module.net(batch[0]), batch[1])

    module = Module(nn.Linear(20, 1), step)
    callback = watched(module, loader, 5, folds="loo", patience=patience)
    ensemble, shadows = callback.ensemble(), callback.shadow_parameters()["net.weight"][:, 0]

    def rows_in(weights):
        offsets = F.normalize(weights - module.net.weight.detach())
        return int(((offsets @ F.normalize(x).T).abs().amax(1) > 0.9).sum())

    assert rows_in(shadows) > samples / 2
    assert rows_in(torch.cat([member.net.weight for member in ensemble.members])) == 0


def test_pooling_keeps_a_linear_ensembles_outputs_and_refuses_too_few_samples():
    def trained(**settings):
        (module := Net()).net = nn.Linear(4, 3)
        return watched(module, LOADER, 1, **settings)

    callback, x = trained(folds=[0] * 6 + [1] * 6 + list(range(2, 14))), DATA.tensors[0]
    shadows, ensemble = callback.shadow_parameters(), callback.ensemble()
    assert len(ensemble.members) == 3
    close(ensemble(x), x @ shadows["net.weight"].mean(0).T + shadows["net.bias"].mean(0), 1e-6)
    with pytest.raises(IACVError, match="leave out only 3 samples"):
        trained(folds="loo", max_shadows=3).ensemble()
