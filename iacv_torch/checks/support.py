"""What is refused before any step, from the model and the optimizer alone."""

import torch

from iacv_torch.errors import IACVError
from iacv_torch.sandbox.tracked import TrackedModel
from iacv_torch.shadows.schedule_free import is_schedule_free

_WEIGHT_TYPES = (torch.bfloat16, torch.float32, torch.float64)


def check_model(model: TrackedModel) -> None:
    """Refuse, all at once, what is known to be beyond the shadows before any step."""
    if not model.optimized():
        raise IACVError("IACV needs an optimizer with parameters to follow, and this run has none.")
    problems = []
    for name, parameter in model.optimized().items():
        if parameter.requires_grad and parameter.dtype not in _WEIGHT_TYPES:
            problems.append(
                f"{name} is {parameter.dtype}, which the shadows can't follow. Train weights in "
                "bfloat16, float32 or float64."
            )
            break
    for kind in map(type, model.optimizers):
        if kind.__module__.startswith("torch.distributed"):
            problems.append(
                f"{kind.__name__} spreads its work over ranks, which the shadows can't replay. Use "
                "the optimizer that it wraps."
            )
    if len(model.optimizers) > 1:
        problems += _problems_of_several(model)
    problems += _problems_of_devices(model)
    if rnn := _rnn_with_cudnn_dropout(model):
        problems.append(
            f"cuDNN keeps the dropout state of {rnn} where IACV can't put it back, so watching "
            "would change this run. Stack RNNs of one layer, with nn.Dropout between them, or set "
            "torch.backends.cudnn.enabled = False."
        )
    if problems:
        raise IACVError("\n".join(problems))


def _problems_of_devices(model: TrackedModel) -> list[str]:
    """Return why a model on several devices is refused, if this is one.

    Frozen weights may stay on the host, whose random state is always saved.
    """
    layers = model.module.modules()
    if any(isinstance(one, torch.nn.DataParallel) and len(one.device_ids) > 1 for one in layers):
        return [
            "DataParallel runs the model on several devices, in threads that IACV can't follow. "
            "Use one device, or DistributedDataParallel."
        ]
    devices = {parameter.device for parameter in model.held() if parameter.requires_grad}
    devices |= {p.device for p in model.module.parameters() if not p.is_cpu and not p.is_meta}
    if len(devices) < 2:
        return []
    return [
        f"The weights lie on several devices ({', '.join(sorted(map(str, devices)))}), and the "
        "shadows can follow only one in each process. Load the model onto one, as by "
        'device_map={"": 0}, and use DDP for more.'
    ]


def _rnn_with_cudnn_dropout(model: TrackedModel) -> str | None:
    if model.device.type != "cuda" or not torch.backends.cudnn.enabled:
        return None
    for name, layer in model.module.named_modules():
        if isinstance(layer, torch.nn.RNNBase) and layer.dropout and layer.num_layers > 1:
            return name or type(layer).__name__
    return None


def _problems_of_several(model: TrackedModel) -> list[str]:
    problems = []
    held = model.held()
    if len(set(held)) < len(held):
        problems.append("Two optimizers hold the same weight. Give each weight to one of them.")
    if any(map(is_schedule_free, model.optimizers)):
        problems.append("IACV can follow a schedule-free optimizer only if it is the only one.")
    return problems
