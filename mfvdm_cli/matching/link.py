"""Linking each image to its most similar others, which makes a graph.

The first graph compares the images' steerable principal components, and the refined graph their posterior
mean projections. In a large set, an image is compared only with the members of its own and of nearby
templates. See "The first graph" and step 6 of "Refinement" in docs/method.md.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from mfvdm_cli.imaging.spectra import Spectra
from mfvdm_cli.matching.context import Context, Images
from mfvdm_cli.matching.fit import Fit
from mfvdm_cli.matching.poses import PARTICLE, Matches
from mfvdm_cli.matching.posterior import make_posterior_score, measure_template_distances
from mfvdm_cli.matching.sampling import sample_rows
from mfvdm_cli.parallel import Deferred, Mapper, OnDemand, cut_into_blocks, serial_map
from mfvdm_cli.steerable.bispectrum import find_bispectrum_neighbors
from mfvdm_cli.steerable.pca import Pca, expand_all
from mfvdm_cli.steerable.search import (
    Neighbors,
    PairScore,
    Shortlists,
    build_likelihood_ratio,
    find_best_partners,
    find_best_partners_in_blocks,
)
from mfvdm_cli.steerable.shortlist import gather_candidates, group_cell_members, make_shortlists

# The values of the option --features.
FEATURES = ("likelihood", "bispectrum")
# Without poses, an image is compared with a shortlist of at least this many others.
_SHORTEST_FIRST_SHORTLIST = 2500
# Candidates for each neighbour that is wanted. A large set needs the fewest, since an image's own template
# has members enough there. They come on top of the image's own group.
_FEWEST_CANDIDATES_PER_NEIGHBOR = 4
_MOST_CANDIDATES_PER_NEIGHBOR = 20
# If an image's vector would be computed for this many shortlists on average, all vectors are held instead.
_MOST_REPEATS = 3
_IMAGES_PER_TASK = 512
# The log odds of a pick's score are multiplied by this. Otherwise, small differences in probability between
# good picks would count for more than their views.
_JUNK_SHARPNESS = 4


def find_likeliest_partners(
    pca: Pca,
    spectra: Spectra,
    origins_px: np.ndarray,
    copies: np.ndarray,
    mapper: Mapper,
    count: int = 50,
    features: str = "likelihood",
    exact: bool = False,
) -> Neighbors:
    """Find each image's `count` neighbours by their principal components, without using any poses.

    The images are centred at their (n, 2) origins, and the coefficients of all are held in memory. Images
    with the same number in the (n,) `copies` rank each other last. With `exact`, no shortlists are used.
    """
    score = _score_by_components(pca, mapper, (spectra, origins_px, copies))
    length = None if exact else max(_SHORTEST_FIRST_SHORTLIST, _MOST_CANDIDATES_PER_NEIGHBOR * count)
    if features == "bispectrum":
        return find_bispectrum_neighbors(pca, score, count, length, mapper)
    lists = None if length is None else make_shortlists(score, length, mapper)
    return find_best_partners(score, count, mapper, lists)


def link_by_components(
    images: Images, fit: Fit, pca: Pca, count: int, context: Context, wanted: np.ndarray
) -> Neighbors:
    """Find `count` neighbours by principal components, among the members of the same and nearby templates.

    Only the images with the (n,) flag `wanted` get neighbours. The lists of the others are empty.
    """
    spectra = images.spectra
    origins_px = fit.matches.origins_px
    copies = images.copies
    score = Deferred(
        len(spectra),
        lambda rows: (spectra[rows], origins_px[rows], copies[rows]),
        partial(_score_by_components, pca, serial_map),
    )
    is_junk = fit.matches.kinds[:, PARTICLE] < 0.5
    return _link_within_templates(score, fit, is_junk, count, wanted, context)


def link_with_sample(
    images: Images, fit: Fit, pca: Pca, size: int, count: int, context: Context
) -> Neighbors:
    """Make the first graph of a set that is larger than its training sample, which has about `size` images.

    The sample is searched within itself, without using its poses. The other images are linked through their
    templates, which is quicker. No later stage of training reads their edges.
    """
    rows = sample_rows(images.copies, size)
    is_other = np.ones(len(images.copies), bool)
    is_other[rows] = False
    graph = link_by_components(images, fit, pca, count, context, is_other)
    among_sample = find_likeliest_partners(
        pca, images.spectra[rows], fit.matches.origins_px[rows], images.copies[rows], context.map, count
    )
    among_sample = among_sample._replace(rows=rows[among_sample.rows])
    for all_lists, sample_lists in zip(graph, among_sample, strict=True):
        all_lists[rows] = sample_lists
    return graph


def link(
    images: Images, fit: Fit, scores: np.ndarray, count: int, context: Context, first: int = 0
) -> Neighbors:
    """Make the refined graph: `count` neighbours for each image, by their posterior mean projections.

    `scores` holds the (n,) particle scores. The lists of the images before the row `first` are empty.
    """
    log_odds = _JUNK_SHARPNESS * special.logit(scores.clip(1e-6, 1 - 1e-6))
    score = make_posterior_score(fit.mixture, images.spectra, fit.matches, log_odds, images.copies)
    is_junk = log_odds < 0
    is_wanted = np.arange(len(score)) >= first
    return _link_within_templates(score, fit, is_junk, count, is_wanted, context)


def _score_by_components(
    pca: Pca, mapper: Mapper, source: tuple[Spectra, np.ndarray, np.ndarray]
) -> PairScore:
    """Score pairs of images by the log likelihood ratio of one shared signal against two."""
    spectra, origins_px, copies = source
    score = build_likelihood_ratio(pca, expand_all(pca.basis, spectra, origins_px, mapper))
    return replace(score, copies=copies)


def _link_within_templates(
    score: Deferred[PairScore],
    fit: Fit,
    is_junk: np.ndarray,
    count: int,
    is_wanted: np.ndarray,
    context: Context,
) -> Neighbors:
    """Find `count` neighbours for each wanted image, among the members of the same and nearby templates.

    The flags are (n,). The smaller the set, the further an image must look beyond its own template.
    """
    n = len(score)
    per_neighbor = _FEWEST_CANDIDATES_PER_NEIGHBOR * context.schedule.large_set / n
    per_neighbor = np.clip(per_neighbor, _FEWEST_CANDIDATES_PER_NEIGHBOR, _MOST_CANDIDATES_PER_NEIGHBOR)
    candidate_count = round(count * per_neighbor)
    lists = _make_shortlists(fit, is_junk, candidate_count, is_wanted, context.map)
    if len(lists) * candidate_count < _MOST_REPEATS * n:
        return find_best_partners_in_blocks(score, count, context.map, lists)
    return find_best_partners(_compute_whole_score(score, context.map), count, context.map, lists)


def _compute_whole_score(score: Deferred[PairScore], mapper: Mapper) -> PairScore:
    """Compute the score's vectors for all images. Its queries must be the same as its targets."""
    sources = [score.source(rows) for rows in cut_into_blocks(len(score), _IMAGES_PER_TASK)]
    parts = list(mapper(score.compute, sources, "Denoising"))
    vectors = np.concatenate([part.targets for part in parts])
    costs = np.concatenate([part.costs for part in parts])
    copies = np.concatenate([part.copies for part in parts if part.copies is not None])
    return PairScore(vectors, vectors, costs, parts[0].frequencies, copies)


def _find_runners_up(matches: Matches) -> np.ndarray:
    """Return each image's (n,) second likeliest template, or its likeliest if its poses have no other."""
    templates = matches.templates
    first_different = (templates != templates[:, :1]).argmax(axis=1)
    return templates[np.arange(len(templates)), first_different]


def _make_shortlists(
    fit: Fit, is_junk: np.ndarray, candidate_count: int, is_wanted: np.ndarray, mapper: Mapper
) -> Shortlists:
    """Divide each template's images into groups, and offer each group the members of the nearest templates.

    The images with the (n,) flag `is_junk` form groups of their own, and are offered last.
    """
    distances = measure_template_distances(fit.mixture)
    count = fit.count
    templates = fit.matches.templates
    # Template m has two cells: m for its molecules, and m + M for its junk.
    cells = templates[:, 0] + count * is_junk
    members, groups = group_cell_members(cells, fit.matches.map_rows(_find_runners_up, mapper), 2 * count)

    def make_shortlist(group: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        votes = np.bincount(templates[group].ravel(), fit.matches.weights[group].ravel(), count)
        nearest_first = np.argsort(votes @ distances, kind="stable")
        cell_order = np.append(nearest_first, nearest_first + count)
        return group[is_wanted[group]], gather_candidates(group, members, cell_order, candidate_count)

    return OnDemand(make_shortlist, [group for group in groups if is_wanted[group].any()])
