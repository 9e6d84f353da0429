"""Where machine code is kept.

Numba's cache shares one index between all versions, CPUs and argument types of a function, and a failed
or concurrent write can point it at the wrong code. So each combination gets a folder of its own, in which
there is no wrong code to point at, and a checksum that shows damage.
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

_KERNELS = Path(__file__).absolute().parent
_IMPORT = re.compile(rb"^\s*(?:from|import) (mfvdm_cli[\w.]*)", re.MULTILINE)
_SEAL = "checksum"
_HARMLESS_SETTINGS = ("NUMBA_CACHE_DIR", "NUMBA_NUM_THREADS")  # they differ between users, but change no code


def code_digest(function: Callable[..., Any]) -> str | None:
    """Of the function's module and all that it imports of mfvdm. None if that does not settle its code."""
    if function.__closure__:
        return None
    try:
        pending = [Path(inspect.getfile(function))]
        sources = dict[Path, bytes]()
        while pending:
            if (path := pending.pop()) not in sources:
                sources[path], imported = _source(path)
                pending += imported
    except OSError:
        return None
    return _digest(*sources.values())


@functools.cache
def _source(path: Path) -> tuple[bytes, list[Path]]:
    """A module's digest, and the files of mfvdm that it imports. A package stands for all in it."""
    text = path.read_bytes()
    imported = []
    for name in _IMPORT.findall(text):
        place = _KERNELS.parents[1].joinpath(*name.decode().split("."))
        imported += sorted(place.rglob("*.py")) if place.is_dir() else [place.with_suffix(".py")]
    return hashlib.sha256(text).digest(), imported


@contextmanager
def sealed_folder(function: Callable[..., Any], digest: str, types: str) -> Iterator[Path]:
    """A folder for this one compilation: as the last block that ended well left it, or else empty.

    What another cache holds is copied in, because numba reads only from folders that it could write to.
    """
    name = f"{function.__name__}-{_digest(inspect.getfile(function), function.__qualname__)}"
    entry = Path(name, digest, _digest(types, *_toolchain()))
    with ExitStack() as stack:
        root = writable_root() or Path(stack.enter_context(tempfile.TemporaryDirectory()))
        folder = root / entry
        if (checksum := _verified_checksum(folder)) is None:
            for path in [folder, *(path for path in (root / name).glob("*") if path.name != digest)]:
                shutil.rmtree(path, ignore_errors=True)
            folder.mkdir(parents=True, exist_ok=True)
            if _checksum(folder) != _digest():
                raise OSError(f"{folder} is another user's, or another process is filling it")
            _copy_built([other / entry for other in _roots()], folder)
        yield folder
        if (written := _checksum(folder)) != checksum:
            (folder / _SEAL).write_text(written)


def _copy_built(candidates: list[Path], folder: Path) -> None:
    """Only the bytes are copied: the permissions may be those of a read-only install."""
    if (built := next(filter(_verified_checksum, candidates), None)) is not None:
        for path in built.rglob("*.nb[ic]"):
            (copy := folder / path.relative_to(built)).parent.mkdir(exist_ok=True)
            copy.write_bytes(path.read_bytes())
        if _checksum(folder) != _verified_checksum(built):
            raise OSError(f"{built} changed while it was copied")


def _roots() -> list[Path]:
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    parents = filter(None, (numba.config.CACHE_DIR, _KERNELS / "__pycache__", user_cache))
    return [Path(parent, "mfvdm-kernels").absolute() for parent in parents]


def writable_root() -> Path | None:
    """The first that takes files of NUMBA_CACHE_DIR, the package's folder and the user's cache."""
    for root in _roots():
        with suppress(OSError):
            root.mkdir(parents=True, exist_ok=True)
            if os.access(root, os.W_OK):
                return root
    return None


def _toolchain() -> list[str]:
    names = sorted(
        name for name in os.environ if name.startswith("NUMBA_") and name not in _HARMLESS_SETTINGS
    )
    settings = [f"{name}={os.environ[name]}" for name in names]
    cpu = binding.get_process_triple(), binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten()
    return [sys.version, numba.__version__, llvmlite.__version__, np.__version__, *cpu, *settings]


def _verified_checksum(folder: Path) -> str | None:
    with suppress(OSError, ValueError):
        if (checksum := (folder / _SEAL).read_text()) == _checksum(folder):
            return checksum
    return None


def _checksum(folder: Path) -> str:
    return _digest(*(path.read_bytes() for path in sorted(folder.rglob("*.nb[ic]"))))


def _digest(*parts: str | bytes) -> str:
    return hashlib.sha256(b"\0".join(map(os.fsencode, parts))).hexdigest()[:20]
