"""What one update starts from, and its decision between adding the new rows and relearning from all rows.

An update reads stacks only for the new rows, as a rule. Of the earlier rows it has the images that the folder
has cached, which are all of a small set and a sample of a large one. The cached and the new images together
are the images *at hand*.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mfvdm_cli.classes.assigning import choose_class_count
from mfvdm_cli.classes.assignment import Assignment
from mfvdm_cli.classes.partition import FEWEST_MOLECULES, count_fillable_classes
from mfvdm_cli.classes.result import Classification
from mfvdm_cli.files.graphs.graph_file import GraphFile
from mfvdm_cli.files.limits import MIN_BOX
from mfvdm_cli.files.live.state import LiveState, locate_image_cache
from mfvdm_cli.files.live.taken_rows import take_particle_rows
from mfvdm_cli.files.particles.source import ImageReader, Particles
from mfvdm_cli.matching.fit import Fit
from mfvdm_cli.matching.poses import Matches
from mfvdm_cli.parallel import cut_into_blocks
from mfvdm_cli.pipeline.prepare import prepare
from mfvdm_cli.pipeline.run import RunOptions
from mfvdm_cli.preparation.options import SMALLEST_BOX
from mfvdm_cli.preparation.prepared import Prepared
from mfvdm_cli.runtime.context import Runtime
from mfvdm_cli.store.fits import load_saved_fit
from mfvdm_cli.store.graphs import find_usable_rows
from mfvdm_cli.store.result_files import clip_diameter_angstrom

# So many new images are read in one task, to check whether they are usable.
_BATCH_IMAGES = 256


class Graphs(NamedTuple):
    """The first graph and the refined graph of a folder."""

    initial: GraphFile
    refined: GraphFile


class UpdateResult(NamedTuple):
    """All that an update has to write."""

    state: LiveState
    graphs: Graphs
    classification: Classification


@dataclass
class UpdateStep:
    """The inputs of one update, for a table of n rows.

    The rows are in the order of their arrival, so the earlier rows come first. The state and the graphs have
    only the earlier rows that the table still lists.
    """

    folder: Path
    state: LiveState
    graphs: Graphs
    particles: Particles  # All n rows.
    arrivals: np.ndarray  # (n,) how many rows had arrived before each one, including removed rows.
    assignment: Assignment  # Of all n rows. A new row has no class yet, unless it has come back.
    options: RunOptions
    runtime: Runtime

    @property
    def old_count(self) -> int:
        """The number of earlier rows, which is also the index of the first new row."""
        return len(self.state.taken)

    @property
    def old_arrival_count(self) -> int:
        """How many rows had arrived before the new ones, including those that were removed since."""
        return self.state.history.row_counts[-1]

    @cached_property
    def old_usable_rows(self) -> np.ndarray:
        """The earlier rows whose images were not set aside."""
        return find_usable_rows(self.graphs.refined)

    @property
    def classified_count(self) -> int:
        """How many rows have a class already: those that stay, and those that have come back."""
        return int(np.count_nonzero(self.assignment.labels >= 0))

    @property
    def has_every_image(self) -> bool:
        """Whether all earlier images are cached, or fit the cache and have to be read for the sums anyway."""
        are_all_cached = len(self.state.kept.rows) == self.old_count
        will_all_be_read = self.state.sums is None
        would_all_fit = self.old_count <= self.runtime.schedule.kept_images
        return are_all_cached or (will_all_be_read and would_all_fit)

    @property
    def relearns(self) -> bool:
        """Whether this update fits the templates to all rows again, and does not just add the new rows."""
        if "templates" not in self.graphs.refined.extras:
            return True  # An earlier release made the folder, and left no templates to add to.
        if not self.has_every_image:
            return False
        count = self.particles.count
        # If each row of a tiny set lists all the others, the lists are too short for a larger set.
        list_length = max(graph_file.graph.neighbors.shape[1] for graph_file in self.graphs)
        lists_all_others = len(self.old_usable_rows) <= list_length + 1
        needs_longer_lists = lists_all_others and count > self.old_count
        has_grown_enough = count >= self.runtime.schedule.relearn_growth * self.state.history.learnt_rows
        return needs_longer_lists or has_grown_enough

    @property
    def relearns_from_scratch(self) -> bool:
        """Whether the set has grown so much that relearning does not start from the folder's templates."""
        count_for_restart = self.runtime.schedule.restart_growth * self.state.history.started_rows
        return self.relearns and self.particles.count >= count_for_restart

    @property
    def outgrows_its_classes(self) -> bool:
        """Whether the new rows swamp earlier ones that are too few to show where the classes lie.

        When the templates are learnt again, only the earlier rows tie a class's number to a view.
        """
        if not self.relearns:
            return False
        count = self.particles.count
        class_count = self.options.classes or choose_class_count(count)
        are_swamped = count >= self.runtime.schedule.restart_growth * self.classified_count
        are_too_few = self.classified_count < FEWEST_MOLECULES * count_fillable_classes(class_count, count)
        can_start_again = class_count <= count  # A new run refuses more classes than rows.
        return are_swamped and are_too_few and can_start_again

    @cached_property
    def cached_particles(self) -> Particles:
        """All n rows at the box of the cache. Cached images are read from there, and not from the stacks."""
        return self.state.kept.in_place_of_stacks(self.particles, locate_image_cache(self.folder))

    @property
    def largest_box(self) -> int:
        """The largest box at which the classes may be summed, in pixels."""
        cache_box = self.cached_particles.box
        return min(self.options.box or cache_box, cache_box)

    def load_earlier_fit(self, prepared: Prepared) -> Fit | None:
        """Load the folder's fit for the rows of `prepared`, with unknown poses for the new ones.

        Returns None if the refined graph has no fit that applies.
        """
        is_new = prepared.rows >= self.old_count
        fit = load_saved_fit(replace(prepared, rows=prepared.rows[~is_new]), self.graphs.refined)
        if fit is None:
            return None
        unknown_poses = Matches.unknown(prepared.picks_px[is_new])
        return replace(fit, matches=Matches.joined([fit.matches, unknown_poses]))

    def prepare_images_at_hand(self) -> tuple[Prepared, np.ndarray]:
        """Prepare the cached and the new images as a set of their own, and return it with their rows.

        They get the working box and the diameter of the folder's fit. If the classes have to be summed again,
        all earlier images are prepared, and those that are not cached are read from their stacks.
        """
        old_rows = self.old_usable_rows
        if self.state.sums is not None:
            old_rows = np.intersect1d(old_rows, self.state.kept.rows)
        rows = np.append(old_rows, self._find_new_usable_rows())
        settings = self.graphs.refined.settings
        options = replace(
            self.options.preparing,
            working_box=max(settings["matching_box"], SMALLEST_BOX),
            diameter_angstrom=clip_diameter_angstrom(settings["diameter_angstrom"], self.cached_particles),
        )
        prepared = prepare(take_particle_rows(self.cached_particles, rows), options, self.runtime)
        return prepared, rows[prepared.rows]

    def _find_new_usable_rows(self) -> np.ndarray:
        """Read the new images, and return the rows of the usable ones.

        `prepare` would set the others aside too, but it would warn of them. The update gives one warning for
        all rows instead.
        """
        new_rows = np.arange(self.old_count, self.particles.count)
        readers = [
            self.particles.images[new_rows[block]] for block in cut_into_blocks(len(new_rows), _BATCH_IMAGES)
        ]
        with self.runtime.timed("preparation"):
            batches = list(self.runtime.map(_mark_usable_images, readers, "Reading"))
        if not batches:
            return new_rows
        return new_rows[np.concatenate(batches)]


def _mark_usable_images(reader: ImageReader) -> np.ndarray:
    _, is_usable = reader.read(np.arange(len(reader)), MIN_BOX)
    return is_usable
