"""Writing a file so that a failure leaves what was there before, and never half a file."""

import os
import shutil
import stat
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from didmatch._errors import DidmatchError


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A draft to write to, with the ending of `path`, which it replaces if the block succeeds.

    A symbolic link is followed, and a file that is replaced keeps its permissions. A pipe or a
    device cannot be replaced, so it is sent the finished draft.
    """
    if not isinstance(path, str | os.PathLike):
        raise DidmatchError(f"The path must be text or a Path, not {type(path).__name__}.")
    asked = Path(path).expanduser()
    try:
        target = Path(os.path.realpath(asked))
        is_stream = _is_stream(asked)
        if not is_stream:
            _check_target(asked, target)
        # A folder that takes no new files may still hold a file that can be written.
        beside = not is_stream and (os.access(target.parent, os.W_OK) or not target.exists())
        folder = target.parent if beside else None
        with tempfile.TemporaryDirectory(prefix=".didmatch-", dir=folder) as drafts:
            draft = Path(drafts, asked.name)
            yield draft
            if beside:
                _rename(draft, target)
            else:
                _send(draft, asked)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise DidmatchError(
            f"{str(asked)!r} could not be written: {error.strerror or error}."
        ) from error


def _is_stream(path: Path) -> bool:
    if not path.exists() or path.is_dir():
        return False
    return not path.is_file() or _own_output(path) is not None


def _own_output(path: Path) -> int | None:
    """The descriptor of this process's output or errors, if that is where the path leads."""
    for descriptor in (1, 2):
        with suppress(OSError):
            if os.path.samestat(path.stat(), os.fstat(descriptor)):
                return descriptor
    return None


def _check_target(asked: Path, target: Path) -> None:
    if target.is_dir():
        raise DidmatchError(f"{str(asked)!r} is a folder. Give the name of a file.")
    if not target.parent.is_dir():
        raise DidmatchError(
            f"{str(asked)!r} could not be written: there is no folder {str(target.parent)!r}."
        )
    if target.exists() and not os.access(target, os.W_OK):
        raise DidmatchError(f"{str(asked)!r} is read-only. Give another name, or allow writing.")


def _rename(draft: Path, target: Path) -> None:
    with draft.open("rb+") as written:
        os.fsync(written.fileno())  # some file systems report a full disk only now
    if target.exists():
        with suppress(OSError):  # not every file system has permissions
            draft.chmod(stat.S_IMODE(target.stat().st_mode))
    draft.replace(target)


def _send(draft: Path, target: Path) -> None:
    descriptor = _own_output(target)
    if descriptor is not None:
        (sys.stdout if descriptor == 1 else sys.stderr).flush()
    with (
        draft.open("rb") as finished,
        open(target if descriptor is None else os.dup(descriptor), "wb") as stream,
    ):
        shutil.copyfileobj(finished, stream)
