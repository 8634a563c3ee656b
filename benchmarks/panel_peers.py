"""For each real panel, the other tool that forecasts it best. Each gives its quantiles by
(level, series, step) for all origins, end to end.
"""

import subprocess
import tempfile
from pathlib import Path

import numpy as np

LEVELS = np.array([0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975])
OPENING = """
set.seed(1); given <- commandArgs(TRUE); y <- as.matrix(read.csv(given[1]))
cycle <- as.numeric(given[2]); ahead <- 1:as.numeric(given[3]); origins <- as.numeric(given[-(1:3)])
show <- function(draws) {
  quantiles <- apply(draws, 1:2, quantile, c(.025, .1, .25, .5, .75, .9, .975), type = 1)
  cat(quantiles, "\\n")
}
"""
HHH4 = """
suppressMessages(library(surveillance))
for (o in origins) {
  endemic <- addSeason2formula(~ -1 + ri(type = "iid") + I((t - o / 2) / 100), period = cycle)
  fit <- hhh4(sts(y, frequency = cycle), list(ar = list(f = ~ 1), end = list(f = endemic),
              family = "NegBin1", subset = 2:o, data = list(o = o)))
  show(simulate(fit, 1000, y.start = y[o, ], subset = o + ahead))
}
"""
MGCV = """
suppressMessages(library(mgcv))
rows <- data.frame(count = c(y), t = c(row(y)), series = factor(col(y)), phase = c(row(y)) %% cycle)
for (o in origins) {
  fit <- bam(count ~ s(t) + s(phase, bs = "cc", k = 6) + s(t, series, bs = "fs", k = 4, m = 1),
             nb(), rows[rows$t <= o, ], knots = list(phase = c(0, cycle)), discrete = TRUE)
  design <- predict(fit, rows[rows$t %in% (o + ahead), ], type = "lpmatrix")
  means <- exp(design %*% t(rmvn(1000, coef(fit), vcov(fit))))
  draws <- rnbinom(length(means), mu = means, size = fit$family$getTheta(TRUE))
  show(array(draws, c(length(ahead), ncol(y), 1000)))
}
"""


def _in_r(script, counts, cycle, origins, horizon):
    with tempfile.TemporaryDirectory() as folder:
        data, program = Path(folder, "counts.csv"), Path(folder, "fit.R")
        counts.to_csv(data, index=False)
        program.write_text(OPENING + script)
        command = ["Rscript", program, data, *map(str, [cycle, horizon, *origins])]
        lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    found = np.loadtxt(lines.splitlines()).reshape(len(origins), -1, horizon, len(LEVELS))
    return np.concatenate(np.moveaxis(found, -1, 1), axis=-1)


def hhh4(*problem):
    """Each count's mean is a share of the last, plus a cycle and a trend at the series's level."""
    return _in_r(HHH4, *problem)


def mgcv(*problem):
    """A common trend and cycle, and a smooth curve for each series."""
    return _in_r(MGCV, *problem)


def ets(counts, cycle, origins, horizon):
    """AutoETS for each series, with its normal quantiles rounded and cut at zero."""
    from statsforecast.models import AutoETS

    def one(past):
        found = AutoETS(cycle).forecast(past.to_numpy(float), horizon, level=[50, 80, 95])
        return [found[n] for n in ("lo-95", "lo-80", "lo-50", "mean", "hi-50", "hi-80", "hi-95")]

    found = [[one(counts[name][:origin]) for name in counts] for origin in origins]
    return np.concatenate(np.swapaxes(found, 1, 2), axis=-1).round().clip(0)
