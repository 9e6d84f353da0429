"""The Fourier transform of real images, sixteen lines at a time: twice as fast as SciPy's.

A strip is (box, 2, LANES) floats, the real and imaginary parts of sixteen lines. Stockham's form of the
transform needs no reordering, and takes any size.
"""

from functools import lru_cache
from typing import Any

import numpy as np

from mfvdm_cli.kernels.compiled import inlined, kernel
from mfvdm_cli.kernels.lanes import LANES, aligned_zeros, load, spread, store, strided

_ROW = 2 * LANES  # floats of a strip


@inlined
def _turned(real: Any, imaginary: Any, roots: np.ndarray, root: int) -> tuple[Any, Any]:
    cos = spread(roots, 2 * root)
    sin = spread(roots, 2 * root + 1)
    return real * cos - imaginary * sin, real * sin + imaginary * cos


@inlined
def _put(strips: np.ndarray, at: int, value: tuple[Any, Any]) -> None:
    store(strips, at, value[0])
    store(strips, at + LANES, value[1])


@inlined
def _transform_strip(strips: np.ndarray, radices: np.ndarray, roots: np.ndarray) -> int:
    """From the first of two strips. Returns the flat offset of the one that holds the result."""
    box = len(roots)
    stride = 1
    source = 0
    target = box * _ROW
    for radix in radices:
        gap = box // radix * _ROW
        step = stride * _ROW
        for p in range(box // radix // stride):
            for q in range(stride):
                at = source + (p * stride + q) * _ROW
                to = target + (radix * p * stride + q) * _ROW
                root = p * stride
                if radix == 4:
                    ax = load(strips, at)
                    ay = load(strips, at + LANES)
                    bx = load(strips, at + gap)
                    by = load(strips, at + gap + LANES)
                    cx = load(strips, at + 2 * gap)
                    cy = load(strips, at + 2 * gap + LANES)
                    dx = load(strips, at + 3 * gap)
                    dy = load(strips, at + 3 * gap + LANES)
                    ax, ay, cx, cy = ax + cx, ay + cy, ax - cx, ay - cy
                    bx, by, dx, dy = bx + dx, by + dy, bx - dx, by - dy
                    _put(strips, to, (ax + bx, ay + by))
                    _put(strips, to + step, _turned(cx + dy, cy - dx, roots, root))
                    _put(strips, to + 2 * step, _turned(ax - bx, ay - by, roots, 2 * root))
                    _put(strips, to + 3 * step, _turned(cx - dy, cy + dx, roots, 3 * root))
                    continue
                for k in range(radix):
                    x = load(strips, at)
                    y = load(strips, at + LANES)
                    inner = 0
                    for j in range(1, radix):
                        inner += k if inner + k < radix else k - radix
                        real = load(strips, at + j * gap)
                        imaginary = load(strips, at + j * gap + LANES)
                        real, imaginary = _turned(real, imaginary, roots, inner * (gap // _ROW))
                        x = x + real
                        y = y + imaginary
                    _put(strips, to + k * step, _turned(x, y, roots, k * root))
        source, target, stride = target, source, stride * radix
    return source


@kernel
def _transform(
    images: np.ndarray,
    radices: np.ndarray,
    roots: np.ndarray,
    places: np.ndarray,
    factors: np.ndarray,
    strips: np.ndarray,
    plane: np.ndarray,
    out: np.ndarray,
) -> None:
    """`plane` is room for the strips of ky from 0 on, with rows of x and later of kx."""
    box = len(roots)
    tile = np.empty((4, LANES, LANES), np.float32)
    flat = plane.reshape(-1)
    for image in range(len(images)):
        for first in range(0, box, _ROW):
            # Two real columns go as one complex one, and are separated by their symmetry.
            width = min(box - first, _ROW)
            for y in range(box):
                at = (image * box + y) * box + first
                if width == _ROW:
                    _put(strips, y * _ROW, (load(images, at), load(images, at + LANES)))
                else:
                    for x in range(_ROW):
                        strips[0, y, x] = images[image, y, first + x] if x < width else 0
            found = _transform_strip(strips, radices, roots)
            for block in range(len(plane)):
                for lane in range(LANES):
                    ky = min(block * LANES + lane, box - 1)
                    up = found + ky * _ROW
                    down = found + (box - ky if ky else 0) * _ROW
                    a = load(strips, up)
                    b = load(strips, up + LANES)
                    c = load(strips, down)
                    d = load(strips, down + LANES)
                    store(tile, lane * LANES, a + c)
                    store(tile, (LANES + lane) * LANES, b - d)
                    store(tile, (2 * LANES + lane) * LANES, b + d)
                    store(tile, (3 * LANES + lane) * LANES, c - a)
                for x in range(width):
                    at = (block * plane.shape[1] + first + x) * _ROW
                    column = x // LANES * _ROW * LANES + x % LANES
                    _put(plane, at, (strided(tile, column), strided(tile, column + LANES * LANES)))
        for block in range(len(plane)):
            start = block * plane.shape[1] * _ROW
            for at in range(0, box * _ROW, LANES):
                store(strips, at, load(plane, start + at))
            found = _transform_strip(strips, radices, roots)
            for at in range(0, box * _ROW, LANES):
                store(plane, start + at, load(strips, found + at))
        spectrum = out[image]
        for p in range(len(places)):
            real = flat[places[p]]
            imaginary = flat[places[p] + np.uint32(LANES)]
            spectrum[2 * p] = real * factors[p, 0] + imaginary * factors[p, 1]
            spectrum[2 * p + 1] = real * factors[p, 2] + imaginary * factors[p, 3]


@lru_cache(maxsize=16)
def _plan(box: int) -> tuple[np.ndarray, np.ndarray]:
    """The factors of `box`, and its (box, 2) roots of unity."""
    radices = []
    rest = box
    for radix in 4, *range(2, box + 1):
        while rest % radix == 0:
            radices.append(radix)
            rest //= radix
    roots = np.exp(-2j * np.pi * np.arange(box) / box).astype(np.complex64)
    return np.array(radices, np.intp), roots.view(np.float32).reshape(box, 2)


class RealTransform:
    """Of images of one box, at (P,) frequencies below Nyquist's, each times one of (P,) complex factors."""

    def __init__(self, box: int, kx: np.ndarray, ky: np.ndarray, factors: np.ndarray) -> None:
        signs = np.where(ky < 0, -1, 1)  # those are the conjugates of their opposites
        blocks, lanes = np.divmod(ky * signs, LANES)
        self._box = box
        self._blocks = int(blocks.max()) + 1
        self._places = ((blocks * box + kx * signs % box) * _ROW + lanes).astype(np.uint32)
        parts = [factors.real, -signs * factors.imag, factors.imag, signs * factors.real]
        self._factors = (np.column_stack(parts) / 2).astype(np.float32)

    def __call__(self, images: np.ndarray) -> np.ndarray:
        """(n, P) from (n, box, box)."""
        box = self._box
        out = np.empty((len(images), len(self._places)), np.complex64)
        if images.shape[1:] != (box, box):
            raise ValueError(f"images of shape {images.shape} do not fit a box of {box}")
        room = aligned_zeros((2, box, _ROW)), aligned_zeros((self._blocks, box, _ROW))
        values = np.ascontiguousarray(images, np.float32)
        _transform(values, *_plan(box), self._places, self._factors, *room, out.view(np.float32))
        return out
