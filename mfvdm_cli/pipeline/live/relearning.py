"""An update with every image at hand: the stages again, from the folder's poses and classes."""

from dataclasses import replace

import numpy as np

from mfvdm_cli.classes.framing import turned_back
from mfvdm_cli.files.graphs.graph_file import GraphFile
from mfvdm_cli.pipeline.average import aligned_sums, default_class_count
from mfvdm_cli.pipeline.image_graph import graph_file_of, image_order
from mfvdm_cli.pipeline.live.linking import without_sample
from mfvdm_cli.pipeline.live.new_images import matched_to_earlier
from mfvdm_cli.pipeline.live.placing import image_verdicts, placed
from mfvdm_cli.pipeline.live.step import Graphs, Matched, Updated, UpdateStep, poses_of
from mfvdm_cli.pipeline.neighbors import find_neighbors, first_neighbors
from mfvdm_cli.pipeline.prepare import Prepared, prepare
from mfvdm_cli.pipeline.refine import refine_particles
from mfvdm_cli.pipeline.saved_poses import SavedTemplates, pose_arrays, saved_templates
from mfvdm_cli.steerable.pca import principal_components

_RELEARN_GROWTH = 1.25  # fewer new rows hardly move a template; all learning then costs five times the last
_RESTART_GROWTH = 4  # a size and centres that so small a part of the set gave are not worth keeping


def needs_relearning(step: UpdateStep) -> bool:
    if "templates" not in step.graphs.refined.extras:  # an earlier release's
        return True
    count, width = step.particles.count, max(graph.graph.neighbors.shape[1] for graph in step.graphs)
    # Lists that hold all other rows are too short for a larger set.
    is_outgrown = len(step.old_usable_rows) <= width + 1 and count > step.old_count
    return step.has_every_image and (is_outgrown or count >= _RELEARN_GROWTH * step.state.history.learnt_rows)


def relearnt(step: UpdateStep) -> Updated:
    runtime, options, history, count = step.runtime, step.options, step.state.history, step.particles.count
    prepared = prepare(step.source, options.preparing, runtime)
    earlier = None if count >= _RESTART_GROWTH * history.started_rows else step.earlier_templates(prepared)
    initial = find_neighbors(prepared, runtime) if earlier is None else _first_graph(step, prepared, earlier)
    refined = refine_particles(prepared, initial, runtime, diffusion=options.diffusion, rounds=options.rounds)
    named = {"image_order": image_order(step.particles)}  # and not by the kept copies
    graphs = Graphs(*(replace(graph, settings=graph.settings | named) for graph in (initial, refined)))
    saved, rows, radius_px = saved_templates(prepared, refined), prepared.rows, graphs.radius_px(prepared)
    assert saved is not None
    matched = Matched(replace(prepared, particles=step.particles), saved, graphs, np.arange(len(rows)))

    with runtime.timed("partition"):
        verdicts = image_verdicts(saved, graphs.scores[rows])
        book = replace(step.grown_book(verdicts), radius=radius_px / prepared.box)
        if options.classes is None:  # the default grows with the set
            more = default_class_count(len(rows)) - len(book.kinds)
            book = book.with_classes(["particle"] * more, step.old_count)
        book = placed(book, prepared, saved, verdicts, radius_px, history.row_counts, True, runtime)
    with runtime.timed("averages"):
        parts = matched.partition(book)._replace(poses=(poses := poses_of(book, rows, prepared.copies)))
        sums, conditioning = aligned_sums(prepared, parts, graphs.filament, step.largest_box, runtime)
        # The classes were framed afresh, but those that the user has seen keep the way that they stand.
        aligned, held = book.kinds == "particle", book.goes_on_from(step.state.book)
        sums = turned_back(
            poses, sums, conditioning.to_signal, book.angles_rad[rows], aligned, held, graphs.filament
        )
    book.angles_rad[rows], book.origins[rows] = poses.angles_rad, poses.origins
    book.doubles[rows] = prepared.doubles(
        poses.origins * prepared.box, parts.scores, sums.radius * prepared.box
    )
    updated = step.concluded(matched, replace(book, radius=sums.radius), sums, conditioning)
    history = replace(history, learnt_rows=count, started_rows=history.started_rows if earlier else count)
    return updated._replace(state=replace(updated.state, history=history))


def _first_graph(step: UpdateStep, prepared: Prepared, earlier: SavedTemplates) -> GraphFile:
    """All images compared afresh, with the poses that `refine` is to go on from."""
    runtime, radius_px, is_new = (
        step.runtime,
        step.graphs.radius_px(prepared),
        prepared.rows >= step.old_count,
    )
    old, new = np.flatnonzero(~is_new), np.flatnonzero(is_new)
    saved = matched_to_earlier(prepared, earlier, old, new, radius_px, runtime).saved
    origins_px = saved.matches.origins_px
    with runtime.timed("first graph"):
        pca = principal_components(prepared.basis(radius_px), prepared.spectra, origins_px, runtime.map)
        found = first_neighbors(pca, prepared.spectra, origins_px, prepared.copies, runtime)
    settings = without_sample(step.graphs.initial.settings) | {"templates": len(saved.verdicts)}
    return graph_file_of(prepared, found, origins_px, settings, None, pose_arrays(prepared, saved.matches))
