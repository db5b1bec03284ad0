"""Logs that are no plain table: serial monitors, name=value lines, LabVIEW and oscilloscopes."""

import re

import numpy as np
import pytest

from ofuctl.identify.job import identify, read_samples
from ofuctl.identify.logs.table import LogOptions
from protocol.errors import InputError

ROWS, DT = 60, 0.02
U = np.repeat([85, 10, 64, 93, 0, 40], ROWS // 6)
X = np.random.default_rng(0).uniform(-20, 90, ROWS).round(2)
BOOT = "ets Jun  8 2016 00:22:57\nrst:0x1 (POWERON_RESET),boot:0x13\n3 sensors found\nKp=2 Ki=0.1\n"


def lines(form, rows=range(ROWS), dt=DT):
    """`form` for each row, with u, x, k, and the time as t, ms and clock."""
    return "".join(
        form.format(u=U[k], x=X[k], k=k, t=k * dt, ms=round(1000 * k * dt), clock=clock(k * dt))
        + "\n"
        for k in rows
    )


def clock(seconds):
    return f"14:03:{10 + seconds:06.3f}"


def commas(text):
    return re.sub(r"(?<=\d)\.(?=\d)", ",", text)


def segment(rows, x="{t:.6f}", start=0.0, began=0.0, deltas=(DT, DT), samples=None):
    samples = samples or len(rows)
    return (
        f"\t\nChannels\t2\t\t\nSamples\t{samples}\t{samples}\t\nDate\t2026/01/05\t2026/01/05\t\n"
        f"Time\t{clock(began)}\t{clock(began)}\t\nY_Unit_Label\t%\t°C\t\nX_Dimension\tTime\tTime\t\n"
        f"X0\t{start:.6E}\t{start:.6E}\t\nDelta_X\t{deltas[0]:f}\t{deltas[1]:f}\t\n"
        "***End_of_Header***\t\t\t\nX_Value\tPWM\tTemp\tComment\n"
    ) + lines(x + "\t{u:f}\t{x:f}", rows)


def labview(*segments):
    return (
        "LabVIEW Measurement\t\nWriter_Version\t2\nReader_Version\t2\nSeparator\tTab\n"
        "Date\t2026/01/05\nTime\t14:03:10.5\n***End_of_Header***\t\n" + "".join(segments)
    )


@pytest.fixture
def read(tmp_path):
    def read(text, states="Temp", inputs="PWM", **options):
        (tmp_path / "log").write_text(text, encoding="utf-8")
        return read_samples(tmp_path / "log", LogOptions([states], [inputs], **options))

    return read


def assert_whole(samples, dt, gaps=()):
    np.testing.assert_array_equal(np.c_[samples.x, samples.u], np.c_[X, U])
    assert samples.dt == dt
    assert np.flatnonzero(~samples.follows).tolist() == [0, *gaps]


ALL, EARLY, LATE = range(ROWS), range(25), range(25, ROWS)
UNTIMED = {
    "plotter": lines("PWM:{u},Temp:{x}"),
    "tabs": lines("PWM:{u}\tTemp:{x}"),
    "spaces": lines("PWM: {u} Temp: {x}"),
    "units": "=~=~= PuTTY log 2026.01.05 14:03:10 =~=~=\n" + lines("PWM: {u}%, Temp: {x}C"),
    "units apart": lines("PWM = {u} % Temp = {x} °C"),
    "units in the names": lines("PWM (%): {u} | Temp [°C]: {x}"),
    "nothing between": lines("PWM={u}Temp={x}"),
    "decimal commas": commas(lines("PWM={u}; Temp={x}")),
    "longer names": lines("Heater PWM: {u}, Water temp: {x} deg C"),
    "words as values": lines("mode: auto PWM: {u} state=ok Temp: {x}", EARLY)
    + lines("mode: manual PWM: {u} state=hot Temp: {x}", LATE),
    "JSON": lines('{{"PWM": {u}, "mode": "auto", "Temp": {x}}}'),
    "a line each": lines(">PWM:{u}\n>Temp:{x}"),
    "a line each, ruled off": lines("PWM: {u} %\nTemp: {x} *C\n-----"),
    "chatter first": BOOT * 300 + lines("PWM:{u},Temp:{x}"),
    "a rising value is no time": lines("T:{t} PWM:{u} Temp:{x}"),
    "a column's name is no rate": "PWM,Temp,FS1\n" + lines("{u},{x},0"),
    "long words in the chatter": "x" * 70 + "*=1\n" + lines("PWM:{u},Temp:{x}"),
    "a name in the chatter": "PWM: 490 Hz\n" + lines("PWM:{u},Temp:{x}"),
    "table with answers between": "PWM,Temp\n" + lines("{u},{x}\nok"),
    "table with chatter below its header": "PWM,Temp\n" + BOOT * 2 + lines("{u},{x}"),
    "LabVIEW, single readings": labview(segment(ALL, "", deltas=(1, 1), samples=1)),
}
TIMED = {
    "pairs with a time": lines("t={ms}ms PWM={u} Temp={x}"),
    "time in a line of its own": lines("Time: {t:.2f} s\nPWM: {u}\nTemp: {x}"),
    "a clock as a value": lines("Time: {clock}, PWM: {u}, Temp: {x}"),
    "a leading number": lines("[{t:8.3f}] PWM={u} Temp={x}"),
    "stamped pairs": lines("{clock} -> PWM:{u},Temp:{x}"),
    "Python's logging": lines("2026-01-05 {clock} - rig - INFO - PWM={u} Temp={x}"),
    "ESP-IDF": lines("\x1b[0;32mI ({ms}) rig: PWM={u} Temp={x}\x1b[0m"),
    "arrow": f"{clock(0)} -> PWM,Temp\n" + lines("{clock} -> {u},{x}"),
    "arrow, tabs": f"{clock(0)} -> PWM\tTemp\n" + lines("{clock} -> {u}\t{x}"),
    "arrow, own time": "14:03:09.1 -> millis PWM Temp\n" + lines("14:03:10.0 -> {ms} {u} {x}"),
    "arrow, quoted": "PWM,Temp\n" + lines('"{clock} -> {u}","{x}"') + "Total,5\n",
    "third colon": re.sub(r"(:\d\d)\.", r"\1:", "PWM,Temp\n" + lines("{clock} -> {u},{x}")),
    "brackets": "[2026-01-05 14:03:09.000] PWM;Temp\n" + lines("[2026-01-05 {clock}] {u};{x}"),
    "bare stamps": f"{clock(0)}\tPWM,Temp\n" + lines("{clock}\t{u},{x}"),
    "LabVIEW": labview(segment(ALL)),
    "LabVIEW, no x": labview(segment(ALL, "")),
    "LabVIEW, commas": labview(segment(ALL, "")).replace("\t", ",").replace("Tab", "Comma"),
    "LabVIEW, decimal commas": commas(labview(segment(ALL, ""))),
    "LabVIEW, segments": labview(segment(EARLY), segment(LATE, start=0.5)),
    "LabVIEW, segments without x": labview(segment(EARLY, ""), segment(LATE, "", start=0.5)),
    "LabVIEW, x afresh": labview(segment(EARLY, ""), segment(LATE, "", began=0.5)),
    "LabVIEW, a segment each": labview(
        *(segment([k], "0.000000", began=k * DT, deltas=(1, 1)) for k in ALL)
    ),
    "LabVIEW, channels swapped": labview(
        segment(EARLY), re.sub(r"(?m)^([^\t\n]*)\t(\S+)\t(\S+)", r"\1\t\3\t\2", segment(LATE))
    ),
    "LabVIEW, special block": labview(
        "***Start_Special***\nPacket_Notes\n1\t2\t3\n***End_Special***\n", segment(ALL)
    ),
    "LabVIEW, an x for each": re.sub(
        r"(?m)^(X_Value|\d\S*)(\t\S+)", r"\1\2\t\1", labview(segment(ALL))
    ),
    "period above": "Sample Interval,2.0e-02\nPWM,Temp\n" + lines("{u},{x}"),
    "period with a unit": "Time interval :,20.00mS\nindex,PWM,Temp\n" + lines("{k},{u},{x}"),
    "rate above": "#Sample rate: 0.05 kHz\nPWM Temp\n" + lines("{u} {x}"),
}


@pytest.mark.parametrize("form", UNTIMED | TIMED)
def test_each_form_gives_the_numbers(read, form):
    assert_whole(read((UNTIMED | TIMED)[form]), DT if form in TIMED else None)


SCOPES = {
    "numbered": "x-axis,1,2\nsecond,Volt,Volt\n" + lines("{t:+.4E},{u:+E},{x:+E}"),
    "increment": "X,CH1,CH2,Start,Increment,\nSequence,Volt,Volt,-1e-1,2e-2\n"
    + lines("{k},{u:e},{x:e},"),
    "tInc": "CH1V,CH2V,t0 =-1.0e-01, tInc = 2.0e-02,\n" + lines("{u:e},{x:e},,"),
    "details above": "Model,MSO\nSample Interval,0.02\nVertical Scale,1,1\nLabel,,\nTIME,CH1,CH2\n"
    + lines("{t:e},{u},{x}"),
    "details beside": "Record Length,60,,Source,CH1,CH2\nSample Interval,0.02,,Second,Volt,Volt\n"
    + lines("Vertical Scale,CH1:1.00,,{t:f},{u},{x}", range(4))
    + lines(",,,{t:f},{u},{x}", range(4, ROWS)),
    "units in brackets": "Time,Channel 1,Channel 2\n(ms),(V),(V)\n\n" + lines("{ms},{u},{x}"),
}


@pytest.mark.parametrize("form", SCOPES)
def test_an_oscilloscopes_channels(read, form):
    assert_whole(read(SCOPES[form], "CH2", "CH1"), DT)


def test_a_channels_number_is_never_silently_a_columns(read):
    with pytest.raises(InputError, match=r"column 1, .* is the time.* give CH1"):
        read(SCOPES["numbered"], "2", "1")
    assert "give CH2" in read(SCOPES["numbered"], "3", "2").notes[0]
    assert "as evenly as a time" in read(lines("{t},{u},{x}"), "3", "1").notes[0]


def test_an_overload_is_no_reading(read):
    samples = read(SCOPES["numbered"].replace(f"{X[5]:+E}", "+9.9E+37"), "CH2", "CH1")
    assert np.flatnonzero(np.isnan(samples.x)).tolist() == [5]


def test_a_printers_reports(read):
    report = "T:{x} /60.00 B:22.00 /0.00 @:{u} B@:0"
    asked = lines("Send: M105\nRecv: ok " + report, EARLY)
    assert_whole(read(asked + lines("Recv:  " + report, LATE), "T", "@"), None)
    assert set(read(asked, "T", "T target").u.flat) == {60}


def test_klippers_statistics(read):
    stats = (
        "Stats {t:.1f}: gcodein=0  mcu: mcu_awake=0.003 freq=71999 heater_bed: target=0 temp=21.0 "
        "pwm=0.000 sysload=0.2 cputime={k} print_time=3.1 extruder: target=200 temp={x} pwm={u}"
    )
    config = "[extruder]\npid_kp = 22.2\nmax_temp = 250\n" * 2
    log = config + lines(stats, EARLY, 1) + "Starting SD card print\n" + lines(stats, LATE, 1)
    assert_whole(read(log, "extruder.temp", "extruder pwm"), 1.0)
    with pytest.raises(InputError, match=r"may be 'extruder\.temp' or 'heater_bed\.temp'"):
        read(log, "temp", "pwm")


@pytest.mark.parametrize(
    ("head", "row", "dt"),
    [
        ("", "PWM:{u},Temp:{x}", None),
        ("PWM,Temp\n", "{u},{x}", None),
        ("ms PWM Temp\n", "{ms} {u} {x}", DT),
        ("PWM Temp\n", "{clock} -> {u} {x}", DT),
    ],
)
def test_a_restart_is_a_gap(read, head, row, dt):
    boot = re.sub(r"(?m)^(?=.)", "14:03:10.490 -> " * ("clock" in row), BOOT + head)
    assert_whole(read(boot + lines(row, EARLY) + boot + lines(row, LATE)), dt, [25])


def test_a_pause_between_segments_is_a_gap(read):
    assert_whole(read(labview(segment(EARLY, ""), segment(LATE, "", began=9))), DT, [25])


@pytest.mark.parametrize(("separator", "first"), [(" ", 1), (" ", 2), (" ", 3), (",", 1), (",", 2)])
def test_numbers_may_count_the_stamp_and_the_arrow(read, separator, first):
    samples = read(lines("{clock} -> {u}" + separator + "{x}"), str(first + 1), str(first))
    assert_whole(samples, DT)
    assert f"counts as column {first}" in samples.notes[0]


def test_lines_that_arrive_in_batches_are_evenly_spaced(read):
    arrival = np.ceil(np.arange(ROWS) * 0.05 / 0.033) * 0.033
    rows = [f"{clock(t)} -> PWM:{u},Temp:{x}\n" for t, u, x in zip(arrival, U, X, strict=True)]
    assert_whole(read("".join(rows)), pytest.approx(0.05, rel=0.02))


def spoiled(line):
    form = "PWM:{u},Temp:{x}C"
    return lines(form, EARLY) + line + "\n" + lines(form, LATE)


REFUSALS = {
    "line 26: '70F' in 'Temp' is not in C": spoiled("PWM:1,Temp:70F"),
    "line 26: '2x.1C' in 'Temp'": spoiled("PWM:1,Temp:2x.1C"),
    "line 26: '15..00' in 'Temp (C)' is not a number": spoiled("PWM:1,Temp:15..00C"),
    "line 26: '1 2 3' in 'PWM' is not a number": spoiled("PWM:1 2 3,Temp:5C"),
    "line 26: 'PWM' stands twice": spoiled("PWM:1,TePWM:1,PWM:2,Temp:5C"),
    "'Temp' names columns 2 and 3": lines("PWM:{u} Temp:{x} Temp:0"),
    "did you mean 'Tmp'?": lines("PWM:{u} Tmp:{x}"),
    "'Temp' on 60 lines, 'PWM' on 1 line": "PWM=5\n" + lines("Temp={x} Fan=1"),
    "differ in Delta_X, 0.01 and 0.02": labview(segment(ALL, "", deltas=(0.01, DT))),
    "as with decimal commas": commas(labview(segment(ALL))).replace("\t", ","),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_what_is_unclear_is_refused_with_its_cause(read, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read(REFUSALS[message])


def test_a_garbled_pair_can_be_skipped(read):
    samples = read(spoiled("PWM:1,Temp:70F"), skip_bad=True)
    assert np.flatnonzero(np.isnan(samples.x)).tolist() == [25]


def test_milliseconds_without_a_unit_get_their_remedy(read):
    assert "--time-unit ms" in read("Timestamp,PWM,Temp\n" + lines("{ms},{u},{x}")).notes[0]


def test_a_step_that_shares_its_time_stamp(read, tmp_path):
    rows = "".join(f"{k},{50 - 30 * 0.98**k},50\n" for k in range(200))
    found = identify(tmp_path, read("Time,Temp,PWM\n0,20,0\n" + rows), past_samples=False)
    assert found.response.gain.item() == pytest.approx(0.6)
    found = identify(tmp_path, read("Time,Temp,PWM\n-9,20,0\n" + rows), past_samples=False)
    assert "changes only at a gap" in found.doubts[0]
