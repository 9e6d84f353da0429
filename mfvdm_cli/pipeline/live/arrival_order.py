"""Between the order of the table, which the outputs have, and that of arrival, in which an update works.

In the order of arrival, the rows that stay come first and new rows last, whatever the table has done.
"""

from dataclasses import asdict, replace
from pathlib import Path

import numpy as np

from mfvdm_cli.files.graphs.graph_file import read_graph
from mfvdm_cli.files.identity import image_order
from mfvdm_cli.files.live.kept_images import KeptImages
from mfvdm_cli.files.live.removed_rows import RemovedRows
from mfvdm_cli.files.live.state import LiveState
from mfvdm_cli.files.live.taken_rows import Comparison, some_rows
from mfvdm_cli.files.particles.source import Particles
from mfvdm_cli.pipeline.live.step import Graphs, Updated, UpdateStep
from mfvdm_cli.pipeline.run import RunOptions
from mfvdm_cli.runtime.context import Runtime
from mfvdm_cli.store.graphs import among_rows, usable_rows
from mfvdm_cli.store.record import INITIAL, REFINED

# Of a class's sum. Summing again reads every stack, and so costs some twenty images for each one removed.
MOST_LINGERING = 0.05
_BY_ROW = "labels", "psi_deg", "origins_angstrom", "particle_scores", "doubles"  # of a Classification


def arrival_order(found: Comparison) -> np.ndarray:
    """(n,) the table's rows in the order of their arrival."""
    return np.append(found.places[found.staying], found.new)


def step_in_arrival_order(
    folder: Path,
    state: LiveState,
    kept: KeptImages,
    found: Comparison,
    particles: Particles,
    options: RunOptions,
    runtime: Runtime,
) -> UpdateStep:
    """The folder as if it had never had the removed rows, and the table as if it had only grown.

    `kept` are the images of the staying rows.
    """
    with runtime.timed("reading"):
        initial = read_graph(folder / INITIAL)
        refined = read_graph(folder / REFINED)
    is_leaving = (found.places < 0) & np.isin(state.places, usable_rows(refined))
    graphs = Graphs(*(among_rows(graph, state.places[found.staying]) for graph in (initial, refined)))
    removed = state.removed.with_more(state.taken.images[is_leaving], state.book[is_leaving])
    state = _without_removed(state, kept, found.staying, is_leaving)
    book, removed = removed.without_stacks(found.rewritten).returned(state.book, found.now.images[found.new])
    arrivals = np.append(state.arrivals, state.history.row_counts[-1] + np.arange(len(found.new)))
    ordered = some_rows(particles, arrival_order(found))
    return UpdateStep(
        folder, replace(state, removed=removed), graphs, ordered, arrivals, book, options, runtime
    )


def _without_removed(
    state: LiveState, kept: KeptImages, staying: np.ndarray, is_leaving: np.ndarray
) -> LiveState:
    """`is_leaving` (n,) marks those of the other rows whose images are in the sums.

    They cannot be subtracted: the sums do not tell which half an image is in, nor up to which ring. So the
    sums are dropped, to be made again, if that reads no stack or if too much of one would be stale.
    """
    book = state.book[staying]
    sums = state.sums
    lingering = state.lingering + state.book[is_leaving].counts
    if is_leaving.any():
        if has_every_image := len(kept.rows) == len(staying):
            book = replace(book, doubles=np.zeros(len(staying), bool))  # The better pick may have gone.
        if has_every_image or (lingering > MOST_LINGERING * (lingering + book.counts)).any():
            sums = None
            lingering = np.zeros_like(lingering)
    rows = {
        "taken": state.taken[staying],
        "arrivals": state.arrivals[staying],
        "places": state.places[staying],
    }
    return replace(state, book=book, kept=kept, sums=sums, lingering=lingering, **rows)  # type: ignore[arg-type]


def in_table_order(step: UpdateStep, updated: Updated, found: Comparison, particles: Particles) -> Updated:
    """The outputs for the table as it is now, and a state that knows each row's place in them."""
    (state, graphs, classification) = updated
    places = arrival_order(found)
    lingering = np.pad(state.lingering, (0, len(state.book.kinds) - len(state.lingering)))
    # A remembered pose is of no use once its class has been framed again, as an empty one is when it refills.
    is_reframed = (step.state.book.counts == 0) & (state.book.counts[: len(state.lingering)] > 0)
    removed = state.removed[~is_reframed[state.removed.labels]]
    if step.needs_training:  # All classes were framed and summed again.
        removed = RemovedRows.none()
        lingering = np.zeros_like(lingering)
    state = replace(state, taken=found.now[places], arrivals=step.arrivals, places=places)
    state = replace(state, lingering=lingering, removed=removed)
    rows = np.argsort(places)
    named = {"image_order": image_order(particles), "reading": asdict(particles.options)}
    initial, refined = (
        among_rows(replace(graph, source=particles.path, settings=graph.settings | named), rows)
        for graph in graphs
    )
    by_row = {name: getattr(classification, name)[rows] for name in _BY_ROW}
    return Updated(state, Graphs(initial, refined), replace(classification, **by_row))
