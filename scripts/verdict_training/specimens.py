"""The specimens that the verdict is trained on, and the truth about their picks."""

from collections.abc import Sequence
from pathlib import Path

import mrcfile
import numpy as np
import starfile

from mfvdm_cli.pipeline.simulate import SimulationSettings, simulate
from mfvdm_cli.pipeline.simulate_random import simulate_random_specimen
from mfvdm_cli.runtime.context import Runtime
from mfvdm_cli.simulation.beads import Beads
from mfvdm_cli.simulation.population.junk import JUNK_KINDS
from mfvdm_cli.simulation.population.molecules import draw_molecule
from mfvdm_cli.simulation.population.solids import draw_log_uniform
from mfvdm_cli.simulation.population.specimens import BARE_ICE
from mfvdm_cli.volume.atoms import Atoms

# One specimen in so many is made by plain `simulate`, as people make them to try a program out: one map in
# white noise, with no neighbours, and often with no CTF or no junk.
_PLAIN_EVERY = 8


def simulate_specimen(models: Sequence[Beads], folder: Path, runtime: Runtime) -> Path:
    """Simulate the specimen of the runtime's seed into `folder`, and return the path of its picks."""
    if runtime.seed % _PLAIN_EVERY:
        return simulate_random_specimen(models, folder, runtime, overwrite=True)
    rng = np.random.default_rng(runtime.seed)
    settings = _draw_plain_settings(rng)
    folder.mkdir(parents=True, exist_ok=True)
    maps = [folder / f"map{number}.mrc" for number in range(rng.choice([1, 1, 1, 2]))]
    for path in maps:
        body = draw_molecule(rng.choice(["model", "complex", "ring", "smooth", "smooth"]), models, rng)
        # The maps of a mixture get one voxel size, and the molecules are scaled to fit it.
        voxel_size_angstrom = 250 / settings.box
        body = body.scaled(250 * rng.uniform(0.25, 0.4) / body.radius)
        density = Atoms(body.positions, body.masses).density(settings.box, voxel_size_angstrom)
        mrcfile.write(path, density, voxel_size=voxel_size_angstrom, overwrite=True)
    return simulate(maps, folder, settings, runtime, overwrite=True)


def read_truth(folder: Path, seed: int) -> np.ndarray:
    """Read what each pick of this seed's specimen really holds, as (n,) names from `CATEGORIES`."""
    rows = starfile.read(folder / "particles.star")["particles"]
    if seed % _PLAIN_EVERY:
        categories = {name: kind.reason for name, kind in JUNK_KINDS.items()}
        categories |= {"molecule": "particle", BARE_ICE: "empty"}
        return rows["mfvdmTrueKind"].map(categories).to_numpy(str)
    is_pure_noise = _draw_plain_settings(np.random.default_rng(seed)).snr == 0
    if is_pure_noise:
        return np.full(len(rows), "empty")
    return np.where(rows["mfvdmTrueJunk"] > 0, "other", "particle")


def read_species(folder: Path) -> np.ndarray:
    """Read the (n,) number of the molecule that each pick shows, from 1."""
    return starfile.read(folder / "particles.star")["particles"]["mfvdmTrueMap"].to_numpy()


def _draw_plain_settings(rng: np.random.Generator) -> SimulationSettings:
    box = int(rng.choice([24, 32, 32, 48, 64]))
    # The signal of a whole image lies between 10 and 1,000 nats, unless it is all or nothing.
    snr = rng.choice([0, np.inf, 2 * draw_log_uniform(10, 1000, rng) / box**2], p=[0.1, 0.04, 0.86])
    junk, frost, debris, ice = rng.uniform(0.05, 0.24, 4) * (rng.random(4) < [0.35, 0.15, 0.15, 0.15])
    return SimulationSettings(
        count=round(draw_log_uniform(30, 5000, rng)),
        snr=float(snr),
        box=box,
        ctf=rng.random() < 0.6,
        shift_px=rng.choice([0, 0.05]) * box * rng.random(),
        colored_noise=rng.random() < 0.3,
        contrast_spread=rng.choice([0, 0.3]) * rng.random(),
        preferred=rng.choice([0, 0, 0.9]) * rng.random(),
        crowding=rng.choice([0, 0, 0, 0.7]) * rng.random(),
        junk=junk,
        frost=frost,
        debris=debris,
        ice=ice,
    )
