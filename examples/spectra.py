"""Infrared spectra, with far more wavenumbers than samples. The `chemotools` package ships both datasets.

The first has 60 coffees from three countries. The second has 21 prepared fermentation samples with their glucose, from
Cabaneros Lopez et al., "Transforming data into information: A parallel hybrid model for real-time state estimation in
lignocellulose ethanol fermentations".
"""

import numpy as np
import pandas as pd
from chemotools.datasets import load_coffee, load_fermentation_train
from scipy.signal import savgol_filter

import hoij


def standardized(spectra):
    return (spectra - spectra.mean()) / spectra.std()


spectra, origin = load_coffee()
X, origin = standardized(spectra), origin["labels"]
origins = hoij.cross_validate(hoij.fit(hoij.models.multinomial(X, origin, l2=100.0)))
right = np.mean(np.unique(origin)[origins.predictions.argmax(axis=1)] == origin)
print(f"Ridge, {len(X)} coffees by {X.shape[1]:,} wavenumbers: {right:.0%} of held-out origins are right\n")

spectra, measured = load_fermentation_train()
slopes = pd.DataFrame(savgol_filter(spectra, 15, 1, deriv=1), columns=spectra.columns)  # They have no baseline.
X, glucose = standardized(slopes.loc[:, 950:1550]), measured["glucose"]  # Sugars absorb in this band.
path = hoij.tune(lambda l1: hoij.models.glm(X, glucose, "gaussian", l1=l1), grid=np.geomspace(0.5, 50, 5))
print(f"Lasso for glucose, {len(X)} samples by {X.shape[1]:,} wavenumbers", path, path.fit, sep="\n\n", end="\n\n")

# Neighbouring wavenumbers say nearly the same, so which of them are selected is largely chance.
resampled = hoij.bootstrap(path.fit, n_resamples=200, rng=0)
print(resampled)
