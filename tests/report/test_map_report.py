"""What is said and shown of a reconstruction."""

from dataclasses import replace

import numpy as np
import pytest
from PIL import Image
from planted_maps import SIZE, middle_of, planted_reconstruction, with_one_lump

from mfvdm_cli.report import map_pictures, map_wording
from mfvdm_cli.report.map_sheet import write_map_picture
from mfvdm_cli.report.map_views import estimate_view_density, sample_kept_views
from mfvdm_cli.volume.coverage import spread_over_half_sphere
from mfvdm_cli.volume.reconstruction import MAP_VERDICTS

RESULT = planted_reconstruction(3000)
LUMP = with_one_lump(RESULT)


def with_tilts(tilts_deg, rot_deg=None, **changes):
    euler_deg = RESULT.euler_deg.copy()
    euler_deg[:, 1] = tilts_deg
    if rot_deg is not None:
        euler_deg[:, 0] = rot_deg
    return replace(RESULT, euler_deg=euler_deg, **changes)


@pytest.mark.parametrize("verdict", MAP_VERDICTS[1:])
def test_every_fault_is_said_plainly_and_claims_no_resolution(verdict):
    failed = replace(RESULT, maps=RESULT.maps[:1], verdicts=np.array([verdict]))
    sentence = map_wording.describe_map_verdict(failed, 0)
    assert sentence.startswith("No trustworthy map was found.") and "because" in sentence
    assert "Å" not in sentence + map_wording.format_verdict_label(failed, 0)


def test_one_bad_map_does_not_condemn_the_other():
    first, second = (map_wording.describe_map_verdict(RESULT, index, "px") for index in range(2))
    assert first == "Map 1 is trusted. It reaches 12.8 px with 1,200 particles, 40% of all."
    assert second.startswith("Map 2 is not trusted, because its projections")


@pytest.mark.parametrize(
    ("agreeing", "count", "words"),
    [(4, 6, "agreed: 4 of 6"), (1, 6, "did not agree"), (1, 1, "only one start")],
)
def test_the_starts(agreeing, count, words):
    assert words in map_wording.describe_starts(replace(RESULT, agreeing_starts=agreeing, start_count=count))


def test_only_a_larger_group_is_suggested():
    shows_d2 = replace(RESULT, suggested_symmetries=np.array(["D2", "C1"]))
    assert "--symmetry D2" in map_wording.describe_imposed_symmetry(replace(shows_d2, symmetry="C2"), 0)
    assert (
        map_wording.describe_imposed_symmetry(replace(shows_d2, symmetry="O"), 0) == "O symmetry was imposed."
    )


WEAK_ALONG_X = np.array([10 + 20 * RESULT.directions[:, 0] ** 4] * 2)


@pytest.mark.parametrize(
    ("result", "words"),
    [
        (RESULT, ["No orientation is preferred", "100%"]),
        (planted_reconstruction(150), ["No orientation is preferred"]),
        (with_tilts(90), ["none that the map needs is missing", "100%"]),
        (
            with_tilts(RESULT.euler_deg[:, 1] / 6),
            ["have a preferred orientation", "are missing", "along its z axis"],
        ),
        (with_tilts(90, 0), ["have a preferred orientation", "are missing", "10%", "along its x axis"]),
        (with_tilts(55, 45), ["along the direction at rot 4", "tilt 5"]),
        (with_tilts(90, 10, symmetry="D17"), ["none that the map needs is missing"]),
        (replace(RESULT, directional_resolutions_angstrom=WEAK_ALONG_X), ["No view is missing", "x axis"]),
        (replace(RESULT, particle_scores=0 * RESULT.particle_scores), ["No particle fits"]),
    ],
)
def test_orientation(result, words):
    sentence = map_wording.describe_orientations(result, 0)
    assert all(word in sentence for word in words), sentence


def test_views_that_cover_everything_are_never_called_missing():
    tilts_deg = np.where(np.arange(len(RESULT.labels)) % 2, RESULT.euler_deg[:, 1], 0)
    result = replace(with_tilts(tilts_deg), directional_resolutions_angstrom=WEAK_ALONG_X)
    sentence = map_wording.describe_orientations(result, 0)
    assert "have a preferred orientation, but no direction is missing" in sentence
    assert "are rare" in sentence and sentence.count("missing") == 1


def test_a_view_and_its_symmetry_copy_are_drawn_where_they_point():
    directions = spread_over_half_sphere(800)
    density = estimate_view_density(sample_kept_views(with_tilts(60, 90, symmetry="C2"), 0), directions)
    assert density.mean() == pytest.approx(1, abs=0.05)
    greens = np.asarray(map_pictures.draw_half_sphere(directions, density / density.max()))[..., 1]
    bright = greens > 150
    is_lower = np.arange(len(greens))[:, None] >= len(greens) / 2
    radius = map_pictures.locate_tilt_on_disc(60) / 2
    np.testing.assert_allclose(middle_of(bright & is_lower), [0, radius], atol=0.02)
    np.testing.assert_allclose(middle_of(bright & ~is_lower), [0, -radius], atol=0.02)


def test_the_sides_are_turned_and_not_mirrored():
    near = map_pictures.make_close_up(LUMP, 0)
    field = map_pictures.get_close_up_share(LUMP) * SIZE
    for pictures in map_pictures.draw_surfaces(near, 128), map_pictures.draw_projections(near, 128):
        greys = [np.asarray(picture.convert("L")) for picture in pictures]
        places = [middle_of(grey > grey[0, 0] + 4) * field for grey in greys]
        np.testing.assert_allclose(places, [[-5, -3], [-5, 4], [-3, 4]], atol=0.3)


def test_the_picture_marks_an_untrusted_map(tmp_path):
    write_map_picture(tmp_path / "maps.png", RESULT, "px")
    red, _, blue = np.moveaxis(np.asarray(Image.open(tmp_path / "maps.png"), int), 2, 0)
    upper, lower = (np.count_nonzero(part) for part in np.array_split(red > blue + 40, 2))
    assert upper == 0 and lower > 3000
