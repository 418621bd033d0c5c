"""Records a `torch.func` computation once per shape, so that later calls skip the transforms."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import torch
from torch import Tensor

from iacv_torch.graph.aliases import unreadable
from iacv_torch.graph.nodes import Node, ancestors
from iacv_torch.graph.program import Program
from iacv_torch.graph.recorder import Recorder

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
        outputs = _simplify([recorder.node(tensor) for group in results for tensor in group])
        program = Program([*inputs, *recorder.outside], outputs)
        replayable = not recorder.read_values and all(n.op is not unreadable for n in program.nodes)
        recording = program, list(recorder.outside.values()), [len(group) for group in results]
        self._recordings[key] = recording if replayable else None
        return results


def _simplify(outputs: list[Node]) -> list[Node]:
    """Drop no-ops, and compute repeats once: the JVP and the VJP each ran the forward pass."""
    new: dict[Node, Node] = {}
    seen: dict[Hashable, Node] = {}
    for node in ancestors(outputs):
        if node.op is None:
            new[node] = node
            continue
        args, kwargs = node.arguments(new.__getitem__)
        if node.name in ("detach", "alias"):
            new[node] = args[0]
            continue
        while node.name == "reshape" and args[0].name in ("reshape", "squeeze", "unsqueeze"):
            args = (args[0].args[0], *args[1:])
        key = (node.op, _hashable(args), _hashable(tuple(kwargs.items())))
        if key not in seen:
            seen[key] = Node(node.op, *args, **kwargs)
            seen[key].default_dtype = node.default_dtype
        new[node] = seen[key]
    return [new[node] for node in outputs]


def _hashable(value: Any) -> tuple[Any, ...]:
    if isinstance(value, list | tuple | torch.Size):
        return tuple(_hashable(item) for item in value)
    return type(value), value  # 1, 1.0 and True are equal, but give different dtypes
