"""The sparse operator S_k of one frequency, applied to many vectors at once.

Mirrors double the graph: S = [[P, Q], [conj Q, conj P]], with the plain edges in P and the mirrored ones in
Q. Its eigenvectors can be chosen as (z, conj z), so it is enough to apply z -> P z + Q conj z, a real
symmetric map of the real and imaginary parts. Vectors are (n, 2, columns) float32: those two parts.
"""

from dataclasses import dataclass

import numpy as np

from mfvdm_cli.kernels.compiled import kernel
from mfvdm_cli.kernels.lanes import LANES, aligned_zeros, constant, lanes_of, load, spread, store


@dataclass(frozen=True)
class Operator:
    """Compressed rows: row 2i holds node i's plain edges and row 2i + 1 its mirrored ones."""

    starts: np.ndarray  # (2n + 1,) int64
    columns: np.ndarray  # (entries,) uint32
    real: np.ndarray  # (entries,) float32
    imaginary: np.ndarray  # (entries,) float32
    mirrors: bool  # without them the map is complex-linear, and eigenvectors count over the complex numbers

    @property
    def count(self) -> int:
        return len(self.starts) // 2

    def restricted(self, nodes: slice) -> "Operator":
        """The operator on consecutive nodes that have no edge to the others."""
        starts = self.starts[2 * nodes.start : 2 * nodes.stop + 1]
        entries = slice(starts[0], starts[-1])
        columns = self.columns[entries] - np.uint32(nodes.start)
        return Operator(
            starts - starts[0], columns, self.real[entries], self.imaginary[entries], self.mirrors
        )

    def step(self, panel: np.ndarray, other: np.ndarray, scale: float, shift: float, keep: float) -> None:
        """Set `other` to scale * (S - shift) panel + keep * other. Both are (n, 2, LANES) and C-ordered."""
        factors = np.array([scale, -scale * shift, keep], np.float32)
        _step(self.starts, self.columns, self.real, self.imaginary, panel, other, factors)

    def apply(self, vectors: np.ndarray) -> np.ndarray:
        """S times (n, 2, a multiple of LANES) vectors."""
        result = np.empty_like(vectors)
        panel = self.new_panel()
        product = self.new_panel()
        for index in range(vectors.shape[2] // LANES):
            lanes_of(panel)[...] = lanes_of(vectors)[:, :, index, None]
            self.step(panel, product, 1, 0, 0)
            lanes_of(result)[:, :, index, None] = lanes_of(product)
        return result

    def new_panel(self) -> np.ndarray:
        return aligned_zeros((self.count, 2, LANES))

    def dense(self) -> np.ndarray:
        """The (n, n) Hermitian matrix or, with mirrors, the (2n, 2n) real one with parts interleaved."""
        halves = np.zeros((2 * self.count, self.count), np.complex128)
        halves[np.repeat(np.arange(len(halves)), np.diff(self.starts)), self.columns] = (
            self.real + 1j * self.imaginary
        )
        plain = halves[0::2]
        mirrored = halves[1::2]
        if not self.mirrors:
            return plain
        images = np.stack([plain + mirrored, 1j * (plain - mirrored)], -1)  # of 1 and of i at each node
        return np.stack([images.real, images.imag], 1).reshape(2 * self.count, -1)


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
    scale = spread(factors, 0)
    own = spread(factors, 1)
    keep = spread(factors, 2)
    for node in range(len(panel)):
        sum_x = sum_y = constant(0.0)
        for half in range(2):
            # (a + ib)(x + iy), or (a + ib)(x - iy) if mirrored. Four separate sums keep the multipliers busy.
            ax = ay = bx = by = constant(0.0)
            for entry in range(np.uint64(starts[2 * node + half]), np.uint64(starts[2 * node + half + 1])):
                offset = np.intp(columns[entry]) * 2 * LANES
                x = load(panel, offset)
                y = load(panel, offset + LANES)
                a = constant(real[entry])
                b = constant(imaginary[entry])
                ax = ax + a * x
                ay = ay + a * y
                bx = bx + b * x
                by = by + b * y
            sign = constant(1 - 2 * half)
            sum_x = sum_x + ax - sign * by
            sum_y = sum_y + bx + sign * ay
        for part, sums in enumerate((sum_x, sum_y)):
            place = (2 * node + part) * LANES
            store(other, place, scale * sums + own * load(panel, place) + keep * load(other, place))
