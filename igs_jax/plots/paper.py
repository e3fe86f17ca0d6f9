"""The figures of the paper's studies."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..api.fitted import Fit, model_of
from ..spaces.tessellation import mesh_of
from ..studies import cases
from ..studies.simulations import DEFAULTS, Method, Simulation, paper_method, positions
from .charts import new_figure
from .fields import Marks, draw

Figures = Iterator[tuple[str, Any]]
PANEL = (3.6, 3.3)


def _field_figures(
    simulation: Simulation, shown: Sequence[Method], repetitions: Sequence[int], averaged: Method
) -> Figures:
    mesh = simulation.mesh
    truth = simulation.function(mesh.points)
    limits = (1.15 * truth.min(), 1.15 * truth.max())
    figure, axes = new_figure(1, 1)
    draw(mesh, truth, axes[0], "true function")
    yield "truth", figure
    methods = [*shown, simulation.defaults]
    figure, axes = new_figure(2, len(methods), PANEL)
    for ax, (k, method) in zip(axes, itertools.product(repetitions, methods)):
        marks = Marks(simulation.points, simulation.values[k])
        field = simulation.studies[method].statistics["field"][k]
        draw(mesh, field, ax, f"repetition {k + 1}", limits=limits, marks=marks)
        ax.set_title(_title(method), fontsize=10)
    yield "fits", figure
    figure, axes = new_figure(1, 4, PANEL)
    for left, right, method in zip(axes[::2], axes[1::2], (averaged, simulation.defaults)):
        fields = simulation.studies[method].statistics["field"]
        draw(mesh, fields.mean(axis=0), left, "mean", limits=limits)
        draw(mesh, fields.var(axis=0), right, "variance", "magma")
        for ax in (left, right):
            ax.set_title(_title(method), fontsize=10)
    yield "mean_and_variance", figure


def _title(method: Method) -> str:
    return f"{method[0]}\n{method[1]} functions"


def _best_boxes(simulation: Simulation, name: str) -> Any:
    """Each method with the basis that gave it the least median error."""
    errors = simulation.by_repetition(name)
    best = [
        min(own, key=lambda method: np.median(errors[method]))
        for _, own in itertools.groupby(errors, lambda method: method[0])
    ]
    figure, (ax,) = new_figure(1, 1, (8.5, 4.0))
    ax.boxplot([errors[method] for method in best], tick_labels=[*map(_title, best)])
    ax.set(yscale="log", ylabel=name.upper())
    return figure


def simulation_1_figures(simulation: Simulation) -> Figures:
    shown = [paper_method(2, size) for size in (49, 64, 121)]
    yield from _field_figures(simulation, shown, (0, 1), paper_method(2, 81))
    errors, edf = simulation.by_repetition("mse"), simulation.by_repetition("edf")
    methods = list(dict.fromkeys(method for method, _ in errors))
    figure, axes = new_figure(1, len(methods), (3.0, 3.8), sharex=True, sharey=True)
    for ax, method in zip(axes, methods):
        for key in (key for key in errors if key[0] == method):
            ax.plot(edf[key], errors[key], ".", markersize=3, label=str(key[1]))
        ax.set(title=method, xlabel="edf", yscale="log")
        ax.legend(title="functions", fontsize=8, title_fontsize=8, markerscale=2, ncols=2)
    axes[0].set_ylabel("MSE")
    yield "mse_against_edf", figure
    yield "best_mse", _best_boxes(simulation, "mse")


def simulation_2_figures(simulation: Simulation) -> Figures:
    count, method = len(simulation.values), paper_method(3, 100)
    yield from _field_figures(simulation, [method], (count - 2, count - 1), method)
    yield "mise", _best_boxes(simulation, "mise")


def winglet_figures(fits: dict[tuple[Any, int], Fit]) -> Figures:
    mesh = mesh_of(fits[DEFAULTS, 824].space, 6000)
    truth = cases.winglet_pressure(mesh.sites)
    limits = (truth.min(), truth.max())
    points = positions(cases.winglet(), fits[DEFAULTS, 824].sites)

    def panel(ax: Any, key: tuple[Any, int], values: np.ndarray | None = None) -> None:
        fit = fits[key]
        used = np.asarray(model_of(fit).problem.weights) > 0
        marks = Marks(points[used], np.asarray(model_of(fit).readings.values)[used])
        draw(
            mesh,
            np.asarray(fit.predict(mesh.sites)) if values is None else values,
            ax,
            "Cp",
            limits=limits,
            marks=marks,
        )
        method = DEFAULTS if key[0] == DEFAULTS else "IGS"
        title = f"{method}\n{fit.space.dim} functions, {key[1]} points"
        ax.set_title(title if values is None else "Synthetic truth\nand readings", fontsize=10)

    figure, axes = new_figure(1, 3, PANEL)
    panel(axes[0], (584, 824), truth)
    panel(axes[1], (584, 824))
    panel(axes[2], (DEFAULTS, 824))
    yield "full", figure
    figure, axes = new_figure(2, 4, PANEL)
    keys = [
        (584, 103),
        (584, 206),
        (584, 412),
        (DEFAULTS, 103),
        (584, 618),
        (989, 824),
        (2079, 824),
        (DEFAULTS, 412),
    ]
    for ax, key in zip(axes, keys):
        panel(ax, key)
    yield "subsets", figure
