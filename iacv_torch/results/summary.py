"""Describes a run in a few lines of text.

The summary gives the best epoch, what to expect of the model's weights on new data, and a verdict
on how far that can be trusted, with every warning that bears on it. All text comes from the
`Record` and the settings, so a run that was loaded from a checkpoint can be summarized too.
"""

import math
from contextlib import suppress

from iacv_torch.errors import IACVError
from iacv_torch.results.estimate import estimate
from iacv_torch.results.fitted import Fitted
from iacv_torch.results.record import Held, Record, Row, fails_audit
from iacv_torch.results.repeats import averaged
from iacv_torch.settings import Options, Settings

Lines = list[tuple[str, str]]  # each a label and its text

_OLD_BATCH_NORM = (
    "This run began under an earlier release. Its earlier steps had left-out inputs in "
    "BatchNorm's batch statistics, which can raise the curve and bring its minimum forward."
)
AUGMENTED = (
    "the samples are scored with their random augmentation, so clean ones may do better; to score "
    "those, validate on held_out()"
)
DRAWS = (
    "the step draws at random in eval mode too, and is scored so; to score it without its mixup or "
    "noise, apply that only if self.training"
)
_LABELS = {AUGMENTED: "Augmented", DRAWS: "Random"}  # of the notes that cast no doubt
_CHECKED = (
    "the shadows follow the real updates, and no leak was found through copies, the step's state "
    "or earlier training; samples that are only related, as by their source, can't be checked"
)
_MANY_COPIES = 0.1  # the share of samples with a copy in another fold, from which there's a warning
_FEW_OF_A_CLASS = 5
_FAR_FROM_ONE = 1.25  # the summary mentions a temperature that is off by this factor or more
_NOT_RUN = "Train first. If a framework ran a copy of this object elsewhere, ask that copy."


class Printed(str):
    """Text that has been printed, and that a notebook so needn't show again."""

    def _ipython_display_(self) -> None:
        pass


def summarize(record: Record, held: Held | None, settings: Settings | None) -> str:
    """Return the text of `Results.summary`: aligned lines, each with a label and a value.

    `held` is the evaluation whose weights the model has. Without `settings`, the text lacks the
    estimate and the temperature, which take time.
    """
    if record.withheld:
        return record.derived["summary"]
    if not record.history or not record.plan:
        return f"IACV has no evaluation. {record.failure or _NOT_RUN}"
    doubts = _doubts(record)
    lines = [*_best(record, held), *_search(record), ("Weights", _weights(record, held))]
    if held:
        lines += _values(record, held["row"])
    if held and settings:
        lines += _estimate(record, held, settings)
    lines += [("Method", record.plan.describe()), ("Stopped", _ending(record))]
    lines += [*_trend(record), *_cost(record)]
    if held and settings:
        lines += _calibration(record, held)
    if unscored := _unscored(record):
        why = "whose labels are ignored or whose loss is not finite"
        lines.append(("Unscored", f"{unscored} of the samples in the folds, {why}"))
    lines += [(label, note) for note, label in _LABELS.items() if note in record.notes]
    row = held["row"] if held and "audit_error" in held["row"] else record.chosen
    lines += [("Reliability", _verdict(record, held, row, len(doubts))), *doubts]
    width = max(len(label) for label, _ in lines)
    return "\n".join(f"{label:<{width}}  {text}" for label, text in lines)


def closing_line(record: Record, settings: Settings) -> str:
    """Return the message for the end of a fit: why it stopped, and which epoch was best."""
    reason = f"IACV stopped the run: {record.stop_reason}." if record.stop_reason else "IACV:"
    value = f"{record.monitor_name} {record.best_score:.4g}"
    if record.winner is not None:
        value += f" under {in_words(record, record.winner)}"
    weights = "; its weights are restored" if record.restored else ""
    if settings.restores and not record.restored:
        weights = "; its weights were not kept, since the run had no patience then"
    return f"{reason} The best epoch is {_when(record.chosen)}, with {value}{weights}."


def copies_warning(record: Record) -> str | None:
    """Return a warning if many copies lie in several folds, as they may in the user's own."""
    if record.copies < _MANY_COPIES:
        return None
    return (
        f"{record.copies:.0%} of the samples have a copy in another of these folds, so the curve "
        "is too low. Start anew with a count of folds and no groups, which keeps copies together."
    )


def in_words(record: Record, setting: int) -> str:
    """One setting of the search, such as "lr=0.01, weight_decay=0.3"."""
    return ", ".join(
        f"{key}={value:.4g}" if isinstance(value, float) else f"{key}={value}"
        for key, value in record.search[setting].items()
    )


def _best(record: Record, held: Held | None) -> Lines:
    """The best epoch, with its value unless the lines that follow are about it."""
    if record.best_index is None:
        return [("Last epoch", _when(record.chosen))]
    value = f", with {record.monitor_name} {record.best_score:.4g}"
    return [("Best epoch", _when(record.chosen) + ("" if held and record.is_best(held) else value))]


def _weights(record: Record, held: Held | None) -> str:
    if held is None:
        return "those of no evaluation that is kept, so only results with best=True apply"
    if record.is_best(held):
        return "the best epoch's"
    which = "the latest, of epoch" if record.is_latest(held) else "those of epoch"
    text = f"{which} {_when(held['row'])}"
    if record.searched:
        text += f", under your own {in_words(record, 0)}; with patience they are the winner's"
    return text


def _values(record: Record, row: Row) -> Lines:
    kind = record.estimate
    return [
        (f"{kind} loss", f"{row['loo_loss']:.4g} ± {row['loo_stderr']:.2g} (standard error)"),
        ("Training loss", f"{row['train_loss']:.4g}"),
        *((f"{kind} {name}", f"{value:.4g}") for name, value in row["metrics"].items()),
    ]


def _search(record: Record) -> Lines:
    if record.winner is None or record.plan is None:
        return []
    settings = record.plan.search
    lines = [("Best setting", f"{in_words(record, record.winner)}, of {len(settings)} settings")]
    if not record.searched[record.winner].failure:  # else going further is no advice
        lines += _edges(settings[record.winner], settings)
    dropped = [number for number, own in enumerate(record.searched) if own.failure]
    return lines + [("Dropped out", in_words(record, number)) for number in dropped]


def _edges(winner: Options, settings: tuple[Options, ...]) -> Lines:
    """A line for each of the winner's values that is the smallest or the largest tried."""
    lines = []
    for key, value in winner.items():
        tried = {setting[key] for setting in settings}
        # Nothing lies beyond zero, or beyond a bool.
        is_open = type(value) in (int, float) and value and len(tried) > 1
        if is_open and value in (min(tried), max(tried)):
            way = "smaller" if value == min(tried) else "larger"
            lines.append(("Edge", f"{key} is at the grid's edge, so try {way} values"))
    return lines


def _cost(record: Record) -> Lines:
    if record.slowdown is None:
        return []
    ratio = f"the fit took {record.slowdown:.1f} times as long as its own training did"
    return [("Cost", f"{ratio}; without IACV, that training may be faster too")]


def _estimate(record: Record, held: Held, settings: Settings) -> Lines:
    """Of what is monitored."""
    try:
        value, low, high = estimate(record, held, settings, record.monitor, 0.95)
    except IACVError as error:
        return [("Estimate", f"none. {error}")]
    interval = f"95% interval {low:.4g} to {high:.4g}"
    if math.isinf(high):
        interval = "too few samples or groups for an interval"
    return [("Estimate", f"{record.monitor} {value:.4g} on new data ({interval})")]


def _trend(record: Record) -> Lines:
    """A line if the best evaluation lies in the last tenth of a run that `patience` didn't end."""
    last = len(record.history) - 1
    if record.stop_reason or record.failure:
        return []
    if not record.best_index or record.best_index < last - last // 10:
        return []
    way = "rising" if record.maximize else "falling"
    return [("Curve", f"still {way} at the end, so more epochs may give a better model")]


def _calibration(record: Record, held: Held) -> Lines:
    """A line for a badly calibrated classifier."""
    with suppress(IACVError):  # the model is no classifier, or its logits were not kept
        found = Fitted.of(record, held).calibration()
        value, faults = found.temperature, []
        if max(value, 1 / value) >= _FAR_FROM_ONE:
            faults.append("are too sure" if value > 1 else "are not sure enough")
        if found.intercepts:
            faults.append("overrate some classes")
        if faults:
            text = f"{value:.3g}: these weights {' and '.join(faults)}; use calibrate()"
            return [("Temperature", text)]
    return []


def _doubts(record: Record) -> Lines:
    warnings = dict.fromkeys(filter(None, (*record.notes, copies_warning(record))))
    lines = [("Warning", text) for text in warnings if text not in _LABELS]
    if (rarest := _rarest_class(record)) < _FEW_OF_A_CLASS:
        text = f"A class has only {rarest:.0f} of the scored samples, so the metrics are unsure."
        lines.append(("Rare class", text))
    if record.batch_norm:
        lines.append(("Caveat", _OLD_BATCH_NORM))
    return lines


def _rarest_class(record: Record) -> float:
    """Its count, if the run has metrics and each sample has one class. Otherwise infinity."""
    held = record.latest or record.best
    if (
        not held
        or not (labels := held.get("labels"))
        or not labels["link"]
        or not record.chosen["metrics"]
    ):
        return math.inf
    target = averaged(labels["target"].double(), held["repeats"])
    known = target[target >= 0]
    if target.numel() > len(target) or not len(known):
        return math.inf
    return float(known.round().unique(return_counts=True)[1].min())


def _unscored(record: Record) -> int:
    if not (held := record.latest or record.best) or not record.plan:
        return 0
    return int((averaged(held["losses"], held["repeats"]).isnan() & record.plan.is_scored).sum())


def _when(row: Row) -> str:
    return f"{row['epoch']} (step {row['step']})"


def _ending(record: Record) -> str:
    last = record.history[-1]["epoch"]
    if record.stop_reason:
        return f"at epoch {last}: {record.stop_reason}"
    return f"not by IACV; the last evaluation was at epoch {last}"


def _verdict(record: Record, held: Held | None, chosen: Row, doubts: int) -> str:
    """Return the "Reliability" line, from the audit and the number of `doubts` that follow it.

    The verdict is "unreliable" if the audit fails at the `chosen` evaluation. It is "doubtful" if
    it fails only at others, or if there are doubts.
    """
    assert record.plan
    if record.failure:
        verdict = "doubtful" if held else "unreliable"  # what is held came before the fault
        return f"{verdict}: tracking ended early. {record.failure}"
    verdict = "doubtful: see below" if doubts else f"checked: {_CHECKED}"
    if not len(record.plan.audited):
        if record.plan.method in ("exact", "refit"):
            return f"{verdict}; not audited, since the shadows take their true gradients"
        return f"{verdict}; not audited (set audit=4)"
    better = record.plan.audit_method
    error, count = chosen["audit_error"], len(record.plan.audited)
    worst = max(row["audit_error"] for row in record.history)
    found = f"{error:.1%} from {count} {better} shadows at this epoch, {worst:.1%} at worst"
    if not any(map(fails_audit, record.history)):
        as_expected = ", as it must be under refit" if record.plan.method == "refit" else ""
        return f"{verdict}; {found}{as_expected}"
    verdict = "unreliable" if fails_audit(chosen) else "doubtful"
    return f'{verdict}: {found}; use method="{better}"'
