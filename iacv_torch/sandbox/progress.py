"""A progress bar for a pass over the samples, once it has turned out to be long.

Most passes take milliseconds, and show nothing. Under DDP only rank 0 shows one.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar

import torch.distributed as dist

from iacv_torch.sandbox.process import real_stderr
from iacv_torch.sandbox.signals import SignalHold

PATIENCE_SECONDS = 3.0
shown = ContextVar("shown", default=True)  # by the switch of the trainer whose run is at work


@contextmanager
def progress(title: str, total: int, unit: str = "samples") -> Iterator[Callable[[int], None]]:
    """Yields a function to call with the number of samples, or other `unit`s, just gone through."""
    began, done, bar = time.monotonic(), 0, None
    shows = shown.get() and not (dist.is_available() and dist.is_initialized() and dist.get_rank())

    def advance(samples: int) -> None:
        nonlocal done, bar
        SignalHold.stop_if_interrupted()
        done += samples
        if bar is not None:
            bar.update(samples)
        elif shows and done < total and time.monotonic() - began > PATIENCE_SECONDS:
            from tqdm import tqdm  # only now, since a bar costs more than a short pass

            options = {"unit": f" {unit}", "leave": False, "file": real_stderr()}
            bar = bars.enter_context(tqdm(None, f"IACV {title}", total, initial=done, **options))

    with ExitStack() as bars:
        yield advance
