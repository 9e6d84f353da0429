"""What the sheet and the page show of faint, sharp, unresolved and shapeless classes, and of the yield."""

from dataclasses import replace

import mrcfile
import numpy as np
import pytest
from browser import on
from pages import picture_of
from PIL import Image

from mfvdm_cli.classes.half_sums import HalfSums
from mfvdm_cli.files.particles.source import open_particles
from mfvdm_cli.pipeline.average import write_classes
from mfvdm_cli.report import charts
from mfvdm_cli.report.pick_strips import pick_strips
from mfvdm_cli.report.pictures import choose_tile_size_px, draw_on_one_scale
from mfvdm_cli.report.ring_plots import draw_ring_plots, draw_threshold_curve
from mfvdm_cli.report.sheet import write_contact_sheet

BOTH_WIDTHS = on("chromium-desktop", "chromium-phone")


@pytest.fixture
def with_empty(classification):
    """Class 11 is of empty picks, and its average is a tenth of class 1."""
    averages = classification.averages.copy()
    averages[10] = averages[0] / 10
    return replace(classification, averages=averages, verdicts=np.array(["particle"] * 10 + ["empty"] * 2))


@pytest.mark.parametrize("sign", [1, -1], ids=["white", "dark"])
def test_one_grey_scale_shows_a_faint_class_faint_and_no_dense_one_dims_the_rest(classification, sign):
    strengths = np.array([1, 1, 1, 0.5, 20, 0.1, 50])
    averages = sign * strengths[:, None, None] * classification.averages[0]
    spans = np.ptp(draw_on_one_scale(averages, 64, np.arange(7) < 4), axis=(1, 2))
    assert spans[0] > 200
    np.testing.assert_allclose(spans[[3, 5]], spans[0] * strengths[[3, 5]], atol=2)
    # A contaminant may pass for reliable.
    assert np.ptp(draw_on_one_scale(averages, 64, np.arange(7) < 5)[0]) > 80


def test_the_sheet_draws_a_faint_class_faint(with_empty, tmp_path):
    write_contact_sheet(tmp_path / "classes.png", with_empty)
    sheet = np.asarray(Image.open(tmp_path / "classes.png"))[..., 0]
    strong, faint = (
        sheet[top + 30 : top + 180, left + 10 : left + 180] for left, top in [(24, 88), (424, 540)]
    )
    assert np.ptp(faint) == pytest.approx(np.ptp(strong) / 10, abs=2)


@BOTH_WIDTHS
def test_the_page_starts_on_one_grey_scale_and_can_stretch_and_sharpen(browser, report, with_empty):
    def span(number):
        return np.ptp(picture_of(browser, f"#class-{number} img"))

    def fine_detail():
        picture = picture_of(browser, "#shown-average")
        return np.diff(picture, 2).std() / picture.std()

    resolutions = np.full(12, 8 * with_empty.pixel_size_angstrom)  # The planted molecule has no finer detail.
    browser.open(report(classification=replace(with_empty, resolutions_angstrom=resolutions)))
    assert span(11) == pytest.approx(span(1) / 10, abs=4)
    browser.click("#stretched")
    assert span(11) == pytest.approx(span(1), abs=2)
    blunt = fine_detail()
    browser.click("#sharp")
    browser.reload()
    assert fine_detail() > 1.2 * blunt and span(11) > 200


@pytest.mark.parametrize(("periods", "count", "size_px"), [(10, 12, 192), (54, 12, 320), (54, 996, 128)])
def test_tiles_grow_with_the_resolution_as_far_as_their_number_allows(
    classification, periods, count, size_px
):
    width_angstrom = 64 * classification.pixel_size_angstrom
    reliable = np.resize(classification.reliable, count)
    resolutions = np.where(reliable, width_angstrom / periods, 1)  # Sharp junk does not count.
    averages = np.zeros((count, 64, 64))
    result = replace(classification, averages=averages, reliable=reliable, resolutions_angstrom=resolutions)
    assert choose_tile_size_px(result) == size_px


@BOTH_WIDTHS
def test_sharp_classes_get_large_cards_and_one_without_resolution_says_so(browser, report, classification):
    resolutions = classification.resolutions_angstrom.copy()
    resolutions[0] = 64 * classification.pixel_size_angstrom / 54
    browser.open(report(classification=replace(classification, resolutions_angstrom=resolutions)))
    assert browser.box("#class-1 img")["width"] > 230
    browser.click("#look-11")
    assert browser.texts("#class-11 b") == ["unresolved"] and "unresolved" in browser.texts("#shown-facts")[0]
    assert browser.style("#shown-mark", "display") == "none"


def test_strips_show_the_picks_of_a_shapeless_class_beside_those_of_the_best(simulated, with_empty, tmp_path):
    images = mrcfile.read(simulated[0].path.with_name("particles.mrcs"))
    is_empty = with_empty.labels == 10
    images[is_empty] = 100 * np.random.default_rng(0).standard_normal(images[is_empty].shape)
    mrcfile.write(tmp_path / "ice.mrcs", images, voxel_size=with_empty.pixel_size_angstrom)
    particles = open_particles(tmp_path / "ice.mrcs")
    empty, best = pick_strips(particles, with_empty)
    assert (empty.number, best.number) == (11, 1)
    assert is_empty[np.array(empty.rows) - 1].all() and len(empty.pictures) == 16
    assert np.std(empty.pictures) < np.std(best.pictures) / 3
    assert not pick_strips(particles, replace(with_empty, verdicts=np.array(["variable"] * 12)))

    write_classes(tmp_path, particles, with_empty)
    last_row = np.asarray(Image.open(tmp_path / "classes.png"))[-116:-24, 24:116, 0]
    assert np.corrcoef(last_row.ravel(), np.ravel(best.pictures[0].resize((92, 92))))[0, 1] > 0.999


@BOTH_WIDTHS
def test_the_page_shows_the_strips(browser, report, simulated, with_empty):
    strips = pick_strips(simulated[0], with_empty)
    browser.open(report(classification=with_empty, strips=strips))
    assert "class 11 (empty)" in browser.texts("#strips figcaption")[0]
    browser.middle("#strip-11 .picks :last-child")
    assert browser.box("#strip-11 .picks div")["width"] >= 80
    assert browser.style("#strip-11 .picks div", "backgroundImage").startswith('url("data:image/jpeg')


@pytest.fixture
def with_a_dip(classification):
    """Every class has the curve of planted half sets that share nothing near ring 12 and past ring 22."""
    radii = np.hypot(*np.meshgrid(*[np.fft.fftfreq(64, 1 / 64)] * 2))
    signal, *noises = np.random.default_rng(0).standard_normal((3, 64, 64))
    signal = np.fft.ifft2(np.fft.fft2(signal) * 2 * (radii < 22) * (np.abs(radii - 12) > 1.3)).real
    sums = HalfSums((signal + np.array(noises))[None], np.ones((1, 2, 32)), radius=0.35)
    return replace(
        classification,
        ring_correlations=np.pad(sums.ring_correlations, ((0, 0), (0, 1))).repeat(12, axis=0),
        resolutions_angstrom=(64 * classification.pixel_size_angstrom / sums.resolved_rings).repeat(12),
    )


def first_crossing(curve, threshold):
    """Return the x at which one path first falls below the other. The y axis points down."""
    (x, y), (_, limit) = (np.array(path[1:].split(), float).reshape(-1, 2).T for path in (curve, threshold))
    after = np.argmax(y > limit)
    return np.interp(0, (y - limit)[after - 1 : after + 1], x[after - 1 : after + 1])


@BOTH_WIDTHS
def test_the_mark_is_at_the_stated_resolution_where_the_thick_curve_falls(browser, report, with_a_dip):
    browser.open(report(classification=with_a_dip))
    browser.click("#look-2")
    thick, thin, limit = (
        browser.evaluate("document.querySelector(arguments[0]).getAttribute('d')", selector)
        for selector in ("#shown-smooth-rings", "#shown-rings", ".rings .limit")
    )
    stated = 2 * with_a_dip.pixel_size_angstrom / with_a_dip.resolutions_angstrom[1]
    assert first_crossing(thin, limit) / charts.SIDE < 13 / 32 < 20 / 32 < stated
    assert first_crossing(thick, limit) / charts.SIDE == pytest.approx(stated, abs=0.003)
    axis = browser.box(".rings .rule")
    mark = browser.box("#shown-mark path")
    assert (mark["left"] - axis["left"]) / axis["width"] == pytest.approx(stated, abs=0.01)
    assert browser.texts("#shown-mark text") == browser.texts("#class-2 b")


def test_a_resolution_that_is_not_at_the_crossing_is_explained(with_a_dip):
    resolutions = with_a_dip.resolutions_angstrom * np.resize([1, 1.3, 0.8], 12)
    result = replace(with_a_dip, resolutions_angstrom=resolutions)
    exact, coarser, finer, *_ = draw_ring_plots(result)
    assert not exact.note and "images allow" in coarser.note and "in doubt" in finer.note
    assert first_crossing(finer.smooth_curve, draw_threshold_curve(result)) < charts.SIDE * finer.mark


@BOTH_WIDTHS
def test_the_yield_names_its_micrographs_and_follows_the_ticks(browser, report, simulated):
    particles, result, _ = simulated
    micrographs = np.arange(600) % 8
    rows = particles.tables.rows.updated({"rlnMicrographName": [f"hole{n}.mrc" for n in micrographs]})
    browser.open(report(particles=replace(particles, tables=replace(particles.tables, rows=rows))))
    browser.wait_until("document.querySelector('#worst-micrographs td')")
    assert "None is bad" in browser.texts("#yield li")[0]
    for tick, numbers in (None, range(1, 11)), ("#keep-1", range(2, 11)), ("#keep-11", range(2, 12)):
        if tick:
            browser.click(tick)
        kept = np.bincount(micrographs[np.isin(result.labels + 1, numbers)])
        worst = np.argsort(kept, kind="stable")[:5]
        assert browser.texts("#worst-micrographs td:nth-child(1)") == [f"hole{n}.mrc" for n in worst]
        assert browser.texts("#worst-micrographs td:nth-child(2)") == [f"{n} of 75 kept" for n in kept[worst]]

    # The dot of the sixth micrograph lies above the axis's 6, and as high as its yield.
    browser.middle("#yield svg")
    label = "[...document.querySelectorAll('#yield text')].find(text => text.textContent === '6')"
    x = browser.evaluate(f"{label}.previousElementSibling.getBoundingClientRect().left")
    bottom, top = (browser.box(f"#yield .rule:nth-of-type({place})")["top"] for place in (1, 5))
    y = bottom + (top - bottom) * kept[5] / 75
    browser.drag([(round(x), round(y))])
    assert browser.texts("#yield output")[0].startswith(f"hole5.mrc: {kept[5]} of 75 kept")
    dot = browser.box("#yield .pointed")
    assert (dot["left"], dot["top"]) == pytest.approx((x, y), abs=2)
