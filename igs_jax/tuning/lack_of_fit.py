"""Find detail in dense readings that is too fine even for a halved basis to show.

If the residuals of neighbouring readings have the correlation ρ, that is about the share of signal
in them. Each further function adds 1 / N of the noise's variance to the fit, so functions pay for
themselves until there are about ρN.
"""

import numpy as np
from jaxtyping import Float

from .._arrays import TINY
from ..geometry.sites import Sites
from ..penalties.gaussian_processes import features_of
from ..spaces.basis import Basis

SIGNIFICANT = 4.0  # standard errors of a correlation
MOST_PAIRS = 50_000
# Points with opposite normals count as twice this share of the size apart, so that the two skins
# of a thin body are no neighbours.
NORMAL_WEIGHT = 0.05


def useful_size(basis: Basis, sites: Sites, residuals: Float[np.ndarray, "n runs"]) -> float:
    """The number of functions that the most detailed run's residuals call for, or 0."""
    from scipy.spatial import KDTree

    frames = basis.frame(sites.parameters, sites.patch, order=1)
    features = features_of(frames, NORMAL_WEIGHT * float(basis.chart.diagonal))
    places, place = np.unique(features, axis=0, return_inverse=True)  # Rows at one place are one.
    means = np.array([np.bincount(place, run) for run in residuals.T]) / np.bincount(place)
    asked = np.arange(0, len(places), 1 + len(places) // MOST_PAIRS)
    nearest = np.asarray(KDTree(places).query(places[asked], 2)[1])[:, 1]
    first, second = means[:, asked], means[:, nearest]
    norms = np.linalg.norm(first, axis=1) * np.linalg.norm(second, axis=1)
    correlation = float(np.max((first * second).sum(axis=1) / (norms + TINY)))
    return correlation * len(places) if correlation > SIGNIFICANT / np.sqrt(len(asked)) else 0.0
