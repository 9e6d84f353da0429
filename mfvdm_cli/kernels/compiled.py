"""The decorators with which all inner loops of mfvdm are compiled to machine code."""

import functools
import inspect
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.extending import overload, register_jitable

from mfvdm_cli.kernels.cache import digest_source, find_writable_root, open_cache_folder
from mfvdm_cli.kernels.notices import compile_listeners

Function = Callable[..., Any]

# The compiler may fuse and reorder floating-point operations. It may not assume that all values are finite
# ("nnan" and "ninf"), because kernels use -inf to mean that nothing has been found yet.
_NUMBA_OPTIONS = {
    "nogil": True,
    "fastmath": {"contract", "reassoc", "nsz", "arcp"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,  # No kernel is called from C, and that entry point takes time to compile.
}
# One thread compiles at a time, since a compilation changes numba's global cache folder for a moment.
_COMPILE_LOCK = threading.Lock()


def kernel(function: Function) -> Function:
    """Make a function a kernel, which numba compiles when it is first called with each set of argument types.

    The machine code is kept for later runs wherever a cache can be written. A kernel releases Python's global
    lock, so threads can run it side by side. It does not check array bounds. Kernels may call each other.
    """
    # The digest is taken on import, because the source files may be replaced while this process runs.
    source_digest = digest_source(function)
    compile_for_types = functools.cache(functools.partial(_compile, function, source_digest))
    signature = inspect.signature(function)
    argument_count = len(signature.parameters)
    compiled_by_key: dict[tuple[Any, ...], Function] = {}

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        if keywords or len(arguments) != argument_count:
            bound = signature.bind(*arguments, **keywords)
            bound.apply_defaults()
            arguments = bound.args
        key = tuple(map(_make_type_key, arguments))
        if key not in compiled_by_key:
            with _COMPILE_LOCK:
                compiled_by_key[key] = compile_for_types(tuple(map(numba.typeof, arguments)))
        return compiled_by_key[key](*arguments)

    # This tells numba to compile the plain function wherever another kernel calls the wrapper.
    overload(call, jit_options=_NUMBA_OPTIONS, strict=False)(lambda *_, **__: function)
    return call


def inlined(function: Function) -> Function:
    """Make a function a part of the kernels that call it, into which the compiler always copies it.

    The vectors of `lanes.py` and `pairs.py` then stay in the processor's registers across the call. Such a
    function cannot allocate arrays.
    """
    return register_jitable(forceinline=True, _nrt=False, **_NUMBA_OPTIONS)(function)


def subroutine(function: Function) -> Function:
    """Make a function that only kernels call, and that is too long to be copied into each of them.

    Like an `inlined` function, it cannot allocate arrays, which makes it quicker to compile and to call.
    """
    return register_jitable(_nrt=False, **_NUMBA_OPTIONS)(function)


def as_kernel_array(values: np.ndarray, dtype: type = np.float32) -> np.ndarray:
    """Return the values as a contiguous, writable array of this type, copying them only if need be.

    A kernel is compiled anew for every other type or layout that it is given, even for a read-only array.
    """
    array: np.ndarray = np.ascontiguousarray(values, dtype)
    return array if array.flags.writeable else array.copy()


def _make_type_key(value: Any) -> Any:
    """Return a key that determines the value's numba type. It is far quicker to find than the type itself."""
    python_type = type(value)
    if python_type is np.ndarray:
        return value.dtype, value.ndim, value.flags.num
    if isinstance(value, tuple):
        return python_type, *map(_make_type_key, value)
    is_int64 = python_type is int and value.bit_length() < 64
    if is_int64 or python_type in (float, bool, np.float32):
        return python_type
    return numba.typeof(value)


def _compile(function: Function, source_digest: str | None, types: tuple[Any, ...]) -> Function:
    """Load or compile the function for these argument types, through the cache if it can be used."""
    compiled = None
    if source_digest is not None:
        # Whatever goes wrong with the cache only costs a compilation. An error in the kernel itself is not
        # lost here, since it is raised again when the uncached function below is called.
        with suppress(Exception), open_cache_folder(function, source_digest, repr(types)) as folder:
            if not any(folder.iterdir()):
                _announce_compilation()
            compiled = _make_caching_dispatcher(function, folder)
            compiled.compile(types)
    if compiled is not None and types in compiled.signatures:
        return compiled
    return numba.njit(**_NUMBA_OPTIONS)(function)


def _announce_compilation() -> None:
    for listener in compile_listeners:
        can_be_kept = find_writable_root() is not None
        listener(can_be_kept)


def _make_caching_dispatcher(function: Function, folder: Path) -> Any:
    """Let numba cache the function in `folder`, and raise OSError if it would cache elsewhere."""
    usual_folder = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(folder)
    try:
        dispatcher = numba.njit(cache=True, **_NUMBA_OPTIONS)(function)
    finally:
        numba.config.CACHE_DIR = usual_folder
    if not Path(dispatcher.stats.cache_path).is_relative_to(folder):
        raise OSError(f"numba would cache outside {folder}")
    return dispatcher
