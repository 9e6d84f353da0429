"""The first graph: images that steerable PCA finds alike, whatever their rotation."""

from dataclasses import replace
from functools import partial

import numpy as np

from mfvdm_cli.diffusion.settings import MAX_NEIGHBORS
from mfvdm_cli.errors import OptionError
from mfvdm_cli.files.graphs.graph_file import GraphFile
from mfvdm_cli.imaging.fourier import half_disc
from mfvdm_cli.imaging.noise import particle_radius_px
from mfvdm_cli.imaging.spectra import Spectra, spread_rows
from mfvdm_cli.matching.like_views import shortlists_by_template
from mfvdm_cli.matching.mixture import Mixture
from mfvdm_cli.matching.origin_search import Reach
from mfvdm_cli.matching.poses import PARTICLE, Matches
from mfvdm_cli.matching.posterior import template_distances
from mfvdm_cli.matching.seeding import random_matches
from mfvdm_cli.matching.template_count import members_needed, template_count
from mfvdm_cli.parallel import Deferred, serial_map
from mfvdm_cli.pipeline.image_graph import graph_file_of
from mfvdm_cli.pipeline.learners import (
    FIRST_SCATTER,
    LARGE_SET,
    coarse_components,
    learner_of,
    learning_count,
    log_passes,
    match_others,
    other_rows,
)
from mfvdm_cli.pipeline.prepare import Prepared
from mfvdm_cli.pipeline.saved_poses import pose_arrays
from mfvdm_cli.runtime.context import Runtime
from mfvdm_cli.steerable.bispectrum import bispectrum_neighbors
from mfvdm_cli.steerable.pca import Pca, expand_all, principal_components
from mfvdm_cli.steerable.search import Neighbors, PairScore, likelihood_ratio, nearest, nearest_apart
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


def _coarse_matches(prepared: Prepared, runtime: Runtime) -> tuple[Matches, Mixture, float]:
    """Every image's poses on a few blurred templates, those templates, and the particle's radius in pixels.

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
    mixture = learner.model(learnt.matches, learnt.band).mixture()
    match_others(prepared, learner, mixture, matches, other_rows(n, rows), np.inf, runtime.seed)
    return matches, mixture, radius_px


def _score_among(pca: Pca, source: tuple[Spectra, np.ndarray, np.ndarray]) -> PairScore:
    spectra, origins_px, copies = source
    return replace(
        likelihood_ratio(pca, expand_all(pca.basis, spectra, origins_px, serial_map)), copies=copies
    )


def _with_linked_sample(
    prepared: Prepared,
    pca: Pca,
    mixture: Mixture,
    matches: Matches,
    rows: np.ndarray,
    count: int,
    runtime: Runtime,
) -> Neighbors:
    """The `rows` that templates will be learnt from are searched among themselves, whatever their poses.

    No later stage reads the edges of the others, which are only compared with images of like coarse poses.
    """
    spectra, origins_px, copies = prepared.spectra, matches.origins_px, prepared.copies
    score = Deferred(
        len(spectra), lambda some: (spectra[some], origins_px[some], copies[some]), partial(_score_among, pca)
    )
    junk = matches.kinds[:, PARTICLE] < 0.5
    found = nearest_apart(
        score, count, runtime.map, shortlists_by_template(matches, junk, template_distances(mixture), count)
    )
    sample = first_neighbors(pca, spectra[rows], origins_px[rows], copies[rows], runtime, count)
    for whole, part in zip(found, sample._replace(rows=rows[sample.rows]), strict=True):
        whole[rows] = part
    return found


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
        matches, mixture, radius_px = _coarse_matches(prepared, runtime)
        origins_px = matches.origins_px
    with runtime.timed("first graph"):
        basis = prepared.basis(radius_px)
        pca = principal_components(basis, spectra, origins_px, runtime.map)
        diameter_angstrom = 2 * radius_px * prepared.pixel_size_angstrom
        unit = "Å" if prepared.particles.pixel_size_known else "px"
        runtime.log(
            f"Finding neighbours: particles of {diameter_angstrom:.0f} {unit}, {len(pca.mean)} components"
        )
        sample = n = len(spectra)
        if n > LARGE_SET and features == "likelihood" and not exact:
            sample = learning_count(n, coarse_components(prepared, basis, origins_px, runtime))
        if neighbors < sample < n:
            found = _with_linked_sample(
                prepared, pca, mixture, matches, spread_rows(n, sample), neighbors, runtime
            )
        else:
            found = first_neighbors(
                pca, spectra, origins_px, prepared.copies, runtime, neighbors, features, exact
            )
    search = {"features": features, "exact": exact, "components": len(pca.mean), "linked_sample": sample}
    settings = {
        "diameter_angstrom": diameter_angstrom,
        "neighbors": search,
        "templates": len(mixture.templates),
    }
    return graph_file_of(prepared, found, origins_px, settings, None, pose_arrays(prepared, matches))
