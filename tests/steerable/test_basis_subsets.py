"""A basis outlives many fits in a watch, so it must not keep what each of them has chosen."""

import weakref

import numpy as np

from mfvdm_cli.steerable.basis import build_fourier_bessel_basis


def test_old_subsets_are_freed_while_one_in_use_is_made_only_once():
    basis = build_fourier_bessel_basis(32, 12, 15)
    rng = np.random.default_rng(0)
    in_use = basis.within(6)[0]
    subsets = []
    for _ in range(50):
        strengths = rng.random(len(basis.frequencies))
        subsets.append(weakref.ref(basis.leading(strengths, 0.9, 40)[0]))
        assert basis.within(6)[0] is in_use
    assert not any(subset() is not None for subset in subsets[:30])
