"""A simulated microscope: from the true poses and CTFs of picks to their noisy images."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft

from mfvdm_cli.imaging.fourier import half_disc, power
from mfvdm_cli.imaging.geometry import frames_from_euler
from mfvdm_cli.simulation.specimen import JUNK, Picks, SimulationSettings
from mfvdm_cli.volume.projection import Projector

_CALIBRATION_PICKS = 256
JUNK_CONTRAST = 1.5  # of ice and carbon, over the molecule's


@dataclass(frozen=True)
class Microscope:
    """Makes images whose noise has variance 1; without noise, the signal has variance 1."""

    projectors: tuple[Projector, ...]
    gains: tuple[float, ...]  # bring each map's images to variance 1; see `signal_variance`
    pixel_size_angstrom: float
    settings: SimulationSettings

    def images(self, picks: Picks, rng: np.random.Generator) -> np.ndarray:
        """(n, box, box) float32."""
        box = self.projectors[0].box
        snr = self.settings.snr
        for_noise, for_junk = rng.spawn(2)
        if snr == math.inf:
            return self._signal(picks, for_junk)
        images = noise_images(len(picks), box, self.settings.colored_noise, for_noise)
        if snr > 0:
            images += np.float32(math.sqrt(snr)) * self._signal(picks, for_junk)
        return images

    def _signal(self, picks: Picks, rng: np.random.Generator) -> np.ndarray:
        box = self.projectors[0].box
        disc = half_disc(box)
        spectra = np.zeros((len(picks), len(disc.radii)), np.complex64)
        for number, (projector, gain) in enumerate(zip(self.projectors, self.gains, strict=True)):
            if (rows := picks.maps == number).any():
                spectra[rows] = np.float32(gain) * _recorded(projector, picks[rows], self.pixel_size_angstrom)
        if (rows := picks.maps == JUNK).any():
            shapes = np.array([junk_shape(box, rng) for _ in range(rows.sum())])
            junk, deviations = recorded_shapes(shapes, picks[rows], self.pixel_size_angstrom)
            spectra[rows] = JUNK_CONTRAST * junk / deviations
        spectra *= (picks.contrasts * (-1 if self.settings.dark else 1)).astype(np.float32)[:, None]
        return disc.images(spectra)


def signal_variance(projector: Projector, picks: Picks, pixel_size_angstrom: float) -> float:
    """The mean variance over the box of a map's noise-free images, from picks spread over the whole set."""
    sample = picks[:: math.ceil(len(picks) / _CALIBRATION_PICKS)]
    variances = _variances(_recorded(projector, sample, pixel_size_angstrom), projector.box)
    return float(np.mean(variances * sample.contrasts**2))


def recorded_shapes(
    shapes: np.ndarray, picks: Picks, pixel_size_angstrom: float
) -> tuple[np.ndarray, np.ndarray]:
    """The (n, P) spectra of (n, box, box) shapes after the CTF, and their (n, 1) standard deviations."""
    box = shapes.shape[-1]
    spectra = _with_ctf(half_disc(box).transform(shapes), picks, box, pixel_size_angstrom)
    return spectra, np.maximum(np.sqrt(_variances(spectra, box))[:, None], 1e-12)


def _variances(spectra: np.ndarray, box: int) -> np.ndarray:
    return power(spectra[:, 1:]).sum(axis=1) / box**2


def _recorded(projector: Projector, picks: Picks, pixel_size_angstrom: float) -> np.ndarray:
    spectra = projector.spectra(frames_from_euler(picks.euler_deg))
    if picks.origins_px.any():
        spectra *= half_disc(projector.box).shift_phases(-picks.origins_px)
    return _with_ctf(spectra, picks, projector.box, pixel_size_angstrom)


def _with_ctf(spectra: np.ndarray, picks: Picks, box: int, pixel_size_angstrom: float) -> np.ndarray:
    if picks.ctf is None:
        return spectra
    disc = half_disc(box)
    width_angstrom = box * pixel_size_angstrom
    return spectra * picks.ctf.evaluate(disc.kx / width_angstrom, disc.ky / width_angstrom)


def junk_shape(box: int, rng: np.random.Generator) -> np.ndarray:
    """(box, box) what a picker takes for a particle: nothing, balls of ice, or the edge of the film."""
    y, x = (np.indices((box, box), np.float32) - box // 2) / box
    kind = rng.choice(["empty", "ice", "edge"], p=[0.4, 0.4, 0.2])
    density = np.zeros((box, box), np.float32)
    if kind == "ice":
        for x0, y0, radius in rng.uniform([-0.25, -0.25, 0.06], [0.25, 0.25, 0.2], (rng.integers(1, 5), 3)):
            density += np.sqrt(np.maximum(radius**2 - (x - x0) ** 2 - (y - y0) ** 2, 0))
    elif kind == "edge":
        direction, offset = rng.uniform([0, -0.2], [2 * np.pi, 0.2])
        depth = x * np.cos(direction) + y * np.sin(direction) - offset
        density += np.exp(-((depth / np.where(depth < 0, 0.02, 0.15)) ** 2))  # a sharp rim that thins out
    return density


def noise_images(count: int, box: int, colored: bool, rng: np.random.Generator) -> np.ndarray:
    """(count, box, box) Gaussian noise of variance 1."""
    white = rng.standard_normal((count, box, box), np.float32)
    if not colored:
        return white
    cycles_per_pixel = np.hypot(*np.meshgrid(fft.fftfreq(box), fft.fftfreq(box)))
    variances = 1 + 4 * np.exp(-cycles_per_pixel / 0.1)
    gain = np.sqrt(variances / variances.mean())[:, : box // 2 + 1].astype(np.float32)
    return fft.irfft2(fft.rfft2(white) * gain, (box, box))
