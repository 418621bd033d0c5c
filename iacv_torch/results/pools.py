"""Chooses the shadows behind each member of the ensemble.

A shadow differs from the others by what it has left out. Under leave-one-out that difference points
along one training row, and whoever gets the ensemble could read the row from it. So the shadows of
small folds are *pooled*: their weights are averaged into one member. They lie so close together
that the ensemble's outputs hardly change, and for a linear model not at all.
"""

from iacv_torch.data.folds import USUAL_FOLDS, Plan
from iacv_torch.errors import IACVError
from iacv_torch.results.members import MOST_MEMBERS, member_folds

_FEWEST_SAMPLES = 5  # that any member stands for
_USUAL_SAMPLES = 16  # in a pool, since among five, one badly fitted sample often outweighs the rest


def pools_of(plan: Plan, settings: int, shares_start: bool) -> list[list[int]]:
    """For each member, its shadows' places among the `member_folds`.

    The ensemble blends this many `settings`, which all get the same pools. Shadows that don't
    `shares_start` differ by far more than their folds, and have no meaningful mean.
    """
    sizes = plan.fold_ids[plan.fold_ids >= 0].bincount()[member_folds(plan.count)].tolist()
    pools = _pooled(sizes) if shares_start else [[place] for place in range(len(sizes))]
    most = max(USUAL_FOLDS, MOST_MEMBERS // settings)
    return [pools[at] for at in member_folds(len(pools), most)]


def _pooled(sizes: list[int]) -> list[list[int]]:
    """Pool the folds that are too small to stand alone.

    >>> _pooled([9, 2, 7, 4])
    [[0], [2], [1, 3]]
    >>> _pooled([9, 2, 7])
    [[0], [2, 1]]
    """
    if sum(sizes) < _FEWEST_SAMPLES:
        raise IACVError(
            f"The shadows leave out only {sum(sizes)} samples, which could be read from their "
            "ensemble. Use the model itself, or train with larger folds or with init_fn."
        )
    pools = [[place] for place, size in enumerate(sizes) if size >= _FEWEST_SAMPLES]
    alone, pool, samples = len(pools), list[int](), 0
    for place, size in enumerate(sizes):
        if size < _FEWEST_SAMPLES:
            pool, samples = [*pool, place], samples + size
        if samples >= _USUAL_SAMPLES:
            pools, pool, samples = [*pools, pool], [], 0
    if samples >= _FEWEST_SAMPLES and len(pools) == alone:
        return [*pools, pool]
    return [*pools[:-1], pools[-1] + pool]
