"""`Result.plot()`, checked through what it puts on the axes."""

import io
import math
import sys
from datetime import date

import ballparkdb
import matplotlib
import pytest
from ballparkdb import Column, Estimate, _plot
from matplotlib import pyplot

matplotlib.use("Agg")
pytestmark = pytest.mark.filterwarnings("ignore::ballparkdb.ResultWarning")


@pytest.fixture(scope="module")
def db():
    with ballparkdb.connect() as connection:
        connection.sql(
            """CREATE TABLE t AS SELECT DATE '2026-01-01' + (range % 7)::INTEGER AS day,
               IF(range % 2 = 0, '$a^^b$', '_c') AS kind, range % 7 * 10 + range % 101 AS x
               FROM range(2000000)"""
        )
        yield connection


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def rendered(axes):
    axes.figure.savefig(io.BytesIO(), format="png")
    return axes


def band(axes):
    return {y for path in axes.collections[0].get_paths() for _, y in path.vertices}


def test_a_time_gives_a_sorted_line_in_its_band(db):
    result = db.sql("ESTIMATE day, AVG(x) AS mean FROM t GROUP BY 1 ORDER BY 1 DESC SEED 1")
    axes = rendered(result.plot())
    rows = list(result)[::-1]
    assert all(mean.low < mean.high for _, mean in rows)
    assert list(axes.lines[0].get_xdata()) == [day for day, _ in rows]
    assert list(axes.lines[0].get_ydata()) == [mean.value for _, mean in rows]
    assert band(axes) == {end for _, mean in rows for end in (mean.low, mean.high)}
    assert (axes.get_xlabel(), axes.get_ylabel(), axes.get_legend()) == ("day", "mean", None)


def test_a_second_key_gives_series_whose_names_stay_text(db):
    result = db.sql('ESTIMATE kind, day, AVG(x) AS "$^^$" FROM t GROUP BY 1, 2 ORDER BY 1')
    axes = rendered(result.plot())
    assert [len(line.get_xdata()) for line in axes.lines] == [7, 7]
    assert [text.get_text() for text in axes.get_legend().get_texts()] == ["$a^^b$", "_c"]


def test_a_column_that_only_accompanies_the_key_does_not_divide_the_line(db):
    result = db.sql("ESTIMATE day, AVG(x), row_number() OVER (ORDER BY day) FROM t GROUP BY 1")
    assert [len(line.get_xdata()) for line in result.plot().lines] == [7]


def test_categories_give_bars_with_error_bars(db):
    result = db.sql("ESTIMATE kind, AVG(x) FROM t GROUP BY 1 ORDER BY 1 SEED 1")
    axes = rendered(result.plot())
    assert [label.get_text() for label in axes.get_xticklabels()] == ["$a^^b$", "_c"]
    assert [bar.get_height() for bar in axes.patches] == [mean.value for _, mean in result]
    ends = [y for segment in axes.collections[0].get_segments() for _, y in segment]
    assert ends == pytest.approx([end for _, mean in result for end in (mean.low, mean.high)])


def test_the_axes_and_the_columns_can_be_chosen(db):
    result = db.sql("ESTIMATE day, kind, COUNT(*) AS n, AVG(x) AS mean FROM t GROUP BY 1, 2")
    _, axes = pyplot.subplots()
    assert result.plot(ax=axes, x="kind", y="mean") is axes
    assert sorted(bar.get_height() for bar in axes.patches) == sorted(
        row[3].value for row in result
    )
    assert len({bar.get_x() for bar in axes.patches}) == 14


def test_an_exact_result_plots_its_last_number_and_skips_keys_without_a_place(db):
    rows = "VALUES (2.5, 7, 4), (NULL, 8, 5), (1.5, 9, 6)"
    line = rendered(db.sql(rows).plot()).lines[0]
    assert line.get_xydata().tolist() == [[1.5, 6], [2.5, 4]]
    assert not rendered(db.sql("SELECT day, x FROM t WHERE false").plot()).lines


def test_an_unknown_value_breaks_the_line_and_an_open_end_reaches_the_edge():
    columns = [
        Column(name="day", type="DATE", is_estimated=False),
        Column(name="n", type="BIGINT", is_estimated=True),
    ]
    cells = [
        Estimate(5, 4, None, "wide"),
        Estimate(6, 5, 7, "met"),
        Estimate(None, None, None, "unknown"),
        Estimate(3, 2, 4, "met"),
    ]
    rows = [(date(2026, 1, day), cell) for day, cell in enumerate(cells, 1)]
    axes = rendered(_plot.plot(columns, [*rows, ("infinity", cells[1])], None, None, None))
    assert [math.isnan(y) for y in axes.lines[0].get_ydata()] == [False, False, True, False]
    assert max(band(axes)) == axes.get_ylim()[1] > 7
    assert [y for _, y in axes.collections[1].get_segments()[0]] == [2, 4]


@pytest.mark.parametrize(
    ("sql", "options", "message"),
    [
        ("SELECT 'a' AS k, 1 AS n", {"y": "m"}, "no column 'm'"),
        ("SELECT 'a' AS k, 1 AS n", {"y": "k"}, "y needs numbers"),
        ("SELECT 'a', [1]", {}, "no column of numbers"),
        ("ESTIMATE COUNT(*) FROM t", {}, "no key"),
    ],
)
def test_a_result_that_cannot_be_plotted_says_why(db, sql, options, message):
    with pytest.raises(ballparkdb.ProgrammingError, match=message):
        db.sql(sql).plot(**options)
    assert not pyplot.get_fignums()


def test_a_missing_matplotlib_is_named(db, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        db.sql("SELECT 'a', 1").plot()
