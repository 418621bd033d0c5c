"""What a rank may assume of the others, and of the machine that they share."""

import os
import subprocess
import sys

import pytest
import torch

from iacv_torch.shadows import machine
from tests.kit import ROOT, close


@pytest.mark.skipif(sys.platform != "linux", reason="the ranks are forked")
def test_collectives_in_the_step(tmp_path):
    command = [sys.executable, "-m", "tests.shadows.two_ranks_exchanging"]
    subprocess.run(command, env=os.environ | {"PYTHONPATH": str(ROOT)}, check=True, timeout=200)
    found = torch.load(tmp_path / "found.pt")
    for method in ("auto", "refit"):
        close(found["logging", method], found["plain", method], 1e-6)
        assert "exchanges tensors between ranks" in found["dividing_by_all", method]
    assert (found["together"], found["apart"], found["on this machine"]) == (True, False, 2)
    close(found["gathered"], [torch.arange(100), torch.arange(500)])
    assert found["largest piece"] == 300


def test_free_memory_is_that_of_the_tightest_group_above_the_process(tmp_path, monkeypatch):
    for group, limit in (("", "max"), ("job", 5000), ("job/step", "max"), ("other", 10)):
        (tmp_path / group).mkdir(exist_ok=True)
        (tmp_path / group / "memory.max").write_text(f"{limit}\n")
        (tmp_path / group / "memory.stat").write_text("anon 1000\nfile 2500\nshmem 2000\n")
    (tmp_path / "membership").write_text("0::/job/step\n")
    monkeypatch.setattr(machine, "_GROUPS", tmp_path)
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "membership")
    assert machine.spare_bytes(torch.device("cpu")) == 0.8 * (5000 - 1000 - 2000)
