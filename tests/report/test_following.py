"""An open page and its folder: updates, other runs, and maps that come and go out of date."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from browser import on
from pages import ticked, words_read_by_bash
from planted_maps import plant_maps

from mfvdm_cli.files.live.taken_rows import take_particle_rows
from mfvdm_cli.files.relion.class2d import write_class2d
from mfvdm_cli.pipeline import map_folder
from mfvdm_cli.report.map_page import write_map_report
from mfvdm_cli.report.page import LivePage

EVERYWHERE = on("chromium-desktop", "chromium-phone", "firefox-desktop")
WARNING_SHOWS = "!document.getElementById('stale').hidden"


@pytest.fixture
def update(report, simulated):
    """Writes the page of a live run that has taken in `count` rows. The `restarted` classes are new."""
    particles, result, _ = simulated

    def write(count, restarted=(), run_id="run-1", **changes):
        per_row = "labels", "psi_deg", "origins_angstrom", "particle_scores"
        arrays = {name: getattr(result, name)[:count] for name in per_row}
        since = np.where(np.isin(np.arange(1, 13), restarted), 400, 0)
        return report(
            classification=replace(result, run_id=run_id, **arrays, **changes),
            particles=take_particle_rows(particles, np.arange(count)),
            live=LivePage(run_id, since, particles, np.arange(count), count),
        )

    return write


@EVERYWHERE
def test_after_an_update_decisions_stay_and_other_classes_follow_their_verdicts(browser, update):
    browser.open(update(400, reliable=np.arange(12) < 9))
    for selector in "#keep-2", "#keep-5", "#keep-11", "#sort-count", "#look-11":
        browser.click(selector)
    assert ticked(browser) == "1,3-4,6-9,11"

    # Class 1 loses its verdict and class 10 gains it. Classes 5 and 7 are others now.
    update(600, restarted=[5, 7], reliable=np.isin(np.arange(1, 13), range(2, 11)))
    browser.wait_until("document.title.includes('600 particles')")
    assert ticked(browser) == "3-11"
    assert browser.texts("#sorting [aria-pressed=true], #shown-number") == ["count", "11"]
    assert browser.evaluate("document.activeElement.id") == "look-11"
    browser.click("#keep-3")
    browser.reload()
    assert sorted(browser.texts(".new .number")) == ["5", "7"]
    browser.click("#look-5")
    browser.reload()
    assert browser.texts(".new .number") == ["7"]


def test_a_session_that_starts_again_is_followed_unless_the_user_has_chosen(browser, update):
    browser.open(update(400))
    update(500, run_id="run-2")
    browser.wait_until("document.title.includes('500 particles')")
    browser.click("#keep-2")
    update(600, run_id="run-3")
    browser.wait_until(WARNING_SHOWS)
    assert "no longer follows" in browser.texts("#following")[0] and ticked(browser) == "1,3-10"


@EVERYWHERE
def test_after_another_run_the_page_warns_and_its_command_is_refused(
    browser, report, simulated, cli, tmp_path
):
    particles, first, _ = simulated
    browser.open(report(folder=tmp_path))
    browser.click("#keep-2")
    assert not browser.evaluate(WARNING_SHOWS)

    second = replace(first, labels=(first.labels + 1) % 11)
    write_class2d(tmp_path, particles, second)
    report(folder=tmp_path, classification=second)
    browser.wait_until(WARNING_SHOWS)
    assert "has been run again" in browser.texts("footer #stale")[0] and browser.is_on_screen("#stale")
    cli(*words_read_by_bash(browser.texts("#command")[0])[1:], status=1)
    assert not (tmp_path / "selected.star").exists()

    browser.click("#reload")
    browser.wait_until(f"!({WARNING_SHOWS}) && document.getElementById('keep-2').checked")
    cli(*words_read_by_bash(browser.texts("#command")[0])[1:])


def test_a_page_warns_when_its_stamp_goes_but_a_mailed_copy_does_not(browser, report, tmp_path):
    browser.open(path := report())
    (tmp_path / "report.stamp.js").unlink()
    browser.wait_until(WARNING_SHOWS)
    browser.open(path.rename(tmp_path / "mailed.html"))
    browser.click("#keep-2")
    assert ticked(browser) == "1,3-10" and not browser.evaluate(WARNING_SHOWS)
    errors = browser.errors()
    assert errors and all("report.stamp.js" in error for error in errors)


@pytest.fixture
def grow(cli, repository, tmp_path, monkeypatch):
    """Updates the live folder of a stored project to `count` rows. Its maps are planted."""
    monkeypatch.chdir(shutil.copytree(repository / "tests/stored/6638716", tmp_path / "project"))
    plant_maps(monkeypatch)
    monkeypatch.setattr(map_folder, "write_map_report", write_map_report)

    def update_to(count, *more):
        lines = Path("picks.star").read_text().splitlines(keepends=True)
        Path("early.star").write_text("".join(lines[: count - 161]))
        cli("run", "early.star", "-o", "live", "--update", "--threads", 1, *more)

    return update_to


@on("chromium-desktop", "chromium-phone")
def test_open_pages_learn_of_a_first_map_and_that_it_is_out_of_date(browser, grow, cli):
    grow(123)
    browser.open(Path("live/report.html"))
    cli("reconstruct", "live", "-o", "elsewhere")
    browser.wait_until("document.querySelector('#maps a')")
    assert browser.texts("#maps") == ["3D maps from this folder: ../elsewhere/report.html"]
    with browser.other_tab():
        browser.open(Path("elsewhere/report.html"))
        assert not browser.texts("#outdated")
        grow(125)
        browser.wait_until("document.getElementById('outdated')")
        assert browser.is_on_screen("#outdated")
    browser.wait_until("document.getElementById('maps').textContent.includes('out of date')")


def test_both_files_say_that_the_map_is_out_of_date_until_it_is_renewed(grow, cli):
    def marks():
        return [
            'class="outdated"' in Path("live/report.html").read_text(encoding="utf-8"),
            'id="outdated"' in Path("live/map/report.html").read_text(encoding="utf-8"),
        ]

    grow(123, "--map")
    assert marks() == [False, False]
    grow(125)
    assert marks() == [True, True]
    grow(125, "--map")  # The mark is no edit by the user, which would stop this.
    assert marks() == [False, False]
    cli("run", "early.star", "-o", "live", "--overwrite", "--rounds", 0, "--threads", 1)
    assert marks() == [True, True]
