"""Class averages and their members as small grey pictures. Row 0 is at the top, as in RELION's display."""

import base64
import io
import math
from collections.abc import Sequence

import numpy as np
from PIL import Image, ImageFilter, ImageOps

from mfvdm_cli.classes.result import Classification
from mfvdm_cli.imaging.fourier import pixel_radii

_STEEPEST = 4  # times the slope that would fit the surround; more would only show noise
_HIGHEST_PEAK = 2.5  # times the median, on a common grey scale; a few denser classes saturate
_PX_PER_PERIOD = 6  # of the finest detail, for the eye to follow it
_LARGEST_TILE_PX = 384
_MOST_TILE_PIXELS = 16_000_000  # of all classes together, so that the sheet and the page stay quick to open
_MEMBER_BLUR_PX = 1.2
_LIKENESS_PX = 32  # enough to tell views apart
_SPECTRUM_RANGE = 300  # of amplitudes shown; layer lines are a hundred times weaker than the equator


def thumbnails(averages: np.ndarray, size_px: int) -> list[Image.Image]:
    """Draw (K, box, box) averages, each stretched to its own range, with one grey for all backgrounds."""
    tiles = _levelled_tiles(averages, size_px)
    is_dark = _shows_dark_particles(tiles)
    if is_dark:
        tiles *= -1
    spans = np.ptp(tiles, axis=(1, 2))
    filled = spans > 0
    tiles[filled] /= spans[filled, None, None]
    depths = -tiles.min(axis=(1, 2))
    typical_depth = np.median(depths[filled]) if filled.any() else 0
    return [
        _in_greys(tile, depth, typical_depth, is_dark=is_dark)
        for tile, depth in zip(tiles, depths, strict=True)
    ]


def thumbnails_on_one_scale(averages: np.ndarray, size_px: int, reliable: np.ndarray) -> list[Image.Image]:
    """Draw (K, box, box) averages on one grey scale, so that a faint one looks faint.

    The scale spans the (K,) `reliable` ones, if there are any. Denser junk saturates, and does not dim them.
    """
    tiles = _levelled_tiles(averages, size_px)
    standards = reliable if reliable.any() else np.ones(len(tiles), bool)
    is_dark = _shows_dark_particles(tiles[standards])
    if is_dark:
        tiles *= -1
    height = _extreme(tiles[standards].max(axis=(1, 2)))
    depth = _extreme(-tiles[standards].min(axis=(1, 2)))
    span = height + depth or 1
    tiles /= span
    depth /= span
    return [_in_greys(tile, depth, depth, is_dark=is_dark) for tile in tiles]


def _extreme(peaks: np.ndarray) -> float:
    """Return the highest of the (K,) peaks, as far as that leaves the typical one enough greys."""
    peaks = peaks[peaks > 0]
    return float(min(peaks.max(), _HIGHEST_PEAK * np.median(peaks))) if len(peaks) else 0.0


def tile_size_px(classification: Classification) -> int:
    """Choose the side of a class's picture: large enough to show the finest detail of a reliable class."""
    count = len(classification.averages)
    usual_px = 192 if count <= 30 else 160 if count <= 80 else 128
    width_angstrom = classification.averages.shape[-1] * classification.pixel_size_angstrom
    best_angstrom = classification.resolutions_angstrom[classification.reliable].min(initial=width_angstrom)
    wanted_px = _PX_PER_PERIOD * width_angstrom / best_angstrom
    largest_px = min(_LARGEST_TILE_PX, math.sqrt(_MOST_TILE_PIXELS / count))
    return max(usual_px, 32 * round(min(wanted_px, largest_px) / 32))


def _levelled_tiles(averages: np.ndarray, size_px: int) -> np.ndarray:
    """Resize the averages to (K, size, size), with each one's background at 0."""
    tiles = np.nan_to_num([_resized(average, size_px) for average in averages], posinf=0, neginf=0)
    rims = np.concatenate([tiles[:, 0], tiles[:, -1], tiles[:, :, 0], tiles[:, :, -1]], axis=1)
    return tiles - np.median(rims, axis=1)[:, None, None]


def _in_greys(tile: np.ndarray, depth: float, typical_depth: float, *, is_dark: bool) -> Image.Image:
    """Draw the values from -`depth` to 1 - `depth` of a tile whose particle is positive.

    The particle gets half of the greys or more. Its surround is flattened to fit the rest, so that a pool of
    stain neither dims the particle nor runs into black.
    """
    background = np.clip(typical_depth, 0.1, 0.5)
    depth = np.clip(depth, 1e-3, 1 - 1e-3)
    slope = min((1 - background) / (1 - depth), _STEEPEST * background / depth)
    greys = background + tile * np.where(tile > 0, slope, min(slope, background / depth))
    if is_dark:
        greys = 1 - greys
    return Image.fromarray(np.rint(255 * greys.clip(0, 1)).astype(np.uint8))


def _shows_dark_particles(tiles: np.ndarray) -> bool:
    """Whether in most (K, size, size) tiles, around a background of 0, the dark is the particle.

    It must be the stronger side, and lie further in: stain is strong too, but surrounds what is bright.
    """
    spans = np.ptp(tiles, axis=(1, 2))
    tiles = tiles[spans > 0] / spans[spans > 0, None, None]
    if not len(tiles) or np.median(tiles.max(axis=(1, 2))) >= 0.5:
        return False
    bright = np.maximum(tiles, 0) ** 2
    dark = np.minimum(tiles, 0) ** 2
    radii_px = pixel_radii(tiles.shape[-1])
    bright_px, dark_px = (
        np.tensordot(side, radii_px) / np.maximum(side.sum(axis=(1, 2)), 1e-9) for side in (bright, dark)
    )
    return bool(np.mean((dark_px < bright_px) | ~bright.any(axis=(1, 2))) >= 0.5)


def likeness_places(tiles: Sequence[Image.Image], reliable: np.ndarray) -> np.ndarray:
    """(K,) each tile's place when like ones stand side by side, and the (K,) `reliable` ones first."""
    from scipy.cluster.hierarchy import leaves_list, linkage  # slow to load, and only the page needs it

    good = np.flatnonzero(reliable)
    if len(good) > 2:
        small = np.array(
            [_resized(np.asarray(tiles[index]), _LIKENESS_PX).ravel() for index in good.tolist()]
        )
        good = good[leaves_list(linkage(small, "average", optimal_ordering=True))]
    return np.argsort(np.append(good, np.flatnonzero(~reliable)))


def _resized(image: np.ndarray, size_px: int) -> np.ndarray:
    picture = Image.fromarray(np.asarray(image, np.float32))
    if (factor := len(image) // size_px) > 1:
        picture = picture.reduce(factor)
    return np.asarray(picture.resize((size_px, size_px), Image.Resampling.BICUBIC))


def laid_on_average(image: np.ndarray, psi_deg: float, origin_px: np.ndarray) -> Image.Image:
    """A (box, box) particle, shifted by its origin, then turned by psi, and smoothed for the eye."""
    image = image - image.mean()
    greys = 128 + 160 * image / (np.abs(image).max() or 1)  # only the peaks saturate
    picture = Image.fromarray(greys.clip(0, 255).astype(np.uint8))
    cos = np.cos(np.radians(psi_deg))
    sin = np.sin(np.radians(psi_deg))
    back = np.array([[cos, sin], [-sin, cos]])  # pillow asks where each new pixel comes from
    centre = np.full(2, len(image) // 2 + 0.5)  # and puts pixel i at i + 0.5
    matrix = np.column_stack([back, centre - origin_px - back @ centre]).ravel().tolist()
    picture = picture.transform(
        picture.size, Image.Transform.AFFINE, matrix, Image.Resampling.BILINEAR, fillcolor=128
    )
    return ImageOps.autocontrast(picture.filter(ImageFilter.GaussianBlur(_MEMBER_BLUR_PX)))


def power_spectrum(average: np.ndarray, size_px: int) -> Image.Image:
    """Of a (box, box) filament along x, on a log scale. The origin is in the middle."""
    box = len(average)
    # Without a taper, the filament's cut ends would smear the equator across the layer lines.
    tapered = np.nan_to_num(average, posinf=0, neginf=0) * np.hanning(box)
    amplitudes = np.fft.fftshift(np.abs(np.fft.fft2(tapered, (max(2 * box, size_px),) * 2)))
    levels = np.log1p(_SPECTRUM_RANGE * amplitudes / (amplitudes.max() or 1)) / np.log1p(_SPECTRUM_RANGE)
    return Image.fromarray(np.rint(255 * _resized(levels, size_px).clip(0, 1)).astype(np.uint8))


def side_by_side(pictures: Sequence[Image.Image]) -> Image.Image:
    """One strip from grey pictures of one size."""
    return Image.fromarray(np.hstack([np.asarray(picture) for picture in pictures]))


def data_uri(picture: Image.Image, quality: int) -> str:
    """The picture as a JPEG that can stand inside a page."""
    buffer = io.BytesIO()
    picture.save(buffer, "JPEG", quality=quality)
    return "data:image/jpeg;base64," + base64.b64encode(buffer.getvalue()).decode()


def round_step(at_most: float) -> float:
    """The largest of 1, 2 or 5 times a power of ten that does not exceed a positive number."""
    decade = 10.0 ** np.floor(np.log10(at_most))
    return float(max([decade] + [step * decade for step in (2, 5) if step * decade <= at_most]))
