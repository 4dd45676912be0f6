//! The first packets of a connection: encryption requests, cancel requests and the start-up message.

use bytes::Buf;
use cottle_types::{Error, Result, SqlState};
use pgwire::messages::startup::{Authentication, BackendKeyData, NegotiateProtocolVersion, SecretKey};

use crate::frontend::{Body, SMALL_MESSAGE, violation};
use crate::tls::{self, Cipher};
use crate::{Client, Identity, Peer};

const CANCEL_REQUEST: u32 = 1234 << 16 | 5678;
const SSL_REQUEST: u32 = 1234 << 16 | 5679;
const GSS_REQUEST: u32 = 1234 << 16 | 5680;
const NEWEST_MINOR_VERSION: u16 = 2;

/// Names are cut to this many bytes, as identifiers are.
const NAME_LENGTH: usize = 63;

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

pub(crate) enum Opening {
    Startup(Startup),
    Cancel(CancelKey),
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

pub(crate) async fn read_opening(client: &mut Client, identity: Option<&Identity>) -> Result<Opening> {
    client.receive_at_least(1).await?;
    if let Some(identity) = identity.filter(|_| client.input[0] == tls::HANDSHAKE) {
        shake_hands(client, identity).await?;
        if !client.cipher.as_ref().is_some_and(|cipher| cipher.has_agreed_protocol()) {
            return Err(violation("a direct TLS connection must ask for the protocol \"postgresql\" by ALPN"));
        }
    }
    let mut refused = Vec::new();
    loop {
        client.receive_at_least(4).await?;
        let length = (&client.input[..]).get_u32() as usize;
        if !(8..=SMALL_MESSAGE).contains(&length) {
            return Err(violation("invalid length of startup packet"));
        }
        client.receive_at_least(length).await?;
        let packet = client.input.split_to(length);
        let mut body = Body(&packet[4..]);
        match body.int32()? as u32 {
            CANCEL_REQUEST => {
                return Ok(Opening::Cancel(CancelKey { process_id: body.int32()?, secret: body.0.into() }));
            }
            SSL_REQUEST if let Some(identity) = identity.filter(|_| client.cipher.is_none()) => {
                // Anyone on the way could have added these bytes.
                if !client.input.is_empty() {
                    return Err(violation("received unencrypted data after SSL request"));
                }
                client.output.push(b'S');
                client.send().await?;
                shake_hands(client, identity).await?;
            }
            request @ (SSL_REQUEST | GSS_REQUEST) if !refused.contains(&request) => {
                refused.push(request);
                client.output.push(b'N');
                client.send().await?;
            }
            version if version >> 16 == 3 => return decode_startup(version as u16, body, client).map(Opening::Startup),
            version => {
                let (major, minor) = (version >> 16, version as u16);
                let message = format!("unsupported frontend protocol {major}.{minor}: server supports 3.0 to 3.2");
                return Err(Error::new(SqlState::FEATURE_NOT_SUPPORTED, message));
            }
        }
    }
}

fn decode_startup(asked_version: u16, mut body: Body<'_>, client: &mut Client) -> Result<Startup> {
    let (mut user, mut database) = ("", "");
    let (mut settings, mut own_settings, mut unknown_extensions) = (Vec::new(), Vec::new(), Vec::new());
    loop {
        let name = body.text()?;
        if name.is_empty() {
            break body.end()?;
        }
        let value = body.text()?;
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
