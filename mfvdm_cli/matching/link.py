"""Graphs of images: the first by steerable PCA, and the refined one by their posterior mean projections."""

from dataclasses import replace
from functools import partial

import numpy as np

from mfvdm_cli.imaging.spectra import Spectra
from mfvdm_cli.matching.context import Context, Images
from mfvdm_cli.matching.fit import Fit
from mfvdm_cli.matching.junk import compute_particle_log_odds
from mfvdm_cli.matching.poses import PARTICLE, Matches
from mfvdm_cli.matching.posterior import make_posterior_score, measure_template_distances
from mfvdm_cli.matching.sampling import sample_rows
from mfvdm_cli.parallel import Deferred, Mapper, OnDemand, blocks, serial_map
from mfvdm_cli.steerable.bispectrum import bispectrum_neighbors
from mfvdm_cli.steerable.pca import Pca, expand_all
from mfvdm_cli.steerable.search import (
    Neighbors,
    PairScore,
    Shortlists,
    likelihood_ratio,
    nearest,
    nearest_apart,
)
from mfvdm_cli.steerable.shortlist import candidates, grouped, shortlists

FEATURES = ("likelihood", "bispectrum")
_FIRST_SHORTLIST = 2500
_OTHERS_PER_NEIGHBOR = 4, 20  # beyond an image's own group: in a large set, and in a small one
_MOST_REPEATS = 3  # of the work on each image, beyond which its result is rather held


def likeliest_partners(
    pca: Pca,
    spectra: Spectra,
    origins_px: np.ndarray,
    copies: np.ndarray,
    mapper: Mapper,
    count: int = 50,
    features: str = "likelihood",
    exact: bool = False,
) -> Neighbors:
    """The first graph of images that can all be held, whatever their poses."""
    score = _likelihood_score(pca, mapper, (spectra, origins_px, copies))
    length = None if exact else max(_FIRST_SHORTLIST, 20 * count)
    if features == "bispectrum":
        return bispectrum_neighbors(pca, score, count, length, mapper)
    return nearest(score, count, mapper, None if length is None else shortlists(score, length, mapper))


def link_by_components(
    images: Images, fit: Fit, pca: Pca, count: int, context: Context, wanted: np.ndarray
) -> Neighbors:
    """The first graph's lists for the (n,) `wanted` images, from among those with like poses."""
    spectra = images.spectra
    origins_px = fit.matches.origins_px
    copies = images.copies
    score = Deferred(
        len(spectra),
        lambda rows: (spectra[rows], origins_px[rows], copies[rows]),
        partial(_likelihood_score, pca, serial_map),
    )
    return _linked(score, fit, fit.matches.kinds[:, PARTICLE] < 0.5, count, wanted, context)


def link_with_sample(
    images: Images, fit: Fit, pca: Pca, size: int, count: int, context: Context
) -> Neighbors:
    """The first graph, in which the training sample is searched whatever its poses.

    No later stage reads the edges of the other images.
    """
    rows = sample_rows(images.copies, size)
    others = np.ones(len(images.copies), bool)
    others[rows] = False
    found = link_by_components(images, fit, pca, count, context, others)
    own = images.spectra[rows], fit.matches.origins_px[rows], images.copies[rows]
    sample = likeliest_partners(pca, *own, context.map, count)
    for whole, part in zip(found, sample._replace(rows=rows[sample.rows]), strict=True):
        whole[rows] = part
    return found


def link(images: Images, fit: Fit, count: int, context: Context, first: int = 0) -> Neighbors:
    """The refined graph's lists for the images from `first` on."""
    log_odds = compute_particle_log_odds(fit.matches, fit.verdicts, context.map)
    score = make_posterior_score(fit.mixture, images.spectra, fit.matches, log_odds, images.copies)
    return _linked(score, fit, log_odds < 0, count, np.arange(len(score)) >= first, context)


def _likelihood_score(pca: Pca, mapper: Mapper, source: tuple[Spectra, np.ndarray, np.ndarray]) -> PairScore:
    spectra, origins_px, copies = source
    return replace(likelihood_ratio(pca, expand_all(pca.basis, spectra, origins_px, mapper)), copies=copies)


def _linked(
    score: Deferred[PairScore], fit: Fit, junk: np.ndarray, count: int, wanted: np.ndarray, context: Context
) -> Neighbors:
    """Only the (n,) `wanted` images get lists. In a small set, they must look further for them."""
    n = len(score)
    (fewest, most) = _OTHERS_PER_NEIGHBOR
    others = round(count * np.clip(fewest * context.schedule.large_set / n, fewest, most))
    lists = _shortlists_by_template(fit, junk, others, wanted, context.map)
    if len(lists) * others < _MOST_REPEATS * n:
        return nearest_apart(score, count, context.map, lists)
    parts = list(context.map(score.compute, [score.source(rows) for rows in blocks(n, 512)], "Denoising"))
    targets, costs, copies = (
        np.concatenate([vars(p)[name] for p in parts]) for name in ("targets", "costs", "copies")
    )
    whole = PairScore(targets, targets, costs, parts[0].frequencies, copies)
    parts = []
    return nearest(whole, count, context.map, lists)


def _runners_up(matches: Matches) -> np.ndarray:
    """(n,) the likeliest template but the first."""
    templates = matches.templates
    return np.take_along_axis(templates, (templates != templates[:, :1]).argmax(axis=1)[:, None], axis=1)[
        :, 0
    ]


def _shortlists_by_template(
    fit: Fit, junk: np.ndarray, others: int, wanted: np.ndarray, mapper: Mapper
) -> Shortlists:
    """Images of one template form groups, which are offered the members of the templates nearest to theirs.

    The (n,) `junk` has groups of its own, and is offered last.
    """
    distances = measure_template_distances(fit.mixture)
    count = fit.count
    templates = fit.matches.templates
    members, groups = grouped(
        templates[:, 0] + count * junk, fit.matches.map_rows(_runners_up, mapper), 2 * count
    )

    def shortlist(group: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        votes = np.bincount(templates[group].ravel(), fit.matches.weights[group].ravel(), count)
        order = np.argsort(votes @ distances, kind="stable")
        return group[wanted[group]], candidates(group, members, np.append(order, order + count), others)

    return OnDemand(shortlist, [group for group in groups if wanted[group].any()])
