"""Compares images at all in-plane rotations at once, through their coefficients in a steerable basis.

A basis is *steerable* if rotating an image only multiplies each of its coefficients by a phase. `basis`
defines the Fourier-Bessel basis, `pca` reduces it to the components that hold signal, `rotation` compares
coefficients, and `search` finds each image's best matches. See "The first graph" in docs/method.md.
"""
