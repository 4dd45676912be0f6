//! SCRAM-SHA-256 (RFC 5802 and 7677), with channel binding. The server keeps verifiers and never sees a password.

use std::fmt;
use std::num::NonZeroU32;

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use cottle_types::{Error, Result, check_text, error};
use pgwire::messages::startup::Authentication;
use ring::rand::SecureRandom;
use ring::{digest, hmac, pbkdf2};

use crate::Client;
use crate::frontend::{Body, HEADER, SMALL_MESSAGE, violation};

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
    hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, key), message).as_ref().try_into().expect("SHA-256 gives 32 bytes")
}

fn hash(bytes: &[u8]) -> Key {
    digest::digest(&digest::SHA256, bytes).as_ref().try_into().expect("SHA-256 gives 32 bytes")
}

fn random<const N: usize>() -> Result<[u8; N]> {
    let mut bytes = [0; N];
    ring::rand::SystemRandom::new().fill(&mut bytes).map_err(|_| Error::internal("no random bytes are to be had"))?;
    Ok(bytes)
}

impl Verifier {
    pub fn of_password(password: &str) -> Result<Self> {
        Ok(Self::derive(password, random::<16>()?.into(), ITERATIONS))
    }

    fn derive(password: &str, salt: Vec<u8>, iterations: NonZeroU32) -> Self {
        // Clients, too, use a password as it is if it cannot be normalized.
        let password = stringprep::saslprep(password).unwrap_or(password.into());
        let mut salted = Key::default();
        pbkdf2::derive(pbkdf2::PBKDF2_HMAC_SHA256, iterations, &salt, password.as_bytes(), &mut salted);
        let (stored_key, server_key) = (hash(&sign(&salted, b"Client Key")), sign(&salted, b"Server Key"));
        Self { iterations, salt, stored_key, server_key }
    }

    /// For a user who cannot log in: the exchange looks like any other, always has the same salt, and fails.
    pub fn decoy(secret: &[u8], user: &str) -> Self {
        let salt = sign(secret, user.as_bytes())[..16].into();
        Self { iterations: ITERATIONS, salt, stored_key: Key::default(), server_key: Key::default() }
    }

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
        let signature = sign(&self.stored_key, transcript.as_bytes());
        let client_key: Key = std::array::from_fn(|at| proof[at] ^ signature[at]);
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

fn malformed() -> Error {
    violation("malformed SCRAM message")
}

async fn response(client: &mut Client, request: Authentication) -> Result<Vec<u8>> {
    client.encode(&request);
    client.send().await?;
    client.receive_at_least(HEADER).await?;
    let size = 1 + Body(&client.input[1..]).int32()? as u32 as usize;
    if client.input[0] != b'p' || !(HEADER..=SMALL_MESSAGE).contains(&size) {
        return Err(violation("expected a SASL response"));
    }
    client.receive_at_least(size).await?;
    Ok(client.input.split_to(size)[HEADER..].into())
}

/// What the client's first message says.
struct Greeting<'a> {
    /// What its last message must repeat: the header, and the certificate's hash if the login is bound to that.
    binding: Vec<u8>,
    bare: &'a str,
    nonce: &'a str,
}

fn greeting<'a>(message: &'a [u8], end_point: Option<&[u8]>) -> Result<Greeting<'a>> {
    let mut body = Body(message);
    let (mechanism, length) = (body.text()?, body.int32()?);
    let text = check_text(body.0).ok().filter(|text| text.len() == length as usize).ok_or_else(malformed)?;
    let (flag, bare) = text.split_once(",,").ok_or_else(malformed)?;
    let bound_to = match (mechanism, flag, end_point) {
        (BOUND, "p=tls-server-end-point", Some(end_point)) => end_point,
        // A client that could bind says so, and then it should have seen the offer.
        (PLAIN, "n", _) | (PLAIN, "y", None) => &[],
        _ => return Err(violation("the client's choice of SASL mechanism and channel binding is not valid")),
    };
    let nonce = bare.strip_prefix("n=").and_then(|rest| rest.split(',').nth(1)?.strip_prefix("r="));
    Ok(Greeting { binding: [flag.as_bytes(), b",,", bound_to].concat(), bare, nonce: nonce.ok_or_else(malformed)? })
}

pub(crate) async fn authenticate(client: &mut Client, user: &str, verifier: &Verifier) -> Result<()> {
    let end_point = client.cipher.as_ref().and_then(|cipher| cipher.end_point.clone());
    let mechanisms = end_point.iter().map(|_| BOUND).chain([PLAIN]).map(String::from).collect();
    let first = response(client, Authentication::SASL(mechanisms)).await?;
    let Greeting { binding, bare, nonce } = greeting(&first, end_point.as_deref())?;
    let nonce = format!("r={nonce}{}", BASE64.encode(random::<18>()?));
    let challenge = format!("{nonce},s={},i={}", BASE64.encode(&verifier.salt), verifier.iterations);
    let last = response(client, Authentication::SASLContinue(challenge.clone().into())).await?;
    let (answer, proof) = check_text(&last).ok().and_then(|text| text.rsplit_once(",p=")).ok_or_else(malformed)?;
    let proof = BASE64.decode(proof).ok().and_then(|proof| proof.try_into().ok()).ok_or_else(malformed)?;
    if !answer.split(',').take(2).eq([format!("c={}", BASE64.encode(binding)), nonce]) {
        return Err(violation("the SCRAM channel binding or nonce does not match"));
    }
    let signature = verifier.check(&format!("{bare},{challenge},{answer}"), proof);
    let signature =
        signature.ok_or_else(|| error!(INVALID_PASSWORD, "password authentication failed for user \"{user}\""))?;
    client.encode(&Authentication::SASLFinal(format!("v={}", BASE64.encode(signature)).into()));
    Ok(())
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
