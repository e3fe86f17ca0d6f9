"""The numbers behind the pictures of a field."""

import contextlib
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import AnyArray
from ..geometry.sites import Sites
from ..posterior import predictions
from ..posterior.fitted import FittedModel
from ..posterior.functionals import Combinations, integral_by
from ..posterior.predictions import query_at, student_quantile
from ..posterior.queries import Query
from ..posterior.smoothing_lengths import SmoothingLengths, smoothing_lengths
from ..spaces.integrals import PressureForce, Rule
from ..spaces.sections import Plane, Section, section_of
from ..spaces.space import Space
from ..spaces.tessellation import Mesh, mesh_of
from .colours import ColourScale, Link, link_of
from .diagnostics import on_scale, rows_in_use, thinned
from .tap_rows import THICKNESS, planes_of_rows

LOADS_AT_ONCE = 7  # as many as an integral, a force and a moment, whose compiled code they share
LIFT_OFF_SURFACE = 2e-3  # of the geometry's size
AT_MEANS = "The field and the readings are adjusted to the covariates' means."
STATIONS = 4 * LOADS_AT_ONCE


class StationForce(NamedTuple):
    """The pressure force on one section, before any fit is known."""

    rule: Rule
    load_vectors: AnyArray

    @staticmethod
    def of(space: Space, section: Section) -> "StationForce":
        basis = space._basis()
        rule = Rule.of(
            basis, section.nodes, section.weights, PressureForce.on(space.geometry._body)
        )
        return StationForce(rule, rule.load_vectors(basis))


class SectionPlan(NamedTuple):
    """The sections of a space that a report shows. Runs on one set of taps share them."""

    planes: list[Plane]
    sections: list[Section]
    span: np.ndarray | None = None  # the direction along which the load is shown
    lift: np.ndarray | None = None  # and that of the load
    stations: np.ndarray = np.zeros(0)
    station_forces: Sequence[StationForce | None] = ()

    @staticmethod
    def of(
        space: Space, taps: Sites, cuts: Sequence[Plane], lift: np.ndarray | None
    ) -> "SectionPlan":
        """Plan sections along the `cuts`, or else the rows of taps. A load needs a `lift`."""
        body = space.geometry._body.shown
        if body.topology.d != 2 and not cuts:
            return SectionPlan([], [])
        mesh = mesh_of(space)
        found = [(plane, section_of(body, mesh, plane)) for plane in cuts]
        if not cuts and len(taps):
            frame = body.chart().frame(taps.parameters, taps.patch)
            points, normals = np.asarray(frame.position), np.asarray(frame.normal)
            for plane in planes_of_rows(points, normals, body.topology.size):
                with contextlib.suppress(ValueError):  # The row only touches the surface.
                    found.append((plane, section_of(body, mesh, plane)))
        survey = SectionPlan([plane for plane, _ in found], [section for _, section in found])
        if body.coordinates < 3 or lift is None:
            return survey
        normals = np.reshape([plane.normal for plane in survey.planes], (-1, 3))
        if len(normals) and (np.abs(normals @ normals[0]) > 0.99).all():
            span = normals[0]
        else:
            across = np.eye(3)[np.abs(lift) < 0.9]
            span = across[np.ptp(mesh.points @ across.T, axis=0).argmax()]
        lift = np.eye(3)[np.abs(span).argmin()] if abs(lift @ span) > 0.9 else lift
        heights = mesh.points @ span
        stations = heights.min() + np.ptp(heights) * (np.arange(STATIONS) + 0.5) / STATIONS
        forces: list[StationForce | None] = [None] * STATIONS
        for k, station in enumerate(stations):
            with contextlib.suppress(ValueError):  # It lies between two bodies.
                section = section_of(body, mesh, Plane(station * span, span))
                forces[k] = StationForce.of(space, section)
        if not any(forces):
            return survey
        return survey._replace(span=span, lift=lift, stations=stations, station_forces=forces)


class CutCurve(NamedTuple):
    """A fit along one cut, and the readings that lie in it."""

    plane: Plane
    points: np.ndarray
    normals: np.ndarray
    piece: np.ndarray
    value: np.ndarray
    std: np.ndarray
    low: np.ndarray  # the 95% band
    high: np.ndarray
    taps: np.ndarray
    readings: np.ndarray


class SpanLoad(NamedTuple):
    span: np.ndarray
    lift: np.ndarray
    stations: np.ndarray
    value: np.ndarray
    half_width: np.ndarray  # of the 95% band


class Scene(NamedTuple):
    """A fit on a mesh, and as many of its readings as a picture can show.

    With a family, all is on the scale of the readings.
    """

    mesh: Mesh
    value: np.ndarray
    std: np.ndarray
    points: np.ndarray
    raised: np.ndarray  # a little off the surface, which would hide half of each marker
    readings: np.ndarray  # less the offset and the covariates' part, to compare with the field
    lengths: SmoothingLengths | None  # at the vertices, if the penalty has learned them
    noise: np.ndarray | None  # likewise, if it varies
    profiles: list[CutCurve]
    span_load: SpanLoad | None
    fitted_std: np.ndarray  # of each row's fitted value
    unit: str | None
    caption: str
    limits: tuple[float, float]  # of what the family's mean can be
    link: Link

    @property
    def band(self) -> np.ndarray:
        """The ends of a 95% band, roughly."""
        return np.clip(self.value + 1.96 * np.outer([-1, 1], self.std), *self.limits)


def field_colours(scenes: Sequence[Scene]) -> ColourScale:
    """One scale for the fields of all these."""
    field = np.concatenate([each.value for each in scenes])
    readings = np.concatenate([each.readings for each in scenes])
    return ColourScale.of_field(field, readings, scenes[0].link)


def _plain_readings(model: FittedModel) -> np.ndarray:
    rows = jax.device_get(model.data)
    beta = np.asarray(model.solution.beta)
    effects = np.asarray(
        rows.covariates.apply(beta * (np.arange(len(beta)) < model.problem.covariate_count))
    )
    if model.likelihood.is_normal:
        return np.asarray(model.readings.values) - effects
    effects = effects + (0 if rows.offset is None else rows.offset)
    return np.asarray(model.family.mean(model.family.link(jnp.asarray(model.values)) - effects))


def _span_load(model: FittedModel, survey: SectionPlan, multiple: float) -> SpanLoad | None:
    if survey.span is None or survey.lift is None or not model.likelihood.is_normal:
        return None
    of_field = np.zeros((model.problem.space.dim, STATIONS))
    of_beta = np.zeros((len(model.solution.beta), STATIONS))
    for k, station in enumerate(survey.station_forces):
        if station is not None:
            force = jax.device_get(integral_by(model.problem, station.rule, station.load_vectors))
            of_field[:, k] = force.of_field @ survey.lift
            of_beta[:, k] = force.of_beta @ survey.lift
    groups = np.arange(STATIONS).reshape(-1, LOADS_AT_ONCE)
    loads = [model.estimate(Combinations(of_field[:, g], of_beta[:, g])) for g in groups]
    value, std = np.concatenate([(each.value, each.std) for each in loads], axis=1)
    if np.isnan(value).any():  # A section crosses a face that was left out.
        return None
    return SpanLoad(survey.span, survey.lift, survey.stations, value, multiple * std)


def _fitted_std(model: FittedModel, at_sites: np.ndarray) -> np.ndarray:
    """The fitted values' standard errors. `at_sites` is on the link's scale."""
    if model.data.members is not None:
        influence = jax.device_get(model.influence())
        at_sites = np.sqrt(float(model.scale) * influence.leverage * influence.noise_variance)
    return on_scale(model, model.family.link(model.solution.fitted), at_sites)[1]


class ShownReadings(NamedTuple):
    points: np.ndarray
    readings: np.ndarray


def _profile(
    model: FittedModel,
    plane: Plane,
    section: Section,
    field: np.ndarray,
    multiple: float,
    taps: ShownReadings,
) -> CutCurve:
    """The fit along one section.

    `field` holds the values and errors at the corners, on the link's scale.
    """
    body = model.problem.body.shown
    corners = section.corners
    frame = body.chart().frame(corners.parameters, corners.patch)
    value, std = on_scale(model, *field)
    ends = [on_scale(model, field[0] + k * multiple * field[1], field[1])[0] for k in (-1, 1)]
    in_plane = np.abs(plane.height(taps.points)) < THICKNESS * body.topology.size
    rows = thinned(np.flatnonzero(in_plane))
    return CutCurve(
        plane=plane,
        points=np.asarray(frame.position),
        normals=np.asarray(frame.normal) * np.asarray(body.signs())[corners.patch, None],
        piece=section.piece,
        value=value,
        std=std,
        low=np.minimum(*ends),
        high=np.maximum(*ends),
        taps=taps.points[rows],
        readings=taps.readings[rows],
    )


def scene_of(model: FittedModel, survey: SectionPlan | None = None) -> Scene:
    mesh = mesh_of(model.problem.space)
    body = model.problem.body.shown
    survey = survey or SectionPlan([], [])
    rows = jax.device_get(model.data)
    # One evaluation serves all places with no covariates, so that it is compiled once.
    places = [mesh.sites, *(each.corners for each in survey.sections), rows.sites]
    whole = jax.tree.map(
        lambda *parts: np.concatenate(parts), *(query_at(model, each) for each in places)
    )
    link = np.stack([model.values_at(whole), model.errors_at(whole)])
    on_mesh, *on_cuts, (_, row_errors) = np.split(link, np.cumsum([*map(len, places)])[:-1], 1)
    if model.problem.covariate_count:
        row_errors = np.asarray(model.errors_at(Query.of(rows.sites, rows.covariates)))

    used = rows_in_use(model)
    points = raised = np.zeros((0, 3))
    if len(used):
        sites = rows.sites[used]
        frame = body.chart().frame(sites.parameters, sites.patch)
        points = raised = np.asarray(frame.position)
        if body.has_normal:
            lift = (
                LIFT_OFF_SURFACE * body.topology.size * np.asarray(body.signs())[sites.patch, None]
            )
            raised = points + lift * np.asarray(frame.normal)
    readings = _plain_readings(model)[used]
    is_cut = survey.sections or survey.span is not None
    multiple = float(student_quantile(model, 0.95)) if is_cut else 0.0
    profiles = [
        _profile(model, plane, section, field, multiple, ShownReadings(points, readings))
        for plane, section, field in zip(survey.planes, survey.sections, on_cuts)
    ]
    shown = thinned(np.arange(len(used)))
    return Scene(
        mesh,
        *on_scale(model, *on_mesh),
        points=points[shown],
        raised=raised[shown],
        readings=readings[shown],
        lengths=smoothing_lengths(model, mesh.sites) if model.has_learned_fields else None,
        noise=np.asarray(predictions.noise(model, mesh.sites)) if model.has_varying_noise else None,
        profiles=profiles,
        span_load=_span_load(model, survey, multiple),
        fitted_std=_fitted_std(model, row_errors),
        unit=model.problem.body.shown_unit,
        caption=AT_MEANS if model.problem.covariate_count else "",
        limits=model.family._limits,
        link=link_of(model.family),
    )
