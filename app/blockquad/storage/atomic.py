"""Write a file so that a kill or a full disk leaves the old one whole: beside it, then fsync, then rename."""

from __future__ import annotations

import glob
import os
import secrets
import shutil
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from blockquad.errors import InputError, OutputError

PathLike = str | os.PathLike[str]

STALE_SECONDS = 600
"""A partial file that nobody has written to for so long is taken for a killed run's."""
LONGEST_STEM = 100
"""The bytes of a file's name that its partial files repeat. Most file systems allow a name 255."""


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
    """A name beside `path` that was never used. An NFS client may take a used name for the file that once had it."""
    target = Path(os.path.realpath(path))
    return target.with_name(f"{_stem(target)}.{os.getpid()}-{secrets.token_hex(6)}.partial")


def _stem(target: Path) -> str:
    """What the names of a file's partial files start with, and those of no other file."""
    name = os.fsencode(target.name)
    if len(name) <= LONGEST_STEM:
        return f".{target.name}"
    return f".{name[:LONGEST_STEM].decode(errors='ignore')}-{zlib.crc32(name):08x}"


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


def begin(path: PathLike, *, age: float = STALE_SECONDS) -> Path:
    """Where to write, after `remove_stale`."""
    remove_stale(path, age=age)
    return partial_path(path)


def remove_stale(path: PathLike, *, age: float) -> None:
    """Remove what killed runs left beside `path`, if it is too old, in seconds, to be a live one's."""
    target = Path(os.path.realpath(path))
    stem = _stem(target)
    for stale in target.parent.glob(f"{glob.escape(stem)}.*.partial"):
        with suppress(OSError):
            is_old = age == 0 or time.time() - stale.stat().st_mtime > age
            if is_old and stale.name.rsplit(".", 2)[0] == stem:
                stale.unlink()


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
