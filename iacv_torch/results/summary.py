"""Describes a run in a few lines of text.

The summary gives the held-out estimate, its standard error and a verdict on its reliability. Lines
on temperature, duplicates and unscored samples appear only when there is something to act on. All
text comes from the `Record` and the settings, so a run that was loaded from a checkpoint can be
summarized too.
"""

from contextlib import suppress

from iacv_torch.errors import IACVError
from iacv_torch.results.held_out import temperature_of
from iacv_torch.results.record import Record, Row, fails_audit, monitored
from iacv_torch.settings import Settings

_OLD_BATCH_NORM = (
    "This run began under an earlier release. Its earlier steps had left-out inputs in "
    "BatchNorm's batch statistics, which can raise the curve and bring its minimum forward."
)
_MANY_COPIES = 0.1  # the share of duplicated samples from which the summary mentions them
_FAR_FROM_ONE = 1.25  # the summary mentions a temperature that is off by this factor or more
_NOT_RUN = "Train first. If a framework ran a copy of this object elsewhere, ask that copy."


def summarize(record: Record, settings: Settings) -> str:
    """Return the text of `Results.summary`: aligned lines, each with a label and a value."""
    if not record.history or not record.plan:
        return f"IACV has no evaluation. {record.failure or _NOT_RUN}"
    chosen, kind = record.chosen, record.estimate
    lines = {
        "Last epoch" if record.best_index is None else "Best epoch": _when(chosen),
        f"{kind} loss": f"{chosen['loo_loss']:.4g} ± {chosen['loo_stderr']:.2g} (standard error)",
        "Training loss": f"{chosen['train_loss']:.4g}",
        **{f"{kind} {name}": f"{value:.4g}" for name, value in chosen["metrics"].items()},
        "Method": record.plan.describe(),
        "Stopped": _ending(record),
        "Weights": "the best epoch's" if record.restored else "the latest",
        "Reliability": _verdict(record, chosen),
        **_temperature(record),
    }
    if unscored := _unscored(record):
        lines["Unscored"] = (
            f"{unscored} of the samples in the folds, whose labels are ignored or whose loss is "
            "not finite"
        )
    if record.batch_norm:
        lines["Caveat"] = _OLD_BATCH_NORM
    if record.copies >= _MANY_COPIES:
        lines["Duplicates"] = (
            f"{record.copies:.0%} of the samples have an exact copy in another fold, so the curve "
            "may be too low. Pass groups as folds, with one label for all copies of a sample."
        )
    width = max(map(len, lines))
    return "\n".join(f"{label:<{width}}  {text}" for label, text in lines.items())


def closing_line(record: Record, settings: Settings) -> str:
    """Return the message for the end of a fit: why it stopped, and which epoch was best."""
    assert record.best_index is not None
    best = record.history[record.best_index]
    reason = f"IACV stopped the run: {record.stop_reason}." if record.stop_reason else "IACV:"
    value = f"{record.monitor_name(settings)} {monitored(best, settings):.4g}"
    weights = "; its weights are restored" if record.restored else ""
    if settings.restores and not record.restored:
        weights = "; its weights were not kept, since the run had no patience then"
    return f"{reason} The best epoch is {_when(best)}, with {value}{weights}."


def _temperature(record: Record) -> dict[str, str]:
    """Return the summary's line for a badly calibrated classifier, as {label: text}, or {}."""
    if record.samples and not record.failure:
        with suppress(IACVError):  # the model is no classifier, or its logits were not kept
            value = temperature_of(record.samples)
            if max(value, 1 / value) >= _FAR_FROM_ONE:
                sure = "too sure" if value > 1 else "not sure enough"
                return {"Temperature": f"{value:.3g}: these weights are {sure}; use calibrate()"}
    return {}


def _unscored(record: Record) -> int:
    if not record.samples or not record.plan:
        return 0
    return int((record.samples["losses"].isnan() & (record.plan.fold_ids >= 0)).sum())


def _when(row: Row) -> str:
    return f"{row['epoch']} (step {row['step']})"


def _ending(record: Record) -> str:
    last = record.history[-1]["epoch"]
    if record.stop_reason:
        return f"at epoch {last}: {record.stop_reason}"
    return f"not by IACV; the last evaluation was at epoch {last}"


def _verdict(record: Record, chosen: Row) -> str:
    """Return the "Reliability" line: how well the shadows agree with their more exact audits.

    The verdict is "unreliable" if the audit fails at the `chosen` evaluation, and "doubtful" if it
    fails only at others.
    """
    assert record.plan
    if record.failure:
        return f"unreliable: tracking ended early. {record.failure}"
    if not len(record.plan.audited):
        if record.plan.method in ("exact", "refit"):
            return "not audited, since the shadows take their true gradients"
        return "not audited (set audit=4)"
    better = record.plan.audit_method
    error, count = chosen["audit_error"], len(record.plan.audited)
    worst = max(row["audit_error"] for row in record.history)
    found = f"{error:.1%} from {count} {better} shadows at this epoch, {worst:.1%} at worst"
    if not any(map(fails_audit, record.history)):
        as_expected = ", as it must be under refit" if record.plan.method == "refit" else ""
        return f"good: {found}{as_expected}"
    verdict = "unreliable" if fails_audit(chosen) else "doubtful"
    return f'{verdict}: {found}; use method="{better}"'
