"""Explain events that have places as well as times, or types as well as places."""

import time
from dataclasses import replace
from typing import Any

import pandas as pd

from pymc_intensity._compat import Result
from pymc_intensity.events import Events, Panel
from pymc_intensity.events.panels.common_axis import covariate_names
from pymc_intensity.models.recipe import ZOO, decode
from pymc_intensity.workflow.explaining.claims import Statement, claims_table
from pymc_intensity.workflow.explaining.explanation import Explanation
from pymc_intensity.workflow.explaining.narration import by_topic, describe_places
from pymc_intensity.workflow.explaining.screening import features_of
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.fitting.refit import quietly
from pymc_intensity.workflow.fitting.sampling import sample
from pymc_intensity.workflow.verdict import verdict_on

MAP_MODEL = "additive"
# The checks of the maps' fit that an answer adds to its caveats.
OF_THE_MAP = ("places", "convergence")


def _fitted(
    data: Events | Panel,
    source: str,
    chosen: dict[str, Any],
    exact: bool | None,
    options: dict[str, Any],
) -> tuple[Result, str]:
    """Return the fit with its maps, and the lines of code that give it."""
    method, given = (
        "exact" if exact else "laplace",
        "".join(f", {k}={v!r}" for k, v in chosen.items()),
    )
    code = f"model = pmi.models.{MAP_MODEL}({source}{given})\n"
    code += f"fit = pmi.sample(model, method={method!r}, random_seed={options['random_seed']})"
    with quietly():
        return sample(
            ZOO[MAP_MODEL](data, **chosen),
            method=method,
            compute_convergence_checks=False,
            **options,
        ), code


def with_places(
    of_times: Explanation, events: Events, source: str, exact: bool | None, options: dict[str, Any]
) -> Explanation:
    """Add the places to the explanation of the times, whose fit gives way to the map's."""
    chosen: dict[str, Any] = {}
    recipe = {name: decode(value) for name, value in (Fit.of(of_times.fit).recipe or {}).items()}
    if formula := recipe.get("background_options", recipe).get("covariates"):
        names = covariate_names(events.in_space())
        chosen["covariates"] = " + ".join([formula, *(f"`{name}`" for name in names)])
    if any(not isinstance(cycle, str) for cycle in of_times.cycles):
        chosen["cycles"] = of_times.cycles
    began = time.perf_counter()
    idata, code = _fitted(events, source, chosen, exact, options)
    seconds = time.perf_counter() - began
    verdict = verdict_on(idata, options["random_seed"])._without_advice()
    statements = list(of_times._statements)
    place = next((k for k, s in enumerate(statements) if s.topic == "forecast"), len(statements))
    statements[place:place] = describe_places(Fit.of(idata))
    statements += [
        Statement("unexplained", f.sentence) for f in verdict._found if f.topic in OF_THE_MAP
    ]
    row = {"model": MAP_MODEL, "why": "the places", "method": "exact" if exact else "laplace"}
    row |= {"failed checks": ", ".join(verdict.findings) or "none"}
    tried = pd.concat([of_times.tried, pd.DataFrame([row]).assign(seconds=seconds, kept=True)])
    of_the_times = of_times.code.replace("\nfit = ", "\nfit_of_the_times = ")
    findings, claims = by_topic(statements), claims_table(statements, events.axis)
    return replace(
        of_times,
        fit=idata,
        findings=findings,
        claims=claims,
        verdict=verdict,
        _statements=statements,
        model=MAP_MODEL,
        code=f"{of_the_times}\n{code}",
        tried=tried.reset_index(drop=True),
    )


def explain_types(panel: Panel, exact: bool | None, options: dict[str, Any]) -> Explanation:
    """Fit and explain a panel of patterns."""
    (idata, code), seed = _fitted(panel, "panel", {}, exact, options), options["random_seed"]
    return Explanation._of(
        idata,
        features_of(panel.total),
        verdict_on(idata, seed)._without_advice(),
        seed,
        model=MAP_MODEL,
        cycles=[],
        tried=pd.DataFrame(),
        compared=pd.DataFrame(),
        code=code,
        interrupted=False,
    )
