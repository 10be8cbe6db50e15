"""The metrics and the alert rules, as Prometheus reads them."""

import re
import subprocess
from contextlib import closing
from pathlib import Path

import yaml

from chart import CHART, Release, values
from rig.process import ROOT, eventually, reserve_port
from stack import PUBLIC_URL, Client, Idp, Json, MakeConfig, NewGateway, Upstream

ALERTS = CHART / "alerts.yaml"
ALERT_TESTS = Path(__file__).with_name("alerts_test.yaml")


def promtool(*args: str | Path, stdin: str | None = None) -> None:
    result = subprocess.run(["promtool", *args], input=stdin, capture_output=True, text=True, timeout=120)
    assert result.returncode == 0, result.stdout + result.stderr


def rules(document: Json) -> list[Json]:
    return [rule for group in document["groups"] for rule in group["rules"]]


def test_real_metrics_pass_promtool_and_are_the_documented_ones(
    new_gateway: NewGateway, config: MakeConfig, idp: Idp, upstream: Upstream
) -> None:
    several = f"""
        [endpoints.several]
        path = "/several"
        audiences = ["{PUBLIC_URL}/mcp"]
        upstreams.app = {{ url = "{upstream.url}/mcp", prefix = "app_" }}
        upstreams.program = {{ command = ["false"], prefix = "program_" }}
    """
    gateway = new_gateway(config(server=f'redis_url = "redis://127.0.0.1:{reserve_port()}"', endpoint=several))
    eventually("the program has failed", lambda: gateway.metric("doorward_process_exits_total"))
    token = idp.token()
    assert [gateway.call(*call).status for call in ([token], [token, "broken"], [None])] == [200, 502, 401]
    assert "-32602" in gateway.call(token, "made-up").text
    with closing(Client(gateway.ports["http"], "/several")) as client:
        assert "done" in client.call(token, "app_search").text
    eventually("the calls are counted", lambda: gateway.metric("doorward_calls_total") == 5)

    text = gateway.metrics()
    promtool("check", "metrics", stdin=text)
    assert "made-up" not in text
    documented = re.findall(r"(?m)^\| `(doorward_\w+)`", (ROOT / "docs/operating.md").read_text())
    assert set(re.findall(r"# TYPE (doorward_\w+)", text)) == set(documented)

    # increase() misses the first event of a series that does not start at zero, so most must exist before it.
    selectors = re.findall(r"(doorward_\w+)\{(.*?)\}", ALERTS.read_text())
    assert len(selectors) == 16
    for name, matchers in selectors:
        labels = {key: value for key, value in re.findall(r'(\w+)="(\w+)"', matchers) if key != "job"}
        assert gateway.metric(name, **labels) is not None, f"no series matches {name}{{{matchers}}}"


def test_a_gateway_without_redis_or_fetched_keys_has_no_series_that_would_alert(
    new_gateway: NewGateway, config: MakeConfig, idp: Idp, tmp_path: Path
) -> None:
    (tmp_path / "key.pem").write_text(idp.signers[0].pem())
    gateway = new_gateway(config(provider=f'public_key_file = "{tmp_path}/key.pem"'))
    assert gateway.call(idp.token()).status == 200
    assert gateway.metric("doorward_redis_up") is None
    assert not gateway.metric("doorward_key_age_seconds")


def test_each_alert_fires_on_its_fault_and_is_quiet_otherwise() -> None:
    promtool("check", "rules", "--lint-fatal", ALERTS)
    promtool("test", "rules", ALERT_TESTS)
    untested = [
        rule["alert"]
        for rule in rules(yaml.safe_load(ALERTS.read_text()))
        if rule["alert"] not in ALERT_TESTS.read_text()
    ]
    assert untested == []


def test_the_charts_rules_select_the_job_of_its_own_service(tmp_path: Path) -> None:
    release = Release(values("{serviceMonitor: {enabled: true}, prometheusRule: {enabled: true}}"))
    spec = release.get("PrometheusRule")["spec"]
    (tmp_path / "rules.yaml").write_text(yaml.safe_dump(spec))
    promtool("check", "rules", "--lint-fatal", tmp_path / "rules.yaml")
    job = release.get("Service", "doorward-metrics")["metadata"]["name"]
    assert [f'job="{job}", namespace="prod"' in rule["expr"] for rule in rules(spec)] == [True] * 13
