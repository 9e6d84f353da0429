"""Trying images at the points of a lattice of origins, or at a random sample of those points.

Most points of a wide lattice are hopeless, and a cheap test shows which: the image's correlation with the
*blob*, which is the rotational average of all templates. A search may therefore draw only some of the points,
with a preference for the promising ones. Each is weighted by the inverse of its chance, so the likelihood
stays unbiased. See "E-step" in docs/method.md.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mfvdm_cli.imaging.rotated_sums import shift_spectra
from mfvdm_cli.matching.cell_draws import Origins
from mfvdm_cli.matching.cell_weights import Poses
from mfvdm_cli.matching.likelihood import Matcher
from mfvdm_cli.matching.mixture import Mixture
from mfvdm_cli.matching.poses import Matches
from mfvdm_cli.matching.smears import select_smears
from mfvdm_cli.parallel import cut_into_blocks

# The lattice has this many steps per period of the last ring. A template's typical period is twice as long.
_STEPS_PER_PERIOD = 2.7
# About so many lattice points of all images are held at once. Their coefficients take some 5 MB.
_POINTS_AT_ONCE = 6000
# A sample holds at least so many points: the nine around one centre, and a few more.
_FEWEST_SAMPLED_POINTS = 12
# The blob's log likelihood counts with this factor. It is too sure of itself, since a view is not round.
_BLOB_TRUST = 0.5
# An image's last centre gets at most this share of the preference, so that a wrong centre can be left.
_MOST_LAST_SHARE = 0.9
# The poses within so many lattice steps of a centre count as lying at that centre.
_LOCAL_STEPS = 1.5


class Subjects(NamedTuple):
    """The n images that are to be matched."""

    spectra: np.ndarray  # (n, P)
    ctf_power: np.ndarray  # (n, rings)
    picks_px: np.ndarray  # (n, 2) The prior of each image's origin centres here.
    smears: np.ndarray | None = None  # (n,) if any image is smeared; see `smears.py`.

    def take(self, rows: slice | np.ndarray) -> "Subjects":
        """Return some of the images."""
        return Subjects(
            self.spectra[rows], self.ctf_power[rows], self.picks_px[rows], select_smears(self.smears, rows)
        )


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


def search_origin_lattice(
    matcher: Matcher, spectra: np.ndarray, centres_px: np.ndarray, shifts_px: np.ndarray
) -> Origins:
    """Expand each of (n, P) spectra at its own row of the (n, 2) centres, plus each of the shifts.

    The shifts are (S, 2) if all images share them, and else (n, S, 2).
    """
    # As complex numbers, x and y are added in one long loop.
    places = view_as_complex(centres_px)[:, None] + view_as_complex(shifts_px)
    places_px = places.view(np.float32).reshape(-1, 2)
    images = np.repeat(np.arange(len(spectra)), places.shape[1])
    return Origins(images, places_px, matcher.mixture.basis.expand(spectra, places_px, images))


def view_as_complex(positions_px: np.ndarray) -> np.ndarray:
    """Return (..., 2) positions as (...) complex64, x + iy."""
    return np.ascontiguousarray(positions_px, np.float32).view(np.complex64)[..., 0]


class Lattice:
    """Templates of low resolution, and the shifts from its pick at which an image is matched to them."""

    def __init__(self, mixture: Mixture, shifts_px: np.ndarray, spacing_px: float) -> None:
        """Prepare the templates for (S, 2) shifts, which lie on a square lattice of this spacing."""
        self.matcher = Matcher(mixture, spacing_px, at_peaks=False)
        self._shifts_px = shifts_px

    def search(
        self,
        subjects: Subjects,
        rng: np.random.Generator,
        point_share: float = 1,
        last: Matches | None = None,
    ) -> Iterator[tuple[Origins, Poses, np.ndarray]]:
        """Match a few images at a time, and yield their origins, their poses and their CTF power.

        Each image is tried at about `point_share` of the points. If its `last` matches are given, the points
        around the centre of those are preferred too.
        """
        # Each image's lattice is offset at random. On a fixed lattice, templates would move off centre to
        # fill the gaps between its points.
        offsets_px = (rng.random(subjects.picks_px.shape, np.float32) - 0.5) * self.matcher.spacing_px
        centres_px = subjects.picks_px + offsets_px
        point_count = max(round(point_share * len(self._shifts_px)), _FEWEST_SAMPLED_POINTS)
        is_sampled = point_count < len(self._shifts_px)
        if is_sampled:
            preferences = self._compute_preferences(subjects, centres_px, last)
            points, log_weights = _draw_by_priority(preferences, point_count, rng)

        images_at_once = _POINTS_AT_ONCE // min(point_count, len(self._shifts_px)) + 1
        for rows in cut_into_blocks(len(centres_px), images_at_once):
            spectra, ctf_power, picks_px, smears = subjects.take(rows)
            shifts_px = self._shifts_px.take(points[rows], axis=0) if is_sampled else self._shifts_px
            origins = search_origin_lattice(self.matcher, spectra, centres_px[rows], shifts_px)
            if is_sampled:
                origins = origins._replace(log_weights=log_weights[rows].ravel())
            poses = self.matcher.poses(origins, ctf_power, picks_px, rng, smears)
            yield origins, poses, ctf_power

    @cached_property
    def _shifted_blobs(self) -> np.ndarray:
        """The (2 P, S) floats whose product with a spectrum's is its overlap with the blob at each shift."""
        mixture = self.matcher.mixture
        basis = mixture.basis
        blob = mixture.template_shares @ mixture.templates * (basis.frequencies == 0)
        spectrum = basis.evaluate(blob[None].astype(np.complex64))
        shifted = spectrum * basis.disc.shift_phases(-self._shifts_px, spectrum.shape[1])
        return np.ascontiguousarray(shifted.view(np.float32).T)

    def _compute_preferences(
        self, subjects: Subjects, centres_px: np.ndarray, last: Matches | None
    ) -> np.ndarray:
        """Guess the (n, S) probability that each point is an image's origin."""
        mixture = self.matcher.mixture
        basis = mixture.basis
        centred = shift_spectra(basis.disc, subjects.spectra[:, : len(basis.functions)], centres_px)
        places = view_as_complex(centres_px)[:, None] + view_as_complex(self._shifts_px)
        moves = places - view_as_complex(subjects.picks_px)[:, None]
        logs = mixture.origin_prior.log_densities(moves.real**2 + moves.imag**2)
        logs += _BLOB_TRUST * (centred.view(np.float32) @ self._shifted_blobs)
        preferences = np.exp(np.maximum(logs - logs.max(axis=1, keepdims=True), -40))
        preferences /= preferences.sum(axis=1, keepdims=True)
        if last is None:
            return preferences

        # The last centre counts by the probability that the image is a particle which lies there.
        spacing_px = self.matcher.spacing_px
        last_centres = view_as_complex(last.origins_px)[:, None]
        is_local = np.abs(view_as_complex(last.pose_origins_px) - last_centres) < _LOCAL_STEPS * spacing_px
        was_matched = last.evidence != 0
        last_shares = (_MOST_LAST_SHARE * np.sum(last.votes * is_local, axis=1) * was_matched)[:, None]
        squared_steps = np.minimum(np.abs(places - last_centres) / spacing_px, 8) ** 2
        around_last = np.exp(-squared_steps) / np.pi  # On a lattice of unit steps, this sums to 1.
        return (1 - last_shares) * preferences + last_shares * around_last


def _draw_by_priority(
    preferences: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Draw `count` distinct columns from each row of (n, S) positive preferences, by priority sampling.

    Returns the (n, count) columns, and minus the log of each one's chance of being drawn.
    """
    priorities = preferences / (1 - rng.random(preferences.shape, np.float32))
    best_first = np.argpartition(-priorities, count, axis=1)
    rows = np.arange(len(preferences))[:, None]
    drawn = best_first[:, :count]
    thresholds = priorities[rows, best_first[:, count, None]]
    return drawn, np.log(np.maximum(thresholds / preferences[rows, drawn], 1))
