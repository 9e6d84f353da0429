"""Whether this CPU has the instructions that the installed finufft was built with."""

import functools
import platform
import signal
import subprocess
import sys

_TRIAL = """
import resource, finufft, numpy
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
finufft.nufft2d1(*numpy.zeros((2, 9), "f"), numpy.ones(9, "F"), (8, 8), eps=1e-3, nthreads=1)
"""


@functools.cache
def finufft_fault() -> str | None:
    """What would kill this process at its first non-uniform FFT, and the fix; None if nothing would."""
    if not (missing := _missing_instructions()):
        return None
    # An older wheel or a local build does without them, and an illegal instruction cannot be caught.
    trial = subprocess.run([sys.executable, "-P", "-c", _TRIAL], capture_output=True, check=False)
    if trial.returncode != -signal.SIGILL:
        return None
    return (
        f"The CPU of {platform.node()} lacks {', '.join(missing)}, which the installed finufft needs. "
        "Use a newer node, or install the last finufft that runs on any: pip install finufft==2.3.1"
    )


def _missing_instructions() -> list[str]:
    if platform.machine() != "x86_64":
        return []
    from llvmlite.binding import get_host_cpu_features

    features = get_host_cpu_features()
    return [name.upper() for name in ("avx2", "fma", "bmi2") if not features.get(name)]
