"""From density maps or atomic models to a stack of noisy particles whose poses are known."""

import math
import os
import shutil
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from mfvdm_cli.errors import MfvdmError, OptionError
from mfvdm_cli.files.atomic import refuse_existing, whole_files
from mfvdm_cli.files.formats.atomic_model import is_model_file, read_atomic_model
from mfvdm_cli.files.formats.map_or_stack import holds_map
from mfvdm_cli.files.formats.mrc import read_map, write_stack
from mfvdm_cli.files.limits import MAX_MAP_SIDE, MAX_VOXEL_ANGSTROM, MIN_VOXEL_ANGSTROM
from mfvdm_cli.files.particles.simulated import STACK, WITH_TRUTH, WITHOUT_TRUTH, write_simulated_tables
from mfvdm_cli.parallel import blocks
from mfvdm_cli.runtime.context import Runtime
from mfvdm_cli.simulation.microscope import Microscope, signal_variance
from mfvdm_cli.simulation.scene_images import make_scene_camera
from mfvdm_cli.simulation.scenes import draw_scenes
from mfvdm_cli.simulation.specimen import BOX_RANGE, Picks, SimulationSettings, draw_picks
from mfvdm_cli.volume.projection import Projector, make_projector

__all__ = ["SimulationSettings", "simulate"]

_PIXELS_PER_BATCH = 2**21
_SMALLEST_BATCH = 128  # each batch pays for an FFT of the map
_LEAST_MAP_PX = 2  # across a map of a mixture, in the images
# the box around an atomic model, in pixels and in its diameters
_MODEL_BOX = 128
_MODEL_WIDTH = 1.5


def simulate(
    map_path: Path | Sequence[Path],
    folder: Path,
    settings: SimulationSettings,
    runtime: Runtime,
    overwrite: bool = False,
) -> Path:
    """Write particles.mrcs, particles.star (with the truth) and picks.star (without); return the last.

    Several maps give a mixture in equal shares, unless the settings give others.
    """
    paths = [Path(map_path)] if isinstance(map_path, str | os.PathLike) else [Path(path) for path in map_path]
    folder = Path(folder)
    if settings.shares is not None and len(settings.shares) != len(paths):
        raise OptionError(
            f"--shares has {len(settings.shares)} values; give one for each of the {len(paths)} maps."
        )
    refuse_existing([folder / name for name in (STACK, WITH_TRUTH, WITHOUT_TRUTH)], overwrite, inputs=paths)
    with runtime.timed("simulate"):
        projectors, pixel_size_angstrom = _load_projectors(paths, settings, runtime)
        count = settings.count
        box = projectors[0].box
        if settings.shift_px > box / 4:
            raise OptionError(
                f"--shift is {settings.shift_px:g} px; in a box of {box} px give at most {box / 4:g}."
            )
        if settings.helix and settings.helix[0] > (longest := box * pixel_size_angstrom / 2):
            raise OptionError(
                f"The rise of --helix is {settings.helix[0]:g} Å; give at most half the box, {longest:g} Å."
            )
        with whole_files(folder) as staging:
            _require_space(staging, folder, 4 * count * box**2)
            picks = draw_picks(settings, len(paths), np.random.default_rng([runtime.seed, 0]))
            gains = tuple(signal_variance(each, picks, pixel_size_angstrom) ** -0.5 for each in projectors)
            microscope = Microscope(projectors, gains, pixel_size_angstrom, settings)
            size = max(_PIXELS_PER_BATCH // box**2, _SMALLEST_BATCH)
            if settings.needs_scenes:
                rng = np.random.default_rng([runtime.seed, 2])
                scenes = draw_scenes(picks, settings, box, pixel_size_angstrom, rng)
                picks = scenes.picks
                camera = make_scene_camera(microscope, scenes, runtime.seed)
                images = runtime.map(camera.images, scenes.batches(size), "Simulating")
            else:
                scenes = None
                batches = [(rows.start, picks[rows]) for rows in blocks(count, size)]
                images = runtime.map(partial(_batch_images, microscope, runtime.seed), batches, "Simulating")
            write_stack(staging / STACK, images, count, box, pixel_size_angstrom)
            write_simulated_tables(staging, picks, box, pixel_size_angstrom, scenes)
    runtime.log(f"Wrote {count:,} images of {box} px; their true poses are in {folder / WITH_TRUTH}")
    return folder / WITHOUT_TRUTH


def _batch_images(microscope: Microscope, seed: int, batch: tuple[int, Picks]) -> np.ndarray:
    first_row, picks = batch
    return microscope.images(picks, np.random.default_rng([seed, 1, first_row]))


def _load_projectors(
    paths: list[Path], settings: SimulationSettings, runtime: Runtime
) -> tuple[tuple[Projector, ...], float]:
    """All maps at their own scale in the widest one's field of view, and the images' pixel size in Å."""
    if not paths:
        raise OptionError("No map was given; name at least one.")
    maps = [_load_map(path, settings, runtime, alone=len(paths) == 1) for path in paths]
    width_angstrom, size = max((len(volume) * voxel_size, len(volume)) for volume, voxel_size in maps)
    box = settings.box or int(np.clip(size, *BOX_RANGE))
    pixel_size = width_angstrom / box
    for path, (volume, voxel_size) in zip(paths, maps, strict=True):
        if len(volume) * voxel_size < _LEAST_MAP_PX * pixel_size:
            raise MfvdmError(
                f"{path} is {len(volume) * voxel_size:,.4g} Å wide, and would be a dot in the widest map's "
                f"box of {width_angstrom:,.0f} Å. Check the voxel sizes in their headers."
            )
    projectors = tuple(make_projector(volume, box, voxel_size / pixel_size) for volume, voxel_size in maps)
    return projectors, float(f"{pixel_size:.7g}")  # a header holds no more digits


def _load_map(
    path: Path, settings: SimulationSettings, runtime: Runtime, alone: bool
) -> tuple[np.ndarray, float]:
    if is_model_file(path):
        return _model_map(path, settings, runtime)
    if path.suffix.lower() == ".mrcs":
        raise MfvdmError(f"{path} is named as a stack of images; give a 3D map (.mrc or .map).")
    if not holds_map(path):
        raise MfvdmError(f"{path} holds a stack of images; give a 3D map or an atomic model.")
    volume, voxel_size_angstrom = read_map(path)
    if volume.min() == volume.max():
        raise MfvdmError(f"{path} has the value {volume.min():g} everywhere; give a map of a molecule.")
    voxel_size_angstrom = settings.voxel_size_angstrom or voxel_size_angstrom
    if voxel_size_angstrom is None:
        if settings.ctf or not alone:
            need = "the CTF" if settings.ctf else "a mixture"
            raise MfvdmError(
                f"{path} has no voxel size in its header, and {need} needs one; give --voxel-size."
            )
        runtime.warn(f"{path} has no voxel size in its header; taking 1 Å. Set it with --voxel-size.")
        voxel_size_angstrom = 1.0
    if not MIN_VOXEL_ANGSTROM <= voxel_size_angstrom <= MAX_VOXEL_ANGSTROM:
        raise MfvdmError(
            f"{path} has voxels of {voxel_size_angstrom:g} Å by its header, but the limits are "
            f"{MIN_VOXEL_ANGSTROM:g} to {MAX_VOXEL_ANGSTROM:,} Å; give the right size with --voxel-size."
        )
    runtime.log(f"Read {path.name}: a map of {len(volume)} px at {voxel_size_angstrom:.4g} Å")
    return volume / np.abs(volume).max(), voxel_size_angstrom  # so that squares fit float32


def _model_map(path: Path, settings: SimulationSettings, runtime: Runtime) -> tuple[np.ndarray, float]:
    """A model has no grid of its own, so --box and --voxel-size set one."""
    atoms, description, warnings = read_atomic_model(path)
    runtime.log(description)
    for warning in warnings:
        runtime.warn(warning)
    voxel_size = settings.voxel_size_angstrom
    width_angstrom = _MODEL_WIDTH * atoms.diameter_angstrom
    size = settings.box or (2 * math.ceil(width_angstrom / voxel_size / 2) if voxel_size else _MODEL_BOX)
    voxel_size = voxel_size or math.ceil(100 * width_angstrom / size) / 100
    if size * voxel_size < atoms.diameter_angstrom:
        raise OptionError(
            f"{path} is {atoms.diameter_angstrom:.0f} Å across, which {size} px of {voxel_size:g} Å cannot "
            "hold. Raise --voxel-size, or leave it out."
        )
    if size > MAX_MAP_SIDE:
        advice = "Lower --box" if settings.box else "Raise --voxel-size"
        raise OptionError(
            f"{path} would need a grid of {size:,} px at {voxel_size:g} Å; the limit for an atomic model is "
            f"{MAX_MAP_SIDE} px. {advice}, or leave it out."
        )
    size = max(size, BOX_RANGE[0])
    volume = atoms.density(size, voxel_size)
    return volume / volume.max(), voxel_size


def _require_space(staging: Path, folder: Path, needed_bytes: int) -> None:
    free_bytes = shutil.disk_usage(staging).free
    if needed_bytes > free_bytes:
        raise MfvdmError(
            f"The stack needs {needed_bytes / 1e9:,.1f} GB, but {folder} has {free_bytes / 1e9:,.1f} GB "
            "free; lower --count or --box, or choose another folder."
        )
