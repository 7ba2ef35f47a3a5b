"""Every archive works with checkpoints, subsets, `write_tod`, the report and the noise tools."""

from dataclasses import replace

import dense
import numpy as np
import pytest
from archives import SPANS, Flight, write_litebird, write_planck, write_toast
from astropy.io import fits
from dense import assert_close
from surveys import options, read_map


@pytest.mark.parametrize("write", [write_planck, write_toast, write_litebird])
def test_an_interrupted_run_with_every_kind_of_output(tmp_path, mpirun, signal_at, write):
    flight = Flight()
    archive = write(tmp_path, flight)
    settings = {"bin_subsets": True, "detset": f"some: {', '.join(flight.names[1:])}", "write_tod": True}
    signal_at(3)
    assert "after CG step 3" in archive.refusal(code=4, **settings)
    assert "Resuming after step 3" in mpirun(2, "-m", "madam", "run.yaml", *options(settings), cwd=tmp_path).stdout

    _, cleaned, sky = dense.solve(archive.data, 7)
    assert_close(read_map(tmp_path / "out/map.fits"), sky)
    some = replace(archive.data, pixels=np.where(np.arange(4)[:, None] > 0, archive.data.pixels, -1))
    assert_close(read_map(tmp_path / "out/map_some.fits"), dense.bin_map(some, cleaned, 1))
    (second,) = (each for each in tmp_path.glob("out/*_destriped.fits") if len(fits.getdata(each)) == 180)
    good = archive.data.pixels[2, SPANS[1]] >= 0
    assert_close(fits.getdata(second, flight.names[2])["signal"][good], cleaned[2, SPANS[1]][good])

    assert archive.command("report", "out/map_summary.yaml")[0] == 0
    assert flight.names[3] in next(tmp_path.glob("out/*.html")).read_text()
    (tmp_path / "out/map.fits").unlink()
    assert_close(archive.run("out/map_summary.yaml", write_tod=False), sky)


@pytest.mark.parametrize("write", [write_planck, write_toast, write_litebird])
def test_estimating_drawing_and_the_covariance(tmp_path, write):
    flight = Flight()
    archive = write(tmp_path, flight)
    sky = archive.run(estimate_noise=True, noise_realisations=1, file_covmat="cov")
    sigmas = {row["DETECTOR"]: row["SIGMA"] for row in fits.getdata(tmp_path / "out/map_noise.fits")}
    data = replace(archive.data, sigma=np.array([sigmas[name] for name in flight.names]))
    np.testing.assert_allclose(data.sigma, 1, rtol=0.3)  # whatever the files state
    assert_close(sky, dense.solve(data, 7)[2])
    assert_close(fits.getdata(tmp_path / "out/cov_inv.fits"), dense.inverse_covariance(data, 7))
    assert np.array_equal(np.isfinite(read_map(tmp_path / "out/map_mc0001.fits")), np.isfinite(sky))
