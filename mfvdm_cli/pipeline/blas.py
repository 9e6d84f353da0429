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


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Pin the libraries that are loaded, and through the environment those that load later, as SciPy's does."""
    from threadpoolctl import ThreadpoolController

    environment_before = {name: os.environ.get(name) for name in SINGLE_THREADED}
    loaded = ThreadpoolController()
    threads_before = {library.filepath: library.num_threads for library in loaded.lib_controllers}
    os.environ.update(SINGLE_THREADED)
    loaded.limit(limits=1)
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
