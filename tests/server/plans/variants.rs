//! Plans for the values of parameters, for what an execution has seen, and after a restart.

use tokio_postgres::Client;

use super::choices::{database, expect};
use crate::harness::{TestServer, outcome, run};

async fn analyzed(client: &Client, query: &str) -> String {
    outcome(client, &format!("explain (analyze, costs off, timing off) {query}")).await
}

#[tokio::test]
async fn parameters_are_planned_as_literals_are() {
    let server = TestServer::start();
    let client = database(&server).await;
    run(
        &client,
        "prepare sentinel(int) as select * from sale where $1 = 0 or id = $1;
         prepare by_case(int) as select * from sale where case when $1 = 0 then true else id = $1 end;
         prepare by_coalesce(int) as select * from sale where id = coalesce($1, id);
         prepare sorted(text) as select * from sale
             order by case when $1 = 'id' then id end, case when $1 = 'day' then day end limit 5;
         prepare partial(int) as select day from sale where day = $1;
         prepare since(int) as select * from sale where id > 20000 - $1 * 2;
         prepare skewed(int) as select * from sale where $1 is null or kind = $1 + 0;
         prepare pattern(text) as select * from sale where upper(code) like $1 || '%'",
    )
    .await;
    let cases: &[(&str, &[&str])] = &[
        ("execute sentinel(5)", &["sale_pkey"]),
        ("execute sentinel(0)", &["Seq Scan", "!Filter"]),
        ("execute by_case(5)", &["sale_pkey"]),
        ("execute by_coalesce(5)", &["sale_pkey"]),
        ("execute by_coalesce(null)", &["Seq Scan"]),
        ("execute sorted('id')", &["sale_pkey", "!Sort"]),
        ("execute sorted('day')", &["Sort Key: day"]),
        ("execute partial(2)", &["first_days"]),
        ("execute partial(3)", &["!first_days"]),
        ("execute since(5)", &["sale_pkey"]),
        ("execute since(9000)", &["Seq Scan"]),
        ("execute skewed(0)", &["Seq Scan"]),
        ("execute skewed(100)", &["by_kind"]),
        ("execute pattern('C123')", &["by_upper"]),
        ("execute pattern('%123')", &["Seq Scan"]),
    ];
    expect(&client, cases).await;
}

#[tokio::test]
async fn a_routines_statement_has_variants() {
    let server = TestServer::start();
    let client = database(&server).await;
    let find = "create function find(wanted int) returns bigint language plpgsql
                as 'begin return (select count(*) from sale where wanted = 0 or code = ''c'' || wanted); end'";
    run(&client, find).await;
    assert_eq!(outcome(&client, "select find(5), find(0), find(6)").await, "1|20000|1");
    let plans =
        "select variants, uses_indexes from cottle_plans where statement like '%sale where wanted%' and variants > 1";
    assert_eq!(outcome(&client, plans).await, "3|{by_code}");
}

#[tokio::test]
async fn first_pages_skips_addresses_and_inlined_bodies_use_their_paths() {
    let server = TestServer::start();
    let client = database(&server).await;
    run(
        &client,
        "create table log as select i % 4 as level, i as at from generate_series(1, 20000) i;
         create index by_level on log (level, at);
         create function is_one(x int, y int) returns boolean language sql return x = y;
         create function sales(first int) returns setof sale stable language sql as 'select * from sale where day >= first'",
    )
    .await;
    let cases: &[(&str, &[&str])] = &[
        ("select distinct id, day, note from sale order by id desc limit 5", &["sale_pkey", "!Sort", "!Hash"]),
        ("select distinct on (shop) shop, id from sale order by shop, a limit 5", &["Incremental Sort", "by_shop_day"]),
        ("select shop, a, count(*) from sale group by 1, 2 order by 1, 2 limit 5", &["GroupAggregate", "Incremental"]),
        ("select * from log where at = 77", &["by_level", "Skipped Key: level"]),
        ("select * from sale where day = 77", &["Seq Scan"]),
        ("select * from sale where ctid in ('(0,1)', '(3,2)')", &["Tid Scan"]),
        ("select * from sale where ctid between '(2,0)' and '(4,0)'", &["Tid Range Scan"]),
        ("select * from sale where is_one(id, 5)", &["sale_pkey"]),
        ("select * from sales(0) where id = 5", &["sale_pkey", "!Function Scan"]),
    ];
    expect(&client, cases).await;
    let distinct = analyzed(&client, "select distinct a + b from sale limit 3").await;
    assert!(distinct.contains("Seq Scan") && !distinct.contains("rows=20000"), "{distinct}");
}

/// All sales pass these conditions, and one is expected to.
const UNDERESTIMATED: &str = "select count(other.note) from sale join sale other on other.id = sale.shop
     where sale.id + 0 = sale.id * 1 and sale.id + 1 = 1 + sale.id";

#[tokio::test]
async fn a_loop_turns_into_a_hash_join_if_the_table_fits() {
    let server = TestServer::start();
    let client = database(&server).await;
    let plan = analyzed(&client, UNDERESTIMATED).await;
    assert!(plan.contains("Nested Loop") && plan.contains("Rows Joined by Hashing"), "{plan}");
    for change in ["set work_mem = '64kB'", "reset work_mem; begin isolation level serializable"] {
        run(&client, change).await;
        let plan = analyzed(&client, UNDERESTIMATED).await;
        assert!(plan.contains("rows=19980.00") && !plan.contains("Rows Joined by Hashing"), "{plan}");
    }
}

#[tokio::test]
async fn a_surprised_plan_is_compiled_again_with_what_it_saw() {
    let server = TestServer::start();
    let client = database(&server).await;
    run(&client, &format!("prepare more as {UNDERESTIMATED}")).await;
    run(&client, "prepare fewer(int) as select count(note) from sale where a > (select max(a) - $1 from sale)").await;
    expect(&client, &[("execute more", &["Nested Loop"]), ("execute fewer(1)", &["Seq Scan"])]).await;
    assert_eq!(outcome(&client, "execute more").await, "19980");
    assert_eq!(outcome(&client, "execute fewer(1)").await, "198");
    expect(&client, &[("execute more", &["Hash Join"]), ("execute fewer(1)", &["!Seq Scan"])]).await;
    assert_eq!(outcome(&client, "execute fewer(101)").await, "20000");
    expect(&client, &[("execute fewer(1)", &["Seq Scan"])]).await;
    // Values that alternate make only so many plans.
    for (back, count) in [(1, 198), (101, 20000)].repeat(10) {
        assert_eq!(outcome(&client, &format!("execute fewer({back})")).await, count.to_string());
    }
    let variants = "select variants from cottle_plans where statement like '%max(a) - $1%' and variants > 1";
    assert_eq!(outcome(&client, variants).await, "7");
}

#[tokio::test]
async fn a_cheap_join_of_many_tables_is_searched_in_full_once_it_is_busy() {
    let server = TestServer::start();
    let client = database(&server).await;
    let joins: String = (1..8).map(|n| format!(" join shop s{n} on s{n}.id = s{}.region", n - 1)).collect();
    let variants = "select variants from cottle_plans where statement like 'select s7.name%'";
    for (executions, expected) in [(2, "1"), (300, "2")] {
        for _ in 0..executions {
            assert_eq!(
                outcome(&client, &format!("select s7.name from shop s0 {joins} where s0.id = 13")).await,
                "shop 3"
            );
        }
        assert_eq!(outcome(&client, variants).await, expected);
    }
}

#[tokio::test]
async fn statistics_and_busy_plans_outlive_a_restart() {
    const BUSY: &str = "select count(*) from sale where a = 5 and note <> 'a secret'";
    const SAMPLES: &str = "select autoanalyze_count from pg_stat_user_tables where relname = 'sale'";
    const PLANS: &str = "select executions from cottle_plans where statement like 'select count(*) from sale where a%'";
    let mut server = TestServer::start();
    let client = database(&server).await;
    for _ in 0..3 {
        assert_eq!(outcome(&client, BUSY).await, "198");
    }
    assert_ne!(outcome(&client, SAMPLES).await, "0");

    server = server.restart();
    let client = server.connect().await;
    assert_eq!(outcome(&client, PLANS).await, "0");
    assert_eq!(outcome(&client, BUSY).await, "198");
    assert_eq!(outcome(&client, PLANS).await, "1");
    assert_eq!(outcome(&client, SAMPLES).await, "0");
    let file = server.data.path().join("warm-start");
    let mut saved = std::fs::read(&file).unwrap();
    assert!(!String::from_utf8_lossy(&saved).contains("secret"));

    // A damaged file costs only the warmth.
    server.server.stop().unwrap();
    saved[10] ^= 1;
    std::fs::write(&file, saved).unwrap();
    let server = TestServer::open(server.data, &[]);
    let client = server.connect().await;
    assert_eq!(outcome(&client, PLANS).await, "");
    assert_eq!(outcome(&client, BUSY).await, "198");
    assert_eq!(outcome(&client, SAMPLES).await, "1");
}

#[tokio::test]
async fn changes_before_a_restart_count_towards_a_samples_expiry() {
    const SAMPLES: &str = "select autoanalyze_count from pg_stat_user_tables where relname = 'sale'";
    let server = TestServer::start();
    let client = database(&server).await;
    run(&client, "select count(*) from sale where a = 5; update sale set note = '' where id <= 3000").await;
    let server = server.restart();
    let client = server.connect().await;
    for samples in ["0", "1"] {
        run(&client, "select count(*) from sale where a = 5").await;
        assert_eq!(outcome(&client, SAMPLES).await, samples);
        run(&client, "update sale set note = '' where id + 0 <= 3000").await;
    }
}
