"""What the figures and the methods paragraph say of a patient's spikes and dipoles."""

from collections.abc import Iterator
from typing import Any

import pandas as pd
import xarray as xr

from seeglab.plots import _source_tables as words
from seeglab.plots import _sources, _style
from seeglab.plots._self_check import model_name

MOST_PANELS = 3  # side by side at two columns' width


def spikes(patient: Any) -> tuple[Any, str, pd.DataFrame]:
    """The commonest averages, with their caption and numbers."""
    found = patient.spikes
    shown = found.sortby(-found["count"]).isel(group=slice(MOST_PANELS))
    plots = []
    for name in shown["group"].values.tolist():
        one = shown.sel(group=name)
        window, aspect = (float(one["start"]), float(one["stop"])), 3 / shown.sizes["group"]
        title = f"{_style.plain(name)}: {int(one['count'])} spikes"
        plots.append(_style.styled(_sources.butterfly(one["voltage"], window, aspect), title=title))
    table = (
        shown["voltage"].to_dataframe("average_V").reset_index().rename(columns={"time": "time_s"})
    )
    caption = "Averaged spikes on every contact; the samples above half the peak are shaded"
    return _style.side_by_side(plots), caption, table


def dipole(patient: Any, faces: bool) -> tuple[Any, str, pd.DataFrame]:
    """Slices through the main source's dipole."""
    one = _main(patient)
    plot = _sources.dipole_slices(one, patient.mri, patient.tissues, patient.contacts, faces=faces)
    caption = f"The dipole of {_named(one)} and its 95 % region; dipoles.tsv holds every source"
    return plot, caption, words.dipole_frame(patient.dipoles)


def explained(patient: Any) -> tuple[Any, str, pd.DataFrame]:
    """The main source's potentials, measured and modelled."""
    one = _main(patient)
    table = pd.DataFrame({f"{name}_V": one[name].to_series() for name in ("measured", "modelled")})
    caption = f"The potentials of {_named(one)}, against those of its dipole"
    return _sources.explained(one), caption, table.dropna().reset_index()


def _main(patient: Any) -> Any:
    """The commonest spike that has a dipole, or else the first stimulation that was chosen."""
    counts = {} if patient.spikes is None else patient.spikes["count"].to_series().to_dict()
    name = max(patient.dipoles["source"].values.tolist(), key=lambda name: counts.get(name, 0))
    return patient.dipoles.sel(source=name)


def _named(one: xr.Dataset) -> str:
    return f"“{one['source'].item()}” ({one['conductivities'].item()} conductivities)"


def methods(patient: Any) -> Iterator[str]:
    """Sentences for the methods paragraph."""
    if (found := patient.spikes) is not None:
        shift = 1e3 * found.attrs["parameters"]["shift"]
        kinds = f", in {found.sizes['group']} groups by their names" * (found.sizes["group"] > 1)
        yield (
            f"Marked spikes were realigned by up to {shift:g} ms "
            "by matching to their average (Woody, 1967). After outliers and marks within a "
            "stimulation or on bad or saturated contacts were left out, "
            f"{int(found['count'].sum())} of {found.sizes['spike']} were averaged{kinds}."
        )
    if (dipoles := patient.dipoles) is None:
        return
    for name in dipoles["source"].values.tolist():
        one = dipoles.sel(source=name)
        window = f" from {1e3 * float(one['start']):.0f} to {1e3 * float(one['stop']):.0f} ms"
        sensors = one["sensors"].item()
        yield (
            f"One current dipole (Caune et al., 2014) was fitted to “{name}”"
            f"{f'{window} about the peak' * bool(one['start'].notnull())}, on "
            f"{int(one['measured'].count())} channels{f' ({sensors})' * (sensors != 'all')}, with "
            f"{one['conductivities'].item()} conductivities ({model_name(one['model'].item())})."
        )
    yield (
        "Channels were weighted by their noise, and the 95 % regions hold the positions that a "
        "likelihood-ratio test does not reject."
    )
