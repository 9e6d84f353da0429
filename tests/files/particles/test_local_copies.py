"""Stacks on a network disk, which a made-up table of mounts stands in for, are read from there only once."""

import gc
import shutil

import numpy as np
import pytest
from specimens import make_specimen

from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.files.particles import local_copies
from mfvdm_cli.files.particles.source import open_particles
from mfvdm_cli.pipeline.prepare import prepare
from mfvdm_cli.preparation.options import PrepareOptions
from mfvdm_cli.runtime.context import Runtime


@pytest.fixture
def mount(tmp_path, monkeypatch):
    table = tmp_path / "mounts"
    monkeypatch.setattr(local_copies, "_MOUNT_TABLE", table)

    def write_table(data_system, scratch_system="ext4"):
        lines = ["/dev/a / ext4 rw 0 0", f"server:/x {tmp_path}/my\\040data {data_system} rw 0 0"]
        table.write_text("\n".join([*lines, f"/dev/b {tmp_path}/scratch {scratch_system} rw 0 0"]))

    (tmp_path / "my data").mkdir()
    (tmp_path / "scratch").mkdir()
    return write_table


@pytest.mark.parametrize(
    ("data_system", "scratch_system", "size_bytes", "is_copied"),
    [
        ("nfs4", "xfs", 1000, True),
        ("lustre", "ext4", 1000, True),
        ("xfs", "ext4", 1000, False),
        ("nfs", "gpfs", 1000, False),
        ("nfs", "tmpfs", 1000, False),
        ("nfs", "ext4", 10**18, False),
    ],
)
def test_only_remote_stacks_are_copied_and_only_to_a_local_disk_with_room(
    tmp_path, mount, data_system, scratch_system, size_bytes, is_copied
):
    mount(data_system, scratch_system)
    link = tmp_path / "link.mrcs"
    link.symlink_to(tmp_path / "my data/stack.mrcs")
    assert local_copies.is_worth_copying([link], size_bytes, tmp_path / "scratch") == is_copied


def test_finer_images_come_from_the_copy_which_is_then_removed(tmp_path, mount, sample_map):
    mount("nfs")
    specimen = make_specimen(tmp_path / "my data", [sample_map], count=150, box=48, snr=1, ctf=True)
    particles = open_particles(specimen.picks)
    rows = np.arange(150)[::-1]
    stored_images, _ = particles.images.read(rows)
    with Runtime(threads=2, quiet=True, scratch=tmp_path / "scratch") as runtime:
        prepared = prepare(particles, PrepareOptions(working_box=32), runtime)
        particles.images.stacks[0].path.unlink()
        np.testing.assert_array_equal(prepared.particles.images.read(rows)[0], stored_images)
        assert prepared.at_box(48).spectra.read()[0].any(axis=1).all()

        (copy,) = tmp_path.glob("scratch/**/*.stacks/*")
        copy.write_bytes(b"")
        with pytest.raises(MfvdmError, match=r"temporary file .* is cut short"):
            prepared.particles.images.read(rows)
        del prepared
        gc.collect()
        assert not copy.parent.exists()


def test_a_copy_that_cannot_be_written_names_the_option(tmp_path):
    copies = local_copies.LocalCopies.start_in(tmp_path)
    shutil.rmtree(copies.folder)
    with pytest.raises(MfvdmError, match=r"temporary copy of .*a\.mrcs.*--scratch"):
        copies.store(tmp_path / "a.mrcs", np.array([0]), np.zeros((1, 4), np.uint8))
