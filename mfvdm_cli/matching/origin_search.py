"""Choosing the origins at which each image is matched.

An image whose centre is uncertain is first tried on a wide lattice of origins, at low resolution. It is then
matched in full detail at the best of those and at its last origins. See "E-step" in docs/method.md.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mfvdm_cli.matching.likelihood import Matcher, Origins, Poses
from mfvdm_cli.matching.mixture import Mixture
from mfvdm_cli.matching.origin_prior import OriginPrior
from mfvdm_cli.matching.poses import POSES, Matches, merge_close_origins
from mfvdm_cli.matching.smears import select_smears
from mfvdm_cli.matching.statistics import NEGLIGIBLE_WEIGHT, Expanded
from mfvdm_cli.parallel import Mapper, cut_into_blocks, serial_map

# Low resolution means this many periods across the particle. They show a view in about a hundred components.
_COARSE_PERIODS = 9.0
# The lattice has this many steps per period of the last ring. A template's typical period is twice as long.
_STEPS_PER_PERIOD = 2.7
# The lattice leaves out this share of the prior. For a Gaussian, that is what lies beyond three sigmas.
_SHARE_BEYOND_LATTICE = 0.011
# Picks that scatter less than this are left where they are.
_CENTRED_SIGMA_PX = 0.2
# So many templates stand in for all on the lattice. At its resolution, more would suggest no other origins.
_LATTICE_TEMPLATES = 48
# About so many lattice points of all images are held at once. Their coefficients take some 5 MB.
_LATTICE_POINTS_AT_ONCE = 6000
# A centre is clear if a pick is this probably a particle that lies within so many lattice steps of it.
_CLEAR_PROBABILITY = 0.9
_LOCAL_STEPS = 1.5


class _Lattice(NamedTuple):
    """The origins at which n images are tried: each one's own centre, plus any of the shifts."""

    centres_px: np.ndarray  # (n, 2)
    shifts_px: np.ndarray  # (S, 2)


class Effort(NamedTuple):
    """Settings that decide at how many origins an image is tried."""

    lattice_share: float  # The share of the unsure images that is tried on the lattice in one pass.
    least_weight: float  # A pose's origin is tried in full detail only if its weight is higher.
    merging_distance: float  # Closer origins count as one peak. The unit is the fine matcher's spacing.


THOROUGH = Effort(lattice_share=1.0, least_weight=NEGLIGIBLE_WEIGHT, merging_distance=0.7)
# For images that are matched again and again. It misses some evidence, so a thorough pass must follow.
QUICK = Effort(lattice_share=0.35, least_weight=0.05, merging_distance=1.0)


@dataclass(frozen=True)
class Reach:
    """The lengths that set the extent of a search, in working pixels."""

    radius_px: float  # The particle's radius.
    max_shift_px: float  # A molecule is searched for within this distance from its pick.
    follow_px: float = 0  # A molecule that has been found is followed so much further to its centre.

    def coarse_band(self, box: int) -> int:
        """Return the last Fourier ring of the low resolution at which origins are searched for."""
        # The basis extends two pixels beyond the particle on either side.
        band = round(_COARSE_PERIODS * box / (2 * self.radius_px + 4))
        return int(np.clip(band, 2, box // 2))


def choose_lattice_spacing_px(box: int, band: int) -> float:
    """Return the spacing of origins that misses no peak of templates with `band` Fourier rings."""
    return box / max(band, 1) / _STEPS_PER_PERIOD


def shift_grid(radius_px: float, step_px: float) -> np.ndarray:
    """Return the (S, 2) points of a square lattice that lie within a radius, from the centre outwards."""
    radius_in_steps = radius_px / step_px + 1e-6
    half_width = int(radius_in_steps)
    width = 2 * half_width + 1
    points = np.indices((width, width)).reshape(2, -1).T - half_width
    distances = np.hypot(*points.T)
    order = np.argsort(distances, kind="stable")
    inside = order[distances[order] <= radius_in_steps]
    return step_px * points[inside].astype(np.float32)


def _has_clear_centre(matches: Matches, reach_px: float) -> np.ndarray:
    """Flag the (n,) matched images whose poses nearly all lie within reach of their centre."""
    distances_px = np.linalg.norm(matches.pose_origins_px - matches.origins_px[:, None], axis=2)
    probabilities = np.sum(matches.votes * (distances_px < reach_px), axis=1)
    return (probabilities > _CLEAR_PROBABILITY) & (matches.evidence != 0)


def search_origin_lattice(
    matcher: Matcher, spectra: np.ndarray, centres_px: np.ndarray, shifts_px: np.ndarray
) -> Origins:
    """Expand each of (n, P) spectra at all (S, 2) shifts from its own row of the (n, 2) centres."""
    coefficients = matcher.mixture.basis.expand_shifted(spectra, centres_px, shifts_px)
    return Origins(
        images=np.repeat(np.arange(len(spectra)), len(shifts_px)),
        places_px=(centres_px[:, None] + shifts_px).reshape(-1, 2),
        coefficients=coefficients.reshape(-1, coefficients.shape[2]),
    )


class OriginSearch:
    """A mixture that has been prepared for both stages of the search: the lattice, and full detail.

    A mixture that holds only low resolution needs just the lattice. Centred picks need no lattice.
    """

    def __init__(
        self,
        mixture: Mixture,
        reach: Reach,
        coarse: Mixture | None = None,
        stand_ins: np.ndarray | None = None,
        mapper: Mapper = serial_map,
        effort: Effort = THOROUGH,
    ) -> None:
        """Prepare the search. On the lattice, a few templates stand in for all, unless `coarse` gives others.

        The (M,) `stand_ins` of an earlier search with similar templates save choosing them again.
        """
        self.stand_ins = stand_ins
        self._effort = effort
        is_movable = reach.max_shift_px > 0 and mixture.shift_sigma_px > _CENTRED_SIGMA_PX
        if is_movable:
            self._furthest_px = reach.max_shift_px + reach.follow_px
        else:
            self._furthest_px = 0.0
            mixture = replace(mixture, shift_sigma_px=0.0)
        self.mixture = mixture

        box = mixture.basis.box
        coarse_band = reach.coarse_band(box)
        spacing_px = choose_lattice_spacing_px(box, coarse_band)
        has_two_stages = coarse is not None or mixture.basis.band > coarse_band
        lattice_radius_px = 0.0
        if is_movable:
            # The prior's tail is searched only while the templates are few and coarse. Later, a molecule that
            # was found far out is tried there again, since each image remembers its origins.
            prior = OriginPrior(mixture.shift_sigma_px) if has_two_stages else mixture.origin_prior
            lattice_radius_px = min(prior.radius_px(_SHARE_BEYOND_LATTICE), reach.max_shift_px)
        self._shifts_px = shift_grid(lattice_radius_px, spacing_px)

        self._lattice_matcher = None
        if len(self._shifts_px) > 1:
            lattice_mixture = (coarse or mixture).within(coarse_band)
            if has_two_stages and coarse is None:
                if self.stand_ins is None:
                    self.stand_ins = lattice_mixture.stand_ins(_LATTICE_TEMPLATES)
                lattice_mixture = lattice_mixture.reduce_to(self.stand_ins)
            self._lattice_matcher = Matcher(lattice_mixture, spacing_px, at_peaks=False)

        self._fine_matcher = None
        if self._lattice_matcher is None or has_two_stages:
            fine_spacing_px = min(choose_lattice_spacing_px(box, mixture.basis.band), spacing_px / 2)
            self._fine_matcher = Matcher(mixture, fine_spacing_px, at_peaks=True, mapper=mapper)

    def match(
        self,
        spectra: np.ndarray,
        ctf_power: np.ndarray,
        picks_px: np.ndarray,
        last: Matches,
        unsure: np.ndarray,
        rng: np.random.Generator,
        smears: np.ndarray | None = None,
    ) -> Matches:
        """Match n images at their `last` origins, and those with the (n,) flag `unsure` on the lattice too.

        `spectra` is (n, P), `ctf_power` is (n, rings), and the origins' prior centres on the (n, 2) picks.
        If the mixture holds only low resolution, every image is matched on the lattice alone. The images may
        have (n,) `smears`; see `smears.py`.
        """
        return self.match_and_expand(spectra, ctf_power, picks_px, last, unsure, rng, smears)[0]

    def match_and_expand(
        self,
        spectra: np.ndarray,
        ctf_power: np.ndarray,
        picks_px: np.ndarray,
        last: Matches,
        unsure: np.ndarray,
        rng: np.random.Generator,
        smears: np.ndarray | None = None,
    ) -> tuple[Matches, Expanded | None]:
        """Do as `match`, and also return the images' coefficients at their poses' origins, for the M-step.

        These are None if the images were matched on the lattice alone.
        """
        matcher = self._fine_matcher
        if matcher is None:
            matches = self._match_on_lattice(spectra, ctf_power, picks_px, last, rng, smears)
            expanded = None
        else:
            candidates_px, is_wanted = self._propose_origins(
                spectra, ctf_power, picks_px, last, unsure, rng, smears
            )
            merging_px = self._effort.merging_distance * matcher.spacing_px
            images, places_px, _ = merge_close_origins(candidates_px, is_wanted, merging_px)
            origins = Origins(images, places_px, self.mixture.basis.expand(spectra, places_px, images))
            poses = matcher.poses(origins, ctf_power, picks_px, rng, smears)
            matches = matcher.matches(origins, poses, ctf_power)
            expanded = Expanded(images, origins.coefficients, poses.cells.origins)
        return replace(matches, origins_px=self._limit_shifts(matches.origins_px, picks_px)), expanded

    def _match_on_lattice(
        self,
        spectra: np.ndarray,
        ctf_power: np.ndarray,
        picks_px: np.ndarray,
        last: Matches,
        rng: np.random.Generator,
        smears: np.ndarray | None,
    ) -> Matches:
        """Match every image on a lattice. One whose centre was clear may get only the points around that."""
        matcher = self._lattice_matcher
        assert matcher is not None
        is_local = np.zeros(len(picks_px), bool)
        if self._effort.lattice_share < 1:
            misses_its_turn = rng.random(len(picks_px)) > self._effort.lattice_share
            is_local = misses_its_turn & _has_clear_centre(last, _LOCAL_STEPS * matcher.spacing_px)
        local_shifts_px = shift_grid(_LOCAL_STEPS * matcher.spacing_px, matcher.spacing_px)

        wide_rows = np.flatnonzero(~is_local)
        local_rows = np.flatnonzero(is_local)
        parts = []
        for rows, centres_px, shifts_px in (
            (wide_rows, picks_px, self._shifts_px),
            (local_rows, last.origins_px, local_shifts_px),
        ):
            lattice = _Lattice(centres_px[rows], shifts_px)
            blocks = self._search_lattice(
                spectra[rows], ctf_power[rows], picks_px[rows], lattice, rng, select_smears(smears, rows)
            )
            parts += [matcher.matches(*block) for block in blocks]
        return Matches.joined(parts)[np.argsort(np.append(wide_rows, local_rows))]

    def _propose_origins(
        self,
        spectra: np.ndarray,
        ctf_power: np.ndarray,
        picks_px: np.ndarray,
        last: Matches,
        unsure: np.ndarray,
        rng: np.random.Generator,
        smears: np.ndarray | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return (n, 1 + 2 T, 2) candidates for each image's origin, and flags on those that are worth a try.

        They are its last best centre, which is always tried, the origins of its last poses, and the peaks
        that the lattice suggests.
        """
        effort = self._effort
        if effort.lattice_share < 1:
            has_its_turn = rng.random(len(unsure)) < effort.lattice_share
            # An image that has never been matched has no origins to keep to.
            unsure = unsure & (has_its_turn | (last.evidence == 0))

        from_last_poses = slice(1, 1 + POSES)
        from_lattice = slice(1 + POSES, None)
        candidates_px = np.zeros((len(picks_px), 1 + 2 * POSES, 2), np.float32)
        is_wanted = np.zeros(candidates_px.shape[:2], bool)
        candidates_px[:, 0] = last.origins_px
        candidates_px[:, from_last_poses] = last.pose_origins_px
        is_wanted[:, from_last_poses] = last.weights > effort.least_weight

        rows = np.flatnonzero(unsure)
        if self._lattice_matcher is not None and len(rows):
            lattice = _Lattice(picks_px[rows], self._shifts_px)
            blocks = self._search_lattice(
                spectra[rows], ctf_power[rows], picks_px[rows], lattice, rng, select_smears(smears, rows)
            )
            found = [poses for _, poses, _ in blocks]
            candidates_px[rows, from_lattice] = np.concatenate([poses.peaks_px for poses in found])
            is_wanted[rows, from_lattice] = (
                np.concatenate([poses.weights for poses in found]) > effort.least_weight
            )
        return self._limit_shifts(candidates_px, picks_px[:, None]), is_wanted

    def _limit_shifts(self, origins_px: np.ndarray, picks_px: np.ndarray) -> np.ndarray:
        """Pull each origin that lies too far from its pick back to the longest shift that is allowed."""
        moves_px = origins_px - picks_px
        lengths_px = np.sqrt(moves_px[..., :1] ** 2 + moves_px[..., 1:] ** 2 + 1e-12)
        return picks_px + moves_px * np.minimum(1, self._furthest_px / lengths_px)

    def _search_lattice(
        self,
        spectra: np.ndarray,
        ctf_power: np.ndarray,
        picks_px: np.ndarray,
        lattice: _Lattice,
        rng: np.random.Generator,
        smears: np.ndarray | None,
    ) -> Iterator[tuple[Origins, Poses, np.ndarray]]:
        """Match a few images at a time on the lattice, and yield their origins, poses and CTF power."""
        matcher = self._lattice_matcher
        assert matcher is not None
        # Each image's lattice is offset at random. On a fixed lattice, templates would move off centre to
        # fill the gaps between its points.
        centres_px = lattice.centres_px + (rng.random(picks_px.shape, np.float32) - 0.5) * matcher.spacing_px
        for rows in cut_into_blocks(len(spectra), _LATTICE_POINTS_AT_ONCE // len(lattice.shifts_px) + 1):
            origins = search_origin_lattice(matcher, spectra[rows], centres_px[rows], lattice.shifts_px)
            poses = matcher.poses(origins, ctf_power[rows], picks_px[rows], rng, select_smears(smears, rows))
            yield origins, poses, ctf_power[rows]
