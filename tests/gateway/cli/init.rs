//! `doorward init`, from flags.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use tempfile::TempDir;

use super::run::{Ran, assert_has, check, run, run_aside};
use crate::support::client::call;
use crate::support::process::{Setup, doorward};
use crate::support::upstream::Upstream;

const URLS: &str = "--public-url https://mcp.example.com --upstream http://127.0.0.1:3000/mcp";

fn init(folder: &TempDir, flags: &str) -> Ran {
    run(doorward().arg("init").args(flags.split_whitespace()).current_dir(folder), "")
}

fn check_written(folder: &TempDir) -> Ran {
    run(doorward().arg("check").current_dir(folder), "")
}

fn written(folder: &TempDir) -> String {
    fs::read_to_string(folder.path().join("config.toml")).unwrap()
}

#[test]
fn it_writes_the_smallest_config_and_forgives_what_was_pasted() {
    let folder = TempDir::new().unwrap();
    let flags = "--provider WorkOS --domain https://Acme.authkit.app/ --public-url mcp.example.com/mcp/ \
                 --upstream localhost:3000/mcp";
    let ran = init(&folder, flags);
    assert_eq!((ran.status, ran.stderr.as_str()), (0, ""));
    let expected = "[server]\npublic_url = \"https://mcp.example.com\"\nproxy = \"https\"\nstrict = true\n\
                    secret = { file = \"config.toml.secret\" }\n\n\
                    [providers.workos]\nkind = \"workos\"\ndomain = \"acme.authkit.app\"\n\n\
                    [endpoints.main]\nupstream.url = \"http://localhost:3000/mcp\"\n";
    assert_eq!(written(&folder), expected);
    assert_has(&ran.stdout, &["indicator: https://mcp.example.com/mcp\n", "Claude: https://mcp.example.com/mcp\n"]);
}

#[test]
fn a_command_takes_the_place_of_the_upstreams_url() {
    let (folder, flags) = (TempDir::new().unwrap(), "--provider auth0 --domain a.auth0.com --public-url a.example");
    assert_eq!(init(&folder, &format!("{flags} --upstream http://127.0.0.1:1 -- sh")).status, 2);
    fs::write(folder.path().join("server.sh"), "").unwrap();
    let ran = init(&folder, &format!("{flags} -- sh -e server.sh --data={{user}}"));
    assert_eq!((ran.status, ran.stderr.as_str()), (0, ""));
    let script = folder.path().canonicalize().unwrap().join("server.sh");
    let line = format!("upstream.command = [\"sh\", \"-e\", {script:?}, \"--data={{user}}\"]\n");
    assert!(written(&folder).contains(&line), "{}", written(&folder));
    assert_eq!(check_written(&folder).status, 0);

    // The config may be for an image that has the program.
    let elsewhere = init(&folder, &format!("{flags} -c other.toml -- no-such-program"));
    assert!(elsewhere.status == 0 && elsewhere.stderr.contains("not found in PATH"), "{elsewhere:?}");
}

#[test]
fn no_folder_in_a_command_changes_its_meaning_unsaid() {
    let flags = "--provider auth0 --domain a.auth0.com --public-url a.example -- sh";
    for (word, kept, said, warns) in [
        (".", true, "each user's own folder", false),
        ("./", true, "each user's own folder", false),
        ("./data", false, "Every user's process gets that same folder", false),
        ("data/..", false, "Every user's process gets that same folder", true),
    ] {
        let folder = TempDir::new().unwrap();
        fs::create_dir(folder.path().join("data")).unwrap();
        let ran = init(&folder, &format!("{flags} {word}"));
        assert_has(&ran.stdout, &[said]);
        assert_eq!(written(&folder).contains(&format!("[\"sh\", {word:?}]\n")), kept, "{word}");
        assert_eq!((ran.status, ran.stderr.contains("contains the config")), (0, warns), "{ran:?}");
    }
}

#[test]
fn every_kind_gets_a_valid_config_and_its_own_steps() {
    let kinds = [
        ("workos --domain a.authkit.app", "issuer https://a.authkit.app\n", "Connect, Configuration"),
        ("auth0 --domain a.auth0.com", "issuer https://a.auth0.com/\n", "Compatibility Profile"),
        ("privy --app-id app1", "/apps/app1/jwks.json", "getAccessToken"),
        ("okta --domain a.okta.com", "/oauth2/default\n", "Security, API"),
        ("okta --domain a.okta.com --server-id aus1", "/oauth2/aus1\n", "claude.ai/api/mcp/auth_callback"),
        ("stytch --domain a.stytch.com --project-id p1", "aud is p1", "Connected Apps"),
        ("cognito --user-pool-id eu-west-1_Ab", "cognito-idp.eu-west-1.amazonaws.com/eu-west-1_Ab", "app client"),
        ("firebase --project-id p1", "securetoken.google.com/p1", "getIdToken"),
        ("entra --tenant-id T --client-id C", "https://mcp.example.com/mcp/access_as_user", "TokenVersion to 2"),
        ("keycloak --url sso.example.com/ --realm r", "issuer https://sso.example.com/realms/r\n", "Audience mapper"),
        ("keycloak --url sso.example.com --realm r", "mcp", "of type Optional"),
        ("cognito --user-pool-id eu-west-1_Ab", "code_challenge_methods_supported", "short names"),
        ("google --client-id 1.apps", "oauth2.googleapis.com/tokeninfo", "cannot sign in at Google by themselves"),
        ("dex --url sso.example.com/dex --client-id mcp", "https://sso.example.com/dex/keys", "staticClients"),
        ("zitadel --domain a.zitadel.cloud --project-id 7", "urn:zitadel:iam:org:project:id:7:aud", "introspection"),
        ("clerk --domain a.clerk.accounts.dev", "issuer https://a.clerk.accounts.dev\n", "Include Audience"),
        ("supabase --domain a.supabase.co", "issuer https://a.supabase.co/auth/v1\n", "Access Token hook"),
        ("descope --project-id P1 --server-id MS1", "api.descope.com/v1/apps/agentic/P1/MS1\n", "MCP Servers"),
        ("cloudflare-access --domain a.cloudflareaccess.com --aud-tag t1", "/cdn-cgi/access/certs", "Managed OAuth"),
        ("oidc --domain sso.example.com/t/", "issuer https://sso.example.com/t/\n", "S256"),
        ("oidc --issuer https://a.example/.well-known/openid-configuration", "issuer https://a.example\n", "S256"),
        ("api-keys", "key of ci", "shown only now: dwk_"),
    ];
    for (flags, fact, step) in kinds {
        let folder = TempDir::new().unwrap();
        let ran = init(&folder, &format!("--provider {flags} {URLS}"));
        assert_has(&ran.stdout, &[step, "https://mcp.example.com/mcp", "doorward serve"]);
        let checked = check_written(&folder);
        assert_has(&checked.lines(), &[fact]);
        // The one warning that a fresh config may have is that hosts cannot sign in.
        assert_eq!(checked.stderr.is_empty(), ran.stdout.contains("Paste this URL"), "{checked:?}");
    }
}

#[test]
fn it_listens_where_a_public_url_on_loopback_points() {
    let cases = [
        ("http://127.0.0.1:9000", "127.0.0.1:9000"),
        ("localhost:9001/mcp", "127.0.0.1:9001"),
        ("http://[::1]:9002", "[::1]:9002"),
        // Something else answers at these, and passes calls on.
        ("https://localhost:9003", "127.0.0.1:8080"),
        ("http://localhost", "127.0.0.1:8080"),
        ("http://mcp.example.com:9004", "127.0.0.1:8080"),
    ];
    let flags = "--provider api-keys --upstream localhost:3000/mcp -c - --public-url";
    let folder = TempDir::new().unwrap();
    for (url, address) in cases {
        let ran = init(&folder, &format!("{flags} {url}"));
        assert_has(&ran.stderr, &[&format!("It listens on {address},")]);
        let written = ran.stdout.lines().find_map(|line| line.strip_prefix("listen = "));
        assert_eq!(written.map_or("127.0.0.1:8080", |it| it.trim_matches('"')), address);
    }
    let clash = init(&folder, &format!("{flags} http://127.0.0.1:3000"));
    assert!(clash.status == 2 && clash.stderr.contains("both at 127.0.0.1:3000"), "{clash:?}");
}

#[test]
fn it_never_overwrites() {
    let folder = TempDir::new().unwrap();
    let flags = format!("--provider auth0 --domain a.auth0.com {URLS}");
    fs::write(folder.path().join("config.toml"), "mine").unwrap();
    std::os::unix::fs::symlink("absent.toml", folder.path().join("link.toml")).unwrap();
    for file in ["", "-c link.toml"] {
        let ran = init(&folder, &format!("{flags} {file}"));
        assert!(ran.status == 2 && ran.stderr.contains("never overwritten"), "{ran:?}");
    }
    assert_has(&init(&folder, &format!("{flags} -c other.toml")).stdout, &["doorward serve -c other.toml"]);
    assert_eq!(init(&folder, &format!("{flags} -c no/folder.toml")).status, 1);
    assert_eq!(check(init(&folder, &format!("{flags} -c -")).stdout, &[]).status, 0);
    assert_eq!((written(&folder).as_str(), fs::read_dir(&folder).unwrap().count()), ("mine", 4));
}

#[test]
fn wrong_flags_are_all_named_and_nothing_is_written() {
    let cases: [(&str, &[&str]); 6] = [
        ("", &["--provider is missing", "--public-url is missing", "--upstream is missing"]),
        ("--provider ping", &["\"ping\"", "workos, auth0"]),
        ("--provider GitHub", &["cannot sign in at GitHub", "social connection"]),
        ("--provider privy --domain privy.io", &["--domain is not for provider privy", "--app-id is missing"]),
        ("--provider entra --tenant-id acme.onmicrosoft.com", &["GUID", "--client-id is missing"]),
        (
            "--provider auth0 --domain http://a.example --public-url https://a.example/?x --upstream app:3000",
            &["--domain: must be https", "--public-url: must have no query", "--upstream: must be a whole URL"],
        ),
    ];
    let folder = TempDir::new().unwrap();
    for (flags, words) in cases {
        let ran = init(&folder, flags);
        assert_has(&ran.stderr, words);
        assert_eq!((ran.status, fs::read_dir(&folder).unwrap().count()), (2, 0));
    }
}

#[tokio::test]
async fn what_it_writes_is_served_and_the_printed_key_opens_it() {
    let upstream = Upstream::start().await;
    let mut command = doorward();
    command.args("init -c - --provider api-keys --public-url https://mcp.example.com --upstream".split(' '));
    command.arg(&upstream.url);
    let ran = run_aside(command, "").await;
    let key = ran.stderr.split_whitespace().find(|word| word.starts_with("dwk_")).unwrap();
    assert!(!ran.stdout.contains(key));

    let gateway = Setup::new().start(&ran.stdout.replace("[server]", "[server]\nlisten = '$LISTEN'")).await;
    assert_eq!(gateway.post("/mcp", call("echo")).bearer("dwk_other").send().await.status, 401);
    assert_eq!(gateway.post("/mcp", call("echo")).bearer(key).send().await.status, 200);
    assert_eq!(upstream.calls().len(), 1);
    gateway.logged(&["listening"]).await;
    assert_has(gateway.log().lines().next().unwrap(), &["paste", "https://mcp.example.com/mcp"]);
}

#[test]
fn it_makes_a_secret_that_only_its_owner_can_read_and_never_replaces_one() {
    let (folder, other) = (TempDir::new().unwrap(), TempDir::new().unwrap());
    let flags = format!("--provider auth0 --domain a.auth0.com {URLS}");
    let (config, file) = (folder.path().join("config.toml"), folder.path().join("config.toml.secret"));
    let ran = init(&folder, &flags);
    let secret = fs::read_to_string(&file).unwrap();
    assert_eq!((secret.trim().len(), file.metadata().unwrap().permissions().mode() & 0o777), (64, 0o600));
    assert!(!ran.all().contains(secret.trim()) && !written(&folder).contains(secret.trim()));
    init(&other, &flags);
    assert_ne!(fs::read_to_string(other.path().join("config.toml.secret")).unwrap(), secret);

    for (mode, status) in [(0o600, 0), (0o644, 2)] {
        fs::remove_file(&config).unwrap();
        fs::set_permissions(&file, fs::Permissions::from_mode(mode)).unwrap();
        assert_eq!((init(&folder, &flags).status, config.exists()), (status, status == 0));
        assert_eq!(fs::read_to_string(&file).unwrap(), secret);
    }
}

#[test]
fn a_programs_users_get_their_own_home_and_working_folder() {
    let folder = TempDir::new().unwrap();
    let ran = init(&folder, "--provider auth0 --domain a.auth0.com --public-url a.example -- sh");
    let data = folder.path().canonicalize().unwrap().join("data").display().to_string();
    let keys = [format!("cwd = \"{data}/{{user}}/files\"\n"), format!("env.HOME = \"{data}/{{user}}/home\"\n")];
    assert_has(&written(&folder), &[&keys[0], &keys[1]]);
    assert_eq!([ran.stderr, check_written(&folder).stderr], ["", ""]);
}
