"""The spline file format, which docs/splines.md describes."""

import hashlib
import io
import os
from pathlib import Path
from typing import Any

import geoopt
import torch
from torch import Tensor

from .._support.files import replacing
from ..manifolds.adapters.adapter import checks_of, geometry_of
from ..manifolds.core.description import is_ours
from ..manifolds.core.manifold import CLASSES, initialise, settings_of
from .clock import Clock
from .layout import layout_of
from .parts import SplineParts

_FORMAT, _VERSION = "bezier_torch.BezierSpline", 2


def _stored(value: Any) -> Any:
    """Converts a value to what a file holds. Tensors become compact copies, and manifolds plain dictionaries."""
    if isinstance(value, Tensor):
        return torch.empty(value.shape, dtype=value.dtype, device="cpu").copy_(value.detach())
    if isinstance(value, tuple):
        return tuple(map(_stored, value))
    if not isinstance(value, geoopt.Manifold):
        return value
    if not is_ours(value):
        return {"class": type(value).__name__, "settings": None}
    return {"class": value.name, "settings": {name: _stored(each) for name, each in settings_of(value).items()}}


def _least_version(value: Any) -> int:
    """Returns the lowest format version that can hold a stored manifold. Version 1 lacks metrics and some classes."""
    if not isinstance(value, dict) or value["settings"] is None:
        return 1
    is_new = value["class"] in ("Hyperbolic", "Poses", "Product") or "metric" in value["settings"]
    return max([1 + is_new, *map(_least_version, value["settings"].values())])


def _rebuilt(value: Any) -> Any:
    """Turns a stored manifold back into an object. Raises a LookupError for a class that is not this package's."""
    if isinstance(value, tuple):
        return tuple(map(_rebuilt, value))
    if not isinstance(value, dict):
        return value
    if value["settings"] is None:
        raise LookupError(value["class"])
    kind: Any = CLASSES[value["class"]]
    return initialise(kind, kind.__new__(kind), {name: _rebuilt(each) for name, each in value["settings"].items()})


def _checksum(value: Any) -> str:
    if isinstance(value, Tensor):
        content = f"{value.dtype}{list(value.shape)}".encode() + value.flatten().view(torch.uint8).numpy().tobytes()
    elif isinstance(value, dict):
        content = "".join(f"{name}={_checksum(each)};" for name, each in value.items()).encode()
    elif isinstance(value, tuple) and any(isinstance(each, tuple | dict) for each in value):
        content = ",".join(map(_checksum, value)).encode()
    else:
        content = repr(value).encode()
    return hashlib.sha256(content).hexdigest()


def save(path: str | os.PathLike[str], parts: SplineParts) -> None:
    manifold, points, layout, clock = parts
    if not points.isfinite().all():
        raise ValueError("The control points hold NaN or infinity, so the file could not be loaded again.")
    fields = {"manifold": manifold, "control_points": points, "degrees": list(layout.degrees), "closed": layout.closed}
    fields |= {"continuity": layout.continuity, **clock._asdict()}
    spline = {name: _stored(value) for name, value in fields.items()}
    version = _least_version(spline["manifold"])
    content = {"format": _FORMAT, "version": version, "spline": spline, "checksum": _checksum(spline)}

    # Torch would report a failed write, as on a full disk, as a RuntimeError of its own.
    archive = io.BytesIO()
    torch.save(content, archive)
    with replacing(path) as file:
        file.write(archive.getbuffer())


def _read(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Returns the stored fields of a spline, after checking the file's format, version and checksum."""
    with Path(path).open("rb") as file:
        try:
            content = torch.load(file, map_location="cpu", weights_only=True)
        except Exception as error:  # Torch raises many kinds for a damaged archive.
            raise ValueError(f"{path} is damaged, or is not a spline file ({type(error).__name__}).") from error
    if not isinstance(content, dict) or content.get("format") != _FORMAT:
        raise ValueError(f"{path} is not a spline file: BezierSpline.save did not write it, or it is damaged.")
    version = content.get("version")
    if isinstance(version, int) and version > _VERSION:
        raise ValueError(
            f"{path} has format version {version}, newer than the installed version {_VERSION}. Upgrade bezier-torch."
        )
    if version not in (1, _VERSION) or content.get("checksum") != _checksum(content.get("spline")):
        raise ValueError(f"{path} is damaged: its content does not match its checksum.")
    return content["spline"]


def load(path: str | os.PathLike[str], given: geoopt.Manifold | None) -> SplineParts:
    spline = _read(path)
    name = spline["manifold"]["class"]
    try:
        manifold = _rebuilt(spline["manifold"])
    except LookupError as error:
        if given is None:
            raise ValueError(f"{path} needs the manifold {error}, which is not one of ours. Pass manifold=.") from None
        manifold = given
    if given is not None and (given != manifold or type(given).__name__ != name):
        raise ValueError(f"{path} holds a spline on {name if given is manifold else manifold}, not on {given}.")

    # Points are checked as far as evaluation needs: it projects them, so trained ones may be well off the manifold.
    space, points = geometry_of(manifold), spline["control_points"]
    checks_of(manifold).shape(points, f"control_points in {path}", "K + 1")
    layout = layout_of(spline["degrees"], spline["closed"], spline["continuity"])
    if points.shape[-space.ndim - 1] != layout.count or not space.project(points.double()).isfinite().all():
        raise ValueError(f"{path} is damaged: its control points do not make a spline on {manifold}.")
    clock = Clock(*(spline[field] for field in Clock._fields))
    if clock.knots is not None:
        Clock.of_knots(clock.knots, layout.segments, points.device)
    return SplineParts(manifold, points, layout, clock)
