"""Where to try each image: on a wide lattice at low resolution, then in full detail where that leads."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mfvdm_cli.matching.likelihood import Matcher, Origins, Poses
from mfvdm_cli.matching.mixture import Mixture
from mfvdm_cli.matching.origin_prior import OriginPrior
from mfvdm_cli.matching.poses import POSES, Matches, merge_close_origins
from mfvdm_cli.matching.statistics import NEGLIGIBLE_WEIGHT, Expanded
from mfvdm_cli.parallel import Mapper, blocks, serial_map

_COARSE_PERIODS = 9.0  # across the particle: enough to show a view, in about a hundred components
_STEPS_PER_PERIOD = 2.7  # of the last ring; a template's typical ring is half of that
_BEYOND_REACH = 0.011  # The lattice leaves out this share of the prior: for a Gaussian, beyond three sigmas.
_CENTRED_SIGMA_PX = 0.2  # picks that scatter less than this are left where they are
_LATTICE_TEMPLATES = 48  # at its resolution, more would suggest no other places
_LATTICE_ROWS = 6000  # held at once: their coefficients take some 5 MB


class Effort(NamedTuple):
    """At how many origins an image is tried in full detail."""

    lattice_share: float  # of the unsure images; the others keep to the places where they were
    least_weight: float  # of a pose whose origin is tried
    merged: float  # of the fine spacing: origins that are closer count as one peak


THOROUGH = Effort(1.0, NEGLIGIBLE_WEIGHT, 0.7)
# For images that come again and again. It misses some of their evidence, so a thorough pass must follow.
QUICK = Effort(0.5, 0.05, 1.0)


@dataclass(frozen=True)
class Reach:
    """The scales of a search, in working pixels."""

    radius_px: float  # of the particle
    max_shift_px: float  # from the pick, within which a molecule is searched for
    follow_px: float = 0  # A molecule that has been found is followed so much further to its centre.

    def coarse_band(self, box: int) -> int:
        return int(np.clip(round(_COARSE_PERIODS * box / (2 * self.radius_px + 4)), 2, box // 2))


def lattice_spacing_px(box: int, band: int) -> float:
    return box / max(band, 1) / _STEPS_PER_PERIOD


def shift_grid(radius_px: float, step_px: float) -> np.ndarray:
    """(S, 2) the points of a square lattice within a radius, the centre first."""
    reach = int(radius_px / step_px + 1e-6)
    points = np.indices((2 * reach + 1,) * 2).reshape(2, -1).T - reach
    distances = np.hypot(*points.T)
    order = np.argsort(distances, kind="stable")
    return step_px * points[order[distances[order] <= radius_px / step_px + 1e-6]].astype(np.float32)


def lattice_origins(
    matcher: Matcher, spectra: np.ndarray, centres_px: np.ndarray, shifts_px: np.ndarray
) -> Origins:
    """Each of (n, P) spectra at (S, 2) shifts from its own of (n, 2) centres."""
    coefficients = matcher.mixture.basis.expand_shifted(spectra, centres_px, shifts_px)
    return Origins(
        np.repeat(np.arange(len(spectra)), len(shifts_px)),
        (centres_px[:, None] + shifts_px).reshape(-1, 2),
        coefficients.reshape(-1, coefficients.shape[2]),
    )


class OriginSearch:
    """A mixture laid out for both stages. One that holds only low resolution needs the first alone."""

    def __init__(
        self,
        mixture: Mixture,
        reach: Reach,
        coarse: Mixture | None = None,
        stand_ins: np.ndarray | None = None,
        mapper: Mapper = serial_map,
        effort: Effort = THOROUGH,
    ) -> None:
        """On the lattice, a few of the templates stand in for all; or those of `coarse`, if given.

        The `stand_ins` of an earlier search with like templates save choosing them again.
        """
        self.stand_ins = stand_ins
        self._effort = effort
        box = mixture.basis.box
        sigma_px = mixture.shift_sigma_px
        movable = reach.max_shift_px > 0 and sigma_px > _CENTRED_SIGMA_PX
        self._furthest_px = reach.max_shift_px + reach.follow_px if movable else 0.0
        self.mixture = mixture = mixture if movable else replace(mixture, shift_sigma_px=0.0)
        band = reach.coarse_band(box)
        spacing_px = lattice_spacing_px(box, band)
        self._coarse = self._fine = None
        in_two_stages = coarse is not None or mixture.basis.band > band
        # The tail is searched while the templates are few and coarse. Later, a pick that was found far out
        # is tried there again, since it remembers its origins.
        searched = OriginPrior(sigma_px) if in_two_stages else mixture.origin_prior
        lattice_radius_px = min(searched.radius_px(_BEYOND_REACH), reach.max_shift_px)
        self._shifts_px = shift_grid(lattice_radius_px if movable else 0.0, spacing_px)
        if len(self._shifts_px) > 1:
            rough = (coarse or mixture).within(band)
            if in_two_stages and coarse is None:
                self.stand_ins = rough.stand_ins(_LATTICE_TEMPLATES) if stand_ins is None else stand_ins
                rough = rough.reduce_to(self.stand_ins)
            self._coarse = Matcher(rough, spacing_px, False)
        if self._coarse is None or in_two_stages:
            self._fine = Matcher(
                mixture, min(lattice_spacing_px(box, mixture.basis.band), spacing_px / 2), True, mapper
            )

    def match(
        self,
        spectra: np.ndarray,
        ctf_power: np.ndarray,
        picks_px: np.ndarray,
        last: Matches,
        unsure: np.ndarray,
        rng: np.random.Generator,
    ) -> Matches:
        """Try (n, P) spectra at their last origins, and the (n,) `unsure` ones on the whole lattice too."""
        return self.match_and_expand(spectra, ctf_power, picks_px, last, unsure, rng)[0]

    def match_and_expand(
        self,
        spectra: np.ndarray,
        ctf_power: np.ndarray,
        picks_px: np.ndarray,
        last: Matches,
        unsure: np.ndarray,
        rng: np.random.Generator,
    ) -> tuple[Matches, Expanded | None]:
        """As `match`, with the images at their poses' origins if they had to be expanded in full."""
        if self._fine is None:
            assert self._coarse is not None
            found = self._on_lattice(spectra, ctf_power, picks_px, rng)
            matches = Matches.joined([self._coarse.matches(*part) for part in found])
            return replace(matches, origins_px=self._allowed(matches.origins_px, picks_px)), None
        lattice_share, least_weight, merged = self._effort
        if lattice_share < 1:  # An image that has never been matched has no places to keep to.
            unsure = unsure & ((rng.random(len(unsure)) < lattice_share) | (last.evidence == 0))
        offered_px = np.zeros((len(picks_px), 1 + 2 * POSES, 2), np.float32)
        offered_px[:, 0] = last.origins_px
        offered_px[:, 1 : 1 + POSES] = last.pose_origins_px
        wanted = np.zeros(offered_px.shape[:2], bool)
        wanted[:, 1 : 1 + POSES] = last.weights > least_weight
        if self._coarse is not None and len(rows := np.flatnonzero(unsure)):
            rough = [
                part[1] for part in self._on_lattice(spectra[rows], ctf_power[rows], picks_px[rows], rng)
            ]
            offered_px[rows, -POSES:] = np.concatenate([poses.peaks_px for poses in rough])
            wanted[rows, -POSES:] = np.concatenate([poses.weights for poses in rough]) > least_weight
        offered_px = self._allowed(offered_px, picks_px[:, None])
        images, places_px, _ = merge_close_origins(offered_px, wanted, merged * self._fine.spacing_px)
        origins = Origins(images, places_px, self.mixture.basis.expand(spectra, places_px, images))
        poses = self._fine.poses(origins, ctf_power, picks_px, rng)
        matches = self._fine.matches(origins, poses, ctf_power)
        matches = replace(matches, origins_px=self._allowed(matches.origins_px, picks_px))
        return matches, Expanded(images, origins.coefficients, poses.cells.origins)

    def _allowed(self, origins_px: np.ndarray, picks_px: np.ndarray) -> np.ndarray:
        moves_px = origins_px - picks_px
        lengths_px = np.sqrt(moves_px[..., :1] ** 2 + moves_px[..., 1:] ** 2 + 1e-12)
        return picks_px + moves_px * np.minimum(1, self._furthest_px / lengths_px)

    def _on_lattice(
        self, spectra: np.ndarray, ctf_power: np.ndarray, picks_px: np.ndarray, rng: np.random.Generator
    ) -> Iterator[tuple[Origins, Poses, np.ndarray]]:
        """For a few images at a time, with their CTF power."""
        assert self._coarse is not None
        # On a fixed lattice, templates would move off centre to fill the gaps between its points.
        centres_px = picks_px + (rng.random(picks_px.shape, np.float32) - 0.5) * self._coarse.spacing_px
        for rows in blocks(len(spectra), _LATTICE_ROWS // len(self._shifts_px) + 1):
            origins = lattice_origins(self._coarse, spectra[rows], centres_px[rows], self._shifts_px)
            poses = self._coarse.poses(origins, ctf_power[rows], picks_px[rows], rng)
            yield origins, poses, ctf_power[rows]
