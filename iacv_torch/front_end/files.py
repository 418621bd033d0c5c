"""Keeps a run's state in a file of its own, in `_iacv/` beside the checkpoint.

People hand a checkpoint on as their model, and the state would give their training data away: it
has the labels, and shadows that differ by single rows. So a checkpoint gets only an *entry*, which
has the record's outline and names the state's file.

Every save writes a new file, before its checkpoint, and the earlier file goes only afterwards. So
wherever a kill or a full disk strikes, the checkpoint that is left has its state. Paths are any
that fsspec takes.
"""

import os
import re
import uuid
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from hashlib import sha256
from itertools import islice
from pathlib import Path

import fsspec
import torch

from iacv_torch.errors import IACVError
from iacv_torch.run.saved import START_AGAIN, State, current

FOLDER = "_iacv"

_NAME = re.compile(r"(.+)\.([\w-]+)\.[0-9a-f]{12}\.pt")
_LONGEST_STEM = 160  # bytes; file systems allow 255 for the whole name
_MOST_SEARCHED = 5000  # folders, from each place where a search starts


def write_beside(checkpoint: str, prefix: str, state: State) -> str:
    """Write the state that is to go with `checkpoint` to a new file, and return its path."""
    name = f"{_stem(checkpoint)}.{_plain(prefix)}.{uuid.uuid4().hex[:12]}.pt"
    path = os.path.join(_folder_beside(checkpoint), name)
    write(path, state | {"name": name})
    return path


def files_beside(checkpoint: str, prefix: str | None = None) -> list[str]:
    """Return the paths of the states written for `checkpoint`, under one prefix or any."""
    folder, own = _folder_beside(checkpoint), _stem(checkpoint)
    return [
        os.path.join(folder, name)
        for name, stem, its_prefix in _states_in(folder)
        if stem == own and (prefix is None or its_prefix == _plain(prefix))
    ]


def possible_copies(checkpoint: str) -> list[str]:
    """Return the files like `checkpoint` in its folder for which no state was written."""
    folder, (_, ending) = os.path.dirname(checkpoint), os.path.splitext(checkpoint)
    with_state = {stem for _, stem, _ in _states_in(_folder_beside(checkpoint))}
    names = [name for name in _names_in(folder or ".") if ending in name and name != FOLDER]
    return [os.path.join(folder, name) for name in names if _stem(name) not in with_state]


def remove(paths: Iterable[str]) -> None:
    """Delete these states, and their folder if it empties."""
    for path in paths:
        system, inner = fsspec.url_to_fs(path)
        system.rm_file(inner)
        with suppress(OSError):  # it is in use, or remote
            os.rmdir(os.path.dirname(path))


def write(path: str, state: State) -> None:
    """Write a state, or else leave no file."""
    system, inner = fsspec.url_to_fs(path)
    system.makedirs(os.path.dirname(inner), exist_ok=True)
    try:
        with system.open(inner, "wb") as file:
            torch.save(state, file)
    except BaseException as error:
        if system.exists(inner):
            system.rm_file(inner)
        if isinstance(error, RuntimeError):  # as torch reports a full disk
            raise OSError(f"IACV could not write its state to {path}. Is the disk full?") from error
        raise


def read(path: str) -> State:
    """Return the state in a file, in today's format. Any error names the file."""
    try:
        with fsspec.open(path, "rb", expand=False) as file:
            return current(torch.load(file, map_location="cpu", weights_only=True)) | {"read": path}
    except Exception as error:
        cause = error if isinstance(error, IACVError) else f"It may be cut off ({error!r})."
        raise IACVError(
            f"The IACV state in {path} can't be read. {cause} Copy it again, or resume from "
            "another checkpoint."
        ) from error


def state_of(entry: State, checkpoint: str | None) -> State:
    """Return the whole state that `entry` names. `checkpoint` is the entry's path, if known."""
    name = os.path.basename(entry["file"])
    path = next(filter(exists, _places(entry["file"], checkpoint)), None)
    if path is None:
        expected = os.path.join(_folder_beside(checkpoint), name) if checkpoint else entry["file"]
        raise IACVError(
            f"The shadows and the samples' results are in a file of their own, and {expected} is "
            f"missing. Put it there and load the checkpoint again, or pass torch.load of it to "
            f"load_state_dict. It is deleted along with the checkpoint that it was written for. "
            f"For checkpoints that travel alone, train with embed_state=True. {START_AGAIN}"
        )
    state = read(path)
    if state.get("name") != name:
        raise IACVError(f"{path} holds the IACV state of another checkpoint. Put its own back.")
    return state


def exists(path: str) -> bool:
    system, inner = fsspec.url_to_fs(path)
    return bool(system.exists(inner))


def _places(written_to: str, checkpoint: str | None) -> Iterator[str]:
    """Where a state may be now. No two states have one name, so the first that is found is it."""
    name = os.path.basename(written_to)
    if checkpoint:
        yield os.path.join(_folder_beside(checkpoint), name)
    if checkpoint and os.path.islink(checkpoint):
        yield os.path.join(_folder_beside(os.path.realpath(checkpoint)), name)
    yield written_to
    if not checkpoint:
        # A loaded dict doesn't know its file. A folder that has moved is usually near its old
        # place, or else near the program.
        old = [folder for folder in Path(written_to).parents if os.path.isdir(folder)][:1]
        for start in (*old, Path.cwd()):
            for folder in islice(_folders_under(str(start)), _MOST_SEARCHED):
                if os.path.basename(folder) == FOLDER:
                    yield os.path.join(folder, name)


def _folders_under(start: str) -> Iterator[str]:
    """The nearest first, without hidden folders and Python packages."""
    waiting = deque([start])
    while waiting:
        yield (folder := waiting.popleft())
        _, inner, files = next(os.walk(folder), (folder, [], []))
        if folder == start or "__init__.py" not in files:
            waiting.extend(os.path.join(folder, name) for name in inner if name[0] != ".")


def _states_in(folder: str) -> list[tuple[str, str, str]]:
    """The name of each, with the stem of its checkpoint's name and its prefix."""
    found = filter(None, map(_NAME.fullmatch, _names_in(folder)))
    return [(match[0], match[1], match[2]) for match in found]


def _names_in(folder: str) -> list[str]:
    system, inner = fsspec.url_to_fs(folder)
    return sorted(
        map(os.path.basename, system.ls(inner, detail=False) if system.isdir(inner) else ())
    )


def _folder_beside(checkpoint: str) -> str:
    whole = checkpoint if "://" in checkpoint else os.path.abspath(os.path.expanduser(checkpoint))
    return os.path.join(os.path.dirname(whole), FOLDER)


def _stem(checkpoint: str) -> str:
    name = os.path.basename(checkpoint)
    return name if len(name.encode()) <= _LONGEST_STEM else sha256(name.encode()).hexdigest()


def _plain(prefix: str) -> str:
    return re.sub(r"[^\w-]", "_", prefix)
