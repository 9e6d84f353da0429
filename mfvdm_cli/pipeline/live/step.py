"""A live folder before an update, and which of its images are still at hand."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mfvdm_cli.classes.assigning import default_class_count
from mfvdm_cli.classes.assignment import Assignment
from mfvdm_cli.classes.partition import fed_classes
from mfvdm_cli.classes.ranking import FEWEST_MOLECULES
from mfvdm_cli.classes.result import Classification
from mfvdm_cli.files.graphs.graph_file import GraphFile
from mfvdm_cli.files.limits import MIN_BOX
from mfvdm_cli.files.live.state import LiveState, images_path
from mfvdm_cli.files.live.taken_rows import some_rows
from mfvdm_cli.files.particles.source import ImageReader, Particles
from mfvdm_cli.matching.fit import Fit
from mfvdm_cli.matching.poses import Matches
from mfvdm_cli.parallel import blocks
from mfvdm_cli.pipeline.prepare import prepare
from mfvdm_cli.pipeline.run import RunOptions
from mfvdm_cli.preparation.options import SMALLEST_BOX
from mfvdm_cli.preparation.prepared import Prepared
from mfvdm_cli.runtime.context import Runtime
from mfvdm_cli.store.fits import saved_fit
from mfvdm_cli.store.graphs import usable_rows
from mfvdm_cli.store.result_files import allowed_diameter_angstrom


class Graphs(NamedTuple):
    initial: GraphFile
    refined: GraphFile


class Updated(NamedTuple):
    state: LiveState
    graphs: Graphs
    classification: Classification


@dataclass
class UpdateStep:
    """Rows are in the order of their arrival, and removed ones are gone from the state and the graphs."""

    folder: Path
    state: LiveState
    graphs: Graphs
    particles: Particles  # all rows
    arrivals: np.ndarray  # (n,) of all rows, as in the state
    book: Assignment  # of all rows; a new one has no class, unless it has come back
    options: RunOptions
    runtime: Runtime

    @property
    def old_count(self) -> int:
        return len(self.state.taken)

    @property
    def old_arrivals(self) -> int:
        """How many rows had arrived before the new ones, removed ones too."""
        return self.state.history.row_counts[-1]

    @cached_property
    def old_usable_rows(self) -> np.ndarray:
        return usable_rows(self.graphs.refined)

    @property
    def has_every_image(self) -> bool:
        """Among the kept ones; or, when all are read to be summed, few enough to keep."""
        is_read = self.state.sums is None and self.old_count <= self.runtime.schedule.kept_images
        return is_read or len(self.state.kept.rows) == self.old_count

    @property
    def needs_training(self) -> bool:
        if "templates" not in self.graphs.refined.extras:  # An earlier release made the folder.
            return True
        count = self.particles.count
        width = max(graph.graph.neighbors.shape[1] for graph in self.graphs)
        # Lists that hold all other rows are too short for a larger set.
        is_outgrown = len(self.old_usable_rows) <= width + 1 and count > self.old_count
        has_grown = count >= self.runtime.schedule.relearn_growth * self.state.history.learnt_rows
        return self.has_every_image and (is_outgrown or has_grown)

    @property
    def learns_afresh(self) -> bool:
        """Whether training starts from scratch, and not from the folder's templates."""
        has_grown = (
            self.particles.count >= self.runtime.schedule.restart_growth * self.state.history.started_rows
        )
        return self.needs_training and has_grown

    @property
    def classified_count(self) -> int:
        """How many rows have a class already: those that stay, and those that come back."""
        return int(np.count_nonzero(self.book.labels >= 0))

    @property
    def outgrows_its_classes(self) -> bool:
        """Whether the new rows swamp earlier ones that are too few to show where the classes lie.

        When the templates are learnt again, only the earlier rows tie a class's number to a view.
        """
        if not self.needs_training:
            return False
        count = self.particles.count
        classes = self.options.classes or default_class_count(count)
        is_swamped = count >= self.runtime.schedule.restart_growth * self.classified_count
        are_too_few = self.classified_count < FEWEST_MOLECULES * fed_classes(classes, count)
        return is_swamped and are_too_few and classes <= count  # A new run refuses more classes than rows.

    @cached_property
    def source(self) -> Particles:
        """All rows, with the kept images in place of their stacks."""
        return self.state.kept.in_place_of_stacks(self.particles, images_path(self.folder))

    @property
    def largest_box(self) -> int:
        """For the sums."""
        return min(self.options.box or self.source.box, self.source.box)

    def earlier_fit(self, prepared: Prepared) -> Fit | None:
        """The folder's fit for the prepared rows. The poses of the new ones are unknown."""
        is_new = prepared.rows >= self.old_count
        fit = saved_fit(replace(prepared, rows=prepared.rows[~is_new]), self.graphs.refined)
        return fit and replace(
            fit, matches=Matches.joined([fit.matches, Matches.unknown(prepared.picks_px[is_new])])
        )

    def at_hand(self) -> tuple[Prepared, np.ndarray]:
        """The kept and the new images as a set of their own, prepared as before, and their rows."""
        old = self.old_usable_rows
        new = np.arange(self.old_count, self.particles.count)
        # `prepare` would warn of the unusable ones, which the update does for all rows.
        readers = [self.particles.images[new[block]] for block in blocks(len(new), 256)]
        with self.runtime.timed("preparation"):
            new = new[np.concatenate([np.zeros(0, bool), *self.runtime.map(_usable, readers, "Reading")])]
        rows = np.append(old if self.state.sums is None else np.intersect1d(old, self.state.kept.rows), new)
        settings = self.graphs.refined.settings
        options = replace(
            self.options.preparing,
            working_box=max(settings["matching_box"], SMALLEST_BOX),
            diameter_angstrom=allowed_diameter_angstrom(settings["diameter_angstrom"], self.source),
        )
        prepared = prepare(some_rows(self.source, rows), options, self.runtime)
        return prepared, rows[prepared.rows]


def _usable(reader: ImageReader) -> np.ndarray:
    return reader.read(np.arange(len(reader)), MIN_BOX)[1]
