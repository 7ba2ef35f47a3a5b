"""With estimate_noise a run names shared noise, and signal that follows the plate or the azimuth; and nothing else."""

import numpy as np
import pytest
import rasters
from sweeps import FSAMPLE, sweeps

import madam

SCAN, NSIDE = sweeps(), 64
WORDS = {"plate": "follows the half-wave plate", "azimuth": "follows the azimuth", "shared": "noise is correlated"}


def contaminant(kind, seed):
    phases = np.random.default_rng(seed).uniform(0, 6, (len(SCAN.theta), 1))
    along = (SCAN.azimuth - 1) / np.radians(9)
    return {
        "none": 0,
        "2f": 50 * np.cos(2 * SCAN.plate + phases),
        "weak 4f": 0.5 * np.cos(4 * SCAN.plate + phases),
        "ground": 5 * along**2 + 3 * np.sin(3 * along + phases / 10),
        "weak ground": 2 * along**2,
        "atmosphere": rasters.red_noise(SCAN.plate.shape, FSAMPLE, 2.0, -2.7, seed + 50, white=0),
        "readout": np.random.default_rng(seed + 50).normal(size=SCAN.plate.size),
    }[kind]


def observed(kind, seed):
    sky = np.random.default_rng(seed).normal(size=(3, 12 * NSIDE**2)) * [[2], [0.2], [0.2]]
    noise = rasters.red_noise(SCAN.theta.shape, FSAMPLE, 0.05, -1.5, seed)
    return SCAN.scanned(sky) + noise + contaminant(kind, seed)


def mapped(signal, **keys):
    settings = {"nside_map": NSIDE, "base_first": "1 s", "kfilter": True, "estimate_noise": True} | keys
    return madam.make_maps(signal, **SCAN.arguments(), **settings)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    "kind, named",
    [
        ("2f", "plate"),
        ("weak 4f", "plate"),
        ("ground", "azimuth"),
        ("weak ground", "azimuth"),
        ("atmosphere", "shared"),
        ("readout", "shared"),
    ],
)
def test_each_is_named(capsys, kind, named, seed):
    result = mapped(observed(kind, seed))
    said = capsys.readouterr().err
    found = {name for name, words in WORDS.items() if words in said}
    assert named in found
    assert found <= {named, "shared" if named == "azimuth" else named}  # all detectors share the ground
    assert result.good_fit is False


@pytest.mark.parametrize("seed", range(6))
def test_clean_data_draw_none_of_these_warnings(capsys, seed):
    result = mapped(observed("none", seed))
    assert [line for line in capsys.readouterr().err.splitlines() if "smooth sky" not in line] == []
    assert result.chi2_per_dof == pytest.approx(1, abs=0.02)


def test_a_later_run_repeats_what_the_estimate_found(capsys, tmp_path):
    signal = observed("2f", 0)
    mapped(signal, path_output=tmp_path, file_noise="n.fits")
    capsys.readouterr()
    mapped(signal, estimate_noise=False, file_noise_apply=tmp_path / "n.fits")
    assert "follows the half-wave plate, at 2 times its angle" in capsys.readouterr().err
