"""Placing further images in the classes of a live folder, and opening classes for what is new."""

from dataclasses import replace

import numpy as np

from mfvdm_cli.classes.assigning import template_views
from mfvdm_cli.classes.assignment import MAX_CLASSES, Assignment
from mfvdm_cli.classes.continuity import class_centres, frame_offsets, late_arrivals, regrouped_centres
from mfvdm_cli.classes.partition import fed_classes, junk_hosts, junk_labels, view_classes
from mfvdm_cli.imaging.spectra import spread_rows
from mfvdm_cli.matching.context import Context, Images
from mfvdm_cli.matching.fit import Fit
from mfvdm_cli.matching.junk import SHAPELESS, VERDICTS
from mfvdm_cli.matching.poses import EMPTY, PARTICLE
from mfvdm_cli.parallel import OnDemand, blocks
from mfvdm_cli.steerable.clustering import assign

_FEWEST_LATE = 6  # images that open a class: three for each half set
_LATE_MEMBERS = 20  # for each further class that opens with it
_STARVED = 0.1  # of an even share of the images, up to _FEWEST_LATE: such a class starts again
_BATCH = 512
_CUTS = 32  # earlier updates at which a template is tested for being late


def with_junk_classes(book: Assignment, verdicts: np.ndarray, set_aside: bool, since: int) -> Assignment:
    """With a class for each kind of junk that has more than a trace in the (m,) verdicts of all images."""
    wanted = [VERDICTS[kind] for kind in junk_labels(verdicts, len(book.kinds), False)[1]]
    if set_aside and not wanted and book.is_view.all():
        wanted = [VERDICTS[EMPTY]]
    missing = [kind for kind in wanted if kind not in book.kinds]
    return book.with_classes(missing[: MAX_CLASSES - len(book.kinds)], since)


def with_view_classes(book: Assignment, wanted: int, verdicts: np.ndarray, since: int) -> Assignment:
    """With up to `wanted` classes in all, as far as the molecules among the (m,) verdicts can fill them."""
    views = fed_classes(wanted - int(np.sum(~book.is_view)), int(np.sum(verdicts == PARTICLE)))
    return book.with_classes(["particle"] * (views - np.count_nonzero(book.is_view)), since)


def junk_classes(book: Assignment) -> np.ndarray:
    """Return (len(VERDICTS),) the class that takes the picks of each verdict, or -1 for none."""
    junk = np.flatnonzero(~book.is_view)
    hosts = junk_hosts([VERDICTS.index(kind) for kind in book.kinds[junk]])
    return np.append(junk, -1)[hosts]


def without_unused_classes(book: Assignment, earlier_classes: int, has_set_aside: bool) -> Assignment:
    """Withdraw the classes that were opened after the `earlier_classes`, and that no image has joined.

    Images that were set aside need one class of junk, though they are not in the book.
    """
    is_kept = book.counts > 0
    is_kept[:earlier_classes] = True
    junk = np.flatnonzero(~book.is_view)
    if has_set_aside and len(junk) and not is_kept[junk].any():
        is_kept[junk_classes(book)[EMPTY]] = True
    new_labels = np.append(np.cumsum(is_kept) - 1, -1).astype(book.labels.dtype)
    return replace(book, labels=new_labels[book.labels], kinds=book.kinds[is_kept], since=book.since[is_kept])


def placed(
    book: Assignment,
    images: Images,
    rows: np.ndarray,
    fit: Fit,
    verdicts: np.ndarray,
    row_counts: list[int],
    regroup: bool,
    context: Context,
) -> Assignment:
    """Give the images that lack a class one, and a pose; with `regroup`, all of them.

    The images that have a class show where it lies. `rows` (m,) are their numbers in order of arrival.
    """
    junk = junk_classes(book)[verdicts]
    movable = (book.labels < 0) | regroup
    kinds = np.where(junk < 0, "particle", book.kinds[junk])
    for kind in np.setdiff1d(kinds[movable], SHAPELESS):
        own = np.flatnonzero(kinds == kind)
        book = book.with_rows(
            own, _Placing(book[own], images, rows, fit, own, kind, context).run(row_counts, regroup)
        )
    bad = np.flatnonzero(movable & np.isin(kinds, SHAPELESS))
    as_picked = {"angles_rad": np.zeros(len(bad)), "origins": images.picks_px[bad] / images.box}
    return book.with_rows(bad, replace(book[bad], labels=junk[bad], **as_picked))  # type: ignore[arg-type]


class _Placing:
    """The `good` images, which are of one `kind`. It works on a `book` of its own, which holds just those."""

    def __init__(
        self,
        book: Assignment,
        images: Images,
        rows: np.ndarray,
        fit: Fit,
        good: np.ndarray,
        kind: str,
        context: Context,
    ) -> None:
        deferred, self.frequencies, self.templates = template_views(images, fit, good, kind)
        self.vectors = np.concatenate(
            list(context.map(deferred.compute, OnDemand(deferred.source, blocks(len(good), _BATCH))))
        )
        self.book = replace(book, since=book.since.copy())
        self.rows = rows[good]
        self.context = context
        self.kind = kind
        self.origins = fit.matches.origins_px[good] / images.box

    def run(self, row_counts: list[int], regroup: bool) -> Assignment:
        book = self.book
        count = len(self.book.kinds)
        is_view = self.book.kinds == self.kind
        movable = (book.labels < 0) | regroup
        known = (book.labels >= 0) & is_view[book.labels]
        earlier = book.labels[known], book.angles_rad[known], count
        centres = class_centres(self.vectors[known], self.frequencies, *earlier)
        offsets = frame_offsets((book.origins - self.origins)[known], *earlier)
        held = np.flatnonzero(
            book[known].counts > regroup * min(_STARVED * known.sum() / count, _FEWEST_LATE - 1)
        )
        if not len(held):  # Nothing of this kind has come so far.
            self.book = book = book if is_view.any() else book.with_classes([self.kind], row_counts[-1])
            book.since[book.kinds == self.kind] = row_counts[-1]
            self._open(movable, np.flatnonzero(book.kinds == self.kind))
            return book

        labels, angles_rad = self._nearest(centres, held)
        cuts = np.union1d(np.take(row_counts, spread_rows(len(row_counts), _CUTS)), row_counts[-_CUTS:])
        arrivals = late_arrivals(self.templates, self.rows, book.since[labels], cuts) * movable
        if np.count_nonzero(arrivals) >= _FEWEST_LATE and count < MAX_CLASSES and self.kind == "particle":
            movable = movable & ~self._open_late(arrivals, movable, centres, held)
        if regroup and movable.sum() > len(views := np.flatnonzero(is_view)):
            rng = np.random.default_rng(self.context.seed)
            vectors = self.vectors[movable]
            centres[views], renewed = regrouped_centres(
                vectors, self.frequencies, centres[views], np.isin(views, held), rng, self.context.map
            )
            self.book.since[views[renewed]] = row_counts[-1]
            offsets[:] = 0
            labels, angles_rad = self._nearest(centres, views)
        moves = offsets[labels] * np.exp(-1j * angles_rad)
        self._enter(movable, labels[movable], angles_rad[movable])
        self.book.origins[movable] += np.column_stack([moves.real, moves.imag])[movable]
        return self.book

    def _open_late(
        self, arrivals: np.ndarray, movable: np.ndarray, centres: np.ndarray, held: np.ndarray
    ) -> np.ndarray:
        """Open classes for the images that have (m,) `arrivals`, and say (m,) which images are in them."""
        late = arrivals > 0
        arrival = int(arrivals.max())
        count = len(self.book.kinds)
        recent = self.rows >= arrival
        # It gets as many classes as it would have had, had it come at this rate from the start.
        wanted = round(late[recent].mean() * np.count_nonzero(self.book.is_view))
        most = min(len(np.unique(self.templates[late])), late.sum() // _LATE_MEMBERS, MAX_CLASSES - count)
        self.book = book = self.book.with_classes(["particle"] * max(min(wanted, most), 1), arrival)
        self._open(late, numbers := np.arange(count, len(book.kinds)))
        # Like images come along whose templates are too small to count as late.
        poses = book.labels[late] - count, book.angles_rad[late]
        centres = np.vstack(
            [centres, class_centres(self.vectors[late], self.frequencies, *poses, len(numbers))]
        )
        labels, angles_rad = self._nearest(centres, np.append(held, numbers))
        alike = movable & recent & (labels >= count)
        self._enter(alike, labels[alike], angles_rad[alike])
        return late | alike

    def _nearest(self, centres: np.ndarray, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(m,) each image's class among those with these numbers, and the angle that lays it there."""
        found = assign(self.vectors, centres[numbers], self.frequencies, False, self.context.map)
        return numbers[found.cells[:, 0]], found.angles_rad

    def _enter(self, chosen: np.ndarray, labels: np.ndarray, angles_rad: np.ndarray) -> None:
        book = self.book
        book.labels[chosen] = labels
        book.angles_rad[chosen] = angles_rad
        book.origins[chosen] = self.origins[chosen]

    def _open(self, chosen: np.ndarray, numbers: np.ndarray) -> None:
        """Share the (m,) chosen images out among the classes with these numbers."""
        crowds = np.bincount(self.templates)[self.templates[chosen]]
        context = self.context
        labels, angles_rad = view_classes(
            self.vectors[chosen], self.frequencies, crowds, len(numbers), context.seed, context.map
        )
        self._enter(chosen, numbers[labels], angles_rad)
