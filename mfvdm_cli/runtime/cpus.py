"""Finds how many CPUs this job was given, which on a cluster is seldom as many as the machine has."""

import math
import os
import resource
from collections.abc import Iterator, Mapping
from pathlib import Path, PurePosixPath

from mfvdm_cli.errors import MfvdmError

# The address space that is taken before any data are loaded: once by the libraries, and again by each
# thread, for its stack, its heap and its BLAS buffers.
_LIBRARIES_MIB = 512
_THREAD_MIB = 144


def choose_thread_count(requested: int | None) -> int:
    """Return the number of threads to start: `requested`, or by default one for each of the job's CPUs.

    The threads must fit under any cap on address space (`ulimit -v`), because BLAS hangs when it meets the
    cap. The default is lowered to fit, and a request that does not fit is refused.
    """
    cap_bytes, _ = resource.getrlimit(resource.RLIMIT_AS)
    if cap_bytes == resource.RLIM_INFINITY:
        return requested or count_available_cpus()
    cap_mib = cap_bytes // 2**20
    threads_needed = requested or 1
    threads_that_fit = (cap_mib - _LIBRARIES_MIB) // _THREAD_MIB
    if threads_that_fit < threads_needed:
        needed_mib = _LIBRARIES_MIB + threads_needed * _THREAD_MIB
        raise MfvdmError(
            f"Memory is capped at {cap_mib} MiB (ulimit -v), but --threads {threads_needed} needs "
            f"{needed_mib} MiB before any data are loaded. Raise the cap."
        )
    if requested:
        return requested
    # By default, half of the room is left for the data.
    return min(count_available_cpus(), max(threads_that_fit // 2, 1))


def count_available_cpus(environment: Mapping[str, str] = os.environ, root: Path = Path("/")) -> int:
    """Count the CPUs that the affinity mask, every cgroup quota and Slurm all allow this process.

    `root` is the folder that holds `proc/` and `sys/`. Tests give another.
    """
    limits = [os.cpu_count() or 1, *_read_cgroup_limits(root)]
    if hasattr(os, "sched_getaffinity"):
        limits.append(len(os.sched_getaffinity(0)))
    slurm_limit = _read_slurm_limit(environment)
    if slurm_limit is not None:
        limits.append(slurm_limit)
    return min(limits)


def _read_slurm_limit(environment: Mapping[str, str]) -> int | None:
    for name in ("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE"):
        value = environment.get(name, "")
        if value.isdecimal() and int(value) > 0:
            return int(value)
    return None


def _read_cgroup_limits(root: Path) -> Iterator[int]:
    """Yield the quota, rounded up to whole CPUs, of each cgroup that limits this process."""
    for folder in _find_cgroup_folders(root):
        try:
            quota_us, period_us = _read_quota_and_period(folder)
        except (OSError, ValueError):
            # This group has no CPU controller, or its quota is the word "max".
            continue
        if quota_us > 0 and period_us > 0:
            yield math.ceil(quota_us / period_us)


def _read_quota_and_period(folder: Path) -> tuple[int, int]:
    """Read how many microseconds of CPU time a cgroup may use in each period, and the period's length."""
    version_2_file = folder / "cpu.max"
    if version_2_file.exists():
        quota, period = version_2_file.read_text().split()
    else:
        quota = (folder / "cpu.cfs_quota_us").read_text()
        period = (folder / "cpu.cfs_period_us").read_text()
    return int(quota), int(period)


def _find_cgroup_folders(root: Path) -> Iterator[Path]:
    """Yield the folders of this process's cgroups and of their ancestors, in both versions of cgroups."""
    try:
        memberships = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for membership in memberships:
        # Each line has the form ID:CONTROLLERS:GROUP.
        _, _, after_id = membership.partition(":")
        controllers, _, group_name = after_id.partition(":")
        group = PurePosixPath(group_name.lstrip("/"))
        for mount in _find_cpu_mounts(root / "sys/fs/cgroup", controllers):
            for ancestor in (group, *group.parents):
                yield mount / ancestor


def _find_cpu_mounts(top: Path, controllers: str) -> list[Path]:
    """List the folders under `top` where a hierarchy with these controllers may keep CPU quotas."""
    if controllers == "":
        # Version 2 has one hierarchy for all controllers.
        return [top, top / "unified"]
    if "cpu" not in controllers.split(","):
        return []
    # A mount's name may list the controllers in another order, or only one of them.
    return [mount for mount in top.glob("*cpu*") if "cpu" in mount.name.split(",")]
