"""What litebird_sim's files leave unsaid: when each observation began, and the format of their dates."""

import itertools
import json
from types import SimpleNamespace
from typing import NamedTuple

import h5py
import healpy
import numpy as np
import pytest
from archives import Archive
from astropy.time import Time, TimeDelta
from astropy.utils import iers
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation
from surveys import read_map

from madam.formats.litebird.dates import dates_of
from madam.formats.litebird.header import Record
from madam.formats.litebird.sharing import possible_sharings

pytestmark = pytest.mark.filterwarnings("ignore:ERFA function")
FSAMPLE, NSIDE, SPEED = 2.0, 8, 0.4593
SKY = np.random.default_rng(0).normal(size=(3, 12 * NSIDE**2))


class File(NamedTuple):
    rank: int
    local_index: int
    samples: np.ndarray
    origin: int  # the first sample of its observation
    row: int = 0  # its block of detectors


def split(samples, observations, parts, rows=1):
    return [
        File(row * parts + place, number, share, own[0], row)
        for number, own in enumerate(np.array_split(np.arange(samples), observations))
        for row, (place, share) in itertools.product(range(rows), enumerate(np.array_split(own, parts)))
    ]


def dealt(samples, counts):
    """`counts` are of each rank's whole observations."""
    numbers = [(rank, number) for rank, count in enumerate(counts) for number in range(count)]
    pieces = np.array_split(np.arange(samples), len(numbers))
    return [File(*numbering, own, own[0]) for numbering, own in zip(numbers, pieces, strict=True)]


def sharings_of(files, kept):
    table, ranks = SimpleNamespace(rows=9, start_time=0.0), 1 + max(each.rank for each in files)
    headers = [
        SimpleNamespace(
            path=each.rank * 100 + each.local_index,
            start_time=each.samples[0] / FSAMPLE,
            fsample=FSAMPLE,
            samples=each.samples.size,
            rank=each.rank,
            ranks=ranks,
            local_index=each.local_index + 10,
            records=(Record(f"D{each.row}"),),
            boresight=table,
            origin=each.origin / FSAMPLE,
        )
        for each in sorted(kept, key=lambda each: (each.samples[0], each.rank))
    ]
    found = possible_sharings(headers, is_split=False)
    return found, [all(s.origins[h.path] == h.origin or h.path in s.unsure for h in headers) for s in found]


SAMPLES = st.integers(1000, 1100)
SPLIT = st.builds(split, SAMPLES, st.integers(1, 4), st.integers(1, 6), st.integers(1, 2))
DEALT = st.builds(dealt, SAMPLES, st.lists(st.integers(1, 3), min_size=1, max_size=6))


@settings(max_examples=400)
@given(SPLIT | DEALT, st.randoms(use_true_random=False))
def test_the_true_sharing_is_always_among_those_offered(files, random):
    assert any(sharings_of(files, random.sample(files, random.randint(1, len(files))))[1])


@settings(max_examples=200)
@given(SPLIT | DEALT)
def test_all_files_tell_it_unless_each_rank_wrote_one(files):
    found, right = sharings_of(files, files)
    assert not any(each.unsure for each in found)
    assert all(right) or not any(each.local_index for each in files)


@given(SAMPLES, st.integers(2, 6), st.integers(0, 17))
def test_one_missing_file_changes_nothing(samples, parts, missing):
    files = split(samples, 3, parts)
    found, right = sharings_of(files, [each for k, each in enumerate(files) if k != missing % len(files)])
    assert right == [True] and not found[0].unsure


def write(folder, files, left_out=(), noise=False, start=None):
    """Two detectors behind a plate scan SKY, or see only noise. `start` is an astropy Time."""
    times = np.arange(sum(each.samples.size for each in files) + 1) / FSAMPLE
    precession = Rotation.from_euler("XY", np.c_[times / 461, 0.785 + 0 * times])
    boresight = precession * Rotation.from_euler("XY", np.c_[times / 49, 2.44 + 0 * times])
    phi, theta, psi = boresight.as_euler("ZYZ").T
    angles = np.array([[0.0], [np.pi / 4]])
    records = json.dumps([{"name": f"D{k}", "net_ukrts": 1e6, "pol_angle_rad": angles[k, 0]} for k in range(2)])
    for number, each in enumerate(files):
        if number in left_out:
            continue
        own = each.samples
        i, q, u = SKY[:, healpy.ang2pix(NSIDE, theta[own], phi[own], nest=True)]
        chi = psi[own] - np.pi / 2 + 2 * (0.3 + SPEED * (own - each.origin) / FSAMPLE) - angles
        signal = i + q * np.cos(2 * chi) + u * np.sin(2 * chi)
        with h5py.File(folder / f"tod{number}.h5", "w") as file:
            file.attrs.update(mpi_rank=each.rank, mpi_size=files[-1].rank + 1, local_index=each.local_index)
            file["tod"] = np.random.default_rng(number).normal(size=signal.shape) if noise else signal
            first = times[own[0]]
            if start is not None:
                with iers.conf.set_temp("auto_download", False):
                    first = (start + TimeDelta(first, format="sec")).to_value("mjd", "bytes")
            file["tod"].attrs.update(detectors=records, sampling_rate_hz=FSAMPLE, start_time=first)
            table = file.create_dataset("pointing_provider_rot_quaternion", data=boresight.as_quat())
            table.attrs.update(sampling_rate_hz=FSAMPLE, start_time=0.0 if start is None else str(start))
            file["rot_quaternion_0000"] = file["rot_quaternion_0001"] = [[0.0, 0, 0, 1]]
            plate = file.create_dataset("pointing_provider_hwp", dtype="f8")
            plate.attrs.update(start_angle_rad=0.3, ang_speed_radpsec=SPEED)
    return Archive(folder, None, None).configure(format="litebird_sim", files="*.h5")


BINNED = ("--set=kfirst=F", "--set=file_map=", "--set=file_binmap=!binned.fits", f"--set=nside_map={NSIDE}")


def error_of_map(folder):
    got = read_map(folder / "out/binned.fits")
    seen = got[0] > -1e30
    assert seen.sum() > 50
    return np.abs(got - SKY)[:, seen].std()


def assert_sky(archive):
    code, output = archive.command("run.yaml", *BINNED)
    assert code == 0 and "plate's angle" not in output, output
    assert error_of_map(archive.folder) < 0.01


LAYOUTS = {
    "shares, one a rank": (split(24001, 1, 4), ()),
    "shares without the first": (split(24001, 1, 4), (0,)),
    "shares without the second": (split(24002, 1, 4), (1,)),
    "only one rank's shares": (split(24001, 3, 2), (0, 2, 4)),
    "observations, one a rank": (dealt(24001, [1, 1, 1, 1]), ()),
    "observations without the first": (dealt(24001, [1, 1, 1]), (0,)),
    "uneven counts": (dealt(24001, [1, 2]), ()),
    "uneven counts without the last": (dealt(24001, [1, 2]), (2,)),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_sky(tmp_path, layout):
    assert_sky(write(tmp_path, *LAYOUTS[layout]))


def test_ranks_decide_together(tmp_path, mpirun):
    write(tmp_path, dealt(24001, [1, 1]))
    assert "an observation of its own, as" in mpirun(3, "-m", "madam", "run.yaml", *BINNED, cwd=tmp_path).stdout
    assert error_of_map(tmp_path) < 0.01


def test_a_warning_where_the_data_cannot_tell(tmp_path):
    archive = write(tmp_path, split(24001, 1, 2), noise=True)
    assert "It is taken as a share. If n_blocks_time was 1" in archive.command("check", "run.yaml")[1]
    assert "plate's angle" not in archive.command("check", "run.yaml", "--set=temperature_only=T")[1]
    assert "plate's angle" not in archive.configure(plate_restarts="file").command("check", "run.yaml")[1]


def test_the_setting_overrules_the_data(tmp_path):
    archive = write(tmp_path, split(24001, 1, 2)).configure(plate_restarts="file")
    archive.command("run.yaml", *BINNED)
    assert error_of_map(tmp_path) > 0.1


def test_a_warning_where_missing_shares_may_be_of_either_length(tmp_path):
    archive = write(tmp_path, split(24001, 3, 4), left_out=range(11)).configure(plate_restarts="observation")
    assert "Add that observation's other files" in archive.command("check", "run.yaml")[1]


def in_format(name, scale=None):
    with iers.conf.set_temp("auto_download", False):
        time = Time("2030-03-04T05:06:07.123456")
        time.format = name
        time = Time(time.value, format=name)
        return getattr(time, scale) if scale else time


@pytest.mark.parametrize("name", sorted(Time.FORMATS.keys() - {"stardate", "astropy_time"}))
@pytest.mark.parametrize("left_out", [(), (0,)])
def test_dates_in_any_format(tmp_path, name, left_out):
    assert_sky(write(tmp_path, dealt(6000, [3]), left_out, start=in_format(name)))


@pytest.mark.parametrize("scale", ["utc", "tai", "tt"])
def test_atomic_seconds_in_another_scale(tmp_path, scale):
    assert_sky(write(tmp_path, dealt(6000, [3]), (0,), start=in_format("gps", scale)))


def test_a_rounded_date_needs_the_first_file(tmp_path):
    archive = write(tmp_path, dealt(6000, [3]), start=Time("J2030.00001"))
    assert_sky(archive)
    (tmp_path / "tod0.h5").unlink()
    assert "'J2030.000', does not fit these files" in archive.refusal()


@given(st.text("0123456789JB:-.T (),+e", max_size=24) | st.floats().map(str))
def test_any_text_is_some_dates_or_none(text):
    assert all(np.isfinite(each).all() for each in dates_of(text))
