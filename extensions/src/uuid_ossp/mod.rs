//! `uuid-ossp`: the UUIDs of RFC 9562.

use cottle_functions::{random_bytes, random_uuid};
use cottle_types::{Builder, Column, Extension, Result, Row, current_timestamp};
use md5::{Digest, Md5};
use sha1::Sha1;
use uuid::Uuid;

pub(crate) const EXTENSION: Extension = Extension {
    name: "uuid-ossp",
    version: "1.1",
    comment: "generate universally unique identifiers (UUIDs)",
    declare,
};

fn put(uuid: Uuid, out: &mut Column) -> Result<()> {
    out.put(&uuid.as_bytes()[..])
}

/// The start of the digest of a name space and a name.
fn name_digest<Hash: Digest>(a: &Row<'_>) -> [u8; 16] {
    let digest = Hash::new().chain_update(a.bytes(0)).chain_update(a.bytes(1)).finalize();
    std::array::from_fn(|index| digest[index])
}

/// The node is random, with the multicast bit that says so: no UUID gives away the machine's address.
fn timed(_: &Row<'_>, out: &mut Column) -> Result<()> {
    /// In tenths of a microsecond, from 1582-10-15 to 2000-01-01.
    const EPOCH: i64 = 131_659_776_000_000_000;
    let ticks = (EPOCH + current_timestamp() * 10) as u64;
    let mut node: [u8; 6] = random_bytes()?;
    node[0] |= 1;
    put(uuid::Builder::from_gregorian_timestamp(ticks, u16::from_be_bytes(random_bytes()?), &node).into_uuid(), out)
}

fn declare(b: &mut Builder) {
    b.scalar("uuid_nil() uuid", |_, out| put(Uuid::nil(), out));
    b.scalar("uuid_ns_dns() uuid", |_, out| put(Uuid::NAMESPACE_DNS, out));
    b.scalar("uuid_ns_url() uuid", |_, out| put(Uuid::NAMESPACE_URL, out));
    b.scalar("uuid_ns_oid() uuid", |_, out| put(Uuid::NAMESPACE_OID, out));
    b.scalar("uuid_ns_x500() uuid", |_, out| put(Uuid::NAMESPACE_X500, out));
    b.scalar("uuid_generate_v1() uuid", timed).unpredictable();
    b.scalar("uuid_generate_v1mc() uuid", timed).unpredictable();
    b.scalar("uuid_generate_v3(namespace uuid, name text) uuid", |a, out| {
        put(uuid::Builder::from_md5_bytes(name_digest::<Md5>(a)).into_uuid(), out)
    });
    b.scalar("uuid_generate_v4() uuid", random_uuid).unpredictable();
    b.scalar("uuid_generate_v5(namespace uuid, name text) uuid", |a, out| {
        put(uuid::Builder::from_sha1_bytes(name_digest::<Sha1>(a)).into_uuid(), out)
    });
}
