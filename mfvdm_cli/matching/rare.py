"""A second verdict on the templates of junk, once a large set has been matched.

The training sample holds only a few picks of a rare molecule. They share a template with whatever junk is
likest, and are condemned with it. The whole set holds enough of them to make that template their own.
"""

from dataclasses import replace

import numpy as np

from mfvdm_cli.imaging.spectra import spread_rows
from mfvdm_cli.matching.context import Context, Images
from mfvdm_cli.matching.families import CLEAN_MEMBERS
from mfvdm_cli.matching.fit import Fit
from mfvdm_cli.matching.judging import judged
from mfvdm_cli.matching.junk import FROST, VARIABLE
from mfvdm_cli.matching.learning import Learner, sure_nats
from mfvdm_cli.matching.poses import PARTICLE, Matches
from mfvdm_cli.matching.seeding import without

_GROWTH = 4  # A set of fewer training samples adds too little to what the first verdict saw.
_MEMBERS = 200  # of each template, at the most
_PARTS, _PASSES = 2, 4


def with_rare_molecules(images: Images, fit: Fit, context: Context) -> Fit:
    """The same fit, unless some picks of a variable template, or of frost, prove to be a molecule."""
    is_mixed, best = np.isin(fit.verdicts, [VARIABLE, FROST]), fit.matches.templates[:, 0]
    if len(best) < _GROWTH * len(fit.training_rows) or not is_mixed.any():
        return fit
    held = np.flatnonzero(is_mixed[best] & (fit.matches.kinds[:, PARTICLE] > 0.5))
    members = [held[best[held] == template] for template in np.unique(best[held])]
    if len(held) < _MEMBERS:
        return fit
    rows = np.sort(np.concatenate([own[spread_rows(len(own), _MEMBERS)] for own in members]))
    with context.timed("matching"):
        parted, numbers = _parted(images, fit, rows, is_mixed, context)
        verdicts = np.append(fit.verdicts, np.tile(fit.verdicts[is_mixed], _PARTS - 1))
        wider = replace(fit, matches=fit.matches.with_rows(rows, parted, context.map), verdicts=verdicts)
        wider = wider.refitted(images, np.union1d(fit.training_rows, rows), context)
    # Among so many small parts, some would pass the tests by chance.
    tried = numbers[parted.members(wider.count)[numbers] >= CLEAN_MEMBERS]
    if not len(found := tried[judged(images, wider, context).verdicts[tried] == PARTICLE]):
        return fit
    verdicts = np.where(np.isin(np.arange(wider.count), found), PARTICLE, verdicts).astype(np.int8)
    context.detail(f"Templates of rare molecules: {len(found)}, from picks that were taken for junk")
    border, others = (
        sure_nats(fit.training_matches.typical_log_ratio),
        held[~np.isin(held, wider.training_rows)],
    )
    with context.timed("matching"):
        return replace(wider, verdicts=verdicts).rematched(images, others, context, border, border)


def _parted(
    images: Images, fit: Fit, rows: np.ndarray, is_mixed: np.ndarray, context: Context
) -> tuple[Matches, np.ndarray]:
    """The `rows` learn several templates for each of the (M,) mixed ones: their matches, and the numbers.

    A template's picks are first parted by their evidence, since those of one object hold about as much.
    """
    count, rng = np.count_nonzero(is_mixed), np.random.default_rng(context.seed)
    numbers = np.append(np.flatnonzero(is_mixed), fit.count + np.arange((_PARTS - 1) * count))
    matches, places = without(fit.matches[rows], ~is_mixed), np.maximum(np.cumsum(is_mixed) - 1, 0)
    labels = places[matches.templates[:, 0]]
    order, sizes, parts = (
        np.lexsort((matches.evidence, labels)),
        np.bincount(labels),
        np.empty(len(rows), int),
    )
    parts[order] = _PARTS * (np.arange(len(rows)) - np.repeat(np.cumsum(sizes) - sizes, sizes))
    parts //= sizes[labels]
    matches = replace(
        matches, templates=(places[matches.templates] + count * parts[:, None]).astype(np.int16)
    )
    learner, band = Learner.on(images, rows, len(numbers), fit.radius_px, context.map), fit.mixture.basis.band
    # The evidence of dense junk would hide what the few molecules still gain, so it does not end the passes.
    for _ in range(_PASSES):
        matches = learner.polish(learner.model(matches, band), matches, rng, 1).matches
    return replace(matches, templates=numbers.astype(np.int16)[matches.templates]), numbers
