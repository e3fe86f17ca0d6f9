"""Checks before a file is read, and writes that leave whole files or nothing."""

import contextlib
import os
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path
from uuid import uuid4

PathLike = str | os.PathLike[str]
MAX_BYTES = 2 * 1024**3


def readable(path: PathLike, most: int = MAX_BYTES) -> Path:
    path = Path(path)
    if not path.exists():
        raise FileNotFoundError(f"{path}: there is no such file")
    if not path.is_file():
        raise ValueError(f"{path}: this is not a file")
    size = path.stat().st_size
    if size == 0:
        raise ValueError(f"{path}: the file is empty")
    if size > most:
        raise ValueError(
            f"{path}: the file has {size / 2**20:,.0f} MB, over the limit of {most / 2**20:,.0f} MB"
        )
    return path


def _unwritable(path: Path, error: OSError) -> OSError:
    """The same error about the user's path, and not about a scratch file."""
    return type(error)(f"{path} cannot be written: {error.strerror}") if error.strerror else error


@contextlib.contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path beside `path`, and move it into place only if the block succeeds."""
    path = Path(path)
    if not path.parent.is_dir():
        raise FileNotFoundError(f"{path}: the folder {path.parent} does not exist")
    scratch = path.with_name(f".{uuid4().hex[:8]}-{path.name}")
    try:
        yield scratch
        os.replace(scratch, path)
    except OSError as error:
        raise _unwritable(path, error) from error
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()


@contextlib.contextmanager
def together(folder: Path, stale: Sequence[str] = ()) -> Iterator[Path]:
    """Yield a scratch folder, whose files all move into `folder` if the block succeeds.

    The files that `stale` names by then are removed. After a failure `folder` stays as it was, or
    is not made.
    """
    made = [each for each in (folder, *folder.parents) if not each.exists()]
    scratch = folder / f".igs-{uuid4().hex[:8]}"
    new, old = scratch / "new", scratch / "old"
    try:
        new.mkdir(parents=True)
        old.mkdir()
        yield new
        _exchange(new, folder, old, stale)
        made = []
    except OSError as error:
        cause = error.__cause__ if isinstance(error.__cause__, OSError) else error
        is_ours = str(scratch) in str(error) or not old.exists()
        raise (_unwritable(folder, cause) if is_ours else error) from None
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
        for each in made:
            with contextlib.suppress(OSError):
                each.rmdir()


def _exchange(new: Path, folder: Path, old: Path, stale: Sequence[str]) -> None:
    """Move the new files in. If that is cut short, even by Ctrl-C, the old ones come back."""
    names = sorted(each.name for each in new.iterdir())
    affected = [*names, *sorted(set(stale) - set(names))]
    try:
        for name in affected:
            if os.path.lexists(folder / name):
                os.replace(folder / name, old / name)
            if name in names:
                os.replace(new / name, folder / name)
    except BaseException:
        for name in affected:
            if os.path.lexists(old / name):
                os.replace(old / name, folder / name)
            elif name in names and not (new / name).exists():
                (folder / name).unlink()
        raise


def write_text(path: PathLike, text: str) -> None:
    with atomic(path) as scratch:
        scratch.write_text(text, encoding="utf-8")
