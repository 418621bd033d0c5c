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

from benchmarks.stopping_report import draw, print_tables
from benchmarks.stopping_tasks import TASKS
from benchmarks.stopping_ways import trial

CACHE = Path.home() / ".cache" / "iacv-torch" / "stopping"
PICTURE = Path(__file__).parent.parent / "docs" / "images" / "stopping.png"


def path_of(cache: Path, name: str, seed: int) -> Path:
    return cache / f"{''.join(filter(str.isalnum, name))}-{seed}.json"


def warm_up() -> None:
    """So that no way is charged for loading code."""
    torch.set_num_threads(1)
    trial(replace(TASKS["Mortgages"], epochs=1), 0)


def measure(name: str, seed: int, path: Path) -> float:
    before = time.process_time()
    TASKS[name].new_model()  # loads the data
    (unfinished := path.with_suffix(".part")).write_text(json.dumps(trial(TASKS[name], seed)))
    unfinished.replace(path)
    return time.process_time() - before


def run(names: list[str], seeds: int, cache: Path, workers: int) -> None:
    cache.mkdir(parents=True, exist_ok=True)
    jobs = [(name, seed, path_of(cache, name, seed)) for seed in range(seeds) for name in names]
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), warm_up) as pool:
        running = {pool.submit(measure, *job): job for job in jobs if not job[2].exists()}
        for done in as_completed(running):
            (name, seed, _), error = running[done], done.exception()
            outcome = f"failed with {error!r}" if error else f"{done.result():.1f} s"
            print(f"{name}, seed {seed}: {outcome}", flush=True)
    if any(done.exception() for done in running):
        raise SystemExit("Some trials failed.")


def report(names: list[str], seeds: int, cache: Path, picture: Path) -> None:
    paths = {name: [path_of(cache, name, seed) for seed in range(seeds)] for name in names}
    if missing := [path.name for task in paths.values() for path in task if not path.exists()]:
        raise SystemExit(f"{len(missing)} results are missing, such as {missing[0]}.")
    trials = {name: [json.loads(path.read_text()) for path in task] for name, task in paths.items()}
    print_tables(trials)
    draw(trials, picture)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--only", choices=TASKS, nargs="+", default=list(TASKS), metavar="TASK")
    parser.add_argument("--workers", type=int, default=2, help="processes, of one thread each")
    parser.add_argument("--cache", type=Path, default=CACHE, help="empty it to measure afresh")
    parser.add_argument("--report", action="store_true", help="print tables, and draw the picture")
    parser.add_argument("--picture", type=Path, default=PICTURE)
    given = parser.parse_args()
    if given.report:
        report(given.only, given.seeds, given.cache, given.picture)
    else:
        run(given.only, given.seeds, given.cache, given.workers)


if __name__ == "__main__":
    main()
