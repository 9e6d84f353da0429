"""Finding a map's axes of symmetry, and which point group it has."""

from functools import cache

import numpy as np
from scipy import fft
from scipy.spatial.transform import Rotation

from mfvdm_cli.volume.coverage import half_sphere
from mfvdm_cli.volume.fourier_ball import FourierBall, fourier_ball, overlap
from mfvdm_cli.volume.rotation_function import MAX_DEGREE, distinct_peaks, overlaps_at, rotation_function
from mfvdm_cli.volume.superposition import MapPlacement, polished
from mfvdm_cli.volume.symmetry import point_group

_AXES = half_sphere(1500)  # 4 degrees apart
_AXES_TRIED = 6
_MOST_FOLD = 16
_USUAL_FOLD = 8  # up to which a group is tried unasked; any cylinder fits the higher ones
_MOST_MEMBERS = 2 * _MOST_FOLD  # a mere sample of Dn might hold little but a true subgroup
_MAIN_FOLDS = {
    **{f"{family}{fold}": fold for family in "CD" for fold in range(2, _MOST_FOLD + 1)},
    **{"T": 3, "O": 4, "I": 5},
}
# A cylinder or a belt has hardly more than two waves around its axis. Detail is all the rest.
_SMOOTH_WAVES = 2
_LEAST_DETAIL = 0.07  # of the power: sharp cylinders and hollow ellipsoids reach 0.05, ferritin at 20 Å 0.11
_LEAST_CORRELATION = 0.5
# True members all miss by the noise alone. Those of a pseudo-symmetry miss by more than the best one does.
_MISFIT_FACTOR = 1.6
_MISFIT_MARGIN = 0.06


def find_axes(volume: np.ndarray, radius_px: float, symmetry: str) -> tuple[MapPlacement, float]:
    """The rotation and centre that put a group's axes where `point_group` has them.

    Also the map's mean correlation with its copies under the group, on the scale of `superpose`. A map does
    not slide along a lone axis, and C1 leaves it as it is.
    """
    group = point_group(symmetry)
    if len(group) == 1:
        return MapPlacement(np.eye(3), np.zeros(3)), 1.0
    search = _AxisSearch(fourier_ball(volume, radius_px))
    fits = [search.polished(group, turn) for turn in search.rough_turns(group)[0][:2]]
    correlations = [float(search.correlations(group, fit)[0].mean()) for fit in fits]
    turn, centre_px = fits[int(np.argmax(correlations))]
    if symmetry.upper().startswith("C"):
        centre_px = centre_px - turn[2] * (turn[2] @ centre_px)
    return MapPlacement(turn, centre_px), max(correlations)


def suggest_symmetry(volume: np.ndarray, radius_px: float) -> str:
    """The largest point group that the map's detail obeys, such as D7; C1 if there is none."""
    ball = fourier_ball(volume, radius_px)
    search = _AxisSearch(ball.without_outline())
    whole, rest = (part.whole_samples(search.upright, ball.middle_px) for part in (ball, search.ball))
    if overlap(_detail(rest), rest) <= _LEAST_DETAIL * overlap(whole, whole):
        return "C1"
    folds = {fold for fold in range(2, _MOST_FOLD + 1) if search.may_have(fold)}

    @cache
    def correlations(name: str) -> np.ndarray:
        turns, heights = search.rough_turns(group := _group(name))
        if heights[0] < _LEAST_CORRELATION / 2:
            return np.zeros((2, 1))
        return search.correlations(group, search.polished(group, turns[0]))

    primes = [fold for fold in sorted(folds) if all(fold % factor for factor in range(2, fold))]
    best = max((correlations(f"C{fold}").mean(axis=1) for fold in primes), key=np.min, default=np.zeros(2))
    like_best = 1 - _MISFIT_FACTOR * (1 - best) - _MISFIT_MARGIN
    for name in sorted(_MAIN_FOLDS, key=lambda name: -len(_group(name))):
        fold = _MAIN_FOLDS[name]
        needed = np.maximum([_LEAST_CORRELATION, _least_repeated(fold)], like_best)
        # If a group is only nearly there, half of its members or more are false.
        if (
            fold in folds
            and (best >= needed).all()
            and (np.quantile(correlations(name), 0.3, 1) >= needed).all()
        ):
            return name
    return "C1"


def nearest_symmetry(volume: np.ndarray, radius_px: float) -> str:
    """The group, never C1, that a rough map comes closest to. Large ones are favoured, as they say more."""
    search = _AxisSearch(fourier_ball(volume, radius_px))
    names = [name for name, fold in _MAIN_FOLDS.items() if fold <= _USUAL_FOLD]
    heights = np.array([search.rough_turns(_group(name))[1][0] for name in names])
    orders = [len(_group(name)) for name in names]
    return names[np.argmax((heights - np.median(heights)) * np.log(orders))]  # a round outline fits them all


def _least_repeated(fold: int) -> float:
    """Of the detail. Plain shapes favour low folds, while the detail of a high fold is fine and noisy."""
    return _LEAST_CORRELATION if fold < 5 else 0.35


_group = cache(point_group)


class _AxisSearch:
    """A map's likeness to itself at every rotation."""

    def __init__(self, ball: FourierBall) -> None:
        self.ball = ball
        self.table = rotation_function(ball.at_rest, ball.at_rest)
        spins = _spins(_AXES, np.linspace(0, np.pi, MAX_DEGREE + 1))
        # (axes, MAX_DEGREE + 1) the power that has m waves around each axis
        self.powers = fft.dct(overlaps_at(self.table, spins), 1, norm="forward")
        self.powers[:, 1:-1] *= 2
        # The turn that puts the smoothest axis along z.
        self.upright = _turn_onto(
            _AXES[self.powers[:, : _SMOOTH_WAVES + 1].sum(axis=1).argmax()], np.eye(3)[2]
        )

    def may_have(self, fold: int) -> bool:
        """A quick, lenient test for an axis around which the map repeats `fold` times."""
        repeating = self.powers[:, fold::fold].sum(axis=1)
        varying = self.powers[:, 1:].sum(axis=1)
        return bool((repeating > 0.8 * _least_repeated(fold) * varying).any())

    def rough_turns(self, group: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(n, 3, 3) turns that may put the axes in place, best first, and their (n,) rough correlations."""
        vectors = Rotation.from_matrix(group[1:]).as_rotvec()
        angles = np.linalg.norm(vectors, axis=1)
        main = vectors[angles.argmin()] / angles.min()
        fold = round(2 * np.pi / angles.min())
        peaks = distinct_peaks(self.powers[:, ::fold].sum(axis=1), _AXES, np.cos(np.radians(12)), _AXES_TRIED)
        spins = _spins(main[None], np.arange(0, 2 * np.pi / fold, np.radians(2) if len(group) > fold else 7))
        turns = spins @ np.array([_turn_onto(axis, main) for axis in _AXES[peaks]])[:, None]
        members = turns.swapaxes(-1, -2)[:, :, None] @ _some_members(group) @ turns[:, :, None]
        heights = overlaps_at(self.table, members).mean(axis=2)  # (axes, spins)
        order = np.argsort(-heights.max(axis=1))
        return turns[order, heights.argmax(axis=1)[order]], heights.max(axis=1)[order]

    def polished(self, group: np.ndarray, turn: np.ndarray) -> MapPlacement:
        """Lay the map on itself near a few members, then fit the group to the axes that this finds."""
        vectors = Rotation.from_matrix(group[1:]).as_rotvec()
        angles = np.linalg.norm(vectors, axis=1)
        axes = vectors / angles[:, None]
        middle_px = self.ball.middle_px
        peaks = distinct_peaks(angles, axes, 0.8, 3)  # a large turn fixes its axis best
        members = turn.T @ group[1:][peaks] @ turn
        fits = [polished(self.ball, self.ball, MapPlacement(member, middle_px), 4)[0] for member in members]
        found = Rotation.from_matrix([fit.turn for fit in fits]).as_rotvec() @ turn.T
        found *= np.sign((found * axes[peaks]).sum(axis=1))[:, None]  # a half turn has two senses
        turn = Rotation.align_vectors(axes[peaks], found)[0].as_matrix() @ turn
        # The centre is the point nearest to the centre of mass that no member moves.
        drifts = np.concatenate([fit.turn @ (fit.centre_px - middle_px) for fit in fits])
        offset_px = np.linalg.lstsq(np.concatenate([fit.turn - np.eye(3) for fit in fits]), drifts, 0.1)[0]
        return MapPlacement(turn, middle_px + offset_px)

    def correlations(self, group: np.ndarray, placement: MapPlacement) -> np.ndarray:
        """(2, members) of the map with its copies, and how much of its detail those repeat."""
        turn, centre_px = placement
        base = self.ball.samples(self.upright, centre_px)
        copies = [
            self.ball.samples(self.upright @ turn.T @ g @ turn, centre_px) for g in _some_members(group)
        ]
        detail = _detail(base)
        detail /= overlap(detail, detail) or 1
        return np.array([[overlap(part, copy) for copy in copies] for part in (base, detail)])


def _detail(samples: np.ndarray) -> np.ndarray:
    """(S, T, A) samples less what is smooth around z."""
    around = fft.fft(samples)
    around[..., np.arange(-_SMOOTH_WAVES, _SMOOTH_WAVES + 1)] = 0
    return fft.ifft(around)


def _some_members(group: np.ndarray) -> np.ndarray:
    return np.random.default_rng(0).permutation(group[1:])[:_MOST_MEMBERS]


def _spins(axes: np.ndarray, angles_rad: np.ndarray) -> np.ndarray:
    """(n, m, 3, 3) rotations about (n, 3) unit axes by (m,) angles."""
    vectors = axes[:, None] * angles_rad[:, None]
    return Rotation.from_rotvec(vectors.reshape(-1, 3)).as_matrix().reshape(*vectors.shape, 3)


def _turn_onto(axis: np.ndarray, target: np.ndarray) -> np.ndarray:
    return Rotation.align_vectors(target[None], axis[None])[0].as_matrix()
