"""Between one image and the spectra of many rotated copies of it, by a non-uniform FFT.

Each frequency meets four by four nodes of a grid that is twice as fine as the box's, which is good to 3e-3.
A row of those nodes is one vector here; that makes this several times as fast as a general library.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft

from mfvdm_cli.imaging.fourier import HalfDisc, half_disc
from mfvdm_cli.kernels.compiled import kernel
from mfvdm_cli.kernels.lanes import LANES, aligned_zeros, constant, load, permutation, spread, store
from mfvdm_cli.parallel import blocks

_NODES = 4  # that a frequency meets along each axis
_STEEPNESS = 2.3 * _NODES  # of the window, an exponential of a semicircle (Barnett and others, 2019)
_STEPS = 256  # between two nodes, at which the window is tabulated

_other_half = permutation([lane ^ 8 for lane in range(LANES)])
_other_quarter = permutation([lane ^ 4 for lane in range(LANES)])
_first_rows = permutation([lane // 2 % 2 * 4 for lane in range(LANES)])
_last_rows = permutation([lane // 2 % 2 * 4 + 8 for lane in range(LANES)])


class _Grid(NamedTuple):
    side: int  # of the whole grid, of which rows -reach to reach and columns -1 to reach are kept
    reach: int
    points: np.ndarray  # (3, size) float32: x and y in nodes, and the factor of the half disc's convention
    window: np.ndarray  # (_STEPS, LANES) the weights of the four nodes, each four times
    places: np.ndarray  # (box,) of the pixels along an axis of the padded image
    gains: np.ndarray  # (box, box) undo the window

    @property
    def rows(self) -> np.ndarray:
        return np.arange(-self.reach, self.reach + 1)

    @property
    def columns(self) -> np.ndarray:
        return np.arange(-1, self.reach + 1)


@lru_cache(maxsize=1)
def _window() -> tuple[np.ndarray, np.ndarray]:
    """(_STEPS, 4) the distances of the nodes, and (_STEPS, LANES) the table."""
    distances = (np.arange(_STEPS)[:, None] + 0.5) / _STEPS + 1 - np.arange(_NODES)
    table = aligned_zeros((_STEPS, LANES))
    table[:] = np.repeat(np.exp(_STEEPNESS * (np.sqrt(1 - (2 * distances / _NODES) ** 2) - 1)), 4, axis=1)
    return distances, table


@lru_cache(maxsize=8)
def _whole_grid(box: int) -> _Grid:
    disc = half_disc(box)
    side = fft.next_fast_len(2 * box, real=True)
    (distances, table) = _window()
    places = np.arange(box) - box // 2
    falls = np.cos(2 * np.pi / side * np.outer(places, distances)) @ table[:, ::4].ravel() / _STEPS
    factors = np.where(disc.radii > 0, np.sqrt(2), 1) / box
    points = np.array([disc.kx * side / box, disc.ky * side / box, factors], np.float32)
    return _Grid(side, side // 2, points, table, places, (1 / np.outer(falls, falls)).astype(np.float32))


def _grid(disc: HalfDisc, size: int) -> _Grid:
    grid = _whole_grid(disc.box)
    reach = int(disc.radii[size - 1] * grid.side / disc.box + 0.01) + 2
    return grid._replace(reach=reach, points=np.ascontiguousarray(grid.points[:, :size]))


@kernel
def _turn(points: np.ndarray, angle_rad: float, reach: int, places: np.ndarray, signs: np.ndarray) -> None:
    """(3, size) the first float of each rotated point's nodes and its rows of the window, and (size,) signs.

    A point left of the axis is taken to the opposite one, which holds the conjugate; its sign is then -1.
    """
    cos = np.float32(np.cos(angle_rad) * _STEPS)
    sin = np.float32(np.sin(angle_rad) * _STEPS)
    xs = points[0]
    ys = points[1]
    nodes = places[0]
    along_x = places[1]
    along_y = places[2]
    middle = np.float32((reach - 1) * _STEPS)
    width = np.int32(reach + 2)
    for p in range(len(xs)):
        x = xs[p] * cos - ys[p] * sin
        y = xs[p] * sin + ys[p] * cos
        signs[p] = sign = np.float32(-1) if x < 0 else np.float32(1)
        column = np.uint32(np.int32(x * sign))
        row = np.uint32(np.int32(y * sign + middle))
        nodes[p] = 4 * (row // np.uint32(_STEPS) * width + column // np.uint32(_STEPS))
        along_x[p] = column % np.uint32(_STEPS) * LANES
        along_y[p] = row % np.uint32(_STEPS) * LANES


@kernel
def _spread(
    spectra: np.ndarray, angles_rad: np.ndarray, points: np.ndarray, window: np.ndarray, nodes: np.ndarray
) -> None:
    """Add (n, 2 size) floats to the (rows, columns, 2, 2) nodes, each of which holds its row and the next."""
    size = points.shape[1]
    reach = nodes.shape[1] - 2
    places = np.empty((3, size), np.int32)
    signs = np.empty(size, np.float32)
    lanes = np.zeros(LANES + 1, np.float32)
    lanes[::2] = 1
    real_lanes = load(lanes, 0)
    imaginary_lanes = load(lanes, 1)
    two_rows = 8 * nodes.shape[1]
    for image in range(len(spectra)):
        _turn(points, angles_rad[image], reach, places, signs)
        values = spectra[image]
        for p in range(size):
            real = values[2 * p] * points[2, p]
            imaginary = values[2 * p + 1] * points[2, p] * signs[p]
            line = (constant(real) * real_lanes + constant(imaginary) * imaginary_lanes) * load(
                window, places[1, p]
            )
            at = places[0, p]
            down = load(window, places[2, p])
            store(nodes, at, load(nodes, at) + line * _first_rows(down))
            store(nodes, at + two_rows, load(nodes, at + two_rows) + line * _last_rows(down))


@kernel
def _interpolate(
    nodes: np.ndarray, angles_rad: np.ndarray, points: np.ndarray, window: np.ndarray, out: np.ndarray
) -> None:
    """From (rows, columns, 4) nodes of two images into flat (n, size, 4) floats, with a vector to spare."""
    size = points.shape[1]
    reach = nodes.shape[1] - 2
    row = 4 * nodes.shape[1]
    places = np.empty((3, size), np.int32)
    signs = np.empty(size, np.float32)
    lanes = np.zeros(LANES + 1, np.float32)
    lanes[::2] = 1
    real_lanes = load(lanes, 0)
    imaginary_lanes = load(lanes, 1)
    for image in range(len(angles_rad)):
        _turn(points, angles_rad[image], reach, places, signs)
        for p in range(size):
            at = places[0, p]
            down = places[2, p]
            line = load(nodes, at) * spread(window, down) + load(nodes, at + row) * spread(window, down + 4)
            line = line + load(nodes, at + 2 * row) * spread(window, down + 8)
            line = line + load(nodes, at + 3 * row) * spread(window, down + 12)
            line = line * load(window, places[1, p])
            line = line + _other_half(line)
            factors = (real_lanes + imaginary_lanes * spread(signs, p)) * spread(points, 2 * size + p)
            store(out, 4 * (image * size + p), (line + _other_quarter(line)) * factors)


def _angles(angles_rad: np.ndarray) -> np.ndarray:
    """A NaN angle would make the kernels index outside the grid."""
    return np.where(np.isfinite(angles_rad), angles_rad, 0).astype(np.float64)


def _wrapped(values: np.ndarray, places: np.ndarray, side: int) -> np.ndarray:
    """(side, ...) rows put at consecutive places of a period; the windows at both its ends overlap."""
    whole = np.zeros((side, *values.shape[1:]), values.dtype)
    for rows in blocks(len(places), side):
        whole[places[rows] % side] += values[rows]
    return whole


def sum_rotated(disc: HalfDisc, spectra: np.ndarray, angles_rad: np.ndarray) -> np.ndarray:
    """(box, box) the sum of the images of (n, size) spectra, each rotated by its angle from +x towards +y."""
    grid = _grid(disc, spectra.shape[1])
    nodes = np.zeros((len(grid.rows), len(grid.columns), 2), np.complex64)
    values = np.ascontiguousarray(spectra, np.complex64).view(np.float32)
    _spread(values, _angles(angles_rad), grid.points, grid.window, nodes.view(np.float32))
    nodes[1:, :, 0] += nodes[:-1, :, 1]
    tall = _wrapped(nodes[:, :, 0], grid.rows, grid.side)
    lines = fft.ifft(tall, axis=0, norm="forward", overwrite_x=True)[grid.places]
    wide = _wrapped(lines.T, grid.columns, grid.side)
    return fft.ifft(wide, axis=0, norm="forward", overwrite_x=True).real[grid.places].T * grid.gains


def rotate_pair(disc: HalfDisc, images: np.ndarray, size: int, angles_rad: np.ndarray) -> np.ndarray:
    """(n, size, 2) spectra of two images, rotated back by each angle: the adjoint of the sum."""
    grid = _grid(disc, size)
    wide = np.zeros((disc.box, grid.side, 2), np.float32)
    wide[:, grid.places] = np.moveaxis(images * grid.gains, 0, 2)
    tall = np.zeros((grid.side, len(grid.columns), 2), np.complex64)
    tall[grid.places] = fft.fft(wide, axis=1).take(grid.columns, axis=1, mode="wrap")
    nodes = fft.fft(tall, axis=0, overwrite_x=True).take(grid.rows, axis=0, mode="wrap")
    out = np.empty(4 * len(angles_rad) * size + LANES, np.float32)
    _interpolate(nodes.view(np.float32), _angles(angles_rad), grid.points, grid.window, out)
    return out[:-LANES].view(np.complex64).reshape(len(angles_rad), size, 2)


@kernel
def _shift(
    spectra: np.ndarray, waves: np.ndarray, columns: np.ndarray, rows: np.ndarray, out: np.ndarray
) -> None:
    for image in range(len(out)):
        values = spectra[image]
        x = waves[0, image]
        y = waves[1, image]
        moved = out[image]
        for p in range(len(moved)):
            moved[p] = values[p] * x[columns[p]] * y[rows[p]]


def shift_spectra(disc: HalfDisc, spectra: np.ndarray, shifts_px: np.ndarray) -> np.ndarray:
    """(n, size) spectra moved by (n, 2) x, y pixels."""
    out = np.empty(spectra.shape, np.complex64)
    places = ((k[: spectra.shape[1]] + disc.box // 2).astype(np.uint32) for k in (disc.kx, disc.ky))
    _shift(np.ascontiguousarray(spectra, np.complex64), disc.shift_waves(shifts_px), *places, out)
    return out
