//! The memory that plans take between their executions.

use tokio_postgres::Client;

use crate::harness::{Process, connect, outcome, run};

/// A statement whose plan takes some hundreds of kilobytes, and is shared with no other length's.
fn long_list(length: usize) -> String {
    let list: Vec<String> = (0..3000 + length).map(|number| number.to_string()).collect();
    format!("select count(*) from item where id in ({})", list.join(","))
}

async fn start(data: &std::path::Path) -> (Process, Client) {
    let process = Process::serve(data, &["-c", "max_memory=256MB", "-c", "shared_buffers=16MB"]);
    let client = connect(process.port, "postgres").await.unwrap();
    run(&client, "create table item (id int primary key); insert into item select generate_series(1, 10)").await;
    (process, client)
}

async fn cached_lists(client: &Client) -> usize {
    outcome(client, "select count(*) from cottle_plans where length(statement) > 9000").await.parse().unwrap()
}

#[tokio::test]
async fn large_plans_are_evicted_long_before_the_entries_run_out() {
    let data = tempfile::tempdir().unwrap();
    let (_process, client) = start(data.path()).await;
    for length in 0..300 {
        assert_eq!(outcome(&client, &long_list(length)).await, "10");
        run(&client, "select max(id) from item").await;
    }
    assert!((10..200).contains(&cached_lists(&client).await));
    let steady = "select executions from cottle_plans where statement = 'select max(id) from item'";
    assert_eq!(outcome(&client, steady).await, "300");
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn plans_are_taken_back_from_idle_sessions_before_a_statement_is_refused() {
    let data = tempfile::tempdir().unwrap();
    let (process, holder) = start(data.path()).await;
    let function =
        format!("create function f() returns int8 language plpgsql as 'begin return ({}); end'", long_list(1));
    run(&holder, &format!("{function}; select f(); prepare list as {}", long_list(2))).await;
    run(&holder, "prepare whole as select * from item limit 1; prepare moment as select 'now'::timestamptz").await;
    let moment = outcome(&holder, "execute moment").await;
    let other = connect(process.port, "postgres").await.unwrap();
    assert_eq!(cached_lists(&other).await, 2);
    assert_eq!(outcome(&other, "select length(repeat('x', 268000000))").await, "53200");
    assert_eq!(cached_lists(&other).await, 0);
    let types = "select result_types from pg_prepared_statements where name = 'list'";
    assert_eq!(outcome(&holder, types).await, "{bigint}");
    assert_eq!(outcome(&holder, "select f(); execute list").await, "10, 10");
    // Both had to compile again, so neither had kept its plan.
    assert_eq!(cached_lists(&other).await, 2);
    assert_eq!(outcome(&holder, "execute moment").await, moment);
    run(&other, "alter table item add note text").await;
    assert_eq!(outcome(&holder, "execute whole").await, "0A000");
}
