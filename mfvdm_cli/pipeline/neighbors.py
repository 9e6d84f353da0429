"""The first graph: images that steerable PCA finds alike, whatever their rotation."""

from dataclasses import replace

import numpy as np

from mfvdm_cli.diffusion.settings import MAX_NEIGHBORS
from mfvdm_cli.errors import OptionError
from mfvdm_cli.files.graphs.graph_file import GraphFile
from mfvdm_cli.imaging.fourier import half_disc
from mfvdm_cli.imaging.noise import particle_radius_px
from mfvdm_cli.imaging.spectra import Spectra, spread_rows
from mfvdm_cli.matching.learning import members_needed, template_count
from mfvdm_cli.matching.origin_search import Reach
from mfvdm_cli.matching.poses import Matches
from mfvdm_cli.matching.seeding import random_matches
from mfvdm_cli.pipeline.image_graph import graph_file_of
from mfvdm_cli.pipeline.learners import FIRST_SCATTER, learner_of, log_passes, match_others
from mfvdm_cli.pipeline.prepare import Prepared
from mfvdm_cli.pipeline.saved_poses import pose_arrays
from mfvdm_cli.runtime.context import Runtime
from mfvdm_cli.steerable.bispectrum import bispectrum_neighbors
from mfvdm_cli.steerable.pca import Pca, expand_all, principal_components
from mfvdm_cli.steerable.search import Neighbors, likelihood_ratio, nearest
from mfvdm_cli.steerable.shortlist import shortlists

FEATURES = ("likelihood", "bispectrum")
_SHORTLIST = 2500
_SIZING_IMAGES = 1500
_COARSE_TEMPLATES = 32  # with their mirrors, one for each patch of views that looks alike at low resolution
_AMPLE_MEMBERS = 4.0  # times those that a clean template needs, since it is made of the latest folds only
_FIRST_MEMBERS = 100  # so few that chance makes the templates differ
_MEMORY_SHARE = 0.25  # of the folds: far from the optimum, following quickly matters more than noise
_MOST_PASSES = 8  # centres settle sooner than views, which `refine` goes on with


def first_neighbors(
    pca: Pca,
    spectra: Spectra,
    origins_px: np.ndarray,
    copies: np.ndarray,
    runtime: Runtime,
    count: int = 50,
    features: str = "likelihood",
    exact: bool = False,
) -> Neighbors:
    score = replace(
        likelihood_ratio(pca, expand_all(pca.basis, spectra, origins_px, runtime.map)), copies=copies
    )
    length = None if exact else max(_SHORTLIST, 20 * count)
    if features == "bispectrum":
        return bispectrum_neighbors(pca, score, count, length, runtime.map)
    return nearest(
        score, count, runtime.map, None if length is None else shortlists(score, length, runtime.map)
    )


def _centred_radius_px(
    prepared: Prepared, rows: np.ndarray, origins_px: np.ndarray, runtime: Runtime
) -> float:
    if prepared.options.diameter_angstrom is not None or not origins_px.any():
        return prepared.radius_px
    sample, disc = spread_rows(len(rows), _SIZING_IMAGES), half_disc(prepared.box)
    centred = prepared.spectra[rows[sample]].read()[0] * disc.shift_phases(origins_px[sample])
    centred = prepared.conditioning.background.within_mask(centred)
    return particle_radius_px(*centred, prepared.conditioning.to_signal, runtime.map)


def _coarse_matches(prepared: Prepared, runtime: Runtime) -> tuple[Matches, int, float]:
    """Every image's poses on a few blurred templates, their number, and the particle's radius in pixels.

    A Gaussian model cannot centre a faint pick among its neighbours, and no graph survives wrong centres.
    """
    rng, n = np.random.default_rng([runtime.seed, 0]), len(prepared.rows)
    reach = Reach(prepared.radius_px, prepared.max_shift_px)
    basis = prepared.basis(prepared.radius_px).within(reach.coarse_band(prepared.box))[0]
    members = members_needed(principal_components(basis, prepared.spectra, prepared.picks_px, runtime.map))
    count = min(template_count(n, members), _COARSE_TEMPLATES)
    rows = spread_rows(n, round(_AMPLE_MEMBERS * members * count))
    learner = learner_of(prepared, rows, basis, count, reach, runtime)
    priors_deg = prepared.helical_psi_deg
    start = random_matches(count, learner.picks_px, None if priors_deg is None else priors_deg[rows], rng)
    model = learner.model(start[: _FIRST_MEMBERS * count], basis.band)
    learnt = learner.learn(model, start, rng, _MOST_PASSES, _MEMORY_SHARE, FIRST_SCATTER * prepared.box)
    log_passes("Centring", learner, learnt.evidence, runtime)
    radius_px = _centred_radius_px(prepared, rows, learnt.matches.origins_px, runtime)
    matches = Matches.unknown(prepared.picks_px)
    matches.assign(rows, learnt.matches)
    if len(rows) < n:
        mixture = learner.model(learnt.matches, learnt.band).mixture()
        match_others(
            prepared, learner, mixture, matches, np.setdiff1d(np.arange(n), rows), np.inf, runtime.seed
        )
    return matches, count, radius_px


def check_neighbor_options(neighbors: int, features: str) -> None:
    if not 1 <= neighbors <= MAX_NEIGHBORS:
        raise OptionError(f"--neighbors is {neighbors}; give a value from 1 to {MAX_NEIGHBORS}.")
    if features not in FEATURES:
        raise OptionError(f"--features is {features!r}; choose from {', '.join(FEATURES)}.")


def find_neighbors(
    prepared: Prepared,
    runtime: Runtime,
    *,
    neighbors: int = 50,
    features: str = "likelihood",
    exact: bool = False,
) -> GraphFile:
    """Centre the images and find each one's likeliest partners; with `exact`, among all pairs at any size."""
    check_neighbor_options(neighbors, features)
    spectra = prepared.spectra
    with runtime.timed("centring"):
        matches, count, radius_px = _coarse_matches(prepared, runtime)
        origins_px = matches.origins_px
    with runtime.timed("first graph"):
        pca = principal_components(prepared.basis(radius_px), spectra, origins_px, runtime.map)
        diameter_angstrom = 2 * radius_px * prepared.pixel_size_angstrom
        unit = "Å" if prepared.particles.pixel_size_known else "px"
        runtime.log(
            f"Finding neighbours: particles of {diameter_angstrom:.0f} {unit}, {len(pca.mean)} components"
        )
        found = first_neighbors(
            pca, spectra, origins_px, prepared.copies, runtime, neighbors, features, exact
        )
    search = {"features": features, "exact": exact, "components": len(pca.mean)}
    settings = {"diameter_angstrom": diameter_angstrom, "neighbors": search, "templates": count}
    return graph_file_of(prepared, found, origins_px, settings, None, pose_arrays(prepared, matches))
