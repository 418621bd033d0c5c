"""Lightning's DDP, with two real processes on loopback."""

import copy
import os
import subprocess
import sys

import pytest
import torch
from torch import nn

from iacv_torch.data.assignment import stratified_folds
from tests.kit import ROOT, adam, classes, close
from tests.oracle import entropies
from tests.shadows.distributed_runs import ORDER, SAMPLES, problem

pytestmark = pytest.mark.xdist_group("distributed")


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ddp")
    environment = os.environ | {"PYTHONPATH": str(ROOT), "MASTER_ADDR": "127.0.0.1"}
    command = [sys.executable, "-m", "tests.shadows.distributed_runs"]
    subprocess.run(command, cwd=folder, env=environment, check=True, timeout=280)
    return lambda name: torch.load(folder / f"{name}.pt")


@pytest.mark.parametrize(
    ("run", "reference"),
    [
        ("two", "one"),
        ("default on two", "default on one"),
        ("averaged on two", "averaged on one"),
        ("unfreezing on two", "unfreezing on one"),
        ("traced repeats on two", "repeats on one"),
        ("refitted repeats on two", "repeats on one"),
        ("two to one", "one"),
        ("one to two", "one"),
    ],
)
def test_the_parent_gets_the_results_of_one_process(load, run, reference):
    found = load("found")
    assert len(found[reference]["history"]) >= 3
    close(found[run], found[reference], 1e-7)


def test_shadows_are_sharded_and_all_ranks_stop_together(load):
    first, second = load("two-0"), load("two-1")
    assert (first["held"], second["held"]) == (23, 12)
    assert first["epoch"] == second["epoch"] == len(load("found")["one"]["history"]) < 60
    close(first["state"], second["state"], 0)


def test_the_best_checkpoint_holds_the_restored_weights(load):
    found = load("found")["averaged on two"]
    close(found["saved"], found["state"], 0)


def test_a_search_gives_the_curves_and_the_models_of_one_process(load):
    two, one = (load("found")[f"search on {ranks}"] for ranks in ("two", "one"))
    close(two, one, 1e-7)
    assert list(map(len, two["curves"])) == [3, 3, 0]


def test_an_unfreezing_takes_the_spare_folds_unless_ddp_misses_it(load):
    assert len(load("found")["unfreezing on two"]["shadows"]["net.0.bias"]) == 3
    assert "ranks have different gradients" in load("found")["unfreezing past DDP"]


def test_a_plain_loop_under_ddp(load):
    for rank in (0, 1):
        close(load(f"plain-{rank}-of-2"), load("plain-0-of-1"), 1e-7)


def test_a_failure_on_one_rank_stops_all(load):
    for note in (load("failing-0"), load("failing-1")):
        assert note["epoch"] == 3 and "couples samples" in note["failure"]


def test_batch_norm_shadows_keep_the_statistics_of_rank_zero(load):
    module = problem(1, layers=[nn.BatchNorm1d(6)])[0]
    x, y = classes(SAMPLES).tensors
    left_out = stratified_folds(y, 3) == 2
    optimizer, x = adam(module), x.double()
    for batch in torch.tensor(ORDER * 2).split(8):
        optimizer.zero_grad()
        before = copy.deepcopy(dict(module.named_buffers()))
        for rows in (batch[1::2], batch[0::2]):
            module.load_state_dict(before, strict=False)
            if len(kept := rows[~left_out[rows]]) > 1:  # the fewest that BatchNorm trains on
                entropies(module, (x[kept], y[kept])).sum().div(8).backward()
        optimizer.step()
    expected = entropies(module.eval(), (x, y)).detach()
    close(load("found")["batch norm"]["losses"][left_out], expected[left_out], 1e-6)


def test_the_training_loss_is_that_of_rank_zeros_model(load):
    module, found = problem(1, layers=[nn.BatchNorm1d(6)])[0], load("found")["batch norm"]
    module.load_state_dict(found["state"])
    x, y = classes(SAMPLES).tensors
    expected = entropies(module.eval(), (x.double(), y)).mean().item()
    close(found["history"][-1]["train_loss"], expected, 1e-6)
