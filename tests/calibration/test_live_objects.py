"""Objects in memory give the maps of their files. These are stand-ins; scripts/test-peers has the real ones."""

import types

import numpy as np
import pytest
from archives import FSAMPLE, PLATE_SPEED, PLATE_START, ROW_RATE, SPANS, Flight, write_litebird, write_toast
from astropy import units as u
from astropy.table import QTable
from dense import assert_close
from scipy.spatial.transform import Rotation

import madam

FLIGHT = Flight()
KEYS = {"base_first": 7, "nside_map": 1, "cglimit": 1e-24, "kfilter": True}
Some = types.SimpleNamespace


def of_package(name, **attributes):
    return type("Object", (Some,), {"__module__": f"{name}.objects"})(**attributes)


def simulation(signal):
    def observation(span):
        start = 50 + FLIGHT.times[span.start]
        attitude = Some(quats=FLIGHT.rows.as_quat(), start_time=50.0, sampling_rate_hz=ROW_RATE)
        plate = Some(start_angle_rad=PLATE_START, ang_speed_radpsec=PLATE_SPEED)
        own = {
            "name": np.array(FLIGHT.names),
            "net_ukrts": 1e6 * FLIGHT.sigma / np.sqrt(FSAMPLE),
            "alpha": FLIGHT.alpha,
        }
        own |= {"fknee_mhz": 1e3 * FLIGHT.fknee, "fmin_hz": FLIGHT.fmin, "pol_angle_rad": FLIGHT.polarisers}
        own |= {"pol_efficiency": FLIGHT.efficiency, "quat": [Some(quats=each) for each in FLIGHT.sights.as_quat()]}
        own |= {"tod_list": [Some(name="tod", units="K_CMB")], "tod": signal[:, span], "det_idx": np.arange(4)}
        own |= {"global_flags": FLIGHT.common_bad[span], "local_flags": FLIGHT.bad[:, span]}
        own |= {"n_detectors": 4, "n_samples": span.stop - span.start, "sampling_rate_hz": FSAMPLE}
        provider = Some(bore2ecliptic_quats=attitude, hwp=plate)
        return Some(**own, start_time=start, start_time_global=start, pointing_provider=provider)

    return of_package("litebird_sim", observations=[observation(span) for span in SPANS[::-1]])


class Rows(dict):
    units = u.K
    detectors = property(list)


class ToastObservation(dict):
    def __init__(self, span, signal):
        def of(values, unit=1):
            return lambda name: np.broadcast_to(values, 4)[FLIGHT.names.index(name)] * unit

        knee = {"fknee": of(FLIGHT.fknee, u.Hz), "fmin": of(FLIGHT.fmin, u.Hz), "alpha": of(FLIGHT.alpha)}
        self["noise_model"] = Some(detector_weight=of(FLIGHT.sigma**-2.0, u.K**-2), **knee)
        mounts = FLIGHT.sights * Rotation.from_rotvec(np.outer(FLIGHT.polarisers, [0, 0, 1]))
        columns = {"name": FLIGHT.names, "quat": mounts.as_quat(), "gamma": np.degrees(FLIGHT.polarisers) * u.deg}
        columns["pol_leakage"] = (1 - FLIGHT.efficiency) / (1 + FLIGHT.efficiency)
        self.telescope = Some(focalplane=Some(detector_data=QTable(columns)[::-1], sample_rate=FSAMPLE * u.Hz))
        self.name, self.n_local_samples, self.intervals = f"at {span.start}", span.stop - span.start, {}
        self.local_detectors, self.local_detector_flags = FLIGHT.names, dict.fromkeys(FLIGHT.names, 0)
        shared = {"times": 1.6e9 + FLIGHT.times, "boresight_radec": FLIGHT.boresight.as_quat()}
        shared |= {"flags": FLIGHT.common_bad.astype(np.uint8), "hwp_angle": FLIGHT.plate}
        self.shared = {name: Some(data=each[span]) for name, each in shared.items()}
        own = {"signal": signal, "flags": FLIGHT.bad.astype(np.uint8)}
        self.detdata = {name: Rows(zip(FLIGHT.names, each[:, span], strict=True)) for name, each in own.items()}


def data(signal):
    return of_package("toast", obs=[ToastObservation(span, signal) for span in SPANS[::-1]])


PACKAGES = pytest.mark.parametrize(("write", "live"), [(write_litebird, simulation), (write_toast, data)])


@PACKAGES
def test_it_gives_the_map_of_its_files_and_is_destriped_in_place(tmp_path, write, live):
    archive = write(tmp_path, FLIGHT)
    signal = archive.data.signal.copy()
    result = madam.make_maps(live(signal), **KEYS, write_tod=True)
    assert_close(result.destriped, archive.run(kfilter=True), 1e-6)

    assert np.array_equal(signal[FLIGHT.bad], archive.data.signal[FLIGHT.bad])
    assert_close(madam.make_maps(live(signal), nside_map=1, kfirst=False).binned, result.destriped, 1e-6)


@PACKAGES
@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"sigma": 2}, "sigma describes arrays"),
        ({"tod": "sky"}, "has no (TOD called|field) 'sky'"),
        ({"dataset": {"files": "a"}}, "this call passes objects"),
        ({"mission_time": 3}, "mission_time applies to files"),
        ({"detector": "D9"}, "D9"),
    ],
)
def test_refusals(write, live, keys, message):
    with pytest.raises(madam.InputError, match=message):
        madam.make_maps(live(np.zeros(FLIGHT.bad.shape)), **KEYS | keys)


def test_an_object_without_observations_and_arrays_without_a_rate_are_refused():
    with pytest.raises(madam.InputError, match="There are no samples to map"):
        madam.make_maps(of_package("toast", obs=[]))
    with pytest.raises(madam.InputError, match="needs fsample"):
        madam.make_maps(np.zeros(3), pixels=[1, 2, 3])
