"""The settings of an experiment, and how they are read from a YAML file.

The file's keys are the fields of `Experiment`, whose defaults follow the paper. Values are checked
whenever an `Experiment` is made, so the command line's overrides are checked too, and a bad value
is refused before any trial runs.
"""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import yaml
from jsonargparse import ArgumentError, ArgumentParser

_SHADOW_WEIGHTS = "samples × features × checkpoints"  # which a trial keeps of each method
# Exact leave-one-out takes samples² operations in each step, and the baselines features³.
LIMITS = {
    "trials": 10_000,
    "features": 2000,
    "checkpoints": 1000,
    "samples": 100_000,
    "steps": 10_000_000,
    _SHADOW_WEIGHTS: 200_000_000,
}


@dataclass(frozen=True)
class Case:
    """One size of the problem. Each case is a row of panels in the figure.

    Args:
        samples: The size n of the training set.
        steps: The number of updates.
        batch_size: For SGD, the mean size K of a batch.
    """

    samples: int
    steps: int
    batch_size: int | None = None

    @property
    def label(self) -> str:
        return f"n={self.samples}" + (f", K={self.batch_size}" if self.batch_size else "")

    @property
    def rows_per_step(self) -> int:
        return self.batch_size or self.samples


@dataclass(frozen=True)
class Experiment:
    """Logistic regression on simulated data.

    Args:
        algorithm: gd and sgd have a ridge penalty, and proxgd an L1 penalty.
        cases: The sizes to run.
        trials: Independent data sets for each case.
        features: The dimension p.
        nonzero: How many of the true weights are not zero.
        step_size: The step size times n, or for SGD the first one times K.
        penalty: The penalty's λ, over n.
        first_epoch: For SGD, the steps before the step size is first halved.
        checkpoints: About this many steps are measured, evenly spaced on a log scale.
        seed: With a trial's number, it fixes the data and the batches.
    """

    algorithm: Literal["gd", "sgd", "proxgd"]
    cases: list[Case]
    trials: int
    features: int = 20
    nonzero: int = 5
    step_size: float = 0.5
    penalty: float = 1e-6
    first_epoch: int = 1000
    checkpoints: int = 14
    seed: int = 0

    def __post_init__(self) -> None:
        least = {"trials": 1, "features": 1, "first_epoch": 1, "checkpoints": 2, "seed": 0}
        for name, bound in least.items():
            _require_within(name, getattr(self, name), bound)
        for name in ("trials", "features", "checkpoints"):
            _require_at_most(name, getattr(self, name))
        _require_within("nonzero", self.nonzero, 0, self.features)
        _require_within("penalty", self.penalty, 0)
        if not 0 < self.step_size < math.inf:
            raise ValueError(f"step_size must be above 0, not {self.step_size}.")
        if not self.cases or len({case.label for case in self.cases}) < len(self.cases):
            raise ValueError("cases must list one or more sizes, and none of them twice.")
        for case in self.cases:
            _require_within("samples", case.samples, self.features + 1)
            _require_within("steps", case.steps, 2)
            _require_at_most("samples", case.samples)
            _require_at_most("steps", case.steps)
            _require_at_most(_SHADOW_WEIGHTS, case.samples * self.features * self.checkpoints)
            has_batch_size = case.batch_size is not None
            if has_batch_size != (self.algorithm == "sgd"):
                raise ValueError("Each case needs a batch_size under sgd, and none otherwise.")
            if case.batch_size is not None:
                _require_within("batch_size", case.batch_size, 1, case.samples)


def load(path: Path) -> Experiment:
    """Return the experiment in a YAML file, or raise a ValueError that names the file's fault."""
    parser = ArgumentParser(exit_on_error=False)
    parser.add_class_arguments(Experiment)
    try:
        if (document := yaml.compose(path.read_bytes())) is None:
            raise ValueError("The file is empty. It needs algorithm, trials and cases.")
        _refuse_repeated_keys(document)
        values = parser.parse_string(yaml.serialize(document)).as_dict()
        if blank := [key for key, value in values.items() if value is None]:
            raise ValueError(f"{blank[0]} has no value.")
        return Experiment(**values | {"cases": [Case(**case) for case in values["cases"]]})
    except OSError as error:
        raise ValueError(f"{path}: {error.strerror}.") from None
    except yaml.reader.ReaderError as error:
        raise ValueError(f"{path}: byte {error.position} is not text. Save it as UTF-8.") from None
    except (ArgumentError, TypeError, ValueError, yaml.YAMLError) as error:
        raise ValueError(f"{path}: {error}") from None


def _refuse_repeated_keys(document: yaml.Node) -> None:
    """YAML's readers keep the last value without a word."""
    waiting, visited = [document], set()  # an alias may lead to one node many times
    while waiting:
        if (node := waiting.pop()) in visited:
            continue
        visited.add(node)
        if isinstance(node, yaml.SequenceNode):
            waiting += node.value
        elif isinstance(node, yaml.MappingNode):
            names = set()
            for key, value in node.value:
                if str(key.value) in names:
                    line = key.start_mark.line + 1
                    raise ValueError(f"{key.value} is given again in line {line}.")
                names.add(str(key.value))
                waiting.append(value)


def _require_at_most(name: str, value: int) -> None:
    if value > LIMITS[name]:
        raise ValueError(f"{name} must be at most {LIMITS[name]:,}, not {value}.")


def _require_within(name: str, value: float, least: float, most: float = math.inf) -> None:
    if not least <= value <= most or value == math.inf:
        limits = f"{least} or more" if most == math.inf else f"from {least} to {most}"
        raise ValueError(f"{name} must be {limits}, not {value}.")
