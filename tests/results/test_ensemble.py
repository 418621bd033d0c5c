"""Own starts and the ensemble, against plain fits in a loop."""

import copy
import io
import os
import subprocess
import sys
from collections import namedtuple
from functools import partial

import pytest
import pytorch_lightning as pl
import torch
from jsonargparse import ArgumentParser
from pytorch_lightning.callbacks import LambdaCallback
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader
from transformers import DynamicCache
from transformers.modeling_outputs import SequenceClassifierOutput

from iacv_torch import IACVCallback, IACVError, IACVTracker, IACVWarning
from iacv_torch.results.ensemble import Ensemble
from iacv_torch.results.results import record_of
from tests.kit import ROOT, Module, adam, classes, close, curve, fit, mlp, shuffled, stock, watched

pytestmark = pytest.mark.usefixtures("float64")
ENGINES = pytest.mark.parametrize("method", ["exact", "refit"])


class Net(Module):
    def __init__(self, net=None, optimizer=adam):
        super().__init__(mlp() if net is None else net, optimizer=optimizer)

    def forward(self, x):
        return self.net(x)


def momentum(module):
    return torch.optim.SGD(module.parameters(), 0.3, momentum=0.9, weight_decay=0.01)


def noting(make, made):
    """The starts are read from a file, since the sandbox undoes what a closure keeps."""

    def init_fn():
        module = make()
        torch.save(module.state_dict(), made / f"{len(list(made.iterdir())):03}")
        return module

    made.mkdir()
    return init_fn


def refit(module, dataset, left_out, epochs, unfreeze_at=None):
    (x, y), optimizer = dataset.tensors, module.configure_optimizers()
    for epoch in range(epochs):
        if epoch == unfreeze_at:
            module.requires_grad_(True)
        for rows in torch.arange(len(x)).split(8):
            kept = rows[~left_out[rows]]
            optimizer.zero_grad()
            (F.cross_entropy(module(x[kept]), y[kept], reduction="sum") / len(rows)).backward()
            optimizer.step()
    return module.eval()


def refits(iacv, make, made, dataset, **options):
    """From the last starts that `init_fn` made, up to the best epoch."""
    folds, members = int(iacv.fold_ids.max()) + 1, []
    epochs = record_of(iacv).best_index + 1
    for fold, path in enumerate(sorted(made.iterdir())[-folds:]):
        (member := make()).load_state_dict(torch.load(path))
        members.append(refit(member, dataset, iacv.fold_ids == fold, epochs, **options))
    return members


def mean_of(members, x):
    return torch.stack([member(x) for member in members]).mean(0)


@ENGINES
@pytest.mark.parametrize(("optimizer", "patience"), [(adam, 9), (momentum, None)])
def test_it_is_the_mean_of_refits_from_their_own_starts(method, optimizer, patience, tmp_path):
    def make():
        return Net(mlp(4, 3, nn.BatchNorm1d(6)), optimizer)

    dataset, made, x = classes(24), tmp_path / "made", torch.randn(5, 4)
    settings = {"method": method, "folds": torch.arange(24) % 3, "patience": patience, "audit": 1}
    iacv = watched(make(), DataLoader(dataset, 8), 4, init_fn=noting(make, made), **settings)
    members, ensemble = refits(iacv, make, made, dataset), iacv.ensemble()
    close(ensemble(x), mean_of(members, x), 1e-6)
    assert not any(module.training for module in ensemble.modules())
    assert len({float(torch.load(path)["net.0.bias"][0]) for path in made.iterdir()}) == 3
    assert max(curve(iacv, "audit_error")) < 1e-6


def test_the_real_run_is_untouched():
    def trained(*callbacks):
        torch.manual_seed(0)
        fit(module := Net(mlp(4, 3, nn.Dropout())), shuffled(classes()), *callbacks)
        return module.state_dict(), torch.get_rng_state()

    close(
        trained(IACVCallback(folds=2, init_fn=lambda: Net(mlp(4, 3, nn.Dropout())))), trained(), 0
    )


@pytest.mark.parametrize(("method", "warmup"), [("exact", 0), ("refit", 2)])
def test_a_backbone_is_shared_until_it_is_unfrozen(method, warmup, tmp_path):
    backbone = nn.Linear(4, 6).requires_grad_(False)

    def make():
        return Net(nn.Sequential(copy.deepcopy(backbone), nn.Tanh(), nn.Linear(6, 3)))

    def unfreeze(trainer, module):
        module.requires_grad_(True) if trainer.current_epoch == 1 else None

    dataset, made, x = classes(16), tmp_path / "made", torch.randn(5, 4)
    iacv = IACVCallback(
        method=method, folds=2, init_fn=noting(make, made), warmup=warmup, min_delta=9
    )
    unfreezer = LambdaCallback(on_train_epoch_start=unfreeze)
    fit(make(), DataLoader(dataset, 8), unfreezer, iacv, epochs=3)
    ensemble = iacv.ensemble()
    close(ensemble(x), mean_of(refits(iacv, make, made, dataset, unfreeze_at=1), x), 1e-7)
    first, second = (member.net[0].weight for member in ensemble.members)
    assert (first is second) == (warmup == 0)


@ENGINES
def test_a_layer_that_trains_later_has_its_own_start(method):
    class Late(Net):
        def training_step(self, batch, batch_idx):
            with torch.set_grad_enabled(self.current_epoch > 0):
                features = self.net[:2](batch[0])
            return F.cross_entropy(self.net[2](features), batch[1])

    iacv = watched(Late(), shuffled(classes()), method=method, folds=2, init_fn=Late)
    first, second = iacv.shadow_parameters()["net.0.weight"]
    assert first.dist(second) > 1


def test_lazy_layers():
    def make():
        return Net(nn.Sequential(nn.LazyLinear(6), nn.LazyBatchNorm1d(), nn.LazyLinear(3)))

    iacv = watched(make(), shuffled(classes(16), 8), 1, folds=2, init_fn=make)
    first, second = (member.net[0].weight for member in iacv.ensemble().members)
    assert first.dist(second) > 1


def test_members_are_the_averaged_shadows():
    dataset, iacv = classes(), IACVCallback(folds=2, init_fn=Net, warmup=1)
    fit(Net(), shuffled(dataset), stock("EMAWeightAveraging")(decay=0.8), iacv)
    for fold, member in enumerate(iacv.ensemble().members):
        rows = iacv.fold_ids == fold
        close(member(dataset.tensors[0][rows]), iacv.loo_predictions[rows])


def test_a_resumed_run_and_a_checkpoint_give_the_same_ensemble():
    def trained(epochs, **options):
        torch.manual_seed(0)
        iacv = IACVCallback(folds="loo", init_fn=Net, min_delta=9)
        return iacv, fit(Net(), DataLoader(classes(40), 20), iacv, epochs=epochs, **options)

    x, (whole, _) = torch.randn(5, 4), trained(3)
    trained(2)[1].save_checkpoint("two.ckpt")
    resumed, loaded = trained(3, ckpt_path="two.ckpt")[0], IACVCallback()
    loaded.load_state_dict(torch.load("two.ckpt")["callbacks"][loaded.state_key])
    close(curve(resumed), curve(whole))
    assert len(whole.ensemble().members) == 32
    for ensemble in (resumed.ensemble(), loaded.ensemble(Net())):
        close(ensemble(x), whole.ensemble()(x))
    with pytest.raises(IACVError, match=r"ensemble\(model\)"):
        copy.deepcopy(whole).ensemble()
    with pytest.raises(IACVError, match="not what the shadows trained with"):
        loaded.ensemble(Net(mlp(5)))


def test_a_run_without_own_starts_cannot_be_resumed_with_them():
    fit(Net(), shuffled(classes()), IACVCallback(folds=2), epochs=1).save_checkpoint("one.ckpt")
    with pytest.raises(IACVError, match="no init_fn"):
        fit(Net(), shuffled(classes()), IACVCallback(folds=2, init_fn=Net), ckpt_path="one.ckpt")


class Cluttered(Net):
    def on_train_start(self):
        self.kept = {"trainer": self.trainer}

    def training_step(self, batch, batch_idx):
        self.output = self.net(batch[0])
        return F.cross_entropy(self.output, batch[1])


def test_it_saves_loads_and_moves_without_a_trainer():
    (module := Cluttered()).net[0].requires_grad_(False)
    iacv, x, file = watched(module, shuffled(classes()), folds=2), torch.randn(5, 4), io.BytesIO()
    torch.save(ensemble := iacv.ensemble(), file)
    assert pl.Trainer.__module__.encode() not in file.getvalue()
    loaded = torch.load(io.BytesIO(file.getvalue()), weights_only=False).float()
    close(loaded(x.float()).double(), ensemble(x), 1e-5)
    assert {member.device.type for member in ensemble.to("meta").members} == {"meta"}
    assert module(x).dtype == torch.float64
    with pytest.raises(IACVError, match=r"net\.0\.weight is not what"):
        iacv.ensemble(Cluttered())


def test_a_plain_loop_whose_model_calls_a_closure():
    class Model(nn.Module):
        def __init__(self):
            super().__init__()
            self.layer = nn.Linear(4, 3)
            self.forward = lambda x: self.layer(x)

    model, dataset = Model(), classes(80)
    optimizer, loader = adam(model), shuffled(dataset, 40)
    tracker = IACVTracker(
        model, optimizer, lambda m, b: F.cross_entropy(m(b[0]), b[1]), loader, init_fn=Model
    )
    for batch in tracker.batches():
        optimizer.zero_grad()
        tracker.step(batch).backward()
        optimizer.step()
    tracker.evaluate()
    assert record_of(tracker).plan.method == "exact"
    rows, during = tracker.fold_ids == 0, tracker.ensemble()
    tracker.finish()
    for ensemble in (during, tracker.ensemble()):
        close(ensemble.members[0](dataset.tensors[0][rows]), tracker.loo_predictions[rows])


def test_it_averages_whatever_forward_returns():
    pair = namedtuple("pair", "scores count")

    class Returning(nn.Module):
        def __init__(self, factor):
            super().__init__()
            self.factor = factor

        def forward(self, x, hard=False):
            x *= self.factor
            output = SequenceClassifierOutput(logits=x, hidden_states=(x,))
            return (
                x.long() if hard else {"pair": pair(x, 3), "output": output, "none": DynamicCache()}
            )

    ensemble, x = Ensemble([Returning(1), Returning(3)]), torch.ones(2)
    found = ensemble(x)
    close([found["pair"].scores, found["output"].logits, found["output"][1][0]], [2 * x] * 3)
    assert found["pair"].count == 3 and found["none"] is None
    with pytest.raises(IACVError, match="has no mean"):
        ensemble(x, hard=True)


def test_plain_watching_keeps_no_members_beyond_max_memory():
    net = nn.Sequential(nn.Linear(4, 2000), nn.Linear(2000, 3))
    iacv = watched(Net(net), shuffled(classes()), 1, method="refit", folds=2, max_memory="2.5MB")
    with pytest.raises(IACVError, match="were not kept"):
        iacv.ensemble()


def frozen():
    (module := Net()).net[0].requires_grad_(False)
    return module


@pytest.mark.parametrize(
    ("make", "init_fn", "message"),
    [
        (Net, lambda: Net(mlp(5)), r"\(6, 5\), where the model has net.0.weight"),
        (Net, mlp, "has no net.0.weight"),
        (Net, lambda: None, "returned a NoneType"),
        (Net, partial(Net, size=3), "init_fn raised"),
        (frozen, frozen, "another net.0.weight than the model has. It is frozen"),
    ],
)
def test_an_unsuitable_init_fn_is_refused(make, init_fn, message):
    with pytest.raises(IACVError, match=message):
        watched(make(), shuffled(classes()), folds=2, init_fn=init_fn)


def test_starts_that_are_alike_or_unlike_the_model_are_pointed_out():
    module = Net()
    with pytest.warns(IACVWarning, match="same weights at each call"):
        watched(module, shuffled(classes()), 1, folds=2, init_fn=lambda: Net(module.net))
    loaded = Net(mlp(4, 3, nn.LayerNorm(6)))
    nn.init.normal_(loaded.net[1].weight)
    with pytest.warns(IACVWarning, match=r"always gives the same net\.1\.weight"):
        init_fn = lambda: Net(mlp(4, 3, nn.LayerNorm(6)))  # noqa: E731
        watched(loaded, shuffled(classes()), 1, folds=2, init_fn=init_fn)


def test_bad_settings():
    with pytest.raises(ValueError, match="only near the real weights"):
        IACVCallback(method="hessian", init_fn=Net)
    with pytest.raises(TypeError, match="such as the module's class"):
        IACVCallback(init_fn=Net())


def test_a_config_can_name_it():
    parser = ArgumentParser(exit_on_error=False)
    parser.add_class_arguments(IACVCallback, "iacv")
    init_fn = {"class_path": f"{__name__}.Net"}
    config = parser.parse_object({"iacv": {"folds": 2, "init_fn": init_fn}})
    iacv = parser.instantiate(config).iacv
    fit(Net(), shuffled(classes()), iacv, epochs=1)
    first, second = iacv.shadow_parameters()["net.0.weight"]
    assert first.dist(second) > 1


def test_the_parent_of_two_ranks_gets_the_ensemble_of_one_process():
    environment = os.environ | {"PYTHONPATH": str(ROOT), "MASTER_ADDR": "127.0.0.1"}
    command = [sys.executable, "-m", "tests.results.two_ranks"]
    result = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=200)
    assert result.returncode == 0, result.stderr
