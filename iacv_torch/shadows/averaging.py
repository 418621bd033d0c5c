"""Averages each shadow's weights over time, as the real run averages its own.

The shadows' averages are blended by the very function that blends the real one, at the same
moments. They are kept as weights, never as offsets, since that function need not be linear.
"""

from collections.abc import Callable
from typing import Protocol

from torch import Tensor, nn

from iacv_torch.sandbox.sandbox import Sandbox
from iacv_torch.sandbox.tracked import TrackedModel
from iacv_torch.shadows.bank import Bank
from iacv_torch.shadows.states import weights_in


class Averaging(Protocol):
    """The real run's average, as a front end describes it."""

    roots: tuple[object, ...]  # the user's objects that `blend` runs; none if it is elementwise
    blends_buffers: bool  # if not, the average takes the latest ones
    ends_with_statistics_pass: bool  # until which the average has no BatchNorm statistics

    @property
    def started(self) -> bool:
        """Whether any weights have entered the average."""

    def values(self) -> dict[str, Tensor]:
        """The average's own tensors, by their names in the module."""

    def blend(self, averages: list[Tensor], latest: list[Tensor]) -> None:
        """Update `averages` in place, as the real ones are about to be."""

    def connect(
        self, before_update: Callable[[], None], on_statistics_pass: Callable[[list[str]], None]
    ) -> None:
        """From now on, call `before_update` just before each update of the real average.

        Call `on_statistics_pass` when the module has taken its average for that pass, with the
        names of the buffers that were reset.
        """


def update_averages(bank: Bank, sandbox: Sandbox, averaging: Averaging) -> None:
    """Call just before the real average is updated."""
    real, started = averaging.values(), averaging.started
    model, weights = sandbox.model, sandbox.model.weights
    latest = {n: s.to(weights[n].dtype) for n, s in weights_in(bank.tensors(), weights).items()}
    blended = []
    for name, stack in (latest := latest | bank.buffers).items():
        if name not in real:
            continue
        if name not in bank.averages:  # so far, every shadow has had the real values
            bank.averages[name] = stack.new_empty(stack.shape).copy_(real[name])
        is_weight = name in bank.weights or isinstance(_carried(model, name), nn.Parameter)
        if started and (is_weight or averaging.blends_buffers):
            blended.append(name)
        else:
            bank.averages[name].copy_(stack)
    if not blended:
        return
    averages, stacks = [bank.averages[n] for n in blended], [latest[n] for n in blended]
    if not averaging.roots:
        return averaging.blend(averages, stacks)
    for shadow in range(bank.count):
        with sandbox.isolated(*averaging.roots):
            averaging.blend([a[shadow] for a in averages], [s[shadow].clone() for s in stacks])


def _carried(model: TrackedModel, name: str) -> Tensor:
    table, key = model.carried[name]
    return table[key]


def averaged(bank: Bank, real: dict[str, Tensor]) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
    """The averaged shadows' weights and buffers, for a model that has the `real` average."""

    def average(name: str, like: Tensor) -> Tensor:
        return bank.averages.get(name, real[name].to(like).expand_as(like))

    weights = {
        name: bank.as_kept(average(name, stack).to(stack), real[name])
        for name, stack in bank.weights.items()
        if name in real
    }
    buffers = {n: average(n, s).contiguous() for n, s in bank.buffers.items() if n in real}
    return bank.weights | weights, bank.buffers | buffers
