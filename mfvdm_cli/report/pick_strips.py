"""Low-passed picks of the classes that have no shape, since the average of such a class shows nothing."""

from dataclasses import dataclass

import numpy as np
from PIL import Image
from scipy import ndimage

from mfvdm_cli.classes.result import Classification
from mfvdm_cli.files.particles.source import Particles
from mfvdm_cli.matching.junk import SHAPELESS
from mfvdm_cli.report.members import evenly

_BOX = 48
_PICKS = 16
_BLUR = 0.055  # of the particle's diameter: a standard deviation that leaves its outline
_WHITE_SIGMAS = 3.5


@dataclass(frozen=True)
class PickStrip:
    """Some picks of one class, as they were picked: neither centred nor turned."""

    number: int  # of the class, from 1
    is_reliable: bool
    caption: str
    pictures: list[Image.Image]
    rows: list[int]  # of the input, from 1


def pick_strips(
    particles: Particles, classification: Classification, among: np.ndarray | None = None
) -> list[PickStrip]:
    """Draw a strip for each shapeless class, and one of the best reliable class to compare them with.

    All strips have one grey scale. With `among`, only those rows' images are read.
    """
    verdicts = classification.verdicts
    counts = classification.counts
    if verdicts is None:
        return []
    if among is None:
        among = np.arange(particles.count)
    shapeless = np.flatnonzero(np.isin(verdicts, SHAPELESS) & (counts > 0)).tolist()
    captions = {index: f"Low-passed picks of class {index + 1} ({verdicts[index]})" for index in shapeless}
    if captions and classification.reliable.any():
        best = int(np.where(classification.reliable, classification.class_scores, -1).argmax())
        captions[best] = f"For comparison, those of class {best + 1} (reliable)"

    diameter = classification.diameter_angstrom / (particles.box * particles.pixel_size_angstrom)
    samples = {}
    for index in captions:
        rows = evenly(among[classification.labels[among] == index], _PICKS)
        images, usable = particles.images.read(rows, min(_BOX, particles.box))
        if usable.any():
            samples[index] = rows[usable], _low_pass(images[usable], diameter)
    if not any(index in samples for index in shapeless):
        return []

    # The last strip is that of the molecules, if there are any. Dense clutter must not dim the others.
    _, standard = list(samples.values())[-1]
    white = _WHITE_SIGMAS * standard.std() or 1
    return [
        PickStrip(
            number=index + 1,
            is_reliable=bool(classification.reliable[index]),
            caption=captions[index],
            pictures=[_in_greys(image / white) for image in images],
            rows=(rows + 1).tolist(),
        )
        for index, (rows, images) in samples.items()
    ]


def _low_pass(images: np.ndarray, diameter: float) -> np.ndarray:
    """Smooth (m, box, box) picks of a particle whose `diameter` is given in widths of the box.

    Each comes back in units of what the smoothing took away, which is its noise.
    """
    images = images - images.mean(axis=(1, 2), keepdims=True)
    sigma_px = _BLUR * diameter * images.shape[-1]
    smooth = ndimage.gaussian_filter(images, sigma_px, mode="constant", axes=(1, 2))
    noises = (images - smooth).std(axis=(1, 2), keepdims=True)
    return smooth / np.where(noises > 0, noises, 1)


def _in_greys(image: np.ndarray) -> Image.Image:
    """Draw -1 black and 1 white."""
    return Image.fromarray(np.rint(127.5 * (1 + image.clip(-1, 1))).astype(np.uint8))
