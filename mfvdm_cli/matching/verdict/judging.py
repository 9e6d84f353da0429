"""Giving a fit its verdicts: the templates are measured, and then judged from those measures alone."""

from dataclasses import replace

import numpy as np

from mfvdm_cli.matching.context import Context, Images
from mfvdm_cli.matching.fit import Fit
from mfvdm_cli.matching.learning import Learner
from mfvdm_cli.matching.model import Model
from mfvdm_cli.matching.verdict.deciding import assess_templates
from mfvdm_cli.matching.verdict.measuring import measure_templates
from mfvdm_cli.matching.verdict.networks import load_networks
from mfvdm_cli.matching.verdict.table import Measures


def judge_templates(images: Images, fit: Fit, context: Context) -> Fit:
    """Return the fit with a probability and a verdict for each template."""
    return apply_measures(fit, measure_fit(images, fit, context))


def judge_added_templates(images: Images, wider: Fit, earlier: Fit, context: Context) -> Fit:
    """Judge the templates that `wider` has beyond those of the `earlier` fit, which keep their verdicts.

    A live folder's scores and classes rest on the earlier verdicts, so these must stand.
    """
    judged = judge_templates(images, wider, context)
    verdicts = np.append(earlier.verdicts, judged.verdicts[earlier.count :])
    assessment = None
    if earlier.assessment is not None and judged.assessment is not None:
        assessment = replace(
            judged.assessment.with_log_odds(np.arange(earlier.count), earlier.assessment.log_odds),
            presence_log_odds=max(earlier.assessment.presence_log_odds, judged.assessment.presence_log_odds),
            border_log_odds=earlier.assessment.border_log_odds,
        )
    return replace(wider, verdicts=verdicts, assessment=assessment)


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
    assessment, verdicts = assess_templates(measures, load_networks())
    return replace(
        fit, verdicts=verdicts, assessment=assessment, filament=bool(measures.whole_set["filament"])
    )
