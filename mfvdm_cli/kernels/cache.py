"""Keeps the machine code of compiled kernels between runs, without ever running the wrong code.

Numba's own cache shares one index between all versions, processors and argument types of a function. A write
that fails, or two at once, can point that index at the wrong code. Here each combination gets a folder of its
own, in which there is no wrong code to point at. A checksum in the folder shows whether it is damaged.

A folder's path is ROOT/kernel/source digest/digest of the argument types and the toolchain.
"""

import functools
import hashlib
import inspect
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from llvmlite import binding

_KERNELS_FOLDER = Path(__file__).absolute().parent
_OWN_IMPORT = re.compile(rb"^\s*(?:from|import) (mfvdm_cli[\w.]*)", re.MULTILINE)
_CHECKSUM_FILE = "checksum"
_NUMBA_FILES = "*.nb[ic]"  # These are numba's index and its machine code.
# These settings differ between users, but do not change the machine code.
_HARMLESS_SETTINGS = ("NUMBA_CACHE_DIR", "NUMBA_NUM_THREADS")


def digest_source(function: Callable[..., Any]) -> str | None:
    """Return a digest of the function's module and of all that it imports from mfvdm, directly or not.

    Returns None if the source does not determine the machine code, so that the function cannot be cached.
    That is so for a closure, and if a source file cannot be read.
    """
    if function.__closure__:
        return None
    digests: dict[Path, bytes] = {}
    try:
        pending = [Path(inspect.getfile(function))]
        while pending:
            path = pending.pop()
            if path not in digests:
                digests[path], imported = _read_module(path)
                pending += imported
    except OSError:
        return None
    return _digest(*digests.values())


@functools.cache
def _read_module(path: Path) -> tuple[bytes, list[Path]]:
    """Return the digest of a module's text, and the files of mfvdm that it imports.

    An imported package counts as all the files in it.
    """
    text = path.read_bytes()
    imported = []
    for name in _OWN_IMPORT.findall(text):
        location = _KERNELS_FOLDER.parents[1].joinpath(*name.decode().split("."))
        if location.is_dir():
            imported += sorted(location.rglob("*.py"))
        else:
            imported.append(location.with_suffix(".py"))
    return hashlib.sha256(text).digest(), imported


@contextmanager
def open_cache_folder(function: Callable[..., Any], source_digest: str, types: str) -> Iterator[Path]:
    """Provide the folder in which numba may cache this function, for these argument types.

    The folder either holds machine code whose checksum is right, or is empty. If the `with` block ends
    without an error, the checksum is brought up to date. If no cache can be written, the folder is a
    temporary one.

    Code that only another cache holds, such as that of a read-only install, is copied in. Numba reads only
    from folders that it could also write to. Raises OSError if the folder cannot be made safe to use.
    """
    kernel_name = f"{function.__name__}-{_digest(inspect.getfile(function), function.__qualname__)}"
    relative_path = Path(kernel_name, source_digest, _digest(types, *_describe_toolchain()))
    with ExitStack() as stack:
        root = find_writable_root()
        if root is None:
            root = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        folder = root / relative_path
        checksum_before = _read_verified_checksum(folder)
        if checksum_before is None:
            _remove_other_versions(root / kernel_name, source_digest)
            _make_empty_folder(folder)
            _copy_from_other_cache([other_root / relative_path for other_root in _list_roots()], folder)
        yield folder
        checksum = _compute_checksum(folder)
        if checksum != checksum_before:
            (folder / _CHECKSUM_FILE).write_text(checksum)


def _remove_other_versions(kernel_folder: Path, source_digest: str) -> None:
    """Remove the machine code that was compiled from other versions of a kernel's source."""
    for version in list(kernel_folder.glob("*")):
        if version.name != source_digest:
            shutil.rmtree(version, ignore_errors=True)


def _make_empty_folder(folder: Path) -> None:
    """Create the folder afresh, and raise OSError if it still holds machine code."""
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True, exist_ok=True)
    checksum_of_nothing = _digest()
    if _compute_checksum(folder) != checksum_of_nothing:
        raise OSError(f"{folder} is another user's, or another process is filling it")


def _copy_from_other_cache(sources: list[Path], folder: Path) -> None:
    """Copy the machine code from the first of the folders `sources` that is intact, if there is one."""
    intact_sources = (source for source in sources if _read_verified_checksum(source))
    source = next(intact_sources, None)
    if source is None:
        return
    for path in source.rglob(_NUMBA_FILES):
        copy = folder / path.relative_to(source)
        copy.parent.mkdir(exist_ok=True)
        # Only the bytes are copied, since the permissions may be those of a read-only install.
        copy.write_bytes(path.read_bytes())
    if _compute_checksum(folder) != _read_verified_checksum(source):
        raise OSError(f"{source} changed while it was copied")


def _list_roots() -> list[Path]:
    """List the places where a cache may be, in order of preference."""
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    parents = (numba.config.CACHE_DIR, _KERNELS_FOLDER / "__pycache__", user_cache)
    return [Path(parent, "mfvdm-kernels").absolute() for parent in parents if parent]


def find_writable_root() -> Path | None:
    """Return the first cache that can be written to, creating it if need be, or None if there is none.

    The caches are tried under NUMBA_CACHE_DIR, in this package's folder, and in the user's cache folder.
    """
    for root in _list_roots():
        with suppress(OSError):
            root.mkdir(parents=True, exist_ok=True)
            if os.access(root, os.W_OK):
                return root
    return None


def _describe_toolchain() -> list[str]:
    """List all that decides the machine code besides the source: versions, processor and numba's settings."""
    versions = [sys.version, numba.__version__, llvmlite.__version__, np.__version__]
    processor = [
        binding.get_process_triple(),
        binding.get_host_cpu_name(),
        binding.get_host_cpu_features().flatten(),
    ]
    settings = [
        f"{name}={os.environ[name]}"
        for name in sorted(os.environ)
        if name.startswith("NUMBA_") and name not in _HARMLESS_SETTINGS
    ]
    return versions + processor + settings


def _read_verified_checksum(folder: Path) -> str | None:
    """Return the checksum that is stored in a folder if the folder's files match it, and else None."""
    with suppress(OSError, ValueError):
        stored = (folder / _CHECKSUM_FILE).read_text()
        if stored == _compute_checksum(folder):
            return stored
    return None


def _compute_checksum(folder: Path) -> str:
    return _digest(*(path.read_bytes() for path in sorted(folder.rglob(_NUMBA_FILES))))


def _digest(*parts: str | bytes) -> str:
    """Return a hash of the parts that is short enough for a folder's name."""
    joined = b"\0".join(os.fsencode(part) for part in parts)
    return hashlib.sha256(joined).hexdigest()[:20]
