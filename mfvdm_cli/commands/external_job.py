"""Lets RELION start `run` or `reconstruct` as an External job, with its own spelling of the options.

RELION calls `PROGRAM --o FOLDER --in_parts FILE --j THREADS`. It learns that the job has ended, and what it
wrote, from marker files in the job's folder.
"""

import os
from pathlib import Path
from typing import Any

import click

from mfvdm_cli.commands.sections import SectionedCommand

_OUR_SPELLING = {"--o": "--output", "--j": "--threads"}
# RELION's form for an External job offers these inputs too, and mfvdm reads none of them.
_UNUSED_INPUTS = ("--in_movies", "--in_mics", "--in_coords", "--in_3dref", "--in_mask")
# The job's folder is kept under this key in click's context, if RELION started the command.
_JOB_FOLDER_KEY = "mfvdm.job_folder"
# RELION numbers maps with three digits. The output nodes are listed before the command checks --maps
# against its own, far lower limit.
_MAX_LISTED_MAPS = 999


class RelionJobCommand(SectionedCommand):
    """A command that, when called with `--o`, also leaves the marker files that RELION waits for."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Parse the arguments, after translating them if they are in RELION's spelling."""
        if "--o" not in args[:-1]:
            return super().parse_args(ctx, args)
        from mfvdm_cli.files.relion.pipeliner import mark_failure

        job_folder = Path(args[args.index("--o") + 1])
        ctx.meta[_JOB_FOLDER_KEY] = job_folder
        try:
            return super().parse_args(ctx, _translate_arguments(args, ctx))
        except click.UsageError:
            # Without a marker, RELION would show the job as running for ever.
            mark_failure(job_folder)
            raise

    def invoke(self, ctx: click.Context) -> Any:
        """Run the command. In an External job, also list its output nodes and mark how it ended."""
        if _JOB_FOLDER_KEY not in ctx.meta:
            return super().invoke(ctx)
        from mfvdm_cli.files.relion.pipeliner import list_class_nodes, map_nodes, run_as_external_job

        job_folder = ctx.meta[_JOB_FOLDER_KEY]
        map_count = min(ctx.params["maps"], _MAX_LISTED_MAPS)
        nodes = (
            map_nodes(job_folder, map_count) if self.name == "reconstruct" else list_class_nodes(job_folder)
        )
        if ctx.params.get("with_map"):
            nodes |= map_nodes(job_folder / "map", map_count)
        with run_as_external_job(job_folder, nodes):
            return super().invoke(ctx)


def is_external_job() -> bool:
    """Say whether RELION started the running command."""
    return _JOB_FOLDER_KEY in click.get_current_context().meta


def _translate_arguments(args: list[str], ctx: click.Context) -> list[str]:
    """Rewrite RELION's arguments in mfvdm's spelling, with the particle file first."""
    options = []
    particles = []
    words = iter(args)
    for word in words:
        if word == "--in_parts":
            # With ./ in front, a name that starts with a dash is not taken for an option.
            particles = [os.path.join(".", next(words, ""))]
        elif word == "--pipeline_control":
            # Its value is the same folder as that of --o, so it is skipped.
            next(words, None)
        elif word in _UNUSED_INPUTS:
            raise click.UsageError(f"{word} is of no use here; fill in only the job's input particles.", ctx)
        else:
            options.append(_OUR_SPELLING.get(word, word))
    return particles + options
