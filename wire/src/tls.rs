//! TLS, as a layer of bytes between the socket and the connection's buffers.

use std::io::{ErrorKind, Read, Write};
use std::path::Path;
use std::sync::Arc;

use bytes::BytesMut;
use cottle_types::{Result, error};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ServerConfig, ServerConnection};
use sha2::{Digest, Sha256, Sha384, Sha512};

use crate::frontend::violation;

/// The first byte of a client that starts with the handshake instead of asking for it.
pub(crate) const HANDSHAKE: u8 = 0x16;

/// The server's certificate and key.
pub struct Identity {
    config: Arc<ServerConfig>,
    /// The certificate's hash, which SCRAM can bind a login to (`tls-server-end-point`, RFC 5929).
    end_point: Option<Vec<u8>>,
}

impl Identity {
    /// Reads PEM files. The first holds the server's certificate and then any intermediate ones.
    pub fn load(certificate: &Path, key: &Path) -> Result<Self> {
        let unusable = |path: &Path, cause: &dyn std::fmt::Display| {
            error!(INVALID_PARAMETER_VALUE, "could not use \"{}\" for TLS: {cause}", path.display())
        };
        let chain =
            CertificateDer::pem_file_iter(certificate).and_then(Iterator::collect::<std::result::Result<Vec<_>, _>>);
        let chain = chain.map_err(|cause| unusable(certificate, &cause))?;
        let end_point = end_point(chain.first().ok_or_else(|| unusable(certificate, &"it holds no certificate"))?);
        let secret = PrivateKeyDer::from_pem_file(key).map_err(|cause| unusable(key, &cause))?;
        #[expect(deprecated, reason = "ring lacks post-quantum key exchange, but builds with a C compiler alone")]
        let provider = rustls::crypto::ring::default_provider();
        let mut config = ServerConfig::builder_with_provider(Arc::new(provider))
            .with_safe_default_protocol_versions()
            .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, secret))
            .map_err(|cause| unusable(key, &cause))?;
        config.alpn_protocols = vec![b"postgresql".to_vec()];
        config.send_tls13_tickets = 0;
        Ok(Self { config: Arc::new(config), end_point })
    }
}

/// The contents of the DER element that starts `bytes`, and what follows it.
fn element(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let ([_, first], rest) = bytes.split_first_chunk()?;
    if *first < 0x80 {
        return rest.split_at_checked((*first).into());
    }
    let (length, rest) = rest.split_at_checked(usize::from(first & 3))?;
    rest.split_at_checked(length.iter().fold(0, |sum, byte| sum << 8 | usize::from(*byte)))
}

/// Hashes the certificate with its signature's hash function, if that is one that the binding is defined for.
fn end_point(certificate: &CertificateDer<'_>) -> Option<Vec<u8>> {
    let (_, after_contents) = element(element(certificate)?.0)?;
    Some(match element(element(after_contents)?.0)?.0 {
        [0x2a, 0x86, 0x48, 0x86, 0xf7, 0x0d, 1, 1, 5 | 11] | [0x2a, 0x86, 0x48, 0xce, 0x3d, 4, 3, 2] => {
            Sha256::digest(certificate).to_vec()
        }
        [0x2a, 0x86, 0x48, 0x86, 0xf7, 0x0d, 1, 1, 12] | [0x2a, 0x86, 0x48, 0xce, 0x3d, 4, 3, 3] => {
            Sha384::digest(certificate).to_vec()
        }
        [0x2a, 0x86, 0x48, 0x86, 0xf7, 0x0d, 1, 1, 13] | [0x2a, 0x86, 0x48, 0xce, 0x3d, 4, 3, 4] => {
            Sha512::digest(certificate).to_vec()
        }
        _ => return None,
    })
}

/// What the two ends of a connection have agreed on.
#[derive(Clone, Copy, Debug)]
pub struct Encryption {
    pub version: &'static str,
    /// As the IANA names it, but for `TLS13` in place of `TLS` in that version's.
    pub suite: &'static str,
}

/// One connection's encryption. It does no I/O.
pub(crate) struct Cipher {
    connection: ServerConnection,
    pub end_point: Option<Vec<u8>>,
    /// Where the socket's bytes arrive.
    pub incoming: BytesMut,
}

impl Cipher {
    pub fn new(identity: &Identity, incoming: BytesMut) -> Result<Box<Self>> {
        let mut connection = ServerConnection::new(identity.config.clone()).map_err(failure)?;
        connection.set_buffer_limit(None);
        Ok(Box::new(Self { connection, end_point: identity.end_point.clone(), incoming }))
    }

    pub fn is_handshaking(&self) -> bool {
        self.connection.is_handshaking()
    }

    pub fn agreed(&self) -> Option<Encryption> {
        let is_old = self.connection.protocol_version()? == rustls::ProtocolVersion::TLSv1_2;
        let suite = self.connection.negotiated_cipher_suite()?.suite().as_str().unwrap_or_default();
        Some(Encryption { version: if is_old { "TLSv1.2" } else { "TLSv1.3" }, suite })
    }

    pub fn has_agreed_protocol(&self) -> bool {
        self.connection.alpn_protocol().is_some()
    }

    /// Takes all that has arrived, and appends what it says to `plain`.
    pub fn decrypt(&mut self, plain: &mut BytesMut) -> Result<()> {
        let mut rest = &self.incoming[..];
        while !rest.is_empty() && self.connection.read_tls(&mut rest).map_err(failure)? > 0 {
            let (start, state) = (plain.len(), self.connection.process_new_packets().map_err(failure)?);
            plain.resize(start + state.plaintext_bytes_to_read(), 0);
            match self.connection.reader().read_exact(&mut plain[start..]) {
                Err(error) if error.kind() != ErrorKind::WouldBlock => return Err(failure(error)),
                _ => {}
            }
        }
        self.incoming.clear();
        Ok(())
    }

    /// Replaces `bytes` by what is to be sent for them, after anything that the handshake has to say.
    pub fn encrypt(&mut self, bytes: &mut Vec<u8>) -> Result<()> {
        self.connection.writer().write_all(bytes).map_err(failure)?;
        bytes.clear();
        while self.connection.wants_write() {
            self.connection.write_tls(bytes).map_err(failure)?;
        }
        Ok(())
    }

    pub fn close(&mut self) {
        self.connection.send_close_notify();
    }
}

fn failure(cause: impl std::fmt::Display) -> cottle_types::Error {
    violation(format!("TLS error: {cause}"))
}
