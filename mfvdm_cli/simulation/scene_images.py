"""Images cut from patches of micrograph: neighbours reach into a box, and overlapping picks share noise."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import fft

from mfvdm_cli.imaging.fourier import half_disc, pixel_radii
from mfvdm_cli.imaging.geometry import frames_from_euler, haar_frames
from mfvdm_cli.simulation.debris import Beads, debris_image
from mfvdm_cli.simulation.microscope import (
    JUNK_CONTRAST,
    Microscope,
    junk_shape,
    noise_images,
    recorded_shapes,
)
from mfvdm_cli.simulation.scenes import CONTAMINATION, DEBRIS, FROST, MOLECULE, Scenes, along_helix
from mfvdm_cli.simulation.specimen import draw_maps

_PLACES_AROUND = 6  # as many discs as can touch one
_NEIGHBOR_DISTANCES = (1.0, 1.25)  # in diameters
_ENCLOSED_ENERGY = 0.99  # of the projections, within the molecule's radius
_FROST_RADII = (0.3, 1.3)  # in radii of the molecule
_FROST_CONTRASTS = (0.5, 2.5)  # over the molecule's
_CALIBRATION_VIEWS = 16


@dataclass(frozen=True)
class _Molecules:
    """k molecules of one scene."""

    maps: np.ndarray  # (k,)
    frames: np.ndarray  # (k, 3, 3)
    places_px: np.ndarray  # (k, 2) x, y


@dataclass(frozen=True)
class SceneCamera:
    """Makes the images of whole scenes. Each scene has random streams of its own."""

    microscope: Microscope
    radius_px: float  # of the widest molecule
    seed: int

    @property
    def box(self) -> int:
        return self.microscope.projectors[0].box

    @cached_property
    def _beads(self) -> list[Beads]:
        return list(map(Beads.of, self.microscope.projectors, self.microscope.gains))

    def images(self, scenes: Scenes) -> np.ndarray:
        """(n, box, box) float32."""
        singles = scenes.batches(1)
        streams = [np.random.default_rng([self.seed, 3, one.firsts[0]]).spawn(3) for one in singles]
        contents = [self._molecules(one, rngs[0]) for one, rngs in zip(singles, streams, strict=True)]
        images = []
        for scene, (_, for_junk, for_noise), views in zip(
            singles, streams, self._views(contents), strict=True
        ):
            density = np.zeros((scene.side_px, scene.side_px), np.float32)
            for view, place_px in [*views, *self._junk(scene, for_junk)]:
                density[self._window(scene, place_px, len(view))] += view
            exposure = self._exposed(density, scene, for_noise)
            images += [exposure[self._window(scene, place_px, self.box)] for place_px in scene.windows_px]
        return np.array(images)

    def _window(self, scene: Scenes, place_px: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
        x, y = (place_px[:, None] + np.arange(size) - size // 2) % scene.side_px
        return y[:, None], x

    def _molecules(self, scene: Scenes, rng: np.random.Generator) -> _Molecules:
        settings = self.microscope.settings
        picks = scene.picks
        own = int(scene.kinds[0] == MOLECULE)
        euler_deg = picks.euler_deg[:own]
        places_px = -picks.origins_px[:own]
        if own and settings.helix:
            rise_px = settings.helix[0] / self.microscope.pixel_size_angstrom
            length_px = np.hypot(*scene.windows_px[-1])
            # Far enough to run out of the first box and the last, corners included.
            subunits = np.arange(-round(1.2 * self.box / rise_px), (length_px + 1.2 * self.box) / rise_px)
            euler_deg, steps_px = along_helix(euler_deg, subunits, rise_px, settings.helix[1])
            places_px = places_px + steps_px
        turns = np.flatnonzero(rng.random(_PLACES_AROUND) < settings.crowding) / _PLACES_AROUND + rng.random()
        distances_px = 2 * self.radius_px * rng.uniform(*_NEIGHBOR_DISTANCES, len(turns))
        around_px = distances_px * np.array([np.cos(2 * np.pi * turns), np.sin(2 * np.pi * turns)])
        others = draw_maps(settings, len(self.microscope.projectors), len(turns), rng)
        return _Molecules(
            np.r_[np.full(len(euler_deg), picks.maps[0]), others],
            np.r_[frames_from_euler(euler_deg), haar_frames(len(turns), rng)],
            np.r_[places_px, around_px.T - picks.origins_px[0]],
        )

    def _views(self, contents: list[_Molecules]) -> list[list[tuple[np.ndarray, np.ndarray]]]:
        """For each scene, the (box, box) projection of each molecule and its (2,) offset in whole pixels."""
        maps = np.concatenate([part.maps for part in contents])
        frames = np.concatenate([part.frames for part in contents])
        places_px = np.concatenate([part.places_px for part in contents])
        whole_px = np.rint(places_px).astype(int)
        disc = half_disc(self.box)
        views = np.empty((len(maps), self.box, self.box), np.float32)
        for number in np.unique(maps):
            for rows in np.array_split(np.flatnonzero(maps == number), 1 + np.sum(maps == number) // 512):
                spectra = self.microscope.projectors[number].spectra(frames[rows])
                spectra *= disc.shift_phases(places_px[rows] - whole_px[rows])
                views[rows] = self.microscope.gains[number] * disc.images(spectra)
        cuts = np.cumsum([len(part.maps) for part in contents])[:-1]
        parts = zip(np.split(views, cuts), np.split(whole_px, cuts), strict=True)
        return [list(zip(*part, strict=True)) for part in parts]

    def _junk(self, scene: Scenes, rng: np.random.Generator) -> list[tuple[np.ndarray, np.ndarray]]:
        place_px = np.rint(-scene.picks.origins_px[0]).astype(int)
        if scene.kinds[0] == DEBRIS:
            number = draw_maps(self.microscope.settings, len(self._beads), 1, rng)[0]
            return [(debris_image(self._beads[number], 2 * self.box, rng), place_px)]
        if scene.kinds[0] == CONTAMINATION:
            shape = junk_shape(self.box, rng)
            contrast = JUNK_CONTRAST
        elif scene.kinds[0] == FROST:
            radius_px = min(self.radius_px * rng.uniform(*_FROST_RADII), self.box / 2 - 1)
            shape = np.sqrt(np.maximum(radius_px**2 - pixel_radii(self.box) ** 2, 0))
            contrast = rng.uniform(*_FROST_CONTRASTS)
        else:
            return []
        _, deviation = recorded_shapes(shape[None], scene.picks, self.microscope.pixel_size_angstrom)
        return [(contrast * shape / deviation, place_px)]

    def _exposed(self, density: np.ndarray, scene: Scenes, rng: np.random.Generator) -> np.ndarray:
        settings = self.microscope.settings
        side_px = scene.side_px
        signal = density * np.float32(scene.picks.contrasts[0] * (-1 if settings.dark else 1))
        if scene.picks.ctf is not None:
            pixel_size = self.microscope.pixel_size_angstrom
            kx = fft.rfftfreq(side_px, pixel_size)
            ky = fft.fftfreq(side_px, pixel_size)[:, None]
            signal = fft.irfft2(fft.rfft2(signal) * scene.picks.ctf[:1].evaluate(kx, ky)[0], signal.shape)
        if settings.snr == math.inf:
            return signal
        noise = noise_images(1, side_px, settings.colored_noise, rng)[0]
        return noise + np.float32(math.sqrt(settings.snr)) * signal


def make_scene_camera(microscope: Microscope, scenes: Scenes, seed: int) -> SceneCamera:
    """Measure the molecules' radius and, for a helix, the gains that bring its segments to variance 1."""
    frames = haar_frames(_CALIBRATION_VIEWS, np.random.default_rng([seed, 4]))
    radius_px = max(_radius_px(projector.images(frames)) for projector in microscope.projectors)
    if not microscope.settings.helix:
        return SceneCamera(microscope, radius_px, seed)
    clean = SceneCamera(
        replace(microscope, settings=replace(microscope.settings, snr=math.inf)), radius_px, seed
    )
    gains = list(microscope.gains)
    for number in np.unique(scenes.picks.maps[scenes.kinds == MOLECULE]):
        firsts = np.unique(scenes.firsts[scenes.picks.maps == number])
        sample = firsts[:: math.ceil(len(firsts) / _CALIBRATION_VIEWS)]
        gains[number] /= math.sqrt(np.mean([clean.images(scenes[row : row + 1]).var() for row in sample]))
    return SceneCamera(replace(microscope, gains=tuple(gains)), radius_px, seed)


def _radius_px(views: np.ndarray) -> float:
    rings = np.rint(pixel_radii(views.shape[-1])).astype(int).ravel()
    energy = np.cumsum(np.bincount(rings, np.sum(views**2, axis=0).ravel()))
    return float(np.searchsorted(energy, _ENCLOSED_ENERGY * energy[-1])) + 0.5
