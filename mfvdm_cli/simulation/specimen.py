"""The settings of a simulated data set, and the ground truth that is drawn for each of its picks.

See "The model" in docs/simulate.md.
"""

import math
from dataclasses import dataclass

import numpy as np

from mfvdm_cli.errors import OptionError
from mfvdm_cli.imaging.ctf import Ctf
from mfvdm_cli.imaging.geometry import convert_frames_to_euler, draw_uniform_frames

MAX_COUNT = 10_000_000
# These are the smallest and the largest box, in pixels.
BOX_RANGE = (16, 1024)
VOLTAGE_KV = 300.0
SPHERICAL_ABERRATION_MM = 2.7
AMPLITUDE_CONTRAST = 0.1
PICKS_PER_MICROGRAPH = 100
# This stands in `Picks.maps` for a pick that shows no molecule.
JUNK = -1
# Preferred views scatter around the map's z axis with this standard deviation about each of the other axes.
_PREFERRED_SIGMA_DEG = 10
# A micrograph's two defoci lie up to this far above and below their mean.
_MAX_HALF_ASTIGMATISM_ANGSTROM = 400
# A pick's height in the ice changes its defocus by up to this much in either direction.
_MAX_HEIGHT_IN_ICE_ANGSTROM = 200
_ANGSTROM_PER_UM = 1e4


@dataclass(frozen=True)
class SimulationSettings:
    """The options of `mfvdm simulate`. The defaults give centred projections in white noise.

    A value that is out of range, or options that do not go together, raise an `OptionError`.
    """

    count: int = 10_000  # The number of images.
    snr: float = 0.05  # Signal over noise variance, on the whole box. 0 is pure noise, and inf has no noise.
    box: int | None = None  # The side of the images in pixels. By default it is that of the widest map.
    voxel_size_angstrom: float | None = None  # If given, this replaces the voxel size in the maps' headers.
    ctf: bool = False
    defocus_um: tuple[float, float] = (1.0, 3.0)  # The range over the micrographs, if there is a CTF.
    shift_px: float = 0.0  # The standard deviation of the origins along each axis.
    colored_noise: bool = False
    contrast_spread: float = 0.0  # Each pick's signal is scaled by 1 plus or minus at most this.
    junk: float = 0.0  # The share of picks that are empty, balls of ice or edges of the film.
    preferred: float = 0.0  # The share of picks that are seen nearly along the map's z axis.
    dark: bool = False  # Whether the molecules are dark on a light background.
    shares: tuple[float, ...] | None = None  # The maps' abundances, in any unit. By default they are equal.
    crowding: float = 0.0  # The share of the six sites around a pick that hold another molecule.
    ice: float = 0.0  # The share of picks with nothing at their centre.
    frost: float = 0.0  # The share of picks that show a ball of frost.
    doubles: float = 0.0  # The share of molecules that are picked twice.
    helix: tuple[float, float] | None = None  # The rise in Å and the twist in degrees for each subunit.
    helical_priors: bool = True  # Whether the tables of a helix give its tube numbers and angular priors.
    debris: float = 0.0  # The share of picks that show junk of no fixed shape.

    def __post_init__(self) -> None:
        self._check_ranges()
        self._check_helix_options()

    @property
    def needs_scenes(self) -> bool:
        """Whether the images must be cut from patches of micrograph, instead of being made one by one."""
        return bool(self.crowding or self.ice or self.frost or self.debris or self.doubles or self.helix)

    def _check_ranges(self) -> None:
        min_defocus_um, max_defocus_um = self.defocus_um
        min_box, max_box = BOX_RANGE
        # Rounding lets shares pass that add up to 1 but for floating-point error.
        false_share = round(self.junk + self.ice + self.frost, 9)
        share_left_for_debris = round(1 - self.junk - self.ice - self.frost, 9)
        ranges = [
            ("--count", self.count, 1, MAX_COUNT),
            ("--snr", self.snr, 0, math.inf),
            ("--box", self.box, min_box, max_box),
            ("--voxel-size", self.voxel_size_angstrom, 0.01, 1000),
            ("--defocus", min_defocus_um, 0, 20),
            ("--defocus", max_defocus_um, min_defocus_um, 20),
            ("--shift", self.shift_px, 0, max_box),
            ("--contrast-spread", self.contrast_spread, 0, 1),
            ("--junk", self.junk, 0, 1),
            ("--preferred", self.preferred, 0, 1),
            ("--crowding", self.crowding, 0, 1),
            ("--ice", self.ice, 0, 1),
            ("--frost", self.frost, 0, 1),
            ("--junk plus --ice plus --frost", false_share, 0, 1),
            ("--debris", self.debris, 0, share_left_for_debris),
            ("--doubles", self.doubles, 0, 1),
        ]
        if self.helix:
            rise_angstrom, twist_deg = self.helix
            ranges.append(("The rise of --helix", rise_angstrom, 1, 1000))
            ranges.append(("The twist of --helix", twist_deg, -360, 360))
        for option, value, lowest, highest in ranges:
            if value is not None and not lowest <= value <= highest:
                raise OptionError(f"{option} is {value}; give a value from {lowest:,} to {highest:,}.")
        if self.shares is not None and not all(0 < share < math.inf for share in self.shares):
            raise OptionError(f"--shares is {','.join(map(str, self.shares))}; give numbers above 0.")

    def _check_helix_options(self) -> None:
        if not self.helix:
            if not self.helical_priors:
                raise OptionError("--no-helical-priors goes with --helix; give that, or leave it out.")
            return
        single_particle_options = {
            "--crowding": self.crowding,
            "--doubles": self.doubles,
            "--preferred": self.preferred,
        }
        for option, share in single_particle_options.items():
            if share > 0:
                raise OptionError(f"{option} is for single particles; leave out either it or --helix.")


@dataclass(frozen=True)
class Picks:
    """The ground truth of n picks. Junk has a pose too, which means nothing."""

    maps: np.ndarray  # (n,) the number of the map that each pick shows, from 0, or JUNK
    euler_deg: np.ndarray  # (n, 3) rot, tilt, psi
    origins_px: np.ndarray  # (n, 2) x, y. The molecule sits at minus its origin from the centre of the box.
    contrasts: np.ndarray  # (n,) the factor on each pick's signal
    ctf: Ctf | None

    def __len__(self) -> int:
        return len(self.maps)

    def __getitem__(self, rows: slice | np.ndarray) -> "Picks":
        ctf = None if self.ctf is None else self.ctf[rows]
        return Picks(self.maps[rows], self.euler_deg[rows], self.origins_px[rows], self.contrasts[rows], ctf)


def draw_picks(settings: SimulationSettings, map_count: int, rng: np.random.Generator) -> Picks:
    """Draw the map, pose, contrast and CTF of each of `settings.count` independent picks.

    Each property has a random stream of its own, so that changing one option leaves the others alone.
    """
    count = settings.count
    map_rng, junk_rng, pose_rng, preferred_rng, origin_rng, contrast_rng, ctf_rng = rng.spawn(7)
    maps = draw_maps(settings, map_count, count, map_rng)
    is_junk = junk_rng.random(count) < settings.junk
    maps[is_junk] = JUNK

    euler_deg = convert_frames_to_euler(draw_uniform_frames(count, pose_rng))
    is_preferred = preferred_rng.random(count) < settings.preferred
    # Gaussian scatter about two axes gives the tilt a Rayleigh distribution.
    preferred_tilts_deg = preferred_rng.rayleigh(_PREFERRED_SIGMA_DEG, count)
    euler_deg[is_preferred, 1] = preferred_tilts_deg[is_preferred]

    origins_px = origin_rng.normal(0, settings.shift_px, (count, 2))
    contrasts = 1 + settings.contrast_spread * contrast_rng.uniform(-1, 1, count)
    ctf = draw_ctf(count, settings.defocus_um, ctf_rng) if settings.ctf else None
    return Picks(maps, euler_deg, origins_px, contrasts, ctf)


def draw_maps(
    settings: SimulationSettings, map_count: int, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Draw which map, from 0, each of `count` molecules is a copy of, in the settings' shares."""
    if settings.shares is None:
        return rng.integers(map_count, size=count)
    return rng.choice(map_count, count, p=np.divide(settings.shares, sum(settings.shares)))


def draw_ctf(count: int, defocus_um: tuple[float, float], rng: np.random.Generator) -> Ctf:
    """Draw a defocus and an astigmatism for each micrograph, and add each pick's height in the ice."""
    micrographs = np.arange(count) // PICKS_PER_MICROGRAPH
    lowest = [_ANGSTROM_PER_UM * defocus_um[0], 0, 0]
    highest = [_ANGSTROM_PER_UM * defocus_um[1], _MAX_HALF_ASTIGMATISM_ANGSTROM, 180]
    by_micrograph = rng.uniform(lowest, highest, (micrographs[-1] + 1, 3))
    micrograph_defocus_angstrom, half_astigmatism_angstrom, angle_deg = by_micrograph[micrographs].T
    heights_angstrom = rng.uniform(-_MAX_HEIGHT_IN_ICE_ANGSTROM, _MAX_HEIGHT_IN_ICE_ANGSTROM, count)
    defocus_angstrom = micrograph_defocus_angstrom + heights_angstrom
    return Ctf(
        defocus_u_angstrom=defocus_angstrom + half_astigmatism_angstrom,
        defocus_v_angstrom=defocus_angstrom - half_astigmatism_angstrom,
        defocus_angle_deg=angle_deg,
        voltage_kv=np.full(count, VOLTAGE_KV),
        spherical_aberration_mm=np.full(count, SPHERICAL_ABERRATION_MM),
        amplitude_contrast=np.full(count, AMPLITUDE_CONTRAST),
        phase_shift_deg=np.zeros(count),
        b_factor_angstrom2=np.zeros(count),
        scale=np.ones(count),
    )
