"""The one way in which inner loops are compiled."""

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

from mfvdm_cli.kernels.cache import code_digest, sealed_folder, writable_root
from mfvdm_cli.kernels.notices import compile_listeners

Function = Callable[..., Any]

# No "nnan" or "ninf": kernels use -inf for "nothing yet".
_OPTIONS = {"nogil": True, "fastmath": {"contract", "reassoc", "nsz", "arcp"}, "error_model": "numpy"}
_COMPILING = threading.Lock()


def kernel(function: Function) -> Function:
    """Compile on first call, release the GIL, and keep the machine code wherever a cache can be written."""
    digest = code_digest(function)  # now: the files may be replaced while this process runs
    signature = inspect.signature(function)
    argument_count = len(signature.parameters)
    by_kinds: dict[tuple[Any, ...], Function] = {}

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        if keywords or len(arguments) != argument_count:
            bound = signature.bind(*arguments, **keywords)
            bound.apply_defaults()
            arguments = bound.args
        kinds = tuple(map(_kind, arguments))
        if kinds not in by_kinds:
            with _COMPILING:
                by_kinds[kinds] = for_types(tuple(map(numba.typeof, arguments)))
        return by_kinds[kinds](*arguments)

    for_types = functools.cache(functools.partial(_compiled, function, digest))
    overload(call, jit_options=_OPTIONS, strict=False)(lambda *_, **__: function)  # for calls from kernels
    return call


def inlined(function: Function) -> Function:
    """For a part of a kernel that passes vectors, which must stay in their registers."""
    return register_jitable(forceinline=True, _nrt=False, **_OPTIONS)(function)


def _kind(value: Any) -> Any:
    """What decides a value's numba type. For an array this is far quicker to find than the type itself."""
    if (kind := type(value)) is np.ndarray:
        return value.dtype, value.ndim, value.flags.num
    is_plain = kind in (float, bool, np.float32) or (kind is int and value.bit_length() < 64)
    return kind if is_plain else numba.typeof(value)


def _compiled(function: Function, digest: str | None, types: tuple[Any, ...]) -> Function:
    compiled = None
    if digest is not None:
        # Whatever goes wrong here costs a compilation. A fault in the kernel itself comes again below.
        with suppress(Exception), sealed_folder(function, digest, repr(types)) as folder:
            if not any(folder.iterdir()):
                for listener in compile_listeners:
                    listener(writable_root() is not None)
            compiled = _caching_in(folder, function)
            compiled.compile(types)
    if compiled is not None and types in compiled.signatures:
        return compiled
    return numba.njit(**_OPTIONS)(function)


def _caching_in(folder: Path, function: Function) -> Any:
    usual = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(folder)
    try:
        compiled = numba.njit(cache=True, **_OPTIONS)(function)
    finally:
        numba.config.CACHE_DIR = usual
    if not Path(compiled.stats.cache_path).is_relative_to(folder):
        raise OSError(f"numba would cache outside {folder}")
    return compiled
