"""The first graph: images that steerable PCA finds alike, whatever their rotation."""

import numpy as np

from mfvdm_cli.diffusion.settings import MAX_NEIGHBORS
from mfvdm_cli.errors import OptionError
from mfvdm_cli.files.graphs.graph_file import GraphFile
from mfvdm_cli.imaging.fourier import half_disc
from mfvdm_cli.imaging.noise import particle_radius_px
from mfvdm_cli.imaging.spectra import Spectra, spread_rows
from mfvdm_cli.pipeline.image_graph import graph_file_of
from mfvdm_cli.pipeline.prepare import Prepared
from mfvdm_cli.runtime.context import Runtime
from mfvdm_cli.steerable.basis import Basis
from mfvdm_cli.steerable.bispectrum import bispectrum_neighbors
from mfvdm_cli.steerable.centring import first_origins
from mfvdm_cli.steerable.pca import Pca, expand_all, fit_pca
from mfvdm_cli.steerable.search import Neighbors, likelihood_ratio, nearest
from mfvdm_cli.steerable.shortlist import shortlists

FEATURES = ("likelihood", "bispectrum")
_PCA_IMAGES = 5000
_MOST_COMPONENTS = 128
_SHORTLIST = 2500


def principal_components(basis: Basis, spectra: Spectra, origins_px: np.ndarray, runtime: Runtime) -> Pca:
    """The components that stand above the noise, from a sample of the centred images."""
    rows = spread_rows(len(spectra), _PCA_IMAGES)
    return fit_pca(basis, spectra[rows], origins_px[rows], runtime.map).leading(0.97, _MOST_COMPONENTS)


def first_neighbors(
    pca: Pca,
    spectra: Spectra,
    origins_px: np.ndarray,
    runtime: Runtime,
    count: int = 50,
    features: str = "likelihood",
    exact: bool = False,
) -> Neighbors:
    score = likelihood_ratio(pca, expand_all(pca.basis, spectra, origins_px, runtime.map))
    length = None if exact else max(_SHORTLIST, 20 * count)
    if features == "bispectrum":
        return bispectrum_neighbors(pca, score, count, length, runtime.map)
    return nearest(
        score, count, runtime.map, None if length is None else shortlists(score, length, runtime.map)
    )


def _centred_radius_px(prepared: Prepared, origins_px: np.ndarray, runtime: Runtime) -> float:
    if prepared.options.diameter_angstrom is not None or not origins_px.any():
        return prepared.radius_px
    rows = spread_rows(len(origins_px), 1500)
    disc = half_disc(prepared.box)
    size = disc.size_to(prepared.box / 3)
    centred = prepared.spectra[rows].read(size)[0] * disc.shift_phases(origins_px[rows], size)
    return particle_radius_px(centred, prepared.box, runtime.map)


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
    spectra = prepared.spectra
    with runtime.timed("centring"):
        basis = prepared.basis(prepared.radius_px)
        origins_px = first_origins(basis, spectra, prepared.picks_px, prepared.max_shift_px, runtime.map)
        radius_px = _centred_radius_px(prepared, origins_px, runtime)
    with runtime.timed("first graph"):
        pca = principal_components(prepared.basis(radius_px), spectra, origins_px, runtime)
        diameter_angstrom = 2 * radius_px * prepared.pixel_size_angstrom
        unit = "Å" if prepared.particles.pixel_size_known else "px"
        runtime.log(
            f"Finding neighbours: particles of {diameter_angstrom:.0f} {unit}, {len(pca.mean)} components"
        )
        found = first_neighbors(pca, spectra, origins_px, runtime, neighbors, features, exact)
    search = {"features": features, "exact": exact, "components": len(pca.mean)}
    return graph_file_of(
        prepared, found, origins_px, {"diameter_angstrom": diameter_angstrom, "neighbors": search}
    )
