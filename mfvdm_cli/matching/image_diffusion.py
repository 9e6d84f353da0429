"""Diffusion on a graph of images, which replaces false neighbours by true ones.

This connects the images with the `diffusion` package, which knows only graphs. The result seeds the
templates, or with `--rounds 0` is the refined graph itself. See step 1 of "Refinement" in docs/method.md.
"""

import numpy as np

from mfvdm_cli.diffusion.algorithm import Diffused, diffuse, diffuse_operators
from mfvdm_cli.diffusion.graph import Graph
from mfvdm_cli.diffusion.settings import DiffusionSettings
from mfvdm_cli.imaging.spectra import Spectra
from mfvdm_cli.matching.context import Context
from mfvdm_cli.steerable.graph_laplacian import compute_kernel_frequencies
from mfvdm_cli.steerable.pca import Pca, expand_all
from mfvdm_cli.steerable.search import Neighbors


def convert_to_neighbors(graph: Graph) -> Neighbors:
    """Convert a graph, whose angles are in degrees, to lists of neighbours with angles in radians."""
    return Neighbors(graph.neighbors, graph.mirrored, np.radians(graph.angles_deg), graph.affinities)


def diffuse_images(
    graph: Neighbors,
    spectra: Spectra,
    origins_px: np.ndarray,
    pca: Pca,
    settings: DiffusionSettings,
    context: Context,
    only: np.ndarray | None = None,
) -> Diffused:
    """Diffuse the graph, and find new neighbours for all images, or for the rows in `only`.

    Only the steerable graph Laplacian (`sgl`) needs the images, their (n, 2) origins and the components. It
    weighs each edge at every rotation, where the other methods use only the edge's best angle.
    """
    with context.timed("diffusion"):
        if settings.method != "sgl":
            in_degrees = Graph(graph.rows, graph.mirrored, np.degrees(graph.angles_rad), graph.scores)
            return diffuse(in_degrees, settings, context.seed, context.map, only)

        coefficients = expand_all(pca.basis, spectra, origins_px, context.map) - pca.mean
        wiener_filter = pca.variances / (1 + pca.variances)
        coefficients *= wiener_filter
        edge_spectra = compute_kernel_frequencies(
            coefficients, pca.basis.frequencies, graph, max(settings.frequencies), settings.sigma
        )
        return diffuse_operators(
            graph.rows, graph.mirrored, edge_spectra, settings, context.seed, context.map, only
        )
