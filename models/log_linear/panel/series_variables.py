"""Add the variables that each series of a panel has, and the hyperparameters that pool them.

For series s,

    departureₛⱼ ~ Normal(0, shareⱼ · spreadⱼ)
    log traitₛ ~ Normal(log typical_trait, trait_spread)
    noiseₛ ~ Ornstein–Uhlenbeck(noise_scaleₛ, noise_timeₛ)

A trait is a noise scale, a noise time or an overdispersion. If the series have neighbours, the part
`regional_share` of the levels' variance is spatially correlated, as `regions.py` describes.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_intensity.custom_steps.hyperparameters import Prior, Tensor
from pymc_intensity.custom_steps.log_linear.panel.problem import Departures, Regions, Trait
from pymc_intensity.events.panels.neighbours import Neighbours
from pymc_intensity.models.log_linear.panel.departures import LEVEL, spread_prior
from pymc_intensity.models.log_linear.panel.regions import Adjacency
from pymc_intensity.models.log_linear.terms.noise import Noise
from pymc_intensity.models.log_linear.variables import Variables
from pymc_intensity.models.priors import usual_prior

# The name of the share of the levels' variance that neighbours have in common.
REGIONAL_SHARE = "regional_share"


def trait_of(name: str) -> Trait:
    """Return the names of the two hyperparameters that pool the trait `name`."""
    return Trait(f"typical_{name}", f"{name}_spread")


class SeriesVariables:
    """The per-series variables of a panel's model.

    They are added to the model of the `shared` variables, and their hyperparameters to
    `shared.hyper`. `state` holds them by name.
    """

    def __init__(self, shared: Variables, departures: Departures) -> None:
        self.shared, self.departures, self.model = shared, departures, shared.builder.model
        self.state, self.trait_names = dict[str, Tensor](), list[str]()
        self.regions: Regions | None = None

    @property
    def traits(self) -> list[Trait]:
        return list(map(trait_of, self.trait_names))

    def _hyperparameter(self, name: str, default: Prior) -> Tensor:
        shared = self.shared
        shared.hyper[name] = shared.builder.hyperparameter(name, shared.priors.get(name, default))
        return shared.hyper[name].tensor

    def add_departures(self, neighbours: Neighbours | None) -> None:
        """Add the departures, and with `neighbours` the regional part of the levels."""
        names, size = self.departures.spreads, len(self.model.coords["series"])
        spreads = {n: self._hyperparameter(n, spread_prior(n)) for n in dict.fromkeys(names)}
        groups = pt.constant([list(spreads).index(name) for name in names])
        scales = pt.stack(list(spreads.values()))[groups] * self.departures.shares
        centres, is_level = pt.zeros(1), np.arange(len(names)) == 0
        if neighbours is not None:
            share, adjacency = self._share(), Adjacency.of(neighbours.pairs, size)
            law = adjacency.prior(spreads[LEVEL] * pt.sqrt(share))
            self.state["regions"] = self.model.register_rv(law, "regions", dims=("series",))
            self.regions = adjacency.block(REGIONAL_SHARE)
            centres = self.state["regions"][:, None] * is_level
            scales = scales * pt.sqrt(1 - share * is_level)
        self.model.add_coord("departure", self.departures.columns)
        with self.model:
            dims = "series", "departure"
            self.state["departures"] = pm.Normal("departures", centres, scales, dims=dims)

    def _share(self) -> Tensor:
        share = self._hyperparameter(REGIONAL_SHARE, usual_prior(pm.Beta, 1.5, 1.5))
        if not self.shared.hyper[REGIONAL_SHARE].quantiles.max() < 1:
            raise ValueError(f"{REGIONAL_SHARE} must lie between 0 and 1, and so must its prior.")
        return share

    def _add_trait(self, name: str, typical: Prior, usual_spread: float) -> Tensor:
        """Add a log-normal variable by series. `typical` is the default prior of its median."""
        trait = trait_of(name)
        centre = self._hyperparameter(trait.centre, typical)
        spread = self._hyperparameter(trait.spread, usual_prior(pm.HalfNormal, usual_spread))
        with self.model:
            self.state[name] = pm.LogNormal(name, pt.log(centre), spread, dims="series")
        self.trait_names.append(name)
        return self.state[name]

    def add_noise(self, like: Noise) -> None:
        """Add each series's noise, with the knots and default priors of the shared noise `like`."""
        scale = self._add_trait("noise_scale", like.hyperpriors["scale"], 0.5)
        time = self._add_trait("noise_time", like.hyperpriors["time"], 0.75)
        law = like.prior(scale, time)
        self.state["noise"] = self.model.register_rv(law, "noise", dims=("series", "knot"))

    def add_overdispersion(self) -> None:
        self._add_trait("overdispersion", usual_prior(pm.LogNormal, 0, 2.5), 1.5)
