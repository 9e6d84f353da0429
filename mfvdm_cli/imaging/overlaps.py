"""Finding images that were cut from one place of a micrograph, by the noise that they share.

Offsets are x, y in widths of the box: where the second box lies, seen from the first.
"""

from functools import lru_cache

import numpy as np
from scipy import fft

from mfvdm_cli.imaging.background import standardize
from mfvdm_cli.imaging.resample import along_both_axes, interpolation_matrix
from mfvdm_cli.kernels.compiled import inlined, kernel
from mfvdm_cli.kernels.lanes import LANES, constant, load, spread, store
from mfvdm_cli.parallel import Mapper, for_blocks, serial_map

COARSE_BOX = 32  # noise at this sampling outlasts binning and filters, and tells millions of images apart
_REACH_PX = 9  # of landmarks from the centre, so that their patches stay inside the box
_LANDMARKS = 12  # of which boxes a fifth of their width apart still share one
KEYS = 2 * _LANDMARKS  # of an image
_PATCH = 6  # samples along each side, 2 px apart: 36 nearly independent bits
_STEPS_PER_PX = 32  # of a landmark's place; a coarser one would flip bits
_HASHES = 2**22  # a table of so many flags stays in the cache
_SORTED_KEYS = 2**19  # by one thread at a time
_LEAST_OVERLAP = 0.25  # of the box's area
_CLIP_QUANTILE = 0.6  # of the heights, so that a bright molecule counts for little more than its area
_SAME_NOISE = 0.7  # correlation: copies give 0.85 or more, and like views in different noise under 0.6


@lru_cache(maxsize=1)
def _band() -> np.ndarray:
    """A smooth band-pass on the coarse grid. It evens out coloured noise, and forgets the box's edges."""
    radii = 2 * np.hypot(fft.fftfreq(COARSE_BOX), fft.fftfreq(COARSE_BOX)[:, None])
    return np.sin(np.pi * np.minimum(radii, 1)).astype(np.float32)


@lru_cache(maxsize=8)
def _hartley(box: int) -> np.ndarray:
    """(COARSE_BOX, box) resamples a line and gives its Hartley transform, which is its own inverse."""
    waves = fft.fft(np.eye(COARSE_BOX), norm="ortho")
    resampling = np.eye(box) if box == COARSE_BOX else interpolation_matrix(box, COARSE_BOX, box / COARSE_BOX)
    return ((waves.real - waves.imag) @ resampling).astype(np.float32)


@lru_cache(maxsize=1)
def _interpolation() -> np.ndarray:
    """(COARSE_BOX * _STEPS_PER_PX, COARSE_BOX) the weights that give a line's value at each step."""
    spectra = fft.rfft(np.eye(COARSE_BOX), axis=0)[:-1]
    return (_STEPS_PER_PX * fft.irfft(spectra, COARSE_BOX * _STEPS_PER_PX, axis=0)).astype(
        np.float32, order="C"
    )


@lru_cache(maxsize=1)
def _across() -> np.ndarray:
    """The same weights by the step within a pixel, the pixel that is weighed, and the whole pixels."""
    weights = _interpolation().reshape(COARSE_BOX, _STEPS_PER_PX, COARSE_BOX).transpose(1, 2, 0)
    return np.pad(weights, ((0, 0), (0, 0), (0, LANES))).copy()


def _texture(images: np.ndarray) -> np.ndarray:
    """(n, COARSE_BOX, COARSE_BOX) within the band. At this size, matrix products are quicker than FFTs."""
    spectra = along_both_axes(_hartley(images.shape[-1]), images) * _band()
    return standardize(along_both_axes(_hartley(COARSE_BOX), spectra))


def _vertex(before: np.ndarray, peak: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Where the parabola through three samples is highest, in samples from the middle one."""
    return np.clip((after - before) / np.maximum(2 * (2 * peak - before - after), 1e-12), -0.5, 0.5)


def _places(values: np.ndarray, images: np.ndarray, y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """(2, ...) y and x of peaks of (n, h, w) values, between the samples."""
    peaks = values[images, y, x]
    return np.array(
        [
            y + _vertex(values[images, y - 1, x], peaks, values[images, y + 1, x]),
            x + _vertex(values[images, y, x - 1], peaks, values[images, y, x + 1]),
        ]
    )


@inlined
def _product(
    left: np.ndarray, start: int, step: int, right: np.ndarray, first: int, out: np.ndarray, rows: int
) -> None:
    """Some rows of `left`, `step` floats apart, times a vector's columns of the rows of `right`."""
    for row in range(0, rows, 4):
        a = b = c = d = constant(0.0)
        for inner in range(COARSE_BOX):
            line = load(right, first + inner * right.shape[-1])
            at = start + row * step + inner
            a = a + spread(left, at) * line
            b = b + spread(left, at + step) * line
            c = c + spread(left, at + 2 * step) * line
            d = d + spread(left, at + 3 * step) * line
        at = row * out.shape[1]
        width = out.shape[1]
        store(out, at, a)
        store(out, at + width, b)
        store(out, at + 2 * width, c)
        store(out, at + 3 * width, d)


@kernel
def _patch_signs(
    textures: np.ndarray, places: np.ndarray, weights: np.ndarray, across: np.ndarray, keys: np.ndarray
) -> None:
    """(n, landmarks, 2) keys of the patches that start at (2, n, landmarks) steps along y and x."""
    side = 2 * _PATCH
    step = _STEPS_PER_PX * COARSE_BOX
    lines = np.empty((side, COARSE_BOX), np.float32)
    part = np.empty((side, LANES), np.float32)
    for image in range(len(textures)):
        for mark in range(places.shape[2]):
            y = places[0, image, mark]
            (whole, fraction) = divmod(places[1, image, mark], _STEPS_PER_PX)
            for column in range(0, COARSE_BOX, LANES):
                _product(weights, y * COARSE_BOX, step, textures, image * COARSE_BOX**2 + column, part, side)
                for row in range(side):
                    store(lines, row * COARSE_BOX + column, load(part, row * LANES))
            _product(lines, 0, COARSE_BOX, across, fraction * across[0].size + whole, part, side)
            # Two interleaved grids, as two chances that no bit has flipped.
            for grid in range(2):
                key = np.int64(0)
                for row in range(_PATCH):
                    for column in range(_PATCH):
                        key |= np.int64(part[2 * row + grid, 2 * column + grid] > 0) << (
                            row * _PATCH + column
                        )
                keys[image, mark, grid] = key


@kernel
def _highest_peaks(values: np.ndarray, out: np.ndarray) -> None:
    """(2, n, landmarks) y and x of the highest local maxima in size of (n, h, w) values, off their edges."""
    side = values.shape[2]
    last = out.shape[2] - 1
    heights = np.empty(values[0].size, np.float32)
    best = np.empty(last + 1, np.float32)
    columns = np.zeros_like(heights)
    peaks = np.zeros_like(heights)
    inner = np.zeros(values.shape[1:], np.float32)
    inner[1:-1, 1:-1] = 1
    for image in range(len(values)):
        flat = values[image].ravel()
        found = np.full(last + 1, side + 1)
        inside = inner.ravel()
        for p in range(len(flat)):
            heights[p] = abs(flat[p])
        below = heights[: -2 * side]
        middle = heights[side:-side]
        above = heights[2 * side :]
        for p in range(len(middle)):
            high = below[p] if below[p] > above[p] else above[p]
            columns[p] = high if high > middle[p] else middle[p]
        for p in range(1, len(middle) - 1):
            own = middle[p]
            peaks[p] = (
                own
                * inside[p + side]
                * ((own >= columns[p - 1]) & (own >= columns[p]) & (own >= columns[p + 1]))
            )
        best[:] = 0
        for p in range(len(middle)):
            if peaks[p] > best[last]:
                place = last
                while place > 0 and best[place - 1] < peaks[p]:
                    best[place] = best[place - 1]
                    found[place] = found[place - 1]
                    place -= 1
                best[place] = peaks[p]
                found[place] = p + side
        for mark in range(last + 1):
            out[0, image, mark], out[1, image, mark] = divmod(found[mark], side)


def compute_landmark_keys(images: np.ndarray) -> np.ndarray:
    """(n, keys) int64 of (n, box, box) images: the signs of the noise around its highest peaks and pits.

    A key does not depend on where the box was cut, so overlapping images share some, and others none.
    """
    count = len(images)
    texture = _texture(images)
    weights = _interpolation()
    step = _STEPS_PER_PX // 2
    first = (COARSE_BOX // 2 - _REACH_PX) * _STEPS_PER_PX
    values = along_both_axes(np.ascontiguousarray(weights[first : -first + 1 : step]), texture)
    peaks = np.empty((2, count, _LANDMARKS), np.int64)
    keys = np.empty((count, _LANDMARKS, 2), np.int64)
    _highest_peaks(values, peaks)
    places = np.rint(first + step * _places(np.abs(values), np.arange(count)[:, None], *peaks)).astype(int)
    _patch_signs(texture, places - _PATCH * _STEPS_PER_PX + _STEPS_PER_PX // 2, weights, _across(), keys)
    return keys.reshape(count, -1)


def _repeated(keys: np.ndarray, mapper: Mapper) -> np.ndarray:
    """Those of (n,) keys that come twice. Pieces are sorted apart, and then merged by ranges of values."""
    pieces = for_blocks(mapper, lambda some: np.sort(keys[some]), len(keys), _SORTED_KEYS)
    borders = pieces[0][np.arange(1, len(pieces)) * len(pieces[0]) // len(pieces)]
    ends = np.array([[0, *np.searchsorted(piece, borders), len(piece)] for piece in pieces])

    def within(span: slice) -> np.ndarray:
        parts = [piece[own[span.start] : own[span.stop]] for piece, own in zip(pieces, ends, strict=True)]
        (ordered := np.concatenate(parts)).sort()
        return ordered[1:][ordered[1:] == ordered[:-1]]

    return np.concatenate(for_blocks(mapper, within, len(pieces), 1))


def pairs_sharing_keys(keys: np.ndarray, mapper: Mapper = serial_map) -> np.ndarray:
    """(p, 2) rows of (n, keys), lower first. Those that share one key form a chain, so p is linear in n."""
    flat = keys.ravel()
    named = np.zeros(_HASHES, bool)
    # Sorting values is several times faster than sorting indices, and few keys come twice.
    named[_repeated(flat, mapper) & _HASHES - 1] = True

    def places(some: slice) -> np.ndarray:
        return some.start + np.flatnonzero(named.take(flat[some] & _HASHES - 1))

    order = np.concatenate(for_blocks(mapper, places, len(flat), 2**17))
    order = order[np.argsort(flat[order], kind="stable")]
    same = np.flatnonzero(np.diff(flat[order]) == 0)
    first = order[same] // keys.shape[1]
    second = order[same + 1] // keys.shape[1]
    return np.column_stack(np.divmod(np.unique((first * len(keys) + second)[first != second]), len(keys)))


def measure_overlaps(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of two sets of (p, box, box) images: (p,) which pairs share their noise, and their (p, 2) offsets."""
    side = 2 * COARSE_BOX
    halves = _interpolation()[:: _STEPS_PER_PX // 2]
    spectra = []
    for images in first, second:
        texture = halves @ _texture(images) @ halves.T
        limits = np.quantile(np.abs(texture[:, ::2, ::2]), _CLIP_QUANTILE, axis=(1, 2), keepdims=True)
        texture = np.clip(texture, -limits, limits).astype(np.float32)
        texture /= np.maximum(np.linalg.norm(texture, axis=(1, 2), keepdims=True), 1e-30)
        spectra.append(fft.rfft2(texture, (2 * side, 2 * side)))
    products = fft.fftshift(fft.irfft2(spectra[0] * spectra[1].conj()), axes=(1, 2))
    along = 1 - np.abs(np.arange(-side, side, dtype=np.float32)) / side
    shares = np.outer(along, along)
    correlations = products / np.maximum(shares, _LEAST_OVERLAP) * (shares > _LEAST_OVERLAP / 2)
    y, x = np.divmod(correlations[:, 1:-1, 1:-1].reshape(len(first), -1).argmax(axis=1), 2 * side - 2)
    peaks = np.arange(len(first)), y + 1, x + 1
    return correlations[peaks] > _SAME_NOISE, _places(correlations, *peaks)[::-1].T / side - 1
