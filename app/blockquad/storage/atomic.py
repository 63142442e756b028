"""Write a file so that a kill or a full disk leaves the old one whole: beside it, then fsync, then rename."""

from __future__ import annotations

import glob
import os
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from blockquad.errors import InputError, OutputError

PathLike = str | os.PathLike[str]


def check_writable(path: PathLike) -> None:
    """Refuse an output path that `replacing` would fail on, so that no work is lost to it."""
    target = Path(os.path.realpath(path))
    try:
        if not target.parent.is_dir():
            raise InputError(f"cannot write {path}: the folder {Path(path).parent} does not exist")
        if target.exists() and not target.is_file():
            raise InputError(f"cannot write {path}: it is {'a folder' if target.is_dir() else 'not a regular file'}")
        trial = partial_path(target)
        trial.touch()
        trial.unlink()
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def check_beside_model(path: PathLike, flag: str, model: PathLike) -> None:
    """`check_writable` for the output that a command makes from a saved model, which it must not replace."""
    if os.path.realpath(path) == os.path.realpath(model):
        raise InputError(f"{flag} {path} would overwrite the model")
    check_writable(path)


def partial_path(path: PathLike) -> Path:
    target = Path(os.path.realpath(path))
    return target.with_name(f".{target.name[:100]}.{os.getpid()}.partial")


@contextmanager
def writing(path: PathLike) -> Iterator[None]:
    """Turn the system's complaints about a file that is to become `path` into an OutputError."""
    try:
        yield
    except OutputError:
        raise
    except OSError as error:
        kept = "; the file that was there is unchanged" if os.path.isfile(path) else ""
        raise OutputError(f"cannot write {path}: {error.strerror or error}{kept}") from None


def begin(path: PathLike, *, age: float = 600) -> Path:
    """Where to write. Removes what killed runs left beside `path`, if it is too old, in seconds, to be a live one's."""
    partial = partial_path(path)
    for stale in partial.parent.glob(glob.escape(partial.name.rsplit(".", 2)[0]) + ".*.partial"):
        with suppress(OSError):
            is_old = age == 0 or time.time() - stale.stat().st_mtime > age
            if is_old and stale.name.rsplit(".", 2)[0] == partial.name.rsplit(".", 2)[0]:
                stale.unlink()
    return partial


def commit(partial: Path, path: PathLike) -> None:
    target = os.path.realpath(path)
    with suppress(OSError):
        shutil.copymode(target, partial)
    _sync(partial)
    os.replace(partial, target)
    with suppress(OSError):  # Some file systems cannot sync a folder.
        _sync(partial.parent)


def discard(partial: Path) -> None:
    with suppress(OSError):
        partial.unlink()


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Gives a path to write to. It becomes `path` if the block ends well, and is removed otherwise."""
    check_writable(path)
    with writing(path):
        partial = begin(path)
        try:
            yield partial
            commit(partial, path)
        finally:
            discard(partial)


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
