"""The reports in Chromium and Firefox, on a desktop and on a phone."""

import base64
import io
import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from browser import CONTROL, DESKTOP, ESCAPE, PHONE, TAB, on
from hypothesis import given, settings
from hypothesis import strategies as st
from pages import ticked, words_read_by_bash
from PIL import Image
from planted_maps import SIZE, drawn, middle_of, planted_reconstruction, with_one_lump

from mfvdm_cli.files.identity import run_id_of
from mfvdm_cli.files.particles.source import open_particles
from mfvdm_cli.files.relion.class2d import write_class2d
from mfvdm_cli.report import charts, map_pictures
from mfvdm_cli.report.map_page import write_map_report
from mfvdm_cli.report.pictures import draw_power_spectrum
from mfvdm_cli.report.wording import quote_for_shell
from mfvdm_cli.runtime.context import Timing

CLASSES = 12
RESULT = planted_reconstruction(600)
MARKUP = """</script><img src=x> "a"  'b' &amp; {{ 1 + 1 }}"""


def correlation(a, b):
    return np.corrcoef(np.ravel(a), np.ravel(b))[0, 1]


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.lists(st.text("a Å'\"\\$`!*\t\r\n\u00a0"), min_size=1, max_size=8))
def test_a_shell_reads_quoted_words_back(words):
    words = [*words, os.fsdecode(b"caf\xe9")]
    assert words_read_by_bash(" ".join(map(quote_for_shell, words))) == words


def test_the_page_shows_every_part_and_loads_only_its_stamp(browser, report, classification):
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
    assert not browser.texts("#none-reliable, #shown-spectrum, .family h2")
    assert not browser.evaluate("document.getElementById('settings').checkVisibility()")
    browser.click("#experts summary")
    assert browser.evaluate(
        "['settings', 'spectra'].every(id => document.getElementById(id).checkVisibility())"
    )
    limit = browser.evaluate("document.querySelector('.rings .limit').getAttribute('d')")
    assert int(limit.split()[-1]) == round(charts.SIDE * (1 - 0.143))
    widths = browser.evaluate("[...document.images].map(image => image.naturalWidth)")
    assert len(widths) >= CLASSES and set(widths) == {64}
    loaded = browser.evaluate("performance.getEntriesByType('resource').map(entry => entry.name)")
    assert all("/report.stamp.js?" in name for name in loaded)


def test_clicking_classes_builds_the_select_command(browser, report, simulated):
    browser.open(report())
    start = (
        f"mfvdm select out -o out/selected.star --overwrite --run-id {run_id_of(*simulated[:2])} --classes "
    )
    assert browser.texts("#command") == [start + "1-10"]
    for number in (2, 3, 10, 11, 12):
        browser.click(f"#keep-{number}")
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
    for tick in "#keep-5", "#keep-5", "#keep-4":  # each command replaces the file of the last
        browser.click(tick)
        cli(*words_read_by_bash(browser.texts("#command")[0])[1:])
    kept = open_particles(folder / "selected.star").count
    assert kept == classification.counts[:10].sum() - classification.counts[3]
    assert f"9 of 12 classes ({kept} particles" in browser.texts("#kept")[0]


def test_the_gallery_sorts_both_ways_and_the_command_stays(browser, report, classification):
    browser.open(report())
    command = browser.texts("#command")
    for key, values, arrow in [
        ("count", -classification.counts, "↓"),
        ("count", classification.counts, "↑"),
        ("resolution", classification.resolutions_angstrom, "↑"),
        ("score", -classification.class_scores, "↓"),
    ]:
        browser.click(f"[data-key={key}]")
        assert arrow in browser.style(f"[data-key={key}]", "content", "::after")
        assert browser.style("[data-key=number]", "content", "::after") == "none"
        assert list(map(int, browser.texts(".card .number"))) == list(np.argsort(values, kind="stable") + 1)
    assert browser.texts("#command") == command


def test_the_panel_follows_the_class(browser, report, classification):
    browser.open(report())
    browser.click("#look-5")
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


@on("chromium-desktop", "chromium-phone", "firefox-desktop")
def test_looking_at_a_class_and_ticking_it_are_separate(browser, report):
    browser.open(report())
    browser.click("#look-9")
    assert (browser.texts("#shown-number"), ticked(browser)) == (["9"], "1-10")
    assert browser.is_on_screen("#shown-average") and browser.is_on_screen("#class-9")
    browser.click("#keep-10")
    browser.point_at("#look-8", rest_ms=200)  # on the way to the panel
    assert (browser.texts("#shown-number"), ticked(browser)) == (["9"], "1-9")
    browser.click("#previous")
    browser.click("#keep-shown")
    assert (browser.texts("#shown-number"), ticked(browser)) == (["8"], "1-7,9")
    browser.press(ESCAPE)
    assert browser.is_on_screen("#shown-average") != browser.is_phone


@on("chromium-desktop", "chromium-phone", "firefox-phone")
def test_no_focused_card_is_hidden_and_a_reload_keeps_the_focus(browser, report, with_families):
    browser.open(report(classification=with_families))
    browser.click("#look-8")
    for keys, number in (2, 9), (2, 10), (3, 2), (2, 5), (3, 11):  # a card has two stops, and a family one
        browser.press(TAB * keys)
        assert browser.texts("#shown-number") == [str(number)] and browser.is_on_screen(f"#class-{number}")
    browser.reload()
    assert browser.evaluate("document.activeElement.id") == "look-11"
    assert browser.is_on_screen("#class-11") and browser.is_on_screen("#shown-average")
    browser.press(TAB + " ")
    assert ticked(browser) == "1-11"


@on("chromium-desktop", "chromium-phone")
def test_the_first_screen_says_what_was_dropped_and_why(browser, report, with_families):
    browser.open(report(classification=with_families, warnings=["A long warning. " * 200]))
    (dropped,) = (" ".join(text.split()) for text in browser.texts("#dropped li"))
    count = with_families.counts[10]
    assert dropped.startswith(
        f"{count / 600:.0%} dropped as variable ({count} particles in class 11). The shape"
    )
    assert browser.is_on_screen("#dropped") and "Doubtful: class 9." in browser.texts("#pointers")[0]
    assert (
        browser.evaluate("document.documentElement.scrollWidth")
        <= (PHONE if browser.is_phone else DESKTOP)[0]
    )
    browser.click("#keep-1")
    looks = {
        (browser.style(f"#class-{n}", "borderTopColor"), browser.style(f"#class-{n} img", "opacity"))
        for n in (1, 2, 11)
    }
    assert len({colour for colour, _ in looks}) == 3 and len({opacity for _, opacity in looks}) == 2


def test_classes_stay_in_their_families(browser, report, with_families):
    browser.open(report(classification=with_families))
    assert f"{with_families.counts[[1, 4]].sum()} particles · typically 1" in browser.texts("#family-2 h2")[0]
    assert browser.texts(".card:has(mark) .number") == ["9"]
    browser.click("#sort-number")
    assert browser.texts(".number") == ["10", "9", "8", "7", "6", "4", "3", "1", "5", "2", "11", "12"]
    browser.click("#keep-family-2")
    assert ticked(browser) == "1,3-4,6-10"
    browser.click("#look-11")
    assert "differ too much to be views of one rigid object" in browser.texts("#shown-verdict")[0]


@on("chromium-phone")
def test_the_first_screen_leads_to_the_inputs_that_differ(browser, report, simulated):
    particles, result, _ = simulated
    inputs = np.where(np.isin(result.labels, [2, 10]), 2, 1 + np.arange(600) % 2)
    names = np.where((result.labels == 10) & (np.arange(600) < 400), MARKUP, "good.mrc")
    rows = particles.tables.rows.updated({"mfvdmInput": inputs, "rlnMicrographName": names})
    browser.open(report(particles=replace(particles, tables=replace(particles.tables, rows=rows))))
    assert browser.texts("#pointers a") == ["The inputs differ.", "1 bad micrograph"]
    browser.wait_until("document.querySelector('#worst-micrographs td')")
    name, *_, mark = browser.texts("#worst-micrographs tr:first-child td")
    assert (name, mark) == (f"{MARKUP} (input 2)", "bad")
    browser.click("#pointers a")
    assert browser.is_on_screen("#by-input li") and "Class 3" in browser.texts("tr:has(.more) th")
    browser.click("#by-input-3")
    assert browser.texts("#shown-number") == ["3"] and browser.is_on_screen("#shown-average")


def test_a_filament_has_a_power_spectrum_and_a_width(browser, report, classification):
    browser.open(report(classification=replace(classification, filament=True)))
    browser.click("#look-3")
    jpeg = base64.b64decode(
        browser.evaluate("document.getElementById('shown-spectrum').href.baseVal").split(",")[1]
    )
    assert (
        correlation(Image.open(io.BytesIO(jpeg)), draw_power_spectrum(classification.averages[2], 256))
        > 0.995
    )
    assert "Å wide" in browser.texts("#shown-facts")[0]


@pytest.fixture
def shown(browser, simulated, tmp_path):
    """Opens the report of a reconstruction."""

    def show(result, pixel_size_known=True):
        write_map_report(
            tmp_path / "maps.html",
            particles=replace(simulated[0], pixel_size_known=pixel_size_known),
            reconstruction=result,
            warnings=[MARKUP],
            settings={"maps": 2},
            timings=[Timing("starts", 1, 2, 10**9)],
        )
        browser.open(tmp_path / "maps.html")
        return browser

    return show


def covered(browser):
    """Where the first viewer draws a surface, after the frame that is pending."""
    uri = browser.evaluate(
        "new Promise(requestAnimationFrame).then(() => document.querySelector('canvas').toDataURL())"
    )
    return np.asarray(Image.open(io.BytesIO(base64.b64decode(uri.partition(",")[2]))))[..., 3] > 0


def test_the_maps_page_says_it_all_and_its_surface_turns(shown):
    lump = with_one_lump(RESULT)
    browser = shown(lump)
    field = map_pictures.get_close_up_share(lump) * SIZE
    (findings,) = browser.texts("#findings")
    for words in "Map 1 is trusted.", "Map 2 is not trusted", "hand is unknown", "4 of 6", "--symmetry C2":
        assert words in findings
    assert browser.texts("#warnings li") == [MARKUP]
    trusted, refused = browser.texts(".map h2")
    assert "240 particles kept" in trusted and "no particle is kept" in refused
    assert browser.texts("#map-1 .class-pairs span") == ["Class 1", "Class 4", "Class 7"]
    assert browser.texts(".class-pairs figure:has(em) span") == ["Class 7", "Class 2"]  # at 0.7 and 0.5

    def assert_lump_at(x, y):
        np.testing.assert_allclose(middle_of(covered(browser)) * field, [x, y], atol=0.4)

    def send(selector, event):
        browser.evaluate(f"document.querySelector('{selector}').dispatchEvent(new {event})")

    browser.click("[data-side='0']")
    assert_lump_at(-5, -3)
    for _ in range(9):  # a quarter turn takes the near side to the right
        send("canvas", "KeyboardEvent('keydown', {key: 'ArrowRight'})")
    assert_lump_at(4, -3)
    browser.click(".mirror")
    assert_lump_at(-4, -3)
    area = covered(browser).mean()
    browser.evaluate("document.querySelector('input').value = 80")
    send("input", "Event('input')")
    assert 0 < covered(browser).mean() < area / 2


def test_empty_maps_of_an_unknown_size(shown):
    empty = replace(
        RESULT,
        maps=0 * RESULT.maps,
        verdicts=np.array(["few_particles"] * 2),
        shell_correlations=np.nan * RESULT.shell_correlations,
        directional_resolutions_angstrom=np.inf * RESULT.directional_resolutions_angstrom,
        particle_scores=0 * RESULT.particle_scores,
        reprojections=0 * RESULT.reprojections,
    )
    browser = shown(empty, pixel_size_known=False)
    text = browser.evaluate("document.body.innerText")
    assert text.count("No trustworthy map was found") == 1 and "Å" not in text and "nan" not in text.split()
    assert not covered(browser).any()


@on("chromium-phone", "firefox-desktop")
def test_the_surface_zooms_and_its_scale_bar_follows(shown):
    browser = shown(replace(RESULT, maps=drawn(np.zeros((1, 3)), SIZE)[None], verdicts=RESULT.verdicts[:1]))

    def width_and_scale():
        """Of the ball, and of one Å, as shares of the canvas."""
        area = covered(browser).mean()
        bar = browser.box(".bar")["width"] / browser.box("canvas")["width"]
        return np.array([np.sqrt(area), bar / float(browser.texts(".bar")[0].split()[0])])

    first = width_and_scale()
    (x, y) = browser.middle("canvas")
    browser.drag([(x - 20, y), (x - 40, y)], [(x + 20, y), (x + 40, y)])
    np.testing.assert_allclose(width_and_scale() / first, 2, rtol=0.04)
    browser.click("canvas")
    browser.press("++-")
    np.testing.assert_allclose(width_and_scale() / first, 2.5, rtol=0.04)
    with browser.holding(CONTROL):
        browser.wheel("canvas", 400)
    np.testing.assert_allclose(width_and_scale() / first, 1.25, rtol=0.04)


@on("chromium-desktop", "chromium-phone", "chromium-landscape")
def test_the_maps_viewer_lets_the_page_scroll_and_no_caption_covers_a_picture(shown):
    browser = shown(replace(RESULT, maps=RESULT.maps[:1], verdicts=RESULT.verdicts[:1]))
    for picture, caption in ("canvas", ".hint"), (".sides img", ".sides figcaption"):
        assert browser.box(caption)["top"] >= browser.box(picture)["bottom"]
    browser.click("canvas")
    assert browser.is_on_screen("canvas")
    before = browser.evaluate("scrollY")
    if browser.is_phone:
        x, y = browser.middle("canvas")
        browser.drag([(x, y), (x, y - 30), (x, y - 60), (x, y - 100)])
    else:
        browser.wheel("canvas", 200)
    browser.wait_until(f"scrollY > {before} + 40")
