"""A damaged file is refused in one message, or gives the map of the whole one."""

import contextlib
import gzip
import math

import h5py
import healpy
import numpy as np
import pytest
from archives import Flight, write_litebird, write_planck, write_toast
from astropy.io import fits
from dense import assert_close
from hypothesis import given
from hypothesis import strategies as st
from surveys import table, write

from madam.errors import InputError
from madam.formats.fits import headers
from madam.formats.fits.integrity import verify_checksums
from madam.formats.fits.tables import TableReader

# By name: how it is written, and the file to damage.
FILES = {
    "signal": (write_planck, {}, "TOI-SCI_R2.00_OD0092.fits"),
    "pointing": (write_planck, {}, "TOI-PTG_R2.10_OD0092.fits"),
    "rimo": (write_planck, {}, "rimo.fits"),
    "toast": (write_toast, {"noise": "tables"}, "obs8.h5"),
    "litebird_sim": (write_litebird, {}, "litebird_tod0001.h5"),
}


@pytest.fixture(scope="module")
def archives(tmp_path_factory):
    return {
        name: (make(folder := tmp_path_factory.mktemp(name), Flight(), **form), folder / file)
        for name, (make, form, file) in FILES.items()
    }


@contextlib.contextmanager
def restored(path):
    content = path.read_bytes()
    try:
        yield content
    finally:
        path.unlink()  # HDF5 would know an open file again by its inode
        path.write_bytes(content)


def is_refused(archive):
    code, output = archive.command("run.yaml")
    assert code in (0, 2, 3) and "Traceback" not in output and "internal error" not in output, output
    return code == 2


@pytest.mark.parametrize("name", ["signal", "pointing", "rimo"])
@pytest.mark.parametrize("is_filled", [False, True])
def test_a_planck_file_that_stops_anywhere(archives, name, is_filled):
    archive, path = archives[name]
    with restored(path) as content:
        for end in range(0, len(content.rstrip(b"\0")) - 200, headers.BLOCK // 4):
            path.write_bytes(content[:end].ljust(len(content) * is_filled, b"\0"))
            assert path.name in archive.refusal(), end


def move_to_the_end(path, name):
    """As the packages leave it: the last samples are the last bytes."""
    with h5py.File(path, "r+") as file:
        values, attributes = file[name][()], dict(file[name].attrs)
        file.move(name, "spare")
        file["spare"].attrs.clear()
        moved = file.create_dataset(name, values.shape, values.dtype)
        moved.attrs.update(attributes)
        file.flush()
        moved[...] = values
        return moved.id.get_offset(), values.nbytes


@pytest.mark.parametrize(
    ("name", "field"), [("toast", "detdata/signal"), ("toast", "shared/boresight_radec"), ("litebird_sim", "tod")]
)
def test_an_hdf5_file_that_ends_in_zeros(archives, name, field):
    archive, path = archives[name]
    with restored(path):
        start, size = move_to_the_end(path, field)
        content = path.read_bytes()
        assert start + size == len(content) and not is_refused(archive)
        for end in (start + 100, start + size // 3, start + size - 100):
            path.write_bytes(content[:end].ljust(len(content), b"\0"))
            assert f"{path.name} is all zeros from byte" in archive.refusal()
        path.write_bytes(content[:-100])
        assert f"{path.name} is truncated" in archive.refusal()


def test_zeros_over_flags_and_what_follows_them(archives):
    archive, path = archives["toast"]
    with restored(path):
        start, _ = move_to_the_end(path, "detdata/flags")
        with h5py.File(path, "r+") as file:
            file.update({f"intervals/{number}": np.ones((2, 99)) for number in range(20)})
        content = path.read_bytes()
        path.write_bytes(content[: start + 10].ljust(len(content), b"\0"))
        assert f"{path.name} is truncated or damaged" in archive.refusal()


@pytest.mark.parametrize("zeros", [np.s_[-1], np.s_[:, -20:], np.s_[:], np.s_[:, np.arange(180) % 90 > 30]])
def test_zeros_that_are_meant(archives, zeros):
    archive, path = archives["toast"]
    with restored(path):
        move_to_the_end(path, "detdata/signal")
        with h5py.File(path, "r+") as file:
            values = file["detdata/signal"][()]
            values[zeros] = 0
            file["detdata/signal"][...] = values
        assert not is_refused(archive)


def test_a_plain_table_that_ends_in_zeros(survey):
    path = max(survey.folder.glob("*_1.fits"), key=lambda each: b"NOISE" in each.read_bytes())
    content = path.read_bytes()
    with fits.open(path) as hdus:
        first, last = (hdus.fileinfo(number)["datLoc"] + 200 for number in (1, -1))
    path.write_bytes(content[:last].ljust(len(content), b"\0"))
    assert "last rows that are all zeros" in survey.command("check", "run.par")[1]
    path.write_bytes(content[:first].ljust(len(content), b"\0"))
    assert f"{path.name} is all zeros from byte" in survey.command("check", "run.par")[1]


def test_a_changed_bit_in_a_flac_stream(tmp_path):
    archive = write_toast(tmp_path, Flight(), storage="flac")
    with h5py.File(tmp_path / "obs8.h5", "r+") as file:
        file["detdata/signal/compressed"][-50] ^= 4
    assert "obs8.h5 is truncated or damaged" in archive.refusal()


def with_checksums(path, kind=True):
    with fits.open(path, memmap=False) as hdus:
        hdus.writeto(path.with_suffix(".new"), checksum=kind)
    path.with_suffix(".new").replace(path)


def flip(path, hdu=1):
    with fits.open(path) as hdus:
        place = hdus.fileinfo(hdu)["datLoc"] + hdus[hdu].header["NAXIS1"] - 2
    content = bytearray(path.read_bytes())
    content[place] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize("name", ["signal", "pointing", "rimo"])
def test_an_archives_checksums_are_verified(archives, name):
    archive, path = archives[name]
    with restored(path):
        with_checksums(path)
        want = archive.run()
        flip(path, -1)
        assert "does not match its CHECKSUM" in archive.refusal()
        assert_close(archive.run(verify_checksums=False), want, 1e-3)


def test_those_of_plain_tables_and_masks_too(survey):
    healpy.write_map(survey.folder / "mask.fits", np.ones(12), dtype=np.float64)
    for path in survey.folder.glob("*.fits"):
        with_checksums(path, "datasum")
    survey.run(file_inmask="mask.fits")
    for path in (survey.folder / "mask.fits", next(survey.folder.glob("*_1.fits"))):
        with restored(path):
            flip(path)
            assert f"{path.name}[" in survey.refusal(file_inmask="mask.fits")
            survey.run(file_inmask="mask.fits", verify_checksums=False)


@given(st.integers(0, 3 * headers.BLOCK - 1), st.integers(0, 7), st.booleans())
def test_astropys_checksums_show_any_changed_bit(tmp_path_factory, place, bit, is_packed):
    path = tmp_path_factory.mktemp("bit") / "a.fits"
    write(path, table(SIGNAL=np.random.default_rng(place).normal(size=333)))
    with_checksums(path)
    content = bytearray(path.read_bytes())
    pack = gzip.compress if is_packed else bytes
    path.write_bytes(pack(content))
    verify_checksums(*headers.find_table(path, "1")[:2])
    if content[place - place % 80 :].startswith(b"CHECKSUM"):
        return
    content[place] ^= 1 << bit
    path.unlink()
    path.write_bytes(pack(content))
    with pytest.raises(InputError, match="a.fits"):
        verify_checksums(*headers.find_table(path, "1")[:2])


def test_a_gzipped_file_past_the_limit_is_refused_from_its_header(tmp_path, monkeypatch):
    path, hdu = tmp_path / "a.fits.gz", table(SIGNAL=np.zeros(1))
    hdu.header["NAXIS2"] = 1 << 28
    path.write_bytes(gzip.compress((fits.PrimaryHDU().header.tostring() + hdu.header.tostring()).encode()))
    with pytest.raises(InputError, match="would unpack to 2 GiB, past the limit of 1 GiB"):
        headers.find_table(path, "1")

    write(tmp_path / "a.fits", table(SIGNAL=np.zeros(1)))
    path.write_bytes(gzip.compress((tmp_path / "a.fits").read_bytes() + bytes(headers.BLOCK * 1000)))
    found, _, columns = headers.find_table(path, "1")
    monkeypatch.setattr(headers.most_unpacked, "__defaults__", (1 << 20,))
    with pytest.raises(InputError, match="more than its limit"):
        TableReader().read(found, columns, 0, 1)


@pytest.mark.parametrize(
    ("name", "shape", "chunks"),
    [("detdata/signal", (4, 180), (4, 1 << 26)), ("instrument/focalplane", (1 << 28,), (1 << 10,))],
)
def test_an_hdf5_array_past_the_limit(archives, name, shape, chunks):
    archive, path = archives["toast"]
    with restored(path):
        with h5py.File(path, "r+") as file:
            del file[name]
            file.create_dataset(name, shape, "f8", maxshape=[None] * len(shape), chunks=chunks, compression="gzip")
        assert "more than the limit of 1 GiB" in archive.refusal()


def test_a_card_that_cannot_be_read_is_not_taken_as_absent(archives):
    archive, path = archives["pointing"]
    with restored(path) as content:
        path.write_bytes(content.replace(b"'rad", b"&rad"))
        assert f"{path.name}: the header card TUNIT1 is damaged" in archive.refusal()
        place = content.rindex(b"TUNIT1")
        path.write_bytes(content[:place] + bytes(80) + content[place + 80 :])
        assert "zeros in place of a card" in archive.refusal()


@pytest.mark.slow
@given(st.sampled_from(["signal", "pointing", "rimo"]), st.integers(0, 999), st.integers(0, 31), st.binary(max_size=2))
def test_any_damage_to_a_card(archives, name, card, column, junk):
    archive, path = archives[name]
    with restored(path) as content:
        cards = [place for place in range(0, len(content), 80) if content[place + 8 : place + 10] == b"= "]
        place = cards[card % len(cards)] + column
        path.write_bytes(content[:place] + junk + content[place + len(junk) :])
        is_refused(archive)


ODD = [None, 0, -1, math.nan, math.inf, 1e300, 1e-300, 2**62, "", "x", "[]", "{}", "[1]", "[{}]", [1.0, 2.0], []]


@pytest.mark.slow
@given(st.sampled_from(["toast", "litebird_sim"]), st.integers(0, 999), st.sampled_from(ODD))
def test_any_value_of_an_attribute(archives, name, choice, value):
    archive, path = archives[name]
    with restored(path):
        with h5py.File(path, "r+") as file:
            owners = [file]
            file.visititems(lambda _, each: owners.append(each))
            attributes = [(each.attrs, key) for each in owners for key in each.attrs]
            own, key = attributes[choice % len(attributes)]
            del own[key]
            own.update({} if value is None else {key: value})
        is_refused(archive)


@pytest.mark.slow
@given(st.sampled_from(["toast", "litebird_sim"]), st.integers(0, 999), st.sampled_from(ODD[:7] + ["empty", "text"]))
def test_any_content_of_an_array(archives, name, choice, value):
    archive, path = archives[name]
    with restored(path):
        with h5py.File(path, "r+") as file:
            arrays = []
            file.visititems(lambda key, each: arrays.append(key) if isinstance(each, h5py.Dataset) else None)
            old = file.pop(key := arrays[choice % len(arrays)])
            if value is not None:
                forms = {"empty": np.empty((0, *(old.shape or ())[1:]), old.dtype), "text": b"x"}
                file[key] = forms[value] if value in forms else np.full(old.shape or (), float(value))
                file[key].attrs.update(old.attrs)
        is_refused(archive)
