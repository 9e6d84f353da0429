"""First centres, before any view is known: where the steerable PCA model finds each particle likeliest."""

from functools import partial

import numpy as np
from scipy.special import logsumexp

from mfvdm_cli.imaging.spectra import Spectra, spread_rows
from mfvdm_cli.parallel import Mapper
from mfvdm_cli.steerable.basis import Basis
from mfvdm_cli.steerable.pca import Pca, batches, fit_pca

COARSE_STEP_PX = 2.0
_SAMPLE = 1800
_ROUNDS = 3
_LEAST_GAIN = 0.005  # of the evidence; centres that are right already must not be disturbed for less


def coarse_band(box: int) -> int:
    """The rings that fix a centre to within a lattice step of `COARSE_STEP_PX`."""
    return max(round(box / 6), 2)


def shift_grid(radius_px: float, step_px: float) -> np.ndarray:
    """(S, 2) the points of a square lattice within a radius, the centre first."""
    reach = int(radius_px / step_px + 1e-6)
    points = np.indices((2 * reach + 1,) * 2).reshape(2, -1).T - reach
    distances = np.hypot(*points.T)
    order = np.argsort(distances, kind="stable")
    return step_px * points[order[distances[order] <= radius_px / step_px + 1e-6]].astype(np.float32)


def _centre_batch(
    pca: Pca, shifts_px: np.ndarray, sigma_px: float, batch: tuple[Spectra, np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    spectra, origins_px = batch
    prior = -np.sum(shifts_px**2, axis=1) / (2 * sigma_px**2)
    coefficients = pca.basis.expand_shifted(spectra.read(len(pca.basis.functions))[0], origins_px, shifts_px)
    joint = pca.log_likelihoods(coefficients) + (prior - logsumexp(prior))
    evidence = logsumexp(joint, axis=1)
    # The mean of the best mode alone: half-way between two particles there is none.
    distances = np.linalg.norm(shifts_px - shifts_px[joint.argmax(axis=1), None], axis=2)
    posterior = np.exp(joint - evidence[:, None]) * (distances < spectra.box / 16)
    return posterior @ shifts_px / posterior.sum(axis=1, keepdims=True), evidence


def _likeliest_shifts(
    pca: Pca, spectra: Spectra, origins_px: np.ndarray, shifts_px: np.ndarray, sigma_px: float, mapper: Mapper
) -> tuple[np.ndarray, np.ndarray]:
    """(n, 2) what to add to each origin under a Gaussian prior, and (n,) the log odds against pure noise."""
    work = partial(_centre_batch, pca, shifts_px, sigma_px)
    results = list(mapper(work, batches(spectra, origins_px, 128), "Centring"))
    shifts, evidence = (np.concatenate(part) for part in zip(*results, strict=True))
    return shifts.astype(np.float32), evidence


def first_origins(
    basis: Basis, spectra: Spectra, picks_px: np.ndarray, max_shift_px: float, mapper: Mapper
) -> np.ndarray:
    """(n, 2) origins. They are the picks' own if moving the images explains them no better."""
    if max_shift_px < COARSE_STEP_PX:
        return picks_px
    coarse = basis.within(coarse_band(basis.box))[0]
    rows = spread_rows(len(spectra), _SAMPLE)
    held_out, learnt = rows[::3], np.delete(rows, slice(None, None, 3))
    sample, picks, sigma_px = spectra[learnt], picks_px[learnt], max_shift_px / 3

    def evidence(pca: Pca, lattice: np.ndarray) -> float:
        return float(
            _likeliest_shifts(pca, spectra[held_out], picks_px[held_out], lattice, sigma_px, mapper)[1].mean()
        )

    pca = fit_pca(coarse, sample, picks, mapper).leading(0.95, 40)
    as_picked = evidence(pca, shift_grid(0, 1))
    lattice = shift_grid(max_shift_px, COARSE_STEP_PX)
    for _ in range(_ROUNDS):
        shifts, _ = _likeliest_shifts(pca, sample, picks, lattice, sigma_px, mapper)
        pca = fit_pca(coarse, sample, picks + shifts, mapper).leading(0.95, 40)
        sigma_px = max(float(shifts.std()), 0.5)
        lattice = shift_grid(min(max_shift_px, 4 * sigma_px), COARSE_STEP_PX)
    if evidence(pca, lattice) < as_picked + _LEAST_GAIN * abs(as_picked):
        return picks_px
    return picks_px + _likeliest_shifts(pca, spectra, picks_px, lattice, sigma_px, mapper)[0]
