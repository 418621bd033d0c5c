"""Finds how much memory the machine has to spare.

When the user has not set `max_memory`, a large model's shadows may take what is free on their
device. In a container, the operating system reports the free memory of the whole host, so the
container's limit is read too.
"""

from contextlib import suppress
from pathlib import Path

import psutil
import torch

_SHARE = 0.8  # of the free memory, which leaves a margin
# For versions 2 and 1 of Linux's control groups: the file with a container's memory limit, the file
# with its statistics, and the key there for the memory in use.
_CGROUP_FILES = (
    ("memory.max", "memory.stat", "anon"),
    ("memory/memory.limit_in_bytes", "memory/memory.stat", "total_rss"),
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


def _container_room() -> list[int]:
    """Return the bytes left under each container limit found. The list is empty without one."""
    root, found = Path("/sys/fs/cgroup"), []
    for limit, statistics, key in _CGROUP_FILES:
        with suppress(OSError, ValueError, KeyError):
            used = dict(line.split() for line in (root / statistics).read_text().splitlines())
            found.append(int((root / limit).read_text()) - int(used[key]))
    return found
