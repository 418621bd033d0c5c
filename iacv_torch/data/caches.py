"""Refuses a data set that keeps its random draws where the sandbox can't take them out again.

IACV's own loads would fill such a cache, and the real run would then train on their draws. Wherever
the cache lies, it shows in the outcome: a sample that drew random numbers when it was first fetched
draws none after the sandbox has closed.
"""

from iacv_torch.blame import raise_unless_the_users
from iacv_torch.data.probing import OpenSandbox
from iacv_torch.data.samples import SampleSource
from iacv_torch.errors import RunChanged
from iacv_torch.sandbox.randomness import next_draws, seed_all

_PROBED = 4
_REPEATS = 8  # an unseeded coin may decide whether a sample draws


def refuse_cached_draws(data: SampleSource, sandbox: OpenSandbox) -> None:
    """Call it before any other load."""

    def draws_after(indices: list[int]) -> dict[int, list[float]]:
        found = {}
        with sandbox():
            for index in indices:
                seed_all(0, data.device)
                data.fetch([index])
                found[index] = next_draws(data.device)
        return found

    indices = data.spread(_PROBED)
    try:
        first = draws_after(indices)
        # The latest come first, for a small cache. The very first may have drawn to set itself up.
        again = draws_after(indices[:0:-1])
        cached = next((index for index in again if again[index] != first[index]), None)
        if cached is None:
            return
        _, *later = (draws_after([cached])[cached] for _ in range(_REPEATS))
        if any(draws != again[cached] for draws in later):
            return
    except Exception as error:  # it may give only whole batches; `probing` says what is wrong
        raise_unless_the_users(error)
        return
    raise RunChanged(
        "The data set keeps random draws in a cache that IACV can't put back, such as an lru_cache "
        "with a maxsize, so the run would train on IACV's draws. Cache only what is not random, "
        "and augment after that. To keep the draws, use a dict or functools.cache."
    )
