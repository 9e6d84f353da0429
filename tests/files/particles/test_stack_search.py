"""Finding the stacks that a table names."""

import dataclasses
import json
import shutil
import unicodedata

import pytest
from particle_files import assert_clean, noise, refusal, save_project, save_stack, star_text

from mfvdm_cli.files.particles.source import ReadOptions, open_particles

STACK = "Extract/job009/Movies/a.mrcs"


@pytest.mark.parametrize(
    "written", [STACK, "job009/Movies/a.mrcs", "Movies/a.mrcs", "../job009/Movies/a.mrcs"]
)
def test_paths_start_from_the_table_or_any_parent(tmp_path, written):
    path = save_project(tmp_path, star_text(stack=written), STACK, "Extract/job009/particles.star")
    assert_clean(particles := open_particles(path))
    assert not particles.warnings


def test_the_root_option_and_the_working_directory(tmp_path, monkeypatch):
    path = save_project(tmp_path / "project", stack=STACK, name="../tables/particles.star")
    assert_clean(open_particles(path, ReadOptions(root=str(tmp_path / "project"))))
    monkeypatch.chdir(tmp_path / "project")
    stored = json.dumps(dataclasses.asdict(open_particles(path).options))
    monkeypatch.chdir(tmp_path)
    assert_clean(open_particles(path, ReadOptions(**json.loads(stored))))


def test_a_missing_stack_lists_what_was_tried(tmp_path):
    path = save_project(tmp_path, star_text(stack=STACK), name="Select/particles.star")
    message = refusal(path)
    assert "particles.star, data_particles, row 1" in message and "--root" in message
    assert f"  {tmp_path}/Select/{STACK}\n  {tmp_path}/{STACK}\n" in message


def test_a_linked_table_is_followed_to_its_project(tmp_path):
    (tmp_path / "link.star").symlink_to(save_project(tmp_path / "project", stack=STACK))
    assert_clean(open_particles(tmp_path / "link.star"))


@pytest.mark.parametrize(
    "name",
    ["my data/a b.mrcs", "a#1.mrcs", "50%.mrcs", "Jo's.mrcs", "a@b.mrcs", "10:30/a.mrcs", "data_1/é 試.mrcs"],
)
def test_odd_characters_in_paths(tmp_path, name):
    text = star_text(stack=name)
    if " " in name:
        text = text.replace("\n00000", '\n"00000').replace(name, f'{name}"')
    assert_clean(particles := open_particles(save_project(tmp_path, text, name)))
    assert ("RELION cannot open" in "".join(particles.warnings)) == ("#" in name or "%" in name)


@pytest.mark.parametrize(
    ("written", "encoding"),
    [
        ("été/a.mrc:mrcs", "utf-8"),
        ("été/a.mrc", "cp1252"),
        ("été/a.mrc", "utf-16"),
        ("été\\a.mrc", "utf-8"),
        (unicodedata.normalize("NFD", "été/a.mrc"), "utf-8"),
    ],
)
def test_names_as_other_systems_spell_them(tmp_path, written, encoding):
    assert_clean(
        open_particles(save_project(tmp_path, star_text(stack=written).encode(encoding), "été/a.mrc"))
    )


@pytest.mark.parametrize(("written", "actual"), [(f"/gone/project/{STACK}", STACK), (STACK, "Select/a.mrcs")])
def test_moved_stacks_are_found_with_a_warning(tmp_path, written, actual):
    particles = open_particles(save_project(tmp_path, star_text(stack=written), actual, "Select/p.star"))
    assert_clean(particles)
    assert particles.warnings == (f"There is no {written}, so {tmp_path / actual} is read in its place.",)


@pytest.mark.parametrize(
    "stacks", [("J1/a.mrcs", "J2/a.mrcs"), ("a.mrcs", "J2/a.mrcs"), ("J2/a.mrcs", "a.mrcs")]
)
def test_one_file_never_stands_in_for_two_stacks(tmp_path, stacks):
    text = star_text({"rlnImageName": [f"{index}@{stack}" for stack in stacks for index in (1, 2, 3)]})
    assert "the stack J2/a.mrcs was not found" in refusal(save_project(tmp_path, text, "a.mrcs"))


def test_the_nearest_of_two_namesakes_is_read_with_a_warning(tmp_path):
    save_stack(tmp_path / "stack.mrcs", noise(seed=1))
    assert_clean(particles := open_particles(save_project(tmp_path / "inner")))
    assert f"{tmp_path}/stack.mrcs exists too" in particles.warnings[0]


def test_the_fingerprint_follows_content_not_place(tmp_path):
    path = save_project(tmp_path / "a")
    first = open_particles(path)
    whole = first.fingerprint()
    tables = first.fingerprint(stacks=False)
    shutil.copytree(tmp_path / "a", tmp_path / "b", copy_function=shutil.copy)
    assert open_particles(tmp_path / "b/particles.star").fingerprint() == whole
    assert open_particles(path, ReadOptions(phase_flipped=True)).fingerprint() != whole
    images = noise()
    images[4, 3, 3] += 1
    save_stack(tmp_path / "a/stack.mrcs", images)
    assert open_particles(path).fingerprint() != whole
    assert open_particles(path).fingerprint(stacks=False) == tables
    path.write_text(star_text().replace("10100.5", "10100.6"))
    assert open_particles(path).fingerprint(stacks=False) != tables
