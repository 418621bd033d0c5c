"""Refuses a data set that keeps its random draws where the sandbox can't take them out again.

IACV's own loads would fill such a cache, and the real run would then train on their draws. Wherever
the cache lies, it shows in the outcome: a sample that drew random numbers when it was first fetched
draws none after the sandbox has closed.
"""

from iacv_torch.blame import raise_unless_the_users
from iacv_torch.data.samples import SampleSource
from iacv_torch.errors import RunChanged
from iacv_torch.sandbox.randomness import next_draws, seed_all
from iacv_torch.sandbox.records import GeneratorState
from iacv_torch.sandbox.sandbox import Sandbox

_PROBED = 3
_REPEATS = 8  # an unseeded coin may decide whether a sample draws


def refuse_cached_draws(data: SampleSource, sandbox: Sandbox) -> None:
    """Call it before any other load."""

    def draws(index: int) -> tuple[list[float], int]:
        """Return where a fetch leaves the global generators, and how many others it has moved."""
        with sandbox.isolated(*data.roots):
            seed_all(0, data.device)
            start = sandbox.step_state()
            data.fetch([index])
            changed, _ = start.snapshot.changed()
            return next_draws(data.device), sum(type(one) is GeneratorState for one in changed)

    def is_cached(index: int) -> bool:
        first, again = draws(index), draws(index)
        return first != again and all(draws(index) == again for _ in range(_REPEATS))

    first, *others = data.spread(_PROBED)
    try:
        draws(first)  # which may draw to set the data set up
        if not any(map(is_cached, others)):
            return
    except Exception as error:  # it may give only whole batches; `probing` says what is wrong
        raise_unless_the_users(error)
        return
    raise RunChanged(
        "The data set keeps random draws in a cache that IACV can't put back, such as an lru_cache "
        "with a maxsize, so the run would train on IACV's draws. Cache only what is not random, "
        "and augment after that. To keep the draws, use a dict or functools.cache."
    )
