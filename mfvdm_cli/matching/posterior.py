"""What the matches say of each image: its likely projection, how certain that is, and which images are alike.

The refined graph and the classes compare these posterior mean projections, which are almost free of noise,
in place of the images. See step 6 of "Refinement" in docs/method.md.
"""

from functools import partial

import numpy as np
from scipy.special import expit

from mfvdm_cli.imaging.fourier import compute_power
from mfvdm_cli.imaging.spectra import Spectra
from mfvdm_cli.matching.mixture import Mixture
from mfvdm_cli.matching.poses import Matches
from mfvdm_cli.parallel import Deferred, Mapper, serial_map
from mfvdm_cli.steerable.basis import Basis
from mfvdm_cli.steerable.clustering import compute_squared_distances
from mfvdm_cli.steerable.rotation import sum_aligned_coefficients
from mfvdm_cli.steerable.search import PairScore

# Log weights are divided by this. A true view lies between the templates, and they are noisy, so the
# likelihoods are too sure of the best one.
_TEMPERATURE = 3.0
# An image's estimate keeps this share of the image's own departure from its templates.
_OWN_SHARE = 0.1
# An image is divided by its contrast, but by no less than this, which would blow up an empty pick's noise.
_LEAST_CONTRAST = 0.3
# An uncertain neighbour costs this much for each unit of its posterior variance. That is half of its expected
# error: all of it would make the few clearest images everyone's neighbours.
_UNCERTAINTY_COST = 0.25
# Projections are compared on the components that hold this share of the signal, and on no more than so many.
_SIGNAL_KEPT = 0.98
_MOST_COMPONENTS = 256


def estimate_batch(
    basis: Basis, templates: np.ndarray, batch: tuple[Spectra, Matches]
) -> tuple[np.ndarray, ...]:
    """Estimate each image's projection as the mean of the (M, C) templates over its poses.

    Returns the (n, C) estimates, which also hold a little of the image itself, and the (n,) variance over the
    poses, summed over all components.
    """
    spectra, matches = batch
    weights = _soften_weights(matches)
    means = _average_over_poses(basis, templates, matches, weights)
    template_energies = compute_power(templates).sum(axis=1)
    mean_energies = np.sum(template_energies[matches.templates] * weights, axis=1)
    variances = mean_energies - compute_power(means).sum(axis=1)

    values, ctf_power = spectra.read(len(basis.functions))
    contrasts = np.maximum(matches.contrasts[:, :1], _LEAST_CONTRAST)
    # The image departs from the mean by its own value over its contrast, less the mean under its CTF.
    estimates = basis.expand(values, matches.origins_px) * (_OWN_SHARE / contrasts)
    estimates += means * (1 - _OWN_SHARE * ctf_power @ basis.ring_shares)
    return estimates, variances


def make_posterior_score(
    mixture: Mixture, spectra: Spectra, matches: Matches, log_odds: np.ndarray, copies: np.ndarray
) -> Deferred[PairScore]:
    """Make a score that ranks neighbours by the distance between the images' estimated projections.

    Images with uncertain poses rank lower, and so do those with low (n,) `log_odds` of being a molecule. The
    estimates are computed only when a worker needs them, for a few images at a time.
    """
    basis, kept = choose_strongest_components(mixture)
    return Deferred(
        len(spectra),
        lambda rows: (spectra[rows], matches[rows], log_odds[rows], copies[rows]),
        partial(_score_batch, basis, mixture.templates[:, kept]),
    )


def choose_strongest_components(mixture: Mixture) -> tuple[Basis, np.ndarray]:
    """Choose the functions on which the templates have most power. Also returns their indices."""
    basis = mixture.basis
    mean_power = compute_power(mixture.templates).mean(axis=0) / basis.freedoms
    return basis.leading(mean_power, _SIGNAL_KEPT, _MOST_COMPONENTS)


def measure_pose_certainty(basis: Basis, templates: np.ndarray, matches: Matches) -> np.ndarray:
    """Measure, in each Fourier ring, the share of the projections' power on which each image's poses agree.

    Returns one value per ring for all these images together, which is c in "Resolution" of docs/method.md.
    """
    # A pose at another centre agrees on nothing.
    agreeing_weights = matches.weights * (matches.centred_weights > 0)
    agreed_power = compute_power(_average_over_poses(basis, templates, matches, agreeing_weights)).sum(axis=0)
    template_weights = np.bincount(matches.templates.ravel(), matches.weights.ravel(), len(templates))
    whole_power = template_weights @ compute_power(templates)
    # Rings that the templates do not reach cannot be biased by them, and so get a certainty of 1.
    floor = 1e-3 * np.median(whole_power) + 1e-30
    return (basis.ring_shares @ agreed_power + floor) / (basis.ring_shares @ whole_power + floor)


def measure_template_distances(mixture: Mixture) -> np.ndarray:
    """Return the (M, M) squared distances between the templates, at their best rotation and mirror."""
    return compute_squared_distances(mixture.templates, mixture.basis.frequencies, mirrors=True)


def view_map(mixture: Mixture, matches: Matches, mapper: Mapper = serial_map) -> np.ndarray:
    """Place each image on a plane where similar views lie close together. Returns (n, 2) coordinates.

    The templates are placed by classical multidimensional scaling, and each image at the mean over its poses.
    """
    distances = np.sqrt(measure_template_distances(mixture))
    centring = np.eye(len(distances)) - mixture.template_shares
    gram = -centring @ distances @ centring.T
    weights = np.sqrt(mixture.template_shares)
    eigenvectors = np.linalg.eigh(weights[:, None] * (gram + gram.T) * weights)[1]
    leading_axes = eigenvectors[:, ::-1][:, :2]
    positions = np.zeros((len(distances), 2), np.float32)
    positions[:, : leading_axes.shape[1]] = leading_axes / weights[:, None]  # One template gives one axis.
    return matches.map_rows(partial(_average_positions, positions), mapper)


def _soften_weights(matches: Matches) -> np.ndarray:
    """Return the (n, T) weights of the poses at the best centre, evened out by `_TEMPERATURE`."""
    weights = matches.centred_weights ** np.float32(1 / _TEMPERATURE)
    return weights / weights.sum(axis=1, keepdims=True)


def _average_over_poses(
    basis: Basis, templates: np.ndarray, matches: Matches, weights: np.ndarray
) -> np.ndarray:
    """Lay the templates on each image in its poses, and sum them with (n, T) weights. Returns (n, C)."""
    n = len(matches)
    rows = np.arange(n)[:, None]
    return sum_aligned_coefficients(
        templates,
        basis.frequencies,
        n,
        rows,
        matches.templates,
        matches.mirrored,
        matches.angles_rad,
        weights,
    )


def _average_positions(positions: np.ndarray, matches: Matches) -> np.ndarray:
    return np.einsum("nt,ntx->nx", _soften_weights(matches), positions[matches.templates])


def _score_batch(
    basis: Basis, templates: np.ndarray, source: tuple[Spectra, Matches, np.ndarray, np.ndarray]
) -> PairScore:
    """Compute the score of `make_posterior_score` for some images."""
    spectra, matches, log_odds, copies = source
    estimates, variances = estimate_batch(basis, templates, (spectra, matches))
    # A neighbour that is junk costs half the squared distance between two unrelated templates.
    junk_cost = compute_power(templates).sum(axis=1).mean()
    junk_probabilities = expit(-log_odds)
    costs = (
        compute_power(estimates).sum(axis=1) / 2
        + _UNCERTAINTY_COST * variances
        + junk_probabilities * junk_cost
    )
    return PairScore(estimates, estimates, costs.astype(np.float32), basis.frequencies, copies)
