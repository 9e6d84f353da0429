"""The sparse matrix S_k of one frequency, and its product with many vectors at once.

Mirrored edges, which the paper does not have, give every node a mirror image and so double the graph. The
matrix is then S = [[P, Q], [conj Q, conj P]], with the plain edges in P and the mirrored ones in Q. Its
eigenvectors can be chosen in the form (z, conj z). It is therefore enough to apply z -> P z + Q conj z, which
is a real symmetric map of the real and imaginary parts of z.

A block of vectors is (n, 2, columns) float32, with those two parts along the middle axis. A *panel* is a
block of exactly LANES columns, which the compiled product handles in one sweep over the matrix.
"""

from dataclasses import dataclass

import numpy as np

from mfvdm_cli.kernels.compiled import kernel
from mfvdm_cli.kernels.lanes import (
    LANES,
    allocate_aligned_zeros,
    constant,
    load,
    spread,
    store,
    view_as_lanes,
)


@dataclass(frozen=True)
class Operator:
    """S_k in compressed sparse rows. Row 2i holds node i's plain links, and row 2i + 1 its mirrored ones."""

    starts: np.ndarray  # (2n + 1,) int64: the first entry of each row, and then the number of entries.
    columns: np.ndarray  # (entries,) uint32: the node at the other end of each link.
    real: np.ndarray  # (entries,) float32
    imaginary: np.ndarray  # (entries,) float32
    # Whether the graph has mirrored edges. Without them the map is linear over the complex numbers, so that z
    # and i z count as one eigenvector.
    mirrors: bool

    @property
    def node_count(self) -> int:
        """The number of nodes, without their mirror images."""
        return len(self.starts) // 2

    @property
    def eigenvalue_count(self) -> int:
        """The number of eigenvalues: one for each node, and with mirrors one for each mirror image too."""
        return 2 * self.node_count if self.mirrors else self.node_count

    def restrict(self, nodes: slice) -> "Operator":
        """Return the part of the matrix for some consecutive nodes, which must have no link to any other."""
        starts = self.starts[2 * nodes.start : 2 * nodes.stop + 1]
        entries = slice(starts[0], starts[-1])
        columns = self.columns[entries] - np.uint32(nodes.start)
        return Operator(
            starts - starts[0], columns, self.real[entries], self.imaginary[entries], self.mirrors
        )

    def step(self, panel: np.ndarray, other: np.ndarray, scale: float, shift: float, keep: float) -> None:
        """Overwrite `other` with scale * (S - shift) @ panel + keep * other.

        This is one step of a Chebyshev or Lanczos recurrence. Both arrays are C-ordered (n, 2, LANES) panels.
        """
        factors = np.array([scale, -scale * shift, keep], np.float32)
        _step(self.starts, self.columns, self.real, self.imaginary, panel, other, factors)

    def apply(self, vectors: np.ndarray) -> np.ndarray:
        """Multiply S by a block of vectors, whose number of columns must be a multiple of LANES."""
        result = np.empty_like(vectors)
        panel = self.make_panel()
        product = self.make_panel()
        for index in range(vectors.shape[2] // LANES):
            view_as_lanes(panel)[...] = view_as_lanes(vectors)[:, :, index, None]
            self.step(panel, product, scale=1, shift=0, keep=0)
            view_as_lanes(result)[:, :, index, None] = view_as_lanes(product)
        return result

    def make_panel(self) -> np.ndarray:
        """Return an (n, 2, LANES) panel of zeros."""
        return allocate_aligned_zeros((self.node_count, 2, LANES))

    def to_dense(self) -> np.ndarray:
        """Write the matrix out in full.

        Without mirrors it is (n, n) and Hermitian. With mirrors it is (2n, 2n), real and symmetric, and each
        node's real part is followed by its imaginary part.
        """
        row_count = 2 * self.node_count
        rows = np.repeat(np.arange(row_count), np.diff(self.starts))
        both_kinds = np.zeros((row_count, self.node_count), np.complex128)
        both_kinds[rows, self.columns] = self.real + 1j * self.imaginary
        plain = both_kinds[0::2]
        mirrored = both_kinds[1::2]
        if not self.mirrors:
            return plain
        # These are the results of z -> P z + Q conj z for z = 1 and for z = i at each node.
        responses = np.stack([plain + mirrored, 1j * (plain - mirrored)], axis=-1)
        return np.stack([responses.real, responses.imag], axis=1).reshape(row_count, -1)


@kernel
def _step(
    starts: np.ndarray,
    columns: np.ndarray,
    real: np.ndarray,
    imaginary: np.ndarray,
    panel: np.ndarray,
    other: np.ndarray,
    factors: np.ndarray,
) -> None:
    """Overwrite `other` with the sum of S @ panel, `panel` and `other`, each times one of the `factors`."""
    product_factor = spread(factors, 0)
    panel_factor = spread(factors, 1)
    other_factor = spread(factors, 2)
    for node in range(len(panel)):
        sum_real = sum_imaginary = constant(0.0)
        for hand in range(2):
            # An entry a + ib multiplies x + iy on a plain link, and x - iy on a mirrored one. Four separate
            # sums keep the processor's multipliers busy.
            ax = ay = bx = by = constant(0.0)
            row = 2 * node + hand
            for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
                offset = np.intp(columns[entry]) * 2 * LANES
                x = load(panel, offset)
                y = load(panel, offset + LANES)
                a = constant(real[entry])
                b = constant(imaginary[entry])
                ax = ax + a * x
                ay = ay + a * y
                bx = bx + b * x
                by = by + b * y
            sign = constant(1 - 2 * hand)
            sum_real = sum_real + ax - sign * by
            sum_imaginary = sum_imaginary + bx + sign * ay
        for part, sums in enumerate((sum_real, sum_imaginary)):
            place = (2 * node + part) * LANES
            result = (
                product_factor * sums + panel_factor * load(panel, place) + other_factor * load(other, place)
            )
            store(other, place, result)
