//! tokio-postgres, which sends and receives every value in its binary form.

use std::error::Error;

use bytes::BytesMut;
use futures_util::future::{join_all, poll_fn};
use futures_util::{SinkExt, TryStreamExt};
use tokio_postgres::error::SqlState;
use tokio_postgres::types::{FromSql, IsNull, ToSql, Type, to_sql_checked};
use tokio_postgres::{AsyncMessage, NoTls};

use crate::harness::{TestServer, outcome, run, until};

/// The binary form of a value of any type.
#[derive(Debug)]
struct Binary(Vec<u8>);

impl FromSql<'_> for Binary {
    fn from_sql(_: &Type, bytes: &[u8]) -> Result<Self, Box<dyn Error + Sync + Send>> {
        Ok(Self(bytes.into()))
    }

    fn accepts(_: &Type) -> bool {
        true
    }
}

impl ToSql for Binary {
    fn to_sql(&self, _: &Type, out: &mut BytesMut) -> Result<IsNull, Box<dyn Error + Sync + Send>> {
        out.extend_from_slice(&self.0);
        Ok(IsNull::No)
    }

    fn accepts(_: &Type) -> bool {
        true
    }

    to_sql_checked!();
}

#[tokio::test]
async fn every_type_is_a_parameter_and_a_result() {
    let server = TestServer::start();
    let client = server.connect().await;
    run(&client, "CREATE TYPE mood AS ENUM ('sad', 'happy'); CREATE DOMAIN positive AS int CHECK (VALUE > 0)").await;
    run(&client, "CREATE TYPE pair AS (m mood, n int[]); SET TimeZone = 'UTC'").await;
    let listing =
        r#"SELECT v ->> 0, v ->> 1 FROM jsonb_array_elements($1::text::jsonb || '[["pair", "(sad,{1})"]]') v"#;
    for sample in client.query(listing, &[&include_str!("../clients/values.json")]).await.unwrap() {
        let (ty, text): (&str, &str) = (sample.get(0), sample.get(1));
        let value: Binary = client.query_one(&format!("SELECT $1::text::{ty}"), &[&text]).await.unwrap().get(0);
        assert_eq!(
            client.query_one(&format!("SELECT $1::{ty}::text"), &[&value]).await.unwrap().get::<_, &str>(0),
            text
        );
    }
    let row =
        client.query_one("SELECT $1::int8 + 1, $2::text[], $3::float4", &[&41i64, &vec!["a"], &1.5f32]).await.unwrap();
    assert_eq!((row.get(0), row.get(1), row.get(2)), (42i64, vec!["a"], 1.5f32));
}

#[tokio::test]
async fn pipelines_portals_and_copy_survive_errors() {
    let server = TestServer::start();
    let mut client = server.connect().await;
    run(&client, "CREATE TABLE t (n int PRIMARY KEY)").await;
    let (insert, shared) = (client.prepare("INSERT INTO t VALUES ($1)").await.unwrap(), &client);
    let insert = &insert;
    let outcomes = join_all([1, 1, 2].map(|n: i32| async move { shared.execute(insert, &[&n]).await.is_ok() })).await;
    assert_eq!(outcomes, [true, false, true]);

    let mut sink = std::pin::pin!(client.copy_in("COPY t FROM STDIN").await.unwrap());
    sink.send(&b"3\n4\n"[..]).await.unwrap();
    assert_eq!(sink.finish().await.unwrap(), 2);
    let copied: Vec<_> =
        client.copy_out("COPY (TABLE t ORDER BY n) TO STDOUT").await.unwrap().try_collect().await.unwrap();
    assert_eq!(copied.concat(), b"1\n2\n3\n4\n");

    let transaction = client.transaction().await.unwrap();
    let portal = transaction.bind("SELECT n FROM t ORDER BY n", &[]).await.unwrap();
    for expected in [3, 1, 0] {
        assert_eq!(transaction.query_portal(&portal, 3).await.unwrap().len(), expected);
    }
}

#[tokio::test]
async fn cancel_and_notifications() {
    let server = TestServer::start();
    let (client, other) = (server.connect().await, server.connect().await);
    let cancel = async {
        until(&other, "SELECT count(*) FROM pg_stat_activity WHERE query = 'SELECT pg_sleep(600)'", "1").await;
        client.cancel_token().cancel_query(NoTls).await.unwrap();
    };
    assert_eq!(tokio::join!(outcome(&client, "SELECT pg_sleep(600)"), cancel).0, SqlState::QUERY_CANCELED.code());

    let (listener, mut connection) = tokio_postgres::connect(&server.server.url(), NoTls).await.unwrap();
    let heard = tokio::spawn(async move { poll_fn(|context| connection.poll_message(context)).await });
    run(&listener, "LISTEN news").await;
    run(&other, "NOTIFY news, 'extra'").await;
    assert!(matches!(heard.await.unwrap(), Some(Ok(AsyncMessage::Notification(news))) if news.payload() == "extra"));
}

#[tokio::test]
async fn commands_that_hold_a_query_take_parameters() {
    let server = TestServer::start();
    let client = server.connect().await;
    run(&client, "BEGIN").await;
    client.execute("CREATE TABLE t AS SELECT generate_series(1, $1) AS n", &[&3]).await.unwrap();
    client.execute("DECLARE c CURSOR FOR SELECT n FROM t WHERE n > $1", &[&1]).await.unwrap();
    assert_eq!(outcome(&client, "FETCH ALL c").await, "2, 3");
    assert!(!client.query("EXPLAIN ANALYZE (SELECT n FROM t WHERE n = $1)", &[&1]).await.unwrap().is_empty());
}

#[tokio::test]
async fn syntax_and_name_errors_point_at_their_cause() {
    let server = TestServer::start();
    let client = server.connect().await;
    client.batch_execute("create table shop (name text)").await.unwrap();
    for (text, cause, hint) in [
        ("select 'é', nmae from shop", "nmae", Some("Did you mean the column \"shop.name\"?")),
        ("select 1; select name from from shop", "from shop", None),
        ("prepare p as select 1 from nowhere", "nowhere", None),
    ] {
        let error = client.batch_execute(text).await.unwrap_err();
        let error = error.as_db_error().unwrap();
        let characters = text[..text.rfind(cause).unwrap()].chars().count() as u32;
        assert_eq!(error.position(), Some(&tokio_postgres::error::ErrorPosition::Original(characters + 1)), "{text}");
        assert_eq!(error.hint(), hint, "{text}");
    }
}
