"""A fit that is killed at any moment of a save resumes to the same curve, under each trainer.

A kill leaves the files as they are at that moment. So the folder is copied before each change to
it, and each copy stands for one kill. A file that was still being written is cut off at random.
"""

import errno
import os
import pickle
import random
import shutil
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest
import torch
from pytorch_lightning.callbacks import ModelCheckpoint
from skorch import NeuralNetClassifier
from skorch.callbacks import Checkpoint, LoadInitState, TrainEndCheckpoint
from torch import nn
from torch.utils.data import DataLoader

from iacv_torch import IACVCallback, IACVError, IACVWarning
from iacv_torch.integrations import skorch
from tests.front_ends.trainers import WithLoss, training_arguments
from tests.kit import Module, adam, classes, curve, fit

pytestmark = pytest.mark.filterwarnings("ignore:.*Checkpoint directory.*", "ignore:.*dirpath has.*")

DATA, EPOCHS = classes(12), 3
CHANGES = {"open", "os.mkdir", "os.remove", "os.rename", "os.rmdir", "shutil.rmtree"}
listeners = []  # an audit hook can't be removed
sys.addaudithook(lambda event, args: event in CHANGES and listeners and listeners[-1]())


@contextmanager
def kills(folder):
    """Yield a list, which gets a copy of `folder` for each state that it goes through."""
    copies, seen, generator = [], [{}], random.Random(0)

    def copy():
        listeners.pop()
        files = {p: p.stat() for p in Path(folder).rglob("*") if p.is_file()}
        now = {path: (status.st_size, status.st_mtime_ns) for path, status in files.items()}
        if now != seen[-1]:
            ours = [p for p in now.keys() - seen[-1].keys() if "_iacv" in p.parts and now[p][0]]
            for cut_off in [*ours, None]:
                copies.append(shutil.copytree(folder, Path(f"kill{len(copies)}"), symlinks=True))
                if cut_off:
                    size = generator.randrange(now[cut_off][0])
                    os.truncate(copies[-1] / cut_off.relative_to(folder), size)
            seen.append(now)
        listeners.append(copy)

    listeners.append(copy)
    try:
        yield copies
    finally:
        listeners.pop()


def linear():
    torch.manual_seed(0)
    return nn.Linear(4, 3)


def lightning(folder, resume=None, epochs=EPOCHS, **settings):
    callback = IACVCallback(folds=2, method="refit", **settings)
    saver = ModelCheckpoint(folder, save_last=True, enable_version_counter=False)
    options = {"epochs": epochs, "ckpt_path": resume, "enable_checkpointing": True}
    fit(Module(linear(), optimizer=adam), DataLoader(DATA, 6), callback, saver, **options)
    return callback


def huggingface(folder, resume=None, epochs=EPOCHS, callbacks=(), options=None, **settings):
    saving = {"output_dir": folder, "save_strategy": "epoch", "save_total_limit": 1}
    arguments = training_arguments(num_train_epochs=epochs, **saving | (options or {}))
    from transformers import Trainer

    from iacv_torch.integrations.huggingface import IACVCallback

    callback = IACVCallback(folds=2, method="refit", **settings)
    samples = [{"x": x, "y": y, "keep": 1.0} for x, y in DATA]
    trainer = Trainer(WithLoss(linear()), arguments, None, samples, callbacks=[callback])
    for one in callbacks:
        trainer.add_callback(one(trainer))
    trainer.train(resume and str(resume))
    return callback


def net(folder, epochs=EPOCHS, saver=None, **settings):
    saver = saver or Checkpoint(None, f_pickle="net.pickle", dirname=str(folder))
    callbacks = [
        skorch.IACVCallback(folds=2, method="refit", **settings),
        saver,
        LoadInitState(saver),
    ]
    options = {"batch_size": 6, "max_epochs": epochs, "train_split": None, "verbose": 0}
    return NeuralNetClassifier(
        linear(),
        criterion=nn.CrossEntropyLoss,
        optimizer=torch.optim.Adam,
        callbacks=callbacks,
        **options,
    ).fit(*(part.numpy() for part in DATA.tensors))


def test_lightning_resumes_after_any_kill():
    with kills("out") as copies:
        whole = lightning("out", patience=9)
    shutil.rmtree("out")
    found = [sorted(copy.glob("*.ckpt")) for copy in copies]
    first = next(at for at, paths in enumerate(found) if paths)
    assert all(found[first:]) and len(copies) > 15
    for path in (path for paths in found for path in paths):
        (loaded := IACVCallback()).load_state_dict(torch.load(path)["callbacks"][loaded.state_key])
        assert loaded.shadow_parameters()
    for paths in random.Random(0).sample(found[first:], 10):
        assert curve(lightning("again", paths[-1], patience=9)) == curve(whole)


def test_hugging_face_resumes_after_any_kill():
    with kills("out") as copies:
        whole = huggingface("out")
    needed = ("model.safetensors", "optimizer.pt", "scheduler.pt", "trainer_state.json")

    def is_whole(folder):
        return all((folder / n).exists() and (folder / n).stat().st_size for n in needed)

    found = [sorted(filter(is_whole, copy.glob("checkpoint-*"))) for copy in copies]
    first = next(at for at, folders in enumerate(found) if folders)
    assert all(found[first:]) and len(copies) > 15
    assert all((folders[-1] / "iacv_state.pt").exists() for folders in found[first:])
    for folders in random.Random(0).sample(found[first:], 10):
        assert curve(huggingface("again", folders[-1])) == curve(whole)


def test_skorch_resumes_after_any_kill():
    """It overwrites its own files one by one, so only what has all of one epoch can resume."""
    with kills("out") as copies:
        whole = curve(net("out").callbacks[0])
    shutil.rmtree("out")
    resumed = 0
    for copy in copies:
        paths = [
            copy / name for name in ("params.pt", "optimizer.pt", "history.json", "net.pickle")
        ]
        if not all(path.exists() and path.stat().st_size for path in paths):
            continue
        with open(copy / "net.pickle", "rb") as file:
            loaded = pickle.load(file)
        shutil.copytree(copy, "out")
        epochs, saved = len(loaded.history), torch.load(copy / "params.pt")
        if torch.equal(saved["weight"], loaded.module_.weight) and epochs < EPOCHS:
            assert curve(net(copy, EPOCHS - epochs).callbacks[0]) == whole
            resumed += 1
        loaded.partial_fit(*(part.numpy() for part in DATA.tensors), epochs=1)
        assert curve(loaded.callbacks[0])[:EPOCHS] == whole[: epochs + 1]
        shutil.rmtree("out")
    assert resumed >= 5


@pytest.mark.parametrize("train", [lightning, huggingface])
def test_a_full_disk_leaves_the_last_checkpoint(train, monkeypatch):
    whole, save = curve(train("whole")), torch.save

    def save_until_full(value, file, *args, **kwargs):
        if isinstance(value, dict) and value.get("at") == [4, 1]:
            file.write(b"the first bytes")
            raise OSError(errno.ENOSPC, "No space left on device")
        save(value, file, *args, **kwargs)

    with monkeypatch.context() as patches, pytest.raises(OSError, match="No space"):
        patches.setattr(torch, "save", save_until_full)
        train("out")
    (checkpoint,) = (*Path("out").glob("checkpoint-*"), *Path("out").glob("last.ckpt"))
    assert not [p for p in Path("out").rglob("*") if p.is_file() and p.stat().st_size == 15]
    assert curve(train("out", checkpoint)) == whole


@pytest.mark.parametrize("hook", ["on_step_begin", "on_pre_optimizer_step", "on_optimizer_step"])
@pytest.mark.parametrize("step", [2, 3])
def test_hugging_faces_checkpoint_on_sigterm_resumes(hook, step, monkeypatch):
    transformers = pytest.importorskip("transformers", "5", "it has no checkpoint on SIGTERM")
    monkeypatch.setattr("signal.signal", lambda *_: None)

    def preempting(trainer):
        (manager,) = (
            c.jit_manager for c in trainer.callback_handler.callbacks if hasattr(c, "jit_manager")
        )

        def request(self, args, state, control, **kwargs):
            manager.is_checkpoint_requested |= state.global_step == step

        return type("Preempt", (transformers.TrainerCallback,), {hook: request})

    whole = curve(huggingface("whole"))
    huggingface("out", callbacks=[preempting], options={"enable_jit_checkpoint": True})
    assert curve(huggingface("out", max(Path("out").glob("checkpoint-*")))) == whole


def test_a_stopped_run_stays_stopped():
    settings = {"epochs": 9, "patience": 2, "min_delta": 9}
    stopped = huggingface("out", **settings)
    assert huggingface("out", "out/checkpoint-6", **settings).history == stopped.history
    assert len(huggingface("out", "out/checkpoint-6", **settings | {"patience": 3}).history) == 4
    for make in (lambda: None, lambda: TrainEndCheckpoint(dirname="end")):
        first, again = net("net", saver=make(), **settings), net("net", saver=make(), **settings)
        assert len(again.history) == 3 and again.callbacks[0].history == first.callbacks[0].history
        assert torch.equal(again.module_.weight, first.module_.weight)


def test_a_diverged_run_leaves_hugging_face_its_last_sound_checkpoint():
    transformers = pytest.importorskip("transformers", "4.57")

    class Diverge(transformers.TrainerCallback):
        def on_step_begin(self, args, state, control, optimizer, **kwargs):
            if state.global_step == 4:
                optimizer.param_groups[0]["lr"] = float("inf")

    with pytest.warns(IACVWarning, match="stops here"):
        huggingface("out", callbacks=[lambda _: Diverge], patience=9)
    assert os.listdir("out") == ["checkpoint-4"]


def test_load_init_state_names_a_missing_state():
    net("out", 1)
    shutil.rmtree("out/_iacv")
    with pytest.raises(IACVError, match=r"LoadInitState.*out/_iacv"):
        net("out", 1)
