"""Placing new images in the classes of a live run, and opening classes for what has not been seen before.

The parameter `book` is the run's `Assignment`, which is handed on from one update to the next.

A *verdict* says whether a pick is a molecule, or which kind of junk it is, as an index into VERDICTS. EMPTY
is the verdict on bare ice. *Rows* count the picks in their order of arrival, so a number of rows serves as a
time. Images that are *set aside* are unusable, such as blank ones, and were never matched. A class gathers
the picks of several *templates*, which are the references that picks are matched to. See "Class numbers" in
docs/live.md.
"""

from dataclasses import dataclass, replace

import numpy as np

from mfvdm_cli.classes.assigning import estimate_view_vectors, find_view_families
from mfvdm_cli.classes.assignment import MAX_CLASSES, Assignment
from mfvdm_cli.classes.continuity import (
    compute_class_centres,
    find_late_arrivals,
    measure_class_offsets,
    update_class_centres,
)
from mfvdm_cli.classes.partition import (
    choose_junk_kinds,
    cluster_views,
    count_fillable_classes,
    find_host_kinds,
)
from mfvdm_cli.imaging.spectra import spread_rows
from mfvdm_cli.matching.context import Context, Images
from mfvdm_cli.matching.fit import Fit
from mfvdm_cli.matching.junk import SHAPELESS, VERDICTS
from mfvdm_cli.matching.poses import EMPTY, PARTICLE
from mfvdm_cli.parallel import OnDemand, cut_into_blocks
from mfvdm_cli.steerable.clustering import assign

# This many images of a view that arrived late open a class: three for each half set.
_FEWEST_LATE_IMAGES = 6
# Several classes open at once only if each of them gets this many such images.
_LATE_IMAGES_PER_CLASS = 20
# When the images are regrouped, a class restarts if it has at most this part of the mean class's members, and
# also fewer than _FEWEST_LATE_IMAGES.
_STARVED_SHARE = 0.1
# A template is late if it had almost no members before some update. That is tested for this many evenly
# spread updates, and for as many of the latest.
_TESTED_UPDATES = 32
_BATCH_IMAGES = 512


def open_junk_classes(book: Assignment, verdicts: np.ndarray, set_aside: bool, since: int) -> Assignment:
    """Open a class for each kind of junk that now deserves one and has none.

    `verdicts` (m,) are those of all usable images. If others were `set_aside`, they need some class of junk
    to be listed in. The new classes begin after `since` rows.
    """
    _, deserving = choose_junk_kinds(verdicts, len(book.kinds), needs_junk_class=False)
    wanted_kinds = [VERDICTS[kind] for kind in deserving]
    if set_aside and not wanted_kinds and book.is_view.all():
        wanted_kinds = [VERDICTS[EMPTY]]
    missing_kinds = [kind for kind in wanted_kinds if kind not in book.kinds]
    room = MAX_CLASSES - len(book.kinds)
    return book.with_classes(missing_kinds[:room], since)


def open_view_classes(book: Assignment, wanted: int, verdicts: np.ndarray, since: int) -> Assignment:
    """Open classes of molecules until there are `wanted` classes in all, junk included.

    Fewer are opened if the molecules among the (m,) `verdicts` cannot fill them, and none is ever removed.
    The new classes begin after `since` rows.
    """
    junk_class_count = int(np.sum(~book.is_view))
    molecule_count = int(np.sum(verdicts == PARTICLE))
    view_class_count = count_fillable_classes(wanted - junk_class_count, molecule_count)
    missing_count = view_class_count - np.count_nonzero(book.is_view)
    return book.with_classes(["particle"] * missing_count, since)


def find_junk_classes(book: Assignment) -> np.ndarray:
    """Find the class of junk that takes the picks of each verdict.

    Returns (len(VERDICTS),) class numbers, with -1 for picks that go to the classes of molecules. If a kind
    of junk has several classes, this is the last of them.
    """
    junk_labels = np.flatnonzero(~book.is_view)
    # A kind of junk that has no class of its own is hosted by the class of another kind.
    hosts = find_host_kinds([VERDICTS.index(kind) for kind in book.kinds[junk_labels]])
    # A host of -1 selects the appended entry, and so stays -1.
    return np.append(junk_labels, -1)[hosts]


def withdraw_unused_classes(book: Assignment, earlier_classes: int, has_set_aside: bool) -> Assignment:
    """Withdraw the classes that were opened after the first `earlier_classes`, and that no image has joined.

    Images that were set aside need one class of junk, though they are not in the book.
    """
    is_kept = book.counts > 0
    is_kept[:earlier_classes] = True
    junk_labels = np.flatnonzero(~book.is_view)
    if has_set_aside and len(junk_labels) and not is_kept[junk_labels].any():
        is_kept[find_junk_classes(book)[EMPTY]] = True
    # A label of -1 selects the appended entry, and so stays -1.
    new_labels = np.append(np.cumsum(is_kept) - 1, -1).astype(book.labels.dtype)
    return replace(book, labels=new_labels[book.labels], kinds=book.kinds[is_kept], since=book.since[is_kept])


def place_in_classes(
    book: Assignment,
    images: Images,
    rows: np.ndarray,
    fit: Fit,
    verdicts: np.ndarray,
    row_counts: list[int],
    regroup: bool,
    context: Context,
) -> Assignment:
    """Give a class and a pose to each image that has none yet, or with `regroup` to every image.

    `book`, `images`, `fit` and `verdicts` describe the same m images, and `rows` (m,) are their numbers in
    order of arrival. The images that already have a class show where that class lies among the views.
    `row_counts` holds the number of rows that had arrived at the end of each earlier update.
    """
    junk_labels = find_junk_classes(book)[verdicts]
    image_kinds = np.where(junk_labels < 0, "particle", book.kinds[junk_labels])
    is_movable = _find_movable_images(book, regroup)

    for kind in np.setdiff1d(image_kinds[is_movable], SHAPELESS):
        members = np.flatnonzero(image_kinds == kind)
        views = _estimate_views(images, fit, members, rows[members], kind, context)
        book = book.with_rows(members, _place_views(book[members], views, row_counts, regroup))

    # Empty picks and clutter have no shape to align, so they stay as they were picked.
    shapeless = np.flatnonzero(is_movable & np.isin(image_kinds, SHAPELESS))
    as_picked = replace(
        book[shapeless],
        labels=junk_labels[shapeless],
        angles_rad=np.zeros(len(shapeless)),
        origins=images.picks_px[shapeless] / images.box,
    )
    return book.with_rows(shapeless, as_picked)


def _find_movable_images(book: Assignment, regroup: bool) -> np.ndarray:
    """Mark the (m,) images that are to be given a class."""
    if regroup:
        return np.ones(len(book.labels), bool)
    return book.labels < 0


@dataclass(frozen=True)
class _Views:
    """What the fit says about m images that all belong in classes of one kind.

    The functions below take it together with a `book` that holds just these images.
    """

    kind: str
    vectors: np.ndarray  # (m, C) The steerable coefficients of each denoised image, scaled to length 1.
    frequencies: np.ndarray  # (C,) Their angular frequencies.
    templates: np.ndarray  # (m,) The template of each image.
    origins: np.ndarray  # (m, 2) The origins that matching found, in widths of the box.
    arrival_rows: np.ndarray  # (m,) The number of each image in order of arrival.
    context: Context

    def find_nearest_classes(self, centres: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each image's nearest class among `labels`, and the angle that lays it on that class."""
        nearest = assign(
            self.vectors, centres[labels], self.frequencies, mirrors=False, mapper=self.context.map
        )
        return labels[nearest.cells[:, 0]], nearest.angles_rad


def _estimate_views(
    images: Images, fit: Fit, members: np.ndarray, arrival_rows: np.ndarray, kind: str, context: Context
) -> _Views:
    """Compute the view vectors of the images at the indices `members`, and gather what goes with them."""
    families = find_view_families(images, fit, members, kind, context.map)
    deferred_vectors, frequencies, templates = estimate_view_vectors(images, fit, members, kind, families)
    sources = OnDemand(deferred_vectors.source, cut_into_blocks(len(members), _BATCH_IMAGES))
    vectors = np.concatenate(list(context.map(deferred_vectors.compute, sources)))
    origins = fit.matches.origins_px[members] / images.box
    return _Views(kind, vectors, frequencies, templates, origins, arrival_rows, context)


def _place_views(book: Assignment, views: _Views, row_counts: list[int], regroup: bool) -> Assignment:
    """Do the work of `place_in_classes` for the images of one kind."""
    class_count = len(book.kinds)
    is_of_kind = book.kinds == views.kind
    kind_labels = np.flatnonzero(is_of_kind)
    is_movable = _find_movable_images(book, regroup)
    has_class = (book.labels >= 0) & is_of_kind[book.labels]
    known = book[has_class]

    populated_labels = _find_populated_classes(known, regroup)
    if not len(populated_labels):
        return _start_kind(book, views, is_movable, row_counts[-1])

    centres = compute_class_centres(
        views.vectors[has_class], views.frequencies, known.labels, known.angles_rad, class_count
    )
    origin_changes = known.origins - views.origins[has_class]
    class_offsets = measure_class_offsets(origin_changes, known.labels, known.angles_rad, class_count)
    labels, angles_rad = views.find_nearest_classes(centres, populated_labels)

    if views.kind == "particle" and class_count < MAX_CLASSES:
        cuts = _choose_tested_updates(row_counts)
        # For an image of a late template, this is the row from which that template has members. Else it is 0.
        late_from_rows = find_late_arrivals(views.templates, views.arrival_rows, book.since[labels], cuts)
        late_from_rows[~is_movable] = 0
        if np.count_nonzero(late_from_rows) >= _FEWEST_LATE_IMAGES:
            book, is_placed = _open_late_classes(
                book, views, late_from_rows, is_movable, centres, populated_labels
            )
            is_movable = is_movable & ~is_placed

    if regroup and is_movable.sum() > len(kind_labels):
        centres[kind_labels], is_restarted = update_class_centres(
            views.vectors[is_movable],
            views.frequencies,
            centres[kind_labels],
            np.isin(kind_labels, populated_labels),
            np.random.default_rng(views.context.seed),
            views.context.map,
        )
        book = _restart_classes(book, kind_labels[is_restarted], row_counts[-1])
        labels, angles_rad = views.find_nearest_classes(centres, kind_labels)
        # Regrouped classes are centred in their boxes afresh, so their earlier offsets no longer apply.
        class_offsets[:] = 0

    book = _enter_images(book, views, is_movable, labels[is_movable], angles_rad[is_movable])
    # Centring has moved each class within its box, and a new member has to move with it.
    shifts = class_offsets[labels] * np.exp(-1j * angles_rad)
    origins = book.origins.copy()
    origins[is_movable] += np.column_stack([shifts.real, shifts.imag])[is_movable]
    return replace(book, origins=origins)


def _find_populated_classes(known: Assignment, regroup: bool) -> np.ndarray:
    """List the classes that have enough members among the `known` images to show where they lie."""
    too_few = 0.0
    if regroup:
        too_few = min(_STARVED_SHARE * len(known.labels) / len(known.kinds), _FEWEST_LATE_IMAGES - 1)
    return np.flatnonzero(known.counts > too_few)


def _choose_tested_updates(row_counts: list[int]) -> np.ndarray:
    """Choose the ends of earlier updates at which a template is tested for having newly arrived."""
    evenly_spread = np.take(row_counts, spread_rows(len(row_counts), _TESTED_UPDATES))
    return np.union1d(evenly_spread, row_counts[-_TESTED_UPDATES:])


def _start_kind(book: Assignment, views: _Views, is_movable: np.ndarray, since: int) -> Assignment:
    """Draw the classes of a kind afresh, because none of them has members to show where it lies."""
    if not (book.kinds == views.kind).any():
        book = book.with_classes([views.kind], since)
    labels = np.flatnonzero(book.kinds == views.kind)
    book = _restart_classes(book, labels, since)
    return _cluster_into_classes(book, views, is_movable, labels)


def _open_late_classes(
    book: Assignment,
    views: _Views,
    late_from_rows: np.ndarray,
    is_movable: np.ndarray,
    centres: np.ndarray,
    populated_labels: np.ndarray,
) -> tuple[Assignment, np.ndarray]:
    """Open classes for the views that arrived late, and put their images in them.

    `late_from_rows` (m,) comes from `find_late_arrivals`, and `centres` (K, C) are those of the present
    classes. Returns the new book, and an (m,) mask of the images that are in the new classes.
    """
    is_late = late_from_rows > 0
    arrival_row = int(late_from_rows.max())
    is_recent = views.arrival_rows >= arrival_row
    old_class_count = len(book.kinds)

    # The late views get as many classes as they would have had, had they come at this rate from the start.
    deserved_count = round(is_late[is_recent].mean() * np.count_nonzero(book.is_view))
    late_template_count = len(np.unique(views.templates[is_late]))
    fillable_count = is_late.sum() // _LATE_IMAGES_PER_CLASS
    room = MAX_CLASSES - old_class_count
    new_class_count = max(min(deserved_count, late_template_count, fillable_count, room), 1)
    book = book.with_classes(["particle"] * new_class_count, arrival_row)
    new_labels = np.arange(old_class_count, len(book.kinds))
    book = _cluster_into_classes(book, views, is_late, new_labels)

    # Other recent images join if a new class is their nearest. Their templates may be too small to count as
    # late by themselves.
    new_centres = compute_class_centres(
        views.vectors[is_late],
        views.frequencies,
        book.labels[is_late] - old_class_count,
        book.angles_rad[is_late],
        len(new_labels),
    )
    all_centres = np.vstack([centres, new_centres])
    labels, angles_rad = views.find_nearest_classes(all_centres, np.append(populated_labels, new_labels))
    is_joining = is_movable & is_recent & (labels >= old_class_count)
    book = _enter_images(book, views, is_joining, labels[is_joining], angles_rad[is_joining])
    return book, is_late | is_joining


def _cluster_into_classes(
    book: Assignment, views: _Views, is_chosen: np.ndarray, labels: np.ndarray
) -> Assignment:
    """Cluster the images marked in `is_chosen` (m,) into the classes that have these `labels`."""
    template_sizes = np.bincount(views.templates)[views.templates[is_chosen]]
    context = views.context
    clusters, angles_rad = cluster_views(
        views.vectors[is_chosen], views.frequencies, template_sizes, len(labels), context.seed, context.map
    )
    return _enter_images(book, views, is_chosen, labels[clusters], angles_rad)


def _enter_images(
    book: Assignment, views: _Views, is_chosen: np.ndarray, labels: np.ndarray, angles_rad: np.ndarray
) -> Assignment:
    """Give the chosen images these classes and angles, and the origins that matching found for them."""
    entered = replace(book[is_chosen], labels=labels, angles_rad=angles_rad, origins=views.origins[is_chosen])
    return book.with_rows(is_chosen, entered)


def _restart_classes(book: Assignment, labels: np.ndarray, since: int) -> Assignment:
    """Record that the classes with these `labels` begin again, after `since` rows."""
    starts = book.since.copy()
    starts[labels] = since
    return replace(book, since=starts)
