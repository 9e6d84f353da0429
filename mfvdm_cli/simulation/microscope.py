"""A simulated microscope, which turns the true poses and CTFs of picks into noisy images.

Each image is made by itself, with nothing around its molecule. See "The model" in docs/simulate.md.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft

from mfvdm_cli.imaging.fourier import compute_power, get_half_disc
from mfvdm_cli.imaging.geometry import convert_euler_to_frames
from mfvdm_cli.simulation.specimen import JUNK, Picks, SimulationSettings
from mfvdm_cli.volume.projection import Projector

# The variance of a map's images is measured on at most this many picks.
_CALIBRATION_PICKS = 256
# Balls of ice and edges of the film have this multiple of the molecule's contrast.
JUNK_CONTRAST = 1.5


@dataclass(frozen=True)
class Microscope:
    """Makes images whose noise has variance 1. If there is no noise, their signal has variance 1."""

    projectors: tuple[Projector, ...]  # One for each map.
    gains: tuple[float, ...]  # The factors that bring each map's images to variance 1; see `signal_variance`.
    pixel_size_angstrom: float
    settings: SimulationSettings

    @property
    def box(self) -> int:
        """The side of the images, in pixels."""
        return self.projectors[0].box

    def images(self, picks: Picks, rng: np.random.Generator) -> np.ndarray:
        """Make the (n, box, box) float32 images of n picks, at the settings' signal-to-noise ratio."""
        snr = self.settings.snr
        noise_rng, junk_rng = rng.spawn(2)
        if snr == math.inf:
            return self._make_signal(picks, junk_rng)
        images = draw_noise(len(picks), self.box, noise_rng, colored=self.settings.colored_noise)
        if snr > 0:
            images += np.float32(math.sqrt(snr)) * self._make_signal(picks, junk_rng)
        return images

    def _make_signal(self, picks: Picks, junk_rng: np.random.Generator) -> np.ndarray:
        """Make the picks' (n, box, box) images without noise. Those of each map have a mean variance of 1."""
        disc = get_half_disc(self.box)
        spectra = np.zeros((len(picks), len(disc.radii)), np.complex64)
        for map_number, (projector, gain) in enumerate(zip(self.projectors, self.gains, strict=True)):
            shows_map = picks.maps == map_number
            if shows_map.any():
                map_spectra = _record_molecules(projector, picks[shows_map], self.pixel_size_angstrom)
                spectra[shows_map] = np.float32(gain) * map_spectra
        is_junk = picks.maps == JUNK
        if is_junk.any():
            shapes = np.array([draw_junk_shape(self.box, junk_rng) for _ in range(is_junk.sum())])
            junk_spectra, deviations = record_shapes(shapes, picks[is_junk], self.pixel_size_angstrom)
            spectra[is_junk] = JUNK_CONTRAST * junk_spectra / deviations
        signed_contrasts = -picks.contrasts if self.settings.dark else picks.contrasts
        spectra *= signed_contrasts.astype(np.float32)[:, None]
        return disc.images(spectra)


def signal_variance(projector: Projector, picks: Picks, pixel_size_angstrom: float) -> float:
    """Measure the mean variance over the box of a map's noise-free images, after the CTF and the contrast.

    It is measured on a sample of the picks that is spread over the whole set.
    """
    sample = picks[:: math.ceil(len(picks) / _CALIBRATION_PICKS)]
    spectra = _record_molecules(projector, sample, pixel_size_angstrom)
    return float(np.mean(_measure_variances(spectra, projector.box) * sample.contrasts**2))


def record_shapes(
    shapes: np.ndarray, picks: Picks, pixel_size_angstrom: float
) -> tuple[np.ndarray, np.ndarray]:
    """Apply the picks' CTFs to (n, box, box) shapes.

    Return the (n, P) spectra, and the (n, 1) standard deviations of those images, which are never quite zero.
    """
    box = shapes.shape[-1]
    spectra = _apply_ctf(get_half_disc(box).transform(shapes), picks, box, pixel_size_angstrom)
    deviations = np.sqrt(_measure_variances(spectra, box))[:, None]
    return spectra, np.maximum(deviations, 1e-12)


def draw_junk_shape(box: int, rng: np.random.Generator) -> np.ndarray:
    """Draw the (box, box) density of a false pick: nothing, one to four balls of ice, or the film's edge."""
    # All lengths here are in widths of the box.
    y, x = (np.indices((box, box), np.float32) - box // 2) / box
    kind = rng.choice(["empty", "ice", "edge"], p=[0.4, 0.4, 0.2])
    density = np.zeros((box, box), np.float32)
    if kind == "ice":
        ball_count = rng.integers(1, 5)
        balls = rng.uniform([-0.25, -0.25, 0.06], [0.25, 0.25, 0.2], (ball_count, 3))
        for centre_x, centre_y, radius in balls:
            density += np.sqrt(np.maximum(radius**2 - (x - centre_x) ** 2 - (y - centre_y) ** 2, 0))
    elif kind == "edge":
        direction_rad, offset = rng.uniform([0, -0.2], [2 * np.pi, 0.2])
        depth_in_film = x * np.cos(direction_rad) + y * np.sin(direction_rad) - offset
        # The rim is sharp towards the hole, and thins out slowly towards the film.
        widths = np.where(depth_in_film < 0, 0.02, 0.15)
        density += np.exp(-((depth_in_film / widths) ** 2))
    return density


def draw_noise(count: int, box: int, rng: np.random.Generator, *, colored: bool) -> np.ndarray:
    """Draw (count, box, box) Gaussian noise of variance 1. Coloured noise has stronger low frequencies."""
    white_noise = rng.standard_normal((count, box, box), np.float32)
    if not colored:
        return white_noise
    cycles_per_pixel = np.hypot(*np.meshgrid(fft.fftfreq(box), fft.fftfreq(box)))
    powers = 1 + 4 * np.exp(-cycles_per_pixel / 0.1)
    gains = np.sqrt(powers / powers.mean())[:, : box // 2 + 1].astype(np.float32)
    return fft.irfft2(fft.rfft2(white_noise) * gains, (box, box))


def _measure_variances(spectra: np.ndarray, box: int) -> np.ndarray:
    """Return the (n,) variance over the box of the images that have these (n, P) spectra."""
    return compute_power(spectra[:, 1:]).sum(axis=1) / box**2


def _record_molecules(projector: Projector, picks: Picks, pixel_size_angstrom: float) -> np.ndarray:
    """Return the (n, P) spectra of a map's projections in the picks' poses, after their CTFs."""
    spectra = projector.spectra(convert_euler_to_frames(picks.euler_deg))
    if picks.origins_px.any():
        spectra *= get_half_disc(projector.box).shift_phases(-picks.origins_px)
    return _apply_ctf(spectra, picks, projector.box, pixel_size_angstrom)


def _apply_ctf(spectra: np.ndarray, picks: Picks, box: int, pixel_size_angstrom: float) -> np.ndarray:
    if picks.ctf is None:
        return spectra
    disc = get_half_disc(box)
    width_angstrom = box * pixel_size_angstrom
    return spectra * picks.ctf.evaluate(disc.kx / width_angstrom, disc.ky / width_angstrom)
