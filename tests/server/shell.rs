//! `cottle shell`, as scripts and pipes use it.

use std::io::Write;
use std::path::Path;
use std::process::{Child, Command, Stdio};

use crate::harness::{TestServer, until};

fn start(server: &TestServer, folder: &Path, arguments: &[&str]) -> Child {
    let mut command = Command::new(env!("CARGO_BIN_EXE_cottle"));
    command.env_clear().env("PGPORT", server.port().to_string()).current_dir(folder).arg("shell").args(arguments);
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap()
}

/// The exit status, the output and the errors.
fn finish(mut shell: Child, input: &str) -> (i32, String, String) {
    _ = shell.stdin.take().unwrap().write_all(input.as_bytes());
    let done = shell.wait_with_output().unwrap();
    (done.status.code().unwrap(), String::from_utf8(done.stdout).unwrap(), String::from_utf8(done.stderr).unwrap())
}

fn output(server: &TestServer, arguments: &[&str], input: &str) -> String {
    let (status, output, errors) = finish(start(server, server.data.path(), arguments), input);
    assert_eq!(status, 0, "{errors}");
    output
}

#[test]
fn results_are_printed_in_each_format() {
    let server = TestServer::start();
    let query =
        r#"SELECT 1.5 AS n, E'漢"\n\033' AS "a,b", NULL AS no, '{"k": [1]}'::jsonb AS j, '' AS e, 'NaN'::real AS f"#;
    let shown = |format| output(&server, &["--format", format, "-c", query], "");
    assert_eq!(shown("csv"), "n,\"a,b\",no,j,e,f\n1.5,\"漢\"\"\n\x1b\",,\"{\"\"k\"\": [1]}\",\"\",NaN\n");
    assert_eq!(
        shown("json"),
        "[\n  {\"n\": 1.5, \"a,b\": \"漢\\\"\\n\\u001b\", \"no\": null, \"j\": {\"k\": [1]}, \"e\": \"\", \"f\": \"NaN\"}\n]\n"
    );
    assert!(shown("expanded").starts_with("-[ RECORD 1 ]-\nn   | 1.5\na,b | 漢\"\n    | \\u{1b}\n"));
    let table = output(&server, &["-c", "SELECT * FROM (VALUES (5, '漢字'), (100, E'a\\nb')) t (n, word)"], "");
    assert_eq!(table, "  n  | word\n-----+------\n   5 | 漢字\n 100 | a   +\n     | b\n(2 rows)\n\n");
    assert_eq!(output(&server, &["-Ac", "SELECT 1 AS a, NULL AS b"], ""), "a|b\n1|\n(1 row)\n");
    assert_eq!(output(&server, &["-XqtAc", "SET work_mem = '1MB'; SELECT 1, 'x'"], ""), "1|x\n");
    assert_eq!(output(&server, &["--csv", "-tc", "SELECT WHERE false"], ""), "");
}

#[test]
fn types_privileges_and_functions_are_described() {
    let server = TestServer::start();
    output(&server, &[], include_str!("../clients/rich_schema.sql"));
    let shown = |command| output(&server, &["-tAc", command], "");
    assert_eq!(shown("\\dT stat*"), "public|status|enum|'new', 'paid', 'sent'\n");
    assert!(shown("\\dp customer").contains("email: "));
    assert!(shown("\\dx").starts_with("plpgsql|"));
    assert!(shown("\\sf twice").starts_with("CREATE OR REPLACE FUNCTION public.twice("));
}

#[test]
fn a_script_may_have_a_byte_order_mark_crlf_data_and_other_scripts() {
    let (server, folder) = (TestServer::start(), tempfile::tempdir().unwrap());
    let script = "\u{feff}CREATE TABLE t (n int PRIMARY KEY, s text);\r\nCOPY t FROM stdin;\r\n1\ta;b\r\n\\.\r\n\\i 'it''s.sql'\r\n";
    std::fs::write(
        folder.path().join("it's.sql"),
        "\\copy (SELECT n + 1, s FROM t) TO out.csv CSV\n\\copy t FROM 'out.csv' CSV",
    )
    .unwrap();
    let outcome = finish(start(&server, folder.path(), &[]), script);
    assert_eq!(outcome, (0, "CREATE TABLE\nCOPY 1\nCOPY 1\nCOPY 1\n".into(), String::new()));
    assert_eq!(
        output(&server, &["-c", "\\copy t FROM stdin", "-c", "\\copy t TO stdout"], "3\tc\n"),
        "COPY 1\n1\ta;b\n2\ta;b\n3\tc\n"
    );
    assert!(output(&server, &["-c", "\\d T"], "").contains("t_pkey PRIMARY KEY (n)"));
    assert_eq!(
        output(&server, &["--format=csv", "-c", "\\dt"], ""),
        "Schema,Name,Type,Owner\npublic,t,table,postgres\n"
    );
    let switched =
        output(&server, &["--format=csv"], "CREATE DATABASE other;\n\\c other\nSELECT current_database() AS d");
    assert_eq!(switched, "d\nother\n");
}

#[test]
fn a_script_may_use_psqls_variables_and_conditionals() {
    let server = TestServer::start();
    let script = r#"\set ON_ERROR_STOP on
        \set loop :loop
        \set table 'it''s ' :suffix
        SELECT format('CREATE TABLE %I (n int)', :'table') \gexec
        SELECT count(*) = 1 AS made FROM pg_tables WHERE tablename = :'table' \gset was_
        \if :{?absent}
            \if nonsense
            \endif
            SELECT 1 / 0;
        \elif :was_made
            INSERT INTO :"table" VALUES (:suffix::int) RETURNING n, ':suffix' AS kept, ('{1,2}'::int[])[n:n] AS slice;
        \else
            \echo no
        \endif
        \echo :loop"#;
    assert_eq!(output(&server, &["--format=csv", "-v", "suffix=2"], script), "n,kept,slice\n2,:suffix,{2}\n:loop\n");
    let status = |arguments: &[&str], input| finish(start(&server, server.data.path(), arguments), input).0;
    assert_eq!(status(&[], "\\if true\nSELECT"), 1);
    assert_eq!(status(&[], "\\set AUTOCOMMIT off"), 1);
    assert_eq!(status(&[], "\\set a :a\nSELECT :a"), 3);
    assert_eq!(status(&["-1"], "CREATE TABLE undone (n int); SELECT 1 / 0"), 3);
    assert_eq!(status(&["-1"], "CREATE TABLE undone (n int)"), 0);
    assert_eq!(status(&["-h", "localhost", "-U", "postgres", "-d", "postgres"], "TABLE undone"), 0);
}

#[test]
fn a_script_may_be_in_utf_16() {
    let (server, folder) = (TestServer::start(), tempfile::tempdir().unwrap());
    let script = folder.path().join("script.sql");
    for bytes in [u16::to_le_bytes, u16::to_be_bytes] {
        std::fs::write(&script, "\u{feff}SELECT 'é😀' AS s;\r\n".encode_utf16().flat_map(bytes).collect::<Vec<_>>())
            .unwrap();
        assert_eq!(output(&server, &["--format=csv", "-f", script.to_str().unwrap()], ""), "s\né😀\n");
    }
}

#[test]
fn the_password_file_is_read_only_if_it_is_private() {
    use std::os::unix::fs::PermissionsExt;
    let (server, folder) = (TestServer::start(), tempfile::tempdir().unwrap());
    output(&server, &["-c", "CREATE USER ann PASSWORD 'a:b'"], "");
    let file = folder.path().join("passwords");
    std::fs::write(&file, "localhost:*:postgres:ann:a\\:b\n").unwrap();
    for (mode, status) in [(0o600, 0), (0o640, 2)] {
        std::fs::set_permissions(&file, PermissionsExt::from_mode(mode)).unwrap();
        let shell = start(&server, folder.path(), &["user=ann dbname=postgres passfile=passwords"]);
        assert_eq!(finish(shell, "SELECT").0, status);
    }
}

#[test]
fn the_exit_status_says_what_failed() {
    let (server, folder) = (TestServer::start(), tempfile::tempdir().unwrap());
    let run = |arguments: &[&str], input| finish(start(&server, folder.path(), arguments), input);
    let script = "\\echo one\nSELECT\n  absent;\n\\echo two";
    let error = "-:3: ERROR:  column \"absent\" does not exist\nLINE 2:   absent;\n          ^\n";
    assert_eq!(run(&[], script), (3, "one\n".into(), error.into()));
    assert_eq!(run(&["--keep-going"], script), (3, "one\ntwo\n".into(), error.into()));
    assert_eq!(run(&["-f", "absent.sql"], "").0, 1);
    assert_eq!(run(&["-c", "CREATE TABLE t (n int)", "-c", "\\copy t FROM absent.csv"], "").0, 1);
    assert_eq!(run(&[], "\\restrict key\n\\echo no").0, 1);
    assert_eq!(run(&["absent", "-c", "SELECT"], "").0, 2);
}

#[tokio::test]
async fn an_interrupt_cancels_the_statement() {
    let server = TestServer::start();
    let (shell, watcher) =
        (start(&server, server.data.path(), &["-c", "SELECT pg_sleep(600)"]), server.connect().await);
    until(&watcher, "SELECT count(*) FROM pg_stat_activity WHERE query = 'SELECT pg_sleep(600)'", "1").await;
    // SAFETY: the process is this test's own child, which has not been waited for.
    unsafe { libc::kill(shell.id() as i32, libc::SIGINT) };
    assert_eq!(finish(shell, "").0, 130);
}

#[test]
fn it_opens_a_data_directory_by_itself() {
    let (server, folder) = (TestServer::start(), tempfile::tempdir().unwrap());
    let run = |sql| finish(start(&server, folder.path(), &["--data", "own", "--format=csv", "-c", sql]), "");
    assert_eq!(run("CREATE TABLE kept AS SELECT 7 AS n").0, 0);
    assert_eq!(run("TABLE kept"), (0, "n\n7\n".into(), String::new()));
}

#[tokio::test]
async fn a_lost_password_is_replaced_by_way_of_the_data_directory() {
    let data = tempfile::tempdir().unwrap();
    let config = cottle::Config::new(data.path()).port(0).superuser("owner", Some("lost"));
    cottle::Server::start(config).unwrap().stop().unwrap();
    let mut shell = crate::harness::cottle();
    shell.args(["shell", "-qc", "ALTER ROLE CURRENT_USER PASSWORD 'new'", "--data"]).arg(data.path());
    assert!(shell.stdin(Stdio::null()).status().unwrap().success());
    let server = TestServer::open(data, &[]);
    assert!(crate::security::log_in(server.port(), "owner", "lost").await.is_err());
    crate::security::log_in(server.port(), "owner", "new").await.unwrap();
}

#[test]
fn the_shell_s_connection_works_by_itself() {
    use cottle_shell::connection::{Connection, Error, Target, TransactionStatus, Unattended};

    let server = TestServer::start();
    let local = Target { password_file: Some(server.data.path().join("none")), ..Target::local(server.port()) };
    let mut connection = Connection::open(local.clone(), Unattended).unwrap();
    connection.fetch("create role ann login password 'sécret'").unwrap();
    let as_ann = |password: Option<&str>| {
        let (user, database) = ("ann".into(), Some("postgres".into()));
        Connection::open(Target { user, database, password: password.map(String::from), ..local.clone() }, Unattended)
    };
    assert!(matches!(as_ann(None), Err(Error::Connection(_))));
    assert!(matches!(as_ann(Some("wrong")), Err(Error::Fatal(report)) if report.field(b'C') == Some("28P01")));

    let mut connection = as_ann(Some("sécret")).unwrap();
    connection.fetch(&format!("begin; set search_path = {}", ["some_schema"; 4000].join(", "))).unwrap();
    assert_eq!(connection.fetch("select current_user, null").unwrap().rows, [[Some("ann".to_owned()), None]]);
    assert!(matches!(connection.fetch("select '\0'"), Err(Error::Unsendable(_))));
    assert!(matches!(connection.fetch("select 1 / 0"), Err(Error::Statement(_))));
    assert_eq!(connection.transaction_status(), TransactionStatus::Error);
}
