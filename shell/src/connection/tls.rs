//! The client's side of TLS. As in libpq, the certificate is checked only when there is a root to check it against.

use std::net::TcpStream;
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{self, WebPkiSupportedAlgorithms};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{
    CertificateError, ClientConfig, ClientConnection, DigitallySignedStruct, RootCertStore, SignatureScheme,
    StreamOwned,
};

use super::error::{Error, Result};
use super::target::{SslMode, Target};

/// Shakes hands on a socket whose server has agreed to TLS.
pub(super) fn wrap(mut socket: TcpStream, target: &Target) -> Result<StreamOwned<ClientConnection, TcpStream>> {
    #[expect(deprecated, reason = "ring lacks post-quantum key exchange, but builds with a C compiler alone")]
    let provider = Arc::new(crypto::ring::default_provider());
    let config = ClientConfig::builder_with_provider(provider.clone()).with_safe_default_protocol_versions();
    let verifier = Verifier {
        algorithms: provider.signature_verification_algorithms,
        roots: roots(target)?,
        checks_name: target.ssl_mode == SslMode::VerifyFull,
    };
    let config = config.map_err(Error::connection)?.dangerous().with_custom_certificate_verifier(Arc::new(verifier));
    let name = ServerName::try_from(target.host.clone()).map_err(Error::connection)?;
    let mut session = ClientConnection::new(Arc::new(config.with_no_client_auth()), name).map_err(Error::connection)?;
    session.complete_io(&mut socket).map_err(Error::connection)?;
    Ok(StreamOwned::new(session, socket))
}

/// The certificates to check the server's against, if there are any.
fn roots(target: &Target) -> Result<Option<Vec<CertificateDer<'static>>>> {
    let usual = || Some(std::env::home_dir()?.join(".postgresql/root.crt")).filter(|path| path.exists());
    match target.root_certificate.clone().or_else(usual) {
        Some(path) => CertificateDer::pem_file_iter(&path)
            .and_then(Iterator::collect)
            .map(Some)
            .map_err(|error| Error::connection(format!("{}: {error}", path.display()))),
        None if target.ssl_mode >= SslMode::VerifyCa => {
            Err(Error::connection("verifying the server needs sslrootcert, PGSSLROOTCERT or ~/.postgresql/root.crt"))
        }
        None => Ok(None),
    }
}

#[derive(Debug)]
struct Verifier {
    algorithms: WebPkiSupportedAlgorithms,
    roots: Option<Vec<CertificateDer<'static>>>,
    checks_name: bool,
}

type Verdict<T> = std::result::Result<T, rustls::Error>;

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _: &[u8],
        now: UnixTime,
    ) -> Verdict<ServerCertVerified> {
        let Some(roots) = &self.roots else { return Ok(ServerCertVerified::assertion()) };
        let (parsed, mut store) = (ParsedCertificate::try_from(certificate)?, RootCertStore::empty());
        store.add_parsable_certificates(roots.iter().cloned());
        match verify_server_cert_signed_by_trust_anchor(&parsed, &store, intermediates, now, self.algorithms.all) {
            // OpenSSL marks a self-signed certificate as an authority's, and it is then given as its own root. That
            // is objected to only after its dates have been checked.
            Err(rustls::Error::InvalidCertificate(CertificateError::Other(cause)))
                if roots.contains(certificate) && format!("{cause:?}").contains("CaUsedAsEndEntity") => {}
            verdict => verdict?,
        }
        if self.checks_name {
            verify_server_name(&parsed, name)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Verdict<HandshakeSignatureValid> {
        crypto::verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Verdict<HandshakeSignatureValid> {
        crypto::verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
