"""Test loss, coverage and time for each way of arriving at a final model.

Each result goes to a cache as it finishes, so a run resumes. `--report` reads the cache.
"""

import argparse
import json
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor, as_completed
from dataclasses import replace
from pathlib import Path

import torch

from benchmarks.stopping import search as tuning
from benchmarks.stopping.report import draw, print_search, print_tables
from benchmarks.stopping.tasks import TASKS
from benchmarks.stopping.ways import trial

CACHE = Path.home() / ".cache" / "iacv-torch" / "stopping"
PICTURE = Path(__file__).parents[2] / "docs" / "images" / "stopping.png"


def path_of(cache: Path, name: str, seed: int) -> Path:
    return cache / f"{''.join(filter(str.isalnum, name))}-{seed}.json"


def warm_up() -> None:
    """So that no way is charged for loading code."""
    torch.set_num_threads(1)
    trial(replace(TASKS["Mortgages"], epochs=1), 0)


def measure(name: str, seed: int, path: Path, search: bool) -> float:
    before = time.process_time()
    TASKS[name].new_model()  # loads the data
    found = (tuning.trial if search else trial)(TASKS[name], seed)
    (unfinished := path.with_suffix(".part")).write_text(json.dumps(found))
    unfinished.replace(path)
    return time.process_time() - before


def run(names: list[str], seeds: int, cache: Path, workers: int, search: bool) -> None:
    cache.mkdir(parents=True, exist_ok=True)
    jobs = [(name, seed, path_of(cache, name, seed)) for seed in range(seeds) for name in names]
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), warm_up) as pool:
        running = {pool.submit(measure, *job, search): job for job in jobs if not job[2].exists()}
        for done in as_completed(running):
            (name, seed, _), error = running[done], done.exception()
            outcome = f"failed with {error!r}" if error else f"{done.result():.1f} s"
            print(f"{name}, seed {seed}: {outcome}", flush=True)
    if any(done.exception() for done in running):
        raise SystemExit("Some trials failed.")


def report(names: list[str], seeds: int, cache: Path, picture: Path, search: bool) -> None:
    paths = {name: [path_of(cache, name, seed) for seed in range(seeds)] for name in names}
    if missing := [path.name for task in paths.values() for path in task if not path.exists()]:
        raise SystemExit(f"{len(missing)} results are missing, such as {missing[0]}.")
    trials = {name: [json.loads(path.read_text()) for path in task] for name, task in paths.items()}
    if search:
        return print_search(trials)
    print_tables(trials)
    draw(trials, picture)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--only", choices=TASKS, nargs="+", metavar="TASK")
    parser.add_argument("--search", action="store_true", help="compare the ways of tuning instead")
    parser.add_argument("--workers", type=int, default=2, help="processes, of one thread each")
    parser.add_argument("--cache", type=Path, default=CACHE, help="empty it to measure afresh")
    parser.add_argument("--report", action="store_true", help="print tables, and draw the picture")
    parser.add_argument("--picture", type=Path, default=PICTURE)
    given = parser.parse_args()
    # The grid by hand would take longer on the fine-tune than on all other tasks together.
    usual = [name for name in TASKS if not (given.search and "fine-tuned" in name)]
    names, cache = given.only or usual, given.cache / "search" if given.search else given.cache
    if given.report:
        report(names, given.seeds, cache, given.picture, given.search)
    else:
        run(names, given.seeds, cache, given.workers, given.search)
