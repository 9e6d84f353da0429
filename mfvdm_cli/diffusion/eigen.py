"""Finds the largest eigenvalues of a sparse matrix, by Chebyshev-filtered subspace iteration.

Each pass has two steps. The *filter* multiplies a block of vectors by a polynomial of the matrix that is
small on the unwanted part of the spectrum. The *Ritz step* then finds the best approximate eigenvectors
within the block. The filter works on *panels* of LANES vectors, and gives each panel only the degree that it
needs.

Unlike ARPACK, this method finds repeated eigenvalues reliably, reads the matrix once for sixteen vectors, can
start from an earlier answer, and lets other threads run. Blocks of vectors are (n, 2, columns) float32, as
`operator.py` describes.
"""

from typing import NamedTuple

import numpy as np

from mfvdm_cli.diffusion.operator import Operator
from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.kernels.lanes import LANES, round_up_to_lanes, view_as_lanes

MAX_PASSES = 100
# These limit the degree of the filter, which is the number of products with the matrix in one pass.
_MAX_DEGREE = 60
_MAX_FIRST_DEGREE = 20
_MIN_DEGREE = 5  # A shorter filter would cost less than the Ritz step that follows it.
# One pass may amplify one direction over another only so far, or float32 loses the weaker. Later passes may
# go further than the first, since Ritz vectors hold less of the stronger directions than random vectors do.
_MAX_FIRST_GAIN = 2e5
_MAX_GAIN = 1e7
_SMALLEST_RESIDUAL = 1e-5  # No smaller residual is asked for, since float32 may not reach it.
_MAX_CONDITION = 1e3  # Inner products with a larger condition number are computed again in float64.
_LANCZOS_STEPS = 8
_LANCZOS_BREAKDOWN = 1e-4  # A new Lanczos vector that is shorter than this holds nothing new.
_BELOW_ALL_EIGENVALUES = -1.01  # The eigenvalues of S_k lie between -1 and 1 (equation 10).
# A graph is cheaper to solve as a dense matrix if it has at most so many nodes for each vector of the block.
_DENSE_NODES_PER_VECTOR = 3


class _FilterRange(NamedTuple):
    """The filter suppresses the eigenvalues from `lowest` to `cutoff`, and is 1 at `highest`."""

    lowest: float
    cutoff: float
    highest: float


def find_top_eigenpairs(
    operator: Operator,
    count: int,
    tolerance: float,
    rng: np.random.Generator,
    start: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Find the `count` largest eigenvalues, in descending order, and their (n, 2, count) unit eigenvectors.

    A matrix with fewer eigenvalues gives all that it has. The passes stop when every residual is below
    `tolerance` times the range of the wanted eigenvalues. `start` may hold a guess at the vectors.
    """
    # The spare vectors open a gap between the wanted eigenvalues and those that the filter suppresses.
    spare_count = max(6, count // 5)
    width = round_up_to_lanes(count + spare_count)
    if operator.node_count <= _DENSE_NODES_PER_VECTOR * width:
        return _solve_densely(operator, count)

    vectors = _draw_random_vectors(operator, width, rng)
    # The first filter lets more eigenvalues pass than the block holds: too high a cutoff wastes the pass.
    passing_share = 1.5 * width / operator.eigenvalue_count
    filter_range = _estimate_filter_range(operator, vectors[:, :, :LANES], passing_share)
    first_degree = min(_find_degree(_MAX_FIRST_GAIN, filter_range.highest, filter_range), _MAX_FIRST_DEGREE)
    degrees = np.full(width // LANES, first_degree)
    if start is not None:
        vectors[:, :, : start.shape[2]] = start
        degrees[: start.shape[2] // LANES] = 0  # Panels that hold only guesses skip the first filter.

    for _ in range(MAX_PASSES):
        _filter_in_place(operator, vectors, degrees, filter_range)
        values, vectors, residuals = _find_ritz_pairs(operator, vectors)
        target = _choose_target_residual(values, count, tolerance)
        worst_residual = residuals[:count].max()
        if worst_residual <= target:
            return values[:count], np.ascontiguousarray(vectors[:, :, :count])
        filter_range = _update_filter_range(filter_range, values, count)
        degrees = _choose_panel_degrees(values, residuals[:count] / target, filter_range)
    raise MfvdmError(
        f"The eigenvectors did not converge in {MAX_PASSES} passes (residual {worst_residual:.1e}, "
        f"wanted {target:.1e}). Raise --tolerance, or give each node more neighbours."
    )


def _solve_densely(operator: Operator, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Find the same eigenpairs as `find_top_eigenpairs`, with LAPACK."""
    values, vectors = np.linalg.eigh(operator.to_dense())
    values = values[::-1][:count]
    vectors = vectors[:, ::-1][:, :count]
    if not operator.mirrors:  # With mirrors, the dense matrix is real and has a row for each part already.
        vectors = np.stack([vectors.real, vectors.imag], axis=1)
    return values, vectors.reshape(operator.node_count, 2, -1).astype(np.float32)


def _draw_random_vectors(operator: Operator, width: int, rng: np.random.Generator) -> np.ndarray:
    """Draw `width` starting vectors. They are real if the matrix is, to keep the eigenvectors real."""
    vectors = rng.random((operator.node_count, 2, width), np.float32) - np.float32(0.5)
    if not operator.mirrors and not operator.imaginary.any():
        vectors[:, 1] = 0
    return vectors


def _estimate_filter_range(operator: Operator, probes: np.ndarray, passing_share: float) -> _FilterRange:
    """Estimate both ends of the spectrum, and the cutoff that `passing_share` of the eigenvalues exceed.

    `probes` is one panel of random vectors. Both ends are moved outwards a little, to be safe.
    """
    values, axes = np.linalg.eigh(_run_lanczos(operator, probes))
    # By Gauss quadrature, these are the shares of all eigenvalues that lie around each of the Lanczos values.
    shares = axes[0] ** 2
    shares_above = np.cumsum(shares[::-1]) - shares[::-1] / 2
    cutoff = np.interp(np.log(passing_share), np.log(shares_above + 1e-30), values[::-1])
    span = max(values[-1] - values[0], 1e-3)
    return _FilterRange(
        lowest=values[0] - 0.05 * span,
        cutoff=min(cutoff, values[-1] - 0.02 * span),
        highest=values[-1] + 0.02 * span,
    )


def _run_lanczos(operator: Operator, probes: np.ndarray) -> np.ndarray:
    """Take a few Lanczos steps, and return the lower half of their tridiagonal matrix.

    The whole panel of `probes` counts as one long vector.
    """
    current = operator.make_panel()
    previous = operator.make_panel()
    current[:] = probes / np.linalg.norm(probes)
    diagonal = []
    off_diagonal = [0.0]
    for _ in range(_LANCZOS_STEPS):
        # The next vector is built in the place of the previous one.
        operator.step(current, previous, scale=1, shift=0, keep=-off_diagonal[-1])
        diagonal.append(float(np.vdot(current, previous)))
        previous -= np.float32(diagonal[-1]) * current
        off_diagonal.append(float(np.linalg.norm(previous)))
        if off_diagonal[-1] < _LANCZOS_BREAKDOWN:  # The matrix has no further distinct eigenvalues.
            break
        previous /= np.float32(off_diagonal[-1])
        current, previous = previous, current
    return np.diag(diagonal) + np.diag(off_diagonal[1:-1], -1)


def _choose_target_residual(values: np.ndarray, count: int, tolerance: float) -> float:
    """Return the residual that the first `count` of the block's descending `values` must reach."""
    # Ranges start at the second eigenvalue, since at frequency 0 the first is 1 whatever the graph.
    wanted_range = values[1] - values[count]
    # The range of the whole block counts for less, because the spare values converge last.
    block_range = values[1] - values[-1]
    return max(tolerance * max(wanted_range, block_range / 4), _SMALLEST_RESIDUAL)


def _update_filter_range(previous: _FilterRange, values: np.ndarray, count: int) -> _FilterRange:
    """Fit the filter to the block's latest descending `values`, of which the first `count` are wanted."""
    highest = max(previous.highest, values[0])
    lowest = previous.lowest
    if values[-1] < lowest:  # The Lanczos estimate missed the bottom of the spectrum.
        lowest = _BELOW_ALL_EIGENVALUES
    # A cutoff strictly below the last wanted value keeps the filter working when that eigenvalue is repeated
    # beyond the end of the block.
    margin = (highest - lowest) / _MAX_DEGREE**2
    cutoff = min(values[-1], values[count - 1] - margin)
    return _FilterRange(lowest, max(cutoff, lowest + margin), highest)


def _find_degree(gain: float, value: float, filter_range: _FilterRange) -> int:
    """Return the degree at which the filter lifts the eigenvalue `value` by `gain` over suppressed ones."""
    lowest, cutoff, _ = filter_range
    # On this scale, the suppressed eigenvalues lie between -1 and 1.
    scaled_value = (2 * value - lowest - cutoff) / (cutoff - lowest)
    growth_per_degree = np.arccosh(max(scaled_value, 1 + 1e-9))
    degree = np.ceil(np.arccosh(max(gain, 1)) / growth_per_degree)
    return int(np.clip(degree, 1, _MAX_DEGREE))


def _choose_panel_degrees(values: np.ndarray, excess: np.ndarray, filter_range: _FilterRange) -> np.ndarray:
    """Choose the degree of the next filter for each panel. A panel that has converged gets 0.

    `excess` is the residual over its target, for each wanted vector. To be safe, a vector that has only just
    reached the target is filtered again, and each is given three times the gain that it seems to need.
    """
    degrees = np.zeros(len(values) // LANES, int)
    for column in np.flatnonzero(excess > 0.8):
        needed = max(_find_degree(3 * excess[column], values[column], filter_range), _MIN_DEGREE)
        panel = column // LANES
        degrees[panel] = max(degrees[panel], needed)
    first_spare_panel = len(excess) // LANES
    degrees[first_spare_panel:] = degrees.max()
    return np.minimum(degrees, _find_degree(_MAX_GAIN, filter_range.highest, filter_range))


def _filter_in_place(
    operator: Operator, vectors: np.ndarray, degrees: np.ndarray, filter_range: _FilterRange
) -> None:
    """Filter each panel of `vectors` by the Chebyshev polynomial of its degree, scaled to `filter_range`."""
    lowest, cutoff, highest = filter_range
    centre = (cutoff + lowest) / 2
    radius = (cutoff - lowest) / 2
    scaled_highest = (highest - centre) / radius
    current = operator.make_panel()
    previous = operator.make_panel()
    # One panel at a time is small enough to stay in the processor's cache.
    for panel in np.flatnonzero(degrees):
        view_as_lanes(current)[...] = view_as_lanes(vectors)[:, :, panel, None]
        # This is the ratio of one Chebyshev polynomial to the next at `highest`. It keeps the filter 1 there.
        ratio = 1 / scaled_highest
        operator.step(current, previous, scale=ratio / radius, shift=centre, keep=0)
        for _ in range(degrees[panel] - 1):
            current, previous = previous, current
            last_ratio = ratio
            ratio = 1 / (2 * scaled_highest - ratio)
            operator.step(current, previous, scale=2 * ratio / radius, shift=centre, keep=-ratio * last_ratio)
        view_as_lanes(vectors)[:, :, panel, None] = view_as_lanes(previous)


def _find_ritz_pairs(operator: Operator, block: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the best eigenvalues and eigenvectors within the span of a block, and their residuals' norms.

    The values are in descending order. `block` may be overwritten, to save memory.
    """
    mirrors = operator.mirrors
    whitening, condition = _find_whitening(_compute_inner_products(block, block, mirrors))
    if condition > _MAX_CONDITION:
        # This happens after the first filter, which makes random vectors nearly parallel.
        precise = block.astype(np.float64)
        whitening, _ = _find_whitening(_compute_inner_products(precise, precise, mirrors))
        del precise
        block = _combine_columns(block, whitening, mirrors)
        whitening, _ = _find_whitening(_compute_inner_products(block, block, mirrors))

    products = operator.apply(block)
    projected_matrix = whitening.conj().T @ _compute_inner_products(block, products, mirrors) @ whitening
    ascending_values, axes = np.linalg.eigh(projected_matrix)
    values = ascending_values[::-1]
    combinations = whitening @ axes[:, ::-1]
    vectors = _combine_columns(block, combinations, mirrors)

    residuals = _combine_columns(products, combinations, mirrors)
    residuals -= np.multiply(vectors, values.astype(np.float32), out=block)
    columns = residuals.reshape(-1, len(values))
    return values, vectors, np.sqrt(np.einsum("ij,ij->j", columns, columns))


def _find_whitening(gram: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the combinations that make vectors orthonormal, given the matrix of their inner products.

    The second result is the condition number of that matrix, once the vectors are scaled to unit length.
    """
    scales = 1 / np.sqrt(np.maximum(gram.diagonal().real, 1e-60))
    values, axes = np.linalg.eigh(gram * scales * scales[:, None])
    values = np.maximum(values, 1e-14 * values[-1])
    return scales[:, None] * axes / np.sqrt(values), values[-1] / values[0]


def _compute_inner_products(left: np.ndarray, right: np.ndarray, mirrors: bool) -> np.ndarray:
    """Return the inner products between all columns of two blocks: real with mirrors, and else complex."""
    width = left.shape[2]
    if mirrors:
        return (left.reshape(-1, width).T @ right.reshape(-1, width)).astype(np.float64)
    part_products = (left.reshape(-1, 2 * width).T @ right.reshape(-1, 2 * width)).astype(np.float64)
    # Here x stands for a real part and y for an imaginary one, first of `left` and then of `right`.
    (xx, xy), (yx, yy) = part_products.reshape(2, width, 2, width).swapaxes(1, 2)
    return xx + yy + 1j * (xy - yx)


def _combine_columns(vectors: np.ndarray, coefficients: np.ndarray, mirrors: bool) -> np.ndarray:
    """Multiply a block by a square matrix of coefficients, which are real with mirrors and else complex."""
    if not mirrors:
        real = coefficients.real
        imaginary = coefficients.imag
        coefficients = np.block([[real, imaginary], [-imaginary, real]])
    combined = vectors.reshape(-1, len(coefficients)) @ coefficients.astype(np.float32)
    return combined.reshape(vectors.shape)
