"""The file that `Fit.save` writes: a zip of plain arrays and one JSON header.

docs/files.md describes it. A file of an earlier version is upgraded as it is read.
"""

import dataclasses
import json
import zipfile
import zlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..geometry.geometry import Geometry
from ..geometry.sites import Sites
from ..model.additive import Terms
from ..model.data import Data
from ..model.likelihood import Likelihood
from ..model.observations import Observations, PointObservations, Readings
from ..model.options import Options
from ..model.problem import Problem
from ..penalties.base import with_term_weights
from ..posterior.conditioning import Instant, Totals
from ..posterior.fitted import FittedModel, Response, Tuning
from ..posterior.functionals import Combinations
from ..posterior.influence import Influence
from ..runtime.compiling import compiled
from ..selection.solution import Solution
from ..solvers.base import Blocks
from ..spaces.assembly import PenaltyMatrix
from ..spaces.averages import Members
from ..spaces.baselines import SplineBaseline
from ..spaces.basis import Basis
from ..spaces.knots import Knots
from ..spaces.layout import Layout, SavedStructure
from ..spaces.space import Space, space_with_layout
from ..spaces.trends import TrendBasis
from . import geometry_json, saved_terms
from .files import PathLike, atomic, readable
from .saved_baselines import as_spline
from .saved_settings import decode, encode
from .saved_upgrades import upgraded

FORMAT = "igs_jax.fit"
VERSION = 5
MAX_UNPACKED_BYTES = 16 * 1024**3

# These lists are the format. They must not follow the classes when those change.
SOLUTION_ARRAYS = (
    *("lam", "edf", "sigma2", "score", "coefficients", "beta"),
    *("fitted", "residuals", "copies", "status"),
)
SETTINGS_KEYS = ("penalty", "criterion", "boundary", "solver")
TUNING_KEYS = ("converged", "steps", "initial_score", "resolution", "variance_inflation")
RESPONSE_ARRAYS = ("values", "working_residuals", "deviance_residuals")
INFLUENCE_ARRAYS = ("leverage", "loo_residual", "loo_variance", "noise_variance")
SERIES = "series_"

Header = dict[str, Any]
Arrays = dict[str, Any]


class SavedFit(NamedTuple):
    model: FittedModel
    labels: dict[str, Any]  # the names of the table's columns, for `igs predict`
    series: Arrays | None  # if the fit is the mean run of one


def _arrays_of(solution: Solution, penalty: PenaltyMatrix) -> Arrays:
    arrays = {name: getattr(solution, name) for name in SOLUTION_ARRAYS}
    arrays |= {"penalty_load": penalty.load, "penalty_typical": penalty.typical}
    for index, blocks in enumerate(penalty.blocks):
        arrays[f"penalty_indices_{index}"] = blocks.indices
        arrays[f"penalty_values_{index}"] = blocks.values
    return arrays


def _basis_header(layout: Layout) -> Header:
    knots = [
        [{"vector": each.vector.tolist(), "warp": each.warp.tolist()} for each in row]
        for row in layout.knots
    ]
    return {"degrees": layout.degrees, "rational": layout.rational, "knots": knots}


def _add_options(model: FittedModel, header: Header, arrays: Arrays) -> None:
    """Add the header entries and the arrays that only some fits have."""
    problem = model.problem
    arrays["offset"] = problem.data.offset
    if (trend := problem.system.penalty.trend) is not None:
        arrays["trend_columns"] = trend.columns
    if problem.data.terms is not None:
        header |= saved_terms.encode(problem.data.terms, problem.options.penalty, arrays)
        arrays["covariate_means"] = problem.data.covariates.means
    if not problem.likelihood.is_normal:
        header["family"] = encode(model.family)
        arrays |= {f"response_{name}": getattr(model.response, name) for name in RESPONSE_ARRAYS}
    if (members := problem.data.members) is not None:
        arrays["member_parameters"] = members.sites.parameters
        arrays["member_patch"] = members.sites.patch
        arrays["member_reading"] = members.reading
        arrays["member_shares"] = members.shares
    if (totals := model.totals) is not None:
        arrays["total_of_field"] = totals.functional.of_field
        arrays["total_of_beta"] = totals.functional.of_beta
        arrays["total_values"] = totals.values
        arrays["total_variances"] = totals.variances
    if (instant := model.instant) is not None:
        arrays |= {"instant_scale": instant.scale, "instant_root": instant.root}
        arrays |= {f"instant_{name}": getattr(instant.influence, name) for name in INFLUENCE_ARRAYS}
    if problem.options.baseline is not None:
        spline = as_spline(problem.options.baseline, problem.space)
        header["baseline"] = _basis_header(spline.space._layout)
        arrays["baseline_coefficients"] = spline.coefficients
        arrays["baseline_functions"] = spline.space._layout.functions


def write(
    model: FittedModel,
    path: PathLike,
    labels: dict[str, Any] | None = None,
    series: Arrays | None = None,
) -> None:
    problem = model.problem
    layout = problem.layout
    penalty = problem.system.penalty
    sites = problem.data.sites
    tuning = model.tuning and {
        key: np.asarray(getattr(model.tuning, key)).item() for key in TUNING_KEYS
    }
    header = {
        "format": FORMAT,
        "version": VERSION,
        "geometry": geometry_json.to_document(problem.space.geometry),
        **_basis_header(layout),
        **{key: encode(getattr(problem.options, key)) for key in SETTINGS_KEYS},
        "boundary": [encode(each.on(layout.topology)) for each in problem.options.boundary],
        "robust": problem.likelihood.is_robust,
        "tuning": tuning,
        "extend": problem.options.extend,
        "knows_noise": problem.options.knows_noise,
        "noise": encode(problem.options.noise),
        "penalty_blocks": len(penalty.blocks),
        "labels": labels or {},
    }
    arrays = {
        **_arrays_of(model.in_double, penalty),
        "parameters": sites.parameters,
        "patch": sites.patch,
        "distance": sites.distance,
        "weights": problem.weights if len(sites) else np.zeros(0),
        "covariates": problem.data.covariates.dense,
        "values": model.readings.values,
        "first_copy": model.readings.first_duplicate,
        "outliers": model.outliers,
        "gram": problem.observations.gram,
        "count": problem.observations.count,
        "active": problem.observations.active,
        "functions": layout.functions,
        "part": layout.part,
    }
    _add_options(model, header, arrays)
    arrays |= {SERIES + name: array for name, array in (series or {}).items()}
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    present = {name: np.asarray(array) for name, array in arrays.items() if array is not None}
    with atomic(path) as scratch, scratch.open("wb") as stream:
        np.savez_compressed(stream, allow_pickle=False, **present)


def _unpack(path: PathLike) -> tuple[Header, Arrays]:
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
            limit = MAX_UNPACKED_BYTES / 2**30
            raise ValueError(f"it unpacks to more than the limit of {limit:.0f} GB")
    with np.load(path, allow_pickle=False) as archive:
        arrays = dict(archive)
    header = json.loads(arrays.pop("header").tobytes())
    geometry_json.check_version(header, FORMAT, VERSION)
    return upgraded(header, arrays)


def _penalty_matrix(header: Header, arrays: Arrays) -> PenaltyMatrix:
    blocks = tuple(
        Blocks(arrays[f"penalty_indices_{index}"], arrays[f"penalty_values_{index}"])
        for index in range(header["penalty_blocks"])
    )
    dim = len(arrays["part"])
    if any(each.indices.min() < 0 or each.indices.max() >= dim for each in blocks):
        raise ValueError("its penalty does not match its basis")
    trend = None
    if "trend_columns" in arrays:
        boundaries = decode(header["boundary"], header["version"])
        trend = TrendBasis.beside(arrays["trend_columns"], boundaries)
    return PenaltyMatrix(blocks, arrays.get("penalty_load"), arrays["penalty_typical"], trend)


def _space(
    geometry: Geometry,
    header: Header,
    arrays: Arrays,
    saved: SavedStructure | None,
    prefix: str = "",
) -> Space:
    knots = [
        [Knots(np.array(each["vector"]), np.array(each["warp"])) for each in row]
        for row in header["knots"]
    ]
    layout = Layout(
        geometry._body.topology, tuple(header["degrees"]), knots, header["rational"], saved
    )
    same_numbering = np.array_equal(layout.functions, arrays[f"{prefix}functions"])
    if not same_numbering or arrays[f"{prefix}coefficients"].shape != (layout.dim,):
        raise ValueError("its coefficients do not match its basis")
    return space_with_layout(geometry, layout)


@compiled
def _observed_again(
    basis: Basis,
    data: Data,
    active: Bool[Array, " parts"],
    centred: bool,
    has_family: bool,
    knows_noise: bool,
) -> PointObservations:
    """Rebuild the observations.

    Which parts were fitted comes from the file, and is not tested again. A family's working
    weights are not rescaled.
    """
    weights, design = jnp.asarray(data.weights), data.design(basis)
    points = PointObservations.of(design, weights, data.covariates, active, centred, knows_noise)
    return points.reweighted(weights) if has_family else points


def _rows(arrays: Arrays, terms: Terms | None) -> Data:
    members = None
    if "member_reading" in arrays:
        sites = Sites(arrays["member_parameters"], arrays["member_patch"])
        members = Members(sites, arrays["member_reading"], arrays["member_shares"])
    sites = Sites(arrays["parameters"], arrays["patch"], arrays.get("distance"))
    covariates = saved_terms.matrix_of(terms, arrays)
    return Data(sites, arrays["weights"], covariates, arrays.get("offset"), members, terms=terms)


def _options(header: Header, arrays: Arrays, geometry: Geometry) -> Options:
    choices = {key: decode(header[key], header["version"]) for key in SETTINGS_KEYS}
    baseline = None
    if "baseline" in header:
        space = _space(geometry, header["baseline"], arrays, None, "baseline_")
        baseline = SplineBaseline(space, arrays["baseline_coefficients"])
    likelihood = Likelihood.of(decode(header.get("family"), header["version"]), header["robust"])
    return Options(
        **choices,
        mesh=None,
        likelihood=likelihood,
        baseline=baseline,
        noise=decode(header.get("noise"), header["version"]),
        extend=header.get("extend", False),
        knows_noise=header.get("knows_noise", False),
    )


def _model(header: Header, arrays: Arrays) -> FittedModel:
    penalty = _penalty_matrix(header, arrays)
    geometry = geometry_json.from_document(header["geometry"])
    couplings = [np.asarray(each.indices) for each in penalty.blocks[1:]]
    space = _space(geometry, header, arrays, SavedStructure(arrays["part"], couplings))
    options = _options(header, arrays, geometry)
    terms, weights = saved_terms.decode(header, arrays)
    data = _rows(arrays, terms)
    options = dataclasses.replace(options, penalty=with_term_weights(options.penalty, weights))
    penalty = penalty._replace(term_weights=data.term_layout.by_column(weights))
    active = arrays["active"]
    observations = Observations.of_sums(arrays["gram"], arrays["count"], active, space.dim)
    if len(data.weights):
        padded = data.padded(options.length_for(len(data.weights)))
        flags = (penalty.load is None, not options.likelihood.is_normal, options.knows_noise)
        observations = _observed_again(space._basis(), padded, active, *flags)
    response = totals = instant = None
    if "instant_root" in arrays:
        influence = Influence(
            *(jax.device_put(arrays[f"instant_{name}"]) for name in INFLUENCE_ARRAYS)
        )
        instant = Instant(arrays["instant_scale"], arrays["instant_root"], influence)
    if not options.likelihood.is_normal:
        response = Response(*(arrays[f"response_{n}"] for n in RESPONSE_ARRAYS))
    if "total_values" in arrays:
        functional = Combinations(arrays["total_of_field"], arrays["total_of_beta"])
        totals = Totals(functional, arrays["total_values"], arrays["total_variances"])
    tuning = None
    if header["tuning"] is not None:
        *numbers, inflation = (header["tuning"][key] for key in TUNING_KEYS)
        tuning = Tuning(*jax.tree.map(jnp.asarray, numbers), variance_inflation=float(inflation))
    return FittedModel.of(
        problem=Problem.of_observations(space, options, data, observations, penalty),
        readings=Readings(arrays["values"], arrays.get("first_copy")),
        solution=Solution(**{name: jax.device_put(arrays[name]) for name in SOLUTION_ARRAYS}),
        outliers=jax.device_put(arrays.get("outliers")),
        tuning=tuning,
        response=response,
        totals=totals,
        instant=instant,
    )


def read(path: PathLike) -> SavedFit:
    path = readable(path)
    try:
        header, arrays = _unpack(path)
        series = {k.removeprefix(SERIES): v for k, v in arrays.items() if k.startswith(SERIES)}
        return SavedFit(_model(header, arrays), header["labels"], series or None)
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, IndexError) as error:
        raise ValueError(
            f"{path}: this is not a saved fit, or it is damaged or truncated ({error})"
        ) from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
