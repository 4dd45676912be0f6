//! `pg_current_snapshot` says which transactions its statement sees.

use crate::harness::TestServer;
use crate::lockstep::play;

#[tokio::test]
async fn a_snapshot_lists_the_writers_that_have_not_ended() {
    let setup = "create table t (writer xid8 default pg_current_xact_id())";
    let script = "a: begin; insert into t default values
        b: insert into t default values
        c: begin isolation level repeatable read; select count(*) from pg_snapshot_xip(pg_current_snapshot()) => 1
        a: select count(*) from pg_snapshot_xip(pg_current_snapshot()) => 0
        a: select pg_snapshot_xmin(pg_current_snapshot()) = pg_current_xact_id() => t
        a: commit
        c: select count(*) from pg_snapshot_xip(pg_current_snapshot()) => 1
        c: select pg_visible_in_snapshot(writer, pg_current_snapshot()) from t => t
        b: select count(*) from t where writer < pg_snapshot_xmin(pg_current_snapshot()) => 2";
    play(&TestServer::start(), setup, script).await;
}

#[tokio::test]
async fn a_statement_keeps_its_snapshot_while_others_commit() {
    let script = "a: begin; declare c cursor for select count(*) from pg_snapshot_xip(pg_current_snapshot())
        b: begin; insert into t values (1)
        c: insert into t values (2)
        a: fetch c => 0";
    play(&TestServer::start(), "create table t (a int)", script).await;
}
