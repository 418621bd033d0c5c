"""A model's file holds nothing of a sample, and the state beside it comes and goes with it."""

import copy
import os
import pickle
import shutil
import zipfile
from multiprocessing.reduction import ForkingPickler
from pathlib import Path

import fsspec
import numpy as np
import pytest
import torch
from pytorch_lightning.callbacks import LambdaCallback, ModelCheckpoint
from pytorch_lightning.plugins.io import AsyncCheckpointIO
from sklearn.base import clone
from skorch import NeuralNetClassifier, NeuralNetRegressor
from skorch.callbacks import Checkpoint
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset
from torchmetrics.classification import MulticlassAccuracy

from iacv_torch import IACVCallback, IACVError, IACVTracker, compare
from iacv_torch.data.batches import tensors_in
from iacv_torch.integrations import skorch
from tests.front_ends import trainers
from tests.kit import (
    Module,
    adam,
    classes,
    close,
    cross_entropy,
    curve,
    fit,
    mlp,
    numbers,
    squared_error,
    watched,
)

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*Checkpoint directory.*", "ignore:.*Be aware that.*", "ignore:.*dirpath has.*"
)

N, KEY = 53, "IACVCallback[iacv]"
LOADER = DataLoader(classes(12), 6)
PATIENTS = [f"MRN{row // 2}" for row in range(N)]


class Net(Module):
    def forward(self, x):
        return self.net(x)

    def test_step(self, batch, batch_idx):
        pass


def run(*callbacks, epochs=3, settings=None, **options):
    torch.manual_seed(0)
    callback = IACVCallback(folds=2, **settings or {})
    options["enable_checkpointing"] = bool(callbacks)
    module = Net(mlp(), optimizer=adam)
    return callback, fit(module, LOADER, callback, *callbacks, epochs=epochs, **options)


def states_in(folder):
    return sorted(path.name.split(".iacv.")[0] for path in Path(folder).glob("_iacv/*"))


def bytes_of(path):
    if not zipfile.is_zipfile(path):
        return Path(path).read_bytes()
    with zipfile.ZipFile(path) as archive:
        return b"".join(map(archive.read, archive.namelist()))


def leaks(raw, results, targets):
    """What the bytes hold of the samples, in any common type."""
    secrets = {"targets": targets, "losses": results.loo_losses, "folds": results.fold_ids}
    found = {"names"} if b"MRN" in raw else set()
    for name, values in secrets.items():
        values = np.asarray(values).flatten()
        kinds = ["f4", "f8", ">f8"] + ["i1", "i4", "i8"] * bool((values == values.round()).all())
        if any(values.astype(kind).tobytes() in raw for kind in kinds):
            found.add(name)
    return found


def lightning_files(data, step, outputs, settings):
    callback, saver = IACVCallback(**settings), ModelCheckpoint("out", save_last=True)
    module = Net(mlp(4, outputs), step, adam)
    trainer = fit(module, DataLoader(data, 20), callback, saver, enable_checkpointing=True)
    trainer.save_checkpoint("out/after.ckpt")
    Path("out/callback.pickle").write_bytes(pickle.dumps(callback))
    torch.save(callback.ensemble(), "out/ensemble.pt")
    return callback


@pytest.mark.parametrize("search", [None, {"lr": [0.1]}])
@pytest.mark.parametrize("task", ["classes", "numbers"])
def test_no_file_of_lightnings_holds_a_sample(task, search):
    data, step, outputs = {
        "classes": (classes(N), cross_entropy, 3),
        "numbers": (numbers(N), squared_error, 1),
    }[task]
    settings = {"folds": 3, "groups": PATIENTS, "patience": 2, "search": search}
    callback, targets = lightning_files(data, step, outputs, settings), data.tensors[1]
    paths = [path for path in Path("out").iterdir() if path.is_file()]
    assert len(paths) == 5
    assert not any(leaks(bytes_of(path), callback, targets) for path in paths)
    for path in Path("out").glob("*.ckpt"):
        assert not any(N in tensor.shape for tensor in tensors_in(torch.load(path)))
    state = max(Path("out/_iacv").glob("after*"))
    assert leaks(bytes_of(state), callback, targets) == {"targets", "losses", "folds"}


@pytest.mark.parametrize(
    ("argument", "by_net"), [("groups", False), ("groups", True), ("folds", False)]
)
def test_no_file_of_skorchs_holds_a_sample(argument, by_net):
    x, y = (part.numpy() for part in numbers(N).tensors)
    callback = skorch.IACVCallback(**{} if by_net else {argument: PATIENTS}, max_shadows=5)
    callbacks = [callback, Checkpoint(None, f_pickle="net.pickle", dirname="out")]
    net = NeuralNetRegressor(mlp(4, 1), max_epochs=2, train_split=None, callbacks=callbacks)
    if by_net:
        net.set_params(callbacks__IACVCallback__groups=PATIENTS)
    Path("out/final.pickle").write_bytes(pickle.dumps(net.fit(x, y[:, None])))
    for path in filter(Path.is_file, Path("out").iterdir()):
        assert not leaks(bytes_of(path), callback, y), path
    refitted = clone(pickle.loads(Path("out/final.pickle").read_bytes()))
    refitted.module.load_state_dict(mlp(4, 1).state_dict())  # a clone has the trained weights
    refitted.fit(x, y[:, None])
    assert torch.equal(refitted.callbacks[0].fold_ids, callback.fold_ids)


@pytest.mark.parametrize("trainer", [trainers.loop, trainers.huggingface])
def test_no_other_pickle_holds_a_sample(trainer):
    data = TensorDataset(*classes(N).tensors, torch.ones(N))
    results = trainer(mlp(), data, 1, {"folds": 3, "groups": PATIENTS})
    assert not leaks(pickle.dumps(results), results, data.tensors[1])
    loaded = pickle.loads(pickle.dumps(results))
    assert loaded.estimate() == results.estimate()
    loaded.load_state_dict(results.state_dict())
    close(loaded.loo_losses, results.loo_losses, 0)


@pytest.mark.parametrize("more", [{}, {"patience": 9}, {"search": {"lr": [0.3]}}])
def test_a_pickle_keeps_the_results_that_need_no_sample(more):
    module = Net(mlp(), optimizer=lambda m: torch.optim.Adam(m.parameters(), 0.2))
    metrics, logits = {"accuracy": MulticlassAccuracy(3)}, 2 * torch.randn(40, 3)
    callback = watched(module, DataLoader(classes(N), 20), 6, folds=3, metrics=metrics, **more)
    assert callback.best_epoch < 5
    callback.predict_set(logits, 0.123)
    loaded = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(callback))))
    assert loaded.history == callback.history and loaded.summary() == callback.summary()
    assert loaded.search_results == callback.search_results
    for best in (False, True):
        assert loaded.estimate("loo_accuracy", 0.71, best=best) == callback.estimate(
            "loo_accuracy", 0.71, best=best
        )
        close(loaded.calibrate(logits, best=best), callback.calibrate(logits, best=best), 0)
        for options in ({}, {"per_class": True, "confidence_level": 0.83}):
            sets = (one.predict_set(logits, best=best, **options) for one in (loaded, callback))
            assert torch.equal(*sets)
    assert torch.equal(loaded.predict_set(logits, 0.123), callback.predict_set(logits, 0.123))
    with pytest.raises(IACVError, match="Intervals are for regression"):
        loaded.predict_interval(logits)
    for needs_samples in (
        lambda: loaded.loo_losses,
        lambda: loaded.fold_ids,
        lambda: loaded.predict_set(logits, 0.321),
        lambda: loaded.ensemble(module),
        lambda: compare(loaded, callback),
    ):
        with pytest.raises(IACVError, match="a pickle doesn't hold"):
            needs_samples()


def test_copies_within_a_program_and_embedding_pickles_stay_whole():
    callback, embedding = run()[0], run(settings={"embed_state": True})[0]
    copies = [copy.copy(callback), copy.deepcopy(callback), pickle.loads(pickle.dumps(embedding))]
    for twin in (*copies, pickle.loads(ForkingPickler.dumps(callback))):
        close(twin.shadow_parameters(), callback.shadow_parameters(), 0)
        close(twin.loo_losses, callback.loo_losses, 0)


def test_a_pickled_net_refuses_to_go_on_without_its_shadows():
    x, y = (part.numpy() for part in classes(24).tensors)
    options = {"criterion": nn.CrossEntropyLoss, "max_epochs": 1, "train_split": None}
    net = NeuralNetClassifier(mlp(), callbacks=[skorch.IACVCallback(folds=2)], **options)
    raw = pickle.dumps(net.fit(x[:12], y[:12]))
    with pytest.raises(IACVError, match="embed_state=True"):
        pickle.loads(raw).partial_fit(x[:12], y[:12])
    assert len(pickle.loads(raw).partial_fit(x[12:], y[12:]).callbacks[0].history) == 1


@pytest.mark.parametrize("plugins", [None, AsyncCheckpointIO])
def test_states_come_and_go_with_their_checkpoints(plugins):
    saver = ModelCheckpoint("out", "{epoch}", "step", save_top_k=2, mode="max", save_last=True)
    trainer = run(saver, epochs=5, plugins=plugins and [plugins()])[1]
    assert states_in("out") == sorted(path.name for path in Path("out").glob("*.ckpt"))
    assert "last.ckpt" in states_in("out")
    if not plugins:
        trainer.save_checkpoint("out/last.ckpt", weights_only=True)
        assert states_in("out") == ["epoch=3.ckpt", "epoch=4.ckpt"]
        pickle.loads(pickle.dumps(trainer)).save_checkpoint("out/copy.ckpt")
        assert torch.load("out/copy.ckpt")["callbacks"][KEY]["file"] is None


def test_a_moved_folder_resumes_and_gives_its_results(tmp_path_factory, monkeypatch):
    callback, _ = run(ModelCheckpoint("old/out", "{epoch}/model", save_last="link"), epochs=2)
    shutil.move("old", "new")
    path = Path.cwd() / "new" / "out" / "last.ckpt"
    monkeypatch.chdir(tmp_path_factory.mktemp("elsewhere"))
    (loaded := IACVCallback()).load_state_dict(torch.load(path)["callbacks"][KEY])
    close(loaded.loo_losses, callback.loo_losses, 0)
    assert run(ckpt_path=path)[0].history == run()[0].history


def test_a_checkpoint_that_is_renamed_or_copied_keeps_its_state():
    def save(trainer, module):
        trainer.save_checkpoint("out/new.ckpt")
        os.replace("out/new.ckpt", f"out/renamed{trainer.current_epoch}.ckpt")
        if trainer.current_epoch == 1:
            shutil.copy("out/last.ckpt", "out/last.ckpt.backup")

    saver = ModelCheckpoint("out", save_last=True)
    whole = run(LambdaCallback(on_train_epoch_end=save), saver)[0]
    assert states_in("out") == ["epoch=2-step=6.ckpt", *["last.ckpt"] * 2, *["new.ckpt"] * 3]
    for name in ("renamed0.ckpt", "last.ckpt.backup"):
        assert run(ckpt_path=f"out/{name}")[0].history == whole.history


def test_a_state_that_lies_elsewhere_can_be_loaded_by_hand():
    run(ModelCheckpoint("out", "model"), epochs=2)
    (path,) = Path("out/_iacv").iterdir()
    (callback := IACVCallback(folds=2)).load_state_dict(torch.load(path))
    path.unlink()
    fit(Net(mlp(), optimizer=adam), LOADER, callback, epochs=3, ckpt_path="out/model.ckpt")
    assert callback.history == run()[0].history


def test_a_remote_folder():
    saver = ModelCheckpoint(f"memory://{os.getpid()}/remote", save_last=True)
    run(saver, epochs=2)
    assert len(fsspec.filesystem("memory").ls(f"/{os.getpid()}/remote/_iacv")) == 2
    assert run(ckpt_path=saver.last_model_path)[0].history == run()[0].history
    assert not os.listdir()


@pytest.mark.parametrize("harm", ["missing", "empty", "cut off", "foreign", "no state"])
def test_a_damaged_state_is_named_and_the_model_still_loads(harm):
    callback, _ = run(ModelCheckpoint("out", "{epoch}", save_top_k=-1), epochs=2)
    other, state = sorted(Path("out/_iacv").iterdir())
    whole = state.read_bytes()
    state.unlink()
    contents = {"empty": b"", "cut off": whole[:999], "foreign": other.read_bytes()}
    if harm != "missing":
        state.write_bytes(contents.get(harm, Path("out/epoch=0.ckpt").read_bytes()))
    with pytest.raises(IACVError, match=state.name):
        run(ckpt_path="out/epoch=1.ckpt")
    loaded, trainer = run(epochs=0)
    trainer.test(trainer.lightning_module, LOADER, ckpt_path="out/epoch=1.ckpt")
    assert loaded.history == callback.history and "2-fold CV loss" in loaded.summary()
    with pytest.raises(IACVError, match=state.name):
        loaded.estimate()


def test_with_embed_state_a_checkpoint_travels_alone():
    run(ModelCheckpoint("out", "model"), epochs=2, settings={"embed_state": True})
    assert os.listdir("out") == ["model.ckpt"]
    assert run(ckpt_path="out/model.ckpt")[0].history == run()[0].history


def test_frozen_weights_are_stored_once():
    def size(*callbacks):
        net = nn.Sequential(nn.Linear(4, 20_000).requires_grad_(False), nn.AvgPool1d(5000), mlp())
        saver = ModelCheckpoint(f"out{len(callbacks)}")
        fit(Module(net), LOADER, saver, *callbacks, epochs=3, enable_checkpointing=True)
        return sum(path.stat().st_size for path in Path(saver.dirpath).rglob("*.*"))

    assert size(IACVCallback(folds=2, patience=1, min_delta=9)) < 1.2 * size()


def tracked(net, optimizer, state=None, epochs=1, before_the_steps=lambda: None):
    def step(net, batch):
        return F.cross_entropy(net(batch[0]), batch[1])

    tracker = IACVTracker(net, optimizer, step, DataLoader(classes(12), 6), folds=2)
    if state is not None:
        tracker.load_state_dict(state)
    before_the_steps()
    for _ in range(epochs):
        for batch in tracker.batches():
            optimizer.zero_grad()
            tracker.step(batch).backward()
            optimizer.step()
        tracker.evaluate()
    return tracker


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (lambda state: "run.pt", "the str 'run.pt'"),
        (lambda state: {"callbacks": {"ours": state}}, r"its part \['callbacks'\]\['ours'\]"),
        (lambda state: mlp().state_dict(), "keys .'0.weight'.*holds none"),
        (lambda state: {k: v for k, v in state.items() if k != "shadows"}, "lacks shadows"),
    ],
)
def test_the_wrong_thing_for_a_state_is_named(given, message):
    net = mlp()
    state = tracked(net, adam(net)).state_dict()
    for load in (IACVCallback().load_state_dict, lambda one: tracked(net, adam(net), one)):
        with pytest.raises(IACVError, match=message):
            load(given(state))


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("kind", ["Adam", "Adagrad", "Adafactor", "SGD"])
def test_the_shadows_optimizer_starts_afresh_with_the_real_one(kind):
    def second(net):
        return getattr(torch.optim, kind)(net.parameters(), 0.05)

    net = mlp()
    start = copy.deepcopy(net)
    state = copy.deepcopy(tracked(net, adam(net)).state_dict())
    resumed = tracked(net, second(net), state)
    (x, y), refit, kept = classes(12).tensors, start, resumed.fold_ids != 0
    for optimizer in (adam(refit), second(refit)):
        for rows in torch.arange(12).split(6):
            optimizer.zero_grad()
            losses = F.cross_entropy(refit(x[rows]), y[rows], reduction="none")
            (losses * kept[rows]).mean().backward()
            optimizer.step()
    close(resumed.shadow_parameters()["0.weight"][0], refit[0].weight.detach(), 1e-7)


def test_the_optimizer_may_be_loaded_late_but_must_be_the_saved_one():
    net = mlp()
    whole = curve(tracked(twin := copy.deepcopy(net), adam(twin), epochs=2))
    tracker = tracked(net, optimizer := adam(net))
    state, moments = copy.deepcopy((tracker.state_dict(), optimizer.state_dict()))
    stale = adam(twin)
    stale.load_state_dict(copy.deepcopy(moments))
    for entries in stale.state.values():
        entries["step"] += 1
    twin.load_state_dict(net.state_dict())
    with pytest.raises(IACVError, match="another state of this one"):
        tracked(twin, stale, state)
    new = adam(net)
    assert curve(tracked(net, new, state, 1, lambda: new.load_state_dict(moments))) == whole
