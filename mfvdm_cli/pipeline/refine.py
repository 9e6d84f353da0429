"""Refining a graph with its images: train a fit from it, extend that to all images, and link them anew."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from mfvdm_cli.diffusion.settings import DiffusionSettings
from mfvdm_cli.errors import OptionError
from mfvdm_cli.files.graphs.graph_file import GraphFile
from mfvdm_cli.matching.extend import extend
from mfvdm_cli.matching.image_diffusion import as_neighbors, diffuse_images
from mfvdm_cli.matching.link import link
from mfvdm_cli.matching.poses import Matches
from mfvdm_cli.matching.rare import with_rare_molecules
from mfvdm_cli.matching.rounds import Start
from mfvdm_cli.matching.sampling import sample_rows
from mfvdm_cli.matching.schedule import MAX_ROUNDS, Schedule
from mfvdm_cli.matching.template_count import members_needed
from mfvdm_cli.matching.train import coarse_components, train
from mfvdm_cli.pipeline.diffuse import check_usable, diffusion_settings
from mfvdm_cli.preparation.prepared import Prepared
from mfvdm_cli.runtime.context import Runtime
from mfvdm_cli.store.fits import fit_arrays, saved_matches
from mfvdm_cli.store.graphs import graph_file_of, linked_sample, usable_graph, usable_origins


def image_diffusion(
    options: Mapping[str, Any] | None, count: int, is_final: bool = False
) -> DiffusionSettings:
    """The user's settings, over defaults for `count` images: small sets get a sparser graph.

    Seeds need only a rough repair. A graph that is the final result is worth three times the work.
    """
    return diffusion_settings(
        options,
        k_max=12 if is_final else 8,
        eigenvectors=int(np.clip(count / 10, 4, np.clip(is_final * count / 80, 40, 120))),
        time=1.0 if is_final else 2.0,
        input_neighbors=int(np.clip(count / 60, 10, 50)),
        tolerance=0.2,
    )


def refine_particles(
    prepared: Prepared,
    initial: GraphFile,
    runtime: Runtime,
    *,
    diffusion: Mapping[str, Any] | None = None,
    rounds: int | None = None,
    skip_diffusion: bool = False,
) -> GraphFile:
    """Better neighbours, angles and origins, a score for each particle, and templates and poses.

    `diffusion` holds options as for `diffusion_settings`. With `rounds` 0 the graph is diffused once and the
    images are not matched again, which is the paper's method; so it is by default if there are no angles.
    """
    check_refine_options(diffusion, rounds, skip_diffusion)
    (origins_px, radius_px) = usable_origins(prepared, initial)
    n = len(prepared.rows)
    settings = image_diffusion(diffusion, n, rounds == 0)
    check_usable(initial, settings, runtime)
    record = initial.settings | {
        "diffusion": None if skip_diffusion else asdict(settings),
        "seed": runtime.seed,
    }
    with runtime.timed("matching"):
        pca = coarse_components(prepared, radius_px, origins_px, runtime)
    if rounds == 0 or (rounds is None and not settings.gives_angles):
        diffused = diffuse_images(
            usable_graph(prepared, initial), prepared.spectra, origins_px, pca, settings, runtime
        )
        extras = diffused.summary | {"consistency": prepared.for_every_row(diffused.consistency)}
        record |= {"rounds": 0, "templates": 0}
        return graph_file_of(prepared, as_neighbors(diffused.graph), origins_px, record, None, extras)

    size = linked_sample(initial, n) or runtime.schedule.training_count(n, members_needed(pca))
    rows = sample_rows(prepared.copies, size)
    given = saved_matches(prepared, initial)
    start = Start(
        *(given or (Matches.unknown(origins_px), 0)),
        radius_px,
        rows,
        usable_graph(prepared, initial, rows),
        pca,
    )
    prepared, fit, rounds, summary = train(
        prepared, start, None if skip_diffusion else settings, rounds, runtime
    )
    del given, start  # The poses of a large set are its peak of memory.
    fit = extend(prepared, fit, fit.other_rows, runtime)
    fit = with_rare_molecules(prepared, fit, np.arange(n), len(rows), runtime)
    with runtime.timed("new graph"):
        graph = link(prepared, fit, settings.neighbors, runtime)

    consistency = np.full(n, np.nan, np.float32)
    consistency[rows] = summary.get("consistency", np.nan)
    extras = {key: value for key, value in summary.items() if key.startswith("spectrum_")}
    extras |= {"consistency": prepared.for_every_row(consistency)} | fit_arrays(prepared, fit, runtime.map)
    record |= {
        "rounds": rounds,
        "templates": fit.count,
        "filament": fit.filament,
        "matching_box": prepared.box,
        "diameter_angstrom": 2 * fit.radius_px * prepared.pixel_size_angstrom,
        "noise_exponent": fit.noise_exponent,
    }
    return graph_file_of(prepared, graph, fit.matches.origins_px, record, fit.scores(runtime.map), extras)


def check_refine_options(
    diffusion: Mapping[str, Any] | None, rounds: int | None, skip_diffusion: bool
) -> None:
    if not image_diffusion(diffusion, Schedule.training_images).gives_angles and rounds:
        raise OptionError("Plain diffusion maps give no angles to match with; leave out --rounds.")
    if rounds is not None and not 0 <= rounds <= MAX_ROUNDS:
        raise OptionError(f"--rounds is {rounds}; give a value from 0 to {MAX_ROUNDS}.")
    if rounds == 0 and skip_diffusion:
        raise OptionError("--rounds 0 with --skip-diffusion leaves nothing to do; leave one out.")
