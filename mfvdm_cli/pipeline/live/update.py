"""An update extends the folder's fit to the new rows, links them and adds them to the classes.

While every image is at hand and the set has grown enough, the fit is trained again first.
"""

from dataclasses import replace

import numpy as np

from mfvdm_cli.classes.accumulation import Accumulated, accumulate, accumulate_more
from mfvdm_cli.classes.assigning import (
    class_certainties,
    class_families,
    default_class_count,
    image_verdicts,
    without_verdicts,
)
from mfvdm_cli.classes.assignment import Assignment
from mfvdm_cli.classes.framing import turned_back
from mfvdm_cli.classes.placing import (
    junk_classes,
    placed,
    with_junk_classes,
    with_view_classes,
    without_unused_classes,
)
from mfvdm_cli.classes.running_sums import RunningSums
from mfvdm_cli.classes.summary import summarised
from mfvdm_cli.files.graphs.graph_file import GraphFile
from mfvdm_cli.files.live.state import CannotUpdate, images_path
from mfvdm_cli.files.particles.screening import set_aside_warning
from mfvdm_cli.matching.extend import extend
from mfvdm_cli.matching.fit import Fit
from mfvdm_cli.matching.link import likeliest_partners, link, link_by_components
from mfvdm_cli.matching.poses import EMPTY
from mfvdm_cli.matching.rare import with_rare_molecules
from mfvdm_cli.matching.sampling import rows_to_keep
from mfvdm_cli.pipeline.average import for_every_row, with_doubles
from mfvdm_cli.pipeline.live.step import Graphs, Updated, UpdateStep
from mfvdm_cli.pipeline.neighbors import find_neighbors
from mfvdm_cli.pipeline.prepare import prepare
from mfvdm_cli.pipeline.refine import refine_particles
from mfvdm_cli.preparation.prepared import Prepared
from mfvdm_cli.steerable.pca import principal_components
from mfvdm_cli.store.fits import fit_arrays, pose_arrays, saved_fit
from mfvdm_cli.store.graphs import appended, graph_file_of, without_sample


def updated(step: UpdateStep) -> Updated:
    return _trained_again(step) if step.needs_training else _extended(step)


def _extended(step: UpdateStep) -> Updated:
    """No earlier row changes its class."""
    (local, rows) = step.at_hand()
    runtime = step.runtime
    state = step.state
    graphs = step.graphs
    prepared = replace(local, particles=step.particles, options=step.options.preparing, rows=rows)
    everyone = replace(prepared, rows=np.append(step.old_usable_rows, rows[rows >= step.old_count]))
    places = np.searchsorted(everyone.rows, rows)
    whole = step.earlier_fit(everyone)
    if whole is None:
        raise CannotUpdate(step.folder, "the poses in its refined graph do not go with the edges")
    fit = replace(whole, matches=whole.matches[places])
    if step.particles.count > step.old_count:
        fit = _with_new_rows(step, prepared, fit)
        whole = replace(fit, matches=whole.matches.with_rows(places, fit.matches))
        graphs = _with_new_lists(step, prepared, fit, everyone, whole)

    with runtime.timed("partition"):
        book, verdicts = _grown_book(step, graphs, everyone, whole)
        arrivals = step.arrivals[rows]
        row_counts = state.history.row_counts
        part = placed(
            book[rows], prepared, arrivals, _views(step, fit), verdicts[places], row_counts, False, runtime
        )
        part = _without_unused_classes(step, everyone, part)
    with runtime.timed("averages"):
        unsummed = np.flatnonzero((rows >= step.old_count) | (state.sums is None))
        opened = np.bincount(state.book.labels, minlength=len(part.kinds)) == 0
        images = local.of(unsummed)
        summed = accumulate_more(
            state.sums, images, part[unsummed], opened, fit.filament, step.largest_box, runtime
        )
        # Aligned anew whenever they are summed, earlier rows would come to fit the noise of both halves.
        is_new = (book.labels[rows[unsummed]] < 0) | opened[part.labels[unsummed]]
        summed = summed._replace(assignment=part.with_rows(unsummed[is_new], summed.assignment[is_new]))
    return _concluded(step, graphs, everyone, whole, prepared, book, summed)


def _trained_again(step: UpdateStep) -> Updated:
    """The stages again, from the folder's poses. Classes keep their numbers and the way that they stand."""
    runtime = step.runtime
    options = step.options
    history = step.state.history
    count = step.particles.count
    prepared = prepare(step.source, options.preparing, runtime)
    earlier = None if step.learns_afresh else step.earlier_fit(prepared)
    initial = find_neighbors(prepared, runtime) if earlier is None else _first_graph(step, prepared, earlier)
    refined = refine_particles(prepared, initial, runtime, diffusion=options.diffusion, rounds=options.rounds)
    graphs = Graphs(initial, refined)
    fit = saved_fit(prepared, refined)
    rows = prepared.rows
    assert fit is not None

    with runtime.timed("partition"):
        book, verdicts = _grown_book(step, graphs, prepared, fit)
        book = with_view_classes(
            book, options.classes or default_class_count(len(rows)), verdicts, step.old_arrivals
        )
        part = replace(book[rows], radius=fit.radius_px / prepared.box, doubles=np.zeros(len(rows), bool))
        part = placed(
            part,
            prepared,
            step.arrivals[rows],
            _views(step, fit),
            verdicts,
            history.row_counts,
            True,
            runtime,
        )
        part = _without_unused_classes(step, prepared, part)
    with runtime.timed("averages"):
        sums, poses, conditioning = accumulate(
            prepared,
            part,
            class_certainties(_views(step, fit), part),
            fit.filament,
            step.largest_box,
            runtime,
        )
        held = part.goes_on_from(step.state.book)
        to_signal = conditioning.to_signal
        sums, poses = turned_back(
            poses, sums, to_signal, part.angles_rad, part.is_aligned, held, fit.filament
        )
    everyone = replace(prepared, particles=step.particles)
    result = _concluded(step, graphs, everyone, fit, prepared, book, Accumulated(sums, poses, conditioning))
    history = replace(history, learnt_rows=count, started_rows=history.started_rows if earlier else count)
    return result._replace(state=replace(result.state, history=history))


def _with_new_rows(step: UpdateStep, prepared: Prepared, fit: Fit) -> Fit:
    rows = prepared.rows
    runtime = step.runtime
    old = rows[rows < step.old_count]
    training = rows_to_keep(
        step.arrivals[old], fit.matches[: len(old)], step.state.book.labels[old], runtime.schedule.kept_images
    )
    with runtime.timed("matching"):
        fit = fit.refitted(prepared, training, runtime)
    fresh = np.arange(len(old), len(rows))
    fit = extend(prepared, fit, fresh, runtime)
    return with_rare_molecules(prepared, fit, fresh, len(training), runtime)


def _first_graph(step: UpdateStep, prepared: Prepared, earlier: Fit) -> GraphFile:
    """All images compared afresh, with the poses that training is to go on from."""
    fit = _with_new_rows(step, prepared, earlier)
    mapper = step.runtime.map
    spectra = prepared.spectra
    origins_px = fit.matches.origins_px
    with step.runtime.timed("first graph"):
        pca = principal_components(prepared.basis(fit.radius_px), spectra, origins_px, mapper)
        found = likeliest_partners(pca, spectra, origins_px, prepared.copies, mapper)
    settings = without_sample(step.graphs.initial.settings) | {"templates": fit.count}
    return graph_file_of(prepared, found, origins_px, settings, None, pose_arrays(prepared, fit.matches))


def _with_new_lists(step: UpdateStep, prepared: Prepared, fit: Fit, everyone: Prepared, whole: Fit) -> Graphs:
    """The new rows find their neighbours among the images at hand. The earlier lists stay as they are."""
    (initial, refined) = step.graphs
    runtime = step.runtime
    origins_px = fit.matches.origins_px
    first = int(np.searchsorted(prepared.rows, step.old_count))
    settings = {"templates": fit.count}
    with runtime.timed("first graph"):
        pca = principal_components(prepared.basis(fit.radius_px), prepared.spectra, origins_px, runtime.map)
        is_new = prepared.rows >= step.old_count
        found = link_by_components(prepared, fit, pca, initial.graph.neighbors.shape[1], runtime, is_new)
        extras = pose_arrays(everyone, whole.matches)
        initial = appended(initial, graph_file_of(prepared, found, origins_px, settings, None, extras))
    with runtime.timed("new graph"):
        found = link(prepared, fit, refined.graph.neighbors.shape[1], runtime, first)
        scores = fit.scores(runtime.map)
        extras = fit_arrays(everyone, whole, runtime.map)
        return Graphs(
            initial, appended(refined, graph_file_of(prepared, found, origins_px, settings, scores, extras))
        )


def _views(step: UpdateStep, fit: Fit) -> Fit:
    return without_verdicts(fit) if step.options.keep_junk else fit


def _scores(graphs: Graphs, prepared: Prepared) -> np.ndarray:
    assert graphs.refined.graph.scores is not None
    return graphs.refined.graph.scores[prepared.rows]


def _grown_book(
    step: UpdateStep, graphs: Graphs, everyone: Prepared, fit: Fit
) -> tuple[Assignment, np.ndarray]:
    """The classes with room for the new rows and any new kind of junk, and each image's verdict."""
    count = step.particles.count
    scores = np.maximum(_scores(graphs, everyone), step.options.keep_junk)
    verdicts = image_verdicts(fit, scores, step.runtime.map)
    return with_junk_classes(step.book, verdicts, len(verdicts) < count, step.old_arrivals), verdicts


def _without_unused_classes(step: UpdateStep, everyone: Prepared, placed_rows: Assignment) -> Assignment:
    has_set_aside = len(everyone.rows) < step.particles.count
    return without_unused_classes(placed_rows, len(step.state.book.kinds), has_set_aside)


def _concluded(
    step: UpdateStep,
    graphs: Graphs,
    everyone: Prepared,
    fit: Fit,
    at_hand: Prepared,
    book: Assignment,
    summed: Accumulated,
) -> Updated:
    """Judge the classes, and keep images for the next update. `summed` has the poses of those at hand."""
    runtime = step.runtime
    particles = step.particles
    rows = at_hand.rows
    room = step.runtime.schedule.kept_images
    book = book.with_rows(rows, with_doubles(at_hand, summed, _scores(graphs, at_hand)).assignment)
    usable = book[everyone.rows]
    box = step.options.box or particles.box
    with runtime.timed("averages"):
        summed = summed._replace(assignment=usable)
        certainties = class_certainties(_views(step, fit), usable)
        result = summarised(
            everyone,
            summed,
            _scores(graphs, everyone),
            certainties,
            class_families(fit, usable),
            box,
            fit.filament,
            False,
        )
    if len(set_aside := np.delete(np.arange(particles.count), everyone.rows)):
        runtime.warn(set_aside_warning(particles.tables.rows, set_aside))
    spare = empty if (empty := junk_classes(book)[EMPTY]) >= 0 else result.class_scores.argmin()
    result = for_every_row(everyone, result, usable.origins, int(spare), runtime)
    if step.has_every_image and particles.count <= room:
        rows = np.arange(particles.count)
    else:
        matches = fit.matches[np.searchsorted(everyone.rows, rows)]
        rows = rows[rows_to_keep(step.arrivals[rows], matches, book.labels[rows], room)]
    with runtime.timed("writing"):
        kept = step.state.kept.renewed(particles, rows, images_path(step.folder), runtime.map)
    sums = RunningSums.of(summed.sums, summed.conditioning)
    return Updated(
        replace(step.state, kept=kept, book=replace(book, labels=result.labels), sums=sums), graphs, result
    )
