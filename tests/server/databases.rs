//! Databases and roles: what they share, and what they do not.

use crate::harness::{Process, TestServer, connect, outcome, run};
use crate::lockstep::play;

#[tokio::test]
async fn databases_share_no_locks() {
    let server = TestServer::start();
    let here = server.connect().await;
    run(&here, "create database other").await;
    let there = connect(server.port(), "other").await.unwrap();
    run(&there, "set lock_timeout = 1").await;
    run(&here, "begin; create table t (a int); grant all on schema public to public; lock pg_class").await;
    run(&there, "grant all on schema public to public; select from pg_class; drop schema public cascade").await;
    assert_eq!(
        outcome(&there, "select count(*) from pg_locks where relation = 'pg_class'::regclass and mode ~ 'Excl'").await,
        "1"
    );
}

#[tokio::test]
async fn only_changes_to_the_same_role_or_database_wait_for_each_other() {
    let script = "a: begin; create role a; alter role x login; alter database postgres connection limit 50
        b: create role b; alter role y login; grant x to y
        b: create database other
        b: alter database other owner to b
        b: create role a => waits
        c: alter role x createdb => waits
        d: grant temp on database postgres to y => waits
        a: commit
        b resumes => 42710
        c resumes
        d resumes
        a: select rolcanlogin, rolcreatedb from pg_roles where rolname = 'x' => t|t
        a: select datconnlimit, datacl::text ~ 'y=T' from pg_database where datname = 'postgres' => 50|t
        a: begin; grant a to x
        b: drop role x => waits
        a: commit
        b resumes
        a: begin; drop role a
        b: create database third owner a => waits
        a: commit
        b resumes => 42704
        a: drop role b => 2BP01
        a: begin; alter database other owner to y; drop role b; savepoint s; drop role y => 2BP01
        a: rollback";
    play(&TestServer::start(), "create role x; create role y", script).await;
}

#[tokio::test]
async fn one_member_is_granted_roles_by_several_transactions_at_once() {
    let script = "a: set role maker; begin; create role a
        b: set role maker; begin; create role b
        c: begin; alter role maker login; revoke old from maker
        b: commit
        c: commit
        a: commit
        a: reset role; begin; grant a to b
        b: reset role; begin; grant b to a
        a: commit
        b: commit => 0LP01";
    let mut server = TestServer::start();
    play(&server, "create role old; create role maker createrole in role old", script).await;
    let granted = "select rolcanlogin, roleid::regrole from pg_auth_members join pg_roles r on r.oid = member
        where rolname = 'maker' order by roleid";
    for _ in 0..2 {
        assert_eq!(outcome(&server.connect().await, granted).await, "t|a, t|b");
        server = server.restart();
    }
}

#[tokio::test]
async fn a_role_is_not_dropped_while_another_database_needs_it() {
    let mut server = TestServer::start();
    let client = server.connect().await;
    run(&client, "create role reader; create role owner").await;
    run(&client, "create database other owner owner").await;
    run(&connect(server.port(), "other").await.unwrap(), "create table t (); grant select on t to reader").await;
    for _ in 0..2 {
        for role in ["reader", "owner"] {
            assert_eq!(outcome(&server.connect().await, &format!("drop role {role}")).await, "2BP01");
        }
        server = server.restart();
    }
    let client = server.connect().await;
    run(&client, "drop database other").await;
    run(&client, "drop role reader, owner").await;
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn many_roles_and_databases_take_memory_for_their_sum() {
    let data = tempfile::tempdir().unwrap();
    let process = Process::serve(data.path(), &["-c", "shared_buffers=16MB", "-c", "max_memory=128MB"]);
    let client = connect(process.port, "postgres").await.unwrap();
    run(&client, "set synchronous_commit = off").await;
    run(&client, "do $$ begin for n in 1..3000 loop execute 'create role r' || n; end loop; end $$").await;
    for number in 0..500 {
        run(&client, &format!("create database d{number}")).await;
    }
    drop(process);
    let process = Process::serve(data.path(), &["-c", "shared_buffers=16MB", "-c", "max_memory=128MB"]);
    let client = connect(process.port, "d499").await.unwrap();
    let counts = "select count(*), (select count(*) > 3000 from pg_roles) from pg_stat_database";
    assert_eq!(outcome(&client, counts).await, "501|t");
    assert_eq!(outcome(&client, "select length(repeat('x', 10000000))").await, "10000000");
}
