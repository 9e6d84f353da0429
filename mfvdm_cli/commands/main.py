"""The `mfvdm` command. It imports a subcommand only to run it, so that `--help` answers at once."""

import gc
import importlib
import io
import os
import sys
from typing import Any

import click

from mfvdm_cli import __version__

SUMMARIES = {
    "run": "From particles to class averages and a report, in one go.",
    "info": "Check an input and say how it will be read.",
    "select": "Keep the particles of the good classes.",
    "reconstruct": "From the classes to a first 3D map, with no reference.",
    "neighbors": "Find each particle's initial neighbours and their angles.",
    "refine": "Refine a graph by multi-frequency vector diffusion maps.",
    "average": "Make class averages, or one average for each particle.",
    "simulate": "Project a map into noisy particles with known poses.",
    "synthetic": "Make the paper's rewired sphere or torus graph.",
    "evaluate": "Score graphs against known poses.",
    "spectrum": "Show a graph's eigenvalues, frequency by frequency.",
}

_EXAMPLES = """\b
Examples:
  mfvdm info particles.star
  mfvdm run particles.star -o out --classes 50
  mfvdm select out -o good.star --auto

'mfvdm COMMAND --help' describes a command. Exit status: 0 done, 2 wrong call, 1 any other failure.
"""


class _LazyGroup(click.Group):
    """Finds command NAME in the module commands/NAME.py."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(SUMMARIES)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in SUMMARIES:
            return None
        return getattr(importlib.import_module(f"mfvdm_cli.commands.{cmd_name}"), cmd_name)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(SUMMARIES.items()))

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        # RELION starts an External job as `PROGRAM --o FOLDER ...`, with no place for a subcommand.
        if args and args[0] in ("--o", "--in_parts"):
            args = ["run", *args]
        try:
            return super().parse_args(ctx, args)
        except click.UsageError:
            from mfvdm_cli.commands.failures import plain_failures

            with plain_failures():
                raise

    def invoke(self, ctx: click.Context) -> Any:
        from mfvdm_cli.commands.failures import plain_failures

        with plain_failures():
            return super().invoke(ctx)


@click.group(
    "mfvdm",
    cls=_LazyGroup,
    epilog=_EXAMPLES,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="mfvdm", message="%(prog)s %(version)s")
def cli() -> None:
    """Cryo-EM 2D class averages on a CPU, by multi-frequency vector diffusion maps."""


def main() -> None:
    """Run the command line as a process of its own."""
    if sys.argv[1:2] in (["--help"], ["-h"], ["--version"]):
        cli(prog_name="mfvdm")

    from mfvdm_cli.commands.signals import ending_quietly
    from mfvdm_cli.runtime.blas import SINGLE_THREADED

    # Set before NumPy loads, so that BLAS never starts threads: they would spin while they wait.
    os.environ.update(SINGLE_THREADED)
    gc.set_threshold(50_000)  # the libraries make many lasting objects as they load, and no garbage
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="surrogateescape")  # a printed path need not be valid text
    try:
        with ending_quietly():
            cli(prog_name="mfvdm")
    finally:
        gc.freeze()  # or the exit would spend a tenth of a second on searching them for garbage
