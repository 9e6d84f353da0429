"""The block eigensolver against LAPACK and ARPACK."""

import numpy as np
import pytest
from graphs import dense_operator, graph_of, planted_views
from scipy import sparse
from scipy.sparse.linalg import eigsh

from mfvdm_cli.diffusion import eigen
from mfvdm_cli.diffusion.algorithm import compute_eigensystem
from mfvdm_cli.diffusion.settings import DiffusionSettings
from mfvdm_cli.errors import MfvdmError


def solved(graph, frequency, count, tolerance=1e-3):
    """Eigenvalues, and eigenvectors as columns that fit `dense_operator`."""
    settings = DiffusionSettings(frequencies=(frequency,), eigenvectors=count, tolerance=tolerance)
    pairs = compute_eigensystem(graph, settings, seed=0).pairs[frequency]
    vectors = pairs.vectors[:, 0] + 1j * pairs.vectors[:, 1]
    return pairs.largest(), np.r_[vectors, vectors.conj()] / np.sqrt(2) if graph.mirrored.any() else vectors


@pytest.mark.parametrize("mirrors", [False, True])
@pytest.mark.parametrize(
    ("count", "frequency", "wanted"), [(40, 2, 12), (250, 0, 1), (250, 1, 10), (300, 7, 45)]
)
@pytest.mark.parametrize("wrong", [0, 0.95])
def test_eigenpairs_are_lapacks(mirrors, count, frequency, wanted, wrong):
    graph, _ = planted_views(count, mirrors=mirrors, wrong=wrong)
    matrix = dense_operator(graph, frequency)
    values, vectors = solved(graph, frequency, wanted)
    assert np.allclose(values, np.linalg.eigvalsh(matrix)[::-1][:wanted], atol=2e-5)
    assert np.abs(vectors.conj().T @ vectors - np.eye(wanted)).max() < 2e-4
    assert np.linalg.norm(matrix @ vectors - vectors * values, axis=0).max() < 1e-3


def test_the_default_tolerance_gives_arpacks_subspace():
    graph, _ = planted_views(900, 20, wrong=0.3)
    exact_values, exact = eigsh(sparse.csr_array(dense_operator(graph, 3)), 27, which="LA", v0=np.ones(1800))
    values, vectors = solved(graph, 3, 27, DiffusionSettings().tolerance)
    assert np.allclose(values, np.sort(exact_values)[::-1], atol=3e-3)
    assert np.linalg.norm(exact.conj().T @ vectors) ** 2 > 0.98 * 27


@pytest.mark.parametrize(
    ("neighbors", "expected"),
    [
        ((np.arange(200)[:, None] + 1) % 200, np.cos(2 * np.pi * np.array([0, 1, 1, 2, 2, 3]) / 200)),
        (np.zeros((200, 1)), [1, 0, 0, 0, 0, 0]),
        (np.tile(np.arange(200), (200, 1)), [1] + [-1 / 199] * 5),
        ((np.arange(200)[:, None] < 100) * 100 + np.arange(100), [1, 0, 0, 0, 0, 0]),
    ],
    ids=["ring", "star", "complete", "bipartite"],
)
def test_graphs_with_a_known_and_awkward_spectrum(neighbors, expected):
    values, vectors = solved(graph_of(neighbors), 1, 6)
    assert np.allclose(values, expected, atol=2e-5)
    assert np.abs(vectors.conj().T @ vectors - np.eye(6)).max() < 1e-3


def test_a_solver_that_runs_out_of_passes_says_what_to_do(monkeypatch):
    monkeypatch.setattr(eigen, "MAX_PASSES", 1)
    with pytest.raises(MfvdmError, match=r"did not converge.*--tolerance"):
        solved(planted_views(400, wrong=0.9)[0], 1, 10, tolerance=0)
