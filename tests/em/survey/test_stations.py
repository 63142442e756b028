import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

import blockquad as bq

POSITIONS = np.array([[512345.25, 6123456.5, -12], [512400, 6123400.75, 3.5], [512455.5, 6123345, 0]])
NAMES = ("S-1", "007", "Süd")


def read(tmp_path, text, encoding="utf-8", **headings):
    (path := tmp_path / "stations.csv").write_bytes(text.encode(encoding))
    return bq.read_stations(path, **headings)


@settings(max_examples=150, deadline=None, derandomize=True)
@given(
    st.sampled_from([",", ";", "\t", " ", "|", "   ", ", "]),
    st.sampled_from(
        ["x y z name", "X Y Z Name", "EASTING NORTHING ELEVATION STATION", "x_m y_m z_m ID", "X(m) Y(m) Elev[m] Site"]
    ),
    st.permutations(range(5)),
    st.sampled_from(["", "Survey of May 2024\n\n", "# exported\n", "# ", "/ "]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.booleans(),
    st.booleans(),
)
def test_a_table_as_people_save_it(tmp_path_factory, separator, headings, order, above, end, encoding, comma, quoted):
    rows = [[*headings.split(), "remark"]]
    rows += [
        [*(f"{x:.2f}".replace(".", ".,"[comma]) for x in at), name, "ok"]
        for at, name in zip(POSITIONS, NAMES, strict=True)
    ]
    quoted |= comma and "," in separator
    lines = [separator.join(f'"{row[at]}"' if quoted else row[at] for at in order) for row in rows]
    found = read(tmp_path_factory.mktemp("table"), (above + "\n".join(lines) + "\n\n").replace("\n", end), encoding)
    assert np.array_equal(found.positions, POSITIONS) and found.names == NAMES and not found.notes


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("1.5 2 3\n4 5 6", None),
        ("1,5 2 3\n4 5 6", None),
        ("1.5,2,3\n4,5,6", None),
        ("1,5;2;3\n4;5;6", None),
        ("a,1.5,2,3\nb,4,5,6", ("a", "b")),
        (",x,y,z\n0,1.5,2,3\n1,4,5,6", None),
        ("sep=;\nx;y;z\n1,5;2;3\n;;\n4;5;6", None),
        ("x (m)  y (m)  z (m)\n1.5 2 3\n4 5 6", None),
        ("x,y,z\nm,m,m\n1.5,2,3\nx,y,z\n4,5,6", None),
        ("/ X Y Z\nLine 10\n1.5 2 3\nTie 20\n4 5 6", None),
        ("x and y of the sites\nx y z\n1.5 2 3\n4 5 6", None),
    ],
)
def test_other_layouts(tmp_path, text, names):
    found = read(tmp_path, text)
    assert found.positions.tolist() == [[1.5, 2, 3], [4, 5, 6]] and found.names == (names or (None, None))


SURVEY_FOOT = 0.304800609601219
METRES = {
    **dict.fromkeys(["m", "Meters", "metre"], 1),
    **dict.fromkeys(["ft", "FT", "Feet", "intl ft"], 0.3048),
    **dict.fromkeys(["ftUS", "usft", "US ft", "US survey feet", "Foot_US", "us-ft", "sft"], SURVEY_FOOT),
    **dict.fromkeys(["km", "Kilometres"], 1000),
    **{"cm": 0.01, "mm": 0.001, "yd": 0.9144, "inches": 0.0254, "miles": 1609.344},
}


@pytest.mark.parametrize("unit", METRES)
@pytest.mark.parametrize(
    "head",
    ["Easting ({0}),Northing ({0}),Elev ({0})", "x_{0},y_{0},z_{0}", "X [{0}] Y [{0}] Z [{0}]", "x,y,z\n{0},{0},{0}"],
)
def test_units_are_converted(tmp_path, head, unit):
    separator = "," if "," in head else " "
    found = read(tmp_path, head.format(unit) + "\n" + separator.join(["2100000.5", "730000", "-40"]))
    np.testing.assert_allclose(found.positions, METRES[unit] * np.array([[2100000.5, 730000, -40]]), rtol=1e-14)
    assert len(found.notes) == (0 if METRES[unit] == 1 else 3)


def test_each_column_has_its_own_unit(tmp_path):
    found = read(tmp_path, "x (km),y (m),Radar (ft)\n2,3,100", z="radar")
    np.testing.assert_allclose(found.positions, [[2000, 3, 30.48]], rtol=1e-14)


@pytest.mark.parametrize(
    "head",
    [
        "Easting (UTM 33N),Northing (UTM 33N),Elevation (m a.s.l.)",
        "X (NAD83),Y (NAD83),Z (NAVD88)",
        "x (local),y (local),RL (mAHD)",
        "x (Lambert),y (Lambert),z (masl)",
        "# Line spacing in km; coordinates in m\nx,y,z",
        "# Coordinates in metres, converted from feet\nx,y,z",
        "# Lines 2 km apart, flown at 200 ft\nx,y,z",
    ],
)
def test_a_datum_or_a_remark_is_no_unit(tmp_path, head):
    assert read(tmp_path, head + "\n1,2,3").positions.tolist() == [[1, 2, 3]]


def test_a_repeated_name_gets_a_warning(tmp_path):
    with pytest.warns(bq.AccuracyWarning, match="lines 2 and 4 have the same name 'a'"):
        assert len(read(tmp_path, "name,x,y\na,1,2\nb,3,4\na,5,6").positions) == 3


def test_chosen_headings(tmp_path):
    text = "fid,x,y,x_rx,y_rx,z,Radar (m)\n9,0,0,1,2,n/a,30"
    found = read(tmp_path, text, x="x_rx", y="Y_RX", z="radar", name="fid")
    assert found.positions.tolist() == [[1, 2, 30]] and found.names == ("9",)
    assert read(tmp_path, text, z=False).positions.shape == (1, 2)


def test_a_station_behind_a_comment_mark_gets_a_note(tmp_path):
    assert "skipped 1 station" in read(tmp_path, "name,x,y\n#1,2,3\nb,4,5").notes[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("x,y,z\n", "no stations"),
        ("x,y,z\n1,5,2,5,3", "line 2.*decimal comma"),
        ("x y z\n1 2 3\n4 5", "line 3.*2 of the 3"),
        ("x,y,z\n1,,3", "line 2: '' is not a number"),
        ("x,y,z\n1,NaN,3", "line 2: 'NaN' is no coordinate"),
        ("x;y\n512,345;6", "ambiguous"),
        ("x;y\n1;6.123.456,5", "separators between thousands"),
        ("x (deg),y (deg)\n1,2", "not in metres"),
        ("x (smoots),y (smoots)\n1,2", "unknown unit 'smoots'"),
        ("x_chains,y_chains\n1,2", "unknown unit 'chains'"),
        ("x (Clarke's foot),y (Clarke's foot)\n1,2", "unknown unit"),
        ("x (1000 ft),y (1000 ft)\n1,2", "unknown unit"),
        ("x,y\nells,ells\n1,2", "line 2.*nor a known unit"),
        ("x (ft),y\n1,2", "'y' has no unit"),
        ("x (m),y (m)\nft,ft\n1,2", "give it one unit"),
        ("x,y,z (mbsl)\n1,2,3", "counts downwards"),
        ("# Coordinates in US survey feet\nx,y\n1,2", "line 1: speaks of US survey feet"),
        ("x,y,units\n1,2,ft", "speaks of international feet"),
        ("x,easting,y\n1,2,3", "may each be x"),
        ("lon,lat,z\n1,2,3", "project the stations"),
        ("a,b,c\n1,2,3", "cannot tell"),
        ("1 10 20\n2 30 40\n3 50 60", "cannot tell"),
        ("7 1 2 3\n9 4 5 6", "cannot tell"),
        ("name,x,y\na,1,2\nTotal,1,2", "row of totals"),
    ],
)
def test_refusals(tmp_path, text, message):
    with pytest.raises(bq.InputError, match=message):
        read(tmp_path, text)
