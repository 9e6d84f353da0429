"""The contact sheet and report.html, the latter in a real browser."""

import base64
import io
import os
import shutil
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import molecules
import mrcfile
import numpy as np
import pytest
from browser import chromium
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from planted_classes import planted_classification

from mfvdm_cli.diffusion.graph import Graph
from mfvdm_cli.files.graphs.graph_file import GraphFile
from mfvdm_cli.files.live.taken_rows import some_rows
from mfvdm_cli.files.particles.source import open_particles
from mfvdm_cli.files.relion.class2d import write_class2d
from mfvdm_cli.report import charts
from mfvdm_cli.report.members import sample_members
from mfvdm_cli.report.page import LivePage, series_of, write_report
from mfvdm_cli.report.pictures import laid_on_average, thumbnails
from mfvdm_cli.report.sheet import write_contact_sheet
from mfvdm_cli.report.wording import shell_word
from mfvdm_cli.runtime.context import Timing

CLASSES = 12  # ten of the molecule, one of junk, one empty
MARKUP = """</script><img src=x> "a"  'b' &amp; {{ 1 + 1 }}"""


@pytest.fixture(scope="module")
def simulated(cli, tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    molecule = molecules.write_map(folder / "map.mrc", molecules.asymmetric(64))
    cli("simulate", molecule, "-o", folder, "--count", 600, "--snr", 3, "--shift", 5, "--junk", 0.1)
    return open_particles(folder / "picks.star"), *planted_classification(molecule, folder, CLASSES)


@pytest.fixture
def classification(simulated):
    return simulated[1]


@pytest.fixture
def report(simulated, tmp_path):
    particles, classification, views = simulated
    eigenvalues = np.array([[1, 0.9, 0.8], [0.95, 0.7, np.nan]])
    extras = {
        "view_map": views[:, :2],
        "spectrum_frequencies": np.arange(2),
        "spectrum_eigenvalues": eigenvalues,
    }
    edges = np.zeros((particles.count, 1), np.int32)
    graph = Graph(edges - 1, edges.astype(bool), edges.astype(np.float32), edges.astype(np.float32))

    def write(extras=extras, **changes):
        arguments = {
            "folder": Path("out"),
            "particles": particles,
            "classification": classification,
            "refined": GraphFile(graph, None, {}, extras),
            "warnings": [],
            "settings": {"classes": CLASSES, "reading": {"no_ctf": False}},
            "timings": [Timing("refine", 1.25, 2.5, 300_000_000)],
        }
        write_report(tmp_path / "report.html", **arguments | changes)
        return tmp_path / "report.html"

    return write


@pytest.fixture(scope="module")
def running_browser():
    if not (shutil.which("chromium") and shutil.which("chromedriver")):
        pytest.skip("needs chromium and chromedriver")
    with chromium() as browser:
        yield browser


@pytest.fixture
def browser(running_browser):
    yield running_browser
    assert running_browser.errors() == []


def correlation(a, b):
    return np.corrcoef(np.ravel(a), np.ravel(b))[0, 1]


def words_read_by_bash(line):
    output = subprocess.run(["bash", "-c", f"printf '%s\\0' {line}"], capture_output=True, check=True).stdout
    return [os.fsdecode(word) for word in output.split(b"\0")[:-1]]


@pytest.mark.parametrize("box", [32, 33])
def test_a_pose_shifts_first_and_turns_second(box):
    image = np.zeros((box, box))
    image[box // 2, box // 2 + 7] = 1
    laid = np.asarray(laid_on_average(image, 90, np.array([3, 0])))
    assert np.unravel_index(laid.argmax(), laid.shape) == (box // 2 + 10, box // 2)


def test_members_belong_to_their_class_and_lie_on_its_average(simulated):
    particles, classification, _ = simulated
    members, averages = sample_members(particles, classification), thumbnails(classification.averages, 48)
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
        thumbnails(sign * classification.averages[:10] * np.logspace(-6, 3, 10)[:, None, None], 32)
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
    assert report(classification=blank).read_text().count('<button class="card') == count


def test_pictures_need_no_matplotlib():
    code = "from mfvdm_cli.report import page, sheet; sheet._font(9)"
    code += "; import sys; print('matplotlib' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code]) == b"False\n"


def test_the_map_of_a_million_views_is_a_small_sample():
    rng = np.random.default_rng(0)
    places, labels = rng.uniform(-1, 1, (10**6, 2)), np.zeros(10**6, np.int32)
    labels[places[:, 0] > 0] = 1
    places[::10] = np.nan
    left, right = (
        [int(dot.split()[0]) for dot in path.split("M")[1:]] for path in charts.view_dots(places, labels, 2)
    )
    assert 5000 < len(left) + len(right) < 6000
    extents = np.percentile([left[:2000], right[:2000]], [1, 99], axis=1).T.ravel() / charts.SIDE
    np.testing.assert_allclose(extents, [0.05, 0.5, 0.5, 0.95], atol=0.02)


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.lists(st.text("a Å'\"\\$`!*\t\r\n\u00a0"), min_size=1, max_size=8))
def test_a_shell_reads_quoted_words_back(words):
    words = [*words, os.fsdecode(b"caf\xe9")]
    assert words_read_by_bash(" ".join(map(shell_word, words))) == words


def test_the_page_shows_every_part_and_loads_nothing(browser, report, classification):
    browser.open(report(warnings=["Mind the gap."]))
    first = browser.texts("#class-1")[0]
    assert f"n = {classification.counts[0]}" in first and "score 0.98" in first
    assert f"{classification.resolutions_angstrom[0]:.1f} Å" in first
    assert browser.texts(".card em") == ["unreliable", "empty"]
    assert browser.texts("#warnings li") == ["Mind the gap."]
    assert browser.texts("#spectra figcaption") == ["k = 0", "k = 1"]
    assert browser.texts("#timings td") == ["1.2", "2.5", "0.30"]
    assert browser.texts("#settings tr")[-1] == "no ctfno"
    assert browser.texts("#settings caption") == ["run", "reading"]
    assert not browser.texts("#none-reliable")
    assert browser.evaluate("[...document.images].every(image => image.naturalWidth === 64)")
    assert browser.evaluate("performance.getEntriesByType('resource').length") == 0


def test_clicking_classes_builds_the_select_command(browser, report):
    browser.open(report())
    start = "mfvdm select out -o out/selected.star --classes "
    assert browser.texts("#command") == [start + "1-10"]
    for number in (2, 3, 10, 11, 12):
        browser.click(f"#class-{number}")
    assert browser.texts("#command") == [start + "1,4-9,11"]  # an empty class cannot be kept
    browser.click("#copy")
    assert browser.evaluate("getSelection().toString().trim()") == start + "1,4-9,11"
    for button, expected in [("none", ""), ("all", start + "1-11"), ("reliable", start + "1-10")]:
        browser.click(f"#keep-{button}")
        assert browser.texts("#command") == [expected]


def test_the_command_on_the_page_selects_those_classes(browser, report, simulated, cli, tmp_path):
    particles, classification, _ = simulated
    folder = tmp_path / "Ann's classes"
    folder.mkdir()
    write_class2d(folder, particles, classification)
    browser.open(report(folder=folder))
    browser.click("#class-4")
    cli(*words_read_by_bash(browser.texts("#command")[0])[1:])
    kept = open_particles(folder / "selected.star").count
    assert kept == classification.counts[:10].sum() - classification.counts[3]
    assert f"9 of 12 classes ({kept} particles" in browser.texts("#kept")[0]


def test_the_gallery_sorts_both_ways_and_the_command_stays(browser, report, classification):
    browser.open(report())
    command = browser.texts("#command")
    for key, values in [
        ("count", -classification.counts),
        ("count", classification.counts),
        ("resolution", classification.resolutions_angstrom),
        ("score", -classification.class_scores),
    ]:
        browser.click(f"[data-key={key}]")
        assert list(map(int, browser.texts(".card .number"))) == list(np.argsort(values, kind="stable") + 1)
    assert browser.texts("#command") == command


def test_an_open_page_follows_an_update_and_keeps_the_choices(browser, report, simulated):
    particles, after, _ = simulated
    per_row = "labels", "psi_deg", "origins_angstrom", "particle_scores"
    before = replace(after, **{name: getattr(after, name)[:500] for name in per_row})
    browser.open(path := report(classification=before, particles=some_rows(particles, np.arange(500))))
    for selector in "#class-2", "#class-11", "[data-key=count]":
        browser.click(selector)

    live = LivePage(series_of(before.labels), np.zeros(CLASSES, int), particles, np.arange(500))
    report(classification=before, live=live)
    browser.open(path)
    assert browser.texts("#command")[0].endswith(" 1,3-11")
    report(live=replace(live, since=500 * (np.arange(CLASSES) == 4)))  # class 5 is another now
    deadline = time.monotonic() + 120
    while "600 particles" not in browser.evaluate("document.readyState === 'complete' ? document.title : ''"):
        assert time.monotonic() < deadline
        time.sleep(0.3)
    assert browser.texts("#command")[0].endswith(" 1,3-4,6-11") and browser.texts(".new .number") == ["5"]
    assert browser.texts("#sorting [aria-pressed=true], #shown-number") == ["count", "11"]

    browser.open(report())  # another run's numbers
    assert browser.texts("#command")[0].endswith(" 1-10")


def test_the_panel_follows_the_class(browser, report, classification):
    browser.open(report())
    browser.click("#class-5")
    assert browser.texts("#shown-number") == ["5"]
    jpeg = base64.b64decode(browser.evaluate("document.getElementById('shown-average').src").split(",")[1])
    assert correlation(Image.open(io.BytesIO(jpeg)), classification.averages[4]) > 0.995
    titles = browser.evaluate("[...document.getElementById('shown-members').children].map(e => e.title)")
    assert [classification.labels[int(title.split()[1]) - 1] for title in titles] == [4] * 8
    dots = browser.evaluate("document.getElementById('shown-dots').getAttribute('d')")
    assert dots.count("M") == classification.counts[4]


@pytest.mark.parametrize("folder", [MARKUP, "-out", "two\r\nlines", "$HOME/Å", os.fsdecode(b"caf\xe9")])
def test_names_stay_text_in_the_page_and_in_the_shell(browser, report, simulated, folder):
    particles = replace(simulated[0], path=Path(MARKUP))
    browser.open(
        report(
            folder=Path(folder),
            particles=particles,
            warnings=[MARKUP],
            settings={MARKUP: MARKUP, "o": folder},
        )
    )
    assert browser.texts("#source, #warnings li, #settings tr:nth-of-type(2) > *") == [MARKUP] * 4
    _, _, source, _, output, *_ = words_read_by_bash(browser.texts("#command")[0])
    assert (Path(source), Path(output)) == (Path(folder), Path(folder, "selected.star"))
    assert not source.startswith("-") and not output.startswith("-")


def test_the_page_says_when_no_class_is_reliable(browser, report, classification):
    browser.open(report(extras={}, classification=replace(classification, reliable=np.zeros(CLASSES, bool))))
    assert browser.texts("#none-reliable h2") == ["No class is reliable"]
    assert browser.texts("#command") == [""]
    assert not browser.texts("#views, #spectra")


def test_an_unknown_pixel_size_is_not_passed_off_as_angstroms(report, simulated):
    assert "Å" not in report(particles=replace(simulated[0], pixel_size_known=False)).read_text()
