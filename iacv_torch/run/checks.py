"""Holds the engine to the real run, at every optimizer step."""

import math

import torch
from torch import Tensor

from iacv_torch._torch import copy_each, copy_on_write, still_shared
from iacv_torch.errors import IACVError, NotFinite, Untraceable
from iacv_torch.sandbox.tracked import TrackedModel
from iacv_torch.shadows.groups import Tensors
from iacv_torch.shadows.schedule_free import only_switched_mode
from iacv_torch.step.readback import Numbers
from iacv_torch.step.weights import is_large
from iacv_torch.tolerances import Tolerance

_WEIGHT_TYPES = (torch.bfloat16, torch.float32, torch.float64)
_NO_GAP = torch.zeros((), device="cpu")
_CLOSE, _OF_THE_LARGEST = 0.08, 0.05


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
    if type(model.optimizer).__module__.startswith("torch.distributed"):
        problems.append(
            f"{type(model.optimizer).__name__} spreads its work over ranks, which the shadows "
            "can't replay. Use the optimizer that it wraps."
        )
    if problems:
        raise IACVError("\n".join(problems))


class Anchor:
    """The real weights after the last optimizer step. The shadows can follow no other change."""

    def __init__(self, model: TrackedModel) -> None:
        self._model = model
        self.weights: dict[str, Tensor] = {}
        self._sharing: set[str] = set()  # those that are copies on write

    def moved(self) -> Numbers:
        """Whether `check` would find any weight changed."""
        weights = self._model.weights
        return Numbers([(known != weights[name]).any() for name, known in self.weights.items()])

    def update(self) -> None:
        targets, sources = [], []
        for name, parameter in self._model.weights.items():
            value = parameter.detach()
            if (shared := copy_on_write(value) if is_large(value) else None) is not None:
                self.weights[name] = shared
                self._sharing.add(name)
            elif name in self.weights and name not in self._sharing:
                targets.append(self.weights[name])
                sources.append(value)
            else:
                self.weights[name] = value.clone()
                self._sharing.discard(name)
        copy_each(targets, sources)

    def release(self) -> None:
        """Call just before the optimizer writes, which then need not copy. `update` must follow."""
        self.weights |= {name: self._model.weights[name].detach() for name in self._sharing}

    def check(self) -> None:
        for name, known in self.weights.items():
            parameter = self._model.weights[name]
            if still_shared(known, parameter) or torch.equal(known, parameter):
                continue
            if not parameter.isfinite().all():
                raise NotFinite(
                    f"The real weights ({name}) are not finite. Lower the learning rate."
                )
            if only_switched_mode(self._model, self.weights):
                return
            raise IACVError(
                f"{name} was changed outside the optimizer's step (by clamping, pruning, averaging "
                "or loading weights), and the shadows can't follow that. Express a constraint as "
                "a parametrization, or as the prox of iacv_torch.optim.ProximalSGD."
            )


class GradientCheck:
    def __init__(self, model: TrackedModel) -> None:
        self._model, self._tolerance = model, Tolerance(gradient=True)
        self._worst, self._largest = "", 0.0

    def measure(self, read: Tensors) -> Numbers:
        """For each weight with a gradient, how far that is from `read`. Then their sizes."""
        pairs = self._pairs(read).values()
        gaps = (_NO_GAP if still_shared(*pair) else torch.dist(*pair) for pair in pairs)
        return Numbers([*gaps, *(_norm(real) for real, _ in pairs)])

    def passes(self, measured: Numbers, loss: float, bits: int, fresh: bool) -> bool:
        """Whether the gradient that the optimizer is about to use is the one measured against."""
        model = self._model
        tracked = set(model.weights.values())
        for group in model.optimizer.param_groups:
            for parameter in group["params"]:
                if (
                    parameter.grad is not None
                    and parameter not in tracked
                    and _real(parameter).any()
                ):
                    self._worst = next(n for n, p in model.optimized().items() if p is parameter)
                    return False
        gap, size = self._gap_and_size(measured, loss)
        self._largest = max(self._largest, size)
        return not gap or self._tolerance.accepts(gap, size, bits, fresh)

    def is_close(self, read: Tensors, loss: float, in_size_only: bool = False) -> bool:
        """Stricter than `passes`, which in 16 bits must allow for other kernels' rounding.

        That can turn a deep network's gradient far, but hardly changes its size.
        """
        gap, size = self._gap_and_size(self.measure(read), loss)
        if in_size_only:
            pairs = self._pairs(read).values()
            norms = Numbers([tensor.norm() for pair in pairs for tensor in pair]).read()
            gap = abs(math.hypot(*norms[::2]) - math.hypot(*norms[1::2]))
        return gap <= _CLOSE * (size + _OF_THE_LARGEST * self._largest)

    def _gap_and_size(self, measured: Numbers, loss: float) -> tuple[float, float]:
        names = [name for name, weight in self._model.weights.items() if weight.grad is not None]
        gaps, sizes = measured.read()[: len(names)], measured.read()[len(names) :]
        if not math.isfinite(size := math.hypot(*sizes)):
            raise NotFinite("The real gradient is not finite. Lower the learning rate.")
        self._worst = max(zip(gaps, names, strict=True), default=(0, ""))[1]
        return math.hypot(*gaps), size + (1e-3 * abs(loss) if math.isfinite(loss) else 0)

    def _pairs(self, read: Tensors) -> dict[str, tuple[Tensor, Tensor]]:
        model = self._model
        scale = getattr(model.optimizer, "grad_scale", None)  # left by a GradScaler, if fused
        return {
            name: (_real(parameter) if scale is None else _real(parameter) / scale, gradient)
            for (name, parameter), gradient in zip(model.weights.items(), read, strict=True)
            if parameter.grad is not None
        }

    def refusal(self, traced: bool) -> IACVError:
        if traced:
            return Untraceable(
                f"The gradient that the optimizer got for {self._worst} is not that of the step's "
                "loss as recorded, because of a gradient hook or a custom backward, say."
            )
        return IACVError(
            f"The gradient that the optimizer got for {self._worst} is not that of the step's "
            "loss. Something else changes it: clipping or editing it by hand, a scaled loss or a "
            "missed zero_grad. Put the change into the loss, and clip "
            "with the Trainer's gradient_clip_val (in a plain loop: the tracker's clip_norm or "
            "clip_value, and step's scale)."
        )


def _norm(tensor: Tensor) -> Tensor:
    if is_large(tensor) and tensor.is_contiguous() and tensor.element_size() >= 4:
        return tensor.view(-1).dot(tensor.view(-1)).sqrt()  # twice as fast
    return torch.linalg.vector_norm(tensor)


def _real(parameter: Tensor) -> Tensor:
    assert parameter.grad is not None
    return parameter.grad.to_dense()
