"""Finds each image's best matches among the others, over all in-plane rotations and mirrors.

The search has two steps. All candidates are compared on a coarse grid of angles. The best of them are then
aligned precisely and ranked. This gives the distances and angles of equations 1 and 2 of Fan and Zhao (2019),
with a likelihood in place of the plain distance. See step 4 of "The first graph" in docs/method.md.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mfvdm_cli.imaging.fourier import compute_power
from mfvdm_cli.kernels.compiled import inlined, kernel
from mfvdm_cli.kernels.lanes import LANES, highest, load
from mfvdm_cli.parallel import Deferred, Mapper, OnDemand, cut_into_blocks, fill
from mfvdm_cli.steerable.angles import find_best_angles
from mfvdm_cli.steerable.pca import Pca
from mfvdm_cli.steerable.rotation import (
    RotationSearch,
    compute_cross_spectra,
    select_strong_columns,
    sum_aligned_coefficients,
)

# This is subtracted from the score of two picks of the same molecule. It exceeds any score, but is finite,
# because a tiny set may have nothing else to list.
_COPY_PENALTY = np.float32(1e6)
# A search on a grid of angles uses the coefficients that hold this share of the energy. The grid itself loses
# more than the others hold.
SEARCHED_ENERGY_SHARE = 0.99
# The precise alignment samples so many angles in a period of the highest frequency. These few are enough,
# since that frequency holds little of an image.
_ALIGNMENT_ANGLES_PER_PERIOD = 4
# The grid of a search has from 16 to 128 angles, chosen from the first so many images.
_MIN_GRID_ANGLES = 16
_MAX_GRID_ANGLES = 128
_GRID_SAMPLE_IMAGES = 2000
_QUERIES_PER_BLOCK = 64  # The products of so many images with their candidates stay in the processor's cache.
_IMAGES_PER_EXACT_TASK = 512

# Each item is a group of images, and the sorted candidates that all of them are compared with.
Shortlists = Sequence[tuple[np.ndarray, np.ndarray]]


class Neighbors(NamedTuple):
    """The k best partners of each of n images, best first. Every array is (n, k)."""

    rows: np.ndarray  # The partners, counted from 0. An empty place holds -1.
    mirrored: np.ndarray  # Whether the partner must be mirrored before it is rotated.
    angles_rad: np.ndarray  # The rotation that lays the partner on the image.
    scores: np.ndarray  # A better partner has a higher score.

    def of(self, rows: slice | np.ndarray) -> "Neighbors":
        """Return the lists of some of the images. The partners keep their numbers in the whole set."""
        return Neighbors(*(array[rows] for array in self))

    def first(self, count: int) -> "Neighbors":
        """Return only the best `count` partners of each image."""
        return Neighbors(*(array[:, :count] for array in self))


def join_neighbors(parts: Iterable[Neighbors]) -> Neighbors:
    """Put the lists of several blocks of images one after the other."""
    fields = zip(*parts, strict=True)
    return Neighbors(*(np.concatenate(arrays) for arrays in fields))


@dataclass(frozen=True)
class PairScore:
    """What it takes to score any image j as a neighbour of any image i.

    The score is the inner product of query i with target j, at the best rotation and mirror, less the cost of
    j. If the cost is half of the target's energy, the highest score belongs to the smallest distance.
    """

    queries: np.ndarray  # (n, C) complex64
    targets: np.ndarray  # (n, C) complex64
    costs: np.ndarray  # (n,) float32
    frequencies: np.ndarray  # (C,) the angular frequency of each column.
    # (n,) labels that are equal for picks of the same molecule. Such copies share their noise, which makes
    # them look alike, so they rank each other last.
    copies: np.ndarray | None = None

    def compute_copy_penalties(self, images: np.ndarray, partners: np.ndarray) -> np.ndarray | float:
        """Return what to subtract from the scores of these pairs for being copies. Arguments broadcast."""
        if self.copies is None:
            return 0
        return np.where(self.copies[images] == self.copies[partners], _COPY_PENALTY, np.float32(0))


def build_likelihood_ratio(pca: Pca, coefficients: np.ndarray) -> PairScore:
    """Build the score that says how much likelier two images are to share one signal than to have two.

    `coefficients` is (n, C), in the basis of `pca`. The score is the log of that likelihood ratio, apart from
    terms that are the same for all partners of an image. Step 4 of "The first graph" in docs/method.md has
    the formula. It takes the place of the distance in equation 1 of Fan and Zhao (2019).
    """
    variances = pca.variances
    centred = coefficients - pca.mean
    product_weights = variances / (2 * variances + 1)
    energy_weights = product_weights * variances / (variances + 1)
    costs = compute_power(centred) @ energy_weights / 2
    weighted = centred * np.sqrt(product_weights)
    return PairScore(queries=weighted, targets=weighted, costs=costs, frequencies=pca.basis.frequencies)


def average_with_neighbors(
    coefficients: np.ndarray, frequencies: np.ndarray, rows: np.ndarray, neighbors: Neighbors
) -> np.ndarray:
    """Average each of the images `rows` with its aligned neighbours, into (len(rows), C) coefficients.

    `coefficients` is (n, C) and holds all images. `neighbors` holds only the lists of `rows`, in the same
    order.
    """
    is_listed = neighbors.rows >= 0
    sums = sum_aligned_coefficients(
        coefficients,
        frequencies,
        sum_count=len(rows),
        sum_rows=np.arange(len(rows))[:, None],
        source_rows=neighbors.rows,
        mirrored=neighbors.mirrored,
        angles_rad=neighbors.angles_rad,
        weights=is_listed,
    )
    image_counts = 1 + is_listed.sum(axis=1, keepdims=True, dtype=np.float32)
    return (sums + coefficients[rows]) / image_counts


def choose_angle_count(coefficients: np.ndarray, frequencies: np.ndarray, per_period: float = 10) -> int:
    """Choose how many angles a search needs, so that a match between two grid points loses little.

    The grid gets `per_period` angles in a period of the typical angular frequency of the (n, C) coefficients.
    That is the root mean square of the k above 0, weighted by their energies. The result is a multiple of 8.
    """
    depends_on_angle = frequencies > 0
    energies = compute_power(coefficients[:_GRID_SAMPLE_IMAGES]).sum(axis=0)[depends_on_angle]
    typical_k = np.sqrt(energies @ frequencies[depends_on_angle] ** 2 / max(energies.sum(), 1e-30))
    wanted = 8 * np.ceil(per_period * typical_k / 8)
    return int(np.clip(wanted, _MIN_GRID_ANGLES, _MAX_GRID_ANGLES))


class _RoughSearch(NamedTuple):
    """How all pairs are compared, before the best of them are aligned precisely."""

    angle_count: int
    columns: np.ndarray  # Only these components take part.

    @classmethod
    def for_score(cls, score: PairScore) -> "_RoughSearch":
        return cls(
            choose_angle_count(score.targets, score.frequencies),
            select_strong_columns(score.targets, score.frequencies, SEARCHED_ENERGY_SHARE),
        )


def find_best_partners(
    score: PairScore, count: int, mapper: Mapper, shortlists: Shortlists | None = None
) -> Neighbors:
    """Find the `count` best partners of each image, with their mirrors and angles.

    Each image is compared with its group and the group's shortlist, or without `shortlists` with all images.
    An image that is in no group gets an empty list. In a set of n images, at most n - 1 partners are listed.
    """
    image_count = len(score.costs)
    if shortlists is None:
        all_images = np.arange(image_count)
        shortlists = [
            (all_images[rows], all_images) for rows in cut_into_blocks(image_count, _IMAGES_PER_EXACT_TASK)
        ]
    count = min(count, image_count - 1)
    search_group = partial(_search_group, score, count, _RoughSearch.for_score(score))
    return _collect_groups(image_count, count, search_group, shortlists, mapper)


def find_best_partners_in_blocks(
    score: Deferred[PairScore], count: int, mapper: Mapper, shortlists: Shortlists
) -> Neighbors:
    """Find the `count` best partners of each image, in a set whose coefficients are too many to hold at once.

    Each task computes the score of only one group's candidates, so those must include the group itself.
    """

    def make_task(index: int) -> tuple[np.ndarray, np.ndarray, Any]:
        group, shortlist = shortlists[index]
        return group, shortlist, score.source(shortlist)

    count = min(count, len(score) - 1)
    tasks = OnDemand(make_task, range(len(shortlists)))
    search_group = partial(_compute_and_search_group, score.compute, count)
    return _collect_groups(len(score), count, search_group, tasks, mapper)


def _collect_groups(
    image_count: int,
    count: int,
    search_group: Callable[[Any], tuple[np.ndarray, Neighbors]],
    tasks: Sequence[Any],
    mapper: Mapper,
) -> Neighbors:
    """Run the search of each group, and gather the lists of all images. An image in no group gets -1."""
    shape = (image_count, count)
    rows = np.zeros(shape, np.int32)
    mirrored = np.zeros(shape, bool)
    angles_rad = np.zeros(shape, np.float32)
    scores = np.zeros(shape, np.float32)
    is_searched = np.zeros(image_count, bool)

    def store_group(_: int, result: tuple[np.ndarray, Neighbors]) -> None:
        group, found = result
        rows[group] = found.rows
        mirrored[group] = found.mirrored
        angles_rad[group] = found.angles_rad
        scores[group] = found.scores
        is_searched[group] = True

    fill(mapper, search_group, tasks, store_group, "Searching")
    rows[~is_searched] = -1
    return Neighbors(rows, mirrored, angles_rad, scores)


def _compute_and_search_group(
    compute: Callable[[Any], PairScore], count: int, task: tuple[np.ndarray, np.ndarray, Any]
) -> tuple[np.ndarray, Neighbors]:
    """Compute the score of one shortlist's images, and search for the group's partners among them."""
    group, shortlist, source = task
    score = compute(source)
    # This score numbers the images by their places in the shortlist.
    local_task = (np.searchsorted(shortlist, group), np.arange(len(shortlist)))
    _, found = _search_group(score, count, _RoughSearch.for_score(score), local_task)
    return group, found._replace(rows=shortlist[found.rows])


def _search_group(
    score: PairScore, count: int, rough: _RoughSearch, task: tuple[np.ndarray, np.ndarray]
) -> tuple[np.ndarray, Neighbors]:
    """Find the partners of a group of images, among each other and their shortlist.

    All pairs are compared roughly, on a grid of angles. The best are then aligned precisely and ranked.
    Returns the group with its lists.
    """
    group, shortlist = task
    compared = np.append(group, np.setdiff1d(shortlist, group, assume_unique=True))
    costs = score.costs[compared]
    group_labels = _label_images(score, group)
    compared_labels = _label_images(score, compared)
    # A quarter more than `count` go on, since the precise angles change the ranking a little. Each other
    # image can be listed twice: plain and mirrored.
    kept_count = min(count + count // 4, 2 * (len(compared) - 1))
    best_places = np.zeros((len(group), kept_count), np.int64)
    block_products = _compare_in_blocks(score, rough, group, compared)
    for rows, products in zip(cut_into_blocks(len(group), _QUERIES_PER_BLOCK), block_products, strict=True):
        _find_best_places(products, costs, group_labels[:, rows].copy(), compared_labels, best_places[rows])
    hands, columns = np.divmod(best_places, products.shape[2])
    partners = compared[columns].astype(np.int32)
    return group, align_and_rank(score, count, (group, partners, hands == 1))


def _label_images(score: PairScore, images: np.ndarray) -> np.ndarray:
    """Return (2, m) int32: the numbers of some images, and labels that are equal for copies."""
    copy_labels = images if score.copies is None else score.copies[images]
    return np.array([images, copy_labels], np.int32)


def _compare_in_blocks(
    score: PairScore, rough: _RoughSearch, group: np.ndarray, compared: np.ndarray
) -> Iterator[np.ndarray]:
    """Yield the (block, 2, padded) best products of each block of the group with the `compared` images.

    `compared` must begin with the group. If the queries are the targets, a pair has the same product in both
    orders, so the products with earlier blocks of the group are copied and not computed again.
    """
    search = RotationSearch(
        score.targets[compared], score.frequencies, rough.angle_count, columns=rough.columns
    )
    is_symmetric = score.queries is score.targets
    within_group = np.empty((len(group), 2, len(group)), np.float32)
    for rows in cut_into_blocks(len(group), _QUERIES_PER_BLOCK):
        known_count = rows.start if is_symmetric else 0
        products = search.padded_products(score.queries[group[rows]], first=known_count)
        products[:, :, :known_count] = within_group[:known_count, :, rows].T
        within_group[rows, :, rows.stop :] = products[:, :, rows.stop : len(group)]
        yield products


@kernel
def _find_best_places(
    products: np.ndarray,
    costs: np.ndarray,
    query_labels: np.ndarray,
    target_labels: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill each row of the (n, k) `out` with the flat places of that query's k best scores, in any order.

    The (n, 2, padded) products are turned into the scores, in place. The labels are from `_label_images`. An
    image's score with itself becomes -inf, and so do the columns that only fill up the array.
    """
    target_images = target_labels[0]
    target_copies = target_labels[1]
    maxima = np.empty(out.shape[1], np.float32)
    for query in range(len(products)):
        own_image = query_labels[0, query]
        own_copy = query_labels[1, query]
        for hand in range(2):
            line = products[query, hand]
            for column in range(len(costs)):
                unpenalized = line[column] - costs[column]
                penalty = _COPY_PENALTY if target_copies[column] == own_copy else np.float32(0)
                score = unpenalized - penalty
                line[column] = np.float32(-np.inf) if target_images[column] == own_image else score
            line[len(costs) :] = -np.inf
        scores = products[query].reshape(-1)
        _find_places_above(scores, _find_floor(scores, maxima), out[query])


@inlined
def _find_floor(values: np.ndarray, maxima: np.ndarray) -> np.float32:
    """Find a floor that k of the values reach, and no more than k exceed. `maxima` is (k,) working space.

    At least k values must be finite. The floor is found by bisection, since counting is quicker than sorting.
    """
    count = len(maxima)
    # If the values are dealt into k piles, then at least k reach the lowest of the piles' maxima.
    maxima[:] = -np.inf
    for start in range(0, len(values), count):
        dealt = values[start : start + count]
        for pile in range(len(dealt)):
            maxima[pile] = dealt[pile] if dealt[pile] > maxima[pile] else maxima[pile]
    low = high = maxima[0]
    for pile in range(count):
        low = min(low, maxima[pile])
        high = max(high, maxima[pile])
    low = max(low, np.float32(-1e30))

    while True:
        middle = (low + high) * np.float32(0.5)
        if not low < middle < high:
            return low if _count_above(values, low) <= count else high
        above_count = _count_above(values, middle)
        if above_count == count:
            return middle
        if above_count > count:
            low = middle
        else:
            high = middle


@inlined
def _count_above(values: np.ndarray, floor: np.float32) -> np.int32:
    count = np.int32(0)
    for place in range(len(values)):
        count = np.int32(count + np.int32(values[place] > floor))
    return count


@inlined
def _find_places_above(values: np.ndarray, floor: np.float32, out: np.ndarray) -> None:
    """Fill `out` with the places whose values exceed the floor. The values fill whole vectors.

    Places that equal the floor fill the rest from the end, and give way to higher ones.
    """
    above_count = 0
    first_equal = len(out)
    for first in range(0, len(values), LANES):
        # Most vectors hold no such value, and are skipped whole.
        stop = first + LANES if highest(load(values, first)) >= floor else first
        for place in range(first, stop):
            if values[place] >= floor and above_count < len(out):
                if values[place] > floor:
                    out[above_count] = place
                    above_count += 1
                elif first_equal > above_count:
                    first_equal -= 1
                    out[first_equal] = place


def align_and_rank(
    score: PairScore, count: int, pairs: tuple[np.ndarray, np.ndarray, np.ndarray]
) -> Neighbors:
    """Align some images precisely with their proposed partners, and keep the `count` best of each.

    `pairs` holds the (m,) images, their (m, k) proposed partners, and whether each of those is mirrored.
    The angle is the best rotation of equation 2 of Fan and Zhao (2019).
    """
    images, partners, mirrored = pairs
    series = compute_cross_spectra(
        score.queries, score.targets, score.frequencies, images[:, None], partners, mirrored
    )
    angles_rad, scores = find_best_angles(series, per_period=_ALIGNMENT_ANGLES_PER_PERIOD)
    scores -= score.costs[partners] + score.compute_copy_penalties(images[:, None], partners)
    best_first = np.zeros((len(images), min(count, partners.shape[1])), np.intp)
    _rank_best_first(scores, best_first)
    return Neighbors(*(array.take(best_first) for array in (partners, mirrored, angles_rad, scores)))


@kernel
def _rank_best_first(values: np.ndarray, out: np.ndarray) -> None:
    """Fill each row of `out` with the flat indices of that row's highest `values`, in descending order.

    Equal values keep their order. Each value's rank is the number of values that beat it. For such short
    rows, counting those is faster than sorting.
    """
    width = values.shape[1]
    ranks = np.empty(width, np.int32)
    for row in range(len(values)):
        line = values[row]
        ranks[:] = 0
        for rival in range(width):
            rival_value = line[rival]
            for place in range(width):
                ranks[place] += (rival_value > line[place]) | ((rival_value == line[place]) & (rival < place))
        for place in range(width):
            if ranks[place] < out.shape[1]:
                out[row, ranks[place]] = row * width + place
