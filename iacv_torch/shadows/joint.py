"""Steps the shadows of a run that has several optimizers, each over weights of its own.

Each optimizer is replayed as it would be alone, on its part of the weights. `stacked` and
`separate` have the same methods.
"""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor
from torch.optim import Optimizer

from iacv_torch.shadows.separate import SeparateReplay
from iacv_torch.shadows.stacked import ELEMENTWISE, StackedReplay
from iacv_torch.shadows.twin import Settings

# Options that schedulers set. One may step between two optimizers, and so within an update.
SCHEDULED = ("lr", "momentum", "betas", "weight_decay")


def replay_of(
    optimizer: Optimizer, count: int, may_use_offsets: bool
) -> StackedReplay | SeparateReplay:
    """The fastest replay of one optimizer, for `count` shadows."""
    held = (p for group in optimizer.param_groups for p in group["params"] if p.requires_grad)
    if type(optimizer) in ELEMENTWISE and all(p.element_size() >= 4 for p in held):
        return StackedReplay(optimizer, may_use_offsets)
    return SeparateReplay(optimizer, count)


class JointReplay:
    """The stacks always hold weights and never offsets, so `relative` is false."""

    relative = False

    def __init__(self, optimizers: Sequence[Optimizer], count: int) -> None:
        self._optimizers = optimizers
        self._replays = [replay_of(one, count, may_use_offsets=False) for one in optimizers]
        self._names: list[list[str]] = [[] for _ in optimizers]  # of each one's weights

    def add(self, name: str, parameter: Tensor, stack: Tensor) -> None:
        for optimizer, replay, names in zip(
            self._optimizers, self._replays, self._names, strict=True
        ):
            if any(
                held is parameter for group in optimizer.param_groups for held in group["params"]
            ):
                replay.add(name, parameter, stack)
                names.append(name)

    def prepare(
        self, settings: Settings, gradients: dict[str, Tensor | None]
    ) -> Callable[[], None]:
        """`settings` has the groups of all optimizers, one after another."""
        steps = []
        for optimizer, replay, names in zip(
            self._optimizers, self._replays, self._names, strict=True
        ):
            count = len(optimizer.param_groups)
            own, settings = settings[:count], settings[count:]
            if names:
                steps.append(replay.prepare(own, {name: gradients[name] for name in names}))

        def step() -> None:
            for one in steps:
                one()

        return step

    def state_dict(self) -> dict[str, Any]:
        """Each replay's entries, with its number after their keys."""
        states = [replay.state_dict() for replay in self._replays]
        return {
            f"{key} {at}": part for at, state in enumerate(states) for key, part in state.items()
        }

    def load_state_dict(self, state: dict[str, Any], own_options: bool) -> None:
        for at, replay in enumerate(self._replays):
            ending = f" {at}"
            replay.load_state_dict(
                {
                    key.removesuffix(ending): part
                    for key, part in state.items()
                    if key.endswith(ending)
                },
                own_options,
            )
