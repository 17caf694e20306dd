import re
from pathlib import Path

from streamer._demo.traffic import BURSTING_CLIENT
from tests.support.daemon import STREAMER, Daemon


def test_the_demo_runs_the_shipped_config_and_its_burst_shows_in_the_top_list_and_in_f3(tmp_path):
    daemon = Daemon(tmp_path, (Path(__file__).parents[3] / "config.yaml").read_text())
    daemon.command, daemon.environment["STREAMER_LISTEN"] = [*STREAMER, "demo"], daemon.address
    with daemon:
        daemon.until(lambda: (daemon.value("web_top_clients", item=BURSTING_CLIENT) or 0) > 1000)
        *calm, burst = daemon.estimates("web_client_f3")
        assert burst > 1000 * calm[0]
        assert {sample.labels["country"] for sample in daemon.samples("web_unique_users")} == {"US", "DE", "NO"}
        daemon.until(lambda: re.search(rf"web_top_clients +{BURSTING_CLIENT}( +[\d,]+){{4}}", daemon.log))
        assert daemon.stop() == 0
    assert re.search("estimate +lower +upper +exact", daemon.log)
    assert not (tmp_path / "state").exists()
