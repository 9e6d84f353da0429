"""One Gauss-Newton step of an image's rotation and origin, towards a reference.

`alignment` chooses the references. The step is exact to second order, so it suits poses that are already
within a few degrees and a pixel of their peak.
"""

import numpy as np

from mfvdm_cli.imaging.fourier import get_half_disc
from mfvdm_cli.imaging.rotated_sums import ImagePair, multiply_by_waves, prepare_pair, rotate_pair
from mfvdm_cli.kernels.compiled import inlined, kernel
from mfvdm_cli.kernels.lanes import LANES

# A step is a rotation in radians, a shift along x and a shift along y. The shifts are in pixels of a box of
# this size, so that they mean the same at any binning.
_STEP_BOX = 64
# The precisions of a Gaussian prior on a step. Matching leaves errors of about 4 degrees and 0.4 pixels.
_STEP_PRIOR = np.array([np.radians(4), 0.4, 0.4]) ** -2
# Beyond a step of this length, the log likelihood is no longer close to a parabola.
_LONGEST_STEP = np.array([0.15, 1.5, 1.5])
# An image's fitted contrast is kept within this range. One that noise took further would make a wild step.
_CONTRAST_RANGE = 0.5, 1.5


def solve_gauss_newton_steps(
    spectra: np.ndarray,
    ctf_power: np.ndarray,
    angles_rad: np.ndarray,
    origins: np.ndarray,
    reference: np.ndarray,
) -> np.ndarray:
    """Find the small rotation and shift that best lay each image, in its pose, on a (box, box) reference.

    `spectra` is (n, P), `ctf_power` is (n, rings), and the (n, 2) origins are in widths of the box. Returns
    (n, 3): the change of the angle in radians, and of the origin's x and y in widths of the box.
    """
    disc = get_half_disc(len(reference))
    image_count, frequency_count = spectra.shape
    pair = prepare_pair(disc, np.array([reference, differentiate_by_angle(reference)]), frequency_count)
    frequencies = np.array([disc.kx[:frequency_count], disc.ky[:frequency_count]])
    phase_slopes = (2 * np.pi / _STEP_BOX * frequencies).astype(np.float32)
    last_ring = disc.rings[frequency_count - 1]
    ring_bounds = np.minimum(disc.ring_bounds[: last_ring + 2], frequency_count)

    terms = np.empty((image_count, 12))
    _compare_with_reference(
        np.ascontiguousarray(spectra, np.complex64).view(np.float32),
        np.ascontiguousarray(ctf_power, np.float32),
        angles_rad.astype(np.float64),
        (origins * disc.box).astype(np.float32, order="C"),
        pair,
        disc.turns_per_px,
        ring_bounds,
        phase_slopes,
        terms,
    )
    overlaps = terms[:, 0]
    energies = terms[:, 1]
    model_by_angle = terms[:, 2]
    gradients = terms[:, 3:6]
    unit_curvatures = terms[:, [[6, 7, 8], [7, 9, 10], [8, 10, 11]]]

    contrasts = np.clip(overlaps / np.maximum(energies, 1e-12), *_CONTRAST_RANGE)
    # The gradient is that of the residual. The model is orthogonal to its derivatives by a shift, so only the
    # angle's term changes when the model is subtracted from the image.
    gradients[:, 0] -= contrasts * model_by_angle
    curvatures = contrasts[:, None, None] * unit_curvatures
    steps = np.linalg.solve(curvatures + np.diag(_STEP_PRIOR), gradients[..., None])[..., 0]
    return np.clip(steps, -_LONGEST_STEP, _LONGEST_STEP) / [1, _STEP_BOX, _STEP_BOX]


def differentiate_by_angle(image: np.ndarray) -> np.ndarray:
    """Return how a (box, box) image changes, per radian, as it is rotated from +y towards +x."""
    disc = get_half_disc(len(image))
    gradient_factors = (2j * np.pi / disc.box * np.array([disc.kx, disc.ky])).astype(np.complex64)
    slope_x, slope_y = disc.images(disc.transform(image[None]) * gradient_factors)
    y, x = np.indices(image.shape, np.float32) - disc.box // 2
    return x * slope_y - y * slope_x


@kernel
def _compare_with_reference(
    spectra: np.ndarray,
    ctf_power: np.ndarray,
    angles_rad: np.ndarray,
    origins_px: np.ndarray,
    pair: ImagePair,
    turns_per_px: np.ndarray,
    ring_bounds: np.ndarray,
    phase_slopes: np.ndarray,
    out: np.ndarray,
) -> None:
    """Centre each of (n, 2 P) float spectra, rotate the reference onto it, and fill its row of (n, 12) `out`.

    `pair` holds the reference and its derivative by the angle. `ring_bounds` says where each ring starts
    among the frequencies. One image is done at a time, so that its arrays stay in the processor's cache.
    """
    frequency_count = phase_slopes.shape[1]
    centred = np.empty((1, 2 * frequency_count), np.float32)
    model = np.empty(4 * frequency_count + LANES, np.float32)
    weights = np.empty(frequency_count, np.float32)
    for row in range(len(spectra)):
        multiply_by_waves(spectra[row : row + 1], turns_per_px, origins_px[row : row + 1], centred)
        rotate_pair(pair, angles_rad[row], model)
        for ring in range(len(ring_bounds) - 1):
            weights[ring_bounds[ring] : ring_bounds[ring + 1]] = ctf_power[row, ring]
        _sum_normal_equations(centred[0], model, weights, phase_slopes, out[row])


@inlined
def _sum_normal_equations(
    image: np.ndarray, model: np.ndarray, weights: np.ndarray, phase_slopes: np.ndarray, out: np.ndarray
) -> None:
    """Sum the twelve inner products that one image's Gauss-Newton step needs.

    `image` (2 P,) holds the real and imaginary part at each frequency. `model` (4 P,) holds those of the
    rotated reference and of its derivative by the angle. `weights` (P,) is the CTF's power, and
    `phase_slopes` (2, P) is the phase that a unit shift along x or y adds.

    The entries of `out` are:

    - 0: the image with the model.
    - 1, 2: the model with itself, and with its derivative by the angle.
    - 3 to 5: the image with the model's derivatives by the angle, by x and by y.
    - 6 to 11: the upper triangle of the products among those three derivatives.

    The image already holds the CTF's power, so only products among the models are weighted by it.
    """
    slopes_x = phase_slopes[0]
    slopes_y = phase_slopes[1]
    overlap = energy = by_angle = model_by_angle = by_x = by_y = np.float32(0)
    angle_angle = angle_x = angle_y = x_x = x_y = y_y = np.float32(0)
    for p in range(len(weights)):
        image_re = image[2 * p]
        image_im = image[2 * p + 1]
        x = slopes_x[p]
        y = slopes_y[p]
        weight = weights[p]
        model_re = model[4 * p]
        model_im = model[4 * p + 1]
        derivative_re = model[4 * p + 2]
        derivative_im = model[4 * p + 3]
        model_power = weight * (model_re * model_re + model_im * model_im)
        # A small shift adds i times the model, times its phase slope, so imaginary parts appear.
        image_by_phase = image_im * model_re - image_re * model_im
        derivative_by_phase = weight * (derivative_im * model_re - derivative_re * model_im)
        overlap = overlap + image_re * model_re + image_im * model_im
        energy = energy + model_power
        by_angle = by_angle + image_re * derivative_re + image_im * derivative_im
        model_by_angle = model_by_angle + weight * (derivative_re * model_re + derivative_im * model_im)
        by_x = by_x + image_by_phase * x
        by_y = by_y + image_by_phase * y
        angle_angle = angle_angle + weight * (derivative_re * derivative_re + derivative_im * derivative_im)
        angle_x = angle_x + derivative_by_phase * x
        angle_y = angle_y + derivative_by_phase * y
        x_x = x_x + model_power * x * x
        x_y = x_y + model_power * x * y
        y_y = y_y + model_power * y * y
    first_order = overlap, energy, model_by_angle, by_angle, by_x, by_y
    second_order = angle_angle, angle_x, angle_y, x_x, x_y, y_y
    for entry in range(6):
        out[entry] = first_order[entry]
        out[6 + entry] = second_order[entry]
