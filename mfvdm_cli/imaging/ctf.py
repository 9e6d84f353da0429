"""The contrast transfer function (CTF), with RELION's sign: it is positive at low frequency.

At a frequency of k cycles per Å in the direction t, and with the electrons' wavelength λ:

    defocus = (U + V) / 2 + (U - V) / 2 * cos(2 (t - angle))
    phase   = π λ defocus k² - π / 2 Cs λ³ k⁴ + phase shift + asin(amplitude contrast)
    CTF     = scale * exp(-B k² / 4) * sin(phase)

This is "CTF" in docs/conventions.md. For speed, the phase is written as a sum of products. One factor of each
product depends only on the frequency, and is shared by all images (`compute_frequency_terms`). The other
depends only on the image (`Ctf._compute_phase_coefficients`).
"""

from dataclasses import dataclass, fields, replace

import numpy as np

from mfvdm_cli.kernels.compiled import kernel
from mfvdm_cli.kernels.waves import compute_wave

_ANGSTROM_PER_MM = 1e7
# At V volts, an electron's wavelength in Å is 12.26 / sqrt(V (1 + 0.978e-6 V)). The bracket is the
# relativistic correction. The digits are RELION's.
_WAVELENGTH_AT_ONE_VOLT_ANGSTROM = 12.2643247
_RELATIVISTIC_CORRECTION_PER_VOLT = 0.978466e-6


@dataclass(frozen=True)
class Ctf:
    """The CTF parameters of n images. Every field is an (n,) float64 array, with one value for each image."""

    defocus_u_angstrom: np.ndarray  # The defocus along one axis of the astigmatism. Underfocus is positive.
    defocus_v_angstrom: np.ndarray  # The defocus at right angles to that axis.
    defocus_angle_deg: np.ndarray  # The direction of U, from +x towards +y.
    voltage_kv: np.ndarray
    spherical_aberration_mm: np.ndarray
    amplitude_contrast: np.ndarray  # A fraction, such as 0.1.
    phase_shift_deg: np.ndarray  # The shift by a phase plate, or 0 without one.
    b_factor_angstrom2: np.ndarray  # The B factor of the envelope, in Å², or 0 for no envelope.
    scale: np.ndarray  # A factor on the whole CTF (rlnCtfScalefactor). It is usually 1.

    def __getitem__(self, rows: slice | np.ndarray) -> "Ctf":
        """Return the parameters of some of the images."""
        return Ctf(*(getattr(self, field.name)[rows] for field in fields(self)))

    @classmethod
    def joined(cls, parts: list["Ctf"]) -> "Ctf":
        """Concatenate the parameters of several sets of images."""
        return cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))

    @property
    def mean_defocus_angstrom(self) -> np.ndarray:
        """The (n,) defocus, averaged over all directions."""
        return (self.defocus_u_angstrom + self.defocus_v_angstrom) / 2

    @property
    def wavelength_angstrom(self) -> np.ndarray:
        """The (n,) wavelength of the electrons."""
        volts = 1000 * self.voltage_kv
        corrected_volts = volts * (1 + _RELATIVISTIC_CORRECTION_PER_VOLT * volts)
        return _WAVELENGTH_AT_ONE_VOLT_ANGSTROM / np.sqrt(corrected_volts)

    def add_defocus(self, changes_angstrom: np.ndarray) -> "Ctf":
        """Return the CTFs with (n,) changes of the defocus, and the same astigmatism."""
        return replace(
            self,
            defocus_u_angstrom=self.defocus_u_angstrom + changes_angstrom,
            defocus_v_angstrom=self.defocus_v_angstrom + changes_angstrom,
        )

    def evaluate(self, kx_per_angstrom: np.ndarray, ky_per_angstrom: np.ndarray) -> np.ndarray:
        """Compute each image's CTF at the same spatial frequencies, which are in cycles per Å.

        The two arrays of frequencies broadcast to some `shape`. The result is (n, *shape) float32.
        """
        kx, ky = np.broadcast_arrays(kx_per_angstrom, ky_per_angstrom)
        values = self.evaluate_terms(compute_frequency_terms(kx.ravel(), ky.ravel()))
        image_count = len(self.scale)
        return values.reshape(image_count, *kx.shape)

    def evaluate_terms(self, terms: np.ndarray) -> np.ndarray:
        """Compute each image's CTF at P frequencies, given as their (4, P) frequency terms.

        The result is (n, P) float32. Unlike `evaluate`, this lets many batches of images share the terms.
        """
        image_count = len(self.scale)
        values = np.empty((image_count, terms.shape[1]), np.float32)
        _compute_sines(self._compute_phase_coefficients(), terms, values)

        # Most particle files give neither a B-factor nor a scale, so these steps are seldom needed.
        if self.b_factor_angstrom2.any():
            k_squared = terms[0]
            values *= np.exp(np.outer((-self.b_factor_angstrom2 / 4).astype(np.float32), k_squared))
        if (self.scale != 1).any():
            values *= self.scale.astype(np.float32)[:, None]
        return values

    def _compute_phase_coefficients(self) -> np.ndarray:
        """Compute the (5, n) float32 coefficients of each image's phase, in units of π radians.

        The first four multiply the four frequency terms, and the fifth is a constant.
        """
        wavelength_angstrom = self.wavelength_angstrom
        defocus_coefficient = wavelength_angstrom * self.mean_defocus_angstrom
        # The astigmatism takes two terms, since cos(2 (t - angle)) = cos 2t cos 2angle + sin 2t sin 2angle.
        astigmatism_coefficient = (
            wavelength_angstrom * (self.defocus_u_angstrom - self.defocus_v_angstrom) / 2
        )
        twice_angle_rad = 2 * np.radians(self.defocus_angle_deg)
        aberration_coefficient = -_ANGSTROM_PER_MM / 2 * self.spherical_aberration_mm * wavelength_angstrom**3
        constant_phase = self.phase_shift_deg / 180 + np.arcsin(self.amplitude_contrast) / np.pi
        coefficients = [
            defocus_coefficient,
            astigmatism_coefficient * np.cos(twice_angle_rad),
            astigmatism_coefficient * np.sin(twice_angle_rad),
            aberration_coefficient,
            constant_phase,
        ]
        return np.array(coefficients, np.float32)


def compute_frequency_terms(kx_per_angstrom: np.ndarray, ky_per_angstrom: np.ndarray) -> np.ndarray:
    """Compute the four functions of the frequency of which every CTF's phase is a weighted sum.

    For (P,) frequencies of length k and direction t, the rows of the (4, P) float32 result are k², k² cos 2t,
    k² sin 2t and k⁴.
    """
    kx_squared = kx_per_angstrom**2
    ky_squared = ky_per_angstrom**2
    k_squared = kx_squared + ky_squared
    cosine_term = kx_squared - ky_squared
    sine_term = 2 * kx_per_angstrom * ky_per_angstrom
    return np.array([k_squared, cosine_term, sine_term, k_squared**2], np.float32)


@kernel
def _compute_sines(coefficients: np.ndarray, terms: np.ndarray, out: np.ndarray) -> None:
    """Fill (n, P) `out` with the sine of the phase, from (5, n) coefficients and (4, P) frequency terms."""
    for image in range(len(out)):
        defocus, astigmatism_cos, astigmatism_sin, aberration, constant = coefficients[:, image]
        sines = out[image]
        for p in range(len(sines)):
            phase_over_pi = (
                defocus * terms[0, p]
                + astigmatism_cos * terms[1, p]
                + astigmatism_sin * terms[2, p]
                + aberration * terms[3, p]
                + constant
            )
            _, sines[p] = compute_wave(phase_over_pi * np.float32(0.5))
