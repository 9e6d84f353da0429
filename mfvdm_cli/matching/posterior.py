"""What the matches say of each image: its likely projection, and how near it is to the others."""

from functools import partial

import numpy as np
from scipy.special import expit

from mfvdm_cli.imaging.fourier import power
from mfvdm_cli.imaging.spectra import Spectra
from mfvdm_cli.matching.mixture import Mixture
from mfvdm_cli.matching.poses import Matches
from mfvdm_cli.parallel import Deferred, Mapper, serial_map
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
_COMPONENTS = 256  # at the most


def _softened(matches: Matches) -> np.ndarray:
    weights = matches.centred_weights ** np.float32(1 / _TEMPERATURE)
    return weights / weights.sum(axis=1, keepdims=True)


def estimate_batch(
    basis: Basis, templates: np.ndarray, batch: tuple[Spectra, Matches]
) -> tuple[np.ndarray, ...]:
    """(n, C) each image's posterior mean projection from (M, C) templates, and (n,) its variance."""
    spectra, matches = batch
    weights = _softened(matches)
    rows = np.arange(len(spectra))[:, None]
    poses = matches.templates, matches.mirrored, matches.angles_rad, weights
    means = rotated_sums(templates, basis.frequencies, len(rows), rows, *poses)
    doubts = np.sum(power(templates).sum(axis=1)[matches.templates] * weights, axis=1) - power(means).sum(
        axis=1
    )
    values, ctf_power = spectra.read(len(basis.functions))
    own = basis.expand(values, matches.origins_px) / np.maximum(matches.contrasts[:, :1], _LEAST_CONTRAST)
    return means + (own - ctf_power @ basis.ring_shares * means) * _OWN_SHARE, doubts


def _distance_among(
    basis: Basis, templates: np.ndarray, source: tuple[Spectra, Matches, np.ndarray, np.ndarray]
) -> PairScore:
    (estimates, doubts) = estimate_batch(basis, templates, source[:2])
    log_odds = source[2]
    as_junk = power(templates).sum(axis=1).mean()  # half the squared distance between two unrelated things
    costs = power(estimates).sum(axis=1) / 2 + _DOUBT_COST * doubts + expit(-log_odds) * as_junk
    return PairScore(estimates, estimates, costs.astype(np.float32), basis.frequencies, source[3])


def make_posterior_score(
    mixture: Mixture, spectra: Spectra, matches: Matches, log_odds: np.ndarray, copies: np.ndarray
) -> Deferred[PairScore]:
    """The distance between the estimated projections of any few of the images.

    Doubtful images make poor neighbours, and so do those with low (n,) `log_odds` of being a particle.
    """
    basis, kept = telling_components(mixture)
    return Deferred(
        len(spectra),
        lambda rows: (spectra[rows], matches[rows], log_odds[rows], copies[rows]),
        partial(_distance_among, basis, mixture.templates[:, kept]),
    )


def telling_components(mixture: Mixture) -> tuple[Basis, np.ndarray]:
    """The functions on which the templates differ most, and their places in the mixture's basis."""
    basis = mixture.basis
    return basis.leading(power(mixture.templates).mean(axis=0) / basis.freedoms, _SIGNAL_KEPT, _COMPONENTS)


def pose_certainty(basis: Basis, templates: np.ndarray, matches: Matches) -> np.ndarray:
    """(rings,) the share of the power of some images' projections on which each image's poses agree."""
    rows = np.arange(len(matches))[:, None]
    weights = matches.weights
    poses = matches.templates, matches.mirrored, matches.angles_rad, weights * (matches.centred_weights > 0)
    agreed = power(rotated_sums(templates, basis.frequencies, len(rows), rows, *poses)).sum(axis=0)
    whole = np.bincount(matches.templates.ravel(), weights.ravel(), len(templates)) @ power(templates)
    floor = 1e-3 * np.median(whole) + 1e-30  # rings that the templates do not reach cannot be biased by them
    return (basis.ring_shares @ agreed + floor) / (basis.ring_shares @ whole + floor)


def measure_template_distances(mixture: Mixture) -> np.ndarray:
    """(M, M) squared, at the best rotation and mirror."""
    return squared_distances(mixture.templates, mixture.basis.frequencies, mirrors=True)


def _mean_places(places: np.ndarray, matches: Matches) -> np.ndarray:
    return np.einsum("nt,ntx->nx", _softened(matches), places[matches.templates])


def view_map(mixture: Mixture, matches: Matches, mapper: Mapper = serial_map) -> np.ndarray:
    """(n, 2) places on a plane where like views lie close: the templates by classical scaling."""
    distances = measure_template_distances(mixture)
    centring = np.eye(len(distances)) - mixture.template_shares
    scale = np.sqrt(mixture.template_shares)
    gram = -centring @ np.sqrt(distances) @ centring.T
    axes = np.linalg.eigh(scale[:, None] * (gram + gram.T) * scale)[1][:, ::-1][:, :2]
    places = np.zeros((len(distances), 2), np.float32)
    places[:, : axes.shape[1]] = axes / scale[:, None]
    return matches.map_rows(partial(_mean_places, places), mapper)
