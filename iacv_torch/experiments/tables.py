"""Summarizes the trials' measurements, as CSV files and as text.

Each measure is reported as its median and quartiles over the trials. The figure and the printed
table are both made from the same `Quartiles`, so they always agree.
"""

import csv
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

from iacv_torch.experiments.config import Experiment
from iacv_torch.experiments.trial import EARLY_STEP, ESTIMATORS, Measurement


@dataclass(frozen=True)
class Quartiles:
    """The quartiles over `trials` trials of one measure, for one case, method and step."""

    case: str
    measure: str
    method: str
    step: int
    trials: int
    lower: float
    median: float
    upper: float


def quartiles(measurements: list[Measurement]) -> list[Quartiles]:
    """Return the quartiles over trials, sorted by case, measure, method and step."""
    groups = defaultdict(list)
    for m in measurements:
        groups[m.case, m.measure, m.method, m.step].append(m.value)
    return [
        Quartiles(*key, len(values), *np.quantile(values, [0.25, 0.5, 0.75]).tolist())
        for key, values in sorted(groups.items())
    ]


def curve(rows: list[Quartiles], case: str, measure: str, method: str) -> list[Quartiles]:
    """Return the rows of one line in a panel. They keep their order, which is by step."""
    return [row for row in rows if (row.case, row.measure, row.method) == (case, measure, method)]


def write_csv(rows: Sequence[Measurement] | Sequence[Quartiles], path: Path) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(asdict(rows[0])))
        writer.writeheader()
        writer.writerows(asdict(row) for row in rows)


def digest(name: str, experiment: Experiment, rows: list[Quartiles]) -> str:
    """Return a text table of each case's median errors, early and at the end, and its times."""
    lines = []
    for case in experiment.cases:
        lines += [
            f"{name}: {case.label}, p={experiment.features}, {case.steps} steps, "
            f"medians of {experiment.trials} trials",
            " " * 34 + "".join(f"{method:>10}" for method in ESTIMATORS),
        ]
        for measure in ("approximation_error", "relative_cv_error"):
            points = zip(*(curve(rows, case.label, measure, m) for m in ESTIMATORS), strict=True)
            by_step = {point[0].step: point for point in points}
            early = min(by_step, key=lambda step: abs(step - EARLY_STEP))
            for step in sorted({early, case.steps}):
                medians = "".join(f"{row.median:10.1e}" for row in by_step[step])
                lines.append(f"  {f'{measure}, step {step}':32}{medians}")
        iacv, exact = (curve(rows, case.label, "seconds", m)[-1].median for m in ("iacv", "exact"))
        lines.append(f"  seconds: iacv {iacv:.3g}, exact {exact:.3g}, ratio {exact / iacv:.1f}\n")
    return "\n".join(lines)
