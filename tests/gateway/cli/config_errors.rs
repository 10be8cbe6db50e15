//! Wrong configs: each error names its file, line, key and fix, once, and never a secret.

use super::run::{CONFIG, assert_has, check, run};
use crate::support::process::Setup;

/// Where a line is put into the working config, or what it replaces.
fn with(place: &str, text: &str) -> String {
    match place {
        "server" => CONFIG.replace("[providers.idp]", &format!("{text}\n[providers.idp]")),
        "provider" => CONFIG.replace("[endpoints.main]", &format!("{text}\n[endpoints.main]")),
        "endpoint" => format!("{CONFIG}{text}"),
        "tools" => format!("{CONFIG}[endpoints.main.tools]\n{text}"),
        _ => CONFIG.replacen(place, text, 1),
    }
}

/// Each row: a place, a text, how the one message starts after the file's name, and words of its fix.
#[track_caller]
fn assert_each(level: &str, rows: &[[&str; 4]]) {
    for [place, text, start, fix] in rows {
        let ran = check(with(place, text), &[]);
        assert_has(&ran.stderr, &[&format!("{level}: <stdin>:{start}"), fix]);
        // Most commands here have no {user}, and that warning has a test of its own.
        let lines = ran.stderr.lines().filter(|line| !line.contains("nothing holds {user}"));
        assert_eq!((ran.status, lines.count()), (if level == "error" { 2 } else { 0 }, 1), "{ran:?}");
        assert!(!ran.all().contains("hunter2"), "{ran:?}");
    }
}

#[test]
fn misspelt_and_misplaced_keys() {
    assert_each(
        "error",
        &[
            ["[server]", "[sever]", "1: sever: unknown key", "did you mean `server`?"],
            ["domain", "domian", "5: providers.idp.domian", "did you mean `domain`?"],
            ["upstream.url", "upstream.ulr", "7: endpoints.main.upstream.ulr", "did you mean `url`?"],
            ["upstream.url", "url", "7: endpoints.main.url", "[endpoints.NAME.upstream]"],
            ["upstream.url", "upstream", "7: endpoints.main.upstream", "{ url = ... }"],
            ["[endpoints.main]", "[endpoints]", "7: endpoints.upstream.url", "[endpoints.main]"],
            ["[providers.idp]", "[[providers.idp]]", "3: providers.idp", "single brackets"],
            ["provider", "scopes = ['a']", "6: providers.idp.scopes", "belongs under [endpoints.NAME]"],
            ["tools", "allow_anonymous = true", "9: endpoints.main.tools.allow_anonymous", "move it up"],
            ["tools", "github.search = { deny = true }", "9: endpoints.main.tools.github.search", "\"github.search\""],
            ["tools", "a.securitySchemes = []", "9: endpoints.main.tools.a.securitySchemes", "`security_schemes`"],
        ],
    );
}

#[test]
fn wrong_values() {
    assert_each(
        "error",
        &[
            ["https://mcp.", "mcp.", "2: server.public_url", "https://"],
            ["'auth0'", "'ping'", "4: providers.idp.kind", "workos, auth0"],
            ["kind = 'auth0'", "", "3: providers.idp.kind", "is required"],
            ["acme.example", "acme.example/api/v2", "5: providers.idp.domain", "no path"],
            ["acme.example", "http://acme.example", "5: providers.idp.domain", "allow_http"],
            [
                "'auth0'\ndomain = 'acme.example'",
                "'oidc'\nissuer = 'https://a.example/.well-known/x'",
                "5: providers.idp.issuer",
                "metadata",
            ],
            ["server", "workers = 2.5", "3: server.workers", "whole number"],
            ["server", "workers = 0", "3: server.workers", "above 0"],
            ["server", "listen = 8080", "3: server.listen", "\"127.0.0.1:8080\""],
            ["server", "admin_listen = '0.0.0.0:8080'", "3: server.admin_listen", "must differ"],
            ["server", "audit = 'yes'", "3: server.audit", "true or false"],
            ["server", "drain_timeout = 30", "3: server.drain_timeout", "\"30s\""],
            ["server", "ca_file = 'none.pem'", "3: server.ca_file", "cannot read none.pem"],
            ["provider", "algorithms = ['HS256']", "6: providers.idp.algorithms.0", "RS256"],
            ["provider", "audiences = []", "6: providers.idp.audiences", "cannot be turned off"],
            ["provider", "audience_claim = ''", "6: providers.idp.audience_claim", "cannot be turned off"],
            ["endpoint", "providers = 'ipd'", "8: endpoints.main.providers", "did you mean `idp`?"],
            ["endpoint", "path = '/health'", "8: endpoints.main.path", "choose another"],
            ["endpoint", "assertion.audience = 'a'", "8: endpoints.main.assertion", "server.secret"],
            ["endpoint", "[endpoints.other]\nupstream.url = 'http://a'", "8: endpoints.other.path", "its own path"],
            ["tools", "a.scopes = 'a,b'", "9: endpoints.main.tools.a.scopes", "[\"a\", \"b\"]"],
            ["tools", "a = { deny = true, scopes = [] }", "9: endpoints.main.tools.a", "only one of"],
            [
                "tools",
                "a.security_schemes = [{ type = 'noauth' }]",
                "9: endpoints.main.tools.a.security_schemes",
                "allow_anonymous",
            ],
            ["tools", "'*_admin'.deny = true", "9: endpoints.main.tools.\"*_admin\"", "only at the end"],
            ["tools", "a.rate_limit = 60", "9: endpoints.main.tools.a.rate_limit", "\"60/min\""],
        ],
    );
}

#[test]
fn wrong_local_tools() {
    let start = |key: &str| format!("9: endpoints.main.tools.a{key}");
    let noauth = "allow_anonymous = true\ntools.a = { builtin = 'profile', security_schemes = { type = 'noauth' } }";
    assert_each(
        "error",
        &[
            [
                "tools",
                "a = { handler = 'http://a/{id}', input_schema = {} }",
                &start(".handler"),
                "no property for {id}",
            ],
            ["tools", "a.handler = 'http://{host}/a'", &start(".handler"), "never in the host"],
            ["tools", "a.handler = 'http://a{port}'", &start(".handler"), "never in the host"],
            ["tools", "a.handler = 'http://a/{+id}'", &start(".handler"), "a plain name"],
            ["tools", "a.handler = 'http://a/?{name}=1'", &start(".handler"), "in a value"],
            ["tools", "a.handler = '/items/{id}'", &start(".handler"), "a whole URL"],
            ["tools", "a = { handler = 'http://a', method = 'TRACE' }", &start(".method"), "secrets"],
            ["tools", "a = { handler = 'http://a', method = 'GET /' }", &start(".method"), "an HTTP method"],
            ["tools", "a.method = 'GET'", &start(".method"), "a handler"],
            ["endpoint", noauth, &start(""), "needs a sign-in"],
        ],
    );
}

#[test]
fn text_that_is_not_toml() {
    assert_each(
        "error",
        &[
            ["'auth0'", "“auth0”", "4: not valid TOML", "curly quotes"],
            ["kind =", "kind\u{a0}=", "4: not valid TOML", "no-break"],
            ["tools", "delete_* = { deny = true }", "9: not valid TOML", "needs quotes"],
            ["server", r#"ca_file = "C:\Users\ca.pem""#, "3: not valid TOML", "single quotes"],
            ["server", "listen: 127.0.0.1:80", "3: not valid TOML", "YAML"],
            ["endpoint", "[server]", "8: not valid TOML", "merge the two"],
            ["endpoint", "```", "8: not valid TOML", "Markdown fence"],
        ],
    );
    assert_has(&check(CONFIG.replace('\n', "\r"), &[]).stderr, &["CR alone"]);
    assert_has(&check([CONFIG.as_bytes(), b"# caf\xe9"].concat(), &[]).stderr, &["line 8 is not UTF-8"]);
    assert_eq!(check("# nothing\n", &[]).stderr, "error: <stdin>: is empty; `doorward init` writes one\n");
}

#[test]
fn a_wrong_secret_is_never_repeated() {
    assert_each(
        "error",
        &[
            ["server", "secret = 'hunter2'", "3: server.secret", "32 bytes"],
            ["server", "secret = hunter2", "3: not valid TOML", "quoted"],
            ["server", "secret = 'hunter2", "3: not valid TOML", "expected"],
            ["server", "secrt = 'hunter2'", "3: server.secrt", "`secret`"],
            ["server", "secret = { value = 'hunter2' }", "3: server.secret", "{ env = \"NAME\" }"],
            ["server", "secret = { env = 'hunter2' }", "3: server.secret", "is not set"],
            ["server", "secret = { env = 'NOT_SET' }", "3: server.secret", "NOT_SET is not set"],
            ["server", "secret = '${A_NAME_OF_MORE_THAN_32_CHARACTERS}'", "3: server.secret", "{ env = \"NAME\" }"],
            ["server", "redis_url = 'rdis://:hunter2@a'", "3: server.redis_url", "redis://"],
            ["http://", "http://me:hunter2@", "7: endpoints.main.upstream.url", "password"],
            ["endpoint", "upstream.headers = 'hunter2'", "8: endpoints.main.upstream.headers", "a table"],
            ["endpoint", r#"upstream.headers.A = "hunter2\nx""#, "8: endpoints.main.upstream.headers.A", "control"],
            [
                "endpoint",
                "[providers.k]\nkind = 'api-keys'\nkeys = [{ sha256 = 'hunter2', subject = 'a' }]",
                "10: providers.k.keys.0.sha256",
                "not the key",
            ],
        ],
    );
}

#[test]
fn programs() {
    let url = "url = 'http://127.0.0.1:3000/mcp'";
    let (at_command, sh) = ("7: endpoints.main.upstream.command", "command = ['sh']\nupstream.");
    assert_each(
        "error",
        &[
            [url, "command = ['no-such-program']", at_command, "not found in PATH"],
            [url, "command = ['./no-such-program']", at_command, "starts at the config file"],
            [url, "command = ['./Cargo.toml']", at_command, "chmod +x"],
            [url, "command = 'sh -c true'", at_command, "write a list"],
            [url, "command = []", at_command, "names no program"],
            [url, "command = ['sh', '{user}']\nupstream.process = 'shared'", at_command, "has no user"],
            [url, "timeout = '1s'", "7: endpoints.main.upstream.url", "`command`"],
            ["endpoint", "upstream.command = ['sh']", "8: endpoints.main.upstream.command", "keep one"],
            ["endpoint", "upstream.env.A = 'hunter2'", "8: endpoints.main.upstream.env", "has a url"],
            [url, &format!("{sh}headers.A = 'hunter2'"), "8: endpoints.main.upstream.headers", "upstream.env"],
            [url, &format!("{sh}env.DOORWARD_SUBJECT = 'a'"), "8: endpoints.main.upstream.env", "who the caller is"],
            [url, &format!("{sh}env.'A=B' = 'hunter2'"), "8: endpoints.main.upstream.env", "no name"],
            [url, &format!("{sh}cwd = 'no-such-folder'"), "8: endpoints.main.upstream.cwd", "no folder"],
            [url, &format!("{sh}process = 'pooled'"), "8: endpoints.main.upstream.process", "per-user, shared"],
            [url, &format!("{sh}max_processes = 0"), "8: endpoints.main.upstream.max_processes", "at least 1"],
            [url, &format!("{sh}idle_timeout = '0s'"), "8: endpoints.main.upstream.idle_timeout", "than zero"],
        ],
    );
    assert_each(
        "warning",
        &[
            [url, &format!("{sh}cwd = '..'"), "8: endpoints.main.upstream.cwd", "contains the config"],
            [url, "command = ['sh', 'Cargo.toml']", at_command, "whole path"],
            [url, "command = ['sh', '/']", at_command, "contains the config"],
            [url, "command = ['sh', '--root=/']", at_command, "contains the config"],
            [url, "command = ['sh', '..']\nupstream.cwd = '{user}'", at_command, "contains the config"],
            [url, "command = ['sh', '{User}']", at_command, "only {user}"],
            [url, "command = ['sh', '/data/{ user }']", at_command, "only {user}"],
            [url, "command = ['sh', '/data/{uesr}']", at_command, "only {user}"],
            [url, "command = ['sh', '/data/{user/a']", at_command, "only {user}"],
            [url, &format!("{sh}env.F = 'hunter2/{{user_id}}'"), "8: endpoints.main.upstream.env", "only {user}"],
            [url, &format!("{sh}cwd = '/{{sub}}/{{user}}'"), "8: endpoints.main.upstream.cwd", "only {user}"],
            [url, "command = ['sh']\nforward_claims.a = 'A'", "8: endpoints.main.forward_claims", "gets none"],
        ],
    );
    let words = r#"'.', '{user}', '{"user":{"user_id":1}}', '{user: 1}', '/items/{id}', '{}', '/usr/bin'"#;
    let sound = check(with(url, &format!("command = ['sh', {words}]\nupstream.cwd = '{{user}}'")), &[]);
    assert_eq!((sound.status, sound.stderr.as_str()), (0, ""));
    let exchange = "upstream.declared_schemes = false\ntoken_exchange = { url = 'https://a.example', client_id = 'a', \
                    client_secret = 'hunter2', audience = 'a'";
    for (upstream, env, why) in [
        (url, ", env = 'A'", "has no upstream.command"),
        ("command = ['sh']", "", "is required"),
        (&format!("{sh}process = 'shared'"), ", env = 'A'", "everybody's"),
        (&format!("{sh}env.A = 'hunter2'"), ", env = 'A'", "in upstream.env too"),
    ] {
        let ran = check(with(url, &format!("{upstream}\n{exchange}{env} }}")), &[]);
        assert!(ran.status == 2 && ran.stderr.contains("token_exchange.env") && ran.stderr.contains(why), "{ran:?}");
    }
    let ran = check(with(url, "command = ['sh', '{user}']\nupstream.env = { A = 'hunter2', B = '' }"), &[]);
    assert_has(
        &ran.lines(),
        &["upstream sh {user}\n", "processes one for each caller, at most 64, until idle for 10m"],
    );
    assert!(ran.stderr.is_empty() && !ran.stdout.contains("hunter2"), "{ran:?}");
}

#[test]
fn warnings() {
    let workos = "[providers.idp]\nkind = 'workos'\ndomain = 'a.example'\n[endpoints.main]\nscopes = 'read'";
    let start = "[providers.idp]\nkind = 'auth0'\ndomain = 'acme.example'\n[endpoints.main]";
    let provider = "'auth0'\ndomain = 'acme.example'";
    assert_each(
        "warning",
        &[
            ["https://mcp.", "http://mcp.", "2: server.public_url", "only to https"],
            [".com'", ".com/mcp'", "6: endpoints.main.path", "/mcp/mcp"],
            [start, workos, "6: endpoints.main: rules name read", "`claims` rule"],
            [provider, "'privy'\napp_id = 'a'", "6: endpoints.main", "cannot sign in"],
            [provider, "'entra'\ntenant_id = 'T'\nclient_id = 'C'", "3: providers.idp.scope_prefix", "AADSTS9010010"],
            [
                "endpoint",
                "[endpoints.other]\npath = '/b'\naudiences = 'https://mcp.example.com/mcp'\nupstream.url = 'http://a'",
                "10: endpoints.other.audiences",
                "opens both",
            ],
            ["endpoint", "[revoked]\nsubjects = 'a, b'", "9: revoked.subjects", "comma"],
            ["tools", "default = { deny = true }", "9: endpoints.main.tools.default", "move it up"],
            ["tools", "'delete_.*'.deny = true", "9: endpoints.main.tools.\"delete_.*\"", "regular expression"],
            ["tools", "'a, b'.deny = true", "9: endpoints.main.tools.\"a, b\"", "a rule for each"],
            ["tools", "a.deny = false", "9: endpoints.main.tools.a", "scopes = []"],
            [
                "upstream.url = 'http://127.0.0.1:3000/mcp'",
                "tools = { me.builtin = 'whoami', 'm*'.deny = true, a.deny = true }",
                "7: endpoints.main.tools.a",
                "no upstream",
            ],
        ],
    );
}

#[test]
fn all_errors_come_at_once_in_the_files_order_and_stop_serve_too() {
    let setup = Setup::new().env("DOORWARD__SERVER__WORKERS", "many");
    setup.write_config(
        "[endpoints.main]\nupstream.url = 'app'\ntools.a.scope = 'a'\ntools.b.rate_limit = 'often'\n\
         [server]\nsecret = 'short'\n[providers.idp]\nkind = 'entra'\nclaims.a = []",
    );
    let file = setup.path("config.toml").display().to_string();
    let expected = [
        "FILE:2: endpoints.main.upstream.url",
        "FILE:3: endpoints.main.tools.a.scope",
        "FILE:4: endpoints.main.tools.b.rate_limit",
        "FILE:5: server.public_url",
        "FILE:6: server.secret",
        "FILE:7: providers.idp.tenant_id",
        "FILE:7: providers.idp.client_id",
        "FILE:9: providers.idp.claims.a",
        "DOORWARD__SERVER__WORKERS: server.workers",
    ];
    for command in ["check", "serve", "doctor"] {
        let ran = run(&mut setup.command(command), "");
        let place = |line: &str| line.replace(&file, "FILE").split(": ").collect::<Vec<_>>()[1..3].join(": ");
        assert_eq!(ran.stderr.lines().map(place).collect::<Vec<_>>(), expected);
        assert_eq!((ran.status, ran.stdout.as_str()), (2, ""));
    }
}

#[test]
fn argument_rules_that_cannot_mean_what_they_say() {
    let start = "9: endpoints.main.tools.a.";
    assert_each(
        "error",
        &[
            ["tools", "a.arguments.org = []", start, "a list of one or more values"],
            ["tools", "a.arguments.org = [{ claim = 'org' }]", start, "a list of one or more values"],
            ["tools", "a.arguments.org = { claim = 'org', or = 'x' }", start, "with no other key"],
            ["tools", "a.set_arguments.org = { claims = 'org' }", start, "{ claim = \"NAME\" }"],
            ["tools", "a.set_arguments.'items.*.org' = 1", start, "the name of one argument"],
            ["tools", "a.set_arguments = { 'b.c' = 1, b.c = 2 }", start, "named twice"],
            ["endpoint", "prompts.p = { deny = true, arguments.a = 1 }", "8: endpoints.main.prompts.p.arguments", ""],
        ],
    );
    let open =
        "allow_anonymous = true\ntools.a = { security_schemes = [{ type = 'noauth' }], arguments.a.claim = 'a' }";
    let shared = "providers = ['idp', 'b']\ntools.a.set_arguments.a.claim = 'sub'\n\
                  [providers.b]\nkind = 'auth0'\ndomain = 'b.example'";
    assert_each(
        "warning",
        &[
            ["endpoint", open, "9: endpoints.main.tools.a", "must sign in all the same"],
            ["endpoint", shared, "8: endpoints.main.providers", "reach the same data"],
        ],
    );
}

#[test]
fn what_a_client_must_not_set() {
    let reserved =
        ["Authorization", "cookie", "HOST", "X_Auth_Subject", "x.forwarded.for", "Mcp-Session-Id", "X-Method"];
    for name in reserved {
        let line = format!("forward_headers = ['X-Tenant', '{name}']");
        assert_each("error", &[["endpoint", &line, "8: endpoints.main.forward_headers", "is reserved"]]);
    }
    let naming = [
        "forward_claims.org = 'X_Key'",
        "upstream.headers.x-key = 'hunter2'",
        "tools.a = { handler = 'https://a.example', headers.X-Key = 'hunter2' }",
    ];
    for other in naming {
        let lines = format!("forward_headers = ['X-Key']\n{other}");
        assert_each("error", &[["endpoint", &lines, "8: endpoints.main.forward_headers", "is reserved"]]);
    }
    let (headers, query) = ("8: endpoints.main.forward_headers", "8: endpoints.main.forward_query");
    let cookies = "8: endpoints.main.upstream.sticky_cookies";
    assert_each(
        "error",
        &[
            [
                "[endpoints.main]",
                "token_header = 'X-Key'\n[endpoints.main]\nforward_headers = ['x-key']",
                headers,
                "is reserved",
            ],
            ["endpoint", "forward_headers = ['X-*']", headers, "in full"],
            ["endpoint", "forward_query = ['Access.Token']", query, "a credential"],
            ["endpoint", "forward_query = ['_method']", query, "the method"],
            ["endpoint", "forward_query = ['a=b']", query, "without its value"],
            ["endpoint", "forward_query = ['Org']\ntools.a.set_arguments.body.org = 1", query, "tools.a rules"],
            ["endpoint", "forward_query = ['org']\ndefault.arguments.org = 1", query, "default rules"],
            ["endpoint", "forward_query = ['orgId']\ndefault.arguments.org_id = 1", query, "default rules"],
            ["endpoint", "forward_headers = ['Org-Id']\ndefault.arguments.org_id = 1", headers, "default rules"],
            [
                "upstream.url = ",
                "forward_query = ['a']\nupstream.url = 'http://app/?A=hunter2' #",
                "7: endpoints.main.forward_query",
                "upstream.url sets",
            ],
            ["endpoint", "upstream.sticky_cookies = ['a=b']", cookies, "without its value"],
            [
                "endpoint",
                "upstream.sticky_cookies = ['b']\nupstream.headers.Cookie = 'a=1; b=hunter2'",
                cookies,
                "itself",
            ],
            ["upstream.url = ", "upstream.command = ['sh']\nupstream.sticky_cookies = ['a'] #", cookies, "no balancer"],
        ],
    );
    assert_each(
        "warning",
        &[
            ["endpoint", "forward_headers = ['X-Request-Id']", headers, "listed again"],
            ["upstream.url = ", "upstream.command = ['sh']\nforward_query = ['a'] #", query, "gets no HTTP"],
        ],
    );
}
