"""Finds how much memory the machine has to spare.

When the user has not set `max_memory`, a large model's shadows may take what is free on their
device. In a container or a SLURM job, the operating system reports the free memory of the whole
host, so the limits on the process's control group are read too.
"""

import ctypes
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil
import torch

_SHARE = 0.8  # of the free memory, which leaves a margin
_SECONDS_BETWEEN_READINGS = 0.02  # of the resident size, which costs as much as a small step
_GROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
# For versions 2 and 1 of Linux's control groups: the name of the hierarchy, the file with a group's
# memory limit, and the keys in its statistics for memory that can't be given back.
_HIERARCHIES = (
    ("", "memory.max", ("anon", "shmem")),
    ("memory", "memory.limit_in_bytes", ("total_rss", "total_shmem")),
)


def spare_bytes(device: torch.device) -> int:
    """Return the bytes that IACV may take on `device`, or 0 if it can't report its memory."""
    if device.type == "cpu":
        return int(_SHARE * min([psutil.virtual_memory().available, *_container_room()]))
    module = torch.get_device_module(device)
    if hasattr(module, "mem_get_info"):
        return int(_SHARE * module.mem_get_info(device)[0])
    if hasattr(module, "recommended_max_memory"):
        return int(_SHARE * (module.recommended_max_memory() - module.driver_allocated_memory()))
    return 0


class FreedMemory:
    """Gives freed memory back to the system, whenever the process has grown by `growth` bytes.

    Each rerun keeps a few small results. They lodge in the gaps that its large tensors leave in
    glibc's heap, which then grows with every rerun although little is in use.
    """

    def __init__(self, growth: int) -> None:
        self._growth, self._process = growth, psutil.Process()
        self._limit = self._process.memory_info().rss + growth
        self._next_reading = 0.0

    def give_back(self) -> None:
        if (now := time.monotonic()) < self._next_reading:
            return
        self._next_reading = now + _SECONDS_BETWEEN_READINGS
        if sys.platform == "linux" and self._process.memory_info().rss > self._limit:
            getattr(ctypes.CDLL(None), "malloc_trim", lambda _: None)(0)  # musl has none
            self._limit = self._process.memory_info().rss + self._growth


def _container_room() -> list[int]:
    """Return the bytes left under each limit on this process's group, and on those above it."""
    found = []
    for hierarchy, limit, keys in _HIERARCHIES:
        own = _own_group(hierarchy)
        for group in (own, *own.parents):
            folder = _GROUPS / hierarchy / group
            with suppress(OSError, ValueError):  # it has no limit, or isn't mounted here
                lines = (folder / "memory.stat").read_text().splitlines()
                statistics = dict(line.split() for line in lines)
                used = sum(int(statistics.get(key, 0)) for key in keys)
                found.append(int((folder / limit).read_text()) - used)
    return found


def _own_group(hierarchy: str) -> Path:
    """Return the path of this process's group, relative to the hierarchy's root."""
    with suppress(OSError):  # not on Linux
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if hierarchy in controllers.split(","):
                return Path(path.lstrip("/"))
    return Path()
