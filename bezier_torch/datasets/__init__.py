"""Loads the small data sets that come with the package."""

from .._support.pickling import publish as _publish
from .storms import hurricanes

__all__ = ["hurricanes"]
_publish(__name__)
