"""What the chart renders."""

import base64
import json
import re
import tomllib
from pathlib import Path

import helm_python as helm
import kubernetes_validate
import pytest
import yaml

import values_schema
from chart import CHART, EXAMPLES, Release, example, merged, values
from rig.process import ROOT
from stack import Json

EVERYTHING = Path(__file__).with_name("everything.yaml").read_text()
PREFIXED = "config: {server: {public_url: 'https://gw.example.com/team'}}"
CASES = {"least": values(), "everything": values(EVERYTHING), "prefixed": values(EVERYTHING, PREFIXED)}
CASES |= {name: example(name) for name in EXAMPLES}
DOCUMENTED = re.findall(r"(?s)```yaml\n(.*?)```", (ROOT / "docs/kubernetes.md").read_text())
CASES["documented"] = merged(*map(yaml.safe_load, DOCUMENTED))
# kubernetes-validate has no schema for these.
CUSTOM_KINDS = {"HTTPRoute", "ServiceMonitor", "PrometheusRule"}


def selects(selector: Json, labels: Json) -> bool:
    return selector.items() <= labels.items()


@pytest.mark.parametrize("case", CASES)
def test_passes_strict_lint(case: str) -> None:
    report = helm.lint(CHART, CASES[case], strict=True, kube_version="v1.27.0")
    assert not report["errors"]
    assert [message for message in report["messages"] if message["severity"] > 1] == []


@pytest.mark.parametrize(
    ("case", "version"), [*((case, "1.37") for case in CASES), ("least", "1.27"), ("prefixed", "1.27")]
)
def test_objects_fit_the_kubernetes_api(case: str, version: str) -> None:
    checked = [item for item in Release(CASES[case]).objects if item["kind"] not in CUSTOM_KINDS]
    assert {kubernetes_validate.validate(item, version, strict=True) for item in checked} == {version}


def test_optional_objects_appear_only_when_asked_for() -> None:
    least, everything = ({item["kind"] for item in Release(CASES[case]).objects} for case in ("least", "everything"))
    assert least == {"ConfigMap", "Secret", "Deployment", "Service", "PodDisruptionBudget", "Pod", "Job"}
    assert everything - least == {
        "Ingress",
        "HorizontalPodAutoscaler",
        "NetworkPolicy",
        "ServiceAccount",
        *CUSTOM_KINDS,
    }


def test_two_spread_replicas_unless_the_autoscaler_counts_them() -> None:
    release = Release(values())
    assert release.get("Deployment")["spec"]["replicas"] == 2
    assert release.get("Deployment")["spec"]["strategy"]["rollingUpdate"]["maxUnavailable"] == 0
    spread = release.template["spec"]["topologySpreadConstraints"]
    assert [constraint["topologyKey"] for constraint in spread] == [
        "kubernetes.io/hostname",
        "topology.kubernetes.io/zone",
    ]
    assert "replicas" not in Release(CASES["everything"]).get("Deployment")["spec"]


def test_every_pod_meets_the_restricted_profile() -> None:
    release = Release(CASES["everything"])
    assert len(release.pods) == 4
    for spec in (pod["spec"] for pod in release.pods):
        assert spec["automountServiceAccountToken"] is spec["enableServiceLinks"] is False
        assert spec["securityContext"]["runAsNonRoot"] is True
        assert spec["securityContext"]["seccompProfile"] == {"type": "RuntimeDefault"}
        assert all(
            volume.keys() - {"name"} <= {"projected", "secret", "configMap"} for volume in spec.get("volumes", [])
        )
        [container] = spec["containers"]
        assert container["resources"]["requests"].keys() == {"cpu", "memory"}
        for each in [container, *spec.get("initContainers", [])]:
            assert each["securityContext"] == {
                "allowPrivilegeEscalation": False,
                "readOnlyRootFilesystem": True,
                "capabilities": {"drop": ["ALL"]},
            }


def test_the_fixed_user_can_be_left_to_the_platform() -> None:
    release = Release(values("podSecurityContext: {runAsUser: null, runAsGroup: null}"))
    assert release.template["spec"]["securityContext"].keys() == {"runAsNonRoot", "seccompProfile"}


def test_selectors_take_the_gateway_and_leave_the_other_pods() -> None:
    release = Release(values(EVERYTHING, "podLabels: {app.kubernetes.io/component: other}"))
    for selector in [
        *(service["spec"]["selector"] for service in release.all("Service")),
        release.get("Deployment")["spec"]["selector"]["matchLabels"],
        release.get("PodDisruptionBudget")["spec"]["selector"]["matchLabels"],
        release.get("NetworkPolicy")["spec"]["podSelector"]["matchLabels"],
    ]:
        assert selects(selector, release.template["metadata"]["labels"])
        assert not any(selects(selector, pod["metadata"]["labels"]) for pod in release.pods[1:])


def test_the_admin_port_is_open_only_to_monitoring() -> None:
    release = Release(CASES["everything"])
    assert [port["targetPort"] for port in release.get("Service")["spec"]["ports"]] == ["http"]
    wanted = release.get("ServiceMonitor")["spec"]["selector"]["matchLabels"]
    [scraped] = [
        service["spec"] for service in release.all("Service") if selects(wanted, service["metadata"]["labels"])
    ]
    assert (scraped["clusterIP"], scraped["ports"][0]["targetPort"]) == ("None", "admin")
    calls, metrics = release.get("NetworkPolicy")["spec"]["ingress"]
    assert metrics == {"ports": [{"port": "admin"}], "from": CASES["everything"]["networkPolicy"]["metricsFrom"]}
    tester = release.get("Pod", "doorward-test-call")["metadata"]["labels"]
    assert selects(calls["from"][-1]["podSelector"]["matchLabels"], tester)
    default = Release(values("networkPolicy: {enabled: true}")).get("NetworkPolicy")["spec"]
    assert (default["ingress"], default["policyTypes"]) == ([{"ports": [{"port": "http"}]}], ["Ingress"])


@pytest.mark.parametrize(("drain", "grace"), [("25s", 30), ("1m 30s", 95), ("1h", 3605)])
def test_the_grace_period_outlasts_the_drain(drain: str, grace: int) -> None:
    release = Release(values({"config": {"server": {"drain_timeout": drain}}}))
    assert release.template["spec"]["terminationGracePeriodSeconds"] == grace


def test_only_what_a_reload_cannot_apply_rolls_the_pods() -> None:
    before = Release(values()).template
    assert Release(values("config: {revoked: {subjects: [eve]}}", "files: {a.html: new}")).template == before
    assert Release(values("config: {server: {workers: 4}}")).template != before


def test_a_null_in_the_config_is_a_key_left_out() -> None:
    config = Release(values("config: {server: {workers: null}, endpoints: {main: {rate_limit: null}}}")).config
    assert "workers" not in config["server"]
    assert config["endpoints"]["main"].keys() == {"upstream"}


def test_no_literal_secret_lands_outside_the_secret() -> None:
    client = {"url": "https://idp.example.com/token", "client_id": "gateway"}
    main = {
        "upstream": {"headers": {"X-Key": "hush-1", "X-Env": {"env": "KEY"}}},
        "token_exchange": {**client, "client_secret": "hush-2", "audience": "api"},
        "apis": {"shop": {"openapi": "http://app/o.json", "operations": ["*"], "headers": {"X-Key": "hush-7"}}},
        "tools": {
            "a b": {"handler": "http://app/a", "headers": {"X-Key": "hush-3"}},
            "a/b": {"handler": "http://app/b", "headers": {"X-Key": "hush-4"}},
        },
    }
    config = {
        "server": {"redis_url": "redis://:hush-5@redis"},
        "providers": {"idp": {"introspection": {**client, "client_secret": "hush-6"}}},
        "endpoints": {"main": main},
    }
    release = Release(values({"config": config}))
    assert "hush" not in json.dumps(release.objects) + release.notes
    stored = {
        key: base64.b64decode(data).decode() for key, data in release.get("Secret", "doorward-config")["data"].items()
    }
    assert sorted(re.findall(r"hush-(\d)", str(stored))) == list("1234567")
    rendered = release.config["endpoints"]["main"]
    assert stored[rendered["tools"]["a b"]["headers"]["X-Key"]["file"]] == "hush-3"
    assert rendered["upstream"]["headers"]["X-Env"] == {"env": "KEY"}


def test_the_chart_knows_every_key_that_takes_a_secret() -> None:
    definitions = values_schema.config_schema()["definitions"]
    keys = {
        (name, key): schema
        for name, table in definitions.items()
        for key, schema in table.get("properties", {}).items()
    }
    secret = {
        place for place, schema in keys.items() if re.search(r"/definitions/(Secret|OneOrMany)", json.dumps(schema))
    }
    assert secret == {
        ("Server", "secret"),
        ("Server", "redis_url"),
        ("Introspection", "client_secret"),
        ("TokenExchange", "client_secret"),
        ("Upstream", "headers"),
        ("Upstream", "env"),
        ("Tool", "headers"),
        ("Api", "headers"),
    }, "teach templates/_config.tpl to move the new secret out of the ConfigMap"


def test_the_server_secret_is_generated_or_read_from_an_existing_one() -> None:
    first, second = (Release(values()).get("Secret", "doorward-config")["data"]["secret.server"] for _ in range(2))
    assert first != second
    assert len(base64.b64decode(first)) >= 32
    release = Release(CASES["everything"])
    assert not release.get("Secret", "doorward-config")["data"]
    assert [Path(secret["file"]).name for secret in release.config["server"]["secret"]] == ["new", "old"]


def routed(release: Release) -> tuple[str, set[str]]:
    """The paths that pass unchanged, which must be the same through either kind of route."""
    [rule] = release.get("Ingress")["spec"]["rules"]
    route = release.get("HTTPRoute")["spec"]
    assert route["hostnames"] == [rule["host"]]
    paths = {match["path"]["value"] for rule in route["rules"] if "filters" not in rule for match in rule["matches"]}
    assert paths == {entry["path"] for entry in rule["http"]["paths"]}
    return rule["host"], paths


def test_routes_claim_the_endpoints_and_well_known_paths_and_nothing_else() -> None:
    more = """
        config:
          server: {public_url: "https://MCP.example.com:8443/", openai_apps_challenge: abc}
          endpoints: {other: {path: /v2/mcp, assets_dir: /a, assertion: {audience: api}}}
    """
    documents = ["oauth-protected-resource", "oauth-authorization-server", "openid-configuration"]
    well_known = {f"/.well-known/{document}" for document in [*documents, "jwks.json", "openai-apps-challenge"]}
    expected = {"/mcp", "/v2/mcp", "/widgets", "/health", *well_known}
    assert routed(Release(values(EVERYTHING, more))) == ("mcp.example.com", expected)
    shared_host = Release(values(EVERYTHING, "routing: {bareWellKnown: false, extraPaths: []}"))
    assert routed(shared_host)[1] == {"/mcp", *(f"/.well-known/{document}/mcp" for document in documents)}


def test_a_prefix_is_stripped_from_calls_but_not_from_metadata() -> None:
    release = Release(CASES["prefixed"])
    assert "/.well-known/oauth-protected-resource/team" in routed(release)[1]
    assert "/.well-known/oauth-protected-resource" not in routed(release)[1]
    stripping = release.get("Ingress", "doorward-prefix")
    annotations = stripping["metadata"]["annotations"]
    pattern = stripping["spec"]["rules"][0]["http"]["paths"][0]["path"]
    target = annotations["nginx.ingress.kubernetes.io/rewrite-target"].replace("$", "\\")
    assert [re.sub(pattern, target, path) for path in ("/team/mcp", "/teams/mcp")] == ["/mcp", "/teams/mcp"]
    assert "cert-manager.io/issuer" not in annotations
    rule = release.get("HTTPRoute")["spec"]["rules"][-1]
    assert rule["matches"] == [{"path": {"type": "PathPrefix", "value": "/team"}}]
    assert rule["filters"][0]["urlRewrite"]["path"]["replacePrefixMatch"] == "/"


def path_types(ingress: Json) -> dict[str, str]:
    changes = {"ingress": {"enabled": True, **ingress}, "config": {"endpoints": {"main": {"toolsets": {"a": ["a*"]}}}}}
    [rule] = Release(values(changes)).get("Ingress")["spec"]["rules"]
    return {entry["path"]: entry["pathType"] for entry in rule["http"]["paths"]}


@pytest.mark.parametrize("ingress", [{}, {"className": "nginx"}, {"className": "nginx-internal"}])
def test_ingress_nginx_gets_no_dot_in_a_prefix_path(ingress: Json) -> None:
    types = path_types(ingress)
    assert types["/.well-known/oauth-protected-resource"] == "ImplementationSpecific"
    assert [path for path, kind in types.items() if kind != "ImplementationSpecific"] == ["/mcp"]


def test_an_unnamed_controller_that_matches_whole_paths_still_finds_the_metadata() -> None:
    assert {f"/.well-known/oauth-protected-resource/{path}" for path in ("mcp", "mcp/a")} <= set(path_types({}))


@pytest.mark.parametrize(
    ("ingress", "kind"),
    [
        ({"className": "alb"}, "Prefix"),
        ({"annotations": {"kubernetes.io/ingress.class": "gce"}}, "Prefix"),
        ({"className": "nginx", "pathType": "Prefix"}, "Prefix"),
        ({"className": "alb", "pathType": "ImplementationSpecific"}, "ImplementationSpecific"),
    ],
)
def test_another_controller_or_a_written_path_type_gets_one_type(ingress: Json, kind: str) -> None:
    assert set(path_types(ingress).values()) == {kind}


def test_routes_neither_buffer_nor_cut_streams() -> None:
    release = Release(CASES["prefixed"])
    buffering = [
        ingress["metadata"]["annotations"]["nginx.ingress.kubernetes.io/proxy-buffering"]
        for ingress in release.all("Ingress")
    ]
    assert buffering == ["off", "off"]
    assert {rule["timeouts"]["request"] for rule in release.get("HTTPRoute")["spec"]["rules"]} == {"0s"}


def test_notes_give_the_url_of_each_endpoint() -> None:
    notes = Release(values(PREFIXED, "config: {endpoints: {other: {path: /v2}}}")).notes
    assert re.findall(r"https://\S+", notes) == ["https://gw.example.com/team/mcp", "https://gw.example.com/team/v2"]


def test_a_long_release_name_still_gives_distinct_valid_names() -> None:
    names = [(item["kind"], item["metadata"]["name"]) for item in Release(CASES["prefixed"], "r" * 53).objects]
    assert len(set(names)) == len(names)
    assert max(len(name) for _, name in names) <= 63


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ("replicas: 3", "replicas"),
        ("ingress: {enable: true}", "enable"),
        ("replicaCount: two", "replicaCount"),
        ("image: {repository: ''}", "image.repository is required"),
        ("config: {server: {public_url: mcp.example.com}}", "public_url"),
        ("config: {endpoints: {main: {tools: {search: {scope: [a]}}}}}", "scope"),
        ("config: {providers: {idp: {kind: auth-zero}}}", "kind"),
        ("config: {server: {secret: abc}}", "see the value serverSecret"),
        ("config: {server: {listen: '0.0.0.0:80'}}", "set by the chart"),
        ("config: {server: {drain_delay: 30s}}", "must be shorter"),
        ("config: {server: {drain_timeout: 1min}}", "drain_timeout"),
        ("config: {endpoints: {main: {upstream: {url: 'http://me:pw@app/mcp'}}}}", "user or password"),
        ("files: {config.toml: ''}", "config.toml"),
        ("files: {widgets/card.html: ''}", "widgets/card.html"),
        ("binaryAssets: {a.png: 'not base64!'}", "a.png"),
        ("caBundle: {pem: a, existingConfigMap: b}", "only one of"),
        ("httpRoute: {enabled: true}", "parentRefs"),
        ("prometheusRule: {enabled: true}", "needs serviceMonitor"),
        ("autoscaling: {enabled: true, minReplicas: 11}", "must not exceed"),
        ("service: {externalTrafficPolicy: Local}", "needs service.type NodePort or LoadBalancer"),
        ("service: {type: NodePort, loadBalancerSourceRanges: [10.0.0.0/8]}", "needs service.type LoadBalancer"),
        ("serviceAccount: {annotations: {a: b}}", "needs serviceAccount.create"),
        ("readinessProbe: {httpGet: 1}", "httpGet"),
        ("sidecars: [{name: app}]", "image"),
        ("sidecars: [{name: doorward, image: a}]", "doorward is taken"),
        ("{sidecars: [{name: a, image: a}], initContainers: [{name: a, image: a}]}", "a is taken"),
        ("sidecars: [{name: app, image: a, ports: [{containerPort: 8080}]}]", "give app another"),
        ("sidecars: [{name: app, image: a, ports: [{containerPort: 3000, name: http}]}]", "give app another"),
    ],
)
def test_wrong_values_are_refused_by_name(change: str, complaint: str) -> None:
    with pytest.raises(helm.HelmError, match=complaint):
        Release(values(change))


def test_the_schema_covers_every_value_and_the_current_config() -> None:
    text = values_schema.TARGET.read_text()
    defaults = yaml.safe_load((CHART / "values.yaml").read_text())
    assert json.loads(text)["properties"].keys() == {*defaults, "global", "enabled"}
    assert text == values_schema.updated(), "run `tests/deploy/check schema`"


def test_the_chart_has_the_version_of_the_crate() -> None:
    version = tomllib.loads((ROOT / "Cargo.toml").read_text())["package"]["version"]
    chart = yaml.safe_load((CHART / "Chart.yaml").read_text())
    assert chart["version"] == chart["appVersion"] == version
    assert Release(values()).template["spec"]["containers"][0]["image"] == f"registry.example.com/doorward:{version}"


def test_the_memory_limit_holds_the_budget_and_every_connection() -> None:
    release = Release(values())
    server = release.config["server"]
    [default] = re.findall(r"\| `max_buffered` \| `(\d+MiB)`", (ROOT / "docs/configuration.md").read_text())
    budget = int(server.get("max_buffered", default).removesuffix("MiB"))
    limit = int(release.template["spec"]["containers"][0]["resources"]["limits"]["memory"].removesuffix("Mi"))
    assert budget + server["max_connections"] * 64 / 1024 + 128 <= limit
