#!/usr/bin/env python3
"""Time an update that brings a tenth more rows against a whole run on all rows of PARTICLES, a STAR file.

Each is a process of its own. Further arguments, such as --classes 50 --threads 2, go to both.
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


def timed(name, *arguments):
    """Run mfvdm, print what it took, and return its wall and CPU seconds."""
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
    peak_gb = usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e9 / 1024)
    click.echo(f"{name:32}{wall_seconds:9.1f}{cpu_seconds:9.1f}{peak_gb:9.2f}")
    return wall_seconds, cpu_seconds


@click.command(help=__doc__, context_settings={"ignore_unknown_options": True})
@click.argument("particles", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.argument("options", nargs=-1, type=click.UNPROCESSED)
@click.option("--keep", type=click.Path(path_type=Path), help="A new folder to keep the results in.")
def main(particles, options, keep):
    if keep and keep.exists():
        raise click.UsageError(f"{keep} exists, and a resumed run would be timed wrongly; name a new folder.")
    tables = read_particle_tables(particles)
    count = len(tables.rows)
    first = round(count / 1.1)
    with ExitStack() as stack:
        folder = keep or Path(stack.enter_context(tempfile.TemporaryDirectory()))
        folder.mkdir(parents=True, exist_ok=True)
        write_star(folder / "first.star", replace(tables, rows=tables.rows.take(slice(first))).blocks())
        live = ("-o", folder / "live", "--update", *options)
        click.echo(f"{'':32}{'wall s':>9}{'CPU s':>9}{'peak GB':>9}")
        timed(f"start on {first:,} rows", folder / "first.star", "--root", particles.parent, *live)
        update = timed(f"update by {count - first:,} rows", particles, *live)
        whole = timed(f"whole run on {count:,} rows", particles, "-o", folder / "whole", *options)
    click.echo(f"{'update over whole run':32}{update[0] / whole[0]:9.2f}{update[1] / whole[1]:9.2f}")


if __name__ == "__main__":
    main()
