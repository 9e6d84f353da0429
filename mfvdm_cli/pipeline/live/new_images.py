"""New images against the templates that a folder has, and templates for those that fit none of them."""

import operator
from dataclasses import replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from mfvdm_cli.imaging.spectra import spread_rows
from mfvdm_cli.matching.learning import Learner, Model, statistics_of_batch, sure_nats
from mfvdm_cli.matching.mixture import Mixture, template_images
from mfvdm_cli.matching.origin_search import Reach
from mfvdm_cli.matching.poses import EMPTY, PARTICLE, Matches
from mfvdm_cli.matching.seeding import without
from mfvdm_cli.parallel import blocks
from mfvdm_cli.pipeline.learners import judged_templates, learner_of, match_others
from mfvdm_cli.pipeline.prepare import Prepared
from mfvdm_cli.pipeline.rounds import Rounds, matches_in
from mfvdm_cli.pipeline.saved_poses import SavedTemplates
from mfvdm_cli.runtime.context import Runtime

WAITING = 500  # of the latest misfits are tried again, so that a view that trickles in adds up
_POOR_FIT = 0.5  # of a particle's typical log ratio against junk
_TRIED = 16, 1500  # fewest and most misfits
_TRIAL_TEMPLATES = 16
_TRIAL_MEMBERS = 8  # of a template, at the least
_GAIN_NATS, _GAIN_SHARE = 2.0, 0.25  # the least gain of a member; the latter of the typical log ratio
_AMPLE_TEMPLATES = 320  # beyond it junk alone, which never ceases to vary, earns no more
_MOST_TEMPLATES = 640  # bounds the cost of matching in a session of days
_BATCH = 512


class Extended(NamedTuple):
    saved: SavedTemplates  # with the matches of all prepared images
    mixture: Mixture


def misfits(matches: Matches, typical_log_ratio: float) -> np.ndarray:
    """(n,) bool: picks that hold something, but nothing that a template explains well."""
    return (matches.log_ratios < _POOR_FIT * typical_log_ratio) & (matches.kinds[:, EMPTY] < 0.5)


def matched_to_earlier(
    prepared: Prepared,
    earlier: SavedTemplates,
    teachers: np.ndarray,
    fresh: np.ndarray,
    radius_px: float,
    runtime: Runtime,
) -> Extended:
    """Find the poses of the `fresh` images, whose places in the `earlier` matches are filled in.

    The templates are made again from the `teachers` and their poses, and in the end from the fresh too.
    """
    matches, verdicts = earlier.matches, earlier.verdicts
    basis, reach = prepared.basis(radius_px), Reach(radius_px, prepared.max_shift_px)
    with runtime.timed("matching"):
        learner = learner_of(prepared, teachers, basis, len(verdicts), reach, runtime)
        model = learner.model(matches[teachers], basis.band)
        _match(prepared, learner, model, matches, teachers, fresh, runtime)
    found, poses, count = _new_templates(prepared, learner, model, matches, teachers, fresh, runtime)
    with runtime.timed("matching"):
        if count:
            before, wider = matches[found], np.union1d(teachers, found)
            matches.assign(found, poses)
            learner = learner_of(prepared, wider, basis, len(verdicts) + count, reach, runtime)
            trial = learner.model(matches[wider], basis.band)
            # The earlier verdicts stand, since the earlier rows' scores and classes rest on them.
            judged = judged_templates(prepared, learner, trial.mixture(), matches[wider]).verdicts[-count:]
            if (judged == PARTICLE).any() or learner.count <= _AMPLE_TEMPLATES:
                runtime.log(f"New templates: {count}, from {len(found):,} images that fitted none")
                model, verdicts, fresh = trial, np.append(verdicts, judged), np.setdiff1d(fresh, found)
                unsure = fresh[matches.log_ratios[fresh] < matches[wider].typical_log_ratio]
                _match(prepared, learner, model, matches, wider, unsure, runtime)
            else:
                matches.assign(found, before)
        mixture = _with_images(prepared, model, matches, fresh, len(verdicts), runtime).mixture()
    images = template_images(mixture, prepared.conditioning.to_signal)
    return Extended(SavedTemplates(images, verdicts, matches), mixture)


def _match(
    prepared: Prepared,
    learner: Learner,
    model: Model,
    matches: Matches,
    teachers: np.ndarray,
    rows: np.ndarray,
    runtime: Runtime,
) -> None:
    border = sure_nats(matches[teachers])
    match_others(prepared, learner, model.mixture(), matches, rows, border, runtime.seed, border)


def _with_images(
    prepared: Prepared, model: Model, matches: Matches, rows: np.ndarray, count: int, runtime: Runtime
) -> Model:
    picks_px, parts = prepared.picks_px, [rows[block] for block in blocks(len(rows), _BATCH)]
    batches = [(prepared.spectra[part], picks_px[part], matches[part]) for part in parts]
    sums = runtime.map(partial(statistics_of_batch, model.basis, count), batches)
    return replace(model, folds=[*model.folds, reduce(operator.add, sums, model.folds[0].emptied())])


def _new_templates(
    prepared: Prepared,
    learner: Learner,
    model: Model,
    matches: Matches,
    teachers: np.ndarray,
    fresh: np.ndarray,
    runtime: Runtime,
) -> tuple[np.ndarray, Matches, int]:
    """The misfits learn templates among themselves. Those that beat the old ones are numbered after them.

    Returns the images that gain by such templates, their new matches, and the number of templates. Both
    sides are held out, and the old ones have far more members, so a known view does not win.
    """
    typical = matches[teachers].typical_log_ratio
    poor = misfits(matches, typical)
    rows = np.append(teachers[poor[teachers]][-WAITING:], fresh[poor[fresh]])
    room = _MOST_TEMPLATES - learner.count
    if room < 1:
        runtime.warn(
            f"There are {learner.count} templates, which is the limit, so nothing new gets a class. "
            "A run with --overwrite and without --update learns them afresh."
        )
    if not poor[fresh].any() or len(rows) < _TRIED[0] or room < 1:
        return rows[:0], matches[:0], 0
    rows = rows[spread_rows(len(rows), _TRIED[1])]
    count = min(len(rows) // (2 * _TRIAL_MEMBERS), _TRIAL_TEMPLATES, room)
    trial = learner_of(prepared, rows, learner.full_basis, count, learner.reach, runtime)
    old = matches[rows]
    new = matches_in(
        Rounds(trial, None, runtime).for_misfits(Matches.unknown(old.origins_px), 0, model.basis.band)
    )
    best, held = new.templates[:, 0], new.kinds[:, PARTICLE] > 0.5
    # Dense junk raises the evidence of any model that is fitted to it, but not the fit against clutter.
    gains = np.minimum(new.evidence - old.evidence, new.log_ratios - old.log_ratios)
    least = max(_GAIN_NATS, _GAIN_SHARE * typical)
    members, gainers = (np.bincount(best[some], minlength=count) for some in (held, held & (gains > least)))
    wins = (gainers >= _TRIAL_MEMBERS) & (gainers > members / 2)
    moved = held & wins[best] & (gains > 0)
    new = without(new[moved], ~wins)
    numbers = (learner.count + np.cumsum(wins) - 1).astype(new.templates.dtype)
    return rows[moved], replace(new, templates=numbers[new.templates]), int(wins.sum())
