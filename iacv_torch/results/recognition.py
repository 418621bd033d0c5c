"""Tells from a model's weights which evaluation they belong to.

Many parties may load other weights after an evaluation: `patience`, `test(ckpt_path="best")`,
`load_best_model_at_end`, or the user. None of them tells us. So each held evaluation keeps sketches
of the weights that it has scored, and results go by the one that the model's weights match.
"""

from collections.abc import Mapping

import torch
from torch import Tensor

from iacv_torch.results.members import plain_name
from iacv_torch.results.record import Record
from iacv_torch.signatures import sketches
from iacv_torch.tolerances import SAME_WEIGHTS

Sketches = dict[str, Tensor]

_SKETCHED = 64  # elements of each weight
_TYPES = (torch.float32, torch.float16, torch.bfloat16)  # the model may have been cast since


def sketches_of(weights: Mapping[str, Tensor]) -> Sketches:
    found = sketches(list(weights.values()), _SKETCHED)
    return dict(zip(map(plain_name, weights), found, strict=True))


def completed(known: Sketches, weights: Mapping[str, Tensor]) -> Sketches:
    """Return `known` with sketches of those `weights` that it lacks."""
    return sketches_of({n: w for n, w in weights.items() if plain_name(n) not in known}) | known


def evaluation_with(record: Record, parameters: Mapping[str, Tensor]) -> str | None:
    """Return the name of the held evaluation whose weights these are, or None.

    If they lack all that was scored, as when there is no model or its adapters have been merged,
    the answer is the one from when the model was last seen.
    """
    scored = [(name, one) for name, held in record.held().items() for one in held["weights"]]
    wanted = {name for _, one in scored for name in one}
    now = sketches_of({n: p for n, p in parameters.items() if plain_name(n) in wanted})
    if not now:
        return record.model_has
    gaps = [(gap_between(now, one), name) for name, one in scored if one.keys() & now.keys()]
    gap, name = min(gaps, key=lambda pair: pair[0])
    return name if gap <= SAME_WEIGHTS else None


def gap_between(now: Sketches, scored: Sketches) -> float:
    """The largest difference in any weight, relative to that weight's largest element."""
    names = [name for name in scored if name in now and len(scored[name])]
    if not names or any(now[name].shape != scored[name].shape for name in names):
        return torch.inf
    ours, theirs = (
        torch.nn.utils.rnn.pad_sequence([one[name] for name in names]) for one in (now, scored)
    )
    sizes = theirs.abs().amax(0).clamp(min=torch.finfo(theirs.dtype).tiny)
    gaps = [((ours - theirs.to(kind)).abs() / sizes).max() for kind in _TYPES]
    return float(torch.stack(gaps).nan_to_num(torch.inf).min())
