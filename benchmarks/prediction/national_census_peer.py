"""svy-sae's side of national_census.py, which runs this in the peer's own environment. It prints JSON."""

import json
import time

import polars
import svy_sae

from benchmarks.prediction.country import COVARIATES, DRAWS, THRESHOLD, tables

KINDS = svy_sae.Indicator
ADDITIVE = [KINDS.MEAN, KINDS.POVERTY_HEADCOUNT, KINDS.POVERTY_GAP, KINDS.POVERTY_SEVERITY]
EVERYTHING = [*ADDITIVE, KINDS.GINI, KINDS.MEDIAN, KINDS.QSR]


def timed(survey: polars.DataFrame, census: polars.DataFrame, indicators: list, replicates: int = 0) -> tuple:
    options = {"transformation": "log", "threshold": THRESHOLD, "n_mc": DRAWS, "n_reps": replicates, "rstate": 1}
    start = time.perf_counter()
    result = svy_sae.UnitLevel(survey).ebp(
        "income", x=COVARIATES, area="area", pop_data=census, indicators=indicators, **options
    )
    return time.perf_counter() - start, result


def main() -> None:
    survey, census = (polars.DataFrame({name: table[name].to_numpy() for name in table}) for table in tables())
    times = {"cold": timed(survey, census, ADDITIVE)[0]}
    times["additive"], result = timed(survey, census, ADDITIVE)
    timed(survey, census.head(50_000), EVERYTHING)
    times["everything"] = timed(survey, census, EVERYTHING)[0]
    # The whole bootstrap would take most of an hour, so it is extrapolated from a tenth of the rows and replicates.
    tenth = census.head(len(census) // 10)
    timed(survey, tenth, ADDITIVE, 1)
    times["bootstrap"] = times["additive"] + 100 * (
        timed(survey, tenth, ADDITIVE, 10)[0] - timed(survey, tenth, ADDITIVE)[0]
    )
    table = result.to_polars("predictions")
    means = table.filter(polars.col("indicator") == KINDS.MEAN.value).sort("area")["pred"].to_list()
    print(json.dumps(times | {"means": means}))


if __name__ == "__main__":
    main()
