"""The paper's theorem and its main claim, on graphs small enough for a test."""

import numpy as np
import pytest
from graphs import angle_gap_deg, recall
from scipy.optimize import minimize

from mfvdm_cli.files.graphs.truth_file import read_stored_truth
from mfvdm_cli.pipeline.diffuse import refine_graph
from mfvdm_cli.pipeline.spectrum import laplacian_spectra
from mfvdm_cli.pipeline.synthetic import synthetic_graph
from mfvdm_cli.runtime.context import Runtime
from mfvdm_cli.simulation.accuracy import measure
from mfvdm_cli.simulation.truth import Torus, wrap_deg

CAP_DEG = 16
CAP_HEIGHT = 1 - np.cos(np.radians(CAP_DEG))  # the paper's h


@pytest.fixture(scope="module")
def clean_spectra():
    with Runtime(threads=1, quiet=True) as runtime:
        sphere = synthetic_graph("sphere", 6000, epsilon_deg=CAP_DEG)
        return laplacian_spectra(sphere, (1, 2, 3, 4), 40, runtime, {"density": 1.0})


@pytest.mark.parametrize("k", [1, 2, 3, 4])
def test_theorem_1_multiplicities_and_eigenvalues(clean_spectra, k):
    levels = np.arange(1, 4)
    ends = np.cumsum(2 * (levels + k) - 1)
    values = clean_spectra[k][: ends[-1] + 1]
    assert sorted(np.argsort(np.diff(values))[-3:] + 1) == ends.tolist()
    # The theorem's eigenvalues over the degree h / 2.
    expected = CAP_HEIGHT * (k + (levels - 1) * (levels + 2 * k)) / 4
    assert [group.mean() for group in np.split(values, ends)[:3]] == pytest.approx(expected, rel=0.15)


def test_theorem_1_top_gap_grows_with_frequency(clean_spectra):
    gaps = [
        values[2 * k + 1 : 4 * k + 4].mean() - values[: 2 * k + 1].mean()
        for k, values in clean_spectra.items()
    ]
    assert gaps == pytest.approx([(1 + k) * CAP_HEIGHT / 2 for k in clean_spectra], rel=0.12)
    assert (np.diff(gaps) > 0).all()


def scores_after(noisy, runtime, **options):
    refined = refine_graph(noisy, {"eigenvectors": 20, "neighbors": 20, **options}, runtime)
    return measure(refined.graph, read_stored_truth(refined, "").truth, near_deg=30).scores(30)


def test_many_frequencies_beat_one_and_reweighting_beats_both(runtime):
    noisy = synthetic_graph("sphere", 2000, 0.12, neighbors=80)
    vdm = scores_after(noisy, runtime, method="vdm")
    mfvdm = scores_after(noisy, runtime, k_max=8)
    reweighted = scores_after(noisy, runtime, k_max=8, reweight_rounds=4)
    assert mfvdm["near"] > vdm["near"] + 0.15
    assert mfvdm["median_align_deg"] < vdm["median_align_deg"] / 2
    assert reweighted["near"] > 0.95 > 0.8 > mfvdm["near"]


def test_reweighting_leaves_a_clean_graph_alone(runtime):
    clean = synthetic_graph("sphere", 600, neighbors=20)
    plain, reweighted = (
        refine_graph(clean, {"k_max": 3, "eigenvectors": 15, "reweight_rounds": rounds}, runtime).graph
        for rounds in (0, 3)
    )
    assert recall(reweighted, plain) > 0.99


def test_the_torus_is_recovered(runtime):
    scores = scores_after(synthetic_graph("torus", 1500, 0.4, neighbors=50), runtime, k_max=5)
    assert scores["near"] > 0.98 and scores["median_align_deg"] < 1


@pytest.mark.parametrize("manifold", ["sphere", "torus"])
def test_rewiring_keeps_the_stated_share_of_true_links(manifold):
    clean, noisy = (synthetic_graph(manifold, 1500, keep, neighbors=30) for keep in (1, 0.3))
    truth = read_stored_truth(clean, "").truth
    everyone = np.arange(1500)
    distances, true_angles = truth.relations(everyone[:, None], everyone)
    assert np.array_equal(np.sort(clean.graph.neighbors[:, :30]), np.sort(np.argsort(distances)[:, 1:31]))
    listed = noisy.graph.neighbors >= 0
    nodes = np.nonzero(listed)[0]
    others = noisy.graph.neighbors[listed]
    angles = np.full((1500, 1500), np.nan)
    angles[nodes, others] = noisy.graph.angles_deg[listed]
    assert np.isfinite(angles).sum() == listed.sum() == (clean.graph.neighbors >= 0).sum()
    assert np.array_equal(angles, -angles.T, equal_nan=True) and (nodes != others).all()
    kept = angle_gap_deg(angles[nodes, others], true_angles[nodes, others]) < 1e-3
    assert kept.mean() == pytest.approx(0.3, abs=0.01)
    assert abs(np.exp(1j * np.radians(angles - true_angles)[nodes, others][~kept]).mean()) < 0.02
    assert noisy.graph.affinities[listed][kept].mean() == pytest.approx(
        noisy.graph.affinities[listed][~kept].mean(), rel=0.03
    )


def test_torus_points_are_uniform_by_area():
    u_deg = Torus.uniform(200_000, np.random.default_rng(0)).coordinates_deg[:, 0]
    assert np.cos(np.radians(u_deg)).mean() == pytest.approx(0.2 / 2, abs=0.005)


def test_torus_distances_between_near_points_are_geodesic():
    torus = Torus.uniform(300, np.random.default_rng(0))
    distances = torus.relations(np.arange(300)[:, None], np.arange(300))[0]

    def length_deg(bends, straight):
        path = straight + np.outer(np.sin(np.linspace(0, np.pi, len(straight))), [*bends, 0])
        return np.degrees(np.linalg.norm(np.diff(Torus(path).points(), axis=0), axis=1).sum())

    for node, other in np.argwhere((distances > 10) & (distances < 18.2))[::150]:
        start = torus.coordinates_deg[node]
        straight = np.linspace(start, start + wrap_deg(torus.coordinates_deg[other] - start), 60)
        shortest = minimize(length_deg, [0, 0], (straight,)).fun
        assert distances[node, other] == pytest.approx(shortest, rel=0.01)
