"""What the matches say of each image: its likely projection, and how near it is to the others."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import expit

from mfvdm_cli.imaging.fourier import power
from mfvdm_cli.imaging.spectra import Spectra
from mfvdm_cli.matching.mixture import Mixture
from mfvdm_cli.matching.poses import Matches
from mfvdm_cli.parallel import Deferred, Mapper, blocks, serial_map
from mfvdm_cli.steerable.basis import Basis
from mfvdm_cli.steerable.clustering import squared_distances
from mfvdm_cli.steerable.rotation import rotated_sums
from mfvdm_cli.steerable.search import PairScore

# A view lies between the templates, and they are noisy, so the likelihoods are too sure of the best one.
_TEMPERATURE = 3.0
_OWN_SHARE = 0.1  # of an image's own departure from its templates, kept in its estimate
_LEAST_CONTRAST = 0.3  # by which an image is divided; less would blow up an empty pick's noise
# Half of the expected error: all of it would make the few clearest images everyone's neighbours.
_DOUBT_COST = 0.25
_SIGNAL_KEPT = 0.98
_COMPONENTS = 32, 256  # fewest and most
_MOST_VALUES = 2**27  # coefficients held for the whole set
_BATCH = 512


def _softened(matches: Matches) -> np.ndarray:
    weights = matches.centred_weights ** np.float32(1 / _TEMPERATURE)
    return weights / weights.sum(axis=1, keepdims=True)


def estimate_batch(
    basis: Basis, templates: np.ndarray, batch: tuple[Spectra, Matches]
) -> tuple[np.ndarray, ...]:
    """`estimated_projections` of a few images."""
    spectra, matches = batch
    weights, rows = _softened(matches), np.arange(len(spectra))[:, None]
    poses = matches.templates, matches.mirrored, matches.angles_rad, weights
    means = rotated_sums(templates, basis.frequencies, len(rows), rows, *poses)
    doubts = np.sum(power(templates).sum(axis=1)[matches.templates] * weights, axis=1) - power(means).sum(
        axis=1
    )
    values, ctf_power = spectra.read(len(basis.functions))
    own = basis.expand(values, matches.origins_px) / np.maximum(matches.contrasts[:, :1], _LEAST_CONTRAST)
    return means + (own - ctf_power @ basis.ring_shares * means) * _OWN_SHARE, doubts


def estimated_projections(
    basis: Basis, templates: np.ndarray, spectra: Spectra, matches: Matches, mapper: Mapper
) -> tuple[np.ndarray, np.ndarray]:
    """(n, C) each image's posterior mean projection from (M, C) templates, and (n,) its variance."""
    estimates = np.empty((len(spectra), len(basis.frequencies)), np.complex64)
    doubts, parts = np.empty(len(spectra), np.float32), blocks(len(spectra), _BATCH)
    batches = [(spectra[rows], matches[rows]) for rows in parts]
    results = mapper(partial(estimate_batch, basis, templates), batches, "Denoising")
    for rows, result in zip(parts, results, strict=True):
        estimates[rows], doubts[rows] = result
    return estimates, doubts


def estimate_distance(
    mixture: Mixture, spectra: Spectra, matches: Matches, log_odds: np.ndarray, mapper: Mapper
) -> PairScore:
    """The distance between images' estimated projections.

    Doubtful images make poor neighbours, and so do those with low (n,) `log_odds` of being a particle.
    """
    basis, kept = telling_components(mixture.basis, mixture.templates, len(spectra))
    templates = mixture.templates[:, kept]
    estimates, doubts = estimated_projections(basis, templates, spectra, matches, mapper)
    return _distance(basis, templates, estimates, doubts, log_odds)


def _distance(
    basis: Basis, templates: np.ndarray, estimates: np.ndarray, doubts: np.ndarray, log_odds: np.ndarray
) -> PairScore:
    as_junk = power(templates).sum(axis=1).mean()  # half the squared distance between two unrelated things
    costs = power(estimates).sum(axis=1) / 2 + _DOUBT_COST * doubts + expit(-log_odds) * as_junk
    return PairScore(estimates, estimates, costs.astype(np.float32), basis.frequencies)


def _distance_among(
    basis: Basis, templates: np.ndarray, source: tuple[Spectra, Matches, np.ndarray, np.ndarray]
) -> PairScore:
    estimates, doubts = estimate_batch(basis, templates, source[:2])
    return replace(_distance(basis, templates, estimates, doubts, source[2]), copies=source[3])


def deferred_distance(
    mixture: Mixture, spectra: Spectra, matches: Matches, log_odds: np.ndarray, copies: np.ndarray
) -> Deferred[PairScore]:
    """`estimate_distance` among any few of the images."""
    basis, kept = telling_components(mixture.basis, mixture.templates, 1)
    return Deferred(
        len(spectra),
        lambda rows: (spectra[rows], matches[rows], log_odds[rows], copies[rows]),
        partial(_distance_among, basis, mixture.templates[:, kept]),
    )


def telling_components(basis: Basis, templates: np.ndarray, images: int) -> tuple[Basis, np.ndarray]:
    """The functions on which (M, C) templates differ most, no more than can be held for so many images."""
    most = int(np.clip(_MOST_VALUES // images, *_COMPONENTS))
    return basis.leading(power(templates).mean(axis=0) / basis.freedoms, _SIGNAL_KEPT, most)


def pose_certainty(basis: Basis, templates: np.ndarray, matches: Matches) -> np.ndarray:
    """(rings,) the share of the power of some images' projections on which each image's poses agree."""
    rows, weights = np.arange(len(matches))[:, None], matches.weights
    poses = matches.templates, matches.mirrored, matches.angles_rad, weights * (matches.centred_weights > 0)
    agreed = power(rotated_sums(templates, basis.frequencies, len(rows), rows, *poses)).sum(axis=0)
    whole = np.bincount(matches.templates.ravel(), weights.ravel(), len(templates)) @ power(templates)
    floor = 1e-3 * np.median(whole) + 1e-30  # rings that the templates do not reach cannot be biased by them
    return (basis.ring_shares @ agreed + floor) / (basis.ring_shares @ whole + floor)


def template_distances(mixture: Mixture) -> np.ndarray:
    """(M, M) squared, at the best rotation and mirror."""
    return squared_distances(mixture.templates, mixture.basis.frequencies, mirrors=True)


def _mean_places(places: np.ndarray, matches: Matches) -> np.ndarray:
    return np.einsum("nt,ntx->nx", _softened(matches), places[matches.templates])


def view_map(mixture: Mixture, matches: Matches, mapper: Mapper = serial_map) -> np.ndarray:
    """(n, 2) places on a plane where like views lie close: the templates by classical scaling."""
    distances = template_distances(mixture)
    centring = np.eye(len(distances)) - mixture.template_shares
    scale = np.sqrt(mixture.template_shares)
    gram = -centring @ np.sqrt(distances) @ centring.T
    axes = np.linalg.eigh(scale[:, None] * (gram + gram.T) * scale)[1][:, ::-1][:, :2]
    places = np.zeros((len(distances), 2), np.float32)
    places[:, : axes.shape[1]] = axes / scale[:, None]
    return np.concatenate(list(mapper(partial(_mean_places, places), matches.in_blocks())))
