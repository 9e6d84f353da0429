"""Reading many pieces of a file at once."""

import os

import numpy as np
import pytest

from mfvdm_cli.files.scattered import announce_pieces, read_pieces


def test_pieces_in_any_order_are_the_files_bytes_and_one_past_its_end_is_noticed(tmp_path):
    (path := tmp_path / "bytes").write_bytes(data := bytes(range(100)))
    offsets = np.array([3, 10, 17, 17, 0, 86, 93])
    buffer = np.zeros((7, 7), np.uint8)
    with path.open("rb") as file:
        announce_pieces(file.fileno(), offsets, 7)
        assert read_pieces(file.fileno(), offsets, buffer)
        assert buffer.tobytes() == b"".join(data[offset : offset + 7] for offset in offsets)
        assert not read_pieces(file.fileno(), offsets + 1, buffer)


def test_a_failed_read_raises_the_systems_error(tmp_path):
    descriptor = os.open(tmp_path, os.O_RDONLY)
    with pytest.raises(IsADirectoryError):
        read_pieces(descriptor, np.array([0]), np.zeros((1, 7), np.uint8))
    os.close(descriptor)
