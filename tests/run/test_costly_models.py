"""The cheaper engine, fewer shadows than folds, and the machine's memory."""

import copy
import io
import re

import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.nn.utils import rnn
from torch.utils.data import DataLoader
from torchmetrics.classification import MulticlassAccuracy

from iacv_torch import IACVCallback, IACVError, IACVWarning
from iacv_torch.errors import format_bytes
from iacv_torch.shadows.machine import FreedMemory
from tests.kit import Module, adam, classes, close, cross_entropy, fit, mlp, shuffled, watched


def wide():
    return nn.Sequential(nn.Linear(256, 512), nn.ReLU(), nn.Linear(512, 3))


def one_step(net, **settings):
    loader = shuffled(classes(256, (256,)), 128)
    return watched(Module(net, optimizer=adam), loader, 1, {"max_steps": 1}, **settings)


def test_a_large_step_takes_refit_and_says_what_it_has_cost(capsys):
    summary = one_step(wide()).summary()
    assert "refit engine, 3 folds" in summary
    line = capsys.readouterr().out.splitlines()[0]
    assert "faster for a step of this size" in line
    assert float(re.search(r"the fit took ([\d.]+) times as long", summary)[1]) > 1


def test_a_broadcast_is_reported_in_a_step_that_is_too_large_to_trace():
    module = Module(wide(), lambda m, b: (m.net(b[0])[:, :1] - b[1]).square().mean())
    with pytest.warns(IACVWarning, match=r"\(128, 1\) and \(128,\)"):
        watched(module, shuffled(classes(256, (256,)), 128), 1, {"max_steps": 1})


@pytest.mark.filterwarnings("ignore:.*in eval mode at the start.*")
@pytest.mark.parametrize("training", [False, True])
def test_a_frozen_backbone_stays_shared_unless_its_batch_norm_trains(training, capsys):
    backbone = nn.Sequential(nn.Linear(256, 512), nn.BatchNorm1d(512), nn.Linear(512, 4))
    one_step(nn.Sequential(backbone.requires_grad_(False).train(training), mlp()))
    line = capsys.readouterr().out
    assert "exact rule" in line and ("frozen BatchNorm layers in eval mode" in line) == training


def test_unfreezing_a_large_backbone_takes_refit():
    class Thawing(Module):
        def on_train_epoch_start(self):
            self.net[0].requires_grad_(self.current_epoch > 0)

    callback = watched(Thawing(wide()), shuffled(classes(256, (256,)), 128), folds=3)
    assert len(callback.history) == 2 and "refit engine" in callback.summary()


def padded(samples):
    xs, ys = zip(*samples, strict=True)
    return rnn.pad_sequence(xs, batch_first=True), torch.tensor(ys), torch.tensor([*map(len, xs)])


def packed_step(m, b):
    packed = rnn.pack_padded_sequence(b[0], b[2], batch_first=True, enforce_sorted=False)
    return F.cross_entropy(m.net(packed)[1][0], b[1])


@pytest.mark.parametrize(
    ("net", "step"),
    [
        (mlp, lambda m, b: F.cross_entropy(m.net(b[0]).mean(1), b[1])),
        (lambda: nn.GRU(4, 3), packed_step),
    ],
)
def test_shapes_that_vary_take_refit_from_the_start(net, step, capsys):
    samples = [(torch.randn(1 + i, 4), i % 3) for i in range(30)]
    watched(Module(net(), step), shuffled(samples, 3, collate_fn=padded), 1, {"max_steps": 1})
    assert re.search("refit engine, 3 folds.*shapes vary", capsys.readouterr().out)


@pytest.mark.usefixtures("float64")
def test_a_step_that_keeps_needing_traces_moves_to_refit(capsys):
    start = Module(mlp(), lambda m, b: cross_entropy(m, b) * (1 + m.global_step / 1000))
    moved, refit = (
        watched(copy.deepcopy(start), DataLoader(classes(24), 2), folds=2, method=method)
        for method in ("auto", "refit")
    )
    assert "goes on with the refit engine" in capsys.readouterr().out
    close(moved.history, refit.history)


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("method", ["exact", "refit"])
def test_max_shadows_follows_the_first_folds_of_the_whole_run(method):
    start, data = Module(mlp(), optimizer=adam), classes(20)
    loader, settings = (
        DataLoader(data, 5),
        {"method": method, "metrics": MulticlassAccuracy(3, average="micro")},
    )
    whole = watched(copy.deepcopy(start), loader, folds=5, **settings)
    part = watched(
        module := copy.deepcopy(start), loader, folds=5, max_shadows=2, audit=9, **settings
    )
    held, row = whole.fold_ids < 2, part.history[-1]
    assert torch.equal(part.fold_ids, whole.fold_ids.where(held, -1))
    close(part.loo_losses, whole.loo_losses.where(held, torch.nan))
    close(row["loo_loss"], whole.loo_losses[held].mean().item())
    close(row["loo_stderr"], (whole.loo_losses[held].std() / 8**0.5).item())
    close(row["train_loss"], cross_entropy(module, data[held]).item())
    right = whole.loo_predictions[held].argmax(1) == data[held][1]
    close(row["metrics"]["MulticlassAccuracy"], right.double().mean().item(), 1e-6)
    assert row["audit_error"] < 1e-9 and "2 of 5 folds" in part.summary()


def test_max_shadows_resumes_and_must_stay_the_same():
    start, loader = Module(mlp(), optimizer=adam), DataLoader(classes(20), 5)
    fit(copy.deepcopy(start), loader, IACVCallback(max_shadows=1)).save_checkpoint("half.ckpt")
    resumed = watched(copy.deepcopy(start), loader, 4, {"ckpt_path": "half.ckpt"}, max_shadows=1)
    assert resumed.history == watched(copy.deepcopy(start), loader, 4, max_shadows=1).history
    with pytest.raises(IACVError, match="max_shadows=1"):
        watched(start, loader, 4, {"ckpt_path": "half.ckpt"})


def test_one_shadow_of_a_large_model_holds_out_a_fifth():
    assert "refit engine, 1 of 5 folds" in one_step(wide(), max_shadows=1).summary()


def test_many_max_shadows_leave_no_sample_unscored():
    assert watched(
        Module(mlp()), shuffled(classes(20)), 1, max_shadows=7
    ).fold_ids.bincount().tolist() == [3] * 6 + [2]


def test_five_shadows_may_take_what_the_machine_has(monkeypatch):
    monkeypatch.setattr("iacv_torch.settings.USUAL_MEMORY", "1MiB")
    assert len(one_step(wide(), folds=5).fold_ids.unique()) == 5
    monkeypatch.setattr("iacv_torch.shadows.memory.spare_bytes", lambda device: 9 << 20)
    with pytest.raises(IACVError, match=r"machine can spare 9 MiB\. To fit, use max_shadows=1"):
        one_step(wide(), folds=5)


def test_a_given_limit_is_hard_and_the_refusal_names_settings_that_fit():
    with pytest.raises(IACVError, match="max_memory is 10 MiB") as caught:
        one_step(wide(), folds=5, max_memory="10MiB")
    more, fewer = re.search(r'max_memory="(\w+)", or use folds=(\d)', str(caught.value)).groups()
    assert one_step(wide(), folds=5, max_memory=more).history
    assert one_step(wide(), max_memory="10MiB", folds=int(fewer)).history


@pytest.mark.parametrize("method", ["exact", "refit"])
def test_only_a_long_evaluation_shows_progress(method, monkeypatch, capsys):
    def shows(has_bar):
        options = {"enable_progress_bar": has_bar}
        watched(Module(mlp()), shuffled(classes()), 1, options, method=method, folds=2)
        return "IACV scoring" in capsys.readouterr().err

    assert not shows(has_bar=True)
    monkeypatch.setattr("iacv_torch.sandbox.progress.PATIENCE_SECONDS", -1)
    assert shows(has_bar=True) and not shows(has_bar=False)


@pytest.mark.parametrize("method", ["exact", "refit"])
def test_freed_memory_can_go_back_between_the_batches_that_are_scored(method, monkeypatch):
    """Or the heap grows by each batch's outputs, which for a language model passes any limit."""
    events = io.StringIO()  # the sandbox would put a list back
    monkeypatch.setattr(FreedMemory, "give_back", lambda _: events.write(" "))

    def step(module, batch):
        if not module.training:
            events.write("x")
        return cross_entropy(module, batch)

    watched(Module(mlp(), step), shuffled(classes(128), 4), 1, method=method, folds=3)
    runs_in_a_row = [len(runs) for runs in events.getvalue().split()]
    assert sum(runs_in_a_row) >= 32  # the batches
    assert max(runs_in_a_row) < 8


def test_the_copy_of_a_buffer_counts_towards_max_memory():
    (module := Module(mlp())).register_buffer("table", torch.zeros(1 << 20, dtype=torch.float32))
    with pytest.raises(IACVError, match=r"needs 4\.\d+ MiB.*max_memory"):
        watched(module, shuffled(classes()), folds=2, max_memory="3MiB")


def test_a_size_that_rounds_to_a_thousand_takes_the_next_unit():
    assert [format_bytes(size * 1024) for size in (999.4, 999.7)] == ["999 KiB", "0.976 MiB"]
