"""The Grafana dashboard's queries, asked of a real Prometheus that scrapes the gateway."""

import json
import math
import re
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from urllib.parse import urlencode

import pytest

from chart import CHART, Release, values
from rig.process import Process, eventually, reserve_port
from stack import Gateway, Idp, Json, MakeConfig, NewGateway, get

DASHBOARD = json.loads((CHART / "dashboard.json").read_text())
TARGETS = [target for panel in DASHBOARD["panels"] for target in panel["targets"]]
VARIABLES = [variable for variable in DASHBOARD["templating"]["list"] if variable["type"] == "query"]


@pytest.fixture
def gateway(new_gateway: NewGateway, config: MakeConfig) -> Gateway:
    program = '[endpoints.program]\npath = "/program"\nupstream.command = ["false"]'
    return new_gateway(config(server=f'redis_url = "redis://127.0.0.1:{reserve_port()}"', endpoint=program))


@pytest.fixture
def ask(cleanup: ExitStack, gateway: Gateway, tmp_path: Path) -> Callable[[str], list[Json]]:
    """Runs a query as Grafana would, with each variable at "All"."""
    target = {"targets": [f"127.0.0.1:{gateway.ports['admin']}"], "labels": {"namespace": "prod"}}
    job = {"job_name": "doorward", "scrape_interval": "1s", "static_configs": [target]}
    (tmp_path / "prometheus.yaml").write_text(json.dumps({"scrape_configs": [job]}))
    port = reserve_port()
    flags = [
        f"--config.file={tmp_path}/prometheus.yaml",
        f"--storage.tsdb.path={tmp_path}/data",
        f"--web.listen-address=127.0.0.1:{port}",
    ]
    prometheus = cleanup.enter_context(Process(["prometheus", *flags], tmp_path / "prometheus"))
    prometheus.wait("Prometheus is ready", lambda: get(port, "/-/ready").status == 200)

    def ask(query: str) -> list[Json]:
        for variable in VARIABLES:
            query = query.replace(f"${variable['name']}", variable["allValue"])
        reply = get(port, "/api/v1/query?" + urlencode({"query": query.replace("$__rate_interval", "1m")}))
        assert reply.status == 200, reply.text
        return [
            series for series in json.loads(reply.text)["data"]["result"] if not math.isnan(float(series["value"][1]))
        ]

    return ask


def test_each_query_finds_data_with_the_labels_of_its_legend(
    gateway: Gateway, ask: Callable[[str], list[Json]], idp: Idp
) -> None:
    token = idp.token()

    def under_traffic(query: str) -> list[Json]:
        assert [gateway.call(*call).status for call in ([token], [token, "broken"], [None])] == [200, 502, 401]
        return ask(query)

    for target in TARGETS:
        series = eventually(f"{target['expr']} has data", partial(under_traffic, target["expr"]), pause=0.5)
        assert set(re.findall(r"\{\{(\w+)\}\}", target["legendFormat"])) == set(series[0]["metric"])
    for variable in VARIABLES:
        [(metric, label)] = re.findall(r"^label_values\((\w+), (\w+)\)$", variable["query"])
        assert label in ask(metric)[0]["metric"]


def test_the_chart_installs_it_for_grafanas_sidecar() -> None:
    config_map = Release(values("grafanaDashboard: {enabled: true}")).get("ConfigMap", "doorward-dashboard")
    assert config_map["metadata"]["labels"]["grafana_dashboard"] == "1"
    assert json.loads(config_map["data"]["doorward.json"]) == DASHBOARD
