"""Which picks show one molecule or one filament, from where they lie. Lengths are in widths of the box."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, laplacian
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree

from mfvdm_cli.parallel import Mapper, OnDemand, Result, serial_map

_ALONG_FILAMENT = 0.6  # segments that lie further apart share little
_LINE_PICKS = 8  # the nearest, itself included, that show whether a pick lies in a line
_LINE_WIDTH = 0.1  # their variance across the line over that along it
_IN_LINES = 0.7  # of the picks with two overlapping others; in crowded fields of molecules it is under a half
_IN_CHAINS = 0.3  # of all picks must have two overlapping others, for that share to mean anything
_FEWEST_IN_CHAINS = 12
_COORDINATE_ERROR = 0.03  # of an offset that is measured on the pixels, against the table's
_AGREEING = 0.8  # of the pairs that can tell
_FEWEST_AGREEING = 3
_AMPLE_OVERLAP = 0.4  # boxes that are nearer than this cannot fail to show their common noise
_PART_ROWS = 2**13
_PILE = 8  # so many picks on one spot stand for any further ones


@dataclass(frozen=True)
class Placement:
    """Where n boxes lie. Places can be compared only within a field: a micrograph, or a patch of overlaps."""

    fields: np.ndarray  # (n,) int
    places: np.ndarray  # (n, 2) x, y

    def __getitem__(self, rows: np.ndarray) -> "Placement":
        return Placement(self.fields[rows], self.places[rows])

    def centred(self, origins: np.ndarray) -> "Placement":
        """The places of the molecules, for (n, 2) origins with RELION's sign."""
        return Placement(self.fields, self.places - origins)

    def tree(self) -> KDTree:
        apart = 4 * np.abs(self.places).max() + 4
        return KDTree(np.column_stack([self.places, apart * self.fields]), balanced_tree=False)

    def map_parts(
        self, function: Callable[["Placement"], Result], mapper: Mapper
    ) -> Iterator[tuple[np.ndarray, Result]]:
        """The rows and the result for parts that hold whole fields. A box alone in its field is in none."""
        order = np.argsort(self.fields, kind="stable")
        is_first = np.diff(self.fields[order], prepend=np.inf) != 0
        crowded = ~(is_first & np.append(is_first[1:], True))
        order = order[crowded]
        starts = np.flatnonzero(is_first[crowded])
        parts = np.split(order, starts[np.diff(starts // _PART_ROWS, prepend=-1) > 0])[1:]
        return zip(parts, mapper(function, OnDemand(self.__getitem__, parts)), strict=True)

    def piled(self, distance: float) -> tuple[np.ndarray, np.ndarray]:
        """The rows that lie within `distance` of many earlier ones, and for each the first of those.

        Without these rows, the pairs within `distance` grow only in proportion to the picks.
        """
        x, y = (self.places // (distance / 2)).astype(np.int64).T % 2**16
        cells = (self.fields.astype(np.int64) << 32) + (x << 16) + y
        ordered = np.sort(cells)
        if not len(late := np.flatnonzero(ordered[_PILE:] == ordered[:-_PILE]) + _PILE):
            return late, late
        order = np.argsort(cells, kind="stable")
        return order[late], order[np.searchsorted(ordered, ordered[late])]

    def pairs_within(self, distance: float, mapper: Mapper = serial_map) -> np.ndarray:
        """(p, 2) rows."""
        found = self.map_parts(partial(_pairs_within, distance), mapper)
        return np.concatenate([np.empty((0, 2), int), *(rows[pairs] for rows, pairs in found)])


def _pairs_within(distance: float, layout: Placement) -> np.ndarray:
    return layout.tree().query_pairs(distance, output_type="ndarray")


@dataclass(frozen=True)
class Copies:
    """How m images hang together. A group or an image is named by the lowest of its rows."""

    groups: np.ndarray  # (m,) of one molecule or filament
    images: np.ndarray  # (m,) of rows that name one image
    is_segment: np.ndarray  # (m,) bool
    layout: Placement

    def doubles(self, origins: np.ndarray, scores: np.ndarray, distance: float) -> np.ndarray:
        """(m,) bool: rows whose centre lies within `distance` of that of a better one that stays."""
        # Segments meet only other rows of their own image.
        fields = np.where(self.is_segment, -1 - self.images, self.layout.fields)
        centres = Placement(fields, self.layout.places).centred(origins)
        dropped = np.zeros(len(scores), bool)
        if len(centres.piled(distance)[0]):
            best_first = np.argsort(-scores, kind="stable")
            dropped[best_first[centres[best_first].piled(distance)[0]]] = True
        rows = np.flatnonzero(~dropped)
        pairs = rows[centres[rows].pairs_within(distance)]
        pairs.sort(axis=1)  # of equal scores, the earlier row's counts as the better
        better, worse = np.where(
            (scores[pairs[:, 0]] >= scores[pairs[:, 1]])[:, None], pairs, pairs[:, ::-1]
        ).T
        while len(better):
            in_doubt = np.zeros(len(scores), bool)
            in_doubt[worse] = True
            dropped[worse[~in_doubt[better]]] = True
            undecided = ~dropped[better] & ~dropped[worse]
            better = better[undecided]
            worse = worse[undecided]
        return dropped


def lowest_rows(labels: np.ndarray) -> np.ndarray:
    """(n,) the first row that has each row's label."""
    if (labels[1:] > labels[:-1]).all():  # as in most tables
        return np.arange(len(labels))
    _, firsts, numbers = np.unique(labels, return_index=True, return_inverse=True)
    return firsts[numbers]


def _adjacency(count: int, pairs: np.ndarray) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(pairs)), (pairs[:, 0], pairs[:, 1])), shape=(count, count))


def _components(count: int, pairs: np.ndarray) -> np.ndarray:
    return lowest_rows(connected_components(_adjacency(count, pairs), directed=False)[1])


def layout_from_offsets(count: int, pairs: np.ndarray, offsets: np.ndarray) -> Placement:
    """The places that best fit the (p, 2) offsets from the first to the second of (p, 2) rows."""
    fields = _components(count, pairs)
    places = np.zeros((count, 2))
    np.add.at(places, pairs[:, 1], offsets)
    np.subtract.at(places, pairs[:, 0], offsets)
    is_free = fields != np.arange(count)  # the first of each field stays at zero
    if is_free.any():
        links = _adjacency(count, pairs)
        system = sparse.csr_array(laplacian(links + links.T))[is_free][:, is_free]
        places[is_free] = splu(system.tocsc()).solve(places[is_free])
    return Placement(fields, places * is_free[:, None])


def _nearest(layout: Placement) -> tuple[np.ndarray, np.ndarray]:
    tree = layout.tree()
    distances, others = tree.query(tree.data, [2])
    return distances[:, 0], others[:, 0]


def near_pairs(layout: Placement, count: int, mapper: Mapper = serial_map) -> np.ndarray:
    """(p, 2) at most `count` picks with their nearest, from the very closest up to the usual."""
    distances = np.zeros(len(layout.fields))
    others = np.zeros(len(layout.fields), int)
    for rows, found in layout.map_parts(_nearest, mapper):
        distances[rows] = found[0]
        others[rows] = rows[found[1]]
    rows = np.flatnonzero(distances)
    pairs = np.sort(np.column_stack([rows, others[rows]])[np.argsort(distances[rows], kind="stable")])
    pairs = pairs[np.sort(np.unique(pairs[:, 0] * len(others) + pairs[:, 1], return_index=True)[1])]
    return pairs[np.unique(np.geomspace(1, len(pairs), count).astype(int)) - 1] if len(pairs) else pairs


def coordinate_unit(steps: np.ndarray, overlap: np.ndarray, offsets: np.ndarray) -> np.ndarray | None:
    """(2,) what turns (p, 2) steps of coordinates into the offsets of those (p,) pairs that overlap.

    None unless the pixels bear the coordinates out. Some programs count y from the other edge.
    """
    lengths = np.hypot(*steps.T)
    if overlap.sum() < _FEWEST_AGREEING:
        return None
    scale = np.sum(np.hypot(*offsets[overlap].T) * lengths[overlap]) / np.sum(lengths[overlap] ** 2)
    telling = overlap | (scale * lengths < _AMPLE_OVERLAP)
    for unit in scale * np.array([[1, 1], [1, -1]]):
        agree = overlap & (np.hypot(*(unit * steps - offsets).T) < _COORDINATE_ERROR)
        if agree.sum() >= _AGREEING * telling.sum() and scale * lengths[agree].max() > 2 * _COORDINATE_ERROR:
            return unit
    return None


def _lines(layout: Placement) -> tuple[np.ndarray, np.ndarray]:
    """(p, 2) overlapping picks along lines; and of each pick that overlaps two, whether it is in one."""
    tree = layout.tree()
    distances, others = tree.query(tree.data, _LINE_PICKS, distance_upper_bound=_ALONG_FILAMENT)
    near = np.isfinite(distances)
    rows = np.arange(len(others))[:, None]
    others = np.where(near, others, rows)
    counts = near.sum(axis=1)
    points = (layout.places @ np.array([1, 1j]))[others]
    points = near * (points - np.sum(points * near, axis=1, keepdims=True) / counts[:, None])
    total = np.sum(np.abs(points) ** 2, axis=1)
    excess = np.abs(np.sum(points**2, axis=1))
    in_line = total - excess < _LINE_WIDTH * (total + excess)
    linked = near & in_line[:, None]
    return np.column_stack([np.nonzero(linked)[0], others[linked]]), in_line[counts > 2]


def _filament_links(layout: Placement, mapper: Mapper) -> np.ndarray | None:
    """(p, 2) overlapping picks along lines, if most overlaps of the set lie in lines."""
    parts = list(layout.map_parts(_lines, mapper))
    in_line = np.concatenate([np.empty(0, bool), *(found[1] for _, found in parts)])
    if len(in_line) < max(_IN_CHAINS * len(layout.fields), _FEWEST_IN_CHAINS) or in_line.mean() < _IN_LINES:
        return None
    return np.concatenate([rows[found[0]] for rows, found in parts])


def group_copies(
    layout: Placement,
    origins: np.ndarray,
    images: np.ndarray,
    tubes: np.ndarray,
    reach: float,
    mapper: Mapper = serial_map,
) -> Copies:
    """Join m rows of one image, of one tube (-1 for none), of one line, or with centres within `reach`."""
    rows = np.arange(len(images))
    images = lowest_rows(images)
    is_segment = tubes >= 0
    repeats = np.flatnonzero(images != rows)
    segments = np.flatnonzero(is_segment)
    links = [
        np.column_stack([repeats, images[repeats]]),
        np.column_stack([segments, segments[lowest_rows(tubes[segments])]]),
    ]
    if len(free := np.flatnonzero((images == rows) & ~is_segment)):
        centres = layout.centred(origins)
        late, firsts = centres[free].piled(reach)
        early = np.delete(free, late)
        links += [free[np.column_stack([late, firsts])], early[centres[early].pairs_within(reach, mapper)]]
        if (along := _filament_links(layout[free], mapper)) is not None:
            links.append(free[along])
            is_segment[:] = True
    return Copies(_components(len(rows), np.concatenate(links)), images, is_segment, layout)
