"""The settings that idle_ranks.py tries. Together they use every key. Paths are in its folder."""

from pathlib import Path

NAMES = ["19a", "19b", "22a", "22b"]
BY_NAME = ("binmap", "summap", "hit", "matrix", "cov", "mask", "leakmatrix", "base")
SWITCHES = ("map", "binmap", "hits", "matrix", "wcov", "mask", "leakmatrix", "base")
SUBSETS = {"bin_subsets": True, "detset": ["h: 19a, 22b"], "detset_nopol": ["one: 22a"], "survey": ["s: 0 - 200"]}

COMMON = {"nside_map": 1, "base_first": "7 samples", "cglimit": 1e-22, "info": 0, "file_map": "map.fits"}
COMMON_MODE = {"common_modes": 1, "common_mode_group": "g: 19*, 22a", "kfilter": True, "file_base": "b.fits"}
DATED = {"remove_dipole": "total", "unit_tod": "K", "start_date": 61000, "observer": "L2", "solar_velocity": "300 1 2"}
GAINS = {"gain_periods": 2, "hold_mean_gain": True, "file_sky_template": Path("galaxy.fits"), "kfilter": True}
FOR_ALL = [
    {"file_sky_template": Path("galaxy.fits"), "file_gains": "g.fits", "write_tod": True},
    {f"file_{name}": f"{name}.fits" for name in BY_NAME} | {"write_tod": True, "file_summary": "s.yaml"},
    {f"write_{name}": True for name in SWITCHES} | {"file_root": "r", "file_map": "", "write_cut": True},
    {"kfirst": False, "write_tod": True, "unit_tod": "K", "skip_existing": True},
    {"temperature_only": True, "rm_monopole": True, "mode_detweight": 1, "nthreads": 2},
    {"mode_detweight": 2, "flag_by_horn": True, "good_baseline_fraction": 0.5, "diagfilter": 0.1},
    {"kfilter": True, "prior_span": "stream", "prior_ends": "free", "accelerate": "always", "memory_limit": "4 GB"},
    {"kfilter": True, "prior_span": "period", "prior_ends": "pinned", "file_spectrum": Path("spectra.txt")},
    {"file_spectrum": Path("spectra.txt"), "spectrum_ends": "flat", "noise_realisations": 1},
    {"accelerate": "always", "file_inmask": Path("mask.fits"), "pixmode_cross": 3, "recompute_pointing": "never"},
    {"nside_map": 2, "nside_cross": 1, "pixmode_cross": 4, "pixlim_cross": 0.1, "pixmode_map": 1, "pixlim_map": 0.01},
    {"allow_decoupling": True, "incomplete_matrices": True, "iter_min": 1, "iter_max": 500, "base_first": "period"},
    {"basis_func": "fourier", "basis_order": 2, "base_first": "50 samples", "file_base": "b.fits", "write_tod": True},
    {"file_base_guess": Path("base.fits"), "accelerate": "always"},
    {"file_base_apply": Path("base.fits"), "write_tod": True, "file_base": "b.fits"},
    SUBSETS | {"file_leakmatrix": "leak.fits", "force_pol": False},
    {"nsubchunk": 3, "isubchunk": 1, "file_base": "b.fits"},
    {"noise_realisations": 5, "noise_seed": 3, "kfilter": True, "accelerate": "always", "file_hit": "h.fits"},
    {"noise_realisations": 2, "noise_first_realisation": 4, "file_base": "b.fits"} | SUBSETS,
    {"estimate_noise": True, "noise_periods": 2, "file_noise": "n.fits", "kfilter": True},
    {"estimate_noise": True, "kfirst": False, "file_inmask": Path("mask.fits")},
    {"file_noise_apply": Path("noise.fits"), "kfilter": True, "noise_realisations": 1},
    {"file_covmat": "cov", "kfilter": True},
    {"file_covmat": "cov", "kfilter": False},
    {"file_covmat": "cov", "kfirst": False, "covmat_pixels": "seen"},
    {"pixel_model": "sloped", "nside_map": 2, "nside_cross": 1, "kfilter": True, "noise_realisations": 1},
    {"checkpoint": True, "checkpoint_interval": 1e-9, "path_checkpoint": Path("work"), "kfilter": True},
]
FOR_ARRAYS = [
    DATED | GAINS | {"frame": "ecliptic", "file_gains": "g.fits", "noise_realisations": 1},
    COMMON_MODE | {"write_tod": True},
    {"azimuth_order": 2, "plate_harmonics": 1, "plate_drift_order": 1, "template": "heat", "file_base": "b.fits"},
    {"common_modes": 1, "common_mode_column": "horn", "kfilter": True, "noise_realisations": 1, "azimuth_order": 1},
]
FOR_FILES = [
    GAINS | {"remove_dipole": "orbital", "unit_tod": "K", "to_galactic": True, "file_velocity": Path("velocity.txt")},
    GAINS | {"file_gains_apply": Path("gains.fits")},
    COMMON_MODE | {"write_tod": True},
    {"tod": "sky", "detector": NAMES[:3], "to_galactic": True, "fsample": 1, "nside_cross": 2, "pixmode_cross": 4},
    {"verify_checksums": False, "start_time": 1, "mission_time": 3, "time_unit": 100, "write_tod": True},
    {"noloops_time": 2, "ksecond": True, "base_second": "period", "file_pntperiod": Path("periods.txt")},
    {"realisation": [["sky"], ["noise"]], "file_hit": "h.fits", "accelerate": "always"},
    {
        "simulation": None,
        "simulator": {"scale": 64, "periods": 1},
        "recompute_pointing": "always",
        "pixmode_cross": 4,
        "file_pntperiod": None,
    },
    {"projection": "CAR", "pixel_size": "20 deg", "cross_factor": 2, "pixel_model": "sloped", "file_cov": "c.fits"},
    {"file_geometry": Path("grid.fits"), "file_inmask": Path("grid.fits"), "file_covmat": "cov", "file_hit": "h.fits"},
    {"simulation": None, "dataset": Path("dataset.yaml")},
]
FOR_CALLS = [
    COMMON_MODE | {"noise_weights_from_psd": True},
    {"mcmode": True, "kfilter": True, "noise_weights_from_psd": True, "radiometers": False, "fsample": 1},
]
