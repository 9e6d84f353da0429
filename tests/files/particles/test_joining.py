"""Several inputs read as one set."""

import subprocess

import mrcfile
import numpy as np
import pytest
import starfile
from particle_files import (
    BOX,
    COUNT,
    OPTICS,
    all_images,
    cs_fields,
    noise,
    old_star_text,
    refusal,
    save_cs,
    save_project,
    save_stack,
    star_text,
)
from planted_poses import planted

from mfvdm_cli.files.particles.source import ReadOptions, open_particles
from mfvdm_cli.files.relion.class2d import write_class2d


def together(first, *further, **options):
    return open_particles(first, ReadOptions(further_inputs=further, **options))


@pytest.fixture
def grids(tmp_path):
    """Four projects in three formats, whose stacks have one name and different images."""
    shifted = {"rlnPhaseShift": [30], "rlnVoltage": [200], "rlnOpticsGroup": [7]}
    paths = [
        save_project(tmp_path / "a", star_text({"rlnDefocusV": None, "labNote": ["x"] * COUNT})),
        save_project(tmp_path / "b", old_star_text({"rlnPhaseShift": [10] * COUNT})),
        save_cs(tmp_path / "c/J2/particles.cs", cs_fields()),
        save_project(tmp_path / "d", star_text({"rlnOpticsGroup": [7] * COUNT}, shifted)),
    ]
    for seed, name in enumerate("abcd"):
        save_stack(tmp_path / name / "stack.mrcs", noise(seed=seed))
    return paths


def test_each_row_reads_as_in_its_own_file(grids):
    whole = together(*grids)
    parts = list(map(open_particles, grids))
    np.testing.assert_array_equal(all_images(whole), np.concatenate([noise(seed=seed) for seed in range(4)]))
    np.testing.assert_array_equal(whole.origins_angstrom, np.concatenate([p.origins_angstrom for p in parts]))
    for name, values in vars(whole.ctf).items():
        np.testing.assert_array_equal(values, np.concatenate([getattr(part.ctf, name) for part in parts]))
    assert list(whole.tables.rows.integers("mfvdmInput")) == list(np.repeat([1, 2, 3, 4], COUNT))
    # All three formats call their group opticsGroup1, and only the last has another voltage.
    assert group_names(whole) == ["opticsGroup1"] * 3 * COUNT + ["opticsGroup1_2"] * COUNT
    lost, renamed = whole.warnings
    assert "labNote" in lost and "opticsGroup1 to opticsGroup1_2" in renamed
    assert set(grids) < set(whole.input_paths)


def group_names(particles):
    return np.array(particles.tables.optics.texts("rlnOpticsGroupName"))[particles.tables.groups].tolist()


def save_groups(folder, name, voltages):
    """Save a table whose rows take turns among optics groups with these names and voltages."""
    count = len(voltages)
    optics = {label: values * count for label, values in OPTICS.items()}
    optics["rlnOpticsGroupName"] = list(voltages)
    optics["rlnOpticsGroup"] = range(1, count + 1)
    optics["rlnVoltage"] = list(voltages.values())
    rows = {"rlnOpticsGroup": np.arange(COUNT) % count + 1, "rlnMicrographName": [name] * COUNT}
    stack = f"{name}.mrcs"
    return save_project(folder, star_text(rows, optics, stack), stack, f"{name}.star")


@pytest.mark.relion
def test_groups_are_merged_as_relion_combines_them(tmp_path):
    tables = [
        save_groups(tmp_path, "a", {"opticsGroup2": 300, "krios": 300}),
        save_groups(tmp_path, "b", {"opticsGroup1": 200, "opticsGroup2": "300.000000"}),
        save_groups(tmp_path, "c", {"krios": "3e2", "glacios": 200, "opticsGroup1": 200}),
    ]
    command = ["relion_star_handler", "--combine", "--i", "a.star b.star c.star", "--o", "all.star"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    theirs = starfile.read(tmp_path / "all.star")
    ours = together(*tables)
    assert ours.tables.optics.texts("rlnOpticsGroupName") == list(theirs["optics"].rlnOpticsGroupName)
    assert list(ours.tables.optics.numbers("rlnVoltage")) == list(theirs["optics"].rlnVoltage)
    assert list(ours.tables.rows.integers("rlnOpticsGroup")) == list(theirs["particles"].rlnOpticsGroup)
    assert not ours.warnings


def test_only_real_clashes_are_renamed_and_never_to_a_name_in_use(tmp_path):
    particles = together(
        save_groups(tmp_path, "a", {"grid": 300, "other": 300}),
        save_groups(tmp_path, "b", {"grid": 200, "grid_2": 120}),
        save_groups(tmp_path, "c", {"other": 300, "grid": 200}),
    )
    assert (
        group_names(particles) == ["grid", "other"] * 3 + ["grid_3", "grid_2"] * 3 + ["other", "grid_3"] * 3
    )
    assert list(particles.ctf.voltage_kv) == [300] * 6 + [200, 120] * 3 + [300, 200] * 3
    (warning,) = particles.warnings
    assert "renamed: grid to grid_3." in warning


def test_a_group_that_is_split_leaves_the_other_names_alone(tmp_path):
    optics = {label: values * 2 for label, values in OPTICS.items()}
    optics |= {"rlnOpticsGroupName": ["left", "right"], "rlnOpticsGroup": [1, 2]}
    rows = {"rlnOpticsGroup": [1, 1, 1, 1, 2, 2], "rlnBeamTiltX": [0, 0, 1, 1, 0, 0]}
    particles = open_particles(save_project(tmp_path, star_text(rows, optics)))
    assert group_names(particles) == ["left", "left", "left_2", "left_2", "right", "right"]


@pytest.mark.relion
@pytest.mark.parametrize("folder", ["out", "a/out"])
def test_relion_finds_every_image_of_the_result(grids, tmp_path, folder):
    (out := tmp_path / folder).mkdir()
    write_class2d(out, particles := together(*grids), planted())
    command = "relion_stack_create --i out/run_data.star --o copy"
    subprocess.run(command.split(), cwd=out.parent, check=True, capture_output=True)
    np.testing.assert_array_equal(mrcfile.read(out.parent / "copy.mrcs"), all_images(particles))
    assert list(starfile.read(out / "run_data.star")["optics"].rlnVoltage) == [300, 200]


def test_the_recorded_options_outlast_a_move(tmp_path):
    first, second = (save_project(tmp_path / "old" / name) for name in "ab")
    before = together(first, second)
    fingerprint = before.fingerprint()
    (tmp_path / "old").rename(tmp_path / "new")
    assert open_particles(tmp_path / "new/a/particles.star", before.options).fingerprint() == fingerprint
    assert "in several inputs: 2, such as mics/1.mrc" in before.warnings[0]


def test_one_stack_under_two_names_is_one_stack(tmp_path):
    second = save_project(tmp_path, star_text(stack=tmp_path / "stack.mrcs"), name="other.star")
    particles = together(save_project(tmp_path), second)
    assert len(particles.places) == 1 and "6 rows name an image that an earlier" in particles.warnings[-1]


def test_other_boxes_and_pixel_sizes_are_resampled(tmp_path):
    fine = star_text({}, {"rlnImageSize": [2 * BOX], "rlnImagePixelSize": [1.25]})
    first = save_project(tmp_path / "a")
    second = save_project(tmp_path / "b", fine)
    save_stack(tmp_path / "b/stack.mrcs", noise(box=2 * BOX))
    particles = together(first, second)
    assert particles.box * particles.pixel_size_angstrom == 40 and "resampled" in particles.warnings[-2]
    assert list(particles.tables.optics.numbers("rlnImagePixelSize")) == [2.5, 1.25]


def test_inputs_that_cannot_be_one_set(tmp_path):
    table = save_project(tmp_path)
    bare = tmp_path / "stack.mrcs"
    other = save_stack(tmp_path / "b.mrcs", noise())
    assert "given twice" in refusal(table, further_inputs=[table])
    assert "stack.mrcs has no CTF values" in refusal(table, further_inputs=[bare])
    assert "stack.mrcs has no pixel size" in refusal(table, further_inputs=[bare], no_ctf=True)
    assert "--passthrough is for one" in refusal(table, further_inputs=[bare], passthrough=[table])
    assert not together(bare, other).pixel_size_known
