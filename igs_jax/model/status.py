"""How a fit ended."""

import enum
from collections.abc import Mapping

import numpy as np
from jaxtyping import Bool, Int

from .._arrays import AnyArray, namespace, unless_traced

Fault = Int[AnyArray, ""]  # a `Status`: 0, or the first thing that was found wrong
NO_FAULT = np.zeros((), np.int32)


class Status(enum.IntEnum):
    """The values of `Fit.status`.

    Those below `BAD_VALUES` leave the fit usable, and `Fit.ok` true.

    Examples:
        >>> igs.Status(int(fit.status)).name
        'OK'
    """

    OK = 0
    LAMBDA_LOW = 1
    LAMBDA_HIGH = 2
    EDF_CAP = 3
    NOT_CONVERGED = 4
    NEARLY_SEPARATED = 5
    NO_MINIMUM = 6
    BASIS_LIMIT = 7
    LOW_PRECISION = 8
    BAD_VALUES = 10
    BAD_WEIGHTS = 11
    BAD_POINTS = 12
    TOO_FEW_POINTS = 13
    BAD_COVARIATES = 14
    SINGULAR = 15
    UNKNOWN_TOPOLOGY = 16
    OUT_OF_RANGE = 17
    ALL_ZERO = 18
    SEPARATED = 19
    OTHER_SHAPE = 20
    ESTIMATOR_FAILED = 21

    @property
    def advice(self) -> str:
        """What the status means, and what to do about it."""
        return _ADVICE[self]


def first_fault(
    earlier: Int[AnyArray, ""], faults: Mapping[Status, Bool[AnyArray, ""] | np.bool_]
) -> Int[AnyArray, ""]:
    """The earlier status if it is a fault, or else the first of the faults that was found."""
    xp = namespace(earlier, *faults.values())
    status = xp.asarray(earlier, dtype="int32")
    for fault, found in faults.items():
        status = xp.where((status == 0) & found, int(fault), status)
    return status


@unless_traced
def check_status(status: Int[AnyArray, ""]) -> None:
    """Raise the error of a failed fit."""
    if int(status) >= Status.BAD_VALUES:
        raise ValueError(Status(int(status)).advice)


ALLOWED = (
    "counts must not be negative, proportions must lie from 0 to 1, and Gamma readings must be "
    "positive."
)
_ADVICE = {
    Status.OK: "The fit succeeded.",
    Status.LAMBDA_LOW: (
        "λ ended at its lower bound: the values show no noise, or the basis is too small. If "
        "they have noise, use tune or a larger basis."
    ),
    Status.LAMBDA_HIGH: (
        "λ ended at its upper bound: the values show nothing but an unpenalised trend and "
        "noise. If you expected more, check the column."
    ),
    Status.EDF_CAP: (
        "λ ended at the bound set by max_edf_fraction: the criterion would rather "
        "interpolate. Use tune, or raise it if the values are exact."
    ),
    Status.NOT_CONVERGED: (
        "The search stopped before it converged. In tune, raise max_steps or hold a parameter."
    ),
    Status.NEARLY_SEPARATED: (
        "The field shows all but perfect separation of the zeros from the ones. Where it changes "
        "sign is well known, but its size and its errors are not."
    ),
    Status.NO_MINIMUM: (
        "The criterion keeps falling as the field goes to match the zeros exactly, so REML chose λ "
        "in its place."
    ),
    Status.BASIS_LIMIT: (
        "The readings show finer detail than the basis can hold, and a larger one would not fit in "
        "memory. The field is too smooth, and σ includes what it misses. Take fewer faces at once."
    ),
    Status.LOW_PRECISION: (
        "Single precision has too few digits for noise so small beside the values, or too little "
        "range for its square, so the fit and its errors may be off. Take the values' level off "
        "first, use a unit in which the noise is nearer 1, or fit in double precision."
    ),
    Status.OUT_OF_RANGE: f"A value cannot occur in this family: {ALLOWED}",
    Status.ALL_ZERO: (
        "The values are all zero, or the proportions all one, so the field would be infinite."
    ),
    Status.SEPARATED: (
        "Perfect separation: a trend, a covariate or a part of the geometry sets the zeros apart "
        "from the other values, so the field would be infinite. Remove that covariate or part, "
        "or add readings."
    ),
    Status.BAD_VALUES: "A value is NaN or infinite, or λ is invalid. Give such a row the weight 0.",
    Status.BAD_WEIGHTS: "A weight is negative or not finite. Correct it, or make it 0.",
    Status.BAD_POINTS: (
        "A point is not finite, is far off the surface, or lies outside its patch. Check the "
        "unit and the faces."
    ),
    Status.TOO_FEW_POINTS: (
        "The points are too few, or collinear, to fix the field. Add readings off their line."
    ),
    Status.BAD_COVARIATES: (
        "A covariate is not finite, or the field's unpenalised part already spans it. Remove it."
    ),
    Status.SINGULAR: (
        "The system is singular: the points are too few, or too close to one curve, to fix "
        "what the penalty "
        "leaves free, or the penalty is not finite. Add readings or boundary conditions."
    ),
    Status.OTHER_SHAPE: (
        "The knots were chosen for a geometry of quite another shape, as when jit reuses a trace. "
        "Build a Geometry and a Space for each shape outside the transform, and pass the Space."
    ),
    Status.ESTIMATOR_FAILED: (
        "The study's estimator raised an error, or gave a number that is not finite or a standard "
        "error below zero."
    ),
    Status.UNKNOWN_TOPOLOGY: (
        "The traced control points have other seams, poles or joins than were assumed. Build a "
        "Geometry for each such shape outside the transform, and trace a function for each."
    ),
}
