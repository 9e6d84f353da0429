"""The first graph: images that steerable PCA finds alike, whatever their rotation."""

from mfvdm_cli.diffusion.settings import MAX_NEIGHBORS
from mfvdm_cli.errors import OptionError
from mfvdm_cli.files.graphs.graph_file import GraphFile
from mfvdm_cli.matching.link import FEATURES, likeliest_partners, link_with_sample
from mfvdm_cli.matching.template_count import members_needed
from mfvdm_cli.matching.train import coarse_components, train_coarse
from mfvdm_cli.preparation.prepared import Prepared
from mfvdm_cli.runtime.context import Runtime
from mfvdm_cli.steerable.pca import principal_components
from mfvdm_cli.store.fits import pose_arrays
from mfvdm_cli.store.graphs import graph_file_of


def check_neighbor_options(neighbors: int, features: str) -> None:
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
    """Centre the images and find each one's likeliest partners; with `exact`, among all pairs at any size."""
    check_neighbor_options(neighbors, features)
    with runtime.timed("centring"):
        fit = train_coarse(prepared, runtime)
    spectra = prepared.spectra
    origins_px = fit.matches.origins_px
    plan = runtime.schedule
    diameter_angstrom = 2 * fit.radius_px * prepared.pixel_size_angstrom
    unit = "Å" if prepared.particles.pixel_size_known else "px"
    runtime.detail(f"First estimate of the mask diameter: {diameter_angstrom:.0f} {unit}")
    runtime.log("Finding neighbours")
    with runtime.timed("first graph"):
        pca = principal_components(prepared.basis(fit.radius_px), spectra, origins_px, runtime.map)
        sample = n = len(spectra)
        if n > plan.training_images and features == "likelihood" and not exact:
            sample = plan.training_count(
                n, members_needed(coarse_components(prepared, fit.radius_px, origins_px, runtime))
            )
        if neighbors < sample < n:
            found = link_with_sample(prepared, fit, pca, sample, neighbors, runtime)
        else:
            found = likeliest_partners(
                pca, spectra, origins_px, prepared.copies, runtime.map, neighbors, features, exact
            )
    search = {"features": features, "exact": exact, "components": len(pca.mean), "linked_sample": sample}
    settings = {"diameter_angstrom": diameter_angstrom, "neighbors": search, "templates": fit.count}
    return graph_file_of(prepared, found, origins_px, settings, None, pose_arrays(prepared, fit.matches))
