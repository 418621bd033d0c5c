"""Spreads the trials over processes, behind one progress bar."""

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
        """A fixed cost per step, and the exact shadows' one for each pair of shadow and row."""
        return self.case.steps * (150_000 + self.case.samples * self.case.rows_per_step)


def run_all(
    experiments: dict[str, Experiment], workers: int
) -> Iterator[tuple[str, list[Measurement]]]:
    """Yields each experiment as it ends, so that a later failure doesn't lose it."""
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
    if workers == 1:
        _prepare()
        yield from ((job, _run(job)) for job in jobs)
        return
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _prepare)
    try:
        futures = {pool.submit(_run, job): job for job in jobs}
        yield from ((futures[future], future.result()) for future in as_completed(futures))
    finally:
        pool.shutdown(cancel_futures=True)


def _prepare() -> None:
    """One thread per trial, and torch's lazy imports done before any clock starts."""
    torch.set_num_threads(1)
    case = Case(samples=30, steps=2)
    run_trial(Experiment("gd", [case], trials=1, features=2, nonzero=1), case, 0)


def _run(job: _Job) -> list[Measurement]:
    try:
        return run_trial(job.experiment, job.case, job.trial)
    except IACVError as error:
        raise IACVError(f"{job.name}, {job.case.label}, trial {job.trial}: {error}") from None
