//! A database's locale, and indexes whose keys a collator made.

use std::path::Path;
use std::sync::Arc;

use cottle_catalog::{Catalog, Change, Object, Store};
use cottle_storage::disk::Directory;
use cottle_storage::{Endless, LockerId, Options, Storage};

use crate::harness::{TestServer, connect, outcome, run};

const ORDER: &str = "select string_agg(w, ' ' order by w), upper('iß') from unnest('{Zebra,apple,Ärger}'::text[]) w";

#[tokio::test]
async fn a_database_orders_text_by_its_locale() {
    let locales = [
        ("", "c|C.UTF-8|NULL", "Zebra apple Ärger|Iß"),
        ("locale 'en_US.UTF-8'", "c|en_US.UTF-8|NULL", "apple Ärger Zebra|Iß"),
        ("lc_collate 'sv_SE.utf8' lc_ctype 'tr_TR.utf8'", "c|sv_SE.utf8|NULL", "apple Zebra Ärger|İß"),
        ("locale_provider icu icu_locale 'de_DE' locale 'C'", "i|C|de-DE", "apple Ärger Zebra|ISS"),
        (
            "locale_provider builtin builtin_locale 'PG_UNICODE_FAST'",
            "b|C.UTF-8|PG_UNICODE_FAST",
            "Zebra apple Ärger|ISS",
        ),
    ];
    let server = TestServer::start();
    let client = server.connect().await;
    for (number, (options, ..)) in locales.iter().enumerate() {
        run(&client, &format!("create database d{number} template template0 {options}")).await;
    }
    for (options, state) in [
        ("locale_provider icu", "22023"),
        ("icu_locale 'en'", "42P17"),
        ("locale_provider builtin locale 'en_US'", "42809"),
        ("locale_provider icu locale 'en-u-kr-grek'", "0A000"),
    ] {
        assert_eq!(outcome(&client, &format!("create database refused {options}")).await, state, "{options}");
    }
    let server = server.restart();
    for (number, (options, reported, order)) in locales.into_iter().enumerate() {
        let client = connect(server.port(), &format!("d{number}")).await.unwrap();
        let report = "select datlocprovider, datcollate, datlocale from pg_database where datname = current_database()";
        assert_eq!(outcome(&client, report).await, reported, "{options}");
        assert_eq!(outcome(&client, ORDER).await, order, "{options}");
    }
}

#[tokio::test]
async fn long_keys_keep_their_order_at_every_level_and_after_a_restart() {
    let server = TestServer::start();
    run(
        &server.connect().await,
        r#"create table page (id int, body text collate "en-x-icu" unique);
        insert into page select n, repeat('Ab', 1500) || (array['b', 'A', 'B', 'a'])[n] from generate_series(1, 4) n;
        insert into page values (5, 'a'), (6, 'z')"#,
    )
    .await;
    let server = server.restart();
    let client = server.connect().await;
    run(&client, "set enable_seqscan = off; set enable_sort = off").await;
    for level in ["read uncommitted", "read committed", "repeatable read", "serializable"] {
        run(&client, &format!("begin isolation level {level}")).await;
        assert_eq!(outcome(&client, "select id from page order by body").await, "5, 4, 2, 1, 3, 6", "{level}");
        let later = "select id from page where body > repeat('Ab', 1500) || 'A' order by body desc";
        assert_eq!(outcome(&client, later).await, "6, 3, 1", "{level}");
        run(&client, "commit").await;
    }
    let reader = server.connect().await;
    run(&reader, "set enable_seqscan = off; begin isolation level repeatable read; select count(*) from page").await;
    run(&client, "update page set body = repeat('Ab', 1500) || 'c' where id = 4").await;
    assert_eq!(outcome(&reader, "select id from page order by body").await, "5, 4, 2, 1, 3, 6");
    assert_eq!(outcome(&client, "select id from page order by body").await, "5, 2, 1, 3, 4, 6");
    server.server.stop().unwrap();
    assert_eq!(cottle::check(server.data.path(), |_, _| {}).unwrap().faults, [""; 0]);
}

/// Makes the collated indexes of a stopped server look as though another version had built them.
fn outdate_indexes(data: &Path) {
    let storage = Storage::open(Arc::new(Directory::lock(data).unwrap()), &Options::default()).unwrap();
    let transaction = storage.connect(LockerId(0), Arc::new(Endless));
    let (store, loaded) = Store::open(&storage, &transaction, &mut Catalog::default()).unwrap();
    let database = &loaded.databases[0];
    for object in database.catalog.objects() {
        let Object::Index(mut index) = object.clone() else { continue };
        let versions = Arc::make_mut(&mut index).keys.iter_mut().filter_map(|key| key.collator_version.as_mut());
        versions.for_each(|version| *version = "0.1".into());
        drop(store.write(&transaction, database.definition.oid, &[&Change::Put(Object::Index(index))]).unwrap());
    }
    transaction.commit(true).unwrap();
    drop(transaction);
    storage.close().unwrap();
}

#[tokio::test]
async fn an_index_of_another_collator_says_so_until_it_is_rebuilt() {
    let server = TestServer::start();
    let setup = r#"create table name (id int primary key, whole text collate "en-x-icu" unique);
        insert into name values (1, 'b'), (2, 'A');
        create table tag (whole text references name (whole))"#;
    run(&server.connect().await, setup).await;
    server.server.stop().unwrap();
    outdate_indexes(server.data.path());
    let faults = cottle::check(server.data.path(), |_, _| {}).unwrap().faults;
    assert!(
        matches!(&faults[..], [only] if only.contains("name_whole_key") && only.contains("version 0.1")),
        "{faults:?}"
    );

    let server = TestServer::open(server.data, &[]);
    let client = server.connect().await;
    let search = "select id from name where whole = 'b'";
    run(&client, "set enable_seqscan = off").await;
    assert_eq!(outcome(&client, search).await, "1");
    assert!(!outcome(&client, &format!("explain {search}")).await.contains("name_whole_key"));
    assert_eq!(outcome(&client, "insert into tag values ('b') returning whole").await, "b");
    let refusal = client.batch_execute("insert into name values (3, 'c')").await.unwrap_err();
    assert_eq!(refusal.as_db_error().unwrap().hint(), Some("Rebuild it with REINDEX."));

    run(&client, "reindex table name").await;
    assert!(outcome(&client, &format!("explain {search}")).await.contains("name_whole_key"));
    assert_eq!(outcome(&client, "insert into name values (3, 'c') returning id").await, "3");
    assert_eq!(outcome(&client, "insert into name values (4, 'b')").await, "23505");
}
