"""Options that most commands share: what to write, how much to say and how to compute."""

import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import click

from mfvdm_cli.commands.sections import COMPUTING, option_in

# A command's function, before or after options have been added to it.
Command = Callable[..., Any]

MAX_THREADS = 1024

overwrite_option = click.option("--overwrite", is_flag=True, help="Replace outputs that already exist.")
json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON in place of the table.")
graph_output_option = click.option(
    "-o",
    "--output",
    required=True,
    metavar="GRAPH",
    help="Write the graph to this .npz or .star file. Give - to write it to a pipe.",
)

_RUNTIME_OPTIONS = (
    option_in(
        COMPUTING,
        "--seed",
        type=click.IntRange(0, 2**32 - 1),
        default=0,
        show_default=True,
        metavar="S",
        help="Start the random numbers from this seed. The same seed gives the same files.",
    ),
    option_in(
        COMPUTING,
        "--threads",
        type=click.IntRange(1, MAX_THREADS),
        metavar="N",
        help="Compute on this many threads.  [default: one for each CPU that this job was given]",
    ),
    option_in(
        COMPUTING,
        "--processes",
        type=click.IntRange(1, MAX_THREADS),
        metavar="N",
        help="Spread the threads over this many processes.  "
        "[default: one process for up to 8 threads; above that, one for every 4 threads]",
    ),
    click.option("-q", "--quiet", is_flag=True, help="Show only warnings and errors, and no progress."),
    click.option(
        "-v", "--verbose", is_flag=True, help="Also show the likelihoods and the numbers of templates."
    ),
    option_in(
        COMPUTING,
        "--scheduler",
        metavar="ADDRESS",
        help="Compute on the Dask cluster whose scheduler has this address.",
    ),
    option_in(
        COMPUTING,
        "--scheduler-file",
        type=click.Path(dir_okay=False, path_type=Path),
        help="Compute on the Dask cluster whose scheduler wrote this file.",
    ),
    option_in(
        COMPUTING,
        "--scratch",
        type=click.Path(file_okay=False, path_type=Path),
        metavar="DIR",
        help="Keep temporary files in this folder.  "
        "[default: $TMPDIR; with Dask, the output folder or the working folder]",
    ),
    # This option is for tests and experiments, and its settings may change in any release.
    click.option("--schedule", hidden=True),
)


def folder_output_option(help_text: str, metavar: str = "DIR") -> Any:
    """Declare the required option `-o`, for a command that writes a folder."""
    return click.option(
        "-o", "--output", required=True, type=click.Path(path_type=Path), metavar=metavar, help=help_text
    )


def add_options(command: Command, options: Sequence[Callable[[Command], Command]]) -> Command:
    """Add click options to a command, so that its help lists them in the order given."""
    for option in reversed(options):
        command = option(command)
    return command


def runtime_options(command: Command) -> Command:
    """Add the options on how to compute, and pass the command a started `runtime` in their place."""

    @functools.wraps(command)
    def with_runtime(
        *,
        seed: int,
        threads: int | None,
        processes: int | None,
        quiet: bool,
        verbose: bool,
        scheduler: str | None,
        scheduler_file: Path | None,
        scratch: Path | None,
        schedule: str | None,
        **other_options: Any,
    ) -> Any:
        from mfvdm_cli.matching.schedule import Schedule
        from mfvdm_cli.runtime.allocator import keep_freed_memory
        from mfvdm_cli.runtime.context import Runtime

        keep_freed_memory()
        if scheduler is not None and scheduler_file is not None:
            raise click.UsageError("Give --scheduler or --scheduler-file, not both.")
        runtime = Runtime(
            threads=threads,
            seed=seed,
            quiet=quiet,
            scheduler=scheduler if scheduler_file is None else scheduler_file,
            scratch=scratch,
            schedule=Schedule().changed(schedule) if schedule else None,
            verbose=verbose,
            processes=processes,
        )
        with runtime:
            return command(runtime=runtime, **other_options)

    return add_options(with_runtime, _RUNTIME_OPTIONS)
