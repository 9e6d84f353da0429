"""Carrying a fit to further images: the rest of a large set, or the new rows of a live one."""

import numpy as np

from mfvdm_cli.matching.context import Context, Images
from mfvdm_cli.matching.fit import Fit
from mfvdm_cli.matching.origin_search import FAR_REACHING
from mfvdm_cli.matching.poses import PARTICLE, average_particle_log_ratios
from mfvdm_cli.matching.sampling import find_misfits
from mfvdm_cli.matching.schedule import choose_recentring_limit_nats


def extend(images: Images, fit: Fit, fresh: np.ndarray, context: Context) -> Fit:
    """Find the poses of the images in the rows `fresh`, on the templates as they are.

    Those that then fit no template are searched for once more, further from their picks.
    """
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
        fit = fit.rematched(images, fresh, context, earlier_border_nats, border_nats)
        misfits = fresh[find_misfits(fit.matches, typical_nats)[fresh]]
        return fit.rematched(images, misfits, context, np.inf, border_nats, FAR_REACHING)
