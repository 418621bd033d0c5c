"""`refit` under DDP, with a loss that one rank alone can't trace after the first epoch."""

import copy
import os
import subprocess
import sys

import pytest
import torch

from tests.engines.refit.two_ranks import EPOCHS, SAMPLES, loss_at, start
from tests.kit import ROOT, classes, close, sgd
from tests.oracle import entropies

pytestmark = pytest.mark.xdist_group("distributed")


def held_out_losses(left_out):
    module, (x, y) = start(), classes(SAMPLES).tensors
    optimizer, x = sgd(module), x.double()
    for epoch in range(EPOCHS):
        module.on_train_epoch_start()
        for batch in torch.arange(SAMPLES).split(8):
            optimizer.zero_grad()
            before = copy.deepcopy(dict(module.named_buffers()))
            for rank in (1, 0):  # DDP keeps rank 0's buffers
                module.load_state_dict(before, strict=False)
                rows = batch[rank::2]
                if len(kept := rows[~left_out[rows]]) > 1:
                    (loss_at(module, (x[kept], y[kept]), rank, epoch) * len(kept) / 8).backward()
            optimizer.step()
    return entropies(module.eval(), (x, y)).detach()[left_out]


def test_two_ranks_equal_refits(tmp_path):
    environment = os.environ | {"PYTHONPATH": str(ROOT), "MASTER_ADDR": "127.0.0.1"}
    command = [sys.executable, "-m", "tests.engines.refit.two_ranks"]
    printed = subprocess.check_output(command, env=environment, text=True, timeout=200)
    assert "refit engine after 2 steps. On rank 1" in printed
    for epochs, fold_ids, losses in torch.load(tmp_path / "found.pt").values():
        assert epochs == EPOCHS
        for fold in range(3):
            close(losses[fold_ids == fold], held_out_losses(fold_ids == fold), 1e-7)
