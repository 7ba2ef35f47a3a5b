"""Demodulate a TOAST ground simulation in two frames, and compare with TOAST's own binning of the streams."""

import sys

import healpy
import numpy as np
from comparison import our_map
from toast_files import NSIDE, RCOND, ops, simulate, toast  # it turns TOAST's MPI off first

LIMIT = 1e-5


def add_sky(data: toast.Data, pointing: ops.Operator) -> None:
    sky = np.random.default_rng(0).normal(1e-3, 1e-3, (12 * NSIDE**2, 3))
    ops.PixelsHealpix(nside=NSIDE, detector_pointing=pointing).apply(data)
    ops.StokesWeights(mode="IQU", hwp_angle="hwp_angle", detector_pointing=pointing).apply(data)
    for observation in data.obs:
        fields = observation.detdata
        for name in fields["pixels"].detectors:
            fields["signal"][name] *= fields["flags"][name] == 0  # Demodulate would spread the glitches
            fields["signal"][name] += np.sum(sky[fields["pixels"][name]] * fields["weights"][name], axis=1)


def their_map(data: toast.Data, name: str, pointing: ops.Operator, weights: ops.Operator) -> np.ndarray:
    pixels = ops.PixelsHealpix(nside=NSIDE, detector_pointing=pointing)
    masks = {"det_mask": 7, "det_flag_mask": 7, "shared_flag_mask": 15}
    binning = ops.BinMap(pixel_pointing=pixels, stokes_weights=weights, full_pointing=True, **masks)
    ops.MapMaker(name=name, binning=binning, map_rcond_threshold=RCOND, output_dir=".").apply(data)
    return healpy.read_map(f"{name}_map.fits", field=None, nest=True)


def main() -> None:
    for name in ("radec", "azel"):
        data = simulate(leakage=0.0)  # Demodulate refuses any other
        on_sky = ops.PointingDetectorSimple(quats="on_sky")
        own = ops.PointingDetectorSimple(boresight=f"boresight_{name}", quats="own")
        add_sky(data, on_sky)
        modulation = ops.StokesWeights(mode="IQU", hwp_angle="hwp_angle", detector_pointing=own, weights="modulation")
        ops.Demodulate(stokes_weights=modulation, in_place=True).apply(data)
        ops.SaveHDF5(volume=name).apply(data)

        weights = ops.StokesWeightsDemod(detector_pointing_in=own, detector_pointing_out=on_sky)
        theirs = their_map(data, name, on_sky, weights)
        ours = our_map(name, {"format": "toast", "files": name}, nside_map=NSIDE, kfirst=False, pixlim_map=RCOND)
        seen = ours[0] > -1e30
        error = np.abs(ours - theirs)[:, seen].max() / theirs[:, seen].std()
        print(
            f"TOAST, demodulated in {name}: in {seen.sum()} pixels, the maps differ by at most {error:.1e} of the rms"
        )
        if not (seen.sum() > 100 and error < LIMIT):
            sys.exit("The maps differ.")


if __name__ == "__main__":
    main()
