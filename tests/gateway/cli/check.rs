//! The table of `doorward check`.

use super::run::{CONFIG, assert_has, check, run};
use crate::support::process::Setup;

fn table(endpoint: &str) -> String {
    let setup = Setup::new().file("card.html", "<p>");
    setup.write_config(&format!("{CONFIG}{endpoint}"));
    let ran = run(&mut setup.command("check"), "");
    assert_eq!((ran.status, ran.stderr.as_str()), (0, ""));
    ran.lines()
}

#[test]
fn each_part_is_shown_with_the_rule_that_it_comes_from() {
    let table = table(
        "scopes = 'mcp'\nclaims.org = 'acme'\nrate_limit = '10/s'\nallowed_networks = '10.0.0.0/8'\n\
         allow_anonymous = true\nimplied_scopes.write = 'read'\ntoolsets.notes = ['note_*']\n\
         default.rate_limit = '600/min'\nprompts.brief.scopes = 'read'\nresources.'file:///*'.deny = true\n\
         widgets = { card.file = 'card.html', vault = { file = 'card.html', scopes = 'write' } }\n\
         [endpoints.main.tools]\n\
         'note_*' = { scopes = ['read', 'write'], claims.role = ['a', 'b'] }\n\
         note_add = { rate_limit = '5/min', widget = 'card' }\n\
         search.claims.plan = 'pro'\n\
         free = { security_schemes = [{ type = 'noauth' }, { type = 'oauth2', scopes = 'read' }], builtin = 'whoami' }",
    );
    let expected = r#"provider idp (auth0)
issuer https://acme.example/
keys https://acme.example/.well-known/jwks.json

endpoint main
URL to paste https://mcp.example.com/mcp
toolset https://mcp.example.com/mcp/notes has only note_*
upstream http://127.0.0.1:3000/mcp
sign-in at https://acme.example/
tokens of idp, whose aud is https://mcp.example.com/mcp
clients ask for mcp read write offline_access, and those that the upstream declares
implied scope read comes with write
without a token the handshake, the lists and what anyone may use

WHAT WHO RULE
every request from 10.0.0.0/8 allowed_networks
every request at most 10/s each rate_limit
every token mcp scopes
every token org = "acme" claims
tool free (built in) anyone, or read tools.free
at most 600/min each default
tool note_* read + write tools.note_*
and role = "a" or "b" tools.note_*
at most 600/min each default
(a pattern)
tool note_add read + write tools.note_*
and role = "a" or "b" tools.note_*
at most 5/min each tools.note_add
tool search what the upstream declares declared
else any valid token default
and plan = "pro" tools.search
at most 600/min each default
other tools what the upstream declares declared
else any valid token default
at most 600/min each default
tools it does not list nobody, unless a rule gives access
widget card whoever may call note_add
at most 600/min each default
widget vault write widgets.vault
at most 600/min each default
resource file:///* nobody resources.file:///*
prompt brief read prompts.brief
at most 600/min each default
other ui:// resources whoever may call a tool that names one
anything else any valid token default
at most 600/min each default
"#;
    assert_eq!(table.split("\nThe config is valid").next(), Some(expected));
}

#[test]
fn declarations_are_mentioned_only_where_they_decide() {
    let allow_list = table("default.deny = true\ntools.a.rate_limit = '1/s'");
    assert_has(&allow_list, &["tool a nobody default\nother tools nobody default\n"]);
    let unheeded = table("upstream.declared_schemes = false");
    assert_has(&unheeded, &["other tools any valid token default\nother ui://", "each needs its own rule"]);
    let covered = table("tools.'*'.scopes = 'a'");
    assert!(![allow_list, unheeded].concat().contains("declares") && !covered.contains("other tools"));
    assert!(!table("default.scopes = 'a'").contains("does not list"));
    assert_has(
        &check(CONFIG.replace("auth0", "workos"), &[]).lines(),
        &["ask for openid profile email offline_access\n"],
    );
    // A rule for every tool that gives no access leaves that to the upstream's list.
    assert_has(&table("tools.'*'.rate_limit = '1/s'"), &["tool * what the upstream declares", "does not list"]);
}

#[test]
fn a_tools_arguments_are_shown_with_their_rules() {
    let table = table(
        "upstream.declared_schemes = false\ndefault.set_arguments.limit = 50\nprompts.p.scopes = 'a'\n\
         tools.'a*'.arguments = { org_id.claim = 'org', mode = ['read', 'list'] }\n\
         tools.ab.set_arguments.filter.user.claim = 'sub'\ntools.ac.deny = true",
    );
    let checks = "only with mode = \"read\" or \"list\" tools.a*\nonly with org_id in the claim org tools.a*\n";
    let expected = [
        &format!("tool a* any valid token default\n{checks}with limit set to 50 default\n(a pattern)\n"),
        &format!("tool ab any valid token default\n{checks}with filter.user set to the claim sub tools.ab\n"),
        "tool ac nobody tools.ac\nother tools any valid token default\nwith limit set to 50 default\n",
        "prompt p a prompts.p\nother ui://",
    ];
    assert_has(&table, &[&expected.concat()]);
}

#[test]
fn no_secret_is_shown() {
    let config = CONFIG.replace("/mcp'", "/mcp?key=SECRET'\nupstream.headers.X-Key = 'SECRET'");
    let env = [
        ("DOORWARD__SERVER__SECRET", "SECRET-SECRET-SECRET-SECRET-SECRET"),
        ("DOORWARD__SERVER__REDIS_URL", "redis://:SECRET@127.0.0.1"),
        ("DOORWARD__PROVIDERS__IDP__INTROSPECTION", "{url='https://a.example', client_id='a', client_secret='SECRET'}"),
    ];
    let ran = check(config, &env);
    assert!(ran.status == 0 && !ran.all().contains("SECRET"), "{ran:?}");
}

#[test]
fn a_widgets_unknown_permission_or_misshapen_meta_is_an_error() {
    let setup = Setup::new().file("card.html", "<p>");
    setup.write_config(&format!(
        "{CONFIG}widgets.a = {{ file = 'card.html', permissions = 'usb' }}\nwidgets.b = {{ file = 'card.html', meta.ui = 1 }}"
    ));
    let ran = run(&mut setup.command("check"), "");
    assert_eq!(ran.status, 2);
    assert_has(&ran.stderr, &["a.permissions", "clipboardWrite", "b.meta.ui", "expected a table"]);
}

#[test]
fn long_names_stay_whole_and_leave_the_others_in_their_columns() {
    let (tool, scope) = ("t".repeat(120), "s".repeat(90));
    let shown = check(format!("{CONFIG}tools.{tool}.scopes = '{scope}'\ntools.b.scopes = 'short'"), &[]).stdout;
    let line = |word: &str| shown.lines().rfind(|line| line.contains(word)).unwrap();
    let columns = |who: &str, rule: &str| [who, rule].map(|cell| line(rule).find(&format!("  {cell}")).unwrap());
    assert_has(&shown, &[&scope, &format!("tools.{tool}")]);
    assert_eq!(columns("short", "tools.b"), columns("WHO", "RULE"));
    assert!(line("tools.b").len() <= 100);
}

#[test]
fn what_is_passed_on_is_shown() {
    let lines = "forward_headers = ['X-Tenant']\nforward_query = ['project']\nupstream.sticky_cookies = ['ROUTE']";
    let shown = check(format!("{CONFIG}{lines}"), &[]).stdout;
    assert_has(&shown, &["clients may set", "x-tenant, ?project", "sticky cookies", "ROUTE"]);
}

fn warnings_of_program(keys: &str) -> String {
    let ran =
        check(CONFIG.replace("upstream.url = 'http://127.0.0.1:3000/mcp'", &format!("upstream = {{ {keys} }}")), &[]);
    assert_eq!(ran.status, 0, "{ran:?}");
    ran.stderr
}

#[test]
fn a_program_for_each_user_that_never_names_the_user_is_a_warning() {
    assert_has(&warnings_of_program("command = 'sh'"), &["upstream.command", "nothing holds {user}"]);
    for keys in
        ["'sh', process = 'shared'", "'sh', cwd = 'data/{user}'", "'sh', env.HOME = '/data/{user}'", "['sh', '{user}']"]
    {
        assert_eq!(warnings_of_program(&format!("command = {keys}")), "", "{keys}");
    }
}

#[test]
fn what_a_shell_or_an_editor_would_expand_in_a_command_is_a_warning() {
    let warnings = |words: &str| warnings_of_program(&format!("command = ['sh', {words}], process = 'shared'"));
    for word in ["${workspaceFolder}", "~/x", "~", "--root=~/x", "$HOME/x", "--key=hunter2${SUFFIX}"] {
        let said = warnings(&format!("'{word}'"));
        assert!(said.contains("word 2 has a variable or `~`") && !said.contains("hunter2"), "{word}: {said}");
    }
    for words in ["'pkg@~1.2'", "'^a$'", "'$5'", "'-c', 'exec ${HOME}/server ~/x'"] {
        assert_eq!(warnings(words), "", "{words}");
    }
    assert_has(&warnings_of_program("command = 'sh', cwd = '~/data/{user}'"), &["upstream.cwd: has a variable"]);
}
