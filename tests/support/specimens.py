"""Simulated particle sets with their truth, and the stages run on them."""

import os
import shutil
from dataclasses import dataclass
from pathlib import Path

import mrcfile
import numpy as np
import starfile
from molecules import write_map

from mfvdm_cli.files.particles.source import open_particles
from mfvdm_cli.imaging.geometry import convert_euler_to_frames
from mfvdm_cli.pipeline.average import classify
from mfvdm_cli.pipeline.neighbors import find_neighbors
from mfvdm_cli.pipeline.prepare import PrepareOptions, prepare
from mfvdm_cli.pipeline.refine import refine_particles
from mfvdm_cli.pipeline.simulate import simulate
from mfvdm_cli.runtime.context import Runtime
from mfvdm_cli.simulation.specimen import SimulationSettings

VOXEL_ANGSTROM = 4.0
# Other values draw other specimens, which shows whether a test holds by luck.
SEED_SHIFT = int(os.environ.get("MFVDM_TEST_SEED", 0))


@dataclass
class Specimen:
    picks: Path
    frames: np.ndarray
    origins_px: np.ndarray
    junk: np.ndarray
    maps: np.ndarray
    pixel_size_angstrom: float

    def neighbor_frames(self, graph, count):
        frames = self.frames[graph.neighbors[:, :count]]
        frames[graph.mirrored[:, :count], 1:] *= -1
        return frames

    def near(self, graph, count=10, fold=1, rows=None):
        """The share of neighbours within 18.2 degrees of the view, up to `fold` turns about the z axis."""
        views = self.frames[:, None, 2]
        others = self.neighbor_frames(graph, count)[:, :, 2]
        flat = (views[..., 0] - 1j * views[..., 1]) * (others[..., 0] + 1j * others[..., 1])
        turned = np.max([(flat * np.exp(2j * np.pi * turn / fold)).real for turn in range(fold)], axis=0)
        near = (turned + views[..., 2] * others[..., 2] > 0.95) & ~self.junk[graph.neighbors[:, :count]]
        return near[~self.junk if rows is None else rows].mean()

    def median_angle_error_deg(self, graph, count=10):
        m = self.frames[:, None, :2] @ self.neighbor_frames(graph, count)[:, :, :2].swapaxes(-1, -2)
        true_deg = np.degrees(np.arctan2(m[..., 1, 0] - m[..., 0, 1], m[..., 0, 0] + m[..., 1, 1]))
        return np.median(np.abs((graph.angles_deg[:, :count] - true_deg + 180) % 360 - 180))

    def median_origin_error_px(self, origins_angstrom):
        errors = origins_angstrom / self.pixel_size_angstrom - self.origins_px
        return np.median(np.hypot(*errors[~self.junk].T))


def make_specimen(folder, volumes, seed=0, **settings):
    folder.mkdir(parents=True, exist_ok=True)
    paths = [
        volume if isinstance(volume, Path) else write_map(folder / f"map{number}.mrc", volume, VOXEL_ANGSTROM)
        for number, volume in enumerate(volumes)
    ]
    with Runtime(threads=1, quiet=True, seed=seed + SEED_SHIFT) as runtime:
        simulate(paths, folder, SimulationSettings(**settings), runtime)
    tables = starfile.read(folder / "particles.star")
    rows = tables["particles"]
    pixel = tables["optics"].rlnImagePixelSize[0]
    zeros = np.zeros(len(rows), int)
    return Specimen(
        folder / "picks.star",
        convert_euler_to_frames(rows[["rlnAngleRot", "rlnAngleTilt", "rlnAnglePsi"]].to_numpy()),
        rows[["rlnOriginXAngst", "rlnOriginYAngst"]].to_numpy() / pixel,
        np.asarray(rows.get("mfvdmTrueJunk", zeros)) > 0,
        np.asarray(rows.get("mfvdmTrueMap", zeros)),
        pixel,
    )


def run_stages(picks, classes=8, schedule=None, **options):
    """The first graph, the refined graph and the classes, with default settings but for `options`."""
    with Runtime(threads=1, quiet=True, schedule=schedule) as runtime:
        prepared = prepare(open_particles(picks), PrepareOptions(**options), runtime)
        initial = find_neighbors(prepared, runtime)
        refined = refine_particles(prepared, initial, runtime)
        return initial.graph, refined.graph, classify(prepared, refined, runtime, classes=classes)


def laid(image, angle_deg, origin_px=(0, 0)):
    """An image shifted by its origin and then turned, by SciPy's splines."""
    from scipy import ndimage

    y, x = np.indices(image.shape) - len(image) // 2
    source = (x + 1j * y) * np.exp(-1j * np.radians(angle_deg)) - complex(*origin_px)
    return ndimage.map_coordinates(image, np.array([source.imag, source.real]) + len(image) // 2, order=3)


def correlation(a, b):
    return np.corrcoef(a.ravel(), b.ravel())[0, 1]


def copy_with_far_origins(result, stack, copy):
    """Copy a classification, with every image rolled by 8 px along both axes and origins that say so."""
    shutil.copytree(result, copy)
    tables = starfile.read(result / "run_data.star")
    pixel_size_angstrom = tables["optics"].rlnImagePixelSize[0]
    images = np.roll(mrcfile.read(stack), (-8, 8), axis=(1, 2))
    mrcfile.write(copy / "rolled.mrcs", images, voxel_size=pixel_size_angstrom)
    rows = tables["particles"]
    rows["rlnImageName"] = [f"{n + 1}@{copy / 'rolled.mrcs'}" for n in range(len(rows))]
    rows["rlnOriginXAngst"] -= 8 * pixel_size_angstrom
    rows["rlnOriginYAngst"] += 8 * pixel_size_angstrom
    starfile.write(tables, copy / "run_data.star")
