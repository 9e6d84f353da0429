"""Overruling the verdicts in the report: filters, families, undoing, and the command that results."""

from dataclasses import replace

import numpy as np
from browser import CONTROL, ENTER, TAB, on
from pages import ticked, words_read_by_bash

from mfvdm_cli.files.relion.class2d import write_class2d
from mfvdm_cli.matching.junk import convert_log_odds_to_scores
from mfvdm_cli.pipeline.choosing import format_as_ranges

BOTH_WIDTHS = on("chromium-desktop", "chromium-phone")


@BOTH_WIDTHS
def test_the_filters_keep_what_those_of_select_keep(browser, report, simulated, cli, tmp_path):
    particles, result, _ = simulated
    write_class2d(tmp_path, particles, result)
    resolution = f"{np.sort(result.resolutions_angstrom)[6:8].mean():.2f}"
    count = str(np.sort(result.counts[:10])[3])
    browser.open(report(folder=tmp_path))
    browser.click("#keep-11")
    browser.fill("#max-resolution", resolution)
    assert len(browser.texts(".kept")) == 8
    browser.fill("#min-count", count)
    assert 1 < len(browser.texts(".kept")) < 8
    cli(*words_read_by_bash(browser.texts("#command")[0])[1:])
    filters = "--max-resolution", resolution, "--min-count", count, "--include", 11
    cli("select", tmp_path, "-o", tmp_path / "typed.star", *filters)
    assert (tmp_path / "selected.star").read_text() == (tmp_path / "typed.star").read_text()


@BOTH_WIDTHS
def test_the_filter_by_probability_narrows_any_choice_and_a_tick_overrules_it(
    browser, report, classification
):
    probabilities = np.linspace(0.95, 0.05, 12)[[0, 1, 2, 3, 4, 5, 6, 9, 10, 8, 7, 11]]
    scores = convert_log_odds_to_scores(np.log(probabilities / (1 - probabilities)))[classification.labels]
    browser.open(report(classification=replace(classification, particle_scores=scores)))
    browser.fill("#min-probability", "0.35")
    assert ticked(browser) == "1-7"
    browser.click("#keep-all")
    assert ticked(browser) == "1-7,11"
    browser.click("#keep-9")
    browser.fill("#min-probability", "0.9")
    assert ticked(browser) == "1,9"
    browser.fill("#min-probability", "")
    assert ticked(browser) == "1-11"


@BOTH_WIDTHS
def test_every_change_can_be_undone_and_redone_even_after_a_reload(browser, report, with_families):
    browser.open(report(classification=with_families))
    states = [ticked(browser)]
    for selector in "#keep-11", "#keep-family-2", "#keep-reliable", "#keep-none", "#keep-all":
        browser.click(selector)
        states.append(ticked(browser))
    browser.fill("#min-count", "1000")
    assert [*states, ticked(browser)] == ["1-10", "1-11", "1,3-4,6-11", "1-10", "", "1-11", ""]
    browser.reload()
    for state in reversed(states):
        browser.click("#undo")
        assert ticked(browser) == state
    assert browser.texts("#actions :disabled") == ["Undo"]
    browser.click("#redo")
    assert ticked(browser) == "1-11"
    with browser.holding(CONTROL):
        browser.press("z")
    assert ticked(browser) == "1-10"


@BOTH_WIDTHS
def test_a_familys_tick_never_takes_its_junk_along(browser, report, with_families):
    families = np.array([1, 2, 1, 1, 2, 1, 1, 1, 1, 1, 2, 0])
    browser.open(report(classification=replace(with_families, families=families)))
    for expected in "1,3-4,6-10", "1-10":
        browser.click("#keep-family-2")
        assert ticked(browser) == expected


@BOTH_WIDTHS
def test_a_rescued_class_is_no_longer_called_dropped(browser, report, with_families):
    browser.open(report(classification=with_families))
    browser.click("#look-11")
    assert browser.texts("#shown-verdict")[0].startswith("Dropped as variable.")
    browser.click("#keep-shown")
    assert browser.texts("#shown-verdict")[0].startswith("Rescued")
    assert "rescued" in browser.style("#class-11 em", "content", "::before")
    summary = browser.evaluate("document.getElementById('summary').innerText")
    assert "dropped" not in summary
    assert f"rescued by you ({with_families.counts[10]} particles in class 11)" in summary


def test_a_tick_stays_under_the_pointer_though_the_summary_changes(browser, report):
    browser.open(report())
    top = browser.box("#keep-1")["top"]
    browser.click("#keep-1")
    assert "left out by you" in browser.evaluate("document.getElementById('summary').innerText")
    assert abs(browser.box("#keep-1")["top"] - top) < 1


@BOTH_WIDTHS
def test_sorting_can_run_across_families(browser, report, with_families):
    browser.open(report(classification=with_families))
    by_family = browser.texts(".number")
    browser.click("#by-family")
    browser.click("#sort-count")
    browser.reload()
    by_count = np.argsort(-with_families.counts, kind="stable") + 1
    assert browser.texts(".number") == list(map(str, by_count))
    browser.click("#by-family")
    browser.click("#sort-number")
    assert browser.texts(".number") == by_family


@on("chromium-desktop", "chromium-phone", "firefox-desktop")
def test_two_tabs_share_their_ticks_and_can_undo_each_others(browser, report):
    browser.open(path := report())
    with browser.other_tab():
        browser.open(path)
        browser.click("#keep-2")
    browser.wait_until("!document.getElementById('keep-2').checked")
    # A tab that the browser has put to sleep hears nothing.
    browser.evaluate("addEventListener('storage', event => event.stopImmediatePropagation(), true)")
    with browser.other_tab():
        browser.open(path)
        browser.click("#keep-4")
    browser.click("#keep-6")
    assert ticked(browser) == "1,3,5,7-10"
    with browser.other_tab():
        browser.open(path)
        browser.click("#keep-reliable")
    browser.reload()
    assert ticked(browser) == "1-10"
    browser.click("#undo")
    assert ticked(browser) == "1,3,5,7-10"


def test_ticks_that_an_earlier_release_stored_are_taken_over(browser, report):
    browser.open(report())
    ticks = {f"{number}@0": number not in (2, 12) for number in range(1, 13)}
    key = "`mfvdm choices ${document.body.dataset.series} ${location.pathname}`"
    browser.evaluate(f"localStorage.setItem({key}, JSON.stringify(arguments[0]))", ticks)
    browser.reload()
    assert ticked(browser) == "1,3-11"


@on("chromium-desktop", "chromium-phone", "firefox-desktop")
def test_the_command_is_copied_by_the_first_tab_stop_by_a_key_and_by_a_click(browser, report):
    def assert_copied():
        browser.wait_until("document.getElementById('copy').textContent === 'Copied'")
        assert browser.paste() == browser.texts("#command")[0]

    browser.open(report())
    browser.press(TAB + ENTER)
    assert_copied()
    browser.click("#keep-4")
    browser.press("c")
    assert_copied()
    browser.click("#keep-6")
    browser.click("#copy")
    assert_copied()


@on("chromium-phone", "chromium-landscape")
def test_a_phone_shows_the_whole_command_and_a_panel_that_is_tall_enough(browser, report, classification):
    reliable = np.arange(12) % 2 == 0
    folder = "Class2D/grid3_second_session/mfvdm"
    browser.open(report(folder=folder, classification=replace(classification, reliable=reliable)))
    assert ticked(browser) == format_as_ranges(np.flatnonzero(reliable) + 1)
    assert browser.is_on_screen("#command :first-child") and browser.is_on_screen("#command :last-child")
    browser.click("#look-3")
    assert browser.box("#panel")["height"] >= 320
    for selector in "#shown-average", "#command :last-child", "#copy":
        assert browser.is_on_screen(selector)
