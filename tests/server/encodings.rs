//! Single-byte encodings on a connection and in COPY.

use crate::harness::{TestServer, outcome};
use crate::raw::{Raw, message, query};

#[tokio::test]
async fn a_connection_and_a_copy_each_have_their_own_encoding() {
    let server = TestServer::start();
    let mut raw = Raw::connect(server.port());
    raw.exchange(&[query("create table t (a text); set client_encoding = 'koi8'")]);
    raw.exchange(&[message(b'Q', b"insert into t values ('\xa3\xd6')\0")]);
    raw.exchange(&[query("copy t from stdin (encoding 'iso-8859-7')")]);
    raw.exchange(&[message(b'd', b"\xf9\n"), message(b'c', b"")]);
    assert_eq!(outcome(&server.connect().await, "table t").await, "ёж, ω");

    raw.exchange(&[query("set client_encoding = 'win1251'")]);
    assert_eq!(raw.exchange(&[query("select a from t where length(a) = 2")]), r"T D(\xb8\xe6) C(SELECT 1) Z(I)");
    assert_eq!(raw.exchange(&[query("select a from t where length(a) = 1")]), "T E(22P05) Z(I)");
}

#[tokio::test]
async fn encodings_of_several_bytes_are_refused() {
    let server = TestServer::start();
    let client = server.connect().await;
    for statement in
        ["set client_encoding = sjis", "select convert_to('é', 'gbk')", "copy (select 1) to stdout (encoding 'big5')"]
    {
        assert_eq!(outcome(&client, statement).await, "0A000", "{statement}");
    }
}
