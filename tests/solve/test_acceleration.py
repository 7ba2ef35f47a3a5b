"""What large runs do for speed, forced on small ones: the guess, single precision, batches and one pass a step."""

import dense
import numpy as np
import pytest
import yaml
from dense import assert_close
from surveys import FILE_EDGES, NAMES, options, read_map, table, write

import madam
from madam.check.memory import MemoryModel
from madam.destripe import tiles
from madam.destripe.pointing_matrix.recomputed import RecomputedPointing
from madam.parallel.resources import resident_memory

SIMULATED = {
    "simulator": {"scale": 64, "periods": 30, "gaps": 0.05},
    "nside_map": 4,
    "base_first": "4 samples",
    "kfilter": True,
    "cglimit": 1e-20,
    "info": 0,
}
VARIANTS = [
    {},
    {"prior_span": "period", "nthreads": 2},
    {"temperature_only": True, "base_first": "13 samples"},
    {"kfilter": False, "base_first": "48 samples", "nside_cross": 2},
]


def mapped(**settings):
    return madam.run(keep=["maps"], **SIMULATED | {"tod": ["white", "oof"], "accelerate": "always"} | settings)


@pytest.mark.slow
@pytest.mark.parametrize("settings", [*VARIANTS, {"recompute_pointing": "always"}])
def test_each_of_a_batch_equals_its_own_run(tmp_path, capsys, settings):
    draws = {f"realisation_{k}": f"white.{k}, oof.{k}" for k in range(1, 11)}
    draws["realisation_3"] = "white.3"  # it converges sooner than the others
    mapped(tod=["cmb"], info=1, file_map=tmp_path / "map.fits", **draws | settings)
    assert "Solving 8 realisations at once" in capsys.readouterr().out
    for k in (1, 3, 8, 10):
        alone = mapped(tod=["cmb", *draws[f"realisation_{k}"].split(", ")], accelerate="never", **settings)
        assert_close(read_map(tmp_path / f"map_mc{k:04d}.fits"), alone.destriped, 2e-7)


@pytest.mark.slow
def test_a_batch_is_as_large_as_memory_allows(capsys):
    draws, sizes = {f"realisation_{k}": f"white.{k}" for k in range(8)}, []
    settings = {"simulator": {"scale": 32, "periods": 60}, "base_first": "1 samples", "kfilter": False, "iter_max": 0}
    for room in (0.35e9, 4e9):
        mapped(info=1, memory_limit=f"{(resident_memory() + room) / 1e6:.0f} MB", **draws | settings)
        sizes.append(int(capsys.readouterr().out.split("Solving ")[1].split()[0]))
    assert 1 < sizes[0] < sizes[1] == 8


def test_a_batch_ends_at_a_realisation_with_other_flags(survey):
    flagged = np.where(np.arange(420) % 50 < 10, np.nan, np.cos(np.arange(420)))
    for d, name in enumerate(NAMES):
        for k, own in enumerate(map(slice, FILE_EDGES, FILE_EDGES[1:])):
            tables = table(signal=survey.data.signal[d, own]), table(signal=2 * flagged[own])
            write(survey.folder / f"{name}_{k}.fits", *tables)
    realisations = {f"realisation_{k}": "noise" if k == 5 else "sky" for k in range(1, 8)}
    code, output = survey.command("run.par", *options(realisations | {"accelerate": "always"}))
    assert code == 0 and "Solving 4 realisations at once" in output
    of_sky = dense.solve(survey.data, 7)[2]
    survey.data.signal[:], survey.data.pixels[:, np.isnan(flagged)] = flagged, -1
    for k in range(1, 8):
        expected = dense.solve(survey.data, 7)[2] if k == 5 else of_sky
        assert_close(read_map(survey.folder / f"out/map_mc{k:04d}.fits"), expected)


def test_an_interrupted_batch_resumes(survey, truth, signal_at):
    settings = {f"realisation_{k}": "sky, noise" for k in range(1, 6)} | {"accelerate": "always"}
    signal_at(4)
    survey.refusal(code=4, **settings)
    code, output = survey.command("run.par", *options(settings))
    assert code == 0 and output.count("Resuming after step 4") == 5
    for k in range(1, 6):
        assert_close(read_map(survey.folder / f"out/map_mc{k:04d}.fits"), truth[2])


@pytest.mark.slow
@pytest.mark.parametrize("budget", [0, 200_000])
@pytest.mark.parametrize("settings", VARIANTS)
def test_recomputed_pointing_is_made_once_a_step(monkeypatch, settings, budget):
    settings = settings | {"simulator": {"scale": 64, "periods": 120, "gaps": 0.05}}
    expected, made, window = mapped(accelerate="never", **settings), [], RecomputedPointing.window
    monkeypatch.setattr(tiles, "LEAST_BASELINES", 2000)
    monkeypatch.setattr(tiles, "FULL_TILE", 4000)
    monkeypatch.setattr(MemoryModel, "pointing_budget", lambda *_: budget)
    monkeypatch.setattr(
        RecomputedPointing, "window", lambda self, own: made.extend((id(self), k) for k in own) or window(self, own)
    )
    result = mapped(**settings)
    assert_close(result.destriped, expected.destriped, 1e-7)
    steps = len(result.residuals)
    assert len(set(made)) > 4 and steps < len(made) / len(set(made)) < min(steps + 16, 1.8 * steps)


def steps(**settings):
    return len(mapped(**{"cglimit": 1e-12} | settings).residuals)


@pytest.mark.parametrize("settings", VARIANTS)
def test_the_guess_saves_steps_on_noise_and_costs_none_on_a_sky(settings):
    assert steps(**settings) < steps(accelerate="never", **settings)
    sky = settings | {"tod": ["cmb", "galaxy"]}
    assert steps(**sky) <= steps(accelerate="never", **sky)


@pytest.mark.parametrize("settings", [VARIANTS[1], VARIANTS[3]])
def test_the_guess_serves_recomputed_pointing_as_well(settings):
    assert steps(recompute_pointing="always", **settings) <= steps(**settings) + 2


@pytest.mark.slow
def test_the_summary_names_the_fast_paths_that_were_taken(tmp_path):
    def paths(**settings):
        summary = mapped(file_summary=tmp_path / "summary.yaml", **VARIANTS[3] | settings).summary
        return yaml.safe_load(summary.read_text())["solves"][0]["fast_paths"]

    assert paths(accelerate="never", recompute_pointing="always") == []
    assert paths(recompute_pointing="always") == ["first guess", "one pass", "single precision"]
    assert paths(noise_realisations=3) == ["batch", "first guess", "single precision"]
    assert "batch" not in paths(noise_realisations=2)  # too few to share a pass


def arrays(data, psi, unit=1.0, **settings):
    pointing = {"pixels": data.pixels, "psi": psi, "periods": data.periods, "fsample": 1, "nside_map": 1}
    common = {"sigma": unit * data.sigma, "base_first": 7, "accelerate": "always"}
    return madam.make_maps(unit * data.signal, **pointing | common | settings)


@pytest.mark.parametrize("cglimit", [1e-6, 1e-12, 1e-20])
def test_the_last_residual_is_the_true_one(cglimit):
    data, psi = dense.random_data(gaps=True)
    data.weights = np.rint(data.weights.astype("f4").astype(float) * 2**24) / 2**24
    result, starts = (
        arrays(data, psi, cglimit=cglimit),
        [each[1] for each in dense.baseline_ranges(data.periods, 420, 7)],
    )

    def squared_residual(amplitudes):
        cleaned = data.signal - np.repeat(amplitudes, np.diff([*starts, 420]), axis=1)
        left = cleaned - np.einsum("dtk,kdt->dt", data.weights, dense.bin_map(data, cleaned, 1)[:, data.pixels])
        return np.sum(np.add.reduceat(left * (data.pixels >= 0) / data.sigma[:, None] ** 2, starts, axis=1) ** 2)

    amplitudes = np.array(list(result.baselines.values()))
    true = squared_residual(amplitudes) / squared_residual(0 * amplitudes)
    assert true < cglimit and result.residuals[-1] == pytest.approx(true, rel=1e-3, abs=0)


@pytest.mark.parametrize("unit", [1e-30, 1e-12, 1e-7, 1e7, 1e12, 1e30])
def test_any_unit_gives_the_same_map(unit):
    data, psi = dense.random_data(gaps=True)
    expected = dense.solve(data, 7, spectra=[dense.knee(sigma, 0.05, -1.5) for sigma in data.sigma])[2]
    result = arrays(data, psi, unit, kfilter=True, fknee=0.05, slope=-1.5, cglimit=1e-20)
    assert_close(result.destriped / unit, expected)
