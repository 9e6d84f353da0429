"""Micrographs with planted faults, exposed by the textbook's formulas and not by the project's CTF."""

import mrcfile
import numpy as np
import pandas as pd
import starfile
from specimens import SEED_SHIFT, make_specimen

WAVELENGTH_ANGSTROM = 0.019687  # at 300 kV


def textbook_ctf(box, pixel_angstrom, defoci_angstrom, phase_shift_deg=0):
    """(n, box, box), in the order of an FFT, with Cs 2.7 mm and an amplitude contrast of 0.1."""
    ky, kx = np.meshgrid(*[np.fft.fftfreq(box, pixel_angstrom)] * 2, indexing="ij")
    k2 = kx**2 + ky**2
    focus = np.asarray(defoci_angstrom)[:, None, None] - 2.7e7 * WAVELENGTH_ANGSTROM**2 * k2 / 2
    return np.sin(np.pi * WAVELENGTH_ANGSTROM * k2 * focus + np.arcsin(0.1) + np.radians(phase_shift_deg))


def smear(box, pixel_angstrom, length_angstrom, angle_deg):
    """The (box, box) filter of an even drift along a line."""
    ky, kx = np.meshgrid(*[np.fft.fftfreq(box, pixel_angstrom)] * 2, indexing="ij")
    return np.sinc(
        length_angstrom * (kx * np.cos(np.radians(angle_deg)) + ky * np.sin(np.radians(angle_deg)))
    )


def project(folder, volume, count, box):
    """A simulation without noise, and its (count, box, box) images."""
    made = make_specimen(folder / "clean", [volume], count=count, box=box, snr=np.inf, shift_px=0.7)
    return made, mrcfile.read(folder / "clean" / "particles.mrcs")


def expose(clean, filters, snr, seed=0):
    """Filter the images, and add the white noise that gives typical ones this signal-to-noise ratio."""
    signal = np.fft.ifft2(np.fft.fft2(clean) * filters).real
    sigma = np.sqrt(np.median(signal.var(axis=(1, 2))) / snr)
    return signal / sigma + np.random.default_rng(seed + SEED_SHIFT).normal(size=signal.shape)


def write_picks(path, images, pixel_angstrom, micrographs, defoci_angstrom=None, optics=None, **columns):
    """Write a table and its stack. The micrographs are numbers."""
    mrcfile.write(path.with_suffix(".mrcs"), images.astype(np.float32), voxel_size=pixel_angstrom)
    group = {"rlnOpticsGroup": 1, "rlnImagePixelSize": pixel_angstrom, "rlnImageSize": images.shape[-1]}
    group |= {"rlnVoltage": 300, "rlnSphericalAberration": 2.7, "rlnAmplitudeContrast": 0.1}
    rows = pd.DataFrame({"rlnImageName": [f"{n + 1}@{path.stem}.mrcs" for n in range(len(images))]})
    rows = rows.assign(rlnMicrographName=[f"{path.stem}{n:02d}.mrc" for n in micrographs], rlnOpticsGroup=1)
    if defoci_angstrom is not None:
        rows = rows.assign(rlnDefocusU=defoci_angstrom, rlnDefocusV=defoci_angstrom, rlnDefocusAngle=0.0)
    starfile.write(
        {"optics": pd.DataFrame([group | (optics or {})]), "particles": rows.assign(**columns)}, path
    )
    return path
