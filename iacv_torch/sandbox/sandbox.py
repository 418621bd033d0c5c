"""Runs the user's code without leaving a mark."""

import weakref
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any

from torch import Tensor, nn

from iacv_torch._torch import eager_only
from iacv_torch.sandbox.places import Tables, places_in, state_tables
from iacv_torch.sandbox.rollback import Muting, rolled_back
from iacv_torch.sandbox.snapshot import Snapshot
from iacv_torch.sandbox.step_state import ITSELF, Place, StepState
from iacv_torch.sandbox.tracked import TrackedModel
from iacv_torch.sandbox.watcher import Watcher

_STEPS_WORTH_A_FULL_LOOK = 8


class Sandbox:
    """Runs the user's code on `model`, and undoes what that code changes."""

    def __init__(
        self,
        model: TrackedModel,
        muted: Callable[[], AbstractContextManager[Any]] = nullcontext,
        roots: tuple[Any, ...] = (),
    ) -> None:
        self.model, self._muted = model, muted
        self._roots = model.module, model.optimizer.param_groups, *roots
        self._watcher = Watcher(self._roots)
        self._starts: list[weakref.ref[StepState]] = []  # of the real steps that may be run again
        self._stays: list[tuple[Muting, bool, tuple[Any, ...]]] = []  # the open sandboxes
        self._steps_since_full_look, self._full_look_due = 0, False
        self._tables: tuple[list[nn.Module], Tables] = [], []
        self._known_version = self._known_weights = 0

    def changed_since(self, start: StepState) -> list[str]:
        """The names of the `state_places` that were written to or given another tensor."""
        self._follow_tracked()
        targets = [record.target for record in start.changes()]
        if start.modules != self._tables[0]:
            self._tables = start.modules, state_tables(self.model.module)
        changed, tables = set(map(id, targets)), self._tables[1]
        if not any(issubclass(type(target), Tensor | nn.Module) for target in targets):
            tables = [(prefix, table) for prefix, table in tables if id(table) in changed]

        def differs(place: Place) -> bool:
            now = place[0][place[1]]
            try:
                return start.held(place) is not now or id(now) in changed
            except KeyError:
                return True

        found = {name: place for name, place in places_in(tables).items() if differs(place)}
        return list(self.model.without_weights(found))

    def put(self, place: Place, value: Tensor) -> None:
        """Give `place` a copy of `value`, until the next `install` or the end of the sandbox."""
        table, key = place
        value, now = value.detach().clone(), table[key] if key in table else None  # noqa: SIM401
        if isinstance(now, Tensor) and now.type() == value.type() and not value.is_sparse:
            now.data = value  # whatever else holds this tensor sees the value too
        else:
            table[key] = value

    def step_state(self) -> StepState:
        self._follow_tracked()
        real, full = not self._stays, False
        if real:
            full, self._full_look_due = self._full_look_due, False
            self._steps_since_full_look += 1
        snapshot = self._watcher.look(full=full, learn=real)
        modules = list(self.model.module.modules())
        state = StepState(modules, self._watcher, snapshot, self.model.device, self._mute)
        if real:
            self._starts = [*(start for start in self._starts if start()), weakref.ref(state)]
        return state

    @contextmanager
    def isolated(self, *roots: Any, at: StepState | None = None) -> Iterator[dict[int, Place]]:
        """Run the user's code silently, now or `at` an earlier state, and undo what it changes.

        While a real step's state is kept, this is taken for a rerun, and the values of `weights`
        are the caller's to restore. With `at` it yields each tensor's place, by the tensor's id.
        """
        reruns = at is not None or any(start() for start in self._starts)
        with self._stay(roots, whole=not reruns):
            # Held to the end, or new tensors could take their ids.
            tensors = self._installed(at) if at else []
            yield {id(tensor): place for tensor, place in reversed(tensors)}

    @contextmanager
    def evaluating(self) -> Iterator[None]:
        """Eval mode, for the module and for the front end. Use it inside a sandbox."""
        with ExitStack() as stack:
            if not any(whole for _, whole, _ in self._stays):
                roots = tuple(root for *_, roots in self._stays for root in roots)
                stack.enter_context(self._stay(roots, whole=True))
            stack.enter_context(self._stays[-1][0].evaluating())
            # Not `eval()`: some modules override it to change their weights.
            modes = [(m, m.training) for m in self.model.module.modules() if hasattr(m, "training")]
            try:
                for module, _ in modes:
                    module.training = False
                yield
            finally:
                for module, training in modes:
                    module.training = training

    def release(self) -> None:
        """Let go of the copies."""
        self._watcher = Watcher(self._roots)
        self._watcher.skip(self.model.weights.values())

    @contextmanager
    def _stay(self, roots: tuple[Any, ...], whole: bool) -> Iterator[None]:
        """A `whole` one also guards all bulk, the weights and the optimizer's state."""
        self._follow_tracked()
        starts = [start.snapshot for held in self._starts if (start := held())]
        guarded = any(outer for _, outer, _ in self._stays)  # which will check them in full
        snapshot = self._watcher.look(
            roots, starts, full=whole, guard=True, learn=not self._stays, spare_parameters=guarded
        )
        others: list[Any] = []
        if whole:
            others = [*self.model.weights.values(), self.model.optimizer.state]
            self._full_look_due |= self._steps_since_full_look >= _STEPS_WORTH_A_FULL_LOOK
            self._steps_since_full_look = 0
        with (
            rolled_back(self._watcher, snapshot, others, self.model.device),
            self._muted() as muting,
        ):
            self._stays.append((muting or Muting(), whole, roots))
            try:
                self._mute(snapshot)
                with eager_only():
                    yield
            finally:
                self._stays.pop()[0].lift()

    def _mute(self, snapshot: Snapshot) -> None:
        self._stays[-1][0].apply(snapshot)

    def _installed(self, start: StepState) -> list[tuple[Tensor, Place]]:
        """Install `start`, and list the tensors that a later step may find with other values."""
        written = start.install()
        copies: dict[Tensor, Tensor] = {}
        tensors = []
        moved = set(written)
        for table, key in self.model.state_places().values():
            tensor = table[key]
            if not isinstance(tensor, nn.Parameter):
                if tensor in moved or tensor.requires_grad:
                    # A recording keeps the tensors that it read, and needs them as they were.
                    tensor = table[key] = copies.setdefault(tensor, tensor.detach().clone())
                tensors.append((tensor, (table, key)))
        return tensors + [(tensor, (ITSELF, tensor)) for tensor in written]

    def _follow_tracked(self) -> None:
        """Tell the watcher of tensors that have become tracked since the last call."""
        model = self.model
        if self._known_version == model.version:
            return
        if self._known_weights != len(model.weights):
            self._watcher.skip(model.weights.values())
        for table, key in model.carried.values():
            self._watcher.expect_writes(table[key])
        self._known_version, self._known_weights = model.version, len(model.weights)
