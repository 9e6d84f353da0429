"""Rotating steerable coefficients, and finding the rotation that aligns one set with another.

Coefficients are (n, C) complex64; `frequencies` (C,) gives each column's angular frequency k, and columns of
one k are adjacent. The inner product of two images is Re sum(a conj(b)). Sending y to -y conjugates, and
rotating by an angle (+x towards +y) multiplies by exp(-i k angle).
"""

from functools import lru_cache
from typing import Any

import numpy as np

from mfvdm_cli.imaging.fourier import power
from mfvdm_cli.kernels.compiled import inlined, kernel
from mfvdm_cli.kernels.lanes import (
    LANES,
    PART_LANES,
    aligned_zeros,
    constant,
    imaginary_twice,
    load,
    load_part,
    real_twice,
    spread_part,
    store,
    swapped,
)
from mfvdm_cli.kernels.pairs import (
    FULL_LENGTH,
    as_floats,
    dot,
    larger,
    load_pairs,
    paired_panels,
    spread_pair,
    store_high_halves,
    sums_of,
)
from mfvdm_cli.steerable.angles import waves

_QUERIES_AT_ONCE = 32  # with sixteen targets, they stay in the nearest cache
_COMPLEX_LANES = LANES // 2
_STEP = 2 * LANES  # int16 values in a vector of pairs


@lru_cache(maxsize=64)
def _spans_of(frequency_bytes: bytes) -> np.ndarray:
    frequencies = np.frombuffer(frequency_bytes, np.int64)
    spans = np.zeros(((int(frequencies.max()) + 2) // 2 * 2, 2), np.int64)
    present, first, count = np.unique(frequencies, return_index=True, return_counts=True)
    spans[present] = np.column_stack([first, first + count])
    return spans


def _spans(frequencies: np.ndarray) -> np.ndarray:
    """(K, 2) first and past-the-last column of each k from 0; K is even."""
    return _spans_of(_key(frequencies))


def _key(frequencies: np.ndarray) -> bytes:
    return np.asarray(frequencies, np.int64).tobytes()


def _as_floats(coefficients: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(coefficients, np.complex64).view(np.float32)


@kernel
def _round_queries(queries: np.ndarray, columns: np.ndarray, planes: np.ndarray, lengths: np.ndarray) -> None:
    """Scale some columns of (n, 2 C) floats to FULL_LENGTH, as (n, 2, more) real and imaginary parts."""
    pairs = np.empty(len(columns), np.int64)  # Complex values are moved whole.
    values = pairs.view(np.float32)
    for row in range(len(queries)):
        given = queries[row].view(np.int64)
        energy = np.float32(1e-30)
        for c in range(len(columns)):
            pairs[c] = given[columns[c]]
        for c in range(len(values)):
            energy += values[c] * values[c]
        lengths[row] = np.sqrt(energy)
        scale = np.float32(FULL_LENGTH) / lengths[row]
        real = planes[row, 0]
        imaginary = planes[row, 1]
        for c in range(len(columns)):
            real[c] = np.int32(np.rint(values[2 * c] * scale))
            imaginary[c] = np.int32(np.rint(values[2 * c + 1] * scale))


@inlined
def _column_sums(planes: np.ndarray, start: int, stop: int, targets: np.ndarray, at: int) -> tuple[Any, ...]:
    """The z of one k: real and imaginary, plain and mirrored, of two queries. Ready to be rounded down."""
    width = planes.shape[2]
    rr = ir = rr2 = ir2 = sums_of(2**15)
    ri = ii = ri2 = ii2 = sums_of(0)
    for c in range(start, stop, 2):
        x = load_pairs(targets, at)
        y = load_pairs(targets, at + _STEP)
        a = spread_pair(planes, c)
        b = spread_pair(planes, c + width)
        rr = dot(rr, a, x)
        ri = dot(ri, a, y)
        ir = dot(ir, b, x)
        ii = dot(ii, b, y)
        a = spread_pair(planes, c + 2 * width)
        b = spread_pair(planes, c + 3 * width)
        rr2 = dot(rr2, a, x)
        ri2 = dot(ri2, a, y)
        ir2 = dot(ir2, b, x)
        ii2 = dot(ii2, b, y)
        at += 2 * _STEP
    return rr + ii, ir - ri, rr2 + ii2, ir2 - ri2, rr - ii, ir + ri, rr2 - ii2, ir2 + ri2


@inlined
def _even_sums(z: np.ndarray, at: int, table: np.ndarray, w: int, count: int) -> tuple[Any, ...]:
    """As `_odd_sums` with half the products: at the complement, even k have the same waves but for signs."""
    c = s = c2 = s2 = d = t = d2 = t2 = sums_of(0)
    for _ in range(count):
        x = spread_pair(table, w)
        y = spread_pair(table, w + 2)
        c = dot(c, load_pairs(z, at), x)
        s = dot(s, load_pairs(z, at + _STEP), y)
        d = dot(d, load_pairs(z, at + 2 * _STEP), x)
        t = dot(t, load_pairs(z, at + 3 * _STEP), y)
        x = spread_pair(table, w + 4)
        y = spread_pair(table, w + 6)
        at = at + 8 * _STEP
        c2 = dot(c2, load_pairs(z, at), x)
        s2 = dot(s2, load_pairs(z, at + _STEP), y)
        d2 = dot(d2, load_pairs(z, at + 2 * _STEP), x)
        t2 = dot(t2, load_pairs(z, at + 3 * _STEP), y)
        at = at + 8 * _STEP
        w = w + 8
    c, s, c2, s2, d, t, d2, t2 = c + c2, s + s2, c - c2, s2 - s, d + d2, t + t2, d - d2, t2 - t
    return c + s, c - s, c2 + s2, c2 - s2, d + t, d - t, d2 + t2, d2 - t2


@inlined
def _odd_sums(z: np.ndarray, at: int, table: np.ndarray, w: int, count: int) -> tuple[Any, ...]:
    """Over the odd k: the sums at an angle, at its complement and at their negatives, of two queries."""
    c = s = c2 = s2 = d = t = d2 = t2 = sums_of(0)
    for _ in range(count):
        a = load_pairs(z, at)
        b = load_pairs(z, at + 2 * _STEP)
        x = spread_pair(table, w)
        y = spread_pair(table, w + 4)
        c = dot(c, a, x)
        c2 = dot(c2, a, y)
        d = dot(d, b, x)
        d2 = dot(d2, b, y)
        a = load_pairs(z, at + _STEP)
        b = load_pairs(z, at + 3 * _STEP)
        x = spread_pair(table, w + 2)
        y = spread_pair(table, w + 6)
        s = dot(s, a, x)
        s2 = dot(s2, a, y)
        t = dot(t, b, x)
        t2 = dot(t2, b, y)
        at = at + 8 * _STEP
        w = w + 8
    return c + s, c - s, c2 + s2, c2 - s2, d + t, d - t, d2 + t2, d2 - t2


@inlined
def _peak(best: Any, even: Any, odd: Any) -> Any:
    """After 180 degrees, the odd k change sign."""
    return larger(best, even + larger(odd, sums_of(0) - odd))


@kernel
def _best_products(
    queries: np.ndarray,
    columns: np.ndarray,
    targets: np.ndarray,
    units: np.ndarray,
    spans: np.ndarray,
    table: np.ndarray,
    first_target: int,
    z: np.ndarray,
    out: np.ndarray,
) -> None:
    """Two queries at a time. Pairs are first of neighbouring columns, then of frequencies."""
    width = len(columns) + 1
    (sides, padded) = out.shape[1:]
    fours = len(spans) // 4
    eights = (fours + 1) // 2
    planes = np.zeros((_QUERIES_AT_ONCE, 2, width), np.int16)
    lengths = np.empty(_QUERIES_AT_ONCE, np.float32)
    for first in range(0, len(queries), _QUERIES_AT_ONCE):
        count = min(_QUERIES_AT_ONCE, len(queries) - first)
        _round_queries(queries[first : first + count], columns, planes, lengths)
        for target in range(first_target, padded, PART_LANES):
            panel = target // LANES * targets.shape[1] * _STEP + 2 * (target % LANES)
            for row in range(0, count, 2):
                at = panel
                own = 2 * row * width
                for k in range(np.uint64(len(spans) // 2)):
                    start = spans[2 * k, 0]
                    stop = spans[2 * k, 1]
                    low = _column_sums(planes, own + start, own + stop, targets, at)
                    at += (stop - start + 1) // 2 * 2 * _STEP
                    start = spans[2 * k + 1, 0]
                    stop = spans[2 * k + 1, 1]
                    high = _column_sums(planes, own + start, own + stop, targets, at)
                    at += (stop - start + 1) // 2 * 2 * _STEP
                    place = 8 * _STEP * np.intp(k)
                    store_high_halves(z, place, low[0], high[0])
                    store_high_halves(z, place + _STEP, low[1], high[1])
                    store_high_halves(z, place + 2 * _STEP, low[2], high[2])
                    store_high_halves(z, place + 3 * _STEP, low[3], high[3])
                    store_high_halves(z, place + 4 * _STEP, low[4], high[4])
                    store_high_halves(z, place + 5 * _STEP, low[5], high[5])
                    store_high_halves(z, place + 6 * _STEP, low[6], high[6])
                    store_high_halves(z, place + 7 * _STEP, low[7], high[7])
                for mirror in range(sides):
                    best = best2 = sums_of(-(2**31))
                    for w in range(0, table.size, table.shape[1]):
                        even = _even_sums(z, 4 * mirror * _STEP, table, w, eights)
                        odd = _odd_sums(z, (4 * mirror + 16 * eights) * _STEP, table, w + 8 * eights, fours)
                        best = _peak(_peak(best, even[0], odd[0]), even[1], odd[1])
                        best = _peak(_peak(best, even[2], odd[2]), even[3], odd[3])
                        best2 = _peak(_peak(best2, even[4], odd[4]), even[5], odd[5])
                        best2 = _peak(_peak(best2, even[6], odd[6]), even[7], odd[7])
                    place = (sides * (first + row) + mirror) * padded + target
                    unit = load_part(units, target)
                    store(out, place, as_floats(best) * unit * spread_part(lengths, row))
                    if row + 1 < count:
                        place += sides * padded
                        store(out, place, as_floats(best2) * unit * spread_part(lengths, row + 1))


@lru_cache(maxsize=64)
def _search_layout(
    frequency_bytes: bytes, count: int, angle_count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The spans and the table of waves of `count` k, and the targets' floats.

    The k go 0, 4, 2, 6, 8, 12, ... in whole eights, then 1, 3, 5, ... in whole fours. The floats go two real
    parts, then two imaginary ones; -1 stands for the zero that fills up an odd span.
    """
    spans = _spans_of(frequency_bytes)[:count]
    even = (np.arange(0, len(spans), 8)[:, None] + [0, 4, 2, 6]).ravel()
    odd = np.arange(1, len(spans) + len(spans) % 4, 2)
    spans = np.pad(spans, ((0, 8), (0, 0)))[np.append(even, odd)]
    floats = [
        2 * c + part if c < stop else -1
        for start, stop in spans.tolist()
        for pair in range(start, stop, 2)
        for part in range(2)
        for c in (pair, pair + 1)
    ]
    octant_rad = (np.arange(angle_count // 8)[:, None] + 0.5) * 2 * np.pi / angle_count
    parts = waves(octant_rad, even), waves(np.hstack([octant_rad, np.pi / 2 - octant_rad]), odd)
    # A row for each angle: by pair of k, the angle or its complement, cosine or sine, and k.
    table = np.hstack(
        [p.reshape(*p.shape[:2], -1, 2, 2).transpose(0, 2, 1, 4, 3).reshape(len(p), -1) for p in parts]
    )
    return spans, np.rint(FULL_LENGTH * table).astype(np.int16, order="C"), np.array(floats, np.intp)


def _strong_columns(targets: np.ndarray, frequencies: np.ndarray, share: float) -> np.ndarray:
    """Every target counts alike, so that a faint one keeps what it needs."""
    is_kept = np.ones(len(frequencies), bool)
    if share < 1:
        energies = power(targets[:: 1 + len(targets) // 512]) * (frequencies > 0)
        energies = 1 / (energies.sum(axis=1) + np.float32(1e-30)) @ energies
        spare = (1 - share) * energies.sum()
        # The highest k go first, since each saves work at every angle too.
        is_kept = np.cumsum(np.bincount(frequencies, energies)[::-1])[::-1][frequencies] >= spare / 2
        order = np.argsort(energies * is_kept + is_kept, kind="stable")
        is_kept[order[np.cumsum(energies[order]) < spare]] = False
        is_kept |= frequencies == frequencies.min()
    return np.flatnonzero(is_kept).astype(np.uint32)


class RotationSearch:
    """Targets laid out for comparing many queries with each, at every rotation, plain and mirrored.

    A product is good to about 1e-4 of that of the two lengths: far finer than the grid of angles.
    """

    def __init__(
        self, targets: np.ndarray, frequencies: np.ndarray, angle_count: int, share: float = 1
    ) -> None:
        """`angle_count` is a multiple of 8; the angles are (j + 1/2) 360 / angle_count degrees.

        Weak columns and the highest k cost as much as any. So those are left out that hold less than all but
        a `share` of the targets' energy at k > 0.
        """
        self._count = len(targets)
        self._columns = _strong_columns(targets, frequencies, share)
        values = _as_floats(targets[:, self._columns])
        kept = frequencies[self._columns]
        count = int(kept.max()) + 1
        self._spans, self._waves, floats = _search_layout(_key(kept), count + -count % 4, angle_count)
        lengths = np.sqrt(np.einsum("mc,mc->m", values, values) + np.float32(1e-30))
        ordered = np.take(values, floats, axis=1) * (FULL_LENGTH / lengths[:, None])
        ordered[:, floats < 0] = 0
        self._targets = paired_panels(ordered, LANES)
        self._units = np.zeros(len(self._targets) * LANES, np.float32)
        self._units[: len(targets)] = lengths * (2**16 / FULL_LENGTH**3)

    def best_products(self, queries: np.ndarray, mirrors: bool = True) -> np.ndarray:
        """(queries, 1 + mirrors, targets) the largest product over the angles; [:, 1] mirrors the target."""
        return self.padded_products(queries, mirrors)[:, :, : self._count]

    def padded_products(self, queries: np.ndarray, mirrors: bool = True, first: int = 0) -> np.ndarray:
        """The same as one contiguous array, with further columns of zeros. Those before `first` are unset."""
        out = np.empty((len(queries), 1 + mirrors, len(self._units)), np.float32)
        z = aligned_zeros((4 * len(self._spans) * _STEP,), np.int16)
        targets = self._columns, self._targets, self._units, self._spans, self._waves, first - first % LANES
        _best_products(_as_floats(queries), *targets, z, out)
        return out


@lru_cache(maxsize=64)
def _slots_of(frequency_bytes: bytes) -> tuple[np.ndarray, np.ndarray]:
    """A layout in which each vector holds one column for each of eight successive k, or zeros.

    (C,) each column's place in it, and (groups + 1,) the first vector of each eight k.
    """
    frequencies = np.frombuffer(frequency_bytes, np.int64)
    spans = _spans_of(frequency_bytes)
    depths = np.maximum.reduceat(spans[:, 1] - spans[:, 0], np.arange(0, len(spans), _COMPLEX_LANES))
    starts = np.append(0, np.cumsum(depths))
    (groups, lanes) = np.divmod(frequencies, _COMPLEX_LANES)
    vectors = starts[groups] + np.arange(len(frequencies)) - spans[frequencies, 0]
    return (vectors * _COMPLEX_LANES + lanes).astype(np.uint32), starts


@kernel
def _cross_spectra(
    queries: np.ndarray,
    targets: np.ndarray,
    pairs: np.ndarray,
    slots: np.ndarray,
    starts: np.ndarray,
    out: np.ndarray,
) -> None:
    """Complex values come as int64, to be moved whole. `out` is flat floats with a vector to spare."""
    size = starts[-1] * _COMPLEX_LANES
    count = (len(out) - LANES) // max(pairs.shape[1], 1)
    rows = np.zeros(len(targets), np.int32)  # in `laid`, whose row 0 is the query's
    laid = np.empty((min(len(targets), pairs.shape[1]) + 1, size), np.int64)
    filled = 0
    last = -1
    floats = laid.view(np.float32)
    signs = np.ones(LANES + 1, np.float32)
    laid[0] = 0
    signs[1::2] = -1
    for pair in range(pairs.shape[1]):
        query = pairs[0, pair]
        target = pairs[1, pair]
        if query != last:
            last = query
            for c in range(len(slots)):
                laid[0, slots[c]] = queries[query, c]
        if rows[target] == 0:
            rows[target] = filled = filled + 1
            laid[filled] = 0
            for c in range(len(slots)):
                laid[filled, slots[c]] = targets[target, c]
        other = 2 * size * rows[target]
        for group in range(len(starts) - 1):
            rr_ri = ii_ir = constant(0.0)
            for at in range(starts[group] * LANES, starts[group + 1] * LANES, LANES):
                a = load(floats, at)
                b = load(floats, other + at)
                rr_ri = rr_ri + real_twice(a) * b
                ii_ir = ii_ir + imaginary_twice(a) * swapped(b)
            z = rr_ri + ii_ir * load(signs, 1) if pairs[2, pair] else rr_ri * load(signs, 0) + ii_ir
            store(out, pair * count + group * LANES, z)


def _pair_table(first: np.ndarray, second: np.ndarray, mirrored: np.ndarray) -> np.ndarray:
    table = np.empty((3, *np.broadcast(first, second, mirrored).shape), np.int64)
    table[0] = first
    table[1] = second
    table[2] = mirrored
    return table.reshape(3, -1)


def cross_spectra(
    queries: np.ndarray,
    targets: np.ndarray,
    frequencies: np.ndarray,
    query_rows: np.ndarray,
    target_rows: np.ndarray,
    mirrored: np.ndarray,
) -> np.ndarray:
    """(*pairs, K) z for chosen pairs: with the target rotated, the product is Re sum(z_k exp(i k angle))."""
    count = len(_spans(frequencies))
    pairs = _pair_table(query_rows, target_rows, mirrored)
    out = np.empty(2 * count * pairs.shape[1] + LANES, np.float32)
    whole = (_as_floats(values).view(np.int64) for values in (queries, targets))
    _cross_spectra(*whole, pairs, *_slots_of(_key(frequencies)), out)
    shape = np.broadcast_shapes(query_rows.shape, target_rows.shape)
    return out[:-LANES].view(np.complex64).reshape(*shape, count)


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
        total = out[pairs[0, pair]]
        source = sources[pairs[1, pair]]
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
    """The angle of the inverse transform. A mirror followed by a rotation is its own inverse."""
    return np.where(mirrored, angles_rad, -angles_rad)
