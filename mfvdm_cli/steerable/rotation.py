"""Rotates steerable coefficients, and compares images through them at every rotation.

Coefficients are (n, C) complex64. The (C,) `frequencies` give each column's angular frequency k, and the
columns of one k, its *span*, are adjacent. The inner product of two images is Re sum(a conj(b)). Mirroring an
image, by sending y to -y, conjugates its coefficients. Rotating it by an angle, from +x towards +y,
multiplies them by exp(-i k angle).

As a function of the angle by which a *target* image is rotated, its product with a *query* image is therefore
the Fourier series Re sum(z_k exp(i k angle)). The z_k are the pair's *cross spectrum*: for each k, the sum of
query times conj(target) over its span.

- `RotationSearch` compares many queries with many targets, and gives each pair's best product on
  a grid of angles.
- `compute_cross_spectra` gives the z_k of chosen pairs, from which `angles.py` finds the precise angle.
- `sum_aligned_coefficients` adds up aligned images.

In the compiled code, names that end in `_at` are flat offsets into an array.
"""

from functools import lru_cache
from typing import Any

import numpy as np

from mfvdm_cli.imaging.fourier import compute_power
from mfvdm_cli.kernels.compiled import as_kernel_array, inlined, kernel
from mfvdm_cli.kernels.lanes import (
    LANES,
    PART_LANES,
    allocate_aligned_zeros,
    load_part,
    round_up_to_lanes,
    spread_part,
    store,
)
from mfvdm_cli.kernels.pairs import (
    FULL_LENGTH,
    HALF_FOR_ROUNDING,
    add_pair_products,
    convert_to_floats,
    load_pairs,
    maximum_of_sums,
    spread_pair,
    start_sums,
    store_high_halves,
)
from mfvdm_cli.kernels.waves import TURNS_PER_RADIAN, compute_wave
from mfvdm_cli.steerable.angles import tabulate_waves
from mfvdm_cli.steerable.slots import (
    SlotLayout,
    copy_into_slots,
    get_slot_layout,
    sum_cross_spectrum,
    view_as_words,
)

_QUERIES_AT_ONCE = 32  # So many queries and sixteen targets fit into the processor's fastest cache.
_PAIR_VECTOR = 2 * LANES  # It takes so many int16 values to hold one pair for each of LANES targets.
_ENERGY_SAMPLE_TARGETS = 256  # The columns' energies are estimated from at most so many targets.


def _make_cache_key(frequencies: np.ndarray) -> bytes:
    """Return the frequencies in a form that `lru_cache` can hash."""
    return np.asarray(frequencies, np.int64).tobytes()


@lru_cache(maxsize=64)
def _list_spans(frequency_key: bytes) -> np.ndarray:
    """Return (K, 2): the first column of each k from 0 on, and the column after its last.

    K is rounded up to an even number. A k that does not occur has an empty span.
    """
    frequencies = np.frombuffer(frequency_key, np.int64)
    span_count = (int(frequencies.max()) + 2) // 2 * 2
    spans = np.zeros((span_count, 2), np.int64)
    present, starts, lengths = np.unique(frequencies, return_index=True, return_counts=True)
    spans[present] = np.column_stack([starts, starts + lengths])
    return spans


def view_as_floats(coefficients: np.ndarray) -> np.ndarray:
    """Return (n, C) coefficients as (n, 2 C) float32, with each real part before its imaginary part."""
    return as_kernel_array(coefficients, np.complex64).view(np.float32)


class RotationSearch:
    """Target images, laid out so that many queries can be compared with each at every rotation and mirror.

    The arithmetic is in int16. A product is accurate to about 1e-4 of the product of the two images' lengths,
    which is far less than the error from the grid of angles.
    """

    def __init__(
        self,
        targets: np.ndarray,
        frequencies: np.ndarray,
        angle_count: int,
        share: float = 1,
        columns: np.ndarray | None = None,
    ) -> None:
        """Lay out (m, C) targets for a search at the angles (j + 1/2) 360 / `angle_count` degrees.

        `angle_count` must be a multiple of 8. Weak columns and the highest k cost as much as any others, so a
        `share` below 1 leaves them out. The columns that remain hold that share of the targets' energy at k >
        0. Many searches among similar targets can share the `columns` that `select_strong_columns` has
        chosen.
        """
        self._target_count = len(targets)
        self._columns = select_strong_columns(targets, frequencies, share) if columns is None else columns
        kept_frequencies = frequencies[self._columns]
        frequency_count = int(kept_frequencies.max()) + 1
        frequency_count += -frequency_count % 4
        self._spans, self._waves, column_pairs = _lay_out_search(
            _make_cache_key(kept_frequencies), frequency_count, angle_count
        )

        panel_count = round_up_to_lanes(len(targets)) // LANES
        self._targets = allocate_aligned_zeros((panel_count, len(column_pairs), LANES, 2), np.int16)
        lengths = np.zeros(panel_count * LANES, np.float32)
        _pack_targets(view_as_floats(targets), self._columns, column_pairs, self._targets, lengths)
        # These undo the scaling of the target, the query and the waves, and the 16 bits that a cross spectrum
        # loses when it is stored. They are 0 for the targets that fill up the last panel.
        self._scales = lengths * np.float32(2**16 / FULL_LENGTH**3)

    def best_products(self, queries: np.ndarray, mirrors: bool = True) -> np.ndarray:
        """Find the largest inner product over the grid of angles, for (n, C) queries with each target.

        The result is (n, hands, targets) float32. Hand 0 takes the target as it is. Hand 1 takes its mirror
        image, and exists only with `mirrors`.
        """
        return self.padded_products(queries, mirrors)[:, :, : self._target_count]

    def padded_products(self, queries: np.ndarray, mirrors: bool = True, first: int = 0) -> np.ndarray:
        """Find the same products as `best_products`, in a contiguous array that compiled code can read.

        Zeros fill up the targets to a multiple of LANES. The targets before `first` may be skipped, and their
        entries are then undefined.
        """
        hand_count = 2 if mirrors else 1
        products = np.empty((len(queries), hand_count, len(self._scales)), np.float32)
        first_target = first - first % LANES
        _fill_best_products(
            view_as_floats(queries),
            self._columns,
            self._targets,
            self._scales,
            self._spans,
            self._waves,
            first_target,
            products,
        )
        return products


def select_strong_columns(targets: np.ndarray, frequencies: np.ndarray, share: float) -> np.ndarray:
    """Select the columns that hold `share` of the targets' energy at k > 0, and all those of the lowest k.

    Every target counts alike, whatever its own energy, so that a faint one keeps the columns that it needs.
    """
    if share >= 1:
        return np.arange(len(frequencies), dtype=np.uint32)
    sample = targets[:: 1 + len(targets) // _ENERGY_SAMPLE_TARGETS]
    sample_energies = compute_power(np.ascontiguousarray(sample)) * (frequencies > 0)
    target_weights = 1 / (sample_energies.sum(axis=1) + np.float32(1e-30))
    energies = target_weights @ sample_energies
    spare_energy = (1 - share) * energies.sum()

    # Up to half of the spare energy is spent on dropping the highest k, since each saves work at every angle
    # too.
    energies_from_k_on = np.cumsum(np.bincount(frequencies, energies)[::-1])[::-1]
    is_kept = energies_from_k_on[frequencies] >= spare_energy / 2
    # The rest is spent on the weakest columns. Those that are dropped already come first in this order.
    dropping_order = np.argsort(np.where(is_kept, energies + 1, 0), kind="stable")
    is_affordable = np.cumsum(energies[dropping_order]) < spare_energy
    is_kept[dropping_order[is_affordable]] = False
    is_kept |= frequencies == frequencies.min()
    return np.flatnonzero(is_kept).astype(np.uint32)


@lru_cache(maxsize=64)
def _lay_out_search(
    frequency_key: bytes, frequency_count: int, grid_size: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the spans, the waves and the order of a target's values, as `_fill_best_products` needs them.

    The search takes two k at a time. The even k come first, in the order 0, 4, 2, 6, 8, 12, 10, 14 and so on,
    so that both k of a pair behave alike under a quarter turn. The odd k follow in their natural order. Empty
    spans fill up the even k to a multiple of four, and the odd k to a multiple of two.
    """
    spans = _list_spans(frequency_key)[:frequency_count]
    even_k = (np.arange(0, len(spans), 8)[:, None] + [0, 4, 2, 6]).ravel()
    odd_k = np.arange(1, len(spans) + len(spans) % 4, 2)
    ordered_spans = np.vstack([spans, np.zeros((8, 2), spans.dtype)])[np.append(even_k, odd_k)]
    waves = _tabulate_octant_waves(tuple(even_k.tolist()), tuple(odd_k.tolist()), grid_size)
    return ordered_spans, waves, _pair_columns(ordered_spans)


def _pair_columns(spans: np.ndarray) -> np.ndarray:
    """List the (pairs, 2) columns span by span, and each pair twice: for its real and its imaginary parts.

    In a span with an odd number of columns, the column after the last of all completes the last pair.
    """
    starts, stops = spans.T
    pair_counts = (stops - starts + 1) // 2
    earlier_pairs = np.cumsum(pair_counts) - pair_counts
    lefts = np.repeat(starts - 2 * earlier_pairs, pair_counts) + 2 * np.arange(pair_counts.sum())
    rights = np.where(lefts + 1 < np.repeat(stops, pair_counts), lefts + 1, stops.max())
    return np.repeat(np.column_stack([lefts, rights]).astype(np.uint32), 2, axis=0)


@lru_cache(maxsize=16)
def _tabulate_octant_waves(even_k: tuple[int, ...], odd_k: tuple[int, ...], grid_size: int) -> np.ndarray:
    """Tabulate the waves as int16, with a row for each angle of the grid that lies below 45 degrees.

    The other seven eighths of the grid follow by symmetry. Only the odd k need their values at the
    complement, 90 degrees less the angle, as well. A row goes by pair of k, then by the angle or its
    complement, then by cosine or sine, and last by the two k of the pair.
    """
    angles_rad = (np.arange(grid_size // 8)[:, None] + 0.5) * 2 * np.pi / grid_size
    even_waves = tabulate_waves(angles_rad, np.array(even_k))
    odd_waves = tabulate_waves(np.hstack([angles_rad, np.pi / 2 - angles_rad]), np.array(odd_k))
    row_parts = []
    for waves in (even_waves, odd_waves):
        by_pair = waves.reshape(*waves.shape[:2], -1, 2, 2)
        row_parts.append(by_pair.transpose(0, 2, 1, 4, 3).reshape(len(waves), -1))
    return np.rint(FULL_LENGTH * np.hstack(row_parts)).astype(np.int16, order="C")


@kernel
def _round_queries(
    queries: np.ndarray, columns: np.ndarray, rounded: np.ndarray, lengths: np.ndarray
) -> None:
    """Scale the chosen `columns` of each of (n, 2 C) float queries to FULL_LENGTH, and round them to int16.

    The real parts go to `rounded[:, 0]`, the imaginary parts to `rounded[:, 1]`, and the queries' former
    lengths to `lengths`.
    """
    chosen = np.empty(len(columns), np.int64)  # Viewed as one int64, a complex value is copied in one move.
    chosen_floats = chosen.view(np.float32)
    for row in range(len(queries)):
        query = queries[row].view(np.int64)
        energy = np.float32(1e-30)
        for column in range(len(columns)):
            chosen[column] = query[columns[column]]
        for index in range(len(chosen_floats)):
            energy += chosen_floats[index] * chosen_floats[index]
        lengths[row] = np.sqrt(energy)
        scale = np.float32(FULL_LENGTH) / lengths[row]
        real = rounded[row, 0]
        imaginary = rounded[row, 1]
        for column in range(len(columns)):
            real[column] = np.int32(np.rint(chosen_floats[2 * column] * scale))
            imaginary[column] = np.int32(np.rint(chosen_floats[2 * column + 1] * scale))


@kernel
def _pack_targets(
    targets: np.ndarray,
    columns: np.ndarray,
    column_pairs: np.ndarray,
    panels: np.ndarray,
    lengths: np.ndarray,
) -> None:
    """Round (m, 2 C) float targets as queries are, and lay them out so that each has a lane of its own.

    The (panels, pairs, LANES, 2) `panels` take LANES targets each, in the order of `_pair_columns`. The
    targets' former lengths go to `lengths`.
    """
    # The last column stays 0, and completes the pairs that have only one column.
    rounded = np.zeros((LANES, 2, len(columns) + 1), np.int16)
    for panel in range(len(panels)):
        first = panel * LANES
        count = min(LANES, len(targets) - first)
        _round_queries(targets[first : first + count], columns, rounded, lengths[first:])
        for pair in range(len(column_pairs)):
            part = pair % 2
            left = column_pairs[pair, 0]
            right = column_pairs[pair, 1]
            for lane in range(count):
                panels[panel, pair, lane, 0] = rounded[lane, part, left]
                panels[panel, pair, lane, 1] = rounded[lane, part, right]


@inlined
def _sum_span(
    queries: np.ndarray, start: int, stop: int, targets: np.ndarray, target_at: int
) -> tuple[Any, ...]:
    """Sum the z of one k, for two successive rounded queries, a and b, with the target in each lane.

    The real parts of a's span lie from the flat offset `start` to `stop`. Returns the real and imaginary
    parts of z for a and for b, and then the same with the targets mirrored. All are ready for
    `store_high_halves`.
    """
    width = queries.shape[2]
    # The two letters stand for the real or the imaginary part, first of the query and then of the target.
    a_rr = a_ir = b_rr = b_ir = start_sums(HALF_FOR_ROUNDING)
    a_ri = a_ii = b_ri = b_ii = start_sums(0)
    for query_at in range(start, stop, 2):
        target_real = load_pairs(targets, target_at)
        target_imaginary = load_pairs(targets, target_at + _PAIR_VECTOR)
        real = spread_pair(queries, query_at)
        imaginary = spread_pair(queries, query_at + width)
        a_rr = add_pair_products(a_rr, real, target_real)
        a_ri = add_pair_products(a_ri, real, target_imaginary)
        a_ir = add_pair_products(a_ir, imaginary, target_real)
        a_ii = add_pair_products(a_ii, imaginary, target_imaginary)
        real = spread_pair(queries, query_at + 2 * width)
        imaginary = spread_pair(queries, query_at + 3 * width)
        b_rr = add_pair_products(b_rr, real, target_real)
        b_ri = add_pair_products(b_ri, real, target_imaginary)
        b_ir = add_pair_products(b_ir, imaginary, target_real)
        b_ii = add_pair_products(b_ii, imaginary, target_imaginary)
        target_at += 2 * _PAIR_VECTOR
    return (
        a_rr + a_ii,
        a_ir - a_ri,
        b_rr + b_ii,
        b_ir - b_ri,
        a_rr - a_ii,
        a_ir + a_ri,
        b_rr - b_ii,
        b_ir + b_ri,
    )


@inlined
def _sum_even_terms(
    cross: np.ndarray, cross_at: int, waves: np.ndarray, wave_at: int, group_count: int
) -> tuple[Any, ...]:
    """Sum the even k of the series, in groups of four, at the same angles as `_sum_odd_terms`.

    This takes half as many products, because an even k has the same wave at the complement but for a sign.
    For k = 0, 4, 8, ... the sine changes sign there, and for k = 2, 6, 10, ... the cosine does.
    """
    a_cos_0 = a_sin_0 = a_cos_2 = a_sin_2 = b_cos_0 = b_sin_0 = b_cos_2 = b_sin_2 = start_sums(0)
    for _ in range(group_count):
        cos = spread_pair(waves, wave_at)
        sin = spread_pair(waves, wave_at + 2)
        a_cos_0 = add_pair_products(a_cos_0, load_pairs(cross, cross_at), cos)
        a_sin_0 = add_pair_products(a_sin_0, load_pairs(cross, cross_at + _PAIR_VECTOR), sin)
        b_cos_0 = add_pair_products(b_cos_0, load_pairs(cross, cross_at + 2 * _PAIR_VECTOR), cos)
        b_sin_0 = add_pair_products(b_sin_0, load_pairs(cross, cross_at + 3 * _PAIR_VECTOR), sin)
        cos = spread_pair(waves, wave_at + 4)
        sin = spread_pair(waves, wave_at + 6)
        cross_at = cross_at + 8 * _PAIR_VECTOR
        a_cos_2 = add_pair_products(a_cos_2, load_pairs(cross, cross_at), cos)
        a_sin_2 = add_pair_products(a_sin_2, load_pairs(cross, cross_at + _PAIR_VECTOR), sin)
        b_cos_2 = add_pair_products(b_cos_2, load_pairs(cross, cross_at + 2 * _PAIR_VECTOR), cos)
        b_sin_2 = add_pair_products(b_sin_2, load_pairs(cross, cross_at + 3 * _PAIR_VECTOR), sin)
        cross_at = cross_at + 8 * _PAIR_VECTOR
        wave_at = wave_at + 8
    a_sums = _sum_at_four_angles(a_cos_0 + a_cos_2, a_sin_0 + a_sin_2, a_cos_0 - a_cos_2, a_sin_2 - a_sin_0)
    b_sums = _sum_at_four_angles(b_cos_0 + b_cos_2, b_sin_0 + b_sin_2, b_cos_0 - b_cos_2, b_sin_2 - b_sin_0)
    return a_sums, b_sums


@inlined
def _sum_odd_terms(
    cross: np.ndarray, cross_at: int, waves: np.ndarray, wave_at: int, pair_count: int
) -> tuple[Any, ...]:
    """Sum the odd k of the series at the four angles of `_sum_at_four_angles`, for the queries a and b."""
    a_cos = a_sin = a_complement_cos = a_complement_sin = start_sums(0)
    b_cos = b_sin = b_complement_cos = b_complement_sin = start_sums(0)
    for _ in range(pair_count):
        a_real = load_pairs(cross, cross_at)
        b_real = load_pairs(cross, cross_at + 2 * _PAIR_VECTOR)
        cos = spread_pair(waves, wave_at)
        complement_cos = spread_pair(waves, wave_at + 4)
        a_cos = add_pair_products(a_cos, a_real, cos)
        a_complement_cos = add_pair_products(a_complement_cos, a_real, complement_cos)
        b_cos = add_pair_products(b_cos, b_real, cos)
        b_complement_cos = add_pair_products(b_complement_cos, b_real, complement_cos)
        a_imaginary = load_pairs(cross, cross_at + _PAIR_VECTOR)
        b_imaginary = load_pairs(cross, cross_at + 3 * _PAIR_VECTOR)
        sin = spread_pair(waves, wave_at + 2)
        complement_sin = spread_pair(waves, wave_at + 6)
        a_sin = add_pair_products(a_sin, a_imaginary, sin)
        a_complement_sin = add_pair_products(a_complement_sin, a_imaginary, complement_sin)
        b_sin = add_pair_products(b_sin, b_imaginary, sin)
        b_complement_sin = add_pair_products(b_complement_sin, b_imaginary, complement_sin)
        cross_at = cross_at + 8 * _PAIR_VECTOR
        wave_at = wave_at + 8
    a_sums = _sum_at_four_angles(a_cos, a_sin, a_complement_cos, a_complement_sin)
    b_sums = _sum_at_four_angles(b_cos, b_sin, b_complement_cos, b_complement_sin)
    return a_sums, b_sums


@inlined
def _sum_at_four_angles(cos: Any, sin: Any, complement_cos: Any, complement_sin: Any) -> tuple[Any, ...]:
    """Combine a series' cosine and sine terms at an angle, its complement, and the negatives of both."""
    return cos + sin, cos - sin, complement_cos + complement_sin, complement_cos - complement_sin


@inlined
def _raise_to_peak(best: Any, even: Any, odd: Any) -> Any:
    """Return the largest of `best` and a series' values at eight angles, from even and odd sums at four."""
    best = maximum_of_sums(best, _take_better_half_turn(even[0], odd[0]))
    best = maximum_of_sums(best, _take_better_half_turn(even[1], odd[1]))
    best = maximum_of_sums(best, _take_better_half_turn(even[2], odd[2]))
    return maximum_of_sums(best, _take_better_half_turn(even[3], odd[3]))


@inlined
def _take_better_half_turn(even: Any, odd: Any) -> Any:
    """Return the larger of a series' values at an angle and 180 degrees on, where the odd k change sign."""
    return even + maximum_of_sums(odd, start_sums(0) - odd)


@kernel
def _fill_best_products(
    queries: np.ndarray,
    columns: np.ndarray,
    targets: np.ndarray,
    scales: np.ndarray,
    spans: np.ndarray,
    waves: np.ndarray,
    first_target: int,
    out: np.ndarray,
) -> None:
    """Fill the (queries, hands, padded targets) `out` with each pair's best product on the grid of angles.

    Two queries, a and b, are compared with PART_LANES targets at a time, in two steps. The first sums their
    cross spectra into the working space `cross`, from int16 pairs of neighbouring columns. The second
    evaluates those series at every angle, from int16 pairs of frequencies. The other arguments are a
    `RotationSearch`'s.
    """
    width = len(columns) + 1  # The spare column is read when the last span has an odd length.
    _, hand_count, padded_count = out.shape
    odd_pair_count = len(spans) // 4
    even_group_count = (odd_pair_count + 1) // 2
    # Each pair of k takes eight vectors of `cross`, and each group of four even k takes eight values of a
    # wave.
    odd_cross_start = 16 * even_group_count * _PAIR_VECTOR
    odd_wave_start = 8 * even_group_count
    oversized = np.zeros((4 * len(spans) + 1) * _PAIR_VECTOR, np.int16)
    cross = oversized[-np.intp(oversized.ctypes.data) // 2 % _PAIR_VECTOR :]  # This starts on a cache line.
    rounded = np.zeros((_QUERIES_AT_ONCE, 2, width), np.int16)
    lengths = np.empty(_QUERIES_AT_ONCE, np.float32)
    for first_query in range(0, len(queries), _QUERIES_AT_ONCE):
        query_count = min(_QUERIES_AT_ONCE, len(queries) - first_query)
        _round_queries(queries[first_query : first_query + query_count], columns, rounded, lengths)
        for target in range(first_target, padded_count, PART_LANES):
            panel_at = target // LANES * targets.shape[1] * _PAIR_VECTOR + 2 * (target % LANES)
            for row in range(0, query_count, 2):
                # First, the cross spectra.
                target_at = panel_at
                query_at = 2 * row * width
                for pair in range(np.uint64(len(spans) // 2)):
                    start = spans[2 * pair, 0]
                    stop = spans[2 * pair, 1]
                    first_k = _sum_span(rounded, query_at + start, query_at + stop, targets, target_at)
                    target_at += (stop - start + 1) // 2 * 2 * _PAIR_VECTOR
                    start = spans[2 * pair + 1, 0]
                    stop = spans[2 * pair + 1, 1]
                    second_k = _sum_span(rounded, query_at + start, query_at + stop, targets, target_at)
                    target_at += (stop - start + 1) // 2 * 2 * _PAIR_VECTOR
                    cross_at = 8 * _PAIR_VECTOR * np.intp(pair)
                    store_high_halves(cross, cross_at, first_k[0], second_k[0])
                    store_high_halves(cross, cross_at + _PAIR_VECTOR, first_k[1], second_k[1])
                    store_high_halves(cross, cross_at + 2 * _PAIR_VECTOR, first_k[2], second_k[2])
                    store_high_halves(cross, cross_at + 3 * _PAIR_VECTOR, first_k[3], second_k[3])
                    store_high_halves(cross, cross_at + 4 * _PAIR_VECTOR, first_k[4], second_k[4])
                    store_high_halves(cross, cross_at + 5 * _PAIR_VECTOR, first_k[5], second_k[5])
                    store_high_halves(cross, cross_at + 6 * _PAIR_VECTOR, first_k[6], second_k[6])
                    store_high_halves(cross, cross_at + 7 * _PAIR_VECTOR, first_k[7], second_k[7])
                # Second, their peaks. Each row of the waves gives eight angles.
                for hand in range(hand_count):
                    hand_at = 4 * hand * _PAIR_VECTOR
                    a_best = b_best = start_sums(-(2**31))
                    for wave_at in range(0, waves.size, waves.shape[1]):
                        a_even, b_even = _sum_even_terms(cross, hand_at, waves, wave_at, even_group_count)
                        a_odd, b_odd = _sum_odd_terms(
                            cross, hand_at + odd_cross_start, waves, wave_at + odd_wave_start, odd_pair_count
                        )
                        a_best = _raise_to_peak(a_best, a_even, a_odd)
                        b_best = _raise_to_peak(b_best, b_even, b_odd)
                    out_at = (hand_count * (first_query + row) + hand) * padded_count + target
                    scale = load_part(scales, target)
                    store(out, out_at, convert_to_floats(a_best) * scale * spread_part(lengths, row))
                    if row + 1 < query_count:
                        out_at += hand_count * padded_count
                        store(out, out_at, convert_to_floats(b_best) * scale * spread_part(lengths, row + 1))


def compute_cross_spectra(
    queries: np.ndarray,
    targets: np.ndarray,
    frequencies: np.ndarray,
    query_rows: np.ndarray,
    target_rows: np.ndarray,
    mirrored: np.ndarray,
) -> np.ndarray:
    """Compute the cross spectra z of chosen pairs of a query and a target, which is mirrored where asked.

    `query_rows` and `target_rows` broadcast to the shape of the pairs, and `mirrored` must broadcast to that
    shape too. The result is (*pairs, K) complex64, for k from 0 to K - 1. With the target rotated by an
    angle, the pair's inner product is Re sum(z_k exp(i k angle)).
    """
    layout = get_slot_layout(frequencies)
    pairs = _tabulate_pairs(query_rows, target_rows, mirrored)
    out = np.empty(2 * layout.frequency_count * pairs.shape[1] + LANES, np.float32)
    _fill_cross_spectra(view_as_words(queries), view_as_words(targets), pairs, layout, out)
    pair_shape = np.broadcast(query_rows, target_rows).shape
    return out[:-LANES].view(np.complex64).reshape(*pair_shape, layout.frequency_count)


def _tabulate_pairs(first_rows: np.ndarray, second_rows: np.ndarray, mirrored: np.ndarray) -> np.ndarray:
    """Broadcast the three arrays against each other, and flatten them into the rows of (3, pairs) int64."""
    table = np.empty((3, *np.broadcast(first_rows, second_rows, mirrored).shape), np.int64)
    table[0] = first_rows
    table[1] = second_rows
    table[2] = mirrored
    return table.reshape(3, -1)


@kernel
def _fill_cross_spectra(
    queries: np.ndarray, targets: np.ndarray, pairs: np.ndarray, layout: SlotLayout, out: np.ndarray
) -> None:
    """Write the cross spectra of the (3, pairs) table into the flat floats of `out`, one after the other.

    The coefficients come viewed as words. Whole vectors are stored, which may reach into the place of the
    next pair, so `out` needs LANES floats to spare at its end.
    """
    slots, group_starts, frequency_count = layout
    row_floats = group_starts[-1]
    # Row 0 of `laid_out` holds the present query. Each target gets a further row when it first occurs.
    laid_out = np.zeros((min(len(targets), pairs.shape[1]) + 1, row_floats // 2), np.int64)
    floats = laid_out.view(np.float32)
    row_of_target = np.zeros(len(targets), np.int32)
    last_row = 0
    present_query = -1
    for pair in range(pairs.shape[1]):
        query = pairs[0, pair]
        target = pairs[1, pair]
        if query != present_query:
            present_query = query
            copy_into_slots(queries, query, slots, laid_out, np.intp(0))
        if row_of_target[target] == 0:
            last_row += 1
            row_of_target[target] = last_row
            copy_into_slots(targets, target, slots, laid_out, last_row)
        target_at = row_floats * row_of_target[target]
        is_mirrored = pairs[2, pair] == 1
        out_at = 2 * frequency_count * pair
        sum_cross_spectrum(floats, np.intp(0), floats, target_at, is_mirrored, group_starts, out, out_at)


def sum_aligned_coefficients(
    sources: np.ndarray,
    frequencies: np.ndarray,
    sum_count: int,
    sum_rows: np.ndarray,
    source_rows: np.ndarray,
    mirrored: np.ndarray,
    angles_rad: np.ndarray,
    weights: np.ndarray | float = 1.0,
) -> np.ndarray:
    """Add up aligned images, from the (n, C) coefficients `sources` into (sum_count, C) complex64 sums.

    The last five arguments broadcast against each other, and each element is one term. The image
    `source_rows` is mirrored where asked, rotated by the angle, multiplied by the weight, and added to the
    sum `sum_rows`. A term of weight 0 is skipped.
    """
    shape = np.broadcast(sum_rows, source_rows, mirrored, angles_rad, weights).shape
    terms = _tabulate_pairs(np.broadcast_to(sum_rows, shape), source_rows, mirrored)
    factors = np.empty((2, *shape), np.float32)
    factors[0] = angles_rad
    factors[1] = weights
    sums = np.zeros((sum_count, sources.shape[1]), np.complex64)
    _add_terms(
        view_as_floats(sources),
        terms,
        factors.reshape(2, -1),
        frequencies.astype(np.float32),
        sums.view(np.float32),
    )
    return sums


@kernel
def _add_terms(
    sources: np.ndarray, terms: np.ndarray, factors: np.ndarray, frequencies: np.ndarray, sums: np.ndarray
) -> None:
    """Add each term to the float `sums`.

    The rows of (3, terms) `terms` hold its sum, its source and its mirror, and those of (2, terms) `factors`
    its angle and its weight.
    """
    for term in range(terms.shape[1]):
        weight = factors[1, term]
        if weight != 0:
            is_mirrored = terms[2, term] == 1
            source = sources[terms[1, term]]
            add_aligned(source, frequencies, is_mirrored, factors[0, term], weight, sums[terms[0, term]])


@inlined
def add_aligned(
    source: np.ndarray,
    frequencies: np.ndarray,
    is_mirrored: bool,
    angle_rad: np.float32,
    weight: np.float32,
    total: np.ndarray,
) -> None:
    """Mirror an image if asked, rotate and weight it, and add it to `total`. Both are (2 C,) floats."""
    turns = angle_rad * TURNS_PER_RADIAN
    imaginary_weight = -weight if is_mirrored else weight  # A mirror conjugates.
    for column in range(len(frequencies)):
        cos, sin = compute_wave(frequencies[column] * turns)
        real = source[2 * column] * weight
        imaginary = source[2 * column + 1] * imaginary_weight
        total[2 * column] += real * cos + imaginary * sin
        total[2 * column + 1] += imaginary * cos - real * sin


def invert_angles(mirrored: np.ndarray, angles_rad: np.ndarray) -> np.ndarray:
    """Return the angles that undo these alignments, with the same mirrors.

    A plain rotation is undone by the opposite angle. A mirror followed by a rotation is its own inverse.
    """
    return np.where(mirrored, angles_rad, -angles_rad)
