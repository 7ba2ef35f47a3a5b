"""Satellite pointing against scipy's rotations, and simulated files against the simulator."""

import healpy
import numpy as np
import pytest
import yaml
from dense import assert_close
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation, Slerp
from surveys import Survey, read_map, table, write

import madam
from madam.check import memory
from madam.pointing import satellite
from madam.pointing.grid import Healpix


def detector_frame(boresight, phi_uv, theta_uv, psi_uv):
    """LevelS: about y to the boresight, about an axis in the focal plane, then about the line of sight."""
    axis = np.array([-np.sin(np.radians(phi_uv)), np.cos(np.radians(phi_uv)), 0])
    turns = [[0, 90 - boresight, 0], theta_uv * axis, [0, 0, psi_uv]]
    first, second, third = Rotation.from_rotvec(turns, degrees=True)
    return first * second * third


def angles_of(frames):
    sight, along = frames.apply([0, 0, 1]), frames.apply([1, 0, 0])
    theta, phi = healpy.vec2ang(sight)
    east = np.column_stack([-np.sin(phi), np.cos(phi), 0 * phi])
    return theta, phi, np.arctan2(np.sum(along * east, 1), np.sum(along * np.cross(east, sight), 1))


@given(st.integers(0, 2**32 - 1), st.floats(0.3, 90), st.floats(1e-4, 1.0))
def test_interpolated_pointing(seed, fsample, turn):
    random = np.random.default_rng(seed)
    steps = [Rotation.random(random_state=seed)]
    for vector in turn * random.uniform(-1, 1, (30, 3)):
        steps.append(steps[-1] * Rotation.from_rotvec(vector))
    steps, place, count = Rotation.concatenate(steps), random.uniform(0, 90, 4), int(29 * fsample)
    quaternions = steps.as_quat() * random.choice([-1, 1], (31, 1))
    one = np.ones(1, np.int64)
    attitude = satellite.Attitude(
        5 * one, (5 + count) * one, np.array([0.4]), 31 * one, 1 / fsample, lambda _, a, b: quaternions[a:b]
    )
    pixels, q, u, *_ = attitude.pointing(satellite.mount(*place), 0, count + 9, Healpix(8192))
    assert np.all(pixels[:5] == -1) and np.all(pixels[-4:] == -1)
    theta, phi, psi = angles_of(Slerp(np.arange(31), steps)(0.4 + np.arange(count) / fsample) * detector_frame(*place))
    nudges = np.radians(0.3 / 3600) * np.exp(2j * np.pi * np.arange(16) / 16)[:, None]
    nearby = healpy.ang2pix(8192, np.clip(theta + nudges.real, 0, np.pi), phi + nudges.imag / np.sin(theta), nest=True)
    assert np.all((nearby == pixels[5:-4]).any(axis=0))
    assert np.all(np.abs((q + 1j * u)[5:-4] - np.exp(2j * psi)) * np.sin(theta) < 3e-6)


def test_levels_file(tmp_path):
    """Two periods with a pause between, each a uniform spin, which extrapolation must follow to its ends."""
    spins = [(Rotation.random(random_state=k), 0.2 + 0.03 * k) for k in range(2)]

    def frames(times):
        return Rotation.concatenate(
            [spins[int(t > 105)][0] * Rotation.from_rotvec([spins[int(t > 105)][1] * t, 0, 0]) for t in times]
        )

    axes = frames(0.5 + np.arange(200)).as_matrix()
    angles = {
        f"{name}{k}": values for k in range(3) for name, values in zip("tp", healpy.vec2ang(axes[:, :, k]), strict=True)
    }
    times = {0: [1e9, 1e9 + 110], 1: [0.25, 0.25], 12: [1e9 + 100, 1e9 + 200], 13: [0.25, 0.25]}
    write(tmp_path / "sat.fits", table(**{f"c{k}": times.get(k, [0, 0]) for k in range(14)}), table(**angles))
    signal, clock = np.random.default_rng(0).normal(size=1000), np.arange(1000) / 5
    write(tmp_path / "tod.fits", table(signal=signal))
    lines = "fsample = 5\ntod_info = 1 1 s\ndetector_info = 1 20 T 1 na na na 7 a\nfile_tod = 1 1 tod.fits\n"
    (tmp_path / "s.sim").write_text(
        lines + "file_satellite = sat.fits\nboresight_angle = 85\ndetector_position = 7 30 4 11\n"
    )
    theta, phi, psi = angles_of(frames(clock) * detector_frame(85, 30, 4, 11 + 20))
    signal[500:550] = np.nan
    settings = {"nside_map": 2, "base_first": 100, "pixmode_cross": 3, "pixlim_map": 1e-3, "cglimit": 1e-20, "info": 0}
    expected = madam.make_maps(signal, fsample=5, theta=theta, phi=phi, psi=psi, periods=[0, 550], **settings)
    for mode in ("never", "always"):
        result = madam.run(simulation=tmp_path / "s.sim", keep=["maps"], recompute_pointing=mode, **settings)
        np.testing.assert_array_equal(result.hits, expected.hits)
        assert_close(result.destriped, expected.destriped, 1e-4)


@pytest.mark.parametrize(
    "options", [["--satellite"], ["--set=hwp_hz=0.07", "--set=detector_offset=3", "--set=gaps=0.1"]]
)
def test_simulated_files_hold_the_simulated_survey(tmp_path, options):
    survey = Survey(tmp_path, None, None)
    assert survey.command("simulate", "s", "--set=scale=64", "--set=periods=40", *options)[0] == 0
    maps = []
    for name in ("madam.par", "simulator.yaml"):
        assert survey.command(f"s/{name}", "--set=nside_map=4")[0] == 0
        maps.append(read_map(tmp_path / "s/maps/destriped.fits"))
    assert_close(*maps, 1e-3)  # the files' angles are single precision
    assert survey.command("simulate", "s", "--no-files")[0] == 0
    assert sorted(path.name for path in (tmp_path / "s").iterdir()) == ["maps", "simulator.yaml"]
    survey.edit("s/simulator.yaml", "seed: 0", "seed: 1")
    assert "has been edited" in survey.command("simulate", "s")[1]
    (tmp_path / "mine.txt").touch()
    assert "did not write" in survey.command("simulate", ".")[1]


@pytest.mark.slow
def test_pointing_that_does_not_fit_is_recomputed(tmp_path, monkeypatch):
    settings = {
        "simulator": {"scale": 64, "periods": 100},
        "tod": "oof",
        "nside_map": 8,
        "base_first": 20,
        "info": 0,
        "cglimit": 1e-20,
        "keep": ["maps"],
    }
    stored = madam.run(**settings)
    monkeypatch.setattr(memory, "MARGIN", 1.0)
    monkeypatch.setattr("madam.parallel.resources.resident_memory", lambda: 0)
    with pytest.raises(madam.InputError, match=r"would need about \d+ MB") as refusal:
        madam.run(**settings, memory_limit="1 MB")
    least = int(str(refusal.value).split("about ")[1].split()[0])
    partly = madam.run(**settings, memory_limit=f"{least + 3} MB", file_summary=tmp_path / "s.yaml")
    held = yaml.safe_load(partly.summary.read_text())["resources"]["most_on_one_rank"]
    assert 2e6 < held["pointing_bytes"] < 4e6 and 0 < held["recomputed_samples"] < 1_728_000
    assert_close(partly.destriped, stored.destriped, 1e-9)


def test_attitude_at_another_step_is_noticed(tmp_path):
    x, y, z, w = Rotation.from_rotvec(np.arange(200)[:, None] * [0.05, 0, 0]).as_quat().T
    write(tmp_path / "tod.fits", table(signal=np.ones(490)))
    lines = "fsample = 5\ntod_info = 1 1 s\ndetector_info = 1 0 F 1 na na na 1 a\nfile_tod = 1 1 tod.fits\n"
    (tmp_path / "s.sim").write_text(
        lines + "file_satellite = q.fits\nboresight_angle = 85\ndetector_position = 1 0 0 0\n"
    )
    (tmp_path / "run.par").write_text("simulation = s.sim\nfile_hit = h.fits\nnside_map = 1\n")
    survey = Survey(tmp_path, None, None)
    write(tmp_path / "q.fits", table(QX=x, QY=y, QZ=z, QW=w))
    assert "covers 200 s, and the TOD only 98 s" in survey.command("run.par")[1]
    write(tmp_path / "q.fits", table(TIME=np.arange(200) / 2, QX=x, QY=y, QZ=z, QW=w))
    assert "Set satellite_step" in survey.refusal()


@pytest.mark.parametrize("attitude_spans_gap", [True, False])
def test_the_attitude_follows_gaps_in_time(tmp_path, capsys, attitude_spans_gap):
    def frames(times):
        return Rotation.from_euler("ZX", times[:, None] * [0.003, 2 * np.pi / 60])

    sky, seconds = np.cos(np.arange(48.0)), np.arange(416.0 if attitude_spans_gap else 401.0)
    write(tmp_path / "a.fits", table(**dict(zip(("QX", "QY", "QZ", "QW"), frames(seconds).as_quat().T, strict=True))))
    for k, start in enumerate((0.0, 215.0)):
        times = (start if attitude_spans_gap else 200 * k) + np.arange(1000) / 5
        theta, phi, _ = angles_of(frames(times) * detector_frame(85, 0, 0, 0))
        write(tmp_path / f"t{k}.fits", table(signal=sky[healpy.ang2pix(2, theta, phi, nest=True)]), TIME0=start)
    dataset = {
        "fsample": 5,
        "folder": tmp_path,
        "detectors": [{"name": "a", "sigma": 1, "pol": False}],
        "satellite": {"file": "a.fits", "boresight_angle": 85},
        "components": [{"name": "sky", "files": "t*.fits"}],
    }
    result = madam.run(dataset=dataset, nside_map=2, kfirst=False, keep="maps", info=0)
    assert result.hits.sum() == 2000 and np.abs(result.binned[0] - sky)[result.hits > 0].max() < 0.05
    assert ("too short to span" in capsys.readouterr().err) != attitude_spans_gap
