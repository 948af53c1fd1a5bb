"""What a saved object does, through the public API alone. A release records it, and every later one repeats it."""

import dataclasses
import inspect
import warnings

import geoopt
import numpy as np
import torch

import bezier_torch as bt

MODULES = {"bt": bt} | {f"bt.{name}": getattr(bt, name) for name in ("nn", "io", "datasets", "plot", "motion")}


def of_manifold(manifold, x, y):
    u = manifold.logmap(x, y)
    results = [u, manifold.expmap(x, u / 2), manifold.inner(x, u, u), manifold.transp(x, y, u)]
    if isinstance(manifold, bt.DifferentialCoordinates):
        results += [manifold.decode(x), manifold.encode(2 * manifold.vertices)]
    if isinstance(manifold, bt.SasakiBezierfold | bt.IntegralBezierfold):
        results.append(manifold.encode(manifold.decode(x)))
    return results


def some_times(spline):
    knots = spline.knots
    return torch.lerp(knots[..., :1], knots[..., -1:], torch.tensor([0.0, 0.3, 0.85], dtype=knots.dtype))


def of_spline(spline):
    layout = torch.tensor([*spline.degrees, spline.closed, spline.continuity])
    return [spline.control_points, spline.knots, layout, spline(some_times(spline))]


def text(value):
    """Returns labels, names and other plain values as the bytes of their `repr`."""
    return torch.tensor(list(repr(np.asarray(value).tolist()).encode()), dtype=torch.uint8)


def of_uncertainty(fit):
    """Of the draws only the shape counts, since their values hang on the signs that LAPACK gives eigenvectors."""
    t = some_times(fit.spline)
    radii = [fit.radius(t), fit.radius(t, 0.5, prediction=True)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bt.UnderdeterminedWarning)
        draws = fit.sample(2).control_points.isfinite()
    return [fit.smoothing, fit.dof, *(each.nan_to_num(posinf=-1) for each in radii), draws, text(fit.labels)]


def of_linear_model(model, dose):
    terms = [(torch.tensor(each.df), each.ss, each.r2, each.statistic, each.pvalue) for each in model.terms.values()]
    covariates = {"site": ["b", "a"], "dose": dose, "day": np.datetime64("2024-01-05"), "pair": [[0.5, -1.0]]}
    totals = [model.mean, model.rss, torch.tensor(model.df_residual), model.r2]
    return [text(list(model.terms)), *sum(terms, ()), *totals, model.predict(covariates)]


def of_started_head(head, features, t):
    features = features / 10  # so that the curves stay short enough for a Bézierfold's logarithms
    knots, manifold = head.spline(features).knots, head.manifold
    x, y = head(features, t)[:, :2].detach().unbind(1)
    direction = manifold.proju(x, y - x)
    velocity = 0.2 * direction / manifold.norm(x, direction, keepdim=True) / (knots[-1] - knots[0])
    return [head(features, t, start=(x,)), head(features, t, start=(x, velocity))]


def since_version_2(value, inputs):
    """Returns what the objects of the first release have gained in the second."""
    if isinstance(value, bt.SplineFitResult):
        return of_uncertainty(value)
    if isinstance(value, bt.HierarchicalResult):
        predicted = of_spline(value.predict(*inputs)) if inputs else []
        return [*of_uncertainty(value.subjects), value.noise, *predicted]
    if isinstance(value, bt.nn.SplineHead) and isinstance(value.manifold, bt.Manifold):
        return of_started_head(value, *inputs)
    return [text(value.ids), text(value.names)] if isinstance(value, bt.io.Tracks) else []


def of_result(result, *inputs):
    if isinstance(result, bt.SplineFitResult):
        flags = [result.converged, result.iterations, result.underdetermined]
        return [*of_spline(result.spline), result.sse, result.r2, result.sigma(), *flags]
    if isinstance(result, bt.PGAResult):
        points = result.inverse_transform(result.scores[:2])
        return [result.mean, result.modes, result.variances, result.total_variance, points, result.transform(points)]
    if isinstance(result, bt.HierarchicalResult):
        return [*of_result(result.subjects), *of_spline(result.mean), result.points, result.pga(2).variances]
    if isinstance(result, bt.TwoSampleResult):
        return [result.statistic, result.pvalue, torch.tensor(result.components)]
    if isinstance(result, bt.LinearModelResult):
        return of_linear_model(result, *inputs)
    if isinstance(result, bt.io.Trajectory):
        return [result.t, result.poses.nan_to_num(-9), result.weights, result.matrices.nan_to_num(-9)]
    if isinstance(result, bt.io.Landmarks):
        return [result.landmarks.nan_to_num(-9), text(list(result.table)), *map(text, result.table.values())]
    if isinstance(result, bt.io.Motion):
        return [result.t, result.quaternions, result.root, result.offsets, text(result.names), text(result.parents)]
    if isinstance(result, bt.BuildInfo):
        return [text(result.backend), text(result.compiler)]
    return [result.t, result.points, result.groups, result.wind, torch.tensor(len(result))]


def of_layer(layer, *inputs):
    """The output, and its gradients along the manifold."""
    output = layer(*inputs)
    parameters = [each for each in layer.parameters() if each.requires_grad]
    gradients = torch.autograd.grad(output.sin().sum(), parameters) if parameters else ()
    return [output, *gradients, torch.tensor([isinstance(each, geoopt.ManifoldParameter) for each in parameters])]


def since_version_1(value, inputs):
    if isinstance(value, geoopt.Manifold):
        return of_manifold(value, *inputs)
    if isinstance(value, geoopt.ManifoldParameter):
        return of_manifold(value.manifold, value.detach(), *inputs)
    if isinstance(value, torch.nn.Module):
        return of_layer(value, *inputs)
    return of_spline(value) if isinstance(value, bt.BezierSpline) else of_result(value, *inputs)


def of(value, inputs, version):
    return since_version_1(value, inputs) + (since_version_2(value, inputs) if version >= 2 else [])


def parameters(function):
    """The name, kind and default of each."""
    listed = inspect.signature(function).parameters.values()
    return [[each.name, each.kind.name, None if each.default is each.empty else repr(each.default)] for each in listed]


def _members(cls):
    own = [base for base in cls.__mro__ if base.__module__.startswith("bezier_torch")]
    fields = [field.name for field in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    names = {*fields, *(name for base in own for name in vars(base))}
    return sorted(name for name in names if not name.startswith("_") or name in ("__call__", "__getitem__", "__len__"))


def public_api():
    """The parameters of each public function, class and method, and None for each attribute."""
    found = {}
    for prefix, module in MODULES.items():
        for name in module.__all__:
            value, path = getattr(module, name), f"{prefix}.{name}"
            is_warning = isinstance(value, type) and issubclass(value, Warning)
            found[path] = parameters(value) if callable(value) and not is_warning else None
            for member in _members(value) if isinstance(value, type) else ():
                attribute = getattr(value, member, None)
                found[f"{path}.{member}"] = parameters(attribute) if inspect.isfunction(attribute) else None
    return found


def schemas():
    names = [name for name in torch._C._dispatch_get_all_op_names() if name.startswith("bezier_torch::")]
    return sorted(str(getattr(torch.ops.bezier_torch, name.split("::")[1]).default._schema) for name in names)
