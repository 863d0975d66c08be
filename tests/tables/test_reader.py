import contextlib
import io
from datetime import date, datetime, timedelta

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from skm_infer.errors import InputError
from skm_infer.formats.tables import cells, workbook
from skm_infer.formats.tables.options import TableOptions
from skm_infer.formats.tables.reader import read_table
from skm_infer.formats.tables.roles import Wanted
from skm_infer.formats.tables.writer import original_cell, safe_cell, write_csv

CLEAN = [[0, 1200, 1.5], [1, None, -2.25], [14, 7, 1234.5]]
FORMS = {
    "clean": "time,A,B\n0,1200,1.5\n1,NA,-2.25\n14,7,1234.5\n",
    "semicolons": "time;A;B\n0;1.200;1,5\n1;;-2,25\n14;7;1.234,5\n",
    "tabs": "time\tA\tB\t\n0\t1\u202f200\t1,5\t\n1\t\t−2,25\t\n14\t7\t1234,5\t\n\t\t\t\n",
    "blanks": "Counts, by day\ntime  A    B\n0  1200  1.5 # first\n1  NA -2.25\n14 7 1234.5",
    "savetxt": "# time A B\n0.0e+00 1.2e+03 1.5e+00\n1e0 nan -2.25\n14 7 1234.5\n",
    "commented header": "Flu\n# time,A,B\n0,1200,1.5\n1,NA,-2.25\n14,7,1234.5\n",
    "thousands": 'time,A,B\n0,"1,200",1.5\n1,#N/A,-2.25\n14,7,"1,234.5"\n',
    "title": 'Time series of A and B\n"Flu" data\nDate:,2020-01-01\n\ntime,A,B\nd,n,mg/l\n'
    "0,1200,1.5\n# it's a \"gap\n\n1,,-2.25\n#2,5,5\n14,7,1234.5\nTotal,1207,1233.75\nSource: us\n",
    "case and order": " b , TIME (h), a\n1234.5,14,7\n 1.5 ,0,1200\n-2.25,1,n/a\n",
    "write.csv": '"","age","A","B"\n"1",0,1200,1.5\n"2",1,NA,-2.25\n"3",14,7,1234.5\n',
    "write.table": '"age" "A" "B"\n"1" 0 1200 1.5\n"4" 1 NA -2.25\n"9" 14 7 1234.5\n',
    "bare row names": "time,A,B\n1,0,1200,1.5\n2,1,NA,-2.25\n3,14,7,1234.5\n",
    "pandas": ",age,A,B\n0,0,1200,1.5\n1,1,,-2.25\n2,14,7,1234.5\n",
    "unnamed time": ",A,B\n0,1200,1.5\n1,,-2.25\n14,7,1234.5\n",
    "excel's hint": "sep=;\ntime;A;B\n0;1200;1.5\n1;;-2.25\n14;7;1234.5\n",
    "markdown": "|t|A|B|\n|--|--|--|\n| 0 | 1200 | 1.5 |\n| 1 | | -2.25 |\n| 14 | 7 | 1234.5 |",
    "notes": 'time,A,B,note\n0,1200,1.5,"wet,\nwindy"\n1,,-2.25,5" of rain\n14,7,1234.5\n',
    "stacked": "time,A,B\nd,n,mg\n0,1200,1.5\ntime,A,B\n1,NA,-2.25\n14,7,1234.5\n",
    "long": "t,variable,value\n14,B,1234.5\n0,a,1200\n0,B,1.5\n1,B,-2.25\n14,A,7\n0,C,x\n",
    "long, any names": "age,what,n\n0,A,1200\n14,A,7\n0,B,1.5\n1,B,-2.25\n14,B,1234.5\n",
}


def read(data, names=("A", "B"), **options):
    return read_table(data, Wanted(tuple(names)), TableOptions(**options))


def rows(table):
    return [
        [time, *(None if np.isnan(value) else value for value in values)]
        for series in table.series
        for time, values in zip(series.times.tolist(), series.values.tolist(), strict=True)
    ]


def book(**sheets):
    result = openpyxl.Workbook()
    for title, content in sheets.items():
        sheet = result.create_sheet(title)
        for row in content:
            sheet.append(row)
    result.save(stream := io.BytesIO())
    return stream.getvalue()


@pytest.mark.parametrize("form", FORMS)
def test_each_saved_form_gives_the_clean_numbers(saved, form):
    assert rows(read(saved(FORMS[form]))) == CLEAN


def test_a_clean_table_needs_no_remark_and_an_untidy_one_gets_them(saved):
    assert read(saved(FORMS["clean"])).notes == cells.Notes()
    said = " ".join(read(saved(FORMS["title"])).notes.warnings)
    assert all(lines in said for lines in ("lines 1, 2, 3 ", "line 6 ", "line 11 ", "lines 13, 14"))
    assert "columns not used: 'note'" in read(saved(FORMS["notes"])).notes.assumed
    assert "variables not used: 'C'" in read(saved(FORMS["long"])).notes.assumed


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("time,A\n0,1\n\n1,1O\n", "line 4, column 'A': '1O' is not a number"),
        ("time,A\n0,inf\n", "line 2, column 'A'"),
        ("time,A\n0,1e999\n", "line 2, column 'A'"),
        ("time,A\n0,<LOD\n", "as in <20"),
        ("time,A\n0,1\n<1,2\n2,3\n", "line 3, column 'time'"),
        ("time,A\n0,1\n,2\n", "line 3, column 'time': the time is missing"),
        ("time,A\n0,1\nx,2\n2,3\n", "line 3, column 'time'"),
        ("time,A\n0,1\n1,oops\n", "line 3, column 'A'"),
        ("time,A\n0,1\n1,1,234\n", "line 3: the cell '234' has no heading"),
        ("time,A\n1,12,5\n2,9,5\n", "has no heading"),
        ("time,A,\n0,1,\n1,1,234\n", "line 3: the cell '234' has no heading"),
        ("time A B\n0 1 2\n1 2\n", "line 3: this row has 2 cells"),
        ("time;A\n0;1,5\n1;2.5\n2;3,5\n", "line 3, column 'A'"),
        ('time,A,n\n0,1,"a\n1,2,b\n', "line 2: a quotation mark"),
        ('time,A,n\n0,1,"\n1,2,b\n2,3,"\n', "line 2: a quotation mark"),
        ("time,A,A\n0,1,2\n", "more than one column could be 'A'"),
        ("time,Aa\n0,1\n", "no column 'A', which the model observes\nDid you mean 'Aa'"),
        ("A\n1\n", "no time column"),
        ("0,1\n1,2\n", "no row names the columns"),
        ("time,A\n", "no rows"),
        ("", "no table"),
        ("<!DOCTYPE html><html>", "web page"),
        ("time,A\n12:30,1\n", "could be hours and minutes"),
        ("date,A\n2020-02-28,1\n2020-02-30,1\n", "line 3, column 'date'"),
        ("date,A\n13/01/2020,1\n01/14/2020,1\n", "same order"),
        ("year,month,A\n2019,12,1\n2020,1,2\n2020,2,2\n", "--time-column"),
        ("experiment,time,A\na,0,1\n,1,2\n", "line 3, column 'experiment'"),
        ("time,A\n0,1\ntime,A\n0,2\n", "a second table begins on line 3"),
        (b"PK\x03\x04broken", "damaged"),
    ],
)
def test_faults_are_placed(saved, refusal, content, words):
    assert words in refusal(read, saved(content), "A")


@pytest.mark.parametrize(
    ("content", "flag", "readings"),
    [
        ('time,A\n0,"1,234"\n', "decimal", {"point": [0, 1234], "comma": [0, 1.234]}),
        ("time\tA\n0\t1,234\n", "decimal", {"point": [0, 1234], "comma": [0, 1.234]}),
        ("time;A\n0;950\n1;1.234\n", "decimal", {"point": [1, 1.234], "comma": [1, 1234]}),
        ("time;A\n0;950\n1;1,234\n", "decimal", {"point": [1, 1234], "comma": [1, 1.234]}),
        ("date,A\n03/04/2020,1\n04/04/2020,2\n", "date_order", {"dmy": [1, 2], "mdy": [31, 2]}),
        ("date,A\n20-03-13,1\n20-03-14,2\n", "date_order", {"ymd": [1, 2], "dmy": [365, 2]}),
        ("t,name,raw,net\n0,A,5,4\n", "value_column", {"raw": [0, 5], "net": [0, 4]}),
        (book(x=[["t", "A"], [0, 1]], y=[["t", "A"], [0, 2]]), "sheet", {"x": [0, 1], 3: [0, 2]}),
    ],
    ids=lambda value: "book" if isinstance(value, bytes) else None,
)
def test_an_ambiguity_names_the_flag_that_settles_it(saved, refusal, content, flag, readings):
    path = saved(content)
    assert "--" + flag.replace("_", "-") in refusal(read, path, "A")
    for choice, last_row in readings.items():
        assert rows(read(path, "A", **{flag: choice}))[-1] == last_row


def test_semicolons_imply_decimal_commas_and_say_so(saved):
    table = read(saved("time;A\n0;100\n1;102,966\n2;96,761\n"), "A")
    assert rows(table) == [[0, 100], [1, 102.966], [2, 96.761]]
    assert "--decimal" in table.notes.assumed[0]


@pytest.mark.parametrize(
    "spelling",
    [
        *("%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d/%m/%y", "%m/%d/%y"),
        *("%d %b %Y", "%d-%b-%y", "%B %d, %Y", "%a, %d %B %Y", "%dth of %B %Y", "%Y%m%d"),
        *("%d%b%Y", "%Y-%m-%dT%H:%M:%SZ", "%m/%d/%Y %I:%M %p", "%G-W%V-%u", "%Y年%m月%d日"),
    ],
)
@pytest.mark.parametrize("first", [datetime(2020, 2, 25), datetime(1968, 12, 30)])
def test_dates_count_in_days_from_the_first(saved, spelling, first):
    body = [f"{first + timedelta(day):{spelling}}\t{day}" for day in (5, 0, 1, 20)]
    table = read(saved("\n".join(["when\tA", *body])), "A")
    assert rows(table) == [[0, 0], [1, 1], [5, 5], [20, 20]]
    assert table.first_date[2:] == f"{first:%y-%m-%d}"


@pytest.mark.parametrize(
    ("content", "label", "times"),
    [
        ("date,A,day\n2020-01-31,1,1\n2020-02-02,1,3\n", "day", [1, 3]),
        ("date,day,A\n2020-01-31,Fri,1\n2020-02-02,Sun,1\n", "date", [0, 2]),
        ("date,time,A\n2020-01-31,18:00,1\n2020-02-01,06:00,1\n", "date", [0, 0.5]),
        ("date,A\n43861,1\n43863,1\n", "date", [0, 2]),
        ("month,A\n2020-01,1\n2020-03,1\n", "month", [0, 60]),
        ("year,week,A\n2020,1,1\n2020,2,1\n", "week", [1, 2]),
        ("t,A\n2020-03-29T00:00+01:00,1\n2020-03-29T13:00+02:00,1\n", "t", [0, 0.5]),
        ("experiment,age,A\n1,2,1\n1,5,1\n", "age", [2, 5]),
    ],
)
def test_the_time_column(saved, content, label, times):
    table = read(saved(content), "A")
    assert (table.time_label, table.series[0].times.tolist()) == (label, times)


def test_an_exact_match_wins(saved):
    assert rows(read(saved("time,a,A\n0,1,2\n"), ["A", "a"])) == [[0, 2, 1]]
    assert rows(read(saved("t,name,value\n0,a,1\n0,A,2\n0,A (sd),3\n"), "A")) == [[0, 2]]
    assert rows(read(saved("T,t\n7,0\n"), "T")) == [[0, 7]]
    assert rows(read(saved("t,time\n7,0\n"), "T")) == [[0, 7]]


def test_experiments_are_sorted_by_name(saved):
    path = saved("plate,dose,time,A\np10,1,0,1\np2,2,0,2\np2,1,0,3\n")
    for group_by in ("plate, DOSE", ["plate", "dose"], ["plate,dose"]):
        names = [series.name for series in read(path, "A", group_by=group_by).series]
        assert names == ["p2, 1", "p2, 2", "p10, 1"]


def test_replicates_point_to_a_column_that_separates_them(saved):
    table = read(saved("run,time,A,sd\n1,0,5,1.1\n1,1,6,1.2\n2,0,4,1.3\n2,1,8,1.4\n"), "A")
    assert rows(table) == [[0, 4], [0, 5], [1, 6], [1, 8]]
    assert table.notes.warnings[0].endswith("--group-by run")


def test_long_replicates_are_paired_by_their_label(saved):
    content = "t,well,variable,value\n0,x,A,1\n0,y,B,4\n0,y,A,2\n0,x,B,3\n"
    assert rows(read(saved(content))) == [[0, 1, 3], [0, 2, 4]]


def test_a_workbook(saved, refusal):
    first = date(2020, 1, 1)
    data = [[None, first + timedelta(time), a, b] for time, a, b in CLEAN]
    content = book(about=[["Notes"]], flu=[["A title"], [], [None, "Date", "A", "B"], *data])
    assert rows(read(saved(content, "data.xlsx"))) == CLEAN
    assert "Did you mean 'flu'" in refusal(read, saved(content), sheet="flue")
    unsaved = book(flu=[["time", "A"], [0, 1], [1, "=B2+1"]])
    assert "line 3, column 'A': '=B2+1'" in refusal(read, saved(unsaved), "A")


def test_mappings_and_frames(refusal):
    columns = dict(zip(["time", "A", "B"], map(list, zip(*CLEAN, strict=True)), strict=True))
    assert rows(read(columns)) == CLEAN
    dates = np.datetime64("2020-01-01", "ns") + np.array(columns["time"], "timedelta64[D]")
    masked = np.ma.masked_equal([1200, -1, 7], -1)
    assert rows(read({**columns, "time": dates, "A": masked})) == CLEAN
    assert "differ in length" in refusal(read, {**columns, "A": [1]})
    assert "cannot be a list" in refusal(read, CLEAN)
    frame = pytest.importorskip("pandas").DataFrame(columns)
    for each in (frame, frame.convert_dtypes(), frame.set_index("time"), frame.to_records()):
        assert rows(read(each)) == CLEAN
    assert rows(read(frame.drop(columns="time").set_index(dates)[::-1])) == CLEAN


def test_tables_past_a_limit_are_refused(saved, refusal, monkeypatch):
    assert "500,000 rows" in refusal(read, saved("time,A\n" + "0,1\n" * 600_000))
    assert "2,000 columns" in refusal(read, saved("time,A,B" + ",x" * 100_000 + "\n0,1,2\n"))
    monkeypatch.setattr(workbook, "MAX_WORKBOOK_BYTES", 1000)
    assert "unzipped" in refusal(read, saved(book(x=[["time", "A"]])))


numbers = st.floats(allow_nan=False, allow_infinity=False) | st.integers(-9999, 9999).map(float)
tables = st.lists(st.tuples(numbers, numbers, st.none() | numbers), min_size=1, max_size=6)


@given(
    tables,
    st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", "|."]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["", "Données, 2020; brutes\r\n\r\n", "# a, b\r\n"]),
    st.randoms(),
)
def test_any_numbers_survive_any_saved_form(saved, table, marks, encoding, title, random):
    separator, decimal = marks
    lines = [
        separator.join("NA" if x is None else repr(x).replace(".", decimal) for x in row)
        for row in random.sample(table, len(table))
    ]
    content = title + "\r\n".join([separator.join(["time", "A", "B"]), *lines])
    clean = dict(zip(["time", "A", "B"], zip(*table, strict=True), strict=True))
    assert rows(read(saved(content.encode(encoding)))) == rows(read(clean))


names = st.text("=+-@'\"#,;|\t x1", min_size=1, max_size=6).filter(lambda n: n == n.strip())


@given(st.lists(names, min_size=2, max_size=2, unique=True), tables)
@settings(max_examples=200)
def test_what_is_written_reads_back(saved, header, table):
    write_csv(stream := io.StringIO(), ["time", *header], table)
    assert sorted(map(str, rows(read(saved(stream.getvalue()), header)))) == sorted(
        str(list(row)) for row in table
    )


@given(st.text("=+-@'\t\r a1") | st.text())
def test_text_never_opens_like_a_formula(text):
    assert not safe_cell(text).lstrip(" ").startswith(tuple("=+-@"))
    assert original_cell(safe_cell(text)) == text


def test_the_writer_guards_text_and_not_numbers():
    write_csv(stream := io.StringIO(), ["=1+1", "b"], [["-x", -1.0], [np.nan, np.float64(0.1)]])
    assert stream.getvalue() == "'=1+1,b\n'-x,-1\nNA,0.1\n"


pieces = ["time", "A", "date", "experiment", "value", "Total", "NA", "1", "2.5", "1/2/20", "9:30"]


@given(st.lists(st.sampled_from([*pieces, *',,,;\t \n\n\n"#']), max_size=25), st.booleans())
@settings(max_examples=300)
def test_any_text_is_read_or_refused(saved, parts, headed):
    with contextlib.suppress(InputError):
        table = read(saved("time,A\n" * headed + "".join(parts)), "A")
        assert all(np.all(np.diff(series.times) >= 0) for series in table.series)


@pytest.mark.parametrize(
    ("label", "page"),
    [
        ("Контроль", "cp1251"),
        ("对照", "gbk"),
        ("テスト", "cp932"),
        ("대조군", "cp949"),
        ("Łódź", "cp1250"),
    ],
)
def test_labels_that_a_guessed_code_page_may_garble_get_a_warning(saved, label, page):
    path = saved(f"experiment,time,A,B\n{label},0,1,2\nx,0,3,4\n".encode(page))
    (warning,) = read(path).notes.warnings
    assert "may be garbled" in warning and page in warning
    table = read(path, encoding=page)
    assert not table.notes.warnings and label in [series.name for series in table.series]


@pytest.mark.parametrize(
    ("label", "name", "page"),
    [("São João 5 °C", "A", "cp1252"), ("Größe", "A", "cp1252"), ("Контроль", "тля", "cp1251")],
)
def test_labels_in_a_code_page_that_is_borne_out_get_none(saved, label, name, page):
    table = read(saved(f"experiment,time,{name}\n{label},0,1\n".encode(page)), [name])
    assert not table.notes.warnings and table.series[0].name == label
