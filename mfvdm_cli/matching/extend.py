"""Carrying a fit to further images: the rest of a large set, or the new rows of a live one.

See "Large sets" in docs/method.md.
"""

import math

import numpy as np

from mfvdm_cli.matching.context import Context, Images
from mfvdm_cli.matching.fit import Fit
from mfvdm_cli.matching.origin_search import EXHAUSTIVE
from mfvdm_cli.matching.poses import PARTICLE, average_particle_log_ratios
from mfvdm_cli.matching.sampling import find_misfits
from mfvdm_cli.matching.schedule import choose_recentring_limit_nats, posterior_is_broad

# At most this share of the picks is searched for again. That bounds the time that is spent on junk.
_MOST_LOST_SHARE = 0.03


def extend(images: Images, fit: Fit, fresh: np.ndarray, context: Context) -> Fit:
    """Find the poses of the images in the rows `fresh`, on the templates as they are."""
    if not len(fresh):
        return fit
    typical_nats = fit.training_matches.typical_log_ratio
    border_nats = choose_recentring_limit_nats(typical_nats)
    # The fresh images come with log ratios on coarser templates, if on any, which need a lower border.
    earlier_nats = average_particle_log_ratios(
        fit.matches.log_ratios[fresh], fit.matches.kinds[fresh, PARTICLE]
    )
    earlier_border_nats = border_nats - (typical_nats - earlier_nats)
    with context.timed("matching"):
        return fit.rematched(images, fresh, context, earlier_border_nats, border_nats)


def find_lost_centres(images: Images, fit: Fit, rows: np.ndarray, context: Context) -> Fit:
    """Search again, and far more widely, for the centres of those of the `rows` that fit no template.

    In a clear set, most such picks are molecules whose centre was missed. A faint set is left as it is, since
    many of its molecules fit poorly even at the right centre.
    """
    matches = fit.matches
    typical_nats = fit.training_matches.typical_log_ratio
    if posterior_is_broad(typical_nats):
        return fit
    is_lost = find_misfits(matches, typical_nats)
    # A member of a template would recognise its own noise there.
    is_lost[fit.training_rows] &= matches.kinds[fit.training_rows, PARTICLE] < 0.5
    lost = rows[is_lost[rows]]
    likeliest_first = np.argsort(-matches.log_ratios[lost], kind="stable")
    lost = np.sort(lost[likeliest_first[: math.ceil(_MOST_LOST_SHARE * len(rows))]])
    with context.timed("matching"):
        return fit.rematched(images, lost, context, np.inf, -np.inf, EXHAUSTIVE)
