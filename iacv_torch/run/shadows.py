"""A run's shadows: plans them, makes room for them, and takes them through each update.

They are planned at the first batch with samples, when the engine has seen what a step costs. Until
they have taken a step they are copies of the real model, and a change of engine may plan them anew.
From then on the folds are fixed.

`gradients` changes nothing, and may be repeated. Only `step` and its kin move the shadows.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, replace
from functools import partial
from itertools import pairwise
from typing import Any

import torch

from iacv_torch._torch import copy_each
from iacv_torch.blame import is_our_bug, is_strict
from iacv_torch.checks.protocol import Update
from iacv_torch.data.folds import Plan
from iacv_torch.engines.choice import EngineChoice
from iacv_torch.engines.protocol import StepReading
from iacv_torch.errors import IACVError, Untraceable
from iacv_torch.run.edits import Edits, edited
from iacv_torch.run.noted import Noted, NotedStep
from iacv_torch.run.planning import Planner, fewest_shadows
from iacv_torch.run.starts import Starts
from iacv_torch.run.training_set import TrainingSet
from iacv_torch.settings import Settings
from iacv_torch.shadows.clipping import Clipping
from iacv_torch.shadows.groups import ShadowGroup, ShadowStack, Tensors, groups_of
from iacv_torch.shadows.joined import JoinedGroups
from iacv_torch.shadows.memory import ShadowMemory
from iacv_torch.shadows.overrides import competitors, own_setting, require_valid
from iacv_torch.shadows.ranks import Ranks
from iacv_torch.shadows.states import count_in
from iacv_torch.shadows.twin import settings_of

Gradients = dict[ShadowGroup, tuple[Tensors, Tensors]]  # with the new carried state


class Shadows:
    """All ranks call its methods together. `extra_copies` of each shadow are kept by others."""

    def __init__(
        self,
        engines: EngineChoice,
        data: TrainingSet,
        settings: Settings,
        ranks: Ranks,
        extra_copies: int,
    ) -> None:
        self._engines, self._settings, self._ranks = engines, settings, ranks
        self._model, self._data = engines.reruns.model, data
        self._extra_copies = extra_copies
        self._starts = Starts(engines.reruns.sandbox, settings, ranks)
        own = own_setting(settings.search, settings_of(*self._model.optimizers))
        self.search = competitors(own, settings.search)
        for optimizer in self._model.optimizers:
            require_valid(settings.search, optimizer)
        self._reserved_for: tuple[Any, int] | None = None  # an engine, and a version of the model
        self._on_host = False
        self._joined: tuple[Any, JoinedGroups] | None = None  # with what they were made for
        self._prepared: dict[ShadowGroup, Callable[[], None]] = {}
        self.plan: Plan | None = None
        self.note: str | None = None  # for the user, on a plan that this fit has made
        self.reserved = 0  # bytes, once this fit has read a batch with samples
        self.groups: list[ShadowGroup] = []  # the first gives the curve
        self.have_moved = False  # in this fit or an earlier one

    def before_reading(self, noted: Noted) -> None:
        """Raise `Untraceable` if the other engine is the cheaper, and track what `init_fn` sets."""
        plan = self.plan
        with self._ranks.together():
            if noted.steps and not noted.error and plan:
                counts = plan.count, plan.count + plan.unfollowed
                self._engines.require_the_cheaper(noted.steps[0], *counts, is_first=False)
            elif noted.steps and not noted.error:
                counts = fewest_shadows(self._settings, self._data.source.rows)
                self._engines.require_the_cheaper(noted.steps[0], *counts, is_first=True)
        self._starts.prepare(noted.steps)

    def make_room(self, readings: Sequence[StepReading], clips: bool) -> None:
        """Plan at the first batch with samples, and reserve anew whenever more is tracked."""
        model, ranks, engine = self._model, self._ranks, self._engines.engine
        if self._reserved_for == (engine, model.version) or not model.weights:
            return
        carried = model.buffer_values()
        if readings:  # the shadows have yet to take these steps
            carried = list(map(readings[0].real.start.value_or_present, model.carried.values()))
        has_samples = any(len(reading.real.indices) for reading in readings)
        if not ranks.any(not has_samples):
            plan = self.plan or self._new_plan(list(readings), clips)
            with ranks.together():
                self.reserved = engine.reserve(list(readings), self._memory(clips), plan)
            self._reserved_for = engine, model.version
            if self._settings.memory_is_fixed:
                left = self._settings.max_memory - self.reserved
                self._engines.reruns.sandbox.lower_allowance(left)
            if self.plan is None:
                self._make_groups(plan, carried)
                self._engines.warnings += self._starts.give(self.groups)
        for group in self.groups:
            group.track(carried)

    def are_on_host(self) -> bool:
        return self._on_host

    def gradients(self, readings: Sequence[StepReading]) -> Gradients:
        compute, groups = partial(self._on_this_rank, readings), self.competing()
        found: Gradients = {}
        # One setting's overflow would lower the loss scale of all.
        if self.search and self._ranks.count == 1 and all(r.real.loss_scale == 1 for r in readings):
            with suppress(Untraceable):  # the loop below meets it again, and finds whose it is
                found = self._joined_groups(groups).gradients(compute)
        for group in (group for group in groups if group not in found):
            with self.may_drop_out(group):
                found[group] = group.gradients(compute)
        return found

    def competing(self) -> list[ShadowGroup]:
        return [group for group in self.groups if not group.failure]

    @contextmanager
    def may_drop_out(self, group: ShadowGroup) -> Iterator[None]:
        """An error inside, which all ranks must raise, ends a searched setting and not the run.

        The user's own setting has been through the same, so the fault lies with this one's weights.
        """
        try:
            yield
        except Exception as error:
            if not group.plan.setting or (is_strict() and is_our_bug(error)):
                raise
            cause = error.__cause__ if isinstance(error, Untraceable) else error
            group.failure = str(cause) if isinstance(cause, IACVError) else repr(cause or error)

    def prepare_step(self, found: Gradients, update: Update, repeatable: bool) -> None:
        """Call just before the real optimizer steps. See `Bank.prepare_step` for `repeatable`."""
        self._prepared = {}
        for group, values in found.items():
            with self.may_drop_out(group), self._ranks.together():
                step = group.bank.prepare_step(*values, update.gradient, update.clip, repeatable)
            if not group.failure:
                self._prepared[group] = step

    def prepare_repeat(self, clip: Clipping) -> None:
        self._prepared = {group: group.bank.prepare_repeat(clip) for group in self.competing()}

    def step(self) -> None:
        """Take the prepared step, once the real optimizer has taken its own."""
        prepared, self._prepared = self._prepared, {}
        for group, step in prepared.items():
            self.have_moved = True
            with self.may_drop_out(group), self._ranks.together():
                step()

    def carry_state(self, readings: Sequence[StepReading]) -> None:
        """Take the shadows' carried state through steps that no backward pass follows."""
        for group, (_, carried) in self.gradients(readings).items():
            copy_each(list(group.bank.buffers.values()), carried)

    def fall_back(self, error: Untraceable) -> str | None:
        """Go on with the other engine, or raise. Returns a warning, if there is one."""
        plan = self.plan if self.have_moved else None
        warning = self._engines.fall_back(error, plan.count if plan else 0)
        if plan is None:
            self.plan, self.reserved, self.groups = None, 0, []
            return warning
        self.plan = self._engines.adopt(plan)
        for group, group_plan in zip(self.groups, groups_of(self.plan), strict=True):
            group.use_method(group_plan.method)
        return warning

    def drop(self) -> None:
        self.groups, self._prepared, self._joined = [], {}, None

    def state(self, everywhere: bool, whole: bool) -> dict[str, Any]:
        """Their part of the saved state. Unless it is `whole`, it lacks the shadows themselves."""
        groups = self.groups if whole else []
        states = [group.gathered(group.bank.state_dict(), everywhere) for group in groups]
        return {"shadows": states, "own_starts": self._starts.given}

    def resume(self, plan: Plan, own_starts: bool) -> None:
        """Make the groups of a saved plan, as copies of the real model, for `load` to fill."""
        plan = self._engines.adopt(plan)
        self._on_host = self._needs_host(plan, clips=False)
        self._make_groups(plan, self._model.buffer_values())
        self._starts.resume(own_starts)
        self.have_moved = True

    def load(
        self, states: list[dict[str, Any]], real: dict[str, Any], with_optimizer: bool
    ) -> None:
        """`real` are the weights that offsets are measured from."""
        pairs = list(zip(self.groups, states, strict=True))
        if self._ranks.any(any(count_in(state) != group.total for group, state in pairs)):
            raise IACVError(
                "This IACV state lacks some shadows. Only the state_dict() of rank 0 is whole: "
                "save that one, and load it on every rank."
            )
        for group, state in pairs:
            group.bank.load_state_dict(group.local_part(state), real, with_optimizer)

    def _joined_groups(self, groups: list[ShadowGroup]) -> JoinedGroups:
        made_for = groups, self._reserved_for
        if self._joined is None or self._joined[0] != made_for:
            self._joined = made_for, JoinedGroups(groups)
        return self._joined[1]

    def _new_plan(self, readings: list[StepReading], clips: bool) -> Plan:
        """Rank 0's, since another rank's batch may suggest another."""
        with self._ranks.together():
            planner = Planner(self._engines, self._data, readings, self._memory(clips))
            plan = planner.plan(self.search)
            self.note = planner.note_on_ranking(plan)
        plan = Plan(**self._ranks.gather(asdict(plan))[0])
        self._on_host = self._needs_host(plan, clips)
        return plan

    def _needs_host(self, plan: Plan, clips: bool) -> bool:
        return self._engines.engine.can_use_host and self._memory(clips).needs_host(plan.count)

    def _make_groups(self, plan: Plan, carried: Tensors) -> None:
        self.plan = plan
        self.groups = [
            ShadowGroup(group_plan, plan.count, self._model, self._ranks, self._on_host)
            for group_plan in groups_of(plan)
        ]
        for group in self.groups:
            group.track(carried)

    def _memory(self, clips: bool) -> ShadowMemory:
        settings, samples = self._settings, len(self._data.source.rows)
        ranks, copies = self._ranks.count, self._extra_copies
        return ShadowMemory(
            self._model,
            settings,
            samples,
            ranks,
            clips,
            copies,
            self._on_host,
            self._ranks.on_this_machine,
            self._engines.reruns.sandbox.copied_bytes,
            len((self.plan.search if self.plan else self.search)[1:]),
        )

    def _on_this_rank(
        self, readings: Sequence[StepReading], stack: ShadowStack
    ) -> tuple[Tensors, Tensors]:
        """A stack's gradients and new carried state, on this rank's batches.

        The engine takes the batches in runs, between which the carried state was edited.
        """
        if not readings:
            return [torch.zeros_like(weights) for weights in stack.weights], stack.buffers
        edits = list(map(_edits_before, readings))
        starts = [number for number, some in enumerate(edits) if some or not number]
        total: Tensors = []
        for start, stop in pairwise([*starts, len(readings)]):
            if edits[start]:
                carried = edited(list(self._model.carried), stack.buffers, edits[start])
                stack = replace(stack, buffers=carried)
            found, carried_after = self._engines.engine.gradients(list(readings[start:stop]), stack)
            if total:
                total = [a + b for a, b in zip(total, found, strict=True)]
            else:  # the engine's next call may write to the same memory
                total = found if stop == len(readings) else [part.clone() for part in found]
            stack = replace(stack, buffers=carried_after)
        return total, stack.buffers


def _edits_before(reading: StepReading) -> Edits:
    assert isinstance(reading.real, NotedStep)
    return reading.real.edits
