"""A layout of steerable coefficients in which compiled code sums a pair's cross spectrum quickly.

`rotation.py` defines the cross spectrum. Its sums are short, since each angular frequency k has only a few
columns. So the frequencies are taken in *groups* of eight, and each vector of a group holds one complex
column of each of its k, or a zero where that k has no more. Adding up a group's vectors then sums eight
frequencies at once. A *slot* is the place of one complex value in this layout.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mfvdm_cli.kernels.compiled import inlined
from mfvdm_cli.kernels.lanes import (
    LANES,
    allocate_aligned_zeros,
    conjugate,
    constant,
    load,
    repeat_imaginary_parts,
    repeat_real_parts,
    store,
    swap_parts,
)

_GROUP_FREQUENCIES = LANES // 2  # A vector of floats holds so many complex numbers.


class SlotLayout(NamedTuple):
    """Where the C columns of one basis lie among the slots."""

    slots: np.ndarray  # (C,) The slot of each column.
    group_starts: np.ndarray  # (groups + 1,) The first float of each group, and then the number of floats.
    frequency_count: int  # K, the number of terms in a cross spectrum. It is even.

    def lay_out(self, coefficients: np.ndarray) -> np.ndarray:
        """Put (..., C) coefficients into their slots, and return them as (..., floats) float32."""
        floats = allocate_aligned_zeros((*coefficients.shape[:-1], self.group_starts[-1]))
        floats.view(np.complex64)[..., self.slots] = coefficients
        return floats


def get_slot_layout(frequencies: np.ndarray) -> SlotLayout:
    """Return the layout for columns with these (C,) angular frequencies."""
    return _make_slot_layout(np.asarray(frequencies, np.int64).tobytes())


@lru_cache(maxsize=64)
def _make_slot_layout(frequency_bytes: bytes) -> SlotLayout:
    frequencies = np.frombuffer(frequency_bytes, np.int64)
    frequency_count = (int(frequencies.max()) + 2) // 2 * 2
    column_counts = np.bincount(frequencies, minlength=frequency_count)
    vectors_per_group = np.maximum.reduceat(column_counts, np.arange(0, frequency_count, _GROUP_FREQUENCIES))
    first_vectors = np.append(0, np.cumsum(vectors_per_group))

    # The columns of one k are adjacent.
    _, first_columns, spans = np.unique(frequencies, return_index=True, return_inverse=True)
    places_in_span = np.arange(len(frequencies)) - first_columns[spans]
    groups, lanes = np.divmod(frequencies, _GROUP_FREQUENCIES)
    slots = (first_vectors[groups] + places_in_span) * _GROUP_FREQUENCIES + lanes
    return SlotLayout(slots.astype(np.uint32), first_vectors * LANES, frequency_count)


def view_as_words(coefficients: np.ndarray) -> np.ndarray:
    """View (n, C) coefficients as int64, so that compiled code copies a complex value in one move."""
    return np.ascontiguousarray(coefficients, np.complex64).view(np.int64)


@inlined
def copy_into_slots(words: np.ndarray, row: int, slots: np.ndarray, out: np.ndarray, out_row: int) -> None:
    """Lay out one row of (n, C) words in one row of the (m, slots) words `out`, whose other slots are 0."""
    for column in range(len(slots)):
        out[out_row, slots[column]] = words[row, column]


@inlined
def sum_cross_spectrum(
    queries: np.ndarray,
    query_at: int,
    targets: np.ndarray,
    target_at: int,
    is_mirrored: bool,
    group_starts: np.ndarray,
    out: np.ndarray,
    out_at: int,
) -> None:
    """Write the cross spectrum of a query and a target, which are laid out as floats, into the floats `out`.

    The three arrays are addressed by flat offsets. One whole vector is stored for each group.
    """
    for group in range(len(group_starts) - 1):
        # Each complex lane holds two sums of products, named by the part of the query and of the target.
        rr_ri = ii_ir = constant(0.0)
        for at in range(group_starts[group], group_starts[group + 1], LANES):
            query_values = load(queries, query_at + at)
            target_values = load(targets, target_at + at)
            rr_ri = rr_ri + repeat_real_parts(query_values) * target_values
            ii_ir = ii_ir + repeat_imaginary_parts(query_values) * swap_parts(target_values)
        z = rr_ri - conjugate(ii_ir) if is_mirrored else conjugate(rr_ri) + ii_ir
        store(out, out_at + group * LANES, z)
