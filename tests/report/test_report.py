"""The contact sheet, and the pictures and words of report.html."""

import subprocess
import sys
from dataclasses import replace

import molecules
import mrcfile
import numpy as np
import pytest
from PIL import Image

from mfvdm_cli.files.particles.source import open_particles
from mfvdm_cli.report import charts
from mfvdm_cli.report.family_groups import group_by_family
from mfvdm_cli.report.members import sample_members
from mfvdm_cli.report.pictures import draw_aligned_member, draw_power_spectrum, draw_stretched
from mfvdm_cli.report.sheet import write_contact_sheet
from mfvdm_cli.report.wording import explain_drop_reason


def correlation(a, b):
    return np.corrcoef(np.ravel(a), np.ravel(b))[0, 1]


@pytest.mark.parametrize("box", [32, 33])
def test_a_pose_shifts_first_and_turns_second(box):
    image = np.zeros((box, box))
    image[box // 2, box // 2 + 7] = 1
    laid = np.asarray(draw_aligned_member(image, 90, np.array([3, 0])))
    assert np.unravel_index(laid.argmax(), laid.shape) == (box // 2 + 10, box // 2)


def test_members_belong_to_their_class_and_lie_on_its_average(simulated):
    particles, classification, _ = simulated
    members = sample_members(particles, classification)
    averages = draw_stretched(classification.averages, 48)
    assert [len(pictures) for pictures in members] == list(np.minimum(classification.counts, 8))
    for index, pictures in enumerate(members[:10]):
        rows = list(pictures)
        assert (classification.labels[rows] == index).all()
        assert (np.diff(classification.particle_scores[rows]) <= 0).all()
        assert correlation(pictures[rows[0]], averages[index]) > 0.85  # its view is some degrees off


def test_images_set_aside_are_not_shown(simulated, tmp_path):
    particles, classification, _ = simulated
    images = mrcfile.read(particles.path.with_name("particles.mrcs"))
    images[classification.labels == 0] = 0
    mrcfile.write(tmp_path / "blanked.mrcs", images, voxel_size=particles.pixel_size_angstrom)
    members = sample_members(open_particles(tmp_path / "blanked.mrcs"), classification)
    assert not members[0] and members[1]


@pytest.mark.parametrize("sign", [1, -1])
def test_thumbnails_share_a_background_and_use_the_range_of_greys(classification, sign):
    tiles = np.array(
        draw_stretched(sign * classification.averages[:10] * np.logspace(-6, 3, 10)[:, None, None], 32)
    )
    assert np.ptp(tiles[:, 0, 0]) <= 2
    assert (np.ptp(tiles, axis=(1, 2)) > 200).all()
    assert (tiles[0, 0, 0] < 128) == (sign > 0)


def test_the_sheet_shows_the_averages_in_order_and_marks_the_unreliable(classification, tmp_path):
    write_contact_sheet(tmp_path / "classes.png", classification)
    sheet = np.asarray(Image.open(tmp_path / "classes.png")).astype(int)
    for index, average in enumerate(classification.averages):
        tile = sheet[88 + index // 4 * 226 :, 24 + index % 4 * 200 :][:192, :192]
        is_amber = tile[100, 0, 0] - tile[100, 0, 2] > 100
        assert is_amber != classification.reliable[index]
        if not is_amber:
            assert correlation(tile[1::3, 1::3, 1][8:], average[8:]) > 0.999
    # The scale bar: 100 of the 240 Å that a tile spans.
    assert (sheet[62, 500:, 0] > 200).sum() == 192 * 100 / molecules.WIDTH_ANGSTROM


@pytest.mark.parametrize("count", [1, 2, 7, 101])
def test_any_number_of_blank_classes_can_be_shown(classification, report, tmp_path, count):
    names = "class_scores", "reliable", "resolutions_angstrom", "ring_correlations", "averages"
    per_class = {name: getattr(classification, name)[[-1] * count] for name in names}
    blank = replace(classification, labels=0 * classification.labels, **per_class)
    write_contact_sheet(tmp_path / "classes.png", blank)
    width, height = Image.open(tmp_path / "classes.png").size
    assert width * height > count * 128**2 and height < 1.3 * width
    assert report(classification=blank).read_text().count('<div class="card ') == count


def test_pictures_need_no_matplotlib():
    code = "from mfvdm_cli.report import page, sheet, sheet_style; sheet_style.load_font(9)"
    code += "; import sys; print('matplotlib' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code]) == b"False\n"


def test_the_map_of_a_million_views_is_a_small_sample():
    rng = np.random.default_rng(0)
    places = rng.uniform(-1, 1, (10**6, 2))
    labels = np.zeros(10**6, np.int32)
    labels[places[:, 0] > 0] = 1
    places[::10] = np.nan
    left, right = (
        [int(dot.split()[0]) for dot in path.split("M")[1:]]
        for path in charts.draw_view_dots(places, labels, 2)
    )
    assert 5000 < len(left) + len(right) < 6000
    extents = np.percentile([left[:2000], right[:2000]], [1, 99], axis=1).T.ravel() / charts.SIDE
    np.testing.assert_allclose(extents, [0.05, 0.5, 0.5, 0.95], atol=0.02)


def test_an_unknown_pixel_size_is_not_passed_off_as_angstroms(report, simulated):
    assert "Å" not in report(particles=replace(simulated[0], pixel_size_known=False)).read_text()


def test_the_sheet_sets_the_families_apart(with_families, tmp_path):
    write_contact_sheet(tmp_path / "classes.png", with_families)
    sheet = np.asarray(Image.open(tmp_path / "classes.png")).astype(int)
    # The first family fills two rows, and the three others share one. A row of names comes before each.
    for top, numbers in (136, [1, 3, 4, 6]), (362, [7, 8, 9, 10]), (636, [2, 5]):
        for column, number in enumerate(numbers):
            tile = sheet[top:, 24 + 200 * column :][:192, :192]
            assert correlation(tile[1::3, 1::3, 1][8:-8], with_families.averages[number - 1][8:-8]) > 0.999
            assert (np.ptp(tile[170:, :80], axis=2).max() > 100) == (number == 9)  # "doubtful", in amber


def test_a_family_has_its_share_and_the_size_of_its_typical_particle(with_families):
    sizes = np.column_stack([100 + 10 * np.arange(12), np.full(12, 50)])
    first, second, junk, none = group_by_family(with_families, sizes, "Å")
    names = "Family 1: molecule", "Family 2: molecule", "Family 3: junk", "No family"
    assert (first.name, second.name, junk.name, none.name) == names
    counts = with_families.counts
    assert second.classes == [1, 4] and second.share == (counts[1] + counts[4]) / 600
    assert second.size == f"{110 if counts[1] > counts[4] else 140} × 50 Å" and none.size == ""


def test_a_verdict_that_is_not_known_still_gets_a_sentence():
    assert "rigid" in explain_drop_reason("variable") and "rod" in explain_drop_reason("rod or edge")
    assert explain_drop_reason("never seen").startswith("The average could not be confirmed")


@pytest.mark.parametrize("box", [64, 75, 200])
def test_a_layer_line_lies_where_its_spacing_says(box):
    y, x = np.indices((box, box)) - box // 2
    filament = np.exp(-((y / 8) ** 2)) * (1 + 0.05 * np.cos(2 * np.pi * x / 5))
    meridian = np.asarray(draw_power_spectrum(filament, 256), float)[128]
    for side in meridian[128:], meridian[128::-1]:
        assert 20 + side[20:].argmax() == pytest.approx(256 / 5, abs=1)
        assert side[20:].max() > 80 and side[25] < 10


def test_the_page_gives_one_diameter(report, classification):
    page = report().read_text()
    assert page.count("diameter") == 2 and "123.4" not in page  # the other is an element's name
    assert f"mask diameter {classification.diameter_angstrom:.0f} Å, the circle that holds" in page


def test_the_page_numbers_its_inputs(report, simulated):
    first = simulated[0]
    page = report(
        particles=replace(first, options=replace(first.options, further_inputs=("b.star",)))
    ).read_text()
    assert (
        f"Input 1: <code>{first.path}</code> · Input 2: <code>{first.path.with_name('b.star')}</code>" in page
    )
