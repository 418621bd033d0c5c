"""What a run has found so far: its history, its best evaluation and whether it should stop.

The record outlives the run, and is all that most results need. It is saved in checkpoints, so it
holds only plain data that loads under `weights_only`, and a new field needs a default.

Of most evaluations only the row is kept. The latest and the best are *held*: each is a dict with
what is known of every sample, its "row", and sketches of the "weights" that it has scored.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from iacv_torch.data.folds import Plan
from iacv_torch.errors import IACVError
from iacv_torch.results.candidates import Candidate, with_candidate
from iacv_torch.settings import Options, Settings

Row = dict[str, Any]
Held = dict[str, Any]  # a held evaluation

AUDIT_LIMIT = 0.1  # the relative gap at which an audit fails

# How a score is made. With no penalty and no sample weights, all ways give the same number.
AS_PLAIN_MEAN = "plain mean"
AS_TERMS = "terms"  # per-sample terms under their sample weights, without the penalty
AS_BATCHES = "batches"  # each batch's whole loss, as where that couples samples


@dataclass
class Record:
    history: list[Row] = field(default_factory=list)
    plan: Plan | None = None
    fingerprint: list[float] = field(default_factory=list)  # of the data set
    batch_norm: bool = False  # it began in format 1, with left-out inputs in batch statistics
    latest: Held | None = None
    best: Held | None = None
    best_index: int | None = None
    restored: bool = False  # whether the run has ended by restoring the best weights
    model_has: str | None = None  # the evaluation whose weights it had when last seen, by name
    restarted_at: int = 0  # the evaluation after which training went on from the best weights
    stop_reason: str | None = None
    failure: str | None = None
    copies: float = 0.0  # the share of the samples that have an exact copy in another fold
    scored_as: str = AS_PLAIN_MEAN  # at the latest evaluation
    notes: tuple[str, ...] = ()  # every warning and remark that bears on the curve
    # Some evaluations, for `estimate`. None if an earlier release has made some without them.
    candidates: tuple[Candidate, ...] | None = ()
    # The rule that has chosen the best evaluation, which may have been in another process.
    monitor: str = "loss"
    maximize: bool = False
    min_delta: float = 0.0
    # In a search, a record for each setting of the plan. Its `failure` says why it dropped out.
    searched: Sequence["Record"] = ()
    slowdown: float | None = None  # of the latest fit, as measured up to its last evaluation
    withheld: str | None = None  # why it has no plan and nothing of the samples; see `outline`
    # What `derive` has computed since the last evaluation. Only an outline saves it.
    derived: dict[Any, Any] = field(default_factory=dict)
    reserved: int = field(default=0, init=False)  # bytes on each rank, in this fit; not saved

    @property
    def estimate(self) -> str:
        """What people call this kind of held-out estimate."""
        if self.withheld:
            return self.derived["name"]
        if self.plan is None or not self.plan.is_cross_validation:
            return "held-out"
        if self.plan.repeats[1:]:
            return f"{len(self.plan.repeats)}×{self.plan.first_count}-fold CV"
        return "LOO" if self.plan.count == self.plan.samples else f"{self.plan.count}-fold CV"

    @property
    def search(self) -> tuple[Options, ...]:
        """Each setting of a search, the optimizer's own first."""
        return self.plan.search if self.plan else self.derived.get("search", ())

    @property
    def chosen(self) -> Row:
        """The best evaluation, or the last while there is none."""
        return self.history[-1 if self.best_index is None else self.best_index]

    @property
    def best_score(self) -> float | None:
        """The monitored value at the best evaluation."""
        return None if self.best_index is None else self.chosen[f"loo_{self.monitor}"]

    @property
    def winner(self) -> int | None:
        """The setting of the best evaluation, in a search."""
        return None if self.best_index is None else self.chosen.get("setting")

    def held(self) -> dict[str, Held]:
        """The held evaluations, by name. In a search, the real model has had its own best too."""
        own = self.searched[0].best if self.searched else None
        named = {"best": self.best, "latest": self.latest, "own best": own}
        return {name: held for name, held in named.items() if held}

    @property
    def has_just_improved(self) -> bool:
        """Whether the last evaluation of the history is the best."""
        return self.best_index == len(self.history) - 1

    def is_best(self, held: Held) -> bool:
        return self.best is not None and place_of(held) == place_of(self.best)

    def is_latest(self, held: Held) -> bool:
        return self.latest is not None and place_of(held) == place_of(self.latest)

    def require_samples(self) -> None:
        if self.withheld:
            raise IACVError(self.withheld)

    def derive(self, key: Any, compute: Callable[[], Any]) -> Any:
        """Return what `compute` makes of the samples' results, or raise its refusal.

        Either is kept under `key`, so an outline can give it again without the samples.
        """
        if key not in self.derived:
            self.require_samples()
            try:
                self.derived[key] = {"value": compute()}
            except IACVError as error:
                self.derived[key] = {"refusal": str(error)}
                raise
        if "refusal" in self.derived[key]:
            raise IACVError(self.derived[key]["refusal"])
        return self.derived[key]["value"]

    def add(
        self,
        row: Row,
        samples: dict[str, Any],
        scored_as: str,
        settings: Settings,
        is_best: bool | None = None,
    ) -> bool:
        """Append an evaluation, and say whether it is the best so far, unless that is given."""
        self.history.append(row)
        self.derived = {}
        self.latest, self.restored, self.scored_as = samples, False, scored_as
        self.monitor, self.maximize = settings.monitor, settings.maximize
        self.min_delta = settings.min_delta
        score = score_of(row, settings)
        if len(self.history) <= settings.warmup or not math.isfinite(score):
            return False
        index, best = len(self.history) - 1, self.best_index
        if is_best is None:
            lowest = math.inf if best is None else score_of(self.history[best], settings)
            is_best = score < lowest - settings.min_delta
        if is_best:
            self.best_index, self.best = index, samples
        if self.candidates is not None and not self.searched and self.best_index is not None:
            self.candidates = with_candidate(
                self.candidates, index, score, samples, self.best_index, settings
            )
        return is_best

    def note(self, text: str) -> bool:
        """Keep a warning or a remark for the summary, and say whether it is new."""
        is_new = text not in self.notes
        self.notes += (text,) if is_new else ()
        return is_new

    def start_afresh(self) -> None:
        """No evaluation so far can be compared with the coming ones."""
        self.best_index = self.best = None
        self.candidates, self.derived = (), {}
        for record in self.searched:
            record.start_afresh()

    @property
    def monitor_name(self) -> str:
        """The logged key's name, unless that would pass folds off as leave-one-out."""
        if self.estimate == "LOO":
            return f"loo_{self.monitor}"
        return f"{self.estimate} {self.monitor}"

    def out_of_patience(self, settings: Settings) -> str | None:
        """Why the run should stop now, if it should."""
        if settings.patience is not None and self.failure:
            return "the curve has ended"
        if settings.patience is None or self.best_index is None:
            return None
        waited = len(self.history) - 1 - max(self.best_index, self.restarted_at)
        if waited < settings.patience or not math.isfinite(score_of(self.history[-1], settings)):
            return None
        margin = f" by more than {settings.min_delta:g}" if settings.min_delta else ""
        evaluations = "1 evaluation" if waited == 1 else f"{waited} evaluations"
        return f"{self.monitor_name} has not improved{margin} in {evaluations}"


def place_of(held: Held) -> tuple[int, int]:
    """The step and the setting of an evaluation, which tell it from all others."""
    return held["row"]["step"], held["row"].get("setting", 0)


def with_metric_columns(row: Row) -> Row:
    """The row with each metric under its own key too, so that a table gives it a column."""
    return row | {f"loo_{name}": value for name, value in row["metrics"].items()}


def fails_audit(row: Row) -> bool:
    return not row.get("audit_error", 0) <= AUDIT_LIMIT


def score_of(row: Row, settings: Settings) -> float:
    """The monitored value, such that lower is better, and NaN is worst."""
    value = row[f"loo_{settings.monitor}"]
    if math.isnan(value):
        return math.inf
    return -value if settings.maximize else value
