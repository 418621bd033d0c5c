"""An ended curve is a validation loss that turned NaN, and one party sets the final weights."""

import copy
import math

import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import EarlyStopping, LambdaCallback, ModelCheckpoint, ModelPruning
from torch import nn
from torch.nn import functional as F
from torch.nn.utils import prune
from torch.utils.data import DataLoader, TensorDataset

from iacv_torch import IACVCallback, IACVError, IACVTracker, IACVWarning
from tests.front_ends import trainers
from tests.kit import Module, adam, classes, close, curve, fit, mlp

pytestmark = pytest.mark.filterwarnings("ignore:.*Checkpoint directory.*", "ignore:.*dirpath has.*")

LOADER = DataLoader(classes(12), 6)
SECOND_IS_BEST = {"folds": 2, "patience": 9, "min_delta": 9, "warmup": 1}


class Net(Module):
    def forward(self, x):
        return self.net(x)


def diverge(trainer, module):
    trainer.optimizers[0].param_groups[0]["lr"] = math.inf


def clamp(trainer, module):
    module.net[0].weight.data.clamp_(-0.01, 0.01)


def replace_the_optimizer(trainer, module):
    module.requires_grad_(True)
    trainer.optimizers = [torch.optim.LBFGS(module.parameters())]


def prune_a_layer(trainer, module):
    prune.l1_unstructured(module.net[0], "weight", 0.5)


def run(*callbacks, mishap=None, epochs=9, at=3, **options):
    torch.manual_seed(0)
    module = Net(mlp(4, 3, nn.BatchNorm1d(6)), optimizer=adam)
    module.net[1].requires_grad_(False)
    hook = LambdaCallback(
        on_train_epoch_start=lambda t, m: mishap(t, m) if mishap and t.current_epoch == at else None
    )
    options["enable_checkpointing"] = any(isinstance(c, ModelCheckpoint) for c in callbacks)
    return module, fit(module, LOADER, hook, *callbacks, epochs=epochs, **options)


@pytest.mark.parametrize("mishap", [diverge, clamp, replace_the_optimizer, prune_a_layer])
def test_patience_stops_there_and_ends_on_the_best_weights(mishap):
    x, sound = LOADER.dataset.tensors[0], IACVCallback(**SECOND_IS_BEST)
    best = run(sound, epochs=2)[0].eval()
    callback, saver = IACVCallback(**SECOND_IS_BEST), ModelCheckpoint("out")
    with pytest.warns(IACVWarning, match="stops here, and ends on the weights of epoch 1"):
        module, trainer = run(callback, saver, mishap=mishap)
    assert trainer.current_epoch <= 4 and "the curve has ended" in callback.summary()
    close(module.eval()(x), best(x), 0)
    close(torch.load(saver.best_model_path)["state_dict"], module.state_dict(), 0)
    close(callback.loo_losses, sound.loo_losses, 0)
    assert callback.estimate() == sound.estimate()
    if mishap is not prune_a_layer:
        close(callback.ensemble()(x), sound.ensemble()(x), 0)


def test_an_ended_run_stays_stopped_and_a_new_fit_goes_on_from_its_best():
    callback, saver = IACVCallback(**SECOND_IS_BEST), ModelCheckpoint("out", save_last=True)
    with pytest.warns(IACVWarning, match="stops here"):
        module, first = run(callback, saver, mishap=diverge)
    for path in (saver.best_model_path, saver.last_model_path):
        with pytest.warns(IACVWarning, match="stops here"):
            again, trainer = run(resumed := IACVCallback(**SECOND_IS_BEST), ckpt_path=path)
        assert trainer.global_step == first.global_step
        close(again.state_dict(), module.state_dict(), 0)
        close(resumed.ensemble().state_dict(), callback.ensemble().state_dict(), 0)
    best = run(sound := IACVCallback(**SECOND_IS_BEST), epochs=2)[0]
    fit(module, LOADER, callback)
    fit(best, LOADER, sound)
    assert curve(callback) == curve(sound) and len(sound.history) == 2


def test_min_epochs_hold_and_what_trains_meanwhile_is_restored():
    best = run(IACVCallback(**SECOND_IS_BEST), epochs=2)[0]
    late = LambdaCallback(
        on_train_epoch_end=lambda t, m: (
            m.requires_grad_(t.current_epoch > 3) if t.current_epoch > 3 else None
        )
    )
    with pytest.warns(IACVWarning, match="stops here"):
        module, trainer = run(IACVCallback(**SECOND_IS_BEST), late, mishap=clamp, min_epochs=7)
    assert trainer.current_epoch == 7
    close(module.state_dict(), best.state_dict(), 0)


def test_early_stopping_acts_as_on_any_nan():
    """Under this `min_delta` every finite value improves, so only the NaN can stop the run."""
    for options, epochs in (({}, 4), ({"check_finite": False}, 5)):
        callback, stopper = (
            IACVCallback(folds=2),
            EarlyStopping("iacv/loo_loss", patience=2, min_delta=-9, **options),
        )
        with pytest.warns(IACVWarning, match="NaN from here on"):
            _, trainer = run(callback, stopper, mishap=clamp)
        assert trainer.current_epoch == epochs
    with pytest.raises(IACVError, match=r"ended early.*best=True"):
        callback.estimate()
    assert callback.estimate(best=True).low < callback.best_score


@pytest.mark.parametrize("trainer", trainers.TRAINERS[2:])
def test_every_trainer_stops_on_the_best_weights(trainer, monkeypatch):
    def trained(epochs, poisoned):
        torch.manual_seed(0)
        net, data = mlp(), TensorDataset(*classes(12).tensors, torch.ones(12))

        def poison(gradient):
            return gradient * (-1 if poisoned and len(results()) >= 3 else 1)

        net[0].weight.register_post_accumulate_grad_hook(
            lambda w: setattr(w, "grad", poison(w.grad))
        )
        return net, trainer(net, data, epochs, SECOND_IS_BEST)

    runs, begin = [], IACVTracker._begin  # noqa: SLF001

    def noting(self, *args, **kwargs):
        runs.append(self)
        return begin(self, *args, **kwargs)

    def results():
        return runs[-1].history

    monkeypatch.setattr("iacv_torch.front_end.base.FrontEnd._begin", noting)
    with pytest.warns(IACVWarning, match="stops here, and ends on the weights of epoch 1"):
        net, ended = trained(6, poisoned=True)
    assert len(ended.history) == 3 and "the curve has ended" in ended.summary()
    close(net.state_dict(), trained(6, poisoned=False)[0].state_dict(), 0)


def loop(tracker, optimizer, epochs):
    for _ in range(epochs):
        for batch in tracker.batches():
            optimizer.zero_grad()
            tracker.step(batch).backward()
            optimizer.step()
        tracker.evaluate()
        if tracker.should_stop:
            break
    return tracker


def entropy(net, batch):
    return F.cross_entropy(net(batch[0]), batch[1])


def test_a_stopped_loop_stays_stopped():
    net, settings = mlp(), {"folds": 2, "patience": 1, "min_delta": 9}
    optimizer = adam(net)
    first = loop(IACVTracker(net, optimizer, entropy, LOADER, **settings), optimizer, 9)
    state, weights = copy.deepcopy((first.state_dict(), net.state_dict()))
    (again := IACVTracker(net, optimizer, entropy, LOADER, **settings)).load_state_dict(state)
    assert loop(again, optimizer, 9).history == first.history
    close(net.state_dict(), weights, 0)


def test_a_fault_that_is_found_late_discards_the_evaluations_since_the_last_check():
    """Only a check at steps 16 and 64 compares skorch's batches with the loader's."""
    from skorch import NeuralNetClassifier
    from skorch.callbacks import Callback

    from iacv_torch.integrations import skorch

    class Mix(Callback):
        def on_batch_begin(self, net, batch, **kwargs):
            if len(net.history) > 6:
                batch[0].lerp_(batch[0].flip(0), 0.05)

    def fitted(epochs, *callbacks):
        torch.manual_seed(0)
        x = torch.randn(16, 2)
        callbacks = [skorch.IACVCallback(folds=2, patience=99), *callbacks]
        options = {"batch_size": 4, "max_epochs": epochs, "train_split": None, "verbose": 0}
        net = NeuralNetClassifier(
            nn.Linear(2, 2), criterion=nn.CrossEntropyLoss, callbacks=callbacks, **options
        )
        return net.fit(x.numpy(), (x[:, 0] > 0).long().numpy())

    with pytest.warns(IACVWarning, match="after 64 steps.*weights of epoch 3"):
        net = fitted(30, Mix())
    callback, sound = net.callbacks[0], fitted(4)
    assert min(curve(callback)) < callback.best_score == sound.callbacks[0].best_score
    close(net.module_.state_dict(), sound.module_.state_dict(), 0)
    assert callback.estimate() == sound.callbacks[0].estimate()
    with pytest.warns(IACVWarning, match="weights of epoch 3"):
        x = torch.randn(16, 2, generator=torch.Generator().manual_seed(0))
        net.partial_fit(x.numpy(), (x[:, 0] > 0).long().numpy())
    close(net.module_.state_dict(), sound.module_.state_dict(), 0)


@pytest.mark.parametrize("pos_weight", [None, torch.tensor(3.0)])
@pytest.mark.parametrize("hidden", [False, True])
def test_a_loss_near_zero_keeps_its_curve_also_after_a_resume(hidden, pos_weight):
    y = (torch.arange(80) % 2).float()[:, None]
    loader = DataLoader(TensorDataset(torch.randn(80, 10) + 3 * (2 * y - 1), y), 16, shuffle=True)
    layers = [nn.Linear(10, 10), nn.ReLU()] * hidden
    net, state = nn.Sequential(*layers, nn.Linear(10, 1)), None
    optimizer = torch.optim.Adam(net.parameters(), 0.3)

    def step(net, batch):
        return F.binary_cross_entropy_with_logits(net(batch[0]), batch[1], pos_weight=pos_weight)

    for _ in range(2):
        tracker = IACVTracker(net, optimizer, step, loader, method="exact", folds=4)
        if state:
            tracker.load_state_dict(state)
        state = copy.deepcopy(loop(tracker, optimizer, 5).state_dict())
    assert len(tracker.history) == 10 and curve(tracker, "train_loss")[4] < 1e-6


class OwnEMA(pl.Callback):
    def on_train_end(self, trainer, module):
        module.net[0].weight.data.mul_(0.9)


class Smoother(pl.Callback):
    on_train_end = OwnEMA.on_train_end


@pytest.mark.parametrize(
    ("rival", "message"),
    [
        (lambda: IACVCallback(patience=2, prefix="other"), "the prefix 'other'"),
        (OwnEMA, "OwnEMA seems to average"),
        (lambda: ModelPruning("l1_unstructured"), "patience would stop the run there"),
    ],
)
def test_a_rival_for_the_final_weights_is_refused_at_the_start(rival, message):
    with pytest.raises(IACVError, match=message):
        run(IACVCallback(patience=2), rival(), epochs=1)


def test_a_callback_that_only_keeps_an_average_is_no_rival():
    with pytest.warns(IACVWarning, match="can't follow the weight averaging of EMAKeeper"):
        run(IACVCallback(patience=2), type("EMAKeeper", (pl.Callback,), {})(), epochs=1)


def test_the_way_out_of_a_rivalry_works():
    second = IACVCallback(folds=3, patience=9, restore_best_weights=False, prefix="other")
    module, _ = run(first := IACVCallback(**SECOND_IS_BEST), second, epochs=4)
    close(module.state_dict(), run(epochs=2)[0].state_dict(), 0)
    assert len(second.history) == 4 and "the best epoch's" in first.summary()


def test_weights_that_were_overwritten_unannounced_get_no_results():
    with pytest.warns(IACVWarning, match="something else has since changed them"):
        run(callback := IACVCallback(**SECOND_IS_BEST), Smoother(), epochs=3)
    with pytest.raises(IACVError, match="not those of the best evaluation or of the latest"):
        callback.estimate()
