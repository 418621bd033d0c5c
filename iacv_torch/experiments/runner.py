"""Runs the trials of several experiments in parallel, behind one progress bar.

Trials are independent, so each is a job for a pool of processes. They measure running times, so
each process uses one thread and is warmed up first. The bar advances by each job's estimated cost,
because cases differ too much in size for a count of jobs to predict the time left.
"""

import multiprocessing
from collections.abc import Generator, Iterator
from concurrent.futures import ProcessPoolExecutor, as_completed
from contextlib import closing
from typing import NamedTuple

import torch
from tqdm import tqdm

from iacv_torch.errors import IACVError
from iacv_torch.experiments.config import Case, Experiment
from iacv_torch.experiments.trial import Measurement, run_trial


class _Job(NamedTuple):
    name: str
    experiment: Experiment
    case: Case
    trial: int

    @property
    def cost(self) -> int:
        """The job's estimated time, in arbitrary units, for the progress bar.

        Each step has a fixed cost, and the exact run adds one unit for each pair of shadow and row.
        """
        return self.case.steps * (150_000 + self.case.samples * self.case.rows_per_step)


def run_all(
    experiments: dict[str, Experiment], workers: int
) -> Iterator[tuple[str, list[Measurement]]]:
    """Run all trials, and yield (name, measurements) for each experiment.

    An experiment is yielded as soon as it ends, so that a later failure doesn't lose it.
    """
    jobs = [
        _Job(name, experiment, case, trial)
        for name, experiment in experiments.items()
        for case in experiment.cases
        for trial in range(experiment.trials)
    ]
    left = {name: len(e.cases) * e.trials for name, e in experiments.items()}
    found: dict[str, list[Measurement]] = {name: [] for name in experiments}
    layout = "{l_bar}{bar}| {elapsed}<{remaining}{postfix}"
    with (
        tqdm(total=sum(job.cost for job in jobs), bar_format=layout, smoothing=0) as bar,
        closing(_finished(jobs, workers)) as finished,
    ):
        for count, (job, measurements) in enumerate(finished, 1):
            bar.set_postfix_str(f"{count}/{len(jobs)} trials", refresh=False)
            bar.update(job.cost)
            found[job.name] += measurements
            left[job.name] -= 1
            if not left[job.name]:
                yield job.name, found.pop(job.name)


def _finished(
    jobs: list[_Job], workers: int
) -> Generator[tuple[_Job, list[Measurement]], None, None]:
    """Yield each job with its measurements, as it finishes. One worker means this process."""
    if workers == 1:
        _prepare_process()
        yield from ((job, _run(job)) for job in jobs)
        return
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _prepare_process)
    try:
        futures = {pool.submit(_run, job): job for job in jobs}
        yield from ((futures[future], future.result()) for future in as_completed(futures))
    finally:
        pool.shutdown(cancel_futures=True)


def _prepare_process() -> None:
    """Use one thread, and run a tiny trial so that torch's lazy imports are never timed."""
    torch.set_num_threads(1)
    case = Case(samples=30, steps=2)
    run_trial(Experiment("gd", [case], trials=1, features=2, nonzero=1), case, 0)


def _run(job: _Job) -> list[Measurement]:
    """Run the job's trial, and name the job in any IACVError."""
    try:
        return run_trial(job.experiment, job.case, job.trial)
    except IACVError as error:
        raise IACVError(f"{job.name}, {job.case.label}, trial {job.trial}: {error}") from None
