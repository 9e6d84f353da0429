"""`simulate --random`, against the truth that it writes."""

import mrcfile
import numpy as np
import pytest
import starfile
from scipy import ndimage

from mfvdm_cli.imaging.geometry import convert_euler_to_frames
from mfvdm_cli.simulation.population.layout import add_projection
from mfvdm_cli.simulation.population.specimens import draw_specimen


def simulate(cli, folder, seed):
    cli("simulate", "--random", "--seed", seed, "-o", folder, "--count", 150, "--box", 33)
    return starfile.read(folder / "particles.star")["particles"], mrcfile.read(folder / "particles.mrcs")


@pytest.mark.parametrize("seed", [2, 4, 14])
def test_the_molecules_lie_where_the_table_says(cli, tmp_path, seed):
    rows, images = simulate(cli, tmp_path, seed)
    assert images.shape == (150, 33, 33)
    assert ((rows.mfvdmTrueKind == "molecule") == (rows.mfvdmTrueJunk == 0)).all()
    assert not any("True" in label for label in starfile.read(tmp_path / "picks.star")["particles"])

    specimen = draw_specimen(seed, pick_count=150, box=33)
    rows = rows[rows.mfvdmTrueMap == 1]
    frames = convert_euler_to_frames(rows[["rlnAngleRot", "rlnAngleTilt", "rlnAnglePsi"]].to_numpy())
    origins_px = rows[["rlnOriginXAngst", "rlnOriginYAngst"]].to_numpy() / specimen.camera.pixel_size_angstrom

    def measure_fit(frames, origins_px):
        projections = np.zeros((len(rows), 33, 33), np.float32)
        for frame, origin_px, projection in zip(frames, origins_px, projections, strict=True):
            add_projection(specimen.species[0].bodies[0], frame, 16 - origin_px, 1.0, projection)
        details = projections - ndimage.gaussian_filter(projections, (0, 2, 2))
        return np.sum(details * images[rows.index])

    true_fit = measure_fit(frames, origins_px)
    assert true_fit > 1.05 * measure_fit(frames, -origins_px)
    assert true_fit > 1.05 * measure_fit(frames[::-1], origins_px)


def test_a_seed_fixes_the_specimen(cli, tmp_path):
    first, again, other = (
        simulate(cli, tmp_path / name, seed)[1] for name, seed in zip("abc", (2, 2, 3), strict=True)
    )
    assert np.array_equal(first, again) and not np.array_equal(first, other)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--random", "--snr", "1"], "--random draws the value of --snr"),
        (["--random", "--defocus", "1", "2"], "--random draws the value of --defocus"),
        (["--random", "--box", "1000"], "--box is 1000; with --random, give 24 to 256"),
        (["--random", "MAP"], "give PDB or mmCIF files"),
        ([], "Name a map or an atomic model, or give --random"),
    ],
)
def test_settings_that_would_be_ignored_are_refused(cli, tmp_path, sample_map, arguments, message):
    arguments = [sample_map if word == "MAP" else word for word in arguments]
    outcome = cli("simulate", *arguments, "-o", tmp_path / "out", status=None)
    assert outcome.status != 0 and message in outcome.stderr
    assert not (tmp_path / "out" / "particles.mrcs").exists()
