"""The command `mfvdm run`, which takes particles through all stages, and can follow a growing table."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from mfvdm_cli.commands.common import folder_output_option, overwrite_option, runtime_options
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
    from mfvdm_cli.pipeline.map_folder import MapOptions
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

As a RELION External job it takes --o DIR, --in_parts PARTICLES and --j THREADS. The word 'run' may
then be left out.
"""


@click.command(cls=RelionJobCommand, epilog=_EXAMPLES)
@click.argument("particles", nargs=-1, required=True, type=click.Path(path_type=Path))
@folder_output_option("Write the results into this folder.")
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
    help="Bring the run in DIR up to date with the rows that PARTICLES has gained or lost. The classes keep "
    "their numbers.",
)
@option_in(
    LIVE,
    "--watch",
    type=float,
    metavar="SECONDS",
    help="With --update, keep running and look for new rows at this interval.",
)
@option_in(
    LIVE,
    "--stop-after",
    type=float,
    metavar="SECONDS",
    help="With --watch, stop when no new row has come for this long.  [default: never]",
)
@click.option(
    "--map", "with_map", is_flag=True, help="After the classes, also make a first 3D map in DIR/map."
)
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
    **run_settings: Any,
) -> None:
    """Classify particles, and write class averages and a report.

    This is the usual command. It builds a graph of similar views by multi-frequency vector diffusion maps,
    fits the classes by maximum likelihood, sets junk apart, and groups the classes into families, one for
    each molecule.

    PARTICLES is a RELION .star file, a cryoSPARC .cs file or a stack of images. Several files are classified
    as one set.

    DIR receives report.html, the picture classes.png, the files run_* of RELION's Class2D job, and the graphs
    initial.npz and refined.npz. The picture's path is printed. With --map, 'mfvdm reconstruct' follows, and
    the map's path is printed too. The map does not influence the 2D classes.

    If a run is stopped, repeat the command to resume it. After you change the input or an option, add
    --overwrite, which repeats only the stages that the change affects. With --update, options that you leave
    out are taken from the run in DIR. If DIR holds no run yet, --update starts one.
    """
    from mfvdm_cli.files.particles.source import ReadOptions, open_particles
    from mfvdm_cli.files.particles.stack_search import make_absolute
    from mfvdm_cli.pipeline.closing import sum_up
    from mfvdm_cli.pipeline.prepare import PrepareOptions
    from mfvdm_cli.pipeline.run import STEPS, RunOptions
    from mfvdm_cli.pipeline.run import run as run_stages

    options = RunOptions(preparing=PrepareOptions(**preparing), **run_settings)
    first_input = particles[0]
    further_inputs = tuple(str(make_absolute(path)) for path in particles[1:])
    read_options = ReadOptions(**reading, further_inputs=further_inputs)
    _check_watch_options(watch, stop_after, update=update)
    if not with_map and (symmetry != "C1" or maps != 1):
        raise click.UsageError("--symmetry and --maps are for the 3D map; add --map.")

    # A map reads the table that the classes were written to, so only --root applies to it.
    map_reading = ReadOptions(root=reading["root"])
    chained_map = None
    if with_map:
        from mfvdm_cli.pipeline.map_folder import MapOptions

        map_options = MapOptions(symmetry, maps, reading=map_reading, preparing=options.preparing)
        chained_map = _plan_map(output, map_options, runtime, overwrite=overwrite, update=update)

    runtime.steps = (*STEPS, _MAP_STEP) if with_map and not update else STEPS

    def announce_classes(picture: Path) -> None:
        """Sum up the classes that were just written. Then make their map, or warn of an earlier one."""
        sum_up(output, runtime)
        click.echo(picture)
        if chained_map is not None:
            _make_map(chained_map, is_watching=watch is not None)
        elif (output / "map").is_dir():
            # The code for 3D maps is slow to load, so it is imported only if the folder holds a map.
            from mfvdm_cli.pipeline.chained_map import warn_of_outdated_map

            warn_of_outdated_map(output, map_reading, runtime)

    if update:
        from mfvdm_cli.pipeline.live.watch import Watch, keep_up

        watching = None if watch is None else Watch(watch, stop_after)
        keep_up(first_input, read_options, output, options, runtime, overwrite, watching, announce_classes)
        return
    with runtime.timed("reading"):
        opened = open_particles(first_input, read_options, runtime.map)
    # In RELION, a user asks for a job's results to be replaced by continuing it with other parameters.
    picture = run_stages(opened, output, options, runtime, overwrite, follow_changes=is_external_job())
    announce_classes(picture)


def _check_watch_options(watch: float | None, stop_after: float | None, *, update: bool) -> None:
    if watch is not None and not update:
        raise click.UsageError("--watch repeats an update; add --update.")
    if stop_after is not None and watch is None:
        raise click.UsageError("--stop-after ends a watch; add --update --watch SECONDS.")


def _plan_map(
    output: Path, options: MapOptions, runtime: Runtime, *, overwrite: bool, update: bool
) -> ChainedMap:
    """Set up the map that follows the classes, and check its options now and not after hours of work."""
    from mfvdm_cli.pipeline.chained_map import ChainedMap

    # An update takes the options that were not typed from the earlier map. So it must know which were typed,
    # even if they were given their default values.
    context = click.get_current_context()
    typed_flags = []
    for name in "symmetry", "maps":
        if context.get_parameter_source(name) != click.core.ParameterSource.DEFAULT:
            typed_flags.append(f"--{name}")
    chained_map = ChainedMap(output, options, runtime, overwrite, is_external_job(), update, typed_flags)
    chained_map.checked_options()
    return chained_map


def _make_map(chained_map: ChainedMap, *, is_watching: bool) -> None:
    """Make or renew the map. If that fails, a watch only warns, since more rows may yet give a map."""
    from mfvdm_cli.errors import MfvdmError
    from mfvdm_cli.pipeline.closing import sum_up

    runtime = chained_map.runtime
    runtime.step(_MAP_STEP)
    try:
        first_map = chained_map.renew()
        sum_up(first_map.parent, runtime)
        click.echo(first_map)
    except MfvdmError as error:
        if not is_watching:
            raise
        runtime.warn(str(error))
