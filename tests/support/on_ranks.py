"""Run by test_ranks.py under mpirun: many cases in one start, on communicators of 1 to all ranks.

Usage: on_ranks.py FOLDER CASE=SIZE,SIZE ...
"""

import pickle
import sys
import time
from pathlib import Path

import dense
import numpy as np
import pytest
import scans
from astropy.io import fits
from calls import arguments, total_psd
from dense import assert_close, knee, random_data
from mpi4py import MPI
from surveys import make_survey, read_map
from sweeps import sweeps

import libmadam_wrapper as wrapper
import madam
from madam.formats.shares import read_in_shares
from madam.parallel import resources
from madam.parallel.funnel import funnel
from madam.parallel.team import Team
from madam.solve.levels import chains

world = MPI.COMM_WORLD
truths = {}


def files(comm):
    def prepare():
        survey = make_survey(folder, nside=2)
        survey.data.pixels[:2, 150:240] = -1
        survey.data.signal[:2, 150:240] = np.nan
        survey.write_tod()
        (folder / "one.txt").write_text("1\n1 420\n")
        return survey

    survey = comm.bcast(prepare() if comm.rank == 0 else None)
    cases = [
        ({"write_tod": True}, {"length": 7}),
        ({"base_first": "period", "nside_cross": 1}, {"length": None, "nside_cross": 1}),  # fewer baselines than ranks
        ({"kfilter": True, "base_first": 2, "nthreads": 2}, {"length": 2, "spectra": survey.spectra}),
        (
            {"kfilter": True, "prior_span": "period", "base_first": 3},
            {"length": 3, "spectra": survey.spectra, "span": "period"},
        ),
        (
            {"kfilter": True, "prior_span": "period", "file_pntperiod": folder / "one.txt"},
            {"length": 7, "spectra": survey.spectra, "span": "period"},
        ),
    ]
    for number, (settings, same) in enumerate(cases):
        out = folder / f"out-{comm.size}-{number}"
        result = madam.run(
            folder / "run.par",
            comm=comm,
            keep=["maps"],
            info=0,
            nside_map=2,
            path_output=out,
            file_base="b.fits",
            **settings,
        )
        if comm.rank == 0:
            survey.data.periods = [0] if "file_pntperiod" in settings else survey.data.periods
            if number not in truths:
                truths[number] = dense.solve(survey.data, **same)
            amplitudes, cleaned, sky = truths[number]
            assert_close(result.destriped, sky)
            assert_close(read_map(out / "map.fits"), sky)
            assert_close(list(madam.read_baselines(out / "b.fits").values()), amplitudes)
            if "write_tod" in settings:
                assert_close(fits.getdata(out / "22b_1_destriped.fits")["signal"], cleaned[3, 130:310])


def long_streams(comm):
    """Longer than the kernel's reach and than a block of the preconditioner; one detector; split-mode."""
    common = {
        "simulator": {"scale": 64, "periods": 24, "gaps": 0.1},
        "nside_map": 4,
        "base_first": "4 samples",
        "kfilter": True,
        "cglimit": 1e-20,
        "info": 0,
        "path_output": folder,
    }
    for settings in (
        {},
        {"detector": "19a", "temperature_only": True, "recompute_pointing": "always"},
        {"noloops_time": 3, "pixmode_cross": 3},
        {"accelerate": "always", "recompute_pointing": "always"},
    ):
        result = madam.run(comm=comm, keep=["maps"], tod=["white", "oof"], **common | settings)
        if comm.rank == 0:
            assert_close(
                result.destriped,
                madam.run(comm=MPI.COMM_SELF, keep=["maps"], tod=["white", "oof"], **common | settings).destriped,
            )
    draws = {f"realisation_{k}": f"oof.{k}" for k in range(1, 6)}
    madam.run(comm=comm, accelerate="always", file_map="!batch.fits", **common | draws)
    if comm.rank == 0:
        alone = madam.run(comm=MPI.COMM_SELF, keep=["maps"], tod="oof.4", **common)
        assert_close(read_map(folder / "batch_mc0004.fits"), alone.destriped)


def free_modes(comm):
    """Offsets that the data leave free: of Q and U at fixed angles, and between two separate fields."""
    data, _ = random_data(paired=False, periods=(0, 210))
    psi = np.pi / 4 * np.arange(4)[:, None] + np.zeros(420)
    own = slice(420 * comm.rank // comm.size, 420 * (comm.rank + 1) // comm.size)
    noise = {"sigma": data.sigma, "fknee": 0.05, "slope": -1.5, "kfilter": True, "base_first": 7, "cglimit": 1e-22}
    for pixels, angles in ((data.pixels, psi), (data.pixels % 6 + [[0], [0], [6], [6]], random_data(paired=False)[1])):
        data.pixels, data.weights = pixels, np.stack([np.ones_like(psi), np.cos(2 * angles), np.sin(2 * angles)], -1)
        pointing = {"pixels": pixels[:, own], "psi": angles[:, own], "fsample": 1, "nside_map": 1}
        expected = dense.solve(data, 7, spectra=[knee(sigma, 0.05, -1.5) for sigma in data.sigma])[2]
        for accelerate in ("never", "always"):
            result = madam.make_maps(data.signal[:, own], comm=comm, accelerate=accelerate, **pointing, **noise)
            assert_close(result.destriped, expected, 1e-5)


def arrays(comm):
    data, _ = random_data(gaps=True)
    spectra = [total_psd(1.0, knee(1, 0.05, -2))[1]] * 4
    by_time = [(None, 0, 130), (None, 130, 130), (None, 130, 310), ([], 0, 0), (None, 310, 420)]
    by_detector = [([0], 0, 420), ([1, 3], 0, 100), ([2], 0, 420), ([], 0, 420), ([1, 3], 100, 420)]
    for shares in (by_time, by_detector):
        for span in ("period", "stream"):
            own = arguments(data, *shares[comm.rank])
            pars = {
                "base_first": 7,
                "nside_map": 1,
                "cglimit": 1e-24,
                "info": 0,
                "path_output": folder,
                "file_root": "!a",
                "kfilter": True,
                "prior_span": span,
            }
            wrapper.destripe(
                comm,
                pars | {"write_base": True, "write_leakmatrix": True, "bin_subsets": True, "detset": ["s: d0, d3"]},
                **own,
            )
            if comm.rank == 0:
                amplitudes, _, sky = dense.solve(data, 7, spectra=spectra, span=span)
                assert_close(read_map(folder / "a_map.fits"), sky)
                stored = madam.read_baselines(folder / "a_base.fits")
                assert_close([stored[f"d{d}"] for d in range(4)], amplitudes)
                assert_close(
                    sum(read_map(folder / f"a_leakmatrix_d{d}.fits") for d in range(4)),
                    np.eye(3).reshape(9, 1).repeat(12, 1),
                )
    own, psi = slice(*by_time[comm.rank][1:]), random_data()[1]
    periods = [p - own.start for p in data.periods if own.start <= p < own.stop]
    noise = {"sigma": data.sigma, "fknee": 0.05, "slope": -1.5, "kfilter": True, "base_first": 7, "cglimit": 1e-24}
    mine = {
        "pixels": data.pixels[:, own],
        "psi": psi[:, own],
        "periods": periods,
        "fsample": 1,
        "nside_map": 1,
        "comm": comm,
    }
    result = madam.make_maps(data.signal[:, own], **mine, **noise)
    assert_close(result.destriped, dense.solve(data, 7, spectra=[knee(sigma, 0.05, -1.5) for sigma in data.sigma])[2])
    with pytest.raises(madam.InputError, match="differ in psi"):
        madam.make_maps(data.signal[:, own], **mine | ({"psi": None} if comm.rank == 1 else {}))
    for name in ("pixels", "weights"):
        own = arguments(data, *by_time[comm.rank])
        if comm.rank == 2:
            own[name][-1] = -7
        try:
            wrapper.destripe(comm, pars, **own)
        except madam.InputError as error:
            assert "'d3'" in str(error) and len(set(comm.allgather(str(error)))) == 1
        else:
            raise AssertionError("no error")


def noise(comm):
    """The estimate, the draws and the covariance: from the simulator, and from arrays that are shared out unevenly."""
    common = {"nside_map": 2, "kfilter": True, "base_first": 4, "info": 0, "path_output": folder, "cglimit": 1e-18}
    random, samples = np.random.default_rng(0), 30_000
    angles, cuts = scans.pointing(samples, 1.0), [0, 9000, 9000, 21_000][: comm.size] + [samples]
    signal = np.array([scans.noise(random, samples, 1.0, 1.0, 0.05, -1.5) for _ in range(4)])

    def of_arrays(comm, own, **settings):
        given = {name: each[..., own] for name, each in angles.items()}
        periods = np.arange(0, len(given["theta"]), 3000)
        return madam.make_maps(signal[:, own], fsample=1, periods=periods, comm=comm, **given | common | settings)

    def of_simulator(comm, _, **settings):
        simulator = {"scale": 64, "periods": 12, "gaps": 0.1}
        return madam.run(simulator=simulator, tod=["white", "oof"], keep="realisations", comm=comm, **common | settings)

    own = slice(*cuts[comm.rank : comm.rank + 2])
    products = {"file_noise_apply": folder / "n.fits", "noise_realisations": 2, "nside_map": 1}
    for run in (of_simulator, of_arrays):
        estimates = run(comm, own, estimate_noise=True, noise_periods=5, file_noise="!n.fits").noise
        of_many, of_one = f"many_{run.__name__}", f"one_{run.__name__}"
        draws = run(comm, own, file_covmat=of_many, **products).realisations
        if comm.rank == 0:
            assert_close(draws[2], run(MPI.COMM_SELF, slice(None), file_covmat=of_one, **products).realisations[2])
            for name, alone in run(MPI.COMM_SELF, slice(None), estimate_noise=True, noise_periods=5).noise.items():
                for one, other in zip(alone.by_periods, estimates[name].by_periods, strict=True):
                    assert one.start == other.start and one.sigma == pytest.approx(other.sigma, rel=1e-3)
                    assert one.fknee == pytest.approx(other.fknee, rel=0.02)
            assert_close(*(fits.getdata(folder / f"{name}_inv.fits") for name in (of_many, of_one)))


def spoilt_noise(comm):
    """A plate's signal, a stuck stretch across ranks and a blind detector are found as on one rank."""
    scan, random = sweeps(samples=4000), np.random.default_rng(0)
    signal = scan.scanned(random.normal(size=(3, 12 * 64**2)) * [[3], [0], [0]]) + 20 * np.cos(2 * scan.plate)
    signal[4] = 0
    signal += random.normal(size=signal.shape)
    signal[1, 3900:4200] = 0.5
    cuts = [0, 4000, 4000, 12_000][: comm.size] + [16_000]

    def run(comm, own):
        given = {name: each[..., own] for name, each in scan.arguments().items() if name not in ("fsample", "periods")}
        given |= {"fsample": 20, "periods": np.arange(0, signal[0, own].size, 4000), "comm": comm}
        return madam.make_maps(signal[:, own], **given, nside_map=64, base_first=20, estimate_noise=True)

    shared = run(comm, slice(*cuts[comm.rank : comm.rank + 2]))
    assert shared.good_fit is False and shared.noise["det4"].sigma == np.inf
    if comm.rank == 0:
        assert shared.hits.sum() == 5 * 16_000 - 300
        for name, alone in run(MPI.COMM_SELF, slice(None)).noise.items():
            assert shared.noise[name].sigma == pytest.approx(alone.sigma, rel=0.01)


def tied_levels(comm):
    """The middle period is shared. Each of its four pieces is one node on both ranks, beside each rank's own chains."""
    found, choose = [], chains.FixedLevels._choose_nodes

    def keep(self, equation):
        count = choose(self, equation)
        node_of = dict(zip(self._heavy.tolist(), self._nodes.tolist(), strict=True))
        found.append({row: node_of[self._chains[piece]] for piece, row, _ in equation.levels.shared_pieces()})
        return count

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(chains.FixedLevels, "_choose_nodes", keep)
        settings = {"nside_map": 16, "base_first": 4, "kfilter": True, "prior_span": "period", "accelerate": "always"}
        madam.run(simulator={"scale": 16, "periods": 7, "days": 1}, keep="maps", info=0, comm=comm, **settings)
    ours, theirs = comm.allgather(found[0])
    assert ours == theirs and len(set(ours.values())) == 4


def messages(comm):
    """The tree of gathers, the funnel, and maps that come back in pieces."""
    team = Team(comm)
    assert team.gather(comm.rank) == list(range(comm.size))
    assert team.scatter([-rank for rank in range(comm.size)] if comm.rank == 0 else []) == -comm.rank
    headers = read_in_shares(team, range(7), lambda k: (k, str(10**k)[:2]), lambda h, copies: (h[0], copies.one(h[1])))
    assert [k for k, _ in headers] == list(range(7)) and len({id(part) for _, part in headers}) == 2
    arrived = []
    funnel(team, ((k % comm.size, np.full(30_000, comm.rank)) for k in range(3 * comm.size)), arrived.append)
    assert sorted(each[-1] for each in arrived) == sorted(list(range(comm.size)) * 3)
    with pytest.raises(madam.MadamError if comm.size > 1 else ZeroDivisionError, match="division"):
        funnel(team, ((0, k) for k in range(4)), lambda k: 1 / (k - 1))

    settings = {"simulator": {"scale": 64, "periods": 24}, "nside_map": 8, "kfirst": False, "keep": "maps", "info": 0}
    expected, sizes, send = madam.run(comm=MPI.COMM_SELF, **settings), [], Team.from_root
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("madam.products.kept_maps.GATHERED", 500)
        patch.setattr("madam.parallel.team.MOST_REDUCED", 7)
        patch.setattr(
            Team, "from_root", lambda self, value: sizes.append(len(pickle.dumps(value))) or send(self, value)
        )
        result = madam.run(comm=comm, **settings)
    assert max(sizes) < result.covariance.nbytes / 4
    assert_close(result.covariance, expected.covariance, 1e-9)


def uneven_memory(comm):
    """One rank holds 9 GB of a node's 10, and has nearly all the samples."""
    samples = 3_000_000 if comm.rank == 0 else 100
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(resources, "resident_memory", lambda: int(9e9 if comm.rank == 0 else 0.1e9))
        patch.setattr(resources, "_control_group_limits", lambda: [int(9.1e9 + 0.25e9)])
        given = {"pixels": np.arange(samples) % 11, "fsample": 1, "nside_map": 1, "base_first": 1, "comm": comm}
        assert madam.make_maps(np.ones(samples), **given).hits.sum() == 3_000_100
        patch.setattr(resources, "_control_group_limits", lambda: [int(9.1e9 + 0.1e9)])
        with pytest.raises(madam.InputError, match="would need about"):
            madam.make_maps(np.ones(samples), **given)


for name, sizes in (each.split("=") for each in sys.argv[2:]):
    (folder := Path(sys.argv[1], name)).mkdir(exist_ok=True)
    for size in map(int, sizes.split(",")):
        team = world.Split(int(world.rank < size), -world.rank)  # not COMM_WORLD, and in reverse order
        if world.rank < size:
            globals()[name](team)
        others = world.Ibarrier()
        while not others.Test():  # a plain barrier would take a core from those that work
            time.sleep(0.02)
if world.rank == 0:
    print("all cases ran")
