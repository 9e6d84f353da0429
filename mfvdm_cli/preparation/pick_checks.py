"""Testing the table's origins, and the picks themselves, against the images.

See "Origins and centring" in docs/inputs.md.
"""

import numpy as np

from mfvdm_cli.imaging.centredness import are_centred_on_nothing, origins_fit_worse_than_none
from mfvdm_cli.imaging.spectra import Spectra
from mfvdm_cli.runtime.context import Runtime


def check_picks(spectra: Spectra, origins_px: np.ndarray, table_name: str, runtime: Runtime) -> bool:
    """Warn of stale origins and of picks that miss the molecules, and return whether to use the origins.

    The origins are (n, 2), in pixels of the spectra's box.

    Origins go stale when images are extracted again, or a recentred subtraction is reverted, and the table
    keeps the old values. They then move the molecules out of the middle, and often out of the search's reach.
    """
    are_stale = origins_fit_worse_than_none(spectra, origins_px)
    if are_stale:
        runtime.warn(
            f"The origins in {table_name} centre the molecules worse than no origins do, so they are not "
            "used. They may be left from before the images were extracted again, or have the wrong sign or "
            "unit. The results hold new origins."
        )
        origins_px = np.zeros_like(origins_px)
    if are_centred_on_nothing(spectra, origins_px):
        runtime.warn(
            "The picks are centred on nothing: on average, the middle of a box holds no more than its edge. "
            "The likely cause is the coordinates. Check that they are not flipped, swapped or scaled against "
            "the micrographs, and extract again. Any class shows only what happened to lie near the picks."
        )
    return not are_stale
