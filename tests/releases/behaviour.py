"""What a saved object does, through the public API alone. A release records it, and every later one repeats it."""

import dataclasses
import inspect

import geoopt
import torch

import bezier_torch as bt

MODULES = {"bt": bt, "bt.nn": bt.nn, "bt.io": bt.io, "bt.datasets": bt.datasets, "bt.plot": bt.plot}


def of_manifold(manifold, x, y):
    u = manifold.logmap(x, y)
    results = [u, manifold.expmap(x, u / 2), manifold.inner(x, u, u), manifold.transp(x, y, u)]
    if isinstance(manifold, bt.DifferentialCoordinates):
        results += [manifold.decode(x), manifold.encode(2 * manifold.vertices)]
    if isinstance(manifold, bt.SasakiBezierfold | bt.IntegralBezierfold):
        results.append(manifold.encode(manifold.decode(x)))
    return results


def of_spline(spline):
    knots = spline.knots
    t = torch.lerp(knots[..., :1], knots[..., -1:], torch.tensor([0.0, 0.3, 0.85], dtype=knots.dtype))
    return [spline.control_points, knots, torch.tensor([*spline.degrees, spline.closed, spline.continuity]), spline(t)]


def of_result(result):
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
    return [result.t, result.points, result.groups, result.wind, torch.tensor(len(result))]


def of_layer(layer, *inputs):
    """The output, and its gradients along the manifold."""
    output = layer(*inputs)
    parameters = [each for each in layer.parameters() if each.requires_grad]
    gradients = torch.autograd.grad(output.sin().sum(), parameters) if parameters else ()
    return [output, *gradients, torch.tensor([isinstance(each, geoopt.ManifoldParameter) for each in parameters])]


def of(value, inputs):
    if isinstance(value, geoopt.Manifold):
        return of_manifold(value, *inputs)
    if isinstance(value, geoopt.ManifoldParameter):
        return of_manifold(value.manifold, value.detach(), *inputs)
    if isinstance(value, torch.nn.Module):
        return of_layer(value, *inputs)
    return of_spline(value) if isinstance(value, bt.BezierSpline) else of_result(value)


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
