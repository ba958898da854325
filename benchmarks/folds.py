"""Folds for cross-validation that keep all rows of a unit together.

If a person or a place has rows on both sides of a fold, a wiggly curve that recognises the
unit is rewarded. The column that names the unit was model-labelled from each set's column
names and counts. A single time series has no units, and is split row by row.
"""

import numpy as np
import pandas as pd

UNITS = {
    "AER::Guns": "state",
    "AER::TeachingRatings": "prof",
    "carData::Blackmore": "subject",
    "causaldata::castle": "sid",
    "causaldata::texas": "statefip",
    # The four sections of a core share its permeability.
    "datasets::rock": "perm",
    "Ecdat::Cigar": "state",
    "Ecdat::Cigarette": "state",
    "Ecdat::Hedonic": "townid",
    "Ecdat::LaborSupply": "id",
    "Ecdat::SumHes": "country",
    "heplots::Oslo": "site",
    "HistData::Prostitutes": "Year",
    "MASS::nlschools": "class",
    "mlmRev::Oxboys": "Subject",
    "nlme::Wheat2": "variety",
    "openintro::hfi": "countries",
    "openintro::mlb_teams": "team_name",
    "openintro::mlb_players_18": "name",
    "openintro::oscars": "name",
    "sandwich::InstInnovation": "company",
    "stevedata::USFAHR": "country",
    "wooldridge::crime3": "district",
}


def units_of(name, frame, rows):
    """Number the units of these `rows` of the set's `frame`, in the order of their first rows."""
    if name not in UNITS:
        return np.arange(len(rows))
    return pd.factorize(frame.loc[rows, UNITS[name]])[0]
