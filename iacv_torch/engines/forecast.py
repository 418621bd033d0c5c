"""What an engine will most likely make of a step, found without reading from the device."""

from iacv_torch.engines.numbers import Numbers
from iacv_torch.engines.protocol import RealStep
from iacv_torch.engines.refit.real_gradient import StepListener
from iacv_torch.engines.traced.objective.reader import Capture
from iacv_torch.sandbox.model import WatchedModel
from iacv_torch.shadows.cohort import Tensors


def forecast(real: RealStep, model: WatchedModel) -> tuple[list[Numbers], Tensors | None]:
    """The numbers that the engine will ask for, and the step's gradient if all is as usual."""
    listener = real.listener
    if isinstance(listener, Capture):
        attempt = listener.reader.attempt(listener)
        return ([attempt.numbers], attempt.reading.gradient) if attempt else ([], None)
    assert isinstance(listener, StepListener)
    totals = listener.tap.totals
    complete = totals.keys() == model.weights.keys()
    return [real.numbers], [totals[name] for name in model.weights] if complete else None
