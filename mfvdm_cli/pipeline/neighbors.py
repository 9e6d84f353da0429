"""The stage `neighbors`, which links each image to those that look most like it at any rotation.

Its steps are those of "The first graph: `neighbors`" in docs/method.md.
"""

from mfvdm_cli.diffusion.settings import MAX_NEIGHBORS
from mfvdm_cli.errors import OptionError
from mfvdm_cli.files.graphs.graph_file import GraphFile
from mfvdm_cli.matching.fit import Fit
from mfvdm_cli.matching.link import FEATURES, find_likeliest_partners, link_with_sample
from mfvdm_cli.matching.template_count import estimate_members_needed
from mfvdm_cli.matching.train import find_coarse_components, train_coarse
from mfvdm_cli.pipeline.calibrate import calibrate, check_magnification
from mfvdm_cli.preparation.prepared import Prepared
from mfvdm_cli.runtime.context import Runtime
from mfvdm_cli.steerable.pca import find_principal_components
from mfvdm_cli.store.fits import encode_poses
from mfvdm_cli.store.graphs import build_graph_file
from mfvdm_cli.store.measures import encode_micrograph_measures


def check_neighbor_options(neighbors: int, features: str) -> None:
    """Refuse values of `--neighbors` and `--features` that `find_neighbors` cannot use."""
    if not 1 <= neighbors <= MAX_NEIGHBORS:
        raise OptionError(f"--neighbors is {neighbors}; give a value from 1 to {MAX_NEIGHBORS}.")
    if features not in FEATURES:
        raise OptionError(f"--features is {features!r}; choose from {', '.join(FEATURES)}.")


def find_neighbors(
    prepared: Prepared,
    runtime: Runtime,
    *,
    neighbors: int = 50,
    features: str = "likelihood",
    exact: bool = False,
) -> GraphFile:
    """Centre the images, and build the first graph from the `neighbors` most similar images of each.

    Pairs are scored on their steerable PCA coefficients, at their best rotation and mirror. With `features`
    set to "bispectrum", rotation-invariant features narrow the candidates first. With `exact`, every pair is
    compared, however large the set. The graph also holds the poses that centred the images, from which
    `refine_particles` goes on.
    """
    check_neighbor_options(neighbors, features)
    with runtime.timed("centring"):
        fit = train_coarse(prepared, runtime)
    prepared, fit, measures = calibrate(prepared, fit, runtime)
    check_magnification(prepared, fit, runtime)
    spectra = prepared.spectra
    origins_px = fit.matches.origins_px
    diameter_angstrom = 2 * fit.radius_px * prepared.pixel_size_angstrom
    unit = "Å" if prepared.particles.pixel_size_known else "px"
    runtime.detail(f"First estimate of the mask diameter: {diameter_angstrom:.0f} {unit}")

    runtime.log("Finding neighbours")
    with runtime.timed("first graph"):
        pca = find_principal_components(prepared.basis(fit.radius_px), spectra, origins_px, runtime.map)
        may_use_sample = features == "likelihood" and not exact
        sample_size = _choose_sample_size(prepared, fit, runtime) if may_use_sample else len(spectra)
        if neighbors < sample_size < len(spectra):
            graph = link_with_sample(prepared, fit, pca, sample_size, neighbors, runtime)
        else:
            graph = find_likeliest_partners(
                pca, spectra, origins_px, prepared.copies, runtime.map, neighbors, features, exact
            )

    search = {"features": features, "exact": exact, "components": len(pca.mean), "linked_sample": sample_size}
    settings = {"diameter_angstrom": diameter_angstrom, "neighbors": search, "templates": fit.count}
    extras = encode_poses(prepared, fit.matches) | encode_micrograph_measures(prepared, measures)
    return build_graph_file(prepared, graph, origins_px, settings, extras=extras)


def _choose_sample_size(prepared: Prepared, fit: Fit, runtime: Runtime) -> int:
    """Choose how many images `refine` will train on: all of a small set, and more of a large one if faint.

    Training reads only the edges within that sample, so only there does the search need to be thorough.
    """
    image_count = len(prepared.spectra)
    if image_count <= runtime.schedule.training_images:
        return image_count
    pca = find_coarse_components(prepared, fit.radius_px, fit.matches.origins_px, runtime)
    return runtime.schedule.training_count(image_count, estimate_members_needed(pca))
