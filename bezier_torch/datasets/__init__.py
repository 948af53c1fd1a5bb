"""Small data sets that come with the package."""

from .storms import hurricanes

__all__ = ["hurricanes"]
