"""Every way of saving one table gives the same numbers, or a message with line and cause."""

import random
import re
from datetime import datetime, timedelta

import numpy as np
import openpyxl
import pytest

from ofuctl.identify.job import read_samples
from ofuctl.identify.logs.table import LogOptions
from protocol.errors import InputError

ROWS = 40
_random = np.random.default_rng(0)
TIME = np.arange(ROWS) * 0.5
HEATER = _random.choice([0.0, 12.5, 100.0], ROWS)
TEMP = _random.uniform(-2500, 2500, ROWS).round(2)
NAMES = ("time", "heater", "temp")
# Midnight and the end of a month fall inside the log.
START = datetime(2024, 3, 31, 23, 59, 50)


def table(separator=",", header=NAMES, time=str, number=str, row=lambda k, cells: cells):
    rows = [
        row(k, [time(t), number(u), number(x)])
        for k, (t, u, x) in enumerate(zip(TIME, HEATER, TEMP, strict=True))
    ]
    head = [header] if isinstance(header, str) else [separator.join(header)] if header else []
    return "\n".join(head + [separator.join(cells) for cells in rows]) + "\n"


def comma(value):
    return str(value).replace(".", ",")


def stamp(form, start=START):
    return lambda t: (start + timedelta(seconds=t)).strftime(form)


def with_line(text, number, line):
    lines = text.split("\n")
    lines.insert(number - 1, line)
    return "\n".join(lines)


def with_cell(k, column, cell, **options):
    def change(index, cells):
        return [cell if (index, i) == (k, column) else old for i, old in enumerate(cells)]

    return table(row=change, **options)


def indexed(k, cells):
    return [str(k), *cells]


@pytest.fixture
def read(tmp_path):
    def read(content, states="temp", inputs="heater", **options):
        path = tmp_path / "log"
        if isinstance(content, openpyxl.Workbook):
            content.save(path)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_samples(path, LogOptions([states], [inputs], **options))

    return read


def assert_clean(samples, dt=0.5):
    np.testing.assert_array_equal(samples.x[:, 0], TEMP)
    np.testing.assert_array_equal(samples.u[:, 0], HEATER)
    assert (samples.dt, samples.gaps) == (dt, 0)


CLEAN = table()
UNITS = ("Time (s)", "Heater [%]", "TEMP (°C)")
FORMS = {
    "commas": CLEAN,
    "semicolons": table(";"),
    "tabs": table("\t"),
    "bars": table(" | "),
    "comma and space": table(", "),
    "one space": table(" "),
    "aligned": table(" ", time="{:8.2f}".format, number="{:12.2f}".format),
    "aligned with tabs": table("\t", row=lambda k, c: [c[0] + "\t" * (k % 2), *c[1:]]),
    "decimal commas, semicolons": table(";", time=comma, number=comma),
    "decimal commas, tabs": table("\t", time=comma, number=comma),
    "decimal commas, spaces": table("   ", time=comma, number=comma),
    "decimal commas, quoted": table(
        time=comma, number=comma, row=lambda k, c: [f'"{cell}"' for cell in c]
    ),
    "three decimals after commas": table(";", time=comma, number=lambda v: comma(f"{v:.3f}")),
    "thousands commas": table(number='"{:,.2f}"'.format),
    "thousands points": table(
        ";", time=comma, number=lambda v: f"{v:,.2f}".translate(str.maketrans(",.", ".,"))
    ),
    "thousands spaces": table(";", number=lambda v: comma(f"{v:_.2f}").replace("_", "\xa0")),
    "exponents": table(number="{:.18e}".format),
    "Fortran exponents": table(number=lambda v: f"{v:.8E}".replace("E", "D")),
    "typographic minus": table(number=lambda v: str(v).replace("-", "−")),
    "units in the cells": table(row=lambda k, c: [c[0] + " s", c[1] + "%", c[2] + " °C"]),
    "units in the header": table(header=UNITS),
    "units and spaces": table("  ", header=" ".join(UNITS)),
    "full-width brackets": table(header=("time（s）", "heater（%）", "temp（℃）")),
    "units after a slash": table(header=("t / s", "heater / %", "temp / K")),
    "units as suffixes": table(header=("time_s", "heater_pct", "temp_degC")),
    "row of units": with_line(CLEAN, 2, "s,%,°C"),
    "row of groups": "Clock,Signals,\n" + CLEAN,
    "quoted header": table(header=[f'"{name}"' for name in NAMES]),
    "single-quoted header": table(header=[f"'{name}'" for name in NAMES]),
    "quoted header, spaces": table(" ", header=['"Time (s)"', '"heater"', '"temp"']),
    "hash header": "# " + CLEAN,
    "hash and quotes": '#"time","heater","temp"\n' + table(header=None),
    "hash header, spaces": "# " + table(" "),
    "hash header, tabs": "#" + table("\t"),
    "hash header with commas over spaces": table(" ", header="# time, heater, temp"),
    "percent header": "% " + table(" "),
    "title": "Step test, rig 2; Monday\n\n" + CLEAN,
    "padded title": "Step test,,\n2024-03-31,,\n,,\n" + CLEAN,
    "title over spaces": "Rig 2 run 17 of 20\n" + table(" "),
    "details": "Rate,2\nGain,1,5\nSamples,40,40\n" + CLEAN,
    "table of details": "Run,Rate,Gain\n7,2,1\n\n" + CLEAN,
    "long preamble": "".join(f"key {k},{k}\n" for k in range(300)) + CLEAN,
    "sep line": "sep=;\n" + table(";"),
    "pandas index": table(header=("", *NAMES), row=indexed),
    "pandas index, tabs": table("\t", header=("", *NAMES), row=indexed),
    "pandas index twice": table(
        header=("", "Unnamed: 0", *NAMES), row=lambda k, c: indexed(k, indexed(k, c))
    ),
    "index without a header cell": table("  ", row=indexed),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators below the header only": table(";", row=lambda k, c: [*c, ""]),
    "trailing separator in the header only": table(header=(*NAMES, "")),
    "blank rows": CLEAN.replace("\n", "\n\n"),
    "rows of separators": with_line(CLEAN, 9, ",,") + ",,\n  \n",
    "comment": with_line(CLEAN, 9, "# door opened, 2 people"),
    "remarks": table(header=(*NAMES, "note"), row=lambda k, c: [*c, '"a, b\nc"'][: 3 + k % 2]),
    "remarks with numbers": table("\t", (*NAMES, "note"), row=lambda k, c: [*c, "step 10"]),
    "labels first": table(header=("rig", *NAMES), row=lambda k, c: ["A", *c]) + "Total,,5,6\n",
    "totals": CLEAN + "Total,1.5,2.5\n",
    "footer": CLEAN + "End of log\n\x1a",
    "last line cut short": CLEAN + "20.0,1",
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR CR LF": CLEAN.replace("\n", "\r\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    **{
        encoding: table(header=UNITS).encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "cp850")
    },
    "milliseconds": table(header=("Time [ms]", *NAMES[1:]), time=lambda t: f"{t * 1000:.0f}"),
    "millis": table(header=("millis", *NAMES[1:]), time=lambda t: f"{t * 1000:.0f}"),
    "t_ms": table(header=("t_ms", *NAMES[1:]), time=lambda t: f"{t * 1000:.0f}"),
    "milliseconds in a row of units": with_line(table(time=lambda t: str(t * 1e3)), 2, "ms,-,-"),
    "minutes": table(header=("Time (min)", *NAMES[1:]), time=lambda t: str(t / 60)),
    "Unix seconds": table(time=lambda t: str(1.7e9 + t)),
    "Unix milliseconds": table(time=lambda t: f"{1.7e12 + t * 1e3:.0f}"),
    "Unix nanoseconds": table(time=lambda t: f"{1.7e18 + t * 1e9:.0f}"),
    "spreadsheet days": table(time=lambda t: f"{45382.9 + t / 86400:.10f}"),
    "ISO": table(time=stamp("%Y-%m-%dT%H:%M:%S.%fZ")),
    "ISO within spaces": table(" ", time=stamp("%Y-%m-%d %H:%M:%S.%f")),
    "day first": table(";", time=stamp("%d.%m.%Y %H:%M:%S,%f"), number=comma),
    "month first": table(time=stamp("%m/%d/%Y %I:%M:%S.%f %p")),
    "either first": table(time=stamp("%m/%d/%y %H:%M:%S.%f", START.replace(day=4))),
    "month name": table(time=stamp("%d-%b-%Y %H:%M:%S.%f")),
    "clock alone": table(time=stamp("%H:%M:%S.%f")),
    "pandas time span": table(time="0 days 00:00:{:09.6f}".format),
    "date and time apart": table(header=("Date", *NAMES), time=stamp("%d/%m/%Y,%H:%M:%S.%f")),
    "date and time apart, spaces": table(" ", ("Date", *NAMES), stamp("%Y-%m-%d %H:%M:%S.%f")),
    "whole-second stamps": table(time=stamp("%Y-%m-%d %H:%M:%S")),
    "summer time begins": table(
        time=lambda t: (
            f"2024-03-31 01:59:{50 + t:04.1f}+01:00"
            if t < 10
            else f"2024-03-31 03:00:{t - 10:04.1f}+02:00"
        )
    ),
    "time last": table(header=NAMES[::-1], row=lambda k, c: c[::-1]),
    "newest first": "\n".join([",".join(NAMES), *CLEAN.split()[:0:-1]]),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_numbers(read, form):
    assert_clean(read(FORMS[form]))


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        table(header=None),
        table(" ", header=None, time=comma, number=comma),
        table(" ", header=None, time=stamp("%Y-%m-%d %H:%M:%S.%f")),
        "Step test, rig two\n" + table(header=None),
        "\ufeff" + table(";", header=None),
        table(header=("0", "1", "2")),
    ],
)
def test_columns_by_number_lose_no_row(read, content):
    assert_clean(read(content, "3", "2"))


@pytest.mark.parametrize("header", [None, ("", "0", "1", "2")])
def test_row_numbers_are_not_taken_for_the_time(read, header):
    assert_clean(read(table(header=header, row=indexed), "4", "3"))


def test_a_spoiled_first_row_is_not_dropped_silently(read):
    assert "line 1 holds" in read(with_cell(0, 0, "about 0", header=None), "3", "2").notes[-1]


def test_whole_numbers_below_a_title_are_not_split_decimals(read):
    assert read("Rig two, Monday\nms,heater,temp\n0,1,512\n10,0,515\n20,1,513\n").rows == 3


def mixed_form(seed):
    """A random mixture of the habits that `FORMS` has one at a time."""
    pick = random.Random(seed).choice
    separator = pick([",", ", ", ";", "; ", "\t", " ", "    "])
    spaced = not separator.strip(" ")
    mark = str if "," in separator else pick([str, comma])
    spelling = pick(["{}", "{:.3f}", "{:.6e}", "{:g}"])
    time_name, time = pick(
        [
            ("Time (s)", mark),
            ("time", mark),
            ("t [ms]", lambda t: f"{t * 1000:.0f}"),
            ("Timestamp", stamp("%Y-%m-%d %H:%M:%S.%f")),
            ("Zeit", stamp("%d.%m.%Y %H:%M:%S.%f")),
        ]
    )
    names = [time_name, *pick([NAMES[1:], UNITS[1:], ("Heater (% of max)", "Temp (deg C)")])]
    quote, index = pick(["{}", '"{}"']), pick([False, not spaced])
    header = separator.join([""] * index + [quote.format(name) for name in names])
    text = table(
        separator,
        pick(["", "#", "# "][: 1 if index else 3]) + header,
        time,
        lambda value: mark(spelling.format(value)),
        lambda k, cells: [str(k)] * index + cells,
    )
    text = text.replace("\n", pick(["", separator]) + pick(["\n", "\n\n"]))
    title = pick(["", "Run 3, rig 2; 12.5 V\n\n", "Date: 2024-03-31 23:59\nRate: 2 Hz\n"])
    text = (title + text).replace("\n", pick(["\n", "\r\n"]))
    return text.encode(pick(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))


def test_mixed_forms_give_the_clean_numbers(read):
    for seed in range(100):
        assert_clean(read(mixed_form(seed)))


def test_a_first_row_of_0_1_2_is_data(read):
    assert read("0,1,2\n1,1,2.5\n2,0,2.7\n3,1,2.1\n", "3", "2").rows == 4


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("Température", "cp1252"), ("Температура", "cp1251"), ("温度", "gbk"), ("温度", "cp932")],
)
def test_the_name_asked_for_settles_the_code_page(read, name, encoding):
    assert_clean(read(table(header=("t", "heater", name)).encode(encoding), name))


def test_names_with_spaces_over_columns_of_spaces(read):
    content = table(" ", header="Time (sec) Heater 1 (%) Temperature 1 (degC)")
    assert_clean(read(content, "temperature 1", "Heater 1 (%)"))


def test_t_and_capital_t_are_two_columns(read):
    assert_clean(read(table(header=("t (s)", "Q", "T (K)")), "T", "q"))


def test_a_workbook_is_found_behind_notes_and_a_title(read):
    workbook = openpyxl.Workbook()
    workbook.active.append(["Notes on the run"])
    sheet = workbook.create_sheet("data")
    for row in [[], [None, "Step test"], [None, *NAMES]]:
        sheet.append(row)
    for k, (t, u, x) in enumerate(zip(TIME, HEATER, TEMP, strict=True)):
        sheet.append([None, START + timedelta(seconds=t), u, comma(x) if k % 2 else x])
    assert_clean(read(workbook))
    sheet["C9"] = "full"
    with pytest.raises(InputError, match="sheet 'data', row 9: 'full' in 'heater' is not a"):
        read(workbook)


def test_a_true_number_in_a_workbook_has_no_thousands_point(read):
    workbook = openpyxl.Workbook()
    for row in [NAMES, *([k, "0,5", 1.234] for k in range(5))]:
        workbook.active.append(row)
    assert set(read(workbook).x.flat) == {1.234}


DOUBTFUL = table("\t", time=lambda t: f"{2 * t:.0f}", number=lambda v: "1,250")
REFUSALS = {
    "line 7: 'about 5' in 'temp' is not a number": with_cell(5, 2, "about 5"),
    "line 2: '1.2.3' in 'heater' is not a number": with_cell(0, 1, "1.2.3"),
    "line 7: '1_0' in 'heater' is not a number": with_cell(5, 1, "1_0"),
    "line 7: 'noon' in 'time' is not a time": with_cell(5, 0, "noon", time=stamp("%X")),
    "line 7: this row has 2 cells": with_cell(5, 1, "", separator=" "),
    "line 7: this row has 4 cells": with_cell(5, 1, "12,5"),
    "line 7: a quote opens here": with_cell(5, 2, '"5'),
    "line 3: '12.5 mV' in 'heater' is not in V": table(
        row=lambda k, c: [c[0], "12.5 mV" if k else "1 V", c[2]]
    ),
    "line 1: the header has 3 names, but line 2 has 6 cells; if commas": table(
        time=comma, number=comma
    ),
    "line 2: '1,250' in 'temp' may hold a decimal or a thousands mark": DOUBTFUL,
    "'temp' names columns 1 and 3": table(header=("temp", "heater", "temp")),
    "unknown column 'temp'; did you mean 'tmp'?": table(header=("t", "heater", "tmp")),
    "there is no header to find 'temp' in": table(header=None),
    "'temp' holds no numbers": table(row=lambda k, c: [*c[:2], ""]),
    "has no data rows": "time,heater,temp\n",
    "is empty": "",
    "neither text": bytes(range(256)) * 4,
    "cannot be read as a workbook": b"PK\x03\x04 cut short",
}


@pytest.mark.parametrize("message", REFUSALS)
def test_what_is_unclear_is_refused_with_its_cause(read, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read(REFUSALS[message])


def test_the_user_settles_a_doubtful_mark(read):
    assert read(DOUBTFUL, decimal=",").x[0] == 1.25
    assert read(DOUBTFUL, decimal=".").x[0] == 1250


def test_numbers_that_overlook_an_index_column_are_refused(read):
    with pytest.raises(InputError, match="column 2, 'time', is the time"):
        read(FORMS["pandas index"], "3", "2")


def test_a_time_without_a_unit_is_never_assumed_silently(read):
    content = table(time=lambda t: str(t * 1000))
    assert "--time-unit" in read(content).notes[0]
    assert_clean(read(content, time_unit="ms"))


def test_a_log_without_a_time_has_no_sample_time(read):
    assert_clean(read(table(header=NAMES[1:], row=lambda k, c: c[1:])), dt=None)
    assert_clean(read(table(header=("", *NAMES[1:]), row=lambda k, c: [str(k), *c[1:]])), dt=None)


@pytest.mark.parametrize("cell", ["", " ", "NaN", "n/a", "#N/A", "#DIV/0!", "-inf", "--"])
def test_a_missing_reading_keeps_its_row(read, cell):
    samples = read(with_cell(5, 2, cell))
    assert np.flatnonzero(np.isnan(samples.x)).tolist() == [5]
    assert (samples.rows, samples.gaps) == (ROWS, 0)
    assert "line 7" in samples.notes[-1]


@pytest.mark.parametrize(
    ("content", "after"),
    [
        (table(time=lambda t: str(t + 0.5 * (t >= 5))), [10]),
        (table(time=lambda t: str(t % 15)), [30]),
        (with_cell(5, 0, ""), [5, 6]),
        (with_line(CLEAN, 12, "time,heater,temp"), [10]),
        (with_line(CLEAN, 12, "logger restarted"), [10]),
        (table(header=("", *NAMES[1:]), row=lambda k, c: [str(k + (k > 9)), *c[1:]]), [10]),
    ],
)
def test_gaps_are_found(read, content, after):
    assert np.flatnonzero(~read(content).follows).tolist() == [0, *after]


def test_jitter_is_no_gap(read):
    samples = read(table(time=lambda t: str(t + 0.05 * np.sin(9 * t))))
    assert samples.gaps == 0
    assert samples.dt == pytest.approx(0.5, rel=0.01)


def test_garbled_rows_can_be_skipped_as_gaps(read):
    samples = read(with_line(with_cell(5, 2, "2x.1"), 20, "9.0,1"), skip_bad=True)
    assert np.isnan(samples.x[5, 0])
    assert not samples.follows[18]
    assert any("skipped 2 unreadable places" in note for note in samples.notes)


PAIRS = "".join(f"t={t} heater={u} temp={x}\n" for t, u, x in zip(TIME, HEATER, TEMP, strict=True))


@pytest.mark.parametrize(
    ("content", "line"),
    [
        (with_line(CLEAN, 2, "-0.5,100"), "line 2"),
        (with_line(CLEAN, 2, "####,100,20.5"), "line 2"),
        (with_line(table(" "), 2, "about -0.5 100 20.5"), "line 2"),
        (with_line(table(header=NAMES[1:], row=lambda k, c: c[1:]), 12, "####,20.5"), "line 13"),
        (with_line(PAIRS, 12, "t=5.2 heater=about 100 temp=20.5"), "line 12"),
    ],
)
def test_no_damaged_row_is_left_out_without_a_note(read, content, line):
    samples = read(content)
    np.testing.assert_array_equal(samples.x[:, 0], TEMP)
    assert any(line in note for note in samples.notes)
