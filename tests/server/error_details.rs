//! What an error tells, and to whom.

use crate::harness::{TestServer, outcome, run};
use crate::raw::*;

#[tokio::test]
async fn a_detail_shows_only_what_the_user_gave_or_could_select() {
    let server = TestServer::start();
    let client = server.connect().await;
    let definitions = "
        create role clerk;
        create table staff (id int primary key, grade int check (grade < 10), pay int unique initially deferred);
        insert into staff values (1, 1, 500), (2, 2, 600);
        create table badge (staff int references staff);
        create view junior as select id, grade from staff where grade < 5 with check option;
        grant select (id), update on staff to clerk;
        grant insert on badge to clerk;
        grant all on junior to clerk;
        set role clerk";
    run(&client, definitions).await;
    for (sql, expected) in [
        ("update staff set grade = 11 where id = 1", Some("Failing row contains (id, grade) = (1, 11).")),
        ("update junior set grade = 6 where id = 1", Some("Failing row contains (id, grade) = (1, 6).")),
        ("update staff set id = 1", Some("Key (id)=(1) already exists.")),
        ("update staff set pay = 1", None),
        ("insert into badge values (9)", Some("Key is not present in table \"staff\".")),
    ] {
        let error = client.simple_query(sql).await.unwrap_err();
        assert_eq!(error.as_db_error().unwrap().detail(), expected, "{sql}");
    }
    assert_eq!(outcome(&client, "copy badge from stdin where staff = 1").await, "42501");
}

#[test]
fn errors_name_the_routines_that_drivers_look_for() {
    let server = TestServer::start();
    let mut raw = Raw::connect(server.port());
    raw.exchange(&[query("create table t (a int)")]);
    for (sql, routine) in
        [("execute absent", "FetchPreparedStatement"), ("insert into t values ('a'::text)", "transformAssignedExpr")]
    {
        std::io::Write::write_all(&mut raw.0, &query(sql)).unwrap();
        let (_, fields) = raw.receive().unwrap();
        assert!(fields.split(|byte| *byte == 0).any(|field| field == format!("R{routine}").as_bytes()), "{sql}");
        raw.until(b"Z");
    }
}

#[test]
fn a_raised_sqlstate_is_not_the_event_that_it_names() {
    let server = TestServer::start();
    let mut raw = Raw::connect(server.port());
    for state in ["08006", "25P03", "25P04", "57P01", "57P02", "57P04", "57P05"] {
        let raise = |handler: &str| [query(&format!("do $$begin raise sqlstate '{state}'; {handler} end$$"))];
        assert_eq!(raw.exchange(&raise("")), format!("E({state}) Z(I)"));
        assert_eq!(raw.exchange(&raise("exception when others then null;")), "C(DO) Z(I)");
    }
    let real = "do $$begin
        perform pg_terminate_backend(pg_backend_pid()), pg_sleep(60);
        exception when admin_shutdown then null;
    end$$";
    assert_eq!(raw.exchange(&[query(real)]), "E(57P01) closed");
}

#[tokio::test]
async fn only_those_who_may_run_a_command_wait_for_its_lock() {
    let server = TestServer::start();
    let (reader, guest) = (server.connect().await, server.connect().await);
    run(&reader, "create role guest; create table t (a int)").await;
    run(&reader, "begin; select * from t").await;
    run(&guest, "set role guest").await;
    assert_eq!(outcome(&guest, "truncate t").await, "42501");
}
