"""Finding images that were cut from the same place of a micrograph, by the noise that they share.

This needs no coordinates. See "Copies" in docs/inputs.md. It takes three steps:

1. `compute_landmark_keys` finds the *landmarks* of each image, which are the highest peaks and deepest pits
   of its noise. The signs of the noise around a landmark are packed into an integer, its *key*.
2. `find_pairs_sharing_keys` finds the pairs of images that have a key in common.
3. `measure_overlaps` confirms each pair by cross-correlation, and measures its offset.

All steps work on an image's *texture*, which is the image binned to COARSE_BOX and band-pass filtered. Pixels
here are those of that box. An offset is where the second box lies as seen from the first, as x, y in widths
of the box.
"""

from functools import lru_cache

import numpy as np
from scipy import fft

from mfvdm_cli.imaging.background import standardize
from mfvdm_cli.imaging.resample import apply_along_both_axes, resample
from mfvdm_cli.kernels.compiled import inlined, kernel
from mfvdm_cli.kernels.lanes import LANES, constant, load, spread, store
from mfvdm_cli.parallel import Mapper, map_blocks, serial_map

# Noise at this sampling survives binning and filters, and is enough to tell millions of images apart.
COARSE_BOX = 32
# Landmarks lie at most this far from the centre along each axis, so that their patches stay inside the box.
_LANDMARK_REACH_PX = 9
# With this many landmarks each, two boxes that lie a fifth of their width apart still share one.
_LANDMARKS = 12
# Each landmark has two keys, from interleaved samples. That gives two chances that rounding has flipped no
# bit.
KEYS_PER_IMAGE = 2 * _LANDMARKS
# A key takes this many samples along each side of its patch. They lie 2 px apart, which gives 36 nearly
# independent bits.
_PATCH_SAMPLES = 6
# A landmark is located in steps of this fraction of a pixel. Coarser steps would flip bits.
_STEPS_PER_PX = 32
# A table of this many flags stays in the processor's cache. It must be a power of two.
_HASH_TABLE_SIZE = 2**22
# One thread sorts this many keys at a time, and looks up the second number at a time.
_SORT_BLOCK_KEYS = 2**19
_LOOKUP_BLOCK_KEYS = 2**17
# Correlations are made up for the area in which two boxes overlap, down to this share of a box's area.
_LEAST_OVERLAP_SHARE = 0.25
# Textures are clipped at this quantile of their absolute values, so that a bright molecule counts for little
# more than its area.
_CLIP_QUANTILE = 0.6
# Copies correlate by 0.85 or more, and similar views in different noise by less than 0.6.
_SAME_NOISE_CORRELATION = 0.7


def compute_landmark_keys(images: np.ndarray) -> np.ndarray:
    """Compute the (n, KEYS_PER_IMAGE) int64 keys of (n, box, box) images.

    A key does not depend on where the box was cut. So overlapping images share some keys, and others share
    none.
    """
    count = len(images)
    textures = _extract_textures(images)
    weights = _tabulate_interpolation()

    # The landmarks are sought at every half pixel, and then located between those samples.
    half_px_steps = _STEPS_PER_PX // 2
    margin_steps = (COARSE_BOX // 2 - _LANDMARK_REACH_PX) * _STEPS_PER_PX
    search_weights = np.ascontiguousarray(weights[margin_steps : -margin_steps + 1 : half_px_steps])
    samples = apply_along_both_axes(search_weights, textures)
    peaks = np.empty((2, count, _LANDMARKS), np.int64)
    _find_highest_peaks(samples, peaks)
    peak_positions = _refine_peaks(np.abs(samples), np.arange(count)[:, None], peaks[0], peaks[1])
    landmark_steps = np.rint(margin_steps + half_px_steps * peak_positions).astype(int)

    patch_starts = landmark_steps - _PATCH_SAMPLES * _STEPS_PER_PX + half_px_steps
    keys = np.empty((count, _LANDMARKS, 2), np.int64)
    _encode_patches(textures, patch_starts, weights, _tabulate_transposed_interpolation(), keys)
    return keys.reshape(count, -1)


def find_pairs_sharing_keys(keys: np.ndarray, mapper: Mapper = serial_map) -> np.ndarray:
    """Find the (p, 2) pairs of images that share one of their (n, keys) keys, lower index first.

    Where many images share a key, each is paired only with the next. So p grows only in proportion to n.
    """
    all_keys = keys.ravel()
    # Sorting values is several times quicker than sorting indices, and few keys come twice. So the repeated
    # values are found first, and a table of their lowest bits then tells which keys are worth a closer look.
    hash_mask = _HASH_TABLE_SIZE - 1
    may_repeat = np.zeros(_HASH_TABLE_SIZE, bool)
    may_repeat[_find_repeated_keys(all_keys, mapper) & hash_mask] = True

    def find_candidates(block: slice) -> np.ndarray:
        return block.start + np.flatnonzero(may_repeat.take(all_keys[block] & hash_mask))

    candidates = np.concatenate(map_blocks(mapper, find_candidates, len(all_keys), _LOOKUP_BLOCK_KEYS))
    candidates = candidates[np.argsort(all_keys[candidates], kind="stable")]
    equal_to_next = np.flatnonzero(np.diff(all_keys[candidates]) == 0)
    image_count, keys_per_image = keys.shape
    first_images = candidates[equal_to_next] // keys_per_image
    second_images = candidates[equal_to_next + 1] // keys_per_image

    # Each pair is coded as one number, so that pairs which share several keys are listed once.
    pair_codes = first_images * image_count + second_images
    pair_codes = np.unique(pair_codes[first_images != second_images])
    return np.column_stack(np.divmod(pair_codes, image_count))


def measure_overlaps(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cross-correlate p pairs of images, given as two (p, box, box) arrays.

    Returns (p,) flags for the pairs that share their noise, and the (p, 2) offsets at which they match best.
    """
    side = 2 * COARSE_BOX  # The textures are sampled at every half pixel.
    first_spectra = _transform_for_correlation(first)
    second_spectra = _transform_for_correlation(second)
    products = fft.fftshift(fft.irfft2(first_spectra * second_spectra.conj()), axes=(1, 2))

    shared_lengths = 1 - np.abs(np.arange(-side, side, dtype=np.float32)) / side
    shared_areas = np.outer(shared_lengths, shared_lengths)
    is_searched = shared_areas > _LEAST_OVERLAP_SHARE / 2
    correlations = products / np.maximum(shared_areas, _LEAST_OVERLAP_SHARE) * is_searched

    # The outermost samples are left out, so that each peak has neighbours on all sides.
    pairs = np.arange(len(first))
    inner_correlations = correlations[:, 1:-1, 1:-1].reshape(len(first), -1)
    inner_y, inner_x = np.divmod(inner_correlations.argmax(axis=1), 2 * side - 2)
    y = inner_y + 1
    x = inner_x + 1
    shares_noise = correlations[pairs, y, x] > _SAME_NOISE_CORRELATION
    peaks_xy = _refine_peaks(correlations, pairs, y, x)[::-1].T
    return shares_noise, peaks_xy / side - 1


def _transform_for_correlation(images: np.ndarray) -> np.ndarray:
    """Sample the textures of images at every half pixel, clip and normalise them, and return their real FFTs.

    They are padded to twice their width, so that a correlation does not wrap around.
    """
    half_px_weights = _tabulate_interpolation()[:: _STEPS_PER_PX // 2]
    textures = half_px_weights @ _extract_textures(images) @ half_px_weights.T
    limits = np.quantile(np.abs(textures[:, ::2, ::2]), _CLIP_QUANTILE, axis=(1, 2), keepdims=True)
    textures = np.clip(textures, -limits, limits).astype(np.float32)
    textures /= np.maximum(np.linalg.norm(textures, axis=(1, 2), keepdims=True), 1e-30)
    padded_side = 2 * textures.shape[-1]
    return fft.rfft2(textures, (padded_side, padded_side))


def _extract_textures(images: np.ndarray) -> np.ndarray:
    """Bin (n, box, box) images to COARSE_BOX, and band-pass filter and standardise them.

    The filter is applied to their Hartley transforms, which are real. At this size, the matrix products for
    those are quicker than FFTs.
    """
    hartley_matrix = _make_hartley_matrix()
    transforms = apply_along_both_axes(hartley_matrix, resample(images, COARSE_BOX)) * _make_band_pass()
    return standardize(apply_along_both_axes(hartley_matrix, transforms))


@lru_cache(maxsize=1)
def _make_band_pass() -> np.ndarray:
    """Make the smooth band-pass filter, which evens out coloured noise and hides the box's edges."""
    shares_of_nyquist = 2 * np.hypot(fft.fftfreq(COARSE_BOX), fft.fftfreq(COARSE_BOX)[:, None])
    return np.sin(np.pi * np.minimum(shares_of_nyquist, 1)).astype(np.float32)


@lru_cache(maxsize=1)
def _make_hartley_matrix() -> np.ndarray:
    """Make the square matrix that takes the Hartley transform of a line. It is its own inverse."""
    waves = fft.fft(np.eye(COARSE_BOX), norm="ortho")
    return (waves.real - waves.imag).astype(np.float32)


@lru_cache(maxsize=1)
def _tabulate_interpolation() -> np.ndarray:
    """Tabulate the (COARSE_BOX * _STEPS_PER_PX, COARSE_BOX) weights that give a line's value at each step."""
    spectra_below_nyquist = fft.rfft(np.eye(COARSE_BOX), axis=0)[:-1]
    weights = _STEPS_PER_PX * fft.irfft(spectra_below_nyquist, COARSE_BOX * _STEPS_PER_PX, axis=0)
    return weights.astype(np.float32, order="C")


@lru_cache(maxsize=1)
def _tabulate_transposed_interpolation() -> np.ndarray:
    """Arrange the same weights so that one vector holds those of consecutive whole pixels.

    The axes are the step within a pixel, the pixel that is weighted, and the whole pixel at which the value
    is wanted. The last axis is padded, so that a vector can be loaded from any position.
    """
    weights = _tabulate_interpolation().reshape(COARSE_BOX, _STEPS_PER_PX, COARSE_BOX).transpose(1, 2, 0)
    return np.pad(weights, ((0, 0), (0, 0), (0, LANES))).copy()


def _refine_peaks(values: np.ndarray, images: np.ndarray, y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Locate peaks of (n, height, width) values between the samples, and return their y and x as (2, ...).

    `images`, `y` and `x` are the indices of the peaks' highest samples. They broadcast against each other.
    """
    heights = values[images, y, x]
    y_shifts = _find_vertex(values[images, y - 1, x], heights, values[images, y + 1, x])
    x_shifts = _find_vertex(values[images, y, x - 1], heights, values[images, y, x + 1])
    return np.array([y + y_shifts, x + x_shifts])


def _find_vertex(before: np.ndarray, peak: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Find where the parabola through three samples is highest, in samples from the middle one."""
    return np.clip((after - before) / np.maximum(2 * (2 * peak - before - after), 1e-12), -0.5, 0.5)


def _find_repeated_keys(keys: np.ndarray, mapper: Mapper) -> np.ndarray:
    """Return the values that occur more than once among (n,) keys.

    To use many threads, blocks of keys are sorted separately. The values are then divided into as many
    ranges, and each range is gathered from all blocks and searched.
    """
    sorted_blocks = map_blocks(mapper, lambda block: np.sort(keys[block]), len(keys), _SORT_BLOCK_KEYS)
    range_count = len(sorted_blocks)
    # The quantiles of the first block give ranges that hold about equally many keys.
    first_block = sorted_blocks[0]
    borders = first_block[np.arange(1, range_count) * len(first_block) // range_count]
    range_bounds = np.array([[0, *np.searchsorted(block, borders), len(block)] for block in sorted_blocks])

    def search_ranges(ranges: slice) -> np.ndarray:
        parts = [
            block[bounds[ranges.start] : bounds[ranges.stop]]
            for block, bounds in zip(sorted_blocks, range_bounds, strict=True)
        ]
        values = np.concatenate(parts)
        values.sort()
        return values[1:][values[1:] == values[:-1]]

    return np.concatenate(map_blocks(mapper, search_ranges, range_count, size=1))


@inlined
def _multiply_matrices(
    left: np.ndarray,
    left_at: int,
    left_step: int,
    right: np.ndarray,
    right_at: int,
    out: np.ndarray,
    row_count: int,
) -> None:
    """Multiply a (row_count, COARSE_BOX) part of `left` by a (COARSE_BOX, LANES) part of `right`, into `out`.

    The parts begin at the flat offsets `left_at` and `right_at`. The rows of the left one lie `left_step`
    floats apart. They are taken four at a time, so their number must be a multiple of four.
    """
    for row in range(0, row_count, 4):
        sum_0 = sum_1 = sum_2 = sum_3 = constant(0.0)
        for inner in range(COARSE_BOX):
            right_row = load(right, right_at + inner * right.shape[-1])
            at = left_at + row * left_step + inner
            sum_0 = sum_0 + spread(left, at) * right_row
            sum_1 = sum_1 + spread(left, at + left_step) * right_row
            sum_2 = sum_2 + spread(left, at + 2 * left_step) * right_row
            sum_3 = sum_3 + spread(left, at + 3 * left_step) * right_row
        width = out.shape[1]
        store(out, row * width, sum_0)
        store(out, (row + 1) * width, sum_1)
        store(out, (row + 2) * width, sum_2)
        store(out, (row + 3) * width, sum_3)


@kernel
def _encode_patches(
    textures: np.ndarray,
    patch_starts: np.ndarray,
    weights: np.ndarray,
    transposed_weights: np.ndarray,
    keys: np.ndarray,
) -> None:
    """Interpolate the patch around each landmark, and pack its signs into (n, landmarks, 2) `keys`.

    The patches begin at (2, n, landmarks) positions y and x, which are in steps.
    """
    side = 2 * _PATCH_SAMPLES
    weights_per_px = _STEPS_PER_PX * COARSE_BOX
    patch_rows = np.empty((side, COARSE_BOX), np.float32)
    product = np.empty((side, LANES), np.float32)
    for image in range(len(textures)):
        for landmark in range(patch_starts.shape[2]):
            # The patch's rows are interpolated along y, over the whole width of the texture.
            y_weights_at = patch_starts[0, image, landmark] * COARSE_BOX
            for column in range(0, COARSE_BOX, LANES):
                texture_at = image * COARSE_BOX**2 + column
                _multiply_matrices(weights, y_weights_at, weights_per_px, textures, texture_at, product, side)
                for row in range(side):
                    store(patch_rows, row * COARSE_BOX + column, load(product, row * LANES))

            # They are then interpolated along x, which leaves the patch in the first columns of `product`.
            x_px, x_step = divmod(patch_starts[1, image, landmark], _STEPS_PER_PX)
            x_weights_at = x_step * transposed_weights[0].size + x_px
            _multiply_matrices(patch_rows, 0, COARSE_BOX, transposed_weights, x_weights_at, product, side)

            # One key takes the even rows and columns, and the other takes the odd ones.
            for parity in range(2):
                key = np.int64(0)
                for row in range(_PATCH_SAMPLES):
                    for column in range(_PATCH_SAMPLES):
                        is_positive = product[2 * row + parity, 2 * column + parity] > 0
                        key |= np.int64(is_positive) << (row * _PATCH_SAMPLES + column)
                keys[image, landmark, parity] = key


@kernel
def _find_highest_peaks(values: np.ndarray, out: np.ndarray) -> None:
    """Find the highest local maxima of the absolute value, in each of (n, height, width) images.

    Fills (2, n, landmarks) `out` with their y and x, highest first. Samples on an edge do not count. If an
    image has too few maxima, the rest are put at (1, 1).
    """
    width = values.shape[2]
    last = out.shape[2] - 1
    heights = np.empty(values[0].size, np.float32)
    best_heights = np.empty(last + 1, np.float32)
    # These two flat arrays begin at the second row, so their index p is the sample p + width.
    column_maxima = np.zeros_like(heights)
    peak_heights = np.zeros_like(heights)
    is_inner = np.zeros(values.shape[1:], np.float32)
    is_inner[1:-1, 1:-1] = 1
    flat_is_inner = is_inner.ravel()
    for image in range(len(values)):
        flat_values = values[image].ravel()
        for p in range(len(flat_values)):
            heights[p] = abs(flat_values[p])

        # A peak is the highest of three by three samples. The loops have no branches, so they run on vectors.
        previous_row = heights[: -2 * width]
        own_row = heights[width:-width]
        next_row = heights[2 * width :]
        for p in range(len(own_row)):
            higher = previous_row[p] if previous_row[p] > next_row[p] else next_row[p]
            column_maxima[p] = higher if higher > own_row[p] else own_row[p]
        for p in range(1, len(own_row) - 1):
            own = own_row[p]
            is_peak = (
                (own >= column_maxima[p - 1]) & (own >= column_maxima[p]) & (own >= column_maxima[p + 1])
            )
            peak_heights[p] = own * flat_is_inner[p + width] * is_peak

        # The highest peaks are kept in order, by insertion.
        best_heights[:] = 0
        best_samples = np.full(last + 1, width + 1)
        for p in range(len(own_row)):
            if peak_heights[p] > best_heights[last]:
                rank = last
                while rank > 0 and best_heights[rank - 1] < peak_heights[p]:
                    best_heights[rank] = best_heights[rank - 1]
                    best_samples[rank] = best_samples[rank - 1]
                    rank -= 1
                best_heights[rank] = peak_heights[p]
                best_samples[rank] = p + width
        for rank in range(last + 1):
            out[0, image, rank], out[1, image, rank] = divmod(best_samples[rank], width)
