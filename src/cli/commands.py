"""This module runs `explain`, `fit`, `compare` and `report`, which all write a report."""

import argparse
import textwrap
from functools import partial
from html import escape
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

import pymc_intensity as pmi
from pymc_intensity._compat import Result
from pymc_intensity.models.recipe import VARIANTS
from pymc_intensity.workflow.checks.diagnostics import approximation
from pymc_intensity.workflow.explaining.claims import as_json
from pymc_intensity.workflow.explaining.explanation import Explanation
from pymc_intensity.workflow.explaining.panel_explanation import PanelExplanation
from pymc_intensity.workflow.files import reporting
from pymc_intensity.workflow.files.pages import page, png
from pymc_intensity.workflow.files.saving import file_stem, write_whole
from pymc_intensity.workflow.files.subject_report import frailty_in_words, rate_ratios
from pymc_intensity.workflow.scoring.zoo import Comparison, compared, fit_in_turn
from pymc_intensity_cli import one_line, say
from pymc_intensity_cli.job import Job
from pymc_intensity_cli.models import MODELS
from pymc_intensity_cli.options import as_text, by_series, labelled, sampling, write_csv

Outcome: TypeAlias = Comparison | Explanation | PanelExplanation


def run(job: Job, data_warnings: list[str]) -> int:
    """Run the command on each group, write the report, and return the exit status.

    `data_warnings` are the warnings that reading the data gave.
    """
    arguments, folder, saved = job.arguments, job.folder, {p.stem: pmi.load(p) for p in job.saved}
    series = {None: pmi.events_of(next(iter(saved.values())))} if saved else job.series
    explaining = arguments.command == "explain"
    places = {name: folder if name is None else folder / file_stem(name) for name in series}
    fitted = [] if saved else job.models or [*MODELS, *VARIANTS]
    names = ["curves.png", *(f"{model}.nc" for model in fitted)]
    names += ["claims.json"] if explaining else []
    has_subjects = getattr(series.get(None), "_spells", None) is not None
    is_panel = (
        isinstance(data := series.get(None), pmi.Panel) and data.axis.ndim == 1 and not has_subjects
    )
    names += ["rate_ratios.csv", "subjects.csv"] if has_subjects else []
    table_name = "series.csv" if is_panel else "curves.csv"
    job.refuse_to_overwrite([folder / table_name])
    job.refuse_to_overwrite([place / name for place in places.values() for name in names])
    # Warnings about the data belong in the report. Those about a fit come again in its checks.
    cautions = [text for text in data_warnings if not text.startswith("Skipped")]
    tables: list[pd.DataFrame] = []
    sections, status = [], 0
    for name, events in series.items():
        heading = "" if name is None else f"<h1>Group {escape(name)}</h1>"
        print("" if name is None else f"\nGroup {name!r}\n", events, sep="", flush=True)
        try:
            result: Outcome
            if explaining:
                result = _explained(events, arguments, places[name])
            elif is_panel and len(saved) == 1:
                result = reporting.explanation_of_panel(*saved.values())
            elif saved:
                result = compared(saved, arguments.refits, arguments.seconds, {}, {}, {})
            else:
                result = _fitted(events, job.models, arguments, places[name])
        except KeyboardInterrupt:
            if not tables:
                raise
            status = 130
            break
        except ValueError as error:
            if name is None:
                raise
            say(f"warning: group {name!r}: {error}")
            sections.append(f'{heading}<p class="fault">{escape(str(error))}</p>')
            status = 1
            continue
        fits = _shown(result, places[name])
        if has_subjects and isinstance(result, Comparison):
            _show_subjects(result.best, places[name])
        sections.append(
            heading + reporting.section(result, cautions, partial(_advice, arguments.command))
        )
        if isinstance(result, PanelExplanation):
            tables.append(by_series(result.series.reset_index()))
        else:
            tables += [labelled(pmi.curve_table(f), name, model=model) for model, f in fits.items()]
        if result.interrupted:
            status = 130
        elif isinstance(result, Comparison) and result.failures:
            status = 1
        if status == 130:
            break
    if not tables:
        raise ValueError("No group could be fitted.")
    write_csv(folder / table_name, tables)
    title = f"The rate behind {Path(arguments.data).name}"
    write_whole(folder / "report.html", page(title, "\n".join(sections)))
    print(f"The report is {folder / 'report.html'}")
    return status


def _advice(command: str, text: str, model: str) -> str:
    """Rewrite advice for the command line, pointing to `fit` if it sets a model's options."""
    line = one_line(text)
    elsewhere = command != "fit" and "--set " in line
    model = VARIANTS[model].model if model in VARIANTS else model
    return line + (f" That goes with the command fit --model {model}." if elsewhere else "")


def _shown(result: Outcome, folder: Path) -> dict[str, Result]:
    """Print the outcome and draw its curves. Returns the fits, with any ensemble."""
    if not isinstance(result, Comparison):
        lines = (
            textwrap.fill(one_line(line), 100) for line in [*result.sentences, result._footnote]
        )
        print("", *lines, "", result.code, "", sep="\n")
        figure, fits = reporting.main_figure(result), {result.model: result.fit}
    else:
        print(f"\n{result}\n")
        for name, fit in result.fits.items():
            if note := approximation(fit):
                print(f"{name}: {note}\n")
        figure = reporting.curves_figure(result.fits)
        fits = result.fits | ({"ensemble": result.stack} if len(result.fits) > 1 else {})
    folder.mkdir(parents=True, exist_ok=True)
    write_whole(folder / "curves.png", png(figure))
    return fits


def _show_subjects(idata: Result, folder: Path) -> None:
    """Print the rate ratios and the frailty's variance, and write their tables."""
    if (ratios := rate_ratios(idata)) is not None:
        shown = ratios.rename(index=one_line).to_string(float_format="{:.3g}".format)
        print(f"Rate ratios, with 95% intervals\n{shown}\n")
        write_csv(folder / "rate_ratios.csv", [ratios.rename(index=as_text).reset_index()])
    print(frailty_in_words(idata), end="\n\n")
    write_csv(folder / "subjects.csv", [by_series(pmi.subject_table(idata).reset_index())])


def _explained(
    events: pmi.Events | pmi.Panel, arguments: argparse.Namespace, folder: Path
) -> Explanation | PanelExplanation:
    """Run `explain`, and save its fit and its claims in the folder."""
    options = {"random_seed": arguments.seed, "cores": arguments.cores, "exact": arguments.exact}
    options["holidays"] = False if arguments.holidays == "none" else arguments.holidays
    options["keep_last"] = arguments.keep_last
    options["neighbours"] = arguments.neighbours
    answer = pmi.explain(events, progressbar=not arguments.quiet, **options)
    folder.mkdir(parents=True, exist_ok=True)
    pmi.save(answer.fit, folder / f"{answer.model}.nc", slim=True)
    write_whole(folder / "claims.json", as_json(answer.claims).encode(errors="replace"))
    return answer


def _fitted(
    events: pmi.Events | pmi.Panel,
    models: dict[str, Any] | None,
    arguments: argparse.Namespace,
    folder: Path,
) -> Comparison:
    """Fit and compare the models, saving each fit as soon as it is done."""

    def keep(name: str, idata: Result) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        pmi.save(idata, folder / f"{name}.nc", slim=arguments.slim)

    budget = arguments.refits, arguments.seconds
    return fit_in_turn(events, models, *budget, not arguments.quiet, sampling(arguments), keep)
