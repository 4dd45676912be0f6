//! SCRAM-SHA-256 (RFC 5802 and 7677), with channel binding. The server keeps verifiers and never sees a password.

mod client;
mod server;

use std::fmt;
use std::num::NonZeroU32;

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use cottle_types::{Error, Result};
use hmac::{Hmac, KeyInit, Mac};
use sha2::{Digest, Sha256};

pub use self::client::{ScramClient, ScramProof};
pub(crate) use self::server::authenticate;
use crate::frontend::violation;

const PLAIN: &str = "SCRAM-SHA-256";
const BOUND: &str = "SCRAM-SHA-256-PLUS";
const ITERATIONS: NonZeroU32 = NonZeroU32::new(4096).unwrap();

type Key = [u8; 32];

/// What is stored of a password. Its text is PostgreSQL's, so roles move between the two with their passwords.
#[derive(Clone, PartialEq, Eq)]
pub struct Verifier {
    iterations: NonZeroU32,
    salt: Vec<u8>,
    stored_key: Key,
    server_key: Key,
}

fn sign(key: &[u8], message: &[u8]) -> Key {
    let signer = Hmac::<Sha256>::new_from_slice(key).expect("HMAC takes a key of any length");
    signer.chain_update(message).finalize().into_bytes().into()
}

fn hash(bytes: &[u8]) -> Key {
    Sha256::digest(bytes).into()
}

fn exclusive_or(a: Key, b: Key) -> Key {
    std::array::from_fn(|at| a[at] ^ b[at])
}

fn random<const N: usize>() -> Result<[u8; N]> {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).map_err(|_| Error::internal("no random bytes are to be had"))?;
    Ok(bytes)
}

fn malformed() -> Error {
    violation("malformed SCRAM message")
}

/// What only those who know the password can make.
struct Keys {
    client: Key,
    server: Key,
}

impl Keys {
    fn derive(password: &str, salt: &[u8], iterations: NonZeroU32) -> Self {
        // As in PostgreSQL, a password that cannot be normalized is used as it is.
        let password = stringprep::saslprep(password).unwrap_or(password.into());
        let mut salted = Key::default();
        pbkdf2::pbkdf2_hmac::<Sha256>(password.as_bytes(), salt, iterations.get(), &mut salted);
        Self { client: sign(&salted, b"Client Key"), server: sign(&salted, b"Server Key") }
    }
}

impl Verifier {
    /// A verifier with a new salt.
    pub fn of_password(password: &str) -> Result<Self> {
        Ok(Self::derive(password, random::<16>()?.into(), ITERATIONS))
    }

    fn derive(password: &str, salt: Vec<u8>, iterations: NonZeroU32) -> Self {
        let keys = Keys::derive(password, &salt, iterations);
        Self { iterations, salt, stored_key: hash(&keys.client), server_key: keys.server }
    }

    /// For a user who cannot log in: the exchange looks like any other, always has the same salt, and fails.
    pub fn decoy(secret: &[u8], user: &str) -> Self {
        let salt = sign(secret, user.as_bytes())[..16].into();
        Self { iterations: ITERATIONS, salt, stored_key: Key::default(), server_key: Key::default() }
    }

    /// Reads the text that `Display` writes.
    pub fn parse(text: &str) -> Option<Self> {
        let (parameters, keys) = text.strip_prefix(PLAIN)?.strip_prefix('$')?.split_once('$')?;
        let ((iterations, salt), (stored_key, server_key)) = (parameters.split_once(':')?, keys.split_once(':')?);
        let key = |text: &str| BASE64.decode(text).ok()?.try_into().ok();
        Some(Self {
            iterations: iterations.parse().ok()?,
            salt: BASE64.decode(salt).ok()?,
            stored_key: key(stored_key)?,
            server_key: key(server_key)?,
        })
    }

    /// The server's signature, if the proof is right. Only hashes are compared, so timing tells nothing of the key.
    fn check(&self, transcript: &str, proof: Key) -> Option<Key> {
        let client_key = exclusive_or(proof, sign(&self.stored_key, transcript.as_bytes()));
        (hash(&hash(&client_key)) == hash(&self.stored_key)).then(|| sign(&self.server_key, transcript.as_bytes()))
    }
}

impl fmt::Display for Verifier {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [salt, stored, server] =
            [&self.salt[..], &self.stored_key, &self.server_key].map(|part| BASE64.encode(part));
        write!(formatter, "{PLAIN}${}:{salt}${stored}:{server}", self.iterations)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The figures of RFC 7677, section 3.
    #[test]
    fn the_standards_example_verifies() {
        let (salt, nonce) = ("W22ZaJ0SNY7soEsUEjb6gQ==", "rOprNGfwEbeRWgbNEkqO%hvYDpWUa2RaTCAfuxFIlj)hNlF$k0");
        let verifier = Verifier::derive("pencil", BASE64.decode(salt).unwrap(), ITERATIONS);
        let transcript = format!("n=user,r={},r={nonce},s={salt},i=4096,c=biws,r={nonce}", &nonce[..20]);
        let proof = BASE64.decode("dHzbZapWIk4jUhN+Ute9ytag9zjfMHgsqmmiz7AndVQ=").unwrap().try_into().unwrap();
        let signature = verifier.check(&transcript, proof).unwrap();
        assert_eq!(BASE64.encode(signature), "6rriTRBi23WpRR/wtup+mMhUZUn/dB5nLTJRsjl95G4=");
        assert!(verifier.check(&transcript, [0; 32]).is_none());
        assert!(Verifier::parse(&verifier.to_string()) == Some(verifier));
    }
}
