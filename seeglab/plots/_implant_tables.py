"""An implant as tables: one row for each contact, and one for each shaft."""

import pandas as pd
import xarray as xr

from seeglab import _names
from seeglab._data import AXES, one_patient


def contact_table(contacts: xr.DataArray) -> pd.DataFrame:
    """Each contact's tissue and label, where known, its position, and how surely it was found."""
    contacts = one_patient(contacts).transpose("contact", "axis")
    names = contacts["contact"].values.tolist()
    order = [(shaft, number or 0) for shaft, number in map(_names.split, names)]
    contacts = contacts.isel(contact=sorted(range(len(names)), key=order.__getitem__))
    words = [name for name in ("contact", "tissue", "label") if name in contacts.coords]
    columns = {name.capitalize(): contacts[name].values for name in words}
    columns |= {f"{axis} (mm)": at for axis, at in zip(AXES, contacts.values.T, strict=True)}
    if "confidence" in contacts.coords:
        columns["Confidence"] = contacts["confidence"].values
    return pd.DataFrame(columns)


def shaft_table(contacts: xr.DataArray) -> pd.DataFrame:
    """Each shaft's count of contacts, how many lie in grey matter, and its electrode model."""
    table = contact_table(contacts)
    contacts = contacts.sel(contact=table["Contact"].tolist())
    table["Shaft"] = contacts["shaft"].values
    columns = {"Contacts": ("Contact", "size")}
    if "Tissue" in table:
        table["grey"], columns["In grey"] = table["Tissue"] == "grey", ("grey", "sum")
    if "model" in contacts.coords:
        table["model"], columns["Model"] = contacts["model"].values, ("model", "first")
    return table.groupby("Shaft").agg(**columns).reset_index()
