"""A manifold as plain values, for files and for comparisons between processes."""

from typing import Any

import geoopt

from .manifold import CLASSES, Manifold, settings_of


def is_ours(manifold: geoopt.Manifold) -> bool:
    return isinstance(manifold, Manifold) and CLASSES.get(type(manifold).__name__) is type(manifold)


def description(value: Any) -> Any:
    """What sets a manifold apart from others, which its `repr` alone does not show."""
    if isinstance(value, tuple):
        return [*map(description, value)]
    if not isinstance(value, geoopt.Manifold):
        return value
    members = settings_of(value).values() if isinstance(value, Manifold) else value.children()
    return [repr(value), *map(description, members), *value.state_dict().values()]
