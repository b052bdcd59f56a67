"""Checking where a command is to write, before it does any work."""

import os
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path

from flexjax._errors import InputError


def check_out(text: str, suffixes: Sequence[str], inputs: Iterable[str]) -> Path:
    """The path for `--out`, if it has one of `suffixes`, can be written and is not an input."""
    path = Path(os.path.expanduser(text))
    if path.suffix.lower() not in suffixes:
        raise InputError(f"--out {text!r} must end in one of {', '.join(suffixes)}")
    if path.exists():
        if not path.is_file():
            raise InputError(f"--out {text!r} is not a regular file")
        for source in map(os.path.expanduser, inputs):
            if os.path.exists(source) and path.samefile(source):
                raise InputError(f"--out {text!r} would overwrite the input; choose another name")
        if not os.access(path, os.W_OK):
            raise InputError(f"--out {text!r} is read-only")
    try:
        tempfile.TemporaryFile(dir=path.resolve().parent).close()
    except OSError as error:
        raise InputError(f"--out: cannot write in {path.parent}: {error.strerror}") from None
    return path
