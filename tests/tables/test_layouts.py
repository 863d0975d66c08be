"""Durations, a column for each experiment, and dates across the columns."""

import io
from datetime import date, datetime, time, timedelta

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH

from skm_infer.formats.tables.options import TableOptions
from skm_infer.formats.tables.reader import read_table
from skm_infer.formats.tables.roles import Wanted
from skm_infer.jobs import copies


def read(data, names="y", inputs="", **options):
    wanted = Wanted(tuple(names.split()), inputs=tuple(inputs.split()))
    return read_table(data, wanted, TableOptions(**options))


def found(table):
    """Each experiment's rows, with -1 for a missing value."""
    rows = {s.name: np.c_[s.times, s.values] for s in table.series}
    return {name: np.nan_to_num(values, nan=-1).tolist() for name, values in rows.items()}


def times(table):
    return table.series[0].times.tolist()


def book(rows, epoch=WINDOWS_EPOCH, first_format=None):
    result = openpyxl.Workbook()
    result.epoch = epoch
    for row in rows:
        result.active.append(row)
    for cell in result.active["A"][1:] if first_format else ():
        cell.number_format = first_format
    result.save(stream := io.BytesIO())
    return stream.getvalue()


@pytest.mark.parametrize(
    ("heading", "cells", "expected"),
    [
        ("time (min)", "0;0:10:00;25:00:30", [0, 10, 1500.5]),
        ("Time [h]", "-0:30:00;00:00:00;1 day, 1:30:00", [-0.5, 0, 25.5]),
        ("t_s", "-1 days +23:59:59;0:00:00,5;0 days 00:01:00", [-1, 0.5, 60]),
        ("hours", "0 days;1 days;2 days", [0, 24, 48]),
        ("time (h:mm)", "0:00;0:30;26:15", [0, 0.5, 26.25]),
        ("time (mm:ss)", "0:00;0:30;26:15", [0, 0.5, 26.25]),
        ("time", "0:00:00;6:00:00;36:00:00", [0, 0.25, 1.5]),
    ],
)
def test_durations_are_in_the_heading_s_unit(saved, heading, cells, expected):
    table = read(saved(f"{heading}\ty\n" + "".join(f"{c}\t1\n" for c in cells.split(";"))))
    assert times(table) == expected and not table.notes.warnings
    assert ("are read in days" in table.notes.assumed[-1]) == (heading == "time")


@pytest.mark.parametrize("epoch", [WINDOWS_EPOCH, MAC_EPOCH])
@pytest.mark.parametrize("shown", ["[h]:mm:ss", "h:mm", "mm:ss.0"])
def test_a_workbook_s_durations(saved, epoch, shown):
    rows = [["time (min)", "y"], *([minutes / 1440, 1] for minutes in (0, 10, 1440, 1500))]
    assert times(read(saved(book(rows, epoch, shown)))) == [0, 10, 1440, 1500]


def test_times_of_day_and_serial_dates_in_a_workbook(saved):
    assert times(read(saved(book([["t (h)", "y"], [time(0, 30), 1], [time(2), 1]])))) == [0.5, 2]
    rows = [["date", "y"], [43861, 1], [43862, 1]]
    assert read(saved(book(rows))).first_date == "2020-01-31"
    assert read(saved(book(rows, MAC_EPOCH))).first_date == "2024-02-01"
    clock = [["time", "y"], [datetime(2020, 1, 1, 18), 1], [datetime(2020, 1, 2, 6), 1]]
    assert read(saved(book(clock, first_format="h:mm"))).first_date == "2020-01-01T18:00:00"


def test_a_clock_is_not_taken_for_the_time_elapsed(saved, refusal):
    assert "--time-column" in refusal(read, saved("day,time,y\n1,18:00:00,1\n2,06:00:00,1\n"))
    table = read(saved("time,y\n22:00:00,1\n23:30:00,1\n01:00:00,1\n"))
    assert "passes midnight" in table.notes.warnings[0]
    assert "line 3" in refusal(read, saved("time,y\n0:10:00,1\n20,1\n0:30:00,1\n"))
    dated = "date,time (h),y\n2020-01-01,0:00:00,1\n2020-01-02,25:00:00,1\n"
    assert times(read(saved(dated))) == [0, 25]


spans = st.timedeltas(timedelta(-9), timedelta(999))


@given(st.lists(spans, min_size=1, max_size=5, unique=True).map(sorted), st.booleans())
def test_timedeltas_read_alike_from_memory_and_from_a_run_s_copy(saved, durations, as_array):
    column = np.array(durations, "timedelta64[ns]") if as_array else durations
    data = {"time (min)": column, "y": [1] * len(durations), "wait [s]": column}
    expected = [[d.total_seconds() / 60, 1, d.total_seconds()] for d in durations]
    for source in (data, saved(copies.of_data(data, TableOptions())["data.csv"])):
        np.testing.assert_allclose(found(read(source, inputs="wait"))[""], expected, atol=1e-9)


def test_wide_is_suggested_and_reads_a_column_as_an_experiment(saved, refusal):
    path = saved(",time,c10,c2,note,u\na,1,62,58,x,5\nb,2,35,,w,6\n")
    assert "give --wide" in refusal(read, path)
    assert found(read(path, inputs="u", wide=True)) == {
        "c2": [[1, 58, 5], [2, -1, 6]],
        "c10": [[1, 62, 5], [2, 35, 6]],
    }
    assert "observes y, z" in refusal(read, path, "y z", wide=True)
    assert "--wide" not in refusal(read, path, "y z") + refusal(read, path, inputs="v", wide=True)
    assert "line 3, column 'b'" in refusal(read, saved("t,a,b\n0,1,2\n1,1,2x\n"), wide=True)


def test_wide_headings(saved):
    assert list(found(read(saved("time,1,2\n0,5,6\n1,7,8\n"), wide=True))) == ["1", "2"]
    assert len(read(saved("time,y,y\n0,5,6\n"), wide=True).series) == 2
    grouped = read(saved("experiment,t,a,b\nx,0,1,2\nz,0,3,4\n"), wide=True)
    assert list(found(grouped)) == ["x, a", "x, b", "z, a", "z, b"]
    assert "'Mean'" in read(saved("t,a,b,Mean\n0,1,3,2\n"), wide=True).notes.warnings[0]


def test_dates_across_with_a_row_for_each_experiment(saved, refusal):
    content = "State,Country,Lat,3/1/20,3/2/20,3/3/20,3/4/20\n,A,46.8,2,4,5,9\n,B,47.5,1,,3,4\n"
    table = read(saved(content))
    assert found(table) == {
        "A": [[0, 2], [1, 4], [2, 5], [3, 9]],
        "B": [[0, 1], [1, -1], [2, 3], [3, 4]],
    }
    assert table.first_date == "2020-03-01" and "month first" in table.notes.assumed[0]
    reversed_columns = "\n".join(",".join(row.split(",")[::-1]) for row in content.split())
    assert found(read(saved(reversed_columns))) == found(table)
    assert found(read(saved(content.replace("\n", "\n-,-,deg,n,n,n,n\n", 1)))) == found(table)
    assert times(read(saved(content), date_order="dmy")) == [0, 31, 60, 91]
    assert found(read(saved(content), inputs="Lat"))["B"][0] == [0, 1, 47.5]
    assert "line 3, column '3/3/20'" in refusal(read, saved(content.replace(",,3", ",,3?")))
    assert "--date-order" in refusal(
        read, saved(content.replace("3/", "1/").replace("1/1/20,1/4", "1/3/20,1/4"))
    )


def test_dates_across_with_a_row_for_each_variable(saved, refusal):
    first, second = date(2020, 3, 1), date(2020, 3, 8)
    rows = [["date", "unit", first, second], ["y", "people", 1, 2], ["z", "deaths", 3, 4]]
    assert found(read(saved(book(rows)), "y z")) == {"": [[0, 1, 3], [7, 2, 4]]}
    towns = "Cases\ntown,what,X2020.03.01,X2020.03.08\np,y,1,2\np,z,3,4\nq,z,5,6\nq,y,7,8\n"
    assert found(read(saved(towns), "y z"))["q"] == [[0, 7, 5], [7, 8, 6]]
    assert "no variable 'w'" in refusal(read, saved(towns.replace("what", "variable")), "w")


def test_dates_in_rows_and_titles_are_not_headings(saved):
    content = "Period,2020-01-01,2020-01-09\nday,from,to,y\n1,2020-01-01,2020-01-02,5\n"
    assert found(read(saved(content))) == {"": [[1, 5]]}
    runs = read(saved("time,2020-01-01,2020-01-09\n0,1,2\n"), wide=True)
    assert list(found(runs)) == ["2020-01-01", "2020-01-09"]


cells = st.none() | st.integers(0, 99999)


@given(
    st.integers(2, 5).flatmap(
        lambda n: st.lists(st.lists(cells, min_size=n, max_size=n), min_size=2, max_size=4)
    ),
    st.sampled_from(",;\t"),
    st.sampled_from(["%Y-%m-%d", "%d %b %Y", "%m/%d/%y", "%Y%m%d"]),
)
def test_long_wide_and_across_tables_agree(saved, values, separator, spelling):
    dates = [f"{date(2020, 2, 13) + timedelta(3 * i):{spelling}}" for i in range(len(values[0]))]
    series = {f"town {i}": [7, *row[1:]] for i, row in enumerate(values)}

    def table(*rows, **options):
        lines = (separator.join("" if x is None else str(x) for x in row) for row in rows)
        return found(read(saved("\n".join(lines)), **options))

    long = [(name, *pair) for name, row in series.items() for pair in zip(dates, row, strict=True)]
    expected = table(["experiment", "date", "y"], *long)
    assert table(["town", *dates], *([name, *row] for name, row in series.items())) == expected
    columns = zip(dates, *series.values(), strict=True)
    assert table(["date", *series], *columns, wide=True) == expected
