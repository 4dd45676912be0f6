//! Queries that hold many times the server's `query_memory`.

use crate::harness::{TestServer, outcome, run};

/// Ten megabytes, all under one `key`.
const TABLE: &str =
    "create table t as select i id, 1 as key, lpad(i::text, 500, 'x') s from generate_series(1, 20000) i";

#[tokio::test]
async fn everything_but_a_single_value_spills() {
    let server = TestServer::with(&[("query_memory", "2MB")]);
    let client = server.connect().await;
    run(&client, TABLE).await;
    // The left side is taken for the larger one.
    let one_key = "select count(*), count(s) from (select i from generate_series(1, 70000) i where i + 0 < 4) a \
                   full join t on key = least(i, 1)";
    let walk = "with recursive r (n, s) as (select id, s from t where id > 10000 \
                union select id, t.s from r join t on id = n / 2) select count(*) from r";
    for work_mem in ["64kB", "1GB"] {
        run(&client, &format!("set work_mem = '{work_mem}'")).await;
        for (query, answer) in [
            ("select count(*) from (select distinct s from t) d", "20000"),
            ("select count(*), sum(n) from (select count(*) n from t group by s) g", "20000|20000"),
            (one_key, "60000|60000"),
            ("select count(*) from t a where exists (select from t b where b.key = a.key and b.s > a.s)", "19999"),
            ("select sum(cardinality(a)) from (select array_agg(s) a from t group by id % 100) g", "20000"),
            (
                "select sum(length(a)) from (select string_agg(s, '' order by id) a from t group by id % 99) g",
                "10000000",
            ),
            ("select count(*) from t where s not in (select s from t where id > 5)", "5"),
            ("select count(*) from t where (s, key) not in (select s, key from t where id > 5)", "5"),
            (walk, "20000"),
            (
                "select count(l), min(n) from (select lag(s, 15000) over () l, count(s) over () n from t) w",
                "5000|20000",
            ),
        ] {
            assert_eq!(outcome(&client, query).await, answer, "{query}");
            let plan = outcome(&client, &format!("explain analyze {query}")).await;
            assert!(plan.contains("Disk Usage"), "{plan}");
        }
    }
    run(&client, "set enable_hashjoin = off").await;
    assert_eq!(outcome(&client, &one_key.replace("full", "left")).await, "60000|60000");
    assert_eq!(outcome(&client, "select length(string_agg(s, '')) from t").await, "53200");
}
