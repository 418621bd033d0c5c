"""The context manager in which IACV runs the user's code.

Before a real step, `Sandbox.step_state` notes where the step starts from. Afterwards the step can
be rerun any number of times:

    start = sandbox.step_state()
    step(batch)                  # the real step
    with sandbox.isolated():
        start.install()          # back to before the step
        step(other_batch)        # a rerun
    # all is as the real step left it

Sandboxes nest, and come in two strengths. A *full* one also restores the tracked weights and the
optimizer's state, and compares all bulk, such as a data set. That is too slow for every step. So
while the `StepState` of a real step is alive, `isolated` opens a light one: bulk is spot-checked
unless it is known to be written to, and the caller must restore any weights that it sets. Scoring
always runs inside a full one.
"""

import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any, NamedTuple
from weakref import WeakSet

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from iacv_torch._torch import eager_only
from iacv_torch.sandbox.bulk import record_all
from iacv_torch.sandbox.copies import Copies
from iacv_torch.sandbox.exchanges import Exchanges
from iacv_torch.sandbox.own_train import modes_held
from iacv_torch.sandbox.places import Tables, places_in, state_tables
from iacv_torch.sandbox.process import release_frames, silenced, undisturbed
from iacv_torch.sandbox.rollback import Muting, rolled_back
from iacv_torch.sandbox.snapshot import Snapshot
from iacv_torch.sandbox.step_state import ITSELF, Place, StepState
from iacv_torch.sandbox.tracked import TrackedModel
from iacv_torch.sandbox.values import SparseValues, TensorValues
from iacv_torch.sandbox.watcher import Watcher

# After a full sandbox, the next real step's snapshot is full too, which shows whether steps have
# begun to write to bulk. To bound the cost, this many steps must have passed since the last one.
_STEPS_WORTH_A_FULL_SNAPSHOT = 8


_isolated: set[nn.Module] = set()  # the modules that some sandbox is open for


def is_isolated(module: nn.Module) -> bool:
    """Whether what runs on this module now is a rerun, by whichever callback."""
    return module in _isolated


class _Scope(NamedTuple):
    """One open sandbox."""

    muting: Muting
    full: bool
    roots: tuple[Any, ...]


class Sandbox:
    """Runs the user's code on `model`, and undoes what that code changes.

    State is searched for from the module, the optimizer's parameter groups and any further `roots`.
    `muted` makes the front end's context for silencing logs, which may yield a `Muting`.
    Copies of frozen parameters and of data take at most `allowance` bytes: see `copies`.
    """

    def __init__(
        self,
        model: TrackedModel,
        muted: Callable[[], AbstractContextManager[Any]] = nullcontext,
        roots: tuple[Any, ...] = (),
        allowance: int = sys.maxsize,
    ) -> None:
        self.model, self._muted = model, muted
        # A teacher that the step updates is frozen, and as large as its student.
        trained = sum(
            p.nbytes for p in model.optimized().values() if p.requires_grad and not is_lazy(p)
        )
        self._copies = Copies(model.module, allowance + trained)
        self._for_teacher = trained
        self._roots = model.module, *(one.param_groups for one in model.optimizers), *roots
        self.exchanges = Exchanges()
        self._watcher = Watcher(self._roots, self._copies, model.optimizers)
        self._starts: WeakSet[StepState] = WeakSet()  # of the real steps that may be run again
        self._scopes: list[_Scope] = []  # the outermost comes first
        self._steps_since_full_sandbox = 0
        self._full_snapshot_due = True
        # The model's `state_tables`, kept for as long as it has these layers.
        self._layers: list[nn.Module] = []
        self._tables: Tables = []
        # The model's version and its number of weights, when the watcher was last updated.
        self._known_version = 0
        self._known_weights = 0
        self.written: set[int | str] = set()  # all that `changed_since` has met: dicts, and places
        self.left_training: set[nn.Module] = set()  # the layers that `evaluating` has in train mode

    def changed_since(self, start: StepState) -> list[str]:
        """The names of the model's `state_places` that were written to or rebound since `start`."""
        self._follow_tracked()
        targets = [record.target for record in start.changes()]
        if not targets:
            return []
        if start.modules != self._layers:
            self._tables = state_tables(self.model.module)
            self._layers = start.modules
        changed = set(map(id, targets))
        self.written.update(map(id, filter(dict.__instancecheck__, targets)))
        tables = self._tables
        if not any(issubclass(kind, Tensor | nn.Module) for kind in set(map(type, targets))):
            # No tensor was written to, so a place can only differ if its table does.
            tables = [(prefix, table) for prefix, table in tables if id(table) in changed]
        if not tables:
            return []

        def differs(place: Place) -> bool:
            table, key = place
            now = table[key]
            try:
                return start.held(place) is not now or id(now) in changed
            except KeyError:
                return True

        found = {name: place for name, place in places_in(tables).items() if differs(place)}
        names = list(self.model.without_weights(found))
        self.written.update(names)
        return names

    def attributes_changed_since(self, start: StepState) -> list[str]:
        """For a message: the layers' attributes, of any type, that lead to what has changed."""
        changed = {id(record.target) for record in start.changes()}
        layers = dict(self.model.module.named_modules())
        skipped = {*map(id, layers.values()), *map(id, self.model.optimizers)}
        found = []
        for prefix, layer in layers.items():
            for key in [key for key in vars(layer) if not key.startswith("_")]:
                value = vars(layer)[key]
                try:
                    is_rebound = start.held((vars(layer), key)) is not value
                except KeyError:
                    is_rebound = True
                if is_rebound or changed & record_all(value, skipped, self._copies.record).keys():
                    found.append(f"{prefix}.{key}".lstrip("."))
        return [name for name in found if name not in self.model.carried]

    @property
    def discoveries(self) -> int:
        """A count that grows whenever something that was steady has begun to change."""
        return self._watcher.discoveries

    def is_left_alone(self, value: Any) -> bool:
        """Whether it is memory that other processes share, which we must not write to."""
        return self._copies.is_left_alone(value)

    def put(self, place: Place, value: Tensor) -> None:
        """Give `place` a copy of `value`, until the next `install` or the end of the sandbox."""
        table, key = place
        value = value.detach().clone()
        now = table[key] if key in table else None  # noqa: SIM401 (TorchScript's have no `get`)
        if isinstance(now, Tensor) and now.type() == value.type() and not value.is_sparse:
            now.data = value  # whatever else holds this tensor sees the value too
        else:
            table[key] = value

    def step_state(self) -> StepState:
        """Note the present state, so that a step that starts from it can be rerun.

        Outside a sandbox this is taken for the start of a real step, and `isolated` opens light
        sandboxes for as long as the result is alive.
        """
        self._follow_tracked()
        real = not self._scopes
        full = real and self._full_snapshot_due
        if real:
            self._full_snapshot_due = False
            self._steps_since_full_sandbox += 1
        snapshot = self._watcher.take_snapshot(full=full, learn=real)
        modules = list(self.model.module.modules())
        state = StepState(modules, self._watcher, snapshot, self.model.device, self._mute)
        if real:
            self._starts.add(state)
        return state

    @contextmanager
    def isolated(self, *roots: Any, at: StepState | None = None) -> Iterator[dict[int, Place]]:
        """Run the user's code silently, now or `at` an earlier state, and undo what it changes.

        `roots` are further objects whose state is restored, such as a data set. With `at`, or while
        a real step's state is alive, the sandbox is a light one, and the values of the tracked
        weights are the caller's to restore.

        With `at` it yields the place of each tensor that a later step may find with other values,
        by the tensor's id. Otherwise the dict is empty.
        """
        reruns = at is not None or bool(self._starts)
        with self._shielded(), self._scope(roots, full=not reruns):
            # Held to the end, or new tensors could take their ids.
            tensors = self._installed(at) if at else []
            yield {id(tensor): place for tensor, place in reversed(tensors)}

    @contextmanager
    def evaluating(self, light: bool = False) -> Iterator[None]:
        """Switch the module and the front end to eval mode. Use it inside a sandbox.

        If no open sandbox is a full one, this opens one, unless it is to stay `light`.
        """
        with ExitStack() as stack:
            if not light and not any(scope.full for scope in self._scopes):
                roots = tuple(root for scope in self._scopes for root in scope.roots)
                stack.enter_context(self._scope(roots, full=True))
            stack.enter_context(self._scopes[-1].muting.evaluating())
            # The step may call `train()` itself.
            stack.enter_context(modes_held())
            # Not `eval()`: see `own_train`.
            modes = [(m, m.training) for m in self.model.module.modules() if hasattr(m, "training")]
            try:
                for module, _ in modes:
                    module.training = module in self.left_training
                yield
            finally:
                for module, training in modes:
                    module.training = training

    @property
    def copied_bytes(self) -> int:
        """Of the copies of frozen parameters and of data."""
        return self._watcher.copied_bytes

    def lower_allowance(self, allowance: int) -> None:
        """Drop the copies, to make them anew within this `allowance`, if they take more."""
        self._copies.allowance = min(self._copies.allowance, allowance + self._for_teacher)
        if self.copied_bytes > self._copies.allowance:
            self.release()

    def release(self) -> None:
        """Free the copies of the user's state. The sandbox still works, and records it anew."""
        self._watcher = Watcher(self._roots, self._copies, self.model.optimizers)
        self._watcher.skip(self.model.weights.values())

    @contextmanager
    def _shielded(self) -> Iterator[None]:
        """Prevent what can't be undone. The outermost sandbox does that for all."""
        if self._scopes:
            yield
            return
        # A device's backward pass, with its hooks, would run in a thread where none of this holds.
        in_this_thread = torch.autograd.set_multithreading_enabled(False)
        with in_this_thread, undisturbed(), silenced(), self.exchanges.kept_local():
            try:
                _isolated.add(self.model.module)
                yield
            finally:
                _isolated.discard(self.model.module)

    @contextmanager
    def _scope(self, roots: tuple[Any, ...], full: bool) -> Iterator[None]:
        """Open one sandbox. A `full` one guards all bulk, the weights and the optimizer's state."""
        self._follow_tracked()
        starts = [start.snapshot for start in self._starts]
        is_nested = any(scope.full for scope in self._scopes)
        snapshot = self._watcher.take_snapshot(
            roots,
            starts,
            full=full,
            guard=True,
            learn=not self._scopes,
            is_nested=is_nested,
        )
        others: list[Any] = []
        if full:
            others = [*self.model.weights.values()]
            if not is_nested:  # the optimizer doesn't step until the outer one has restored this
                others += [optimizer.state for optimizer in self.model.optimizers]
            if self._steps_since_full_sandbox >= _STEPS_WORTH_A_FULL_SNAPSHOT:
                self._full_snapshot_due = True
            self._steps_since_full_sandbox = 0
        with (
            rolled_back(self._watcher, snapshot, others, self.model.device),
            self._muted() as muting,
        ):
            self._scopes.append(_Scope(muting or Muting(), full, roots))
            try:
                self._mute(snapshot)
                with eager_only():
                    yield
            except Exception as error:
                release_frames(error)
                raise
            finally:
                self._scopes.pop().muting.lift()

    def _mute(self, snapshot: Snapshot) -> None:
        self._scopes[-1].muting.apply(snapshot)

    def _installed(self, start: StepState) -> list[tuple[Tensor, Place]]:
        """Install `start`, and list the tensors that a later step may find with other values."""
        written = [r.target for r in start.install() if isinstance(r, TensorValues | SparseValues)]
        copies: dict[Tensor, Tensor] = {}
        tensors = []
        was_written = set(written)
        for table, key in self.model.state_places().values():
            tensor = table[key]
            if not isinstance(tensor, nn.Parameter):
                if tensor in was_written or tensor.requires_grad:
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
            if key in table:
                self._watcher.expect_writes(table[key])
        self._known_version = model.version
        self._known_weights = len(model.weights)
