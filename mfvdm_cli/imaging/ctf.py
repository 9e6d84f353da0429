"""The contrast transfer function, with RELION's sign: positive at low frequency."""

import math
from dataclasses import dataclass, fields

import numpy as np

from mfvdm_cli.kernels.compiled import kernel

# Of sin(pi x) / x in the square of x, highest power first: good to float32 for x within a half.
_SINE_SERIES = tuple(np.float32((-1) ** (n // 2) * math.pi**n / math.factorial(n)) for n in range(11, 0, -2))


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
        return self.at_terms(frequency_terms(kx.ravel(), ky.ravel())).reshape(len(self.scale), *kx.shape)

    def at_terms(self, terms: np.ndarray) -> np.ndarray:
        """(n, P) float32 values, from `frequency_terms`."""
        volts = 1000 * self.voltage_kv
        wavelength_angstrom = 12.2643247 / np.sqrt(volts * (1 + 0.978466e-6 * volts))
        mean = wavelength_angstrom * (self.defocus_u_angstrom + self.defocus_v_angstrom) / 2
        astigmatism = wavelength_angstrom * (self.defocus_u_angstrom - self.defocus_v_angstrom) / 2
        twice_angle = 2 * np.radians(self.defocus_angle_deg)
        half_turns = [
            mean,
            astigmatism * np.cos(twice_angle),
            astigmatism * np.sin(twice_angle),
            -1e7 / 2 * self.spherical_aberration_mm * wavelength_angstrom**3,
            self.phase_shift_deg / 180 + np.arcsin(self.amplitude_contrast) / np.pi,
        ]
        values = np.empty((len(volts), terms.shape[1]), np.float32)
        _sines(np.array(half_turns, np.float32), terms, values)
        if self.b_factor_angstrom2.any():
            values *= np.exp(np.outer((-self.b_factor_angstrom2 / 4).astype(np.float32), terms[0]))
        if (self.scale != 1).any():
            values *= self.scale.astype(np.float32)[:, None]
        return values


def frequency_terms(kx_per_angstrom: np.ndarray, ky_per_angstrom: np.ndarray) -> np.ndarray:
    """(4, P) float32: the functions of (P,) frequencies in which the phase is linear."""
    xx = kx_per_angstrom**2
    yy = ky_per_angstrom**2
    return np.array([xx + yy, xx - yy, 2 * kx_per_angstrom * ky_per_angstrom, (xx + yy) ** 2], np.float32)


@kernel
def _sines(half_turns: np.ndarray, terms: np.ndarray, out: np.ndarray) -> None:
    """(n, P) from (5, n) weights of the terms and of 1. Unlike the library's sine, a series vectorises."""
    for image in range(len(out)):
        (a, b, c, d, e) = half_turns[:, image]
        line = out[image]
        for p in range(len(line)):
            phase = a * terms[0, p] + b * terms[1, p] + c * terms[2, p] + d * terms[3, p] + e
            whole = np.rint(phase)
            rest = phase - whole
            series = np.float32(0)
            for factor in _SINE_SERIES:
                series = series * (rest * rest) + factor
            line[p] = series * (-rest if np.int32(whole) & 1 else rest)
