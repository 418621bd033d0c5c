"""The nets that are refused. All problems are reported at once."""

from typing import Any

from iacv_torch.errors import IACVError
from iacv_torch.run._wrappers import WrappedModel, backward_scale


def check_setup(net: Any, optimizers: tuple[Any, ...]) -> None:
    problems = []
    if len(optimizers) > 1:
        problems.append(
            "skorch makes a backward pass for each of several optimizers, which IACV can't "
            "follow. Give one optimizer a parameter group for each part."
        )
    if WrappedModel(net.module_).is_distributed:
        problems.append(
            "IACV follows a net with AccelerateMixin in one process only. Use one device, or give "
            "IACVTracker a loop of your own."
        )
    if backward_scale(optimizers[0]) != 1:
        problems.append(
            "Under AccelerateMixin, skorch clears the accumulated gradient just before an update's "
            "last batch, so the other batches don't train. Drop gradient_accumulation_steps, and "
            "take a larger batch_size."
        )
    if problems:
        raise IACVError("\n".join(problems))
