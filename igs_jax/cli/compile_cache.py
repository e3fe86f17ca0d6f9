"""Keep work on disk between runs of the command.

Compiled programs go to JAX's own cache. The latest CAD models are kept as JSON, since OpenCASCADE
is slow to load.
"""

import contextlib
import hashlib
import json
import os
import re
import stat
import sys
import warnings
from collections.abc import Callable
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import TYPE_CHECKING

import platformdirs

if TYPE_CHECKING:
    from ..geometry.geometry import Geometry

# These formats are quick to read, or refer to other files that could change.
NOT_KEPT = (".json", ".vtm", ".pvtu", ".pvtp", ".inp", ".bdf", ".nas", ".fem")
KERNELS = ("cadquery-ocp", "cadquery-ocp-novtk")
SUBFOLDER = "igs_jax_cache"  # The folder that a user names may hold other things.
ENTRY = re.compile("[0-9a-f]{40}")
PROGRAM_BYTES = 64 * 2**20  # A run takes about 2 MB. JAX lists all entries whenever it adds one.
MODELS_KEPT = 20
LARGEST_MODEL = 50 * 2**20  # bytes


def is_private(folder: Path) -> bool:
    """Whether no other user can write to it, or put another folder in its place.

    That matters because loading a compiled program runs its code.
    """
    if sys.platform == "win32":  # Its modes say nothing, and a user's own folders are private.
        return folder.resolve().is_relative_to(Path.home().resolve())
    import grp
    import pwd

    def is_own_group(number: int) -> bool:
        try:
            group = grp.getgrgid(number)
            return not group.gr_mem and group.gr_name == pwd.getpwuid(os.getuid()).pw_name
        except KeyError:
            return False

    folder = folder.resolve()
    for path in (folder, *folder.parents):
        status = path.stat()
        is_open = status.st_mode & stat.S_IWOTH or (
            status.st_mode & stat.S_IWGRP and not is_own_group(status.st_gid)
        )
        # In a sticky folder, such as /tmp, only an entry's owner can replace it.
        is_sticky = path != folder and status.st_mode & stat.S_ISVTX
        if status.st_uid not in (0, os.getuid()) or (is_open and not is_sticky):
            return False
    return True


def _own_folder() -> Path | None:
    given = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    if given is None:
        folder = platformdirs.user_cache_path("igs_jax", appauthor=False)
    elif given and "://" not in given:
        folder = Path(given, SUBFOLDER)
    else:
        return None
    parts = [folder, folder / "programs", folder / "models"]
    for part in parts:
        part.mkdir(mode=0o700, parents=True, exist_ok=True)
    if all(map(is_private, parts)):
        return folder
    warnings.warn(
        f"other users can write to {folder} or a folder above it, so compiled code is not kept. "
        "Set JAX_COMPILATION_CACHE_DIR to a folder of your own.",
        stacklevel=1,
    )
    return None


def enable() -> None:
    import jax

    try:
        folder = _own_folder()
    except (OSError, RuntimeError):  # With no home to write to, just compile.
        folder = None
    jax.config.update("jax_compilation_cache_dir", folder and str(folder / "programs"))
    jax.config.update("jax_compilation_cache_max_size", PROGRAM_BYTES)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)


def _folder_in_use() -> Path | None:
    import jax

    folder = jax.config.values["jax_compilation_cache_dir"]
    return Path(folder) if folder else None


def _model_file(description: bytes) -> Path | None:
    """Where to keep a model. Its name depends on our source too, since that has converted it."""
    if (programs := _folder_in_use()) is None:
        return None
    state = hashlib.blake2b(description, digest_size=20)
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        state.update(source.read_bytes())
    return programs.with_name("models") / state.hexdigest()


def _keep(path: Path, content: bytes) -> None:
    from ..io.files import atomic

    with contextlib.suppress(OSError):
        with atomic(path) as scratch:
            scratch.write_bytes(hashlib.sha256(content).digest() + content)
            scratch.chmod(0o600)
        entries = [each for each in path.parent.iterdir() if ENTRY.fullmatch(each.name)]
        for old in sorted(entries, key=os.path.getmtime)[:-MODELS_KEPT]:
            if _content(old) is not None:  # Only we write this checksum.
                old.unlink()


def _content(path: Path) -> bytes | None:
    whole = path.read_bytes()
    return whole[32:] if hashlib.sha256(whole[32:]).digest() == whole[:32] else None


def _kept(path: Path) -> bytes | None:
    content = None
    with contextlib.suppress(OSError):
        content = _content(path)
        path.touch()
    return content


def stored_model(source: Path, choice: object, read: Callable[[], "Geometry"]) -> "Geometry":
    """Read a CAD file or a mesh, or take an earlier run's result with the same warnings."""
    from ..io import geometry_json

    is_kept = source.suffix.lower() not in NOT_KEPT and source.is_file()
    content = source.read_bytes() if is_kept and source.stat().st_size < LARGEST_MODEL else b""
    # An assembly may refer to other files, which could change on their own.
    if not content or re.search(b"DOCUMENT_FILE|EXTERNAL_", content):
        return read()
    kernels = [each for each in map(_installed, KERNELS) if each]
    if (path := _model_file(repr((source, choice, kernels)).encode() + content)) is None:
        return read()
    if (kept := _kept(path)) is not None:
        document, messages = json.loads(kept)
        for message in messages:
            warnings.warn(message, stacklevel=1)
        return geometry_json.from_document(document)
    caught = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            geometry = read()
    finally:
        for each in caught:
            warnings.warn(each.message, stacklevel=1)
    messages = [str(each.message) for each in caught]
    _keep(path, json.dumps([geometry_json.to_document(geometry), messages]).encode())
    return geometry


def _installed(name: str) -> str | None:
    try:
        return f"{name} {version(name)}"
    except PackageNotFoundError:
        return None


def drop_damaged_entry(warning: str) -> bool:
    """Delete the cache entry that a warning of JAX names, and say whether there was one.

    A run that is killed can leave half an entry, which JAX never writes over. The warning names
    only the function, so all of that function's entries go.
    """
    found = re.match(r"Error reading persistent compilation cache entry for '(\w+)'", warning)
    if found is None or (folder := _folder_in_use()) is None:
        return False
    entries = list(folder.glob(f"{found[1]}-*-cache"))
    try:
        for entry in entries:
            entry.unlink(missing_ok=True)
    except OSError:
        return False
    return bool(entries)
