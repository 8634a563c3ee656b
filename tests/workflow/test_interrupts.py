"""A real Ctrl-C, at each moment at which PyMC answers it differently."""

import os
import signal

import pytest

import pymc_intensity as pmi
from pymc_intensity.custom_steps.step import KernelStep
from pymc_intensity_cli import main
from support import quick

EVENTS = pmi.simulate(lambda t: 2 + t, (0, 10), random_seed=1)
SHORT = {"draws": 50, "tune": 50, "chains": 4, "cores": 1, "random_seed": 1, "progressbar": False}
MOMENTS = {"tuning": 20, "drawing": 170, "between chains": 200, "a later tuning": 220}
pytestmark = pytest.mark.filterwarnings("ignore::pymc_intensity.IntensityWarning")


@pytest.fixture
def signal_at(monkeypatch):
    """Send SIGINT once, in the given draw of a model's step. The list counts the later draws."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)

    def arm(draw, model="gamma_chain"):
        step, made, later = KernelStep.step, [], []

        def counting(self, point):
            if len(made) >= draw:
                later.append(self.name)
            elif self.name == model:
                made.append(1)
                if len(made) == draw:
                    os.kill(os.getpid(), signal.SIGINT)
            return step(self, point)

        monkeypatch.setattr(KernelStep, "step", counting)
        return later

    yield arm
    signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize("moment", MOMENTS)
def test_sample_stops_and_says_what_it_kept(signal_at, moment):
    later = signal_at(MOMENTS[moment])
    if moment == "tuning":
        with pytest.raises(KeyboardInterrupt):
            pmi.sample(pmi.models.gamma_chain(EVENTS), **SHORT)
    else:
        with pytest.warns(
            pmi.ConvergenceWarning, match="interrupted: this fit has [12] of 4 chains"
        ):
            idata = pmi.sample(pmi.models.gamma_chain(EVENTS), **SHORT)
        assert float(pmi.expected_count(idata).mean()) == pytest.approx(EVENTS.n_events, rel=0.15)
    assert len(later) < 4


@pytest.mark.parametrize("draws", [5, 3000])
def test_chains_in_other_processes_stop_too(signal_at, draws):
    seen = []

    def callback(trace, draw):
        seen.append(1)
        if len(seen) == draws:
            os.kill(os.getpid(), signal.SIGINT)

    options = SHORT | {"draws": 1000, "cores": 2, "callback": callback}
    if draws == 5:
        with pytest.raises(KeyboardInterrupt):
            pmi.sample(pmi.models.gamma_chain(EVENTS), **options)
    else:
        with pytest.warns(pmi.ConvergenceWarning, match="Sampling was interrupted"):
            pmi.sample(pmi.models.gamma_chain(EVENTS), **options)
    assert len(seen) == draws


@pytest.mark.parametrize("moment", MOMENTS)
def test_fit_all_ranks_only_whole_fits_and_starts_no_other(signal_at, moment):
    later = signal_at(MOMENTS[moment])
    zoo = pmi.fit_all(EVENTS, ["independent_gamma", "gamma_chain", "sparse_gp"], **SHORT)
    assert list(zoo.fits) == ["independent_gamma"] and zoo.interrupted
    assert zoo.failures == {"gamma_chain": "interrupted", "sparse_gp": "interrupted"}
    assert "sparse_gp" not in later


@pytest.mark.parametrize("draw", [20, 800, 1300])
def test_kfold_stops(signal_at, draw):
    idata = quick(pmi.models.gamma_chain(EVENTS))
    later = signal_at(draw)
    with pytest.raises(KeyboardInterrupt):
        pmi.kfold(idata, 3)
    assert len(later) < 4


def test_the_command_line_has_saved_each_fit_that_ended(signal_at, tmp_path):
    signal_at(20)
    models = ["--models", "independent_gamma", "gamma_chain"]
    assert main(["compare", "coal", *models, "--out", str(tmp_path), "--draws", "100"]) == 130
    assert pmi.events_of(pmi.load(tmp_path / "independent_gamma.nc")).n_events == 191
    assert not (tmp_path / "gamma_chain.nc").exists()


@pytest.mark.thorough
def test_explain_keeps_its_best_answer_so_far_and_the_command_writes_it(
    signal_at, tmp_path, capsys
):
    signal_at(20, "additive")
    assert main(["explain", "bike_rentals", "--exact", "--out", str(tmp_path)]) == 130
    printed = capsys.readouterr()
    assert "an exact fit was asked for" in printed.err and "best answer so far" in printed.err
    assert "method='laplace'" in printed.out and (tmp_path / "report.html").exists()


def test_explain_raises_if_it_has_no_answer_yet(signal_at, monkeypatch):
    """Its first fit is a quick one, which makes no step, so the signal comes as that begins."""

    def interrupted(model, **options):
        os.kill(os.getpid(), signal.SIGINT)
        return pmi.sample(model, **options)

    monkeypatch.setattr("pymc_intensity.workflow.explaining.fitted_choice.sample", interrupted)
    with pytest.raises(KeyboardInterrupt):
        pmi.explain(pmi.datasets.seatbelts(), progressbar=False)
