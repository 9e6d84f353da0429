"""Choosing an in-plane rotation for each class, so that similar classes are shown the same way up.

Each class has a turn that it prefers, such as the one that stands it upright. The turns that are chosen
maximise the sum of those preferences and of the correlations between pairs of similar classes.

Both kinds of term are periodic in an angle a, so each is held as its Fourier series: an array z over the
angular frequencies k stands for the function Re sum(z_k exp(i k a)).
"""

import numpy as np
from scipy import ndimage

from mfvdm_cli.imaging.fourier import normalise_rows
from mfvdm_cli.parallel import serial_map
from mfvdm_cli.steerable.angles import find_best_angles
from mfvdm_cli.steerable.clustering import assign
from mfvdm_cli.steerable.rotation import compute_cross_spectra

# A class is sampled on a polar grid of this many rings and spokes, and these angular frequencies are kept.
# That is enough for a blurred class.
POLAR_RINGS = 12
_POLAR_SPOKES = 64
_FREQUENCIES = np.arange(24)
# This is the angular frequency of each component of `compute_angular_harmonics`.
_COMPONENT_FREQUENCIES = np.repeat(_FREQUENCIES, POLAR_RINGS)
# Each class is paired with this many of the most similar ones.
_PARTNERS = 4
# A pair is weighted by this power of its correlation. A pair that correlates by 0.85 then counts half, and
# one that correlates by 0.55 counts a tenth.
_SIMILARITY_EXPONENT = 4
_ASCENT_STEPS = 30


def compute_angular_harmonics(images: np.ndarray, centres_px: np.ndarray, radius_px: float) -> np.ndarray:
    """Expand (K, box, box) images in angular frequencies, on rings around their centres out to `radius_px`.

    `centres_px` (K,) are x + iy, counted from the middle of the box. Returns (K, C) unit vectors, in which
    all the rings of one frequency are adjacent. The rotational average, which is frequency 0, is set to zero.
    """
    radii_px = (np.arange(POLAR_RINGS) + 0.5) * radius_px / POLAR_RINGS
    polar_grid = np.exp(2j * np.pi * np.arange(_POLAR_SPOKES) / _POLAR_SPOKES)[:, None] * radii_px
    box_middle = images.shape[-1] // 2 * (1 + 1j)
    sample_points = polar_grid + (centres_px + box_middle)[:, None, None]
    polar_images = [
        ndimage.map_coordinates(image, [points.imag, points.real], order=1)
        for image, points in zip(images, sample_points, strict=True)
    ]
    harmonics = np.fft.rfft(polar_images, axis=1)[:, _FREQUENCIES]
    # With the square root of the radius, each ring counts in an inner product by its area.
    harmonics = harmonics * np.sqrt(radii_px) * (_FREQUENCIES > 0)[:, None]
    return normalise_rows(harmonics.reshape(len(images), -1)).astype(np.complex64)


def choose_consistent_turns(
    harmonics: np.ndarray, preferred_rad: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Choose the (K,) angle, from +x towards +y, by which to turn each class.

    `harmonics` (K, C) come from `compute_angular_harmonics`. A class that is turned by d more than its
    `preferred_rad` gains a cos d + b cos 2d, where (a, b) is its row of the (K, 2) `weights`. So a says how
    much it matters which end is down, and b how much the direction of the axis matters.
    """
    class_count = len(harmonics)
    preferences = np.zeros((class_count, len(_FREQUENCIES)), complex)
    preferences[:, 1:3] = weights * _compute_phases(-preferred_rad)[:, 1:3]
    classes, partners, pair_series = _pair_similar_classes(harmonics)
    turns_rad = _choose_turns_greedily(preferences, classes, partners, pair_series)

    # The ascent divides the gradient by an upper bound on the curvature, so that every step gains.
    curvature_bounds = np.zeros((class_count, class_count))
    curvature_bounds[classes, partners] = -np.abs(pair_series) @ _FREQUENCIES**2
    preference_bounds = np.abs(preferences) @ _FREQUENCIES**2
    curvature_bounds += np.diag(preference_bounds - curvature_bounds.sum(axis=1) + 1e-6)
    inverse_curvature = np.linalg.inv(curvature_bounds)
    for _ in range(_ASCENT_STEPS):
        relative_turns_rad = turns_rad[classes] - turns_rad[partners]
        # The derivative of Re sum(z_k exp(i k a)) is minus the sum of k Im(z_k exp(i k a)).
        pair_losses = (pair_series * _compute_phases(relative_turns_rad)).imag @ _FREQUENCIES
        preference_losses = (preferences * _compute_phases(turns_rad)).imag @ _FREQUENCIES
        losses_per_radian = np.bincount(classes, pair_losses, class_count) + preference_losses
        turns_rad -= inverse_curvature @ losses_per_radian
    return turns_rad


def _compute_phases(angles_rad: np.ndarray) -> np.ndarray:
    """Return exp(i k a) for each angle a, with the angular frequencies k along a further, last axis."""
    return np.exp(1j * np.multiply.outer(angles_rad, _FREQUENCIES))


def _pair_similar_classes(harmonics: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Pair each class with the most similar ones. Every pair is listed in both orders.

    Returns the (E,) classes, their (E,) partners, and the (E, frequencies) Fourier series of each pair's
    weighted correlation, as a function of how much further the class is turned than its partner.
    """
    class_count = len(harmonics)
    # One more is asked for, because each class is most similar to itself.
    most_similar = assign(
        harmonics,
        harmonics,
        _COMPONENT_FREQUENCIES,
        mirrors=False,
        mapper=serial_map,
        nearest_count=_PARTNERS + 1,
    ).cells
    is_paired = np.zeros((class_count, class_count), bool)
    is_paired[np.arange(class_count)[:, None], most_similar] = True
    np.fill_diagonal(is_paired, val=False)
    classes, partners = np.nonzero(is_paired | is_paired.T)

    mirrored = np.zeros(len(classes), bool)
    series = compute_cross_spectra(harmonics, harmonics, _COMPONENT_FREQUENCIES, partners, classes, mirrored)
    _, best_correlations = find_best_angles(series)
    pair_weights = best_correlations.clip(0)[:, None] ** _SIMILARITY_EXPONENT
    return classes, partners, series * pair_weights


def _choose_turns_greedily(
    preferences: np.ndarray, classes: np.ndarray, partners: np.ndarray, pair_series: np.ndarray
) -> np.ndarray:
    """Choose (K,) first turns, one class at a time, since the objective has many local maxima.

    Each class takes its best turn, given the classes before it. The next class is always the one whose way up
    is most certain, from its own preference and from its ties to the classes that already have their turns.
    """
    objectives = preferences.copy()
    certainties = np.abs(preferences[:, 1])
    _, tie_strengths = find_best_angles(pair_series)
    turns_rad = np.zeros(len(preferences))
    for _ in range(len(preferences)):
        label = certainties.argmax()
        turns_rad[label] = find_best_angles(objectives[label])[0]
        certainties[label] = -np.inf
        pairs = np.flatnonzero(partners == label)
        objectives[classes[pairs]] += pair_series[pairs] * _compute_phases(-turns_rad[label])
        certainties[classes[pairs]] += tie_strengths[pairs]
    return turns_rad
