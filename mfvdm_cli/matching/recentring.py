"""One centre for all views.

A template and its members' origins can slide together with no change in the likelihood. Two things pin them:
members were picked on the centre on average, and templates of near views must overlap. Places on a template
are complex numbers here, x + iy.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mfvdm_cli.matching.likelihood import Cells, Matcher
from mfvdm_cli.matching.mixture import Mixture
from mfvdm_cli.matching.origin_search import Reach, lattice_origins, lattice_spacing_px, shift_grid
from mfvdm_cli.matching.poses import Matches
from mfvdm_cli.matching.statistics import Statistics
from mfvdm_cli.parallel import Mapper, for_blocks, joined_blocks, serial_map
from mfvdm_cli.steerable.angles import best_angles
from mfvdm_cli.steerable.basis import Basis

_ROWS = 2048  # for one thread at a time
_GOOD_ENOUGH_PX = 0.15  # error of the members' mean below which the overlaps add nothing
_OVERLAP_ERROR_PX = 3.0  # of the shift between two templates, over their unlikeness
_LEAST_UNLIKENESS = 0.02  # even twins are laid on each other with some error
_OVERLAPS = 7  # about the number of views that border on one
_OVERLAP_REACH_PX = 1.5, 6.0  # least and most


def _mirrored(places: np.ndarray, mirrored: np.ndarray) -> np.ndarray:
    return np.where(mirrored, places.conj(), places)


def _overlaps(mixture: Mixture, reach_px: float) -> tuple[Cells, np.ndarray, np.ndarray, np.ndarray]:
    """For each template, its likest others: (M, T) cells, angles and correlations, and (M, T, 2) origins."""
    basis, count = mixture.basis, len(mixture.templates)
    matcher = Matcher(
        replace(mixture, shift_sigma_px=reach_px), lattice_spacing_px(basis.box, basis.band), False
    )
    shifts_px, own = shift_grid(reach_px, matcher.spacing_px), np.arange(count)[:, None]
    origins = lattice_origins(
        matcher, basis.evaluate(mixture.templates), np.zeros((count, 2), "f4"), shifts_px
    )
    lengths = np.linalg.norm(mixture.templates, axis=1) + 1e-6
    products = matcher.search.best_products(origins.coefficients).reshape(count, -1, count) / lengths
    products[own, :, own] = -np.inf
    others = np.argsort(-products.max(axis=1), axis=1, kind="stable")[:, : min(_OVERLAPS, count - 1)]
    places, mirrored = np.divmod(products[own, :, others].argmax(axis=2), 2)
    cells = Cells(own * len(shifts_px) + places, mirrored == 1, others)
    angles_rad, peaks = best_angles(matcher.cross_spectra(origins, cells))
    places_px, contrasts = shifts_px[places], peaks / lengths[others] ** 2
    places_px += matcher.steps_px(origins, cells, angles_rad, contrasts, places_px)
    return cells, angles_rad, peaks / lengths[others] / lengths[own], places_px


def _agreed_offsets(mixture: Mixture, offsets: np.ndarray, precisions: np.ndarray) -> np.ndarray:
    """(M,) robust least squares over each template's own estimate and the shifts that lay it on its like."""
    count, reach_px = len(offsets), float(np.clip(4 / np.sqrt(np.median(precisions)), *_OVERLAP_REACH_PX))
    cells, angles_rad, correlations, origins_px = _overlaps(mixture, reach_px)
    own, other = np.repeat(np.arange(count), angles_rad.shape[1]), cells.templates.ravel()
    turns, signs = np.exp(1j * angles_rad.ravel()), 1 - 2 * cells.mirrored.ravel()
    weights = 1 / (_OVERLAP_ERROR_PX * np.clip(1 - correlations.ravel() ** 2, _LEAST_UNLIKENESS, 1)) ** 2

    # An edge: offset[own] - turn * mirrored offset[other] = minus the origin that lays `own` on `other`.
    turnings = np.array([[turns.real, -signs * turns.imag], [turns.imag, signs * turns.real]]).transpose(
        2, 0, 1
    )
    ends = np.stack([np.broadcast_to(np.eye(2), turnings.shape), -turnings], axis=1).reshape(-1, 2, 2)
    layout = np.column_stack([own, other]).ravel(), 2 * np.arange(len(own) + 1)
    matrix, wanted = sparse.bsr_array((ends, *layout), (2 * len(own), 2 * count)).tocsr(), -origins_px.ravel()
    anchors, trust = np.repeat(precisions, 2), weights
    for _ in range(3):
        weighted = matrix.T * np.repeat(trust, 2)
        solution = np.linalg.solve(
            (weighted @ matrix).toarray() + np.diag(anchors),
            weighted @ wanted + anchors * offsets.view(float),
        )
        trust = weights / (1 + weights * np.sum((matrix @ solution - wanted).reshape(-1, 2) ** 2, axis=1) / 4)
    return solution.view(complex)


def _summed_moves(matches: Matches, picks_px: np.ndarray, count: int) -> np.ndarray:
    """(4, count) sums over each template's votes: of 1, the contrast, and the move from the pick in x, y."""
    moves = (matches.pose_origins_px - picks_px[:, None]) @ [1, 1j] / np.exp(1j * matches.angles_rad)
    moves, votes = _mirrored(moves, matches.mirrored), matches.votes
    terms = 1, matches.contrasts, moves.real, moves.imag
    return np.array([np.bincount(matches.templates.ravel(), (votes * term).ravel(), count) for term in terms])


def _moved_back(matches: Matches, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The origins of the poses and of the images, less the (M,) offsets of their templates."""
    back = _mirrored(offsets[matches.templates], matches.mirrored) * np.exp(1j * matches.angles_rad)
    back_px = np.stack([back.real, back.imag], axis=-1).astype(np.float32)
    mean_px = np.einsum("nt,ntx->nx", matches.centred_weights, back_px)
    return matches.pose_origins_px - back_px, matches.origins_px - mean_px


class Drift(NamedTuple):
    """How far the templates have slid with their members' poses."""

    offsets: np.ndarray  # (M,) complex
    contrast: float  # the members' mean, which should be 1

    def undone_in(self, basis: Basis, sums: Statistics) -> Statistics:
        origins_px = -np.column_stack([self.offsets.real, self.offsets.imag])
        return sums.moved(basis, origins_px, 1 / self.contrast)

    def undone(self, matches: Matches, mapper: Mapper = serial_map) -> Matches:
        """The matches with origins that agree on one centre, and a mean contrast of 1."""
        poses_px, origins_px = joined_blocks(
            mapper, lambda rows: _moved_back(matches[rows], self.offsets), len(matches), _ROWS
        )
        contrasts = matches.contrasts / np.float32(self.contrast)
        return replace(matches, pose_origins_px=poses_px, origins_px=origins_px, contrasts=contrasts)


def measured_drift(
    matches: Matches, mixture: Mixture, picks_px: np.ndarray, reach: Reach, mapper: Mapper = serial_map
) -> Drift:
    n, count = len(matches), len(mixture.templates)
    parts = for_blocks(mapper, lambda rows: _summed_moves(matches[rows], picks_px[rows], count), n, _ROWS)
    votes, contrasts, x, y = np.sum(parts, axis=0)
    offsets, precisions = (x + 1j * y) / (votes + 1), (votes + 1) / max(mixture.shift_sigma_px, 1e-3) ** 2
    if np.array_equal(matches.origins_px, picks_px):
        offsets[:] = 0
    elif count > 1 and np.median(precisions) < _GOOD_ENOUGH_PX**-2:
        offsets = _agreed_offsets(mixture.within(reach.coarse_band(mixture.basis.box)), offsets, precisions)
    return Drift(offsets, float(contrasts.sum() / votes.sum()))
