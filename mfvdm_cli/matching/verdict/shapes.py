"""Measuring what each template shows: its size, its density, and its signal at each frequency."""

import numpy as np

from mfvdm_cli.imaging.fourier import compute_pixel_radii, compute_power
from mfvdm_cli.imaging.mass import OUTLINE_SHARE, compute_pixel_positions, light_on_dark, make_outline_blur
from mfvdm_cli.matching.mixture import Mixture, render_templates
from mfvdm_cli.steerable.basis import Basis

# The bands of radial frequency end at so many periods across the particle. The last has no end.
_BAND_ENDS = 2, 3.5, 5.5, 8.5
# The orders of angular frequency end before these numbers of periods around the centre.
_ORDER_ENDS = 1, 2, 3, 6


def count_periods(basis: Basis, radius_px: float) -> np.ndarray:
    """Return the (C,) mean number of periods that each function has across a particle of this radius."""
    mean_rings = np.arange(len(basis.ring_shares)) @ basis.ring_shares
    return mean_rings * 2 * radius_px / basis.box


def divide_components(basis: Basis, radius_px: float) -> dict[str, np.ndarray]:
    """Divide the basis into bands, from coarse to fine, and again into angular orders, from round to spiky.

    Returns a (C,) mask for each band and each order, by its name.
    """
    bands = np.digitize(count_periods(basis, radius_px), _BAND_ENDS)
    orders = np.digitize(basis.frequencies, _ORDER_ENDS)
    masks = {f"band_{band}": bands == band for band in range(len(_BAND_ENDS) + 1)}
    return masks | {f"order_{order}": orders == order for order in range(len(_ORDER_ENDS) + 1)}


def measure_spectra(mixture: Mixture, radius_px: float) -> dict[str, np.ndarray]:
    """Measure each template's energy against the noise, and its share in each band and angular order."""
    powers = compute_power(mixture.templates)
    energies = powers.sum(axis=1) + 1e-6
    columns = {"energy": np.log1p(energies)}
    for name, mask in divide_components(mixture.basis, radius_px).items():
        columns[f"energy_in_{name}"] = np.sqrt(powers @ mask / energies)
    columns["energy_in_odd_orders"] = np.sqrt(powers @ (mixture.basis.frequencies % 2) / energies)
    return columns


def measure_shapes(
    mixture: Mixture, to_signal: np.ndarray, radius_px: float, members: np.ndarray
) -> dict[str, np.ndarray]:
    """Measure the size, shape and density of what each template shows.

    The (rings,) filter `to_signal` undoes the whitening. Densities have no scale of their own, so they are
    given relative to their mean over the (M,) `members`.
    """
    box = mixture.basis.box
    blur = make_outline_blur(len(to_signal), radius_px / box)
    sharp = light_on_dark(render_templates(mixture, to_signal))
    blurred = light_on_dark(render_templates(mixture, to_signal * blur))
    tiny = 1e-6 * np.abs(blurred).max() + 1e-30

    def sum_pixels(values: np.ndarray) -> np.ndarray:
        return np.sum(values, axis=(1, 2))

    def relate_to_usual(values: np.ndarray) -> np.ndarray:
        logs = np.log(values + 0.01 * values.max() + tiny)
        return logs - np.average(logs, weights=members + 1e-6)

    peaks = np.maximum(blurred.max(axis=(1, 2)), tiny)
    relative_densities = blurred / peaks[:, None, None]
    masses = np.maximum(relative_densities - OUTLINE_SHARE, 0)
    total_masses = sum_pixels(masses) + 1e-6
    places = compute_pixel_positions(box) / radius_px
    centres = sum_pixels(masses * places) / total_masses
    # The mean square of a complex place measures elongation, and that of its length measures size.
    second_moments = np.maximum(
        sum_pixels(masses * np.abs(places) ** 2) / total_masses - np.abs(centres) ** 2, 0
    )
    elongations = np.abs(sum_pixels(masses * places**2) / total_masses - centres**2) / (second_moments + 1e-3)
    radii = compute_pixel_radii(box) / radius_px
    disc_area_px2 = np.pi * radius_px**2
    is_inside = relative_densities > 0.3
    inside_areas_px2 = sum_pixels(is_inside) + 1
    sharp_peaks = np.abs(sharp).max(axis=(1, 2))
    textures = (sharp - blurred) / peaks[:, None, None]
    return {
        "mass": relate_to_usual(total_masses * peaks),
        "density": relate_to_usual(peaks),
        "peak_density": relate_to_usual(sharp_peaks),
        "area": np.log(inside_areas_px2 / disc_area_px2),
        "core_area": np.log((sum_pixels(np.abs(sharp) > sharp_peaks[:, None, None] / 2) + 1) / disc_area_px2),
        "size": np.log(second_moments + 1e-3) / 2,
        "elongation": elongations,
        "off_centre": np.sqrt(np.abs(centres)),
        "compactness": np.log(inside_areas_px2 / disc_area_px2 / (second_moments + 1e-2)),
        "central_density": (sum_pixels(relative_densities * (radii < 0.3)) / np.sum(radii < 0.3)).clip(-1, 1),
        "rim_share": np.sqrt(sum_pixels(masses * (radii > 0.85)) / total_masses),
        "negative_share": np.sqrt(
            sum_pixels(np.minimum(blurred, 0) ** 2) / (sum_pixels(blurred**2) + tiny**2)
        ),
        "inner_texture": np.log(sum_pixels(textures**2 * is_inside) / inside_areas_px2 + 1e-4).clip(max=2)
        / 2,
    }
