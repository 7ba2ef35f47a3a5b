"""Scan a pixell sky across RA = 0 with pixell's own pixels, map it, and let pixell read the map back."""

import numpy as np
from pixell import enmap, utils

import madam

SAMPLES, BASELINE = 200_000, 100

random = np.random.default_rng(0)
shape, wcs = enmap.geometry2(np.radians([[-44, 5], [-36, -5]]), 20 * utils.arcmin)
sky = enmap.enmap(random.normal(size=(3, *shape)), wcs)
enmap.write_map("sky.fits", sky)

dec = np.radians(random.uniform(-43.6, -36.4, SAMPLES))
ra = np.radians(random.uniform(-4.6, 4.6, SAMPLES))
psi = random.uniform(0, np.pi, SAMPLES)
rows, columns = np.rint(sky.sky2pix([dec, ra])).astype(int)
i, q, u = sky[:, rows, columns]
signal = i + q * np.cos(2 * psi) + u * np.sin(2 * psi) + 9 * random.normal(size=SAMPLES // BASELINE).repeat(BASELINE)

given = {"theta": np.pi / 2 - dec, "phi": ra, "psi": psi, "fsample": 1, "base_first": BASELINE, "frame": "equatorial"}
for grid in ({"file_geometry": "sky.fits"}, {"projection": "CAR", "pixel_size": "20 arcmin"}):
    madam.make_maps(signal, **given | grid, file_map="!map.fits", cglimit=1e-20)
    ours = enmap.read_map("map.fits")
    assert enmap.read_map_geometry("map.fits")[1].to_header() == ours.wcs.to_header()

    error = ours - enmap.extract(sky, ours.shape, ours.wcs)
    error[0] -= np.nanmean(error[0])
    print(grid, f"differs by {np.nanmax(np.abs(error)):.1e}, in {np.isfinite(error[0]).sum()} pixels")
    assert np.nanmax(np.abs(error)) < 1e-5 and np.isfinite(error[0]).sum() > 500
