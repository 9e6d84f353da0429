"""The Fourier transform of real images and its inverse, about twice as fast as SciPy's.

It gains that by transforming LANES (sixteen) lines at once, one in each lane of the processor's vectors. Such
a bundle of lines is a *strip*. It is stored as (box, 2, LANES) floats: for each position along the lines,
their real parts and then their imaginary parts. The algorithm is Stockham's form of the FFT, which needs no
reordering and takes any size. Other modules use it through `HalfDisc.transform` and `HalfDisc.images`.
"""

from functools import lru_cache
from typing import Any

import numpy as np

from mfvdm_cli.kernels.compiled import as_kernel_array, inlined, kernel, subroutine
from mfvdm_cli.kernels.lanes import LANES, allocate_aligned_zeros, constant, load, load_strided, spread, store

# One position of a strip takes this many floats. A strip holds as many real columns of an image.
_ROW_FLOATS = 2 * LANES


class RealTransform:
    """The Fourier transform of images of one box size, at a fixed list of frequencies."""

    def __init__(self, box: int, kx: np.ndarray, ky: np.ndarray, factors: np.ndarray) -> None:
        """Plan the transform at (P,) whole frequencies, in cycles per box and below the Nyquist frequency.

        The value at each frequency will be multiplied by its one of the (P,) complex `factors`.
        """
        # Only ky >= 0 is computed. Any other value is the conjugate of that at the opposite frequency.
        signs = np.where(ky < 0, -1, 1)
        strips, lanes = np.divmod(ky * signs, LANES)
        positions = kx * signs % box
        self._box = box
        self._strip_count = int(strips.max()) + 1
        self._offsets = ((strips * box + positions) * _ROW_FLOATS + lanes).astype(np.uint32)
        # A real 2 x 2 matrix does both the conjugation and the product. The kernel's values are twice too
        # large.
        matrix_entries = [factors.real, -signs * factors.imag, factors.imag, signs * factors.real]
        self._factors = (np.column_stack(matrix_entries) / 2).astype(np.float32)

    def __call__(self, images: np.ndarray) -> np.ndarray:
        """Transform (n, box, box) images into (n, P) complex64 values."""
        box = self._box
        if images.shape[1:] != (box, box):
            raise ValueError(f"images of shape {images.shape} do not fit a box of {box}")
        images = np.ascontiguousarray(images, np.float32)
        radices, roots = _plan_passes(box)
        strips = allocate_aligned_zeros((2, box, _ROW_FLOATS))
        plane = allocate_aligned_zeros((self._strip_count, box, _ROW_FLOATS))
        out = np.empty((len(images), len(self._offsets)), np.complex64)
        out_floats = out.view(np.float32)
        _transform_images(images, radices, roots, self._offsets, self._factors, strips, plane, out_floats)
        return out

    def adjoint(self, values: np.ndarray) -> np.ndarray:
        """Sum the waves that have these (n, size) complex values into (n, box, box) float32 images.

        The values are those of the first `size` frequencies. If the factors make the transform orthonormal,
        this is its inverse.
        """
        box = self._box
        offsets = self._offsets[: values.shape[1]]
        if len(offsets) < values.shape[1]:
            raise ValueError(f"{values.shape[1]} frequencies do not fit a box of {box}")
        floats = as_kernel_array(values, np.complex64).view(np.float32)
        radices, roots = _plan_passes(box)
        strip_count = int(offsets.max(initial=0)) // (box * _ROW_FLOATS) + 1
        strips = allocate_aligned_zeros((2, box, _ROW_FLOATS))
        plane = allocate_aligned_zeros((strip_count, box, _ROW_FLOATS))
        images = np.empty((len(values), box, box), np.float32)
        _sum_waves(floats, radices, roots, offsets, self._factors, strips, plane, images)
        return images


@lru_cache(maxsize=16)
def _plan_passes(box: int) -> tuple[np.ndarray, np.ndarray]:
    """Split `box` into factors, one for each pass of the FFT, and tabulate its (box, 2) roots of unity."""
    radices = []
    remainder = box
    for radix in 4, *range(2, box + 1):  # Passes of radix 4 are the quickest, so they are taken first.
        while remainder % radix == 0:
            radices.append(radix)
            remainder //= radix
    roots = np.exp(-2j * np.pi * np.arange(box) / box).astype(np.complex64)
    return np.array(radices, np.intp), roots.view(np.float32).reshape(box, 2)


@inlined
def _multiply_by_root(real: Any, imaginary: Any, roots: np.ndarray, root: int) -> tuple[Any, Any]:
    """Multiply a vector of complex values by the root of unity with this index."""
    cos = spread(roots, 2 * root)
    sin = spread(roots, 2 * root + 1)
    return real * cos - imaginary * sin, real * sin + imaginary * cos


@inlined
def _load_complex(strips: np.ndarray, at: int) -> tuple[Any, Any]:
    """Load the real and the imaginary vector of one position of a strip."""
    return load(strips, at), load(strips, at + LANES)


@inlined
def _store_complex(strips: np.ndarray, at: int, value: tuple[Any, Any]) -> None:
    """Store the real and the imaginary vector of one position of a strip."""
    store(strips, at, value[0])
    store(strips, at + LANES, value[1])


@subroutine
def _transform_strip(strips: np.ndarray, radices: np.ndarray, roots: np.ndarray) -> int:
    """Transform the lines in the first of two strips, and return the flat offset of the result.

    Each pass reads one strip and writes the other, so the result may end up in either.
    """
    box = len(roots)
    stride = 1  # The product of the radices of the passes so far.
    source = 0
    target = box * _ROW_FLOATS
    for radix in radices:
        # Each butterfly is a small transform of `radix` values. It reads them `gap` floats apart from `at`
        # on, and writes them `step` floats apart from `to` on.
        gap = box // radix * _ROW_FLOATS
        step = stride * _ROW_FLOATS
        for group in range(box // radix // stride):
            for member in range(stride):
                at = source + (group * stride + member) * _ROW_FLOATS
                to = target + (radix * group * stride + member) * _ROW_FLOATS
                root = group * stride
                if radix == 4:
                    # The inputs are a, b, c and d. The real parts end in x, and the imaginary parts in y.
                    ax, ay = _load_complex(strips, at)
                    bx, by = _load_complex(strips, at + gap)
                    cx, cy = _load_complex(strips, at + 2 * gap)
                    dx, dy = _load_complex(strips, at + 3 * gap)
                    # Each pair becomes its sum and its difference.
                    ax, cx = ax + cx, ax - cx
                    ay, cy = ay + cy, ay - cy
                    bx, dx = bx + dx, bx - dx
                    by, dy = by + dy, by - dy
                    _store_complex(strips, to, (ax + bx, ay + by))
                    _store_complex(strips, to + step, _multiply_by_root(cx + dy, cy - dx, roots, root))
                    _store_complex(
                        strips, to + 2 * step, _multiply_by_root(ax - bx, ay - by, roots, 2 * root)
                    )
                    _store_complex(
                        strips, to + 3 * step, _multiply_by_root(cx - dy, cy + dx, roots, 3 * root)
                    )
                    continue
                # Any other radix takes the plain sum: output k gets input j times the root of the power j k.
                for k in range(radix):
                    real_sum, imaginary_sum = _load_complex(strips, at)
                    exponent = 0
                    for j in range(1, radix):
                        exponent += k if exponent + k < radix else k - radix  # This is j k modulo the radix.
                        real, imaginary = _load_complex(strips, at + j * gap)
                        inner_root = exponent * (gap // _ROW_FLOATS)
                        real, imaginary = _multiply_by_root(real, imaginary, roots, inner_root)
                        real_sum = real_sum + real
                        imaginary_sum = imaginary_sum + imaginary
                    output = _multiply_by_root(real_sum, imaginary_sum, roots, k * root)
                    _store_complex(strips, to + k * step, output)
        source, target = target, source
        stride *= radix
    return source


@inlined
def _load_columns(images: np.ndarray, image: int, first_column: int, width: int, strips: np.ndarray) -> None:
    """Copy `width` columns of one image into the first strip, and fill the rest of it with zeros.

    The first LANES columns become its real parts, and the others its imaginary parts.
    """
    box = images.shape[1]
    for y in range(box):
        if width == _ROW_FLOATS:
            at = (image * box + y) * box + first_column
            _store_complex(strips, y * _ROW_FLOATS, _load_complex(images, at))
        else:
            for x in range(_ROW_FLOATS):
                strips[0, y, x] = images[image, y, first_column + x] if x < width else 0


@inlined
def _separate_columns(strips: np.ndarray, result_at: int, first_ky: int, tiles: np.ndarray) -> None:
    """Separate the transforms of the real columns that a strip held in pairs, at LANES values of ky.

    If z = u + iv for real columns u and v, then 2 U(k) = Z(k) + conj Z(-k), and 2i V(k) = Z(k) - conj Z(-k).
    The four (ky, column) `tiles` get the real and imaginary parts of 2 U, and then those of 2 V.
    """
    box = strips.shape[1]
    for row in range(LANES):
        ky = min(first_ky + row, box - 1)
        opposite_ky = box - ky if ky else 0
        real, imaginary = _load_complex(strips, result_at + ky * _ROW_FLOATS)
        opposite_real, opposite_imaginary = _load_complex(strips, result_at + opposite_ky * _ROW_FLOATS)
        store(tiles, row * LANES, real + opposite_real)
        store(tiles, (LANES + row) * LANES, imaginary - opposite_imaginary)
        store(tiles, (2 * LANES + row) * LANES, imaginary + opposite_imaginary)
        store(tiles, (3 * LANES + row) * LANES, opposite_real - real)


@inlined
def _transform_along_x(plane: np.ndarray, radices: np.ndarray, roots: np.ndarray, strips: np.ndarray) -> None:
    """Transform each strip of `plane` in place, with `strips` as working space."""
    strip_floats = plane.shape[1] * _ROW_FLOATS
    for strip in range(len(plane)):
        start = strip * strip_floats
        for at in range(0, strip_floats, LANES):
            store(strips, at, load(plane, start + at))
        result_at = _transform_strip(strips, radices, roots)
        for at in range(0, strip_floats, LANES):
            store(plane, start + at, load(strips, result_at + at))


@kernel
def _transform_images(
    images: np.ndarray,
    radices: np.ndarray,
    roots: np.ndarray,
    offsets: np.ndarray,
    factors: np.ndarray,
    strips: np.ndarray,
    plane: np.ndarray,
    out: np.ndarray,
) -> None:
    """Transform (n, box, box) images along y and then along x, into (n, 2 P) floats.

    `strips` and `plane` are working space. Each strip of `plane` holds LANES values of ky, from 0 up, and its
    lines run along x at first, and along kx in the end. The (P,) `offsets` say where the wanted frequencies
    then lie in it, and the (P, 4) `factors` are a real 2 x 2 matrix for each.
    """
    box = len(roots)
    tiles = np.empty((4, LANES, LANES), np.float32)
    flat_plane = plane.reshape(-1)
    for image in range(len(images)):
        for first_column in range(0, box, _ROW_FLOATS):
            # Two real columns are transformed as one complex column, and then separated by their symmetry.
            width = min(box - first_column, _ROW_FLOATS)
            _load_columns(images, image, first_column, width, strips)
            result_at = _transform_strip(strips, radices, roots)
            for strip in range(len(plane)):
                _separate_columns(strips, result_at, strip * LANES, tiles)
                # The tiles are transposed, so that the lanes hold values of ky instead of columns.
                for x in range(width):
                    real_at = x // LANES * _ROW_FLOATS * LANES + x % LANES
                    column = load_strided(tiles, real_at), load_strided(tiles, real_at + LANES * LANES)
                    _store_complex(plane, (strip * box + first_column + x) * _ROW_FLOATS, column)
        _transform_along_x(plane, radices, roots, strips)

        spectrum = out[image]
        for p in range(len(offsets)):
            real = flat_plane[offsets[p]]
            imaginary = flat_plane[offsets[p] + np.uint32(LANES)]
            spectrum[2 * p] = real * factors[p, 0] + imaginary * factors[p, 1]
            spectrum[2 * p + 1] = real * factors[p, 2] + imaginary * factors[p, 3]


@inlined
def _join_columns(tiles: np.ndarray, first_ky: int, strips: np.ndarray) -> None:
    """Add LANES values of ky, and their opposites, to the strip whose transform is a pair of real columns.

    The four (column, ky) `tiles` hold the real and imaginary parts of U, and then those of V. The strip gets
    U + iV at each ky, and conj U + i conj V at its opposite.
    """
    box = strips.shape[1]
    for row in range(min(LANES, (box + 1) // 2 - first_ky)):
        u_real = load_strided(tiles, row)
        u_imaginary = load_strided(tiles, LANES * LANES + row)
        v_real = load_strided(tiles, 2 * LANES * LANES + row)
        v_imaginary = load_strided(tiles, 3 * LANES * LANES + row)
        ky = first_ky + row
        _store_complex(strips, ky * _ROW_FLOATS, (u_real - v_imaginary, v_real + u_imaginary))
        # The opposite is added and not stored, because frequency 0 is its own opposite.
        opposite_at = (box - ky if ky else 0) * _ROW_FLOATS
        real, imaginary = _load_complex(strips, opposite_at)
        _store_complex(strips, opposite_at, (real + u_real + v_imaginary, imaginary + v_real - u_imaginary))


@inlined
def _store_columns(
    strips: np.ndarray, result_at: int, image: int, first_column: int, width: int, images: np.ndarray
) -> None:
    """Copy a strip into `width` columns of one image. This undoes `_load_columns`."""
    box = images.shape[1]
    side = result_at // (box * _ROW_FLOATS)
    for y in range(box):
        if width == _ROW_FLOATS:
            at = (image * box + y) * box + first_column
            _store_complex(images, at, _load_complex(strips, result_at + y * _ROW_FLOATS))
        else:
            for x in range(width):
                images[image, y, first_column + x] = strips[side, y, x]


@kernel
def _sum_waves(
    values: np.ndarray,
    radices: np.ndarray,
    roots: np.ndarray,
    offsets: np.ndarray,
    factors: np.ndarray,
    strips: np.ndarray,
    plane: np.ndarray,
    images: np.ndarray,
) -> None:
    """Take the steps of `_transform_images` backwards, from (n, 2 size) floats to (n, box, box) images.

    An image is real, so the forward transform of the conjugated values serves as their inverse transform.
    """
    box = len(roots)
    tiles = np.zeros((4, LANES, LANES), np.float32)
    flat_plane = plane.reshape(-1)
    for image in range(len(images)):
        flat_plane[:] = 0
        spectrum = values[image]
        for p in range(len(offsets)):
            real = spectrum[2 * p]
            imaginary = spectrum[2 * p + 1]
            flat_plane[offsets[p]] = real * factors[p, 0] + imaginary * factors[p, 2]
            flat_plane[offsets[p] + np.uint32(LANES)] = -real * factors[p, 1] - imaginary * factors[p, 3]
        _transform_along_x(plane, radices, roots, strips)

        for first_column in range(0, box, _ROW_FLOATS):
            width = min(box - first_column, _ROW_FLOATS)
            for at in range(0, box * _ROW_FLOATS, LANES):
                store(strips, at, constant(0.0))
            for strip in range(len(plane)):
                for x in range(width):
                    real_at = x // LANES * _ROW_FLOATS * LANES + x % LANES * LANES
                    real_parts, imaginary_parts = _load_complex(
                        plane, (strip * box + first_column + x) * _ROW_FLOATS
                    )
                    store(tiles, real_at, real_parts)
                    store(tiles, real_at + LANES * LANES, imaginary_parts)
                _join_columns(tiles, strip * LANES, strips)
            result_at = _transform_strip(strips, radices, roots)
            _store_columns(strips, result_at, image, first_column, width, images)
