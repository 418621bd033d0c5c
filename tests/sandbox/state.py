"""Kinds of state that a step may advance, and places to keep them in."""

import functools
import itertools
import random
from collections import OrderedDict, deque
from types import SimpleNamespace

import numpy as np
import torch

LARGE = 70_000


def _scaled(tensor):
    tensor.data.mul_(0.9)
    return float(tensor.flatten()[-2])


def _rebound(tensor):
    tensor.data = tensor.data * 0.9
    return float(tensor[0])


def _fused(tensors):
    torch._foreach_mul_(tensors, 0.9)
    return float(tensors[len(tensors) // 2][0])


def _one_element(array):
    array[7] *= 0.9  # between the elements that are sampled
    return float(array[7])


def _appended(items):
    items.append(items[-1] * 0.9)
    return items[-1]


def _added(table):
    table[len(table)] = 1.0
    return 1 / len(table) + table.pop(-1, 0.5)


def _reordered(table):
    table.move_to_end(first := next(iter(table)))
    return table[first]


def _flipped(parameter):
    return float(parameter.requires_grad_(not parameter.requires_grad).requires_grad)


def _accumulated(parameter):
    with torch.enable_grad():
        parameter.sum().backward()
    parameter.data.sub_(0.01)
    return float(parameter.detach()[0])


def _optimizer():
    return torch.optim.Adam([torch.nn.Parameter(torch.ones(2))], 0.01)


def _stepped(optimizer):
    (parameter,) = optimizer.param_groups[0]["params"]
    parameter.grad = parameter.detach().square()
    optimizer.step()
    optimizer.zero_grad()
    return float(parameter.detach()[0])


def _nested():
    return {outer: [[1.0] * 9 for _ in range(70)] for outer in range(70)}


def _seen_through_numpy():
    tensor = torch.ones(LARGE)
    return tensor, tensor.numpy()


def _through_both(pair):
    pair[0].mul_(0.9)
    return float(pair[1][5])


# How to make it, and how to advance it and read a number from it.
KINDS = {
    "torch generator": (torch.Generator, lambda g: float(torch.rand((), generator=g))),
    "numpy generator": (lambda: np.random.default_rng(0), lambda g: g.random()),
    "legacy numpy generator": (lambda: np.random.RandomState(0), lambda g: g.randn()),
    "python generator": (lambda: random.Random(0), lambda g: g.gauss(0, 1)),
    "bound draw": (lambda: np.random.default_rng(0).random, lambda draw: draw()),
    "iterator": (lambda: iter(np.linspace(0, 1, 999).tolist()), next),
    "counter": (lambda: [itertools.count(1)], lambda held: 1 / next(held[0])),
    "small tensor": (lambda: torch.tensor([1.0, 1.0, torch.nan]), _scaled),
    "large tensor": (lambda: torch.ones(LARGE), _scaled),
    "rebound tensor": (lambda: torch.ones(LARGE), _rebound),
    "tensor from numpy": (lambda: torch.from_numpy(np.ones(LARGE)), _one_element),
    "tensor seen by numpy": (_seen_through_numpy, _through_both),
    "many tensors": (lambda: [torch.ones(2) for _ in range(300)], _fused),
    "small array": (lambda: np.ones(9), _one_element),
    "large array": (lambda: np.ones(LARGE), _one_element),
    "long list": (lambda: [1.0] * 5000, _one_element),
    "growing list": (lambda: [1.0] * 250, _appended),
    "full deque": (lambda: deque([1.0] * 300, 300), _appended),
    "growing dict": (lambda: dict.fromkeys(range(-1, 300), 0.1), _added),
    "order of a dict": (lambda: OrderedDict(a=0.1, b=0.5, c=0.9), _reordered),
    "nested lists": (_nested, lambda table: _one_element(table[9][9])),
    "optimizer": (_optimizer, _stepped),
    "flag": (lambda: torch.nn.Parameter(torch.ones(2)), _flipped),
    "gradient": (lambda: torch.nn.Parameter(torch.ones(2)), _accumulated),
}


class Slotted:
    __slots__ = ("state", "unset")

    def __init__(self, state):
        self.state = state

    def get(self):
        return self.state


def _in_class(state):
    class Base:
        kept = (state,)

    class Derived(Base):
        def __call__(self):
            return self.kept[0]

    return Derived()


def _in_global(state):
    namespace = {"__name__": "script", "STATE": state}
    return eval("lambda: STATE", namespace)


# Each hides the state behind a function that returns it.
PLACES = {
    "closure": lambda state: lambda: state,
    "default": lambda state: lambda kept=state: kept,
    "keyword default": lambda state: lambda *, kept=state: kept,
    "partial": lambda state: functools.partial(lambda kept: kept, kept=state),
    "slot and bound method": lambda state: Slotted(state).get,
    "class attribute": _in_class,
    "global": _in_global,
    "namespace": lambda state: functools.partial(getattr, SimpleNamespace(kept=state), "kept"),
    "long list": lambda state: functools.partial(
        [*range(300), state, *range(300)].__getitem__, 300
    ),
}


def hidden(kind, place):
    """A function that advances such state in such a place, and returns a number."""
    make, advance = KINDS[kind]
    get = PLACES[place](make())
    return lambda: advance(get())
