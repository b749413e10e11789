"""How the survey was drawn, as the user states it."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass

from saeppl.errors import InputError


@dataclass(frozen=True)
class Informative:
    """Sampling with probabilities that depend on the response, for a unit-level model's `informative=`.

    The model is fitted to the sample as it is. A model for the weights, E[w | x, y] = κ_i exp(x'a + b y),
    then says how the units that were not sampled differ. Here y is on the model's scale.

    Parameters
    ----------
    weights
        The survey's column of unit weights: one over the probability of selection within the area.
    area_weights
        The column of one over each area's probability of selection, if that depends on the area's
        effect. It corrects the unsampled areas, under `NestedError` with a normal effect.
    interaction
        Add y x'c to the exponent.

    Examples
    --------
    >>> import saeppl as sp
    >>> model = sp.GammaGamma("erosion ~ slope", area="county", informative=sp.Informative(weights="w"))
    """

    weights: str
    area_weights: str | None = None
    _: KW_ONLY
    interaction: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.weights, str) or not isinstance(self.area_weights, str | None):
            raise InputError("Informative takes the names of the survey's weight columns, not their values.")


def check_informative(informative: object, takes_area_weights: bool = False, is_spatial: bool = False) -> None:
    """Raise an `InputError` unless the model can use this value of its `informative` argument."""
    if informative is None:
        return
    if not isinstance(informative, Informative):
        raise InputError(f"informative must be as in sp.Informative(weights='w'), not {informative!r}.")
    if informative.area_weights and not takes_area_weights:
        raise InputError("area_weights has a model only under NestedError with a normal effect. Leave it out.")
    if is_spatial:
        raise InputError("informative= models the weights of independent areas, so it cannot go with a spatial effect.")
