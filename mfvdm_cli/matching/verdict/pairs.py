"""Comparing all pairs of templates. Views of one molecule agree in ways in which pieces of junk do not."""

from functools import partial

import numpy as np

from mfvdm_cli.imaging.fourier import normalise_rows
from mfvdm_cli.matching.families import measure_line_mismatches, measure_shape_distances
from mfvdm_cli.matching.mixture import Mixture, make_mixture_from_images, render_templates
from mfvdm_cli.matching.verdict.shapes import count_periods
from mfvdm_cli.parallel import Mapper, call_side_by_side, serial_map
from mfvdm_cli.steerable.rotation import RotationSearch
from mfvdm_cli.steerable.search import choose_angle_count

# The ratios of size at which two templates are compared.
_MAGNIFICATIONS = 1.07 ** np.arange(1, 7)
# Features with fewer periods across the particle are damped, since all blobs agree in them at any size.
_SHAPE_PERIODS = 3
# Common lines are costly, so they are found with this many templates, each of which stands for its like.
_LINE_PARTNERS = 24


def compare_templates(
    mixture: Mixture, to_signal: np.ndarray, radius_px: float, mapper: Mapper = serial_map
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Compare the M templates with each other, at their best rotation and mirror.

    Returns the (M, M) comparisons by name, and the (M,) correlation of each template with its own mirror
    image. The (rings,) filter `to_signal` undoes the whitening.
    """
    line_mismatches, (unscaled, resized), shape_distances = call_side_by_side(
        mapper,
        partial(_compare_common_lines, mixture, radius_px),
        partial(_correlate_shapes, mixture, to_signal, radius_px),
        partial(measure_shape_distances, mixture),
    )
    profiles = mixture.templates[:, mixture.basis.frequencies == 0].real
    products = profiles @ profiles.T
    summed_energies = np.add.outer(np.diag(products), np.diag(products)) + 1e-6
    pairs = {
        # Two templates of unit length are at most this far apart. That stands in for the diagonal's infinity.
        "shape_distance": np.minimum(shape_distances, 4),
        "detail_correlation": unscaled.max(axis=1),
        # No projection of a rigid object is a magnified copy of another, but junk comes in many sizes.
        "resized_correlation": resized,
        "line_mismatch": line_mismatches,
        "profile_mismatch": 1 - 2 * products / summed_energies,
    }
    return pairs, np.diag(unscaled[:, 1])


def _compare_common_lines(mixture: Mixture, radius_px: float) -> np.ndarray:
    """Return the (M, M) mismatch of each template's best common line with the stand-in of each other."""
    partners, partner_of_template = np.unique(mixture.stand_ins(_LINE_PARTNERS), return_inverse=True)
    return measure_line_mismatches(mixture, radius_px, partners)[:, partner_of_template]


def _correlate_shapes(
    mixture: Mixture, to_signal: np.ndarray, radius_px: float
) -> tuple[np.ndarray, np.ndarray]:
    """Correlate all pairs of templates at their best rotation, without their coarsest features.

    Returns (M, 2, M) for the templates as they are, without and with a mirror, and (M, M) for the best of the
    mirrors and the magnifications.
    """
    basis = mixture.basis
    high_pass = -np.expm1(-((count_periods(basis, radius_px) / _SHAPE_PERIODS) ** 2)).astype(np.float32)
    shapes = normalise_rows(mixture.templates * high_pass)
    search = RotationSearch(shapes, basis.frequencies, 2 * choose_angle_count(shapes, basis.frequencies))
    unscaled = search.best_products(shapes)

    projections = render_templates(mixture, to_signal)
    positions_px = np.arange(basis.box) - basis.box // 2
    resized = np.zeros((len(shapes), len(shapes)))
    for factor in _MAGNIFICATIONS:
        # This matrix shrinks an image along one axis, by sinc interpolation.
        shrinking = (np.sinc(positions_px[:, None] - positions_px / factor) / factor).astype(np.float32)
        smaller = make_mixture_from_images(shrinking @ projections @ shrinking.T, basis, to_signal).templates
        resized = np.maximum(resized, search.best_products(normalise_rows(smaller * high_pass)).max(axis=1))
    return unscaled, np.maximum(resized, resized.T)
