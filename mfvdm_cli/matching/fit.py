"""The fitted model, which `train` makes, `extend` carries to more images, and all later steps read."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mfvdm_cli.matching.context import Context, Images
from mfvdm_cli.matching.families import Families, find_families
from mfvdm_cli.matching.junk import compute_particle_log_odds, particle_scores
from mfvdm_cli.matching.learning import Learner
from mfvdm_cli.matching.mixture import REPEATED, Mixture
from mfvdm_cli.matching.poses import PARTICLE, Matches
from mfvdm_cli.matching.seeding import without
from mfvdm_cli.parallel import Mapper


@dataclass(frozen=True)
class Fit:
    """M templates and the poses of n images on them, in their pixels. It is never changed in place."""

    mixture: Mixture
    matches: Matches
    training_rows: np.ndarray  # The images that the mixture was made from; none if it was read from a file.
    verdicts: np.ndarray  # (M,) places in VERDICTS
    radius_px: float  # of the particle
    matching_box: int  # The poses were found at this box, which may be finer than the images'.
    filament: bool = False
    noise_exponent: float = REPEATED  # It sets the strength of the templates' prior; see `fit_mixture`.

    @property
    def count(self) -> int:
        return len(self.verdicts)

    @cached_property
    def training_matches(self) -> Matches:
        return self.matches[self.training_rows]

    @cached_property
    def families(self) -> Families:
        sizes = np.bincount(self.matches.templates[:, 0], self.matches.kinds[:, PARTICLE], self.count)
        return find_families(self.mixture, sizes * (self.verdicts == PARTICLE), self.radius_px)

    @property
    def other_rows(self) -> np.ndarray:
        return np.delete(np.arange(len(self.matches)), self.training_rows)

    def scores(self, mapper: Mapper) -> np.ndarray:
        """(n,) from 0 for junk to 1 for a molecule."""
        return particle_scores(compute_particle_log_odds(self.matches, self.verdicts, mapper))

    def make_learner(self, images: Images, context: Context) -> Learner:
        """On the training images."""
        learner = Learner.for_rows(images, self.training_rows, self.count, self.radius_px, context.map)
        return replace(learner, noise_exponent=self.noise_exponent)

    def refitted(self, images: Images, rows: np.ndarray, context: Context) -> "Fit":
        """With templates that are made again from these images and their poses."""
        fit = replace(self, training_rows=rows)
        model = fit.make_learner(images, context).model(fit.training_matches, self.mixture.basis.band)
        return replace(fit, mixture=replace(model, junk=self.verdicts != PARTICLE).make_mixture())

    def with_templates(
        self, images: Images, rows: np.ndarray, matches: Matches, is_added: np.ndarray, context: Context
    ) -> "Fit":
        """These images have `matches` on m other templates, of which the (m,) `is_added` join, unjudged."""
        numbers = (self.count + np.cumsum(is_added) - 1).astype(matches.templates.dtype)
        matches = replace(without(matches, ~is_added), templates=numbers[matches.templates])
        verdicts = np.pad(self.verdicts, (0, int(is_added.sum())))
        wider = replace(self, matches=self.matches.with_rows(rows, matches, context.map), verdicts=verdicts)
        return wider.refitted(images, np.union1d(self.training_rows, rows), context)

    def rematched(
        self, images: Images, rows: np.ndarray, context: Context, sure: float, sure_after: float | None = None
    ) -> "Fit":
        """With new poses for images that are not in the templates. See `Learner.matched` for the borders."""
        if not len(rows):
            return self
        learner = Learner.for_rows(images, slice(None), self.count, self.radius_px, context.map)
        rng = np.random.default_rng(context.seed)
        return replace(self, matches=learner.match(self.mixture, self.matches, sure, rng, rows, sure_after))
