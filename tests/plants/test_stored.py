import copy
import dataclasses
import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from affineflow.errors import InputError
from affineflow.plants import WindFarm, fit_wind_farm, fujian_farm, load_plant, plant_from_dict
from tests.plants.farms import simulated

SAMPLES = Path(__file__).parent / "samples"


@pytest.mark.parametrize(
    ("name", "forecast", "interval"),
    [
        ("fujian-v1", 9, (15.4119, 29.3465)),
        ("fitted-v1", 9, (1.2447, 3.4433)),
        ("pv-v1", 500, (1.7611, 6.6308)),
        ("forecast-v1", 1, (0.3677, 1.5267)),
    ],
)
def test_version_1_keeps_opening(name, forecast, interval):
    assert load_plant(SAMPLES / f"{name}.json").power(forecast).interval == pytest.approx(interval, abs=1e-4)


def test_version_2_keeps_opening():
    farm = load_plant(SAMPLES / "overloaded-v2.json")
    assert farm.power(9).interval == pytest.approx((0.7458, 1.6356), abs=1e-4)
    assert farm.calibration.covers == "available" and farm.peak_mw == pytest.approx(2, abs=0.01)
    assert dataclasses.replace(farm, calibration=None).power(18).interval == pytest.approx((1.97, 1.9999), abs=1e-4)


def test_version_3_keeps_opening():
    farm = load_plant(SAMPLES / "member-v3.json")
    frame = pd.DataFrame({"forecast_speed_m_s": [9.0], "forecast_temperature_c": 20.0})
    assert farm.power(9).interval == pytest.approx((0.542, 1.7123), abs=1e-4)
    assert farm.quantiles(frame, [0.001, 0.5, 0.9]).iloc[0].tolist() == pytest.approx([0.1335, 1.111, 1.6514], abs=1e-4)
    assert farm.calibration.dependence.member == "a" and farm.calibration.adaptation.band > 1


@pytest.mark.parametrize("name", ["fitted-v1", "pv-v1", "forecast-v1", "overloaded-v2"])
def test_a_plant_without_a_distribution_is_told_to_refit(name):
    plant = load_plant(SAMPLES / f"{name}.json")
    assert not plant.has_distribution and "fit it again" in repr(plant)
    with pytest.raises(InputError, match="fit it again"):
        plant.quantiles(pd.DataFrame({plant.FORECAST: [1.0]}), 0.5)


@pytest.mark.parametrize("path", sorted(SAMPLES.glob("*.json")), ids=lambda path: path.stem)
def test_a_plant_is_written_as_it_was_read(path):
    assert json.dumps(load_plant(path).to_dict()) == json.dumps(json.loads(path.read_text()))


def test_a_fitted_farm_survives_a_file_sorted_keys_and_pickle(tmp_path):
    farm = fit_wind_farm(simulated(1000, leads=[0, 0.3]), name="风电场 1", coverage=0.9).in_weather_group("coast", 0.5)
    farm.save(tmp_path / "farm.json")
    resorted = plant_from_dict(json.loads(json.dumps(farm.to_dict(), sort_keys=True)))
    for same in (WindFarm.load(tmp_path / "farm.json"), resorted, pickle.loads(pickle.dumps(farm))):
        assert same == farm and hash(same) == hash(farm)
        assert same.power(8, direction_degree=10) == farm.power(8, direction_degree=10)
        assert same.fit.turbines.equals(farm.fit.turbines)


def damaged(document):
    """The document with each of its values in turn replaced by one of another kind."""
    for key in list(document) if isinstance(document, dict) else range(min(len(document), 1)):
        kept = document[key]
        for wrong in (None, "x", -1e400, [], {}, True):
            document[key] = wrong
            yield
        document[key] = kept
        if isinstance(kept, dict | list) and key != "fit":
            yield from damaged(kept)


@pytest.mark.parametrize("path", sorted(SAMPLES.glob("*.json")), ids=lambda path: path.stem)
def test_a_damaged_document_is_refused_or_still_gives_a_range(path):
    document = json.loads(path.read_text())
    for _ in damaged(document):
        try:
            plant = plant_from_dict(copy.deepcopy(document))
        except InputError:
            continue
        low, high = plant.power(1.5, direction_degree=0).interval
        assert 0 <= low <= high <= plant.peak_mw
        if plant.has_distribution:
            quantiles = plant.quantiles(pd.DataFrame({plant.FORECAST: [1.5]}), [0.1, 0.9]).iloc[0]
            assert np.all(np.diff([0, *quantiles, plant.peak_mw]) >= 0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 4}, "update affineflow"),
        ({"format": "affineflow.study"}, "Expected a stored plant"),
        ({"terain_m_s": 1}, "Did you mean 'terrain_m_s'"),
        ({"rated_mw": 12}, "must stay within 0 and rated_mw"),
        ({"cut_out_m_s": 20}, "must be zero"),
    ],
)
def test_a_wrong_file_is_named(tmp_path, change, message):
    (tmp_path / "farm.json").write_text(json.dumps(fujian_farm().to_dict() | change))
    with pytest.raises(InputError, match=rf"farm\.json.*{message}"):
        load_plant(tmp_path / "farm.json")
