"""Writing a file so that it is either whole or untouched."""

from __future__ import annotations

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from uuid import uuid4

from flexjax._errors import InputError

PARTIAL = ".partial"  # ends the name of a hidden file that a kill may leave behind


@contextmanager
def atomic(path: str | Path) -> Iterator[Path]:
    """Give a temporary path to write to. It replaces `path` once it is safely on disk."""
    target = Path(path).resolve()
    temporary = target.with_name(f".{uuid4().hex}{PARTIAL}")
    try:
        temporary.touch()
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        if target.is_file():
            shutil.copymode(target, temporary)
        temporary.replace(target)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from None
    finally:
        if temporary.exists():
            temporary.unlink()
