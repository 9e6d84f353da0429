"""What `prepare` and `info` make of spoiled stacks, wrong tables and copies."""

import pickle
from dataclasses import replace

import mrcfile
import numpy as np
import pytest
import starfile
from molecules import asymmetric
from particle_files import noise, patch, save_stack, star_text
from scipy import fft
from specimens import make_specimen

from mfvdm_cli.files.particles.source import ReadOptions, open_particles
from mfvdm_cli.imaging.fourier import compute_pixel_radii, get_half_disc
from mfvdm_cli.pipeline.info import describe
from mfvdm_cli.pipeline.prepare import PrepareOptions, prepare


def low_passed(images, ring):
    box = images.shape[-1]
    return fft.irfft2(
        fft.rfft2(images) * (box * np.hypot(fft.rfftfreq(box), fft.fftfreq(box)[:, None]) < ring)
    )


def with_dead_lines(images):
    images[::5, 7] -= 5
    return images


def with_hot_pixels(images):
    images[[3, 3, 50], [5, 20, 9], [7, 11, 30]] = 400
    return images


@pytest.mark.parametrize(
    ("topic", "spoil", "words"),
    [
        ("slopes", lambda images: images + np.linspace(0, 4, 32), "slopes or curves in 100%"),
        ("lines", with_dead_lines, "stand out in 20%"),
        ("mask", lambda images: images * (compute_pixel_radii(32) < 14), "masked to about 5"),
        ("filter", lambda images: low_passed(images, 8), "filtered to about 8."),
        ("hot pixels", with_hot_pixels, "3 hot pixels are mended, in 2 of 100 images"),
        ("copies", lambda images: np.r_[images, np.roll(images[:9], 2, 1)], "9 are duplicate picks"),
    ],
)
def test_info_and_a_run_name_the_same_fault_and_no_other(tmp_path, runtime, topic, spoil, words):
    clean = describe(save_stack(tmp_path / "clean.mrcs", noise(100, 32), 2))
    path = save_stack(tmp_path / "a.mrcs", spoil(noise(100, 32)).astype("f4"), 2)
    facts = describe(path).facts
    assert set(facts) - set(clean.facts) == {topic} and words in facts[topic]
    prepared = prepare(open_particles(path), PrepareOptions(), runtime)
    assert runtime.warnings == [facts[topic]] and len(prepared.rows) == prepared.particles.count


@pytest.mark.parametrize("named", [True, False], ids=["named and shuffled", "nameless"])
def test_each_micrograph_is_weighted_by_its_own_noise(tmp_path, runtime, named):
    """One has a lattice and one has noise of another colour. A third of the table would hide either."""
    rng = np.random.default_rng(0)
    images = noise(384, 32)
    micrographs = np.arange(384) // 128
    y, x = np.indices((32, 32)) / 32
    images[:128] += 0.5 * np.cos(2 * np.pi * (5 * x + 3 * y + rng.random((128, 1, 1))))
    images[128:256] += low_passed(images[128:256], 7)
    order = rng.permutation(384) if named else np.arange(384)
    save_stack(tmp_path / "stack.mrcs", images[order])
    rows = {"rlnMicrographName": micrographs[order]}
    (tmp_path / "a.star").write_text(star_text(rows, {"rlnImageSize": [32]}, count=384))
    particles = replace(open_particles(tmp_path / ("a.star" if named else "stack.mrcs")), ctf=None)
    disc = get_half_disc(32)
    prepared = prepare(particles, PrepareOptions(), runtime)
    for spectra in prepared.spectra, prepared.streamed(32, prepared.radius_px / 32)[0]:
        values, weights = spectra[np.argsort(order)].read()
        powers, weights = (part.reshape(3, 128, -1).mean(axis=1) for part in (abs(values) ** 2 / 2, weights))
        np.testing.assert_allclose((disc.ring_means(powers) / weights)[:, [3, 4, 10, 13]], 1, atol=0.35)
        assert weights[2, 3:5].mean() / weights[1, 3:5].mean() > 2.5
        at_lattice = powers[:, (disc.kx == 5) & (disc.ky == 3)]
        assert at_lattice[0] < 0.1 * at_lattice[2]


def test_a_filter_beyond_the_working_box_still_caps_the_finer_ones(tmp_path, runtime):
    plain = prepare(
        open_particles(save_stack(tmp_path / "a.mrcs", noise(50, 64), 2)), PrepareOptions(), runtime
    )
    assert plain.finest_angstrom == 4 and plain.helical_psi_deg is None
    path = save_stack(tmp_path / "b.mrcs", low_passed(noise(50, 64), 20), 2)
    prepared = prepare(open_particles(path), PrepareOptions(working_box=32), runtime)
    assert 128 / 20 <= prepared.finest_angstrom < 128 / 19
    spectra = prepared.streamed(64, 0.3)[0].read()[0]
    radii = get_half_disc(64).radii
    assert spectra[:, (radii > 0) & (radii < 19)].all() and not spectra[:, radii > 20].any()


@pytest.mark.parametrize("header_tells", [False, True])
@pytest.mark.parametrize(
    ("dtype", "mean", "deviation"),
    [("u1", 128, 25), ("u1", 100, 12), ("i1", 0, 50), ("i1", -90, 9), ("u2", 32768, 900)],
)
def test_integers_are_read_with_the_sign_they_were_written_with(
    tmp_path, dtype, mean, deviation, header_tells
):
    values = (mean + deviation * noise(8, 32)).clip(np.iinfo(dtype).min, np.iinfo(dtype).max).astype(dtype)
    path = save_stack(tmp_path / "a.mrcs", values.view(dtype.replace("u", "i")))
    patch(path, 80, np.float32(values.max() if header_tells else 0).tobytes())
    np.testing.assert_array_equal(open_particles(path).images.read(np.arange(8))[0], values)
    assert ("unsigned" in describe(path).facts) == ("u" in dtype)


def test_a_stale_pixel_size_is_named_with_both_values(tmp_path):
    save_stack(tmp_path / "stack.mrcs", noise(), pixel_size=5.25)
    (path := tmp_path / "a.star").write_text(star_text())
    (warning,) = describe(path).warnings
    assert "2.5 Å" in warning and "--pixel-size 5.25" in warning
    assert not [
        text for text in describe(path, ReadOptions(pixel_size_angstrom=2.5)).warnings if "5.25" in text
    ]


@pytest.mark.parametrize(
    ("change", "ice", "warned"),
    [(lambda d: 1.02 * d, 1, False), (lambda d: 1.5 * d, 1, True), (np.flip, 1, True), (np.flip, 0, False)],
    ids=["near enough", "scaled", "on the wrong rows", "no rings"],
)
def test_defoci_against_the_thon_rings(tmp_path, change, ice, warned):
    defoci = np.repeat([7000, 9000, 12000, 15000], 25)
    count = 100
    k2 = fft.rfftfreq(128, 2.5) ** 2 + fft.fftfreq(128, 2.5)[:, None] ** 2
    phases = np.pi * 0.019688 * k2 * (defoci[:, None, None] - 1.35e7 * 0.019688**2 * k2) + 0.1
    rings = fft.irfft2(fft.rfft2(noise(count, 128, 1)) * np.sin(phases))[:, :64, :64]
    save_stack(tmp_path / "stack.mrcs", (noise(count, 64) + ice * rings).astype("f4"))
    rows = {"rlnDefocusU": change(defoci), "rlnDefocusV": change(defoci), "rlnMicrographName": defoci}
    (tmp_path / "a.star").write_text(star_text(rows, {"rlnImageSize": [64]}, count=count))
    assert ["Thon rings" in text for text in describe(tmp_path / "a.star").warnings] == [True] * warned


def shuffled_specimen(folder, edit, **settings):
    """The picks in a random order after `edit`, and their truth."""
    make_specimen(folder, [asymmetric(40)], count=150, ctf=True, shift_px=1, **settings)
    tables = starfile.read(folder / "picks.star")
    order = np.random.default_rng(0).permutation(150)
    starfile.write(tables | {"particles": edit(tables["particles"].iloc[order])}, folder / "a.star")
    return open_particles(folder / "a.star"), starfile.read(folder / "particles.star")["particles"].iloc[
        order
    ]


EDITS = {
    "coordinates": lambda rows: rows,
    "unbinned, y flipped": lambda rows: rows.assign(
        rlnCoordinateX=4 * rows.rlnCoordinateX, rlnCoordinateY=2e4 - 4 * rows.rlnCoordinateY
    ),
    "made up": lambda rows: rows.assign(rlnCoordinateX=1, rlnCoordinateY=np.arange(len(rows)) % 7),
    "none": lambda rows: rows.drop(columns=["rlnCoordinateX", "rlnCoordinateY", "rlnMicrographName"]),
}


def first_rows(labels):
    return np.argmax(labels[:, None] == labels, axis=1)


@pytest.mark.parametrize("edit", EDITS)
def test_picks_of_one_molecule_are_grouped_and_the_best_stays(tmp_path, runtime, edit):
    particles, truth = shuffled_specimen(tmp_path, EDITS[edit], doubles=0.2, crowding=0.8, snr=0.3)
    prepared = prepare(particles, PrepareOptions(), runtime)
    molecules = truth.mfvdmTrueMolecule.to_numpy()
    missed = prepared.copies != first_rows(molecules)
    # Without true coordinates, the search in the pixels may miss a pair. It never joins two molecules.
    assert missed.sum() <= (edit in ("made up", "none")) and (molecules[prepared.copies] == molecules).all()
    molecules = prepared.copies
    origins_px = truth[["rlnOriginXAngst", "rlnOriginYAngst"]].to_numpy() / prepared.pixel_size_angstrom
    scores = np.random.default_rng(1).random(150)
    is_bettered = ((molecules[:, None] == molecules) & (scores[:, None] < scores)).any(axis=1)
    assert is_bettered.sum() > 15
    np.testing.assert_array_equal(prepared.doubles(origins_px, scores), is_bettered)


@pytest.mark.parametrize(("priors", "edit"), [(True, "coordinates"), (False, "coordinates"), (False, "none")])
def test_segments_are_grouped_by_filament_and_are_no_doubles(tmp_path, runtime, priors, edit):
    particles, truth = shuffled_specimen(tmp_path, EDITS[edit], helix=(25, 70), helical_priors=priors)
    prepared = prepare(particles, PrepareOptions(), runtime)
    filaments = first_rows(truth.mfvdmTrueMolecule.to_numpy())
    np.testing.assert_array_equal(filaments[prepared.copies], filaments)
    # By the pixels alone, the odd segment shares no landmark with the next.
    assert 15 <= len(set(prepared.copies)) <= 15 + (edit == "none")
    assert not prepared.doubles(np.zeros((150, 2)), np.ones(150)).any()
    if priors:
        assert "150 are segments of 15 filaments" in describe(particles.path).facts["copies"]
        np.testing.assert_allclose(prepared.helical_psi_deg, truth.rlnAnglePsiPrior, atol=1e-4)
    else:
        assert prepared.helical_psi_deg is None


def test_like_views_with_hardly_any_noise_are_no_copies(tmp_path, sample_map):
    specimen = make_specimen(tmp_path, [sample_map], count=300, box=48, snr=50, preferred=1)
    assert "copies" not in describe(specimen.picks).facts


def test_rows_of_one_image_are_counted_among_the_usable(tmp_path, runtime):
    images = noise(6, 32)
    images[1] = 0
    mrcfile.write(tmp_path / "stack.mrcs", images)
    names = [f"{number}@stack.mrcs" for number in (1, 2, 3, 4, 3, 2, 5, 1, 6, 3)]
    (tmp_path / "a.star").write_text(star_text({"rlnImageName": names}, {"rlnImageSize": [32]}, count=10))
    prepared = prepare(open_particles(tmp_path / "a.star"), PrepareOptions(), runtime)
    assert list(prepared.copies) == [0, 1, 2, 1, 4, 0, 6, 1]
    assert list(np.flatnonzero(prepared.doubles(np.zeros((8, 2)), np.arange(8)))) == [0, 1, 3]


def test_a_scratch_file_goes_when_nothing_reads_it_any_more(tmp_path, runtime):
    mrcfile.write(tmp_path / "a.mrcs", np.random.default_rng(0).normal(size=(40, 32, 32)).astype(np.float32))
    prepared = prepare(open_particles(tmp_path / "a.mrcs"), PrepareOptions(working_box=16), runtime)
    some = prepared.at_box(24).at_box(32).spectra[:5]
    pickle.loads(pickle.dumps(some))  # as a worker takes and drops it
    assert set(runtime.scratch_folder().glob("*.spectra")) == {prepared.spectra.path, some.path}
    assert np.isfinite(some.read()[0]).all()
