"""Nested values, UUIDs and instants, on their way to and from Python and Arrow."""

import datetime as dt
from decimal import Decimal
from uuid import UUID
from zoneinfo import ZoneInfo

import ballparkdb
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

ID = UUID("f0000000-0000-0000-0000-000000000001")
NOON = dt.datetime(2024, 7, 1, 12, tzinfo=dt.timezone.utc)


@pytest.fixture
def db():
    with ballparkdb.connect() as connection:
        yield connection


@pytest.mark.parametrize(
    "value",
    [
        ID,
        [],
        {},
        [1, None, 2**100],
        [[Decimal("1.25")], [], None, [Decimal("10.50")]],
        {"a": "x\0y", "b": [ID], "c": {"d": dt.date(2024, 1, 31)}},
        [{"a": None}, {"a": b"\1"}],
        {1: "a", 2: None},
        {"key": [[1], [2]], "value": ["a", "b"]},
    ],
)
def test_a_parameter_comes_back_as_it_went(db, value):
    assert db.sql("SELECT ?", [value]).scalar() == value


def test_decisions_and_lists_of_quantiles_have_ends_of_their_own_type(db):
    db.sql("CREATE TABLE t AS SELECT range * 7919 % 1000 AS x FROM range(400000)")
    cells = "AVG(x) > 100, AVG(x) > 499.5, quantile_cont(x, [0.5, 0.9])"
    sure, close, quantiles = db.sql(f"ESTIMATE {cells} FROM t SAMPLING random SEED 1")[0]
    assert (bool(sure), sure.low, sure.status) == (True, True, "met")
    assert (close.low, close.high, close.status) == (False, True, "wide")
    assert quantiles.value in quantiles
    assert [quantiles.value[0], 0] not in quantiles


def test_every_estimated_column_reaches_arrow_with_its_ends(db):
    table = db.sql("ESTIMATE AVG(range) > 1 AS a, quantile_disc(range, [0.5]) AS q FROM range(5)")
    with pytest.warns(Warning, match="not_sampled"):
        (row,) = table.to_arrow().to_pylist()
    assert row == {"a": True, "a_low": True, "a_high": True, "q": [2], "q_low": [2], "q_high": [2]}


def test_a_bad_parameter_is_refused(db):
    endless = []
    endless.append(endless)
    for value, message in [
        ([1, "a"], "one type"),
        ({None: 1}, "NULL"),
        ({"a": 1, "A": 2}, "name of its own"),
        (endless, "64 levels"),
    ]:
        with pytest.raises(ballparkdb.Error, match=message):
            db.sql("SELECT ?", [value])


def test_rows_and_frames_have_what_duckdb_gives(db):
    result = db.sql(f"""SELECT (1, 'a') AS r, MAP {{'k': 1}} AS m, '{ID}'::UUID AS u,
                        '{{"a": 1}}'::JSON AS j, [1] AS l""")
    assert result.fetchone() == ((1, "a"), {"k": 1}, ID, '{"a": 1}', [1])
    assert tuple(result.df().iloc[0])[:4] == result[0][:4]
    assert result.to_arrow().to_pylist() == [
        {
            "r": {"element1": 1, "element2": "a"},
            "m": [("k", 1)],
            "u": str(ID),
            "j": '{"a": 1}',
            "l": [1],
        }
    ]
    assert result.pl()["l"].to_list() == [[1]]


COLUMNS = [
    ([[1, None], None, [], [4]], pa.list_(pa.int8())),
    ([["a"], None, ["b", None], []], pa.large_list(pa.dictionary(pa.int32(), pa.string()))),
    ([[1.0, 2.0], [3.0, None], [5.0, 6.0], [7.0, 8.0]], pa.list_(pa.float32(), 2)),
    (
        [{"a": 1, "b": ["x"]}, None, {"a": None, "b": None}, {"a": 4, "b": []}],
        pa.struct({"a": pa.int64(), "b": pa.list_(pa.string())}),
    ),
    ([{"n": None}, None, {"n": None}, None], pa.struct({"n": pa.null()})),
    (
        [[("a", [1])], None, [], [("b", None), ("c", [2, 3])]],
        pa.map_(pa.string(), pa.list_(pa.int64())),
    ),
]


@pytest.mark.parametrize(("values", "ty"), COLUMNS)
def test_arrow_and_parquet_columns_go_in_and_out(db, tmp_path, values, ty):
    table = pa.table({"c": pa.array(values * 3000, ty)}).slice(1)
    expected = table.to_pylist()
    db.load("t", table)
    assert db.sql("FROM t").to_arrow().to_pylist() == expected
    pq.write_table(table, tmp_path / "in.parquet", row_group_size=5000)
    db.sql(f"COPY (FROM '{tmp_path}/in.parquet') TO '{tmp_path}/out.parquet'")
    assert pq.read_table(tmp_path / "out.parquet").to_pylist() == expected


@pytest.mark.parametrize("library", [pd, pl])
def test_a_frame_keeps_its_lists_and_dicts(db, library):
    db.load("t", library.DataFrame({"l": [["a"], []], "s": [{"a": 1}, None], "e": [[], []]}))
    assert list(db.sql("FROM t")) == [(["a"], {"a": 1}, []), ([], None, [])]


def test_extension_types_become_uuid_and_json(db):
    ids = pa.array([ID.bytes, None], pa.uuid())
    db.load("t", pa.table({"u": ids, "j": pa.array(["[1]", None], pa.json_())}))
    assert [column.type for column in db.sql("FROM t").columns] == ["UUID", "JSON"]
    assert list(db.sql("FROM t")) == [(ID, "[1]"), (None, None)]
    with pytest.raises(ballparkdb.DataError, match="not a valid JSON"):
        db.load("u", pa.table({"j": pa.array(["[1"], pa.json_())}))


def test_an_instant_is_naive_until_a_zone_is_set(db):
    db.load("t", pa.table({"i": pa.array([NOON], pa.timestamp("ms", "Asia/Tokyo"))}))
    query = "SELECT i, $noon AS given, [$noon] AS listed FROM t"
    naive = NOON.replace(tzinfo=None)
    result = db.sql(query, {"noon": NOON})
    assert result[0] == (naive, naive, [naive])
    assert result.to_arrow().schema.types[:2] == [pa.timestamp("us")] * 2

    db.sql("SET TimeZone = 'Europe/Paris'")
    result = db.sql(query, {"noon": NOON})
    stored, given, [listed] = result[0]
    assert stored == given == listed == NOON
    assert {one.tzinfo for one in (stored, given, listed)} == {ZoneInfo("Europe/Paris")}
    assert result.to_arrow().schema.types[:2] == [pa.timestamp("us", "Europe/Paris")] * 2
    assert db.execute("FROM t").description[0][1] == ballparkdb.DATETIME
