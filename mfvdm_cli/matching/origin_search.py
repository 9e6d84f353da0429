"""Choosing the origins at which each image is matched.

An image whose centre is uncertain is first tried on a wide lattice of origins, at low resolution. It is then
matched in full detail at the best of those and at its last origins. See "E-step" in docs/method.md.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mfvdm_cli.kernels.compiled import as_kernel_array, kernel
from mfvdm_cli.matching.cell_draws import Origins
from mfvdm_cli.matching.lattice import Lattice, Subjects, choose_lattice_spacing_px, shift_grid
from mfvdm_cli.matching.likelihood import Matcher
from mfvdm_cli.matching.mixture import Mixture
from mfvdm_cli.matching.origin_prior import OriginPrior
from mfvdm_cli.matching.poses import POSES, Matches, merge_close_origins
from mfvdm_cli.matching.statistics import NEGLIGIBLE_WEIGHT, Expanded
from mfvdm_cli.parallel import Mapper, serial_map

# Low resolution means this many periods across the particle. They show a view in about a hundred components.
_COARSE_PERIODS = 9.0
# Picks that scatter less than this are left where they are.
_CENTRED_SIGMA_PX = 0.2
# A lattice that only proposes origins is wider by this factor. Each proposal is stepped to its peak before it
# is weighed in detail, so the lattice need only come near that peak. From about 1.5 on, evidence is lost.
_PROPOSING_WIDENING = 1.25


class Effort(NamedTuple):
    """Settings that decide at how many origins an image is tried."""

    # The share of the unsure images that is tried on the lattice in one pass, if a stage in detail follows.
    lattice_share: float
    # The share of the lattice's points at which an image is tried, if the lattice is the only stage. Before a
    # stage in detail, a sample saves nothing: the templates then need more passes to get as far.
    point_share: float
    least_weight: float  # A pose's origin is tried in full detail only if its weight is higher.
    merging_distance: float  # Closer origins count as one peak. The unit is the fine matcher's spacing.
    # Whether a later search will weigh the origins again, so that even a lone lattice only proposes them.
    only_proposes: bool = False
    # The lattice leaves out this share of the prior. For a Gaussian, that is what lies beyond three sigmas.
    share_beyond_lattice: float = 0.011
    # If a stage in detail follows, so many templates stand in for all on the lattice, at so many periods
    # across the particle. For all but a few images, more of either would suggest no other origins.
    lattice_templates: int = 48
    lattice_periods: float = _COARSE_PERIODS


THOROUGH = Effort(lattice_share=1.0, point_share=1.0, least_weight=NEGLIGIBLE_WEIGHT, merging_distance=0.7)
# For images that are matched again and again. It misses some evidence, so a thorough pass must follow.
QUICK = Effort(lattice_share=0.35, point_share=0.4, least_weight=0.05, merging_distance=1.0)
# For centring the images of a large set, whose poses will all be found again on better templates.
PROVISIONAL = THOROUGH._replace(only_proposes=True)
# For the few picks that lie beyond the usual lattice, or show too little at its resolution. It takes over ten
# times as long.
EXHAUSTIVE = THOROUGH._replace(share_beyond_lattice=1e-4, lattice_templates=128, lattice_periods=12.0)


def convert_periods_to_band(periods: float, box: int, radius_px: float) -> int:
    """Return the Fourier ring whose waves have so many periods across the basis of a particle."""
    # The basis extends two pixels beyond the particle on either side.
    return round(periods * box / (2 * radius_px + 4))


@dataclass(frozen=True)
class Reach:
    """The lengths that set the extent of a search, in working pixels."""

    radius_px: float  # The particle's radius.
    max_shift_px: float  # A molecule is searched for within this distance from its pick.
    follow_px: float = 0  # A molecule that has been found is followed so much further to its centre.

    def coarse_band(self, box: int, periods: float = _COARSE_PERIODS) -> int:
        """Return the last Fourier ring of the low resolution at which origins are searched for."""
        band = convert_periods_to_band(periods, box, self.radius_px)
        return int(np.clip(band, 2, box // 2))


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
        has_two_stages = coarse is not None or mixture.basis.band > coarse_band
        if has_two_stages:
            coarse_band = reach.coarse_band(box, effort.lattice_periods)
        coarse_spacing_px = choose_lattice_spacing_px(box, coarse_band)
        spacing_px = coarse_spacing_px
        if has_two_stages or effort.only_proposes:
            spacing_px *= _PROPOSING_WIDENING
        lattice_radius_px = 0.0
        if is_movable:
            # The prior's tail is searched only while the templates are few and coarse. Later, a molecule that
            # was found far out is tried there again, since each image remembers its origins.
            prior = OriginPrior(mixture.shift_sigma_px) if has_two_stages else mixture.origin_prior
            lattice_radius_px = min(prior.radius_px(effort.share_beyond_lattice), reach.max_shift_px)
        shifts_px = shift_grid(lattice_radius_px, spacing_px)

        self._lattice = None
        if len(shifts_px) > 1:
            lattice_mixture = (coarse or mixture).within(coarse_band)
            if has_two_stages and coarse is None:
                if self.stand_ins is None:
                    self.stand_ins = lattice_mixture.stand_ins(effort.lattice_templates)
                lattice_mixture = lattice_mixture.reduce_to(self.stand_ins)
            self._lattice = Lattice(lattice_mixture, shifts_px, spacing_px)

        self._fine_matcher = None
        if self._lattice is None or has_two_stages:
            fine_spacing_px = min(choose_lattice_spacing_px(box, mixture.basis.band), coarse_spacing_px / 2)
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
        subjects = Subjects(spectra, ctf_power, picks_px, smears)
        matcher = self._fine_matcher
        if matcher is None:
            matches = self._match_on_lattice(subjects, last, rng)
            expanded = None
        else:
            candidates_px, is_wanted = self._propose_origins(subjects, last, unsure, rng)
            merging_px = self._effort.merging_distance * matcher.spacing_px
            images, places_px, _ = merge_close_origins(candidates_px, is_wanted, merging_px)
            origins = Origins(images, places_px, self.mixture.basis.expand(spectra, places_px, images))
            poses = matcher.poses(origins, ctf_power, picks_px, rng, smears)
            matches = matcher.matches(origins, poses, ctf_power)
            expanded = Expanded(images, origins.coefficients, poses.origins)
        self._limit_shifts(matches.origins_px[:, None], picks_px)
        return matches, expanded

    def _match_on_lattice(self, subjects: Subjects, last: Matches, rng: np.random.Generator) -> Matches:
        """Match every image on the lattice."""
        lattice = self._lattice
        assert lattice is not None
        blocks = lattice.search(subjects, rng, self._effort.point_share, last)
        return Matches.joined([lattice.matcher.matches(*block) for block in blocks])

    def _propose_origins(
        self, subjects: Subjects, last: Matches, unsure: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return (n, 1 + 2 T, 2) places for each image's origin, and flags on those that are worth a try.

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
        candidates_px = np.zeros((len(unsure), 1 + 2 * POSES, 2), np.float32)
        weights = np.zeros(candidates_px.shape[:2], np.float32)
        candidates_px[:, 0] = last.origins_px
        candidates_px[:, from_last_poses] = last.pose_origins_px
        weights[:, from_last_poses] = last.weights

        rows = np.flatnonzero(unsure)
        if self._lattice is not None and len(rows):
            blocks = self._lattice.search(subjects.take(rows), rng)
            found = [poses for _, poses, _ in blocks]
            candidates_px[rows, from_lattice] = np.concatenate([poses.peaks_px for poses in found])
            weights[rows, from_lattice] = np.concatenate([poses.weights for poses in found])
        self._limit_shifts(candidates_px, subjects.picks_px)
        return candidates_px, weights > effort.least_weight

    def _limit_shifts(self, origins_px: np.ndarray, picks_px: np.ndarray) -> None:
        """Pull those of the (n, k, 2) origins that lie too far from their (n, 2) picks back, in place."""
        picks_px = as_kernel_array(picks_px)
        _pull_back_origins(origins_px.reshape(len(picks_px), -1), picks_px, np.float32(self._furthest_px))


@kernel
def _pull_back_origins(origins_px: np.ndarray, picks_px: np.ndarray, furthest_px: np.float32) -> None:
    """Shorten each shift from a pick to `furthest_px`, if it is longer. The origins are (n, 2 k) floats."""
    for image in range(len(origins_px)):
        for at in range(0, origins_px.shape[1], 2):
            x_px = origins_px[image, at] - picks_px[image, 0]
            y_px = origins_px[image, at + 1] - picks_px[image, 1]
            length_px = np.sqrt(x_px * x_px + y_px * y_px)
            if length_px > furthest_px:
                origins_px[image, at] = picks_px[image, 0] + x_px * furthest_px / length_px
                origins_px[image, at + 1] = picks_px[image, 1] + y_px * furthest_px / length_px
