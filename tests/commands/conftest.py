"""A live folder, which several modules share."""

import pytest
from growing import CLASSES, FIRST, Session


@pytest.fixture(scope="session")
def started(tmp_path_factory, cli):
    session = Session.simulated(tmp_path_factory.mktemp("session"))
    outcome = cli(*session.update(FIRST, "--classes", CLASSES, "--neighbors", 10))
    assert outcome.stdout == f"{session.out}/classes.png\n"
    return session


@pytest.fixture
def session(started, tmp_path):
    """A moved copy, with the first rows taken in."""
    return started.copy(tmp_path / "session")


@pytest.fixture
def one_noise_spectrum(session, cli, monkeypatch):
    """The session begun again with no noise by micrograph, so that its sums count the images."""
    monkeypatch.setattr("mfvdm_cli.imaging.conditioning.measure_ring_factors", lambda *_: 1)
    session.out.rename(session.folder / "unused")
    cli(*session.update(FIRST, "--classes", CLASSES, "--neighbors", 10))
