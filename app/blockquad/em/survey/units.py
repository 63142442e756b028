"""Units of length, as people write them in the headings of tables."""

from __future__ import annotations

import re
from typing import NamedTuple

from blockquad.errors import InputError
from blockquad.readers.table import excerpt


class Unit(NamedTuple):
    name: str
    symbol: str
    metres: float


METRE = Unit("metres", "m", 1.0)
FOOT = Unit("international feet", "ft", 0.3048)
SURVEY_FOOT = Unit("US survey feet", "ftUS", 1200 / 3937)
KILOMETRE = Unit("kilometres", "km", 1000.0)

# The patterns apply to `_spelled` text: words in lower case, with " | " at each bracket and comma.
_METRE = "m[eè]t(?:re|er|ro|ri)s?"
_FOOT = "(?:ft|feet|foot)"
_LEVEL = "(?:asl|amsl|msl|agl|ahd|aod|rl|nn|nhn|nap)"
_ALONE = r"(?<=\| )(?:{})(?= \||$)"
"""For symbols that are also words, or the initials of a state."""
_SPELLINGS = {
    SURVEY_FOOT: rf"(?:us ?(?:survey ?|s)?|survey ?){_FOOT}|{_FOOT}[ |]*(?:us(?: ?survey)?|survey)|sft|usf",
    FOOT: rf"(?:(?:international|intl?|i) ?)?{_FOOT}{_LEVEL}?(?: (?:international|intl?))?|fasl|famsl|pieds?|pies|fuss",
    KILOMETRE: rf"kms?|kilo ?{_METRE}",
    Unit("decimetres", "dm", 0.1): rf"{_ALONE.format('dm')}|d[eé]ci ?{_METRE}",
    Unit("centimetres", "cm", 0.01): rf"cm(?= \||$)|centi ?{_METRE}",
    Unit("millimetres", "mm", 0.001): rf"mm|milli ?{_METRE}",
    METRE: rf"m{_LEVEL}?|{_METRE}|mtrs?|mts|msnm|moh|м",
    Unit("yards", "yd", 0.9144): "yds?|yards?",
    Unit("inches", "in", 0.0254): rf"{_ALONE.format('in')}|inch|inches",
    Unit("miles", "mi", 1609.344): r"mi(?= \||$)|(?:statute )?miles?",
}
_ANGLES = rf"deg|degs|degrees?|radians?|gons?|arc ?sec\w*|{_ALONE.format('rad|grad|dd|dms')}"
_OTHER_UNITS = (
    rf"(?:nautical|clarke(?: ?s)?|indian|sears|benoit|british|cape|gold coast)[ |]*(?:{_FOOT}|miles?|yards?)"
    rf"|{_FOOT}[ |]*(?:cla|clarke|ind|indian|se|sears|gc|br)"
    r"|(?:us|survey) (?:miles?|yards?)|(?:mi|yd) (?:us|cla|ind|se)"
    rf"|(?:kilo|k) ?{_FOOT}|(?:micro|nano|hecto|deca|deka){_METRE}|μm|microns?|nmi|pixels?"
    r"|chains?|links|furlongs?|fathoms?|varas?|rods|perch(?:es)?|leagues?|cubits?"
    rf"|{_ALONE.format('nm|um|hm|dam|ch|li|lk|link|rod|px|fm|f')}"
)
_SCALED = rf"x ?10+|thousands?|hundreds?|(?:10+s?|10 \d|1e\d) ?(?:m|km|{_METRE}|{_FOOT})"
_DOWNWARDS = r"(?:m|ft)?b(?:m?sl|gl|gs|sf)|below|down|downwards?"
_NO_UNIT = (
    rf"{_LEVEL}|od|utm|mga|wgs|nad|navd|ngvd|gda|etrs|epsg|osgb|bng|gps|gnss|rtk|dem|dtm|lidar|srtm|radar|laser|baro"
    r"|zone|grid|datum|local|global|mine|site|model|map|world|state|plane|national|projected|cartesian|rotated|shifted"
    r"|sea|level|ground|surface|seafloor|seabed|topo|topography|geoid|ellipsoid|ellipsoidal|orthometric|above|up|upwards?"
    r"|[xyzen]|east|north|easting|northing|elev|elevation|height|altitude|coords?|coordinates?|position|offset|positive"
    r"|[rt]x|receiver|source|station|sensor|cent(?:re|er)|start|end|top|collar|inline|crossline|rel|relative|abs|absolute"
    r"|approx|approximate|est|estimated|measured|surveyed|planned|nominal|actual|true|raw|corr|corrected|adjusted|final"
    r"|old|new|mean|avg|calc|calculated|optional|required|float|double|\w*\d\w*"
)
"""Words for a datum, a projection or the origin of the numbers."""
_BRACKET = re.compile(r"[(\[{](.*?)(?:[)\]}]+|$)")
_GLUED = re.compile(
    r"^([xyzen]|east(?:ing)?|north(?:ing)?|elev(?:ation)?|rl|alt|height|radar)(?=(?:(?:us)?ft(?:us)?|feet|km)\b)"
)
_REMEDY = "give the coordinates in m, km, ft or ftUS, and head them as in 'x (m)'"


def of_heading(where: str, heading: str, notes: list[str]) -> Unit | None:
    """The unit in a heading, or None. A word in brackets that may be a unit is refused; a proper name gets a note."""
    if unit := _unit(where, heading, _spelled(heading)):
        return unit
    for remark in (part for bracket in _BRACKET.findall(heading) for part in re.split("[,;]", bracket)):
        if not _spelled(remark) or _find(_NO_UNIT, _spelled(remark)):
            continue
        if remark.islower():
            raise InputError(
                f"{where}: {excerpt(heading)} has the unknown unit {excerpt(remark.strip(' _'))}; {_REMEDY}"
            )
        notes.append(f"found no unit in {excerpt(heading)}, and took it to be in metres")
    return None


def of_cell(where: str, cell: str) -> Unit | None:
    """The unit in a cell of a row of units, or None if that is empty or a dash."""
    text = _spelled(f"({cell})")
    unit = _unit(where, cell, text)
    if unit is None and text.strip("| "):
        raise InputError(f"{where}: {excerpt(cell)} is not a number, nor a known unit; {_REMEDY}")
    return unit


def are_units(cells: list[str]) -> bool:
    """Whether the cells hold units of length, or at least one does and the rest are empty."""
    texts = [text for cell in cells if (text := _spelled(cell))]
    return bool(texts) and all(re.fullmatch("|".join([*_SPELLINGS.values(), _OTHER_UNITS]), text) for text in texts)


def without_unit(heading: str) -> str:
    """The heading without its brackets, and without a unit at its end."""
    text = _spelled(_BRACKET.sub(" ", heading)).replace(" | ", " ")
    every = "|".join([*_SPELLINGS.values(), _ANGLES, _OTHER_UNITS])
    return re.sub(rf" (?:in )?(?:{every})(?: (?:{_NO_UNIT}))*$", "", text)


def mentioned(remark: str) -> Unit | None:
    """Feet or kilometres, if a free text names them other than in a length such as "200 ft", or after "from"."""
    text = re.sub(r"\b(nad|navd|ngvd|epsg|zone|fips) \d+", r"\1", _spelled(remark[:1000]))
    for unit in (SURVEY_FOOT, FOOT, KILOMETRE):
        if _find(rf"(?<!\d )(?<!from )(?:{_SPELLINGS[unit]})", re.sub(r"\b([a-z]+)\d+\b", r"\1", text)):
            return unit
    return None


def _unit(where: str, written: str, text: str) -> Unit | None:
    """The one unit in the `_spelled` text. Refuses angles, depths, and the lengths that are not converted."""
    if _find(_ANGLES, text):
        raise InputError(
            f"{where}: {excerpt(written)} is an angle, not in metres; project the stations to metres, such as UTM"
        )
    if other := _find(f"{_OTHER_UNITS}|{_SCALED}", text):
        raise InputError(f"{where}: {excerpt(written)} has the unknown unit {excerpt(other[0])}; {_REMEDY}")
    if _find(_DOWNWARDS, text):
        raise InputError(f"{where}: {excerpt(written)} counts downwards, but z points up; give elevations")
    found = []
    for unit, pattern in _SPELLINGS.items():
        text, count = re.subn(rf"\b(?:{pattern})\b", "", text)
        if count:
            found.append(unit)
    if len(found) > 1:
        raise InputError(f"{where}: {excerpt(written)} names both {found[0].name} and {found[1].name}; {_REMEDY}")
    return found[0] if found else None


def _find(pattern: str, text: str) -> re.Match[str] | None:
    return re.search(rf"\b(?:{pattern})\b", text)


def _spelled(text: str) -> str:
    """`Elev_ftUS (a.s.l.)` as `elev ft us | asl`."""
    text = re.sub(r"[°º]", " deg ", text)
    text = re.sub(r"(?<=[(\[])['′](?=[)\]])", "ft", text)
    text = re.sub(r"(?<![^\W_])([A-Za-z])\.(?=[A-Za-z](?![^\W_]))", r"\1", text)
    text = re.sub(r"(?<=[a-z])(?=[A-Z])(?!(?<=\bk)M)", " ", text).casefold()
    parts = (" ".join(re.findall(r"[^\W_]+", part)) for part in re.split(r"[()\[\]{},;]", text))
    first, *others = parts
    return " | ".join([_GLUED.sub(r"\1 ", first), *filter(None, others)]).strip()
