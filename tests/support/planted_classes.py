"""A classification made from a simulation's truth, for testing what shows one."""

import numpy as np
import starfile

from mfvdm_cli.classes.result import Classification
from mfvdm_cli.files.formats.mrc import read_map
from mfvdm_cli.imaging.geometry import (
    convert_euler_to_frames,
    draw_uniform_frames,
    find_in_plane_angles_deg,
    view_angles_deg,
)
from mfvdm_cli.volume.projection import make_projector


def planted_classification(map_path, folder, class_count):
    """Clean projections as averages, then one class of junk and an empty one. Also each particle's view."""
    tables = starfile.read(folder / "particles.star")
    rng = np.random.default_rng(0)
    rows = tables["particles"]
    optics = tables["optics"].iloc[0]
    box = int(optics.rlnImageSize)
    pixel_size = float(optics.rlnImagePixelSize)
    good = class_count - 2
    frames = convert_euler_to_frames(rows[["rlnAngleRot", "rlnAngleTilt", "rlnAnglePsi"]].to_numpy())
    class_frames = draw_uniform_frames(good, rng)
    errors_deg = view_angles_deg(frames[:, None], class_frames[None])
    nearest = errors_deg.argmin(axis=1)
    averages = np.zeros((class_count, box, box), np.float32)
    averages[:good] = make_projector(read_map(map_path)[0], box).images(class_frames)
    averages[good] = rng.standard_normal((box, box))
    reliable = np.arange(class_count) < good
    resolutions = np.where(reliable, rng.uniform(2.5, 6, class_count), box) * pixel_size
    rings = np.arange(box // 2 + 1) * resolutions[:, None] / (box * pixel_size)
    classification = Classification(
        averages=averages,
        pixel_size_angstrom=pixel_size,
        diameter_angstrom=0.7 * box * pixel_size,
        labels=np.where(rows.mfvdmTrueJunk, good, nearest).astype(np.int32),
        psi_deg=find_in_plane_angles_deg(class_frames[nearest], frames).astype(np.float32),
        origins_angstrom=rows[["rlnOriginXAngst", "rlnOriginYAngst"]].to_numpy(np.float32),
        particle_scores=(1 - errors_deg.min(axis=1) / 180).astype(np.float32),
        class_scores=np.linspace(0.98, 0.02, class_count, dtype=np.float32),
        reliable=reliable,
        resolutions_angstrom=resolutions.astype(np.float32),
        ring_correlations=(1 / (1 + 6 * rings**6)).astype(np.float32),
        angle_accuracies_deg=np.ones(class_count, np.float32),
        shift_accuracies_angstrom=np.ones(class_count, np.float32),
    )
    return classification, frames[:, 2]
