"""Turns that lay like classes on each other, while each leans towards a turn of its own.

They maximise the sum of the classes' leanings and of the correlations of like pairs.
"""

import numpy as np
from scipy import ndimage

from mfvdm_cli.imaging.fourier import unit_rows
from mfvdm_cli.parallel import serial_map
from mfvdm_cli.steerable.angles import best_angles
from mfvdm_cli.steerable.clustering import assign
from mfvdm_cli.steerable.rotation import cross_spectra

# enough for a blurred class
RINGS = 12
_SPOKES = 64
_ORDERS = np.arange(24)  # angular frequencies
_FREQUENCIES = np.repeat(_ORDERS, RINGS)
_LIKEST = 4  # classes that each is paired with
_LIKENESS_POWER = 4  # a pair that correlates by 0.85 counts half, and one of 0.55 a tenth
_STEPS = 30


def view_harmonics(images: np.ndarray, centres_px: np.ndarray, radius_px: float) -> np.ndarray:
    """(K, C) unit vectors of (K, box, box) images around (K,) centres x + iy, less their round part."""
    radii_px = (np.arange(RINGS) + 0.5) * radius_px / RINGS
    spokes = np.exp(2j * np.pi * np.arange(_SPOKES) / _SPOKES)[:, None] * radii_px
    places = spokes + (centres_px + images.shape[-1] // 2 * (1 + 1j))[:, None, None]
    polar = [
        ndimage.map_coordinates(image, [own.imag, own.real], order=1)
        for image, own in zip(images, places, strict=True)
    ]
    harmonics = np.fft.rfft(polar, axis=1)[:, _ORDERS] * np.sqrt(radii_px) * (_ORDERS > 0)[:, None]
    return unit_rows(harmonics.reshape(len(images), -1)).astype(np.complex64)


def turns_alike(harmonics: np.ndarray, wanted_rad: np.ndarray, strengths: np.ndarray) -> np.ndarray:
    """(K,) turns, from +x towards +y, for classes with these `view_harmonics`.

    A class that is turned by d more than is `wanted_rad` gains a cos d + b cos 2d, with (K, 2) `strengths`.
    """
    count = len(harmonics)
    leanings = np.zeros((count, len(_ORDERS)), complex)
    leanings[:, 1:3] = strengths * _waves(-wanted_rad)[:, 1:3]
    own, other, pulls = _like_pairs(harmonics)
    turns_rad = _placed_in_turn(leanings, own, other, pulls)

    # No curvature can exceed these, so each step gains.
    curvatures = np.zeros((count, count))
    curvatures[own, other] = -np.abs(pulls) @ _ORDERS**2
    curvatures += np.diag(np.abs(leanings) @ _ORDERS**2 - curvatures.sum(axis=1) + 1e-6)
    inverse = np.linalg.inv(curvatures)
    for _ in range(_STEPS):
        torques = (pulls * _waves(turns_rad[own] - turns_rad[other])).imag @ _ORDERS
        torques = np.bincount(own, torques, count) + (leanings * _waves(turns_rad)).imag @ _ORDERS
        turns_rad -= inverse @ torques
    return turns_rad


def _waves(angles_rad: np.ndarray) -> np.ndarray:
    return np.exp(1j * np.multiply.outer(angles_rad, _ORDERS))


def _like_pairs(harmonics: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(E,) classes and (E,) partners, each pair both ways, and (E, orders) z of their weighted correlation.

    That is Re sum(z_k exp(i k angle)) if the class is turned by the angle more than its partner.
    """
    likest = assign(harmonics, harmonics, _FREQUENCIES, False, serial_map, _LIKEST + 1).cells
    paired = np.zeros((len(harmonics),) * 2, bool)
    np.put_along_axis(paired, likest, True, axis=1)
    own, other = np.nonzero((paired | paired.T) & ~np.eye(len(paired), dtype=bool))
    spectra = cross_spectra(harmonics, harmonics, _FREQUENCIES, other, own, own < 0)
    return own, other, spectra * best_angles(spectra)[1].clip(0)[:, None] ** _LIKENESS_POWER


def _placed_in_turn(
    leanings: np.ndarray, own: np.ndarray, other: np.ndarray, pulls: np.ndarray
) -> np.ndarray:
    """(K,) a first choice among the many peaks: each class takes its best turn, given those before it.

    Next comes the one whose end is surest, by its own leaning or by its ties to the placed ones.
    """
    gains = leanings.copy()
    sureness = np.abs(leanings[:, 1])
    ties = best_angles(pulls)[1]
    turns_rad = np.zeros(len(leanings))
    for _ in range(len(leanings)):
        label = sureness.argmax()
        turns_rad[label] = best_angles(gains[label])[0]
        sureness[label] = -np.inf
        pairs = np.flatnonzero(other == label)
        gains[own[pairs]] += pulls[pairs] * _waves(-turns_rad[label])
        sureness[own[pairs]] += ties[pairs]
    return turns_rad
