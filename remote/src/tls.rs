//! HTTPS that trusts the certificates in the `CA_FILE` option of `ATTACH`.
//!
//! The usual self-signed certificate, as `openssl req -x509` makes it, is marked as a certificate authority and names
//! its host only in its subject. The Web PKI's rules reject both of those traits, and `ureq` cannot be given other
//! rules. So this module gives `ureq` a connector with a custom verifier, which relaxes those two rules only for a
//! certificate that is itself listed in the file.

use ballparkdb_catalog::{Result, error};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{WebPkiServerVerifier, verify_server_name};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{
    CertificateError, ClientConfig, ClientConnection, DigitallySignedStruct, RootCertStore,
    SignatureScheme, StreamOwned,
};
use std::fmt;
use std::io::{self, Read, Write};
use std::sync::Arc;
use ureq::unversioned::transport::{
    Buffers, ConnectionDetails, Connector, Either, LazyBuffers, NextTimeout, Transport,
    TransportAdapter,
};

/// The DER of the object identifier 2.5.4.3, which labels a subject's common name.
const COMMON_NAME: [u8; 5] = [0x06, 0x03, 0x55, 0x04, 0x03];

const OLD_VERSION: &str = "the server's certificate is of X.509 version 1, and version 3 is needed; \
                           make a new one with `openssl req -x509`";

/// The ciphers come from `ring`. It has no post-quantum key exchange, for which `rustls` deprecates it, but
/// the alternative, `aws-lc`, adds minutes to every clean build.
#[allow(deprecated)]
pub fn crypto_provider() -> Arc<CryptoProvider> {
    rustls::crypto::ring::default_provider().into()
}

/// Trusts a certificate that one of the `listed` certificates has signed, or that is self-signed and is itself listed.
#[derive(Debug)]
struct Verifier {
    web: Arc<WebPkiServerVerifier>,
    listed: Vec<CertificateDer<'static>>,
}

impl Verifier {
    fn new(listed: Vec<CertificateDer<'static>>) -> Result<Self> {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(listed.iter().cloned());
        let web = WebPkiServerVerifier::builder_with_provider(roots.into(), crypto_provider())
            .build()
            .map_err(|_| {
                error!(
                    File,
                    "the CA_FILE holds no PEM certificate; name a file with a BEGIN CERTIFICATE block"
                )
            })?;
        Ok(Self { web, listed })
    }
}

fn cause_of(error: &rustls::Error) -> Option<&webpki::Error> {
    let rustls::Error::InvalidCertificate(CertificateError::Other(cause)) = error else {
        return None;
    };
    cause.0.downcast_ref()
}

fn has_no_alternative_names(error: &rustls::Error) -> bool {
    matches!(
        error,
        rustls::Error::InvalidCertificate(CertificateError::NotValidForNameContext { presented, .. })
            if presented.is_empty()
    )
}

/// Whether the certificate's subject has `host` as its common name.
fn has_common_name(certificate: &CertificateDer, host: &ServerName) -> bool {
    let Ok(parsed) = webpki::EndEntityCert::try_from(certificate) else { return false };
    let subject = parsed.subject();
    (0..subject.len()).any(|at| match subject[at..].strip_prefix(&COMMON_NAME) {
        Some([_string_type, length, rest @ ..]) => rest
            .get(..usize::from(*length))
            .is_some_and(|name| name.eq_ignore_ascii_case(host.to_str().as_bytes())),
        _ => false,
    })
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        shown: &CertificateDer,
        intermediates: &[CertificateDer],
        host: &ServerName,
        ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        let verified = self.web.verify_server_cert(shown, intermediates, host, ocsp_response, now);
        let cause = verified.as_ref().err().and_then(cause_of);
        if matches!(cause, Some(webpki::Error::UnsupportedCertVersion)) {
            return Err(rustls::Error::General(OLD_VERSION.into()));
        }
        // `webpki` checks the dates before the authority flag, so an expired certificate gives another error and is
        // still rejected.
        let is_only_marked_as_authority = matches!(cause, Some(webpki::Error::CaUsedAsEndEntity));
        if !self.listed.iter().any(|one| one[..] == shown[..]) {
            return verified;
        }
        let named = match verified {
            Err(_) if is_only_marked_as_authority => {
                verify_server_name(&ParsedCertificate::try_from(shown)?, host)
            }
            other => other.map(drop),
        };
        match named {
            Err(error) if !(has_no_alternative_names(&error) && has_common_name(shown, host)) => {
                Err(error)
            }
            _ => Ok(ServerCertVerified::assertion()),
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.web.verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.web.verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.web.supported_verify_schemes()
    }
}

#[derive(Debug)]
pub struct TlsConnector(Arc<ClientConfig>);

impl TlsConnector {
    pub fn trusting(pem: &[u8]) -> Result<Self> {
        let verifier = Verifier::new(CertificateDer::pem_slice_iter(pem).flatten().collect())?;
        let config = ClientConfig::builder_with_provider(crypto_provider())
            .with_safe_default_protocol_versions()
            .expect("the default provider has the default versions")
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier))
            .with_no_client_auth();
        Ok(Self(config.into()))
    }
}

impl<Plain: Transport> Connector<Plain> for TlsConnector {
    type Out = Either<Plain, TlsTransport>;

    fn connect(
        &self,
        details: &ConnectionDetails,
        plain: Option<Plain>,
    ) -> Result<Option<Self::Out>, ureq::Error> {
        let plain = match plain {
            Some(plain) if details.needs_tls() => plain,
            other => return Ok(other.map(Either::A)),
        };
        let host = details.uri.host().unwrap_or_default().trim_matches(['[', ']']);
        let host = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
        let session = ClientConnection::new(Arc::clone(&self.0), host).map_err(io::Error::other)?;
        let socket = TransportAdapter::new(plain.boxed(), Arc::clone(&details.current_time));
        let mut stream = StreamOwned::new(session, socket);
        stream.sock.set_timeout(details.timeout);
        stream.conn.complete_io(&mut stream.sock)?;
        let config = details.config;
        let buffers = LazyBuffers::new(config.input_buffer_size(), config.output_buffer_size());
        Ok(Some(Either::B(TlsTransport { stream, buffers })))
    }
}

pub struct TlsTransport {
    stream: StreamOwned<ClientConnection, TransportAdapter>,
    buffers: LazyBuffers,
}

impl Transport for TlsTransport {
    fn buffers(&mut self) -> &mut dyn Buffers {
        &mut self.buffers
    }

    fn transmit_output(&mut self, bytes: usize, timeout: NextTimeout) -> Result<(), ureq::Error> {
        self.stream.sock.set_timeout(timeout);
        Ok(self.stream.write_all(&self.buffers.output()[..bytes])?)
    }

    fn await_input(&mut self, timeout: NextTimeout) -> Result<bool, ureq::Error> {
        self.stream.sock.set_timeout(timeout);
        let bytes = self.stream.read(self.buffers.input_append_buf())?;
        self.buffers.input_appended(bytes);
        Ok(bytes > 0)
    }

    fn is_open(&mut self) -> bool {
        self.stream.sock.get_mut().is_open()
    }

    fn is_tls(&self) -> bool {
        true
    }
}

impl fmt::Debug for TlsTransport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TlsTransport").finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::time::Duration;

    /// Three certificates, all self-signed for `/CN=localhost` and valid for a year. The second also lists the name
    /// `db.example`, and the third is of X.509 version 1.
    const CERTIFICATES: &[u8] = include_bytes!("self_signed.pem");
    const DAY_AFTER_SIGNING: Duration = Duration::from_secs(1798414400);

    #[test]
    fn a_self_signed_certificate_must_be_listed_current_and_for_the_host() {
        let all: Vec<_> = CertificateDer::pem_slice_iter(CERTIFICATES).flatten().collect();
        let accepts = |listed: usize, shown: usize, host: &str, years: u32| {
            let now = DAY_AFTER_SIGNING + years * Duration::from_hours(366 * 24);
            let verifier = Verifier::new(vec![all[listed].clone()]).unwrap();
            let host = host.try_into().unwrap();
            verifier
                .verify_server_cert(&all[shown], &[], &host, &[], UnixTime::since_unix_epoch(now))
                .is_ok()
        };
        assert!(accepts(0, 0, "localhost", 0) && accepts(1, 1, "db.example", 0));
        assert!(!accepts(0, 0, "local", 0) && !accepts(1, 1, "localhost", 0));
        assert!(!accepts(1, 0, "localhost", 0));
        assert!(!accepts(0, 0, "localhost", 1));
    }

    #[test]
    fn a_certificate_of_version_1_is_refused_with_the_remedy() {
        let old = CertificateDer::pem_slice_iter(CERTIFICATES).flatten().last().unwrap();
        let verifier = Verifier::new(vec![old.clone()]).unwrap();
        let host = "localhost".try_into().unwrap();
        let now = UnixTime::since_unix_epoch(DAY_AFTER_SIGNING);
        let error = verifier.verify_server_cert(&old, &[], &host, &[], now).unwrap_err();
        assert!(error.to_string().contains("openssl req -x509"), "{error}");
    }
}
