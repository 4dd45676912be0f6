//! What a statement at READ COMMITTED does with a row that changed while it waited.

use crate::harness::TestServer;
use crate::lockstep::play;

const TABLES: &str = "create table item (id int primary key, shelf int, stock int);
    insert into item values (1, 1, 0), (2, 2, 0);
    create table shelf (id int primary key, room int, code text);
    insert into shelf values (1, 10, '7'), (2, 20, 'none')";

async fn check(script: &str) {
    play(&TestServer::start(), TABLES, script).await;
}

#[tokio::test]
async fn a_source_with_effects_runs_once() {
    check(
        "a: create table delivery as select id, id * 100 as amount from item; create sequence batch
        a: create function unload() returns setof delivery language sql as 'delete from delivery returning *'
        a: begin; update item set stock = 1 where id = 1
        b: update item set stock = stock + amount from unload() d where d.id = item.id => waits
        a: commit
        b resumes
        b: select stock from item order by id => 101, 200
        a: begin; update item set stock = 1 where id = 1
        b: update item set stock = n from (select nextval('batch') n) drawn => waits
        a: commit
        b resumes
        b: select stock from item order by id => 1, 1",
    )
    .await;
}

#[tokio::test]
async fn a_row_keeps_its_partners() {
    check(
        "a: begin; update item set shelf = 2 where id = 1
        b: delete from item using shelf where shelf.id = item.shelf returning item.id => waits
        a: commit
        b resumes => 2
        a: begin; update item set shelf = 1
        b: select item.shelf, coalesce(room, 0) from item left join shelf on shelf.id = item.shelf for update of item => waits
        a: commit
        b resumes => 1|0
        a: begin; update item set shelf = 2
        b: select shelf, coalesce(room, 0) from item \
            left join lateral (select room from shelf where id = item.shelf) s on true for update of item => waits
        a: commit
        b resumes => 2|0",
    )
    .await;
}

#[tokio::test]
async fn each_joined_row_comes_back_once() {
    check(
        "a: begin; update item set stock = 5 where id = 1
        b: select stock, room from item, shelf where item.id = 1 order by room for update of item => waits
        a: commit
        b resumes => 5|10, 5|20",
    )
    .await;
}

#[tokio::test]
async fn a_partners_column_that_may_fail_stays_guarded() {
    check(
        "a: begin; update item set stock = 1
        b: update item set stock = stock + case when code <> 'none' then number else 0 end \
            from (select id, code, code::int as number from shelf order by id) s where s.id = item.shelf => waits
        a: commit
        b resumes
        b: select stock from item order by id => 8, 1",
    )
    .await;
}

#[tokio::test]
async fn a_padded_side_is_computed_anew_from_the_rows_that_it_had() {
    check(
        "a: begin; update item set stock = 1 where id = 1
        b: select stock, next, five from item left join lateral (select stock + 1 as next) n on true \
            left join (select 5 as five) f on stock = 1 where id = 1 for update of item => waits
        a: commit
        b resumes => 1|2|5
        a: begin; update item set shelf = 3 - shelf
        b: select id, coalesce(room, -1) from item left join lateral \
            (select coalesce(room, 0) as room from shelf where id = item.shelf) s on true where id = 1 for update of item => waits
        a: commit
        b resumes => 1|-1
        a: begin; update item set stock = 2
        b: select id, coalesce(room, -1) from item left join lateral \
            (select coalesce(room, stock) as room from shelf where coalesce(id, -9) < item.id - 5) s on true \
            order by id for update of item => waits
        a: commit
        b resumes => 1|-1, 2|-1",
    )
    .await;
}

#[tokio::test]
async fn a_view_locks_only_the_rows_that_its_reader_returns() {
    check(
        "a: create view listed as select id, shelf, stock + 1 as stock from item
        a: begin
        a: select id from listed order by shelf limit 1 for update skip locked => 1
        b: select id from listed order by shelf limit 1 for update skip locked => 2
        b: select i.id from (select * from listed) i join shelf on shelf.id = i.shelf where room = 20 for update nowait => 2
        a: update item set shelf = 2 where id = 1
        b: select listed.id from listed join shelf on shelf.id = listed.shelf order by 1 for update => waits
        a: commit
        b resumes => 2",
    )
    .await;
}
