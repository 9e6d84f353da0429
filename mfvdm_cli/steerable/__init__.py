"""The Fourier-Bessel basis, steerable PCA and rotational matching."""
