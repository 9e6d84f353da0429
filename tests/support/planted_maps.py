"""Maps made of Gaussian lumps, whose place and symmetry are known exactly, and a result of them."""

from dataclasses import replace

import numpy as np
from particle_files import save_stack, star_text
from scipy import ndimage

from mfvdm_cli.files.particles.source import ReadOptions, open_particles
from mfvdm_cli.imaging.geometry import convert_euler_to_frames, convert_frames_to_euler, draw_uniform_frames
from mfvdm_cli.pipeline import map_folder
from mfvdm_cli.volume.coverage import spread_over_half_sphere
from mfvdm_cli.volume.reconstruction import Reconstruction
from mfvdm_cli.volume.symmetry import point_group


def lumps(seed, radius_px, symmetry="C1", count=60):
    """(n, 3) x, y, z of about `count` points within the radius, with the symmetry."""
    rng = np.random.default_rng(seed)
    group = point_group(symmetry)
    points = rng.normal(size=(max(count // len(group), 3), 3))
    points *= (radius_px * rng.uniform(0.05, 0.6, len(points)) ** (1 / 3) / np.linalg.norm(points, axis=1))[
        :, None
    ]
    return (points @ group).reshape(-1, 3)


def drawn(points, size, width_px=1.3):
    """(size, size, size) float32 [z, y, x] with a Gaussian at each point."""
    x, y, z = np.exp(-0.5 * ((np.arange(size) - size // 2 - points.T[:, :, None]) / width_px) ** 2)
    return np.tensordot(z[:, :, None] * y[:, None, :], x, (0, 0)).astype(np.float32)


def noisy(volume, seed, level=0.3):
    """With smooth noise, whose deviation is `level` times that of the map's middle."""
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=volume.shape), 1.3)
    middle = slice(len(volume) // 4, -len(volume) // 4)
    return (volume + noise * level * volume[middle, middle, middle].std() / noise.std()).astype(np.float32)


def projected(points, frames, origins_px, box, width_px=1.3):
    """(n, box, box) line integrals, in closed form, of the map that `drawn` gives."""
    places = (frames[:, :2] @ points.T - origins_px[:, :, None]).swapaxes(0, 1)
    x, y = np.exp(-0.5 * ((np.arange(box) - box // 2 - places[..., None]) / width_px) ** 2)
    return (y.swapaxes(1, 2) @ x * width_px * np.sqrt(2 * np.pi)).astype(np.float32)


BOX = 32
SIZE = 24
PIXEL_SIZE = 4.0
SPECIES = [lumps(seed, 10, count=12) for seed in (1, 2)]  # in pixels of the images


def planted_reconstruction(count=240, **changes):
    """A trusted map that has two thirds of the particles, and one that is not trusted."""
    rng = np.random.default_rng(0)
    rows = np.arange(count)
    scale = SIZE / BOX
    maps = np.array([drawn(points * scale, SIZE, 1.8 * scale) for points in SPECIES])
    class_labels = np.array([0, 1, 0, 0])
    class_frames = draw_uniform_frames(4, rng)
    views = np.array([projected(p, class_frames, np.zeros((4, 2)), BOX, 1.8) for p in SPECIES])
    reprojections = views[class_labels, np.arange(4)]
    result = Reconstruction(
        maps=maps,
        half_maps=np.array([[noisy(volume, half) for half in range(2)] for volume in maps]),
        voxel_size_angstrom=PIXEL_SIZE / scale,
        diameter_angstrom=100.0,
        symmetry="C1",
        verdicts=np.array(["trusted", "poor_fit"]),
        shell_correlations=1 / (1 + 6 * (np.arange(SIZE // 2 + 1) / np.array([[10], [4]])) ** 6),
        resolutions_angstrom=np.float32([12.8, 32]),
        directions=spread_over_half_sphere(40),
        directional_resolutions_angstrom=np.float32([[12.8], [32]]) * rng.uniform(0.95, 1.05, 40),
        suggested_symmetries=np.array(["C1", "C2"]),
        start_count=6,
        agreeing_starts=4,
        labels=(rows % 3 == 2).astype(np.int32),
        euler_deg=convert_frames_to_euler(draw_uniform_frames(count, rng)).astype(np.float32),
        origins_angstrom=rng.uniform(-8, 8, (count, 2)).astype(np.float32),
        halves=(rows % 2).astype(np.int8),
        pose_probabilities=np.full(count, 0.75, np.float32),
        particle_scores=np.float32([1, 0.75, 0.5, 0.49999, 0.125])[rows % 5],
        class_numbers=np.array([1, 2, 4, 7]),
        class_images=reprojections + rng.normal(0, 0.3, reprojections.shape).astype(np.float32),
        reprojections=reprojections,
        class_labels=class_labels,
        class_correlations=np.float32([0.9, 0.5, 0.8, 0.7]),
    )
    return replace(result, **changes)


def save_classified(root, result):
    """The particles of a planted reconstruction, with no CTF, as a 2D classification lists them."""
    frames = convert_euler_to_frames(result.euler_deg)
    rows = np.arange(len(result.labels))
    views = np.array([projected(p, frames, result.origins_angstrom / PIXEL_SIZE, BOX, 1.8) for p in SPECIES])
    images = views[result.labels, rows] + np.random.default_rng(0).normal(0, 0.5, views.shape[1:])
    save_stack(root / "stack.mrcs", images.astype(np.float32), PIXEL_SIZE)
    columns = dict.fromkeys(["rlnDefocusU", "rlnDefocusV", "rlnDefocusAngle"])
    columns |= {"rlnClassNumber": rows % 7 + 1, "mfvdmDouble": (rows % 11 == 0).astype(int)}
    optics = {"rlnImageSize": [BOX], "rlnImagePixelSize": [PIXEL_SIZE]}
    (root / "classes.star").write_text(star_text(columns, optics, "stack.mrcs", len(rows)))
    return open_particles(root / "classes.star", ReadOptions(no_ctf=True))


def plant_maps(monkeypatch):
    """Let `reconstruct` write planted maps in place of its work, with no pictures. Returns its calls."""
    calls = []

    def planted(prepared, classes, runtime, *, symmetry, maps):
        calls.append((symmetry, maps, prepared.working_box))
        two = planted_reconstruction(classes.particles.count)
        by_map = {name: v[:1] for name, v in vars(two).items() if isinstance(v, np.ndarray) and len(v) == 2}
        return (
            two
            if maps == 2
            else replace(two, **by_map, labels=0 * two.labels, class_labels=0 * two.class_labels)
        )

    monkeypatch.setattr(map_folder, "prepare", lambda particles, options, runtime, **_: options)
    monkeypatch.setattr(map_folder, "reconstruct_maps", planted)
    for writer in "write_map_picture", "write_map_report":
        monkeypatch.setattr(map_folder, writer, lambda path, *_, **__: path.touch())
    return calls


def with_one_lump(result):
    """In the upper left quarter when seen along z, and nearer than the centre."""
    return replace(result, maps=np.array([drawn(np.array([[-5.0, -3, -4]]), SIZE)] * 2))


def middle_of(weights):
    """x, y from the centre of a picture, in shares of its side."""
    places = np.indices(weights.shape)[::-1] / len(weights) - 0.5
    return np.tensordot(places, weights / weights.sum(), 2)
