"""The best matches so far of a group of nodes. A match is coded as 2 * node + mirrored."""

from dataclasses import dataclass

import numpy as np

from mfvdm_cli.diffusion.embedding import Embedding
from mfvdm_cli.kernels.compiled import kernel
from mfvdm_cli.parallel import blocks

NONE = -2  # the code of node -1
_TABLE_ROWS = 512


@dataclass(frozen=True)
class NeighborLists:
    nodes: np.ndarray  # (g,) intp
    codes: np.ndarray  # (g, k) int32, best first
    affinities: np.ndarray  # (g, k) float32, -inf for none

    @classmethod
    def empty(cls, nodes: np.ndarray, kept: int) -> "NeighborLists":
        shape = (len(nodes), kept)
        return cls(nodes, np.full(shape, NONE, np.int32), np.full(shape, -np.inf, np.float32))

    @classmethod
    def joined(cls, parts: list["NeighborLists"]) -> "NeighborLists":
        return cls(
            np.concatenate([part.nodes for part in parts]),
            np.concatenate([part.codes for part in parts]),
            np.concatenate([part.affinities for part in parts]),
        )

    def __getitem__(self, rows: np.ndarray | slice) -> "NeighborLists":
        return NeighborLists(self.nodes[rows], self.codes[rows], self.affinities[rows])

    def compared_with(self, candidates: np.ndarray, embedding: Embedding) -> "NeighborLists":
        """The best of these matches and of the candidates, plain and mirrored."""
        codes = self.codes.copy()
        affinities = self.affinities.copy()
        for block in blocks(len(candidates), _TABLE_ROWS):
            table = np.ascontiguousarray(embedding.affinity_table(self.nodes, candidates[block]))
            _keep_best(table, self.nodes, candidates[block], codes, affinities)
        return NeighborLists(self.nodes, codes, affinities)


@kernel
def _keep_best(
    table: np.ndarray, nodes: np.ndarray, others: np.ndarray, codes: np.ndarray, affinities: np.ndarray
) -> None:
    """Insert a table's affinities into each node's sorted list, unless they are there."""
    last = codes.shape[1] - 1
    for row in range(len(others)):
        for hand in range(table.shape[1]):
            code = 2 * others[row] + hand
            for member in range(len(nodes)):
                value = table[row, hand, member]
                if value <= affinities[member, last] or others[row] == nodes[member]:
                    continue
                known = False
                for place in range(last + 1):
                    known |= codes[member, place] == code
                if not known:
                    place = last
                    while place > 0 and affinities[member, place - 1] < value:
                        affinities[member, place] = affinities[member, place - 1]
                        codes[member, place] = codes[member, place - 1]
                        place -= 1
                    affinities[member, place] = value
                    codes[member, place] = code
