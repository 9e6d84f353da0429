"""How many templates a set can feed, from the strength of its images."""

import numpy as np

from mfvdm_cli.kernels.lanes import LANES
from mfvdm_cli.steerable.pca import Pca

_VIEWS = 64, 224  # fewest and most templates that a large set gets
# of the templates, from one round of a stream to the next; and the most
_GROWTH = 1.55
_STREAMED_VIEWS = 320
_VIEWS_TIMES_MEMBERS = 7000  # fainter images need more members, and tell fewer views apart
_VIEWS_PER_ODDS = 8  # detail tells so many times as many views apart as the odds at low resolution would
_MEMBERS_TIMES_STRENGTH = 1200  # a template of so many members holds far more signal than noise
_AMPLE_SIGNAL = 3  # variance against the noise's, beyond which a component tells no more
_MEMBERS = 8, 150  # of a template, fewest and most


def members_needed(pca: Pca) -> float:
    """Of a clean template: the fewer, the stronger the signal."""
    strength = float(pca.basis.freedoms @ np.minimum(pca.variances, _AMPLE_SIGNAL))
    return float(np.clip(_MEMBERS_TIMES_STRENGTH / max(strength, 1e-6), *_MEMBERS))


def count_independent_images(copies: np.ndarray, helical: bool) -> int:
    """Of images with (n,) `copies`: picks of one molecule give a template no more than one of them does."""
    return len(copies) if helical else int(np.count_nonzero(np.bincount(copies)))


def choose_template_count(images: int, members: float, coarse_nats: float = 0) -> int:
    """`coarse_nats` is a particle's typical log ratio on a few blurred templates, if that is known."""
    count = images / members
    if count < LANES * 0.75:  # a small set must still keep its views apart
        return int(np.clip(images // _MEMBERS[0], 1, LANES))
    views = max(_VIEWS_TIMES_MEMBERS / members, _VIEWS_PER_ODDS * np.exp(min(coarse_nats, np.log(_VIEWS[1]))))
    count = min(count, np.clip(views, *_VIEWS))
    return max(round(count / LANES), 1) * LANES  # whole vectors of the search


def grow_template_count(count: int) -> int:
    """For a sample of twice the size, or the first that is streamed."""
    return max(min(round(_GROWTH * count / LANES) * LANES, _STREAMED_VIEWS), count)
