"""Averaged and schedule-free runs, held to plain refits with the same averaging."""

import copy

import pytest
import torch
from pytorch_lightning.callbacks import (
    Callback,
    LambdaCallback,
    ModelCheckpoint,
    StochasticWeightAveraging,
)
from torch import nn
from torch.optim.swa_utils import SWALR, AveragedModel, get_ema_multi_avg_fn
from torch.utils.data import DataLoader, TensorDataset

from iacv_torch import IACVCallback, IACVWarning
from iacv_torch.results.results import record_of
from tests.kit import Module, adam, classes, close, cross_entropy, curve, fit, mlp, sgd, stock
from tests.oracle import entropies

pytestmark = [
    pytest.mark.usefixtures("float64"),
    pytest.mark.filterwarnings(
        "ignore:.*Checkpoint directory.*",
        "ignore:.*Be aware that.*",
        "ignore:.*no `val_dataloader`.*",
        "ignore:.*dirpath has changed.*",
    ),
]

X, Y = classes(12).tensors
X, FOLDS = X.double(), torch.arange(12) % 2
LOADER = DataLoader(TensorDataset(X, Y, torch.arange(12)), 6)
VALIDATION = DataLoader(TensorDataset(X + 1, Y), 6)


class Validated(Module):
    left_out = None

    def training_step(self, batch, batch_idx):
        if self.left_out is None:
            return cross_entropy(self, batch)
        kept = FOLDS[batch[2]] != self.left_out
        return cross_entropy(self, [part[kept] for part in batch]) * kept.double().mean()

    def validation_step(self, batch, batch_idx):
        self.log("val", cross_entropy(self, batch))

    test_step = validation_step


def model(optimizer=adam, norm=False, left_out=None):
    torch.manual_seed(0)
    module = Validated(mlp(4, 3, *[nn.BatchNorm1d(6)] * norm), optimizer=optimizer)
    module.left_out = left_out
    return module


def losses(module):
    return entropies(module.eval(), (X, Y)).detach()


def refitted(make, averager, **options):
    held_out = torch.empty(12)
    for fold in (0, 1):
        fit(module := make(left_out=fold), LOADER, averager(), **options)
        held_out[fold == FOLDS] = losses(module)[fold == FOLDS]
    return held_out


@pytest.fixture(autouse=True)
def loadable_swa_checkpoints(monkeypatch):
    """In an older torch, SWALR's state holds a method."""
    state = SWALR(torch.optim.SGD([torch.zeros(1)]), 0.1).state_dict()
    if any(map(callable, state.values())):
        monkeypatch.setenv("TORCH_FORCE_NO_WEIGHTS_ONLY_LOAD", "1")


def each_epoch():
    class EachEpoch(stock("WeightAveraging")):
        def should_update(self, step_idx=None, epoch_idx=None):
            return epoch_idx is not None and epoch_idx >= 1

    return EachEpoch()


def by_norm(average, latest, count):
    share = 1 / (2 + (latest - average).double().norm())
    return average + share * (latest - average)


def swa(**options):
    return StochasticWeightAveraging(0.05, swa_epoch_start=2, annealing_epochs=2, **options)


AVERAGERS = {
    "ema": lambda: stock("EMAWeightAveraging")(decay=0.7, update_starting_at_step=1),
    "each epoch": each_epoch,
    "own function": lambda: stock("WeightAveraging")(avg_fn=by_norm),
    "no buffers": lambda: stock("WeightAveraging")(
        use_buffers=False, multi_avg_fn=get_ema_multi_avg_fn(0.6)
    ),
    "swa": swa,
}


@pytest.mark.parametrize(
    ("name", "optimizer", "norm", "options"),
    [
        ("ema", adam, True, {"val": VALIDATION}),
        ("each epoch", sgd, False, {"val": VALIDATION}),
        ("own function", adam, False, {}),
        ("no buffers", sgd, True, {"accumulate_grad_batches": 2}),
        ("swa", adam, False, {}),
        ("swa", sgd, True, {"gradient_clip_val": 0.2}),
        ("swa", adam, True, {"val": VALIDATION}),
    ],
)
def test_shadows_are_averaged_as_refits_are(name, optimizer, norm, options):
    def make(**more):
        return model(optimizer, norm, **more)

    averager, options = AVERAGERS[name], options | {"epochs": 4}
    expected = refitted(make, averager, **options)
    fit(plain := make(), LOADER, averager(), **options)
    for order, method in [(1, "auto"), (-1, "refit")]:
        module, callback = make(), IACVCallback(method=method, folds=FOLDS)
        fit(module, LOADER, *[callback, averager()][::order], **options)
        close(module.state_dict(), plain.state_dict(), 0)
        close(curve(callback, "train_loss")[-1], losses(plain).mean().item())
        close(callback.loo_losses, expected, 1e-7)


@pytest.mark.parametrize(("name", "order"), [("ema", 1), ("ema", -1), ("swa", 1)])
def test_the_best_average_is_restored_and_the_run_resumes(name, order):
    def run(patience, **options):
        module = model()
        callback = IACVCallback(folds=FOLDS, patience=patience, min_delta=9, warmup=2)
        callbacks = [callback, AVERAGERS[name]()][::order]
        saver = ModelCheckpoint(f"{patience}")
        options |= {"epochs": 6, "enable_checkpointing": True}
        return module, callback, fit(module, LOADER, *callbacks, saver, **options)

    module, callback, trainer = run(1)
    best, path = callback.history[2]["train_loss"], trainer.checkpoint_callback.best_model_path
    close(losses(module).mean().item(), best)
    close(torch.load(path)["state_dict"], module.state_dict(), 0)
    close(trainer.validate(None, LOADER, "best", verbose=False)[0]["val"], best, 1e-6)
    trainer.test(None, LOADER, "best", verbose=False)
    close(losses(module).mean().item(), best)
    longer, resumed = run(3)[1], run(3, ckpt_path=path)
    assert resumed[1].history == longer.history and len(longer.history) == 6
    close(losses(resumed[0]).mean().item(), best)


def test_a_resumed_run_may_begin_with_the_batch_norm_pass():
    def run(**options):
        callback, saver = IACVCallback(folds=FOLDS), ModelCheckpoint(".", "{epoch}", save_top_k=-1)
        options |= {"epochs": 3, "val": VALIDATION, "enable_checkpointing": True}
        fit(model(norm=True), LOADER, callback, swa(), saver, **options)
        return curve(callback)

    close(run(), run(ckpt_path="epoch=2.ckpt"))


def test_a_second_fit_goes_on_from_the_averaged_shadows():
    def stages(module, *callbacks):
        fit(module, LOADER, *callbacks, AVERAGERS["ema"]())
        fit(module, LOADER, *callbacks, epochs=1)
        return module

    stages(model(), callback := IACVCallback(method="exact", folds=FOLDS))
    close(callback.loo_losses[1::2], losses(stages(model(left_out=1)))[1::2], 1e-7)


def test_averages_count_towards_memory():
    plain, averaged = IACVCallback(folds=2), IACVCallback(folds=2)
    fit(model(), LOADER, plain, epochs=1)
    fit(model(), LOADER, averaged, stock("EMAWeightAveraging")(), epochs=1)
    assert record_of(averaged).reserved >= record_of(plain).reserved + 2 * 51 * 8


def test_other_averaging_is_named_at_the_start():
    holder, wrapper, smoothing = model(), model(), model()
    wrapper.slow = type("ModelEma", (), {})()
    wrapper.slow.shadow = [p.detach().clone() for p in wrapper.parameters()]
    smoothing.net.append(type("MovingAvg", (nn.Identity,), {})())
    fit(smoothing, LOADER, IACVCallback(folds=2), epochs=1)
    holder.slow = AveragedModel(holder.net)
    for module, callbacks, name in [
        (model(), [type("EMACallback", (Callback,), {})()], "EMACallback"),
        (holder, [], "AveragedModel"),
        (wrapper, [], "ModelEma"),
    ]:
        with pytest.warns(IACVWarning, match=f"can't follow the weight averaging of {name}"):
            fit(module, LOADER, IACVCallback(folds=2), *callbacks, epochs=1)


def test_the_modules_own_name_is_no_sign_of_averaging():
    module = type("EMANet", (Module,), {})(mlp())
    fit(module, DataLoader(classes(), 4), iacv := IACVCallback(folds=2))
    assert len(iacv.history) == 2


def test_two_averagers_are_not_followed():
    averagers = stock("EMAWeightAveraging")(), swa()
    with pytest.warns(IACVWarning, match="can't follow the weight averaging of EMAWeightAveraging"):
        fit(model(), LOADER, IACVCallback(folds=2), *averagers, epochs=1)


class ScheduleFree(torch.optim.Optimizer):
    """Takes gradients between its iterate and the iterate's mean, which `eval` moves to."""

    def __init__(self, parameters):
        super().__init__(parameters, {"lr": 0.3, "training": True, "count": 0})

    @torch.no_grad()
    def switch(self, training, share):
        (group,) = self.param_groups
        for p in group["params"] if group["training"] != training else ():
            p.lerp_(self.state[p].get("iterate", p), share)
        group["training"] = training

    def train(self):
        self.switch(True, 0.1)

    def eval(self):
        self.switch(False, -1 / 9)

    def step(self, closure):
        loss, (group,) = closure(), self.param_groups
        assert group["training"]
        group["count"] += 1
        for p in group["params"]:
            iterate = self.state[p].setdefault("iterate", p.detach().clone())
            mean = p.detach().lerp(iterate, -1 / 9)
            iterate.sub_(p.grad, alpha=group["lr"])
            p.data.copy_(mean.lerp(iterate, 1 / group["count"]).lerp(iterate, 0.1))
        return loss


def test_a_schedule_free_optimizer_is_scored_in_eval_mode():
    def make(**options):
        return model(lambda module: ScheduleFree(module.parameters()), **options)

    def modes():
        return LambdaCallback(
            on_train_epoch_start=lambda trainer, _: trainer.optimizers[0].train(),
            on_train_epoch_end=lambda trainer, _: trainer.optimizers[0].eval(),
        )

    callback, resumed = (IACVCallback(method="exact", folds=FOLDS) for _ in range(2))
    fit(module := make(), LOADER, modes(), callback, epochs=3)
    close(callback.loo_losses, refitted(make, modes, epochs=3), 1e-7)
    fit(plain := make(), LOADER, modes(), epochs=3)
    close(module.state_dict(), plain.state_dict(), 0)
    fit(make(), LOADER, modes(), copy.deepcopy(resumed)).save_checkpoint("half.ckpt")
    fit(make(), LOADER, modes(), resumed, epochs=3, ckpt_path="half.ckpt")
    close(curve(resumed), curve(callback))

    stopper = IACVCallback(folds=FOLDS, patience=1, min_delta=9, warmup=1)
    at_end = LambdaCallback(on_train_end=lambda trainer, _: trainer.optimizers[0].eval())
    fit(module := make(), LOADER, stopper, at_end, epochs=9)
    close(losses(module).mean().item(), curve(callback, "train_loss")[1])
