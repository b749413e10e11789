"""The meaning of each term that a report may use. The manual's glossary is made from the same list."""

from __future__ import annotations

import re

# Each term has a pattern that finds it in a report, and its meaning.
TERMS = {
    "AIC and BIC": (r"\b[AB]IC\b", "Scores that weigh how well a model fits against its size. Lower is better."),
    "Analytic MSE": (r"\banalytic\b", "An MSE from a formula, without simulation."),
    "Area": (r"\barea", "A place or group that gets an estimate of its own, such as a district."),
    "Area effect": (r"\beffects?\b", "How far an area differs from what its covariates predict."),
    "Benchmark": (r"Benchmark", "A trusted figure for a larger region, to which its areas are adjusted to add up."),
    "Bootstrap": (
        r"bootstrap|replicates",
        "A way to measure error: simulate many surveys from the fitted model, and fit it again to each. Each is a "
        "replicate.",
    ),
    "Brown's test": (
        r"Brown",
        "A test that the model's estimates agree with the direct ones. Its coverage is the share that do.",
    ),
    "Calibrated interval": (
        r"calibrated",
        "An interval that is widened until it covers as often as it claims in the bootstrap.",
    ),
    "Chance above": (r"chance_above", "The chance that the area's true figure is above the value named by “exceeds”."),
    "Cluster": (r"cluster", "A group of units that were sampled together, such as a village."),
    "Conditional MSE": (
        r"conditional",
        "An MSE given what was seen in the area's own sample, with the error of the model's parameters added.",
    ),
    "Converged": (r"converge", "The search for the model's parameters reached the best fit."),
    "Covariate": (r"covariate", "Something known of both the survey and the population, which helps to predict."),
    "CV": (r"\bCVs?\b", "The coefficient of variation: the root MSE as a share of the estimate. Smaller is better."),
    "Direct estimate": (r"\bdirect\b", "The figure from the area's own sample alone, without a model."),
    "Draws": (r"\bdraws\b", "Simulated values of an area's true figure, from which its interval is found."),
    "Gap, score and outside": (
        r"\bscore\b",
        "How far a covariate's mean differs between the survey and the population, in standard deviations (gap) and "
        "in standard errors (score), and the share of the population beyond the survey's range (outside).",
    ),
    "Influence": (r"influence|moves? a parameter", "How far leaving one area out moves the model's parameters."),
    "Interval": (
        r"interval",
        "The range, from lower to upper, in which the true figure probably lies. Of 100 intervals at the 95% level, "
        "about 95 should hold it. The share that do is their coverage.",
    ),
    "Likelihood": (
        r"likelihood|\b(re)?ml\b",
        "How probable the survey is under the model. ML chooses the parameters that make it largest, and REML does "
        "so with less bias in the variances.",
    ),
    "Misfit": (
        r"misfit",
        "The model's predictions for the surveyed units differ too much from what was observed. The check gives each "
        "difference as a z, in standard errors, and each spread as a multiple of the expected one.",
    ),
    "Moran's I": (r"Moran", "How alike neighbouring areas are, from near 0 for no pattern towards 1."),
    "p-value": (
        r"p.value|\bp = ",
        "The chance of a difference this large if the model were right. One below 0.05 casts doubt on the model.",
    ),
    "Parameter": (
        r"parameter",
        "A number that the model learns from the survey. Each beta is the weight of a covariate. Each sigma is a "
        "spread, and sigma2 is its square: u is between areas, v between clusters or times, and e between units. Each "
        "rho is a correlation. The manual's page for each model explains any others.",
    ),
    "Pivot": (
        r"[Pp]ivot",
        "An error whose distribution is the same whatever the parameters. It makes intervals exact.",
    ),
    "Posterior": (r"posterior", "What a Bayesian model believes about a figure once it has seen the survey."),
    "Q-Q plot": (
        r"Q-Q",
        "A plot of sorted values against those of a normal distribution. It is straight if they agree.",
    ),
    "R²": (r"R²", "The share of the variation that the model explains, from 0 to 1."),
    "Rank": (r"rank_lower", "The area's place from the lowest estimate upwards, with an interval for its true place."),
    "Reliability": (
        r"reliab",
        "A grade by CV. A reliable figure can be used alone, one marked caution needs its interval beside it, and an "
        "unreliable one is too uncertain to use alone. The grade is unknown if there is no CV.",
    ),
    "Residual": (r"[Rr]esidual", "How far a surveyed unit lies from the model's prediction, on a standard scale."),
    "Root MSE": (
        r"MSE",
        "The typical distance between an estimate and the truth, in the estimate's own units. Its square is the mean "
        "squared error (MSE).",
    ),
    "Sample and population": (r"\bsample", "The numbers of units in the area that were surveyed, and that there are."),
    "Seed": (r"\bseed\b", "The number that fixes the simulations, so that a run can be repeated exactly."),
    "Shrinkage": (r"shrinkage|own data", "The weight that an area's estimate gives to its own sample, from 0 to 1."),
    "Skewness and kurtosis": (
        r"kurtosis",
        "How lopsided a distribution is, and how heavy its tails are. Both are 0 for a normal distribution.",
    ),
    "Standard error": (r"standard.error|std_error", "The typical error of a parameter or of a direct estimate."),
    "Unit": (r"\bunits?\b", "One row of the survey or the population, such as a household or a person."),
}


def terms_in(text: str) -> dict[str, str]:
    """Return the meanings of the terms that occur in a text."""
    return {term: meaning for term, (pattern, meaning) in TERMS.items() if re.search(pattern, text)}
