//! The shared plan cache, and recompilation.

mod choices;
mod memory;
mod shortcuts;
mod variants;

use crate::harness::{TestServer, outcome, run};

const PLANS: &str = "select executions, recompilations from cottle_plans where statement like 'select v from t%'";

#[tokio::test]
async fn connections_share_one_plan_whatever_the_literals() {
    let server = TestServer::start();
    let (a, b) = (server.connect().await, server.connect().await);
    run(&a, "create table t (id int primary key, v text); insert into t values (1, 'one'), (2, 'two')").await;
    assert_eq!(outcome(&a, "select v from t where id = 1").await, "one");
    assert_eq!(outcome(&b, "SELECT v FROM t WHERE id=2").await, "two");
    assert_eq!(outcome(&a, PLANS).await, "2|0");
    assert_eq!(outcome(&a, "select id, v from t order by 1 desc").await, "2|two, 1|one");
    run(&a, "update t set v = 'a' where id = 2").await;
    assert_eq!(outcome(&a, "select id, v from t order by 2 desc").await, "1|one, 2|a");
}

#[tokio::test]
async fn a_prepared_statement_follows_ddl_on_other_connections() {
    let server = TestServer::start();
    let (a, b) = (server.connect().await, server.connect().await);
    run(&b, "create table t (id int, v int); insert into t select i, i * 2 from generate_series(1, 5000) i").await;
    let statement = a.prepare("select v from t where id = $1").await.unwrap();
    let fetch = async || a.query_one(&statement, &[&7]).await.map(|row| row.get::<_, i32>(0));
    for (change, recompilations) in [
        ("create table unrelated (); drop table unrelated", 0),
        ("begin; drop table t; rollback", 0),
        ("create index by_id on t (id)", 1),
        ("drop index by_id", 2),
        ("alter table t add column w int default 5", 3),
        ("drop table t; create table t (v int, id int); insert into t values (14, 7)", 4),
    ] {
        run(&b, change).await;
        assert_eq!(fetch().await.unwrap(), 14);
        let count = "select sum(recompilations + 1) - 1 from cottle_plans where statement like 'select v from t%'";
        assert_eq!(outcome(&b, count).await, recompilations.to_string(), "after {change}");
    }
    run(&b, "drop table t; create table t (id int, v text)").await;
    assert_eq!(fetch().await.unwrap_err().code().unwrap().code(), "0A000");
}

#[tokio::test]
async fn the_search_path_and_temporary_tables_change_a_statements_meaning() {
    let server = TestServer::start();
    let (a, b) = (server.connect().await, server.connect().await);
    run(&a, "create schema s; create table t as select 'public' v; create table s.t as select 's' v").await;
    for (change, expected) in
        [("", "public"), ("set search_path = s", "s"), ("create temp table t as select 'temp' v", "temp")]
    {
        run(&a, change).await;
        assert_eq!(outcome(&a, "select v from t").await, expected);
        assert_eq!(outcome(&b, "select v from t").await, "public");
    }
}

#[tokio::test]
async fn a_prepared_statement_keeps_working_while_ddl_runs() {
    let server = TestServer::start();
    let admin = server.connect().await;
    let create = "create table t as select i id, i * 2 v from generate_series(1, 2000) i";
    run(&admin, create).await;
    let done = std::cell::Cell::new(false);
    let read = async || {
        let client = server.connect().await;
        let statement = client.prepare("select v from t where id = $1").await.unwrap();
        for id in (1..=2000).cycle().take_while(|_| !done.get()) {
            assert_eq!(client.query_one(&statement, &[&id]).await.unwrap().get::<_, i32>(0), id * 2);
        }
    };
    let change = async {
        let recreate = format!("begin; drop table t; {create}; commit");
        let changes = [
            "create index by_id on t (id)",
            "begin; drop index by_id; alter table t drop column v; rollback",
            "alter table t add column w text default 'w'",
            "drop index by_id",
            "begin; create unique index on t (id); truncate t; rollback",
            "analyze t",
            &recreate,
        ];
        for change in changes.iter().cycle().take(10 * changes.len()) {
            run(&admin, change).await;
        }
        done.set(true);
    };
    tokio::join!(read(), read(), read(), change);
}

#[tokio::test]
async fn a_new_index_is_used_at_once() {
    let server = TestServer::start();
    let (a, b) = (server.connect().await, server.connect().await);
    run(&a, "create table t as select i id from generate_series(1, 5000) i").await;
    run(&a, "prepare find as select * from t where id = $1").await;
    let uses_index = async || outcome(&a, "explain execute find(7)").await.contains("by_id");
    assert!(!uses_index().await);
    run(&b, "begin; create index by_id on t (id)").await;
    assert!(!uses_index().await);
    run(&b, "commit").await;
    assert!(uses_index().await);
}

#[tokio::test]
async fn a_name_may_start_with_the_current_database() {
    let server = TestServer::start();
    let client = server.connect().await;
    run(&client, "create table postgres.public.t as select 1 as a").await;
    assert_eq!(outcome(&client, "select postgres.public.t.a, postgres.public.t.* from postgres.public.t").await, "1|1");
}

#[tokio::test]
async fn statements_that_never_recur_do_not_fill_the_cache() {
    let server = TestServer::start();
    let client = server.connect().await;
    run(&client, "do $$ begin for i in 1..3000 loop execute 'select 1 as once' || i; end loop; end $$").await;
    assert_eq!(outcome(&client, "select count(*) <= 256 from cottle_plans where statement like '%once%'").await, "t");
    for _ in 0..3 {
        run(&client, "select 1 as again").await;
    }
    assert_eq!(outcome(&client, "select executions from cottle_plans where statement like '%as again'").await, "2");
}
