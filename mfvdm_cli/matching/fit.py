"""The fitted model, which `train` makes, `extend` carries to more images, and all later steps read."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from mfvdm_cli.matching.context import Context, Images
from mfvdm_cli.matching.families import Families, find_families
from mfvdm_cli.matching.learning import Learner
from mfvdm_cli.matching.mixture import REPEATED, Mixture
from mfvdm_cli.matching.origin_search import THOROUGH, Effort
from mfvdm_cli.matching.poses import PARTICLE, Matches
from mfvdm_cli.matching.seeding import drop_votes
from mfvdm_cli.matching.verdict.table import Assessment


@dataclass(frozen=True)
class Fit:
    """M templates, the verdicts on them, and the poses of n images on them. It is never changed in place.

    Lengths are in the pixels of the images that it is used with.
    """

    mixture: Mixture
    matches: Matches
    training_rows: np.ndarray  # The images that the mixture was made from; none if it was read from a file.
    verdicts: np.ndarray  # (M,) indices into `junk.VERDICTS`.
    radius_px: float  # The particle's radius.
    matching_box: int  # The poses were found at this box, which may be finer than the images'.
    filament: bool = False  # Whether the templates show filaments.
    noise_exponent: float = REPEATED  # It sets the strength of the templates' prior; see `fit_mixture`.
    # The templates' probabilities. It is None until they are judged, and if an earlier release judged them.
    assessment: Assessment | None = None

    @property
    def count(self) -> int:
        """The number of templates, M."""
        return len(self.verdicts)

    @cached_property
    def training_matches(self) -> Matches:
        """The poses of the training images."""
        return self.matches[self.training_rows]

    @cached_property
    def families(self) -> Families:
        """The molecule and the composition that each template shows."""
        members = np.bincount(self.matches.templates[:, 0], self.matches.kinds[:, PARTICLE], self.count)
        is_molecule = self.verdicts == PARTICLE
        probabilities = None if self.assessment is None else special.expit(self.assessment.log_odds)
        return find_families(
            self.mixture, members * is_molecule, self.radius_px, probabilities, filament=self.filament
        )

    @property
    def other_rows(self) -> np.ndarray:
        """The rows of the images that were not trained on."""
        return np.delete(np.arange(len(self.matches)), self.training_rows)

    def make_learner(self, images: Images, context: Context) -> Learner:
        """Make a learner of the training images, with this fit's mask and prior."""
        learner = Learner.for_rows(images, self.training_rows, self.count, self.radius_px, context.map)
        return replace(learner, noise_exponent=self.noise_exponent)

    def refitted(self, images: Images, rows: np.ndarray, context: Context) -> "Fit":
        """Make the templates again from the images of these rows, in their present poses."""
        fit = replace(self, training_rows=rows)
        model = fit.make_learner(images, context).model(fit.training_matches, self.mixture.basis.band)
        model = replace(model, junk=self.verdicts != PARTICLE)
        return replace(fit, mixture=model.make_mixture())

    def with_templates(
        self, images: Images, rows: np.ndarray, matches: Matches, is_added: np.ndarray, context: Context
    ) -> "Fit":
        """Add some templates that the images of these rows have learnt among themselves.

        `matches` holds their poses on m such templates, of which those with the (m,) flag `is_added` join.
        The rows become training images, and all templates are made again. The added ones count as molecules
        until they are judged.
        """
        new_numbers = (self.count + np.cumsum(is_added) - 1).astype(matches.templates.dtype)
        renumbered = replace(drop_votes(matches, ~is_added), templates=new_numbers[matches.templates])
        verdicts = np.pad(self.verdicts, (0, int(is_added.sum())), constant_values=PARTICLE)
        wider = replace(
            self,
            matches=self.matches.with_rows(rows, renumbered, context.map),
            verdicts=verdicts,
            assessment=None,
        )
        return wider.refitted(images, np.union1d(self.training_rows, rows), context)

    def rematched(
        self,
        images: Images,
        rows: np.ndarray,
        context: Context,
        sure: float,
        sure_after: float | None = None,
        effort: Effort = THOROUGH,
    ) -> "Fit":
        """Find new poses for the images of these rows, which should not be part of the templates.

        An image's centre is searched for if its last log ratio is below `sure`, in nats. With `sure_after`,
        the same border for the new log ratios, some images get a second try; see `match_batch_twice`.
        """
        if not len(rows):
            return self
        learner = Learner.for_rows(images, slice(None), self.count, self.radius_px, context.map)
        rng = np.random.default_rng(context.seed)
        matches = learner.match(self.mixture, self.matches, sure, rng, rows, sure_after, effort)
        return replace(self, matches=matches)
