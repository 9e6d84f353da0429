"""Scratch files that the system clears away during a run."""

import shutil

import numpy as np
import pytest

from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.files.scratch import ScratchSpectra
from mfvdm_cli.imaging.fourier import get_half_disc
from mfvdm_cli.runtime.parcels import Parcel

BOX = 16
COUNT = 8


@pytest.fixture
def store(tmp_path):
    (tmp_path / "scratch").mkdir()
    store = ScratchSpectra.temporary(tmp_path / "scratch/a.spectra", BOX, COUNT)
    write_blank(store)
    assert not store.read()[0].any()  # A blank image is no hole.
    return store


def write_blank(store):
    disc = get_half_disc(BOX)
    store.write(np.zeros((len(store), len(disc.kx)), np.complex64), np.ones((len(store), disc.ring_count)))


def test_a_deleted_file_or_folder_gets_advice(store):
    shutil.rmtree(store.path.parent)
    for use in ScratchSpectra.read, write_blank:
        with pytest.raises(MfvdmError, match=r"has been deleted.*--scratch"):
            use(store)
    with pytest.raises(MfvdmError, match=r"has been deleted.*--scratch"):
        Parcel((8,), store.path.with_suffix(".parcel")).value()


def test_a_file_deleted_between_two_writes_is_not_read_as_zeros(store):
    store.path.unlink()
    write_blank(store[COUNT // 2 :])
    with pytest.raises(MfvdmError, match="--scratch"):
        store.read()
