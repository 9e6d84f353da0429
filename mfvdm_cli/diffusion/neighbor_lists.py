"""Keeps the best matches that a search in the embedding has found so far.

A match is another node, taken as it is or mirrored. Its *code* is twice the node's number, plus 1 if it is
mirrored, so that one integer says both.
"""

from dataclasses import dataclass

import numpy as np

from mfvdm_cli.diffusion.embedding import Embedding
from mfvdm_cli.kernels.compiled import kernel
from mfvdm_cli.parallel import cut_into_blocks

NO_MATCH = -2  # This is the code of an empty place. It decodes to node -1, not mirrored.
_CANDIDATES_PER_TABLE = 512


def decode_nodes(codes: np.ndarray) -> np.ndarray:
    """Return the node that each code names, or -1 for an empty place."""
    return codes >> 1


def decode_mirrored(codes: np.ndarray) -> np.ndarray:
    """Return whether each code names the mirror image of its node."""
    return (codes & 1).astype(bool)


@dataclass(frozen=True)
class NeighborLists:
    """The k best matches so far of each node in a group of g nodes, best first."""

    nodes: np.ndarray  # (g,) intp
    codes: np.ndarray  # (g, k) int32
    affinities: np.ndarray  # (g, k) float32. An empty place holds -inf.

    @classmethod
    def empty(cls, nodes: np.ndarray, match_count: int) -> "NeighborLists":
        """Make lists with `match_count` empty places for each of the nodes."""
        shape = (len(nodes), match_count)
        return cls(nodes, np.full(shape, NO_MATCH, np.int32), np.full(shape, -np.inf, np.float32))

    @classmethod
    def join(cls, groups: list["NeighborLists"]) -> "NeighborLists":
        """Put the lists of several groups one after the other."""
        return cls(
            np.concatenate([group.nodes for group in groups]),
            np.concatenate([group.codes for group in groups]),
            np.concatenate([group.affinities for group in groups]),
        )

    @property
    def neighbors(self) -> np.ndarray:
        """The (g, k) nodes that the matches name, with -1 for an empty place."""
        return decode_nodes(self.codes)

    def __getitem__(self, rows: np.ndarray | slice) -> "NeighborLists":
        return NeighborLists(self.nodes[rows], self.codes[rows], self.affinities[rows])

    def replace_rows(self, rows: np.ndarray, other: "NeighborLists") -> "NeighborLists":
        """Return a copy in which `rows` hold the matches of `other`, which has the nodes of those rows."""
        codes = self.codes.copy()
        codes[rows] = other.codes
        affinities = self.affinities.copy()
        affinities[rows] = other.affinities
        return NeighborLists(self.nodes, codes, affinities)

    def compare_with(self, candidates: np.ndarray, embedding: Embedding) -> "NeighborLists":
        """Return new lists with the best of the present matches and of the candidates, plain or mirrored.

        The candidates must be in the same connected component as the group. No node matches itself.
        """
        codes = self.codes.copy()
        affinities = self.affinities.copy()
        for block in cut_into_blocks(len(candidates), _CANDIDATES_PER_TABLE):
            table = np.ascontiguousarray(embedding.affinity_table(self.nodes, candidates[block]))
            _insert_better_matches(table, self.nodes, candidates[block], codes, affinities)
        return NeighborLists(self.nodes, codes, affinities)


@kernel
def _insert_better_matches(
    table: np.ndarray, nodes: np.ndarray, candidates: np.ndarray, codes: np.ndarray, affinities: np.ndarray
) -> None:
    """Insert the better entries of a (candidates, hands, nodes) table into the nodes' sorted lists, in place.

    A match that a list holds already is not inserted again.
    """
    last = codes.shape[1] - 1
    for row in range(len(candidates)):
        for hand in range(table.shape[1]):
            code = 2 * candidates[row] + hand
            for member in range(len(nodes)):
                affinity = table[row, hand, member]
                if affinity <= affinities[member, last] or candidates[row] == nodes[member]:
                    continue
                is_listed = False
                for place in range(last + 1):
                    is_listed |= codes[member, place] == code
                if is_listed:
                    continue
                # The worse matches move down by one place, and the last of them drops out.
                place = last
                while place > 0 and affinities[member, place - 1] < affinity:
                    affinities[member, place] = affinities[member, place - 1]
                    codes[member, place] = codes[member, place - 1]
                    place -= 1
                affinities[member, place] = affinity
                codes[member, place] = code
