"""Telling which picks show the same molecule or the same filament, from where their boxes lie.

Such picks are *copies*: they share their noise, so cross-validation must keep them together. See "Copies" in
docs/inputs.md. All lengths are in widths of the box, unless they are a table's raw coordinates.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, laplacian
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree

from mfvdm_cli.parallel import Mapper, OnDemand, Result, serial_map

# Segments of a filament that lie further apart than this share little of their noise.
_SEGMENT_REACH = 0.6
# Whether a pick lies in a line is judged from this many of the nearest picks, including itself.
_LINE_PICKS = 8
# They form a line if their variance across it is less than this share of their variance along it.
_LINE_VARIANCE_RATIO = 0.1
# A pick is *chained* if it overlaps at least two others. A set is taken for filaments if this share of its
# chained picks lie in lines. In crowded fields of molecules, less than half do.
_LEAST_SHARE_IN_LINES = 0.7
# That share means something only if this share of all picks, and this number, are chained.
_LEAST_CHAINED_SHARE = 0.3
_FEWEST_CHAINED = 12
# An offset that is measured on the pixels agrees with the table's coordinates if they differ by less than
# this.
_OFFSET_TOLERANCE = 0.03
# The coordinates are trusted if this share of the pairs that can tell agree, and if this many pairs overlap.
_LEAST_AGREEING_SHARE = 0.8
_FEWEST_OVERLAPPING = 3
# Boxes that lie closer than this cannot fail to show their common noise.
_SURE_OVERLAP_DISTANCE = 0.4
# One task searches about this many picks.
_PART_ROWS = 2**13
# If more picks than this lie on one spot, the first ones stand for the rest.
_PILE_SIZE = 8


@dataclass(frozen=True)
class Placement:
    """Where n boxes lie. Two places can be compared only if they are in the same *field*.

    A field is a micrograph. If the places were measured from the pixels, it is a patch of overlapping boxes.
    """

    fields: np.ndarray  # (n,) int
    places: np.ndarray  # (n, 2) x, y

    def __getitem__(self, rows: np.ndarray) -> "Placement":
        """Return the placement of some of the boxes."""
        return Placement(self.fields[rows], self.places[rows])

    def centre_on_molecules(self, origins: np.ndarray) -> "Placement":
        """Return the places of the molecules in the boxes, given their (n, 2) origins with RELION's sign."""
        return Placement(self.fields, self.places - origins)

    def build_tree(self) -> KDTree:
        """Build a tree for finding near boxes. A third coordinate keeps the fields far apart."""
        field_spacing = 4 * np.abs(self.places).max() + 4
        return KDTree(np.column_stack([self.places, field_spacing * self.fields]), balanced_tree=False)

    def map_parts(
        self, function: Callable[["Placement"], Result], mapper: Mapper
    ) -> Iterator[tuple[np.ndarray, Result]]:
        """Divide the boxes into parts that hold whole fields, and apply a function to each part.

        Yields the rows of each part together with its result. A box that is alone in its field is in no part.
        """
        order = np.argsort(self.fields, kind="stable")
        is_first_of_field = np.diff(self.fields[order], prepend=np.inf) != 0
        is_last_of_field = np.append(is_first_of_field[1:], values=True)
        has_company = ~(is_first_of_field & is_last_of_field)
        order = order[has_company]

        field_starts = np.flatnonzero(is_first_of_field[has_company])
        begins_part = np.diff(field_starts // _PART_ROWS, prepend=-1) > 0
        # The first part begins at 0, so the piece before it is empty.
        parts = np.split(order, field_starts[begins_part])[1:]
        return zip(parts, mapper(function, OnDemand(self.__getitem__, parts)), strict=True)

    def find_piled_rows(self, distance: float) -> tuple[np.ndarray, np.ndarray]:
        """Find the surplus rows of any pile: a spot on which many boxes lie within `distance`.

        Returns the rows that come after the first few of their pile, and for each the first row of that pile.
        Without the surplus rows, the number of pairs within `distance` grows only in proportion to the boxes.
        """
        # A spot is a square cell of half that distance. The field and the cell are packed into one number.
        cell_x, cell_y = (self.places // (distance / 2)).astype(np.int64).T % 2**16
        cells = (self.fields.astype(np.int64) << 32) + (cell_x << 16) + cell_y
        sorted_cells = np.sort(cells)
        surplus = np.flatnonzero(sorted_cells[_PILE_SIZE:] == sorted_cells[:-_PILE_SIZE]) + _PILE_SIZE
        if len(surplus) == 0:  # This is usual, and saves the slower sort of the indices.
            return surplus, surplus
        order = np.argsort(cells, kind="stable")
        pile_starts = np.searchsorted(sorted_cells, sorted_cells[surplus])
        return order[surplus], order[pile_starts]

    def find_pairs_within(self, distance: float, mapper: Mapper = serial_map) -> np.ndarray:
        """Find the (p, 2) pairs of rows that lie within `distance` of each other."""
        results = self.map_parts(partial(_find_pairs_in_part, distance), mapper)
        no_pairs = np.empty((0, 2), int)
        return np.concatenate([no_pairs, *(rows[pairs] for rows, pairs in results)])


def _find_pairs_in_part(distance: float, layout: Placement) -> np.ndarray:
    return layout.build_tree().query_pairs(distance, output_type="ndarray")


@dataclass(frozen=True)
class Copies:
    """Which of m picks are copies of each other. A group or an image is named by the lowest of its rows."""

    groups: np.ndarray  # (m,) It is the same for the picks of one molecule or one filament.
    images: np.ndarray  # (m,) It is the same for the rows that name one image of a stack.
    is_segment: np.ndarray  # (m,) bool: the pick is a segment of a filament.
    layout: Placement

    def __getitem__(self, rows: np.ndarray) -> "Copies":
        """Return the entries of some of the picks. Their groups and images keep their old names."""
        return Copies(self.groups[rows], self.images[rows], self.is_segment[rows], self.layout[rows])

    def find_doubles(self, origins: np.ndarray, scores: np.ndarray, distance: float) -> np.ndarray:
        """Flag the picks to drop, because a better pick that stays is centred within `distance` of them.

        The origins are (m, 2), and the scores and the result are (m,). Of equal scores, the earlier row's
        counts as the better. A segment is dropped only for another row of the very same image.
        """
        fields = np.where(self.is_segment, -1 - self.images, self.layout.fields)
        centres = Placement(fields, self.layout.places).centre_on_molecules(origins)
        is_dropped = np.zeros(len(scores), bool)
        # Of a pile, all but the best few are dropped at once. The scores are sorted only if there is one.
        piled_rows, _ = centres.find_piled_rows(distance)
        if len(piled_rows) > 0:
            best_first = np.argsort(-scores, kind="stable")
            piled_ranks, _ = centres[best_first].find_piled_rows(distance)
            is_dropped[best_first[piled_ranks]] = True

        rows = np.flatnonzero(~is_dropped)
        pairs = rows[centres[rows].find_pairs_within(distance)]
        pairs.sort(axis=1)
        is_first_better = scores[pairs[:, 0]] >= scores[pairs[:, 1]]
        better, worse = np.where(is_first_better[:, None], pairs, pairs[:, ::-1]).T
        # A pick that no remaining pick beats is sure to stay, so those that it beats are dropped. That may
        # free others, and the rounds go on until no pair is left.
        while len(better) > 0:
            is_beaten = np.zeros(len(scores), bool)
            is_beaten[worse] = True
            is_dropped[worse[~is_beaten[better]]] = True
            is_undecided = ~is_dropped[better] & ~is_dropped[worse]
            better = better[is_undecided]
            worse = worse[is_undecided]
        return is_dropped


def group_copies(
    layout: Placement,
    origins: np.ndarray,
    images: np.ndarray,
    tubes: np.ndarray,
    reach: float,
    mapper: Mapper = serial_map,
) -> Copies:
    """Group the m picks that are copies of each other.

    Picks are joined if they have the same one of the (m,) labels `images`, or of the (m,) helical `tubes`,
    where -1 means no tube. Picks without a tube are also joined if their (m, 2) origins put their molecules
    within `reach` of each other, or if they overlap along a line in a set that looks like filaments.
    """
    rows = np.arange(len(images))
    images = find_lowest_rows(images)
    is_segment = tubes >= 0
    repeats = np.flatnonzero(images != rows)
    segments = np.flatnonzero(is_segment)
    first_segments = segments[find_lowest_rows(tubes[segments])]
    links = [np.column_stack([repeats, images[repeats]]), np.column_stack([segments, first_segments])]

    other_rows = np.flatnonzero((images == rows) & ~is_segment)
    if len(other_rows) > 0:
        centres = layout.centre_on_molecules(origins)
        piled, pile_firsts = centres[other_rows].find_piled_rows(reach)
        links.append(other_rows[np.column_stack([piled, pile_firsts])])
        unpiled_rows = np.delete(other_rows, piled)
        links.append(unpiled_rows[centres[unpiled_rows].find_pairs_within(reach, mapper)])

        filament_links = _link_filaments(layout[other_rows], mapper)
        if filament_links is not None:
            links.append(other_rows[filament_links])
            is_segment[:] = True
    groups = _label_connected_rows(len(rows), np.concatenate(links))
    return Copies(groups, images, is_segment, layout)


def find_lowest_rows(labels: np.ndarray) -> np.ndarray:
    """Find, for each of (n,) labels, the first row that has the same label."""
    if (
        labels[1:] > labels[:-1]
    ).all():  # Most tables list their images in order, and then no sort is needed.
        return np.arange(len(labels))
    _, first_rows, label_indices = np.unique(labels, return_index=True, return_inverse=True)
    return first_rows[label_indices]


def fit_layout_to_offsets(count: int, pairs: np.ndarray, offsets: np.ndarray) -> Placement:
    """Place `count` boxes so that they fit the (p, 2) offsets from the first to the second of (p, 2) pairs.

    The fit is by least squares. Boxes that the pairs connect form a field, whose first box lies at (0, 0).
    """
    fields = _label_connected_rows(count, pairs)
    # The normal equations are: the graph's Laplacian times the places equals each box's net offset.
    net_offsets = np.zeros((count, 2))
    np.add.at(net_offsets, pairs[:, 1], offsets)
    np.subtract.at(net_offsets, pairs[:, 0], offsets)
    places = np.zeros((count, 2))
    is_free = fields != np.arange(count)
    if is_free.any():
        links = _make_adjacency(count, pairs)
        system = sparse.csr_array(laplacian(links + links.T))[is_free][:, is_free]
        places[is_free] = splu(system.tocsc()).solve(net_offsets[is_free])
    return Placement(fields, places)


def choose_near_pairs(layout: Placement, count: int, mapper: Mapper = serial_map) -> np.ndarray:
    """Choose at most `count` pairs of a pick and its nearest other pick, as (p, 2) rows.

    The pairs are ranked by distance, and taken at geometrically growing ranks. So they span all distances,
    but most are among the closest, which are the likeliest to overlap. Picks at the very same place are left
    out.
    """
    pick_count = len(layout.fields)
    distances = np.zeros(pick_count)
    nearest_rows = np.zeros(pick_count, int)
    for rows, (part_distances, part_nearest) in layout.map_parts(_find_nearest, mapper):
        distances[rows] = part_distances
        nearest_rows[rows] = rows[part_nearest]

    rows = np.flatnonzero(distances)
    closest_first = rows[np.argsort(distances[rows], kind="stable")]
    pairs = np.sort(np.column_stack([closest_first, nearest_rows[closest_first]]), axis=1)
    # Two picks that are each other's nearest give the same pair twice.
    _, first_mentions = np.unique(pairs[:, 0] * pick_count + pairs[:, 1], return_index=True)
    pairs = pairs[np.sort(first_mentions)]
    if len(pairs) == 0:
        return pairs
    ranks = np.unique(np.geomspace(1, len(pairs), count).astype(int)) - 1
    return pairs[ranks]


def fit_coordinate_unit(steps: np.ndarray, overlaps: np.ndarray, offsets: np.ndarray) -> np.ndarray | None:
    """Find the (2,) factors for x and y that turn a table's coordinates into widths of the box.

    For p pairs of picks, `steps` (p, 2) are the differences of their coordinates. The (p,) flags `overlaps`
    and the (p, 2) `offsets` were measured on their pixels. The factor for y is negative if the table counts y
    from the other edge, as some programs do. Returns None unless the pixels bear the coordinates out.
    """
    if overlaps.sum() < _FEWEST_OVERLAPPING:
        return None
    step_lengths = np.hypot(*steps.T)
    offset_lengths = np.hypot(*offsets[overlaps].T)
    scale = np.sum(offset_lengths * step_lengths[overlaps]) / np.sum(step_lengths[overlaps] ** 2)
    # A pair that should overlap widely, and does not, counts against the coordinates.
    can_tell = overlaps | (scale * step_lengths < _SURE_OVERLAP_DISTANCE)
    for unit in scale * np.array([[1, 1], [1, -1]]):
        errors = np.hypot(*(unit * steps - offsets).T)
        agrees = overlaps & (errors < _OFFSET_TOLERANCE)
        most_agree = agrees.sum() >= _LEAST_AGREEING_SHARE * can_tell.sum()
        # Offsets that are all as small as the tolerance would agree with any unit.
        if most_agree and scale * step_lengths[agrees].max() > 2 * _OFFSET_TOLERANCE:
            return unit
    return None


def _make_adjacency(count: int, pairs: np.ndarray) -> sparse.csr_array:
    """Make the (count, count) matrix that has a 1 for each of (p, 2) pairs."""
    return sparse.csr_array((np.ones(len(pairs)), (pairs[:, 0], pairs[:, 1])), shape=(count, count))


def _label_connected_rows(count: int, pairs: np.ndarray) -> np.ndarray:
    """Label each of `count` rows with the lowest row to which a chain of the (p, 2) pairs connects it."""
    _, labels = connected_components(_make_adjacency(count, pairs), directed=False)
    return find_lowest_rows(labels)


def _find_nearest(layout: Placement) -> tuple[np.ndarray, np.ndarray]:
    """Return the (n,) distance from each box to the nearest other one, and the (n,) row of that one."""
    tree = layout.build_tree()
    distances, rows = tree.query(tree.data, k=[2])  # The very nearest is the box itself.
    return distances[:, 0], rows[:, 0]


def _link_filaments(layout: Placement, mapper: Mapper) -> np.ndarray | None:
    """Return the (p, 2) pairs of picks that overlap along lines, or None if they are not filaments."""
    links = []
    flags_by_part = [np.empty(0, bool)]
    for rows, (part_links, part_flags) in layout.map_parts(_find_lines, mapper):
        links.append(rows[part_links])
        flags_by_part.append(part_flags)
    is_in_line = np.concatenate(flags_by_part)  # It has an entry for each chained pick.
    fewest_chained = max(_LEAST_CHAINED_SHARE * len(layout.fields), _FEWEST_CHAINED)
    if len(is_in_line) < fewest_chained or is_in_line.mean() < _LEAST_SHARE_IN_LINES:
        return None
    return np.concatenate(links)


def _find_lines(layout: Placement) -> tuple[np.ndarray, np.ndarray]:
    """Find the picks that lie in a line with those that they overlap.

    Returns the (p, 2) pairs of such a pick and one that it overlaps, and a flag for each chained pick that
    tells whether it lies in a line.
    """
    tree = layout.build_tree()
    distances, others = tree.query(tree.data, k=_LINE_PICKS, distance_upper_bound=_SEGMENT_REACH)
    is_near = np.isfinite(distances)
    own_rows = np.arange(len(others))[:, None]
    others = np.where(is_near, others, own_rows)  # A missing neighbour needs a valid index.
    near_counts = is_near.sum(axis=1)

    # For complex deviations z, sum |z|² is the sum of the scatter along the two principal axes, and |sum z²|
    # is their difference.
    points = (layout.places @ np.array([1, 1j]))[others]
    means = np.sum(points * is_near, axis=1, keepdims=True) / near_counts[:, None]
    deviations = is_near * (points - means)
    scatter_sum = np.sum(np.abs(deviations) ** 2, axis=1)
    scatter_difference = np.abs(np.sum(deviations**2, axis=1))
    is_in_line = scatter_sum - scatter_difference < _LINE_VARIANCE_RATIO * (scatter_sum + scatter_difference)

    is_linked = is_near & is_in_line[:, None]
    linking_rows, _ = np.nonzero(is_linked)
    is_chained = near_counts > 2  # The count includes the pick itself.
    return np.column_stack([linking_rows, others[is_linked]]), is_in_line[is_chained]
