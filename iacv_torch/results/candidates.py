"""Keeps a bounded number of evaluations, among which `estimate` can choose the best again.

On other samples, another evaluation might have been the best. So the per-sample results are kept of
those that came closest, and of others from all over the run.
"""

from __future__ import annotations

from typing import Any

from iacv_torch.settings import Settings

# "index" in the history, "score" (lower is better), "influence", "shares" and "repeats" as in a
# held evaluation, and "predictions", "labels" and "losses" if there are metrics and room.
Candidate = dict[str, Any]

_MOST, _MOST_IN_A_SEARCH, _FEWEST = 32, 128, 4
_SHARE_OF_MEMORY = 64  # they take one part in this many of `max_memory`


def with_candidate(
    kept: tuple[Candidate, ...],
    index: int,
    score: float,
    samples: dict[str, Any],
    best_index: int,
    settings: Settings,
) -> tuple[Candidate, ...]:
    """Those `kept` and a new evaluation, less any for which there is no room."""
    new = {key: samples[key] for key in ("influence", "shares", "repeats")}
    new |= {"index": index, "score": score}
    size = (1 + samples["repeats"]) * samples["influence"].nbytes
    room = settings.max_memory // _SHARE_OF_MEMORY
    room //= 1 + len(settings.search)  # each setting keeps its own
    most = min(_MOST, _MOST_IN_A_SEARCH // (1 + len(settings.search)))
    if settings.metrics and samples["labels"]:
        whole = size + samples["predictions"].nbytes + samples["labels"]["target"].nbytes
        if _FEWEST * whole <= room:
            new |= {key: samples[key] for key in ("predictions", "labels", "losses")}
            size = whole
    candidates = [*kept, new]
    while len(candidates) > max(_FEWEST, min(most, room // size)):
        del candidates[_least_needed(candidates, best_index)]
    return tuple(candidates)


def _least_needed(candidates: list[Candidate], best_index: int) -> int:
    """Of the worse half, the one that leaves the smallest gap. Early gaps count for more."""
    by_score = sorted(range(len(candidates)), key=lambda at: candidates[at]["score"])
    worse = [at for at in by_score[len(by_score) // 2 :] if candidates[at]["index"] != best_index]
    indices = [candidate["index"] for candidate in candidates]
    indices = [-1, *indices, indices[-1] + 1]
    return min(worse, key=lambda at: (indices[at + 2] + 2) / (indices[at] + 2))
