"""Recognises positions, quaternions and rigid bodies among the names of a header."""

import re
from collections.abc import Collection

from ..text import listed, shown

BRACKETED = re.compile(r"\[([^\[\]]*)\]|\(([^()]*)\)")
ASK_FOR_ORDER = "pass scalar_first=True if the quaternions are wxyz, or False for xyzw"
ASK_FOR_COLUMNS = "say with columns= where the time, the position and the quaternion are"
_AXES = tuple("xyzw")
_POSITION_STEM = re.compile(r"|t|p|p[a-z]{1,3}|.*(pos|position|trans|translation|loc|location)")
_NUMBERED_QUATERNION = re.compile(r"(q|quat|quaternion)([0-4])")
_BODY_AND_COMPONENT = re.compile(
    r"""(?P<body>.{1,200}?) [\W_]{1,3}
    (?P<component>
        (?: (?:pose|transform|position|pos|translation|orientation|rotation|rot|quaternion|quat|[ptq]) [\W_]? ){0,4}
        [xyzw] (?:\s*[\[(].*)?
    )""",
    re.IGNORECASE | re.VERBOSE,
)

Vector = dict[str, int]  # This maps the name of each axis to its column.


def plain_words(name: str) -> list[str]:
    """Returns a name's words in lower case, without what is in brackets. A capital starts a word, as in PosX."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", BRACKETED.sub(" ", name))
    return re.findall(r"[^\W_]+", spaced.lower())


def bracketed(name: str) -> list[str]:
    """Returns what a name has in brackets, which is usually its unit."""
    return [text.lower() for pair in BRACKETED.findall(name) for text in pair if text]


def _vectors(names: list[str]) -> dict[str, Vector]:
    """Groups the names that end in an axis by their stem, as `gyro` is that of `gyro_x`."""
    found: dict[str, Vector] = {}
    for column, name in enumerate(names):
        words = plain_words(name) + bracketed(name)
        if len(words) > 1 and words[-1] not in (*_AXES, *"01234"):
            ends_in_unit = BRACKETED.search(name) or words[-1] in ("m", "cm", "mm")
            words = words[:-1] if ends_in_unit else words
        if len(words) > 1 and words[0] in _AXES and words[-1] not in _AXES:
            words = [*words[1:], words[0]]
        joined = "".join(words)
        if joined.endswith(_AXES) or _NUMBERED_QUATERNION.fullmatch(joined):
            vector, axis = found.setdefault(joined[:-1], {}), joined[-1]
            vector["repeated" if axis in vector else axis] = column  # A repeated axis disqualifies its vector.
    return found


def most_axes(names: list[str]) -> int:
    """Returns the length of the longest vector that a header names: 3 for a position, and 4 for a quaternion."""
    return min(max(map(len, _vectors(names).values()), default=0), 4)


def contradicts_xyzw(names: list[str]) -> bool:
    """Says whether the names of a quaternion's four columns show that they are not in the order x, y, z, w."""
    axes = [next((axis for vector in _vectors([name]).values() for axis in vector), "") for name in names]
    if sorted(axes) == sorted(_AXES):
        return tuple(axes) != _AXES
    return "w" in axes and axes[3] != "w"


def as_xyzw(columns: list[int], scalar_first: bool | None) -> list[int]:
    """Reorders a quaternion's columns, which are given in the order of the file."""
    return [*columns[1:], columns[0]] if scalar_first else columns


def _bodies(names: list[str]) -> list[str]:
    """Returns the prefixes that have a whole pose of their own, as `wand` in `wand_x`, ..., `wand_qw`."""
    components: dict[str, list[str]] = {}
    for name in names:
        if match := _BODY_AND_COMPONENT.fullmatch(name):
            components.setdefault(match["body"], []).append(match["component"])
    return [body for body, own in components.items() if len(own) >= 7 and most_axes(own) == 4]


def choose_body(bodies: Collection[str], wanted: str | None) -> str:
    """Returns the body that is wanted or, if none is, the only one. Raises with a list of the bodies otherwise."""
    if not bodies:
        raise ValueError(f"the header names no rigid bodies, so there is no {shown(wanted or '')}; leave out body=")
    if wanted is None and len(bodies) > 1:
        raise ValueError(f"there are {len(bodies)} bodies, {listed(bodies)}; pick one with body=")
    for body in bodies:
        if wanted is None or wanted.strip("/") == body.strip("/"):
            return body
    raise ValueError(f"there is no body {shown(wanted or '')}; body= can be {listed(bodies)}")


def names_of_body(names: list[str], wanted: str) -> list[str]:
    """Returns the header as if the file had only one body: without its prefix, and with no names for the others."""
    bodies = _bodies(names)
    body = choose_body(bodies, wanted)
    kept = []
    for name in names:
        if match := _BODY_AND_COMPONENT.fullmatch(name):
            kept.append(match["component"] if match["body"] == body else "")
        else:
            owners = [each for each in bodies if name.startswith(each) and not name[len(each) :][:1].isalnum()]
            is_of_another = max(owners, key=len, default=body) != body or most_axes([name]) > 0
            kept.append("" if is_of_another else name)
    return kept


def _only_vector(candidates: list[Vector], names: list[str], what: str, example: str) -> Vector:
    """Returns the one candidate, or raises an error that says how to settle it if there are none or several."""
    if not candidates:
        raise ValueError(f"the header lacks {what}, such as {example}; {ASK_FOR_COLUMNS}")
    if len(candidates) == 1:
        return candidates[0]
    if len(bodies := _bodies(names)) > 1:
        choose_body(bodies, None)
    starts = " and ".join(shown(names[min(vector.values())]) for vector in candidates)
    raise ValueError(f"{starts} each start {what}; pick one with columns=")


def named_position(names: list[str]) -> list[int]:
    """Returns the columns of x, y and z."""
    triples = {stem: vector for stem, vector in _vectors(names).items() if sorted(vector) == list("xyz")}
    candidates = [vector for stem, vector in triples.items() if _POSITION_STEM.fullmatch(stem)]
    if not candidates and len(bodies := _bodies(names)) == 1:
        return named_position(names_of_body(names, bodies[0]))
    position = _only_vector(candidates, names, "a position", "x, y, z")
    return [position[axis] for axis in "xyz"]


def named_quaternion(names: list[str], scalar_first: bool | None) -> list[int]:
    """Returns the quaternion's columns as xyzw."""
    candidates = [each for each in _vectors(names).values() if "".join(sorted(each)) in ("wxyz", "0123", "1234")]
    quaternion = _only_vector(candidates, names, "a quaternion", "qx, qy, qz, qw")
    if "w" not in quaternion:
        if scalar_first is None:
            raise ValueError(f"the header does not say which column is w; {ASK_FOR_ORDER}")
        return as_xyzw([quaternion[axis] for axis in sorted(quaternion)], scalar_first)
    columns = [quaternion[axis] for axis in "xyzw"]
    check_order(columns, scalar_first)
    return columns


def check_order(xyzw: list[int], scalar_first: bool | None) -> None:
    """Raises if `scalar_first` contradicts the columns that a header gives."""
    if scalar_first is not None and scalar_first != (xyzw[3] == min(xyzw)):
        raise ValueError(f"the header contradicts scalar_first={scalar_first}; leave that out")
