"""`average --per-particle`, which denoises each image by averaging it with its aligned neighbours."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from mfvdm_cli.classes.denoising import Denoiser, fit_denoiser, plan_denoising_tasks
from mfvdm_cli.files.atomic import write_whole_files
from mfvdm_cli.files.formats.mrc import write_stack
from mfvdm_cli.files.graphs.graph_file import GraphFile
from mfvdm_cli.files.relion.class2d import write_denoised_star
from mfvdm_cli.imaging.noise import mask_particles
from mfvdm_cli.imaging.resample import resample
from mfvdm_cli.pipeline.average import check_average_options, require_angles
from mfvdm_cli.preparation.prepared import Prepared
from mfvdm_cli.runtime.context import Runtime
from mfvdm_cli.steerable.search import Neighbors
from mfvdm_cli.store.graphs import load_neighbors, load_origins_and_radius
from mfvdm_cli.store.measures import correct_as_in_graph

STACK = "denoised.mrcs"
TABLE = "denoised.star"
DENOISED_FILES = (STACK, TABLE)

# The images are expanded on a disc of so many particle radii, since whitening and the CTF spread the signal.
_DISC_RADII = 1.3
# At most so many Fourier-Bessel coefficients are kept of each image. Those of all images are held in memory.
_MAX_COMPONENTS = 1200
# A batch of averages has at most so many pixels, and at most so many images.
_MAX_BATCH_PIXELS = 2**22
_MAX_BATCH_IMAGES = 256


def per_particle_averages(
    prepared: Prepared, graph_file: GraphFile, runtime: Runtime, *, box: int | None = None
) -> Iterator[np.ndarray]:
    """Average each particle with its neighbours in the graph, and yield the averages in batches.

    A batch is (b, box, box) float32, where `box` is by default the input's. Together the batches have one
    average for each particle, in the input's order. Each is centred, and keeps its particle's orientation. An
    image that was set aside gives zeros.
    """
    check_average_options(prepared.particles, classes=None, box=box)
    require_angles(graph_file)
    prepared = correct_as_in_graph(prepared, graph_file)
    box = box or prepared.particles.box
    graph = load_neighbors(prepared, graph_file)
    origins_px, radius_px = load_origins_and_radius(prepared, graph_file)
    basis = prepared.basis(_DISC_RADII * radius_px)
    denoiser = fit_denoiser(basis, prepared.spectra, graph, origins_px, _MAX_COMPONENTS, runtime.map)

    usable_count = len(prepared.rows)
    batch_size = int(np.clip(_MAX_BATCH_PIXELS // box**2, 1, _MAX_BATCH_IMAGES))
    tasks = plan_denoising_tasks(graph, np.arange(usable_count), batch_size)
    compute = partial(_compute_averages, denoiser, prepared.conditioning.to_signal, radius_px, box)
    first_row = 0
    for (indices, _), averages in zip(tasks, runtime.map(compute, tasks, "Averaging"), strict=True):
        # A batch also covers the rows that were set aside among its images, and the last those after them.
        input_rows = prepared.rows[indices]
        is_last_batch = indices[-1] == usable_count - 1
        end_row = prepared.particles.count if is_last_batch else input_rows[-1] + 1
        batch = np.zeros((end_row - first_row, box, box), np.float32)
        batch[input_rows - first_row] = averages
        first_row = end_row
        yield batch


def write_per_particle(
    folder: Path, prepared: Prepared, graph_file: GraphFile, runtime: Runtime, *, box: int | None = None
) -> None:
    """Write the `per_particle_averages` and their STAR table into `folder`. Both appear, or neither does."""
    particles = prepared.particles
    box = box or particles.box
    pixel_size_angstrom = prepared.conditioning.width_angstrom / box
    with runtime.timed("averages"), write_whole_files(folder) as staging:
        batches = per_particle_averages(prepared, graph_file, runtime, box=box)
        write_stack(staging / STACK, batches, particles.count, box, pixel_size_angstrom)
        origins_angstrom = np.zeros((particles.count, 2), np.float32)  # The averages are already centred.
        write_denoised_star(
            staging / TABLE, particles, Path(folder) / STACK, box, pixel_size_angstrom, origins_angstrom
        )


def _compute_averages(
    denoiser: Denoiser, to_signal: np.ndarray, radius_px: float, box: int, task: tuple[np.ndarray, Neighbors]
) -> np.ndarray:
    """Compute the masked (b, box, box) averages for a task, which is b images and their neighbours.

    `to_signal` has a factor for each Fourier ring, which undoes the weighting of the prepared images.
    """
    basis = denoiser.basis
    factors = basis.disc.from_rings(to_signal)[: len(basis.functions)]
    spectra = basis.evaluate(denoiser.averages(task)) * factors
    return resample(mask_particles(basis.disc.images(spectra), radius_px), box)
