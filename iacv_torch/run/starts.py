"""Gives each shadow the weights of a module that `init_fn` makes.

`init_fn` runs in the sandbox, under a seed that depends on the fold alone. So it doesn't disturb
the real run, and a fold's shadows get the same start on any rank and in any group. Only what
shadows have of their own may differ from the model: a frozen weight that differs is refused.
"""

import copy
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from iacv_torch.errors import IACVError
from iacv_torch.results.members import plain_name
from iacv_torch.sandbox.lazy import is_unborn
from iacv_torch.sandbox.places import places_in, state_tables
from iacv_torch.sandbox.randomness import seed_all
from iacv_torch.sandbox.sandbox import Sandbox
from iacv_torch.settings import Settings
from iacv_torch.shadows.groups import ShadowGroup
from iacv_torch.shadows.ranks import Ranks
from iacv_torch.step.real import RealStep

_ALL_ALIKE = (
    "init_fn gives the same weights at each call, so the shadows share one start and their "
    "ensemble will gain little. Build new layers inside it, and don't seed there."
)
_NOT_LIKE_THE_MODEL = (
    "init_fn always gives the same {name}, but the model starts from another, so the curve "
    "describes other models than yours. Have init_fn load or set all that was loaded or set in "
    "the model."
)


class Starts:
    """Without `init_fn` it does nothing, and the shadows start as copies of the real model."""

    def __init__(self, sandbox: Sandbox, settings: Settings, ranks: Ranks) -> None:
        self._sandbox, model = sandbox, sandbox.model
        self._model, self._init_fn, self._ranks = model, settings.init_fn, ranks
        self._others: list[str] | None = None  # the tensors that init_fn gives other values
        self._caveat: str | None = None
        self._given = False  # in this fit or an earlier one
        self._differ = False  # whether the shadows' starts do

    def prepare(self, noted: Sequence[RealStep]) -> None:
        """Call before a step is read. A weight with its own start differs before it trains."""
        if self._init_fn is None or self._given or self._others is not None:
            return
        model = self._model
        with self._ranks.together():
            written = set(self._sandbox.changed_since(noted[0].start)) if noted else set()
            self._others = others = self._compare(written)
        trained = {name for name, weight in model.optimized().items() if weight.requires_grad}
        model.track([name for name in others if name in trained - written], [])

    def give(self, groups: list[ShadowGroup]) -> list[str]:
        """Call when the shadows have been made, before their first step. Returns any warnings."""
        if self._init_fn is None:
            return []
        model = self._model
        with self._ranks.together():
            tracked = model.weights.keys() | model.carried.keys()
            if frozen := [name for name in self._others or () if name not in tracked]:
                raise IACVError(
                    f"init_fn gives another {frozen[0]} than the model has. It is frozen, so all "
                    "shadows share the model's. Have init_fn load it or reuse the model's, or let "
                    "the optimizer train it."
                )
            for fold in sorted({fold for group in groups for fold in group.folds}):
                with self._made(fold) as values:
                    values = {n: v.detach().clone() for n, v in values.items() if n in tracked}
                for group in groups:
                    if fold in group.folds:
                        self._place(values, group, group.folds.index(fold))
        self._given, self._differ = True, self._caveat != _ALL_ALIKE
        caveat, self._caveat = self._caveat, None
        return [caveat] if caveat else []

    def state(self) -> dict[str, bool]:
        return {"own_starts": self._given, "starts_differ": self._differ}

    def load(self, state: dict[str, bool]) -> None:
        self._given, self._differ = state["own_starts"], state["starts_differ"]

    def _place(self, values: dict[str, Tensor], group: ShadowGroup, shadow: int) -> None:
        for name, value in values.items():
            if name in group.bank.weights:
                real = self._model.weights[name].detach()
                group.bank.weights[name][shadow] = group.bank.as_kept(value.to(real), real)
            elif value.shape == group.bank.buffers[name].shape[1:]:
                group.bank.buffers[name][shadow] = value

    def _compare(self, written: set[str]) -> list[str]:
        """`written` is what the first step has changed, so that it no longer shows its start."""
        parameters = dict(self._model.module.named_parameters())
        buffers = {name: table[key] for name, (table, key) in self._model.buffer_places().items()}
        real = parameters | {n: t for n, t in buffers.items() if n not in written}
        with self._made(0) as values:
            values = {n: v.detach().clone() for n, v in values.items() if n in real}
        first = {n: value for n, value in values.items() if not _same(value, real[n])}
        with self._made(1) as values:
            fixed = [n for n in first if n in parameters and _same(first[n], values[n])]
        if len(fixed) == len(first):
            self._caveat = _ALL_ALIKE
        elif fixed:
            self._caveat = _NOT_LIKE_THE_MODEL.format(name=fixed[0])
        return list(first)

    @contextmanager
    def _made(self, fold: int) -> Iterator[dict[str, Tensor]]:
        """A new module's tensors, by the real module's names. It may share layers with that."""
        assert self._init_fn
        model = self._model
        real = [weight.clone() for weight in model.weight_values()]
        with self._sandbox.isolated():
            try:
                seed_all(zlib.crc32(f"start of shadow {fold}".encode()), model.device)
                try:
                    with torch.enable_grad():
                        module = self._init_fn()
                except Exception as error:
                    raise IACVError(
                        f"init_fn raised {error!r}. It must take no arguments and return a module."
                    ) from error
                yield _matched(module, model.module)
            finally:
                for weight, value in zip(model.weights.values(), real, strict=True):
                    weight.data.copy_(value)


def _matched(module: object, real: nn.Module) -> dict[str, Tensor]:
    if not isinstance(module, nn.Module) or module is real:
        what = "the model itself" if module is real else f"a {type(module).__name__}"
        raise IACVError(f"init_fn returned {what}. It must return a new {type(real).__name__}.")
    found = _tensors(module) | _of_lazy_layers(module, real)
    theirs = {plain_name(name) for name, _ in module.named_parameters()}
    for name, weight in real.named_parameters():
        theirs.discard(plain_name(name))
        value = found.get(plain_name(name))
        if not is_lazy(weight) and (value is None or value.is_meta or value.shape != weight.shape):
            has = f"no {name}" if value is None or value.is_meta else f"{tuple(value.shape)}"
            raise _other_module(real, f"has {has}, where the model has {name} of {_shape(weight)}")
    if theirs:
        raise _other_module(real, f"has {min(theirs)}, which the model lacks")
    names = places_in(state_tables(real))
    return {name: found[plain_name(name)] for name in names if plain_name(name) in found}


def _other_module(real: nn.Module, difference: str) -> IACVError:
    return IACVError(
        f"The module from init_fn {difference}. It must return a whole new "
        f"{type(real).__name__}, built with the model's arguments."
    )


def _shape(tensor: Tensor) -> str:
    return f"shape {tuple(tensor.shape)}"


def _tensors(module: nn.Module, prefix: str = "") -> dict[str, Tensor]:
    places = places_in(state_tables(module))
    return {plain_name(prefix + name): table[key] for name, (table, key) in places.items()}


def _of_lazy_layers(module: nn.Module, real: nn.Module) -> dict[str, Tensor]:
    """They take their shapes from the real layers, which a step has run."""
    born = {plain_name(f"{name}."): layer for name, layer in real.named_modules()}
    found: dict[str, Tensor] = {}
    for name, layer in module.named_modules():
        like = born.get(plain_name(f"{name}."))
        if not is_unborn(layer) or like is None or is_unborn(like):
            continue
        if not hasattr(like, "reset_parameters"):
            raise IACVError(
                f"{name} is a lazy layer without reset_parameters. Run one batch through the "
                "module inside init_fn."
            )
        (twin := copy.deepcopy(like)).reset_parameters()  # type: ignore[operator]
        found |= _tensors(twin, name and f"{name}.")
    return found


def _same(first: Tensor, second: Tensor) -> bool:
    """The Trainer may have cast one of them."""
    if first.shape != second.shape:
        return False
    first, second = first.detach().to_dense(), second.detach().to_dense().to(first.device)
    kind = min(first.dtype, second.dtype, key=lambda dtype: dtype.itemsize)
    return bool(first.to(kind).isclose(second.to(kind), rtol=0, atol=0, equal_nan=True).all())
