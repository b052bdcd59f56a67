"""A handle time or a wait that is the sum of several columns."""

from pathlib import Path

import pytest

import flexjax as fj

PARTS = Path(__file__).parent / "exports" / "time_parts.csv"
LOG = {"time": "arrival", "type": "queue", "interval": "1h"}
WIDE = "date,a,b,a_talk_s,a_wrap_min,b_talk_s\n2025-03-03,30,5,100,1,70\n2025-03-04,10,5,200,,90\n"


def seconds(history):
    return history.summary()["handle_seconds"]


@pytest.mark.parametrize("join", [",".join, "+".join, list])
def test_a_log(join):
    history = fj.read_history(
        PARTS,
        **LOG,
        handle_column=join(["talk_s", "hold_s", "wrap_s"]),
        wait_column=join(["answer_wait_s", "abandon_wait_s"]),
        abandoned="abandon_wait_s>0",
    )
    assert (seconds(history), history.summary()["patience_seconds"]) == ([300], [180])
    assert "Columns 'talk_s', 'hold_s', 'wrap_s' were added up" in str(history)


def test_each_part_has_its_own_unit_and_may_be_a_total(read):
    text = "t,q,n,answered,total_talk_min,wrap_s\n2025-03-03,a,12,10,50,20\n"
    options = {"time": "t", "type": "q", "count": "n", "answered": "answered", "interval": "1d"}
    assert seconds(read(text, **options, handle_column="total_talk_min,wrap_s")) == [320]


def test_a_column_for_each_skill(read):
    assert seconds(read(WIDE, columns="a,b", handle_column="a_talk_s+a_wrap_min,b_talk_s")) == [
        (30 * 160 + 10 * 200) / 40,
        80,
    ]
    assert seconds(read(WIDE, columns="a", handle_column="a_talk_s,a_wrap_min")) == [170]
    with pytest.raises(fj.InputError, match=r"a column for each of a, b.*with \+"):
        read(WIDE, columns="a,b", handle_column="a_talk_s,a_wrap_min,b_talk_s")


@pytest.mark.parametrize("parts", ["Talk,Wrap", "Talk+Wrap"])
def test_a_header_of_two_rows(read, parts):
    text = ",A,,,B,,\nDate,Calls,Talk,Wrap,Calls,Talk,Wrap\n2025-03-03,9,80,10,5,50,20\n"
    text += "2025-03-04,7,70,20,6,40,30\n"
    assert seconds(read(text, columns="Calls", handle_column=parts, handle_unit="s")) == [90, 70]


def test_a_name_may_hold_a_comma_or_a_plus(read):
    text = 'arrival,queue,talk+wrap s,"wait, s"\n2025-03-03 09:05,a,240,30\n'
    history = read(
        text, **LOG, handle_column="talk+wrap s", wait_column="wait, s", abandoned="queue=a"
    )
    assert (seconds(history), history.summary()["patience_seconds"]) == ([240], [30])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"handle_column": "talk_s,talk_s"}, "names the column 'talk_s' twice"),
        ({"handle_column": "talk_s+held_s"}, "no column 'held_s'"),
        ({"wait_column": "hold_s,wrap_s", "abandoned": "abandon_wait_s>0"}, "row 3.*gives no wait"),
    ],
)
def test_bad_parts(options, message):
    with pytest.raises(fj.InputError, match=message):
        fj.read_history(PARTS, **LOG, **options)
