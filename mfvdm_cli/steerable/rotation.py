"""Rotating steerable coefficients, and finding the rotation that lays one set on another.

Coefficients are (n, C) complex64; `frequencies` (C,) gives each column's angular frequency k, and columns of
one k are adjacent. The inner product of two images is Re sum(a conj(b)). Sending y to -y conjugates, and
rotating by an angle (+x towards +y) multiplies by exp(-i k angle).
"""

from functools import lru_cache

import numpy as np

from mfvdm_cli.kernels.compiled import kernel
from mfvdm_cli.kernels.lanes import LANES, aligned_zeros, constant, load, maximum, spread, store
from mfvdm_cli.steerable.angles import waves


@lru_cache(maxsize=64)
def _spans_of(frequency_bytes: bytes) -> np.ndarray:
    frequencies = np.frombuffer(frequency_bytes, np.int64)
    spans = np.zeros(((int(frequencies.max()) + 2) // 2 * 2, 2), np.int64)
    present, first, count = np.unique(frequencies, return_index=True, return_counts=True)
    spans[present] = np.column_stack([first, first + count])
    return spans


def _spans(frequencies: np.ndarray) -> np.ndarray:
    """(K, 2) first and past-the-last column of each k from 0; K is even."""
    return _spans_of(np.asarray(frequencies, np.int64).tobytes())


def _as_floats(coefficients: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(coefficients, np.complex64).view(np.float32)


@kernel
def _best_products(
    queries: np.ndarray,
    targets: np.ndarray,
    spans: np.ndarray,
    table: np.ndarray,
    z: np.ndarray,
    out: np.ndarray,
) -> None:
    width, padded, count = queries.shape[1], out.shape[2], len(spans)
    zero = constant(0.0)
    for lane in range(0, padded, LANES):
        for row in range(len(queries)):
            for k in range(count):
                rr = ri = ir = ii = zero
                for c in range(2 * spans[k, 0], 2 * spans[k, 1], 2):
                    at = lane * width + c * LANES
                    target_re, target_im = load(targets, at), load(targets, at + LANES)
                    re, im = spread(queries, row * width + c), spread(queries, row * width + c + 1)
                    rr, ri = rr + re * target_re, ri + re * target_im
                    ir, ii = ir + im * target_re, ii + im * target_im
                store(z, 4 * k * LANES, rr + ii)
                store(z, (4 * k + 1) * LANES, ir - ri)
                store(z, (4 * k + 2) * LANES, rr - ii)
                store(z, (4 * k + 3) * LANES, ir + ri)
            for mirror in range(2):
                best = constant(-np.inf)
                # The cosine and sine sums over even and odd k at one angle give the product at four angles.
                for angle in range(0, len(table), 2):
                    ce = se = co = so = ce2 = se2 = co2 = so2 = zero
                    for k in range(0, count, 2):
                        at, w = (4 * k + 2 * mirror) * LANES, 2 * (angle * count + k)
                        w2 = w + 2 * count
                        re, im = load(z, at), load(z, at + LANES)
                        ce, se = ce + re * spread(table, w), se + im * spread(table, w + 1)
                        ce2, se2 = ce2 + re * spread(table, w2), se2 + im * spread(table, w2 + 1)
                        re, im = load(z, at + 4 * LANES), load(z, at + 5 * LANES)
                        co, so = co + re * spread(table, w + 2), so + im * spread(table, w + 3)
                        co2, so2 = co2 + re * spread(table, w2 + 2), so2 + im * spread(table, w2 + 3)
                    for even, odd in (
                        (ce + se, co + so),
                        (ce - se, co - so),
                        (ce2 + se2, co2 + so2),
                        (ce2 - se2, co2 - so2),
                    ):
                        best = maximum(best, maximum(even + odd, even - odd))
                store(out, (2 * row + mirror) * padded + lane, best)


class RotationSearch:
    """Targets laid out for comparing many queries with each, at every rotation, plain and mirrored."""

    def __init__(self, targets: np.ndarray, frequencies: np.ndarray, angle_count: int) -> None:
        """`angle_count` is a multiple of 8; the angles are (j + 1/2) 360 / angle_count degrees."""
        self._count, self._spans = len(targets), _spans(frequencies)
        padded = np.pad(_as_floats(targets), ((0, -len(targets) % LANES), (0, 0)))
        self._targets = aligned_zeros((padded.size,))
        self._targets[:] = padded.reshape(-1, LANES, padded.shape[1]).transpose(0, 2, 1).ravel()
        quadrant_rad = (np.arange(angle_count // 4) + 0.5) * 2 * np.pi / angle_count
        self._waves = waves(quadrant_rad, np.arange(len(self._spans)))

    def best_products(self, queries: np.ndarray) -> np.ndarray:
        """(queries, 2, targets) the largest inner product over the angles; [:, 1] mirrors the target."""
        return self.padded_products(queries)[:, :, : self._count]

    def padded_products(self, queries: np.ndarray) -> np.ndarray:
        """The same as one contiguous array, with further columns that mean nothing."""
        out = np.empty((len(queries), 2, self._count + -self._count % LANES), np.float32)
        z = aligned_zeros((4 * len(self._spans) * LANES,))
        _best_products(_as_floats(queries), self._targets, self._spans, self._waves, z, out)
        return out


@kernel
def _cross_spectra(
    queries: np.ndarray, targets: np.ndarray, pairs: np.ndarray, spans: np.ndarray, out: np.ndarray
) -> None:
    for pair in range(pairs.shape[1]):
        query, target = queries[pairs[0, pair]], targets[pairs[1, pair]]
        for k in range(out.shape[1]):
            rr = ri = ir = ii = np.float32(0)
            for c in range(np.uint64(spans[k, 0]), np.uint64(spans[k, 1])):
                a, b = query[c], target[c]
                rr, ri = rr + a.real * b.real, ri + a.real * b.imag
                ir, ii = ir + a.imag * b.real, ii + a.imag * b.imag
            out[pair, k] = complex(rr - ii, ir + ri) if pairs[2, pair] else complex(rr + ii, ir - ri)


def _pair_table(first: np.ndarray, second: np.ndarray, mirrored: np.ndarray) -> np.ndarray:
    return np.array([x.ravel() for x in np.broadcast_arrays(first, second, mirrored)], np.int64)


def cross_spectra(
    queries: np.ndarray,
    targets: np.ndarray,
    frequencies: np.ndarray,
    query_rows: np.ndarray,
    target_rows: np.ndarray,
    mirrored: np.ndarray,
) -> np.ndarray:
    """(*pairs, K) z for chosen pairs: with the target rotated, the product is Re sum(z_k exp(i k angle))."""
    spans, pairs = _spans(frequencies), _pair_table(query_rows, target_rows, mirrored)
    out = np.empty((pairs.shape[1], len(spans)), np.complex64)
    _cross_spectra(np.ascontiguousarray(queries), np.ascontiguousarray(targets), pairs, spans, out)
    return out.reshape(*np.broadcast_shapes(query_rows.shape, target_rows.shape), len(spans))


@kernel
def _add_rotated(
    sources: np.ndarray,
    pairs: np.ndarray,
    angles_rad: np.ndarray,
    weights: np.ndarray,
    spans: np.ndarray,
    out: np.ndarray,
) -> None:
    for pair in range(pairs.shape[1]):
        if weights[pair] == 0:
            continue
        total, source = out[pairs[0, pair]], sources[pairs[1, pair]]
        sign = np.float32(1 - 2 * pairs[2, pair])
        turn = np.complex64(complex(np.cos(angles_rad[pair]), -np.sin(angles_rad[pair])))
        factor = np.complex64(weights[pair])
        for k in range(len(spans)):
            for c in range(np.uint64(spans[k, 0]), np.uint64(spans[k, 1])):
                total[c] += factor * np.complex64(complex(source[c].real, sign * source[c].imag))
            factor *= turn


def rotated_sums(
    sources: np.ndarray,
    frequencies: np.ndarray,
    sum_count: int,
    sum_rows: np.ndarray,
    source_rows: np.ndarray,
    mirrored: np.ndarray,
    angles_rad: np.ndarray,
    weights: np.ndarray | float = 1.0,
) -> np.ndarray:
    """(sum_count, C): each chosen source is mirrored, rotated, weighted and added to its row."""
    sum_rows, source_rows, mirrored, angles_rad, weights = np.broadcast_arrays(
        sum_rows, source_rows, mirrored, angles_rad, weights
    )
    out = np.zeros((sum_count, sources.shape[1]), np.complex64)
    angles_rad, weights = (np.array(x, np.float32).ravel() for x in (angles_rad, weights))
    pairs = _pair_table(sum_rows, source_rows, mirrored)
    _add_rotated(np.ascontiguousarray(sources), pairs, angles_rad, weights, _spans(frequencies), out)
    return out


def inverse_angles(mirrored: np.ndarray, angles_rad: np.ndarray) -> np.ndarray:
    """The angle of the way back: a mirror followed by a rotation undoes itself."""
    return np.where(mirrored, angles_rad, -angles_rad)
