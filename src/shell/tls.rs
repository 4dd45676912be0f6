//! The client's side of TLS. As in libpq, the certificate is checked only when there is a root to check it against.

use std::net::TcpStream;
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{self, WebPkiSupportedAlgorithms};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{ClientConfig, ClientConnection, DigitallySignedStruct, RootCertStore, SignatureScheme, StreamOwned};

use super::failure::{Failure, Result};
use super::target::{SslMode, Target};

pub(super) fn wrap(mut socket: TcpStream, target: &Target) -> Result<StreamOwned<ClientConnection, TcpStream>> {
    #[expect(deprecated, reason = "ring lacks post-quantum key exchange, but builds with a C compiler alone")]
    let provider = Arc::new(crypto::ring::default_provider());
    let unchecked = Arc::new(AnyCertificate(provider.signature_verification_algorithms));
    let config = ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
    let config = config.map_err(Failure::connection)?;
    let config = match &target.root_certificate {
        Some(path) => {
            let unreadable = |error| Failure::connection(format!("{}: {error}", path.display()));
            let mut roots = RootCertStore::empty();
            for certificate in CertificateDer::pem_file_iter(path).map_err(unreadable)? {
                roots.add(certificate.map_err(unreadable)?).map_err(Failure::connection)?;
            }
            config.with_root_certificates(roots)
        }
        None if target.ssl_mode == SslMode::VerifyFull => {
            return Err(Failure::connection("verifying the server needs sslrootcert or PGSSLROOTCERT"));
        }
        None => config.dangerous().with_custom_certificate_verifier(unchecked),
    };
    let name = ServerName::try_from(target.host.clone()).map_err(Failure::connection)?;
    let mut session =
        ClientConnection::new(Arc::new(config.with_no_client_auth()), name).map_err(Failure::connection)?;
    session.complete_io(&mut socket).map_err(Failure::connection)?;
    Ok(StreamOwned::new(session, socket))
}

#[derive(Debug)]
struct AnyCertificate(WebPkiSupportedAlgorithms);

type Verdict<T> = std::result::Result<T, rustls::Error>;

impl ServerCertVerifier for AnyCertificate {
    fn verify_server_cert(
        &self,
        _: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Verdict<ServerCertVerified> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Verdict<HandshakeSignatureValid> {
        crypto::verify_tls12_signature(message, certificate, signature, &self.0)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Verdict<HandshakeSignatureValid> {
        crypto::verify_tls13_signature(message, certificate, signature, &self.0)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.0.supported_schemes()
    }
}
