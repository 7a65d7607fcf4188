"""Writing a file so that a failure leaves the old one whole."""

from __future__ import annotations

import os
import re
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

PathLike = str | os.PathLike[str]


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "keras_tsad"


def local(path: PathLike) -> Path:
    """Refuse a URL, which would be taken for a folder such as `gs:`."""
    if re.match(r"[A-Za-z][\w+.-]+:/", os.fspath(path)):
        raise ValueError(
            f"Cannot write {path}: remote paths are not supported here. "
            "Write to a local path, then copy the result."
        )
    return Path(path)


def check_writable(path: PathLike) -> Path:
    target = local(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: its folder does not exist. Create it first.")
    if os.path.isdir(target):
        raise IsADirectoryError(f"Cannot write {path}: it is a folder. Give a file name.")
    if os.path.exists(path) and not os.path.isfile(path):
        return target
    try:
        # Only an attempt tells: a read-only mount, or a name too long, shows in no permission.
        tempfile.TemporaryFile(dir=target.parent).close()
        with suppress(FileNotFoundError):
            target.stat()
    except OSError as error:
        raise type(error)(f"Cannot write {path}: {error.strerror}. Choose another path.") from None
    return target


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path beside `path`, and move it into place if the block succeeds."""
    target = check_writable(path)
    if Path(path).exists() and not Path(path).is_file():
        yield Path(path)  # A pipe or a device must be written to, not replaced.
        return
    # The name ends like the target's, because writers pick the format from it.
    scratch = target.with_name(f".partial-{uuid.uuid4().hex[:8]}-{Path(path).name[-48:]}")
    try:
        yield scratch
        with open(scratch, "rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, scratch)
        os.replace(scratch, target)
    finally:
        scratch.unlink(missing_ok=True)


@contextmanager
def atomic_folder(path: PathLike) -> Iterator[Path]:
    """Yield a scratch folder beside `path`, and swap it in if the block succeeds."""
    target = local(path).resolve()
    scratch, old = (
        target.with_name(f".{kind}-{uuid.uuid4().hex[:8]}-{target.name}")
        for kind in ("partial", "replaced")
    )
    scratch.mkdir(parents=True)
    try:
        yield scratch
        if target.exists():
            target.rename(old)
        scratch.rename(target)
    except BaseException:
        if old.exists() and not target.exists():
            old.rename(target)
        raise
    finally:
        for leftover in (scratch, old):
            shutil.rmtree(leftover, ignore_errors=True)
