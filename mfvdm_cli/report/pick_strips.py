"""Draws strips of low-pass filtered picks for the junk classes that have no shape.

The picks of such a class are not aligned, so its average shows nothing. The picks themselves do.
"""

from dataclasses import dataclass

import numpy as np
from PIL import Image
from scipy import ndimage

from mfvdm_cli.classes.result import Classification
from mfvdm_cli.files.particles.source import Particles
from mfvdm_cli.matching.junk import SHAPELESS
from mfvdm_cli.report.members import take_evenly

_PICK_BOX_PX = 48
_PICKS_PER_STRIP = 16
# The blur's standard deviation is this share of the particle's diameter, which leaves its outline.
_BLUR_SHARE_OF_DIAMETER = 0.055
# White and black lie this many standard deviations from the mean.
_WHITE_SIGMAS = 3.5


@dataclass(frozen=True)
class PickStrip:
    """Some picks of one class, as they were picked: neither centred nor turned."""

    number: int  # This is the class's number, counted from 1.
    is_reliable: bool
    caption: str
    pictures: list[Image.Image]
    rows: list[int]  # These are the picks' rows in the input, counted from 1.


def pick_strips(
    particles: Particles, classification: Classification, among: np.ndarray | None = None
) -> list[PickStrip]:
    """Draw a strip for each shapeless class, and one of the best reliable class to compare them with.

    All strips have one grey scale. With `among`, the picks are chosen from those rows only.
    """
    verdicts = classification.verdicts
    if verdicts is None:
        return []
    if among is None:
        among = np.arange(particles.count)
    shapeless = np.flatnonzero(np.isin(verdicts, SHAPELESS) & (classification.counts > 0)).tolist()
    captions = {
        index: f"Low-pass filtered picks of class {index + 1} ({verdicts[index]})" for index in shapeless
    }
    if captions and classification.reliable.any():
        best = int(np.where(classification.reliable, classification.class_scores, -1).argmax())
        captions[best] = f"For comparison, picks of class {best + 1} (reliable)"

    diameter_in_boxes = classification.diameter_angstrom / (particles.box * particles.pixel_size_angstrom)
    rows_by_class = {}
    images_by_class = {}
    for index in captions:
        rows = take_evenly(among[classification.labels[among] == index], _PICKS_PER_STRIP)
        images, usable = particles.images.read(rows, min(_PICK_BOX_PX, particles.box))
        if usable.any():
            rows_by_class[index] = rows[usable]
            images_by_class[index] = _low_pass(images[usable], diameter_in_boxes)
    if not any(index in images_by_class for index in shapeless):
        return []

    # The last strip sets the grey scale. It is the reliable class's if there is one, so that dense clutter
    # does not dim the others.
    last_images = list(images_by_class.values())[-1]
    white = _WHITE_SIGMAS * last_images.std() or 1
    return [
        PickStrip(
            number=index + 1,
            is_reliable=bool(classification.reliable[index]),
            caption=captions[index],
            pictures=[_draw_pick(image / white) for image in images],
            rows=(rows_by_class[index] + 1).tolist(),
        )
        for index, images in images_by_class.items()
    ]


def _low_pass(images: np.ndarray, diameter_in_boxes: float) -> np.ndarray:
    """Smooth (m, box, box) picks, and scale each by its noise.

    The noise is measured as the standard deviation of what the smoothing took away.
    """
    images = images - images.mean(axis=(1, 2), keepdims=True)
    sigma_px = _BLUR_SHARE_OF_DIAMETER * diameter_in_boxes * images.shape[-1]
    smooth = ndimage.gaussian_filter(images, sigma_px, mode="constant", axes=(1, 2))
    noise_levels = (images - smooth).std(axis=(1, 2), keepdims=True)
    return smooth / np.where(noise_levels > 0, noise_levels, 1)


def _draw_pick(image: np.ndarray) -> Image.Image:
    """Draw -1 black and 1 white."""
    return Image.fromarray(np.rint(127.5 * (1 + image.clip(-1, 1))).astype(np.uint8))
