//! The server's side of the exchange.

use base64::Engine;
use cottle_types::{Result, check_text, error};
use pgwire::messages::Message;
use pgwire::messages::startup::{Authentication, SASLInitialResponse, SASLResponse};

use super::{BASE64, BOUND, PLAIN, Verifier, malformed, random};
use crate::Client;
use crate::frontend::{Body, HEADER, SMALL_MESSAGE, decode_exactly, violation};

/// Sends a request, and waits for the client's answer.
async fn response<M: Message>(client: &mut Client, request: Authentication) -> Result<M> {
    client.encode(&request);
    client.send().await?;
    client.receive_at_least(HEADER).await?;
    let size = 1 + Body(&client.input[1..]).int32()? as u32 as usize;
    if Some(client.input[0]) != M::message_type() || !(HEADER..=SMALL_MESSAGE).contains(&size) {
        return Err(violation("expected a SASL response"));
    }
    client.receive_at_least(size).await?;
    decode_exactly(&client.input.split_to(size)).ok_or_else(malformed)
}

/// What the client's first message says.
struct Greeting<'a> {
    /// What its last message must repeat: the header, and the certificate's hash if the login is bound to that.
    binding: Vec<u8>,
    bare: &'a str,
    nonce: &'a str,
}

fn greeting<'a>(message: &'a SASLInitialResponse, end_point: Option<&[u8]>) -> Result<Greeting<'a>> {
    let text = message.data.as_deref().and_then(|data| check_text(data).ok()).ok_or_else(malformed)?;
    let (flag, bare) = text.split_once(",,").ok_or_else(malformed)?;
    let bound_to = match (message.auth_method.as_str(), flag, end_point) {
        (BOUND, "p=tls-server-end-point", Some(end_point)) => end_point,
        // A client that could bind says so, and then it should have seen the offer.
        (PLAIN, "n", _) | (PLAIN, "y", None) => &[],
        _ => return Err(violation("the client's choice of SASL mechanism and channel binding is not valid")),
    };
    let nonce = bare.strip_prefix("n=").and_then(|rest| rest.split(',').nth(1)?.strip_prefix("r="));
    Ok(Greeting { binding: [flag.as_bytes(), b",,", bound_to].concat(), bare, nonce: nonce.ok_or_else(malformed)? })
}

/// Has the client prove that it knows the password behind `verifier`.
pub(crate) async fn authenticate(client: &mut Client, user: &str, verifier: &Verifier) -> Result<()> {
    let end_point = client.cipher.as_ref().and_then(|cipher| cipher.end_point.clone());
    let mechanisms = end_point.iter().map(|_| BOUND).chain([PLAIN]).map(String::from).collect();
    let first = response(client, Authentication::SASL(mechanisms)).await?;
    let Greeting { binding, bare, nonce } = greeting(&first, end_point.as_deref())?;
    let nonce = format!("r={nonce}{}", BASE64.encode(random::<18>()?));
    let challenge = format!("{nonce},s={},i={}", BASE64.encode(&verifier.salt), verifier.iterations);
    let last: SASLResponse = response(client, Authentication::SASLContinue(challenge.clone().into())).await?;
    let (answer, proof) = check_text(&last.data).ok().and_then(|text| text.rsplit_once(",p=")).ok_or_else(malformed)?;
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
