"""Bands and distributions on the GEFCom2014 farms 6 to 10, on which no constant was chosen, beside two baselines.

    python tests/benchmarks/unseen_farms.py DATA

The farms have no measured speed. All ten are fitted as a fleet, so that the five can use the others' forecasts.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingRegressor

from affineflow.plants import backtest, fit_wind_farms
from affineflow.plants.reliability import LEVELS, by_level

SPEED, DIRECTION = "forecast_speed_m_s", "forecast_direction_degree"
UNSEEN = [f"zone-{number:02}" for number in range(6, 11)]
SPLITS = 0.4, 0.55, 0.7, 0.85
ENDS = 0.025, 0.975


def read(path):
    """In percent of the rating, with the wind at 100 m."""
    rows = pd.read_csv(path)
    wind = -rows["V100"].to_numpy() - 1j * rows["U100"].to_numpy()
    time = pd.to_datetime(rows["TIMESTAMP"], format="%Y%m%d %H:%M", utc=True)
    columns = {SPEED: np.abs(wind), DIRECTION: np.angle(wind, deg=True) % 360, "p_mw": 100 * rows["TARGETVAR"]}
    return pd.DataFrame({"time": time, **columns})


def boosting(earlier, later, levels):
    known, asked = (x[[SPEED, DIRECTION]].assign(hour=x["time"].dt.hour) for x in (earlier, later))
    models = (HistGradientBoostingRegressor(loss="quantile", quantile=level, random_state=0) for level in levels)
    return np.clip([model.fit(known, earlier["p_mw"]).predict(asked) for model in models], 0, 100)


def bins(earlier, later, levels):
    groups = earlier.groupby(earlier[SPEED].rank(method="first") * 15 // (len(earlier) + 1))
    return np.array([np.interp(later[SPEED], groups[SPEED].mean(), groups["p_mw"].quantile(x)) for x in levels])


def interval_score(low, high, p_mw):
    return np.mean(high - low + np.abs(p_mw - np.clip(p_mw, low, high)) / ENDS[0])


def bands(frames):
    for name in UNSEEN:
        frame = frames[name].dropna()
        for split in SPLITS:
            earlier, later = frame[: int(split * len(frame))], frame[int(split * len(frame)) :]
            best = min(interval_score(*peer(earlier, later, ENDS), later["p_mw"]) for peer in (boosting, bins))
            for adaptive in (False, True):
                scores = backtest(frame, start=later["time"].iloc[0], adaptive=adaptive).overall.loc["calibrated"]
                yield name, split, adaptive, scores["coverage"], scores["score_mw"] / best


def distributions(frames):
    cut = int(0.7 * len(frames[UNSEEN[0]]))
    fleet = fit_wind_farms({name: frame[:cut] for name, frame in frames.items()}, joint=False)
    later = {name: frame[cut:] for name, frame in frames.items()}
    together = fleet.quantiles(later, LEVELS)
    for name in UNSEEN:
        rows = later[name].dropna()
        given = {
            "speed": fleet[name].quantiles(rows[[SPEED]], LEVELS),
            "and direction": fleet[name].quantiles(rows[[SPEED, DIRECTION]], LEVELS),
            "and time": fleet[name].quantiles(rows, LEVELS),
            "and other farms": together[name].loc[rows.index],
            "boosting": pd.DataFrame(boosting(frames[name][:cut].dropna(), rows, LEVELS).T, columns=LEVELS),
        }
        for method, quantiles in given.items():
            yield by_level(quantiles.rename_axis(columns="level"), rows["p_mw"].to_numpy()).assign(method=method)


if __name__ == "__main__":
    frames = {path.name.split(".")[0]: read(path) for path in sorted((Path(sys.argv[1]) / "gefcom").glob("*.csv.gz"))}
    table = pd.DataFrame(bands(frames), columns=["farm", "split", "adaptive", "coverage", "score_over_best_baseline"])
    for keys in (["adaptive", "split"], ["adaptive"]):
        print(table.groupby(keys)[["coverage", "score_over_best_baseline"]].agg(["min", "mean", "max"]).round(3))
    scores = pd.concat(distributions(frames)).groupby(["method", "level"], sort=False).mean()
    print(scores.query("0.05 <= level <= 0.95").groupby("method", sort=False)["pinball_mw"].mean().round(3))
    print(scores.loc["and other farms"].round(4))
