"""Install, upgrade and roll back, with right values and with wrong ones."""

import re
import subprocess
import time
from pathlib import Path

from peers import ISSUER, RUNS, Client, Load
from release import Release, documented, endpoint, kubectl, run, until
from rig.process import ROOT

RELEASE_COMMIT = "d21ab60"
REVOKED = {"config": {"revoked": {"subjects": ["eve"]}}}
WRONG_RATE = endpoint(rate_limit="600/mn")
WRONG_ISSUER = {"config": {"providers": {"idp": {"issuer": ISSUER.replace("idp", "ipd")}}}}


def is_revoked(address: str) -> bool:
    return Client(address, "eve").status() == 401


def check_log(release: Release) -> str:
    return kubectl("logs", f"job/{release.name}-check")


def test_an_install_serves_one_session_from_every_replica(release: Release) -> None:
    assert "WARNING" not in release.upgrade()
    session = Client(release.service).open().headers
    assert len(release.pods) == 2
    for address in release.pods.values():
        client = Client(f"{address}:8080")
        client.headers = session
        assert client.result()["x-auth-subject"] == "ada"
        assert client.status("delete_item", id="refused") == 403
    assert RUNS["refused"] == 0
    release.helm("test", "--logs")


def test_a_wrong_upgrade_fails_before_any_pod_sees_it(release: Release) -> None:
    release.upgrade()
    pods, config = release.pods, release.config
    with Load(release.service):
        release.upgrade(WRONG_ISSUER, fails=True)
        assert "ipd" in check_log(release)
        release.upgrade(WRONG_RATE, fails=True)
        assert "rate_limit" in check_log(release)

        secret = {"file": "/var/run/doorward/secrets/absent/key"}
        missing = {"secretMounts": ["absent"], "upgradeCheck": {"timeoutSeconds": 10}}
        release.upgrade(missing, endpoint(upstream={"headers": {"X-Key": secret}}), fails=True)
        assert 'secret "absent" not found' in kubectl("get", "events")
        assert (release.pods, release.config) == (pods, config)
        assert f"{release.name}-next" not in kubectl("get", "configmaps,secrets")

        release.upgrade(WRONG_RATE, flags=[release.rollback_on_failure], fails=True)
        assert "STATUS: deployed" in release.helm("status")
        assert (release.pods, release.config) == (pods, config)

        # A pod that starts now still finds a config that loads.
        kubectl("delete", "pod", next(iter(pods)))
        release.settle()

        release.upgrade(REVOKED)
        release.sync()
        release.each_pod("eve is refused", is_revoked)


def test_a_right_upgrade_and_its_rollback_reload_in_place(release: Release) -> None:
    release.upgrade()
    pods = release.pods
    assert Client(release.service, "eve").status() == 200
    with Load(release.service):
        release.upgrade(REVOKED, endpoint(upstream={"headers": {"X-Key": "new"}}))
        release.sync()
        release.each_pod("eve is refused", is_revoked)
        assert Client(release.service).result()["x-key"] == "new"
        assert release.name not in kubectl("get", "jobs")

        release.helm("rollback", "--wait")
        release.sync()
        release.each_pod("eve may call", lambda address: not is_revoked(address))
    assert release.pods == pods


def test_helm_test_waits_for_a_new_endpoint_and_fails_on_a_wrong_host_or_port(release: Release) -> None:
    release.upgrade()
    release.upgrade({"config": {"endpoints": {"new": {"path": "/new", "upstream": {"url": "http://app:3000/mcp"}}}}})
    assert "/new answers a forged token with 401" in release.helm("test", "--logs")
    release.upgrade(endpoint(upstream={"url": "http://apq:3000/mcp"}))
    release.helm("test", fails=True)
    assert "http://apq:3000: no such host" in kubectl("logs", f"{release.name}-test-call")
    release.upgrade(endpoint(upstream={"url": "http://app:3001/mcp"}))
    release.helm("test", fails=True)
    assert "http://app:3001 does not answer" in kubectl("logs", f"{release.name}-test-call")


def test_helm_test_fails_on_a_wrong_issuer_that_skipped_the_check(release: Release) -> None:
    release.upgrade()
    release.upgrade(WRONG_ISSUER, flags=["--no-hooks"])
    release.helm("test", "--filter", f"name={release.name}-test-config", fails=True)
    assert "ipd" in kubectl("logs", f"{release.name}-test-config")


def test_an_urgent_revocation_skips_the_check_and_is_seen_to_arrive(release: Release) -> None:
    script = documented("kubernetes.md", "proxy/metrics").replace("instance=doorward", f"instance={release.name}")

    def have_arrived(notes: str) -> bool:
        [announced] = re.findall(r"doorward_config_info\{.*\}", notes)
        return run("sh", "-c", script).splitlines() == [f"{announced} 1"] * 2

    assert have_arrived(release.upgrade())
    start = time.monotonic()
    notes = release.upgrade(REVOKED, flags=["--no-hooks"])
    release.sync()
    until("each pod reports the new hash", lambda: have_arrived(notes))
    print(f"The revocation took {time.monotonic() - start:.1f} s")
    assert [is_revoked(f"{address}:8080") for address in release.pods.values()] == [True] * 2
    assert f"{release.name}-check" not in kubectl("get", "events")


def test_a_rollout_and_its_rollback_lose_no_call_and_run_none_twice(release: Release) -> None:
    release.upgrade()
    seen = set(release.pods)
    with Load(release.service) as load:
        release.upgrade({"image": {"tag": "2"}})
        seen |= set(release.pods)
        release.helm("rollback", "--wait")
        release.settle()
    assert len(seen | set(release.pods)) == 6
    assert {RUNS[number] for number in load.calls} == {1}
    assert load.streams >= 3


def test_the_released_chart_upgrades_with_its_values_and_its_sessions(release: Release, tmp_path: Path) -> None:
    archive = subprocess.check_output(["git", "archive", RELEASE_COMMIT, "helm"], cwd=ROOT)
    subprocess.run(["tar", "-x"], input=archive, cwd=tmp_path, check=True)
    release.upgrade(chart=tmp_path / "helm/doorward")
    with Load(release.service):
        release.upgrade(WRONG_RATE, flags=["--reuse-values"], fails=True)
        release.upgrade(REVOKED, flags=["--reuse-values"])
    release.each_pod("eve is refused", is_revoked)
