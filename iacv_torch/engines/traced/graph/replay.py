"""Records a `torch.func` computation once per shape, so that later calls skip the transforms."""

from collections.abc import Callable, Hashable, Sequence

from torch import Tensor

from iacv_torch.engines.traced.graph.aliases import unreadable
from iacv_torch.engines.traced.graph.nodes import ancestors
from iacv_torch.engines.traced.graph.program import Program
from iacv_torch.engines.traced.graph.recorder import Recorder
from iacv_torch.engines.traced.graph.reuse import reuse_memory
from iacv_torch.engines.traced.graph.simplify import Simplifier

Groups = Sequence[Sequence[Tensor]]
Recording = tuple[Program, list[Tensor], list[int]]  # with its constants and its groups' sizes


class Replayed:
    """Wraps a pure function from groups of tensors to groups of tensors.

    Calls with the same `key` must have the same shapes. The results may share memory with the
    arguments or with each other, so the caller must not write to them. An `outermost` one
    is never called under another transform, and can save memory.
    """

    def __init__(self, function: Callable[..., Groups], outermost: bool = False) -> None:
        self._function, self._outermost = function, outermost
        self._recordings: dict[Hashable, Recording | None] = {}

    def __call__(self, key: Hashable, *groups: Sequence[Tensor]) -> Groups:
        if key not in self._recordings:
            # The first call is replayed too: it rounds otherwise, and a resumed run must not.
            self._recordings[key] = self._record(groups)
        recording = self._recordings[key]
        if recording is None:
            return self._function(*groups)
        program, constants, sizes = recording
        results = iter(program([*(tensor for group in groups for tensor in group), *constants]))
        return [[next(results) for _ in range(size)] for size in sizes]

    def _record(self, groups: Groups) -> Recording | None:
        recorder = Recorder()
        groups = [[tensor.detach() for tensor in group] for group in groups]
        inputs = [recorder.add_input(tensor) for group in groups for tensor in group]
        with recorder:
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
