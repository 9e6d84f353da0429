"""From a graph and its images to the average around every particle."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from mfvdm_cli.classes.denoising import Denoiser, denoising_tasks, fit_denoiser
from mfvdm_cli.files.atomic import whole_files
from mfvdm_cli.files.formats.mrc import write_stack
from mfvdm_cli.files.graphs.graph_file import GraphFile
from mfvdm_cli.files.relion.class2d import write_denoised_star
from mfvdm_cli.imaging.noise import masked
from mfvdm_cli.imaging.resample import resample
from mfvdm_cli.pipeline.average import check_average_options, require_angles
from mfvdm_cli.pipeline.prepare import Prepared
from mfvdm_cli.runtime.context import Runtime
from mfvdm_cli.steerable.search import Neighbors
from mfvdm_cli.store.graphs import usable_graph, usable_origins

DENOISED_FILES = STACK, TABLE = "denoised.mrcs", "denoised.star"
_MOST_COMPONENTS = 1200
_BATCH_PIXELS = 2**22


def _averages(
    denoiser: Denoiser, to_signal: np.ndarray, radius_px: float, box: int, task: tuple[np.ndarray, Neighbors]
) -> np.ndarray:
    basis = denoiser.basis
    spectra = (
        basis.evaluate(denoiser.averages(task)) * basis.disc.from_rings(to_signal)[: len(basis.functions)]
    )
    return resample(masked(basis.disc.images(spectra), radius_px), box)


def per_particle_averages(
    prepared: Prepared, graph_file: GraphFile, runtime: Runtime, *, box: int | None = None
) -> Iterator[np.ndarray]:
    """Batches (m, box, box) of centred averages, one for each particle in input order and in its orientation.

    An image that was set aside gives zeros.
    """
    check_average_options(prepared.particles, None, box)
    require_angles(graph_file)
    box = box or prepared.particles.box
    graph = usable_graph(prepared, graph_file)
    (origins_px, radius_px) = usable_origins(prepared, graph_file)
    # A wider disc than the particle's, since whitening and the CTF spread it.
    denoiser = fit_denoiser(
        prepared.basis(1.3 * radius_px), prepared.spectra, graph, origins_px, _MOST_COMPONENTS, runtime.map
    )
    tasks = denoising_tasks(
        graph, np.arange(len(prepared.rows)), int(np.clip(_BATCH_PIXELS // box**2, 1, 256))
    )
    work = partial(_averages, denoiser, prepared.conditioning.to_signal, radius_px, box)
    done = 0
    for (rows, _), images in zip(tasks, runtime.map(work, tasks, "Averaging"), strict=True):
        places = prepared.rows[rows] - done
        count = prepared.particles.count - done if rows[-1] == len(prepared.rows) - 1 else places[-1] + 1
        batch = np.zeros((count, box, box), np.float32)
        batch[places] = images
        done += count
        yield batch


def write_per_particle(
    folder: Path, prepared: Prepared, graph_file: GraphFile, runtime: Runtime, *, box: int | None = None
) -> None:
    """Write the averages and their table, both or neither."""
    particles = prepared.particles
    box = box or particles.box
    pixel_size_angstrom = prepared.conditioning.width_angstrom / box
    with runtime.timed("averages"), whole_files(folder) as staging:
        batches = per_particle_averages(prepared, graph_file, runtime, box=box)
        write_stack(staging / STACK, batches, particles.count, box, pixel_size_angstrom)
        centred = np.zeros((particles.count, 2), np.float32)
        write_denoised_star(
            staging / TABLE, particles, Path(folder) / STACK, box, pixel_size_angstrom, centred
        )
