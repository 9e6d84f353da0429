"""An update in which new rows meet the kept images' templates and classes. No earlier row changes class."""

from dataclasses import replace

import numpy as np

from mfvdm_cli.files.limits import MIN_BOX
from mfvdm_cli.files.live.state import CannotUpdate
from mfvdm_cli.files.live.taken_rows import some_rows
from mfvdm_cli.files.particles.source import ImageReader
from mfvdm_cli.parallel import blocks
from mfvdm_cli.pipeline.live.linking import extended_graphs
from mfvdm_cli.pipeline.live.new_images import matched_to_earlier
from mfvdm_cli.pipeline.live.placing import added_to_sums, image_verdicts, placed
from mfvdm_cli.pipeline.live.sample import rows_to_keep
from mfvdm_cli.pipeline.live.step import Graphs, Matched, Updated, UpdateStep, poses_of
from mfvdm_cli.pipeline.prepare import SMALLEST_BOX, Prepared, prepare
from mfvdm_cli.pipeline.result_files import allowed_diameter_angstrom
from mfvdm_cli.pipeline.run import REFINED

_BATCH = 256


def added(step: UpdateStep) -> Updated:
    runtime, state, old = step.runtime, step.state, step.old_usable_rows
    working = np.append(
        old if state.sums is None else np.intersect1d(old, state.kept.rows), _usable_new_rows(step)
    )
    local = _prepared_as_before(step, working)
    rows = working[local.rows]
    prepared = replace(local, particles=step.particles, options=step.options.preparing, rows=rows)
    everyone, saved, graphs, places = matched = _matched(step, prepared)

    with runtime.timed("partition"):
        verdicts = image_verdicts(saved, graphs.scores[everyone.rows])
        here, radius_px = saved._replace(matches=saved.matches[places]), graphs.radius_px(prepared)
        book, cuts = step.grown_book(verdicts), state.history.row_counts
        book = placed(book, prepared, here, verdicts[places], radius_px, cuts, False, runtime)
    with runtime.timed("averages"):
        unsummed = np.flatnonzero((rows >= step.old_count) | (state.sums is None))
        poses = poses_of(book, rows[unsummed], prepared.copies[unsummed])
        part = replace(local, rows=local.rows[unsummed], spectra=local.spectra[unsummed])
        opened = np.bincount(state.book.labels, minlength=len(book.kinds)) == 0
        sums, conditioning = added_to_sums(
            state.sums, part, poses, book, opened, graphs.filament, step.largest_box, runtime
        )
    book.angles_rad[rows[unsummed]], book.origins[rows[unsummed]] = poses.angles_rad, poses.origins
    origins_px = book.origins[rows] * prepared.box
    book.doubles[rows] |= prepared.doubles(origins_px, graphs.scores[rows], book.radius * prepared.box)
    return step.concluded(matched, book, sums, conditioning)


def _usable(reader: ImageReader) -> np.ndarray:
    return reader.read(np.arange(len(reader)), MIN_BOX)[1]


def _usable_new_rows(step: UpdateStep) -> np.ndarray:
    """Found beforehand, since `prepare` would name the others by their places among the images at hand."""
    rows = np.arange(step.old_count, step.particles.count)
    readers = [step.particles.images[rows[block]] for block in blocks(len(rows), _BATCH)]
    with step.runtime.timed("preparation"):
        return rows[np.concatenate([np.zeros(0, bool), *step.runtime.map(_usable, readers, "Reading")])]


def _prepared_as_before(step: UpdateStep, rows: np.ndarray) -> Prepared:
    """These rows as a set of their own, at the box and the diameter that the templates were learnt with."""
    settings, source = step.graphs.refined.settings, step.source
    options = replace(
        step.options.preparing,
        working_box=max(settings["matching_box"], SMALLEST_BOX),
        diameter_angstrom=allowed_diameter_angstrom(settings["diameter_angstrom"], source),
    )
    return prepare(some_rows(source, rows), options, step.runtime)


def _matched(step: UpdateStep, prepared: Prepared) -> Matched:
    """Poses and neighbours for the new ones among the prepared rows."""
    rows, graphs = prepared.rows, step.graphs
    first = int(np.searchsorted(rows, step.old_count))
    everyone = replace(prepared, rows=np.append(step.old_usable_rows, rows[first:]))
    places, saved = np.searchsorted(everyone.rows, rows), step.earlier_templates(everyone)
    if saved is None:
        raise CannotUpdate(step.folder, f"the poses in {REFINED} do not go with its edges")
    if step.particles.count > step.old_count:
        earlier, radius_px = saved._replace(matches=saved.matches[places]), graphs.radius_px(prepared)
        teachers = rows_to_keep(rows[:first], earlier.matches[:first], step.state.book.labels[rows[:first]])
        fresh = np.arange(first, len(rows))
        extended = matched_to_earlier(prepared, earlier, teachers, fresh, radius_px, step.runtime)
        saved.matches.assign(places, extended.saved.matches)
        saved = extended.saved._replace(matches=saved.matches)
        graphs = Graphs(
            *extended_graphs(graphs, prepared, extended, everyone, saved, radius_px, step.runtime)
        )
    return Matched(everyone, saved, graphs, places)
