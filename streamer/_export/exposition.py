"""A window as Prometheus's text. It is made once, in the engine's thread, so that a scrape only joins bytes."""

from collections.abc import Iterable

from prometheus_client import generate_latest
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from operators._windows.window import Window
from streamer._config.plan import Plan
from streamer._export.labels import group_labels, label_value


class _Fixed(Collector):
    def __init__(self, families: Iterable[Metric]) -> None:
        self._families = families

    def collect(self) -> Iterable[Metric]:
        return self._families


def render(families: Iterable[Metric]) -> bytes:
    return generate_latest(_Fixed(family for family in families if family.samples))


def render_window(plan: Plan, window: Window) -> bytes:
    options, names = plan.options, list(plan.options.by)
    which = "the window still filling" if options.emit == "running" else "the last closed window"
    estimates = [GaugeMetricFamily(plan.name, options.help or f"{options.describe()}, in {which}")]
    for suffix in plan.bounds:
        estimates.append(GaugeMetricFamily(f"{plan.name}_{suffix}", f"The {suffix.replace('_', ' ')} of {plan.name}"))
    labels = {group: {**group_labels(names, group), "window": str(plan.window.size)} for group in window.groups}
    for group, item, *values, _ in window.rows():
        series = labels[group] if item is None else {**labels[group], "item": label_value(item)}
        for family, value in zip(estimates, values, strict=False):
            family.add_sample(family.name, series, value)
    extras = {suffix: GaugeMetricFamily(f"{plan.name}_{suffix}", text) for suffix, text in options.extras.items()}
    for suffix, family in extras.items():
        for group, value in zip(window.groups, window.report.extras[suffix].tolist(), strict=False):
            family.add_sample(family.name, labels[group], value)
    return render([*estimates, *extras.values()])
