"""Giving a fit its verdicts: templates and picks are measured, and then judged from those measures alone."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mfvdm_cli.matching.context import Context, Images
from mfvdm_cli.matching.fit import Fit
from mfvdm_cli.matching.junk import convert_log_odds_to_scores, score_by_verdicts
from mfvdm_cli.matching.learning import Learner
from mfvdm_cli.matching.model import Model
from mfvdm_cli.matching.verdict.deciding import assess_templates, give_verdicts
from mfvdm_cli.matching.verdict.masses import measure_picks
from mfvdm_cli.matching.verdict.measuring import measure_templates
from mfvdm_cli.matching.verdict.networks import load_networks
from mfvdm_cli.matching.verdict.picks import assess_picks
from mfvdm_cli.matching.verdict.table import Measures


class JudgedPicks(NamedTuple):
    """The verdict on n picks."""

    scores: np.ndarray  # (n,) from 0 for junk to 1 for a molecule. A pick is kept from 0.5 on.
    measures: np.ndarray  # (n, 8) the `PICK_MEASURES` that the scores were decided from.


def judge_picks(images: Images, fit: Fit, context: Context) -> JudgedPicks:
    """Measure and score every pick of a fit whose templates have been judged."""
    with context.timed("judging"):
        measures = measure_picks(images, fit, context.map)
        if fit.assessment is None:
            return JudgedPicks(score_by_verdicts(fit.matches, fit.verdicts, context.map), measures)
        log_odds = assess_picks(fit.matches, measures, fit.assessment, load_networks(), context.map)
        return JudgedPicks(convert_log_odds_to_scores(log_odds, fit.assessment.border_log_odds), measures)


def judge_templates(images: Images, fit: Fit, context: Context) -> Fit:
    """Return the fit with a probability and a verdict for each template."""
    return apply_measures(fit, measure_fit(images, fit, context))


def judge_added_templates(images: Images, wider: Fit, earlier: Fit, context: Context) -> Fit:
    """Judge the templates that `wider` has beyond those of the `earlier` fit, which keep their verdicts.

    A live folder's scores and classes rest on the earlier verdicts, so these must stand.
    """
    assessment, reasons = assess_templates(measure_fit(images, wider, context), load_networks())
    if earlier.assessment is not None:
        assessment = replace(
            assessment.with_log_odds(np.arange(earlier.count), earlier.assessment.log_odds),
            presence_log_odds=max(earlier.assessment.presence_log_odds, assessment.presence_log_odds),
            border_log_odds=earlier.assessment.border_log_odds,
        )
    verdicts = np.append(earlier.verdicts, give_verdicts(assessment, reasons)[earlier.count :])
    # The templates of an earlier release have no probabilities, so the new ones can have none either.
    return replace(wider, verdicts=verdicts, assessment=None if earlier.assessment is None else assessment)


def measure_fit(
    images: Images, fit: Fit, context: Context, source: tuple[Learner, Model] | None = None
) -> Measures:
    """Measure the templates of a fit on its training images.

    `source` is the learner and the model that the fit's mixture was made from. It saves summing the images
    again.
    """
    with context.timed("judging"):
        if source is None:
            return measure_templates(images, fit, fit.make_learner(images, context))
        learner, model = source
        return measure_templates(images, fit, learner, model.folds)


def apply_measures(fit: Fit, measures: Measures) -> Fit:
    """Return the fit with the probabilities and verdicts that follow from the measures of its templates."""
    assessment, reasons = assess_templates(measures, load_networks())
    verdicts = give_verdicts(assessment, reasons)
    return replace(
        fit, verdicts=verdicts, assessment=assessment, filament=bool(measures.whole_set["filament"])
    )
