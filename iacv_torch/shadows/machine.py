"""How much memory the machine has to spare."""

from contextlib import suppress
from pathlib import Path

import psutil
import torch

_SHARE = 0.8
# A container's limit and its use, under each version of Linux's control groups.
_GROUPS = (
    ("memory.max", "memory.stat", "anon"),
    ("memory/memory.limit_in_bytes", "memory/memory.stat", "total_rss"),
)


def spare_bytes(device: torch.device) -> int:
    """Zero for a device that doesn't say."""
    if device.type == "cpu":
        return int(_SHARE * min([psutil.virtual_memory().available, *_container_room()]))
    module = torch.get_device_module(device)
    if hasattr(module, "mem_get_info"):
        return int(_SHARE * module.mem_get_info(device)[0])
    if hasattr(module, "recommended_max_memory"):
        return int(_SHARE * (module.recommended_max_memory() - module.driver_allocated_memory()))
    return 0


def _container_room() -> list[int]:
    root, found = Path("/sys/fs/cgroup"), []
    for limit, statistics, key in _GROUPS:
        with suppress(OSError, ValueError, KeyError):
            used = dict(line.split() for line in (root / statistics).read_text().splitlines())
            found.append(int((root / limit).read_text()) - int(used[key]))
    return found
