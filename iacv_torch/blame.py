"""Tells a bug of ours from a failure of the user's code.

IACV runs the user's code on batches and weights that the real run never meets, so it has to expect
errors, and often just notes them. A bug of ours must not pass for one of those: it would be blamed
on the user's step, or be hidden by a slower route. So each handler that puts up with the user's
errors first calls `raise_unless_the_users`.

With the environment variable `IACV_STRICT=1`, as in the tests, a bug of ours is never softened into
a warning or a change of engine. It is raised.
"""

import os
import traceback

import torch

from iacv_torch.errors import IACVError, InternalError, RunChanged
from iacv_torch.lines import at, raised_at

# On the CPU and on MPS, a lack of memory is a plain RuntimeError with one of these texts.
_LACK_OF_MEMORY = ("can't allocate memory", "not enough memory", "out of memory", "bad_alloc")

# What torch's operators raise. Our modes pass the user's calls on, so these often end in our
# frames.
_FROM_OPERATORS = (RuntimeError, ValueError, IndexError, TypeError)
# Where the user's recorded operators run, without any frame of the user's.
_REPLAYS = (
    "iacv_torch.trace.graph.program",
    "iacv_torch.trace.survey",
    "torch._functorch",
)


def is_strict() -> bool:
    return os.environ.get("IACV_STRICT") == "1"


def is_out_of_memory(error: Exception) -> bool:
    if isinstance(error, MemoryError | torch.OutOfMemoryError):
        return True
    return type(error) is RuntimeError and any(text in str(error) for text in _LACK_OF_MEMORY)


def raise_unless_the_users(error: Exception) -> None:
    """Raise an error from a call of the user's code again, if it says nothing about that code."""
    if isinstance(error, IACVError) or is_out_of_memory(error) or _arose_in_our_code(error):
        raise error


def is_our_bug(error: Exception) -> bool:
    """Whether an error that no handler expected is this package's fault."""
    if isinstance(error, IACVError) or is_out_of_memory(error):
        return isinstance(error, InternalError)
    if _arose_in_our_code(error):
        return True
    in_a_replay = any(module.startswith(_REPLAYS) for module in _modules(error))
    return raised_at(error) is None and not (in_a_replay and isinstance(error, _FROM_OPERATORS))


def is_fatal(error: Exception) -> bool:
    """Whether this error must be raised even where others only end a curve."""
    return isinstance(error, RunChanged) or (is_strict() and is_our_bug(error))


def explained(error: Exception) -> IACVError:
    """The error as the user should see it. Raise the result `from error`."""
    if isinstance(error, IACVError):
        return error
    first_line = str(error).strip().partition("\n")[0].rstrip(".")
    what = f"{type(error).__name__}: {first_line}"
    if is_out_of_memory(error):
        return IACVError(
            f"IACV ran out of memory: {what}. Lower max_memory, or use fewer folds. If the "
            "activations of one step are most of it, take a smaller batch."
        )
    if is_our_bug(error):
        *_, (frame, number) = traceback.walk_tb(error.__traceback__)
        return InternalError(
            f"This is a bug in iacv-torch, and not in your code: {what}"
            f"{at((frame.f_code.co_filename, number))}. Please report it. IACV_STRICT=1 in the "
            "environment raises it with its traceback."
        )
    return IACVError(
        f"IACV can't run this step on the shadows{at(raised_at(error))}: {what}. Check that the "
        "step runs in train and eval mode, on batches of any size."
    )


def _arose_in_our_code(error: Exception) -> bool:
    modules = _modules(error)
    is_innermost = bool(modules) and modules[-1].partition(".")[0] == "iacv_torch"
    return is_innermost and not isinstance(error, _FROM_OPERATORS)


def _modules(error: Exception) -> list[str]:
    """Those of the traceback's frames, the innermost last."""
    frames = traceback.walk_tb(error.__traceback__)
    return [frame.f_globals.get("__name__", "") for frame, _ in frames]
