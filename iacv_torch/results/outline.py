"""Makes the record that goes into a model's file: one that holds nothing of any sample.

An *outline* has the history and the stopping rule, and no labels, predictions or losses of single
samples. It has no plan either, since stratified folds tell the labels. What users derive from the
samples, such as a temperature, is computed beforehand, and the outline keeps those numbers.
"""

from contextlib import suppress
from dataclasses import replace

from iacv_torch.errors import IACVError
from iacv_torch.results.blending import blend_of
from iacv_torch.results.estimate import estimate
from iacv_torch.results.fitted import Fitted
from iacv_torch.results.record import Held, Record
from iacv_torch.results.summary import summarize
from iacv_torch.settings import Settings

IN_A_PICKLE = (
    "This needs the samples' results or the shadows, which a pickle doesn't hold. It keeps the "
    "history, the summary, the estimates, and calibration, sets and intervals at the usual levels "
    "and at any that were used before pickling. For more, train with embed_state=True, or save "
    "state_dict() too, and load that."
)
_DIGITS = 6  # of the fingerprint: enough to recognize the data, too few to solve for its labels


def fit_numbers(record: Record, settings: Settings) -> None:
    """Compute the estimates, calibration, sets and intervals, or their refusals, for an outline."""
    for held in _in_use(record):
        Fitted.of(record, held).fit_all()
        for name in ("loss", *held["row"]["metrics"]):
            with suppress(IACVError):
                estimate(record, held, settings, name, 0.95)
    if record.searched and record.best:
        Fitted.of_blend(record).fit_all()


def outline_of(record: Record, settings: Settings | None) -> Record:
    """Return the record without its samples. `settings` are as in `summarize`."""
    model_has = record.held().get(record.model_has or "")
    summary = summarize(record, model_has, settings)
    derived = record.derived | {
        "name": record.estimate,
        "search": record.search,
        "summary": summary,
    }
    if "blend" in derived:
        derived["blend"] = {"value": {"shares": blend_of(record)["shares"]}}
    return replace(
        _bare(record),
        fingerprint=[float(f"{number:.{_DIGITS}g}") for number in record.fingerprint],
        latest=_without_samples(model_has or record.latest),
        best=_without_samples(record.best),
        model_has="latest" if model_has else None,
        searched=[_bare(own) for own in record.searched],
        withheld=IN_A_PICKLE,
        derived=derived,
    )


def _in_use(record: Record) -> list[Held]:
    """The evaluations that results go by: the best, and the model's."""
    return [held for name, held in record.held().items() if name in ("best", record.model_has)]


def _bare(record: Record) -> Record:
    return replace(record, plan=None, latest=None, best=None, candidates=(), derived={})


def _without_samples(held: Held | None) -> Held | None:
    return held and {key: held[key] for key in ("row", "weights")}
