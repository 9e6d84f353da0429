"""The command `simulate --random`, which draws a whole specimen from the seed.

`simulation/population/` makes the images, and "Random specimens" in docs/simulate.md describes them.
"""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from mfvdm_cli.errors import OptionError
from mfvdm_cli.files.atomic import refuse_existing, write_whole_files
from mfvdm_cli.files.formats.atomic_model import is_model_file, read_atomic_model
from mfvdm_cli.files.formats.mrc import write_stack
from mfvdm_cli.files.particles.simulated import STACK, WITH_TRUTH, WITHOUT_TRUTH, write_random_specimen_tables
from mfvdm_cli.pipeline.simulate import require_room_for_stack
from mfvdm_cli.runtime.context import Runtime
from mfvdm_cli.simulation.beads import Beads
from mfvdm_cli.simulation.population.molecules import SPACING_ANGSTROM
from mfvdm_cli.simulation.population.specimens import PickedMicrograph, RandomSpecimen, draw_specimen
from mfvdm_cli.simulation.specimen import MAX_COUNT

# A whole micrograph is many boxes wide, and must fit into memory.
_BOX_RANGE = (24, 256)


def read_building_blocks(paths: Sequence[Path], runtime: Runtime) -> list[Beads]:
    """Read the atomic models from which random molecules may be built."""
    models = []
    for path in paths:
        if not is_model_file(path):
            raise OptionError(f"--random builds from atomic models, but got {path}; give PDB or mmCIF files.")
        atoms, description, warnings = read_atomic_model(path)
        runtime.log(description)
        for warning in warnings:
            runtime.warn(warning)
        masses = atoms.scattering / atoms.scattering.mean()
        models.append(Beads(atoms.centred_angstrom, masses).coarsened(SPACING_ANGSTROM))
    return models


def simulate_random_specimen(
    models: Sequence[Beads],
    folder: Path,
    runtime: Runtime,
    *,
    count: int | None = None,
    box: int | None = None,
    overwrite: bool = False,
) -> Path:
    """Simulate the specimen that the runtime's seed draws, and return the path of its table, picks.star.

    The files are those of `simulate`. The number of picks and the box are drawn too, unless they are given.
    """
    for option, value, (lowest, highest) in ("--count", count, (1, MAX_COUNT)), ("--box", box, _BOX_RANGE):
        if value is not None and not lowest <= value <= highest:
            raise OptionError(f"{option} is {value}; with --random, give {lowest:,} to {highest:,}.")
    refuse_existing([folder / name for name in (STACK, WITH_TRUTH, WITHOUT_TRUTH)], overwrite)
    with runtime.timed("simulate"):
        specimen = draw_specimen(runtime.seed, models, count, box)
        runtime.log(f"Specimen {runtime.seed}: {specimen.description}")
        conditions = specimen.camera.conditions
        with write_whole_files(folder) as staging:
            require_room_for_stack(staging, folder, conditions.count, conditions.box)
            _write_specimen(staging, specimen)
    runtime.log(
        f"Wrote {conditions.count:,} images of {conditions.box} px; their truth is in {folder / WITH_TRUTH}"
    )
    return folder / WITHOUT_TRUTH


def _write_specimen(folder: Path, specimen: RandomSpecimen) -> None:
    """Write the stack one micrograph at a time, and then both tables."""
    micrographs: list[PickedMicrograph] = []

    def make_images() -> Iterator[np.ndarray]:
        for micrograph in specimen.pick_micrographs():
            micrographs.append(micrograph._replace(images=np.zeros(0)))  # Only the truth is kept in memory.
            yield micrograph.images

    camera = specimen.camera
    write_stack(
        folder / STACK,
        make_images(),
        camera.conditions.count,
        camera.conditions.box,
        camera.pixel_size_angstrom,
    )
    write_random_specimen_tables(folder, specimen, micrographs)
