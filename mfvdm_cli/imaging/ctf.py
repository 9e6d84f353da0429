"""The contrast transfer function, with RELION's sign: positive at low frequency."""

from dataclasses import dataclass, fields

import numpy as np


@dataclass(frozen=True)
class Ctf:
    """The microscope's settings for each of n images. Every field is (n,) float64."""

    defocus_u_angstrom: np.ndarray  # positive for underfocus
    defocus_v_angstrom: np.ndarray
    defocus_angle_deg: np.ndarray  # the direction of U, from +x towards +y
    voltage_kv: np.ndarray
    spherical_aberration_mm: np.ndarray
    amplitude_contrast: np.ndarray
    phase_shift_deg: np.ndarray
    b_factor_angstrom2: np.ndarray
    scale: np.ndarray

    def __getitem__(self, rows: slice | np.ndarray) -> "Ctf":
        return Ctf(*(getattr(self, field.name)[rows] for field in fields(self)))

    def evaluate(self, kx_per_angstrom: np.ndarray, ky_per_angstrom: np.ndarray) -> np.ndarray:
        """(n, *shape) float32 values at frequencies that broadcast to `shape`."""
        kx, ky = np.broadcast_arrays(kx_per_angstrom, ky_per_angstrom)
        k2 = (kx**2 + ky**2).ravel()
        volts = 1000 * self.voltage_kv
        wavelength_angstrom = 12.2643247 / np.sqrt(volts * (1 + 0.978466e-6 * volts))
        mean = np.pi * wavelength_angstrom * (self.defocus_u_angstrom + self.defocus_v_angstrom) / 2
        astigmatism = np.pi * wavelength_angstrom * (self.defocus_u_angstrom - self.defocus_v_angstrom) / 2
        twice_angle = 2 * np.radians(self.defocus_angle_deg)
        # The phase is linear in five functions of frequency, so one matrix product gives all of it.
        per_image = [
            mean,
            astigmatism * np.cos(twice_angle),
            astigmatism * np.sin(twice_angle),
            -np.pi / 2 * 1e7 * self.spherical_aberration_mm * wavelength_angstrom**3,
            np.radians(self.phase_shift_deg) + np.arcsin(self.amplitude_contrast),
        ]
        per_frequency = [k2, (kx**2 - ky**2).ravel(), (2 * kx * ky).ravel(), k2**2, np.ones_like(k2)]
        values = np.array(per_image, np.float32).T @ np.array(per_frequency, np.float32)
        np.sin(values, out=values)
        if self.b_factor_angstrom2.any():
            values *= np.exp(np.outer(-self.b_factor_angstrom2 / 4, k2).astype(np.float32))
        if (self.scale != 1).any():
            values *= self.scale.astype(np.float32)[:, None]
        return values.reshape(len(values), *kx.shape)
