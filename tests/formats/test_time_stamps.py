"""Missing samples are gaps, and jitter is not, however the stamps are read."""

import dense
import numpy as np
import pytest
from archives import EDGES, FSAMPLE, Flight, write_toast
from dense import assert_close
from h5py import File
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI
from surveys import read_map

from madam.errors import InputError
from madam.parallel.team import Team
from madam.timelines import scan
from madam.timelines.clock import time_jumps
from madam.timelines.dataset import Dataset, Description, Flags, Observation

RATE, SAMPLES = 20.0, 6000


class Stamps(Dataset):
    def __init__(self, lags, flagged=False):
        self.stamps = 1.7e9 + (np.arange(lags.size) + lags) / RATE
        self.flagged = np.broadcast_to(flagged, lags.shape)
        self.description = Description(RATE, [Observation(lags.size, [], name="stamps")], {}, 1)

    def signal(self, *_):
        raise AssertionError("the scan reads no signal")

    def time_stamps(self, observation, start, stop):
        return self.stamps[start:stop]

    def common_flags(self, observation, start, stop):
        return [Flags(self.flagged[start:stop])]


def missing_samples(dataset, at_once=scan.AT_ONCE):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(scan, "AT_ONCE", at_once)
        gaps = scan.scan(dataset, Team(MPI.COMM_SELF)).gaps
    return {sample: round(seconds * RATE) for sample, seconds in gaps.items()}


def lags_of(gaps):
    lags = np.zeros(SAMPLES)
    for sample, missing in gaps.items():
        lags[sample:] += missing
    return lags


JITTER = {
    "uniform": lambda random: random.uniform(-0.45, 0.45, SAMPLES),
    "gaussian": lambda random: random.normal(0, 0.4, SAMPLES),
    "late now and then": lambda random: 5.0 * (random.random(SAMPLES) < 0.01),
    "by packet": lambda random: np.repeat(random.uniform(-0.9, 0.9, SAMPLES // 50), 50),
    "rounded": lambda random: np.round(np.arange(SAMPLES) / 3.3) * 3.3 - np.arange(SAMPLES),
}


@pytest.mark.parametrize("kind", JITTER)
def test_jitter_is_no_gap_and_hides_none(kind):
    jitter = JITTER[kind](np.random.default_rng(0))
    assert missing_samples(Stamps(jitter)) == {}
    assert missing_samples(Stamps(jitter + lags_of({1234: 9, 4321: 700}))).keys() == {1234, 4321}


@given(
    st.dictionaries(st.integers(1, SAMPLES // 40 - 1).map(lambda k: 40 * k), st.integers(1, 99), max_size=9),
    st.integers(0, 999),
    st.integers(100, 999),
)
def test_every_missing_sample_is_found_under_jitter_in_blocks_of_any_size(gaps, seed, at_once):
    jitter = np.random.default_rng(seed).uniform(-0.3, 0.3, SAMPLES)
    assert missing_samples(Stamps(lags_of(gaps) + jitter), at_once) == gaps


@given(st.dictionaries(st.integers(1, 40) | st.just(SAMPLES - 1), st.integers(1, 30), max_size=9))
def test_gaps_side_by_side_and_at_the_ends(gaps):
    assert missing_samples(Stamps(lags_of(gaps)), 25) == gaps


def test_a_clock_that_only_steps_back_is_not_jitter():
    overlaps = dict.fromkeys(range(500, SAMPLES, 500), -1)
    assert missing_samples(Stamps(lags_of(overlaps))) == overlaps


@pytest.mark.parametrize("at_once", [100, 1 << 18])
def test_flagged_samples_need_no_stamp(at_once):
    lags, flagged = lags_of({1000: 50}), np.zeros(SAMPLES, bool)
    flagged[:300] = flagged[700:1200] = True
    lags[flagged] = np.nan
    assert missing_samples(Stamps(lags, flagged), at_once) == {1200: 50}
    flagged[800] = False
    with pytest.raises(InputError, match="sample 800 is not finite"):
        missing_samples(Stamps(lags, flagged), at_once)


def test_stamps_in_whole_minutes_are_refused():
    with pytest.raises(InputError, match="digits enough"):
        missing_samples(Stamps(-(np.arange(SAMPLES) % 1200.0)))


def test_a_library_calls_periods_break_only_at_gaps():
    jitter = np.random.default_rng(0).uniform(-0.45, 0.45, SAMPLES)
    periods = np.r_[0, 3, 20:SAMPLES:20, SAMPLES]
    assert time_jumps(Stamps(jitter + lags_of({400: 3})), np.array([0, SAMPLES]), periods) == [400]


def test_jitter_in_time0_is_no_gap(survey):
    survey.write_tod(starts=(0.3, 129.7, 310.3))
    assert_close(survey.run(kfilter="T"), dense.solve(survey.data, 7, spectra=survey.spectra)[2])


def test_jittered_files_on_many_ranks_give_the_dense_map(tmp_path, mpirun):
    flight = Flight()
    archive = write_toast(tmp_path, flight)
    random = np.random.default_rng(0)
    for path in sorted(tmp_path.glob("*.h5")):
        with File(path, "r+") as file:
            times = file["shared/times"]
            times[:] += random.uniform(-0.4, 0.4, len(times)) / FSAMPLE
    mpirun(3, "-m", "madam", "run.yaml", "--set=kfilter=T", cwd=tmp_path)
    want = dense.solve(archive.data, 7, spectra=flight.spectra, breaks=[EDGES[2]])[2]
    assert_close(read_map(tmp_path / "out/map.fits"), want)
