"""STAR files as programs and editors leave them read like the clean file, or are refused with the cause."""

import contextlib
import re

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from particle_files import (
    COUNT,
    OPTICS,
    assert_clean,
    block_text,
    noise,
    old_star_text,
    refusal,
    row_columns,
    save_project,
    save_stack,
    star_text,
)

from mfvdm_cli.errors import MfvdmError, OptionError
from mfvdm_cli.files.particles import source as states
from mfvdm_cli.files.particles.positions import number_filaments
from mfvdm_cli.files.particles.source import ReadOptions, open_particles

SCALED = {"rlnCtfScalefactor": [1] * COUNT}
TILTS = {"rlnMicrographName": list("123123")}
CLEAN = star_text()
NO_DEFOCUS = dict.fromkeys(["rlnDefocusU", "rlnDefocusV", "rlnDefocusAngle"])


def two_groups(numbers, **columns):
    return {label: values * 2 for label, values in OPTICS.items()} | {"rlnOpticsGroup": numbers} | columns


def on_row(row, label, value):
    """The clean table with one value replaced; `row` counts from 1."""
    values = row_columns().get(label, [0] * COUNT)
    return star_text({label: [*values[: row - 1], value, *values[row:]]})


SAME = {
    "clean": CLEAN,
    "relion 3.0": old_star_text(),
    "for class2d": "data_general\n_rlnTomoSubTomosAre2DStacks 0\n\n"
    + star_text({"rlnTomoName": ["TS_01"] * COUNT, "rlnTomoVisibleFrames": ["[1,1,0]"] * COUNT}),
    "regrouped": star_text(SCALED | {"rlnGroupName": list("ababab")}),
    "relion 5": "# version 50001\ndata_general\n_rlnTomoSubTomosAre2DStacks 0\n\n" + CLEAN,
    "other block names": CLEAN.replace("data_optics", "data_").replace("data_particles", "data_"),
    "particles first": block_text("images", row_columns()) + block_text("optics", OPTICS),
    "further blocks": CLEAN
    + block_text("notes", {"who": ["me"]})
    + block_text("empty", {"rlnImageName": []}),
    "optics as pairs": "data_optics\n"
    + "".join(f"_{label} {values[0]}\n" for label, values in OPTICS.items())
    + block_text("particles", row_columns()),
    "no group column": star_text({"rlnOpticsGroup": None}),
    "groups from 0": star_text({"rlnOpticsGroup": [0, 1] * 3}, two_groups([0, 1])),
    "groups with gaps": star_text({"rlnOpticsGroup": [7, 3] * 3}, two_groups([7, 3])),
    "an unused group": star_text({}, two_groups([5, 1], rlnVoltage=[0, 300], rlnImageSize=[99, 16])),
    "row beats group": star_text({"rlnVoltage": [300] * COUNT}, {"rlnVoltage": [200]}),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no final newline": CLEAN.rstrip(),
    "dos end mark": CLEAN + "\x1a",
    "tabs": CLEAN.replace(" ", "\t"),
    "indented": CLEAN.replace("\n", "\n \t"),
    "blank lines": CLEAN.replace("\n", "\n\n"),
    "comments": CLEAN.replace("\n", " # it's fine\n# a line\n"),
    "title": "Particles of 3 May\n" + CLEAN,
    "double quotes": re.sub(r"(\S+@\S+|-?\d+\.\d+)", r'"\1"', CLEAN),
    "single quotes": re.sub(r"(\S+@\S+)", r"'\1'", CLEAN),
    "upper case": re.sub(r"_rln\w+|data_|loop_", lambda match: match[0].upper(), CLEAN),
    "no-break spaces": CLEAN.replace(" #", "\xa0#"),
    "unnumbered labels": re.sub(r" #\d+", "", CLEAN),
    "unpadded indices": CLEAN.replace("\n00000", "\n"),
    "latin-1 comment": ("# 2.5 Å\n" + CLEAN).encode("latin-1"),
    **{code: CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
}


@pytest.mark.parametrize("name", SAME)
def test_reads_like_the_clean_file(tmp_path, name):
    particles = open_particles(save_project(tmp_path, SAME[name]))
    assert_clean(particles)
    assert not particles.warnings and not particles.ctf_state.any()


REFUSED = {
    "index 0": (on_row(3, "rlnImageName", "0@stack.mrcs"), "row 3 .*counted from 1"),
    "negative index": (on_row(3, "rlnImageName", "-1@stack.mrcs"), "row 3 .*counted from 1"),
    "index past the end": (on_row(4, "rlnImageName", "7@stack.mrcs"), "row 4 .*stack.mrcs holds 6 images"),
    "huge index": (on_row(4, "rlnImageName", "9" * 20 + "@stack.mrcs"), "row 4 .*holds 6 images"),
    "no index": (on_row(2, "rlnImageName", "stack.mrcs"), "row 2 .*no index"),
    "no stack": (on_row(2, "rlnImageName", "2@"), "row 2 .*names no file"),
    "wrong box": (star_text({}, {"rlnImageSize": [32]}), "data_optics, row 1 .*'32'.*6 images of 16 px"),
    "decimal comma": (on_row(5, "rlnDefocusU", "10500,5"), "row 5 .*'10500,5', which is not a number"),
    "nan defocus": (on_row(5, "rlnDefocusV", "nan"), "row 5 .*rlnDefocusV"),
    "absurd defocus": (on_row(5, "rlnDefocusV", "1e30"), "row 5 .*rlnDefocusV"),
    "absurd origin": (on_row(6, "rlnOriginXAngst", "1e39"), "row 6 .*outside the image"),
    "defocus in µm": (star_text({"rlnDefocusU": [1.5] * COUNT}), "from µm to Å"),
    "only defocus V": (star_text({"rlnDefocusU": None}), "no column rlnDefocusU"),
    "volts": (star_text({}, {"rlnVoltage": [300000]}), "data_optics, row 1 .*kV.*--voltage"),
    "per cent": (star_text({}, {"rlnAmplitudeContrast": [10]}), "from 0 to 1.*--amplitude-contrast"),
    "no voltage": (star_text({}, {"rlnVoltage": None}), "no voltage.*--voltage"),
    "no aberration": (star_text({}, {"rlnSphericalAberration": None}), "--cs"),
    "no pixel size": (star_text({}, {"rlnImagePixelSize": None}), "no pixel size.*--pixel-size"),
    "origins but no pixel size": (star_text(NO_DEFOCUS, {"rlnImagePixelSize": None}), "row 1 .*--pixel-size"),
    "pixel size 0": (star_text({}, {"rlnImagePixelSize": [0]}), "rlnImagePixelSize is '0'.*--pixel-size"),
    "two pixel sizes": (star_text({"rlnImagePixelSize": [1] * COUNT}), "optics group says otherwise"),
    "magnification 0": (old_star_text({"rlnMagnification": [0] * COUNT}), "rlnMagnification.*--pixel-size"),
    "undefined group": (on_row(2, "rlnOpticsGroup", 2), "row 2 .*optics table lacks"),
    "repeated group": (star_text({}, two_groups([1, 1])), "data_optics, row 2 .*earlier row"),
    "two files in one": (CLEAN + CLEAN, "two particles tables"),
    "no rows": (star_text(count=0), "lists no particles"),
    "micrographs": (star_text({"rlnImageName": None}), "no rlnImageName"),
    "cut short": (CLEAN.rstrip()[:-12], r"line \d+: 6 values"),
    "tilt stacks": ("data_general\n_rlnTomoSubTomosAre2DStacks 1\n" + CLEAN, "tomography"),
    "warp's tilts": (
        star_text(SCALED | {"rlnGroupName": list("aaabbb")} | TILTS),
        "tilt images of 2 particles",
    ),
    "subvolumes": (star_text({}, {"rlnImageDimensionality": [3]}), "tomography"),
    "unmarked tilt stacks": (
        star_text({"rlnImageName": ["stack.mrcs"] * COUNT, "rlnTomoName": ["TS_01"] * COUNT}),
        "tomography",
    ),
    "tomogram names": (star_text({"rlnImageName": None, "rlnTomoName": ["TS_01"] * COUNT}), "tomography"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_is_refused_by_file_and_cause(tmp_path, name):
    text, words = REFUSED[name]
    assert re.search(
        f"particles.star.*{words}|{words}.*particles.star", refusal(save_project(tmp_path, text))
    )


def test_options_supply_and_replace_values(tmp_path):
    optics = {"rlnVoltage": [200], "rlnSphericalAberration": None, "rlnImagePixelSize": None}
    path = save_project(tmp_path, star_text({"rlnAmplitudeContrast": [9] * COUNT}, optics))
    options = ReadOptions(
        pixel_size_angstrom=2.5, voltage_kv=300, spherical_aberration_mm=2.7, amplitude_contrast=0.1
    )
    particles = open_particles(path, options)
    assert_clean(particles)
    assert "--voltage 300 replaces the file's voltage of 200." in particles.warnings


@pytest.mark.parametrize("text", [CLEAN, old_star_text()], ids=["3.1", "3.0"])
def test_a_new_pixel_size_keeps_origins_on_the_same_pixels(tmp_path, text):
    path = save_project(tmp_path, text)
    before = open_particles(path)
    after = open_particles(path, ReadOptions(pixel_size_angstrom=5))
    assert after.pixel_size_angstrom == after.tables.optics.numbers("rlnImagePixelSize")[0] == 5
    np.testing.assert_allclose(after.origins_angstrom, 2 * before.origins_angstrom)
    assert after.warnings == ("--pixel-size 5 replaces the file's pixel size of 2.5.",)


@pytest.mark.parametrize(
    "options",
    [{"voltage_kv": 0}, {"pixel_size_angstrom": float("nan")}, {"phase_flipped": True, "no_ctf": True}],
)
def test_impossible_options_are_a_wrong_call(options):
    with pytest.raises(OptionError, match=r"^--"):
        ReadOptions(**options)


def test_micrograph_pixel_size_stands_in_unless_the_stack_contradicts_it(tmp_path):
    path = save_project(tmp_path, star_text({}, {"rlnImagePixelSize": None, "rlnMicrographPixelSize": [2.5]}))
    assert_clean(particles := open_particles(path))
    assert "rescaled" in particles.warnings[0]
    save_stack(tmp_path / "stack.mrcs", noise(), pixel_size=5)
    assert "header says 5 Å" in refusal(path)


def test_without_a_ctf_no_microscope_values_are_needed(tmp_path):
    bare = block_text("", {"rlnImageName": row_columns()["rlnImageName"]})
    particles = open_particles(save_project(tmp_path, bare))
    assert particles.ctf is None and not particles.pixel_size_known and not particles.origins_angstrom.any()
    path = save_project(tmp_path, star_text({}, {"rlnVoltage": None}))
    assert open_particles(path, ReadOptions(no_ctf=True)).ctf is None
    zeros = open_particles(save_project(tmp_path, star_text({label: [0] * COUNT for label in NO_DEFOCUS})))
    assert zeros.ctf is None and "Every defocus is 0" in zeros.warnings[0]


def test_phase_plate_envelope_and_missing_astigmatism(tmp_path):
    extra = {"rlnPhaseShift": 90, "rlnCtfBfactor": 50, "rlnCtfScalefactor": 0.5}
    rows = {label: [value] * COUNT for label, value in extra.items()} | {"rlnDefocusV": None}
    ctf = open_particles(save_project(tmp_path, star_text(rows))).ctf
    assert (ctf.phase_shift_deg[0], ctf.b_factor_angstrom2[0], ctf.scale[0]) == (90, 50, 0.5)
    np.testing.assert_array_equal(ctf.defocus_v_angstrom, ctf.defocus_u_angstrom)


@pytest.mark.parametrize(
    ("label", "state"),
    [
        ("rlnCtfDataArePhaseFlipped", states.PHASE_FLIPPED),
        ("rlnCtfDataAreCtfPremultiplied", states.PREMULTIPLIED),
        ("rlnCtfDataAreCtfCorrected", states.CORRECTED),
    ],
)
def test_ctf_state_follows_the_optics_group(tmp_path, label, state):
    text = star_text({"rlnOpticsGroup": [4, 2] * 3}, two_groups([4, 2], **{label: [1, 0]}))
    assert list(open_particles(save_project(tmp_path, text)).ctf_state) == [state, states.RAW] * 3


def test_phase_flipping_comes_from_the_option_or_the_optimiser_file(tmp_path):
    path = save_project(tmp_path, name="run_it025_data.star")
    assert set(open_particles(path, ReadOptions(phase_flipped=True)).ctf_state) == {states.PHASE_FLIPPED}
    for flag, state in ((0, states.RAW), (1, states.PHASE_FLIPPED)):
        text = f"data_optimiser_general\n_rlnCtfDataArePhaseFlipped {flag}\n"
        (tmp_path / "run_it025_optimiser.star").write_text(text)
        assert set(open_particles(path).ctf_state) == {state}
    (tmp_path / "run_it025_optimiser.star").write_text("")
    assert "--phase-flipped" in open_particles(path).warnings[0]


def test_mixed_voltages_of_an_old_file_become_optics_groups(tmp_path):
    tables = open_particles(save_project(tmp_path, old_star_text({"rlnVoltage": [300, 200] * 3}))).tables
    assert list(tables.optics.numbers("rlnVoltage")) == [300, 200]
    assert list(tables.rows.integers("rlnOpticsGroup")) == [1, 2] * 3


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (on_row(2, "rlnImageName", "1@stack.mrcs"), "an earlier row"),
        (star_text({"rlnDefocusU": [-9000] * COUNT}), "overfocus"),
        (star_text({"rlnCtfScalefactor": [0] * COUNT}), "scale factor"),
    ],
    ids=["repeats", "overfocus", "scale"],
)
def test_doubtful_tables_get_a_warning(tmp_path, text, words):
    (warning,) = open_particles(save_project(tmp_path, text)).warnings
    assert words in warning


@settings(
    derandomize=True, database=None, deadline=None, max_examples=300, suppress_health_check=list(HealthCheck)
)
@given(
    st.sampled_from([CLEAN, old_star_text()]),
    st.integers(0, len(CLEAN)),
    st.integers(0, 30),
    st.binary(max_size=3) | st.sampled_from([b"\n", b" ", b"e99", b"-", b"@", b"loop_\n", b"\ndata_\n"]),
)
def test_a_damaged_table_is_read_soundly_or_refused(tmp_path, text, start, length, filler):
    data = text.encode()
    path = save_project(tmp_path, data[:start] + filler + data[start + length :])
    with contextlib.suppress(MfvdmError):
        particles = open_particles(path)
        assert particles.images.read(np.arange(particles.count))[1].all()
        assert (
            particles.ctf is None
            or np.isfinite(particles.ctf.evaluate(np.array([0.1]), np.array([0.1]))).all()
        )


def test_tube_ids_of_64_bits_become_relions(tmp_path):
    uids = [str(2**64 - step) for step in (1, 2, 3, 2, 1)] + ["0"]  # all but the last one number as floats
    particles = open_particles(save_project(tmp_path, star_text({"rlnHelicalTubeID": uids})))
    assert list(particles.tables.rows.integers("rlnHelicalTubeID")) == [1, 1, 2, 1, 1, 0]
    assert particles.tables.rows.texts("cryosparcFilamentUid") == uids
    assert list(number_filaments(particles)) == [0, 1, 2, 1, 0, -1]
