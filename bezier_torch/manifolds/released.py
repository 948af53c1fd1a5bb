"""The first release pickled a manifold's attributes. This finds its constructor's arguments among them."""

from typing import Any

import torch


def released_settings(name: str, state: dict[str, Any]) -> dict[str, Any]:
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
