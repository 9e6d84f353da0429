"""Twisted ribbons with planted rungs, which are finer than the templates can follow."""

import mrcfile
import numpy as np
import pytest
import starfile
from exposures import write_picks
from specimens import SEED_SHIFT

BOX = 64
PIXEL_ANGSTROM = 2.0
RUNG_CYCLES = BOX * PIXEL_ANGSTROM / 4.75
# Each strand has its distance from the axis in pixels, and its azimuth.
PAIRED = [(9, 0), (9, np.pi), (4, 1), (4, 1 + np.pi)]
TRIPLE = [(6, 0), (6, 2.1), (6, 4.2), (13, 1), (13, 3.1), (13, 5.2)]


def draw_segments(count, strands, rung_depth, rng, turn_px=400):
    """Noise-free segments, and the psi that lays each along x."""
    psi_rad = rng.uniform(-np.pi, np.pi, (count, 1, 1))
    y, x = np.indices((BOX, BOX)) - BOX // 2
    places = (x + 1j * y) * np.exp(1j * psi_rad) + rng.uniform(0, turn_px, psi_rad.shape)
    across = places.imag + rng.normal(0, 1, psi_rad.shape)
    density = sum(
        np.exp(-((across - radius * np.cos(2 * np.pi * places.real / turn_px + azimuth)) ** 2) / 4)
        for radius, azimuth in strands
    )
    rung_phases = 2 * np.pi * RUNG_CYCLES * places.real / BOX + rng.uniform(0, 2 * np.pi, psi_rad.shape)
    return density * (1 + rung_depth * np.cos(rung_phases)), np.degrees(psi_rad.ravel())


def classify(cli, folder, segments, psi_deg, rng, *options):
    rows = np.arange(len(segments))
    images = 0.6 * segments + rng.normal(size=segments.shape)
    helical = {"rlnHelicalTubeID": rows + 1, "rlnAnglePsiPrior": psi_deg + rng.normal(0, 3, len(rows))}
    picks = write_picks(folder / "m.star", images, PIXEL_ANGSTROM, rows // 50, **helical)
    cli("run", picks, "-o", folder / "out", "--working-box", 32, "--threads", 1, *options)
    classes = starfile.read(folder / "out" / "run_model.star")["model_classes"]
    is_large = (classes.rlnClassDistribution > 0.08) & (classes.mfvdmReliable == 1)
    return mrcfile.read(folder / "out" / "run_classes.mrcs")[is_large], classes[is_large]


def measure_rung_depths(averages):
    along = averages[:, :, 12:-12]
    waves = np.exp(2j * np.pi * RUNG_CYCLES * np.arange(along.shape[2]) / BOX)
    return 2 * np.abs(along.sum(axis=1) @ waves) / np.abs(along).sum(axis=(1, 2))


@pytest.mark.parametrize("depth", [0.6, 0])
def test_rungs_are_shown_and_claimed_only_where_there_are_some(cli, tmp_path, depth):
    rng = np.random.default_rng(SEED_SHIFT)
    averages, classes = classify(cli, tmp_path, *draw_segments(500, PAIRED, depth, rng), rng, "--classes", 5)
    assert len(classes) >= 3 and (classes.mfvdmFamily == 1).all()
    if depth:
        np.testing.assert_allclose(measure_rung_depths(averages), depth, rtol=0.4)
        assert classes.rlnEstimatedResolution.between(4.4, 14).all()
    else:
        assert measure_rung_depths(averages).max() < 0.03 and classes.rlnEstimatedResolution.min() > 11


def test_two_forms_get_a_family_each(cli, tmp_path):
    rng = np.random.default_rng(SEED_SHIFT)
    forms = draw_segments(500, PAIRED, 0, rng), draw_segments(400, TRIPLE, 0, rng)
    classify(
        cli, tmp_path, *map(np.concatenate, zip(*forms, strict=True)), rng, "--classes", 12, "--keep-junk"
    )
    families = starfile.read(tmp_path / "out" / "run_data.star")["particles"].mfvdmFamily
    assert np.mean(families[:500] == 1) > 0.85 and np.mean(families[500:] == 2) > 0.85
