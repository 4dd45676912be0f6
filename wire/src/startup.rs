//! The first packets of a connection: encryption requests, cancel requests and the start-up message.

use bytes::{Buf, BytesMut};
use cottle_types::{Error, Result, SqlState};
use pgwire::messages::cancel::CancelRequest;
use pgwire::messages::response::{GssEncResponse, SslResponse};
use pgwire::messages::startup::{
    Authentication, BackendKeyData, GssEncRequest, NegotiateProtocolVersion, SecretKey, SslRequest,
    Startup as StartupMessage,
};

use crate::frontend::{Body, SMALL_MESSAGE, decode, violation};
use crate::tls::{self, Cipher};
use crate::{Client, Identity, Peer};

/// A packet starts with its length, and a version or the code of a request.
const PACKET_HEADER: usize = 8;

const NEWEST_MINOR_VERSION: u16 = 2;

/// Names are cut to this many bytes, as identifiers are.
const NAME_LENGTH: usize = 63;

/// Who a client says that it is, and what it asks for.
#[derive(Default)]
pub struct Startup {
    pub user: String,
    pub database: String,
    /// Settings in the order to apply them: those inside `options`, then the packet's own.
    pub settings: Vec<(String, String)>,
    pub minor_version: u16,
    pub peer: Peer,
    pub encryption: Option<crate::Encryption>,
}

/// What a client must show to cancel a session's statement. Comparison takes constant time.
#[derive(Clone, Debug, Eq)]
pub struct CancelKey {
    pub process_id: i32,
    secret: Vec<u8>,
}

impl CancelKey {
    /// Keeps as much of `random` as the client's protocol version can carry.
    pub fn new(process_id: i32, random: [u8; 32], startup: &Startup) -> CancelKey {
        let length = if startup.minor_version >= 2 { random.len() } else { 4 };
        CancelKey { process_id, secret: random[..length].to_vec() }
    }
}

impl PartialEq for CancelKey {
    fn eq(&self, other: &CancelKey) -> bool {
        let difference = self.secret.iter().zip(&other.secret).fold(0, |bits, (a, b)| bits | (a ^ b));
        self.process_id == other.process_id && self.secret.len() == other.secret.len() && difference == 0
    }
}

/// What a new connection is for.
pub(crate) enum Opening {
    Startup(Startup),
    /// `None` if it holds no key that a session could have. A cancel request is never answered.
    Cancel(Option<CancelKey>),
}

/// What has arrived so far is the start of the handshake.
async fn shake_hands(client: &mut Client, identity: &Identity) -> Result<()> {
    client.cipher = Some(Cipher::new(identity, client.input.split())?);
    client.decrypt()?;
    loop {
        client.send().await?;
        if !client.cipher.as_ref().is_some_and(|cipher| cipher.is_handshaking()) {
            return Ok(());
        }
        client.receive().await?;
    }
}

/// Answers requests for encryption until the client says what it wants.
pub(crate) async fn read_opening(client: &mut Client, identity: Option<&Identity>) -> Result<Opening> {
    client.receive_at_least(1).await?;
    if let Some(identity) = identity.filter(|_| client.input[0] == tls::HANDSHAKE) {
        shake_hands(client, identity).await?;
        if !client.cipher.as_ref().is_some_and(|cipher| cipher.has_agreed_protocol()) {
            return Err(violation("a direct TLS connection must ask for the protocol \"postgresql\" by ALPN"));
        }
    }
    let mut has_refused_tls = false;
    let mut has_refused_gss = false;
    loop {
        client.receive_at_least(4).await?;
        let length = (&client.input[..]).get_u32() as usize;
        if !(PACKET_HEADER..=SMALL_MESSAGE).contains(&length) {
            return Err(violation("invalid length of startup packet"));
        }
        client.receive_at_least(length).await?;
        let packet = client.input.split_to(length);
        let asks_for_tls = SslRequest::is_ssl_request_packet(&packet);
        if CancelRequest::is_cancel_request_packet(&packet) {
            let key = |request: CancelRequest| CancelKey {
                process_id: request.pid,
                secret: request.secret_key.to_bytes().into(),
            };
            return Ok(Opening::Cancel(decode(packet).map(key)));
        } else if asks_for_tls && let Some(identity) = identity.filter(|_| client.cipher.is_none()) {
            // Anyone on the way could have added these bytes.
            if !client.input.is_empty() {
                return Err(violation("received unencrypted data after SSL request"));
            }
            client.encode(&SslResponse::Accept);
            client.send().await?;
            shake_hands(client, identity).await?;
        } else if asks_for_tls && !std::mem::replace(&mut has_refused_tls, true) {
            client.encode(&SslResponse::Refuse);
            client.send().await?;
        } else if GssEncRequest::is_gss_enc_request_packet(&packet) && !std::mem::replace(&mut has_refused_gss, true) {
            client.encode(&GssEncResponse::Refuse);
            client.send().await?;
        } else {
            return read_startup(packet, client).map(Opening::Startup);
        }
    }
}

/// Checks what `pgwire` lets pass: it replaces bad UTF-8, and stops quietly where a string has no end. Gives the
/// parameters' names, whose order it does not keep.
fn check_startup(packet: &[u8]) -> Result<Vec<String>> {
    let mut version = &packet[4..PACKET_HEADER];
    let (major, minor) = (version.get_u16(), version.get_u16());
    if major != StartupMessage::PG_PROTOCOL_LATEST {
        let message = format!("unsupported frontend protocol {major}.{minor}: server supports 3.0 to 3.2");
        return Err(Error::new(SqlState::FEATURE_NOT_SUPPORTED, message));
    }
    let mut body = Body(&packet[PACKET_HEADER..]);
    let mut names = Vec::new();
    while let name = body.text()?
        && !name.is_empty()
    {
        body.text()?;
        names.push(name.to_owned());
    }
    body.end().map(|()| names)
}

fn read_startup(packet: BytesMut, client: &mut Client) -> Result<Startup> {
    let names = check_startup(&packet)?;
    let message: StartupMessage = decode(packet).ok_or_else(|| violation("invalid startup packet"))?;
    let asked_version = message.protocol_number_minor;
    let (mut user, mut database) = ("", "");
    let (mut settings, mut own_settings, mut unknown_extensions) = (Vec::new(), Vec::new(), Vec::new());
    for (name, value) in names.iter().filter_map(|name| message.parameters.get_key_value(name)) {
        let (name, value) = (name.as_str(), value.as_str());
        match name {
            "user" => user = value,
            "database" => database = value,
            "options" => settings = parse_options(value)?,
            "replication" if ["false", "off", "no", "0"].contains(&value) => {}
            "replication" => return Err(Error::unsupported("a replication connection")),
            _ if name.starts_with("_pq_.") => unknown_extensions.push(name.to_owned()),
            _ => own_settings.push((name.to_owned(), value.to_owned())),
        }
    }
    settings.append(&mut own_settings);
    let minor_version = asked_version.min(NEWEST_MINOR_VERSION);
    if minor_version != asked_version || !unknown_extensions.is_empty() {
        client.encode(&NegotiateProtocolVersion::new(3 << 16 | i32::from(minor_version), unknown_extensions));
    }
    if user.is_empty() {
        let message = "no user name specified in startup packet";
        return Err(Error::new(SqlState::INVALID_AUTHORIZATION_SPECIFICATION, message));
    }
    let cut = |name: &str| name[..name.floor_char_boundary(NAME_LENGTH)].to_owned();
    let database = cut(if database.is_empty() { user } else { database });
    Ok(Startup {
        user: cut(user),
        database,
        settings,
        minor_version,
        peer: client.peer(),
        encryption: client.cipher.as_ref().and_then(|cipher| cipher.agreed()),
    })
}

/// Reads `-c name=value` and `--name=value` switches, in which a backslash protects a space.
fn parse_options(options: &str) -> Result<Vec<(String, String)>> {
    let mut words = vec![String::new()];
    let mut characters = options.chars();
    while let Some(character) = characters.next() {
        let word = words.last_mut().expect("there is always a current word");
        match character {
            '\\' => word.extend(characters.next()),
            _ if character.is_ascii_whitespace() => words.push(String::new()),
            _ => word.push(character),
        }
    }
    let mut words = words.iter().filter(|word| !word.is_empty());
    let mut settings = Vec::new();
    while let Some(word) = words.next() {
        let assignment = match word.as_str() {
            "-c" => words.next().map(String::as_str),
            _ => word.strip_prefix("-c").or(word.strip_prefix("--")),
        };
        let Some((name, value)) = assignment.and_then(|assignment| assignment.split_once('=')) else {
            return Err(Error::new(SqlState::SYNTAX_ERROR, format!("invalid startup option: {word}"))
                .with_hint("Write each setting as -c name=value."));
        };
        settings.push((name.replace('-', "_"), value.to_owned()));
    }
    Ok(settings)
}

impl Client {
    pub(crate) fn authenticated(&mut self) {
        self.encode(&Authentication::Ok);
    }

    pub(crate) fn backend_key(&mut self, key: CancelKey) {
        let secret = match key.secret[..].try_into() {
            Ok(short) => SecretKey::I32(i32::from_be_bytes(short)),
            Err(_) => SecretKey::Bytes(key.secret.into()),
        };
        self.encode(&BackendKeyData::new(key.process_id, secret));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn options_hold_settings_in_every_spelling() {
        let settings = parse_options(r" -c a=1  -cb=x\ y --work-mem=4MB").unwrap();
        let expected = [("a", "1"), ("b", "x y"), ("work_mem", "4MB")];
        assert_eq!(settings, expected.map(|(name, value)| (name.to_owned(), value.to_owned())));
        assert!(parse_options("-c").is_err() && parse_options("-x a=1").is_err() && parse_options("-c a").is_err());
    }
}
