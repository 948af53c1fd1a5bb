"""Describes a manifold by plain values, for files and for comparisons between processes."""

from typing import Any

import geoopt

from .manifold import CLASSES, Manifold, settings_of


def is_ours(manifold: geoopt.Manifold) -> bool:
    """Says whether a manifold's class is one of this package's own, and not a user's subclass or geoopt's."""
    return isinstance(manifold, Manifold) and CLASSES.get(type(manifold).__name__) is type(manifold)


def description(value: Any) -> Any:
    """Returns nested lists that tell a manifold from any other, including arrays that its `repr` does not show."""
    if isinstance(value, tuple):
        return [*map(description, value)]
    if not isinstance(value, geoopt.Manifold):
        return value
    members = settings_of(value).values() if isinstance(value, Manifold) else value.children()
    return [repr(value), *map(description, members), *value.state_dict().values()]
