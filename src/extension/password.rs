//! `crypt`'s password hashes. They are slow on purpose, so the rounds of those that can take for ever are run
//! here, where a cancel can end them. The others are `pwhash`'s, which a statement can only stop waiting for.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use blowfish::Blowfish;
use cottle_fiber::affinity::unconfined;
use cottle_types::{Error, Result, bail, error, in_pieces, spend};
use sha2::{Digest, Sha256, Sha512};

pub(super) const DIGITS: &[u8; 64] = b"./0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz";
const BCRYPT_DIGITS: &[u8; 64] = b"./ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789";

/// `pwhash` cannot be interrupted, so it is given no more than some seconds' work.
const MOST_SHA1_ROUNDS: u64 = 5_000_000;
const LONGEST_PASSWORD: usize = 1 << 20;

fn invalid_salt() -> Error {
    error!(INVALID_PARAMETER_VALUE, "invalid salt")
}

pub(super) fn hash(password: &[u8], salt: &str) -> Result<String> {
    if !salt.is_ascii() {
        return Err(invalid_salt());
    }
    cottle_fiber::leave_worker();
    match salt.strip_prefix('$').and_then(|rest| rest.split_once('$')) {
        Some((variant @ ("2a" | "2b" | "2y"), setting)) => bcrypt(password, variant, setting),
        Some(("5", setting)) => sha_crypt::<Sha256>(password, "5", setting),
        Some(("6", setting)) => sha_crypt::<Sha512>(password, "6", setting),
        Some(("sha1", setting))
            if setting.split('$').next().and_then(|rounds| rounds.parse().ok()) > Some(MOST_SHA1_ROUNDS) =>
        {
            bail!(PROGRAM_LIMIT_EXCEEDED, "the salt asks for too many rounds")
        }
        Some(_) if password.len() > LONGEST_PASSWORD => bail!(PROGRAM_LIMIT_EXCEEDED, "the password is too long"),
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
        drop(sender.send(pwhash::unix::crypt(own_password, &own_salt).ok()));
        drop(counted);
    };
    if Arc::strong_count(&THREADS) > MOST_THREADS || unconfined(|| std::thread::Builder::new().spawn(work)).is_err() {
        return Ok(pwhash::unix::crypt(password, salt).ok());
    }
    loop {
        spend(POLL.as_nanos() as usize)?;
        match receiver.recv_timeout(POLL) {
            Err(RecvTimeoutError::Timeout) => {}
            received => return Ok(received.ok().flatten()),
        }
    }
}

/// `setting` is the cost in two digits, `$`, and 22 digits of salt.
fn bcrypt(password: &[u8], variant: &str, setting: &str) -> Result<String> {
    const ROUND_COST: usize = 1 << 16;
    let (cost, digits) = setting.split_once('$').filter(|(cost, _)| cost.len() == 2).ok_or_else(invalid_salt)?;
    let is_allowed = |number: &u32| (4..=31).contains(number) && !cost.starts_with('+');
    let cost = cost.parse::<u32>().ok().filter(is_allowed).ok_or_else(invalid_salt)?;
    let mut bits = 0u128;
    for (index, digit) in digits.get(..22).ok_or_else(invalid_salt)?.bytes().enumerate() {
        let value = BCRYPT_DIGITS.iter().position(|&known| known == digit).ok_or_else(invalid_salt)? as u128;
        bits = if index < 21 { bits << 6 | value } else { bits << 2 | value >> 4 };
    }
    let salt = bits.to_be_bytes();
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
        let halves = ((block >> 32) as u32, block as u32);
        let (high, low) = (0..64).fold(halves, |(high, low), _| state.bc_encrypt(high, low));
        hashed.extend([high, low].into_iter().flat_map(u32::to_be_bytes));
    }
    Ok(format!("${variant}${cost:02}${}{}", bcrypt_digits(&salt), bcrypt_digits(&hashed[..23])))
}

fn bcrypt_digits(bytes: &[u8]) -> String {
    let mut digits = String::new();
    for group in bytes.chunks(3) {
        let bits = (0..3).fold(0, |bits, index| bits << 8 | usize::from(group.get(index).copied().unwrap_or(0)));
        digits.extend((0..=group.len()).map(|index| char::from(BCRYPT_DIGITS[bits >> (18 - 6 * index) & 63])));
    }
    digits
}

/// Ulrich Drepper's SHA-crypt. `setting` is perhaps `rounds=N$`, and then the salt.
fn sha_crypt<Hash: Digest>(password: &[u8], variant: &str, setting: &str) -> Result<String> {
    const ROUND_COST: usize = 1 << 10;
    let (rounds, salt) = match setting.strip_prefix("rounds=") {
        Some(rest) => {
            let (rounds, salt) = rest.split_once('$').ok_or_else(invalid_salt)?;
            (Some(rounds.parse::<u32>().map_err(|_| invalid_salt())?.clamp(1000, 999_999_999)), salt)
        }
        None => (None, setting),
    };
    let salt = salt.split('$').next().unwrap_or_default();
    let salt = &salt[..salt.len().min(16)];
    let digest = |parts: &mut dyn Iterator<Item = &[u8]>| -> Result<Vec<u8>> {
        let mut hash = Hash::new();
        for part in parts {
            in_pieces(part, |piece| hash.update(piece))?;
        }
        Ok(hash.finalize().to_vec())
    };
    let stretched = |digest: &[u8], length: usize| digest.iter().copied().cycle().take(length).collect::<Vec<u8>>();
    let alternate = digest(&mut [password, salt.as_bytes(), password].into_iter())?;
    let lengths = std::iter::successors(Some(password.len()), |length| Some(length >> 1)).take_while(|&left| left > 0);
    let by_bits = lengths.map(|length| if length & 1 == 1 { &alternate[..] } else { password });
    let filler = stretched(&alternate, password.len());
    let mut hashed = digest(&mut [password, salt.as_bytes(), &filler].into_iter().chain(by_bits))?;
    let key = stretched(&digest(&mut std::iter::repeat_n(password, password.len()))?, password.len());
    let spice = stretched(&digest(&mut std::iter::repeat_n(salt.as_bytes(), 16 + usize::from(hashed[0])))?, salt.len());
    for round in 0..rounds.unwrap_or(5000) {
        spend(ROUND_COST)?;
        let (first, last) = if round % 2 == 1 { (&key, &hashed) } else { (&hashed, &key) };
        let parts = [Some(first), (round % 3 != 0).then_some(&spice), (round % 7 != 0).then_some(&key), Some(last)];
        let next = digest(&mut parts.into_iter().flatten().map(Vec::as_slice))?;
        hashed = next;
    }
    let rounds = rounds.map_or(String::new(), |rounds| format!("rounds={rounds}$"));
    Ok(format!("${variant}${rounds}{salt}${}", sha_digits(&hashed)))
}

/// Each group has a byte from each third of the digest, and they take turns in coming first.
fn sha_digits(hashed: &[u8]) -> String {
    let (third, mut digits) = (hashed.len() / 3, String::new());
    let mut write = |bytes: &[u8]| {
        let bits = bytes.iter().fold(0, |bits, &byte| bits << 8 | usize::from(byte));
        digits.extend((0..=bytes.len()).map(|index| char::from(DIGITS[bits >> (6 * index) & 63])));
    };
    for group in 0..third {
        let mut bytes = [0, 1, 2].map(|part| hashed[group + part * third]);
        if hashed.len() == Sha256::output_size() {
            bytes.rotate_right(group % 3)
        } else {
            bytes.rotate_left(group % 3)
        }
        write(&bytes);
    }
    write(&hashed[3 * third..].iter().rev().copied().collect::<Vec<u8>>());
    digits
}

#[cfg(test)]
mod tests {
    #[test]
    fn hashes_agree_with_an_independent_implementation() {
        let salts = [
            "$2a$04$bvIG6Nmid91Mu9RcmmWZfO",
            "$2y$05$bvIG6Nmid91Mu9RcmmWZfz5HJIMCT8riNW0hEp8f6/FuA2/mHZFpe",
            "$2a$03$bvIG6Nmid91Mu9RcmmWZfO",
            "$2a$04$short",
            "$5$rounds=10$saltstringsaltstring$ignored",
            "$6$rounds=1001$salt",
            "$6$s$",
        ];
        for (salt, length) in salts.into_iter().flat_map(|salt| [(salt, 0), (salt, 7), (salt, 100)]) {
            let password: Vec<u8> = (1..=length).collect();
            assert_eq!(super::hash(&password, salt).ok(), pwhash::unix::crypt(&password, salt).ok(), "{salt}");
        }
    }
}
