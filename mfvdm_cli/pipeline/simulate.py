"""The command `simulate`, which makes noisy particles with known poses from maps or atomic models.

This module reads the molecules and writes the files. `simulation/` makes the images, and docs/simulate.md
describes them.
"""

import math
import os
import shutil
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mfvdm_cli.errors import MfvdmError, OptionError
from mfvdm_cli.files.atomic import refuse_existing, write_whole_files
from mfvdm_cli.files.formats.atomic_model import is_model_file, read_atomic_model
from mfvdm_cli.files.formats.map_or_stack import holds_map
from mfvdm_cli.files.formats.mrc import read_map, write_stack
from mfvdm_cli.files.limits import MAX_MAP_SIDE, MAX_VOXEL_ANGSTROM, MIN_VOXEL_ANGSTROM
from mfvdm_cli.files.particles.simulated import STACK, WITH_TRUTH, WITHOUT_TRUTH, write_simulated_tables
from mfvdm_cli.parallel import cut_into_blocks
from mfvdm_cli.runtime.context import Runtime
from mfvdm_cli.simulation.microscope import Microscope, signal_variance
from mfvdm_cli.simulation.scene_images import make_scene_camera
from mfvdm_cli.simulation.scenes import draw_scenes
from mfvdm_cli.simulation.specimen import BOX_RANGE, Picks, SimulationSettings, draw_picks
from mfvdm_cli.volume.projection import Projector, make_projector

__all__ = ["SimulationSettings", "simulate"]

# A batch of images has about so many pixels. It is never small, since each batch pays for an FFT of the map.
_PIXELS_PER_BATCH = 2**21
_MIN_BATCH_IMAGES = 128
_BYTES_PER_PIXEL = 4  # The stack holds float32.
# In a mixture, a map that is fewer pixels wide than this in the images must have a wrong voxel size.
_MIN_MAP_WIDTH_PX = 2
# By default, an atomic model is drawn in a box of so many pixels, which is so many of its diameters wide.
_MODEL_BOX = 128
_MODEL_BOX_DIAMETERS = 1.5
# Each of these is joined to the seed, so that the picks, the images and the scenes have independent draws.
_PICKS_STREAM = 0
_IMAGES_STREAM = 1
_SCENES_STREAM = 2


class _Map(NamedTuple):
    """A cubic density map."""

    volume: np.ndarray
    voxel_size_angstrom: float

    @property
    def width_angstrom(self) -> float:
        return len(self.volume) * self.voxel_size_angstrom


def simulate(
    map_path: Path | Sequence[Path],
    folder: Path,
    settings: SimulationSettings,
    runtime: Runtime,
    overwrite: bool = False,
) -> Path:
    """Simulate particle images of a map or an atomic model, and return the path of their table, picks.star.

    `folder` gets the stack particles.mrcs and two tables: particles.star has the true poses, and picks.star
    lacks them, as a real table would. Several maps give a mixture, in equal shares unless the settings give
    others.
    """
    given_paths = [map_path] if isinstance(map_path, str | os.PathLike) else map_path
    paths = [Path(path) for path in given_paths]
    folder = Path(folder)
    if settings.shares is not None and len(settings.shares) != len(paths):
        raise OptionError(
            f"--shares has {len(settings.shares)} values; give one for each of the {len(paths)} maps."
        )
    refuse_existing([folder / name for name in (STACK, WITH_TRUTH, WITHOUT_TRUTH)], overwrite, inputs=paths)

    with runtime.timed("simulate"):
        projectors, pixel_size_angstrom = _load_projectors(paths, settings, runtime)
        box = projectors[0].box
        _check_lengths_against_box(settings, box, pixel_size_angstrom)
        with write_whole_files(folder) as staging:
            require_room_for_stack(staging, folder, settings.count, box)
            _write_particles(staging, projectors, pixel_size_angstrom, settings, runtime)
    runtime.log(f"Wrote {settings.count:,} images of {box} px; their true poses are in {folder / WITH_TRUTH}")
    return folder / WITHOUT_TRUTH


def _write_particles(
    staging: Path,
    projectors: tuple[Projector, ...],
    pixel_size_angstrom: float,
    settings: SimulationSettings,
    runtime: Runtime,
) -> None:
    """Draw the picks at random, make their images batch by batch, and write the stack and both tables."""
    box = projectors[0].box
    picks = draw_picks(settings, len(projectors), np.random.default_rng([runtime.seed, _PICKS_STREAM]))
    # The gains bring the noise-free images of every map to a variance of 1.
    gains = tuple(signal_variance(projector, picks, pixel_size_angstrom) ** -0.5 for projector in projectors)
    microscope = Microscope(projectors, gains, pixel_size_angstrom, settings)
    batch_size = max(_PIXELS_PER_BATCH // box**2, _MIN_BATCH_IMAGES)
    if settings.needs_scenes:
        rng = np.random.default_rng([runtime.seed, _SCENES_STREAM])
        scenes = draw_scenes(picks, settings, box, pixel_size_angstrom, rng)
        picks = scenes.picks
        camera = make_scene_camera(microscope, scenes, runtime.seed)
        images = runtime.map(camera.images, scenes.batches(batch_size), "Simulating")
    else:
        scenes = None
        batches = [(rows.start, picks[rows]) for rows in cut_into_blocks(settings.count, batch_size)]
        images = runtime.map(partial(_simulate_batch, microscope, runtime.seed), batches, "Simulating")
    write_stack(staging / STACK, images, settings.count, box, pixel_size_angstrom)
    write_simulated_tables(staging, picks, box, pixel_size_angstrom, scenes)


def _simulate_batch(microscope: Microscope, seed: int, batch: tuple[int, Picks]) -> np.ndarray:
    """Make the images of a batch. Its first row seeds the noise, so any worker gives the same images."""
    first_row, picks = batch
    return microscope.images(picks, np.random.default_rng([seed, _IMAGES_STREAM, first_row]))


def _check_lengths_against_box(settings: SimulationSettings, box: int, pixel_size_angstrom: float) -> None:
    """Refuse a shift or a helical rise that is too large for the box, which is known only from the maps."""
    if settings.shift_px > box / 4:
        raise OptionError(
            f"--shift is {settings.shift_px:g} px; in a box of {box} px give at most {box / 4:g}."
        )
    if settings.helix:
        rise_angstrom = settings.helix[0]
        half_box_angstrom = box * pixel_size_angstrom / 2
        if rise_angstrom > half_box_angstrom:
            raise OptionError(
                f"The rise of --helix is {rise_angstrom:g} Å; give at most half the box, "
                f"{half_box_angstrom:g} Å."
            )


def _load_projectors(
    paths: list[Path], settings: SimulationSettings, runtime: Runtime
) -> tuple[tuple[Projector, ...], float]:
    """Load the maps, and return a projector for each, with the pixel size of the images in Å.

    The images are as wide as the widest map, and every molecule keeps its true size in them.
    """
    if not paths:
        raise OptionError("No map was given; name at least one.")
    maps = []
    for path in paths:
        if is_model_file(path):
            maps.append(_make_map_from_model(path, settings, runtime))
        else:
            maps.append(_read_density_map(path, settings, runtime, is_in_mixture=len(paths) > 1))
    widest = max(maps, key=lambda density: (density.width_angstrom, len(density.volume)))
    box = settings.box or int(np.clip(len(widest.volume), *BOX_RANGE))
    pixel_size_angstrom = widest.width_angstrom / box

    for path, density in zip(paths, maps, strict=True):
        if density.width_angstrom < _MIN_MAP_WIDTH_PX * pixel_size_angstrom:
            raise MfvdmError(
                f"{path} is {density.width_angstrom:,.4g} Å wide, and would be a dot in the widest map's "
                f"box of {widest.width_angstrom:,.0f} Å. Check the voxel sizes in their headers."
            )
    projectors = []
    for density in maps:
        pixels_per_voxel = density.voxel_size_angstrom / pixel_size_angstrom
        projectors.append(make_projector(density.volume, box, pixels_per_voxel))
    # The header of an MRC file holds no more than seven digits.
    return tuple(projectors), float(f"{pixel_size_angstrom:.7g}")


def _read_density_map(
    path: Path, settings: SimulationSettings, runtime: Runtime, *, is_in_mixture: bool
) -> _Map:
    """Read a map and check it. `--voxel-size` overrides the voxel size in its header."""
    if path.suffix.lower() == ".mrcs":
        raise MfvdmError(f"{path} is named as a stack of images; give a 3D map (.mrc or .map).")
    if not holds_map(path):
        raise MfvdmError(f"{path} holds a stack of images; give a 3D map or an atomic model.")
    volume, header_voxel_size_angstrom = read_map(path)
    if volume.min() == volume.max():
        raise MfvdmError(f"{path} has the value {volume.min():g} everywhere; give a map of a molecule.")

    voxel_size_angstrom = settings.voxel_size_angstrom or header_voxel_size_angstrom
    if voxel_size_angstrom is None:
        if settings.ctf or is_in_mixture:
            what_needs_it = "the CTF" if settings.ctf else "a mixture"
            raise MfvdmError(
                f"{path} has no voxel size in its header, and {what_needs_it} needs one; give --voxel-size."
            )
        runtime.warn(f"{path} has no voxel size in its header; taking 1 Å. Set it with --voxel-size.")
        voxel_size_angstrom = 1.0
    if not MIN_VOXEL_ANGSTROM <= voxel_size_angstrom <= MAX_VOXEL_ANGSTROM:
        raise MfvdmError(
            f"{path} has voxels of {voxel_size_angstrom:g} Å by its header, but the limits are "
            f"{MIN_VOXEL_ANGSTROM:g} to {MAX_VOXEL_ANGSTROM:,} Å; give the right size with --voxel-size."
        )
    runtime.log(f"Read {path.name}: a map of {len(volume)} px at {voxel_size_angstrom:.4g} Å")
    # The values are scaled to at most 1, so that their squares fit into float32.
    return _Map(volume / np.abs(volume).max(), voxel_size_angstrom)


def _make_map_from_model(path: Path, settings: SimulationSettings, runtime: Runtime) -> _Map:
    """Read an atomic model, and compute its density on the grid that `--box` and `--voxel-size` set."""
    atoms, description, warnings = read_atomic_model(path)
    runtime.log(description)
    for warning in warnings:
        runtime.warn(warning)
    box, voxel_size_angstrom = _choose_model_grid(atoms.diameter_angstrom, settings)
    if box * voxel_size_angstrom < atoms.diameter_angstrom:
        raise OptionError(
            f"{path} is {atoms.diameter_angstrom:.0f} Å across, which {box} px of {voxel_size_angstrom:g} Å "
            "cannot hold. Raise --voxel-size, or leave it out."
        )
    if box > MAX_MAP_SIDE:
        advice = "Lower --box" if settings.box else "Raise --voxel-size"
        raise OptionError(
            f"{path} would need a grid of {box:,} px at {voxel_size_angstrom:g} Å; the limit for an atomic "
            f"model is {MAX_MAP_SIDE} px. {advice}, or leave it out."
        )
    smallest_box = BOX_RANGE[0]
    volume = atoms.density(max(box, smallest_box), voxel_size_angstrom)
    return _Map(volume / volume.max(), voxel_size_angstrom)


def _choose_model_grid(diameter_angstrom: float, settings: SimulationSettings) -> tuple[int, float]:
    """Return the box and the voxel size in Å for a model. What the user has not set is fitted to it."""
    width_angstrom = _MODEL_BOX_DIAMETERS * diameter_angstrom
    if settings.voxel_size_angstrom:
        even_box = 2 * math.ceil(width_angstrom / settings.voxel_size_angstrom / 2)
        return settings.box or even_box, settings.voxel_size_angstrom
    box = settings.box or _MODEL_BOX
    voxel_size_angstrom = math.ceil(100 * width_angstrom / box) / 100  # It is rounded up to 0.01 Å.
    return box, voxel_size_angstrom


def require_room_for_stack(staging: Path, folder: Path, count: int, box: int) -> None:
    """Refuse a stack of `count` images that would not fit on the disk of `folder`, which holds `staging`."""
    needed_bytes = _BYTES_PER_PIXEL * count * box**2
    free_bytes = shutil.disk_usage(staging).free
    if needed_bytes > free_bytes:
        raise MfvdmError(
            f"The stack needs {needed_bytes / 1e9:,.1f} GB, but {folder} has {free_bytes / 1e9:,.1f} GB "
            "free; lower --count or --box, or choose another folder."
        )
