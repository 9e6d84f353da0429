"""Giving images a level background of plain noise, out to their corners.

Smooth fields (`smooth_field.py`) and faulty lines (`lines.py`) are removed. If another program has masked the
images, the masked part is filled with noise again. See "Noise and background" and "Preprocessed images" in
docs/inputs.md.

Many functions take a `scale`. It is a grey value by which all images are divided, or None to scale each image
by its own contrast.
"""

import zlib
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from mfvdm_cli.imaging.fourier import compute_pixel_radii, compute_power, get_half_disc
from mfvdm_cli.imaging.lines import measure_step_limits, remove_lines
from mfvdm_cli.imaging.smooth_field import SmoothField
from mfvdm_cli.kernels.compiled import kernel

# The rim is this share of the unmasked pixels, from the outside in. Without a mask, it begins at a radius of
# about 0.42 widths of the box.
_RIM_SHARE = 0.42
# A pixel with less than this share of the variance in the middle of the box holds no noise.
_EMPTY_VARIANCE_SHARE = 0.05
# In low-passed images, the edge of a mask shows this far inside it, in widths of the box.
_SEAM_WIDTH = 0.06
# Masked images and noise-free images both have empty corners. Within a mask, the noise is Gaussian and has
# one variance throughout, whereas a molecule without noise is seldom either. The next three numbers test
# that. The variance counts as even within this factor of its median, which leaves room for the molecule's
# own.
_EVEN_VARIANCE_FACTOR = 1.4
# It must be even in this share of the pixels that are not empty. A soft edge may take the rest.
_LEAST_EVEN_SHARE = 0.55
# For Gaussian values, the squared mean of the absolute value is 2 / π of the mean square. This allows a
# margin.
_LEAST_GAUSSIAN_RATIO = 0.6


@dataclass(frozen=True)
class Background:
    """What a sample has shown about the background of a set of images, and the corrections that follow."""

    mask: np.ndarray  # (box, box) What another program multiplied the images by. It is all ones if none did.
    # The share of the pixel-to-pixel variance in the middle of the box that is noise, judged by the corners.
    # It is 0 for noise-free images, and 1 for masked ones.
    noise_share: float
    field: SmoothField
    line_limits: np.ndarray  # (box,) From `measure_step_limits`, for images with a variance of about 1.
    # (box, box // 2 + 1) The filter that gives white noise the spectrum of the rim. It is None without a
    # mask.
    fill_gains: np.ndarray | None

    @property
    def has_noise(self) -> bool:
        """Whether the images have noise. Projections and averages have none."""
        return self.noise_share > 0

    @property
    def mask_radius_px(self) -> float | None:
        """The radius of a disc with the mask's area, or None if the images are not masked."""
        if self.fill_gains is None:
            return None
        return float(np.sqrt(self.mask.sum() / np.pi))

    def level(self, images: np.ndarray, scale: float | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Standardise (n, box, box) images, and remove their smooth fields and faulty lines.

        Returns the new images, the indices of those that had a field, and the indices of those that had
        lines.
        """
        images, rows_with_field = _remove_fields(images, scale, self.mask, self.field)
        rows_with_lines = remove_lines(images, self.line_limits)
        if len(rows_with_lines):
            images[rows_with_lines] = _standardize_again(images[rows_with_lines], scale)
        return images, rows_with_field, rows_with_lines

    def restore(self, images: np.ndarray, scale: float | None) -> np.ndarray:
        """Standardise and level (n, box, box) images, and fill any masked part with noise.

        Noise-free images are only standardised.
        """
        if not self.has_noise:
            return standardize(images, scale)
        images, _, _ = self.level(images, scale)
        if self.fill_gains is None:
            return images

        rim_pixels = images[:, self.field.rim > 0]
        rim_means = rim_pixels.mean(axis=1)[:, None, None]
        rim_sigmas = rim_pixels.std(axis=1)[:, None, None]
        masked_means = images[:, self.mask == 0].mean(axis=1)[:, None, None]
        noise = fft.irfft2(fft.rfft2(_draw_white_noise(images)) * self.fill_gains, self.mask.shape)
        # The masked part and the rim may have different grey levels. Both are brought to 0.
        images -= masked_means + (rim_means - masked_means) * self.mask
        # The mask left mask² of the noise's variance, and the filling supplies the rest.
        images += np.sqrt(1 - self.mask**2) * rim_sigmas * noise
        return _standardize_again(images, scale)

    def crop_to_mask(self, spectra: np.ndarray) -> tuple[np.ndarray, int]:
        """Crop the images of (n, P) spectra to a box whose inscribed disc lies clear inside the mask.

        Returns the new spectra and their box. Without a mask, nothing changes. The seam between an image and
        its filling lacks low-frequency noise, so it would pass for the edge of a particle.
        """
        box = len(self.mask)
        if self.mask_radius_px is None:
            return spectra, box
        half_width = int(np.clip(self.mask_radius_px - _SEAM_WIDTH * box, box // 4, box // 2))
        inner = slice(box // 2 - half_width, box // 2 + half_width)
        cropped_images = get_half_disc(box).images(spectra)[:, inner, inner]
        new_box = 2 * half_width
        return get_half_disc(new_box).transform(cropped_images), new_box


def fit_background(
    images: np.ndarray, scale: float | None = None, stored_box: int | None = None
) -> Background:
    """Learn the mask, the smooth fields and the limits for lines from a sample of (n, box, box) images.

    `scale` must be the one with which the result will be used. `stored_box` is the size from which the images
    were binned, if they were.
    """
    equally_scaled = standardize(images)
    mask, noise_share = _find_mask(equally_scaled)
    field = SmoothField.for_rim(_find_rim(mask), stored_box or len(mask)).fit_priors(equally_scaled)
    level_images, _ = _remove_fields(images, scale, mask, field)
    is_masked = mask.min() < 1
    fill_gains = _measure_rim_amplitudes(level_images, field.rim > 0) if is_masked else None
    return Background(mask, noise_share, field, measure_step_limits(level_images), fill_gains)


def standardize(images: np.ndarray, scale: float | None = None) -> np.ndarray:
    """Subtract its mean from each of (n, box, box) images, and divide by `scale`. The result is float32.

    Without a scale, each image is divided by its own mean absolute deviation, so its variance is of order 1.
    """
    out = np.empty(images.shape, np.float32)
    _standardize_rows(_flatten(images), float(scale or 0), _flatten(out))
    return out


def _standardize_again(images: np.ndarray, scale: float | None) -> np.ndarray:
    """Standardise images again after a correction. A common scale must not be applied a second time."""
    return standardize(images, 1.0 if scale else None)


def _flatten(images: np.ndarray) -> np.ndarray:
    """Return (n, box, box) images as (n, pixels) float32. This is a view if they are contiguous float32."""
    return np.ascontiguousarray(images, np.float32).reshape(len(images), images.shape[1] * images.shape[2])


@kernel
def _standardize_rows(images: np.ndarray, scale: float, out: np.ndarray) -> None:
    """Standardise (n, pixels) images into `out`. A `scale` of 0 stands for each image's own."""
    for row in range(len(images)):
        image = images[row]
        result = out[row]
        total = 0.0
        total_deviation = np.float32(0)
        for p in range(len(image)):
            total += image[p]
        mean = np.float32(total / len(image))
        # Absolute values are summed, because in some units the squares would leave the range of float32.
        for p in range(len(image)):
            total_deviation += abs(image[p] - mean)
        gain = np.float32(1 / (scale if scale else np.maximum(total_deviation / len(image), 1e-37)))
        for p in range(len(image)):
            result[p] = (image[p] - mean) * gain


def _remove_fields(
    images: np.ndarray, scale: float | None, mask: np.ndarray, field: SmoothField
) -> tuple[np.ndarray, np.ndarray]:
    """Standardise images and subtract their smooth fields. Also return the indices of those that had one."""
    images = standardize(images, scale)
    rows, fields = field.predict(images)
    if len(rows):
        images[rows] = _standardize_again(images[rows] - fields * mask, scale)
    return images, rows


def _find_rim(mask: np.ndarray) -> np.ndarray:
    """Mark with 1 the outermost pixels that a (box, box) mask leaves untouched.

    The pixels on the very edge of the box are left out, because binning leaves a seam there.
    """
    radii = compute_pixel_radii(len(mask))
    is_untouched = np.pad(mask[1:-1, 1:-1] == 1, 1)
    inner_radius_px = np.quantile(radii[is_untouched], 1 - _RIM_SHARE)
    return (is_untouched & (radii >= inner_radius_px)).astype(np.float32)


def _find_mask(images: np.ndarray) -> tuple[np.ndarray, float]:
    """Find the (box, box) mask that (n, box, box) images share, and their `Background.noise_share`.

    Both follow from the steps between adjacent pixels, which are mostly noise wherever there is any.
    """
    box = images.shape[-1]
    steps = images[:, 1:, 1:] - (images[:, :-1, 1:] + images[:, 1:, :-1]) / 2
    mean_sizes = np.pad(np.abs(steps).mean(axis=0), (1, 0), "edge")
    mean_squares = np.pad((steps**2).mean(axis=0), (1, 0), "edge")
    odd_window_px = max(box // 32, 1) | 1
    variances = ndimage.uniform_filter(mean_squares, odd_window_px)

    radii = compute_pixel_radii(box)
    middle_variance = np.median(variances[radii < box / 5])
    corner_variance = np.median(variances[radii > 0.6 * box])
    empty_variance = _EMPTY_VARIANCE_SHARE * middle_variance
    no_mask = np.ones((box, box), np.float32)
    if corner_variance >= empty_variance:
        noise_share = float(corner_variance / middle_variance) if corner_variance < middle_variance else 1.0
        return no_mask, noise_share

    # The corners are empty, so the images are either masked or free of noise.
    is_filled = (variances > empty_variance) & (mean_squares > 0)
    relative_variances = variances / np.median(variances[is_filled])
    is_even = np.abs(np.log(relative_variances[is_filled])) < np.log(_EVEN_VARIANCE_FACTOR)
    is_mostly_even = np.mean(is_even) > _LEAST_EVEN_SHARE
    gaussian_ratios = mean_sizes[is_filled] ** 2 / mean_squares[is_filled]
    if not is_mostly_even or np.median(gaussian_ratios) < _LEAST_GAUSSIAN_RATIO:
        return no_mask, 0.0

    is_untouched = ndimage.binary_fill_holes(relative_variances > 1 / _EVEN_VARIANCE_FACTOR)
    soft_edge = np.sqrt(np.abs(relative_variances)) * is_filled
    return np.where(is_untouched, 1, soft_edge).astype(np.float32), 1.0


def _measure_rim_amplitudes(images: np.ndarray, is_rim: np.ndarray) -> np.ndarray:
    """Measure the (box, box // 2 + 1) amplitude spectrum of the noise on the rims of (n, box, box) images.

    The rim's own shape would smear the spectrum. So the autocorrelation of the pixels is divided by that of
    the shape, which counts the pairs of pixels at each offset.
    """
    box = images.shape[-1]
    # The last of these images holds the rim's shape.
    rims = np.zeros((len(images) + 1, box, box), np.float32)
    deviations = images[:, is_rim] - images[:, is_rim].mean(axis=1, keepdims=True)
    rims[:-1, is_rim] = deviations / np.maximum(deviations.std(axis=1, keepdims=True), 1e-12)
    rims[-1, is_rim] = 1
    powers = compute_power(fft.rfft2(rims))
    product_sums, pair_counts = fft.irfft2([powers[:-1].mean(axis=0), powers[-1]], (box, box))
    # Offsets with few pairs are measured poorly, and the floor damps them.
    covariances = product_sums / np.maximum(pair_counts, 0.1 * is_rim.sum())
    return np.sqrt(np.maximum(fft.rfft2(covariances).real, 0)).astype(np.float32)


def _draw_white_noise(images: np.ndarray) -> np.ndarray:
    """Draw white noise of variance 1 for each of (n, box, box) images.

    The seed comes from the ranks of the pixels in an image's middle row. So an image gets the same noise in
    whichever batch it is read.
    """
    noise = []
    for image in images:
        middle_row = image[len(image) // 2]
        seed = zlib.crc32(np.argsort(middle_row).tobytes())
        noise.append(np.random.default_rng(seed).standard_normal(image.shape, np.float32))
    return np.array(noise)
