"""Writing and reading the rows of scratch files."""

import os

import numpy as np
import pytest

from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.files import scratch
from mfvdm_cli.files.scratch import ScratchSpectra
from mfvdm_cli.imaging.fourier import get_half_disc

BOX = 48
DISC = get_half_disc(BOX)


def test_scratch_files_give_back_any_rows_written_in_any_order(tmp_path):
    rng = np.random.default_rng(3)
    spectra = DISC.transform(rng.normal(size=(9, BOX, BOX)) * 10.0 ** rng.integers(-3, 4, (9, 1, 1)))
    ctf_power = rng.random((9, DISC.ring_count), "f4")
    store = ScratchSpectra(tmp_path / "s", BOX, np.arange(9))
    for rows in slice(6, 9), np.array([4, 0, 1]), np.array([2, 3, 5]):
        store[rows].write(spectra[rows], ctf_power[rows])
    rows = np.array([8, 0, 3, 3])
    found, found_power = store[rows].read(100)
    assert (abs(found - spectra[rows, :100]) < 1e-4 * abs(spectra[rows]).max(axis=1, keepdims=True)).all()
    np.testing.assert_array_equal(found_power, ctf_power[rows])
    os.truncate(store.path, store.size_bytes - 1)
    with pytest.raises(MfvdmError, match="cut short"):
        store.read()


def test_a_large_set_lies_in_several_files_that_go_together(tmp_path, monkeypatch):
    monkeypatch.setattr(scratch, "_FILE_ROWS", 400)
    rng = np.random.default_rng(0)
    store = ScratchSpectra.temporary(tmp_path / "a.spectra", BOX, 1000)
    spectra = rng.normal(size=(1000, len(DISC.kx)))
    ctf_power = rng.random((1000, DISC.ring_count), "f4")
    for rows in np.arange(700, 1000), np.array([0, 129, 386]), *np.split(rng.permutation(700), 2):
        store[rows].write(spectra[rows], ctf_power[rows])
    rows = rng.permutation(1000)
    found, found_power = store[rows].read()
    np.testing.assert_allclose(found, spectra[rows], atol=1e-3)
    np.testing.assert_array_equal(found_power, ctf_power[rows])
    sizes = [path.stat().st_size for path in tmp_path.iterdir()]
    assert len(sizes) == 3 and sum(sizes) == store.size_bytes
    del store
    assert not list(tmp_path.iterdir())
