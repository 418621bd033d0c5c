"""Threads, workers and the user's later assignments keep what they write."""

import ctypes
import io
import logging
import multiprocessing
import pickle
import sys
import threading
import time
from unittest.mock import Mock

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from torch import nn
from torch.utils.data import DataLoader, Dataset, default_collate

from iacv_torch import IACVCallback, IACVError
from iacv_torch.sandbox.sandbox import Sandbox
from iacv_torch.sandbox.tracked import TrackedModel
from tests.kit import Module, classes, close, cross_entropy, fit, mlp, watched

both = pytest.mark.parametrize("method", ["exact", "refit"])
SIZE = 60


class Counting(Dataset):
    """Its workers count each sample's loads, in two kinds of shared memory."""

    def __init__(self):
        self.samples = classes(SIZE)
        self.in_torch = torch.zeros(SIZE).share_memory_()
        self.in_numpy = np.ctypeslib.as_array(multiprocessing.RawArray(ctypes.c_float, SIZE))

    def __len__(self):
        return SIZE

    def __getitem__(self, index):
        if torch.utils.data.get_worker_info():
            time.sleep(0.002)
            self.in_torch[index] += 1
            self.in_numpy[index] += 1
        return self.samples[index]


class Monitor(pl.Callback):
    def on_train_start(self, trainer, module):
        self.readings, self.by_number, self.count = [], {}, 0
        self.module, self.done, self.spy = module, threading.Event(), Mock()
        self.thread = threading.Thread(target=self.watch)
        self.thread.start()

    def watch(self):
        while not self.done.wait(0.001):
            self.readings.append(len(self.module.losses))
            self.by_number[self.count] = 1.0
            self.count += 1
            self.spy()

    def on_train_end(self, *_):
        self.done.set()
        self.thread.join()


@both
@pytest.mark.skipif(sys.platform != "linux", reason="other systems don't show what is shared")
def test_a_thread_and_a_worker_lose_nothing(method):
    def step(module, batch):
        module.losses.append(loss := cross_entropy(module, batch))
        return loss

    module, data, monitor = Module(mlp(), step), Counting(), Monitor()
    module.losses, callback = [], IACVCallback(method=method, folds=3)
    loader = DataLoader(data, 6, num_workers=1, multiprocessing_context="fork")
    fit(module, loader, monitor, callback, epochs=3)
    assert len(callback.history) == 3 and monitor.spy.call_count > 10
    assert (
        len(monitor.readings) == len(monitor.by_number) == monitor.count == monitor.spy.call_count
    )
    assert (data.in_torch == 3).all() and (data.in_numpy == 3).all()
    assert len(module.losses) == 30  # what the thread only reads is still undone


def test_reruns_are_silent_and_other_threads_are_not(capsys):
    log, lines = logging.getLogger("the user's"), io.StringIO()
    log.addHandler(handler := logging.StreamHandler(lines))

    def speak():
        log.error("line")
        print("line")
        print("line", file=sys.stderr)

    module, streams = nn.Linear(1, 1), (sys.stdout, sys.stderr)
    with Sandbox(TrackedModel(module, torch.optim.SGD(module.parameters(), 1))).isolated():
        speak()
        thread = threading.Thread(target=speak)
        thread.start()
        thread.join()
    log.removeHandler(handler)
    assert (lines.getvalue(), *capsys.readouterr()) == ("line\n",) * 3
    assert (sys.stdout, sys.stderr) == streams


def test_the_loader_stays_the_users():
    def trained(*callbacks):
        class TurningOff(Module):
            def on_train_epoch_end(self):
                loader.collate_fn = default_collate

        def noisy(samples):
            x, y = default_collate(samples)
            return x + torch.randn_like(x), y

        torch.manual_seed(0)
        module, loader = TurningOff(mlp()), DataLoader(classes(12), 4, collate_fn=noisy)
        trainer = fit(module, loader, *callbacks, epochs=3)
        assert trainer.train_dataloader is loader and pickle.dumps(loader)
        return module.state_dict()

    close(trained(IACVCallback()), trained(), 0)


@both
def test_tensors_keep_their_addresses_and_can_be_resized(method):
    module = Module(mlp(4, 3, nn.BatchNorm1d(6)))
    module.frozen = nn.Parameter(torch.ones(100_000), requires_grad=False)
    addresses = [tensor.data_ptr() for tensor in module.state_dict().values()]
    watched(module, DataLoader(classes(12), 6), method=method, folds=3)
    assert addresses == [tensor.data_ptr() for tensor in module.state_dict().values()]
    assert module.net[1].running_mean.resize_(12).add_(1).shape == (12,)


def test_a_write_to_memory_without_a_copy_is_reported():
    module, data = nn.Linear(1, 1), np.ones(100_000)
    model = TrackedModel(module, torch.optim.SGD(module.parameters(), 1))
    sandbox = Sandbox(model, allowance=1000)
    with sandbox.isolated(data):
        pass
    with pytest.raises(IACVError, match="raise max_memory"), sandbox.isolated(data):
        data *= 2
