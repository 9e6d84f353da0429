"""Images made in closed form from known classes and poses, and the classification that says so."""

import numpy as np
from particle_files import PIXEL_SIZE, cs_fields, old_star_text, save_cs, save_stack, star_text

from mfvdm_cli.classes.result import Classification

BOX = 32
COUNT = 24
# Each class is three spots (x, y in pixels, height) that no rotation or mirror maps onto themselves.
_SPOTS = np.array(
    [
        [(0, 0, 6), (5, 0, 4), (0, 4, 2)],
        [(-4, 1, 6), (4, 2, 3), (1, -5, 5)],
        [(2, 2, 3), (-5, -2, 6), (3, -4, 2)],
    ]
)


def _image(number, psi_deg=0.0, origin_px=(0.0, 0.0)):
    """A particle's point p shows its class at R(psi)(p + origin)."""
    y, x = np.indices((BOX, BOX)) - BOX // 2
    points = (x + origin_px[0] + 1j * (y + origin_px[1])) * np.exp(1j * np.radians(psi_deg))
    return sum(height * np.exp(-(abs(points - (u + 1j * v)) ** 2) / 8) for u, v, height in _SPOTS[number])


def planted(count=COUNT):
    """Three classes, of which the last is not reliable, and an empty one. The values are exact in binary."""
    rows = np.arange(count)
    return Classification(
        averages=np.array([*map(_image, range(3)), np.zeros((BOX, BOX))], np.float32),
        pixel_size_angstrom=PIXEL_SIZE,
        diameter_angstrom=60.0,
        labels=np.array([0, 1, 0, 2, 1, 0], np.int32)[rows % 6],
        psi_deg=(rows * 77.5 % 360).astype(np.float32),
        origins_angstrom=np.column_stack([rows % 5 * 2.25 - 4, rows % 3 * -3.5 + 2]).astype(np.float32),
        particle_scores=(rows % 8 / 8).astype(np.float32),
        class_scores=np.float32([1, 0.75, 0.25, 0]),
        reliable=np.array([True, True, False, False]),
        resolutions_angstrom=np.float32([6.5, 8, 20, 80]),
        ring_correlations=np.tile(np.linspace(1, 0, BOX // 2 + 1, dtype=np.float32), (4, 1)),
        angle_accuracies_deg=np.float32([1.5, 2, 180, np.nan]),
        shift_accuracies_angstrom=np.float32([0.5, 1, 5, np.inf]),
    )


def planted_images(count=COUNT, noise_sigma=0.0):
    result = planted(count)
    images = np.array(list(map(_image, result.labels, result.psi_deg, result.origins_angstrom / PIXEL_SIZE)))
    return (images + noise_sigma * np.random.default_rng(0).standard_normal(images.shape)).astype(np.float32)


def save_planted(root, kind="star", noise_sigma=0.0, rows=None, stack=None):
    """Write the planted particles as a project of one `kind`, and return the file to open."""
    stack = stack or ("Extract/a.mrc" if kind in ("mrc", "cs", "bare") else "Extract/a.mrcs")
    save_stack(root / stack, planted_images(COUNT, noise_sigma), PIXEL_SIZE)
    if kind == "bare":
        return root / stack
    if kind == "cs":
        fields = cs_fields(">" + stack, COUNT) | {"blob/shape": np.full((COUNT, 2), BOX)}
        return save_cs(root / "particles.cs", fields | {"ctf/exp_group_id": np.arange(COUNT) % 2 * 23})
    if kind == "tomo":  # RELION 5's particles_for_class2d.star
        absent = dict.fromkeys(["rlnDefocusU", "rlnDefocusV", "rlnDefocusAngle", "rlnMicrographName"])
        names = {
            "rlnTomoName": ["TS_01"] * COUNT,
            "rlnTomoParticleName": [f"TS_01/{n}" for n in range(COUNT)],
        }
        optics = {
            "rlnImageSize": [BOX],
            "rlnCtfDataAreCtfCorrected": [1],
            "rlnTomoTiltSeriesPixelSize": [0.5],
        }
        text = "data_general\n\n_rlnTomoSubTomosAre2DStacks 0\n\n" + star_text(
            absent | names, optics, stack, COUNT
        )
    elif kind == "3.0":
        text = old_star_text({"rlnVoltage": [300, 200] * (COUNT // 2)} | (rows or {}), stack, COUNT)
    else:
        numbers = {"rlnOpticsGroup": [0] * COUNT}
        text = star_text(numbers | (rows or {}), {"rlnOpticsGroup": [0], "rlnImageSize": [BOX]}, stack, COUNT)
    (root / "Extract").mkdir(exist_ok=True)
    (root / "Extract/particles.star").write_text(text)
    return root / "Extract/particles.star"
