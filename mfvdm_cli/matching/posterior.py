"""What the matches say of each image: its likely projection, and how near it is to the others."""

from functools import partial

import numpy as np

from mfvdm_cli.imaging.fourier import power
from mfvdm_cli.imaging.spectra import Spectra
from mfvdm_cli.matching.mixture import PARTICLE, Matches, Mixture
from mfvdm_cli.parallel import Mapper, blocks
from mfvdm_cli.steerable.clustering import squared_distances
from mfvdm_cli.steerable.rotation import rotated_sums
from mfvdm_cli.steerable.search import PairScore

# A view lies between the templates, and they are noisy, so the likelihoods are too sure of the best one.
_TEMPERATURE = 3
_LEAST_OWN_SHARE = 0.1  # of an image's own departure from its templates, kept in its estimate
_JUNK_COST = 5
_BATCH = 512


def _softened(matches: Matches) -> np.ndarray:
    weights = matches.weights ** np.float32(1 / _TEMPERATURE)
    return weights / weights.sum(axis=1, keepdims=True)


def _estimate_batch(mixture: Mixture, batch: tuple[Spectra, Matches]) -> tuple[np.ndarray, np.ndarray]:
    spectra, matches = batch
    basis, noise, weights = mixture.basis, mixture.residual_variances, _softened(matches)
    templates, rows = mixture.templates / np.sqrt(noise), np.arange(len(spectra))[:, None]
    means = rotated_sums(
        templates,
        basis.frequencies,
        len(rows),
        rows,
        matches.templates,
        matches.mirrored,
        matches.angles_rad,
        weights,
    )
    doubts = np.sum(power(templates).sum(axis=1)[matches.templates] * weights, axis=1) - power(means).sum(
        axis=1
    )
    values, ctf_power = spectra.read(len(basis.functions))
    own = basis.expand(values, matches.origins_px)
    own /= np.sqrt(noise) * matches.contrasts[:, None]
    gains = ctf_power @ basis.ring_shares
    estimates = means + (own - gains * means) * np.maximum(1 - 1 / noise, _LEAST_OWN_SHARE)
    costs = power(estimates).sum(axis=1) / 2 + doubts / 4 - _JUNK_COST * np.log(matches.kinds[:, PARTICLE])
    return estimates, costs


def estimate_distance(mixture: Mixture, spectra: Spectra, matches: Matches, mapper: Mapper) -> PairScore:
    """The distance between images' estimated projections. Junk and doubtful images make poor neighbours."""
    estimates = np.empty((len(spectra), len(mixture.basis.frequencies)), np.complex64)
    costs, parts = np.empty(len(spectra), np.float32), blocks(len(spectra), _BATCH)
    results = mapper(
        partial(_estimate_batch, mixture), [(spectra[rows], matches[rows]) for rows in parts], "Denoising"
    )
    for rows, result in zip(parts, results, strict=True):
        estimates[rows], costs[rows] = result
    return PairScore(estimates, estimates, costs, mixture.basis.frequencies)


def view_map(mixture: Mixture, matches: Matches) -> np.ndarray:
    """(n, 2) places on a plane where like views lie close: the templates by classical scaling."""
    distances = squared_distances(mixture.templates, mixture.basis.frequencies, mirrors=True)
    centring = np.eye(len(distances)) - mixture.template_shares
    scale = np.sqrt(mixture.template_shares)
    gram = -centring @ np.sqrt(distances) @ centring.T
    axes = np.linalg.eigh(scale[:, None] * (gram + gram.T) * scale)[1][:, ::-1][:, :2]
    places = np.zeros((len(distances), 2), np.float32)
    places[:, : axes.shape[1]] = axes / scale[:, None]
    return np.einsum("nt,ntx->nx", _softened(matches), places[matches.templates])
