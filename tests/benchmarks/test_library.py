"""The library benchmark runs, and judges the times that it is given."""

import pytest

from benchmarks import library


@pytest.mark.parametrize(("their_time", "status"), [(50.0, 0), (49.0, 1)])
def test_it_fails_under_five_times_faster(monkeypatch, capsys, their_time, status):
    def untimed(feed, sketch, keys):
        feed(sketch, keys)
        assert sketch.nbytes if feed is library._ours else not sketch.is_empty()
        return 10.0 if feed is library._ours else their_time

    monkeypatch.setattr(library, "_nanoseconds", untimed)
    assert library.main(["--rows", "1000", "--runs", "1"]) == status
    assert capsys.readouterr().out.count(f"| 10.0 | {their_time} |") == 6
