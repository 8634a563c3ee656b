"""The zoo's PyMC steps. Defining one registers it."""

from pymc_intensity.custom_steps.binned.chain_kernel import GammaChainKernel
from pymc_intensity.custom_steps.binned.conjugate_kernel import ConjugateGammaKernel
from pymc_intensity.custom_steps.binned.waves_kernel import BinnedGPKernel
from pymc_intensity.custom_steps.epidemic_wave.kernel import EpidemicKernel
from pymc_intensity.custom_steps.erlang.kernel import ErlangKernel
from pymc_intensity.custom_steps.erlang.spatial_kernel import SpatialErlangKernel
from pymc_intensity.custom_steps.gaussian_process.kernel import SparseGPKernel
from pymc_intensity.custom_steps.log_linear.kernel import AdditiveKernel
from pymc_intensity.custom_steps.log_linear.panel.kernel import PanelKernel
from pymc_intensity.custom_steps.log_linear.places.kernel import PlacesKernel
from pymc_intensity.custom_steps.markov.kernel import ModulatedKernel
from pymc_intensity.custom_steps.recurrent.kernel import RecurrentKernel
from pymc_intensity.custom_steps.step import KernelStep
from pymc_intensity.custom_steps.triggering.kernel import TriggeringKernel


class ConjugateGammaStep(KernelStep):
    """Independent draws of the heights, and of the number of bins, for `independent_gamma`."""

    name = "independent_gamma"
    kernel_type = ConjugateGammaKernel


class GammaChainStep(KernelStep):
    """Gibbs and block updates of the heights and the smoothness, for `gamma_chain`."""

    name = "gamma_chain"
    kernel_type = GammaChainKernel


class BinnedGPStep(KernelStep):
    """The waves and the hyperparameters, for `binned_gp`."""

    name = "binned_gp"
    kernel_type = BinnedGPKernel


class ErlangStep(KernelStep):
    """Allocations, weights and hyperparameters, for `erlang_mixture` in time."""

    name = "erlang_mixture"
    kernel_type = ErlangKernel


class SpatialErlangStep(KernelStep):
    """Allocations, weights and hyperparameters, for `erlang_mixture` in the plane."""

    name = "spatial_erlang_mixture"
    kernel_type = SpatialErlangKernel


class SparseGPStep(KernelStep):
    """The inducing values and the hyperparameters, for `sparse_gp`."""

    name = "sparse_gp"
    kernel_type = SparseGPKernel


class MarkovModulatedStep(KernelStep):
    """The path, the chain's rates and the forms' parameters, for `markov_modulated`."""

    name = "markov_modulated"
    kernel_type = ModulatedKernel


class EpidemicStep(KernelStep):
    """All parameters of `epidemic`, from starting values that it finds itself."""

    name = "epidemic"
    kernel_type = EpidemicKernel


class AdditiveStep(KernelStep):
    """The effects, the noise and their hyperparameters, and any other model's trend."""

    name = "additive"
    kernel_type = AdditiveKernel


class PanelStep(KernelStep):
    """What the series share and each one's own parts, for `additive` on a panel."""

    name = "additive_panel"
    kernel_type = PanelKernel


class PlacesStep(KernelStep):
    """The total rate and the maps beside it, for `additive` on events with places or types."""

    name = "additive_places"
    kernel_type = PlacesKernel


class SelfExcitingStep(KernelStep):
    """The triggering's parameters, and the background with any step that it has."""

    name = "self_exciting"
    kernel_type = TriggeringKernel


class RecurrentStep(KernelStep):
    """The frailties and the covariates' effects, in turns with the baseline, for `recurrent`."""

    name = "recurrent"
    kernel_type = RecurrentKernel
