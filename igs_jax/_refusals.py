"""The options that do not go together."""

REFUSED = {
    ("family", "robust"): "a faulty reading is told by its normal error",
    ("family", "sigma"): "the family itself says how the readings scatter",
    ("family", "given"): "a total updates only a normal posterior",
    ("family", "prediction_interval"): "a new reading's interval assumes normal noise",
    ("family", "noise"): "its readings scatter as its own `variance` says",
    ("family", "noise function"): "the family draws the readings itself",
    ("estimated theta", "criterion"): "only REML can estimate theta, so give theta",
    ("adapt", "Averages"): "its knots follow the residuals at points",
    ("fit_stream", "Averages"): "its sums have no place for them",
    (
        "extend",
        "a penalty with no trend",
    ): "only an AdaptivePlate, tuned with no criterion, has one",
    ("float32", "family"): "each of its iterations factorises anew",
    ("float32", "robust"): "each of its rounds factorises anew",
    ("float32", "tune"): "each of its steps factorises anew",
    ("float32", "another criterion"): "only GCV and REML are known to keep their digits",
    ("float32", "a given level"): "the modes cannot hold a boundary's value or a forcing",
    ("float32", "terms that were not tuned"): "give the penalty of a fit that tune made with them",
    ("float32", "mesh"): "shard the batch instead",
    ("along", "family"): "the runs are linked through normal errors",
    ("along", "sigma"): "the noise is learned together with the taps' own errors",
    ("along", "Smooth or RandomEffect"): "each tap has an error of its own already",
    ("along", "criterion"): "the variation along t is learned from the likelihood",
    ("along", "mesh"): "its recursions run on one device",
    ("along", "balance"): "a total updates the fit at one t, so use Fit.given on that",
    ("along", "own penalties"): "the runs are one field",
    ("family", "a varying noise"): "the family itself says how the readings scatter",
    ("sigma", "a varying noise"): "a known noise is not learned, so give relative ones as weights",
    ("along", "a varying noise"): "a series learns one noise for all taps",
    ("several runs", "a varying noise"): "tune each run alone",
    ("degrees", "a function of position"): "in a penalty or a boundary it needs planar=True",
    ("tune", "lam"): "tuning chooses λ",
    ("estimator", "Averages"): "it is given one point for each reading",
    ("estimator", "statistic"): "there is no Fit to take it of",
    ("estimator", "mesh"): "it runs on one device",
}
REFUSED |= {
    ("estimator", option): "that is a setting of our own fit, which the estimator replaces"
    for option in (
        *("tune", "lam", "kind", "float32", "penalty", "criterion", "boundary", "solver"),
        *("weights", "covariates", "robust", "sigma"),
    )
}


def refuse(*options: str | bool | None, names: dict[str, str] | None = None) -> None:
    """`options` are those in use. `names` says how the message is to call some of them."""
    for pair, reason in REFUSED.items():
        if set(pair) <= set(options):
            first, second = ((names or {}).get(option, option) for option in pair)
            raise ValueError(f"{first} cannot be combined with {second}: {reason}")
