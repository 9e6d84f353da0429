"""Converting between the order of the table and the order in which its rows arrived.

A table may gain rows anywhere, lose some and be sorted again. An update works in the order of arrival, in
which the earlier rows come first and the new rows last, so it can treat the table as if it had only grown.
Its outputs are then put back into the order of the table.
"""

from dataclasses import asdict, replace
from pathlib import Path

import numpy as np

from mfvdm_cli.classes.result import Classification
from mfvdm_cli.files.graphs.graph_file import GraphFile, read_graph
from mfvdm_cli.files.identity import digest_image_order
from mfvdm_cli.files.live.kept_images import KeptImages
from mfvdm_cli.files.live.removed_rows import RemovedRows
from mfvdm_cli.files.live.state import LiveState
from mfvdm_cli.files.live.taken_rows import Comparison, take_particle_rows
from mfvdm_cli.files.particles.source import Particles
from mfvdm_cli.pipeline.live.step import Graphs, UpdateResult, UpdateStep
from mfvdm_cli.pipeline.run import RunOptions
from mfvdm_cli.runtime.context import Runtime
from mfvdm_cli.store.graphs import find_usable_rows, restrict_to_rows
from mfvdm_cli.store.record import INITIAL, REFINED

# Removed images may linger in a class's sums up to this share of it, and then all classes are summed again.
# That reads every stack, which at this share costs some twenty images for each one that was removed.
MAX_LINGERING_SHARE = 0.05


def set_up_update(
    folder: Path,
    state: LiveState,
    cached_images: KeptImages,
    comparison: Comparison,
    particles: Particles,
    options: RunOptions,
    runtime: Runtime,
) -> UpdateStep:
    """Read the folder's graphs, take the removed rows out, and put the table into the order of arrival.

    `comparison` says where the table `particles` has the rows of `state`. `cached_images` covers only the
    rows that stay. A new row that the folder had once before gets its class and pose back.
    """
    with runtime.timed("reading"):
        initial = read_graph(folder / INITIAL)
        refined = read_graph(folder / REFINED)
    staying_graph_rows = state.places[comparison.staying]
    graphs = Graphs(
        initial=restrict_to_rows(initial, staying_graph_rows),
        refined=restrict_to_rows(refined, staying_graph_rows),
    )

    # An image that was set aside has no pose to remember, and is in no class's sums.
    is_removed = comparison.places < 0
    is_removed_member = is_removed & np.isin(state.places, find_usable_rows(refined))
    removed = state.removed.with_more(state.taken.images[is_removed_member], state.book[is_removed_member])
    # The remembered poses are of no use for a stack that now holds other images.
    removed = removed.without_stacks(comparison.rewritten)
    state = _drop_removed_rows(state, cached_images, comparison.staying, is_removed_member)
    new_images = comparison.now.images[comparison.new]
    assignment, still_removed = removed.returned(state.book, new_images)

    arrived_so_far = state.history.row_counts[-1]
    new_arrivals = arrived_so_far + np.arange(len(new_images))
    return UpdateStep(
        folder=folder,
        state=replace(state, removed=still_removed),
        graphs=graphs,
        particles=take_particle_rows(particles, _list_table_rows_by_arrival(comparison)),
        arrivals=np.append(state.arrivals, new_arrivals),
        assignment=assignment,
        options=options,
        runtime=runtime,
    )


def restore_table_order(
    step: UpdateStep, result: UpdateResult, comparison: Comparison, particles: Particles
) -> UpdateResult:
    """Put the graphs and the classification of an update into the order of the table `particles`.

    The state stays in the order of arrival, and notes where each of its rows is in the outputs.
    """
    table_rows = _list_table_rows_by_arrival(comparison)
    state = replace(
        _renew_removed_rows(step, result.state),
        taken=comparison.now[table_rows],
        arrivals=step.arrivals,
        places=table_rows,
    )
    order = np.argsort(table_rows)
    graphs = Graphs(
        initial=_reorder_graph(result.graphs.initial, order, particles),
        refined=_reorder_graph(result.graphs.refined, order, particles),
    )
    return UpdateResult(state, graphs, _reorder_classification(result.classification, order))


def _list_table_rows_by_arrival(comparison: Comparison) -> np.ndarray:
    """List the (n,) rows of the table in the order of their arrival."""
    return np.append(comparison.places[comparison.staying], comparison.new)


def _drop_removed_rows(
    state: LiveState, cached_images: KeptImages, staying: np.ndarray, is_removed_member: np.ndarray
) -> LiveState:
    """Reduce the state to the `staying` rows. `is_removed_member` marks the others that are in the sums.

    Their images cannot be subtracted, because the sums do not tell which half set an image is in, nor up to
    which Fourier ring. So the sums are dropped, to be made again, if that needs no stack or if too much of
    some class would be stale. Otherwise the removed images linger in them.
    """
    assignment = state.book[staying]
    sums = state.sums
    lingering_counts = state.lingering + state.book[is_removed_member].counts
    if is_removed_member.any():
        has_every_image = len(cached_images.rows) == len(staying)
        if has_every_image:
            # The duplicates will be found again, since the better pick of a pair may have gone.
            assignment = replace(assignment, doubles=np.zeros(len(staying), bool))
        summed_counts = lingering_counts + assignment.counts
        is_too_stale = lingering_counts > MAX_LINGERING_SHARE * summed_counts
        if has_every_image or is_too_stale.any():
            sums = None
            lingering_counts = np.zeros_like(lingering_counts)
    return replace(
        state,
        taken=state.taken[staying],
        arrivals=state.arrivals[staying],
        places=state.places[staying],
        kept=cached_images,
        book=assignment,
        sums=sums,
        lingering=lingering_counts,
    )


def _renew_removed_rows(step: UpdateStep, state: LiveState) -> LiveState:
    """Bring what the `state` after an update remembers of removed rows into line with its classes."""
    earlier_class_count = len(state.lingering)
    added_class_count = len(state.book.kinds) - earlier_class_count
    lingering_counts = np.pad(state.lingering, (0, added_class_count))
    if step.relearns:
        # All classes were centred, turned and summed again, so nothing of the removed rows holds any more.
        return replace(state, lingering=np.zeros_like(lingering_counts), removed=RemovedRows.none())
    # An empty class is centred and turned anew when it refills, and poses from before that are of no use.
    was_empty = step.state.book.counts == 0
    has_refilled = was_empty & (state.book.counts[:earlier_class_count] > 0)
    removed = state.removed[~has_refilled[state.removed.labels]]
    return replace(state, lingering=lingering_counts, removed=removed)


def _reorder_graph(graph_file: GraphFile, order: np.ndarray, particles: Particles) -> GraphFile:
    """Reorder a graph's rows, and record that it now belongs to the table `particles`."""
    table_settings = {"image_order": digest_image_order(particles), "reading": asdict(particles.options)}
    graph_file = replace(graph_file, source=particles.path, settings=graph_file.settings | table_settings)
    return restrict_to_rows(graph_file, order)


def _reorder_classification(classification: Classification, order: np.ndarray) -> Classification:
    assert classification.doubles is not None and classification.micrograph_measures is not None
    return replace(
        classification,
        labels=classification.labels[order],
        psi_deg=classification.psi_deg[order],
        origins_angstrom=classification.origins_angstrom[order],
        particle_scores=classification.particle_scores[order],
        doubles=classification.doubles[order],
        micrograph_measures=classification.micrograph_measures[order],
    )
