"""Graphs of images: the first by steerable PCA, and the refined one by their posterior mean projections."""

from dataclasses import replace
from functools import partial

import numpy as np

from mfvdm_cli.imaging.spectra import Spectra
from mfvdm_cli.matching.context import Context, Images
from mfvdm_cli.matching.fit import Fit
from mfvdm_cli.matching.junk import particle_log_odds
from mfvdm_cli.matching.poses import PARTICLE, Matches
from mfvdm_cli.matching.posterior import posterior_distance, template_distances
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
_SHORTLIST = 1000  # Estimates are smooth in the view, so fewer candidates do than for the first graph.
_OTHERS_PER_NEIGHBOR = 4  # beyond an image's own group, whose views are alike already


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
    images: Images, fit: Fit, pca: Pca, count: int, context: Context, first: int = 0
) -> Neighbors:
    """The first graph's lists for the images from `first` on. In a large set, like poses are compared."""
    spectra, origins_px, copies = images.spectra, fit.matches.origins_px, images.copies
    score = Deferred(
        len(spectra),
        lambda rows: (spectra[rows], origins_px[rows], copies[rows]),
        partial(_likelihood_score, pca, serial_map),
    )
    return _linked(score, fit, fit.matches.kinds[:, PARTICLE] < 0.5, count, first, context)


def link_with_sample(
    images: Images, fit: Fit, pca: Pca, size: int, count: int, context: Context
) -> Neighbors:
    """The first graph of a large set, where the training sample is searched whatever its poses.

    No later stage reads the edges of the other images.
    """
    found, rows = link_by_components(images, fit, pca, count, context), sample_rows(images.copies, size)
    own = images.spectra[rows], fit.matches.origins_px[rows], images.copies[rows]
    sample = likeliest_partners(pca, *own, context.map, count)
    for whole, part in zip(found, sample._replace(rows=rows[sample.rows]), strict=True):
        whole[rows] = part
    return found


def link(images: Images, fit: Fit, count: int, context: Context, first: int = 0) -> Neighbors:
    """The refined graph's lists for the images from `first` on."""
    log_odds = particle_log_odds(fit.matches, fit.verdicts, context.map)
    score = posterior_distance(fit.mixture, images.spectra, fit.matches, log_odds, images.copies)
    return _linked(score, fit, log_odds < 0, count, first, context)


def _likelihood_score(pca: Pca, mapper: Mapper, source: tuple[Spectra, np.ndarray, np.ndarray]) -> PairScore:
    spectra, origins_px, copies = source
    return replace(likelihood_ratio(pca, expand_all(pca.basis, spectra, origins_px, mapper)), copies=copies)


def _linked(
    score: Deferred[PairScore], fit: Fit, junk: np.ndarray, count: int, first: int, context: Context
) -> Neighbors:
    """The lists of the images before `first` are empty. Those do not pay for being sorted into cells."""
    if len(score) > (context.schedule.kept_images if first else context.schedule.large_set):
        found = nearest_apart(
            score, count, context.map, _shortlists_by_template(fit, junk, count, first, context.map)
        )
    else:
        everyone, batches = np.arange(len(score)), blocks(len(score), 512)
        parts = list(context.map(score.compute, [score.source(rows) for rows in batches], "Denoising"))
        targets, costs, copies = (
            np.concatenate([vars(p)[name] for p in parts]) for name in ("targets", "costs", "copies")
        )
        whole, parts = PairScore(targets, targets, costs, parts[0].frequencies, copies), []
        lists = shortlists(whole, max(_SHORTLIST, 10 * count), context.map)
        lists = lists or [(everyone[rows], everyone) for rows in batches]
        wanted = [(group[group >= first], offered) for group, offered in lists if group.max() >= first]
        found = nearest(whole, count, context.map, wanted)
    for part, nothing in zip(found, (-1, False, 0, 0), strict=True):
        part[:first] = nothing
    return found


def _runners_up(matches: Matches) -> np.ndarray:
    """(n,) the likeliest template but the first."""
    templates = matches.templates
    return np.take_along_axis(templates, (templates != templates[:, :1]).argmax(axis=1)[:, None], axis=1)[
        :, 0
    ]


def _shortlists_by_template(
    fit: Fit, junk: np.ndarray, neighbors: int, first: int, mapper: Mapper
) -> Shortlists:
    """Images of one template form groups, which are offered the members of the templates nearest to theirs.

    The (n,) `junk` has groups of its own, and is offered last.
    """
    distances, count, templates = template_distances(fit.mixture), fit.count, fit.matches.templates
    members, groups = grouped(
        templates[:, 0] + count * junk, fit.matches.mapped(_runners_up, mapper), 2 * count
    )

    def shortlist(group: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        votes = np.bincount(templates[group].ravel(), fit.matches.weights[group].ravel(), count)
        order, length = np.argsort(votes @ distances, kind="stable"), _OTHERS_PER_NEIGHBOR * neighbors
        return group[group >= first], candidates(group, members, np.append(order, order + count), length)

    return OnDemand(shortlist, [group for group in groups if not first or group.max() >= first])
