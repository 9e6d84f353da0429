"""Drawing a whole random specimen, and cutting its picks from micrographs."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import count
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.spatial import KDTree

from mfvdm_cli.imaging.ctf import Ctf
from mfvdm_cli.imaging.fourier import compute_pixel_radii
from mfvdm_cli.imaging.geometry import draw_uniform_frames
from mfvdm_cli.simulation.beads import Beads
from mfvdm_cli.simulation.population.conditions import Conditions, draw_conditions, draw_name
from mfvdm_cli.simulation.population.exposure import Camera
from mfvdm_cli.simulation.population.junk import JUNK_KINDS, draw_junk_pieces
from mfvdm_cli.simulation.population.layout import (
    Sites,
    Species,
    add_projection,
    draw_flat_views,
    draw_view_distribution,
    fill_micrograph,
    scatter_places,
)
from mfvdm_cli.simulation.population.molecules import (
    SHARES_BY_SHAPE,
    draw_filament,
    draw_molecule,
    repeat_along_helix,
)
from mfvdm_cli.simulation.population.motions import SHARES_BY_MOTION, draw_conformations
from mfvdm_cli.simulation.population.pickers import make_blob_template, pick_by_templates, pick_carelessly
from mfvdm_cli.simulation.population.solids import draw_log_uniform

# The name of the kind of a pick that holds nothing.
BARE_ICE = "bare_ice"
# A micrograph is so many boxes wide, and a filament, rod or edge is so many long.
_MICROGRAPH_BOXES = 10
_LONG_BODY_BOXES = 6
# Bodies get at most one bead in a cube of this side.
_BEAD_SPACING_PX = 0.9
# The signal is calibrated on so many views, and a template picker uses so many.
_CALIBRATION_VIEWS = 16
# A pick shows the nearest object if its centre is within this many of the molecule's diameters.
_REACH_IN_DIAMETERS = 0.5
# The images are normalised by the pixels beyond this many box widths from their middle.
_BACKGROUND_RADIUS = 0.4
# These numbers join the seed, so that the specimen and each micrograph have random streams of their own.
_SPECIMEN_STREAM = 5
_MICROGRAPH_STREAM = 6


class PickedMicrograph(NamedTuple):
    """The n picks of one micrograph, and their truth."""

    images: np.ndarray  # (n, box, box) float32
    coordinates_px: np.ndarray  # (n, 2) int x, y
    ctf: Ctf | None  # One row, which holds for all picks.
    species: np.ndarray  # (n,) numbers in `RandomSpecimen.species`, or -1 for bare ice.
    frames: np.ndarray  # (n, 3, 3)
    origins_px: np.ndarray  # (n, 2) The object lies at minus its origin from the middle of the box.


@dataclass(frozen=True)
class RandomSpecimen:
    """Molecules and junk, and the camera and the picker that turn them into picks."""

    species: list[Species]  # The molecules come first.
    molecule_count: int  # How many of the species are molecules.
    camera: Camera
    picker_templates: np.ndarray | None  # (t, box, box), or None for a careless picker.
    description: str
    seed: int

    def pick_micrographs(self) -> Iterator[PickedMicrograph]:
        """Make and pick micrographs until they hold as many picks as the conditions ask for."""
        missing_count = self.camera.conditions.count
        for number in count():
            picked = self._pick_micrograph(
                np.random.default_rng([self.seed, _MICROGRAPH_STREAM, number]), missing_count
            )
            missing_count -= len(picked.images)
            if len(picked.images):
                yield picked
            if not missing_count:
                return

    def _pick_micrograph(self, rng: np.random.Generator, most_picks: int) -> PickedMicrograph:
        conditions = self.camera.conditions
        box = conditions.box
        side_px = 4 * fft.next_fast_len(_MICROGRAPH_BOXES * box // 4, real=True)
        spacing_px = conditions.spacing_in_diameters * self.camera.diameter_px
        places_px = scatter_places(side_px, spacing_px, conditions.coverage * rng.uniform(0.6, 1.4), rng)
        projection, sites = fill_micrograph(self.species, places_px, side_px, conditions.contrast_spread, rng)
        ctf = self.camera.draw_ctf(rng)
        micrograph = self.camera.expose(projection, ctf, rng)

        aims_px = rng.permutation(self._aim_picks(micrograph, sites, rng))[:most_picks] % side_px
        # A picker that searches the micrograph makes errors of its own, and gets fewer on top of them.
        scatter_px = conditions.scatter_in_boxes * box * (1 if self.picker_templates is None else 0.4)
        coordinates_px = np.rint(aims_px + rng.normal(0, scatter_px, aims_px.shape)).astype(int) % side_px
        windows = (coordinates_px[:, :, None] + np.arange(box) - box // 2) % side_px
        images = micrograph[windows[:, 1, :, None], windows[:, 0, None, :]]
        backgrounds = images[:, compute_pixel_radii(box) > _BACKGROUND_RADIUS * box]
        images = (images - backgrounds.mean(axis=1)[:, None, None]) / backgrounds.std(axis=1)[:, None, None]

        # The tree gives the number after the last site where none is within reach, so bare ice goes there.
        tree = KDTree(sites.positions_px % side_px, boxsize=side_px)
        nearest = tree.query(aims_px, distance_upper_bound=_REACH_IN_DIAMETERS * self.camera.diameter_px)[1]
        species = np.append(sites.species, -1)[nearest]
        frames = np.concatenate([sites.frames, np.eye(3)[None]])[nearest]
        offsets_px = coordinates_px - np.vstack([sites.positions_px, [0, 0]])[nearest]
        origins_px = np.where(species[:, None] < 0, 0, (offsets_px + side_px / 2) % side_px - side_px / 2)
        return PickedMicrograph(images, coordinates_px, ctf, species, frames, origins_px)

    def _aim_picks(self, micrograph: np.ndarray, sites: Sites, rng: np.random.Generator) -> np.ndarray:
        """Return the (n, 2) places that the picker means to pick."""
        empty_share = self.camera.conditions.empty_share
        diameter_px = self.camera.diameter_px
        if self.picker_templates is None:
            return pick_carelessly(sites.positions_px, empty_share, diameter_px, len(micrograph), rng)
        pick_count = round(0.85 * len(sites.species) / (1 - empty_share))
        return pick_by_templates(micrograph, self.picker_templates, pick_count, diameter_px)


def draw_specimen(
    seed: int, models: Sequence[Beads] = (), pick_count: int | None = None, box: int | None = None
) -> RandomSpecimen:
    """Draw the specimen of this seed, whose molecules may be built from atomic `models`.

    The number of picks and the box are drawn too, unless they are given.
    """
    rng = np.random.default_rng([seed, _SPECIMEN_STREAM])
    conditions = draw_conditions(rng)
    conditions = replace(conditions, count=pick_count or conditions.count, box=box or conditions.box)
    shape = draw_name(SHARES_BY_SHAPE, rng)
    if shape == "filament":
        conditions = replace(
            conditions, picker="careless", junk_share=conditions.junk_share / 3, coverage=0.5
        )
        molecule, molecules, camera = _draw_filament_species(models, conditions, rng)
    else:
        molecule, molecules, camera = _draw_particle_species(shape, models, conditions, rng)

    junk = []
    for kind, share in conditions.junk_shares.items() if conditions.junk_share else ():
        junk.append(_draw_junk_species(kind, share * conditions.junk_share, molecule, camera, rng))

    projections = _project_views(molecules[0], conditions.box, rng)
    camera = camera.calibrated(projections, rng)
    templates = None
    if conditions.picker == "blob":
        templates = make_blob_template(camera.diameter_px * rng.uniform(0.5, 1.1), conditions.box)
    elif conditions.picker == "template":
        templates = np.array([camera.show(projection, camera.draw_ctf(rng)) for projection in projections])

    all_species = molecules + junk
    contents = ", ".join(f"{species.share:.0%} {species.name}" for species in all_species)
    description = (
        f"{contents}; {camera.diameter_px * camera.pixel_size_angstrom:.0f} Å across, with a signal of "
        f"{conditions.signal_nats:.0f} nats; a {conditions.picker} picker"
    )
    return RandomSpecimen(all_species, len(molecules), camera, templates, description, seed)


def _make_camera(conditions: Conditions, diameter_angstrom: float) -> Camera:
    pixel_size_angstrom = round(diameter_angstrom * conditions.box_in_diameters / conditions.box, 3)
    return Camera(conditions, pixel_size_angstrom, diameter_angstrom / pixel_size_angstrom)


def _draw_particle_species(
    shape: str, models: Sequence[Beads], conditions: Conditions, rng: np.random.Generator
) -> tuple[Beads, list[Species], Camera]:
    """Draw one to three molecules. Returns the first one's body in Å, their species, and a camera."""
    bodies = [draw_molecule(shape, models, rng)]
    shapes = [shape]
    for _ in range(rng.choice(3, p=[0.72, 0.23, 0.05])):
        shapes.append(str(rng.choice(["complex", "complex", "ring", "cage"])))
        other = draw_molecule(shapes[-1], models, rng)
        bodies.append(other.scaled(bodies[0].radius * rng.uniform(0.55, 1.15) / other.radius))
    shares = np.array([1.0, *(draw_log_uniform(0.04, 0.9, rng) for _ in bodies[1:])])
    shares *= (1 - conditions.junk_share) / shares.sum()

    spacing_angstrom = _BEAD_SPACING_PX * _make_camera(conditions, 2 * bodies[0].radius).pixel_size_angstrom
    bodies = [body.coarsened(spacing_angstrom) for body in bodies]
    motions = [draw_name(SHARES_BY_MOTION, rng) for _ in bodies]
    conformations = [
        draw_conformations(body, motion, spacing_angstrom, rng)
        for body, motion in zip(bodies, motions, strict=True)
    ]
    # The box is chosen only now, since a belt makes the molecule wider.
    camera = _make_camera(conditions, 2 * conformations[0][0].radius)
    all_species = []
    for own_shape, share, motion, own_bodies in zip(shapes, shares, motions, conformations, strict=True):
        views_name, views = draw_view_distribution(rng)
        name = f"{own_shape} ({motion}, {views_name} views)"
        all_species.append(Species(name, share, _convert_to_pixels(own_bodies, camera), views, np.zeros(1)))
    return bodies[0], all_species, camera


def _draw_filament_species(
    models: Sequence[Beads], conditions: Conditions, rng: np.random.Generator
) -> tuple[Beads, list[Species], Camera]:
    """Draw a filament. Returns a short piece of it in Å, its species, and a camera for it."""
    subunit, rise_angstrom, twist_deg = draw_filament(models, rng)
    width_angstrom = 2 * float(np.quantile(np.hypot(*subunit.positions[:, :2].T), 0.99))
    camera = _make_camera(conditions, width_angstrom * rng.uniform(1.1, 2))
    subunit = subunit.coarsened(_BEAD_SPACING_PX * camera.pixel_size_angstrom)
    length_px = _LONG_BODY_BOXES * conditions.box
    filament = repeat_along_helix(subunit, rise_angstrom, twist_deg, length_px * camera.pixel_size_angstrom)
    sites_px = _space_sites(conditions.box, rng.uniform(0.15, 0.9))
    species = Species(
        "filament",
        1 - conditions.junk_share,
        _convert_to_pixels([filament], camera),
        draw_flat_views,
        sites_px,
    )
    return repeat_along_helix(subunit, rise_angstrom, twist_deg, width_angstrom).placed(), [species], camera


def _draw_junk_species(
    kind: str, share: float, molecule: Beads, camera: Camera, rng: np.random.Generator
) -> Species:
    box = camera.conditions.box
    spacing_angstrom = _BEAD_SPACING_PX * camera.pixel_size_angstrom
    length_angstrom = _LONG_BODY_BOXES * box * camera.pixel_size_angstrom
    pieces = _convert_to_pixels(
        draw_junk_pieces(kind, molecule, spacing_angstrom, length_angstrom, rng), camera
    )
    if not JUNK_KINDS[kind].is_long:
        return Species(kind, share, pieces, draw_uniform_frames, np.zeros(1))
    return Species(kind, share, pieces, partial(draw_flat_views, rolls=False), _space_sites(box, 0.45))


def _space_sites(box: int, step_in_boxes: float) -> np.ndarray:
    """Return the positions in pixels at which a long body is picked, which keep a box away from its ends."""
    reach_in_boxes = _LONG_BODY_BOXES / 2 - 0.7
    return box * np.arange(-reach_in_boxes, reach_in_boxes, step_in_boxes)


def _convert_to_pixels(bodies: Sequence[Beads], camera: Camera) -> list[Beads]:
    return [
        Beads(
            (body.positions / camera.pixel_size_angstrom).astype(np.float32), body.masses.astype(np.float32)
        )
        for body in bodies
    ]


def _project_views(species: Species, box: int, rng: np.random.Generator) -> np.ndarray:
    """Project a species in some of its usual views, as (views, box, box)."""
    body = species.bodies[0]
    # A filament would wrap round the box, so only its middle is taken.
    body = body[np.abs(body.positions[:, 2]) < 0.45 * box]
    projections = np.zeros((_CALIBRATION_VIEWS, box, box), np.float32)
    for frame, projection in zip(species.views(_CALIBRATION_VIEWS, rng), projections, strict=True):
        add_projection(body, frame, np.full(2, box // 2), 1.0, projection)
    return projections
