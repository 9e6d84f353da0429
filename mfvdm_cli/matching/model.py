"""The state of cross-validated learning: the sums of each fold, from which templates are made.

The images are divided into folds, and each fold is matched against templates that are made from other folds.
So the evidence is that of held-out images, and cannot rise by fitting noise. See "Cross-validation" in
docs/method.md.
"""

import operator
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from mfvdm_cli.matching.mixture import REPEATED, Mixture, fit_mixture
from mfvdm_cli.matching.statistics import Statistics, measure_excess_nats, signal_variances
from mfvdm_cli.matching.template_masses import Neighbours, TemplateMasses
from mfvdm_cli.parallel import Mapper, serial_map
from mfvdm_cli.steerable.basis import Basis


@dataclass(frozen=True)
class Model:
    """The sufficient statistics of each fold, their basis, and the settings that turn them into templates."""

    basis: Basis
    folds: tuple[Statistics, ...]
    # The last Fourier ring that was examined for signal. It keeps growing across rings that hold none.
    probed_band: int
    # With a broad posterior, each template's prior is predicted from the templates that resemble it.
    posterior_is_broad: bool = False
    junk: np.ndarray | None = None  # (M,) bool, once the templates have been judged.
    noise_exponent: float = REPEATED  # It sets the strength of the templates' prior; see `fit_mixture`.
    mapper: Mapper = serial_map
    masses: TemplateMasses | None = None  # If given, it erases neighbouring molecules from the templates.
    neighbours: Neighbours | None = None  # Where those lie, if that is known. Otherwise they are looked for.

    def with_fold(self, fold: int, sums: Statistics) -> "Model":
        """Return the model with new sums for one fold. The other folds' arrays are shared, not copied."""
        return replace(self, folds=(*self.folds[:fold], sums, *self.folds[fold + 1 :]))

    def make_mixture(self, held_out: int | None = None, memory: int | None = None) -> Mixture:
        """Make the templates and priors from all folds, or for the images of the fold `held_out`.

        The latter are made from the `memory` folds that were matched just before it, or from all others.
        """
        folds = self.folds
        if held_out is not None:
            oldest_first = folds[held_out + 1 :] + folds[:held_out]
            folds = oldest_first[-memory:] if memory else oldest_first
        mixture = fit_mixture(
            self.basis,
            reduce(operator.add, folds),
            borrows=self.posterior_is_broad,
            junk=self.junk,
            noise_exponent=self.noise_exponent,
            mapper=self.mapper,
        )
        if self.masses is not None:
            neighbours = self.neighbours or self.masses.find_neighbours(mixture)
            mixture = neighbours.erase_from(mixture)
        # Only the search for views has a memory. There, edges that are too sharp help detail to grow, and
        # help the two halves of a split template to become different.
        is_searching = memory is not None
        if self.posterior_is_broad and not is_searching:
            return mixture.undo_sharpening()
        return mixture

    def with_neighbours_found(self, held_out: int, memory: int | None) -> "Model":
        """Look for neighbours once, in the templates that `make_mixture` makes with these arguments.

        The result holds only until the templates are moved or restarted.
        """
        if self.masses is None:
            return self
        plain = replace(self, masses=None, posterior_is_broad=False).make_mixture(held_out, memory)
        return replace(self, neighbours=self.masses.find_neighbours(plain))

    def make_plain_mixture(self) -> Mixture:
        """Make the templates from all folds, without the prior from similar templates and without a blur."""
        return replace(self, posterior_is_broad=False).make_mixture()

    def measure_unexplained_nats(self) -> np.ndarray:
        """Estimate the signal that each template leaves in its members, beyond what a typical one leaves.

        The (M,) results are sums over the members plus one standard error, and are always positive.
        """
        sums = reduce(operator.add, self.folds)
        weights = sums.members + 1e-6
        powers, freedoms = sums.residuals(self.basis)
        variances = (powers + 1) / (np.maximum(freedoms, 0) + 1)
        relative_variances = variances / np.average(variances, 0, weights)
        signal = np.maximum(signal_variances(self.basis, sums), 0)
        excess_nats, error_nats = measure_excess_nats(relative_variances, signal, self.basis.freedoms)
        typical_nats = np.quantile(excess_nats, 0.5, weights=weights, method="inverted_cdf")
        summed_nats = sums.members * (excess_nats - typical_nats)
        return np.maximum(summed_nats + np.sqrt(sums.members) * error_nats, 1e-3)
