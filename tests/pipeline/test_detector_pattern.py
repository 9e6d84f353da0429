"""A planted pattern that is fixed to the detector, in picks that are cut from whole micrographs."""

import numpy as np
import pytest
from exposures import write_picks

from mfvdm_cli.files.particles.source import open_particles
from mfvdm_cli.pipeline.prepare import PrepareOptions, prepare

BOX = 32
SIDE = 200


def cut_picks(folder, pattern, binning):
    """Returns the table, and the images without the pattern. Each micrograph has its own grey scale."""
    rng = np.random.default_rng(0)
    micrographs = np.arange(1600) // 40
    corners = rng.integers(SIDE - BOX, size=(1600, 2))
    noise = rng.normal(size=(40, SIDE, SIDE))
    particle = 1.5 * np.exp(-np.sum((np.indices((BOX, BOX)) - BOX // 2) ** 2, axis=0) / 30)
    windows = [np.s_[y : y + BOX, x : x + BOX] for x, y in corners]
    plain = (
        np.array([noise[number][window] for number, window in zip(micrographs, windows, strict=True)])
        + particle
    )
    scales = rng.uniform(1, 3, 40)[micrographs, None, None]
    images = scales * (plain + np.array([pattern[window] for window in windows]))
    x, y = binning * (corners + BOX // 2).T
    table = write_picks(folder / "m.star", images, 5.0, micrographs, rlnCoordinateX=x, rlnCoordinateY=y)
    return table, scales * plain


@pytest.mark.parametrize("binning", [1, 5])
@pytest.mark.parametrize("kind", ["speckle", "columns"])
def test_the_pattern_is_taken_out_at_any_box_and_the_particles_stay(tmp_path, runtime, kind, binning):
    pattern = 0.7 * np.random.default_rng(1).normal(size=(SIDE if kind == "speckle" else 1, SIDE))
    table, plain = cut_picks(tmp_path, np.broadcast_to(pattern, (SIDE, SIDE)), binning)
    reader = prepare(open_particles(table), PrepareOptions(), runtime).particles.images
    assert any("fixed to the detector" in warning for warning in runtime.warnings)

    rows = np.arange(0, 1600, 7)
    errors = reader[rows].read(np.arange(len(rows)))[0] - plain[rows]
    errors -= errors.mean(axis=(1, 2), keepdims=True)
    assert np.mean(errors.var(axis=(1, 2)) / plain[rows].var(axis=(1, 2))) < 0.08  # It was 0.45.
    assert abs(errors[:, 14:19, 14:19].mean()) < 0.05 * plain[rows, 14:19, 14:19].mean()
    halved = reader.read(rows, BOX // 2)[0]
    assert halved.shape[1:] == (BOX // 2, BOX // 2) and np.isfinite(halved).all()


def test_overlapping_picks_and_like_particles_are_no_pattern(tmp_path, runtime):
    table, _ = cut_picks(tmp_path, np.zeros((SIDE, SIDE)), 1)
    assert prepare(open_particles(table), PrepareOptions(), runtime).particles.images.pattern is None
