"""Averaged spikes and their dipoles, as tables and sentences."""

from collections import Counter

import numpy as np
import pandas as pd
import xarray as xr

from seeglab._data import AXES
from seeglab.plots._model_tables import Rows, _percent
from seeglab.plots._self_check import model_name


def spike_table(spikes: xr.Dataset) -> Rows:
    """A row for each name that was averaged."""
    rows = []
    for name in spikes["group"].values.tolist():
        one = spikes.sel(group=name)
        figures = [str(one["count"].item()), left_out(spikes, name) or "none"]
        rows.append([name, *figures, one["strongest"].item(), f"{float(one['snr']):.1f}"])
    return ["Marks", "Averaged", "Left out", "Strongest contact", "Peak over background"], rows


def left_out(spikes: xr.Dataset, name: str) -> str:
    """Such as "outlier (2), stimulation (1)"; "" if every mark of that name was averaged."""
    verdicts = Counter(spikes["verdict"].values[spikes["name"].values == name].tolist())
    return ", ".join(f"{why} ({count})" for why, count in verdicts.items() if why != "kept")


def facts(dipole: xr.Dataset) -> dict[str, str]:
    """One source's dipole in words, by heading."""
    window = f"{1e3 * float(dipole['start']):.0f} to {1e3 * float(dipole['stop']):.0f} ms"
    found = {
        "Position (mm)": ", ".join(f"{mm:.1f}" for mm in dipole["position"].values).replace(
            "-", "−"
        ),
        "95 % region": f"within {float(dipole['radius']):.1f} mm",
        "Nearest in use": f"{dipole['nearest'].item()}, {float(dipole['distance']):.1f} mm away",
        "Explains": _percent(float(dipole["gof"])),
        "Moment": f"{1e9 * np.linalg.norm(dipole['moment'].values):,.0f} nA·m",
        "Fitted to": f"{int(dipole['measured'].count())} channels"
        + f", {window}".replace("-", "−") * bool(np.isfinite(dipole["start"])),
        "Head model": f"{model_name(dipole['model'].item())}, "
        f"{dipole['conductivities'].item()} conductivities",
    }
    if np.isfinite(dipole["from_pair"]):
        found["From its pair"] = f"{float(dipole['from_pair']):.1f} mm"
    return found


def dipole_table(dipoles: xr.Dataset) -> Rows:
    """A row for each source."""
    each = {name: facts(dipoles.sel(source=name)) for name in dipoles["source"].values.tolist()}
    titles = list(dict.fromkeys(title for found in each.values() for title in found))
    rows = [[name, *(found.get(title, "") for title in titles)] for name, found in each.items()]
    return ["Source", *titles], rows


def dipole_frame(dipoles: xr.Dataset) -> pd.DataFrame:
    """A row for each source, with every number that places its dipole and its region."""
    columns = {f"{axis}_mm": dipoles["position"].sel(axis=axis) for axis in AXES}
    columns |= {f"moment_{axis}_Am": dipoles["moment"].sel(axis=axis) for axis in AXES}
    columns |= {name: dipoles[name] for name in ("gof", "nearest")}
    columns |= {f"{name}_mm": dipoles[name] for name in ("distance", "from_pair", "radius")}
    for index in range(3):
        semiaxis = dipoles["region"].isel(semiaxis=index)
        columns |= {f"semiaxis{index + 1}_{axis}_mm": semiaxis.sel(axis=axis) for axis in AXES}
    columns |= {f"{name}_s": dipoles[name] for name in ("start", "stop")}
    columns |= {name: dipoles[name] for name in ("sensors", "model", "conductivities", "doubts")}
    return pd.DataFrame(
        {"source": dipoles["source"].values} | {k: v.values for k, v in columns.items()}
    )


def trust(dipole: xr.Dataset, check: xr.Dataset | None) -> str:
    """What the patient's self-check says of the head model that a dipole was fitted in."""
    method = dipole["model"].item()
    if check is None or method not in check["model"].values:
        return (
            f"No self-check was run in this head model ({model_name(method)}), so its error is "
            "unknown and may be well beyond the region."
        )
    one = check.sel(model=method).dropna("stimulation", subset=["error"])
    if not one.sizes["stimulation"]:
        return f"The self-check localized no stimulation in this head model ({model_name(method)})."
    away = np.linalg.norm(one["true_position"].values - dipole["position"].values, axis=1)
    errors = one["error"].values
    return (
        f"Self-check ({model_name(method)}): stimulations are found a median of "
        f"{np.median(errors):.1f} mm from their pairs; the nearest, {away.min():.0f} mm from here, "
        f"at {errors[away.argmin()]:.1f} mm. Expect no better of a spike."
    )


def map_summary(found: xr.Dataset, dipole: xr.Dataset) -> str:
    """What a map shows, and how far its sources lie from the dipole."""
    what = {
        "scan": "F where it passes the bootstrap's threshold",
        "music": "Correlation with the signal; no test",
        "minimum-norm": "Standardized power; no test",
    }[found.attrs["method"]]
    away = np.linalg.norm(found["position"].values - dipole["position"].values, axis=1)
    if not len(away):
        return f"{what}. No source stands out."
    each = ", ".join(f"{mm:.0f}" for mm in away)
    return f"{what}. {len(away)} source{'s' * (len(away) > 1)}, {each} mm from the dipole."
