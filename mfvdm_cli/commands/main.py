"""The `mfvdm` command. It imports a subcommand only to run it, so that `--help` answers at once."""

import gc
import importlib
import io
import os
import sys
from typing import Any

import click

from mfvdm_cli import __version__

# The commands, in the order in which `mfvdm --help` lists them.
SUMMARIES = {
    "run": "Classify particles, and write class averages and a report. Start here.",
    "info": "Check an input and say how it will be read.",
    "select": "Keep the particles of the good classes.",
    "reconstruct": "Make a first 3D map from the classes, with no reference.",
    "neighbors": "Stage 1 of run: link each particle to those with similar views.",
    "refine": "Stage 2 of run: diffuse that graph, and fit templates by maximum likelihood.",
    "average": "Stage 3 of run: make class averages, or one average for each particle.",
    "simulate": "Project a map into noisy particles with known poses.",
    "synthetic": "Make a test graph on a sphere or a torus, as in Fan and Zhao (2019).",
    "evaluate": "Score graphs against known poses.",
    "spectrum": "Show a graph's eigenvalues at each angular frequency.",
}

_EXAMPLES = """\b
Examples:
  mfvdm info particles.star
  mfvdm run particles.star -o out --classes 50
  mfvdm select out -o good.star --auto

'mfvdm COMMAND --help' describes a command. The exit status is 0 on success, 2 for a wrong call, and 1 for any
other failure.
"""

# Python collects garbage after this many new objects. Its default is far lower, and would waste time: the
# libraries make many lasting objects as they load, and no garbage.
_OBJECTS_BETWEEN_COLLECTIONS = 50_000


class _LazyGroup(click.Group):
    """A group that imports the command NAME from the module commands/NAME.py when it is needed."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(SUMMARIES)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in SUMMARIES:
            return None
        module = importlib.import_module(f"mfvdm_cli.commands.{cmd_name}")
        return getattr(module, cmd_name)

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
            from mfvdm_cli.commands.failures import report_failures_plainly

            with report_failures_plainly():
                raise

    def invoke(self, ctx: click.Context) -> Any:
        from mfvdm_cli.commands.failures import report_failures_plainly

        with report_failures_plainly():
            return super().invoke(ctx)


@click.group(
    "mfvdm",
    cls=_LazyGroup,
    epilog=_EXAMPLES,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="mfvdm", message="%(prog)s %(version)s")
def cli() -> None:
    """Make cryo-EM 2D class averages on a CPU.

    Multi-frequency vector diffusion maps build a graph of similar views, and diffusion maps group the views
    into families, one for each molecule. Maximum likelihood fits the classes.

    The usual command is 'mfvdm run'. On a cluster, its three stages can also be run one by one, as separate
    jobs or joined by a pipe.
    """


def main() -> None:
    """Run the command line as a process of its own."""
    if sys.argv[1:2] in (["--help"], ["-h"], ["--version"]):
        # This prints the answer and exits, before anything else is imported.
        cli(prog_name="mfvdm")

    from mfvdm_cli.commands.signals import end_quietly_on_signals
    from mfvdm_cli.runtime.blas import SINGLE_THREADED

    # This must precede the import of NumPy, so that BLAS never starts threads. They would spin while idle.
    os.environ.update(SINGLE_THREADED)
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A printed path need not be valid text, and must keep its bytes.
        sys.stdout.reconfigure(errors="surrogateescape")
    try:
        with end_quietly_on_signals():
            cli(prog_name="mfvdm")
    finally:
        # Otherwise Python would spend a tenth of a second at exit on searching those objects for garbage.
        gc.freeze()
