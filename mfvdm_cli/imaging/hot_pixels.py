"""Removing hot and dead pixels from an image, together with the ringing that binning has given them.

On the detector, such a fault is a single pixel. If the image was binned by Fourier cropping, the fault has
become a *spike*: a sinc-shaped peak that may lie between the new pixels, and that rings along its whole row
and column. Replacing the highest pixel would leave that ringing. So the spike's position and height are
fitted, and the whole spike is subtracted. A spike that lies exactly on a pixel is that pixel alone, so
unbinned images need no special treatment. See "Preprocessed images" in docs/inputs.md.
"""

from collections.abc import Callable

import numpy as np

from mfvdm_cli.imaging.noise import SIGMA_PER_MEDIAN_DEVIATION

# A spike is removed if its height exceeds this many standard deviations of the image without its spikes.
# At a low dose, the highest pixels of plain Poisson noise reach 8 standard deviations.
_HOT_SIGMAS = 10
# A spike between pixels shows only a part of its height in any one of them: 0.4, if it lies midway between
# four. So a fit is already tried at a pixel that exceeds this share of the limit above.
_CANDIDATE_SHARE = 0.5
# No more spikes than this are sought in one image. More would be damage of another kind.
_MOST_SPIKES = 8
# A peak counts as a spike only if the fit removes this share of the power that exceeds the noise's, within
# `_PATCH_REACH_PX` of the peak. A dense object, such as a gold bead, is wider than a spike and fails this
# test.
_LEAST_EXPLAINED_SHARE = 0.8
_PATCH_REACH_PX = 3
# A spike's position is sought on a grid of these offsets along y and x. The search is then repeated around
# the best position, each time on a finer grid. The last grid has steps of about 1e-4 px.
_SEARCH_OFFSETS_PX = np.linspace(-0.6, 0.6, 9)
_SEARCH_LEVELS = 6
_SEARCH_REFINEMENT = 4

# Given distances from a spike along one axis, and the box, such a function returns the spike's values there.
SpikeProfile = Callable[[np.ndarray, int], np.ndarray]


def mend_hot_pixels(image: np.ndarray) -> int:
    """Subtract the bright and dark spikes from a (box, box) image, in place, and return their number.

    All pixels must be finite. An image without spikes is left exactly as it is.
    """
    residual = image.astype(np.float64) - np.median(image)
    candidates: list[np.ndarray] = []
    while len(candidates) < _MOST_SPIKES:
        spike = _fit_highest_peak(residual)
        if spike is None:
            break
        residual -= spike
        candidates.append(spike)

    # The candidates are judged only now, when none of them inflates the standard deviation any more.
    # A spike's norm is the height that it would have if it lay exactly on a pixel.
    spikes = [spike for spike in candidates if np.linalg.norm(spike) > _HOT_SIGMAS * residual.std()]
    if spikes:
        image[:] = image - np.sum(spikes, axis=0)
    return len(spikes)


def _fit_highest_peak(image: np.ndarray) -> np.ndarray | None:
    """Fit a spike to the pixel that lies furthest from 0, in a (box, box) image whose background is 0.

    Returns the (box, box) image of that spike. Returns None if the pixel does not stand out of the noise, or
    if the peak there does not have the shape of a spike.
    """
    magnitudes = np.abs(image)
    if not magnitudes.any():
        return None
    # Pixels of exactly 0 are left out of the noise, since in a masked image they may be the majority.
    noise_sigma = SIGMA_PER_MEDIAN_DEVIATION * np.median(magnitudes[magnitudes > 0])
    if magnitudes.max() <= _CANDIDATE_SHARE * _HOT_SIGMAS * noise_sigma:
        return None

    # It is not known whether the image was binned before or after its box was cut. Both shapes are fitted,
    # and the one with the larger norm is taken, because it explains more of the image.
    peak_yx = np.array(np.unravel_index(magnitudes.argmax(), image.shape))
    fits = [_fit_spike(image, peak_yx, profile) for profile in (_compute_periodic_sinc, _compute_plain_sinc)]
    spike = max(fits, key=np.linalg.norm)

    patch = tuple(slice(max(index - _PATCH_REACH_PX, 0), index + _PATCH_REACH_PX + 1) for index in peak_yx)
    excess_power_before = np.mean(image[patch] ** 2) - noise_sigma**2
    excess_power_after = np.mean((image - spike)[patch] ** 2) - noise_sigma**2
    is_explained = excess_power_after <= (1 - _LEAST_EXPLAINED_SHARE) * excess_power_before
    return spike if is_explained else None


def _fit_spike(image: np.ndarray, peak_yx: np.ndarray, profile: SpikeProfile) -> np.ndarray:
    """Fit the position and height of one spike near the pixel `peak_yx`, and return its (box, box) image.

    A spike is the product of a profile along y and one along x. With profiles of unit norm, the height that
    fits best by least squares is their inner product with the image, and the best position is the one with
    the greatest such height, of either sign.
    """
    box = len(image)
    position_yx = peak_yx.astype(np.float64)
    for level in range(_SEARCH_LEVELS):
        tried_positions = position_yx[:, None] + _SEARCH_OFFSETS_PX / _SEARCH_REFINEMENT**level  # (2, tries)
        profiles = profile(np.arange(box) - tried_positions[:, :, None], box)  # (2, tries, box)
        y_profiles, x_profiles = profiles / np.linalg.norm(profiles, axis=2, keepdims=True)
        heights = y_profiles @ image @ x_profiles.T  # (tries along y, tries along x)
        best_y, best_x = np.unravel_index(np.abs(heights).argmax(), heights.shape)
        position_yx = np.array([tried_positions[0, best_y], tried_positions[1, best_x]])
    return heights[best_y, best_x] * np.outer(y_profiles[best_y], x_profiles[best_x])


def _compute_plain_sinc(distances_px: np.ndarray, box: int) -> np.ndarray:
    """Compute the profile of a spike in a micrograph that was binned as a whole, before the box was cut.

    Its ringing runs out of the box, so it does not depend on `box`.
    """
    return np.sinc(distances_px)


def _compute_periodic_sinc(distances_px: np.ndarray, box: int) -> np.ndarray:
    """Compute the profile of a spike in a box that was cut first and binned afterwards.

    Its ringing leaves the box at one edge and comes back at the other. This is the Dirichlet kernel.
    """
    wrapped_distances_px = (distances_px + box / 2) % box - box / 2
    profile = np.sinc(wrapped_distances_px) / np.sinc(wrapped_distances_px / box)
    if box % 2 == 1:
        return profile
    # In an even box, the positive and the negative Nyquist frequency share one term, which gives this factor.
    return profile * np.cos(np.pi * wrapped_distances_px / box)
