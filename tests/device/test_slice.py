"""Each part of the package gives on the device what it gives on the CPU."""

import io
from contextlib import nullcontext
from types import MethodType

import pytest
import torch
from pytorch_lightning.callbacks import LambdaCallback
from torch import nn
from torch.nn import functional as F
from torchmetrics.classification import MulticlassAccuracy

from iacv_torch import IACVCallback, IACVError, IACVTracker, held_out
from tests.device.models import method_of, problem, run, same_results
from tests.kit import adam, close, curve, fit, shuffled, watched
from tests.validation.task import Validated, loaders


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("linear", "hessian"),
        *(("mlp", method) for method in ("hessian", "linearized", "exact", "refit")),
        *(("cnn", method) for method in ("exact", "refit")),
        ("attention", "exact"),
    ],
)
def test_rules_and_models(on_device, name, method):
    same_results(run(name, on_device(), method=method), run(name, method=method))


@pytest.mark.parametrize(
    ("name", "method"), [("lstm", "auto"), ("gru", "linearized"), ("gru without bias", "auto")]
)
def test_recurrent_layers(on_device, device, name, method):
    method = "auto" if device.type == "mps" else method  # its LSTM is one operator
    found = run(name, on_device(), method=method)
    same_results(found, run(name, method=method))
    assert method_of(found) != "refit" or device.type == "mps"


@pytest.mark.parametrize("method", ["auto", "refit"])
def test_metrics_audit_clipping_and_restoring(on_device, method):
    options = {"gradient_clip_val": 0.5, "accumulate_grad_batches": 2}
    settings = {"method": method, "patience": 1, "audit": 1, "optimizer": adam}
    found, expected = (
        run("mlp", options | where, metrics={"hits": MulticlassAccuracy(3)}, **settings)
        for where in (on_device(), {})
    )
    same_results(found, expected)
    close(found.history[-1]["metrics"], expected.history[-1]["metrics"], 1e-6)


@pytest.mark.parametrize("method", ["exact", "refit"])
def test_a_metric_passes_over_masked_samples(on_device, method):
    def step(module, batch):
        each = F.cross_entropy(module.net(batch[0]), batch[1], reduction="none")
        return (each * (batch[1] > 0)).mean()

    metrics = {"lowest": lambda logits, target: target.min()}
    found = run("mlp", on_device(), step=step, method=method, metrics=metrics)
    assert found.history[-1]["loo_lowest"] == 1


@pytest.mark.parametrize(
    ("name", "method"), [("linear", "hessian"), ("cnn", "exact"), ("mlp", "refit")]
)
def test_a_loss_on_the_host(on_device, name, method):
    def step(module, batch):
        return F.cross_entropy(module.net(batch[0]).cpu(), batch[1].cpu())

    same_results(*(run(name, where, step, method=method) for where in (on_device(), {})))


@pytest.mark.parametrize("method", ["exact", "refit"])
def test_watching_changes_nothing(on_device, device, method):
    def outcome(*callbacks):
        module, loader = problem("dropout", optimizer=adam)
        module.net.insert(1, nn.BatchNorm1d(6))
        fit(module, shuffled(loader.dataset, 6), *callbacks, **on_device())
        return module.state_dict(), torch.rand(3), torch.rand(3, device=device).cpu()

    close(outcome(IACVCallback(method=method, folds=3)), outcome(), 0)


def test_the_shadows_leave_the_device(on_device):
    callback = run("cnn", on_device(), optimizer=adam, patience=1)
    torch.save(callback.state_dict(), file := io.BytesIO())
    places = set()
    file.seek(0)
    torch.load(file, lambda storage, place: places.add(place) or storage, weights_only=True)
    assert places == {"cpu"}


def test_resuming_a_custom_optimizer_with_a_scalar_parameter(on_device):
    class Custom(torch.optim.Adam):
        pass

    def step(module, batch):
        return F.cross_entropy(module.net(batch[0]) * module.temperature, batch[1])

    def train(epochs, **options):
        module, loader = problem("mlp", step, lambda m: Custom(m.parameters(), 0.02))
        module.temperature = nn.Parameter(torch.tensor(1.0))
        return module, watched(module, loader, epochs, on_device() | options, folds=3)

    train(1)[0].trainer.save_checkpoint("first.ckpt")
    close(curve(train(2, ckpt_path="first.ckpt")[1]), curve(train(2)[1]), 1e-6)


def test_a_plain_loop_resumes_from_a_state_mapped_to_the_device(device):
    def begin(where):
        module, loader = problem("mlp")
        net = module.net.to(where)
        optimizer = adam(net)

        def step(net, batch):
            return F.cross_entropy(net(batch[0].to(where)), batch[1].to(where))

        return net, optimizer, IACVTracker(net, optimizer, step, loader, folds=3)

    def epoch(_, optimizer, tracker):
        for batch in tracker.batches():
            optimizer.zero_grad()
            tracker.step(batch).backward()
            optimizer.step()
        return tracker.evaluate()["loo_loss"]

    epoch(*(first := begin(device)))
    torch.save([part.state_dict() for part in first], "state.pt")
    states = torch.load("state.pt", map_location=device, weights_only=True)
    for part, state in zip(second := begin(device), states, strict=True):
        part.load_state_dict(state)
    host = begin("cpu")
    expected = [epoch(*host), epoch(*host)][1]
    close([epoch(*first), epoch(*second)], [expected] * 2, 1e-4)


@pytest.mark.parametrize("method", ["exact", "refit"])
def test_a_validation_on_held_out(on_device, method):
    module, iacv = Validated(nn.BatchNorm1d(6)), IACVCallback(folds=3, method=method)
    module.validation_step = MethodType(only_the_loss, module)
    train, val = loaders()
    trainer = fit(module, train, iacv, val=held_out(val), **on_device())
    close(trainer.callback_metrics["val_loss"].item(), curve(iacv)[-1], 1e-5)
    close(trainer.validate(module, held_out(val))[0]["val_loss"], curve(iacv)[-1], 1e-5)


@pytest.mark.parametrize("reader", [None, "training", "validation", "hook"])
def test_what_a_hook_has_learned_is_refused_and_a_constant_is_not(on_device, device, reader):
    class Centring(Validated):
        def on_train_batch_end(self, output, batch, _):
            self.kept["means"] = self.net(batch[0])[:3].detach().clone()

        def training_step(self, batch, batch_idx, place="training"):
            key = "means" if reader == place and "means" in self.kept else "given"
            return F.cross_entropy(self.net(batch[0]) @ self.kept[key], batch[1])

        def validation_step(self, batch, batch_idx):
            self.log("val_loss", self.training_step(batch, batch_idx, "validation"))

        def on_validation_epoch_end(self):
            samples = train.dataset.tensors[0] if reader == "hook" else torch.ones(9, 4)
            self.net(samples.to(device))

    module, (train, val) = Centring(), loaders()
    module.kept = {"given": torch.randn(3, 3).to(device).T}
    with pytest.raises(IACVError, match=r"reads kept|hook applies") if reader else nullcontext():
        fit(module, train, IACVCallback(folds=3), val=held_out(val), **on_device())


def only_the_loss(module, batch, batch_idx):
    module.log("val_loss", F.cross_entropy(module.net(batch[0]), batch[1]))


def test_the_backward_pass_of_a_rerun_prints_nothing(on_device, capsys):
    module, loader = problem("mlp")
    hook = lambda _, m: m.net[0].weight.register_hook(lambda _: print("gradient")) and None  # noqa: E731
    callbacks = LambdaCallback(on_train_start=hook), IACVCallback(folds=2, method="refit")
    trainer = fit(module, loader, *callbacks, **on_device())
    assert capsys.readouterr().out.count("gradient\n") == trainer.global_step


def test_weights_on_two_devices_are_refused(device):
    model = nn.Sequential(nn.Linear(4, 4), nn.Linear(4, 3).to(device))
    with pytest.raises(IACVError, match="several devices"):
        IACVTracker(model, adam(model), None, problem("mlp")[1])
