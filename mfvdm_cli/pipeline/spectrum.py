"""The command `spectrum`, which computes the eigenvalues of a graph's connection Laplacians."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mfvdm_cli.diffusion.algorithm import compute_eigensystem
from mfvdm_cli.files.graphs.graph_file import GraphFile
from mfvdm_cli.pipeline.diffuse import check_graph_suits_settings, make_diffusion_settings, warn_of_components
from mfvdm_cli.runtime.context import Runtime

# The eigensolver's tolerance on a residual. An eigenvalue's error is about the square of its residual.
_RESIDUAL_TOLERANCE = 0.002


def laplacian_spectra(
    graph_file: GraphFile,
    frequencies: Sequence[int],
    count: int,
    runtime: Runtime,
    options: Mapping[str, Any] | None = None,
) -> dict[int, np.ndarray]:
    """Compute the `count` smallest eigenvalues of I - S_k for each frequency k, in ascending order.

    S_k = D^(-1/2) W_k D^(-1/2) is the normalised affinity matrix of Algorithm 1 of Fan and Zhao (2019).
    `options` choose the edges and their weights, as for `refine_graph`. Isolated nodes are left out.
    Equation 22 of the paper predicts the eigenvalues of a clean graph on the sphere.
    """
    settings = make_diffusion_settings(
        options, frequencies=frequencies, eigenvectors=count, tolerance=_RESIDUAL_TOLERANCE
    )
    check_graph_suits_settings(graph_file, settings, runtime)
    eigensystem = compute_eigensystem(graph_file.graph, settings, runtime.seed, runtime.map)
    warn_of_components(eigensystem.components, runtime)
    # A Laplacian has no negative eigenvalues, but rounding could give one.
    return {frequency: np.maximum(1 - pairs.largest(), 0) for frequency, pairs in eigensystem.pairs.items()}


def format_spectrum_table(spectra: Mapping[int, np.ndarray]) -> str:
    """Format the spectra as a table of text, with a row for each eigenvalue and a column for each k."""
    headings = "".join(f"k={frequency}".rjust(10) for frequency in spectra)
    lines = [f"index{headings}"]
    for index, eigenvalues in enumerate(zip(*spectra.values(), strict=True), start=1):
        cells = "".join(f"{eigenvalue:10.6f}" for eigenvalue in eigenvalues)
        lines.append(f"{index:5d}{cells}")
    return "\n".join(lines)
