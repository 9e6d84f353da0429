"""Choosing the number of templates, from the number of images and the strength of their signal.

The search compares an image with `LANES` templates at once, so the numbers are multiples of that.
"""

import numpy as np

from mfvdm_cli.kernels.lanes import LANES
from mfvdm_cli.steerable.pca import Pca

# The fewest and the most templates that a set gets if it has images enough.
_FEWEST_VIEWS = 64
_MOST_VIEWS = 224
# In a stream, the templates grow by this factor from round to round, up to the number below.
_STREAM_GROWTH = 1.55
_MOST_STREAMED_VIEWS = 320
# The number of views times the members that each needs. Fainter images need more, and tell fewer views apart.
_VIEWS_TIMES_MEMBERS = 7000
# Full detail tells apart this many views for each unit of a particle's likelihood ratio at low resolution.
_VIEWS_PER_LIKELIHOOD_RATIO = 8
# With this product of its members and their signal's strength, a template holds far more signal than noise.
_MEMBERS_TIMES_STRENGTH = 1200
# Beyond this signal-to-noise ratio, a component adds no further strength.
_AMPLE_SIGNAL = 3
# The limits on the number of members that a template is taken to need.
_FEWEST_MEMBERS = 8
_MOST_MEMBERS = 150


def estimate_members_needed(pca: Pca) -> float:
    """Estimate how many members a clean template needs. The stronger the signal, the fewer."""
    strength = float(pca.basis.freedoms @ np.minimum(pca.variances, _AMPLE_SIGNAL))
    return float(np.clip(_MEMBERS_TIMES_STRENGTH / max(strength, 1e-6), _FEWEST_MEMBERS, _MOST_MEMBERS))


def count_independent_images(copies: np.ndarray, helical: bool) -> int:
    """Count the images that each add something to a template, from their (n,) groups of `copies`.

    Several picks of one molecule add no more than one of them does. Every segment of a filament counts.
    """
    if helical:
        return len(copies)
    return int(np.count_nonzero(np.bincount(copies)))


def choose_template_count(images: int, members: float, coarse_nats: float = 0) -> int:
    """Choose the number of templates for so many independent images, if a clean one needs so many members.

    `coarse_nats` is a particle's typical log ratio on the coarse templates, if that is known.
    """
    affordable = images / members
    if affordable < LANES * 0.75:
        # A small set must still keep its views apart, even if its templates are noisy.
        return int(np.clip(images // _FEWEST_MEMBERS, 1, LANES))
    coarse_ratio = np.exp(min(coarse_nats, np.log(_MOST_VIEWS)))
    distinguishable = max(_VIEWS_TIMES_MEMBERS / members, _VIEWS_PER_LIKELIHOOD_RATIO * coarse_ratio)
    count = min(affordable, np.clip(distinguishable, _FEWEST_VIEWS, _MOST_VIEWS))
    return max(round(count / LANES), 1) * LANES


def grow_template_count(count: int) -> int:
    """Return the number of templates for the next round of a stream. It is never less than `count`."""
    grown = round(_STREAM_GROWTH * count / LANES) * LANES
    return max(min(grown, _MOST_STREAMED_VIEWS), count)
