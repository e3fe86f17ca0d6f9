"""Which files the command has written, since it replaces no others.

A hidden file in each folder of results lists them, with their hashes and the job that wrote them.
"""

import contextlib
import hashlib
import json
import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from ..io.files import together, write_text

RECORD = ".igs-files.json"

Entries = dict[str, dict[str, str | None]]  # by the files' names


def _hash_of(path: Path) -> str | None:
    if path.is_symlink() or not path.is_file():
        return None
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _own_files(folder: Path) -> Entries:
    """The entries of the folder's files that are still as the command wrote them."""
    try:
        entries = json.loads((folder / RECORD).read_bytes())["files"]
        named = {name: each for name, each in entries.items() if name == Path(name).name}
        return {
            name: each for name, each in named.items() if each["sha256"] == _hash_of(folder / name)
        }
    except (OSError, ValueError, LookupError, TypeError, AttributeError):  # Then none is ours.
        return {}


def _check_own(outputs: Iterable[Path], own: Entries) -> None:
    for output in outputs:
        if os.path.lexists(output) and output.name not in own:
            raise ValueError(
                f"{output} would be replaced, but igs did not write it, or it has changed since. "
                "Move it, or choose another --out."
            )


def check_outputs(outputs: Sequence[Path], inputs: Sequence[Path]) -> None:
    """Refuse, before any work, outputs that cannot be made or would replace a user's files."""
    inputs = [path for path in inputs if path.exists()]
    for output in outputs:
        if blocked := next((up for up in output.parents if up.exists() and not up.is_dir()), None):
            raise ValueError(
                f"{blocked} is a file, but the output needs a folder there. Choose another --out."
            )
        nearest = next(folder for folder in output.absolute().parents if folder.exists())
        if not os.access(nearest, os.W_OK | os.X_OK):
            raise ValueError(f"the folder {nearest} cannot be written. Choose another --out.")
        if output.is_dir():
            raise ValueError(
                f"{output} is a folder, but the output needs a file there. Choose another --out."
            )
        for path in inputs:
            if output.exists() and output.samefile(path):
                raise ValueError(
                    f"the output {output} would overwrite the input {path}. Choose another --out."
                )
    _check_own(outputs, _own_files(outputs[0].parent))


@contextlib.contextmanager
def results(folder: Path, job: str, inputs: Sequence[Path] = ()) -> Iterator[Path]:
    """Yield a scratch folder, whose files all move into `folder` if the block succeeds.

    What an earlier run of the same `job` wrote there goes, unless it is among the `inputs`.
    """
    stale: list[str] = []
    with together(folder, stale) as scratch:
        yield scratch
        own, names = _own_files(folder), [each.name for each in scratch.iterdir()]
        _check_own((folder / name for name in names), own)
        for name, entry in own.items():
            is_input = any(path.exists() and path.samefile(folder / name) for path in inputs)
            if entry.get("job") == job and not is_input:
                stale.append(name)
        kept = {name: entry for name, entry in own.items() if name not in stale}
        _write_record(scratch, kept, names, job)


def record(path: Path) -> None:
    """Note a single file that was written in its place. No later run removes it."""
    _write_record(path.parent, _own_files(path.parent), [path.name], None)


def _write_record(folder: Path, kept: Entries, names: Sequence[str], job: str | None) -> None:
    added = {name: {"job": job, "sha256": _hash_of(folder / name)} for name in names}
    write_text(folder / RECORD, json.dumps({"files": kept | added}, indent=1) + "\n")
