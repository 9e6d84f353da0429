"""Looking for a pattern that is fixed to the detector, and having it subtracted whenever images are read."""

from dataclasses import replace
from functools import partial

import numpy as np

from mfvdm_cli.files.particles.source import ImageReader, Particles
from mfvdm_cli.imaging.copies import Placement
from mfvdm_cli.imaging.detector_pattern import (
    DetectorPattern,
    add_micrograph,
    correlate_micrographs,
    get_canvas_shape,
)
from mfvdm_cli.imaging.resample import resample
from mfvdm_cli.imaging.spectra import spread_rows
from mfvdm_cli.preparation.options import USUAL_BOX
from mfvdm_cli.runtime.context import Runtime

# The pattern is searched for in so many picks.
_SEARCHED_PICKS = 300
# Most cameras leave a faint speckle, which does no harm. So the pattern is judged with this few pixels across
# a box, on the coarse detail that could found a class. It must have this share of the variance there, and
# exceed chance by this many standard errors.
_JUDGED_BOX = 16
_LEAST_SHARE = 0.05
_LEAST_SIGMAS = 5
# No detector is more boxes wide than this. Coordinates that say so are not the detector's.
_WIDEST_DETECTOR_BOXES = 80
# The unit of the coordinates is known to a per cent or two. The pattern itself tells it better, so these
# factors on it are tried.
_TRIED_SCALES = 1 + np.linspace(-0.02, 0.02, 17)
# The pattern is averaged from enough picks to cover the detector this often, but no more than the second
# number.
_COVERAGE = 60
_MOST_PICKS = 30_000


def remove_detector_pattern(particles: Particles, layout: Placement, runtime: Runtime) -> Particles:
    """Return the particles with a reader that subtracts any pattern of the detector, and warn of one.

    `layout` comes from the table's coordinates, and its fields are the micrographs.
    """
    places = layout.places - layout.places.min(axis=0)
    if not 0 < places.max() < _WIDEST_DETECTOR_BOXES or not layout.fields.any():
        return particles
    box = min(USUAL_BOX, particles.box)
    rows = spread_rows(particles.count, _SEARCHED_PICKS)
    images, is_usable = particles.images.read(rows, box)
    rows = rows[is_usable]
    if not len(rows):
        return particles

    images = images[is_usable]
    micrographs = layout.fields[rows]
    coarse_box = min(_JUDGED_BOX, box)
    share, error = correlate_micrographs(resample(images, coarse_box), coarse_box * places[rows], micrographs)
    if share < max(_LEAST_SHARE, _LEAST_SIGMAS * error):
        return particles
    shares = [
        correlate_micrographs(images, scale * box * places[rows], micrographs)[0] for scale in _TRIED_SCALES
    ]
    share = float(np.clip(max(shares), 0.01, 0.99))
    corners_px = _TRIED_SCALES[np.argmax(shares)] * box * places
    runtime.warn(
        f"All micrographs share a pattern that is fixed to the detector, with {share:.0%} of the images' "
        "variance; it is subtracted. Check the gain reference, and its flip and rotation."
    )
    pattern = _average_micrographs(particles.images, layout.fields, corners_px, box, share, runtime)
    return replace(particles, images=replace(particles.images, pattern=pattern))


def _average_micrographs(
    reader: ImageReader,
    micrographs: np.ndarray,
    corners_px: np.ndarray,
    box: int,
    share: float,
    runtime: Runtime,
) -> DetectorPattern:
    """Sum the picks of some whole micrographs on a canvas. The pattern has this `share` of the variance."""
    sums = np.zeros(get_canvas_shape(corners_px, box), np.float32)
    counts = np.zeros_like(sums)
    wanted_share = min(_COVERAGE * sums.size / box**2, _MOST_PICKS) / len(micrographs)
    order = np.argsort(micrographs, kind="stable")
    rows_by_micrograph = np.split(order, np.flatnonzero(np.diff(micrographs[order])) + 1)
    chosen = spread_rows(len(rows_by_micrograph), int(np.ceil(wanted_share * len(rows_by_micrograph))))

    is_summed = np.zeros(len(micrographs), bool)
    readers = [reader[rows_by_micrograph[index]] for index in chosen]
    batches = runtime.map(partial(_read_all, box), readers, "Measuring the detector's pattern")
    for index, (images, is_usable) in zip(chosen, batches, strict=True):
        rows = rows_by_micrograph[index][is_usable]
        add_micrograph(sums, counts, images[is_usable], corners_px[rows])
        is_summed[rows] = True
    return DetectorPattern(sums, counts, (1 - share) / share, box, corners_px, is_summed)


def _read_all(box: int, reader: ImageReader) -> tuple[np.ndarray, np.ndarray]:
    return reader.read(np.arange(len(reader)), box)
