from collections.abc import Iterator
from contextlib import ExitStack, closing
from pathlib import Path

import pytest

from stack import PUBLIC_URL, Gateway, Idp, MakeConfig, NewGateway, Upstream


@pytest.fixture
def cleanup() -> Iterator[ExitStack]:
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def idp(cleanup: ExitStack) -> Idp:
    return cleanup.enter_context(Idp())


@pytest.fixture
def upstream(cleanup: ExitStack) -> Upstream:
    return cleanup.enter_context(Upstream())


@pytest.fixture
def config(idp: Idp, upstream: Upstream) -> MakeConfig:
    """A config for the mocks, with more lines for each of its three tables."""
    return lambda server="", provider="", endpoint="": (
        f"""
        [server]
        public_url = "{PUBLIC_URL}"
        secret = "shared by the replicas, and long enough"
        workers = 2
        {server}
        [providers.idp]
        kind = "oidc"
        issuer = "{idp.url}"
        {provider}
        [endpoints.main]
        upstream.url = "{upstream.url}/mcp"
        {endpoint}
    """
    )


@pytest.fixture
def new_gateway(cleanup: ExitStack, tmp_path: Path) -> NewGateway:
    """Makes a gateway, and starts it if given a config."""

    def make(config: str | None = None, name: str = "gateway") -> Gateway:
        gateway = cleanup.enter_context(closing(Gateway(tmp_path / name)))
        if config:
            gateway.configure(config)
            gateway.start()
        return gateway

    return make
