//! `pgcrypto`'s hashes, password hashes and random data.

mod password;

use cottle_functions::{random_bytes, random_uuid};
use cottle_types::{Builder, Column, Error, Extension, Result, Row, bail, in_pieces};
use hmac::{Hmac, KeyInit, Mac};
use md5::Digest;
use password::DIGITS;

pub(crate) const EXTENSION: Extension =
    Extension { name: "pgcrypto", version: "1.4", comment: "cryptographic functions", declare };

/// Evaluates an expression with `$hash` as the type of the hash function that is named.
macro_rules! with_hash {
($name:expr, $hash:ident => $value:expr) => {
with_hash!($name, $hash => $value; "md5" md5::Md5, "sha1" sha1::Sha1, "sha224" sha2::Sha224, "sha256" sha2::Sha256,
    "sha384" sha2::Sha384, "sha512" sha2::Sha512)
};
($name:expr, $hash:ident => $value:expr; $($known:literal $ty:ty),*) => {
match &*$name.to_lowercase() {
    $($known => { type $hash = $ty; $value })*
    other => bail!(INVALID_PARAMETER_VALUE, "Cannot use \"{other}\": No such hash algorithm"),
}
};
}

fn digest(a: &Row<'_>, out: &mut Column) -> Result<()> {
    out.put(with_hash!(a.text(1), Hash => {
        let mut hash = Hash::new();
        in_pieces(a.bytes(0), |piece| hash.update(piece))?;
        hash.finalize().to_vec()
    }))
}

fn hmac(a: &Row<'_>, out: &mut Column) -> Result<()> {
    out.put(with_hash!(a.text(2), Hash => {
        let mut mac = Hmac::<Hash>::new_from_slice(a.bytes(1)).map_err(|cause| Error::internal(cause.to_string()))?;
        in_pieces(a.bytes(0), |piece| mac.update(piece))?;
        mac.finalize().into_bytes().to_vec()
    }))
}

fn crypt(a: &Row<'_>, out: &mut Column) -> Result<()> {
    out.put(password::hash(a.bytes(0), a.text(1))?)
}

fn salt(a: &Row<'_>, out: &mut Column) -> Result<()> {
    let digit = |bits: u8| char::from(DIGITS[usize::from(bits & 63)]);
    let noise: String = random_bytes::<22>()?.into_iter().map(digit).collect();
    let rounds = a.optional(1).map(|rounds| rounds.int());
    out.put(match (&*a.text(0).to_lowercase(), rounds) {
        ("des", None | Some(25)) => noise[..2].to_owned(),
        ("md5", None | Some(1000)) => format!("$1${}", &noise[..8]),
        // The last of bcrypt's 22 digits holds only two bits.
        ("bf", None | Some(4..=31)) => format!(
            "$2a${:02}${}{}",
            rounds.unwrap_or(6),
            &noise[..21],
            [".", "O", "e", "u"][usize::from(noise.as_bytes()[21] & 3)]
        ),
        ("xdes", None | Some(1..=0xff_ffff)) if rounds.is_none_or(|rounds| rounds % 2 == 1) => {
            format!(
                "_{}{}",
                (0..4).map(|place| digit((rounds.unwrap_or(725) >> (6 * place)) as u8)).collect::<String>(),
                &noise[..4]
            )
        }
        (name @ ("sha256crypt" | "sha512crypt"), None | Some(1000..=999_999_999)) => {
            format!("${}$rounds={}${}", if name == "sha256crypt" { 5 } else { 6 }, rounds.unwrap_or(5000), &noise[..16])
        }
        _ => bail!(INVALID_PARAMETER_VALUE, "gen_salt: unknown salt algorithm, or incorrect number of rounds"),
    })
}

fn bytes(a: &Row<'_>, out: &mut Column) -> Result<()> {
    if !(1..=1024).contains(&a.int(0)) {
        bail!(EXTERNAL_ROUTINE_INVOCATION_EXCEPTION, "Length not in range");
    }
    let mut bytes = vec![0; a.int(0) as usize];
    getrandom::fill(&mut bytes)
        .map_err(|cause| Error::internal(format!("could not generate random values: {cause}")))?;
    out.put(bytes)
}

fn declare(b: &mut Builder) {
    b.scalar("digest(text, text) bytea", digest);
    b.scalar("digest(bytea, text) bytea", digest);
    b.scalar("hmac(text, text, text) bytea", hmac);
    b.scalar("hmac(bytea, bytea, text) bytea", hmac);
    b.scalar("crypt(text, text) text", crypt);
    b.scalar("gen_salt(text) text", salt).unpredictable();
    b.scalar("gen_salt(text, int4) text", salt).unpredictable();
    b.scalar("gen_random_bytes(int4) bytea", bytes).unpredictable();
    b.scalar("gen_random_uuid() uuid", random_uuid).unpredictable();
}
