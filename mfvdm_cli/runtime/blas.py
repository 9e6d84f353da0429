"""Keeps linear algebra on the thread that calls it.

The stages cut their work into blocks and run those side by side. If the linear algebra library (BLAS) started
threads of its own, they would compete for the CPUs, burn CPU time while they wait, and make the results
depend on their number.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager

# These environment variables limit each common BLAS library to one thread, if they are set before it loads.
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
    """Limit BLAS to one thread, both in the libraries that are loaded and in those that will load later.

    SciPy brings a BLAS of its own, which may load at any time.
    """
    from threadpoolctl import threadpool_limits

    os.environ.update(SINGLE_THREADED)
    threadpool_limits(limits=1)


@contextmanager
def limit_blas_to_one_thread() -> Iterator[None]:
    """Limit BLAS to one thread within the block, and restore the earlier settings afterwards."""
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
        # A library that was loaded within the block gets as many threads as the others had.
        usual_threads = max(threads_before.values(), default=1)
        if usual_threads > 1:
            for library in ThreadpoolController().lib_controllers:
                library.set_num_threads(threads_before.get(library.filepath, usual_threads))
