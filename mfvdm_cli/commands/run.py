"""`mfvdm run`."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from mfvdm_cli.commands.common import overwrite_option, runtime_options
from mfvdm_cli.commands.diffusion_options import diffusion_options
from mfvdm_cli.commands.external_job import RelionJobCommand, is_external_job
from mfvdm_cli.commands.image_options import (
    box_option,
    classes_option,
    keep_junk_option,
    maps_option,
    prepare_options,
    rounds_option,
    symmetry_option,
)
from mfvdm_cli.commands.input_options import input_options
from mfvdm_cli.commands.sections import LIVE, option_in

if TYPE_CHECKING:
    from mfvdm_cli.pipeline.chained_map import ChainedMap
    from mfvdm_cli.runtime.context import Runtime

_MAP_STEP = "Making the 3D map"
_EXAMPLES = """\b
Examples:
  mfvdm run Extract/job012/particles.star -o out --classes 50
  mfvdm run J34_particles_exported.cs -o out
  mfvdm run grid1/particles.star grid2/particles.star -o out
  mfvdm run stack.mrcs -o out --pixel-size 1.3
  mfvdm run particles.star -o out --map --symmetry D2
  mfvdm run live/particles.star -o out --update --watch 60 --stop-after 3600

As a RELION External job it takes --o DIR, --in_parts PARTICLES and --j THREADS; the word 'run' may be
left out.
"""


@click.command(cls=RelionJobCommand, epilog=_EXAMPLES)
@click.argument("particles", nargs=-1, required=True, type=click.Path(path_type=Path))
@click.option(
    "-o", "--output", required=True, type=click.Path(path_type=Path), metavar="DIR", help="Folder to write."
)
@classes_option
@box_option
@keep_junk_option
@rounds_option
@partial(diffusion_options, names=("k_max", "eigenvectors", "time", "neighbors", "reweight_rounds"))
@prepare_options
@input_options
@option_in(
    LIVE,
    "--update",
    is_flag=True,
    help="Follow the rows that PARTICLES has gained or lost since the run in DIR; keep class numbers.",
)
@option_in(
    LIVE,
    "--watch",
    type=float,
    metavar="SECONDS",
    help="With --update: look for new rows this often, until stopped.",
)
@option_in(
    LIVE,
    "--stop-after",
    type=float,
    metavar="SECONDS",
    help="With --watch: end when the table has not grown for so long.  [default: never]",
)
@click.option("--map", "with_map", is_flag=True, help="Go on to a first 3D map, in DIR/map.")
@symmetry_option
@maps_option
@overwrite_option
@runtime_options
def run(
    particles: tuple[Path, ...],
    output: Path,
    reading: dict[str, Any],
    preparing: dict[str, Any],
    update: bool,
    watch: float | None,
    stop_after: float | None,
    with_map: bool,
    symmetry: str,
    maps: int,
    overwrite: bool,
    runtime: Runtime,
    **others: Any,
) -> None:
    """From particles to class averages and a report, in one go.

    PARTICLES is a RELION .star, a cryoSPARC .cs or a bare stack; several are classified as one set. DIR
    gets the graphs initial.npz and refined.npz, RELION's Class2D files run_*, report.html and classes.png,
    whose path is printed. With --map, `reconstruct` follows, and the map's path is printed too; the classes
    owe nothing to it.

    If a run is stopped, the same command resumes it. After a change of input or options, --overwrite redoes
    the stages that the change touches. --update goes on with the options of the run in DIR, or starts one.
    """
    from mfvdm_cli.files.particles.source import ReadOptions, open_particles
    from mfvdm_cli.files.particles.stack_search import absolute
    from mfvdm_cli.pipeline.closing import sum_up
    from mfvdm_cli.pipeline.prepare import PrepareOptions
    from mfvdm_cli.pipeline.run import STEPS, RunOptions
    from mfvdm_cli.pipeline.run import run as run_stages

    options = RunOptions(preparing=PrepareOptions(**preparing), **others)
    first, *further = particles
    read_options = ReadOptions(**reading, further_inputs=tuple(str(absolute(path)) for path in further))
    if watch is not None and not update:
        raise click.UsageError("--watch repeats an update; add --update.")
    if stop_after is not None and watch is None:
        raise click.UsageError("--stop-after ends a watch; add --update --watch SECONDS.")
    if not with_map and (symmetry, maps) != ("C1", 1):
        raise click.UsageError("--symmetry and --maps are for the 3D map; add --map.")
    chained = None
    if with_map:
        from mfvdm_cli.pipeline.chained_map import ChainedMap
        from mfvdm_cli.pipeline.map_folder import MapOptions

        given = MapOptions(symmetry, maps, None, ReadOptions(root=reading["root"]), options.preparing)
        source_of = click.get_current_context().get_parameter_source
        named = [
            f"--{name}"
            for name in ("symmetry", "maps")
            if source_of(name) != click.core.ParameterSource.DEFAULT
        ]
        chained = ChainedMap(output, given, runtime, overwrite, is_external_job(), update, named)
        chained.checked_options()  # now, and not after hours

    runtime.steps = (*STEPS, _MAP_STEP) if with_map and not update else STEPS

    def announce(picture: Path) -> None:
        sum_up(output, runtime)
        click.echo(picture)
        if chained is not None:
            _go_on_to_map(chained, is_watching=watch is not None)
        elif (output / "map").is_dir():  # only then are the maps' numerics worth loading
            from mfvdm_cli.pipeline.chained_map import warn_of_outdated_map

            warn_of_outdated_map(output, ReadOptions(root=reading["root"]), runtime)

    if update:
        from mfvdm_cli.pipeline.live.watch import Watch, keep_up

        pace = None if watch is None else Watch(watch, stop_after)
        keep_up(first, read_options, output, options, runtime, overwrite, pace, announce)
        return
    with runtime.timed("reading"):
        opened = open_particles(first, read_options, runtime.map)
    # In RELION, Continue with other parameters is how a user asks for the job's results to be replaced.
    announce(run_stages(opened, output, options, runtime, overwrite, follow_changes=is_external_job()))


def _go_on_to_map(chained: ChainedMap, is_watching: bool) -> None:
    """The map follows the classes. A watch goes on without one, since more rows may yet give it."""
    from mfvdm_cli.errors import MfvdmError
    from mfvdm_cli.pipeline.closing import sum_up

    chained.runtime.step(_MAP_STEP)
    try:
        first_map = chained.renew()
        sum_up(first_map.parent, chained.runtime)
        click.echo(first_map)
    except MfvdmError as error:
        if not is_watching:
            raise
        chained.runtime.warn(str(error))
