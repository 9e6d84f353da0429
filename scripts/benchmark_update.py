#!/usr/bin/env python3
"""Compare the time of an update that brings a tenth more rows with that of a whole run on all rows.

PARTICLES is a STAR file. Each run is a process of its own. Further arguments, such as --classes 50
--threads 2, are passed on to all of them.
"""

import os
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import click

from mfvdm_cli.files.formats.star import write_star
from mfvdm_cli.files.particles.tables import read_particle_tables


def time_run(name, *arguments):
    """Call `mfvdm run`, print what it took under `name`, and return its wall and CPU seconds."""
    start = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, "-P", "-m", "mfvdm_cli", "run", *map(str, arguments), "-q"],
        stdout=subprocess.DEVNULL,
    )
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise click.ClickException(f"{name} failed with status {process.returncode}.")
    wall_seconds = time.perf_counter() - start
    cpu_seconds = usage.ru_utime + usage.ru_stime
    # macOS counts bytes, and Linux kibibytes.
    peak_bytes = usage.ru_maxrss if sys.platform == "darwin" else usage.ru_maxrss * 1024
    click.echo(f"{name:32}{wall_seconds:9.1f}{cpu_seconds:9.1f}{peak_bytes / 1e9:9.2f}")
    return wall_seconds, cpu_seconds


@click.command(help=__doc__, context_settings={"ignore_unknown_options": True})
@click.argument("particles", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.argument("options", nargs=-1, type=click.UNPROCESSED)
@click.option("--keep", type=click.Path(path_type=Path), help="Keep the results in this new folder.")
def main(particles, options, keep):
    """Start a live run on the first rows, update it with the rest, and time a whole run beside that."""
    if keep and keep.exists():
        raise click.UsageError(f"{keep} exists, and a resumed run would be timed wrongly; name a new folder.")
    tables = read_particle_tables(particles)
    count = len(tables.rows)
    first_count = round(count / 1.1)
    with ExitStack() as stack:
        folder = keep or Path(stack.enter_context(tempfile.TemporaryDirectory()))
        folder.mkdir(parents=True, exist_ok=True)
        first_table = folder / "first.star"
        first_rows = tables.rows.take(slice(first_count))
        write_star(first_table, replace(tables, rows=first_rows).blocks())
        live = ("-o", folder / "live", "--update", *options)
        click.echo(f"{'':32}{'wall s':>9}{'CPU s':>9}{'peak GB':>9}")
        time_run(f"start on {first_count:,} rows", first_table, "--root", particles.parent, *live)
        update_wall, update_cpu = time_run(f"update by {count - first_count:,} rows", particles, *live)
        whole_wall, whole_cpu = time_run(
            f"whole run on {count:,} rows", particles, "-o", folder / "whole", *options
        )
    click.echo(f"{'update over whole run':32}{update_wall / whole_wall:9.2f}{update_cpu / whole_cpu:9.2f}")


if __name__ == "__main__":
    main()
