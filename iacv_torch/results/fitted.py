"""The numbers that calibration, sets and intervals need of one evaluation.

Each is fitted on the held-out predictions at first use, and is then kept in the record as plain
data. So the record's outline, which has no predictions, can still give them.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from typing import Any

from iacv_torch.errors import IACVError
from iacv_torch.results.blending import blend_of
from iacv_torch.results.calibration import Calibration, fit_calibration
from iacv_torch.results.conformal import Bounds, fit_intervals, fit_sets
from iacv_torch.results.estimate import check_level
from iacv_torch.results.held_out import HeldOut, takes_logits
from iacv_torch.results.record import Held, Record, place_of

_PERCENTS = (*range(50, 80, 5), *range(80, 100))
_USUAL_LEVELS = (*(percent / 100 for percent in _PERCENTS), 0.975, 0.995, 0.999)
_FEWER_LEVELS = (0.8, 0.9, 0.95, 0.99)
_MANY_OUTPUTS = 1000  # of one sample, such as an image; each has bounds of its own


class Fitted:
    """`name` tells these `samples` from others of the `record`."""

    def __init__(self, record: Record, name: Any, samples: Callable[[], dict[str, Any]]) -> None:
        self._record, self._name, self._samples = record, name, samples
        self._intervals = cache(lambda: fit_intervals(HeldOut(samples())))
        self._sets = cache(lambda per_class: fit_sets(HeldOut(samples()), per_class))

    @staticmethod
    def of(record: Record, held: Held) -> Fitted:
        return Fitted(record, place_of(held), lambda: held)

    @staticmethod
    def of_blend(record: Record) -> Fitted:
        """Those for the ensemble of a search."""
        return Fitted(record, "blend", lambda: blend_of(record)["samples"])

    def calibration(self) -> Calibration:
        fields = self._kept("calibration", lambda: vars(fit_calibration(HeldOut(self._samples()))))
        return Calibration(**fields)

    def takes_logits(self) -> bool:
        return self._kept("takes logits", lambda: takes_logits(self._samples()))

    def intervals(self, level: float) -> Bounds:
        check_level(level)
        return self._kept(("intervals", float(level)), lambda: self._intervals()(float(level)))

    def sets(self, level: float, per_class: bool) -> Bounds:
        check_level(level)
        key = "sets", float(level), bool(per_class)
        return self._kept(key, lambda: self._sets(per_class)(float(level)))

    def fit_all(self) -> None:
        """Fit what a user is likely to ask for. The record keeps the refusals too."""
        predictions = self._samples()["predictions"]
        is_wide = predictions is not None and predictions[0].numel() > _MANY_OUTPUTS
        fits: list[Callable[[], Any]] = [self.calibration, self.takes_logits]
        for level in _FEWER_LEVELS if is_wide else _USUAL_LEVELS:
            fits += [partial(self.intervals, level)]
            fits += [partial(self.sets, level, per_class) for per_class in (False, True)]
        for fit in fits:
            with suppress(IACVError):
                fit()

    def _kept(self, what: Any, fit: Callable[[], Any]) -> Any:
        return self._record.derive((self._name, what), fit)
