"""The quick slice of the accuracy study, and the study's own means of judging."""

from types import SimpleNamespace

import numpy as np
import pytest

from benchmarks.accuracy import __main__ as command
from benchmarks.accuracy import inputs
from benchmarks.accuracy.part import Check, Table, load_part, part_names
from benchmarks.accuracy.publishing import PAGE, PLOTS, stored, with_table
from benchmarks.accuracy.trials import coverage_check, is_plausible, summary


@pytest.mark.parametrize("name", part_names())
def test_the_quick_slice_meets_every_target(name, capsys):
    status = command.main(["--quick", name])
    printed = capsys.readouterr().out
    assert status == 0, printed
    assert " met " in printed


@pytest.mark.parametrize("name", part_names())
def test_the_docs_show_the_stored_results(name):
    page = PAGE.read_text(encoding="utf-8")
    for figure in load_part(name).figures(stored(name)):
        if isinstance(figure, Table):
            assert with_table(page, figure) == page
        else:
            assert f"(plots/{figure.name}.svg)" in page
            assert (PLOTS / f"{figure.name}.svg").exists()


def test_a_missed_target_fails_the_command(monkeypatch, capsys):
    part = SimpleNamespace(measure=lambda quick: [], checks=lambda rows: [Check("it is close", False, "far")])
    monkeypatch.setattr(command, "load_part", lambda name: part)
    assert command.main(["--quick"]) == 1
    assert "MISSED it is close: far" in capsys.readouterr().out


@pytest.mark.parametrize(("hits", "trials"), [(359, 400), (87, 100), (92_812, 100_000)])
def test_coverage_allows_for_the_trial_count(hits, trials):
    """The figures are within one of the binomial distribution's first percentile."""
    assert is_plausible(hits + 1, trials)
    assert not is_plausible(hits - 2, trials)


def test_a_shortfall_too_small_for_one_point_shows_in_many():
    row = {"covered": 364, "trials": 400}
    assert coverage_check("one", [row]).holds
    assert not coverage_check("many", [row] * 10).holds


def test_one_bad_point_is_not_hidden_by_good_ones():
    assert not coverage_check("all", [{"covered": 400, "trials": 400}] * 9 + [{"covered": 340, "trials": 400}]).holds


def test_a_summary_counts_misses_on_both_sides():
    found = summary([(90, 85, 95), (110, 105, 115), (100, 95, 105), (100, 100, 100)], 100)
    assert (found["trials"], found["covered"], found["bias"], found["half_width"]) == (4, 2, 0, 0.05)
    assert found["rms"] == pytest.approx(0.1 / 2**0.5)


@pytest.mark.parametrize("rows", [1, 59, 1000])
def test_panes_hold_every_row_once(rows):
    assert [row for pane in inputs.panes(rows, 60) for row in range(rows)[pane]] == list(range(rows))


def test_another_order_keeps_the_counts():
    stream = inputs.zipf(1.2, 100, 5000)
    for ordered in (inputs.in_sorted_order(stream), inputs.in_bursts(stream)):
        assert np.array_equal(ordered.counts, stream.counts)
        assert np.mean(np.diff(ordered.ids) == 0) > 0.9


@pytest.mark.usefixtures("public_data")
def test_the_public_streams_have_their_known_answers():
    found = {stream.name: (stream.moment(0), stream.moment(2)) for stream in inputs.public_streams()}
    assert found == {
        "edits: user": (10_518, 22_438_063),
        "edits: page": (35_100, 59_009),
        "edits: channel": (51, 248_837_131),
        "log: client": (1_753, 741_928),
    }
