"""Peak resident memory with and without the callback, each in a new process. Linux only."""

import ctypes
import multiprocessing
import re
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import pytorch_lightning as pl

from benchmarks import networks, workloads
from benchmarks.common import fit, print_row
from benchmarks.workloads import Workload
from iacv_torch import IACVCallback
from iacv_torch.results.results import record_of

MIB = 1 << 20
CASES: dict[str, tuple[Workload, dict[str, Any]]] = {
    "Logistic GD, n=5000, p=50": (partial(workloads.logistic, 5000, 50), {}),
    "Logistic GD, n=50,000, p=50": (partial(workloads.logistic, 50_000, 50), {}),
    "MLP, n=5000": (partial(workloads.network, 5000), {}),
    "MLP, n=50,000": (partial(workloads.network, 50_000), {}),
    'MLP, n=1024, folds="loo"': (partial(workloads.network, 1024), {"folds": "loo"}),
    'CNN on 28×28, n=128, folds="loo", max_memory="64MiB"': (
        partial(workloads.small_cnn, 128, 28),
        {"folds": "loo", "max_memory": "64MiB"},
    ),
    "resnet18 at 32×32, n=64": (partial(workloads.resnet18, 64), {}),
    **{
        f"MiniLM {how}, n=16, {tokens} tokens": (
            partial(workloads.texts, partial(networks.MiniLM, lora=lora), 16, 8, tokens=tokens),
            {},
        )
        for how, lora in (("in full", False), ("with LoRA", True))
        for tokens in (24, 240)
    },
}


def status(field: str) -> float:
    match = re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())
    assert match
    return int(match[1]) / 1024


class Gauge(pl.Callback):
    """Reads the callback's announcement, and the memory in use at each epoch's end."""

    def __init__(self, callback: IACVCallback) -> None:
        self.callback, self.announced = callback, 0.0
        self.resident: list[float] = []

    def on_train_epoch_end(self, *_: Any) -> None:
        self.announced = record_of(self.callback).reserved / MIB
        self.resident.append(status("VmRSS"))


class Usage(NamedTuple):
    """Of one fit. Memory is in MiB."""

    seconds: float
    peak: float  # above the start of the fit
    announced: float
    resident: list[float]  # after each epoch


def peak(workload: Workload, settings: dict[str, Any] | None, epochs: int) -> Usage:
    """Without `settings`, that of a plain fit. Run it in one of `new_processes`."""
    for small in (workloads.small_cnn(64, 8), workloads.logistic(200, 5)):
        fit(*small, 2, IACVCallback())  # so that torch's code, loaded on first use, doesn't count
    model, loader = workload()
    gauge = Gauge(IACVCallback(**settings or {}))
    ctypes.CDLL(None).malloc_trim(0)  # or a small fit would hide in the memory that those freed
    Path("/proc/self/clear_refs").write_text("5")  # resets this process's high-water mark
    before = status("VmRSS")
    seconds = fit(model, loader, epochs, *([] if settings is None else [gauge.callback, gauge]))
    return Usage(seconds, status("VmHWM") - before, gauge.announced, gauge.resident)


def new_processes() -> ProcessPoolExecutor:
    """Runs one task at a time, each in a process of its own."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["benchmarks.memory", "torch._dynamo"])
    return ProcessPoolExecutor(1, context, max_tasks_per_child=1)


def report() -> None:
    with new_processes() as pool:
        print_row("Memory", "Announced", "Added at the peak", "Ratio", header=True)
        for name, (workload, settings) in CASES.items():
            plain = pool.submit(peak, workload, None, 2).result()
            watched = pool.submit(peak, workload, settings, 2).result()
            added, announced = watched.peak - plain.peak, watched.announced
            print_row(name, f"{announced:.0f} MiB", f"{added:.0f} MiB", f"{added / announced:.2f}")
        resident = pool.submit(peak, partial(workloads.network, 3200), {}, 100).result().resident
    print(f"\nGrowth from step 1000 to step 10,000 (MLP): {resident[-1] - resident[9]:+.1f} MiB")
