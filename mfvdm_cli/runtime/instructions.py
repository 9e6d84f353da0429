"""Checks that this CPU has the instructions that the installed finufft was built with.

finufft is the library of non-uniform FFTs by which maps are projected.
"""

import functools
import platform
import signal
import subprocess
import sys

# This program runs one tiny transform. It leaves no core dump if the CPU cannot do so.
_TRIAL = """
import resource, finufft, numpy
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
finufft.nufft2d1(*numpy.zeros((2, 9), "f"), numpy.ones(9, "F"), (8, 8), eps=1e-3, nthreads=1)
"""


@functools.cache
def find_finufft_fault() -> str | None:
    """Return a message with a remedy if finufft would kill this process, and None if it will run."""
    missing = _find_missing_instructions()
    if not missing:
        return None
    # An older wheel or a local build does without these instructions, so only a trial can tell. It runs in
    # another process, because an illegal instruction cannot be caught.
    trial = subprocess.run([sys.executable, "-P", "-c", _TRIAL], capture_output=True, check=False)
    if trial.returncode != -signal.SIGILL:
        return None
    return (
        f"The CPU of {platform.node()} lacks {', '.join(missing)}, which the installed finufft needs. "
        "Use a newer node, or install the last finufft that runs on any CPU: pip install finufft==2.3.1"
    )


def _find_missing_instructions() -> list[str]:
    if platform.machine() != "x86_64":
        return []
    from llvmlite.binding import get_host_cpu_features

    features = get_host_cpu_features()
    return [name.upper() for name in ("avx2", "fma", "bmi2") if not features.get(name)]
