"""What the likest other templates predict of each one: a prior that lets few members make a clean template.

Two views that differ by a small tilt agree on the Fourier line along its axis, and less the further from it.
So each lender counts with a weight that varies with the direction, as a + b cos 2φ + c sin 2φ.
"""

import numpy as np

from mfvdm_cli.imaging.fourier import unit_rows
from mfvdm_cli.parallel import Mapper, for_blocks, joined_blocks, serial_map
from mfvdm_cli.steerable.angles import best_angles
from mfvdm_cli.steerable.basis import Basis
from mfvdm_cli.steerable.rotation import RotationSearch, cross_spectra, rotated_sums
from mfvdm_cli.steerable.search import angle_count

TEMPLATES_AT_ONCE = 64  # for one thread; with fewer, it would mostly be reading the basis
_BLENDS_AT_ONCE = 16  # whose lenders stay in the cache
_LENDERS = 10  # about the views that border on one, and some of the next; more add nothing
_WEIGHT_SIGMAS = np.array([0.12, 0.17, 0.17], np.float32)  # of a, b and c before the template is seen
_USUAL_WEIGHTS = np.array([0.8, 0, 0], np.float32)  # of all lenders together


def find_similar_templates(
    templates: np.ndarray, frequencies: np.ndarray, count: int, mapper: Mapper = serial_map
) -> tuple[np.ndarray, ...]:
    """(M, count) for each of (M, C) templates: the others, and the mirror and angle that lay them on it."""
    shapes = unit_rows(templates * (frequencies > 0))
    search = RotationSearch(shapes, frequencies, angle_count(shapes, frequencies))

    def of_some(some: slice) -> tuple[np.ndarray, ...]:
        products = search.best_products(shapes[some])
        own = np.arange(len(shapes))[some, None]
        products[own - some.start, :, own] = -np.inf
        cells = np.argsort(-products.reshape(len(own), -1), axis=1, kind="stable")[:, :count]
        mirrored, others = np.divmod(cells, len(shapes))
        angles_rad, _ = best_angles(cross_spectra(shapes, shapes, frequencies, own, others, mirrored == 1))
        return others, mirrored == 1, angles_rad

    return joined_blocks(mapper, of_some, len(shapes), TEMPLATES_AT_ONCE)


def _by_direction(basis: Basis, templates: np.ndarray) -> np.ndarray:
    """(M, 3, C) the templates as they are, and with their spectra times cos 2φ and sin 2φ."""
    spectra = basis.evaluate(templates)
    disc = basis.disc
    doubled_rad = 2 * np.arctan2(disc.ky, disc.kx)[: spectra.shape[1]].astype(np.float32)
    waves = (spectra * wave(doubled_rad) for wave in (np.cos, np.sin))
    return np.stack([templates, *(basis.expand(wave, np.zeros((len(wave), 2))) for wave in waves)], axis=1)


def predict_from_neighbors(
    basis: Basis,
    templates: np.ndarray,
    means: np.ndarray,
    precisions: np.ndarray,
    mapper: Mapper = serial_map,
) -> np.ndarray:
    """(M, C) the blends of other `templates` that come nearest to the members' `means`, by ridge regression.

    All are (M, C); `precisions` are those of a mean around its blend.
    """
    count = len(templates)
    terms = len(_WEIGHT_SIGMAS)
    lenders = min(_LENDERS, count - 1)
    if not lenders:
        return np.zeros_like(templates)
    others, mirrored, angles_rad = (
        p[..., None] for p in find_similar_templates(templates, basis.frequencies, lenders, mapper)
    )
    parts = for_blocks(mapper, lambda some: _by_direction(basis, templates[some]), count, TEMPLATES_AT_ONCE)
    sources = np.concatenate(parts).reshape(count * terms, -1)
    stiffness = np.tile(_WEIGHT_SIGMAS**-2, lenders)

    def blends(some: slice) -> np.ndarray:
        poses = others[some] * terms + np.arange(terms), mirrored[some], angles_rad[some]
        rows = np.arange(poses[0].size).reshape(poses[0].shape)
        laid = rotated_sums(sources, basis.frequencies, rows.size, rows, *poses)
        laid = laid.view(np.float32).reshape(len(rows), lenders * terms, -1)
        weighted = laid * np.repeat(precisions[some], 2, axis=1)[:, None].astype(np.float32)
        pulls = weighted @ np.ascontiguousarray(means[some], np.complex64).view(np.float32)[..., None]
        pulls += (stiffness * np.tile(_USUAL_WEIGHTS / _LENDERS, lenders))[:, None]
        weights = np.linalg.solve(weighted @ laid.swapaxes(1, 2) + np.diag(stiffness), pulls)
        return (weights.swapaxes(1, 2) @ laid)[:, 0].view(np.complex64)

    return np.concatenate(for_blocks(mapper, blends, count, _BLENDS_AT_ONCE))
