"""How public objects are pickled: under their public names, with a versioned dictionary of plain values and tensors.

A pickle therefore names no private class and no file, and the code behind the public names is free to move.
"""

import sys
from collections.abc import Callable
from typing import Any

FORMAT_VERSION = 3
VERSION_KEY = "bezier_torch.version"  # No attribute of a user's subclass can have this name.
State = dict[str, Any]

# For each class, the function that brings a state without a version up to date. `_compat` fills this table.
MIGRATIONS: dict[type, Callable[[Any, State], State]] = {}


def is_private(value: object) -> bool:
    """Says whether a value's class is one of this package's that has no public name."""
    module = type(value).__module__
    return module.startswith("bezier_torch.") and not hasattr(sys.modules[module], "__all__")


def publish(package: str) -> None:
    """Makes the classes and functions in a package's `__all__` go by that package's name, which pickle then writes."""
    module = sys.modules[package]
    for name in module.__all__:
        value = getattr(module, name)
        if callable(value):
            value.__module__ = package


class Versioned:
    """Gives a class a versioned state. One that holds private objects overrides `_to_state` and `_from_state`."""

    def _to_state(self) -> State:
        """Returns the object's content as plain values, arrays, tensors and public objects."""
        return dict(vars(self))

    def _from_state(self, state: State) -> None:
        """Fills a blank object from what `_to_state` has returned. It may change the dictionary."""
        vars(self).update(state)

    def __getstate__(self) -> State:
        return {VERSION_KEY: FORMAT_VERSION, **self._to_state()}

    def __setstate__(self, state: State) -> None:
        state = dict(state)
        version = state.pop(VERSION_KEY, None)
        if version is None:
            for kind in type(self).__mro__:
                if kind in MIGRATIONS:
                    state = MIGRATIONS[kind](self, state)
        elif version > FORMAT_VERSION:
            raise ValueError(
                f"This {type(self).__name__} was pickled in format version {version}, but this bezier-torch reads "
                f"versions up to {FORMAT_VERSION}. Upgrade bezier-torch."
            )
        self._from_state(state)
