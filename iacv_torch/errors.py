"""What the package raises and warns with.

An `IACVError` during the first update refuses the run. A later one ends the curve with an
`IACVWarning`, and `patience` then stops the run. The subclasses mark the cases that the package
handles otherwise. A message is written for the user, and names both the cause and the way out.
"""


class IACVError(RuntimeError):
    """The run can't be tracked correctly. The message gives the cause and the way out."""

    is_late = False  # whether the fault may have begun some updates before it was found


class TooLarge(IACVError):
    """The shadows don't fit into the memory that they may take."""


class NotFinite(IACVError):
    """The run or its shadows have diverged. This ends the curve, and never refuses a run."""


class Untraceable(IACVError):
    """The traced engine can't follow this step, though `refit` may."""


class Leak(IACVError):
    """Held-out samples reach the shadows. Until the curve has begun, this refuses the run."""


class RunChanged(IACVError):
    """A rerun has changed something that can't be put back. This is raised in every phase."""


class InternalError(IACVError):
    """A bug in this package. `blame.py` tells it from a fault of the user's code."""


class IACVWarning(UserWarning):
    """The curve has ended, or needs a second look."""


def was_found_late(error: BaseException | None) -> bool:
    """Whether this error, or one that has caused it, `is_late`."""
    return error is not None and (
        getattr(error, "is_late", False) or was_found_late(error.__cause__)
    )


def format_bytes(size: float) -> str:
    """A number of bytes for a message, such as "9.2 GiB"."""
    for unit in ("B", "KiB", "MiB", "GiB"):
        if size < 999.5:  # or it would be rounded to 1e+03
            return f"{size:.3g} {unit}"
        size /= 1024
    return f"{size:.3g} TiB"
