"""The file that `Fit.save` writes: a zip of plain arrays and one JSON header. docs/files.md describes it."""

import dataclasses
import json
import zipfile
import zlib
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import require_x64
from .._compile import kernel
from ..geometry.sites import Sites
from ..smoothing.criteria import GCV, REML, Criterion, CrossValidation
from ..smoothing.estimate import Numbers
from ..smoothing.plan import plan_for
from ..smoothing.quantities import Tuning
from ..smoothing.readings import Readings
from ..smoothing.results import Fit
from ..smoothing.smoother import Smoother
from ..smoothing.system import factorise
from ..spaces.assembly import Roughness
from ..spaces.boundary import Boundary
from ..spaces.design import Design
from ..spaces.knots import Knots
from ..spaces.layout import Layout
from ..spaces.pde import PDE
from ..spaces.penalties import LaplaceBeltrami, Penalty, ThinPlate
from ..spaces.space import Space
from . import geometry_json
from .files import PathLike, atomic, readable

FORMAT, VERSION = "igs_jax.fit", 1
MAX_UNPACKED_BYTES = 16 * 1024**3
CLASSES = {cls.__name__: cls for cls in (ThinPlate, LaplaceBeltrami, PDE, Boundary, GCV, REML, CrossValidation)}


class Unsaved(eqx.Module):
    """Stands for a user's code, which no file holds. A loaded fit has its effect in the saved matrices."""

    name: str = eqx.field(static=True)

    def __call__(self, *_: Any) -> Any:
        raise ValueError(f"the code of {self.name} is not saved with a fit: give it again to fit anew")


class UnsavedPenalty(Unsaved, Penalty):
    def integrand(self, f: Any, at: Any) -> Any:
        return self()


class UnsavedCriterion(Unsaved, Criterion):
    def score(self, trial: Any) -> Any:
        return self()


def _encode(value: Any) -> Any:
    if eqx.is_array(value):
        return {"array": np.asarray(value).tolist()}
    if type(value) in CLASSES.values():
        return {"class": type(value).__name__, "fields": {name: _encode(field) for name, field in vars(value).items()}}
    if callable(value) or isinstance(value, eqx.Module):
        role = "penalty" if isinstance(value, Penalty) else "criterion" if isinstance(value, Criterion) else "function"
        name = value.name if isinstance(value, Unsaved) else getattr(getattr(value, "func", None), "__name__", None)
        return {"unsaved": role, "name": name or type(value).__name__}
    return [_encode(item) for item in value] if isinstance(value, tuple) else value


def _decode(value: Any) -> Any:
    if not isinstance(value, dict):
        return tuple(map(_decode, value)) if isinstance(value, list) else value
    if "array" in value:
        return jnp.asarray(np.array(value["array"]))
    if "unsaved" in value:
        return {"penalty": UnsavedPenalty, "criterion": UnsavedCriterion, "function": Unsaved}[value["unsaved"]](
            value["name"]
        )
    module = object.__new__(CLASSES[value["class"]])
    for field in dataclasses.fields(module):
        object.__setattr__(module, field.name, _decode(value["fields"][field.name]))
    return module


def save(fit: Fit, path: PathLike, labels: dict[str, Any] | None = None) -> None:
    """`labels` holds the names of the table's columns, for `igs predict`."""
    smoother, layout = fit._smoother, fit.space._layout
    readings, roughness = fit._system.readings, smoother._roughness
    header = {
        "format": FORMAT,
        "version": VERSION,
        "geometry": geometry_json.to_document(fit.space.geometry),
        "degrees": layout.degrees,
        "rational": layout.rational,
        "knots": [[{"vector": k.vector.tolist(), "warp": k.warp.tolist()} for k in row] for row in layout.knots],
        **{name: _encode(getattr(smoother, name)) for name in ("penalty", "criterion", "boundary", "robust", "solver")},
        "tuning": None if fit.tuning is None else {k: np.asarray(v).item() for k, v in vars(fit.tuning).items()},
        "penalty_blocks": len(roughness.blocks),
        "labels": labels or {},
    }
    arrays = {
        "header": np.frombuffer(json.dumps(header).encode(), np.uint8),
        **fit._numbers._asdict(),
        **vars(fit.sites),
        **{name: getattr(readings, name) for name in ("weights", "covariates", "centre", "gram", "count", "active")},
        "outliers": fit.outliers,
        "functions": layout.functions,
        "part": layout.part,
        "penalty_load": roughness.load,
        "penalty_typical": roughness.typical,
    }
    for index, (indices, values) in enumerate(roughness.blocks):
        arrays |= {f"penalty_indices_{index}": indices, f"penalty_values_{index}": values}
    with atomic(path) as scratch, scratch.open("wb") as stream:
        np.savez_compressed(
            stream, allow_pickle=False, **{k: np.asarray(v) for k, v in arrays.items() if v is not None}
        )


def _unpack(path: PathLike) -> tuple[dict[str, Any], dict[str, Any]]:
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
            raise ValueError(f"it unpacks to more than the limit of {MAX_UNPACKED_BYTES / 2**30:.0f} GB")
    with np.load(path, allow_pickle=False) as archive:
        arrays = dict(archive)
    header = json.loads(arrays.pop("header").tobytes())
    geometry_json.check_version(header, FORMAT, VERSION)
    return header, arrays


def _space(header: dict[str, Any], arrays: dict[str, Any]) -> Space:
    geometry = geometry_json.from_document(header["geometry"])
    knots = [[Knots(np.array(k["vector"]), np.array(k["warp"])) for k in row] for row in header["knots"]]
    layout = Layout(geometry._topology, tuple(header["degrees"]), knots, header["rational"], arrays["part"])
    if not np.array_equal(layout.functions, arrays["functions"]) or arrays["coefficients"].shape != (layout.dim,):
        raise ValueError("its coefficients do not match its basis")
    return Space._of(geometry, layout)


_design, _factorise = kernel(lambda basis, sites: Design(basis, sites)), kernel(factorise)


def _restore(header: dict[str, Any], arrays: dict[str, Any]) -> Fit:
    space = _space(header, arrays)
    basis, sites = space._basis(), Sites(arrays["parameters"], arrays["patch"], arrays.get("distance"))
    blocks = tuple(
        (arrays[f"penalty_indices_{i}"], arrays[f"penalty_values_{i}"]) for i in range(header["penalty_blocks"])
    )
    if any(indices.min() < 0 or indices.max() >= space.dim for indices, _ in blocks):
        raise ValueError("its penalty does not match its basis")
    roughness = Roughness(blocks, arrays.get("penalty_load"), arrays["penalty_typical"])
    readings = Readings(
        _design(basis, sites) if len(sites) else None,
        arrays["weights"],
        arrays.get("covariates"),
        arrays.get("centre"),
        *(arrays[name] for name in ("gram", "count", "active")),
    )
    options = [_decode(header[name]) for name in ("penalty", "criterion", "boundary", "robust", "solver")]
    space._layout.couplings += [indices for indices, _ in blocks[1:]]
    plan = plan_for(space._layout, header["solver"], len(sites) or None)
    system = _factorise(readings, roughness, basis.functions, basis.part, plan, options[1].needs_logdet)
    tuning = None if header["tuning"] is None else Tuning(**{k: jnp.asarray(v) for k, v in header["tuning"].items()})
    numbers = Numbers(*(jax.device_put(arrays[name]) for name in Numbers._fields))
    return Fit(Smoother._of(space, sites, *options, roughness, system), numbers, arrays.get("outliers"), tuning)


def load_labelled(path: PathLike) -> tuple[Fit, dict[str, Any]]:
    require_x64()
    path = readable(path)
    try:
        header, arrays = _unpack(path)
        return _restore(header, arrays), header["labels"]
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, IndexError) as error:
        raise ValueError(f"{path}: this is not a saved fit, or it is damaged or truncated ({error})") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def load(path: PathLike) -> Fit:
    """Read a fit that `Fit.save` wrote. The file holds its geometry, and no code is run from it."""
    return load_labelled(path)[0]
