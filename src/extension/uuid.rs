//! `uuid-ossp`: the UUIDs of RFC 9562.

use cottle_types::{Column, Result, Row, current_timestamp};
use md5::{Digest, Md5};
use sha1::Sha1;

use super::{Member, random_bytes};

pub(super) const MEMBERS: &[Member] = &[
    ("uuid_nil() uuid", false, |_, out| out.put(vec![0; 16])),
    ("uuid_ns_dns() uuid", false, |_, out| out.put(name_space(0))),
    ("uuid_ns_url() uuid", false, |_, out| out.put(name_space(1))),
    ("uuid_ns_oid() uuid", false, |_, out| out.put(name_space(2))),
    ("uuid_ns_x500() uuid", false, |_, out| out.put(name_space(4))),
    ("uuid_generate_v1() uuid", true, timed),
    ("uuid_generate_v1mc() uuid", true, timed),
    ("uuid_generate_v3(namespace uuid, name text) uuid", false, |a, out| {
        out.put(versioned(3, &Md5::digest([a.bytes(0), a.bytes(1)].concat())))
    }),
    ("uuid_generate_v4() uuid", true, random),
    ("uuid_generate_v5(namespace uuid, name text) uuid", false, |a, out| {
        out.put(versioned(5, &Sha1::digest([a.bytes(0), a.bytes(1)].concat())))
    }),
];

fn name_space(number: u128) -> Vec<u8> {
    (0x6ba7b810_9dad_11d1_80b4_00c04fd430c8 + (number << 96)).to_be_bytes().into()
}

fn versioned(version: u8, bits: &[u8]) -> Vec<u8> {
    let mut uuid = bits[..16].to_vec();
    (uuid[6], uuid[8]) = (uuid[6] & 0x0f | version << 4, uuid[8] & 0x3f | 0x80);
    uuid
}

pub(super) fn random(_: &Row<'_>, out: &mut Column) -> Result<()> {
    out.put(versioned(4, &random_bytes(16)?))
}

/// The node is random, with the multicast bit that says so: no UUID gives away the machine's address.
fn timed(_: &Row<'_>, out: &mut Column) -> Result<()> {
    /// In tenths of a microsecond, from 1582-10-15 to 2000-01-01.
    const EPOCH: i64 = 131_659_776_000_000_000;
    let (time, mut uuid) = ((EPOCH + current_timestamp() * 10).to_be_bytes(), random_bytes(16)?);
    uuid[..8].copy_from_slice(&[&time[4..], &time[2..4], &time[..2]].concat());
    uuid[10] |= 1;
    out.put(versioned(1, &uuid))
}
