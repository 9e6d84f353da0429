"""The background around the particles: removing what is not noise, and filling any mask with noise."""

import zlib
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from mfvdm_cli.imaging.fourier import half_disc, pixel_radii, power
from mfvdm_cli.imaging.lines import line_limits, remove_lines
from mfvdm_cli.imaging.smooth_field import SmoothField
from mfvdm_cli.kernels.compiled import kernel

_RIM_SHARE = 0.42  # the outermost of the unmasked pixels; without a mask, those beyond 0.42 boxes
_EMPTY_VARIANCE = 0.05  # of that in the middle: corners with less hold no noise
_SEAM = 0.06  # in boxes: how far the edge of a mask shows in low-passed images
# Within a mask, noise is Gaussian and has one variance throughout. A molecule without noise is seldom either.
_PLATEAU_FACTOR = 1.4  # either way, which leaves room for the molecule's own variance
_PLATEAU_SHARE = 0.55  # of the pixels that are not empty; a soft edge takes the rest
_GAUSSIAN_RATIO = 0.6  # the squared mean size over the mean square: 2 / pi, less a margin


@dataclass(frozen=True)
class Background:
    """How to give the images of one set a level background of noise, out to the corners."""

    mask: np.ndarray  # (box, box) what the images were multiplied by; ones if nothing
    noise_share: float  # of the variance between adjacent pixels in the middle, by what the corners show
    field: SmoothField
    line_limits: np.ndarray  # (box,) from `line_limits`, for images of variance about 1
    fill_gains: np.ndarray | None  # (box, box // 2 + 1) make the rim's noise from white noise, if masked

    @property
    def has_noise(self) -> bool:
        """False for noise-free images, such as projections and averages."""
        return self.noise_share > 0

    @property
    def mask_radius_px(self) -> float | None:
        """The radius of a disc with the mask's area."""
        return None if self.fill_gains is None else float(np.sqrt(self.mask.sum() / np.pi))

    def levelled(self, images: np.ndarray, scale: float | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`standardize` (n, box, box) images less their smooth fields and lines; and which had each."""
        images, uneven = _without_fields(images, scale, self.mask, self.field)
        lined = remove_lines(images, self.line_limits)
        images[lined] = standardize(images[lined], scale and 1.0)
        return images, uneven, lined

    def restored(self, images: np.ndarray, scale: float | None) -> np.ndarray:
        """(n, box, box) images as `standardize` gives them, but level, and with noise under the mask."""
        if not self.has_noise:
            return standardize(images, scale)
        images = self.levelled(images, scale)[0]
        if self.fill_gains is None:
            return images
        rim = images[:, self.field.rim > 0]
        noise = fft.irfft2(fft.rfft2(_white_noise(images)) * self.fill_gains, self.mask.shape)
        level = _masked_level(images, self.mask)
        images -= level + (rim.mean(axis=1)[:, None, None] - level) * self.mask
        images += np.sqrt(1 - self.mask**2) * rim.std(axis=1)[:, None, None] * noise
        return standardize(images, scale and 1.0)

    def crop_to_mask(self, spectra: np.ndarray) -> tuple[np.ndarray, int]:
        """(n, P) spectra cut to a box whose inscribed disc is clear of the mask; and that box.

        The seam between an image and its filling lacks low-frequency noise, so it mimics a particle's edge.
        """
        box = len(self.mask)
        if self.mask_radius_px is None:
            return spectra, box
        half = int(np.clip(self.mask_radius_px - _SEAM * box, box // 4, box // 2))
        inner = slice(box // 2 - half, box // 2 + half)
        return half_disc(2 * half).transform(half_disc(box).images(spectra)[:, inner, inner]), 2 * half


def _without_fields(
    images: np.ndarray, scale: float | None, mask: np.ndarray, field: SmoothField
) -> tuple[np.ndarray, np.ndarray]:
    images = standardize(images, scale)
    rows, fields = field.predicted(images)
    images[rows] = standardize(images[rows] - fields * mask, scale and 1.0)
    return images, rows


def _rim(mask: np.ndarray) -> np.ndarray:
    """(box, box) 1 on the outermost pixels within a mask, short of the seam at the box's edge."""
    radii = pixel_radii(len(mask))
    clear = np.pad(mask[1:-1, 1:-1] == 1, 1)
    return (clear & (radii >= np.quantile(radii[clear], 1 - _RIM_SHARE))).astype(np.float32)


@kernel
def _standardize(images: np.ndarray, scale: float, out: np.ndarray) -> None:
    for row in range(len(images)):
        image = images[row]
        result = out[row]
        whole = 0.0
        size = np.float32(0)
        for p in range(len(image)):
            whole += image[p]
        mean = np.float32(whole / len(image))
        # By the mean absolute value, since squares of odd units can leave float32's range.
        for p in range(len(image)):
            size += abs(image[p] - mean)
        gain = np.float32(1 / (scale if scale else np.maximum(size / len(image), 1e-37)))
        for p in range(len(image)):
            result[p] = (image[p] - mean) * gain


def _flat(images: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(images, np.float32).reshape(len(images), images.shape[1] * images.shape[2])


def standardize(images: np.ndarray, scale: float | None = None) -> np.ndarray:
    """(n, box, box) images of mean 0, over a common `scale` or else each at a variance of about 1."""
    out = np.empty(images.shape, np.float32)
    _standardize(_flat(images), float(scale or 0), _flat(out))
    return out


def fit_background(
    images: np.ndarray, scale: float | None = None, stored_box: int | None = None
) -> Background:
    """From a sample of (n, box, box) images, binned from `stored_box`, to be `standardize` by `scale`."""
    even = standardize(images)
    mask, noise_share = _find_mask(even)
    field = SmoothField.on(_rim(mask), stored_box or len(mask)).fitted(even)
    level = _without_fields(images, scale, mask, field)[0]
    fill_gains = _fill_gains(level, field.rim > 0) if mask.min() < 1 else None
    return Background(mask, noise_share, field, line_limits(level), fill_gains)


def _find_mask(images: np.ndarray) -> tuple[np.ndarray, float]:
    """The (box, box) mask that a set shares, from where its pixels vary, and its `noise_share`."""
    box = images.shape[-1]
    steps = images[:, 1:, 1:] - (images[:, :-1, 1:] + images[:, 1:, :-1]) / 2
    sizes, squares = (np.pad(values.mean(axis=0), (1, 0), "edge") for values in (np.abs(steps), steps**2))
    variances = ndimage.uniform_filter(squares, max(box // 32, 1) | 1)
    radii = pixel_radii(box)
    middle = np.median(variances[radii < box / 5])
    corners = np.median(variances[radii > 0.6 * box])
    no_mask = np.ones((box, box), np.float32)
    if corners >= _EMPTY_VARIANCE * middle:
        return no_mask, float(corners / middle) if corners < middle else 1.0
    filled = (variances > _EMPTY_VARIANCE * middle) & (squares > 0)
    shares = variances / np.median(variances[filled])
    is_even = np.mean(np.abs(np.log(shares[filled])) < np.log(_PLATEAU_FACTOR)) > _PLATEAU_SHARE
    if not is_even or np.median(sizes[filled] ** 2 / squares[filled]) < _GAUSSIAN_RATIO:
        return no_mask, 0.0
    clear = ndimage.binary_fill_holes(shares > 1 / _PLATEAU_FACTOR)
    return np.where(clear, 1, np.sqrt(np.abs(shares)) * filled).astype(np.float32), 1.0


def _masked_level(images: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """(n, 1, 1) the constant grey value of the masked region."""
    return images[:, mask == 0].mean(axis=1)[:, None, None]


def _fill_gains(images: np.ndarray, rim: np.ndarray) -> np.ndarray:
    """The rim's amplitude spectrum, from its autocorrelation over that of its outline."""
    box = images.shape[-1]
    cut = np.zeros((len(images) + 1, box, box), np.float32)
    rest = images[:, rim] - images[:, rim].mean(axis=1, keepdims=True)
    cut[:-1, rim] = rest / np.maximum(rest.std(axis=1, keepdims=True), 1e-12)
    cut[-1, rim] = 1
    powers = power(fft.rfft2(cut))
    products, pairs = fft.irfft2([powers[:-1].mean(axis=0), powers[-1]], (box, box))
    covariances = products / np.maximum(pairs, 0.1 * rim.sum())
    return np.sqrt(np.maximum(fft.rfft2(covariances).real, 0)).astype(np.float32)


def _white_noise(images: np.ndarray) -> np.ndarray:
    """Seeded by the order of each image's pixels, so that it does not depend on the batch."""
    seeds = (zlib.crc32(np.argsort(image[len(image) // 2]).tobytes()) for image in images)
    return np.array(
        [np.random.default_rng(seed).standard_normal(images.shape[1:], np.float32) for seed in seeds]
    )
