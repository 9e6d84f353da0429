"""Measuring the transfer errors of all micrographs, with the picks, poses and templates that suit each."""

from dataclasses import replace
from functools import partial

import numpy as np

from mfvdm_cli.calibration.neutral_poses import find_neutral_poses
from mfvdm_cli.calibration.regression import Picks, sum_agreement
from mfvdm_cli.calibration.transfer_fit import TransferFit, fit_transfer
from mfvdm_cli.imaging.optics import DEFOCUS, Optics, compute_disc_terms
from mfvdm_cli.imaging.spectra import spread_rows
from mfvdm_cli.matching.context import Context, Images
from mfvdm_cli.matching.fit import Fit
from mfvdm_cli.matching.learning import Learner
from mfvdm_cli.matching.poses import PARTICLE, Matches
from mfvdm_cli.parallel import OnDemand
from mfvdm_cli.steerable.basis import Basis

# A micrograph is measured only if it shows this many molecules, or whole filaments. With fewer, their own
# peculiarities would pass for faults of the micrograph.
_FEWEST_OBJECTS = 5
# With fewer picks than this, a few wrong poses can pass for the reversed contrast of a far defocus.
_FEWEST_PICKS_FOR_FAR_DEFOCUS = 15
# A set is measured on about this many picks, but on the second number from each micrograph at least, and on
# the third at most.
_PICKS_IN_ALL = 4000
_PICKS_PER_MICROGRAPH = 24, 256
_BATCH_PICKS = 768
# The templates are made from at most so many of those picks.
_TEMPLATE_PICKS = 4000
# They are examined for signal from the coarse band, or from this resolution if that is finer, to a third
# beyond. Most CTFs have their first zero in that range.
_COARSEST_BAND_ANGSTROM = 18.0


def measure_transfer_errors(
    images: Images, optics: Optics, micrographs: np.ndarray, is_wanted: np.ndarray, fit: Fit, context: Context
) -> tuple[np.ndarray, TransferFit] | None:
    """Fit the transfer function of each micrograph that has enough particles.

    `micrographs` (n,) numbers the images' micrographs from 0, and only images with the (n,) flag `is_wanted`
    are used. Returns the (G,) numbers of the micrographs that were measured and their fits, or None if there
    are none.

    The defocus is measured with the poses of `neutral_poses`. The blur is measured with the fit's own, since
    rough poses would pass for a blur.
    """
    rows = _choose_picks(micrographs, images.copies, is_wanted & (fit.matches.kinds[:, PARTICLE] > 0.5))
    if not len(rows):
        return None
    learner = Learner.for_rows(images, rows, fit.count, fit.radius_px, context.map)
    fit_micrographs = partial(
        _fit_micrographs, optics[rows], micrographs[rows], images.conditioning.width_angstrom
    )
    result = fit_micrographs(learner, fit.matches[rows], search_far=False)
    if optics.ctf is not None:
        matches, count = find_neutral_poses(images, optics, fit, rows, context)
        neutral = fit_micrographs(replace(learner, count=count), matches, search_far=True)
        for values, neutral_values in zip(result, neutral, strict=True):
            values[:, DEFOCUS] = neutral_values[:, DEFOCUS]
    return np.unique(micrographs[rows]), result


def _choose_picks(micrographs: np.ndarray, copies: np.ndarray, is_particle: np.ndarray) -> np.ndarray:
    """Choose the rows to measure, evenly from each micrograph's particles. They are sorted by micrograph."""
    rows = np.flatnonzero(is_particle)
    rows = rows[np.argsort(micrographs[rows], kind="stable")]
    counts = np.bincount(micrographs[rows], minlength=1)
    most = int(np.clip(_PICKS_IN_ALL // len(counts), *_PICKS_PER_MICROGRAPH))
    own_counts = counts[micrographs[rows]]
    ranks = np.arange(len(rows)) - (np.cumsum(counts) - counts)[micrographs[rows]]
    # This holds for `most` of a micrograph's ranks, or for all if it has no more.
    is_drawn = ranks * most % own_counts < most
    _, first_of_objects = np.unique(copies[rows], return_index=True)
    object_counts = np.bincount(micrographs[rows[first_of_objects]], minlength=len(counts))
    return rows[is_drawn & (object_counts[micrographs[rows]] >= _FEWEST_OBJECTS)]


def _fit_micrographs(
    optics: Optics,
    micrographs: np.ndarray,
    width_angstrom: float,
    learner: Learner,
    matches: Matches,
    *,
    search_far: bool,
) -> TransferFit:
    """Average the learner's images into templates by these matches, and fit each micrograph to those.

    The images are sorted by their (n,) micrographs. With `search_far`, defoci far from the table's are tried
    too.
    """
    basis, templates, first_templates = _make_held_out_templates(learner, matches, width_angstrom)
    matches = replace(matches, templates=matches.templates + first_templates[:, None])
    _, starts = np.unique(micrographs, return_index=True)
    # A batch holds the micrographs that start within the same stretch of `_BATCH_PICKS` picks.
    _, first_micrographs = np.unique(starts // _BATCH_PICKS, return_index=True)
    rows_by_batch = np.split(np.arange(len(micrographs)), starts[first_micrographs[1:]])

    def make_batch(rows: np.ndarray) -> Picks:
        _, batch_starts = np.unique(micrographs[rows], return_index=True)
        return Picks(learner.spectra[rows], optics[rows], matches[rows], batch_starts)

    fit_batch = partial(_fit_batch, basis, templates, width_angstrom, search_far=search_far)
    fits = learner.mapper(fit_batch, OnDemand(make_batch, rows_by_batch), "Measuring micrographs")
    return TransferFit(*map(np.concatenate, zip(*fits, strict=True)))


def _make_held_out_templates(
    learner: Learner, matches: Matches, width_angstrom: float
) -> tuple[Basis, np.ndarray, np.ndarray]:
    """Make templates for each fold from the images of the other folds.

    A template that held an image's own noise would vouch for the table's CTF. Returns the basis, the (F M, C)
    templates of all F folds, and for each of the n images the number of the first template of its fold.
    """
    rows = spread_rows(len(matches), _TEMPLATE_PICKS)
    sample = learner.select(rows)
    coarse_band = learner.reach.coarse_band(learner.spectra.box)
    model = sample.model(matches[rows], max(coarse_band, round(width_angstrom / _COARSEST_BAND_ANGSTROM)))
    model = replace(model, posterior_is_broad=False, masses=None)
    templates = np.concatenate([model.make_mixture(fold).templates for fold in range(sample.fold_count)])
    first_templates = np.zeros(len(matches), np.int32)
    first_templates[rows] = sample.folds * learner.count
    return model.basis, templates, first_templates


def _fit_batch(
    basis: Basis, templates: np.ndarray, width_angstrom: float, picks: Picks, *, search_far: bool
) -> TransferFit:
    sums = sum_agreement(basis, templates, width_angstrom, picks)
    terms = compute_disc_terms(basis.box, width_angstrom, len(basis.functions))
    pick_counts = np.diff(picks.starts, append=len(picks.matches))
    may_be_far = search_far & (pick_counts >= _FEWEST_PICKS_FOR_FAR_DEFOCUS)
    return fit_transfer(sums, terms, picks.optics[picks.starts], may_be_far)
