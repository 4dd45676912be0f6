//! The client's side of the exchange, without channel binding. It does no I/O.

use base64::Engine;
use cottle_types::Result;

use super::{BASE64, Key, Keys, PLAIN, exclusive_or, hash, malformed, random, sign};
use crate::frontend::violation;

/// Says that the client cannot bind to the channel.
const HEADER: &str = "n,,";

/// A login that waits for the server's challenge.
pub struct ScramClient {
    nonce: String,
    /// The first message without its header.
    bare: String,
}

/// A login that waits for the server to show that it holds the password's verifier.
pub struct ScramProof {
    /// The client's last message.
    pub message: String,
    server_signature: Key,
}

impl ScramClient {
    /// The SASL mechanism to name with the first message.
    pub const MECHANISM: &str = PLAIN;

    /// Begins a login. The user's name is left out, since the server takes it from the start-up message.
    pub fn begin() -> Result<Self> {
        let nonce = BASE64.encode(random::<18>()?);
        Ok(Self { bare: format!("n=,r={nonce}"), nonce })
    }

    /// The client's first message.
    pub fn greeting(&self) -> String {
        format!("{HEADER}{}", self.bare)
    }

    /// Answers the server's first message.
    pub fn answer(self, challenge: &[u8], password: &str) -> Result<ScramProof> {
        let challenge = str::from_utf8(challenge).map_err(|_| malformed())?;
        let mut attributes = challenge.split(',');
        let mut next = |name: &str| attributes.next().and_then(|found| found.strip_prefix(name)).ok_or_else(malformed);
        let nonce = next("r=")?;
        let salt = BASE64.decode(next("s=")?).map_err(|_| malformed())?;
        let iterations = next("i=")?.parse().map_err(|_| malformed())?;
        if !nonce.starts_with(&self.nonce) {
            return Err(violation("the server's SCRAM nonce does not match"));
        }
        let keys = Keys::derive(password, &salt, iterations);
        let answer = format!("c={},r={nonce}", BASE64.encode(HEADER));
        let transcript = format!("{},{challenge},{answer}", self.bare);
        let proof = exclusive_or(keys.client, sign(&hash(&keys.client), transcript.as_bytes()));
        Ok(ScramProof {
            message: format!("{answer},p={}", BASE64.encode(proof)),
            server_signature: sign(&keys.server, transcript.as_bytes()),
        })
    }
}

impl ScramProof {
    /// Checks the server's last message. Only hashes are compared, so timing tells nothing of the signature.
    pub fn verify(self, outcome: &[u8]) -> Result<()> {
        let signature = outcome.split(|byte| *byte == b',').next().and_then(|first| first.strip_prefix(b"v="));
        let signature = signature.and_then(|text| BASE64.decode(text).ok()).ok_or_else(malformed)?;
        if hash(&signature) == hash(&self.server_signature) {
            Ok(())
        } else {
            Err(violation("the server's SCRAM signature is wrong"))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NONCE: &str = "rOprNGfwEbeRWgbNEkqO";

    fn answer(server_nonce: &str) -> Result<ScramProof> {
        let client = ScramClient { nonce: NONCE.into(), bare: format!("n=user,r={NONCE}") };
        client.answer(format!("r={server_nonce},s=W22ZaJ0SNY7soEsUEjb6gQ==,i=4096").as_bytes(), "pencil")
    }

    /// The figures of RFC 7677, section 3.
    #[test]
    fn the_standards_example_is_answered_and_an_impostor_is_not_believed() {
        let nonce = format!("{NONCE}%hvYDpWUa2RaTCAfuxFIlj)hNlF$k0");
        let proof = answer(&nonce).unwrap();
        assert_eq!(proof.message, format!("c=biws,r={nonce},p=dHzbZapWIk4jUhN+Ute9ytag9zjfMHgsqmmiz7AndVQ="));
        assert!(proof.verify(b"v=6rriTRBi23WpRR/wtup+mMhUZUn/dB5nLTJRsjl95G4=").is_ok());
        assert!(answer(&nonce).unwrap().verify(b"v=7rriTRBi23WpRR/wtup+mMhUZUn/dB5nLTJRsjl95G4=").is_err());
        assert!(answer("another").is_err());
    }
}
