"""Doorward and its peers, each set up for the same work. Each function returns a command line."""

import json
import subprocess
import sysconfig
from dataclasses import dataclass
from pathlib import Path

import builds
from rig.process import DOORWARD
from rig.signer import Signer
from wire import AUDIENCE, ISSUER, MARK, PUBLIC_URL, RESULT, SCOPE, compact, tool_name

# The package's `envoy` command is a Python script, whose start is not Envoy's work.
ENVOY = str(Path(sysconfig.get_path("platlib"), "envoy/_bin/envoy"))


@dataclass(frozen=True)
class Site:
    """Where a proxy runs: its folder, its port, the upstream's port and the key that it trusts."""

    folder: Path
    port: int
    upstream: int
    signer: Signer

    def write(self, name: str, text: str) -> str:
        (self.folder / name).write_text(text)
        return str(self.folder / name)


@dataclass(frozen=True)
class Doorward:
    """The defaults are the plain call: one rule in the config, and no audit."""

    path: str = "/mcp"
    released: bool = False
    audit: bool = False
    declared: bool = False
    locked: bool = False
    rules: int = 1
    # More keys of the rule for `search`.
    search_rule: str = ""
    # With it, the upstream is HTTPS.
    ca_file: str = ""
    traced: bool = False
    workers: int = 1
    admin_port: int = 0

    def __call__(self, site: Site) -> list[str]:
        config = f"""
            [server]
            public_url = "{PUBLIC_URL}"
            listen = "127.0.0.1:{site.port}"
            admin_listen = "127.0.0.1:{self.admin_port}"
            workers = {self.workers}
            audit = {json.dumps(self.audit)}
            {f'ca_file = "{self.ca_file}"' if self.ca_file else ""}
            [providers.idp]
            kind = "oidc"
            issuer = "{ISSUER}"
            # Else the gateway would ask this made-up issuer for its metadata.
            authorization_server = false
            public_key_file = "{site.write("key.pem", site.signer.pem())}"
            {self.endpoints(site)}
        """
        tracing = [
            "env",
            f"OTEL_EXPORTER_OTLP_ENDPOINT=http://127.0.0.1:{site.upstream}",
            "OTEL_TRACES_SAMPLER=parentbased_traceidratio",
            "OTEL_TRACES_SAMPLER_ARG=0.01",
            # So that the export falls within the measurement.
            "OTEL_BSP_SCHEDULE_DELAY=500",
        ]
        binary = builds.released() if self.released else DOORWARD
        path = site.write("config.toml", config)
        if self.locked:
            subprocess.run([binary, "lock", "-c", path], check=True, capture_output=True)
        return [*(tracing if self.traced else []), binary, "serve", "-c", path]

    def endpoints(self, site: Site) -> str:
        # Every other rule is a prefix, so that both kinds of look-up are measured.
        names = ["search", *(tool_name(n).replace("get", "*") if n % 2 else tool_name(n) for n in range(1, self.rules))]
        rules = "" if self.declared else "\n".join(f'"{name}".scopes = ["{SCOPE}"]' for name in names)
        return f"""
            [endpoints.main]
            {'lock = "doorward.lock"' if self.locked else ""}
            [endpoints.main.upstream]
            url = "{"https" if self.ca_file else "http"}://127.0.0.1:{site.upstream}{self.path}"
            declared_schemes = {json.dumps(self.declared)}
            [endpoints.main.tools]
            {rules}
            {self.search_rule}
        """


def _nginx(site: Site, name: str, locations: str, tls: bool = False) -> list[str]:
    uses = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    folders = " ".join(f"{use}_temp_path {site.folder};" for use in uses)
    config = f"""
        daemon off;
        master_process off;
        pid {site.folder}/{name}.pid;
        events {{ worker_connections 4096; }}
        http {{
            {folders}
            access_log off;
            default_type application/json;
            keepalive_requests 1000000000;
            proxy_http_version 1.1;
            proxy_set_header Connection "";
            upstream next {{ server 127.0.0.1:{site.upstream}; keepalive 256; keepalive_requests 1000000000; }}
            server {{ listen 127.0.0.1:{site.port}{" ssl" if tls else ""}; {locations} }}
        }}
    """
    return ["nginx", "-e", "stderr", "-c", site.write(f"{name}.conf", config)]


def constant_upstream(site: Site) -> list[str]:
    """Answers every call alike. Only the gateway's own listing, and the caller who announces changes, are passed on.

    It is also the REST API, and the collector of traces, whose requests it notes in `exports`.
    """
    result = f"return 200 '{compact({'jsonrpc': '2.0', 'id': 1, 'result': RESULT})}';"
    opened = f'if ($http_mcp_session_id = "") {{ add_header Mcp-Session-Id $request_id; {result} }}'
    locations = f"""
        location /mcp {{ {result} }}
        location /api {{ return 200 '{compact({"text": MARK})}'; }}
        location /v1/traces {{ access_log {site.folder}/exports; default_type application/x-protobuf; return 200 ""; }}
        location /session {{ {opened} {result} }}
        location /tools {{ if ($http_x_auth_subject) {{ {result} }} proxy_pass http://next; }}
        location /notices {{ if ($http_x_auth_subject ~ ^user_) {{ {result} }} proxy_pass http://next; }}
    """
    return _nginx(site, "upstream", locations)


def tls_upstream(site: Site, key: str, certificate: str) -> list[str]:
    result = {"content": [{"type": "text", "text": f"{MARK} connection $connection"}]}
    locations = f"""
        ssl_certificate_key {key};
        ssl_certificate {certificate};
        ssl_protocols TLSv1.3;
        location /mcp {{ return 200 '{compact({"jsonrpc": "2.0", "id": 1, "result": result})}'; }}
    """
    return _nginx(site, "tls", locations, tls=True)


def nginx(site: Site) -> list[str]:
    """Checks nothing: the cost of the hop alone."""
    return _nginx(site, "hop", "location / { proxy_pass http://next; }")


def haproxy(site: Site) -> list[str]:
    key = site.write("key.pem", site.signer.pem())
    claim = "var(txn.token),jwt_payload_query"
    refuse = "http-request deny deny_status 401 unless"
    config = f"""
        global
            nbthread 1
            maxconn 2000
        listen gateway
            mode http
            bind 127.0.0.1:{site.port}
            timeout connect 5s
            timeout client 60s
            timeout server 60s
            option http-buffer-request
            http-reuse always
            http-request set-var(txn.token) http_auth_bearer
            http-request set-var(txn.now) date
            {refuse} {{ var(txn.token),jwt_verify({site.signer.algorithm},"{key}") -m int 1 }}
            {refuse} {{ {claim}('$.iss') -m str {ISSUER} }}
            {refuse} {{ {claim}('$.aud') -m str {AUDIENCE} }}
            {refuse} {{ {claim}('$.exp','int'),sub(txn.now) -m int gt 0 }}
            http-request deny unless {{ req.body,json_query('$.params.name') -m str search }}
            http-request deny unless {{ {claim}('$.scope') -m sub {SCOPE} }}
            http-request del-header authorization
            http-request set-header x-auth-subject %[{claim}('$.sub')]
            server upstream 127.0.0.1:{site.upstream}
    """
    return ["haproxy", "-db", "-f", site.write("haproxy.cfg", config.rstrip() + "\n")]


def envoy(site: Site) -> list[str]:
    filters = "type.googleapis.com/envoy.extensions.filters"
    config = f"""
    static_resources:
      clusters:
      - name: upstream
        load_assignment:
          cluster_name: upstream
          endpoints:
          - lb_endpoints:
            - endpoint: {{address: {{socket_address: {{address: 127.0.0.1, port_value: {site.upstream}}}}}}}
      listeners:
      - address: {{socket_address: {{address: 127.0.0.1, port_value: {site.port}}}}}
        filter_chains:
        - filters:
          - name: http
            typed_config:
              "@type": {filters}.network.http_connection_manager.v3.HttpConnectionManager
              stat_prefix: gateway
              generate_request_id: false
              route_config:
                virtual_hosts:
                - {{name: all, domains: ["*"], routes: [{{match: {{prefix: /}}, route: {{cluster: upstream}}}}]}}
              http_filters:
              - name: envoy.filters.http.jwt_authn
                typed_config:
                  "@type": {filters}.http.jwt_authn.v3.JwtAuthentication
                  rules: [{{match: {{prefix: /}}, requires: {{provider_name: idp}}}}]
                  providers:
                    idp:
                      issuer: {ISSUER}
                      audiences: ["{AUDIENCE}"]
                      local_jwks: {{filename: {site.write("jwks.json", compact({"keys": [site.signer.jwk()]}))}}}
                      jwt_cache_config: {{jwt_cache_size: 10000}}
                      payload_in_metadata: claims
                      claim_to_headers: [{{claim_name: sub, header_name: x-auth-subject}}]
              - name: envoy.filters.http.mcp
                typed_config: {{"@type": {filters}.http.mcp.v3.Mcp}}
              - name: envoy.filters.http.rbac
                typed_config:
                  "@type": {filters}.http.rbac.v3.RBAC
                  rules:
                    policies:
                      search:
                        permissions:
                        - metadata:
                            filter: envoy.filters.http.mcp
                            path: [key: params, key: name]
                            value: {{string_match: {{exact: search}}}}
                        principals:
                        - metadata:
                            filter: envoy.filters.http.jwt_authn
                            path: [key: claims, key: scope]
                            value: {{string_match: {{contains: "{SCOPE}"}}}}
              - name: envoy.filters.http.router
                typed_config: {{"@type": {filters}.http.router.v3.Router}}
    """
    return [ENVOY, "--concurrency", "1", "--disable-hot-restart", "-l", "error", "-c", site.write("envoy.yaml", config)]
