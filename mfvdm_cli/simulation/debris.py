"""Junk of no fixed shape, made of the same matter as the molecule. No two pieces are alike."""

from dataclasses import dataclass

import finufft
import numpy as np
from scipy import fft, ndimage

from mfvdm_cli.imaging.geometry import haar_frames
from mfvdm_cli.volume.projection import Projector

_SOLID_DENSITY = 0.05  # of the highest: fainter voxels are solvent
_CHAIN_BEADS = 1500
_SHELL_BEADS = 4000
_CHAIN_COILS = 12  # a collapsed chain crosses its globule about so many times
_BEAD_SIGMA_PX = 0.8


@dataclass(frozen=True)
class Beads:
    """A body as k point masses."""

    places_px: np.ndarray  # (k, 3)
    masses: np.ndarray  # (k,) in units of an image's sum

    @classmethod
    def of(cls, projector: Projector, gain: float) -> "Beads":
        density = projector.density.real
        solid = np.abs(density) > _SOLID_DENSITY * np.abs(density).max()
        places_px = (np.argwhere(solid) - len(density) // 2) * projector.voxel_size_px
        return cls(places_px, density[solid] * gain * projector.voxel_size_px**3)

    @property
    def centred_px(self) -> np.ndarray:
        return self.places_px - np.average(self.places_px, axis=0, weights=np.abs(self.masses))

    @property
    def gyration_radius_px(self) -> float:
        return float(np.sqrt(np.average(np.sum(self.centred_px**2, axis=1), weights=np.abs(self.masses))))

    def image(self, side_px: int) -> np.ndarray:
        """(side, side) the projection along the last axis, about the centre of mass."""
        y, x = np.ascontiguousarray(self.centred_px[:, :2].T) * (2 * np.pi / side_px)
        spectrum = finufft.nufft2d1(
            y, x, self.masses.astype(complex), (side_px, side_px), eps=1e-3, isign=-1, modeord=1, nthreads=1
        )
        return fft.fftshift(fft.ifft2(spectrum).real).astype(np.float32)


def debris_image(molecule: Beads, side_px: int, rng: np.random.Generator) -> np.ndarray:
    """(side, side) a collapsed chain, a fragment, an aggregate or a shell, centred on pixel side // 2."""
    make = (collapsed_chain, fragment, aggregate, shell)[rng.integers(4)]
    image = make(molecule, rng).image(side_px)
    return image if make in (fragment, aggregate) else ndimage.gaussian_filter(image, _BEAD_SIGMA_PX)


def collapsed_chain(molecule: Beads, rng: np.random.Generator) -> Beads:
    """A closed random curve with about the molecule's mass, and somewhat looser."""
    waves = np.arange(_CHAIN_BEADS // 2 + 1)[:, None]
    amplitudes = rng.normal(size=(len(waves), 3, 2)) @ [1, 1j] / (1 + (waves / _CHAIN_COILS) ** 2)
    places = fft.irfft(amplitudes, axis=0) * rng.uniform(0.7, 1.3, 3) @ haar_frames(1, rng)[0]
    return _sized(places, molecule, rng.uniform(0.8, 1.2), rng.uniform(0.6, 1.2))


def fragment(molecule: Beads, rng: np.random.Generator) -> Beads:
    """A quarter to two thirds of the molecule, cut off by any plane and seen from any side."""
    cut, view = haar_frames(2, rng)
    order = np.argsort(molecule.places_px @ cut[0])
    masses = np.cumsum(np.abs(molecule.masses[order]))
    kept = order[: 1 + np.searchsorted(masses, rng.uniform(1 / 4, 2 / 3) * masses[-1])]
    return Beads(molecule.places_px[kept] @ view, molecule.masses[kept])


def aggregate(molecule: Beads, rng: np.random.Generator) -> Beads:
    """Three to six fragments, each touching the last."""
    parts = [fragment(molecule, rng) for _ in range(rng.integers(3, 7))]
    centres_px = np.cumsum(haar_frames(len(parts), rng)[:, 0], axis=0) * molecule.gyration_radius_px
    places_px = [part.centred_px + centre for part, centre in zip(parts, centres_px, strict=True)]
    return Beads(np.concatenate(places_px), np.concatenate([part.masses for part in parts]))


def shell(molecule: Beads, rng: np.random.Generator) -> Beads:
    """A hollow ellipsoid, as an empty micelle or a small vesicle is. Its mass goes with its area."""
    steps = np.arange(_SHELL_BEADS)
    heights = (2 * steps + 1) / _SHELL_BEADS - 1
    turns = np.exp(1j * np.pi * (3 - np.sqrt(5)) * steps)
    around = np.sqrt(1 - heights**2) * turns  # the golden angle spreads the beads evenly
    places = np.column_stack([around.real, around.imag, heights]) * rng.uniform(0.75, 1.25, 3)
    size = rng.uniform(0.6, 1.4)
    return _sized(places @ haar_frames(1, rng)[0], molecule, size, size**2)


def _sized(places: np.ndarray, molecule: Beads, size: float, mass: float) -> Beads:
    """Equal beads at (k, 3) places, scaled to these shares of the molecule's radius and mass."""
    body = Beads(places, np.full(len(places), mass * molecule.masses.sum() / len(places)))
    return Beads(places * size * molecule.gyration_radius_px / body.gyration_radius_px, body.masses)
