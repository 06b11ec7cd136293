"""Dates, zones and clock changes."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from dilutio import InputError

NIGHT = [datetime(2019, 1, 31, 23, 30, tzinfo=UTC) + timedelta(minutes=30 * step) for step in range(3)]


def log(stamps, heading="Time"):
    return f"{heading};X\n" + "".join(f"{stamp};{step}\n" for step, stamp in enumerate(stamps))


@pytest.mark.parametrize(
    "pattern",
    [
        *("%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S.000Z", "%Y-%m-%d %H:%M+05:30", "%Y/%m/%d %H:%M UTC"),
        *(
            "%d.%m.%Y %H:%M",
            "%d.%m.%y %H:%M:%S,00",
            "%d/%m/%Y %H:%M",
            "%m/%d/%Y %I:%M:%S %p",
            "%d-%m-%Y %H:%M",
        ),
        *(
            "%d.%m.%Y %H.%M.%S",
            "%d.%m.%Y %H:%M:%S:000",
            "%Y%m%dT%H%M%SZ",
            "%Y%m%d%H%M%S",
            "%d %b %Y %H:%M",
            "%d-%b-%y %H:%M",
            "%B %d, %Y, %I:%M %p",
            "%a, %d %b %Y %H:%M:%S GMT",
            "%d. %B %Y %H:%M",
        ),
    ],
)
def test_a_date_format_is_found_from_the_column(read, pattern):
    assert read(log(f"{stamp:{pattern}}" for stamp in NIGHT)) == ([0, 0.5, 1], [0, 1, 2], "")


@pytest.mark.parametrize(
    ("heading", "stamps", "settings"),
    [
        ("Date;Time", ["31.01.2019;23:30", "01.02.2019;00:00", ";0:30"], {}),
        ("Date;Time", ["20190131;11:30 PM", "20190201;12:00 AM", "20190201;12:30 AM"], {}),
        ("Datum;Uhrzeit", ["43496;23:30", "43497;00:00", "43497;00:30"], {}),
        ("Time", ["31.01.2019 23:30", "01.02.2019", "01.02.2019 00:30"], {}),
        ("Age [h];Stamp", [f"{7 * step};{stamp:%Y-%m-%d %H:%M}" for step, stamp in enumerate(NIGHT)], {}),
        ("Timestamp", [stamp.timestamp() for stamp in NIGHT], {}),
        ("Timestamp", [round(1000 * stamp.timestamp()) for stamp in NIGHT], {}),
        ("Date", ["43496,9791666667", "43497", "43497,0208333333"], {}),
        ("When", [f"{stamp:%Y%m%d_%H%M}" for stamp in NIGHT], {"time": "When", "date_format": "%Y%m%d_%H%M"}),
        ("Time (mm:ss)", ["00:00", "30:00", "60:00"], {}),
        ("Time [d]", [0, 1 / 48, 1 / 24], {}),
        ("Time", ["0 min", "30 min", "1 h"], {}),
    ],
)
def test_other_ways_to_write_the_time(read, heading, stamps, settings):
    assert read(log(stamps, heading), **settings) == ([0, 0.5, 1], [0, 1, 2], "")


def test_a_date_is_not_carried_past_midnight(read):
    hours, _, notes = read(log(["31.01.2019;23:00", ";23:30", ";00:00", "01.02.2019;00:30"], "Date;Time"))
    assert hours == [0, 0.5, 1.5]
    assert "line 4" in notes


def test_the_last_of_january_with_a_decimal_comma(read):
    assert read("Date;X\n31.01.2019;7,5\n01.02.2019;8\n") == ([0, 24], [7.5, 8], "")


def test_dates_that_fit_both_orders_need_the_setting(read):
    content = log(["09.12.2020 12:00", "10.12.2020 12:00"])
    with pytest.raises(InputError, match=r'line 2.*date_format = "day-first" or "month-first"'):
        read(content)
    assert read(content, date_format="day-first")[0] == [0, 24]
    assert read(content, date_format="month-first")[0] == [0, 30 * 24]


@pytest.mark.parametrize("second", ["01/14/2020 10:00", "2020-01-14 10:00"])
def test_a_column_has_one_date_format(read, second):
    with pytest.raises(InputError, match=r"line 3.*Use one date format"):
        read(log(["13/01/2020 10:00", second]))


@pytest.mark.parametrize(
    "wrong", ["30.02.2020 10:00", "14.01.2020 25:00", "14.01.2020 10:00 XYZ", "14.01.0001"]
)
def test_a_stamp_that_does_not_exist_is_left_out(read, wrong):
    hours, _, notes = read(log(["13.01.2020 10:00", wrong, "15.01.2020 10:00"]))
    assert hours == [0, 48]
    assert f'"{wrong}" is not a time' in notes


@pytest.mark.parametrize(
    ("zone", "night", "minutes"),
    [
        ("Europe/Berlin", "2024-10-26T22:00Z", 10),
        ("Europe/Berlin", "2024-10-26T22:00Z", 60),
        ("Europe/Berlin", "2024-03-30T22:00Z", 10),
        ("Europe/London", "2024-10-26T22:00Z", 10),
        ("America/Chicago", "2024-11-03T03:00Z", 10),
    ],
)
@pytest.mark.parametrize("stated", [True, False])
@pytest.mark.parametrize("direction", [1, -1])
def test_no_hour_is_lost_or_doubled_when_the_clocks_change(read, zone, night, minutes, stated, direction):
    steps = list(range(0, 420, minutes))[::direction]
    stamps = [
        (datetime.fromisoformat(night) + timedelta(minutes=step)).astimezone(ZoneInfo(zone)) for step in steps
    ]
    hours, _, _ = read(
        log(f"{stamp:%Y-%m-%d %H:%M}" for stamp in stamps), **({"time_zone": zone} if stated else {})
    )
    assert hours == pytest.approx([step / 60 for step in steps])


def test_a_stamp_in_utc_is_unchanged_by_the_zone(read):
    stamps = [f"2024-10-27T0{hour}:00Z" for hour in range(5)]
    assert read(log(stamps), time_zone="Europe/Berlin")[0] == [0, 1, 2, 3, 4]


def test_a_lone_stamp_in_the_doubled_hour_is_not_guessed(read):
    with pytest.raises(InputError, match=r"line 3.*doubled or skipped"):
        read(log(["2024-10-26 20:00", "2024-10-27 02:30"]), time_zone="Europe/Berlin")


def test_a_unit_for_all_files_does_not_overrule_a_heading(read):
    with pytest.raises(InputError, match="is in min, but time_unit says s"):
        read(log([0, 1], "Time [min]"), time_unit="s")


@pytest.mark.parametrize(
    "settings",
    [
        {"time_zone": "Mars/Olympus"},
        {"time_zone": "../x"},
        {"encoding": "hex"},
        {"date_format": "dd.mm"},
        {"shift": 5},
    ],
)
def test_a_wrong_setting_is_named(read, settings):
    with pytest.raises(InputError, match=f"^{next(iter(settings))}: "):
        read(log([0]), **settings)
