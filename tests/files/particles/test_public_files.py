"""Files that other people's programs wrote."""

from dataclasses import astuple

import mrcfile
import numpy as np
import pytest
import starfile
from particle_files import all_images, refusal

from mfvdm_cli.files.formats.mrc import read_map
from mfvdm_cli.files.particles.source import ReadOptions, open_particles


@pytest.fixture
def public(shared):
    return shared / "data/public"


@pytest.mark.parametrize(("version", "pixel_size"), [("30", 1.338), ("31", 1.4)])
def test_relion_tables_with_mixed_voltages(public, version, pixel_size):
    path = public / f"sample_particles_relion{version}.star"
    particles = open_particles(path)
    tables = starfile.read(path, always_dict=True)
    rows = tables["model_class_1"] if version == "30" else tables["particles"].merge(tables["optics"], "left")
    assert (particles.count, particles.box) == (17, 200) and set(particles.ctf.voltage_kv) == {200, 300}
    assert particles.pixel_size_angstrom == pytest.approx(pixel_size, rel=1e-5)
    np.testing.assert_array_equal(particles.ctf.voltage_kv, rows.rlnVoltage)
    np.testing.assert_allclose(particles.ctf.defocus_v_angstrom, rows.rlnDefocusV)
    origins = rows.rlnOriginX * pixel_size if version == "30" else rows.rlnOriginXAngst
    np.testing.assert_allclose(particles.origins_angstrom[:, 0], origins, rtol=1e-5)
    indices = [int(name.split("@")[0]) - 1 for name in rows.rlnImageName]
    np.testing.assert_array_equal(all_images(particles), mrcfile.read(public / "sample.mrcs")[indices])


def test_defoci_without_a_voltage(public):
    path = public / "sample_incomplete_ctf_params.star"
    assert "no voltage" in refusal(path) and "--voltage" in refusal(path)
    assert list(open_particles(path, ReadOptions(voltage_kv=300)).ctf.voltage_kv) == [300]


def test_the_cs_and_star_files_of_one_set_read_alike(public):
    star, cs, bare = (open_particles(public / f"empiar_10076_7.{kind}") for kind in ("star", "cs", "mrc"))
    assert star.pixel_size_angstrom == cs.pixel_size_angstrom == pytest.approx(1.31, abs=1e-4)
    np.testing.assert_allclose(astuple(cs.ctf), astuple(star.ctf), rtol=1e-6)
    for particles in (star, cs, bare):
        np.testing.assert_array_equal(all_images(particles), mrcfile.read(public / "empiar_10076_7.mrc"))


def test_an_export_without_its_stacks(public):
    assert f"  {public}/J1/imported/0000903347" in refusal(public / "cryosparc_J2_particles_exported.cs")


def test_experimental_half_precision_particles_are_all_usable(shared):
    particles = open_particles(shared / "data/betagal/particles.star")
    assert all_images(particles).shape == (2374, 64, 64) and particles.pixel_size_angstrom == 3.54
    assert len(particles.images.stacks) == 10 and not particles.warnings


@pytest.mark.parametrize(
    ("name", "voxel_size"),
    [
        ("clean70SRibosome_vol_65p.mrc", None),
        ("ribosome_4ug0_scattering_potential_from_cistem.mrc", 4.0),
        ("emd_3197.map.gz", 11.4),
        ("EMD-3197.map.bz2", 11.4),
    ],
)
def test_cubic_maps(public, name, voxel_size):
    volume, found_size = read_map(public / name)
    np.testing.assert_array_equal(volume, mrcfile.read(public / name))
    assert found_size == voxel_size


def test_a_crystal_map_keeps_its_mass(public):
    volume, voxel_size = read_map(public / "EMD-3001.map")
    with mrcfile.open(public / "EMD-3001.map") as stored:
        voxel_volume = np.prod(stored.voxel_size.tolist()) * np.sin(np.radians(stored.header.cellb.beta))
        mass = stored.data[stored.data > 0.2].sum() * voxel_volume
    assert len(set(volume.shape)) == 1 and voxel_size == pytest.approx(0.3925)
    assert volume[volume > 0.2].sum() * voxel_size**3 == pytest.approx(mass, rel=0.03)
