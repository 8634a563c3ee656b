"""This module lists the models and their options, to check them before they are imported."""

_OPTIONS = {
    "independent_gamma": ("bins shape rate overdispersed overdispersion"),
    "gamma_chain": ("bins smoothness first_shape first_rate periodic overdispersed overdispersion"),
    "additive": (
        "covariates cycles trend trend_options noise shocks changing_cycles calendar "
        "overdispersed overdispersion priors neighbours map_options"
    ),
    "sparse_gp": (
        "kernel inducing amplitude length_scale mean periodic adaptive likelihood "
        "nodes_per_scale summarise overdispersed overdispersion"
    ),
    "markov_modulated": (
        "forms leave_rate transitions concentration initial capacity overdispersed overdispersion"
    ),
    "erlang_mixture": ("components scale precision spacing summarise overdispersed overdispersion"),
    "epidemic": (
        "overdispersed distribution degrees_of_freedom height baseline growth_slope "
        "growth_offset floor decay_slope decay_offset change_time overdispersion"
    ),
    "binned_gp": ("bins amplitude length_scale periodic overdispersed overdispersion"),
    "self_exciting": (
        "kernel background background_options history branching decay productivity offset power "
        "magnitude_weight threshold"
    ),
}
MODELS = {name: options.split() for name, options in _OPTIONS.items()}
QUICK_MODELS = ("additive", "self_exciting")
BASELINES = (
    "gamma_chain",
    "independent_gamma",
    "binned_gp",
    "sparse_gp",
    "erlang_mixture",
    "markov_modulated",
)
RECURRENT_OPTIONS = ("baseline_options", "covariates", "frailty", "frailty_variance", "priors")
