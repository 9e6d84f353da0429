"""What the page and micrographs.star say of inputs, optics groups, micrographs and defocus."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import starfile
from particle_files import OPTICS, noise, save_stack, star_text
from planted_poses import planted

from mfvdm_cli.files.particles.source import open_particles
from mfvdm_cli.files.relion.micrographs import count_micrograph_yields, write_micrographs
from mfvdm_cli.report.family_groups import group_by_family
from mfvdm_cli.report.share_tables import make_share_tables
from mfvdm_cli.report.yield_section import make_yield_section

COUNT = 1200
MICROGRAPHS = np.arange(COUNT) // 100
IS_SECOND = MICROGRAPHS >= 6
# On every micrograph, 60% are of class 1, 30% of class 2 and 10% of the dropped class 3.
ALIKE = np.repeat([0, 1, 2], [6, 3, 1])[np.arange(COUNT) % 10]


def classified(labels, **changes):
    return replace(planted(COUNT), labels=labels, particle_scores=np.full(COUNT, 0.75), **changes)


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    folder = tmp_path_factory.mktemp("comparisons")
    save_stack(folder / "a.mrcs", noise(COUNT))

    def opened(groups=0 * MICROGRAPHS, **columns):
        rows = {
            "rlnMicrographName": [f"'grid/hole {number}.mrc'" for number in MICROGRAPHS],
            "mfvdmInput": 1 + IS_SECOND,
            "rlnOpticsGroup": groups + 1,
            "rlnDefocusU": 10_000 + 1000 * MICROGRAPHS,
            "rlnDefocusV": 10_200 + 1000 * MICROGRAPHS,
        }
        numbers = np.unique(groups) + 1
        optics = {label: values * len(numbers) for label, values in OPTICS.items()}
        optics |= {"rlnOpticsGroup": numbers, "rlnOpticsGroupName": [f"shift{n}" for n in numbers]}
        (folder / "a.star").write_text(star_text(rows | columns, optics, "a.mrcs", COUNT))
        return open_particles(folder / "a.star")

    return opened


def yield_of(particles, result):
    return make_yield_section(*count_micrograph_yields(particles, result), result)


def tables_of(particles, result):
    families = group_by_family(result, np.zeros((4, 2)), "Å")
    return make_share_tables(particles, result, families, count_micrograph_yields(particles, result)[1])


def test_a_view_on_one_grid_only_is_pointed_out(table):
    result = classified(np.where(IS_SECOND & (ALIKE == 1), 0, ALIKE), families=np.array([1, 1, 2, 0]))
    inputs, optics = tables_of(table(MICROGRAPHS % 2), result)
    assert sorted(inputs.findings) == [
        "Input 1 has more of class 2: 30% of its picks, against 0% elsewhere.",
        "Input 2 has more of class 1: 90% of its picks, against 60% elsewhere.",
    ]
    cells = {row.name: row.cells for row in inputs.rows}
    assert cells["Class 2"] == [(0.3, 1), (0, -1)] and "Class 4" not in cells
    assert cells["Kept"] == cells["Family 1: molecule"] == [(0.9, 0), (0.9, 0)]
    assert optics.columns == [("shift1", 600), ("shift2", 600)] and not optics.findings


def test_an_optics_group_of_junk_is_found_among_many(table):
    groups = np.arange(COUNT) // 40
    result = classified(np.where(groups == 28, 2, ALIKE), families=np.array([1, 1, 2, 0]))
    (optics,) = tables_of(table(groups, mfvdmInput=None), result)
    assert optics.group_count == 30 and len(optics.columns) == 24 and ("shift29", 40) in optics.columns
    assert "Optics group shift29 keeps fewer: 0% of its picks, against 90% elsewhere." in optics.findings
    assert "Optics group shift29 has more of family 2: 100% of its picks" in " ".join(optics.findings)
    assert all("shift29" in finding for finding in optics.findings)


def test_no_table_repeats_another_or_has_one_column(table):
    assert [found.noun for found in tables_of(table(1 - IS_SECOND), classified(ALIKE))] == ["input"]
    assert not tables_of(table(mfvdmInput=None), classified(ALIKE))


ONE_BAD = classified(np.where((MICROGRAPHS == 7) & (ALIKE == 0), 2, ALIKE))


def test_the_file_has_a_row_for_each_micrograph(table, tmp_path):
    set_aside = replace(ONE_BAD, particle_scores=0.75 * (np.arange(COUNT) > 0))
    write_micrographs(tmp_path / "micrographs.star", table(), set_aside)
    rows = starfile.read(tmp_path / "micrographs.star")
    assert list(rows.rlnMicrographName) == [f"grid/hole {number}.mrc" for number in range(12)]
    assert list(rows.mfvdmInput) == [1] * 6 + [2] * 6 and set(rows.mfvdmPicks) == {100}
    assert list(rows.mfvdmKeptShare) == [0.89] + [0.9] * 6 + [0.3] + [0.9] * 4
    assert list(rows.mfvdmMeanDefocus) == list(range(10_100, 22_000, 1000))
    assert list(np.flatnonzero(rows.mfvdmBadMicrograph)) == [7]


def test_without_names_a_stack_stands_for_a_micrograph(table, tmp_path):
    particles = table(rlnMicrographName=None, mfvdmInput=None)
    write_micrographs(tmp_path / "micrographs.star", particles, classified(ALIKE))
    (row,) = starfile.read(tmp_path / "micrographs.star").itertuples()
    assert Path(row.rlnMicrographName).samefile(particles.path.with_name("a.mrcs"))
    assert (row.mfvdmPicks, row.mfvdmKeptShare) == (COUNT, 0.9)
    (chart,) = yield_of(particles, classified(ALIKE)).charts
    assert chart.axis == "defocus, µm"  # the picks' own


def test_one_bad_micrograph_is_named_and_is_no_trend_with_defocus(table):
    section = yield_of(table(), ONE_BAD)
    assert [section.data["names"][place] for place in section.data["bad"]] == ["grid/hole 7.mrc (input 2)"]
    assert section.sentences[0].startswith("The 12 micrographs yield 30% to 90%, with a median of 90%. 1 is")
    assert "no marked dependence" in section.sentences[1]
    for chart, label, next_label, steps in zip(
        section.charts, ["6", "1.6"], ["8", "1.8"], [1, 0.55], strict=True
    ):
        left = chart.ticks[label]
        right = chart.ticks[next_label]
        assert chart.dot_places[7] == pytest.approx(400 * (left + steps * (right - left)), abs=1)


def test_a_yield_that_falls_towards_focus_is_said_to(table):
    result = classified(np.where((MICROGRAPHS < 4) & (ALIKE == 1), 2, ALIKE))
    assert yield_of(table(), result).sentences[1] == (
        "The yield depends on defocus: 60% at 1.01 to 1.31 µm, 90% at 1.41 to 1.71 µm, "
        "90% at 1.81 to 2.11 µm."
    )
