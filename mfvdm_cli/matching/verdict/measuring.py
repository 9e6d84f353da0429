"""Measuring a fit's templates into the table from which their verdicts are decided."""

from functools import partial

import numpy as np

from mfvdm_cli.matching.context import Images
from mfvdm_cli.matching.fit import Fit
from mfvdm_cli.matching.junk import OUTLINE_RINGS, measure_far_ends, shows_filament
from mfvdm_cli.matching.learning import Learner
from mfvdm_cli.matching.statistics import Statistics
from mfvdm_cli.matching.verdict.balls import compare_with_balls
from mfvdm_cli.matching.verdict.members import measure_members, measure_whole_set
from mfvdm_cli.matching.verdict.pairs import compare_templates
from mfvdm_cli.matching.verdict.rigidity import measure_rigidity
from mfvdm_cli.matching.verdict.shapes import measure_shapes, measure_spectra
from mfvdm_cli.matching.verdict.table import Measures
from mfvdm_cli.parallel import call_side_by_side


def measure_templates(
    images: Images, fit: Fit, learner: Learner, folds: tuple[Statistics, ...] | None = None
) -> Measures:
    """Measure each template, and how the learner's images, which are the training images, fit it.

    `folds` holds the learner's statistics in the basis of the fit's mixture, if they are at hand.
    """
    mixture = fit.mixture
    matches = fit.training_matches
    to_signal = images.conditioning.to_signal
    members = matches.members(fit.count)

    pairs, mirror_correlations = compare_templates(mixture, to_signal, fit.radius_px, learner.mapper)
    surroundings = learner.average_members(matches, images.basis(images.box, OUTLINE_RINGS))
    ends, shapes = call_side_by_side(
        learner.mapper,
        partial(measure_far_ends, surroundings),
        partial(measure_shapes, mixture, to_signal, fit.radius_px, members),
    )
    shifts_in_radii = matches.measure_shifts_px(images.picks_px[fit.training_rows]) / fit.radius_px
    columns = {
        **measure_members(matches, shifts_in_radii, fit.count),
        **measure_rigidity(learner, mixture, matches, folds),
        **measure_spectra(mixture, fit.radius_px),
        **shapes,
        **compare_with_balls(learner, mixture, matches, to_signal),
        "mirror_symmetry": mirror_correlations,
        "far_ends": ends.clip(-1, 2),
    }
    is_filament = images.helical or shows_filament(ends, members)
    whole_set = measure_whole_set(matches) | {"filament": float(is_filament)}
    # The table is stored in single precision, and a verdict from the stored table must be the same.
    return Measures(
        members=members.astype(np.float32),
        columns={name: values.astype(np.float32) for name, values in columns.items()},
        pairs={name: values.astype(np.float32) for name, values in pairs.items()},
        whole_set={name: float(np.float32(value)) for name, value in whole_set.items()},
    )
