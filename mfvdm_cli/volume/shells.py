"""Fourier shells of maps: the Fourier shell correlation (FSC), in all and by direction, and the resolution.

Shell s has s cycles per box. See "Resolution" in docs/maps.md.
"""

import numpy as np
from scipy import fft

from mfvdm_cli.classes.half_sums import FRC_THRESHOLD
from mfvdm_cli.imaging.fourier import compute_power
from mfvdm_cli.volume.backprojection import compute_frequency_radii

# The directional FSC is measured in cones of this half angle. Narrower cones hold too few terms in the shells
# of a first map.
_CONE_HALF_ANGLE_DEG = 20.0
# Within a cone, this many neighbouring shells are averaged.
_CONE_SMOOTHING_SHELLS = 3


def low_pass_maps(volumes: np.ndarray, shell: float) -> np.ndarray:
    """Low-pass filter (..., size, size, size) maps, with an edge one shell wide that centres on `shell`."""
    size = volumes.shape[-1]
    axes = (-3, -2, -1)
    gains = np.clip(shell + 0.5 - compute_frequency_radii(size) * size, 0, 1).astype(np.float32)
    return fft.irfftn(fft.rfftn(volumes, axes=axes) * gains, (size,) * 3, axes=axes)


def compute_fsc(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Compute the (size // 2 + 1,) FSC of two (size, size, size) maps."""
    shell_count = len(first) // 2 + 1
    shells, products = _multiply_transforms(first, second)
    sums = np.array([np.bincount(shells, values)[:shell_count] for values in products])
    return _normalise_sums(sums)


def measure_shell_powers(volume: np.ndarray) -> np.ndarray:
    """Measure the (size // 2 + 1,) mean power of the terms in each shell of a map's unnormalised FFT."""
    shells, (_, powers, _) = _multiply_transforms(volume, volume)
    means = np.bincount(shells, powers) / np.maximum(np.bincount(shells), 1)
    return means[: len(volume) // 2 + 1]


def correlate_in_cones(first: np.ndarray, second: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Compute two maps' (D, size // 2 + 1) FSC within a double cone around each of (D, 3) unit vectors."""
    size = len(first)
    shell_count = size // 2 + 1
    shells, products = _multiply_transforms(first, second)
    term_directions = _compute_term_directions(size)
    min_cosine = np.cos(np.radians(_CONE_HALF_ANGLE_DEG))
    sums = np.zeros((3, len(directions), shell_count))
    for shell in range(1, shell_count):
        terms = np.flatnonzero(shells == shell)
        is_in_cone = np.abs(directions.astype(np.float32) @ term_directions[:, terms]) > min_cosine
        sums[:, :, shell] = products[:, terms] @ is_in_cone.T.astype(np.float32)
        # Each shell is scaled to the same power per term, so that none outweighs its neighbours below.
        shell_power = max(products[1:, terms].sum(), 1e-30)
        sums[:, :, shell] *= shell**2 / shell_power
    shell_gaps = np.abs(np.arange(shell_count)[:, None] - np.arange(shell_count))
    is_neighbor = shell_gaps <= _CONE_SMOOTHING_SHELLS // 2
    return _normalise_sums(sums @ is_neighbor)


def find_resolved_shells(correlations: np.ndarray, threshold: float = FRC_THRESHOLD) -> np.ndarray:
    """Find the fractional shell at which each (..., shells) FSC curve falls below the threshold.

    The curve must stay below it for two shells, because one shell alone may lie on a zero of the CTF. The
    (...) result is at least 1, and is the last shell for a curve that never falls.
    """
    margins = correlations - threshold
    margins[..., :2] = np.maximum(margins[..., :2], 1e-6)
    stays_below = margins < 0
    stays_below[..., :-1] &= stays_below[..., 1:]
    first_below = stays_below.argmax(axis=-1)[..., None]
    margin_before = np.take_along_axis(margins, first_below - 1, axis=-1)[..., 0]
    margin_after = np.take_along_axis(margins, first_below, axis=-1)[..., 0]
    crossing = first_below[..., 0] - 1 + margin_before / np.maximum(margin_before - margin_after, 1e-12)
    return np.where(stays_below.any(axis=-1), crossing, correlations.shape[-1] - 1)


def _multiply_transforms(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the (terms,) shell of each term of two maps' real FFTs, and the (3, terms) products of an FSC.

    The products are the cross term, the power of the first map and the power of the second.
    """
    size = len(first)
    first_terms = fft.rfftn(first).ravel()
    second_terms = fft.rfftn(second).ravel()
    shells = np.rint(compute_frequency_radii(size) * size).astype(np.intp).ravel()
    return shells, np.array(
        [(first_terms * second_terms.conj()).real, compute_power(first_terms), compute_power(second_terms)]
    )


def _normalise_sums(sums: np.ndarray) -> np.ndarray:
    """Turn (3, ..., shells) sums of those products into correlations.

    Shell 0 holds only the maps' mean, so it takes the value of shell 1.
    """
    cross_terms, first_powers, second_powers = sums
    correlations = cross_terms / np.maximum(np.sqrt(first_powers * second_powers), 1e-30)
    correlations[..., 0] = correlations[..., 1]
    return correlations


def _compute_term_directions(size: int) -> np.ndarray:
    """Return the (3, terms) unit vector x, y, z of each term of a real FFT."""
    z, y, x = np.meshgrid(fft.fftfreq(size), fft.fftfreq(size), fft.rfftfreq(size), indexing="ij")
    directions = np.array([x, y, z]) / np.maximum(compute_frequency_radii(size), 1e-9)
    return directions.reshape(3, -1).astype(np.float32)
