"""The script that trains the verdict still goes with the code that applies it."""

import sys

import numpy as np

from mfvdm_cli.matching.verdict.deciding import assess_templates
from mfvdm_cli.matching.verdict.networks import decode_networks, load_networks

# These seeds draw small specimens: plain and random ones, with and without a molecule.
SEEDS = 3, 8, 11, 17, 40


def test_training_gives_networks_that_read_what_the_shipped_ones_read(
    repository, monkeypatch, tmp_path, capsys
):
    monkeypatch.syspath_prepend(repository / "scripts")
    import train_verdict

    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["train_verdict.py", *map(str, arguments)])
        train_verdict.main()

    for seed in SEEDS:
        call("measure", tmp_path / "specimens", seed, seed)
    call("fit", tmp_path / "specimens", tmp_path / "weights.npz")
    assert f"specimens: {len(SEEDS)}\n" in capsys.readouterr().out

    trained = decode_networks(dict(np.load(tmp_path / "weights.npz")))
    shipped = load_networks()
    for new, old in zip([*trained.rounds, *trained[1:]], [*shipped.rounds, *shipped[1:]], strict=True):
        assert new.input_names == old.input_names
        assert [layer.weights.shape for layer in new.layers] == [layer.weights.shape for layer in old.layers]
    for specimen in train_verdict.load_specimens(tmp_path / "specimens"):
        assert np.isfinite(assess_templates(specimen.measures, trained)[0].log_odds).all()
