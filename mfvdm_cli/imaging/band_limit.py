"""Finding the edge of a low-pass filter that images have been through."""

import numpy as np

from mfvdm_cli.imaging.background import standardize
from mfvdm_cli.imaging.fourier import half_disc, power, soft_disc

_EMPTY_POWER = 0.01  # of the mean; the noise of unfiltered images stays above a tenth of it
_COARSEST_RING = 4  # the rings within it hold any slope, and too little to compare images by
_EDGE_RINGS = 4  # from the pass band to the empty band: a steep filter's edge, widened by the window
# At a sharp edge, behind the window; a long, soft edge ends where its power has nearly gone.
_EDGE_POWER = 0.5


def low_pass_ring(images: np.ndarray) -> float | None:
    """In cycles per box, where the noise of (n, box, box) images ends; None if it fills the whole band."""
    box = images.shape[-1]
    disc = half_disc(images.shape[-1])
    if disc.ring_count <= _COARSEST_RING + 1:
        return None
    # Without a window, the box's own edges would fill the band of a filtered micrograph again.
    powers = power(disc.transform(standardize(images) * soft_disc(box, box / 4, box / 4))).mean(axis=0)
    rings = disc.ring_means(powers)
    held = rings > _EMPTY_POWER * powers[disc.size_to(_COARSEST_RING - 0.5) :].mean()
    last = int(np.flatnonzero(held).max(initial=_COARSEST_RING))
    if last >= disc.ring_count - 1:
        return None
    first = max(last + 1 - _EDGE_RINGS, 1)
    edge = np.minimum.accumulate(rings[first : last + 2])
    return max(first + float(np.interp(-_EDGE_POWER * edge[0], -edge, np.arange(len(edge)))), _COARSEST_RING)
