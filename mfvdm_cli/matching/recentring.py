"""Keeping the templates of all views centred on one point of the molecule.

A template and its members' origins can slide together with no change in the likelihood. Three things pin
them: the members were picked on the centre on average, the molecule's mass lies in the middle, and templates
of near views must overlap. See "One centre for all views" in docs/method.md.

Places on a template are complex numbers here, x + iy. A template's *offset* is where it holds the centre.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mfvdm_cli.imaging.fourier import compute_phase_factors
from mfvdm_cli.matching.lattice import view_as_complex
from mfvdm_cli.matching.mixture import Mixture
from mfvdm_cli.matching.origin_search import Reach
from mfvdm_cli.matching.overlay import OverlaySearch, mirror_positions, move_templates, split_into_x_and_y
from mfvdm_cli.matching.poses import Matches
from mfvdm_cli.matching.shifted_copies import find_shifted_copies
from mfvdm_cli.matching.statistics import Statistics
from mfvdm_cli.matching.template_masses import TemplateMasses
from mfvdm_cli.parallel import Mapper, map_and_join_blocks, map_blocks, serial_map
from mfvdm_cli.steerable.basis import Basis

# A thread takes the matches of so many images at a time.
_ROWS = 2048
# With a smaller error in the offsets, the overlaps add nothing.
_GOOD_ENOUGH_PX = 0.15
# The shift between two templates is wrong by about this much, times their unlikeness (one less the square of
# their correlation).
_OVERLAP_ERROR_PX = 3.0
# Even two templates of one view are laid on each other with some error.
_LEAST_UNLIKENESS = 0.02
# Each template is laid on so many others, which is about the number of views that border on one.
_OVERLAPS = 7
# The search for the shift between two templates reaches at least and at most so far.
_OVERLAP_REACH_PX = 1.5, 6.0
# The least squares are solved so often, each time with less weight on the pairs that were laid wrongly.
_REWEIGHTINGS = 3
# The CTF and the outline's threshold move a centre of mass by at least so many radii, along each axis.
_MASS_ERROR = 0.04
# A centre of mass that lies within so many of those errors of the picks' centre does not contradict it.
_ERRORS_BY_CHANCE = 2


class MemberMeans(NamedTuple):
    """What the members of M templates say of them."""

    votes: np.ndarray  # (M,)
    offsets_px: np.ndarray  # (M,) complex: the place on each template that its members' picks lie around
    contrast: float  # the mean of all


class Drift(NamedTuple):
    """How far the templates have slid with their members' poses."""

    offsets: np.ndarray  # (M,) complex
    contrast: float  # the members' mean, which should be 1

    def undone_in(self, basis: Basis, sums: Statistics) -> Statistics:
        """Return the templates' sums moved back to the centre, and scaled to a mean contrast of 1."""
        return sums.moved(basis, -split_into_x_and_y(self.offsets), 1 / self.contrast)

    def undone(self, matches: Matches, mapper: Mapper = serial_map) -> Matches:
        """Return the matches with origins that agree on one centre, and a mean contrast of 1."""
        poses_px, origins_px = map_and_join_blocks(
            mapper, lambda rows: _move_origins_back(matches[rows], self.offsets), len(matches), _ROWS
        )
        contrasts = matches.contrasts / np.float32(self.contrast)
        return replace(matches, pose_origins_px=poses_px, origins_px=origins_px, contrasts=contrasts)


def measure_drift(
    matches: Matches,
    mixture: Mixture,
    picks_px: np.ndarray,
    reach: Reach,
    mapper: Mapper = serial_map,
    masses: TemplateMasses | None = None,
) -> Drift:
    """Estimate each template's offset, from the matches of n images and their (n, 2) picks.

    Without `masses`, as for filaments, only the picks and the overlaps of near views count.
    """
    count = len(mixture.templates)
    members = measure_members(matches, picks_px, count, mapper)
    if np.array_equal(matches.origins_px, picks_px):  # No shift is allowed, so nothing can slide.
        return Drift(np.zeros(count, complex), members.contrast)
    offsets_px = members.offsets_px
    variances_px2 = max(mixture.shift_sigma_px, 1e-3) ** 2 / (members.votes + 1)
    rough = mixture.within(reach.coarse_band(mixture.basis.box))
    if masses is not None:
        offsets_px, variances_px2 = _blend_with_masses(mixture, masses, offsets_px, variances_px2)
        copies = find_shifted_copies(
            move_templates(rough, -offsets_px), members.votes, reach.radius_px, mapper=mapper
        )
        offsets_px[copies.templates] += copies.offsets_px
    if count > 1 and np.median(variances_px2) > _GOOD_ENOUGH_PX**2:
        # A molecule is centred first, since its offset may be beyond the search's reach. A filament runs out
        # of the mask, so moving it would leave a blank end, which the overlaps would line up.
        moves_px = np.zeros_like(offsets_px) if masses is None else offsets_px
        offsets_px = moves_px + _find_offsets_from_overlaps(
            move_templates(rough, -moves_px), offsets_px - moves_px, variances_px2, mapper
        )
    return Drift(offsets_px, members.contrast)


def measure_members(matches: Matches, picks_px: np.ndarray, count: int, mapper: Mapper) -> MemberMeans:
    """Average the matches of n images, and their moves from the (n, 2) picks, over each of M templates."""

    def sum_rows(rows: slice) -> np.ndarray:
        return _sum_moves(matches[rows], picks_px[rows], count)

    votes, contrasts, x_px, y_px = np.sum(map_blocks(mapper, sum_rows, len(matches), _ROWS), axis=0)
    return MemberMeans(votes, (x_px + 1j * y_px) / (votes + 1), float(contrasts.sum() / votes.sum()))


def _blend_with_masses(
    mixture: Mixture, masses: TemplateMasses, offsets_px: np.ndarray, variances_px2: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Draw the (M,) offsets that the picks give towards the centres of mass. Returns them with variances.

    Careful picks mark one point of the molecule in all its views, more precisely than a centre of mass does.
    So they count for less only if they scatter widely, and less still if the two then disagree beyond chance.
    """
    centres_px, doubt_px = masses.find_centres_px(mixture)
    gaps_px = centres_px - offsets_px
    mass_variance_px2 = max(_MASS_ERROR * masses.radius_px, doubt_px) ** 2
    unexplained_px2 = np.maximum(np.abs(gaps_px) ** 2 / 2 - _ERRORS_BY_CHANCE**2 * mass_variance_px2, 0)
    # Templates of one view sort its picks by where they lie, which biases the mean of each one's members,
    # however many they are. The nearer the scatter comes to the radius, the more of it is sorted in that way.
    sorting_error_px = mixture.shift_sigma_px**2 / masses.radius_px
    pick_variances_px2 = variances_px2 + sorting_error_px**2
    # A gap beyond chance means that one of the two centres is an outlier. If both errors have the tails of
    # Student's t with four degrees of freedom, the odds of each go with the square of its variance.
    blame_on_picks = pick_variances_px2**2 / (pick_variances_px2**2 + mass_variance_px2**2)
    pick_variances_px2 = pick_variances_px2 + blame_on_picks * unexplained_px2
    mass_shares = pick_variances_px2 / (pick_variances_px2 + mass_variance_px2)
    blended_variances_px2 = (1 - mass_shares) ** 2 * variances_px2 + mass_shares**2 * mass_variance_px2
    return offsets_px + mass_shares * gaps_px, blended_variances_px2


def _find_offsets_from_overlaps(
    mixture: Mixture, expected_px: np.ndarray, variances_px2: np.ndarray, mapper: Mapper
) -> np.ndarray:
    """Find the (M,) offsets that lay each template on its likest others, by robust least squares.

    The offsets are drawn towards the (M,) complex `expected_px`, whose errors have these (M,) variances.
    """
    count = len(variances_px2)
    reach_px = float(np.clip(4 * np.sqrt(np.median(variances_px2)), *_OVERLAP_REACH_PX))
    search = OverlaySearch(mixture, np.arange(count), reach_px, mapper)
    likeness = search.correlations.max(axis=(1, 2))
    np.fill_diagonal(likeness, -np.inf)
    likest = np.argsort(-likeness, axis=1, kind="stable")[:, : min(_OVERLAPS, count - 1)]
    own = np.repeat(np.arange(count), likest.shape[1])
    other = likest.ravel()
    overlays = search.find_overlays(own, other)
    unlikeness = np.clip(1 - overlays.correlations**2, _LEAST_UNLIKENESS, 1)
    weights = 1 / (_OVERLAP_ERROR_PX * unlikeness) ** 2

    # Each pair asks that offset[own] - turn * mirrored offset[other] be minus the origin of its overlay.
    turns = np.exp(1j * overlays.angles_rad)
    signs = 1 - 2 * overlays.mirrored
    turnings = np.array([[turns.real, -signs * turns.imag], [turns.imag, signs * turns.real]])
    turnings = np.moveaxis(turnings, 2, 0)  # (pairs, 2, 2)
    ends = np.stack([np.broadcast_to(np.eye(2), turnings.shape), -turnings], axis=1).reshape(-1, 2, 2)
    layout = np.column_stack([own, other]).ravel(), 2 * np.arange(len(own) + 1)
    matrix = sparse.bsr_array((ends, *layout), (2 * len(own), 2 * count)).tocsr()
    wanted_px = -split_into_x_and_y(overlays.origins_px).ravel()
    anchors = np.diag(np.repeat(1 / variances_px2, 2))
    anchor_pulls = anchors @ split_into_x_and_y(expected_px).ravel()
    # Pairs that the solution cannot satisfy are unlike views, and count for less in the next one.
    trust = weights
    for _ in range(_REWEIGHTINGS):
        weighted = matrix.T * np.repeat(trust, 2)
        normal_matrix = (weighted @ matrix).toarray() + anchors
        solution_px = np.linalg.solve(normal_matrix, weighted @ wanted_px + anchor_pulls)
        misfits_px2 = np.sum((matrix @ solution_px - wanted_px).reshape(-1, 2) ** 2, axis=1)
        trust = weights / (1 + weights * misfits_px2 / 4)
    return solution_px.view(complex)


def _sum_moves(matches: Matches, picks_px: np.ndarray, count: int) -> np.ndarray:
    """Sum four things over each template's votes: 1, the contrast, and the move from the pick in x and y."""
    moves = view_as_complex(matches.pose_origins_px) - view_as_complex(picks_px)[:, None]
    moves *= compute_phase_factors(-matches.angles_rad)
    moves = mirror_positions(moves, matches.mirrored)
    votes = matches.votes
    terms = 1, matches.contrasts, moves.real, moves.imag
    return np.array([np.bincount(matches.templates.ravel(), (votes * term).ravel(), count) for term in terms])


def _move_origins_back(matches: Matches, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the origins of the poses and of the images, less the (M,) offsets of their templates."""
    own_offsets = offsets.astype(np.complex64).take(matches.templates)
    back = mirror_positions(own_offsets, matches.mirrored) * compute_phase_factors(matches.angles_rad)
    mean = np.einsum("nt,nt->n", matches.centred_weights, back)
    return matches.pose_origins_px - split_into_x_and_y(back), matches.origins_px - split_into_x_and_y(mean)
