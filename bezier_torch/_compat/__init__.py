"""All that only the files and programs of earlier releases need. Importing it puts that in place.

Version 1 and version 2 are the formats of the first and the second release. `tests/compat` opens what they saved.
"""

from . import operators, pickled_names, states  # noqa: F401
