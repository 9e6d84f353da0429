"""Turning the projected mass of a micrograph into its noisy image."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from mfvdm_cli.imaging.ctf import Ctf
from mfvdm_cli.imaging.fourier import compute_power
from mfvdm_cli.simulation.population.conditions import Conditions
from mfvdm_cli.simulation.specimen import draw_ctf
from mfvdm_cli.volume.atoms import compute_atom_envelope

_ANGSTROM_PER_UM = 1e4


@dataclass(frozen=True)
class Camera:
    """Makes square, periodic micrographs under some conditions. The shot noise has a variance of 1."""

    conditions: Conditions
    pixel_size_angstrom: float
    diameter_px: float  # The molecule's diameter.
    gain: float = 1.0  # The factor from projected mass to signal.
    signal_per_px: float = 0.0  # The root mean square of a molecule's signal within its outline.

    def draw_ctf(self, rng: np.random.Generator) -> Ctf | None:
        """Draw the CTF of one micrograph, or return None if the images have none."""
        if self.conditions.defocus_angstrom is None:
            return None
        lowest, highest = self.conditions.defocus_angstrom
        return draw_ctf(1, (lowest / _ANGSTROM_PER_UM, highest / _ANGSTROM_PER_UM), rng)

    def calibrated(self, projections: np.ndarray, rng: np.random.Generator) -> "Camera":
        """Set the gain so that these (n, side, side) projections of molecules have the wanted signal."""
        side_px = projections.shape[-1]
        energies = []
        whitened_energies = []
        for projection in projections:
            transfer, noise_power = self._compute_filters(side_px, self.draw_ctf(rng))
            # The real FFT holds half of the frequencies. The mean is left out, as normalisation removes it.
            powers = 2 * compute_power(fft.rfft2(projection - projection.mean()) * transfer) / side_px**2
            energies.append(powers.sum())
            whitened_energies.append(np.sum(powers / noise_power))
        gain = np.sqrt(2 * self.conditions.signal_nats / np.mean(whitened_energies))
        area_px2 = np.pi * self.diameter_px**2 / 4
        return replace(
            self, gain=float(gain), signal_per_px=float(gain * np.sqrt(np.mean(energies) / area_px2))
        )

    def show(self, projection: np.ndarray, ctf: Ctf | None) -> np.ndarray:
        """Return the image of a (side, side) projection without any noise."""
        transfer, _ = self._compute_filters(len(projection), ctf)
        return fft.irfft2(fft.rfft2(projection) * transfer * self.gain, projection.shape)

    def expose(self, projection: np.ndarray, ctf: Ctf | None, rng: np.random.Generator) -> np.ndarray:
        """Return the noisy micrograph of a (side, side) projection. The `ctf` is the one in the table."""
        conditions = self.conditions
        shape = projection.shape
        if ctf is not None:
            error_angstrom = rng.normal(0, conditions.defocus_error_angstrom)
            ctf = replace(
                ctf,
                defocus_u_angstrom=ctf.defocus_u_angstrom + error_angstrom,
                defocus_v_angstrom=ctf.defocus_v_angstrom + error_angstrom,
            )
        transfer, noise_power = self._compute_filters(len(projection), ctf)
        cycles_per_px = np.hypot(*_compute_frequencies(len(projection)))
        blur_px = conditions.blur_in_diameters * self.diameter_px * rng.random()
        blur = np.exp(-2 * (np.pi * blur_px * cycles_per_px) ** 2)
        contrast = self.gain * np.exp(rng.normal(0, conditions.ice_spread))

        spectrum = fft.rfft2(projection) * transfer * blur * np.float32(contrast)
        spectrum += fft.rfft2(rng.standard_normal(shape, np.float32)) * np.sqrt(noise_power)
        if conditions.mottle:
            spectrum += self._draw_mottle(transfer, cycles_per_px, rng)
        if conditions.low_pass_in_nyquists:
            spectrum *= np.exp(-((2 * cycles_per_px / conditions.low_pass_in_nyquists) ** 6))
        return fft.irfft2(spectrum, shape).astype(np.float32)

    def _draw_mottle(
        self, transfer: np.ndarray, cycles_per_px: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw the spectrum of blotches in the ice, whose size and strength differ between micrographs."""
        shape = (len(transfer), len(transfer))
        grain_px = self.diameter_px * rng.uniform(0.05, 0.3)
        white = fft.rfft2(rng.standard_normal(shape, np.float32))
        field = fft.irfft2(white * np.exp(-2 * (np.pi * grain_px * cycles_per_px) ** 2), shape)
        # Only the field's peaks become blotches, so that this noise is not Gaussian.
        blotches = np.maximum(field / field.std() - rng.uniform(0, 1.5), 0)
        spectrum = fft.rfft2(blotches - blotches.mean()) * transfer
        strength = self.conditions.mottle * self.signal_per_px * rng.exponential()
        return spectrum * np.float32(strength / fft.irfft2(spectrum, shape).std())

    def _compute_filters(self, side_px: int, ctf: Ctf | None) -> tuple[np.ndarray, np.ndarray]:
        """Return the transfer from projected mass to image, and the power of the noise, on a real FFT."""
        kx, ky = _compute_frequencies(side_px)
        cycles_per_px = np.hypot(kx, ky)
        ctf_values = np.ones_like(cycles_per_px)
        if ctf is not None:
            ctf_values = ctf.evaluate(kx / self.pixel_size_angstrom, ky / self.pixel_size_angstrom)[0]
        # Sharing a bead among four pixels blurs it by a squared sinc. Only half of that is undone, since
        # more would amplify what the sharing has aliased.
        envelope = compute_atom_envelope(cycles_per_px / self.pixel_size_angstrom) / (
            np.sinc(kx) * np.sinc(ky)
        )
        coarse = self.conditions.coarse_noise / (1 + (3 * self.diameter_px * cycles_per_px) ** 2)
        noise_power = 1 + (self.conditions.ice_noise * ctf_values) ** 2 + coarse**2
        return (ctf_values * envelope).astype(np.float32), noise_power.astype(np.float32)


def _compute_frequencies(side_px: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the x and y frequencies of a real FFT in cycles per pixel, as arrays that broadcast."""
    return fft.rfftfreq(side_px).astype(np.float32), fft.fftfreq(side_px).astype(np.float32)[:, None]
