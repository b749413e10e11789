"""One population and survey from each of Cho and Berg's informative designs."""

from benchmarks.replications import cho_berg_gamma, cho_berg_mse


def gamma_design(rng, b=0.2, shape=1.0, areas=100):
    """Simulation 3 of the gamma paper, with the weights as w."""
    census = cho_berg_gamma.population(rng, shape, b, areas=areas).table
    return census.drop(columns="size"), cho_berg_gamma.BY_SIZE(census, rng).rename(columns={"weight": "w"})


def normal_design(rng, ratio=1.0, strength=1.0):
    """Section 3.2 of the MSE paper, with y = exp(its response), and the weights as w and aw."""
    census = cho_berg_mse.population(rng, ratio=ratio, strength=strength).table.assign(y=lambda table: table["z"])
    return census, cho_berg_mse.TWO_STAGE(census, rng).rename(columns={"unit_weight": "w", "cluster_weight": "aw"})
