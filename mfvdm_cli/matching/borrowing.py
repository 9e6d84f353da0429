"""Predicting each template from those that resemble it: a prior that lets few members make a clean template.

Two views that differ by a small tilt agree on the Fourier line along the tilt axis, and less the further from
it. So each neighbour counts with a weight that varies with the direction φ in Fourier space, as
a + b cos 2φ + c sin 2φ. See "The prior mean from neighbouring templates" in docs/method.md.
"""

import numpy as np

from mfvdm_cli.imaging.fourier import normalise_rows
from mfvdm_cli.parallel import Mapper, map_and_join_blocks, map_blocks, serial_map
from mfvdm_cli.steerable.angles import find_best_angles
from mfvdm_cli.steerable.basis import Basis
from mfvdm_cli.steerable.rotation import RotationSearch, compute_cross_spectra, sum_aligned_coefficients
from mfvdm_cli.steerable.search import choose_angle_count

# The templates of one thread's task. With fewer, the thread would mostly be reading the basis.
TEMPLATES_AT_ONCE = 64
# The predictions of one thread's task. The neighbours of so few stay in the cache.
_PREDICTIONS_AT_ONCE = 16
# About the number of views that border on one, and some of the next. More add nothing.
_NEIGHBORS = 10
# The prior on the weights a, b and c: their standard deviations, and their means summed over all neighbours.
_WEIGHT_SIGMAS = np.array([0.12, 0.17, 0.17], np.float32)
_SUMMED_PRIOR_WEIGHTS = np.array([0.8, 0, 0], np.float32)


def find_similar_templates(
    templates: np.ndarray, frequencies: np.ndarray, count: int, mapper: Mapper = serial_map
) -> tuple[np.ndarray, ...]:
    """Find, for each of (M, C) templates, the `count` others that are most similar, over rotation and mirror.

    Returns three (M, count) arrays: the others' numbers, and the mirrors and the angles in radians that lay
    them on the template. Rotational averages are left out of the comparison. One other template may be listed
    twice, with and without a mirror.
    """
    shapes = normalise_rows(templates * (frequencies > 0))
    search = RotationSearch(shapes, frequencies, choose_angle_count(shapes, frequencies))

    def search_block(block: slice) -> tuple[np.ndarray, ...]:
        products = search.best_products(shapes[block])
        own = np.arange(len(shapes))[block, None]
        products[own - block.start, :, own] = -np.inf
        unlikeness = -products.reshape(len(own), -1)
        best = np.argpartition(unlikeness, count - 1, axis=1)[:, :count]
        best = np.take_along_axis(best, np.argsort(np.take_along_axis(unlikeness, best, 1), kind="stable"), 1)
        mirrors, others = np.divmod(best, len(shapes))
        mirrored = mirrors == 1
        angles_rad, _ = find_best_angles(
            compute_cross_spectra(shapes, shapes, frequencies, own, others, mirrored)
        )
        return others, mirrored, angles_rad

    return map_and_join_blocks(mapper, search_block, len(shapes), TEMPLATES_AT_ONCE)


def predict_from_neighbors(
    basis: Basis,
    templates: np.ndarray,
    means: np.ndarray,
    precisions: np.ndarray,
    mapper: Mapper = serial_map,
) -> np.ndarray:
    """Fit the mean of each template's members with a blend of other `templates`, by ridge regression.

    Returns the blends. All arrays are (M, C). `precisions` are those of the `means` around their blends.
    """
    count = len(templates)
    neighbor_count = min(_NEIGHBORS, count - 1)
    if not neighbor_count:
        return np.zeros_like(templates)
    others, mirrored, angles_rad = find_similar_templates(
        templates, basis.frequencies, neighbor_count, mapper
    )

    # Each template offers one regressor for each of the terms a, b and c.
    terms = len(_WEIGHT_SIGMAS)
    parts = map_blocks(
        mapper, lambda block: _weigh_by_direction(basis, templates[block]), count, TEMPLATES_AT_ONCE
    )
    all_regressors = np.concatenate(parts).reshape(count * terms, -1)
    prior_precisions = np.tile(_WEIGHT_SIGMAS**-2, neighbor_count)
    prior_weights = np.tile(_SUMMED_PRIOR_WEIGHTS / _NEIGHBORS, neighbor_count)

    def predict_block(block: slice) -> np.ndarray:
        sources = others[block, :, None] * terms + np.arange(terms)
        rows = np.arange(sources.size).reshape(sources.shape)
        aligned = sum_aligned_coefficients(
            all_regressors,
            basis.frequencies,
            rows.size,
            rows,
            sources,
            mirrored[block, :, None],
            angles_rad[block, :, None],
        )
        # The weights are real, so real and imaginary parts count as separate observations.
        regressors = aligned.view(np.float32).reshape(len(rows), neighbor_count * terms, -1)
        observations = np.ascontiguousarray(means[block], np.complex64).view(np.float32)
        weighted = regressors * np.repeat(precisions[block], 2, axis=1)[:, None].astype(np.float32)
        right_sides = weighted @ observations[..., None]
        right_sides += (prior_precisions * prior_weights)[:, None]
        normal_matrices = weighted @ regressors.swapaxes(1, 2) + np.diag(prior_precisions)
        weights = np.linalg.solve(normal_matrices, right_sides)
        return (weights.swapaxes(1, 2) @ regressors)[:, 0].view(np.complex64)

    return np.concatenate(map_blocks(mapper, predict_block, count, _PREDICTIONS_AT_ONCE))


def _weigh_by_direction(basis: Basis, templates: np.ndarray) -> np.ndarray:
    """Return (M, 3, C): the templates as they are, and with their spectra times cos 2φ and times sin 2φ."""
    spectra = basis.evaluate(templates)
    disc = basis.disc
    doubled_rad = 2 * np.arctan2(disc.ky, disc.kx)[: spectra.shape[1]].astype(np.float32)
    no_shifts = np.zeros((len(spectra), 2))
    with_cosine = basis.expand(spectra * np.cos(doubled_rad), no_shifts)
    with_sine = basis.expand(spectra * np.sin(doubled_rad), no_shifts)
    return np.stack([templates, with_cosine, with_sine], axis=1)
