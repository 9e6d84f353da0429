"""Keeps linear algebra on the thread that calls it.

The stages cut their work into blocks and run those side by side. Threads within BLAS would oversubscribe the
CPUs, burn CPU time while they wait, and make results depend on their number.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager

SINGLE_THREADED = dict.fromkeys(
    (
        "OPENBLAS_NUM_THREADS",
        "OMP_NUM_THREADS",
        "MKL_NUM_THREADS",
        "BLIS_NUM_THREADS",
        "VECLIB_MAXIMUM_THREADS",
    ),
    "1",
)


def pin_blas() -> None:
    """Pin the loaded libraries and, through the environment, those that load later (as SciPy's does)."""
    from threadpoolctl import threadpool_limits

    os.environ.update(SINGLE_THREADED)
    threadpool_limits(limits=1)


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """`pin_blas` for the length of the block."""
    from threadpoolctl import ThreadpoolController, threadpool_info

    environment_before = {name: os.environ.get(name) for name in SINGLE_THREADED}
    threads_before = {library["filepath"]: library["num_threads"] for library in threadpool_info()}
    pin_blas()
    try:
        yield
    finally:
        for name, value in environment_before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value
        usual_threads = max(threads_before.values(), default=1)
        if usual_threads > 1:
            for library in ThreadpoolController().lib_controllers:
                library.set_num_threads(threads_before.get(library.filepath, usual_threads))
