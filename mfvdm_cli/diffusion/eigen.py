"""The largest eigenvalues of an operator, by Chebyshev-filtered subspace iteration.

A block of vectors is multiplied by a polynomial that is small on the unwanted part of the spectrum, and then
rotated to its Ritz vectors. Unlike ARPACK this finds multiple eigenvalues reliably, reads the matrix once for
sixteen vectors, can start from an earlier answer, and lets other threads run.
"""

import numpy as np

from mfvdm_cli.diffusion.operator import Operator
from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.kernels.lanes import LANES, lanes_of, whole_lanes

MAX_PASSES = 100
_MAX_DEGREE = 60
_FIRST_DEGREE = 20
_LEAST_DEGREE = 5  # a shorter filter costs less than the Ritz step that follows it
# How far one pass may amplify one direction over another before float32 loses the weaker. Ritz vectors allow
# more than random ones, since they hold little of the stronger directions.
_FIRST_GAIN = 2e5
_MAX_GAIN = 1e7
_SMALLEST_RESIDUAL = 1e-5  # float32 can reach this
_MAX_CONDITION = 1e3  # of inner products that float32 may be trusted with
_LANCZOS_STEPS = 8
_DENSE_BLOCKS = 3  # a graph that is only so many blocks wide is cheaper to solve whole


def top_eigenpairs(
    operator: Operator,
    count: int,
    tolerance: float,
    rng: np.random.Generator,
    start: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The `count` largest eigenvalues, descending (all, if there are fewer), and (n, 2, count) unit vectors.

    Residuals end below `tolerance` times the range of these eigenvalues. `start` is a guess at the
    vectors.
    """
    width = whole_lanes(count + max(6, count // 5))  # the spare vectors open a gap below the wanted ones
    if operator.count <= _DENSE_BLOCKS * width:
        return _dense_eigenpairs(operator, count)
    vectors = rng.random((operator.count, 2, width), np.float32) - np.float32(0.5)
    if not operator.mirrors and not operator.imaginary.any():
        vectors[:, 1] = 0  # a real operator gets real vectors
    share = 1.5 * width / (operator.count * (1 + operator.mirrors))  # too high a cutoff wastes the pass
    lowest, cutoff, highest = _lanczos_estimates(operator, vectors[:, :, :LANES], share)
    degrees = np.full(width // LANES, min(_degree_for(_FIRST_GAIN, highest, lowest, cutoff), _FIRST_DEGREE))
    if start is not None:
        vectors[:, :, : start.shape[2]] = start
        degrees[: start.shape[2] // LANES] = 0
    for _ in range(MAX_PASSES):
        _filter(operator, vectors, degrees, lowest, cutoff, highest)
        values, vectors, residuals = _ritz_pairs(operator, vectors)
        # The second eigenvalue measures the range, since at frequency 0 the first is 1 whatever the graph.
        # The spare values count for less: they converge last.
        spread = max(values[1] - values[count], (values[1] - values[-1]) / 4)
        target = max(tolerance * spread, _SMALLEST_RESIDUAL)
        if residuals[:count].max() <= target:
            return values[:count], np.ascontiguousarray(vectors[:, :, :count])
        highest = max(highest, values[0])
        if values[-1] < lowest:  # the Lanczos bound missed the bottom of the spectrum
            lowest = -1.01
        # Staying below the last wanted value keeps the filter working inside a multiple eigenvalue.
        margin = (highest - lowest) / _MAX_DEGREE**2
        cutoff = max(min(values[-1], values[count - 1] - margin), lowest + margin)
        degrees = _panel_degrees(values, residuals[:count] / target, lowest, cutoff, highest)
    raise MfvdmError(
        f"The eigenvectors did not converge in {MAX_PASSES} passes (residual {residuals[:count].max():.1e}, "
        f"wanted {target:.1e}). Raise --tolerance, or give each node more neighbours."
    )


def _dense_eigenpairs(operator: Operator, count: int) -> tuple[np.ndarray, np.ndarray]:
    values, vectors = np.linalg.eigh(operator.dense())
    values = values[::-1][:count]
    vectors = vectors[:, ::-1][:, :count]
    parts = vectors if operator.mirrors else np.stack([vectors.real, vectors.imag], 1)
    return values, parts.reshape(operator.count, 2, -1).astype(np.float32)


def _lanczos_estimates(operator: Operator, probes: np.ndarray, share: float) -> tuple[float, float, float]:
    """Lanczos estimates of a bound below the spectrum, the value that `share` of it exceeds, and its top."""
    current = operator.new_panel()
    previous = operator.new_panel()
    current[:] = probes / np.linalg.norm(probes)
    diagonal = []
    beside = [0.0]
    for _ in range(_LANCZOS_STEPS):  # the whole panel counts as one long vector
        operator.step(current, previous, 1, 0, -beside[-1])
        diagonal.append(float(np.vdot(current, previous)))
        previous -= np.float32(diagonal[-1]) * current
        beside.append(float(np.linalg.norm(previous)))
        if beside[-1] < 1e-4:  # there are no more distinct eigenvalues
            break
        previous /= np.float32(beside[-1])
        current, previous = previous, current
    values, axes = np.linalg.eigh(np.diag(diagonal) + np.diag(beside[1:-1], -1))
    weights = axes[0] ** 2  # Gauss quadrature: the share of all eigenvalues that lie around each value
    shares_above = np.cumsum(weights[::-1]) - weights[::-1] / 2
    cutoff = np.interp(np.log(share), np.log(shares_above + 1e-30), values[::-1])
    span = max(values[-1] - values[0], 1e-3)
    return values[0] - 0.05 * span, min(cutoff, values[-1] - 0.02 * span), values[-1] + 0.02 * span


def _degree_for(gain: float, value: float, lowest: float, cutoff: float) -> int:
    """The degree at which the filter raises an eigenvalue by `gain` over all those below the cutoff."""
    rate = np.arccosh(max((2 * value - lowest - cutoff) / (cutoff - lowest), 1 + 1e-9))
    return int(np.clip(np.ceil(np.arccosh(max(gain, 1)) / rate), 1, _MAX_DEGREE))


def _panel_degrees(
    values: np.ndarray, excess: np.ndarray, lowest: float, cutoff: float, highest: float
) -> np.ndarray:
    """For each panel, the degree that should remove the `excess` (residual over target) of its vectors."""
    degrees = np.zeros(len(values) // LANES, int)
    for column in np.flatnonzero(excess > 0.8):
        needed = max(_degree_for(3 * excess[column], values[column], lowest, cutoff), _LEAST_DEGREE)
        degrees[column // LANES] = max(degrees[column // LANES], needed)
    degrees[len(excess) // LANES :] = degrees.max()
    return np.minimum(degrees, _degree_for(_MAX_GAIN, highest, lowest, cutoff))


def _filter(
    operator: Operator, vectors: np.ndarray, degrees: np.ndarray, lowest: float, cutoff: float, highest: float
) -> None:
    """Multiply each panel, in place, by a Chebyshev polynomial of [lowest, cutoff] that is 1 at `highest`."""
    centre = (cutoff + lowest) / 2
    radius = (cutoff - lowest) / 2
    top = (highest - centre) / radius
    current = operator.new_panel()
    previous = operator.new_panel()
    for panel in np.flatnonzero(degrees):  # one panel at a time stays in the cache
        lanes_of(current)[...] = lanes_of(vectors)[:, :, panel, None]
        ratio = 1 / top  # of successive polynomials at `highest`
        operator.step(current, previous, ratio / radius, centre, 0)
        for _ in range(degrees[panel] - 1):
            current, previous = previous, current
            last_ratio = ratio
            ratio = 1 / (2 * top - ratio)
            operator.step(current, previous, 2 * ratio / radius, centre, -ratio * last_ratio)
        lanes_of(vectors)[:, :, panel, None] = lanes_of(previous)


def _ritz_pairs(operator: Operator, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The best eigenvalues and vectors within the block's span, and the norms of their residuals."""
    mirrors = operator.mirrors
    basis = vectors
    correction, condition = _whitening(_inner(basis, basis, mirrors))
    if condition > _MAX_CONDITION:  # as after the first filter, which makes random vectors nearly parallel
        precise = basis.astype(np.float64)
        basis = _combine(basis, _whitening(_inner(precise, precise, mirrors))[0], mirrors)
        del precise
        correction, _ = _whitening(_inner(basis, basis, mirrors))
    images = operator.apply(basis)
    values, rotation = np.linalg.eigh(correction.conj().T @ _inner(basis, images, mirrors) @ correction)
    values = values[::-1]
    rotation = correction @ rotation[:, ::-1]
    vectors = _combine(basis, rotation, mirrors)
    errors = _combine(images, rotation, mirrors)
    errors -= np.multiply(vectors, values.astype(np.float32), out=basis)
    flat = errors.reshape(-1, len(values))
    return values, vectors, np.sqrt(np.einsum("ij,ij->j", flat, flat))


def _whitening(gram: np.ndarray) -> tuple[np.ndarray, float]:
    """The combinations that make vectors with these inner products orthonormal, and their condition."""
    scales = 1 / np.sqrt(np.maximum(gram.diagonal().real, 1e-60))
    values, axes = np.linalg.eigh(gram * scales * scales[:, None])
    values = np.maximum(values, 1e-14 * values[-1])
    return scales[:, None] * axes / np.sqrt(values), values[-1] / values[0]


def _inner(left: np.ndarray, right: np.ndarray, mirrors: bool) -> np.ndarray:
    """All inner products of two blocks' columns: real with mirrors, else complex."""
    width = left.shape[2]
    if mirrors:
        return (left.reshape(-1, width).T @ right.reshape(-1, width)).astype(np.float64)
    parts = (left.reshape(-1, 2 * width).T @ right.reshape(-1, 2 * width)).astype(np.float64)
    (xx, xy), (yx, yy) = parts.reshape(2, width, 2, width).swapaxes(1, 2)
    return xx + yy + 1j * (xy - yx)


def _combine(vectors: np.ndarray, coefficients: np.ndarray, mirrors: bool) -> np.ndarray:
    if not mirrors:
        real = coefficients.real
        imaginary = coefficients.imag
        coefficients = np.block([[real, imaginary], [-imaginary, real]])
    return (vectors.reshape(-1, len(coefficients)) @ coefficients.astype(np.float32)).reshape(vectors.shape)
