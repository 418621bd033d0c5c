"""Has the engine take the small groups of a search as one stack.

For a few shadows of a small model, a call of the engine costs more than its arithmetic. The `exact`
rule needs nothing of a shadow but its weights and its rows, so one call can serve all settings.
"""

from dataclasses import replace

import torch

from iacv_torch.shadows.groups import GroupPlan, ShadowGroup, ShadowStack, Tensors

_SMALL = 8 << 20  # bytes of the joined weights and rows, which are copies


class JoinedGroups:
    """Joins those `candidates` that use `exact`, if they are small. Not for several ranks."""

    def __init__(self, candidates: list[ShadowGroup]) -> None:
        groups = [g for g in candidates if g.plan.method == "exact" and not g.bank.relative]
        size = sum(
            group.total * len(group.plan.scored_by) + sum(w.nbytes for w in group.stack().weights)
            for group in groups
        )
        is_search = any(group.plan.setting for group in groups)
        self.groups = groups if is_search and size <= _SMALL else []
        self._plan = _joined_plan(self.groups) if self.groups else None

    def stack(self) -> ShadowStack:
        """Return a copy of all their shadows, as one stack. There must be `groups`."""
        assert self._plan
        stacks = [group.stack() for group in self.groups]
        weights = [torch.cat(parts) for parts in zip(*(s.weights for s in stacks), strict=True)]
        buffers = [torch.cat(parts) for parts in zip(*(s.buffers for s in stacks), strict=True)]
        return ShadowStack(self._plan, weights, buffers, first=0, relative=False)

    def split(self, *found: Tensors) -> dict[ShadowGroup, tuple[Tensors, Tensors]]:
        """Return each group's part of the joined stack's gradients and carried state."""
        counts = [group.total for group in self.groups]
        gradients, carried = ([whole.split_with_sizes(counts) for whole in part] for part in found)
        return {
            group: ([parts[at] for parts in gradients], [parts[at] for parts in carried])
            for at, group in enumerate(self.groups)
        }


def _joined_plan(groups: list[ShadowGroup]) -> GroupPlan:
    """It scores nothing, and has all that a shadow leaves out as unused."""
    first = groups[0].plan
    samples = torch.arange(len(first.scored_by))
    return replace(
        first,
        name="joined",
        folds=torch.cat([group.plan.folds for group in groups]),
        scored_by=torch.full_like(first.scored_by, -1),
        unused=torch.cat([~group.stack().keeps(samples) for group in groups]),
    )
