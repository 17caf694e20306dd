"""What a released version stored still opens, whole, and goes on as if nothing had happened."""

import shutil
from contextlib import closing
from functools import partial

import pytest

from operators._engine.json_rows import rows_of, rows_of_totals
from streamer._kafka.events import PartitionsDiscovered
from streamer._standalone.checkpoint import unpacked
from streamer._standalone.checkpoint_store import CheckpointStore
from tests.support import golden_state as golden
from tests.support.clusters import INPUTS, HandCluster
from tests.support.sinks import samples_sent


def sent_by(instance):
    instance.saved(instance.checkpoint(force=True))
    return [
        row for outgoing in instance.results.sinks["output"].queue for row in rows_of(outgoing.spec, outgoing.window)
    ]


def assert_same(rows, expected):
    numbers = ("estimate", "lower", "upper")
    windowed = [golden.BLOCK["metrics"], ("quantile", "sum", "mean", "min", "max")]
    assert {row["metric"] for row in rows} in [{f"p_{name}" for name in names} for names in windowed]
    assert all("complete" not in row for row in rows)
    # A window that is stored as it was shown can have a negative join size.
    rows = [row | {name: max(row[name], 0) for name in numbers} for row in rows]
    # The stored panes of a reservoir have no counters to cap its upper bound, and its stored windows other bounds.
    compared = [("estimate",) if row["metric"] == "p_f3" else numbers for row in expected]
    assert all(row["lower"] <= row["estimate"] <= row["upper"] for row in rows)
    assert rows == [
        row | {name: pytest.approx(row[name], rel=None if name in names else 0.25) for name in numbers}
        for row, names in zip(expected, compared, strict=True)
    ]


def is_limited(block, row):
    return "max_groups" in block["metrics"].get(row["metric"].removeprefix("p_"), ())


def assert_same_for_its_groups(block, rows, undisturbed):
    """A pane used to track only the first groups to arrive, so the stored panes may allow other groups to be named.

    `undisturbed` gives the rows of a block. Here it has a metric for each set of sites that a row can stand for.
    """
    limited = {name: metric for name, metric in block["metrics"].items() if "max_groups" in metric}
    of_sites = {
        f"{name}_of_{sites}": metric | {"by": [], "where": {"field": "site", "in": [*sites]}}
        for name, metric in limited.items()
        for sites in ("a", "b", "c", "ab", "ac", "bc")
        if metric.get("emit") != "total" and metric["type"] != "histogram"
    }
    all_rows = undisturbed(block | {"metrics": block["metrics"] | of_sites})
    truth = {(row["metric"], row["end"], row["labels"].get("quantile")): row for row in all_rows}
    expected = [row for row in all_rows if "_of_" not in row["metric"]]
    assert {(row["metric"], row["end"]) for row in rows} == {(row["metric"], row["end"]) for row in expected} != set()
    right = [row for row in expected if not is_limited(block, row)]
    for row in filter(partial(is_limited, block), rows):
        named = {one["labels"]["site"] for one in rows if (one["metric"], one["end"]) == (row["metric"], row["end"])}
        assert {"__other__"} < named
        sites = row["labels"]["site"].replace("__other__", "".join(sorted({*"abc"} - named)))
        found = truth[f"{row['metric']}_of_{sites}", row["end"], row["labels"].get("quantile")]
        right.append(found | {"metric": row["metric"], "labels": row["labels"]})
    assert_same(sorted(rows, key=partial(is_limited, block)), right)


def rows_after(*reads, together=False):
    def run(block):
        cluster = HandCluster(block, together=together)
        for events in reads:
            cluster.read(*events)
        return cluster.rows()

    return run


@pytest.mark.parametrize(
    ("block", "path"),
    [(golden.BLOCK, golden.CHECKPOINT), (golden.TUMBLING, golden.TUMBLING_CHECKPOINT)],
    ids=["sliding", "tumbling"],
)
def test_a_checkpoint_of_version_1_goes_on(block, path):
    restored, saved = golden.new_instance(block), unpacked(path.read_bytes())
    restored.restore_windows(saved)
    assert all(shown.exposition for shown in restored.results.shown.values())
    restored.restore_engine(saved)

    def undisturbed(block):
        return sent_by(golden.read_half(golden.read_half(golden.new_instance(block), 0), 1))

    assert_same_for_its_groups(block, sent_by(golden.read_half(restored, 1)), undisturbed)


def test_a_state_topic_of_version_1_goes_on():
    restored = HandCluster(golden.BLOCK, golden.read_state_topic())
    restored.read(*golden.halves(1))
    assert_same_for_its_groups(golden.BLOCK, restored.rows(), rows_after(golden.halves(0), golden.halves(1)))


def test_a_state_topic_of_version_1_goes_on_with_its_partitions_in_one_shard():
    def undisturbed(block, topic=None):
        if topic is None:
            (apart := HandCluster(block)).read(*golden.halves(0))
        cluster = HandCluster(block, topic or apart.topic, together=True)
        cluster.read(*golden.halves(1))
        return cluster.rows()

    assert_same_for_its_groups(golden.BLOCK, undisturbed(golden.BLOCK, golden.read_state_topic()), undisturbed)


def test_a_checkpoint_of_version_2_goes_on(tmp_path):
    with closing(CheckpointStore(shutil.copytree(golden.STATE_DIR_2, tmp_path / "state"))) as store:
        restored, saved = golden.new_instance(), store.load()
    restored.restore_windows(saved)
    restored.restore_engine(saved)
    undisturbed = golden.read_more(golden.read_half(golden.new_instance(), 0), *golden.STRAGGLERS)
    for instance in (restored, undisturbed):
        instance.apply(PartitionsDiscovered(frozenset(INPUTS)))
        golden.read_more(golden.read_more(instance, *golden.halves(1)), *golden.CLOSERS)
    assert_same(sent_by(restored), sent_by(undisturbed))
    assert any(outgoing.revision for outgoing in restored.results.sinks["output"].queue)


def test_a_state_topic_of_version_2_goes_on():
    topic = golden.read_state_topic(golden.STATE_TOPIC_2)
    assert any(key.startswith(b'["stragglers"') for key in topic)
    restored = HandCluster(golden.BLOCK, topic, together=True)
    restored.read(*golden.halves(1))
    undisturbed = rows_after(golden.halves(0), golden.STRAGGLERS, golden.halves(1), together=True)
    assert_same_for_its_groups(golden.BLOCK, restored.rows(), undisturbed)


def totals_of(instance):
    return [row for spec, one in instance.results.counters.shown.items() for row in rows_of_totals(spec, one.totals)]


def test_quantiles_aggregates_and_counters_go_on_from_a_checkpoint_of_version_2():
    restored, saved = golden.new_instance(golden.VALUES), unpacked(golden.VALUES_CHECKPOINT.read_bytes())
    restored.restore_windows(saved)
    before = totals_of(restored)
    restored.restore_engine(saved)
    undisturbed = golden.read_half(golden.read_half(golden.new_instance(golden.VALUES), 0), 1)
    assert sent_by(golden.read_half(restored, 1)) == sent_by(undisturbed) != []
    assert totals_of(restored) == totals_of(undisturbed)
    assert 0 < before[0]["estimate"] < totals_of(restored)[0]["estimate"]


def test_quantiles_aggregates_and_counters_go_on_from_a_state_topic_of_version_2():
    restored = HandCluster(golden.VALUES, golden.read_state_topic(golden.VALUES_STATE_TOPIC))
    undisturbed = HandCluster(golden.VALUES)
    undisturbed.read(*golden.halves(0))
    for cluster in (restored, undisturbed):
        cluster.read(*golden.halves(1))
    assert_same_for_its_groups(golden.VALUES, restored.rows(), rows_after(golden.halves(0), golden.halves(1)))
    assert totals_of(restored.instance) == totals_of(undisturbed.instance) != []


def test_comparisons_and_counted_groups_go_on_from_a_checkpoint_of_version_2():
    restored, saved = golden.new_instance(golden.COMPARISONS), unpacked(golden.COMPARISONS_CHECKPOINT.read_bytes())
    restored.restore_windows(saved)
    restored.restore_engine(saved)
    undisturbed = golden.read_half(golden.read_half(golden.new_instance(golden.COMPARISONS), 0), 1)
    assert sent_by(golden.read_half(restored, 1)) == sent_by(undisturbed) != []


def test_comparisons_and_counted_groups_go_on_from_a_state_topic_of_version_2():
    restored = HandCluster(golden.COMPARISONS, golden.read_state_topic(golden.COMPARISONS_STATE_TOPIC))
    restored.read(*golden.halves(1))
    (undisturbed := HandCluster(golden.COMPARISONS)).read(*golden.halves(0))
    (undisturbed := HandCluster(golden.COMPARISONS, undisturbed.topic)).read(*golden.halves(1))
    assert restored.rows() == undisturbed.rows() != []


def test_the_queue_for_remote_write_goes_on_from_a_checkpoint_of_version_2():
    restored, undisturbed = (golden.new_instance(golden.UNSENT, **golden.REMOTE_WRITE) for _ in range(2))
    restored.restore_windows(saved := unpacked(golden.UNSENT_CHECKPOINT.read_bytes()))
    assert restored.results.sinks["remote_write"].queue
    restored.restore_engine(saved)
    for instance in (restored, golden.read_half(undisturbed, 0)):
        instance.saved(golden.read_half(instance, 1).checkpoint(force=True))
    ours, theirs = (samples_sent(one.results.sinks["remote_write"]) for one in (restored, undisturbed))
    assert ours == theirs


def test_the_queue_for_remote_write_goes_on_from_a_state_topic_of_version_2():
    """Without the panes, which could give the same windows."""
    stored = golden.read_state_topic(golden.UNSENT_STATE_TOPIC)
    topic = {key: value for key, value in stored.items() if key.startswith(b'["unsent"')}
    restored, undisturbed = (HandCluster(golden.UNSENT, own, **golden.REMOTE_WRITE) for own in (topic, {}))
    undisturbed.read(*golden.halves(0))
    ours, theirs = (samples_sent(one.instance.results.sinks["remote_write"]) for one in (restored, undisturbed))
    assert ours == theirs != []
