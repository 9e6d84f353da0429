"""After the rounds: carrying the templates on to finer pixels, and to all the other images."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from mfvdm_cli.imaging.spectra import spread_rows
from mfvdm_cli.matching.learning import Learner, Model, in_doubt, sure_nats
from mfvdm_cli.matching.origin_search import Reach
from mfvdm_cli.matching.poses import EMPTY, Matches
from mfvdm_cli.pipeline.learners import (
    learner_of,
    log_passes,
    match_others,
    other_rows,
)
from mfvdm_cli.pipeline.prepare import LARGEST_BOX, Prepared, at_box
from mfvdm_cli.pipeline.rounds import Arrays, Rounds, matches_in

_BOX_STEP = 1.5  # the cost of matching grows as its fourth power
_MISFITS = 20, 4000  # fewest that could make a class, and most that are searched for rare views
_SURELY_NOT = 0.01  # chance of empty ice, below which a misfit holds something
_POOR_FIT = 0.5  # of the log ratio that makes a centre sure
_RARE_TEMPLATES = 32  # most go to dense junk, which fits nothing either


class Templates(NamedTuple):
    """Templates at the box of `prepared`, and the matches of the learner's images."""

    prepared: Prepared
    rows: np.ndarray  # of the learner's images among the usable ones
    learner: Learner
    model: Model
    matches: Matches


def in_enough_detail(prepared: Prepared, rows: np.ndarray, work: Rounds, result: Arrays) -> Templates:
    """Polish doubtful poses, at ever finer pixels for as long as the finest detail tells views apart."""
    runtime, fixed, polished = work.runtime, prepared.options.working_box is not None, False
    while True:
        learner, matches, band = work.learner, matches_in(result), int(result["band"])
        box = min(round(_BOX_STEP * prepared.box), prepared.particles.box, LARGEST_BOX)
        with runtime.timed("matching"):
            model, rng = learner.model(matches, band), np.random.default_rng(runtime.seed)
            finer = not fixed and box > prepared.box and learner.needs_finer_detail(model, matches, rng)
        if finer:
            scale, prepared = box / prepared.box, at_box(prepared, box, runtime)
            reach = Reach(scale * learner.reach.radius_px, prepared.max_shift_px)
            learner = learner_of(
                prepared, rows, prepared.basis(reach.radius_px), learner.count, reach, runtime
            )
            work, matches = replace(work, learner=learner), matches.rescaled(scale)
        elif polished or not in_doubt(matches):
            return Templates(prepared, rows, learner, model, matches)
        result = runtime.checkpoint(f"box{prepared.box}", partial(work.polished, matches, band))
        log_passes(f"Polishing at {prepared.box} px", learner, result["evidence"], runtime)
        polished = True


def with_all_images(learnt: Templates, matches: Matches, work: Rounds) -> tuple[Templates, Matches]:
    """Match the images that were not learnt from. Those that fit nothing then get templates of their own."""
    (prepared, rows, learner, model, _), runtime = learnt, work.runtime
    coarse_border = sure_nats(matches[rows])  # the given log ratios are of coarser templates, if of any
    matches.assign(rows, learnt.matches)
    others, border = other_rows(len(matches), rows), sure_nats(learnt.matches)
    with runtime.timed("matching"):
        match_others(prepared, learner, model.mixture(), matches, others, coarse_border, runtime.seed, border)
    misfits = others[(matches.log_ratios[others] < 0) & (matches.kinds[others, EMPTY] < _SURELY_NOT)]
    if len(misfits) < _MISFITS[0]:
        return learnt, matches
    rows = np.append(rows, misfits[spread_rows(len(misfits), _MISFITS[1])])
    learner = learner_of(
        prepared, rows, learner.full_basis, learner.count + _RARE_TEMPLATES, learner.reach, runtime
    )
    seeding = partial(
        replace(work, learner=learner).for_misfits, matches[rows], len(learnt.rows), model.basis.band
    )
    result = runtime.checkpoint("rare", seeding)
    log_passes("Rare views", learner, result["evidence"], runtime)
    matches.assign(rows, matches_in(result))
    with runtime.timed("matching"):
        model = learner.model(matches[rows], int(result["band"]))
        # What belongs to a template of misfits can have fitted the others only poorly.
        doubtful = (matches.log_ratios < _POOR_FIT * border) & (matches.kinds[:, EMPTY] < 1 - _SURELY_NOT)
        unsure = np.setdiff1d(np.flatnonzero(doubtful), rows)
        match_others(prepared, learner, model.mixture(), matches, unsure, border, runtime.seed, border)
    return Templates(prepared, rows, learner, model, matches[rows]), matches
