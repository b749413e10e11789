"""The estimates for every area and indicator."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from saeppl.core.arrays import Array
from saeppl.data.codes import index_codes
from saeppl.data.labels import area_index, part_columns, shown, shown_columns, split_time
from saeppl.data.places.times import find_time, latest
from saeppl.errors import InputError, check_choice, count, listing, warn
from saeppl.results.diagnostics import misfit_indicators
from saeppl.results.display import Displayed, Part
from saeppl.results.files.publishing import CV_BANDS, Level, check_bands, save
from saeppl.results.files.stored import SUFFIX, detached, save_results
from saeppl.results.wording import Wording, in_words

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

COLUMNS = ["area", "indicator", "estimate", "mse", "cv", "lower", "upper", "n_sample", "n_population", "direct"]
MISFIT = "The model does not fit the surveyed units, so the MSE and interval cannot be trusted"


@dataclass(frozen=True, eq=False, repr=False)
class Estimates(Displayed):
    """The result of `fit.predict` or `saeppl.direct`.

    Attributes
    ----------
    settings
        How the result was made: the methods that "auto" chose, the threshold, the seed, and so on.
    notes
        Everything that needs attention, in sentences. `predict` also gives them as one warning,
        except for routine remarks on how a file was read.
    flags
        One row for each area, indicator and problem. An indicator that fails the model check is listed in every area.
    failed_replicates
        How many bootstrap refits did not converge and were left out.
    out_of_range
        By area, the share of simulated responses that fell outside the transformation's range.
    benchmarks
        For each region and indicator that was benchmarked: the target figure, the model's figure, and
        their relative difference. It is None without `benchmark=`.
    """

    _table: pd.DataFrame
    _areas: pd.Index  # with the codes behind their labels, and the parts of joined codes
    _draws: Callable[[], Array] | None
    _direct_variances: Callable[[], Array]  # computes the variances (K, A) of the direct estimates
    settings: Mapping[str, Any]
    notes: tuple[str, ...]
    flags: pd.DataFrame
    failed_replicates: int
    out_of_range: pd.Series
    benchmarks: pd.DataFrame | None
    _model_check: pd.DataFrame | None = None  # the table of `Diagnostics.predictions`
    _errors: Callable[[], Array] | None = None  # joint draws (K, A, L) with the parameters' error, about any centre

    @property
    def _misfits(self) -> list[str]:
        return misfit_indicators(self._model_check)

    @cached_property
    def draws(self) -> xr.DataArray:
        """Draws of θ given the data and the fitted parameters, with dimensions indicator, area and draw.

        They are joint: a sum or a difference of areas has the right spread. A benchmark scales or shifts them as it
        does their estimate. A model with times adds the dimension time, with NaN where an area has no row.
        """
        import xarray as xr

        if self._draws is None:
            raise InputError("Direct estimates rest on no model, so they have no draws.")
        values = self._draws()
        labels = {"indicator": list(self._table["indicator"].unique()), "area": self.out_of_range.index.to_numpy()}
        coordinates = {**labels, "draw": np.arange(values.shape[-1])}
        draws = xr.DataArray(values, coords=coordinates, dims=list(coordinates), name="theta")
        if not self._has_times:
            return draws
        index = self.out_of_range.index
        cells = {
            "area": ("cell", index.get_level_values(0).to_numpy()),
            "time": ("cell", index.get_level_values(1).to_numpy()),
        }
        draws = draws.drop_vars("area").rename(area="cell").assign_coords(cells).set_index(cell=list(cells))
        return draws.unstack("cell").transpose("indicator", "area", "time", "draw")

    @property
    def _has_times(self) -> bool:
        return isinstance(self.out_of_range.index, pd.MultiIndex)

    @property
    def _is_change(self) -> bool:
        return bool(self.settings.get("change"))

    def _words(self, indicator: str) -> Wording:
        return in_words(indicator, self.settings.get("threshold"))

    @property
    def _is_whole(self) -> bool:
        """Whether there is only one area, at however many times."""
        return self._table["area"].nunique() == 1

    def _titled(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Return the rows of one time or change, with each indicator renamed to say which."""
        if self._is_change:
            if self.settings["change"] is True:  # between two surveys
                return rows.assign(indicator="change in " + rows["indicator"].astype(str))
            return rows.assign(indicator="change from {} to {}".format(*self.settings["change"]))
        if self._has_times:
            return rows.assign(indicator=rows["indicator"].astype(str) + ", " + rows["time"].astype(str))
        return rows

    def _at_time(self, table: pd.DataFrame, time: Any) -> pd.DataFrame:
        """Return the rows of one time, by default the last. A result without times has only one."""
        if not self._has_times:
            if time is not None:
                raise InputError("These estimates have no times. Leave out time=.")
            return table
        own = split_time(self._areas)[1]
        assert own is not None
        index, times = index_codes(own.to_series())
        at = latest(times) if time is None else find_time(times, time)
        if at < 0:
            raise InputError(f"The estimates have no time {time!r}. They have {listing(times, 12)}.")
        return table[(index == at).repeat(len(table) // len(index))]

    @property
    def _coded_table(self) -> pd.DataFrame:
        """The table with areas that another table's codes can be matched to."""
        areas = split_time(self._areas)[0].repeat(len(self._table) // len(self._areas))
        return self._table.assign(**{**part_columns(areas), "area": areas})

    def __getstate__(self) -> dict[str, Any]:
        """Pickle the draws and variances themselves, instead of the model and the respondents behind them."""
        return detached(self)

    def to_frame(self) -> pd.DataFrame:
        """Return a table with one row per area and indicator.

        The columns are area, indicator, estimate, mse, cv (√mse over the absolute estimate, as a
        fraction), lower, upper, n_sample, n_population and direct (the indicator on the area's
        own sample). What was not computed is NaN. With several columns in `by` or `area`, those
        follow. Where areas are shown by their value labels, area_code follows. Under a model with times,
        time comes after area. A change has no cv, since it may well be near zero.
        """
        return self._table.copy()

    def ranks(self, indicator: str | None = None, *, ascending: bool = True) -> pd.DataFrame:
        """Rank the areas by one indicator, by default the first, with an interval for each true rank.

        The columns are area, estimate, rank, lower and upper. Rank 1 is the lowest estimate, or the highest if
        `ascending` is False. Each interval has the result's own level. A model with times is ranked time by time.
        """
        from saeppl.results.standing import rank_table

        return rank_table(*self._plausible(indicator), self.settings["level"], ascending)

    def exceeds(self, value: float, indicator: str | None = None) -> pd.Series:
        """Return each area's chance of truly lying above `value`, for one indicator, by default the first."""
        from saeppl.results.standing import chance_above

        return pd.Series(chance_above(self._plausible(indicator)[1], value), self.out_of_range.index, name="chance")

    def _plausible(self, indicator: str | None) -> tuple[pd.DataFrame, Array]:
        """Return one indicator's rows, and joint draws (A, L) of its true values that have the reported MSEs."""
        from saeppl.results.standing import plausible_values

        names = list(self._table["indicator"].unique())
        indicator = names[0] if indicator is None else indicator
        rows = rows_for(self._table, indicator).reset_index(drop=True)
        if indicator in self._misfits:
            warn(
                f"The model does not fit the surveyed units, so ranks and chances for {indicator!r} cannot be trusted."
            )
        draws, errors = (own and own()[names.index(indicator)] for own in (self._draws, self._errors))
        return rows, plausible_values(rows, None if self._is_change else draws, errors)

    def plot(
        self,
        indicator: str | None = None,
        *,
        kind: str = "intervals",
        cv_bands: Sequence[float] = CV_BANDS,
        time: Any = None,
    ) -> Figure:
        """Plot one indicator, or all of them.

        `kind` is "intervals" for the areas in rank order, "direct" for model against direct estimates,
        or "cv" for the CV against the sample size, with lines at `cv_bands`. Under a model with times, the intervals
        are those of one `time`, by default the last, and the other plots show every time unless one is given.
        """
        from saeppl.results.plots import checks as check_plots
        from saeppl.results.plots import intervals as plots

        check_choice("kind", kind, ["intervals", "direct", "cv"])
        if kind == "intervals":
            rows = self._titled(rows_for(self._at_time(self._table, time), indicator))
            return plots.ranked_intervals(rows, self.settings["level"], mark_zero=self._is_change)
        errors = pd.Series(np.sqrt(self._direct_variances().T.ravel()))
        table = self._table.assign(direct_cv=errors.where(errors > 0) / self._table["direct"].abs())
        rows = rows_for(table, indicator) if time is None else rows_for(self._at_time(table, time), indicator)
        rows = rows if time is None and self._has_times else self._titled(rows)
        if kind == "direct":
            return check_plots.against_direct(rows)
        if self._is_change:
            raise InputError("A change has no CV, since it may well be near zero. Plot its intervals instead.")
        return check_plots.cv_against_size(rows, check_bands(cv_bands), self._misfits)

    def map(
        self,
        shapes: Any,
        indicator: str | None = None,
        *,
        key: str | None = None,
        column: str = "estimate",
        time: Any = None,
    ) -> Figure:
        """Draw a choropleth of one indicator, by default the first. It needs the `maps` extra.

        `shapes` is a GeoJSON file, a shapefile or a GeoDataFrame. `key` is its column of area codes,
        by default the one named like the area column, or else the only one that holds the codes.
        `column` may be "cv" or another figure of the table. `time` is by default the last.
        """
        check_choice("column", column, COLUMNS[2:])
        return self._map(shapes, indicator, key, column, time)

    def _map(self, shapes: Any, indicator: str | None, key: str | None, column: str, time: Any = None) -> Figure:
        from saeppl.results.plots.maps import area_names, choropleth

        table = self._coded_table.assign(**{"root MSE": np.sqrt(self._table["mse"])})
        rows = rows_for(self._at_time(table, time), indicator or self._table["indicator"].iloc[0])
        is_signed = self._is_change and column in ("estimate", "lower", "upper", "direct")
        return choropleth(self._titled(rows), shapes, key, column, area_names(self.settings), is_signed)

    def save(self, path: str | os.PathLike[str], *others: Estimates, cv_bands: Sequence[float] = CV_BANDS) -> None:
        """Write a .csv, .parquet or .xlsx file with a column that grades reliability. No partial file is left.

        An estimate is "reliable" up to the first of `cv_bands`, "caution" up to the second, and then
        "unreliable". An indicator that fails the model check is "misfit", whatever its CV. Any other change is
        "not graded". Further results, such as those of `by=`, get a sheet each in a workbook; in the other formats
        they follow, and a column "level" tells them apart.

        A name that ends in .saeppl stores the results whole, with their draws, for `saeppl.load`.
        """
        if Path(path).suffix.lower() == SUFFIX:
            if check_bands(cv_bands) != CV_BANDS:
                raise InputError(f"A {SUFFIX} file holds no grades. Give cv_bands when you publish what it holds.")
            save_results(list(by_level([self, *others]).values()), Path(path))
            return
        save({name: one._as_level() for name, one in by_level([self, *others]).items()}, Path(path), cv_bands)

    def _as_level(self) -> Level:
        return Level(self._table, self.settings, self.notes, self.benchmarks, self._draws is None, self._misfits)

    def _heading(self) -> str:
        mse = self.settings["mse"]
        interval = self.settings["interval"]
        change = self.settings.get("change")
        between = (
            "Changes between two surveys" if change is True else change and "Changes from {} to {}".format(*change)
        )
        return (
            (between or "Estimates")
            + f" for {count(self.out_of_range.index.get_level_values(0).nunique(), 'area')}"
            + (f" at {count(self._table['time'].nunique(), 'time')}; " if self._has_times else "; ")
            + (f"{mse} MSE; " if mse else "no MSE; ")
            + (f"{interval} {100 * self.settings['level']:g}% intervals" if interval else "no intervals")
        )

    def _parts(self) -> list[Part]:
        table = self._table
        if self._misfits:
            table = table.assign(reliability=np.where(table["indicator"].isin(self._misfits), "misfit", ""))
        return [self._heading(), table, *self.notes]


def by_level(results: Sequence[Estimates]) -> dict[str, Estimates]:
    """Return the results keyed by the name of their areas or domains. A repeated name gets a number."""
    named: dict[str, Estimates] = {}
    for result in results:
        if not isinstance(result, Estimates):
            raise InputError(f"Only what predict or direct returns can be saved, not {type(result).__name__}.")
        name = str(result.settings["by"] or "all areas")
        named[f"{name} ({len(named) + 1})" if name in named else name] = result
    return named


def rows_for(table: pd.DataFrame, indicator: str | None) -> pd.DataFrame:
    """Return the rows of one indicator, or the whole table if `indicator` is None."""
    if indicator is None:
        return table
    check_choice("indicator", indicator, list(table["indicator"].unique()))
    return table[table["indicator"] == indicator]


def label_estimates(
    *,
    areas: pd.Index,
    indicators: Sequence[str],
    columns: Mapping[str, Array],
    n_sample: Array,
    n_population: Array,
    further: pd.DataFrame | None,
    flags: Mapping[str, Array],
    settings: Mapping[str, Any],
    notes: Sequence[str],
    draws: Callable[[], Array] | None = None,
    errors: Callable[[], Array] | None = None,
    direct_variances: Callable[[], Array] | None = None,
    out_of_range: Array | float = 0.0,
    failed_replicates: int = 0,
    benchmarks: pd.DataFrame | None = None,
    model_check: pd.DataFrame | None = None,
) -> Estimates:
    """Build an `Estimates` from unlabelled arrays. The table lists each area's indicators in turn.

    The arrays in `columns` and the masks in `flags` are (K, A), and the sizes are (A,). `further` holds extra columns,
    with one row for each area.
    """
    codes = areas
    areas, times = split_time(codes)
    further = shown_columns(areas, further)
    areas = shown(areas)
    values = {name: column.T.ravel() for name, column in columns.items()}
    with np.errstate(divide="ignore", invalid="ignore"):
        cv = np.sqrt(values["mse"]) / np.abs(values["estimate"]) * (np.nan if settings.get("change") else 1)
    table = pd.DataFrame(
        {
            "area": areas.repeat(len(indicators)),
            "indicator": pd.Index(indicators).take(np.tile(np.arange(len(indicators)), len(areas))),
            "estimate": values["estimate"],
            "mse": values["mse"],
            "cv": cv,
            "lower": values["lower"],
            "upper": values["upper"],
            "n_sample": n_sample.repeat(len(indicators)),
            "n_population": n_population.repeat(len(indicators)),
            "direct": values["direct"],
        }
    )
    keys = ["area", "indicator"]
    if times is not None:
        keys.insert(1, "time")
        table.insert(1, "time", shown(times).repeat(len(indicators)))
    if further is not None:
        further = further.rename(columns={name: f"{name}_" for name in (*COLUMNS, *keys, "reliability", "level")})
        table = table.join(further.iloc[np.arange(len(areas)).repeat(len(indicators))].reset_index(drop=True))
    flagged = [table.loc[where.T.ravel(), keys].assign(problem=text) for text, where in flags.items()]
    summaries = [
        f"{text}: {listing(rows['indicator'].unique())} in {count(rows['area'].nunique(), 'area')} "
        f"({listing(rows['area'].unique())})."
        for text, rows in zip(flags, flagged, strict=True)
    ]
    if misfits := misfit_indicators(model_check):  # the check writes its own note
        flagged.append(table.loc[table["indicator"].isin(misfits), keys].assign(problem=MISFIT))
    return Estimates(
        _model_check=model_check,
        _table=table,
        _areas=codes,
        _draws=draws,
        _errors=errors,
        _direct_variances=direct_variances or partial(np.full, columns["mse"].shape, np.nan),
        benchmarks=benchmarks,
        settings=settings,
        notes=(*notes, *summaries),
        flags=pd.concat(flagged, ignore_index=True) if flagged else pd.DataFrame(columns=[*keys, "problem"]),
        failed_replicates=failed_replicates,
        out_of_range=pd.Series(out_of_range, index=area_index(codes), name="out_of_range"),
    )
