"""Other tools' forecasts, as quantiles by (level, interval).

Each takes the past and the future as tables, with the time `ds`, the count `y`, any `exposure`,
and covariates named `x0` and so on. An unobserved interval has no count.
"""

import subprocess
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

LEVELS = np.array([0.025, *np.arange(1, 10) / 10, 0.975])
MGCV = """
suppressMessages(library(mgcv)); set.seed(1); arguments <- commandArgs(TRUE)
past <- read.csv(arguments[1]); future <- read.csv(arguments[2])
ends <- list(hour = c(0, 24), season = c(0, 1))
knots <- ends[sapply(names(ends), grepl, arguments[3])]
fit <- gam(as.formula(arguments[3]), family = nb(), data = past, knots = knots, method = "REML")
means <- exp(predict(fit, future, type = "lpmatrix") %*% t(rmvn(2000, coef(fit), vcov(fit))))
counts <- rnbinom(length(means), mu = means * future$exposure, size = fit$family$getTheta(TRUE))
write.table(matrix(counts, nrow(future)), row.names = FALSE, col.names = FALSE)
"""


def covariates(table):
    return [name for name in table if name.startswith("x")]


def days_apart(table):
    return table["ds"].diff().median() / pd.Timedelta(days=1)


def prophet(past, future, country=None):
    """At its defaults, with the covariates as regressors, on the count per unit of exposure."""
    from prophet import Prophet

    model = Prophet()
    if country:
        model.add_country_holidays(country)
    for name in covariates(past):
        model.add_regressor(name)
    model.fit(past.assign(y=past["y"] / past["exposure"]).dropna(subset="y"))
    draws = model.predictive_samples(future)["yhat"]
    return np.quantile(draws, LEVELS, axis=1) * future["exposure"].to_numpy()


@cache
def pretrained():
    from chronos import BaseChronosPipeline

    return BaseChronosPipeline.from_pretrained("amazon/chronos-2", device_map="cpu")


def chronos(past, future, levels=LEVELS):
    """Chronos-2, on the count per unit of exposure. It is given any covariates, and no dates."""
    task = {
        "target": (past["y"] / past["exposure"]).to_numpy(np.float32),
        "past_covariates": {name: past[name].to_numpy() for name in covariates(past)},
        "future_covariates": {name: future[name].to_numpy() for name in covariates(past)},
    }
    (quantiles,), _ = pretrained().predict_quantiles([task], len(future), list(levels))
    return np.round(quantiles[0].numpy().T * future["exposure"].to_numpy())


def ets(past, future):
    """AutoETS, or MSTL where the season is long or double. Gaps repeat the last season."""
    from statsforecast.models import MSTL, AutoETS

    days = days_apart(past)
    seasons = [24, 168] if days < 0.5 else [7] if days < 2 else [52] if days < 8 else [12]
    y = (
        past["y"]
        .groupby(np.arange(len(past)) % seasons[-1])
        .transform(lambda own: own.ffill().bfill())
    )
    model = AutoETS(seasons[0]) if seasons[-1] <= 24 else MSTL(seasons)
    found = model.forecast(y.fillna(0).to_numpy(float), len(future), level=[20, 40, 60, 80, 95])
    names = ["lo-95", "lo-80", "lo-60", "lo-40", "lo-20", "mean"]
    return np.array([found[n] for n in names + [n.replace("lo", "hi") for n in names[-2::-1]]])


def mgcv_formula(past):
    """A straight trend, cyclic splines, weekdays and the covariates."""
    days, years = days_apart(past), (past["ds"].iloc[-1] - past["ds"].iloc[0]).days / 365
    terms = ["t", "offset(log(exposure))", *(n for n in covariates(past) if past[n].nunique() > 1)]
    if years > 1.5:
        terms.append("s(season, bs='cc', k=12)")
    if days < 2:
        terms.append("factor(weekday)")
    if days < 0.5:
        seen = past.dropna(subset="y")["ds"]
        by = ", by=factor(weekday > 4)" if (seen.dt.day_of_week > 4).any() else ""
        terms.append(f"s(hour, bs='cc', k={min(20, seen.dt.hour.nunique())}{by})")
    return "y ~ " + " + ".join(terms)


def in_r(script, past, future, formula):
    """What the script prints, given the observed rows of both tables as files, and the formula."""
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, name) for name in ("past.csv", "future.csv", "fit.R")]
        for whole, path in zip((past, future), paths, strict=False):
            table = whole.dropna(subset="y")
            times = table["ds"].dt
            calendar = {
                "hour": times.hour + 0.5,
                "weekday": times.day_of_week,
                "season": times.day_of_year / 366,
            }
            years = (table["ds"] - past["ds"].iloc[0]).dt.days / 365
            table.assign(t=years, **calendar).to_csv(path)
        paths[2].write_text(script)
        command = ["Rscript", paths[2], *paths[:2], formula]
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout


def mgcv(past, future):
    """Negative binomial."""
    lines, seen = in_r(MGCV, past, future, mgcv_formula(past)), future["y"].notna().to_numpy()
    quantiles = np.zeros((len(LEVELS), len(future)))
    quantiles[:, seen] = np.quantile(np.loadtxt(lines.splitlines()), LEVELS, axis=1)
    return quantiles
