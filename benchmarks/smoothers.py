"""mgcv's Poisson smoothers of event times, through R."""

import shutil
import subprocess
from functools import cache

import numpy as np

TERMS = {"mgcv": "s(t, k = 40)", "mgcv, adaptive": 's(t, bs = "ad")'}
SCRIPT = """
y <- scan(file("stdin"), quiet = TRUE); t <- seq_along(y)
for (term in commandArgs(TRUE)) {
  fit <- mgcv::gam(as.formula(paste("y ~", term)), family = poisson, method = "REML")
  cat(fitted(fit), "\\n")
}
"""


@cache
def available():
    probe = ["Rscript", "-e", "library(mgcv)"]
    return (
        bool(shutil.which("Rscript")) and not subprocess.run(probe, capture_output=True).returncode
    )


def estimates(events, bins):
    """By method, the expected events per unit of time in each of so many equal bins."""
    counts, edges = np.histogram(events.times, bins, events.window)
    command = [
        "Rscript",
        "-e",
        SCRIPT.strip().replace("\n", ";").replace("{;", "{"),
        *TERMS.values(),
    ]
    text = " ".join(map(str, counts))
    lines = subprocess.run(command, input=text, capture_output=True, text=True, check=True).stdout
    rows = np.loadtxt(lines.splitlines()) / np.diff(edges)
    return dict(zip(TERMS, rows, strict=True))
