"""The tasks that learning hands to the workers: matching a batch of images, or summing one into templates.

The functions stand at the top level so that they can be pickled. The sizes of the batches depend on the set
and never on the number of workers, so the results do not depend on the workers either.
"""

import operator
from functools import reduce
from typing import NamedTuple

import numpy as np

from mfvdm_cli.imaging.spectra import Spectra
from mfvdm_cli.matching.origin_search import OriginSearch
from mfvdm_cli.matching.poses import Matches
from mfvdm_cli.matching.smears import select_smears
from mfvdm_cli.matching.statistics import Statistics, sum_sufficient_statistics
from mfvdm_cli.parallel import cut_into_blocks
from mfvdm_cli.steerable.basis import Basis

# The fewest and the most images of a task in a pass. A smaller task would mostly be overhead.
SMALLEST_BATCH = 120
USUAL_BATCH = 256
# The images of a task that only matches, or only sums.
LARGE_BATCH = 2 * USUAL_BATCH
# Tasks per fold. Their number grows with the whole set, to fill the large node on which such a set is run.
FEWEST_FOLD_TASKS = 4
_MOST_FOLD_TASKS = 64
_IMAGES_PER_FOLD_TASK = 3000
# One summation has about this many tasks at the most, since a single thread must add their results.
MOST_SUMMING_TASKS = 128
# A pose that was weighed further than this from its peak is weighed again. A smaller distance costs under
# about 3% of a template.
_SETTLED_PX = 0.25


class Batch(NamedTuple):
    """Some images, with what is known of them."""

    spectra: Spectra
    picks_px: np.ndarray  # (n, 2) the origins that came with the images.
    matches: Matches
    smears: np.ndarray | None = None  # (n,) if any image is smeared; see `smears.py`.


MatchingTask = tuple[Batch, int]  # The number is a random seed.


def count_fold_tasks(images: int) -> int:
    """Return how many tasks a fold should offer at once, for a whole set of so many images."""
    return int(np.clip(images // _IMAGES_PER_FOLD_TASK, FEWEST_FOLD_TASKS, _MOST_FOLD_TASKS))


def sum_batch_statistics(basis: Basis, count: int, batch: tuple[Spectra, np.ndarray, Matches]) -> Statistics:
    """Read a batch of images, and sum them in their poses into `count` templates."""
    spectra, picks_px, matches = batch
    values, ctf_power = spectra.read(len(basis.functions))
    return sum_sufficient_statistics(basis, count, values, ctf_power, matches, picks_px)


def sum_large_batch(basis: Basis, count: int, batch: Batch) -> tuple[None, Statistics]:
    """Sum any number of images into `count` templates, reading only a part of them at a time.

    The result has the form that `sum_tasks` expects.
    """
    spectra, picks_px, matches, _ = batch
    parts = (
        (spectra[rows], picks_px[rows], matches[rows]) for rows in cut_into_blocks(len(matches), LARGE_BATCH)
    )
    return None, reduce(operator.add, (sum_batch_statistics(basis, count, part) for part in parts))


def match_batch(search: OriginSearch, search_below_nats: float, task: MatchingTask) -> Matches:
    """Find the poses of a batch. This is the E-step.

    An image's centre is searched for again if its last log ratio is below `search_below_nats`.
    """
    (spectra, picks_px, last, smears), seed = task
    values, ctf_power = spectra.read(len(search.mixture.basis.functions))
    is_unsure = last.log_ratios < search_below_nats
    return search.match(values, ctf_power, picks_px, last, is_unsure, np.random.default_rng(seed), smears)


def match_and_sum_batch(
    search: OriginSearch, search_below_nats: float, task: MatchingTask
) -> tuple[Matches, Statistics]:
    """Do as `match_batch`, and also sum the images in their new poses."""
    (spectra, picks_px, last, smears), seed = task
    basis = search.mixture.basis
    values, ctf_power = spectra.read(len(basis.functions))
    is_unsure = last.log_ratios < search_below_nats
    rng = np.random.default_rng(seed)
    matches, expanded = search.match_and_expand(values, ctf_power, picks_px, last, is_unsure, rng, smears)
    count = len(search.mixture.templates)
    return matches, sum_sufficient_statistics(basis, count, values, ctf_power, matches, picks_px, expanded)


def match_batch_twice(
    search: OriginSearch, search_below_nats: float, retry_below_nats: float, task: MatchingTask
) -> Matches:
    """Find the poses of a batch, and try those images again for which one try was not enough.

    These are the images whose centre has moved, and those whose centre was not searched for but whose new
    log ratio is below `retry_below_nats`.
    """
    (spectra, picks_px, last, smears), seed = task
    values, ctf_power = spectra.read(len(search.mixture.basis.functions))
    rng = np.random.default_rng(seed)
    was_never_matched = last.evidence == 0
    is_searched = (last.log_ratios < search_below_nats) | was_never_matched
    matches = search.match(values, ctf_power, picks_px, last, is_searched, rng, smears)

    is_unsure = (matches.log_ratios < retry_below_nats) & ~is_searched
    moves_px = np.linalg.norm(matches.origins_px - matches.pose_origins_px[:, 0], axis=1)
    rows = np.flatnonzero(is_unsure | (moves_px > _SETTLED_PX))
    if len(rows):
        again = search.match(
            values[rows],
            ctf_power[rows],
            picks_px[rows],
            matches[rows],
            is_unsure[rows],
            rng,
            select_smears(smears, rows),
        )
        matches = matches.with_rows(rows, again)
    return matches
