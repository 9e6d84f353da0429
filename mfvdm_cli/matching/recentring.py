"""One centre for all views.

A template and its members' origins can slide together with no change in the likelihood. Two things pin them:
members were picked on the centre on average, and templates of near views must overlap. Places on a template
are complex numbers here, x + iy.
"""

from dataclasses import replace

import numpy as np

from mfvdm_cli.imaging.fourier import power
from mfvdm_cli.matching.likelihood import Matcher
from mfvdm_cli.matching.mixture import PARTICLE, Matches, Mixture
from mfvdm_cli.steerable.centring import coarse_band, shift_grid

_GOOD_ENOUGH_PX = 0.15  # error of the members' mean below which the overlaps add nothing
_OVERLAP_ERROR_PX = 3.0  # of the shift between two templates, over their unlikeness


def _mirrored(places: np.ndarray, mirrored: np.ndarray) -> np.ndarray:
    return np.where(mirrored, places.conj(), places)


def _agreed_offsets(mixture: Mixture, offsets: np.ndarray, precisions: np.ndarray) -> np.ndarray:
    """(M,) robust least squares over each template's own estimate and the shifts that lay it on its like."""
    count = len(offsets)
    coarse = replace(mixture.coarse(coarse_band(mixture.basis.box), count), shift_sigma_px=3.0)
    spectra, still = coarse.basis.evaluate(coarse.templates), np.zeros((count, 2), np.float32)
    no_ctf = np.ones((count, coarse.basis.disc.ring_count), np.float32)
    reach_px = float(np.clip(4 / np.sqrt(np.median(precisions)), 1.5, 6))
    found = Matcher(coarse, shift_grid(reach_px, 1.5)).candidates(spectra, no_ctf, still, still)
    own, place = np.nonzero(found.templates != np.arange(count)[:, None])
    other, turns, signs = (
        found.templates[own, place],
        np.exp(1j * found.angles_rad[own, place]),
        1 - 2 * found.mirrored[own, place],
    )
    energies = power(coarse.templates) @ (1 / coarse.residual_variances)
    likeness = found.contrasts[own, place] ** 2 * energies[other] / np.maximum(energies[own], 1e-6)
    weights = 1 / (_OVERLAP_ERROR_PX**2 * np.clip(1 - likeness, 0.02, 1) ** 2)

    # An edge: offset[own] - turn * mirrored offset[other] = minus the origin that lays `own` on `other`.
    edges, rows = np.zeros((len(own), 2, count, 2), np.float32), np.arange(len(own))
    edges[rows, :, own] = np.eye(2)
    edges[rows, :, other] = -np.array(
        [[turns.real, -signs * turns.imag], [turns.imag, signs * turns.real]]
    ).transpose(2, 0, 1)
    matrix, wanted = edges.reshape(2 * len(own), 2 * count), -found.origins_px[own, place].ravel()
    anchors, trust = np.repeat(precisions, 2), weights
    for _ in range(3):
        weighted = matrix.T * np.repeat(trust, 2).astype(np.float32)
        solution = np.linalg.solve(
            weighted @ matrix + np.diag(anchors), weighted @ wanted + anchors * offsets.view(float)
        )
        trust = weights / (1 + weights * np.sum((matrix @ solution - wanted).reshape(-1, 2) ** 2, axis=1) / 4)
    return solution.view(complex)


def recentred(matches: Matches, mixture: Mixture, picks_px: np.ndarray) -> Matches:
    """The matches with origins that agree on one centre. Contrasts, which drift too, get a mean of 1."""
    count, votes, turns = len(mixture.templates), matches.votes, np.exp(1j * matches.angles_rad)
    moves = _mirrored(((matches.origins_px - picks_px) @ [1, 1j])[:, None] / turns, matches.mirrored)
    sums = np.zeros(count, complex)
    np.add.at(sums, matches.templates, moves * votes)
    members = np.bincount(matches.templates.ravel(), votes.ravel(), count) + 1
    offsets, precisions = sums / members, members / max(mixture.shift_sigma_px, 1e-3) ** 2
    if np.median(precisions) < _GOOD_ENOUGH_PX**-2:
        offsets = _agreed_offsets(mixture, offsets, precisions)
    back = np.sum(_mirrored(offsets[matches.templates], matches.mirrored) * turns * matches.weights, axis=1)
    return replace(
        matches,
        origins_px=(matches.origins_px - np.column_stack([back.real, back.imag])).astype(np.float32),
        contrasts=(
            matches.contrasts / np.average(matches.contrasts, weights=matches.kinds[:, PARTICLE])
        ).astype(np.float32),
    )
