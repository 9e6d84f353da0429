"""What both ways of updating share: the folder's state before, and the last steps to its new results."""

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
from mfvdm_cli.files.live.state import LiveState, images_path
from mfvdm_cli.files.particles.screening import set_aside_warning
from mfvdm_cli.files.particles.source import Particles
from mfvdm_cli.imaging.conditioning import Conditioning
from mfvdm_cli.matching.poses import EMPTY, Matches
from mfvdm_cli.pipeline.average import finished, judged_classes
from mfvdm_cli.pipeline.grouped_poses import Partition, class_certainties
from mfvdm_cli.pipeline.live import sample
from mfvdm_cli.pipeline.live.placing import junk_classes, with_junk_classes
from mfvdm_cli.pipeline.prepare import Prepared
from mfvdm_cli.pipeline.run import RunOptions
from mfvdm_cli.pipeline.saved_poses import SavedTemplates, saved_templates
from mfvdm_cli.runtime.context import Runtime


class Graphs(NamedTuple):
    initial: GraphFile
    refined: GraphFile

    @property
    def scores(self) -> np.ndarray:
        """(n,) of every row."""
        assert self.refined.graph.scores is not None
        return self.refined.graph.scores

    @property
    def filament(self) -> bool:
        return self.refined.settings.get("filament") is True

    def radius_px(self, prepared: Prepared) -> float:
        """The particle's, as the templates were learnt."""
        radius_px = self.refined.settings["diameter_angstrom"] / 2 / prepared.pixel_size_angstrom
        return float(np.clip(radius_px, 2, prepared.box / 2))


class Updated(NamedTuple):
    state: LiveState
    graphs: Graphs
    classification: Classification


class Matched(NamedTuple):
    """All usable rows, old and new. Only some need have their images at hand."""

    everyone: Prepared
    saved: SavedTemplates
    graphs: Graphs
    at_hand: np.ndarray  # places among `everyone`

    def partition(self, book: ClassBook) -> Partition:
        (everyone, saved, graphs, _), rows = self, self.everyone.rows
        poses = poses_of(book, rows, rows)
        views = np.flatnonzero(book.kinds[poses.labels] == "particle")
        basis, count = everyone.basis(graphs.radius_px(everyone)), len(book.kinds)
        certainties = class_certainties(everyone, basis, saved, views, poses.labels[views], count)
        return Partition(poses, book.kinds, graphs.scores[rows], book.radius, certainties)


def poses_of(book: ClassBook, rows: np.ndarray, copies: np.ndarray) -> Poses:
    return Poses(book.labels[rows], book.angles_rad[rows], book.origins[rows], copies)


@dataclass
class UpdateStep:
    folder: Path
    state: LiveState
    graphs: Graphs
    particles: Particles  # all rows
    options: RunOptions
    runtime: Runtime

    @property
    def old_count(self) -> int:
        return len(self.state.taken)

    @cached_property
    def old_usable_rows(self) -> np.ndarray:
        return np.flatnonzero(self.graphs.refined.graph.neighbors[:, 0] >= 0)

    @property
    def has_every_image(self) -> bool:
        """Among the kept ones; or, at the first update of a plain run, few enough to keep."""
        is_first = self.state.sums is None and self.old_count <= sample.KEPT_IMAGES
        return is_first or len(self.state.kept.rows) == self.old_count

    @cached_property
    def source(self) -> Particles:
        """All rows, with the kept images in place of their stacks."""
        return self.state.kept.in_place_of_stacks(self.particles, images_path(self.folder))

    @property
    def largest_box(self) -> int:
        """For the sums."""
        return min(self.options.box or self.source.box, self.source.box)

    def earlier_templates(self, prepared: Prepared) -> SavedTemplates | None:
        """The folder's templates, with matches for the prepared rows; the new ones' are unknown."""
        is_new = prepared.rows >= self.old_count
        saved = saved_templates(replace(prepared, rows=prepared.rows[~is_new]), self.graphs.refined)
        unknown = Matches.unknown(prepared.picks_px[is_new])
        return saved and saved._replace(matches=Matches.joined([saved.matches, unknown]))

    def grown_book(self, verdicts: np.ndarray) -> ClassBook:
        """With room for the new rows, and classes for the junk among the (m,) verdicts of all usable ones."""
        count = self.particles.count
        return with_junk_classes(
            self.state.book.grown(count), verdicts, len(verdicts) < count, self.old_count
        )

    def concluded(
        self, matched: Matched, book: ClassBook, sums: HalfSums, conditioning: Conditioning
    ) -> Updated:
        """Judge the classes, and keep images for the next update."""
        (everyone, saved, graphs, at_hand), runtime, particles = matched, self.runtime, self.particles
        box, doubles = self.options.box or particles.box, book.doubles[everyone.rows]
        with runtime.timed("averages"):
            parts = matched.partition(book)
            result = judged_classes(everyone, parts, sums, conditioning, box, doubles, best_first=False)
        if len(set_aside := np.delete(np.arange(particles.count), everyone.rows)):
            runtime.warn(set_aside_warning(particles.tables.rows, set_aside))
            empty = junk_classes(book)[EMPTY]
            book.labels[set_aside] = empty if empty >= 0 else result.class_scores.argmin()
        result = finished(replace(result, labels=book.labels), particles, graphs.filament, runtime)
        if self.has_every_image and particles.count <= sample.KEPT_IMAGES:
            rows = np.arange(particles.count)
        else:
            rows = everyone.rows[at_hand]
            rows = rows[sample.rows_to_keep(rows, saved.matches[at_hand], book.labels[rows])]
        with runtime.timed("writing"):
            kept = self.state.kept.renewed(particles, rows, images_path(self.folder), runtime.map)
        state = replace(self.state, kept=kept, book=book, sums=RunningSums.of(sums, conditioning))
        return Updated(state, graphs, result)
