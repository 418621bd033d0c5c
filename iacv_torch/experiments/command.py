"""The command line of the experiments.

It loads every config before it runs any, so that a mistake in the last file shows at once. Each
experiment's CSV files and figure are written as soon as it ends. Mistakes in the input end the
program with a one-line message, not a traceback.
"""

import os
import sys
from dataclasses import replace
from pathlib import Path

from jsonargparse import ArgumentParser, Namespace
from tqdm import tqdm

from iacv_torch.errors import IACVError
from iacv_torch.experiments.config import Experiment, load
from iacv_torch.experiments.panels import draw
from iacv_torch.experiments.runner import run_all
from iacv_torch.experiments.tables import digest, quartiles, write_csv
from iacv_torch.experiments.trial import Measurement


def main(arguments: list[str] | None = None) -> None:
    """Run the experiments that `arguments` name. By default they come from `sys.argv`."""
    options = _parser().parse_args(arguments)
    output = Path(options.output)
    try:
        if options.workers < 1:
            raise ValueError(f"--workers must be 1 or more, not {options.workers}.")
        experiments = _experiments(options)
        output.mkdir(parents=True, exist_ok=True)
    except (ValueError, OSError) as error:
        sys.exit(f"error: {error}")
    try:
        for name, measurements in run_all(experiments, options.workers):
            _report(name, experiments[name], measurements, output)
    except (IACVError, OSError) as error:
        sys.exit(f"error: {error}")
    print(f"The panels and the numbers are in {output}.")


def _parser() -> ArgumentParser:
    parser = ArgumentParser(
        prog="python -m iacv_torch.experiments",
        description="Compare IACV with exact leave-one-out and the baselines, as the paper does.",
    )
    add = parser.add_argument
    add("--config", nargs="+", action="extend", required=True, help="One or more YAML files.")
    add("--trials", type=int | None, help="Replaces the files' number. The paper has 100.")
    add("--steps", type=int | None, help="Replaces the number of steps of every case.")
    add("--workers", type=int, default=min(os.cpu_count() or 1, 8), help="Trials at a time.")
    add("--output", type=str, default="results", help="The folder for PNG and CSV files.")
    return parser


def _experiments(options: Namespace) -> dict[str, Experiment]:
    """Load the configs, apply `--trials` and `--steps`, and return them by their files' stems."""
    experiments = {}
    for path in map(Path, options.config):
        experiment = load(path)
        if options.trials is not None:
            experiment = replace(experiment, trials=options.trials)
        if options.steps is not None:
            cases = [replace(case, steps=options.steps) for case in experiment.cases]
            experiment = replace(experiment, cases=cases)
        if path.stem in experiments:
            raise ValueError(f"Two configs would both write {path.stem}.png. Rename one.")
        experiments[path.stem] = experiment
    return experiments


def _report(name: str, experiment: Experiment, found: list[Measurement], output: Path) -> None:
    """Write one experiment's two CSV files and its figure to `output`, and print its medians."""
    rows = quartiles(found)
    write_csv(sorted(found, key=lambda m: (m.case, m.trial)), output / f"{name}_trials.csv")
    write_csv(rows, output / f"{name}.csv")
    draw(experiment, rows, output / f"{name}.png")
    tqdm.write(digest(name, experiment, rows))
