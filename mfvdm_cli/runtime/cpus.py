"""How many CPUs this job was given, which on a cluster is seldom what the machine has."""

import math
import os
import resource
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path, PurePosixPath

from mfvdm_cli.errors import MfvdmError

# Address space taken before any data: by the libraries, and by a thread's stack, heap and BLAS buffers.
_LIBRARIES_MIB = 512
_THREAD_MIB = 144


def thread_count(requested: int | None) -> int:
    """`requested`, or else the job's CPUs, within any cap on address space: past that, BLAS hangs."""
    cap_bytes = resource.getrlimit(resource.RLIMIT_AS)[0]
    if cap_bytes == resource.RLIM_INFINITY:
        return requested or available_cpus()
    cap_mib = cap_bytes >> 20
    least = requested or 1
    fitting = (cap_mib - _LIBRARIES_MIB) // _THREAD_MIB
    if fitting < least:
        raise MfvdmError(
            f"Memory is capped at {cap_mib} MiB (ulimit -v), but --threads {least} needs "
            f"{_LIBRARIES_MIB + least * _THREAD_MIB} MiB before any data. Raise the cap."
        )
    return requested or min(available_cpus(), max(fitting // 2, 1))  # half is left for the data


def available_cpus(environment: Mapping[str, str] = os.environ, root: Path = Path("/")) -> int:
    """The least of the affinity mask, every cgroup quota above this process, and Slurm's grant."""
    return min(_affinity_cpus(), *_cgroup_cpus(root), *_slurm_cpus(environment), os.cpu_count() or 1)


def _affinity_cpus() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _slurm_cpus(environment: Mapping[str, str]) -> list[int]:
    for name in ("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE"):
        value = environment.get(name, "")
        if value.isdecimal() and int(value) > 0:
            return [int(value)]
    return []


def _cgroup_cpus(root: Path) -> Iterator[int]:
    for folder in _cgroup_folders(root):
        with suppress(OSError, ValueError):  # no such controller here, or the word "max"
            if (folder / "cpu.max").exists():
                quota, period = map(int, (folder / "cpu.max").read_text().split())
            else:
                quota, period = (int((folder / f"cpu.cfs_{n}_us").read_text()) for n in ("quota", "period"))
            if quota > 0 and period > 0:
                yield math.ceil(quota / period)


def _cgroup_folders(root: Path) -> Iterator[Path]:
    """This process's groups and their ancestors, in version 2 and in version 1 of cgroups."""
    try:
        memberships = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for membership in memberships:
        controllers, _, group = membership.partition(":")[2].partition(":")
        relative = PurePosixPath(group.lstrip("/"))
        for mount in _cpu_mounts(root / "sys/fs/cgroup", controllers):
            yield from (mount / ancestor for ancestor in (relative, *relative.parents))


def _cpu_mounts(top: Path, controllers: str) -> list[Path]:
    """A mount may name its controllers in another order than the process's list does, or only one of them."""
    if controllers == "":
        return [top, top / "unified"]
    if "cpu" not in controllers.split(","):
        return []
    return [mount for mount in top.glob("*cpu*") if "cpu" in mount.name.split(",")]
