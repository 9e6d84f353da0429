"""The computation of one update, which either adds the new rows to the classes or relearns from all rows.

*Adding* matches the new rows to the folder's templates, links them into the graphs and adds them to the sums
of the classes. *Relearning* runs the stages again on all rows, and keeps the numbers of the classes. See
"What an update does" in docs/live.md. All rows here are in the order of their arrival.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mfvdm_cli.calibration.faults import MicrographMeasures
from mfvdm_cli.classes.accumulation import Accumulated, accumulate, accumulate_more
from mfvdm_cli.classes.assigning import (
    choose_class_count,
    clear_verdicts,
    find_class_families,
    get_image_verdicts,
    measure_class_certainties,
)
from mfvdm_cli.classes.assignment import Assignment
from mfvdm_cli.classes.framing import turn_classes_back
from mfvdm_cli.classes.placing import (
    find_junk_classes,
    open_junk_classes,
    open_view_classes,
    place_in_classes,
    withdraw_unused_classes,
)
from mfvdm_cli.classes.result import Classification
from mfvdm_cli.classes.running_sums import RunningSums
from mfvdm_cli.classes.summary import summarise_classes
from mfvdm_cli.files.graphs.graph_file import GraphFile
from mfvdm_cli.files.live.state import CannotUpdate, locate_image_cache
from mfvdm_cli.files.particles.screening import set_aside_warning
from mfvdm_cli.matching.discovery import add_new_templates
from mfvdm_cli.matching.extend import extend, find_lost_centres
from mfvdm_cli.matching.fit import Fit
from mfvdm_cli.matching.link import find_likeliest_partners, link, link_by_components
from mfvdm_cli.matching.poses import EMPTY
from mfvdm_cli.matching.sampling import choose_rows_to_keep
from mfvdm_cli.matching.verdict.judging import judge_picks
from mfvdm_cli.pipeline.average import finish_classification, mark_duplicates
from mfvdm_cli.pipeline.calibrate import calibrate, check_magnification
from mfvdm_cli.pipeline.live.step import Graphs, UpdateResult, UpdateStep
from mfvdm_cli.pipeline.neighbors import find_neighbors
from mfvdm_cli.pipeline.prepare import prepare
from mfvdm_cli.pipeline.refine import refine_particles
from mfvdm_cli.preparation.prepared import Prepared
from mfvdm_cli.steerable.pca import find_principal_components
from mfvdm_cli.store.fits import (
    encode_fit,
    encode_pick_measures,
    encode_poses,
    load_border_log_odds,
    load_saved_fit,
)
from mfvdm_cli.store.graphs import append_new_rows, build_graph_file, forget_search_sample
from mfvdm_cli.store.measures import correct_as_in_graph, encode_micrograph_measures, load_micrograph_measures


class _FittedImages(NamedTuple):
    """Some rows of the table, and a fit that has the poses of just those rows.

    An update works with two of these. `at_hand` has the cached and the new images. `usable` has every row
    that was not set aside. It serves only to number the rows and to hold their poses: its spectra must not be
    read, because they are still those of the images at hand.
    """

    images: Prepared
    fit: Fit

    @property
    def rows(self) -> np.ndarray:
        return self.images.rows


def compute_update(step: UpdateStep) -> UpdateResult:
    """Compute the graphs, the classes and the state after an update, all in the order of arrival.

    Images are added to the folder's cache on the way, but no result is written.
    """
    if step.relearns:
        return _relearn(step)
    return _add_new_rows(step)


def _add_new_rows(step: UpdateStep) -> UpdateResult:
    """Add the new rows to the fit, the graphs and the classes. No earlier row changes its class."""
    # `subset` numbers the images at hand from 0, as reading them at another box needs. `images` has the same
    # spectra under their rows in the whole table.
    uncorrected, rows = step.prepare_images_at_hand()
    new_rows = rows[rows >= step.old_count]
    earlier_measures = load_micrograph_measures(step.graphs.refined)[rows[rows < step.old_count]]

    def number_by_table(subset: Prepared) -> Prepared:
        return replace(subset, particles=step.particles, options=step.options.preparing, rows=rows)

    # The new rows are matched as their table describes them, and only then can be measured and corrected.
    earlier_corrections = np.pad(earlier_measures.corrections, ((0, len(new_rows)), (0, 0)))
    subset = uncorrected.with_transfer_errors(earlier_corrections)
    images = number_by_table(subset)
    usable_images = replace(images, rows=np.append(step.old_usable_rows, new_rows))
    indices_at_hand = np.searchsorted(usable_images.rows, rows)

    usable_fit = step.load_earlier_fit(usable_images)
    if usable_fit is None:
        raise CannotUpdate(step.folder, "the poses in its refined graph do not go with the edges")
    fit = replace(usable_fit, matches=usable_fit.matches[indices_at_hand])
    at_hand = _FittedImages(images, fit)
    usable = _FittedImages(usable_images, usable_fit)
    graphs = step.graphs
    if step.particles.count > step.old_count:
        fit = _match_new_rows(step, images, fit)
        subset, fit, measures = calibrate(uncorrected, fit, step.runtime, earlier_measures)
        images = number_by_table(subset)
        usable_fit = replace(fit, matches=usable_fit.matches.with_rows(indices_at_hand, fit.matches))
        at_hand = _FittedImages(images, fit)
        usable = _FittedImages(replace(images, rows=usable.rows), usable_fit)
        graphs = _link_new_rows(step, at_hand, usable, measures)

    with step.runtime.timed("partition"):
        assignment, verdicts = _open_junk_classes(step, graphs, usable)
        placement = _place_in_classes(
            step, assignment[rows], at_hand, usable, verdicts[indices_at_hand], regroup=False
        )
    with step.runtime.timed("averages"):
        summed = _add_to_sums(step, subset, at_hand, assignment, placement)
    return _finish_update(step, graphs, at_hand, usable, assignment, summed)


def _relearn(step: UpdateStep) -> UpdateResult:
    """Run the stages again on all rows. The classes keep their numbers and their orientation in the box."""
    runtime = step.runtime
    options = step.options
    images = prepare(step.cached_particles, options.preparing, runtime)
    earlier_fit = None if step.relearns_from_scratch else step.load_earlier_fit(images)
    if earlier_fit is None:
        initial = find_neighbors(images, runtime)
    else:
        initial = _rebuild_first_graph(step, images, earlier_fit)
    refined = refine_particles(images, initial, runtime, diffusion=options.diffusion, rounds=options.rounds)
    graphs = Graphs(initial, refined)
    images = correct_as_in_graph(images, refined)
    fit = load_saved_fit(images, refined)
    assert fit is not None
    # Every usable image is at hand here. The two sets differ only in the box of their particles.
    at_hand = _FittedImages(images, fit)
    usable = _FittedImages(replace(images, particles=step.particles), fit)

    with runtime.timed("partition"):
        assignment, verdicts = _open_junk_classes(step, graphs, usable)
        class_count = options.classes or choose_class_count(len(images.rows))
        assignment = open_view_classes(assignment, class_count, verdicts, step.old_arrival_count)
        # The particle's radius has been measured again, and the duplicates will be found again.
        placement = replace(
            assignment[images.rows],
            radius=fit.radius_px / images.box,
            doubles=np.zeros(len(images.rows), bool),
        )
        placement = _place_in_classes(step, placement, at_hand, usable, verdicts, regroup=True)
    with runtime.timed("averages"):
        summed = _sum_in_earlier_orientations(step, at_hand, placement)
    result = _finish_update(step, graphs, at_hand, usable, assignment, summed)

    history = replace(step.state.history, learnt_rows=step.particles.count)
    if earlier_fit is None:
        history = replace(history, started_rows=step.particles.count)
    return result._replace(state=replace(result.state, history=history))


def _match_new_rows(step: UpdateStep, images: Prepared, fit: Fit) -> Fit:
    """Find the poses of the new rows among `images`, which come last. `fit` has those of the earlier rows.

    The templates are first computed again from the earlier images. New rows that fit none of them, or that
    were taken for junk but prove to be a rare molecule, may then get templates of their own.
    """
    runtime = step.runtime
    old_rows = images.rows[images.rows < step.old_count]
    training_indices = choose_rows_to_keep(
        step.arrivals[old_rows],
        fit.matches[: len(old_rows)],
        step.state.book.labels[old_rows],
        runtime.schedule.kept_images,
    )
    with runtime.timed("matching"):
        fit = fit.refitted(images, training_indices, runtime)
    new_indices = np.arange(len(old_rows), len(images.rows))
    fit = extend(images, fit, new_indices, runtime)
    fit = find_lost_centres(images, fit, new_indices, runtime)
    return add_new_templates(images, fit, new_indices, len(training_indices), runtime)


def _rebuild_first_graph(step: UpdateStep, images: Prepared, earlier_fit: Fit) -> GraphFile:
    """Compare all images anew, and give the graph the folder's poses for the training to go on from."""
    images, fit, measures = calibrate(images, _match_new_rows(step, images, earlier_fit), step.runtime)
    check_magnification(images, fit, step.runtime)
    mapper = step.runtime.map
    origins_px = fit.matches.origins_px
    with step.runtime.timed("first graph"):
        pca = find_principal_components(images.basis(fit.radius_px), images.spectra, origins_px, mapper)
        neighbors = find_likeliest_partners(pca, images.spectra, origins_px, images.copies, mapper)
    settings = forget_search_sample(step.graphs.initial.settings) | {"templates": fit.count}
    extras = encode_poses(images, fit.matches) | encode_micrograph_measures(images, measures)
    return build_graph_file(images, neighbors, origins_px, settings, extras=extras)


def _link_new_rows(
    step: UpdateStep, at_hand: _FittedImages, usable: _FittedImages, measures: MicrographMeasures
) -> Graphs:
    """Give the new rows neighbours among the images at hand, in both graphs. Earlier rows keep theirs.

    `measures` are those of the images at hand.
    """
    initial, refined = step.graphs
    images, fit = at_hand
    runtime = step.runtime
    origins_px = fit.matches.origins_px
    settings = {"templates": fit.count}
    measure_arrays = encode_micrograph_measures(images, measures, earlier=refined)

    with runtime.timed("first graph"):
        pca = find_principal_components(images.basis(fit.radius_px), images.spectra, origins_px, runtime.map)
        is_new = images.rows >= step.old_count
        list_length = initial.graph.neighbors.shape[1]
        neighbors = link_by_components(images, fit, pca, list_length, runtime, is_new)
        extras = encode_poses(usable.images, usable.fit.matches) | measure_arrays
        initial = append_new_rows(
            initial, build_graph_file(images, neighbors, origins_px, settings, extras=extras)
        )
    scores, pick_measures = judge_picks(images, fit, runtime)
    with runtime.timed("new graph"):
        first_new_index = int(np.searchsorted(images.rows, step.old_count))
        list_length = refined.graph.neighbors.shape[1]
        neighbors = link(images, fit, scores, list_length, runtime, first_new_index)
        extras = encode_fit(usable.images, usable.fit, runtime.map) | measure_arrays
        extras |= encode_pick_measures(images, pick_measures, earlier=refined)
        refined = append_new_rows(
            refined, build_graph_file(images, neighbors, origins_px, settings, scores, extras)
        )
    return Graphs(initial, refined)


def _apply_keep_junk(step: UpdateStep, fit: Fit) -> Fit:
    """Return the fit that sorts images into classes. With `--keep-junk`, every template counts as a view."""
    return clear_verdicts(fit) if step.options.keep_junk else fit


def _get_scores(graphs: Graphs, rows: np.ndarray) -> np.ndarray:
    assert graphs.refined.graph.scores is not None
    return graphs.refined.graph.scores[rows]


def _open_junk_classes(
    step: UpdateStep, graphs: Graphs, usable: _FittedImages
) -> tuple[Assignment, np.ndarray]:
    """Open a class for each kind of junk that is new.

    Returns the assignment of all n rows with those classes, and the (m,) verdicts on the usable images.
    """
    scores = _get_scores(graphs, usable.rows)
    if step.options.keep_junk:
        scores = np.ones_like(scores)
    verdicts = get_image_verdicts(usable.fit, scores, step.runtime.map)
    has_set_aside = len(usable.rows) < step.particles.count
    return open_junk_classes(step.assignment, verdicts, has_set_aside, step.old_arrival_count), verdicts


def _place_in_classes(
    step: UpdateStep,
    placement: Assignment,
    at_hand: _FittedImages,
    usable: _FittedImages,
    verdicts: np.ndarray,
    *,
    regroup: bool,
) -> Assignment:
    """Give a class and a pose to each image at hand that lacks them or, with `regroup`, to every one.

    `placement` and `verdicts` have a row for each image at hand. A class that this update has opened is
    withdrawn again if no image joins it.
    """
    placement = place_in_classes(
        placement,
        at_hand.images,
        step.arrivals[at_hand.rows],
        _apply_keep_junk(step, at_hand.fit),
        verdicts,
        step.state.history.row_counts,
        regroup,
        step.runtime,
    )
    earlier_class_count = len(step.state.book.kinds)
    has_set_aside = len(usable.rows) < step.particles.count
    return withdraw_unused_classes(placement, earlier_class_count, has_set_aside)


def _add_to_sums(
    step: UpdateStep, subset: Prepared, at_hand: _FittedImages, assignment: Assignment, placement: Assignment
) -> Accumulated:
    """Align the images that are not yet in the sums of their classes, and add them.

    `assignment` has all n rows as they were before this update, and `placement` has the images at hand as
    they are now. The result holds the poses of the images at hand.
    """
    state = step.state
    rows = at_hand.rows
    first_unsummed_row = 0 if state.sums is None else step.old_count
    unsummed = np.flatnonzero(rows >= first_unsummed_row)
    was_empty = np.bincount(state.book.labels, minlength=len(placement.kinds)) == 0
    summed = accumulate_more(
        state.sums,
        subset.of(unsummed),
        placement[unsummed],
        was_empty,
        at_hand.fit.filament,
        step.largest_box,
        step.runtime,
    )
    # A row that had a pose keeps it, unless its class was empty and has been centred and turned anew. If it
    # took a new pose whenever it was summed, it would come to fit the noise of both half sets.
    had_no_class = assignment.labels[rows[unsummed]] < 0
    takes_new_pose = had_no_class | was_empty[placement.labels[unsummed]]
    placement = placement.with_rows(unsummed[takes_new_pose], summed.assignment[takes_new_pose])
    return summed._replace(assignment=placement)


def _sum_in_earlier_orientations(
    step: UpdateStep, at_hand: _FittedImages, placement: Assignment
) -> Accumulated:
    """Sum all classes anew, and turn each class that goes on back to the orientation that the user knows."""
    images, fit = at_hand
    certainties = measure_class_certainties(_apply_keep_junk(step, fit), placement)
    sums, poses, conditioning = accumulate(
        images, placement, certainties, fit.filament, step.largest_box, step.runtime
    )
    goes_on = placement.goes_on_from(step.state.book)
    sums, poses = turn_classes_back(
        poses, sums, conditioning.to_signal, placement.angles_rad, placement.is_aligned, goes_on, fit.filament
    )
    return Accumulated(sums, poses, conditioning)


def _finish_update(
    step: UpdateStep,
    graphs: Graphs,
    at_hand: _FittedImages,
    usable: _FittedImages,
    assignment: Assignment,
    summed: Accumulated,
) -> UpdateResult:
    """Enter the new poses, compute and judge the averages, and cache images for the next update.

    `assignment` has all n rows, and `summed` has the new classes and poses of the images at hand.
    """
    placement = mark_duplicates(at_hand.images, summed, _get_scores(graphs, at_hand.rows))
    assignment = assignment.with_rows(at_hand.rows, placement)
    classification = _make_classification(step, graphs, usable, assignment, summed)

    rows_to_cache = _choose_rows_to_cache(step, at_hand, usable, assignment)
    with step.runtime.timed("writing"):
        cached_images = step.state.kept.renewed(
            step.particles, rows_to_cache, locate_image_cache(step.folder), step.runtime.map
        )
    state = replace(
        step.state,
        kept=cached_images,
        book=replace(assignment, labels=classification.labels),  # Rows that were set aside now have a class.
        sums=RunningSums.of(summed.sums, summed.conditioning),
    )
    return UpdateResult(state, graphs, classification)


def _make_classification(
    step: UpdateStep, graphs: Graphs, usable: _FittedImages, assignment: Assignment, summed: Accumulated
) -> Classification:
    """Turn the sums into averages, resolutions and verdicts. The classes stay in their order."""
    runtime = step.runtime
    particles = step.particles
    members = assignment[usable.rows]
    scores = _get_scores(graphs, usable.rows)
    with runtime.timed("averages"):
        certainties = measure_class_certainties(_apply_keep_junk(step, usable.fit), members)
        classification = summarise_classes(
            usable.images,
            summed._replace(assignment=members),
            scores,
            certainties,
            find_class_families(usable.fit, members, scores),
            step.options.box or particles.box,
            usable.fit.filament,
            best_first=False,
            border_log_odds=load_border_log_odds(graphs.refined),
        )
    set_aside_rows = np.delete(np.arange(particles.count), usable.rows)
    if len(set_aside_rows):
        runtime.warn(set_aside_warning(particles.tables.rows, set_aside_rows))
    # Those rows join the class that takes empty ice or, if there is none, the worst class.
    set_aside_class = find_junk_classes(assignment)[EMPTY]
    if set_aside_class < 0:
        set_aside_class = classification.class_scores.argmin()
    return finish_classification(
        usable.images, classification, members.origins, int(set_aside_class), graphs.refined, runtime
    )


def _choose_rows_to_cache(
    step: UpdateStep, at_hand: _FittedImages, usable: _FittedImages, assignment: Assignment
) -> np.ndarray:
    """Choose all rows if they fit into the cache, or else some at hand from every template and class."""
    capacity = step.runtime.schedule.kept_images
    if step.has_every_image and step.particles.count <= capacity:
        return np.arange(step.particles.count)
    rows = at_hand.rows
    matches = usable.fit.matches[np.searchsorted(usable.rows, rows)]
    return rows[choose_rows_to_keep(step.arrivals[rows], matches, assignment.labels[rows], capacity)]
