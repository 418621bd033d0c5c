"""Records a `torch.func` computation once per shape, so that later calls skip the transforms.

On a small model, nested `vmap`, `grad` and `jvp` cost more than the arithmetic. A recorder sits
below them, and sees only the plain operators that they dispatch. That list is simplified once, and
then run as a `Program` at every step.

The function must be pure, and do the same for all arguments with one key. One that reads a tensor's
value, or makes a write that can't be recorded, is detected and called directly each time.
"""

from collections.abc import Callable, Hashable, Sequence
from itertools import chain, islice

from torch import Tensor

from iacv_torch._torch import without_vmap_warnings
from iacv_torch.trace.graph.aliases import unreadable
from iacv_torch.trace.graph.nodes import ancestors
from iacv_torch.trace.graph.program import Program
from iacv_torch.trace.graph.recorder import Recorder
from iacv_torch.trace.graph.reuse import reuse_memory
from iacv_torch.trace.graph.simplify import Simplifier

Groups = Sequence[Sequence[Tensor]]
# A program, the constants that follow its arguments, and the length of each group of results.
_Replay = tuple[Program, list[Tensor], list[int]]


class Replayed:
    """Wraps a pure function from groups of tensors to groups of tensors.

    Call it as `replayed(key, *groups)`. Calls with the same `key` must have the same shapes. The
    results may share memory with the arguments or with each other, so the caller must not write to
    them.

    `outermost` promises that it is never called under another transform. It then overwrites its
    intermediate values to save memory.
    """

    def __init__(self, function: Callable[..., Groups], outermost: bool = False) -> None:
        self._function = function
        self._outermost = outermost
        self._replays: dict[Hashable, _Replay | None] = {}

    def __call__(self, key: Hashable, *groups: Sequence[Tensor]) -> Groups:
        if key not in self._replays:
            # The first call is replayed too. A direct call rounds differently, so a resumed run,
            # which records again, would depart from an uninterrupted one.
            self._replays[key] = self._record(groups)
        replay = self._replays[key]
        if replay is None:
            with without_vmap_warnings():
                return self._function(*groups)
        program, constants, sizes = replay
        results = iter(program(chain(*groups, constants)))
        return [list(islice(results, size)) for size in sizes]

    def _record(self, groups: Groups) -> _Replay | None:
        """Run the function once and build its program. None if it can't be replayed."""
        recorder = Recorder()
        # Detaching makes new objects, so a tensor that is passed twice gets two input nodes.
        groups = [[tensor.detach() for tensor in group] for group in groups]
        inputs = [recorder.add_input(tensor) for group in groups for tensor in group]
        with without_vmap_warnings(), recorder:
            results = self._function(*groups)
        outputs = [recorder.node(tensor) for group in results for tensor in group]
        if recorder.read_values or any(node.op is unreadable for node in ancestors(outputs)):
            return None
        simplify = Simplifier(recorder.templates)
        outputs = simplify(outputs)
        fixed = recorder.outside | simplify.constants
        nodes = ancestors(outputs, stop=fixed)
        used = [node for node in nodes if node in fixed]
        if self._outermost:
            reuse_memory([node for node in nodes if node not in fixed], outputs, simplify.templates)
        sizes = [len(group) for group in results]
        return Program([*inputs, *used], outputs), [fixed[node] for node in used], sizes
