"""Half maps on the grid of the input particles, which is finer than the grid of the reconstruction.

Interpolation leaves the shells beyond the reconstruction's band empty. If another program then masks the half
maps, the mask spreads the same low resolution into those shells of both, and their FSC stays high up to the
Nyquist frequency. Independent noise in the empty shells keeps it at zero. See docs/map_files.md.
"""

from collections.abc import Iterator

import numpy as np

from mfvdm_cli.imaging.resample import make_interpolation_matrix, resample
from mfvdm_cli.parallel import cut_into_blocks
from mfvdm_cli.volume.regridding import SECTIONS_PER_SLAB, regrid_in_slabs
from mfvdm_cli.volume.shells import low_pass_maps, measure_shell_powers

# The noise gets the mean power of the last shell and of this many before it, so that it drowns whatever a
# mask spreads outwards from them.
_PRECEDING_SHELLS = 3


def generate_half_map_slabs(volume: np.ndarray, half: int, last_shell: int, box: int) -> Iterator[np.ndarray]:
    """Yield a half map on a grid of `box` voxels, with white noise beyond `last_shell`.

    The map comes in (m, box, box) slabs, so that a large one is never held whole. `half` is 0 or 1, and
    seeds the noise.
    """
    if last_shell >= box // 2:
        yield from regrid_in_slabs(volume, box)
        return
    size = len(volume)
    first_shell = max(last_shell - _PRECEDING_SHELLS, 1)
    noise_power = measure_shell_powers(volume)[first_shell : last_shell + 1].mean()
    noise_sigma = np.float32(np.sqrt(noise_power * box**3) / size**3)

    def draw_noise(sections: slice) -> np.ndarray:
        rng = np.random.default_rng([half, sections.start])
        return noise_sigma * rng.standard_normal((sections.stop - sections.start, box, box), np.float32)

    # The noise must leave the shells up to the last one alone. It is drawn twice from the same seeds, so that
    # its low frequencies can be found and subtracted without holding all of it.
    slab_sections = cut_into_blocks(box, SECTIONS_PER_SLAB)
    binned_in_plane = np.concatenate([resample(draw_noise(sections), size) for sections in slab_sections])
    binned_noise = np.tensordot(make_interpolation_matrix(box, size, box / size), binned_in_plane, 1)
    low_frequency_noise = low_pass_maps(binned_noise, last_shell + 0.5)
    slabs = regrid_in_slabs(volume - low_frequency_noise, box)
    for sections, slab in zip(slab_sections, slabs, strict=True):
        yield slab + draw_noise(sections)
