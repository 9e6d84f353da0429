"""cryoSPARC's .cs files read like the STAR file of the same particles."""

import contextlib
import pickle
import shlex

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from particle_files import (
    COUNT,
    assert_clean,
    cs_fields,
    filament_fields,
    noise,
    patch,
    refusal,
    save_cs,
    save_project,
    save_stack,
)

from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.files.particles.positions import number_filaments
from mfvdm_cli.files.particles.source import ReadOptions, open_particles

STACK = "J1/extract/a.mrc"
SHUFFLED = [3, 0, 5, 1, 4, 2]


@pytest.fixture
def job(tmp_path):
    save_stack(tmp_path / STACK, noise())
    return tmp_path / "J2"


def part(*groups):
    return {name: v for name, v in cs_fields(STACK).items() if name.startswith(("uid", *groups))}


def test_a_job_file_with_shifts_in_another_pixel_size(job):
    assert_clean(particles := open_particles(save_cs(job / "particles.cs", cs_fields(STACK))))
    assert particles.tables.rows.texts("cryosparcUid") == [str(2**64 - 1 - row) for row in range(COUNT)]
    assert not particles.warnings


def test_an_export_resolves_from_its_own_folder(tmp_path):
    save_stack(tmp_path / "export" / STACK, noise())
    assert_clean(open_particles(save_cs(tmp_path / "export/exported.cs", cs_fields(">" + STACK))))


def test_shifts_of_a_3d_job_and_phase_shifts_in_radians(job):
    fields = {name.replace("2D", "3D"): values for name, values in cs_fields(STACK).items()}
    assert_clean(open_particles(save_cs(job / "a.cs", fields)))
    fields["ctf/phase_shift_rad"] = np.full(COUNT, np.pi / 2, np.float32)
    np.testing.assert_allclose(open_particles(save_cs(job / "a.cs", fields)).ctf.phase_shift_deg, 90)


STALE_2D = {"alignments2D/shift": np.ones((COUNT, 2), np.float32)}


def aligned_in_3d():
    return {name.replace("2D", "3D"): values for name, values in part("align").items()}


def test_the_latest_alignment_gives_the_origins(job):
    assert_clean(open_particles(save_cs(job / "a.cs", cs_fields(STACK) | aligned_in_3d() | STALE_2D)))
    unfilled = {name: 0 * values for name, values in aligned_in_3d().items()}
    assert_clean(open_particles(save_cs(job / "a.cs", unfilled | cs_fields(STACK))))
    save_cs(job / "passthrough.cs", part() | {"alignments3D/shift": STALE_2D["alignments2D/shift"]})
    assert_clean(open_particles(save_cs(job / "a.cs", cs_fields(STACK))))  # a 2D job after the 3D one


def test_a_3d_classification_gives_the_likeliest_classs_origins(job):
    fields = aligned_in_3d()
    best = np.eye(3, dtype=np.float32)[np.arange(COUNT) % 3]
    multi = {
        "alignments3D_multi/class_posterior": best,
        "alignments3D_multi/shift": best[:, :, None] * fields["alignments3D/shift"][:, None],
        "alignments3D_multi/psize_A": best * fields["alignments3D/psize_A"][:, None],
    }
    assert_clean(open_particles(save_cs(job / "a.cs", cs_fields(STACK) | STALE_2D | multi)))


@pytest.mark.parametrize(("split", "halves"), [([0, 1, 1], [1, 2, 2]), ([0, 0, 0], None), ([0, 1, 7], None)])
def test_only_a_valid_split_becomes_half_sets(job, split, halves):
    fields = cs_fields(STACK) | {"alignments3D/split": np.uint32(split * 2)}
    rows = open_particles(save_cs(job / "a.cs", fields)).tables.rows
    assert list(rows.integers("rlnRandomSubset")) == halves * 2 if halves else "rlnRandomSubset" not in rows


def test_beam_tilt_and_magnification_go_to_the_optics_groups(job):
    refined = np.float32([1, 0] * 3)[:, None]
    fields = cs_fields(STACK) | {
        "ctf/exp_group_id": np.uint32([0, 1] * 3),
        "ctf/tilt_A": refined * np.float32([2700, -5400]),
        "ctf/anisomag": refined * np.float32([0.01, 0.002, -0.003, -0.02]),
        "ctf/trefoil_A": refined * np.float32([5, 0]),
        "ctf/tetra_A": np.zeros((COUNT, 4), np.float32),
    }
    particles = open_particles(save_cs(job / "a.cs", fields))
    labels = ["rlnBeamTiltX", "rlnBeamTiltY", "rlnMagMat00", "rlnMagMat01", "rlnMagMat10", "rlnMagMat11"]
    found = np.transpose([particles.tables.optics.numbers(label) for label in labels])
    np.testing.assert_allclose(found, [[0.1, -0.2, 1.01, 0.002, -0.003, 0.98], [0, 0, 1, 0, 0, 1]], 1e-6)
    assert len(particles.warnings) == 1 and "lack ctf/trefoil_A;" in particles.warnings[0]
    unrefined = {name: 0 * values for name, values in fields.items() if values.ndim == 2 and "ctf" in name}
    tables = open_particles(save_cs(job / "a.cs", fields | unrefined)).tables
    assert not any(label in tables for label in labels)


@pytest.mark.parametrize("turn_deg", [0, 90])
def test_coordinates_and_helical_priors_whichever_axis_the_pose_counts_from(job, turn_deg):
    save_cs(job / "passthrough.cs", part() | filament_fields(turn_deg=turn_deg), SHUFFLED)
    rows = open_particles(save_cs(job / "a.cs", cs_fields(STACK))).tables.rows
    expected = {
        "rlnCoordinateX": [1000, 1087, 1173, 3000, 2950, 2900],
        "rlnCoordinateY": [500, 550, 600, 500, 587, 673],
        "rlnHelicalTubeID": [1, 1, 1, 2, 2, 2],
        "rlnHelicalTrackLengthAngst": [0, 80, 160] * 2,
        "rlnAnglePsiPrior": [-30] * 3 + [-120] * 3,  # RELION's extraction negates the angle from x
    }
    assert {label: list(rows.numbers(label)) for label in expected} == expected


def test_unfilled_or_damaged_places_are_left_out(job):
    unfilled = {name: 0 * values for name, values in filament_fields().items() if "path" not in name}
    particles = open_particles(save_cs(job / "a.cs", cs_fields(STACK) | unfilled))
    assert "rlnCoordinateX" not in particles.tables and (number_filaments(particles) == -1).all()
    damaged = filament_fields() | {"filament/position_A": np.full(COUNT, np.nan)}
    (warning,) = open_particles(save_cs(job / "a.cs", cs_fields(STACK) | damaged)).warnings
    assert "lack rlnHelicalTrackLengthAngst" in warning


@pytest.mark.parametrize("name", ["a b.cs", "a.csl"])
def test_the_compressed_format_is_answered_with_the_step_that_converts_it(tmp_path, name):
    (path := tmp_path / name).write_bytes(b"\x95CSDAT" + bytes(40))
    command = shlex.split(refusal(path).partition("this converts it: ")[2])
    assert "Dataset.load" in command[2] and command[3:] == [str(path), f"{tmp_path / path.stem}_plain.cs"]


@pytest.mark.filterwarnings("ignore:Stored array in format")
def test_very_wide_records(job):
    wide = {f"alignments_class_{n}/class_posterior": np.ones(COUNT, np.float32) for n in range(2000)}
    assert_clean(open_particles(save_cs(job / "a.cs", wide | cs_fields(STACK))))


def test_exposure_groups_become_optics_groups(job):
    fields = cs_fields(STACK) | {"ctf/exp_group_id": np.array([23, 0] * 3, np.uint32)}
    tables = open_particles(save_cs(job / "a.cs", fields)).tables
    assert tables.optics.texts("rlnOpticsGroupName") == ["opticsGroup24", "opticsGroup1"]
    assert list(tables.rows.integers("rlnOpticsGroup")) == [1, 2] * 3


@pytest.mark.parametrize(("main", "rest"), [(("blob", "align"), ("ctf",)), (("align",), ("blob", "ctf"))])
def test_passthrough_files_are_joined_on_uid(job, main, rest):
    path = save_cs(job / "particles.cs", part(*main))
    stale = {"alignments2D/shift": np.ones((COUNT, 2), np.float32)}
    other = save_cs(job / "J2_passthrough_particles.cs", part(*rest) | stale, SHUFFLED)
    save_cs(job / "J2_passthrough_excluded.cs", part(*rest) | {"uid": np.arange(COUNT, dtype=np.uint64)})
    assert_clean(particles := open_particles(path))
    assert particles.warnings == ("Joined J2_passthrough_particles.cs on uid.",)
    assert_clean(open_particles(path, ReadOptions(passthrough=(str(other.rename(job.parent / "rest.cs")),))))


def test_a_passthrough_file_that_lacks_or_repeats_a_particle(job):
    path = save_cs(job / "particles.cs", part("blob"))
    assert "no CTF fields" in open_particles(path).warnings[0]
    save_cs(job / "passthrough.cs", part("ctf"), [0, 1, 3, 4, 5])
    assert f"particles.cs, row 3: uid {2**64 - 3} is not in" in refusal(path)
    assert open_particles(path, ReadOptions(no_ctf=True)).count == COUNT
    save_cs(job / "passthrough.cs", part("ctf"), [*SHUFFLED, 0])
    assert "passthrough.cs, row 7" in refusal(path)


def test_passthrough_files_that_disagree(job):
    save_cs(job / "a_passthrough.cs", part("ctf"))
    save_cs(job / "b_passthrough.cs", part("ctf") | {"ctf/df1_A": np.full(COUNT, 5000.0)})
    assert "differ in ctf/df1_A" in refusal(save_cs(job / "particles.cs", part("blob")))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"blob/idx": np.arange(1, 7)}, "row 6: rlnImageName is '000007@"),
        ({"blob/idx": np.arange(-1, 5)}, "row 1"),
        ({"blob/idx": np.arange(-3, 3)}, "row 1"),
        ({"blob/shape": np.full((COUNT, 2), 32)}, "6 images of 16 px"),
        ({"ctf/df1_A": np.full(COUNT, np.nan)}, "row 1: rlnDefocusU is 'nan'"),
        ({"ctf/anisomag": np.full((COUNT, 4), np.nan)}, "row 1: rlnMagMat00 is 'nan'"),
        ({"uid": np.arange(6.0)}, "uid has the type float64"),
        ({"blob/path": np.array([STACK] * COUNT, object)}, "Python objects"),
    ],
)
def test_bad_fields_are_named(job, change, words):
    message = refusal(save_cs(job / "a.cs", cs_fields(STACK) | change))
    assert "a.cs" in message and words in message


def test_files_that_are_not_particle_tables(job):
    assert "--passthrough" in refusal(save_cs(job / "a.cs", part("ctf")))
    assert "lists no particles" in refusal(save_cs(job / "a.cs", cs_fields(STACK), slice(0)))
    path = save_cs(job / "a.cs", cs_fields(STACK))
    assert "goes with a .cs file" in refusal(save_project(job), passthrough=(str(path),))
    path.write_bytes(path.read_bytes()[:-1])
    assert "cut short" in refusal(path)
    patch(path, 6, b"\2\0\xff\xff\xff\x7f")
    assert "claims a header" in refusal(path)
    with open(path, "wb") as stream:
        np.save(stream, np.zeros(5))
    assert "plain array" in refusal(path)


class MakesAFile:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (self.path, "w")


def test_no_pickle_is_loaded(tmp_path):
    trap = MakesAFile(str(tmp_path / "loaded"))
    (tmp_path / "a.cs").write_bytes(pickle.dumps(trap))
    save_cs(tmp_path / "b.cs", {"uid": np.array([trap])})
    assert "NumPy's format" in refusal(tmp_path / "a.cs") and "never loaded" in refusal(tmp_path / "b.cs")
    assert not (tmp_path / "loaded").exists()


@settings(
    derandomize=True, database=None, deadline=None, max_examples=200, suppress_health_check=list(HealthCheck)
)
@given(st.integers(0, 1100), st.binary(min_size=1, max_size=2))
def test_a_damaged_file_is_read_soundly_or_refused(job, offset, data):
    patch(path := save_cs(job / "a.cs", cs_fields(STACK)), offset, data)
    with contextlib.suppress(MfvdmError):
        particles = open_particles(path)
        assert particles.images.read(np.arange(particles.count))[1].all()
        assert np.isfinite(particles.origins_angstrom).all()


def test_a_micrograph_name_that_no_star_file_holds_is_refused_on_reading(job):
    fields = cs_fields(STACK) | {"location/micrograph_path": np.array([b"a\nb.mrc"] * COUNT)}
    assert "cannot hold 'a\\nb.mrc'" in refusal(save_cs(job / "a.cs", fields))
