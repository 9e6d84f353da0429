"""Picks with two molecules and junk of no fixed shape, against the simulator's truth."""

from dataclasses import replace

import molecules
import numpy as np
import pytest
import starfile
from scipy import special
from specimens import make_specimen

from mfvdm_cli.files.graphs.graph_file import read_graph, write_graph
from mfvdm_cli.matching.junk import OFF_CENTRE
from mfvdm_cli.matching.poses import Matches
from mfvdm_cli.matching.verdict.deciding import assess_templates, give_verdicts
from mfvdm_cli.matching.verdict.networks import load_networks
from mfvdm_cli.matching.verdict.picks import assess_picks
from mfvdm_cli.matching.verdict.table import decode_measures
from mfvdm_cli.parallel import serial_map
from mfvdm_cli.store.fits import load_assessment


def tables(folder):
    rows = starfile.read(folder / "run_data.star")["particles"]
    return rows, starfile.read(folder / "run_model.star")["model_classes"].iloc[rows.rlnClassNumber - 1]


@pytest.fixture(scope="module")
def dirty(tmp_path_factory, cli, sample_map):
    folder = tmp_path_factory.mktemp("dirty")
    shell = molecules.write_map(folder / "second.mrc", molecules.symmetric("D3", 48), 4.0)
    settings = {"count": 2000, "box": 40, "snr": 0.4, "ctf": True, "shift_px": 1, "shares": (0.75, 0.25)}
    made = make_specimen(folder, [sample_map, shell], debris=0.35, **settings)
    cli("run", made.picks, "-o", folder / "out", "--classes", 20, "--threads", 1)
    return made, folder / "out"


def test_most_debris_is_dropped_and_both_molecules_are_kept(dirty):
    made, out = dirty
    kept = tables(out)[1].mfvdmReliable.to_numpy(bool)
    assert kept[made.junk].mean() < 0.5  # Over seeds, it is 0.36 with a standard deviation of 0.03.
    assert min(kept[~made.junk & (made.maps == number)].mean() for number in (1, 2)) > 0.9


def test_each_molecule_has_a_family_and_the_commonest_comes_first(dirty):
    made, out = dirty
    rows, classes = tables(out)
    np.testing.assert_array_equal(rows.mfvdmFamily, classes.mfvdmFamily)
    for number in 1, 2:
        assert np.mean(rows.mfvdmFamily[~made.junk & (made.maps == number)] == number) > 0.88
    families_of_debris = classes.mfvdmFamily[classes.mfvdmVerdict.isin(["variable", "featureless"])]
    assert len(families_of_debris) > 0
    assert not np.isin(families_of_debris, [0, 1, 2]).any()


def test_only_junk_with_a_shape_is_aligned(dirty):
    rows, classes = tables(dirty[1])
    shapeless = classes.mfvdmVerdict.isin(["empty", "clutter"]).to_numpy()
    shaped = ~shapeless & (classes.mfvdmReliable == 0).to_numpy()
    assert shapeless.any() and not rows.rlnAnglePsi[shapeless].any()
    assert shaped.any() and rows.rlnAnglePsi[shaped].std() > 30


def test_with_the_junk_kept_every_pick_is_aligned(cli, dirty, tmp_path):
    made, out = dirty
    cli("average", out / "refined.npz", "-o", tmp_path, "--classes", 20, "--keep-junk", "--threads", 1)
    rows, classes = tables(tmp_path)
    assert not classes.mfvdmVerdict.isin(["empty", "clutter"]).any() and np.mean(rows.rlnAnglePsi == 0) < 0.01
    assert rows.rlnClassNumber[made.junk].nunique() > 5
    np.testing.assert_allclose(rows.mfvdmParticleScore, tables(out)[0].mfvdmParticleScore, atol=1e-3)


def test_more_classes_than_the_picks_can_fill_give_fewer_and_a_warning(cli, dirty, tmp_path):
    stderr = cli("average", dirty[1] / "refined.npz", "-o", tmp_path, "--classes", 400, "--threads", 1).stderr
    sizes = np.bincount(tables(tmp_path)[0].rlnClassNumber)[1:]
    assert f"can fill only {len(sizes)}." in stderr and len(sizes) < 200 and np.mean(sizes < 3) < 0.09


def test_a_films_edge_is_dropped_with_its_reason(cli, sample_map, tmp_path):
    made = make_specimen(tmp_path, [sample_map], count=1500, box=48, snr=0.5, ctf=True, shift_px=1, junk=0.3)
    cli("run", made.picks, "-o", tmp_path / "out", "--classes", 20, "--threads", 1)
    classes = tables(tmp_path / "out")[1]
    kept = classes.mfvdmReliable.to_numpy(bool)
    is_called_edge = (classes.mfvdmVerdict == "rod_or_edge").to_numpy()
    # A fifth of the junk, or about 90 picks, shows an edge.
    assert is_called_edge.sum() >= 60 and made.junk[is_called_edge].mean() > 0.9
    assert kept[made.junk].mean() < 0.16 and kept[~made.junk].mean() > 0.97


def test_the_probabilities_are_borne_out_and_a_class_has_its_members_mean(dirty):
    made, out = dirty
    rows, classes = tables(out)
    probabilities = rows.mfvdmProbability.to_numpy()
    for is_in_bin in probabilities < 0.2, probabilities > 0.8:
        assert is_in_bin.sum() > 200
        assert np.mean(~made.junk[is_in_bin]) == pytest.approx(probabilities[is_in_bin].mean(), abs=0.1)
    means = rows.groupby("rlnClassNumber").mfvdmProbability.transform("mean")
    np.testing.assert_allclose(classes.mfvdmProbability, means, atol=1e-3)
    np.testing.assert_array_equal(classes.mfvdmReliable, rows.mfvdmParticleScore >= 0.5)


@pytest.mark.parametrize("classes", [3, 60])
def test_what_is_kept_does_not_depend_on_the_number_of_classes(cli, dirty, tmp_path, classes):
    cli("average", dirty[1] / "refined.npz", "-o", tmp_path, "--classes", classes, "--threads", 1)
    np.testing.assert_array_equal(tables(tmp_path)[1].mfvdmReliable, tables(dirty[1])[1].mfvdmReliable)


def test_the_stored_tables_alone_give_each_pick_its_probability(dirty):
    graph = read_graph(dirty[1] / "refined.npz")
    stored = graph.extras
    pose_keys = "templates", "mirrored", "angles", "origins", "contrasts", "weights"
    poses = [stored[f"pose_{key}"] for key in pose_keys]
    matches = Matches(
        *poses, graph.graph.origins_angstrom, stored["pick_kinds"], stored["evidence"], stored["fits"]
    )
    assessment = load_assessment(graph, len(stored["templates"]))
    log_odds = assess_picks(matches, stored["pick_measures"], assessment, load_networks(), serial_map)
    np.testing.assert_allclose(special.expit(log_odds), tables(dirty[1])[0].mfvdmProbability, atol=1e-3)


def test_the_stored_table_alone_gives_the_stored_probabilities_in_any_order(dirty):
    stored = dict(np.load(dirty[1] / "refined.npz"))
    assessment, reasons = assess_templates(decode_measures(stored), load_networks())
    verdicts = give_verdicts(assessment, reasons)
    is_judged = stored["template_verdicts"] != OFF_CENTRE
    np.testing.assert_allclose(
        assessment.log_odds[is_judged], stored["template_log_odds"][is_judged], atol=1e-4
    )
    np.testing.assert_array_equal(verdicts[is_judged], stored["template_verdicts"][is_judged])

    order = np.random.default_rng(0).permutation(len(verdicts))
    shuffled = stored | {key: stored[key][order] for key in ("template_members", "template_measures")}
    shuffled["template_pairs"] = stored["template_pairs"][np.ix_(order, order)]
    found = assess_templates(decode_measures(shuffled), load_networks())[0]
    np.testing.assert_allclose(found.log_odds, assessment.log_odds[order], atol=1e-3)


@pytest.mark.parametrize("key", ["template_pairs", "template_log_odds", "template_measure_names"])
def test_a_damaged_table_of_measures_is_named(cli, dirty, tmp_path, key):
    graph = read_graph(dirty[1] / "refined.npz")
    damaged = np.full(graph.extras[key].shape, np.nan, np.float32)
    write_graph(tmp_path / "a.npz", replace(graph, extras=graph.extras | {key: damaged}))
    assert f"array '{key}'" in cli("average", tmp_path / "a.npz", "-o", tmp_path / "out", status=1).stderr


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"snr": 0.5, "frost": 1.0}, "There is no molecule in this set"),
        ({"snr": 0}, "too small or too faint to decide"),
    ],
)
def test_a_set_without_a_molecule_gets_no_class_and_no_map(cli, sample_map, tmp_path, settings, message):
    made = make_specimen(tmp_path, [sample_map], count=800, box=32, ctf=True, **settings)
    assert message in cli("run", made.picks, "-o", tmp_path / "out", "--classes", 8, "--threads", 1).stderr
    assert not tables(tmp_path / "out")[1].mfvdmReliable.any()
    assert "too few classes" in cli("reconstruct", tmp_path / "out", "-o", tmp_path / "map", status=1).stderr
