"""Placing images in a folder's classes, opening classes for what is new, and adding to the sums."""

import numpy as np

from mfvdm_cli.classes.alignment import Poses, align_and_sum, first_sums
from mfvdm_cli.classes.continuity import (
    ClassBook,
    class_centres,
    frame_offsets,
    late_arrivals,
    regrouped_centres,
)
from mfvdm_cli.classes.framing import framed
from mfvdm_cli.classes.half_sums import HalfSums
from mfvdm_cli.classes.partition import junk_labels, view_classes
from mfvdm_cli.classes.running_sums import RunningSums, summed
from mfvdm_cli.imaging.conditioning import Conditioning
from mfvdm_cli.imaging.fourier import half_disc
from mfvdm_cli.imaging.spectra import Spectra, spread_rows
from mfvdm_cli.matching.junk import VERDICTS, pick_verdicts
from mfvdm_cli.matching.poses import EMPTY, PARTICLE
from mfvdm_cli.parallel import OnDemand, blocks
from mfvdm_cli.pipeline.average import MAX_CLASSES, next_box
from mfvdm_cli.pipeline.grouped_poses import template_views
from mfvdm_cli.pipeline.prepare import Prepared, finer_spectra
from mfvdm_cli.pipeline.saved_poses import SavedTemplates
from mfvdm_cli.runtime.context import Runtime
from mfvdm_cli.steerable.clustering import assign

_FEWEST_LATE = 6  # images that open a class: three for each half set
_LATE_MEMBERS = 20  # for each further class that opens with it
_STARVED = 0.1  # of an even share of the images, up to _FEWEST_LATE: such a class starts again
_BATCH = 512
_CUTS = 32  # earlier updates at which a template is tested for being late


def with_junk_classes(book: ClassBook, verdicts: np.ndarray, set_aside: bool, since: int) -> ClassBook:
    """With a class for each kind of junk that has more than a trace in the (m,) verdicts of all images."""
    wanted = [VERDICTS[kind] for kind in junk_labels(verdicts, len(book.kinds), False)[1]]
    if set_aside and not wanted and (book.kinds == "particle").all():
        wanted = [VERDICTS[EMPTY]]
    missing = [kind for kind in wanted if kind not in book.kinds]
    return book.with_classes(missing[: MAX_CLASSES - len(book.kinds)], since)


def junk_classes(book: ClassBook) -> np.ndarray:
    """(len(VERDICTS),) the class for each verdict, or -1 for none. Rarer kinds join the last junk class."""
    junk = np.flatnonzero(book.kinds != "particle")
    classes = np.full(len(VERDICTS), junk[-1] if len(junk) else -1)
    classes[[VERDICTS.index(kind) for kind in book.kinds[junk]]], classes[PARTICLE] = junk, -1
    return classes


def image_verdicts(saved: SavedTemplates, scores: np.ndarray) -> np.ndarray:
    """(m,) places in VERDICTS."""
    return np.where(scores < 0.5, pick_verdicts(saved.matches, saved.verdicts), PARTICLE)


def placed(
    book: ClassBook,
    prepared: Prepared,
    saved: SavedTemplates,
    verdicts: np.ndarray,
    radius_px: float,
    row_counts: list[int],
    regroup: bool,
    runtime: Runtime,
) -> ClassBook:
    """Give the prepared images that lack a class one, and a pose; with `regroup`, all of them.

    The images that have a class show where it lies. The arrays of `book` are changed in place.
    """
    rows, junk = prepared.rows, junk_classes(book)[verdicts]
    movable = (book.labels[rows] < 0) | regroup
    good = np.flatnonzero(junk < 0)
    if movable[good].any():
        deferred, frequencies, templates = template_views(prepared, prepared.basis(radius_px), saved, good)
        sources = OnDemand(deferred.source, blocks(len(good), _BATCH))
        vectors = np.concatenate(list(runtime.map(deferred.compute, sources)))
        views = _Views(rows[good], vectors, frequencies, templates, runtime)
        book = views.place(
            book, movable[good], saved.matches.origins_px[good] / prepared.box, row_counts, regroup
        )
    # Junk stays as it was picked: aligned, its noise would add up to a phantom of the molecule.
    bad = movable & (junk >= 0)
    book.labels[rows[bad]], book.angles_rad[rows[bad]] = junk[bad], 0
    book.origins[rows[bad]] = prepared.picks_px[bad] / prepared.box
    return book


class _Views:
    """Images that show a molecule: their (m,) rows, (m, C) view vectors and (m,) best templates."""

    def __init__(
        self,
        rows: np.ndarray,
        vectors: np.ndarray,
        frequencies: np.ndarray,
        templates: np.ndarray,
        runtime: Runtime,
    ) -> None:
        self.rows, self.vectors, self.frequencies, self.templates = rows, vectors, frequencies, templates
        self.runtime = runtime

    def place(
        self, book: ClassBook, movable: np.ndarray, origins: np.ndarray, row_counts: list[int], regroup: bool
    ) -> ClassBook:
        """`origins` (m, 2) are those of matching, in widths of the box."""
        rows, count, is_view = self.rows, len(book.kinds), book.kinds == "particle"
        known = (book.labels[rows] >= 0) & is_view[book.labels[rows]]
        earlier = book.labels[rows[known]], book.angles_rad[rows[known]], count
        centres = class_centres(self.vectors[known], self.frequencies, *earlier)
        offsets = frame_offsets((book.origins[rows] - origins)[known], *earlier)
        sizes = np.bincount(earlier[0], minlength=count)
        held = np.flatnonzero(sizes > regroup * min(_STARVED * known.sum() / count, _FEWEST_LATE - 1))
        if not len(held):  # all was junk so far
            book = book if is_view.any() else book.with_classes(["particle"], row_counts[-1])
            numbers = np.flatnonzero(book.kinds == "particle")
            book.since[numbers] = row_counts[-1]
            self._open(book, movable, origins, numbers)
            return book

        labels, angles_rad = self._nearest(centres, held)
        cuts = np.union1d(np.take(row_counts, spread_rows(len(row_counts), _CUTS)), row_counts[-_CUTS:])
        arrivals = late_arrivals(self.templates, rows, book.since[labels], cuts) * movable
        if np.count_nonzero(arrivals) >= _FEWEST_LATE and count < MAX_CLASSES:
            book, late = self._with_late_classes(book, arrivals, movable, origins, centres, held)
            movable = movable & ~late
        if regroup and movable.sum() > len(views := np.flatnonzero(is_view)):
            rng, vectors = np.random.default_rng(self.runtime.seed), self.vectors[movable]
            centres[views], renewed = regrouped_centres(
                vectors, self.frequencies, centres[views], np.isin(views, held), rng, self.runtime.map
            )
            book.since[views[renewed]], offsets[:] = row_counts[-1], 0
            labels, angles_rad = self._nearest(centres, views)
        moves = offsets[labels] * np.exp(-1j * angles_rad)
        self._enter(book, movable, labels, angles_rad, origins + np.column_stack([moves.real, moves.imag]))
        return book

    def _with_late_classes(
        self,
        book: ClassBook,
        arrivals: np.ndarray,
        movable: np.ndarray,
        origins: np.ndarray,
        centres: np.ndarray,
        held: np.ndarray,
    ) -> tuple[ClassBook, np.ndarray]:
        """Classes for the images that have (m,) `arrivals`, and (m,) which images are in them."""
        late, arrival, count = arrivals > 0, int(arrivals.max()), len(book.kinds)
        recent = self.rows >= arrival
        # As many classes as it would have had, had it come at this rate from the start.
        wanted = round(late[recent].mean() * np.count_nonzero(book.kinds == "particle"))
        most = min(len(np.unique(self.templates[late])), late.sum() // _LATE_MEMBERS, MAX_CLASSES - count)
        book = book.with_classes(["particle"] * max(min(wanted, most), 1), arrival)
        self._open(book, late, origins, numbers := np.arange(count, len(book.kinds)))
        # Its like on templates too small to count as late come along.
        poses = book.labels[self.rows[late]] - count, book.angles_rad[self.rows[late]]
        centres = np.vstack(
            [centres, class_centres(self.vectors[late], self.frequencies, *poses, len(numbers))]
        )
        labels, angles_rad = self._nearest(centres, np.append(held, numbers))
        alike = movable & recent & (labels >= count)
        self._enter(book, alike, labels, angles_rad, origins)
        return book, late | alike

    def _nearest(self, centres: np.ndarray, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(m,) each image's class among those with these numbers, and the angle that lays it there."""
        found = assign(self.vectors, centres[numbers], self.frequencies, False, self.runtime.map)
        return numbers[found.cells[:, 0]], found.angles_rad

    def _enter(
        self,
        book: ClassBook,
        chosen: np.ndarray,
        labels: np.ndarray,
        angles_rad: np.ndarray,
        origins: np.ndarray,
    ) -> None:
        rows = self.rows[chosen]
        book.labels[rows], book.angles_rad[rows] = labels[chosen], angles_rad[chosen]
        book.origins[rows] = origins[chosen]

    def _open(self, book: ClassBook, chosen: np.ndarray, origins: np.ndarray, numbers: np.ndarray) -> None:
        """Share the (m,) chosen images out among the classes with these numbers."""
        rows, crowds = self.rows[chosen], np.bincount(self.templates)[self.templates[chosen]]
        labels, book.angles_rad[rows] = view_classes(
            self.vectors[chosen], self.frequencies, crowds, len(numbers), self.runtime.seed, self.runtime.map
        )
        book.labels[rows], book.origins[rows] = numbers[labels], origins[chosen]


def added_to_sums(
    earlier: RunningSums | None,
    prepared: Prepared,
    poses: Poses,
    book: ClassBook,
    opened: np.ndarray,
    filament: bool,
    largest_box: int,
    runtime: Runtime,
) -> tuple[HalfSums, Conditioning]:
    """The sums with the prepared images, whose `poses` first step towards their classes' averages.

    The (K,) `opened` classes are new, and are centred and stood upright.
    """
    count, radius, aligned = len(book.kinds), book.radius, book.kinds == "particle"
    spectra: Spectra = prepared.spectra
    conditioning, opened = prepared.conditioning, opened & aligned & np.isin(np.arange(count), poses.labels)
    if opened.any():
        sums = first_sums(spectra, poses, count, radius, runtime.map)
        framed(poses, sums, conditioning.to_signal, opened, filament)
    while True:
        before = [] if earlier is None else [earlier.conditioned(conditioning, count, radius)]
        unseen = (
            [first_sums(spectra, poses, count, radius, runtime.map)] if opened.any() or not before else []
        )
        gains = prepared.compared_rings(half_disc(spectra.box).ring_count)
        added = align_and_sum(spectra, poses, summed(before + unseen), aligned, gains, runtime.map)
        sums = summed([*before, added])
        box = next_box(sums, aligned, largest_box)
        if earlier is not None and spectra.box < earlier.box:
            box = earlier.box
        if box == spectra.box:
            return sums, conditioning
        spectra = finer_spectra(prepared, box, radius, runtime)
        conditioning = spectra.conditioning
