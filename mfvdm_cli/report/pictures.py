"""Draws class averages and their members as small grey pictures, called tiles.

Row 0 is at the top, as in RELION's display. Within this module, a tile's background is first brought to 0 and
its particle made positive. Its *height* is then its highest value, and its *depth* is how far it goes below
0, as the ring of a CTF or a pool of negative stain does.
"""

import base64
import io
import math
from collections.abc import Sequence

import numpy as np
from PIL import Image, ImageFilter, ImageOps

from mfvdm_cli.classes.result import Classification
from mfvdm_cli.imaging.fourier import compute_pixel_radii

# A particle gets at most this many times the contrast at which its dark surround would just fit the greys.
# More would only show noise.
_MAX_CONTRAST_GAIN = 4
# A common grey scale reaches at most this many times the median class's peak. A few denser classes saturate.
_MAX_PEAK_OVER_MEDIAN = 2.5
# The eye needs this many pixels for each period of the finest detail.
_PX_PER_PERIOD = 6
_LARGEST_TILE_PX = 384
_TILE_STEP_PX = 32
# All tiles together have at most this many pixels, so that the sheet and the page stay quick to open.
_MAX_TOTAL_PIXELS = 16_000_000
# A single particle is blurred by this standard deviation, so that it shows through its noise.
_MEMBER_BLUR_PX = 1.2
# Tiles of this size are enough to tell views apart.
_SIMILARITY_PX = 32
# A power spectrum shows amplitudes down to its peak over this. Layer lines are a hundred times weaker than
# the equator.
_SPECTRUM_DYNAMIC_RANGE = 300
_MID_GREY = 128


def draw_stretched(averages: np.ndarray, size_px: int) -> list[Image.Image]:
    """Draw (K, box, box) averages, each stretched to its own range, with one grey for all backgrounds."""
    tiles = _resize_and_level(averages, size_px)
    is_dark = _shows_dark_particles(tiles)
    if is_dark:
        tiles *= -1
    spans = np.ptp(tiles, axis=(1, 2))
    is_filled = spans > 0
    tiles[is_filled] /= spans[is_filled, None, None]
    depths = -tiles.min(axis=(1, 2))
    typical_depth = np.median(depths[is_filled]) if is_filled.any() else 0
    return [
        _map_to_greys(tile, depth, typical_depth, is_dark=is_dark)
        for tile, depth in zip(tiles, depths, strict=True)
    ]


def draw_on_one_scale(averages: np.ndarray, size_px: int, reliable: np.ndarray) -> list[Image.Image]:
    """Draw (K, box, box) averages on one grey scale, so that a faint one looks faint.

    The scale spans the (K,) `reliable` ones, if there are any. Denser junk saturates, and does not dim them.
    """
    tiles = _resize_and_level(averages, size_px)
    sets_scale = reliable if reliable.any() else np.ones(len(tiles), bool)
    is_dark = _shows_dark_particles(tiles[sets_scale])
    if is_dark:
        tiles *= -1
    height = _choose_scale_end(tiles[sets_scale].max(axis=(1, 2)))
    depth = _choose_scale_end(-tiles[sets_scale].min(axis=(1, 2)))
    span = (height + depth) or 1
    tiles /= span
    depth /= span
    return [_map_to_greys(tile, depth, depth, is_dark=is_dark) for tile in tiles]


def _choose_scale_end(peaks: np.ndarray) -> float:
    """Return the highest of the (K,) peaks, or less if that would leave a typical class too few greys."""
    peaks = peaks[peaks > 0]
    if not len(peaks):
        return 0.0
    return float(min(peaks.max(), _MAX_PEAK_OVER_MEDIAN * np.median(peaks)))


def choose_tile_size_px(classification: Classification) -> int:
    """Choose the side of a class's picture, so that it shows the finest detail of any reliable class."""
    count = len(classification.averages)
    if count <= 30:
        smallest_px = 192
    elif count <= 80:
        smallest_px = 160
    else:
        smallest_px = 128
    width_angstrom = classification.averages.shape[-1] * classification.pixel_size_angstrom
    best_angstrom = classification.resolutions_angstrom[classification.reliable].min(initial=width_angstrom)
    wanted_px = _PX_PER_PERIOD * width_angstrom / best_angstrom
    largest_px = min(_LARGEST_TILE_PX, math.sqrt(_MAX_TOTAL_PIXELS / count))
    rounded_px = _TILE_STEP_PX * round(min(wanted_px, largest_px) / _TILE_STEP_PX)
    return max(smallest_px, rounded_px)


def _resize_and_level(averages: np.ndarray, size_px: int) -> np.ndarray:
    """Resize the averages to (K, size, size), and subtract from each the median of its edge pixels."""
    tiles = np.nan_to_num([_resize(average, size_px) for average in averages], posinf=0, neginf=0)
    edges = np.concatenate([tiles[:, 0], tiles[:, -1], tiles[:, :, 0], tiles[:, :, -1]], axis=1)
    return tiles - np.median(edges, axis=1)[:, None, None]


def _map_to_greys(tile: np.ndarray, depth: float, typical_depth: float, *, is_dark: bool) -> Image.Image:
    """Draw a tile whose particle is positive, and whose values run from -`depth` to 1 - `depth`.

    `typical_depth` sets the grey of the background. The particle gets half of the greys or more. Its surround
    is flattened to fit the rest, so that a pool of stain neither dims the particle nor runs into black. With
    `is_dark`, the greys are inverted, which restores the particle's own contrast.
    """
    background_grey = np.clip(typical_depth, 0.1, 0.5)
    depth = np.clip(depth, 1e-3, 1 - 1e-3)
    slope_to_reach_white = (1 - background_grey) / (1 - depth)
    slope_to_reach_black = background_grey / depth
    particle_slope = min(slope_to_reach_white, _MAX_CONTRAST_GAIN * slope_to_reach_black)
    surround_slope = min(particle_slope, slope_to_reach_black)
    greys = background_grey + tile * np.where(tile > 0, particle_slope, surround_slope)
    if is_dark:
        greys = 1 - greys
    return _make_picture(greys)


def _shows_dark_particles(tiles: np.ndarray) -> bool:
    """Say whether the particles are dark in most of the (K, size, size) tiles, whose background is 0.

    The dark side must be the stronger one, and must lie nearer to the centre. Negative stain is dark and
    strong too, but it surrounds a bright particle.
    """
    spans = np.ptp(tiles, axis=(1, 2))
    is_filled = spans > 0
    if not is_filled.any():
        return False
    tiles = tiles[is_filled] / spans[is_filled, None, None]
    is_bright_stronger = np.median(tiles.max(axis=(1, 2))) >= 0.5
    if is_bright_stronger:
        return False
    bright_power = np.maximum(tiles, 0) ** 2
    dark_power = np.minimum(tiles, 0) ** 2
    is_dark_further_in = _measure_mean_radii_px(dark_power) < _measure_mean_radii_px(bright_power)
    has_nothing_bright = ~bright_power.any(axis=(1, 2))
    return bool(np.mean(is_dark_further_in | has_nothing_bright) >= 0.5)


def _measure_mean_radii_px(weights: np.ndarray) -> np.ndarray:
    """Return the (K,) mean distance from the centre under each of (K, size, size) weights."""
    radii_px = compute_pixel_radii(weights.shape[-1])
    return np.tensordot(weights, radii_px) / np.maximum(weights.sum(axis=(1, 2)), 1e-9)


def rank_by_similarity(tiles: Sequence[Image.Image], reliable: np.ndarray) -> np.ndarray:
    """Return each tile's (K,) rank in an order that puts similar tiles side by side.

    Only the (K,) `reliable` tiles are ordered so. The others follow them, in their own order.
    """
    # This part of SciPy is slow to load, and only the page needs it.
    from scipy.cluster.hierarchy import leaves_list, linkage

    ordered = np.flatnonzero(reliable)
    if len(ordered) > 2:
        pixels = [_resize(np.asarray(tiles[index]), _SIMILARITY_PX).ravel() for index in ordered.tolist()]
        tree = linkage(np.array(pixels), "average", optimal_ordering=True)
        ordered = ordered[leaves_list(tree)]
    order = np.append(ordered, np.flatnonzero(~reliable))
    return np.argsort(order)


def draw_aligned_member(image: np.ndarray, psi_deg: float, origin_px: np.ndarray) -> Image.Image:
    """Draw a (box, box) particle as it lies on its class average, smoothed for the eye.

    It is shifted by its (2,) origin first, and turned by psi second, as "Poses" in docs/conventions.md says.
    """
    image = image - image.mean()
    # On this scale, only the highest peaks saturate.
    greys = _MID_GREY + 160 * image / (np.abs(image).max() or 1)
    picture = Image.fromarray(greys.clip(0, 255).astype(np.uint8))

    # Pillow asks where each new pixel comes from, which is the inverse of the pose. It puts the centre of
    # pixel i at i + 0.5.
    cos = np.cos(np.radians(psi_deg))
    sin = np.sin(np.radians(psi_deg))
    inverse_rotation = np.array([[cos, sin], [-sin, cos]])
    centre_px = np.full(2, len(image) // 2 + 0.5)
    offset_px = centre_px - origin_px - inverse_rotation @ centre_px
    affine = np.column_stack([inverse_rotation, offset_px]).ravel().tolist()
    picture = picture.transform(
        picture.size, Image.Transform.AFFINE, affine, Image.Resampling.BILINEAR, fillcolor=_MID_GREY
    )
    return ImageOps.autocontrast(picture.filter(ImageFilter.GaussianBlur(_MEMBER_BLUR_PX)))


def draw_power_spectrum(average: np.ndarray, size_px: int) -> Image.Image:
    """Draw the spectrum of a (box, box) filament that lies along x, on a log scale, with 0 in the middle."""
    box = len(average)
    # Without a taper, the filament's cut ends would smear the equator across the layer lines.
    tapered = np.nan_to_num(average, posinf=0, neginf=0) * np.hanning(box)
    padded_box = max(2 * box, size_px)
    amplitudes = np.fft.fftshift(np.abs(np.fft.fft2(tapered, (padded_box, padded_box))))
    scaled = _SPECTRUM_DYNAMIC_RANGE * amplitudes / (amplitudes.max() or 1)
    greys = np.log1p(scaled) / np.log1p(_SPECTRUM_DYNAMIC_RANGE)
    return _make_picture(_resize(greys, size_px))


def _resize(image: np.ndarray, size_px: int) -> np.ndarray:
    """Resize a square image to (size, size) float32. A much larger one is binned first."""
    picture = Image.fromarray(np.asarray(image, np.float32))
    binning = len(image) // size_px
    if binning > 1:
        picture = picture.reduce(binning)
    return np.asarray(picture.resize((size_px, size_px), Image.Resampling.BICUBIC))


def _make_picture(greys: np.ndarray) -> Image.Image:
    """Draw 0 black and 1 white."""
    return Image.fromarray(np.rint(255 * greys.clip(0, 1)).astype(np.uint8))


def join_side_by_side(pictures: Sequence[Image.Image]) -> Image.Image:
    """Join grey pictures of one size into a strip."""
    return Image.fromarray(np.hstack([np.asarray(picture) for picture in pictures]))


def encode_data_uri(picture: Image.Image, quality: int) -> str:
    """Encode a picture as a JPEG of this quality, in a URI that can stand inside a page."""
    buffer = io.BytesIO()
    picture.save(buffer, "JPEG", quality=quality)
    return "data:image/jpeg;base64," + base64.b64encode(buffer.getvalue()).decode()


def round_down_to_step(value: float) -> float:
    """Round a positive number down to 1, 2 or 5 times a power of ten, as for a scale bar or an axis."""
    decade = 10.0 ** np.floor(np.log10(value))
    for step in 5, 2:
        if step * decade <= value:
            return float(step * decade)
    return float(decade)
