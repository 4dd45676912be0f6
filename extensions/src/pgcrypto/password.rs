//! `crypt`'s password hashes. They are slow on purpose, so their rounds are run here, where a cancel can end them.
//! Only those of DES are a library's, which a statement can merely stop waiting for.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use base64::engine::general_purpose::{GeneralPurpose, NO_PAD};
use base64::{Engine, alphabet};
use blowfish::Blowfish;
use cottle_fiber::affinity::unconfined;
use cottle_types::{Error, Result, error, in_pieces, spend};
use crypt3_rs::crypt::{bsdi, unix};
use hmac::{Hmac, KeyInit, Mac};
use md5::Md5;
use sha1::Sha1;
use sha2::{Digest, Sha256, Sha512};

pub(super) const DIGITS: &[u8; 64] = b"./0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz";
/// The last digit of a salt has four bits to spare, which may be anything.
const BCRYPT_DIGITS: GeneralPurpose =
    GeneralPurpose::new(&alphabet::BCRYPT, NO_PAD.with_decode_allow_trailing_bits(true));

/// What a round of a hash function on a short input costs, as `spend` counts.
const HASH_ROUND_COST: usize = 1 << 10;

fn invalid_salt() -> Error {
    error!(INVALID_PARAMETER_VALUE, "invalid salt")
}

/// The hash of a password, by the method and with the salt that `salt` starts with.
pub(super) fn hash(password: &[u8], salt: &str) -> Result<String> {
    if !salt.is_ascii() {
        return Err(invalid_salt());
    }
    cottle_fiber::leave_worker();
    match salt.strip_prefix('$').and_then(|rest| rest.split_once('$')) {
        Some((variant @ ("2a" | "2b" | "2y"), setting)) => bcrypt(password, variant, setting),
        Some(("5", setting)) => sha_crypt::<Sha256>(password, "5", setting),
        Some(("6", setting)) => sha_crypt::<Sha512>(password, "6", setting),
        Some(("1", setting)) => md5_crypt(password, setting),
        Some(("sha1", setting)) => sha1_crypt(password, setting),
        _ => by_library(password, salt)?.ok_or_else(invalid_salt),
    }
}

/// Has a thread compute the hash, so that the statement need not see it through. Where none is to be had, it does.
#[expect(clippy::disallowed_methods, reason = "`spend` has moved the fiber off its worker")]
fn by_library(password: &[u8], salt: &str) -> Result<Option<String>> {
    const MOST_THREADS: usize = 16;
    const POLL: Duration = Duration::from_millis(10);
    /// Each thread holds a clone, also after its statement has ended.
    static THREADS: LazyLock<Arc<()>> = LazyLock::new(Arc::default);
    let (sender, receiver) = mpsc::channel();
    let (own_password, own_salt, counted) = (password.to_vec(), salt.to_owned(), THREADS.clone());
    let work = move || {
        drop(sender.send(des_crypt(&own_password, &own_salt)));
        drop(counted);
    };
    if Arc::strong_count(&THREADS) > MOST_THREADS || unconfined(|| std::thread::Builder::new().spawn(work)).is_err() {
        return Ok(des_crypt(password, salt));
    }
    loop {
        spend(POLL.as_nanos() as usize)?;
        match receiver.recv_timeout(POLL) {
            Err(RecvTimeoutError::Timeout) => {}
            received => return Ok(received.ok().flatten()),
        }
    }
}

/// The extended form's salt starts with an underscore.
#[expect(deprecated, reason = "the library advises against DES, but stored hashes must still be checked")]
fn des_crypt(password: &[u8], salt: &str) -> Option<String> {
    let hashed = if salt.starts_with('_') { bsdi::hash_with(salt, password) } else { unix::hash_with(salt, password) };
    hashed.ok().map(|hash| hash.as_str().to_owned())
}

/// `setting` is the cost in two digits, `$`, and 22 digits of salt.
fn bcrypt(password: &[u8], variant: &str, setting: &str) -> Result<String> {
    const ROUND_COST: usize = 1 << 16;
    let (cost, digits) = setting.split_once('$').filter(|(cost, _)| cost.len() == 2).ok_or_else(invalid_salt)?;
    let is_allowed = |number: &u32| (4..=31).contains(number) && !cost.starts_with('+');
    let cost = cost.parse::<u32>().ok().filter(is_allowed).ok_or_else(invalid_salt)?;
    let salt = BCRYPT_DIGITS.decode(digits.get(..22).ok_or_else(invalid_salt)?).map_err(|_| invalid_salt())?;
    let key: Vec<u8> = password.iter().copied().chain([0]).take(72).collect();
    let mut state = Blowfish::bc_init_state();
    state.salted_expand_key(&salt, &key);
    for _ in 0..1u32 << cost {
        spend(ROUND_COST)?;
        state.bc_expand_key(&key);
        state.bc_expand_key(&salt);
    }
    let mut hashed = Vec::new();
    for block in b"OrpheanBeholderScryDoubt".as_chunks().0 {
        let block = u64::from_be_bytes(*block);
        let halves = (0..64).fold([(block >> 32) as u32, block as u32], |halves, _| state.bc_encrypt(halves));
        hashed.extend(halves.into_iter().flat_map(u32::to_be_bytes));
    }
    Ok(format!("${variant}${cost:02}${}{}", BCRYPT_DIGITS.encode(salt), BCRYPT_DIGITS.encode(&hashed[..23])))
}

/// The digest of parts laid end to end.
fn digest<'p, Hash: Digest>(parts: impl IntoIterator<Item = &'p [u8]>) -> Result<Vec<u8>> {
    let mut hash = Hash::new();
    for part in parts {
        in_pieces(part, |piece| hash.update(piece))?;
    }
    Ok(hash.finalize().to_vec())
}

/// A digest, repeated and cut to a length.
fn stretched(digest: &[u8], length: usize) -> Vec<u8> {
    digest.iter().copied().cycle().take(length).collect()
}

/// For each bit of a password's length, from the lowest, one part if it is set and the other if not.
fn by_bits<'p>(length: usize, if_set: &'p [u8], if_clear: &'p [u8]) -> impl Iterator<Item = &'p [u8]> {
    let lengths = std::iter::successors(Some(length), |length| Some(length >> 1)).take_while(|&left| left > 0);
    lengths.map(move |length| if length & 1 == 1 { if_set } else { if_clear })
}

/// The rounds that MD5-crypt and SHA-crypt share.
fn stir<Hash: Digest>(mut hashed: Vec<u8>, key: &[u8], salt: &[u8], rounds: u32) -> Result<Vec<u8>> {
    for round in 0..rounds {
        spend(HASH_ROUND_COST)?;
        let (first, last) = if round % 2 == 1 { (key, &hashed[..]) } else { (&hashed[..], key) };
        let parts = [Some(first), (round % 3 != 0).then_some(salt), (round % 7 != 0).then_some(key), Some(last)];
        hashed = digest::<Hash>(parts.into_iter().flatten())?;
    }
    Ok(hashed)
}

/// The salt at the start of `setting`, cut to a length.
fn salt_of(setting: &str, longest: usize) -> &str {
    let salt = setting.split('$').next().unwrap_or_default();
    &salt[..salt.len().min(longest)]
}

/// Appends the digits of up to three bytes, lowest first.
fn write_group(bytes: &[u8], digits: &mut String) {
    let bits = bytes.iter().fold(0, |bits, &byte| bits << 8 | usize::from(byte));
    digits.extend((0..=bytes.len()).map(|index| char::from(DIGITS[bits >> (6 * index) & 63])));
}

/// Poul-Henning Kamp's MD5-crypt. `setting` starts with the salt.
fn md5_crypt(password: &[u8], setting: &str) -> Result<String> {
    const DIGIT_ORDER: [usize; 16] = [0, 6, 12, 1, 7, 13, 2, 8, 14, 3, 9, 15, 4, 10, 5, 11];
    let salt = salt_of(setting, 8);
    let filler = stretched(&digest::<Md5>([password, salt.as_bytes(), password])?, password.len());
    let tail = by_bits(password.len(), &[0], password.get(..1).unwrap_or_default());
    let start = digest::<Md5>([password, b"$1$", salt.as_bytes(), &filler].into_iter().chain(tail))?;
    let hashed = stir::<Md5>(start, password, salt.as_bytes(), 1000)?;
    let mut text = format!("$1${salt}$");
    DIGIT_ORDER.map(|index| hashed[index]).chunks(3).for_each(|group| write_group(group, &mut text));
    Ok(text)
}

/// NetBSD's SHA1-crypt. `setting` is the number of rounds, `$`, and the salt.
fn sha1_crypt(password: &[u8], setting: &str) -> Result<String> {
    let (rounds, salt) = setting.split_once('$').ok_or_else(invalid_salt)?;
    let rounds = rounds.parse::<u32>().ok().filter(|&rounds| rounds > 0).ok_or_else(invalid_salt)?;
    let salt = salt_of(salt, 64);
    let keyed = Hmac::<Sha1>::new_from_slice(password).map_err(|cause| Error::internal(cause.to_string()))?;
    let mut hashed = format!("{salt}$sha1${rounds}").into_bytes();
    for _ in 0..rounds {
        spend(HASH_ROUND_COST)?;
        hashed = keyed.clone().chain_update(&hashed).finalize().into_bytes().to_vec();
    }
    hashed.push(hashed[0]);
    let mut text = format!("$sha1${rounds}${salt}$");
    hashed.chunks(3).for_each(|group| write_group(group, &mut text));
    Ok(text)
}

/// Ulrich Drepper's SHA-crypt. `setting` is perhaps `rounds=N$`, and then the salt.
fn sha_crypt<Hash: Digest>(password: &[u8], variant: &str, setting: &str) -> Result<String> {
    let (rounds, salt) = match setting.strip_prefix("rounds=") {
        Some(rest) => {
            let (rounds, salt) = rest.split_once('$').ok_or_else(invalid_salt)?;
            (Some(rounds.parse::<u32>().map_err(|_| invalid_salt())?.clamp(1000, 999_999_999)), salt)
        }
        None => (None, setting),
    };
    let salt = salt_of(salt, 16);
    let alternate = digest::<Hash>([password, salt.as_bytes(), password])?;
    let filler = stretched(&alternate, password.len());
    let tail = by_bits(password.len(), &alternate, password);
    let start = digest::<Hash>([password, salt.as_bytes(), &filler].into_iter().chain(tail))?;
    let key = stretched(&digest::<Hash>(std::iter::repeat_n(password, password.len()))?, password.len());
    let spice =
        stretched(&digest::<Hash>(std::iter::repeat_n(salt.as_bytes(), 16 + usize::from(start[0])))?, salt.len());
    let hashed = stir::<Hash>(start, &key, &spice, rounds.unwrap_or(5000))?;
    let rounds = rounds.map_or(String::new(), |rounds| format!("rounds={rounds}$"));
    Ok(format!("${variant}${rounds}{salt}${}", sha_digits(&hashed)))
}

/// Each group has a byte from each third of the digest, and they take turns in coming first.
fn sha_digits(hashed: &[u8]) -> String {
    let (third, mut digits) = (hashed.len() / 3, String::new());
    for group in 0..third {
        let mut bytes = [0, 1, 2].map(|part| hashed[group + part * third]);
        if hashed.len() == Sha256::output_size() {
            bytes.rotate_right(group % 3)
        } else {
            bytes.rotate_left(group % 3)
        }
        write_group(&bytes, &mut digits);
    }
    write_group(&hashed[3 * third..].iter().rev().copied().collect::<Vec<u8>>(), &mut digits);
    digits
}

#[cfg(test)]
mod tests {
    /// The hashes are those of the `pwhash` crate.
    #[test]
    fn a_password_gives_its_hash_again_by_every_method() {
        let known = [
            ("", "$1$abcdefgh$M55TzYaaccxVGbptZWaxX/"),
            ("sesame", "$1$s$qeR7V0w7oashYmaSnNBlC/"),
            ("a rather long password, of many words", "$1$abc$NzKxoCGWNWVVQ3hlHYC9E1"),
            ("sesame", "$sha1$12$pepper$GQFvjBTTsWn3lxWvDFTasp17hjRH"),
            ("sesame", "abnqrLigH.z/s"),
            ("sesame", "_J9..saltfTZGTNEwMRg"),
            ("sesame", "$2a$04$bvIG6Nmid91Mu9RcmmWZfuDm0dp4o/NX9WoTvXJgdsilqF80IQghy"),
            ("", "$2y$05$bvIG6Nmid91Mu9RcmmWZfOiklHDwUE1gdpASNK7Eev6D2aGD9cLM2"),
            (
                "a rather long password, of many words",
                "$5$rounds=1000$saltstringsaltst$kvkoFDJtzF1toe1XXg0sQeV3.L79ePry65795i7ilX5",
            ),
            ("sesame", "$6$s$UU/gbFH5uvoxLeeOM3HAEFlgRLdHxKJ0cnASUc9mVtCbKnYrHOvX7ffhXBAngDFCCos.MBDD2O1fIJYiZZm.G0"),
        ];
        for (password, hashed) in known {
            assert_eq!(super::hash(password.as_bytes(), hashed).unwrap(), hashed);
            assert_ne!(super::hash(b"another", hashed).unwrap(), hashed);
        }
    }

    #[test]
    fn a_bare_salt_gives_the_whole_hash() {
        assert_eq!(super::hash(b"sesame", "ab").unwrap(), "abnqrLigH.z/s");
        assert_eq!(super::hash(b"sesame", "_J9..salt").unwrap(), "_J9..saltfTZGTNEwMRg");
    }

    #[test]
    fn a_malformed_salt_is_refused() {
        for salt in
            ["", "a", "é", "_J9", "$9$x", "$2a$03$bvIG6Nmid91Mu9RcmmWZfO", "$2a$04$short", "$sha1$0$s", "$5$rounds=x$s"]
        {
            assert_eq!(super::hash(b"sesame", salt).unwrap_err().state.as_str(), "22023", "{salt}");
        }
    }
}
