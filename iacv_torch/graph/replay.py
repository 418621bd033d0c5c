"""Records a `torch.func` computation once per shape, so that later calls skip the transforms."""

from collections.abc import Callable, Hashable, Sequence

from torch import Tensor

from iacv_torch.graph.aliases import unreadable
from iacv_torch.graph.nodes import ancestors
from iacv_torch.graph.program import Program
from iacv_torch.graph.recorder import Recorder
from iacv_torch.graph.simplify import Simplifier

Groups = Sequence[Sequence[Tensor]]


class Replayed:
    """Wraps a pure function from groups of tensors to groups of tensors.

    Calls with the same `key` must have the same shapes. The results may share memory with the
    arguments or with each other, so the caller must not write to them.
    """

    def __init__(self, function: Callable[..., Groups]) -> None:
        self._function = function
        self._seen: set[Hashable] = set()
        self._recordings: dict[Hashable, tuple[Program, list[Tensor], list[int]] | None] = {}

    def __call__(self, key: Hashable, *groups: Sequence[Tensor]) -> Groups:
        if key not in self._recordings:
            if key in self._seen:
                return self._record(key, groups)
            self._seen.add(key)  # recording pays only for a shape that comes back
            return self._function(*groups)
        recording = self._recordings[key]
        if recording is None:
            return self._function(*groups)
        program, captured, sizes = recording
        results = iter(program([*(tensor for group in groups for tensor in group), *captured]))
        return [[next(results) for _ in range(size)] for size in sizes]

    def _record(self, key: Hashable, groups: Groups) -> Groups:
        recorder = Recorder()
        groups = [[tensor.detach() for tensor in group] for group in groups]
        inputs = [recorder.add_input(tensor) for group in groups for tensor in group]
        with recorder:
            results = self._function(*groups)
        outputs = [recorder.node(tensor) for group in results for tensor in group]
        self._recordings[key] = None
        if not recorder.read_values and all(n.op is not unreadable for n in ancestors(outputs)):
            simplify = Simplifier(recorder.templates)
            outputs = simplify(outputs)
            fixed = recorder.outside | simplify.constants
            used = [node for node in ancestors(outputs, stop=fixed) if node in fixed]
            program, sizes = Program([*inputs, *used], outputs), [len(group) for group in results]
            self._recordings[key] = program, [fixed[node] for node in used], sizes
        return results
