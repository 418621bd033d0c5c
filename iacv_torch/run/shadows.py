"""A run's shadows: plans them, makes room for them, and takes them through each update.

They are planned at the first batch with samples, when the engine has seen what a step costs. Until
they have taken a step they are copies of the real model, and a change of engine may plan them anew.
From then on the folds are fixed, but may be given up for the spare ones.

`gradients` changes nothing, and may be repeated. Only `step` and its kin move the shadows.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import asdict
from typing import Any

from iacv_torch._torch import copy_each
from iacv_torch.blame import is_fatal
from iacv_torch.data.folds import Plan
from iacv_torch.engines.choice import EngineChoice
from iacv_torch.engines.protocol import StepReading, Update
from iacv_torch.errors import IACVError, Untraceable
from iacv_torch.run.gradients import of_group, of_stack
from iacv_torch.run.planning import Planner, fewest_shadows
from iacv_torch.run.starts import Starts
from iacv_torch.run.training_set import TrainingSet
from iacv_torch.settings import Settings
from iacv_torch.shadows.clipping import Clipping
from iacv_torch.shadows.groups import GroupPlan, ShadowGroup, Tensors, groups_of
from iacv_torch.shadows.joined import JoinedGroups
from iacv_torch.shadows.memory import ShadowMemory
from iacv_torch.shadows.overrides import competitors, own_setting, require_valid
from iacv_torch.shadows.ranks import Ranks
from iacv_torch.shadows.states import count_in, join
from iacv_torch.shadows.twin import settings_of
from iacv_torch.step.real import RealStep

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
        self._first_weights = 0  # how many were tracked when this fit first made room
        self._on_host = False
        self._joined: tuple[Any, JoinedGroups] | None = None  # with what they were made for
        self._prepared: dict[ShadowGroup, Callable[[], None]] = {}
        self.plans: list[Plan] = []  # the run's, and that of any spare folds
        self.note: str | None = None  # for the user, on a plan that this fit has made
        self.warning: str | None = None  # likewise
        self.reserved = 0  # bytes, once this fit has read a batch with samples
        self.groups: list[ShadowGroup] = []  # of each plan in turn
        self.have_moved = False  # in this fit or an earlier one

    @property
    def plan(self) -> Plan | None:
        return self.plans[0] if self.plans else None

    @property
    def are_settled(self) -> bool:
        """Whether they have room for all that is tracked, under the present engine."""
        return self._reserved_for == (self._engines.engine, self._model.version)

    def before_reading(self, steps: list[RealStep]) -> None:
        """Raise `Untraceable` if the other engine is the cheaper, and track what `init_fn` sets."""
        with self._ranks.together():
            if steps:
                counts = [(plan.count, plan.count + plan.unfollowed) for plan in self.plans]
                counts = counts or [fewest_shadows(self._settings, self._data)]
                self._engines.require_the_cheaper(steps[0], counts, is_first=not self.plans)
        if not self.plans:
            self._starts.prepare(steps)

    def make_room(self, readings: Sequence[StepReading], clips: bool) -> None:
        """Plan at the first batch with samples, and reserve anew whenever more is tracked."""
        model, ranks, engine = self._model, self._ranks, self._engines.engine
        if not model.weights:
            return
        carried = model.buffer_values()
        if readings:  # the shadows have yet to take these steps
            carried = list(map(readings[0].real.start.value_or_present, model.carried.values()))
        if self._all_have_samples(readings):
            plans = self.plans or self._new_plans(list(readings), clips)
            with ranks.together():
                self.reserved = engine.reserve(list(readings), self._memory(clips, plans), plans[0])
            self._reserved_for = engine, model.version
            self._first_weights = self._first_weights or model.weight_count
            if self._settings.memory_is_fixed:
                left = self._settings.max_memory - self.reserved
                self._engines.reruns.sandbox.lower_allowance(left)
            if self.plan is None:
                self._make_groups(plans, carried)
                self._engines.warnings += self._starts.give(self.groups)
        for group in self.groups:
            group.track(carried)

    def have_outgrown(self, readings: Sequence[StepReading], clips: bool) -> bool:
        """Whether so much more is tracked that the run must take its spare folds."""
        engine = self._engines.engine
        if len(self.plans) < 2 or not self._all_have_samples(readings):
            return False
        memory, count = self._memory(clips, self.plans), self.plans[0].count
        return self._ranks.any(engine.is_too_costly(list(readings), memory, count, unfrozen=False))

    def take_spare(self) -> None:
        """Go on with the spare folds alone."""
        self.plans = self.plans[1:]
        self.groups = self.groups_of(is_spare=True)
        self._reserved_for = self._joined = None
        self._replan_groups()

    def are_on_host(self) -> bool:
        return self._on_host

    def gradients(self, readings: Sequence[StepReading]) -> Gradients:
        """Return the gradients and the new carried state of each group that is still running."""
        engines, groups = self._engines, self.competing()
        found: Gradients = {}
        # One setting's overflow would lower the loss scale of all.
        if self.search and self._ranks.count == 1 and all(r.real.loss_scale == 1 for r in readings):
            joined = self._joined_groups(groups)
            with suppress(Untraceable):  # the loop below meets it again, and finds whose it is
                if joined.groups:
                    found = joined.split(*of_stack(joined.stack(), readings, engines))
        for group in groups:
            try:
                if group not in found:
                    found[group] = of_group(group, readings, engines, self._ranks)
            except Exception as error:
                drop_out(group, error)
        return found

    def groups_of(self, is_spare: bool) -> list[ShadowGroup]:
        """Those of the run's own folds, or of the spare ones."""
        return [group for group in self.groups if group.plan.is_spare == is_spare]

    def competing(self) -> list[ShadowGroup]:
        return [group for group in self.groups if not group.failure]

    def prepare_step(self, found: Gradients, update: Update, repeatable: bool) -> None:
        """Call just before the real optimizer steps. See `Bank.prepare_step` for `repeatable`."""
        self._prepared = {}
        for group, values in found.items():
            try:
                with self._ranks.together():
                    step = group.bank.prepare_step(
                        *values, update.gradient, update.clip, repeatable
                    )
                self._prepared[group] = step
            except Exception as error:
                drop_out(group, error)

    def prepare_repeat(self, clip: Clipping) -> None:
        self._prepared = {group: group.bank.prepare_repeat(clip) for group in self.competing()}

    def step(self) -> None:
        """Take the prepared step, once the real optimizer has taken its own."""
        prepared, self._prepared = self._prepared, {}
        for group, step in prepared.items():
            self.have_moved = True
            try:
                with self._ranks.together():
                    step()
            except Exception as error:
                drop_out(group, error)

    def carry_state(self, readings: Sequence[StepReading]) -> None:
        """Take the shadows' carried state through steps that no backward pass follows."""
        for group, (_, carried) in self.gradients(readings).items():
            copy_each(list(group.bank.buffers.values()), carried)

    def fall_back(self, error: Untraceable) -> str | None:
        """Go on with the other engine, or raise. Returns a warning, if there is one."""
        plan = self.plan if self.have_moved else None
        warning = self._engines.fall_back(error, plan.count if plan else 0)
        if plan is None:
            self.plans, self.reserved, self.groups = [], 0, []
            return warning
        self.plans = list(map(self._engines.adopt, self.plans))
        self._replan_groups()
        return warning

    def drop(self) -> None:
        self.groups, self._prepared, self._joined = [], {}, None

    def state(self, everywhere: bool, whole: bool) -> dict[str, Any]:
        """Their part of the saved state. Unless it is `whole`, it lacks the shadows themselves."""
        groups = self.groups if whole else []
        states = [join(self._ranks.gather(g.bank.state_dict(), everywhere)) for g in groups]
        return {"shadows": states, **self._starts.state()}

    def resume(self, plans: list[Plan]) -> None:
        """Make the groups of saved plans, as copies of the real model, for `load` to fill."""
        plans = list(map(self._engines.adopt, plans))
        self._on_host = self._needs_host(plans, clips=False)
        self._make_groups(plans, self._model.buffer_values())
        self.have_moved = True

    def begin_loading(self, state: dict[str, Any]) -> None:
        """Call first when a saved state is loaded. The next update then makes room anew."""
        self._starts.load(state)
        self._reserved_for = None

    def load(self, states: list[dict[str, Any]], real: dict[str, Any], with_averages: bool) -> None:
        """Take all but the optimizer's state. Offsets are measured from the `real` weights."""
        pairs = list(zip(self.groups, states, strict=True))
        if self._ranks.any(any(count_in(state) != group.total for group, state in pairs)):
            raise IACVError(
                "This IACV state lacks some shadows. Only the state_dict() of rank 0 is whole: "
                "save that one, and load it on every rank."
            )
        for group, state in pairs:
            group.bank.load_state_dict(group.local_part(state), real, with_averages)

    def load_optimizer(self, states: list[dict[str, Any]]) -> bool:
        """Take the saved optimizer's state. Returns False if it is of another kind than ours."""
        pairs = list(zip(self.groups, states, strict=True))
        if not all(group.bank.can_load_optimizer(state) for group, state in pairs):
            return False
        for group, state in pairs:
            group.bank.load_optimizer(group.local_part(state))
        return True

    def _all_have_samples(self, readings: Sequence[StepReading]) -> bool:
        """Whether this update has any on every rank."""
        return not self._ranks.any(not any(len(reading.real.indices) for reading in readings))

    def _joined_groups(self, groups: list[ShadowGroup]) -> JoinedGroups:
        made_for = groups, self._reserved_for
        if self._joined is None or self._joined[0] != made_for:
            self._joined = made_for, JoinedGroups(groups)
        return self._joined[1]

    def _new_plans(self, readings: list[StepReading], clips: bool) -> list[Plan]:
        """Choose the folds on rank 0, since another rank's batch may suggest others."""
        with self._ranks.together():
            planner = Planner(self._engines, self._data, readings, self._memory(clips, []))
            if any("initial_lr" in group for group in settings_of(*self._model.optimizers)):
                self._read_scheduled_rate()
            plans = planner.plans(self.search)
            self.warning = planner.warning_on_classes(plans[0])
            self.note = planner.note_on_ranking(plans[0])
        plans = [Plan(**fields) for fields in self._ranks.gather(list(map(asdict, plans)))[0]]
        self._on_host = self._needs_host(plans, clips)
        return plans

    def _read_scheduled_rate(self) -> None:
        """Read the search's own rate again, since a plain loop may make its scheduler after us."""
        search = self._settings.search
        own = own_setting(search, settings_of(*self._model.optimizers))
        if "lr" in own:
            self.search = competitors(self.search[0] | {"lr": own["lr"]}, search)

    def _needs_host(self, plans: list[Plan], clips: bool) -> bool:
        memory = self._memory(clips, plans)
        return self._engines.engine.can_use_host and memory.needs_host(plans[0].count)

    def _make_groups(self, plans: list[Plan], carried: Tensors) -> None:
        self.plans = plans
        self.groups = [
            ShadowGroup(group_plan, plan.count, self._model, self._ranks, self._on_host)
            for plan, group_plan in self._group_plans()
        ]
        for group in self.groups:
            group.track(carried)

    def _replan_groups(self) -> None:
        for group, (_, group_plan) in zip(self.groups, self._group_plans(), strict=True):
            group.plan = group_plan

    def _group_plans(self) -> list[tuple[Plan, GroupPlan]]:
        plans = enumerate(self.plans)
        return [(plan, one) for at, plan in plans for one in groups_of(plan, is_spare=at > 0)]

    def _memory(self, clips: bool, plans: list[Plan]) -> ShadowMemory:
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
            len((plans[0].search if plans else self.search)[1:]),
            spare=sum(plan.count for plan in plans[1:]),
            repeats=len(plans[0].repeats) if plans else 1,
            is_unfreezing=self._first_weights not in (0, self._model.weight_count),
        )


def drop_out(group: ShadowGroup, error: Exception) -> None:
    """End a searched setting for an error that all ranks have met. For any other group, raise it.

    The user's own setting has been through the same, so the fault lies with this one's weights.
    """
    if not group.plan.setting or is_fatal(error):
        raise error
    cause = error.__cause__ if isinstance(error, Untraceable) else error
    group.failure = str(cause) if isinstance(cause, IACVError) else repr(cause or error)
