"""The settings of a simulated data set, and the ground truth that is drawn for each of its picks."""

import math
from dataclasses import dataclass

import numpy as np

from mfvdm_cli.errors import OptionError
from mfvdm_cli.imaging.ctf import Ctf
from mfvdm_cli.imaging.geometry import euler_from_frames, haar_frames

MAX_COUNT = 10_000_000
BOX_RANGE = (16, 1024)
VOLTAGE_KV = 300.0
SPHERICAL_ABERRATION_MM = 2.7
AMPLITUDE_CONTRAST = 0.1
PICKS_PER_MICROGRAPH = 100
JUNK = -1
_PREFERRED_SPREAD_DEG = 10  # standard deviation about each axis


@dataclass(frozen=True)
class SimulationSettings:
    """The options of `mfvdm simulate`. The defaults give centred projections in white noise."""

    count: int = 10_000
    snr: float = 0.05  # signal over noise variance, on the whole box; 0 is pure noise and inf has none
    box: int | None = None  # by default that of the widest map
    voxel_size_angstrom: float | None = None  # in place of the maps' headers
    ctf: bool = False
    defocus_um: tuple[float, float] = (1.0, 3.0)  # the range over micrographs, if `ctf`
    shift_px: float = 0.0  # standard deviation along each axis
    colored_noise: bool = False
    contrast_spread: float = 0.0  # each pick is scaled by 1 plus or minus at most this
    junk: float = 0.0  # share of picks without a molecule
    preferred: float = 0.0  # share of picks seen nearly along the map's z axis
    dark: bool = False  # dark molecules on a light background
    shares: tuple[float, ...] | None = None  # of the maps, in any unit; equal by default
    crowding: float = 0.0  # share of the six places around a pick that hold another molecule
    ice: float = 0.0  # share of picks of ice alone
    frost: float = 0.0  # share of picks of a frost ball
    doubles: float = 0.0  # share of molecules that are picked twice
    helix: tuple[float, float] | None = None  # rise in Å and twist in degrees from one subunit to the next
    helical_priors: bool = True  # whether the tables of a helix give its tubes and priors
    debris: float = 0.0  # share of picks of junk that has no fixed shape

    def __post_init__(self) -> None:
        limits = [
            ("--count", self.count, 1, MAX_COUNT),
            ("--snr", self.snr, 0, math.inf),
            ("--box", self.box, *BOX_RANGE),
            ("--voxel-size", self.voxel_size_angstrom, 0.01, 1000),
            ("--defocus", self.defocus_um[0], 0, 20),
            ("--defocus", self.defocus_um[1], self.defocus_um[0], 20),
            ("--shift", self.shift_px, 0, BOX_RANGE[1]),
            ("--contrast-spread", self.contrast_spread, 0, 1),
            ("--junk", self.junk, 0, 1),
            ("--preferred", self.preferred, 0, 1),
            ("--crowding", self.crowding, 0, 1),
            ("--ice", self.ice, 0, 1),
            ("--frost", self.frost, 0, 1),
            ("--junk plus --ice plus --frost", round(self.junk + self.ice + self.frost, 9), 0, 1),
            ("--debris", self.debris, 0, round(1 - self.junk - self.ice - self.frost, 9)),
            ("--doubles", self.doubles, 0, 1),
            ("The rise of --helix", self.helix and self.helix[0], 1, 1000),
            ("The twist of --helix", self.helix and self.helix[1], -360, 360),
        ]
        for option, value, low, high in limits:
            if value is not None and not low <= value <= high:
                raise OptionError(f"{option} is {value}; give a value from {low:,} to {high:,}.")
        if self.shares is not None and not all(0 < share < math.inf for share in self.shares):
            raise OptionError(f"--shares is {','.join(map(str, self.shares))}; give numbers above 0.")
        lone = {"--crowding": self.crowding, "--doubles": self.doubles, "--preferred": self.preferred}
        if self.helix and (given := [option for option, value in lone.items() if value]):
            raise OptionError(f"{given[0]} is for single particles; leave out either it or --helix.")
        if not self.helix and not self.helical_priors:
            raise OptionError("--no-helical-priors goes with --helix; give that, or leave it out.")

    @property
    def needs_scenes(self) -> bool:
        """Whether images must be cut from patches of micrograph, not made one by one."""
        return bool(self.crowding or self.ice or self.frost or self.debris or self.doubles or self.helix)


@dataclass(frozen=True)
class Picks:
    """The ground truth of n picks. Junk has a pose too, which means nothing."""

    maps: np.ndarray  # (n,) zero-based number of the map shown, or JUNK
    euler_deg: np.ndarray  # (n, 3) rot, tilt, psi
    origins_px: np.ndarray  # (n, 2) x, y; the molecule sits at minus this
    contrasts: np.ndarray  # (n,)
    ctf: Ctf | None

    def __len__(self) -> int:
        return len(self.maps)

    def __getitem__(self, rows: slice | np.ndarray) -> "Picks":
        ctf = None if self.ctf is None else self.ctf[rows]
        return Picks(self.maps[rows], self.euler_deg[rows], self.origins_px[rows], self.contrasts[rows], ctf)


def draw_picks(settings: SimulationSettings, map_count: int, rng: np.random.Generator) -> Picks:
    """Each property has a random stream of its own, so that changing one option leaves the others alone."""
    count = settings.count
    for_maps, for_junk, for_poses, for_views, for_origins, for_contrasts, for_ctf = rng.spawn(7)
    maps = draw_maps(settings, map_count, count, for_maps)
    maps[for_junk.random(count) < settings.junk] = JUNK
    euler_deg = euler_from_frames(haar_frames(count, for_poses))
    preferred = for_views.random(count) < settings.preferred
    euler_deg[preferred, 1] = for_views.rayleigh(_PREFERRED_SPREAD_DEG, count)[preferred]
    origins_px = for_origins.normal(0, settings.shift_px, (count, 2))
    contrasts = 1 + settings.contrast_spread * for_contrasts.uniform(-1, 1, count)
    ctf = _draw_ctf(count, settings.defocus_um, for_ctf) if settings.ctf else None
    return Picks(maps, euler_deg, origins_px, contrasts, ctf)


def draw_maps(
    settings: SimulationSettings, map_count: int, count: int, rng: np.random.Generator
) -> np.ndarray:
    """(count,) the zero-based map of each of so many molecules."""
    if settings.shares is None:
        return rng.integers(map_count, size=count)
    return rng.choice(map_count, count, p=np.divide(settings.shares, sum(settings.shares)))


def _draw_ctf(count: int, defocus_um: tuple[float, float], rng: np.random.Generator) -> Ctf:
    """Defocus and astigmatism belong to a micrograph; the ice's thickness adds a little to each pick."""
    micrographs = np.arange(count) // PICKS_PER_MICROGRAPH
    low = [1e4 * defocus_um[0], 0, 0]
    high = [1e4 * defocus_um[1], 400, 180]
    mean, astigmatism, angle_deg = rng.uniform(low, high, (micrographs[-1] + 1, 3))[micrographs].T
    mean = mean + rng.uniform(-200, 200, count)
    return Ctf(
        defocus_u_angstrom=mean + astigmatism,
        defocus_v_angstrom=mean - astigmatism,
        defocus_angle_deg=angle_deg,
        voltage_kv=np.full(count, VOLTAGE_KV),
        spherical_aberration_mm=np.full(count, SPHERICAL_ABERRATION_MM),
        amplitude_contrast=np.full(count, AMPLITUDE_CONTRAST),
        phase_shift_deg=np.zeros(count),
        b_factor_angstrom2=np.zeros(count),
        scale=np.ones(count),
    )
