"""What an engine will most likely make of a step, found without reading from the device."""

from iacv_torch.engines.refit.gradient_tap import StepListener
from iacv_torch.engines.traced.objective.reader import Capture
from iacv_torch.sandbox.tracked import TrackedModel
from iacv_torch.shadows.groups import Tensors
from iacv_torch.step.readback import Numbers
from iacv_torch.step.real import RealStep


def forecast(real: RealStep, model: TrackedModel) -> tuple[list[Numbers], Tensors | None]:
    """The numbers that the engine will ask for, and the step's gradient if all is as usual."""
    listener = real.listener
    if isinstance(listener, Capture):
        attempt = listener.reader.attempt(listener)
        return ([attempt.numbers], attempt.reading.gradient) if attempt else ([], None)
    assert isinstance(listener, StepListener)
    totals = listener.tap.totals
    complete = totals.keys() == model.weights.keys()
    return [real.numbers], [totals[name] for name in model.weights] if complete else None
