"""Brings the pickled states of versions 1 and 2, which were the objects' attributes, into the current form."""

from typing import Any

import torch

from .._support.pickling import MIGRATIONS, State, is_private
from ..manifolds.core.manifold import Manifold, builtin_class
from ..nn.spline_module import SplineModule, to_digits
from ..regression.result import SplineFitResult
from ..stats.hierarchical import HierarchicalResult
from ..stats.hypothesis.linear_model import LinearModelResult


def _picked(source: Any, names: str) -> State:
    return {name: getattr(source, name) for name in names.split()}


def _layout(layout: Any) -> State:
    return _picked(layout, "degrees closed continuity")


def _first_settings(name: str, state: State) -> State:
    """Finds the arguments of a manifold's constructor among the attributes that version 1 saved."""
    base = state["_modules"].get("base")
    if name == "SE3":
        return {"rotation_weight": state["_parts"][0].weights}
    if name == "Power":
        weights = state["_parts"][0].weights
        return {"manifold": base, "n": state["n"], "weights": weights if torch.is_tensor(weights) else None}
    if name == "DifferentialCoordinates":
        weights = {each: state[each] for each in ("rotation_weight", "stretch_weight")}
        return {"vertices": state["_vertices"], "faces": state["_faces"], **weights}
    if name == "SasakiBezierfold":
        return {"manifold": base.base, "segments": state["segments"], "closed": state["closed"]}
    if name == "IntegralBezierfold":
        return {"manifold": base, **{each: state[each] for each in ("degrees", "closed", "steps", "continuity")}}
    return {} if base is None else {"manifold": base}


def _manifold(manifold: Manifold, state: State) -> State:
    """Version 1 saved all attributes. Version 2 saved the settings, and for a subclass the attributes too."""
    kind = builtin_class(manifold)
    settings = state.pop("settings") if "settings" in state else _first_settings(kind.__name__, state)
    migrated = {"settings": settings, "training": state["training"]}
    if type(manifold) is not kind:
        migrated["attributes"] = {name: value for name, value in state.items() if not is_private(value)}
    return migrated


def _layer(_: SplineModule, state: State) -> State:
    buffers = state["_buffers"]
    buffers["origin"] = to_digits(buffers["origin"])
    return state | {"_layout": _layout(state["_layout"])}


def _population(old: Any) -> State:
    return {
        **_picked(old, "manifold point_shape dtype mean mean_covariance axes"),
        "loss_slope": old.slope,
        "weight_unit": old.unit,
        "dimensions": old.counts,
        "loss": old.huber_scale,
        "layout": _layout(old.layout),
        "clock": None if old.clock is None else _picked(old.clock, "knots origin is_even is_dated"),
        "variances": {
            "point_covariance": old.variances.shape,
            "direction_scales": old.variances.sizes,
            "residual_variance": old.variances.noise,
        },
    }


def _posterior(old: State) -> State:
    data = vars(old["_data"])
    samples = {name: data[name] for name in ("t", "is_dated", "y", "weights", "labels", "index")}
    known: State = {"dof": old["dof"]} if "dof" in old else {}
    if "_inverses" in old:
        known["inverses"] = old["_inverses"]._asdict()
    if "_noise" in old:
        spread, new_sample = old["_noise"]
        known["noise"] = {**spread._asdict(), "new_sample": new_sample}
    return {
        "kind": "posterior",
        "samples": {**samples, "manifold": data["_checks"], "masks": data["_masks"]},
        "spline": old["_fitted"],
        "smoothing": old["_settings"].smoothing,
        "loss_scale": old["_settings"].huber_scale,
        "fixed": old["_settings"].pinned,
        "is_deficient": old["_is_deficient"],
        "probes": old["_probes"],
        "has_all_samples": old["_ranks"] is not None,
        "known": known,
    }


def _uncertainty(old: Any) -> State | None:
    if old is None:
        return None
    if not hasattr(old, "population"):
        return _posterior(vars(old))
    fields = {"design": old.root, "weights": old.weights, "effects": old.effects, "residual_dof": old.freedom}
    return {"kind": "conditional", "population": _population(old.population), **fields}


def _fit(_: SplineFitResult, state: State) -> State:
    """Neither version kept the status, and version 1 kept neither the smoothing nor the samples."""
    return {"_smoothing": None, "_status": None, **state, "_uncertainty": _uncertainty(state.get("_uncertainty"))}


def _hierarchical_model(_: HierarchicalResult, state: State) -> State:
    """Version 1 had no mixed models, and did not estimate the noise."""
    population = state.get("_population")
    return {"_noise": None, **state, "_ranks": None, "_population": population and _population(population)}


def _linear_model(_: LinearModelResult, state: State) -> State:
    return state | {"_design": {name: coding._asdict() for name, coding in state["_design"].codings.items()}}


MIGRATIONS[Manifold] = _manifold
MIGRATIONS[SplineModule] = _layer
MIGRATIONS[SplineFitResult] = _fit
MIGRATIONS[HierarchicalResult] = _hierarchical_model
MIGRATIONS[LinearModelResult] = _linear_model
