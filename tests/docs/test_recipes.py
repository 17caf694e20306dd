"""The recipes' configs and queries as the page gives them, on traffic whose true answers are known."""

import re
import time
from pathlib import Path

import pytest
from ruamel.yaml import YAML

from tests.support.daemon import Daemon
from tests.support.prometheus import Prometheus
from tests.support.traffic import new_name, produce

PAGE = (Path(__file__).parents[2] / "docs" / "recipes.md").read_text()
TRAFFIC = {
    "pageviews": [{"user": {"id": user}, "country": "NO" if user < 100 else "DE"} for user in [*range(400)] * 2],
    "flows": [{"src": f"10.0.{host % 50}.{host % 7}", "bytes": 100 if host % 50 else 4900} for host in range(500)],
    "requests": [
        {"service": name, "ip": 0 if name == "login" and at % 4 else at}
        for name in ("login", "shop")
        for at in range(800)
    ],
    "mail": [{"subject": subject} for subject in ["Win!", "Re: win!", "FWD: RE: Win!", "Lunch", None] * 2],
    "clicks": [{"product": product} for product in "aaaabbc"],
    "orders": [{"product": product} for product in "aabd"],
}


def test_every_recipe_gives_what_it_promises(kafka, tmp_path):
    pipelines = {}
    for block in re.findall(r"```yaml\n(.*?)```", PAGE, re.DOTALL):
        pipelines |= YAML(typ="safe").load(block)["pipelines"]
    start = int(time.time()) // 600 * 600_000 - 3_600_000
    for topic, events in TRAFFIC.items():
        kafka.create_topic(topic)
        produce(kafka.address, topic, events, timestamp=start)
        step = 300_000 if topic in ("clicks", "orders") else 60_000
        produce(kafka.address, topic, [{}] * 3, timestamp=start + step + 10_000)
    for pipeline in pipelines.values():
        pipeline["time"] = {"idle": "never"}
    config = {"kafka": {"brokers": kafka.address, "group": new_name(), "start": "earliest"}, "pipelines": pipelines}
    with Daemon(tmp_path, config) as daemon:
        for name in ("site_users", "site_users_today", "net_traffic", "edge_requests", "mail_messages", "shop_pairs"):
            daemon.until(lambda name=name: daemon.value(name), name)
        with Prometheus(tmp_path / "prometheus", [daemon.address]) as prometheus:
            shares, talkers, floods, subjects, pairs = map(
                prometheus.query, re.findall(r"```promql\n(.*?)```", PAGE, re.DOTALL)
            )
            assert prometheus.value("site_users_today") == 400
    assert {labels["country"]: value for labels, value in shares} == {"NO": 0.25, "DE": 0.75}
    assert [(labels["item"], value) for labels, value in talkers] == [("10.0.0.0/24", 0.5)]
    assert [labels["service"] for labels, _ in floods] == ["login"]
    assert [value for _, value in subjects] == [2 / 8]
    assert pairs[0][1] >= 4 * 2 + 2 * 1
    assert pairs[0][1] == pytest.approx(10, rel=0.1)
