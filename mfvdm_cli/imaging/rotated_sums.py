"""Rotating images by any angle in Fourier space, with a non-uniform FFT.

One direction sums many rotated spectra into an image, as a class average needs. The other gives the spectra
of an image at many rotations, as an alignment needs.

A rotated frequency falls between the *nodes* of a regular grid, which is twice as fine as the box's own. It
is spread onto the nearest four by four nodes, or interpolated from them, with the weights of a *window*. The
error of that is about 3e-3. The kernels handle a row of those nodes as one vector, which makes them several
times as fast as a general library.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft

from mfvdm_cli.imaging.fourier import HalfDisc, get_half_disc
from mfvdm_cli.kernels.compiled import as_kernel_array, kernel
from mfvdm_cli.kernels.lanes import (
    LANES,
    allocate_aligned_zeros,
    constant,
    define_permutation,
    join_parts,
    load,
    spread,
    store,
)
from mfvdm_cli.kernels.waves import compute_wave
from mfvdm_cli.parallel import cut_into_blocks

# The window spans this many nodes along each axis. The layout of the kernels' vectors depends on it.
_WINDOW_NODES = 4
# The window is the exponential of a semicircle (Barnett and others, 2019), and this is its parameter β.
_WINDOW_STEEPNESS = 2.3 * _WINDOW_NODES
# The window is tabulated for this many positions between two nodes.
_STEPS_PER_NODE = 256

# A vector holds four nodes of four floats each. Adding these two permutations in turn sums over the nodes.
_swap_halves = define_permutation([lane ^ 8 for lane in range(LANES)])
_swap_quarters = define_permutation([lane ^ 4 for lane in range(LANES)])
# From a row of the window's table, these take the weights of two rows of nodes, in the layout of `_spread`.
_weights_of_first_rows = define_permutation([lane // 2 % 2 * 4 for lane in range(LANES)])
_weights_of_last_rows = define_permutation([lane // 2 % 2 * 4 + 8 for lane in range(LANES)])


class _Grid(NamedTuple):
    """The fine grid in Fourier space, for the first `size` frequencies of one box."""

    side: int  # The number of nodes along each axis of the whole grid.
    reach: int  # The frequencies touch no node further than this from the origin.
    points: np.ndarray  # (3, size) float32: each frequency's x and y in nodes, and its scale in a spectrum.
    window: np.ndarray  # (_STEPS_PER_NODE, LANES) The weights of the four nodes, each repeated four times.
    pixels: np.ndarray  # (box,) The position of each pixel along an axis, counted from the centre.
    gains: np.ndarray  # (box, box) They undo the fading towards the image's edges that the window causes.

    @property
    def rows(self) -> np.ndarray:
        """The y of the nodes that are kept."""
        return np.arange(-self.reach, self.reach + 1)

    @property
    def columns(self) -> np.ndarray:
        """The x of the nodes that are kept. Half a plane is enough, with one more column for the window."""
        return np.arange(-1, self.reach + 1)


def sum_rotated(disc: HalfDisc, spectra: np.ndarray, angles_rad: np.ndarray) -> np.ndarray:
    """Rotate the images of (n, size) spectra by their (n,) angles, and sum them into one (box, box) image.

    A positive angle rotates from +x towards +y.
    """
    grid = _make_grid(disc, spectra.shape[1])
    nodes = np.zeros((len(grid.rows), len(grid.columns), 2), np.complex64)
    values = np.ascontiguousarray(spectra, np.complex64).view(np.float32)
    _spread(values, angles_rad.astype(np.float64), grid.points, grid.window, nodes.view(np.float32))
    nodes[1:, :, 0] += nodes[:-1, :, 1]  # Each node's second value belongs to the next row.

    # The grid is transformed along y and then along x. Each time, only the pixels of the box are kept.
    by_ky = _wrap_rows(nodes[:, :, 0], grid.rows, grid.side)
    by_y = fft.ifft(by_ky, axis=0, norm="forward", overwrite_x=True)[grid.pixels]
    by_kx = _wrap_rows(by_y.T, grid.columns, grid.side)
    by_x = fft.ifft(by_kx, axis=0, norm="forward", overwrite_x=True).real[grid.pixels]
    return by_x.T * grid.gains


class ImagePair(NamedTuple):
    """Two images on the fine grid, ready for `rotate_pair`. Two are taken because they fill a vector."""

    nodes: np.ndarray  # (rows, columns, 4) The complex values of both images, as floats.
    points: np.ndarray  # As in `_Grid`.
    window: np.ndarray  # As in `_Grid`.


def prepare_pair(disc: HalfDisc, images: np.ndarray, size: int) -> ImagePair:
    """Transform (2, box, box) images, so that their first `size` frequencies can be had at any rotation."""
    grid = _make_grid(disc, size)
    padded_along_x = np.zeros((disc.box, grid.side, 2), np.float32)
    padded_along_x[:, grid.pixels] = np.moveaxis(images * grid.gains, 0, 2)
    padded_along_y = np.zeros((grid.side, len(grid.columns), 2), np.complex64)
    padded_along_y[grid.pixels] = fft.fft(padded_along_x, axis=1).take(grid.columns, axis=1, mode="wrap")
    nodes = fft.fft(padded_along_y, axis=0, overwrite_x=True).take(grid.rows, axis=0, mode="wrap")
    return ImagePair(nodes.view(np.float32), grid.points, grid.window)


def shift_spectra(disc: HalfDisc, spectra: np.ndarray, shifts_px: np.ndarray) -> np.ndarray:
    """Move the images of (n, size) spectra by (n, 2) shifts x, y, and return the new spectra.

    This equals the product with `HalfDisc.shift_phases`, without the memory for those phases.
    """
    spectra = np.ascontiguousarray(spectra, np.complex64)
    out = np.empty(spectra.shape, np.complex64)
    shifts_px = as_kernel_array(shifts_px)
    multiply_by_waves(spectra.view(np.float32), disc.turns_per_px, shifts_px, out.view(np.float32))
    return out


@lru_cache(maxsize=1)
def _tabulate_window() -> tuple[np.ndarray, np.ndarray]:
    """Return the (steps, 4) distances from each position to its four nodes, and the table `_Grid.window`."""
    positions = (np.arange(_STEPS_PER_NODE)[:, None] + 0.5) / _STEPS_PER_NODE
    distances = positions + 1 - np.arange(_WINDOW_NODES)
    semicircle = np.sqrt(1 - (2 * distances / _WINDOW_NODES) ** 2)
    table = allocate_aligned_zeros((_STEPS_PER_NODE, LANES))
    table[:] = np.repeat(np.exp(_WINDOW_STEEPNESS * (semicircle - 1)), 4, axis=1)
    return distances, table


@lru_cache(maxsize=8)
def _make_whole_grid(box: int) -> _Grid:
    """Make the grid for all frequencies of a box."""
    disc = get_half_disc(box)
    side = fft.next_fast_len(2 * box, real=True)
    distances, window = _tabulate_window()
    pixels = np.arange(box) - box // 2
    # The window fades an image by its own Fourier transform.
    cosines = np.cos(2 * np.pi / side * np.outer(pixels, distances))
    fading = cosines @ window[:, ::4].ravel() / _STEPS_PER_NODE
    gains = (1 / np.outer(fading, fading)).astype(np.float32)
    scales = np.where(disc.radii > 0, np.sqrt(2), 1) / box
    points = np.array([disc.kx * side / box, disc.ky * side / box, scales], np.float32)
    return _Grid(side, side // 2, points, window, pixels, gains)


def _make_grid(disc: HalfDisc, size: int) -> _Grid:
    """Make the grid for the first `size` frequencies, with only the nodes that they can touch."""
    grid = _make_whole_grid(disc.box)
    largest_radius_nodes = disc.radii[size - 1] * grid.side / disc.box
    # The 0.01 allows for rounding in the rotation.
    reach = int(largest_radius_nodes + 0.01) + _WINDOW_NODES // 2
    return grid._replace(reach=reach, points=np.ascontiguousarray(grid.points[:, :size]))


def _wrap_rows(values: np.ndarray, positions: np.ndarray, side: int) -> np.ndarray:
    """Add rows of values into a periodic array of `side` rows, at consecutive positions.

    The positions may span more than one period, because the windows reach beyond the Nyquist frequency.
    """
    wrapped = np.zeros((side, *values.shape[1:]), values.dtype)
    for rows in cut_into_blocks(len(positions), side):
        wrapped[positions[rows] % side] += values[rows]
    return wrapped


@kernel
def _locate_points(
    points: np.ndarray, angle_rad: float, reach: int, offsets: np.ndarray, signs: np.ndarray
) -> None:
    """Rotate the frequencies by an angle, and find where each falls on the grid.

    Fills (3, size) `offsets`, which count floats: that of the first of the point's nodes, and those of its
    rows in the window's table for x and for y. A point with a negative x is replaced by the opposite point,
    which holds the conjugate value. Its entry in (size,) `signs` is then -1, and otherwise 1.
    """
    if not np.isfinite(angle_rad):  # Such an angle would give offsets outside the grid.
        angle_rad = 0.0
    # The rotated x and y are in steps of the window's table.
    cos = np.float32(np.cos(angle_rad) * _STEPS_PER_NODE)
    sin = np.float32(np.sin(angle_rad) * _STEPS_PER_NODE)
    xs = points[0]
    ys = points[1]
    node_offsets = offsets[0]
    x_window_offsets = offsets[1]
    y_window_offsets = offsets[2]
    y_origin = np.float32((reach - 1) * _STEPS_PER_NODE)
    column_count = np.int32(reach + 2)
    steps_per_node = np.uint32(_STEPS_PER_NODE)
    for p in range(len(xs)):
        x = xs[p] * cos - ys[p] * sin
        y = xs[p] * sin + ys[p] * cos
        sign = np.float32(-1) if x < 0 else np.float32(1)
        signs[p] = sign
        x_steps = np.uint32(np.int32(x * sign))
        y_steps = np.uint32(np.int32(y * sign + y_origin))
        node_offsets[p] = 4 * (y_steps // steps_per_node * column_count + x_steps // steps_per_node)
        x_window_offsets[p] = x_steps % steps_per_node * LANES
        y_window_offsets[p] = y_steps % steps_per_node * LANES


@kernel
def _spread(
    spectra: np.ndarray, angles_rad: np.ndarray, points: np.ndarray, window: np.ndarray, nodes: np.ndarray
) -> None:
    """Rotate spectra, given as (n, 2 size) floats, and add them to the (rows, columns, 4) nodes.

    Each node holds two complex values, one for its own row and one for the next. So one vector covers two
    rows of four nodes, and two vectors cover the window.
    """
    size = points.shape[1]
    reach = nodes.shape[1] - 2
    offsets = np.empty((3, size), np.int32)
    signs = np.empty(size, np.float32)
    two_rows = 8 * nodes.shape[1]
    for image in range(len(spectra)):
        _locate_points(points, angles_rad[image], reach, offsets, signs)
        values = spectra[image]
        for p in range(size):
            real = values[2 * p] * points[2, p]
            imaginary = values[2 * p + 1] * points[2, p] * signs[p]
            value = join_parts(constant(real), constant(imaginary))
            along_x = value * load(window, offsets[1, p])
            at = offsets[0, p]
            y_weights = load(window, offsets[2, p])
            store(nodes, at, load(nodes, at) + along_x * _weights_of_first_rows(y_weights))
            store(
                nodes, at + two_rows, load(nodes, at + two_rows) + along_x * _weights_of_last_rows(y_weights)
            )


@kernel
def rotate_pair(pair: ImagePair, angle_rad: float, out: np.ndarray) -> None:
    """Rotate two images by minus the angle. For each of them, this is the adjoint of `sum_rotated`.

    `out` gets the (size, 2) complex spectra, as flat floats. It needs LANES more at its end, because each
    result is stored as a whole vector, of which the next result overwrites all but four floats.
    """
    nodes, points, window = pair
    size = points.shape[1]
    reach = nodes.shape[1] - 2
    row_floats = 4 * nodes.shape[1]
    offsets = np.empty((3, size), np.int32)
    signs = np.empty(size, np.float32)
    _locate_points(points, angle_rad, reach, offsets, signs)
    for p in range(size):
        # The four rows of nodes are summed with their weights along y.
        at = offsets[0, p]
        y_weights_at = offsets[2, p]
        total = load(nodes, at) * spread(window, y_weights_at)
        total = total + load(nodes, at + row_floats) * spread(window, y_weights_at + 4)
        total = total + load(nodes, at + 2 * row_floats) * spread(window, y_weights_at + 8)
        total = total + load(nodes, at + 3 * row_floats) * spread(window, y_weights_at + 12)
        # So are the four nodes within the vector, with their weights along x.
        total = total * load(window, offsets[1, p])
        total = total + _swap_halves(total)
        total = total + _swap_quarters(total)
        conjugation = join_parts(constant(1.0), spread(signs, p))
        scale = spread(points, 2 * size + p)
        store(out, 4 * p, total * (conjugation * scale))


@kernel
def multiply_by_waves(
    spectra: np.ndarray, turns_per_px: np.ndarray, shifts_px: np.ndarray, out: np.ndarray
) -> None:
    """Do the work of `shift_spectra` on (n, 2 size) floats, with the disc's (2, P) `turns_per_px`."""
    x_turns = turns_per_px[0]
    y_turns = turns_per_px[1]
    for image in range(len(out)):
        values = spectra[image]
        moved = out[image]
        x_px = shifts_px[image, 0]
        y_px = shifts_px[image, 1]
        for p in range(len(moved) // 2):
            cos, sin = compute_wave(x_turns[p] * x_px + y_turns[p] * y_px)
            real = values[2 * p]
            imaginary = values[2 * p + 1]
            moved[2 * p] = real * cos + imaginary * sin
            moved[2 * p + 1] = imaginary * cos - real * sin
