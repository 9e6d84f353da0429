"""mfvdmRunId names what a result's class numbers mean."""

from dataclasses import replace

import numpy as np
import pytest
import starfile
from planted_maps import planted_reconstruction, save_classified
from planted_poses import planted, save_planted

from mfvdm_cli.files.identity import RUN_ID_PREFIX, map_run_id_of, run_id_of
from mfvdm_cli.files.particles.source import open_particles
from mfvdm_cli.files.relion.class2d import write_class2d
from mfvdm_cli.files.relion.initial_model import write_initial_model
from mfvdm_cli.files.relion.model import read_run_id

LIKE_NUMBERS = [RUN_ID_PREFIX + digits for digits in ("000000000012", "1234567890e1")]


def written_id(folder, classification, **project):
    particles = open_particles(save_planted(folder, **project))
    write_class2d(folder, particles, classification)
    assert read_run_id(folder / "run_model.star") == run_id_of(particles, classification)
    return starfile.read(folder / "run_model.star")["model_general"]["mfvdmRunId"]


def test_the_id_changes_when_and_only_when_the_classes_hold_other_images(tmp_path):
    result = planted()
    first = written_id(tmp_path / "first", result)
    assert written_id(tmp_path / "elsewhere", result) == first
    binned = replace(result, averages=result.averages[:, ::2, ::2])
    assert written_id(tmp_path / "binned", binned) == first

    renumbered = replace(result, labels=np.array([1, 0, 2, 3])[result.labels])
    one_moved = replace(result, labels=np.append(result.labels[:-1], 2))
    others = {
        written_id(tmp_path / "renumbered", renumbered),
        written_id(tmp_path / "one_moved", one_moved),
        written_id(tmp_path / "other_images", result, stack="Extract/b.mrcs"),
    }
    assert len(others - {first}) == 3


@pytest.mark.parametrize("run_id", LIKE_NUMBERS)
def test_digits_that_look_like_a_number_are_read_as_text(run_id, tmp_path):
    assert written_id(tmp_path, replace(planted(), run_id=run_id)) == run_id


def test_maps_that_keep_other_picks_have_another_id(tmp_path):
    result = planted_reconstruction()
    particles = save_classified(tmp_path, result)
    write_initial_model(tmp_path, particles, result)
    assert read_run_id(tmp_path / "run_model.star") == map_run_id_of(particles, result)
    rescored = replace(result, particle_scores=1 - result.particle_scores)
    assert map_run_id_of(particles, rescored) != read_run_id(tmp_path / "run_model.star")
