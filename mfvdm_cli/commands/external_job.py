"""Lets RELION start `run` or `reconstruct` as an External job, with its own spelling of the options."""

import os
from pathlib import Path
from typing import Any

import click

from mfvdm_cli.commands.sections import SectionedCommand

_OUR_SPELLING = {"--o": "--output", "--j": "--threads"}
_UNUSED_INPUTS = ("--in_movies", "--in_mics", "--in_coords", "--in_3dref", "--in_mask")
_JOB_FOLDER = "mfvdm.job_folder"
_MOST_MAPS = 999  # that RELION's names can count; the command itself refuses far fewer


class RelionJobCommand(SectionedCommand):
    """A command that, when called with `--o`, also leaves the markers that RELION waits for."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        if "--o" not in args[:-1]:
            return super().parse_args(ctx, args)
        from mfvdm_cli.files.relion.pipeliner import mark_failure

        folder = ctx.meta[_JOB_FOLDER] = Path(args[args.index("--o") + 1])
        try:
            return super().parse_args(ctx, _translated(args, ctx))
        except click.UsageError:  # without a marker, the job would count as running for ever
            mark_failure(folder)
            raise

    def invoke(self, ctx: click.Context) -> Any:
        if _JOB_FOLDER not in ctx.meta:
            return super().invoke(ctx)
        from mfvdm_cli.files.relion.pipeliner import class_nodes, external_job, map_nodes

        folder = ctx.meta[_JOB_FOLDER]
        map_count = min(ctx.params["maps"], _MOST_MAPS)
        nodes = map_nodes(folder, map_count) if self.name == "reconstruct" else class_nodes(folder)
        if ctx.params.get("with_map"):
            nodes |= map_nodes(folder / "map", map_count)
        with external_job(folder, nodes):
            return super().invoke(ctx)


def is_external_job() -> bool:
    """Whether RELION started the running command."""
    return _JOB_FOLDER in click.get_current_context().meta


def _translated(args: list[str], ctx: click.Context) -> list[str]:
    options = []
    particles = []
    words = iter(args)
    for word in words:
        if word == "--in_parts":
            particles = [os.path.join(".", next(words, ""))]  # so that no name looks like an option
        elif word == "--pipeline_control":  # names the same folder as --o
            next(words, None)
        elif word in _UNUSED_INPUTS:
            raise click.UsageError(f"{word} is of no use here; fill in only the job's input particles.", ctx)
        else:
            options.append(_OUR_SPELLING.get(word, word))
    return particles + options
