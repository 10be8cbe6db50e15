"""The chart's options, its check before an upgrade, and what it refuses or warns of."""

import base64
import json
from collections.abc import Iterable
from pathlib import Path

import helm_python as helm
import kubernetes_validate
import pytest

from chart import Release, cluster, values, with_capabilities
from stack import Json

EVERYTHING = Path(__file__).with_name("everything.yaml").read_text()
PROGRAM = "config: {endpoints: {main: {upstream: {url: null, command: [server]}}}}"
SIDECAR = """
    sidecars: [{name: app, image: app, volumeMounts: [{name: data, mountPath: /data}]}]
    extraVolumes: [{name: data, persistentVolumeClaim: {claimName: data}}]
    config: {endpoints: {main: {upstream: {url: "http://127.0.0.1:3000/mcp"}}}}
"""
SSE = "config: {endpoints: {main: {upstream: {transport: sse}}}}"


def names(items: list[Json]) -> list[str]:
    return [item["name"] for item in items]


def test_a_sidecar_starts_before_the_gateway_where_kubernetes_can_do_that(tmp_path: Path) -> None:
    given = values(SIDECAR, "initContainers: [{name: first, image: a, securityContext: {runAsUser: 7}}]")
    charts = (with_capabilities(tmp_path / version, version) for version in ("1.29", "1.28"))
    native, plain = (Release(given, folder=chart).get("Deployment") for chart in charts)
    assert (
        kubernetes_validate.validate(native, "1.29", strict=True),
        kubernetes_validate.validate(plain, "1.27", strict=True),
    ) == ("1.29", "1.27")
    native, plain = (deployment["spec"]["template"]["spec"] for deployment in (native, plain))
    first, app = native["initContainers"]
    assert (first, app["restartPolicy"]) == (given["initContainers"][0], "Always")
    assert app["securityContext"] == native["containers"][0]["securityContext"]
    assert (names(plain["initContainers"]), names(plain["containers"])) == (["first"], ["doorward", "app"])


def test_a_check_runs_only_the_containers_that_share_a_volume_with_the_gateway() -> None:
    more = """
        initContainers:
          - {name: migrate, image: a, volumeMounts: [{name: data, mountPath: /data}]}
          - {name: fetch, image: a, volumeMounts: [{name: bundle, mountPath: /out}, {name: key, mountPath: /key}]}
        extraVolumes:
          - {name: data, persistentVolumeClaim: {claimName: data}}
          - {name: bundle, emptyDir: {}}
          - {name: key, secret: {secretName: key}}
        extraVolumeMounts: [{name: bundle, mountPath: /bundle}]
    """
    release = Release(values(SIDECAR, more))
    for spec in (pod["spec"] for pod in (release.check, release.get("Pod", "doorward-test-config"))):
        assert (names(spec["initContainers"]), names(spec["volumes"])) == (["fetch"], ["config", "bundle", "key"])


def test_the_check_sees_what_the_gateway_would_before_anything_changes() -> None:
    release = Release(values(EVERYTHING))
    [check], [gateway] = (pod["spec"]["containers"] for pod in (release.check, release.template))
    assert [check[key] == gateway[key] for key in ("image", "env", "envFrom", "volumeMounts")] == [True] * 4
    assert release.get("ConfigMap", "doorward-next")["data"] == release.get("ConfigMap")["data"]
    assert release.check["metadata"]["annotations"] == {"team": "mcp", "sidecar.istio.io/inject": "false"}
    policy = release.get("NetworkPolicy", "doorward-check")["spec"]
    assert policy["egress"] == release.get("NetworkPolicy")["spec"]["egress"]
    assert policy["podSelector"]["matchLabels"].items() <= release.check["metadata"]["labels"].items()

    def hooks(release: Release) -> list[tuple[int, str]]:
        found = [
            item
            for item in release.objects
            if "pre-" in item["metadata"].get("annotations", {}).get("helm.sh/hook", "")
        ]
        return sorted(
            (int(item["metadata"]["annotations"].get("helm.sh/hook-weight", 0)), item["kind"]) for item in found
        )

    assert [kind for _, kind in hooks(release)] == ["ConfigMap", "ConfigMap", "NetworkPolicy", "Secret", "Job"]
    assert hooks(Release(values(EVERYTHING, "upgradeCheck: {enabled: false}"))) == []


@pytest.mark.parametrize(
    ("change", "created", "used"),
    [
        ("{}", [], None),
        ("serviceAccountName: mine", [], "mine"),
        ("serviceAccount: {create: true}", ["doorward"], "doorward"),
        ("{serviceAccount: {create: true}, serviceAccountName: mine}", ["mine"], "mine"),
    ],
)
def test_every_pod_has_the_service_account(change: str, created: list[str], used: str | None) -> None:
    path = f"/api/v1/namespaces/prod/serviceaccounts/{used}"
    with cluster(objects={path: {"apiVersion": "v1", "kind": "ServiceAccount"}}) as live:
        release = Release(values(change), cluster=live)
    assert [item["metadata"]["name"] for item in release.all("ServiceAccount")] == created
    assert {pod["spec"].get("serviceAccountName") for pod in release.pods} == {used}


def test_the_check_does_not_wait_for_an_account_that_the_same_upgrade_creates() -> None:
    assert "serviceAccountName" not in Release(values("serviceAccount: {create: true}")).check["spec"]


def test_common_labels_are_on_everything_and_change_no_selector() -> None:
    release = Release(values(EVERYTHING, "commonLabels: {app.kubernetes.io/name: other}"))
    for labels in (item["metadata"]["labels"] for item in release.objects + release.pods):
        assert (labels["cost-center"], labels["app.kubernetes.io/name"]) == ("42", "doorward")
    assert release.get("Deployment")["spec"]["selector"] == Release(values()).get("Deployment")["spec"]["selector"]


def test_service_options_reach_the_service_and_empty_ones_do_not() -> None:
    given = values(EVERYTHING, "service: {trafficDistribution: PreferClose}")
    service = Release(given).get("Service")
    wanted = {key: value for key, value in given["service"].items() if key not in ("annotations", "labels")}
    assert wanted.items() <= (service["spec"] | service["spec"]["ports"][0]).items()
    assert service["metadata"]["labels"]["exposed"] == "true"
    assert Release(values()).get("Service")["spec"].keys() == {"type", "selector", "ports"}


def test_probe_settings_go_on_top_of_the_charts() -> None:
    [tuned], [usual] = (Release(given).template["spec"]["containers"] for given in (values(EVERYTHING), values()))
    assert tuned["readinessProbe"] == usual["readinessProbe"] | {"failureThreshold": 5}
    assert tuned["livenessProbe"] == usual["livenessProbe"] | {"periodSeconds": 30}
    assert tuned["startupProbe"] == {"httpGet": {"path": "/healthz", "port": "admin"}, "failureThreshold": 60}
    assert "startupProbe" not in usual


def test_extra_variables_replace_the_charts_own() -> None:
    own = [{"name": "HOME", "value": "/data"}, {"name": "DOORWARD_LOG", "value": "debug"}]
    release = Release(values(PROGRAM, {"extraEnv": own}))
    assert [pod["spec"]["containers"][0]["env"] for pod in (release.template, release.check)] == [own, own]


@pytest.mark.parametrize(
    ("limit", "server", "verdict"),
    [
        ("255Mi", {}, "refused"),
        ("256M", {}, "refused"),
        (200_000_000, {}, "refused"),
        ("768Mi", {"max_buffered": "1 GiB"}, "refused"),
        ("768Mi", {"max_buffered": 1 << 30}, "refused"),
        ("768Mi", {"max_response_size": "128MiB"}, "refused"),
        ("256Mi", {}, "warned"),
        ("768Mi", {"max_connections": None}, "warned"),
        ("759Mi", {}, "fine"),
        ("0.25Gi", {"max_buffered": "64MB", "max_connections": 1000}, "fine"),
        ("2e9", {"max_buffered": "1GiB"}, "fine"),
        (None, {"max_buffered": "1GiB"}, "fine"),
    ],
)
def test_the_memory_limit_must_hold_the_budget(limit: object, server: Json, verdict: str) -> None:
    given = values({"resources": {"limits": {"memory": limit}}, "config": {"server": server}})
    if verdict == "refused":
        with pytest.raises(helm.HelmError, match=r"less than config.server.max_buffered .* Raise the limit to \d+Mi"):
            Release(given)
    else:
        assert ["may need" in warning for warning in Release(given).warnings] == [True] * (verdict == "warned")


@pytest.mark.parametrize(("state", "word"), [(PROGRAM, "stdio"), (SIDECAR, "sidecar"), (SSE, "HTTP+SSE")])
def test_state_in_the_pod_is_a_warning_only_with_several_replicas(state: str, word: str) -> None:
    for replicas in "{}", "{replicaCount: 1, autoscaling: {enabled: true}}":
        [warning] = Release(values(state, replicas)).warnings
        assert word in warning
    assert Release(values(state, "replicaCount: 1")).warnings == []


@pytest.mark.parametrize(
    ("change", "origins"),
    [
        ("{}", "http://app:3000 http://hooks https://api.example.com"),
        ("config: {server: {proxy: https}}", "http://app:3000 http://hooks"),
        ("config: {server: {proxy: all}}", ""),
        ("extraEnv: [{name: DOORWARD__SERVER__PROXY, value: all}]", ""),
        (SIDECAR, "http://hooks https://api.example.com"),
    ],
    ids=["direct", "https", "all", "variable", "sidecar"],
)
def test_helm_test_connects_to_the_hosts_that_the_gateway_does(change: str, origins: str) -> None:
    backends = """
        config:
          endpoints:
            main:
              apis: {shop: {openapi: shop.json, base_url: "https://api.example.com?key=1", operations: ["*"]}}
              tools: {ping: {handler: "http://hooks/ping"}, search: {scopes: [read]}}
    """
    [container] = Release(values(backends, change)).get("Pod", "doorward-test-call")["spec"]["containers"]
    assert container["env"] == [{"name": "BACKENDS", "value": origins}]


GATEWAY_API = "gateway.networking.k8s.io/v1"
ROUTE = f"/apis/{GATEWAY_API}/namespaces/prod/httproutes/doorward"
DEFINITION = "/apis/apiextensions.k8s.io/v1/customresourcedefinitions/httproutes.gateway.networking.k8s.io"


def definition(*fields: str) -> Json:
    return {"apiVersion": "apiextensions.k8s.io/v1", "kind": "CustomResourceDefinition", "spec": dict.fromkeys(fields)}


def routed(folder: Path, objects: Json, apis: Iterable[str] = (), timeouts: bool | str = "auto") -> Release:
    kinds = [f"{GATEWAY_API}/HTTPRoute", "apiextensions.k8s.io/v1/CustomResourceDefinition"]
    route = {"enabled": True, "parentRefs": [{"name": "public"}], "timeouts": timeouts}
    with cluster(kinds, objects) as live:
        return Release(
            values({"httpRoute": route}), cluster=live, folder=with_capabilities(folder, apis=[GATEWAY_API, *apis])
        )


@pytest.mark.parametrize(
    ("how", "has_timeouts"),
    [
        ({"objects": {DEFINITION: definition("backendRefs")}}, False),
        ({"objects": {DEFINITION: definition("backendRefs", "backendRequest")}}, True),
        ({"objects": {DEFINITION: 403}, "apis": [f"{GATEWAY_API}/BackendTLSPolicy"]}, True),
        (
            {
                "objects": {
                    DEFINITION: 403,
                    ROUTE: {"apiVersion": GATEWAY_API, "kind": "HTTPRoute", "spec": {"timeouts": 0}},
                }
            },
            True,
        ),
        ({"objects": {DEFINITION: 403}, "timeouts": True}, True),
        ({"objects": {DEFINITION: 403}, "timeouts": False}, False),
    ],
)
def test_the_route_has_timeouts_where_the_gateway_api_does(how: Json, has_timeouts: bool, tmp_path: Path) -> None:
    release = routed(tmp_path, **how)
    assert {"timeouts" in rule for rule in release.get("HTTPRoute")["spec"]["rules"]} == {has_timeouts}
    assert len(release.warnings) == (not has_timeouts)


def test_a_forbidden_look_at_the_gateway_api_names_the_fix(tmp_path: Path) -> None:
    with pytest.raises(helm.HelmError, match=r"httpRoute\.timeouts=true or false"):
        routed(tmp_path, {DEFINITION: 403})


NGINX, TRAEFIK = "k8s.io/ingress-nginx", "traefik.io/ingress-controller"


@pytest.mark.parametrize(
    ("ingress", "classes", "verdict"),
    [
        ({"className": "traefik"}, {}, "refused"),
        ({"className": "public"}, {"public": TRAEFIK, "other": NGINX}, "refused"),
        ({}, {"public": TRAEFIK}, "refused"),
        ({}, {"default": TRAEFIK, "other": NGINX}, "refused"),
        ({}, {}, "warned"),
        ({}, {"default": NGINX, "other": TRAEFIK}, "fine"),
        ({"className": "public"}, {"public": NGINX, "default": TRAEFIK}, "fine"),
        ({"className": "traefik", "stripPrefixAnnotations": {"a": "b"}}, {"traefik": TRAEFIK}, "fine"),
    ],
)
def test_a_prefix_needs_a_controller_that_will_strip_it(ingress: Json, classes: dict[str, str], verdict: str) -> None:
    marks = {"ingressclass.kubernetes.io/is-default-class": "true"}
    items = [
        {
            "metadata": {"name": name, "annotations": marks if name == "default" else {}},
            "spec": {"controller": controller},
        }
        for name, controller in classes.items()
    ]
    listing = {"apiVersion": "networking.k8s.io/v1", "kind": "IngressClassList", "items": items}
    given = values(
        "config: {server: {public_url: 'https://gw.example.com/team'}}", {"ingress": {"enabled": True, **ingress}}
    )
    with cluster(["networking.k8s.io/v1/IngressClass"], {"/apis/networking.k8s.io/v1/ingressclasses": listing}) as live:
        if verdict == "refused":
            with pytest.raises(helm.HelmError, match=r"set ingress\.stripPrefixAnnotations"):
                Release(given, cluster=live)
        else:
            assert len(Release(given, cluster=live).warnings) == (verdict == "warned")


def test_each_of_several_upstreams_is_treated_as_the_only_one_is() -> None:
    several = """
        ingress: {enabled: true}
        config:
          endpoints:
            main:
              upstream: null
              upstreams:
                wiki:
                  url: "http://wiki:3000/mcp"
                  headers: {X-Key: hush-1}
                  assertion: {audience: wiki}
                  token_exchange: {url: "https://idp.example.com/token", client_id: a, client_secret: hush-2}
                files: {command: [server], env: {KEY: hush-3}}
    """
    release = Release(values(several))
    assert "hush" not in json.dumps(release.objects)
    stored = [base64.b64decode(data) for data in release.get("Secret", "doorward-config")["data"].values()]
    assert {b"hush-1", b"hush-2", b"hush-3"} <= set(stored)
    assert ["stdio" in warning for warning in release.warnings] == [True]
    assert "programs-data" in names(release.template["spec"]["volumes"])
    [tester] = release.get("Pod", "doorward-test-call")["spec"]["containers"]
    assert tester["env"] == [{"name": "BACKENDS", "value": "http://wiki:3000"}]
    [rule] = release.get("Ingress")["spec"]["rules"]
    assert "/.well-known/jwks.json" in [entry["path"] for entry in rule["http"]["paths"]]


def test_a_widgets_folder_gets_a_route() -> None:
    given = values("ingress: {enabled: true}", "config: {endpoints: {main: {widgets: {card: {dir: /bundle}}}}}")
    [rule] = Release(given).get("Ingress")["spec"]["rules"]
    assert "/widgets" in [entry["path"] for entry in rule["http"]["paths"]]
