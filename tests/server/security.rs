//! Passwords, TLS, and what one role may see of another. `sqllogic/cases/` has the grants themselves.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::Stdio;

use cottle::{Config, Server};
use tokio_postgres::{Client, NoTls};

use crate::harness::{TestServer, cottle, outcome, run, until};
use crate::raw::{Raw, message, startup, text};

/// A failure is the SQLSTATE and the message.
pub async fn log_in(port: u16, user: &str, password: &str) -> Result<Client, String> {
    let mut config = tokio_postgres::Config::new();
    let connected =
        config.host("127.0.0.1").port(port).user(user).password(password).dbname("postgres").connect(NoTls).await;
    let (client, connection) = connected
        .map_err(|error| error.as_db_error().map(|it| format!("{} {}", it.code().code(), it.message())).unwrap())?;
    tokio::spawn(connection);
    Ok(client)
}

async fn refusal(port: u16, user: &str, password: &str) -> String {
    log_in(port, user, password).await.err().unwrap_or_default().chars().take(5).collect()
}

#[tokio::test]
async fn a_password_is_always_needed_and_none_only_while_the_superuser_has_none() {
    let server = TestServer::start();
    let (port, admin) = (server.port(), server.connect().await);
    run(&admin, "create user keyed password 'sé cret'; create user open; create role closed password 'x'").await;
    run(
        &admin,
        "create user late password 'x' valid until '2001-01-01'; create user few password 'x' connection limit 0",
    )
    .await;
    let cases = [
        ("keyed", "sé cret", ""),
        ("keyed", "no", "28P01"),
        ("closed", "x", "28000"),
        ("late", "x", "28P01"),
        ("few", "x", "53300"),
    ];
    for (user, password, expected) in cases.into_iter().chain([("open", "", ""), ("absent", "", "28000")]) {
        assert_eq!(refusal(port, user, password).await, expected, "{user}");
    }
    assert_eq!(
        outcome(&admin, "select rolpassword ~ '^SCRAM-SHA-256[$]4096:' from pg_authid where rolname = 'keyed'").await,
        "t"
    );
    run(&admin, "alter role postgres password 'root'; revoke connect on database postgres from public").await;
    let server = server.restart();
    for (user, password, expected) in
        [("open", "x", "28P01"), ("absent", "x", "28P01"), ("keyed", "sé cret", "42501"), ("postgres", "root", "")]
    {
        assert_eq!(refusal(server.port(), user, password).await, expected, "{user}");
    }
}

#[tokio::test]
async fn system_user_names_only_one_who_proved_a_password() {
    let server = TestServer::start();
    let client = server.connect().await;
    assert_eq!(outcome(&client, "create user ann password 'secret'; select system_user").await, "NULL");
    let ann = log_in(server.port(), "ann", "secret").await.unwrap();
    assert_eq!(outcome(&ann, "select system_user, host(inet_server_addr())").await, "scram-sha-256:ann|127.0.0.1");
}

#[tokio::test]
async fn an_unknown_user_looks_like_a_wrong_password() {
    let server = TestServer::start();
    run(&server.connect().await, "alter role postgres password 'root'").await;
    let salt = |port: u16, user: &str| {
        let (mut raw, first) = (Raw::open(port), b"n,,n=,r=abc");
        let greeting = [text("SCRAM-SHA-256"), (first.len() as u32).to_be_bytes().into(), first.into()].concat();
        std::io::Write::write_all(&mut raw.0, &[startup(3 << 16, &["user", user]), message(b'p', &greeting)].concat())
            .unwrap();
        let (_, challenge) = raw.receive().and(raw.receive()).unwrap();
        String::from_utf8(challenge).unwrap().split_once(",s=").unwrap().1.to_owned()
    };
    let (real, made_up) = (salt(server.port(), "postgres"), salt(server.port(), "postgrez"));
    assert!(real.len() == made_up.len() && made_up != salt(server.port(), "another"));
    let server = server.restart();
    assert_eq!(made_up, salt(server.port(), "postgrez"));
    let [wrong, unknown] =
        [log_in(server.port(), "postgres", "x").await.err(), log_in(server.port(), "postgrez", "x").await.err()];
    assert_eq!(wrong.unwrap().replace("postgres", "postgrez"), unknown.unwrap());
}

/// A login whose greeting or proof has bytes changed. `COTTLE_FUZZ_CASES` asks for more.
#[test]
fn fuzzed_logins_are_refused() {
    let data = tempfile::tempdir().unwrap();
    let server = Server::start(Config::new(data.path()).port(0).superuser("postgres", Some("root"))).unwrap();
    for seed in 0..crate::harness::fuzz_cases(300) {
        let (mut random, mut raw) = (fastrand::Rng::with_seed(seed), Raw::open(server.port()));
        let mut respond = |raw: &mut Raw, mut body: Vec<u8>, is_damaged: bool| {
            for _ in 0..random.usize(1..4) * usize::from(is_damaged) {
                let at = random.usize(..body.len());
                body[at] = [0, b',', b'=', 0xff, random.u8(..)][random.usize(..5)];
            }
            std::io::Write::write_all(&mut raw.0, &message(b'p', &body)).unwrap();
            raw.receive().unwrap()
        };
        std::io::Write::write_all(&mut raw.0, &startup(3 << 16, &["user", "postgres"])).unwrap();
        raw.receive().unwrap();
        let greeting = [text("SCRAM-SHA-256"), vec![0, 0, 0, 11], b"n,,n=,r=abc".into()].concat();
        let mut reply = respond(&mut raw, greeting, seed % 2 == 0);
        if let (b'R', challenge) = &reply {
            let nonce = challenge[4..].split(|byte| *byte == b',').next().unwrap();
            reply = respond(&mut raw, [b"c=biws,", nonce, b",p=", &[b'A'; 43], b"="].concat(), true);
        }
        let fields = String::from_utf8_lossy(&reply.1);
        assert!(
            fields.contains("C08P01") || fields.contains("C28P01") || fields.contains("C22021"),
            "seed {seed}: {fields}"
        );
    }
}

#[test]
fn no_network_is_served_without_a_password() {
    let data = tempfile::tempdir().unwrap();
    let refused = Server::start(Config::new(data.path()).port(0).set("listen_addresses", "*")).err().unwrap();
    assert!(refused.to_string().contains("will not listen beyond this machine"));
}

#[tokio::test]
async fn tls_can_be_required_and_verified() {
    let (folder, made) =
        (tempfile::tempdir().unwrap(), rcgen::generate_simple_self_signed(["localhost".into()]).unwrap());
    let [certificate, key] = ["server.crt", "server.key"].map(|name| folder.path().join(name).display().to_string());
    std::fs::write(&certificate, made.cert.pem()).and(std::fs::write(&key, made.signing_key.serialize_pem())).unwrap();
    let server = TestServer::start();
    run(&server.connect().await, "alter role postgres password 'root'").await;
    server.server.stop().unwrap();
    let server = TestServer::open(
        server.data,
        &[("require_ssl", "on"), ("ssl_cert_file", &certificate), ("ssl_key_file", &key)],
    );
    assert_eq!(refusal(server.port(), "postgres", "root").await, "28000");
    let ask = |host: &str| {
        let url = format!(
            "postgresql://postgres:root@{host}:{}/postgres?sslmode=verify-full&sslrootcert={certificate}",
            server.port()
        );
        let sql = format!("select repeat('ab', 300000) || length('{}')", "x".repeat(100_000));
        String::from_utf8(cottle().args(["shell", &url, "-c", &sql]).output().unwrap().stdout).unwrap()
    };
    assert!(ask("localhost").contains("abab100000"));
    assert_eq!(ask("127.0.0.1"), "");

    let driver = async |host, password: &str| {
        let login = format!("user=postgres password={password} sslmode=require channel_binding=require");
        let socket = tokio::net::TcpStream::connect(("127.0.0.1", server.port())).await.unwrap();
        let connector = crate::tls_connector::Verifying::new(made.cert.der(), host);
        login.parse::<tokio_postgres::Config>().unwrap().connect_raw(socket, connector).await
    };
    let (client, connection) = driver("localhost", "root").await.unwrap();
    tokio::spawn(connection);
    let own = "select ssl, version, current_setting('ssl') from pg_stat_ssl where pid = pg_backend_pid()";
    assert_eq!(outcome(&client, own).await, "t|TLSv1.3|on");
    assert_eq!(driver("localhost", "wrong").await.err().unwrap().code().unwrap().code(), "28P01");
    assert!(format!("{:?}", driver("127.0.0.1", "root").await.err().unwrap()).contains("NotValidForName"));

    let smuggled = [[0, 0, 0, 8, 4, 0xd2, 0x16, 0x2f].into(), startup(3 << 16, &["user", "postgres"])];
    assert_eq!(Raw::open(server.port()).exchange(&smuggled), "E(08P01) closed");
}

#[tokio::test]
async fn a_revocation_stops_prepared_and_cached_statements_at_once() {
    let server = TestServer::start();
    let admin = server.connect().await;
    run(
        &admin,
        "create table t as select 1 a; create role team; create user member in role team; grant select on t to team",
    )
    .await;
    let member = log_in(server.port(), "member", "").await.unwrap();
    let statement = member.prepare("select a from t").await.unwrap();
    for (change, is_allowed) in [
        ("select", true),
        ("begin; revoke select on t from team", true),
        ("commit", false),
        ("grant select (a) on t to team", true),
        ("revoke team from member", false),
        ("alter role member superuser", true),
        ("alter role member nosuperuser", false),
    ] {
        run(&admin, change).await;
        assert_eq!(member.query(&statement, &[]).await.is_ok(), is_allowed, "{change}");
        assert_eq!(outcome(&member, "select a from t").await, if is_allowed { "1" } else { "42501" }, "{change}");
    }
}

#[tokio::test]
async fn what_is_others_stays_hidden() {
    let server = TestServer::start();
    let admin = server.connect().await;
    run(&admin, "create user guest; create table t (open int, secret text unique); insert into t values (1, 'hidden'); analyze t").await;
    run(&admin, "grant select (open), insert on t to guest; select * from t where secret = 'hidden'").await;
    let guest = log_in(server.port(), "guest", "").await.unwrap();
    for sql in [
        "table pg_authid",
        "table pg_shadow",
        "table cottle_catalog",
        "show data_directory",
        "checkpoint",
        "set log_min_duration_statement = 0",
        "set role postgres",
        "set session authorization postgres",
        "select set_config('role', 'postgres', false)",
        "select pg_terminate_backend(pid) from pg_stat_activity where usename = 'postgres'",
        "copy t to stdout",
        "explain select secret from t",
    ] {
        assert_eq!(outcome(&guest, sql).await, "42501", "{sql}");
    }
    assert_eq!(outcome(&guest, "select attname from pg_stats").await, "open");
    run(&admin, "create sequence a; create sequence b; grant usage on b to guest; select nextval('a'), nextval('b')")
        .await;
    let counters = "select last_value, pg_get_sequence_data(sequencename::regclass) from pg_sequences order by 1";
    assert_eq!(outcome(&guest, counters).await, "1|(,), NULL|(,)");
    assert_eq!(
        outcome(&guest, "select query from pg_stat_activity where usename = 'postgres'").await,
        "<insufficient privilege>"
    );
    assert_eq!(outcome(&guest, "select count(*) from cottle_plans where statement ~ 'hid{2}en'").await, "0");
    let error = guest.batch_execute("insert into t values (2, 'hidden')").await.unwrap_err();
    assert_eq!(error.as_db_error().map(|error| (error.code().code(), error.detail())), Some(("23505", None)));
}

#[tokio::test]
async fn sessions_start_with_their_roles_and_databases_settings() {
    let server = TestServer::start();
    let admin = server.connect().await;
    run(
        &admin,
        "create user app; alter database postgres set work_mem = '1MB'; alter database postgres set app.a = 'database'",
    )
    .await;
    run(
        &admin,
        "alter role app set app.a = 'role'; alter role app in database postgres set search_path = one, \"Two\"",
    )
    .await;
    let server = server.restart();
    let app = log_in(server.port(), "app", "").await.unwrap();
    let shown = outcome(&app, "set work_mem = '2MB'; reset all; show work_mem; show app.a; show search_path").await;
    assert_eq!(shown, "1MB, role, one, \"Two\"");
}

#[tokio::test]
async fn a_role_is_not_dropped_from_under_a_grant() {
    let server = TestServer::start();
    let (granter, dropper) = (server.connect().await, server.connect().await);
    run(&granter, "create role r; create table t (); commit; begin; grant select on t to r").await;
    run(&dropper, "drop role r").await;
    assert_eq!(outcome(&granter, "commit").await, "42704");
    until(&dropper, "select relacl is null from pg_class where relname = 't'", "t").await;
}

/// Starts the image's entry point, and gives the process with its port if it got as far as serving.
fn container(folder: &Path, variables: &[(&str, &str)]) -> (std::process::Child, Option<u16>) {
    let mut command = cottle();
    command.args([
        "container",
        "postgres",
        "--port",
        "0",
        "-c",
        "listen_addresses=127.0.0.1",
        "-c",
        "unix_socket_directories=",
    ]);
    command.arg("--scripts").arg(folder).env_clear().env("PGDATA", folder.join("data")).envs(variables.iter().copied());
    let mut child = command.stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    let ready =
        BufReader::new(child.stdout.take().unwrap()).lines().map(Result::unwrap).find(|line| line.contains("ready"));
    (child, ready.and_then(|line| line.rsplit_once(':')?.1.split('/').next()?.parse().ok()))
}

#[tokio::test]
async fn a_containers_first_start_happens_whole_or_again() {
    let folder = tempfile::tempdir().unwrap();
    let (folder, secret) = (folder.path(), folder.path().join("password"));
    std::fs::write(&secret, "it's\r\n").unwrap();
    let variables = [
        ("POSTGRES_USER", "The \"owner\""),
        ("POSTGRES_PASSWORD_FILE", secret.to_str().unwrap()),
        ("POSTGRES_DB", "postgres"),
    ];
    std::fs::write(folder.join("1.sql"), "create table t (a int); insert into t values (1);").unwrap();
    std::fs::write(folder.join("2.sql"), "select 1 / 0;").unwrap();
    assert!(!container(folder, &[]).0.wait().unwrap().success());
    assert!(!container(folder, &variables).0.wait().unwrap().success());
    assert!(
        Server::start(Config::new(folder.join("data")).port(0)).err().unwrap().to_string().contains("did not finish")
    );
    std::fs::write(folder.join("2.sql"), "copy t from stdin;\n2\n\\.\n").unwrap();
    for _ in 0..2 {
        let (mut child, port) = container(folder, &variables);
        let rows = match log_in(port.unwrap(), variables[0].1, "it's").await {
            Ok(client) => outcome(&client, "table t").await,
            Err(error) => error,
        };
        child.kill().and(child.wait()).unwrap();
        assert_eq!(rows, "1, 2");
    }
}
