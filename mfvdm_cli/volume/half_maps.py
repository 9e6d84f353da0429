"""Half maps on the finer grid of the particles.

Interpolation leaves the further shells empty. A mask then spreads the same low resolution into both halves,
and their correlation stays high up to the Nyquist frequency. Independent noise there keeps it at zero.
"""

from collections.abc import Iterator

import numpy as np

from mfvdm_cli.imaging.resample import interpolation_matrix, resample
from mfvdm_cli.parallel import blocks
from mfvdm_cli.volume.regridding import SECTIONS_AT_ONCE, regridded_slabs
from mfvdm_cli.volume.shells import low_passed, shell_powers

_LAST_SHELLS = 3  # whose power the noise takes, so that it drowns what a mask spreads of them


def half_map_slabs(volume: np.ndarray, half: int, last_shell: int, box: int) -> Iterator[np.ndarray]:
    """Half map 0 or 1 as (m, box, box) slabs, with white noise beyond its last shell."""
    size = len(volume)
    parts = blocks(box, SECTIONS_AT_ONCE)
    if last_shell >= box // 2:
        yield from regridded_slabs(volume, box)
        return
    powers = shell_powers(volume)[max(last_shell - _LAST_SHELLS, 1) : last_shell + 1]
    sigma = np.float32(np.sqrt(powers.mean() * box**3) / size**3)

    def noise(part: slice) -> np.ndarray:
        rng = np.random.default_rng([half, part.start])
        return sigma * rng.standard_normal((part.stop - part.start, box, box), np.float32)

    # The noise is drawn twice, so that its coarse part can be taken off without holding all of it.
    sections = np.concatenate([resample(noise(part), size) for part in parts])
    coarse = low_passed(
        np.tensordot(interpolation_matrix(box, size, box / size), sections, 1), last_shell + 0.5
    )
    for part, slab in zip(parts, regridded_slabs(volume - coarse, box), strict=True):
        yield slab + noise(part)
