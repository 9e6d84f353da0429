"""Crowded, faint and mixed specimens, and the verdict on them, against the simulator's truth."""

import molecules
import mrcfile
import numpy as np
import pytest
import starfile
from specimens import make_specimen, run_stages

from mfvdm_cli import api
from mfvdm_cli.matching.schedule import Schedule


@pytest.fixture(scope="module")
def crowded(tmp_path_factory, cli):
    folder = tmp_path_factory.mktemp("crowded")
    hard = {"crowding": 0.7, "ice": 0.12, "frost": 0.12, "doubles": 0.05}
    made = make_specimen(
        folder, [molecules.asymmetric(40)], count=2400, snr=0.08, ctf=True, shift_px=1.3, **hard
    )
    cli("run", made.picks, "-o", folder / "out", "--classes", 20, "--threads", 1)
    return made, folder / "out"


def test_views_are_found_among_neighbours_and_false_picks(crowded):
    made, out = crowded
    initial, refined = (api.read_graph(out / name) for name in ("initial.npz", "refined.npz"))
    assert made.median_origin_error_px(initial.graph.origins_angstrom) < 0.81
    assert made.near(refined.graph) > 0.41
    assert refined.settings["diameter_angstrom"] < 0.75 * 40 * made.pixel_size_angstrom


def test_junk_is_dropped_with_its_reason_and_never_leads(crowded):
    made, out = crowded
    model = starfile.read(out / "run_model.star")["model_classes"]
    labels = starfile.read(out / "run_data.star")["particles"].rlnClassNumber.to_numpy() - 1
    kept = model.mfvdmReliable.to_numpy(bool)[labels]
    assert kept[~made.junk].mean() > 0.92 and kept[made.junk].mean() < 0.2
    assert ((model.mfvdmVerdict == "particle") == model.mfvdmReliable).all() and "frost" in set(
        model.mfvdmVerdict
    )
    assert max(made.junk[labels == label].mean() for label in range(12)) < 0.38


def test_the_measured_ring_correlation_is_written_beside_the_discounted_one(crowded):
    rings = starfile.read(crowded[1] / "run_model.star")["mfvdm_ring_correlations"]
    discounts = rings.mfvdmMeasuredRingCorrelation - rings.rlnFourierShellCorrelation
    assert discounts.min() > -1e-4 and discounts.max() > 0.05


def test_select_thins_by_scores_and_drops_doubles(cli, crowded, tmp_path):
    made, out = crowded
    rows = starfile.read(out / "run_data.star")["particles"]
    rows["molecule"] = starfile.read(made.picks.with_name("particles.star"))["particles"].mfvdmTrueMolecule
    scores = starfile.read(out / "run_model.star")["model_classes"].mfvdmClassScore.to_numpy()

    def selected(*options):
        cli("select", out, "-o", tmp_path / "good.star", "--overwrite", *options)
        numbers = starfile.read(tmp_path / "good.star")["particles"].rlnImageName.str.split("@").str[0]
        return rows.iloc[numbers.astype(int) - 1]

    def repeats(kept):
        return kept.molecule[kept.molecule > 0].duplicated().sum()

    everything = selected()
    single = selected("--drop-doubles")
    assert (
        repeats(everything) > 45
        and repeats(single) < 5
        and single.molecule.nunique() > everything.molecule.nunique() - 5
    )
    wanted = (scores[rows.rlnClassNumber - 1] >= scores[4]) & (rows.mfvdmParticleScore >= 0.8)
    assert list(selected("--min-class-score", scores[4], "--min-particle-score", 0.8).index) == list(
        rows.index[wanted]
    )
    for wrong in (
        ["--min-class-score", 2],
        ["--min-particle-score", "nan"],
        ["--auto", "--min-class-score", 0.5],
    ):
        assert wrong[-2] in cli("select", out, "-o", tmp_path / "no.star", *wrong, status=2).stderr


@pytest.mark.parametrize("priors", [True, False])
def test_a_filament_lies_along_x_and_on_the_centre(tmp_path, priors):
    volume = np.roll(molecules.asymmetric(24), 3, axis=2)
    made = make_specimen(
        tmp_path, [np.pad(volume, 8)], count=500, snr=0.3, shift_px=1, helix=(22, 100), helical_priors=priors
    )
    classes = run_stages(made.picks, classes=6)[2]
    assert classes.reliable[classes.labels].mean() > 0.9
    for average in classes.averages[classes.reliable]:
        mass = np.maximum(average - 0.2 * average.max(), 0)
        y, x = np.indices(mass.shape) - 20
        assert abs(np.average(y, weights=mass)) < 1 and np.sum(mass * x**2) > 2 * np.sum(mass * y**2)


def test_molecules_that_are_picked_many_times_count_once(cli, tmp_path):
    made = make_specimen(tmp_path, [molecules.asymmetric(32)], count=150, snr=0.1)
    tables = starfile.read(made.picks)
    rows = tables["particles"]
    starfile.write(
        tables | {"particles": rows.loc[rows.index.repeat(8)]}, path := made.picks.with_name("a.star")
    )
    cli("run", path, "-o", tmp_path / "out", "--classes", 4, "--threads", 1)
    refined = api.read_graph(tmp_path / "out/refined.npz")
    assert refined.settings["templates"] <= 16 and np.mean(refined.graph.scores > 0.5) > 0.9


def test_a_species_too_rare_for_the_learning_sample_gets_a_class(tmp_path):
    volumes = [molecules.asymmetric(32), molecules.symmetric("C4", 32)]
    made = make_specimen(
        tmp_path, volumes, count=8000, snr=0.6, shift_px=1, preferred=1, shares=(0.995, 0.005)
    )
    classes = run_stages(made.picks, 12, Schedule(training_images=600, images_per_member=0))[2]
    rare = made.maps == 2
    own = np.bincount(classes.labels, rare) > 0.8 * np.bincount(classes.labels)
    assert (own & classes.reliable[: len(own)])[classes.labels[rare]].mean() > 0.8


def test_matching_moves_to_finer_pixels_when_the_views_differ_only_there(cli, tmp_path):
    """A ring with coarse ripples, and fine ones in one of two directions that 64 px cannot hold."""
    rng = np.random.default_rng(0)
    (y, x) = np.indices((96, 96)) - 48
    labels = rng.integers(2, size=1500)
    radii = np.hypot(x, y)
    phases = 2 * np.pi / 96 * (x + 1j * y) * np.exp(2j * np.pi * rng.random((1500, 1, 1)))
    ripples = 0.1 * sum(np.cos(rings * phases.real) for rings in (9, 17, 28))
    ripples += 0.14 * np.cos(36 * np.where(labels[:, None, None], phases.real, phases.imag))
    images = 0.3 * np.exp(-((radii - 20) ** 2) / 20) + ripples * (radii < 20) + rng.normal(size=phases.shape)
    mrcfile.write(tmp_path / "a.mrcs", images.astype(np.float32))
    cli("refine", tmp_path / "a.mrcs", "-o", tmp_path / "a.npz", "--max-shift", 0, "--threads", 1)
    refined = api.read_graph(tmp_path / "a.npz")
    assert refined.settings["matching_box"] == 96
    assert np.mean(labels[refined.graph.neighbors] == labels[:, None]) > 0.8


def test_a_high_pass_leaves_coarse_rings_out_of_the_comparison_but_not_of_the_averages(tmp_path):
    made = make_specimen(tmp_path, [molecules.asymmetric(32)], count=500, snr=0.5)
    with api.Runtime(threads=1, quiet=True) as runtime:
        prepared = api.prepare(
            api.open_particles(made.picks), api.PrepareOptions(high_pass_angstrom=60), runtime
        )
        shares = prepared.basis(12).ring_shares
        assert shares[:2].sum(axis=0).max() < 0.4
        assert prepared.compared_rings(6).tolist() == [0, 0, 0, 1, 1, 1]
        refined = api.refine_particles(prepared, api.find_neighbors(prepared, runtime), runtime)
        classes = api.classify(prepared, refined, runtime, classes=6)
    assert made.near(refined.graph, 3) > 0.6 and classes.averages.max() > -3 * classes.averages.min()
