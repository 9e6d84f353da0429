"""Keeping the classes of a live run recognisable while the set grows.

A class keeps its number from one update to the next. This module finds where each class lies among the views,
which classes are no longer needed, and which views have newly arrived. `placing` acts on that. See "Class
numbers" in docs/live.md.
"""

import numpy as np
from scipy import special

from mfvdm_cli.classes.shares import find_significant
from mfvdm_cli.imaging.fourier import normalise_rows
from mfvdm_cli.parallel import Mapper
from mfvdm_cli.steerable.angles import find_best_angles
from mfvdm_cli.steerable.clustering import assign, run_k_means
from mfvdm_cli.steerable.rotation import compute_cross_spectra, sum_aligned_coefficients

# A template arrived late if it had at most this share of the early members that a steady rate would have
# given it. The share is not zero, because faint images stray into any template.
_LATE_EARLY_SHARE = 0.2
# The false discovery rate among late templates. It is low because every update tests all templates again.
_LATE_FALSE_DISCOVERY_RATE = 1e-3
# The cost of removing a class is the rise in its members' squared distances when they move to their second
# nearest class. A class is redundant if that cost is under this share of the median class's.
_REDUNDANT_COST_SHARE = 1 / 3
# But if its cost per member is this many times the median, it is a rare view, and stays however small it is.
_RARE_VIEW_COST_RATIO = 1.5
# More steps of k-means would move borders that the user has already seen, for little gain.
_K_MEANS_STEPS = 4


def compute_class_centres(
    vectors: np.ndarray, frequencies: np.ndarray, labels: np.ndarray, angles_rad: np.ndarray, class_count: int
) -> np.ndarray:
    """Average the (m, C) view vectors of each class, after rotating each one by its angle.

    Returns (class_count, C) unit vectors. That of a class without members is zero.
    """
    rows = np.arange(len(vectors))
    mirrored = np.zeros(len(vectors), bool)
    return normalise_rows(
        sum_aligned_coefficients(vectors, frequencies, class_count, labels, rows, mirrored, angles_rad)
    )


def update_class_centres(
    vectors: np.ndarray,
    frequencies: np.ndarray,
    centres: np.ndarray,
    is_populated: np.ndarray,
    rng: np.random.Generator,
    mapper: Mapper,
) -> tuple[np.ndarray, np.ndarray]:
    """Move the (K, C) class centres a little towards where the (m, C) view vectors now lie.

    A class is restarted if it is not marked in `is_populated` (K,), or if it has become redundant. It then
    starts from a random member of one of the broadest classes. Returns the new centres, and a (K,) mask of
    the classes that were restarted.
    """
    centres = centres.copy()
    centres[is_populated] = _refine_centres(vectors, frequencies, centres[is_populated], mapper)
    populated_centres = centres[is_populated]
    populated_count = len(populated_centres)

    nearest = assign(vectors, populated_centres, frequencies, mirrors=False, mapper=mapper, nearest_count=2)
    labels = nearest.cells[:, 0]
    second_distances = _measure_squared_distances(
        vectors, populated_centres[nearest.cells[:, -1]], frequencies
    )
    is_redundant = _find_redundant_classes(labels, second_distances - nearest.distances, populated_count)
    is_kept = is_populated.copy()
    is_kept[is_populated] = ~is_redundant
    if is_kept.all():
        return centres, ~is_kept

    spreads = np.bincount(labels, np.abs(nearest.distances), populated_count)
    spreads[is_redundant] = 0
    # A class that is split has its spread divided among its parts, so that the next split may go elsewhere.
    part_counts = np.ones(populated_count)
    for restarted in np.flatnonzero(~is_kept):
        broadest = (spreads / part_counts).argmax()
        part_counts[broadest] += 1
        centres[restarted] = vectors[rng.choice(np.flatnonzero(labels == broadest))]
    return _refine_centres(vectors, frequencies, centres, mapper), ~is_kept


def _refine_centres(
    vectors: np.ndarray, frequencies: np.ndarray, centres: np.ndarray, mapper: Mapper
) -> np.ndarray:
    """Take a few steps of k-means, and keep the centres at unit length."""
    for _ in range(_K_MEANS_STEPS):
        centres = normalise_rows(
            run_k_means(vectors, centres, frequencies, mirrors=False, steps=1, mapper=mapper)
        )
    return centres


def _measure_squared_distances(
    vectors: np.ndarray, others: np.ndarray, frequencies: np.ndarray
) -> np.ndarray:
    """Return the (m,) squared distances between two sets of unit vectors, row by row, at the best angle."""
    rows = np.arange(len(vectors))
    mirrored = np.zeros(len(vectors), bool)
    _, correlations = find_best_angles(
        compute_cross_spectra(vectors, others, frequencies, rows, rows, mirrored)
    )
    return 2 - 2 * correlations


def _find_redundant_classes(labels: np.ndarray, moving_costs: np.ndarray, class_count: int) -> np.ndarray:
    """Mark the (class_count,) classes whose members would lose little in their second nearest class."""
    class_costs = np.bincount(labels, moving_costs, class_count)
    member_costs = class_costs / np.maximum(np.bincount(labels, minlength=class_count), 1)
    is_cheap_to_remove = class_costs < _REDUNDANT_COST_SHARE * np.median(class_costs)
    is_like_another = member_costs < _RARE_VIEW_COST_RATIO * np.median(member_costs)
    return is_cheap_to_remove & is_like_another


def find_late_arrivals(
    templates: np.ndarray, rows: np.ndarray, since: np.ndarray, cuts: np.ndarray
) -> np.ndarray:
    """Find the images whose template began to attract members only late in the session.

    `templates` (m,) holds each image's template, and `rows` (m,) its number in order of arrival, which must
    rise. `since` (m,) is the row at which the class began that each image would join. A template is late if
    it was almost absent from then until one of the `cuts`, which are rows at which earlier updates ended.

    Returns (m,) that cut for each image of a late template, and 0 for the other images.
    """
    used_templates, template_of_image = np.unique(templates, return_inverse=True)
    arrival_rows = np.zeros(len(used_templates), int)
    p_values = np.ones(len(used_templates))
    for template in range(len(used_templates)):
        is_member = template_of_image == template
        median_start = np.sort(since[is_member])[is_member.sum() // 2]
        later_cuts = cuts[cuts > median_start]
        if not len(later_cuts):
            continue
        member_rows = rows[is_member & (rows >= median_start)]
        first_image = np.searchsorted(rows, median_start)
        image_count = max(len(rows) - first_image, 1)

        # At a steady rate, the number of members before a cut is binomial, with the share of all images that
        # came before that cut.
        early_shares = (np.searchsorted(rows, later_cuts) - first_image) / image_count
        early_members = np.searchsorted(member_rows, later_cuts)
        is_scarce = early_members <= _LATE_EARLY_SHARE * early_shares * len(member_rows)
        cut_p_values = np.where(is_scarce, special.bdtr(early_members, len(member_rows), early_shares), 1)
        arrival_rows[template] = later_cuts[cut_p_values.argmin()]
        p_values[template] = cut_p_values.min()

    # The templates are tested together, since a new molecule may be spread over many small ones.
    is_late = find_significant(p_values, _LATE_FALSE_DISCOVERY_RATE)
    return np.where(is_late, arrival_rows, 0)[template_of_image]


def measure_class_offsets(
    origin_changes: np.ndarray, labels: np.ndarray, angles_rad: np.ndarray, class_count: int
) -> np.ndarray:
    """Measure how far each class has been moved within its box, so that new members can be moved alike.

    `origin_changes` (m, 2) holds each member's origin in its class, less the origin that matching gave it.
    Returns (class_count,) offsets x + iy, in the same unit and along the axes of the class average.
    """
    sums = np.zeros(class_count, complex)
    np.add.at(sums, labels, origin_changes @ [1, 1j] * np.exp(1j * angles_rad))
    return sums / np.maximum(np.bincount(labels, minlength=class_count), 1)
