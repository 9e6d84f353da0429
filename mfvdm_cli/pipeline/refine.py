"""The stage `refine` for a graph that has images.

The graph is diffused, and its neighbourhoods seed the templates. These are fitted to a sample of the images
by maximum likelihood, the other images are matched to them, and all images get new neighbours. The steps are
those of "Refinement: `refine`" in docs/method.md.
"""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from mfvdm_cli.diffusion.settings import DiffusionSettings
from mfvdm_cli.errors import OptionError
from mfvdm_cli.files.graphs.graph_file import GraphFile
from mfvdm_cli.matching.discovery import add_new_templates
from mfvdm_cli.matching.extend import extend, find_lost_centres
from mfvdm_cli.matching.image_diffusion import convert_to_neighbors, diffuse_images
from mfvdm_cli.matching.link import link
from mfvdm_cli.matching.poses import Matches
from mfvdm_cli.matching.rounds import Start
from mfvdm_cli.matching.sampling import sample_rows
from mfvdm_cli.matching.schedule import MAX_ROUNDS, Schedule
from mfvdm_cli.matching.template_count import estimate_members_needed
from mfvdm_cli.matching.train import find_coarse_components, train
from mfvdm_cli.matching.verdict.judging import judge_picks
from mfvdm_cli.pipeline.diffuse import check_graph_suits_settings, make_diffusion_settings
from mfvdm_cli.preparation.prepared import Prepared
from mfvdm_cli.runtime.context import Runtime
from mfvdm_cli.steerable.pca import Pca
from mfvdm_cli.store.fits import encode_fit, encode_pick_measures, load_matches
from mfvdm_cli.store.graphs import (
    build_graph_file,
    get_search_sample_size,
    load_neighbors,
    load_origins_and_radius,
)
from mfvdm_cli.store.measures import copy_micrograph_measures, correct_as_in_graph


def refine_particles(
    prepared: Prepared,
    initial: GraphFile,
    runtime: Runtime,
    *,
    diffusion: Mapping[str, Any] | None = None,
    rounds: int | None = None,
    skip_diffusion: bool = False,
) -> GraphFile:
    """Refine the first graph with its images, to get better neighbours, angles and origins.

    The result also holds the templates, and each particle's poses and score. `diffusion` holds options as for
    `refine_graph`. With `skip_diffusion`, the first graph seeds the templates as it is.

    `rounds` is the number of rounds of fitting; by default they go on while they help. With 0 rounds the
    graph is diffused once and no templates are fitted, which is the method of Fan and Zhao (2019). That is
    also the default if the diffusion gives no angles.
    """
    check_refine_options(diffusion, rounds, skip_diffusion)
    prepared = correct_as_in_graph(prepared, initial)
    origins_px, radius_px = load_origins_and_radius(prepared, initial)
    image_count = len(prepared.rows)
    settings = _choose_diffusion_settings(diffusion, image_count, is_final=rounds == 0)
    check_graph_suits_settings(initial, settings, runtime)
    stored_settings = initial.settings | {
        "diffusion": None if skip_diffusion else asdict(settings),
        "seed": runtime.seed,
    }
    with runtime.timed("matching"):
        pca = find_coarse_components(prepared, radius_px, origins_px, runtime)
    if rounds == 0 or (rounds is None and not settings.gives_angles):
        return _diffuse_only(prepared, initial, origins_px, pca, settings, stored_settings, runtime)

    training_rows = _choose_training_rows(prepared, initial, pca, runtime)
    start = _make_start(prepared, initial, training_rows, origins_px, radius_px, pca)
    measure_arrays = copy_micrograph_measures(initial)
    del initial  # Its edges take as much memory as those of the refined graph will.
    # Training may move on to a finer working box, so it returns the images too.
    prepared, fit, rounds_done, diffusion_summary = train(
        prepared, start, None if skip_diffusion else settings, rounds, runtime
    )
    del start  # It holds a second set of poses, and the poses of a large set are its peak of memory.
    fit = extend(prepared, fit, fit.other_rows, runtime)
    all_rows = np.arange(image_count)
    fit = find_lost_centres(prepared, fit, all_rows, runtime)
    fit = add_new_templates(prepared, fit, all_rows, len(training_rows), runtime)
    scores, pick_measures = judge_picks(prepared, fit, runtime)
    with runtime.timed("new graph"):
        graph = link(prepared, fit, scores, settings.neighbors, runtime)

    extras = _encode_diffusion_summary(prepared, diffusion_summary, training_rows)
    extras |= encode_fit(prepared, fit, runtime.map) | measure_arrays
    extras |= encode_pick_measures(prepared, pick_measures)
    stored_settings |= {
        "rounds": rounds_done,
        "templates": fit.count,
        "filament": fit.filament,
        "matching_box": prepared.box,
        "diameter_angstrom": 2 * fit.radius_px * prepared.pixel_size_angstrom,
        "noise_exponent": fit.noise_exponent,
    }
    return build_graph_file(prepared, graph, fit.matches.origins_px, stored_settings, scores, extras)


def check_refine_options(
    diffusion: Mapping[str, Any] | None, rounds: int | None, skip_diffusion: bool
) -> None:
    """Refuse options of `refine_particles` that are out of range or contradict each other."""
    # The checks do not depend on the number of images, so a usual number stands in for it.
    settings = _choose_diffusion_settings(diffusion, Schedule.training_images, is_final=False)
    if rounds and not settings.gives_angles:
        raise OptionError("Plain diffusion maps give no angles to match with; leave out --rounds.")
    if rounds is not None and not 0 <= rounds <= MAX_ROUNDS:
        raise OptionError(f"--rounds is {rounds}; give a value from 0 to {MAX_ROUNDS}.")
    if rounds == 0 and skip_diffusion:
        raise OptionError("--rounds 0 with --skip-diffusion leaves nothing to do; leave one out.")


def _choose_diffusion_settings(
    options: Mapping[str, Any] | None, image_count: int, *, is_final: bool
) -> DiffusionSettings:
    """Complete the user's options with defaults for a graph of so many images.

    Seeding the templates needs only a rough repair of the graph. If the diffused graph is the final result,
    it is worth several times the work. A small set gets fewer eigenvectors, and uses fewer of its edges.
    """
    if is_final:
        k_max = 12
        max_eigenvectors = np.clip(image_count / 80, 40, 120)
        diffusion_time = 1.0
        most_edges = 50
    else:
        k_max = 8
        max_eigenvectors = 24
        diffusion_time = 2.0
        most_edges = 25
    return make_diffusion_settings(
        options,
        k_max=k_max,
        eigenvectors=int(np.clip(image_count / 10, 4, max_eigenvectors)),
        time=diffusion_time,
        input_neighbors=int(np.clip(image_count / 60, 10, most_edges)),
        tolerance=0.2,
    )


def _diffuse_only(
    prepared: Prepared,
    initial: GraphFile,
    origins_px: np.ndarray,
    pca: Pca,
    settings: DiffusionSettings,
    stored_settings: dict[str, Any],
    runtime: Runtime,
) -> GraphFile:
    """Diffuse the graph of all images once, by Algorithm 1 of the paper, and fit no templates."""
    diffused = diffuse_images(
        load_neighbors(prepared, initial), prepared.spectra, origins_px, pca, settings, runtime
    )
    extras = diffused.summary | {"consistency": prepared.for_every_row(diffused.consistency)}
    extras |= copy_micrograph_measures(initial)
    stored_settings = stored_settings | {"rounds": 0, "templates": 0}
    graph = convert_to_neighbors(diffused.graph)
    return build_graph_file(prepared, graph, origins_px, stored_settings, extras=extras)


def _choose_training_rows(prepared: Prepared, initial: GraphFile, pca: Pca, runtime: Runtime) -> np.ndarray:
    """Choose the usable images to train on. If the first graph was searched in a sample, take that one."""
    image_count = len(prepared.rows)
    size = get_search_sample_size(initial, image_count)
    if size is None:
        size = runtime.schedule.training_count(image_count, estimate_members_needed(pca))
    return sample_rows(prepared.copies, size)


def _make_start(
    prepared: Prepared,
    initial: GraphFile,
    training_rows: np.ndarray,
    origins_px: np.ndarray,
    radius_px: float,
    pca: Pca,
) -> Start:
    """Collect what training starts from: the first graph's poses if it has any, and its edges."""
    poses = load_matches(prepared, initial)
    if poses is None:
        matches = Matches.unknown(origins_px)
        template_count = 0
    else:
        matches, template_count = poses
    graph = load_neighbors(prepared, initial, among=training_rows)
    return Start(matches, template_count, radius_px, training_rows, graph, pca)


def _encode_diffusion_summary(
    prepared: Prepared, summary: dict[str, np.ndarray], training_rows: np.ndarray
) -> dict[str, np.ndarray]:
    """Turn the diffusion's eigenvalues and each image's consistency into arrays of the graph file.

    Only the training images took part in the diffusion, so the consistency of the other images is NaN.
    """
    arrays = {key: values for key, values in summary.items() if key.startswith("spectrum_")}
    consistency = np.full(len(prepared.rows), np.nan, np.float32)
    consistency[training_rows] = summary.get("consistency", np.nan)
    arrays["consistency"] = prepared.for_every_row(consistency)
    return arrays
