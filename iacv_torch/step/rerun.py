"""Runs the user's step again, at other weights.

Every rerun goes through here, inside the sandbox. It starts from the state in which a step began,
with its random state, so that at the real weights and on the real batch it is the real step. Only
the tracked weights and the carried state that the caller gives are different.
"""

import sys
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from iacv_torch.data.batches import copy_batch
from iacv_torch.data.samples import SampleSource
from iacv_torch.sandbox.process import release_frames, without_cast_cache
from iacv_torch.sandbox.randomness import seed_all
from iacv_torch.sandbox.sandbox import Sandbox
from iacv_torch.sandbox.signals import SignalHold
from iacv_torch.sandbox.step_state import StepState, set_modes
from iacv_torch.schedule import Schedule
from iacv_torch.shadows.groups import Tensors
from iacv_torch.shadows.machine import FreedMemory
from iacv_torch.step.activations import Activations
from iacv_torch.step.outputs import Step, loss_of
from iacv_torch.step.real import RealStep
from iacv_torch.step.weights import Weights

_BACKOFF = 16  # a power of two adds no rounding, and a large one needs few retries


class Reruns:
    """Runs steps on the model of `sandbox`. Call `run` and `gradient` only inside a `session`.

    Freed memory goes back to the system whenever the process has grown by `slack` bytes.
    """

    def __init__(
        self, sandbox: Sandbox, data: SampleSource, schedule: Schedule, slack: int = sys.maxsize
    ) -> None:
        self.schedule = schedule
        self.freed = FreedMemory(slack)
        self.sandbox, self.model, self.data = sandbox, sandbox.model, data
        self.weights, self.activations = Weights(self.model), Activations()
        self._in_session = False
        self._whole_backward = False  # reentrant checkpointing allows no other

    @contextmanager
    def session(self, points: bool = False) -> Iterator[None]:
        """Inside, steps may be rerun and `weights` moved. Afterwards all is as it was.

        Sessions nest. With `points`, large weights are pointed at a shadow's memory where they
        would be copied into, and `weights.enter` must come before any step.
        """
        if self._in_session:
            yield
            return
        # TorchScript optimizes by what it has seen, which would change the real run's rounding.
        isolated = self.sandbox.isolated(*self.data.roots)
        with isolated, torch.jit.optimized_execution(False), without_cast_cache():
            try:
                self._in_session = True
                with self.weights.kept(points):
                    yield
            finally:
                self._in_session = False

    def run(
        self,
        step: Step,
        batch: Any,
        start: StepState,
        carried: Mapping[str, Tensor] = {},
        seed: int | None = None,
    ) -> Any:
        """The step's output from `start`, with `carried` in place of those parts of its state.

        With a `seed` it draws from that, and the modules keep their present modes.
        """
        SignalHold.stop_if_interrupted()
        self.freed.give_back()
        model = self.model
        if seed is None:
            start.install()
        else:
            modes = {module: module.training for module in start.modules}
            start.install(with_random_state=False)
            set_modes(modes)
            seed_all(seed, model.device)
        if carried:
            are_tracked = carried.keys() <= model.carried.keys()
            places = model.carried if are_tracked else model.state_places()
            for name, value in carried.items():
                table, key = places[name]
                # Else the step has yet to make it, or the user has cleared it, for all shadows too.
                if key in table and getattr(table[key], "shape", None) == value.shape:
                    self.sandbox.put((table, key), value)
        try:
            with torch.enable_grad():
                return step(batch)
        except Exception as error:
            release_frames(error)
            raise

    def loss(
        self,
        step: Step,
        batch: Callable[[], Any],
        start: StepState,
        carried: Mapping[str, Tensor],
        seed: int = 0,
    ) -> Tensor | None:
        """The loss on a `batch` in the present modes, under a fixed seed. It gives no gradient."""
        return self.activations.without(
            lambda: loss_of(self.run(step, batch(), start, carried, seed))
        )

    def repeat(self, real: RealStep, seed: int | None = None) -> Tensor | None:
        """Run a `real` step again on its whole batch, and return its loss."""
        return loss_of(self.run(real.step, copy_batch(real.batch), real.start, seed=seed))

    def gradient(
        self, loss: Tensor, factor: Any, of: Tensors, known: bool = False
    ) -> list[Tensor | None]:
        """The gradient of `factor` times the loss, in each of `of`. None where it doesn't reach.

        `known` says that this step has been differentiated before, which saves a look at its graph.
        """
        self._whole_backward = self._whole_backward or (not known and _is_reentrant(loss))
        wanted = [weight for weight in of if weight.requires_grad]
        if not wanted or not loss.requires_grad:
            return [None] * len(of)
        seed = torch.ones_like(loss) * factor
        if self._whole_backward:
            found = iter(self._by_backward(loss, seed, wanted))
        else:
            found = iter(torch.autograd.grad(loss, wanted, seed, allow_unused=True))
        return [
            None if not weight.requires_grad or (part := next(found)) is None else part.to_dense()
            for weight in of
        ]

    def _by_backward(self, loss: Tensor, seed: Tensor, wanted: Tensors) -> Any:
        real = {weight: weight.grad for weight in (*self.model.module.parameters(), *wanted)}
        try:
            for weight in real:
                weight.grad = None
            loss.backward(seed)
            return [weight.grad for weight in wanted]
        finally:
            for weight, gradient in real.items():
                weight.grad = gradient


def times(tensor: Tensor, factor: float) -> Tensor:
    """The product, without a copy if the factor is one."""
    return tensor if factor == 1 else tensor * factor


def falling_scales(scale: float) -> Iterator[float]:
    """Yield a GradScaler's loss `scale`, and then smaller ones down to one.

    The scaler suits the real gradient, and a shadow's may be larger. So a backward pass in float16
    is repeated with the next scale while it `overflows`.
    """
    yield scale
    while scale > 1:
        yield (scale := max(1.0, scale / _BACKOFF))


def overflows(gradients: Sequence[Tensor], scale: float) -> bool:
    """Whether a smaller loss `scale` is worth a try."""
    return scale > 1 and not are_finite(gradients)


def are_finite(tensors: Sequence[Tensor]) -> bool:
    """Whether no tensor has a NaN or an infinity. It waits for the device only once."""
    return bool(torch.stack([part.to_dense().isfinite().all() for part in tensors]).all())


def with_zeros(gradients: list[Tensor | None], weights: Tensors) -> list[Tensor]:
    """The gradients, with zeros for the weights that have none."""
    pairs = zip(gradients, weights, strict=True)
    return [torch.zeros_like(weight) if found is None else found for found, weight in pairs]


def backward_nodes(loss: Tensor, stop: Collection[Any] = ()) -> set[Any]:
    """The autograd nodes that the loss's gradient reaches without passing a node in `stop`."""
    found, waiting = set(), [loss.grad_fn]
    while waiting:
        if (node := waiting.pop()) is not None and node not in found and node not in stop:
            found.add(node)
            waiting.extend(source for source, _ in node.next_functions)
    return found


def operator_of(node: Any) -> str:
    """Return the name of an autograd node's operator, such as "Mul"."""
    return node.name().partition("Backward")[0]


def is_a_layer(node: Any) -> bool:
    """Whether this autograd node is that of a matrix product or a convolution."""
    return bool(node.name().startswith(("Addmm", "Mm", "Mv", "Bmm", "Convolution")))


def _is_reentrant(loss: Tensor) -> bool:
    return any("CheckpointFunction" in node.name() for node in backward_nodes(loss))
