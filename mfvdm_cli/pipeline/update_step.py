"""One update's computation: new rows are added to what there is, or everything is learnt again with them."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mfvdm_cli.classes.alignment import Poses
from mfvdm_cli.classes.continuity import ClassBook
from mfvdm_cli.classes.half_sums import HalfSums
from mfvdm_cli.classes.result import Classification
from mfvdm_cli.classes.running_sums import RunningSums
from mfvdm_cli.files.graphs.graph_file import GraphFile
from mfvdm_cli.files.limits import MIN_BOX
from mfvdm_cli.files.live.state import CannotUpdate, LiveState, images_path
from mfvdm_cli.files.live.taken_rows import some_rows
from mfvdm_cli.files.particles.screening import set_aside_warning
from mfvdm_cli.files.particles.source import ImageReader, Particles
from mfvdm_cli.imaging.conditioning import Conditioning
from mfvdm_cli.matching.poses import EMPTY, Matches
from mfvdm_cli.parallel import blocks
from mfvdm_cli.pipeline.average import aligned_sums, default_class_count, finished, judged_classes
from mfvdm_cli.pipeline.grouped_poses import Partition, class_certainties
from mfvdm_cli.pipeline.image_graph import graph_file_of, image_order
from mfvdm_cli.pipeline.learners import LEARNING_IMAGES
from mfvdm_cli.pipeline.neighbors import find_neighbors, first_neighbors
from mfvdm_cli.pipeline.prepare import SMALLEST_BOX, Prepared, prepare
from mfvdm_cli.pipeline.refine import refine_particles
from mfvdm_cli.pipeline.run import REFINED, RunOptions
from mfvdm_cli.pipeline.saved_poses import SavedTemplates, pose_arrays, saved_templates
from mfvdm_cli.pipeline.update_classes import (
    added_to_sums,
    image_verdicts,
    junk_classes,
    placed,
    with_junk_classes,
)
from mfvdm_cli.pipeline.update_graphs import extended_graphs
from mfvdm_cli.pipeline.update_sample import rows_to_keep
from mfvdm_cli.pipeline.update_templates import matched_to_earlier
from mfvdm_cli.runtime.context import Runtime
from mfvdm_cli.steerable.pca import principal_components

KEPT_IMAGES = LEARNING_IMAGES
_RELEARN_GROWTH = 1.25  # fewer new rows hardly move a template; so all learning costs five times the last
_RESTART_GROWTH = 4  # size and centres that so small a part of the set gave are not worth keeping
_BATCH = 256


class Updated(NamedTuple):
    state: LiveState
    graphs: tuple[GraphFile, GraphFile]  # the first and the refined
    classification: Classification


@dataclass
class UpdateStep:
    folder: Path
    state: LiveState
    graphs: tuple[GraphFile, GraphFile]
    particles: Particles  # all rows
    options: RunOptions
    runtime: Runtime

    def updated(self) -> Updated:
        count, history, refined = self.particles.count, self.state.history, self.graphs[1]
        # Lists that hold all other rows are too short for a larger set.
        is_tiny = len(self._old_usable) <= max(graph.graph.neighbors.shape[1] for graph in self.graphs) + 1
        has_grown = count >= _RELEARN_GROWTH * history.learnt_rows or (is_tiny and count > self._old)
        at_hand = self._old <= KEPT_IMAGES and (
            self.state.sums is None or len(self.state.kept.rows) == self._old
        )
        if "templates" not in refined.extras or (has_grown and at_hand):
            return self._relearnt(from_scratch=count >= _RESTART_GROWTH * history.started_rows)
        return self._added()

    @property
    def _old(self) -> int:
        return len(self.state.taken)

    @cached_property
    def _old_usable(self) -> np.ndarray:
        return np.flatnonzero(self.graphs[1].graph.neighbors[:, 0] >= 0)

    @cached_property
    def _source(self) -> Particles:
        """All rows, of which only the new ones, and at a plain run's first update all, are read from stacks."""
        return self.state.kept.in_place_of_stacks(self.particles, images_path(self.folder))

    def _radius_px(self, prepared: Prepared, graph_file: GraphFile) -> float:
        return min(
            graph_file.settings["diameter_angstrom"] / 2 / prepared.pixel_size_angstrom, prepared.box / 2
        )

    def _with_new_rows(self, prepared: Prepared) -> SavedTemplates | None:
        """The folder's templates, with matches for the prepared rows; the new ones' are unknown."""
        is_new = prepared.rows >= self._old
        saved = saved_templates(replace(prepared, rows=prepared.rows[~is_new]), self.graphs[1])
        unknown = Matches.unknown(prepared.picks_px[is_new])
        return saved and saved._replace(matches=Matches.joined([saved.matches, unknown]))

    def _relearnt(self, from_scratch: bool) -> Updated:
        """With every image at hand: the stages again, from the folder's poses and classes."""
        runtime, options, count = self.runtime, self.options, self.particles.count
        prepared = prepare(self._source, options.preparing, runtime)
        earlier = None if from_scratch else self._with_new_rows(prepared)
        initial = (
            find_neighbors(prepared, runtime) if earlier is None else self._first_graph(prepared, earlier)
        )
        refined = refine_particles(
            prepared, initial, runtime, diffusion=options.diffusion, rounds=options.rounds
        )
        saved, radius_px = saved_templates(prepared, refined), self._radius_px(prepared, refined)
        assert saved is not None and refined.graph.scores is not None
        scores, rows = refined.graph.scores[prepared.rows], prepared.rows
        with runtime.timed("partition"):
            verdicts = image_verdicts(saved, scores)
            book = self._book(verdicts)
            if options.classes is None:  # the default grows with the set
                book = book.with_classes(
                    ["particle"] * (default_class_count(len(rows)) - len(book.kinds)), self._old
                )
            book = placed(
                book, prepared, saved, verdicts, radius_px, self.state.history.row_counts, True, runtime
            )
            parts = self._parts(replace(book, radius=radius_px / prepared.box), prepared, saved, refined)
        with runtime.timed("averages"):
            largest_box = min(options.box or self._source.box, self._source.box)
            sums, conditioning = aligned_sums(
                prepared, parts, self._is_filament(prepared, refined), largest_box, runtime
            )
        book.angles_rad[rows], book.origins[rows] = parts.poses.angles_rad, parts.poses.origins
        book.doubles[rows] = prepared.doubles(
            book.origins[rows] * prepared.box, scores, sums.radius * prepared.box
        )
        named = {"image_order": image_order(self.particles)}  # and not by the kept copies
        initial, refined = (replace(graph, settings=graph.settings | named) for graph in (initial, refined))
        history = self.state.history
        history = replace(
            history, learnt_rows=count, started_rows=count if earlier is None else history.started_rows
        )
        state = replace(self.state, history=history, book=replace(book, radius=sums.radius))
        everyone = replace(prepared, particles=self.particles)
        return self._result(
            state, (initial, refined), everyone, saved, np.arange(len(rows)), parts, sums, conditioning
        )

    def _first_graph(self, prepared: Prepared, earlier: SavedTemplates) -> GraphFile:
        """All images compared afresh, with the poses that `refine` is to go on from."""
        runtime, initial = self.runtime, self.graphs[0]
        radius_px, is_new = self._radius_px(prepared, self.graphs[1]), prepared.rows >= self._old
        saved = matched_to_earlier(
            prepared, earlier, np.flatnonzero(~is_new), np.flatnonzero(is_new), radius_px, runtime
        ).saved
        origins_px = saved.matches.origins_px
        with runtime.timed("first graph"):
            pca = principal_components(prepared.basis(radius_px), prepared.spectra, origins_px, runtime.map)
            found = first_neighbors(pca, prepared.spectra, origins_px, prepared.copies, runtime)
        settings = initial.settings | {"templates": len(saved.verdicts)}
        return graph_file_of(
            prepared, found, origins_px, settings, None, pose_arrays(prepared, saved.matches)
        )

    def _added(self) -> Updated:
        """The new rows meet the kept images' templates and classes. No earlier row changes its class."""
        runtime, state, graphs, old = self.runtime, self.state, self.graphs, self._old
        new = self._usable_new_rows()
        at_hand = (
            self._old_usable if state.sums is None else np.intersect1d(self._old_usable, state.kept.rows)
        )
        working = np.append(at_hand, new)
        local = self._prepared_as_before(working)
        # The same images as rows of the whole table; and all usable rows, of which most have no image here.
        prepared = replace(
            local, particles=self.particles, options=self.options.preparing, rows=working[local.rows]
        )
        rows, fresh = prepared.rows, np.flatnonzero(prepared.rows >= old)
        everyone = replace(prepared, rows=np.append(self._old_usable, rows[fresh]))
        places, saved = np.searchsorted(everyone.rows, rows), self._with_new_rows(everyone)
        if saved is None:
            raise CannotUpdate(self.folder, f"the poses in {REFINED} do not go with its edges")
        radius_px, known = self._radius_px(prepared, graphs[1]), np.flatnonzero(rows < old)
        if self.particles.count > old:
            earlier, labels = saved._replace(matches=saved.matches[places]), state.book.labels[rows[known]]
            teachers = rows_to_keep(rows[known], earlier.matches[known], labels, KEPT_IMAGES)
            extended = matched_to_earlier(prepared, earlier, teachers, fresh, radius_px, runtime)
            saved.matches.assign(places, extended.saved.matches)
            saved = extended.saved._replace(matches=saved.matches)
            graphs = extended_graphs(graphs, prepared, extended, everyone, saved, radius_px, runtime)
        scores = graphs[1].graph.scores
        assert scores is not None
        with runtime.timed("partition"):
            verdicts = image_verdicts(saved, scores[everyone.rows])
            book, here = self._book(verdicts), saved._replace(matches=saved.matches[places])
            book = placed(
                book, prepared, here, verdicts[places], radius_px, state.history.row_counts, False, runtime
            )
        with runtime.timed("averages"):
            chosen = np.arange(len(rows)) if state.sums is None else fresh
            poses = _poses(book, rows[chosen], prepared.copies[chosen])
            opened = np.bincount(state.book.labels, minlength=len(book.kinds)) == 0
            part = replace(local, rows=local.rows[chosen], spectra=local.spectra[chosen])
            filament = self._is_filament(prepared, graphs[1])
            largest_box = min(self.options.box or self._source.box, self._source.box)
            sums, conditioning = added_to_sums(
                state.sums, part, poses, book, opened, filament, largest_box, runtime
            )
            book.angles_rad[rows[chosen]], book.origins[rows[chosen]] = poses.angles_rad, poses.origins
            book.doubles[rows] |= prepared.doubles(
                book.origins[rows] * prepared.box, scores[rows], book.radius * prepared.box
            )
        parts = self._parts(book, everyone, saved, graphs[1])
        return self._result(
            replace(state, book=book), graphs, everyone, saved, places, parts, sums, conditioning
        )

    def _usable_new_rows(self) -> np.ndarray:
        rows = np.arange(self._old, self.particles.count)
        readers = [self.particles.images[rows[block]] for block in blocks(len(rows), _BATCH)]
        with self.runtime.timed("preparation"):
            return rows[np.concatenate([np.zeros(0, bool), *self.runtime.map(_usable, readers, "Reading")])]

    def _prepared_as_before(self, rows: np.ndarray) -> Prepared:
        """At the box and the diameter that the templates were learnt with."""
        settings, source = self.graphs[1].settings, self._source
        width_angstrom = source.box * source.pixel_size_angstrom
        options = replace(
            self.options.preparing,
            working_box=max(settings["matching_box"], SMALLEST_BOX),
            diameter_angstrom=float(
                np.clip(settings["diameter_angstrom"], width_angstrom / 16, width_angstrom)
            ),
        )
        return prepare(some_rows(source, rows), options, self.runtime)

    def _is_filament(self, prepared: Prepared, refined: GraphFile) -> bool:
        return refined.settings.get("filament") is True or prepared.helical_psi_deg is not None

    def _book(self, verdicts: np.ndarray) -> ClassBook:
        """With room for the new rows, and classes for the junk among the (m,) verdicts of all usable ones."""
        count = self.particles.count
        return with_junk_classes(self.state.book.grown(count), verdicts, len(verdicts) < count, self._old)

    def _parts(
        self, book: ClassBook, everyone: Prepared, saved: SavedTemplates, refined: GraphFile
    ) -> Partition:
        rows, scores = everyone.rows, refined.graph.scores
        assert scores is not None
        views = np.flatnonzero(book.kinds[book.labels[rows]] == "particle")
        basis = everyone.basis(self._radius_px(everyone, refined))
        certainties = class_certainties(
            everyone, basis, saved, views, book.labels[rows[views]], len(book.kinds)
        )
        return Partition(
            _poses(book, rows, everyone.copies), book.kinds, scores[rows], book.radius, certainties
        )

    def _result(
        self,
        state: LiveState,
        graphs: tuple[GraphFile, GraphFile],
        everyone: Prepared,
        saved: SavedTemplates,
        at_hand: np.ndarray,
        parts: Partition,
        sums: HalfSums,
        conditioning: Conditioning,
    ) -> Updated:
        """Judge the classes, and keep images for the next update from the `at_hand` among `everyone`."""
        runtime, particles, book = self.runtime, self.particles, state.book
        box, doubles = self.options.box or particles.box, book.doubles[everyone.rows]
        with runtime.timed("averages"):
            result = judged_classes(everyone, parts, sums, conditioning, box, doubles, best_first=False)
        if len(set_aside := np.setdiff1d(np.arange(particles.count), everyone.rows)):
            runtime.warn(set_aside_warning(particles.tables.rows, set_aside))
            worst = junk_classes(book)[EMPTY]
            book.labels[set_aside] = worst if worst >= 0 else result.class_scores.argmin()
        result = finished(
            replace(result, labels=book.labels), particles, self._is_filament(everyone, graphs[1]), runtime
        )
        rows = everyone.rows[at_hand]
        if particles.count <= KEPT_IMAGES and (state.sums is None or len(state.kept.rows) == self._old):
            rows = np.arange(particles.count)
        else:
            rows = rows[rows_to_keep(rows, saved.matches[at_hand], book.labels[rows], KEPT_IMAGES)]
        with runtime.timed("writing"):
            kept = state.kept.renewed(particles, rows, images_path(self.folder), runtime.map)
        return Updated(replace(state, kept=kept, sums=RunningSums.of(sums, conditioning)), graphs, result)


def _poses(book: ClassBook, rows: np.ndarray, copies: np.ndarray) -> Poses:
    return Poses(book.labels[rows], book.angles_rad[rows], book.origins[rows], copies)


def _usable(reader: ImageReader) -> np.ndarray:
    return reader.read(np.arange(len(reader)), MIN_BOX)[1]
