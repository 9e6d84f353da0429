"""Finding a map's axes of symmetry, and which point group it has.

The search starts from the map's self-rotation function, which is its correlation with itself at every
rotation. See "Comparing maps" in docs/maps.md.

An axis is n-fold if the density repeats n times around it. The *detail* of a map, in this module, is what
varies faster around the map's smoothest axis than a cylinder or a belt of detergent does.
"""

from functools import cache

import numpy as np
from scipy import fft
from scipy.spatial.transform import Rotation

from mfvdm_cli.volume.coverage import spread_over_half_sphere
from mfvdm_cli.volume.fourier_ball import FourierBall, make_fourier_ball, measure_overlap
from mfvdm_cli.volume.rotation_function import (
    MAX_DEGREE,
    compute_rotation_function,
    find_distinct_peaks,
    interpolate_overlaps,
)
from mfvdm_cli.volume.superposition import MapPlacement, refine_placement
from mfvdm_cli.volume.symmetry import point_group

# The directions in which an axis is looked for lie about 4 degrees apart.
_TRIAL_AXES = spread_over_half_sphere(1500)
# A group's main axis is tried along this many of the best directions, which must lie well apart.
_MAIN_AXES_TRIED = 6
_MAIN_AXES_APART_DEG = 12
# Around each of them, the group's other axes are tried in these steps.
_SPIN_STEP_DEG = 2
_MAX_FOLD = 16
# A group is tried without being asked for only up to this fold, since any cylinder fits the higher ones.
_MAX_UNASKED_FOLD = 8
# At most this many of a group's rotations are tested. That takes in the whole of every dihedral group,
# because a sample of one might hold little but a true subgroup.
_MAX_TESTED_ROTATIONS = 2 * _MAX_FOLD
# The groups that can be suggested, each with the fold of its main axis.
_MAIN_FOLDS = {
    **{f"C{fold}": fold for fold in range(2, _MAX_FOLD + 1)},
    **{f"D{fold}": fold for fold in range(2, _MAX_FOLD + 1)},
    "T": 3,
    "O": 4,
    "I": 5,
}
# A cylinder or a belt has hardly more than two waves around its axis. Anything faster counts as detail.
_MAX_SMOOTH_WAVES = 2
# A map shows no symmetry unless its detail holds this share of its power. Sharp cylinders and hollow
# ellipsoids reach 0.05, and ferritin at 20 Å has 0.11.
_MIN_DETAIL_POWER_SHARE = 0.07
# A map must correlate this well with its symmetry copies, and so must its detail, since plain shapes favour
# low folds. From _HIGH_FOLD on the detail is fine and noisy, so less is asked of it.
_MIN_CORRELATION = 0.5
_HIGH_FOLD = 5
_MIN_DETAIL_CORRELATION_OF_HIGH_FOLD = 0.35
# The rotations of a true group all miss a correlation of 1 by the noise alone. Those of a pseudo-symmetry
# miss it by more than the best axis does. So a rotation's misfit may exceed the best axis's only by this
# factor, plus this margin.
_MISFIT_FACTOR = 1.6
_MISFIT_MARGIN = 0.06
# This quantile of a group's rotations must pass. If the group is only nearly there, half of its rotations or
# more are false.
_TESTED_QUANTILE = 0.3

_cached_point_group = cache(point_group)


def find_axes(volume: np.ndarray, radius_px: float, symmetry: str) -> tuple[MapPlacement, float]:
    """Find the rotation and centre that put a map's symmetry axes where `point_group` has them.

    Also return the map's mean correlation with its symmetry copies, on the scale of `superpose`. The
    placement does not slide the map along the single axis of a cyclic group, and in C1 it changes nothing.
    """
    group = point_group(symmetry)
    if len(group) == 1:
        return MapPlacement(np.eye(3), np.zeros(3)), 1.0
    search = _AxisSearch(make_fourier_ball(volume, radius_px))
    rough_rotations, _ = search.find_rough_rotations(group)
    placements = [search.refine_axes(group, rotation) for rotation in rough_rotations[:2]]
    correlations = []
    for placement in placements:
        map_correlations, _ = search.correlate_with_copies(group, placement)
        correlations.append(float(map_correlations.mean()))
    rotation, centre_px = placements[int(np.argmax(correlations))]
    if symmetry.upper().startswith("C"):
        axis = rotation[2]
        centre_px = centre_px - axis * (axis @ centre_px)
    return MapPlacement(rotation, centre_px), max(correlations)


def suggest_symmetry(volume: np.ndarray, radius_px: float) -> str:
    """Return the name of the largest point group that a map's detail obeys, or C1 if there is none."""
    ball = make_fourier_ball(volume, radius_px)
    search = _AxisSearch(ball.subtract_outline())
    if not _has_detail(ball, search):
        return "C1"
    possible_folds = [fold for fold in range(2, _MAX_FOLD + 1) if search.may_have_axis(fold)]

    @cache
    def correlate_in_group(name: str) -> np.ndarray:
        """Return the (2, rotations) correlations of the map and of its detail, on the group's best axes."""
        group = _cached_point_group(name)
        rotations, rough_correlations = search.find_rough_rotations(group)
        if rough_correlations[0] < _MIN_CORRELATION / 2:
            return np.zeros((2, 1))
        return search.correlate_with_copies(group, search.refine_axes(group, rotations[0]))

    # Every group has an axis of prime fold, so the best such axis shows how much misfit the noise causes.
    # The arrays below hold two values each: one for the map, and one for its detail.
    prime_axes = [correlate_in_group(f"C{fold}").mean(axis=1) for fold in possible_folds if _is_prime(fold)]
    best_axis = max(prime_axes, key=np.min, default=np.zeros(2))
    nearly_as_good = 1 - _MISFIT_FACTOR * (1 - best_axis) - _MISFIT_MARGIN

    largest_first = sorted(_MAIN_FOLDS, key=lambda name: -len(_cached_point_group(name)))
    for name in largest_first:
        fold = _MAIN_FOLDS[name]
        needed = np.maximum([_MIN_CORRELATION, _choose_min_detail_correlation(fold)], nearly_as_good)
        if fold not in possible_folds or not (best_axis >= needed).all():
            continue
        reached = np.quantile(correlate_in_group(name), _TESTED_QUANTILE, axis=1)
        if (reached >= needed).all():
            return name
    return "C1"


def find_nearest_symmetry(volume: np.ndarray, radius_px: float) -> str:
    """Return the name of the point group, never C1, that a rough map comes closest to having.

    Large groups are favoured, because they say more about the map.
    """
    search = _AxisSearch(make_fourier_ball(volume, radius_px))
    names = [name for name, fold in _MAIN_FOLDS.items() if fold <= _MAX_UNASKED_FOLD]
    best_correlations = []
    orders = []
    for name in names:
        group = _cached_point_group(name)
        _, correlations = search.find_rough_rotations(group)
        best_correlations.append(correlations[0])
        orders.append(len(group))
    # A round outline fits every group, so only the lead over the typical group counts.
    leads = np.array(best_correlations) - np.median(best_correlations)
    return names[np.argmax(leads * np.log(orders))]


class _AxisSearch:
    """A map's self-rotation function, and the searches for symmetry axes that rest on it."""

    def __init__(self, ball: FourierBall) -> None:
        self.ball = ball
        self.self_rotation = compute_rotation_function(ball.unrotated_samples, ball.unrotated_samples)
        # The cosine series of the self-correlation about an axis splits the map's power by the number of
        # waves around that axis. The result has the shape (trial axes, MAX_DEGREE + 1).
        spins = _make_rotations_about(_TRIAL_AXES, np.linspace(0, np.pi, MAX_DEGREE + 1))
        self.wave_powers = fft.dct(interpolate_overlaps(self.self_rotation, spins), type=1, norm="forward")
        self.wave_powers[:, 1:-1] *= 2
        smooth_powers = self.wave_powers[:, : _MAX_SMOOTH_WAVES + 1].sum(axis=1)
        smoothest_axis = _TRIAL_AXES[smooth_powers.argmax()]
        self.smoothest_axis_to_z = _find_rotation_onto(smoothest_axis, np.eye(3)[2])

    def may_have_axis(self, fold: int) -> bool:
        """Test, quickly and leniently, whether the map repeats `fold` times around some axis."""
        repeating_powers = self.wave_powers[:, fold::fold].sum(axis=1)
        varying_powers = self.wave_powers[:, 1:].sum(axis=1)
        least_share = 0.8 * _choose_min_detail_correlation(fold)
        return bool((repeating_powers > least_share * varying_powers).any())

    def find_rough_rotations(self, group: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Find (n, 3, 3) rotations of the map that may put the group's axes in place, best first.

        Also return the (n,) mean correlation of the map with its symmetry copies after each rotation, as
        the self-rotation function gives it.
        """
        rotation_vectors = Rotation.from_matrix(group[1:]).as_rotvec()
        angles_rad = np.linalg.norm(rotation_vectors, axis=1)
        main_axis = rotation_vectors[angles_rad.argmin()] / angles_rad.min()
        fold = round(2 * np.pi / angles_rad.min())

        repeating_powers = self.wave_powers[:, ::fold].sum(axis=1)
        max_cosine = np.cos(np.radians(_MAIN_AXES_APART_DEG))
        peaks = find_distinct_peaks(repeating_powers, _TRIAL_AXES, max_cosine, _MAIN_AXES_TRIED)
        onto_main_axis = np.array([_find_rotation_onto(axis, main_axis) for axis in _TRIAL_AXES[peaks]])

        has_other_axes = len(group) > fold
        if has_other_axes:
            spin_angles_rad = np.arange(0, 2 * np.pi / fold, np.radians(_SPIN_STEP_DEG))
        else:
            spin_angles_rad = np.zeros(1)
        spins = _make_rotations_about(main_axis[None], spin_angles_rad)
        rotations = spins @ onto_main_axis[:, None]  # (axes, spins, 3, 3)

        # These are the group's rotations as they would act on the map where it lies now.
        inverses = rotations.swapaxes(-1, -2)
        symmetries = inverses[:, :, None] @ _sample_rotations(group) @ rotations[:, :, None]
        correlations = interpolate_overlaps(self.self_rotation, symmetries).mean(axis=2)  # (axes, spins)
        best_spins = correlations.argmax(axis=1)
        best_correlations = correlations.max(axis=1)
        order = np.argsort(-best_correlations)
        return rotations[order, best_spins[order]], best_correlations[order]

    def refine_axes(self, group: np.ndarray, rotation: np.ndarray) -> MapPlacement:
        """Refine a rough (3, 3) rotation that puts the group's axes in place, and find their centre.

        The map is superposed on itself near a few of the group's rotations. The group is then fitted to the
        axes of those superpositions.
        """
        rotation_vectors = Rotation.from_matrix(group[1:]).as_rotvec()
        angles_rad = np.linalg.norm(rotation_vectors, axis=1)
        axes = rotation_vectors / angles_rad[:, None]
        # The largest rotations are used, because they fix their axes best.
        chosen = find_distinct_peaks(angles_rad, axes, max_cosine=0.8, count=3)
        mass_centre_px = self.ball.mass_centre_px
        fits = []
        for symmetry in rotation.T @ group[1:][chosen] @ rotation:
            start = MapPlacement(symmetry, mass_centre_px)
            fit, _ = refine_placement(self.ball, self.ball, start, max_steps=4)
            fits.append(fit)

        found_axes = Rotation.from_matrix([fit.rotation for fit in fits]).as_rotvec() @ rotation.T
        # The vector of a half turn may point either way along its axis.
        found_axes *= np.sign((found_axes * axes[chosen]).sum(axis=1))[:, None]
        correction = Rotation.align_vectors(axes[chosen], found_axes)[0].as_matrix()

        # The centre is the point nearest to the centre of mass that none of the superpositions moves.
        drifts_px = np.concatenate([fit.rotation @ (fit.centre_px - mass_centre_px) for fit in fits])
        drift_per_offset = np.concatenate([fit.rotation - np.eye(3) for fit in fits])
        offset_px = np.linalg.lstsq(drift_per_offset, drifts_px, rcond=0.1)[0]
        return MapPlacement(correction @ rotation, mass_centre_px + offset_px)

    def correlate_with_copies(self, group: np.ndarray, placement: MapPlacement) -> np.ndarray:
        """Compare the map with its symmetry copies, once `placement` has put the group's axes in place.

        Return (2, tested rotations). The first row is the correlation with each copy, and the second is the
        share of the map's detail that the copy repeats.
        """
        rotation, centre_px = placement
        original = self.ball.sample_normalised(self.smoothest_axis_to_z, centre_px)
        copies = [
            self.ball.sample_normalised(
                self.smoothest_axis_to_z @ rotation.T @ symmetry @ rotation, centre_px
            )
            for symmetry in _sample_rotations(group)
        ]
        detail = _extract_detail(original)
        detail /= measure_overlap(detail, detail) or 1
        map_correlations = [measure_overlap(original, copy) for copy in copies]
        detail_shares = [measure_overlap(detail, copy) for copy in copies]
        return np.array([map_correlations, detail_shares])


def _has_detail(ball: FourierBall, search: _AxisSearch) -> bool:
    """Tell whether a map is more than a smooth body. `search` is of the same map less its outline."""
    whole = ball.sample(search.smoothest_axis_to_z, ball.mass_centre_px)
    without_outline = search.ball.sample(search.smoothest_axis_to_z, ball.mass_centre_px)
    detail_power = measure_overlap(_extract_detail(without_outline), without_outline)
    return detail_power > _MIN_DETAIL_POWER_SHARE * measure_overlap(whole, whole)


def _choose_min_detail_correlation(fold: int) -> float:
    """Return the share of a map's detail that must repeat around an axis of this fold."""
    return _MIN_CORRELATION if fold < _HIGH_FOLD else _MIN_DETAIL_CORRELATION_OF_HIGH_FOLD


def _is_prime(number: int) -> bool:
    return all(number % factor != 0 for factor in range(2, number))


def _extract_detail(samples: np.ndarray) -> np.ndarray:
    """Remove from the (S, T, A) samples of a `FourierBall` whatever varies slowly around the z axis."""
    by_wave_count = fft.fft(samples)
    by_wave_count[..., np.arange(-_MAX_SMOOTH_WAVES, _MAX_SMOOTH_WAVES + 1)] = 0
    return fft.ifft(by_wave_count)


def _sample_rotations(group: np.ndarray) -> np.ndarray:
    """Return a fixed random sample of a group's rotations, without the identity."""
    return np.random.default_rng(0).permutation(group[1:])[:_MAX_TESTED_ROTATIONS]


def _make_rotations_about(axes: np.ndarray, angles_rad: np.ndarray) -> np.ndarray:
    """Return the (n, m, 3, 3) rotations about each of (n, 3) unit axes by each of (m,) angles."""
    vectors = axes[:, None] * angles_rad[:, None]
    return Rotation.from_rotvec(vectors.reshape(-1, 3)).as_matrix().reshape(*vectors.shape, 3)


def _find_rotation_onto(axis: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Return a (3, 3) rotation that takes one unit vector to another."""
    return Rotation.align_vectors(target[None], axis[None])[0].as_matrix()
