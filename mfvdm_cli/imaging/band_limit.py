"""Finding the edge of a low-pass filter that the images have been through.

See "Preprocessed images" in docs/inputs.md.
"""

import numpy as np

from mfvdm_cli.imaging.background import standardize
from mfvdm_cli.imaging.fourier import compute_power, get_half_disc, make_soft_disc

# A ring is empty if it has less than this share of the mean power. The noise of unfiltered images stays above
# a tenth of the mean.
_EMPTY_POWER_SHARE = 0.01
# No edge is reported below this ring. The rings within it hold any slope of the background, and too little to
# compare images by.
_COARSEST_RING = 4
# The edge of a steep filter, once the window has widened it, spans this many rings.
_EDGE_RINGS = 4
# The edge is placed where the power has fallen by this factor, within those last rings. So a sharp edge is
# found at its middle, and a long, soft one where its power has nearly gone.
_EDGE_POWER_SHARE = 0.5


def find_low_pass_ring(images: np.ndarray) -> float | None:
    """Find the frequency, in cycles per box, at which the power of (n, box, box) images ends.

    Returns None if the power reaches the Nyquist frequency, as that of unfiltered images does.
    """
    box = images.shape[-1]
    disc = get_half_disc(box)
    if disc.ring_count <= _COARSEST_RING + 1:
        return None
    # Without a window, the box's own edges would fill the empty band of a filtered micrograph again.
    window = make_soft_disc(box, radius_px=box / 4, edge_px=box / 4)
    powers = compute_power(disc.transform(standardize(images) * window)).mean(axis=0)
    ring_powers = disc.ring_means(powers)
    mean_power = powers[disc.size_to(_COARSEST_RING - 0.5) :].mean()
    has_power = ring_powers > _EMPTY_POWER_SHARE * mean_power
    last_ring = int(np.flatnonzero(has_power).max(initial=_COARSEST_RING))
    if last_ring >= disc.ring_count - 1:
        return None

    edge_start = max(last_ring + 1 - _EDGE_RINGS, 1)
    falling_powers = np.minimum.accumulate(ring_powers[edge_start : last_ring + 2])
    # The powers are negated because np.interp needs a rising curve.
    edge_power = _EDGE_POWER_SHARE * falling_powers[0]
    rings_to_edge = float(np.interp(-edge_power, -falling_powers, np.arange(len(falling_powers))))
    return max(edge_start + rings_to_edge, _COARSEST_RING)
