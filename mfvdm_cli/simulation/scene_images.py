"""Images that are cut from patches of micrograph, which `scenes.py` calls scenes.

Neighbouring molecules then reach into a box, and overlapping picks share their noise. See "Hard data" in
docs/simulate.md.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import fft

from mfvdm_cli.imaging.fourier import compute_pixel_radii, get_half_disc
from mfvdm_cli.imaging.geometry import convert_euler_to_frames, draw_uniform_frames
from mfvdm_cli.simulation.beads import Beads
from mfvdm_cli.simulation.debris import draw_debris_image
from mfvdm_cli.simulation.microscope import (
    JUNK_CONTRAST,
    Microscope,
    draw_junk_shape,
    draw_noise,
    record_shapes,
)
from mfvdm_cli.simulation.scenes import CONTAMINATION, DEBRIS, FROST, MOLECULE, Scenes, step_along_helix
from mfvdm_cli.simulation.specimen import draw_maps

# There are this many sites for neighbours around a pick, as many as discs that can touch one disc.
_NEIGHBOR_SITES = 6
# A neighbour's distance from the pick lies in this range, in diameters of the molecule.
_NEIGHBOR_DISTANCE_RANGE = (1.0, 1.25)
# The molecule's radius is that which encloses this share of its projections' energy.
_ENCLOSED_ENERGY = 0.99
# A ball of frost has a radius and a contrast in these ranges, as multiples of the molecule's.
_FROST_RADIUS_RANGE = (0.3, 1.3)
_FROST_CONTRAST_RANGE = (0.5, 2.5)
# A filament extends this many boxes beyond its first and last pick, so that it runs out of their corners too.
_FILAMENT_OVERHANG = 1.2
# The molecule's radius is measured on this many views, and a filament's variance on at most as many segments.
_CALIBRATION_VIEWS = 16
_PROJECTIONS_PER_BATCH = 512
# These numbers join the seed, so that these random streams differ from the simulation's others.
_SCENE_STREAM = 3
_CALIBRATION_STREAM = 4


class _Molecules(NamedTuple):
    """The k molecules of one scene."""

    maps: np.ndarray  # (k,) the map of each, from 0
    frames: np.ndarray  # (k, 3, 3)
    positions_px: np.ndarray  # (k, 2) x, y from the centre of the scene's first box


class _Patch(NamedTuple):
    """The projected density of one object, which is added to a scene."""

    density: np.ndarray  # (side, side)
    position_px: np.ndarray  # (2,) int, the x, y of its centre in the scene


@dataclass(frozen=True)
class SceneCamera:
    """Makes the images of whole scenes. Each scene has its own random streams, whatever its batch."""

    microscope: Microscope
    radius_px: float  # The radius of the widest molecule.
    seed: int

    @property
    def box(self) -> int:
        """The side of the images, in pixels."""
        return self.microscope.box

    def images(self, scenes: Scenes) -> np.ndarray:
        """Make the (n, box, box) float32 images of the n picks of some scenes."""
        single_scenes = scenes.batches(1)
        molecules = []
        later_streams = []
        for scene in single_scenes:
            scene_rng = np.random.default_rng([self.seed, _SCENE_STREAM, scene.firsts[0]])
            molecule_rng, junk_rng, noise_rng = scene_rng.spawn(3)
            molecules.append(self._draw_molecules(scene, molecule_rng))
            later_streams.append((junk_rng, noise_rng))
        # The molecules of all scenes are projected together, since each call pays for an FFT of the map.
        projections = self._project_molecules(molecules)

        images = []
        for scene, patches, (junk_rng, noise_rng) in zip(
            single_scenes, projections, later_streams, strict=True
        ):
            density = np.zeros((scene.side_px, scene.side_px), np.float32)
            for patch in patches + self._draw_junk(scene, junk_rng):
                density[_index_window(scene, patch.position_px, len(patch.density))] += patch.density
            micrograph = self._record(density, scene, noise_rng)
            for centre_px in scene.windows_px:
                images.append(micrograph[_index_window(scene, centre_px, self.box)])
        return np.array(images)

    @cached_property
    def _beads_by_map(self) -> list[Beads]:
        """Each map as point masses, from which its debris is made."""
        maps = zip(self.microscope.projectors, self.microscope.gains, strict=True)
        return [Beads.from_map(projector, gain) for projector, gain in maps]

    def _draw_molecules(self, scene: Scenes, rng: np.random.Generator) -> _Molecules:
        """List the molecules of one scene: those that were picked, and then their random neighbours."""
        picked = self._list_picked_molecules(scene)
        neighbors = self._draw_neighbors(scene, rng)
        return _Molecules(
            maps=np.concatenate([picked.maps, neighbors.maps]),
            frames=np.concatenate([picked.frames, neighbors.frames]),
            positions_px=np.concatenate([picked.positions_px, neighbors.positions_px]),
        )

    def _list_picked_molecules(self, scene: Scenes) -> _Molecules:
        """List the scene's own molecule, or all subunits of its filament. A false pick has none."""
        if scene.kinds[0] != MOLECULE:
            return _Molecules(np.zeros(0, int), np.zeros((0, 3, 3)), np.zeros((0, 2)))
        euler_deg = scene.picks.euler_deg[:1]
        positions_px = -scene.picks.origins_px[:1]
        helix = self.microscope.settings.helix
        if helix:
            rise_angstrom, twist_deg = helix
            rise_px = rise_angstrom / self.microscope.pixel_size_angstrom
            picked_length_px = np.hypot(*scene.windows_px[-1])
            overhang_px = _FILAMENT_OVERHANG * self.box
            subunits = np.arange(-round(overhang_px / rise_px), (picked_length_px + overhang_px) / rise_px)
            euler_deg, offsets_px = step_along_helix(euler_deg, subunits, rise_px, twist_deg)
            positions_px = positions_px + offsets_px
        maps = np.full(len(euler_deg), scene.picks.maps[0])
        return _Molecules(maps, convert_euler_to_frames(euler_deg), positions_px)

    def _draw_neighbors(self, scene: Scenes, rng: np.random.Generator) -> _Molecules:
        """Fill some of the sites around the scene's pick with molecules in random orientations."""
        settings = self.microscope.settings
        filled_sites = np.flatnonzero(rng.random(_NEIGHBOR_SITES) < settings.crowding)
        count = len(filled_sites)
        # The whole ring of sites is rotated by a random share of a turn.
        azimuths_rad = 2 * np.pi * (filled_sites / _NEIGHBOR_SITES + rng.random())
        distances_px = 2 * self.radius_px * rng.uniform(*_NEIGHBOR_DISTANCE_RANGE, count)
        offsets_px = distances_px * np.array([np.cos(azimuths_rad), np.sin(azimuths_rad)])
        maps = draw_maps(settings, len(self.microscope.projectors), count, rng)
        return _Molecules(maps, draw_uniform_frames(count, rng), offsets_px.T - scene.picks.origins_px[0])

    def _project_molecules(self, molecules_by_scene: list[_Molecules]) -> list[list[_Patch]]:
        """Return, for each scene, the (box, box) projection of each of its molecules."""
        maps = np.concatenate([molecules.maps for molecules in molecules_by_scene])
        frames = np.concatenate([molecules.frames for molecules in molecules_by_scene])
        positions_px = np.concatenate([molecules.positions_px for molecules in molecules_by_scene])
        # A patch is placed on whole pixels, so the rest of its position is applied as a phase shift.
        whole_positions_px = np.rint(positions_px).astype(int)
        disc = get_half_disc(self.box)
        projections = np.empty((len(maps), self.box, self.box), np.float32)
        for map_number in np.unique(maps):
            map_rows = np.flatnonzero(maps == map_number)
            for rows in np.array_split(map_rows, 1 + len(map_rows) // _PROJECTIONS_PER_BATCH):
                spectra = self.microscope.projectors[map_number].spectra(frames[rows])
                spectra *= disc.shift_phases(positions_px[rows] - whole_positions_px[rows])
                projections[rows] = self.microscope.gains[map_number] * disc.images(spectra)

        patches_by_scene = []
        start = 0
        for molecules in molecules_by_scene:
            stop = start + len(molecules.maps)
            patches = [_Patch(projections[row], whole_positions_px[row]) for row in range(start, stop)]
            patches_by_scene.append(patches)
            start = stop
        return patches_by_scene

    def _draw_junk(self, scene: Scenes, rng: np.random.Generator) -> list[_Patch]:
        """Draw the one piece of junk at a false pick. A molecule, or a pick of ice alone, has none."""
        kind = scene.kinds[0]
        position_px = np.rint(-scene.picks.origins_px[0]).astype(int)
        if kind == DEBRIS:
            map_number = draw_maps(self.microscope.settings, len(self._beads_by_map), 1, rng)[0]
            return [_Patch(draw_debris_image(self._beads_by_map[map_number], 2 * self.box, rng), position_px)]
        if kind == CONTAMINATION:
            shape = draw_junk_shape(self.box, rng)
            contrast = JUNK_CONTRAST
        elif kind == FROST:
            radius_px = min(self.radius_px * rng.uniform(*_FROST_RADIUS_RANGE), self.box / 2 - 1)
            shape = np.sqrt(np.maximum(radius_px**2 - compute_pixel_radii(self.box) ** 2, 0))
            contrast = rng.uniform(*_FROST_CONTRAST_RANGE)
        else:
            return []
        # The contrast is that which the shape has after the CTF.
        _, deviation = record_shapes(shape[None], scene.picks, self.microscope.pixel_size_angstrom)
        return [_Patch(contrast * shape / deviation, position_px)]

    def _record(self, density: np.ndarray, scene: Scenes, rng: np.random.Generator) -> np.ndarray:
        """Turn a scene's projected density into its micrograph, with its contrast, CTF and noise."""
        settings = self.microscope.settings
        side_px = scene.side_px
        contrast = scene.picks.contrasts[0]
        signal = density * np.float32(-contrast if settings.dark else contrast)
        if scene.picks.ctf is not None:
            kx = fft.rfftfreq(side_px, self.microscope.pixel_size_angstrom)
            ky = fft.fftfreq(side_px, self.microscope.pixel_size_angstrom)[:, None]
            ctf = scene.picks.ctf[:1].evaluate(kx, ky)[0]
            signal = fft.irfft2(fft.rfft2(signal) * ctf, signal.shape)
        if settings.snr == math.inf:
            return signal
        noise = draw_noise(1, side_px, rng, colored=settings.colored_noise)[0]
        return noise + np.float32(math.sqrt(settings.snr)) * signal


def make_scene_camera(microscope: Microscope, scenes: Scenes, seed: int) -> SceneCamera:
    """Make the camera for some scenes, which needs the molecules' radius to be measured.

    The microscope's gains hold for single molecules. For a helix they are changed, so that the images of its
    segments have variance 1.
    """
    frames = draw_uniform_frames(_CALIBRATION_VIEWS, np.random.default_rng([seed, _CALIBRATION_STREAM]))
    radius_px = max(_measure_radius_px(projector.images(frames)) for projector in microscope.projectors)
    if not microscope.settings.helix:
        return SceneCamera(microscope, radius_px, seed)

    noise_free_settings = replace(microscope.settings, snr=math.inf)
    noise_free_camera = SceneCamera(replace(microscope, settings=noise_free_settings), radius_px, seed)
    gains = list(microscope.gains)
    for map_number in np.unique(scenes.picks.maps[scenes.kinds == MOLECULE]):
        first_segments = np.unique(scenes.firsts[scenes.picks.maps == map_number])
        sample = first_segments[:: math.ceil(len(first_segments) / _CALIBRATION_VIEWS)]
        variances = [noise_free_camera.images(scenes[row : row + 1]).var() for row in sample]
        gains[map_number] /= math.sqrt(np.mean(variances))
    return SceneCamera(replace(microscope, gains=tuple(gains)), radius_px, seed)


def _index_window(scene: Scenes, centre_px: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the indices of the square of `size` pixels around a whole (2,) x, y in a periodic scene."""
    x, y = (centre_px[:, None] + np.arange(size) - size // 2) % scene.side_px
    return y[:, None], x


def _measure_radius_px(projections: np.ndarray) -> float:
    """Measure the radius that encloses nearly all the energy of a molecule's (n, box, box) projections."""
    rings = np.rint(compute_pixel_radii(projections.shape[-1])).astype(int).ravel()
    ring_energies = np.bincount(rings, weights=np.sum(projections**2, axis=0).ravel())
    enclosed_energies = np.cumsum(ring_energies)
    return float(np.searchsorted(enclosed_energies, _ENCLOSED_ENERGY * enclosed_energies[-1])) + 0.5
