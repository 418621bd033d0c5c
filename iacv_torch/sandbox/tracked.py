"""The model that is watched, and which of its tensors differ between shadows.

A shadow needs its own copy of two kinds of tensor. *Weights* are the parameters that the optimizer
holds and that have had a gradient. *Carried state* is what the step itself updates from the weights
or the batch, such as BatchNorm's statistics. Everything else is shared with the real model.

Both sets only grow, except that a carried parameter may become a weight. Stacks of shadows, traces
and gradients all list their tensors in the order that they have here. For weights that is the
optimizer's, whenever each became tracked, so it is the same on all ranks and after resuming.
"""

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy
from torch.optim import Optimizer

from iacv_torch.sandbox.places import buffer_tables, places_in, state_tables
from iacv_torch.sandbox.step_state import Place
from iacv_torch.tolerances import Largest


class TrackedModel:
    """The user's module and optimizers, with the names of their `weights` and `carried` state."""

    def __init__(self, module: nn.Module, *optimizers: Optimizer) -> None:
        self.module, self.optimizers = module, optimizers  # each has weights of its own
        self.optimizer = optimizers[0]  # usually the only one
        self.version = 0  # grows whenever more is tracked, which outdates what was built on less
        self.weights: dict[str, nn.Parameter] = {}
        self.carried: dict[str, Place] = {}
        self.largest = Largest()  # by which all checks judge the rounding of values near zero

    @property
    def has_optimizer_state(self) -> bool:
        return any(optimizer.state for optimizer in self.optimizers)

    @property
    def device(self) -> torch.device:
        return self.optimizer.param_groups[0]["params"][0].device

    @property
    def weight_count(self) -> int:
        return sum(weight.numel() for weight in self.weights.values())

    @property
    def frozen_count(self) -> int:
        """The elements of the module's parameters that aren't tracked, and may be later."""
        tracked = set(self.weights.values())
        frozen = (one for one in self.module.parameters() if one not in tracked)
        return sum(one.numel() for one in frozen if one.is_floating_point() and not is_lazy(one))

    def trainable(self) -> dict[str, nn.Parameter]:
        """The `weights`, and every other parameter that an optimizer could move now."""
        tracked = set(self.weights.values())
        named = dict(self.module.named_parameters()) | self.optimized()
        others = {n: p for n, p in named.items() if p.requires_grad and not is_lazy(p)}
        return {name: one for name, one in others.items() if one not in tracked} | self.weights

    def held(self) -> list[nn.Parameter]:
        """Return every parameter that an optimizer holds, also those that are frozen or unused."""
        held = []
        for optimizer in self.optimizers:
            for group in optimizer.param_groups:
                held += group["params"]
        return held

    def optimized(self) -> dict[str, nn.Parameter]:
        """Return the `held` parameters by name."""
        names = {id(parameter): name for name, parameter in self.module.named_parameters()}
        return {names.get(id(p), f"optimizer.{at}"): p for at, p in enumerate(self.held())}

    def buffer_places(self) -> dict[str, Place]:
        return places_in(buffer_tables(self.module))

    def state_places(self) -> dict[str, Place]:
        """Buffers, plain tensor attributes, and the parameters that are not `weights`."""
        return self.without_weights(places_in(state_tables(self.module)))

    def without_weights(self, places: dict[str, Place]) -> dict[str, Place]:
        """Those of `places` that don't hold one of `weights`."""
        weights = set(self.weights.values()) if places else ()
        return {name: (t, key) for name, (t, key) in places.items() if t[key] not in weights}

    def track(self, weights: list[str], buffers: list[str], known_before: bool = False) -> None:
        """Add these names to `weights` and to `carried`.

        `known_before` admits weights that an earlier optimizer held and this one does not.
        """
        earlier = dict(self.module.named_parameters()) if known_before else self.weights
        parameters = self.optimized()
        parameters |= {name: one for name, one in earlier.items() if name not in parameters}
        self.weights = {n: p for n, p in parameters.items() if n in self.weights or n in weights}
        places = self.state_places()
        self.carried = {n: p for n, p in places.items() if n in self.carried or n in buffers}
        # Weights count twice, so that it also grows when a carried parameter becomes a weight.
        self.version = 2 * len(self.weights) + len(self.carried)

    def own_tensors(self) -> list[Tensor]:
        """Return the tensors of which each shadow has its own."""
        carried = [table[key] for table, key in self.carried.values() if key in table]
        return [*self.weights.values(), *carried]

    def weight_values(self) -> list[Tensor]:
        return list(map(Tensor.detach, self.weights.values()))

    def given_gradients(self) -> dict[str, Tensor]:
        """The `.grad` of each weight that has one, as the optimizer is about to use it."""
        scale = getattr(self.optimizer, "grad_scale", None)  # left by a GradScaler, if fused
        given = {n: w.grad.to_dense() for n, w in self.weights.items() if w.grad is not None}
        return given if scale is None else {name: part / scale for name, part in given.items()}

    def buffer_values(self) -> list[Tensor]:
        """The present values of the carried state."""
        return [table[key].detach() for table, key in self.carried.values()]
