//! TLS settings from PEM files, and trust in single certificates.

use std::fmt;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::{Arc, OnceLock};

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{WebPkiServerVerifier, verify_server_name};
use rustls::crypto::{self, CryptoProvider};
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{
    ClientConfig, ConfigBuilder, DigitallySignedStruct, DistinguishedName, Error, RootCertStore,
    ServerConfig, SignatureScheme, WantsVerifier,
};
use sha2::{Digest, Sha256};

use crate::parse_error::ParseError;

/// The first byte of a TLS handshake. No iSCSI login or HTTP request starts with it, so one port can
/// serve both.
pub const FIRST_BYTE: u8 = 0x16;
const MAX_PEM_FILE: u64 = 4 << 20;

/// Why TLS settings or a key cannot be made.
#[derive(Debug, thiserror::Error)]
pub enum TlsError {
    #[error(
        "cannot read a PEM certificate from {0}; is it there, and may the switch's user read it?"
    )]
    NoCertificate(PathBuf),
    #[error(
        "cannot read a PEM private key without a passphrase from {0}; name its file in `key`, \
         and let the switch's user read it"
    )]
    NoClientKey(PathBuf),
    #[error("cannot read a PEM private key from {path}: {source}")]
    NoKey { path: PathBuf, source: pem::Error },
    #[error("{path} does not fit the certificate: {source}")]
    KeyMismatch { path: PathBuf, source: Error },
    #[error("there is no certificate authority to trust, so name a PEM file")]
    NoAuthority,
    #[error(transparent)]
    Versions(Error),
    #[error("cannot make a trunk key: {0}")]
    KeyGeneration(#[from] rcgen::Error),
}

pub(super) fn provider() -> Arc<CryptoProvider> {
    crypto::aws_lc_rs::default_provider().into()
}

pub(super) fn client() -> Result<ConfigBuilder<ClientConfig, WantsVerifier>, TlsError> {
    ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .map_err(TlsError::Versions)
}

/// Empty if it cannot be read. Every failure then gives the same error, so that an API caller cannot
/// find out which files exist.
fn read_pem(path: &Path) -> Vec<u8> {
    let mut pem = Vec::new();
    if path.is_file() {
        let _ = std::fs::File::open(path)
            .and_then(|file| file.take(MAX_PEM_FILE).read_to_end(&mut pem));
    }
    pem
}

pub fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, TlsError> {
    let pem = read_pem(path);
    let found: Vec<_> = CertificateDer::pem_slice_iter(&pem).filter_map(Result::ok).collect();
    if found.is_empty() { Err(TlsError::NoCertificate(path.to_owned())) } else { Ok(found) }
}

/// Trusts the authorities in `ca`, or else the system's.
pub fn trusting(ca: Option<&Path>) -> Result<ClientConfig, TlsError> {
    let trusted =
        ca.map_or_else(|| Ok(rustls_native_certs::load_native_certs().certs), certificates)?;
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(trusted.iter().cloned());
    let by_authority = WebPkiServerVerifier::builder_with_provider(roots.into(), provider())
        .build()
        .map_err(|_| TlsError::NoAuthority)?;
    let verifier = Arc::new(Trusting { by_authority, trusted, provider: provider() });
    Ok(client()?.dangerous().with_custom_certificate_verifier(verifier).with_no_client_auth())
}

/// Makes a client show a certificate to a server that asks for one.
pub fn with_certificate(
    mut config: ClientConfig,
    chain: Vec<CertificateDer<'static>>,
    key: &Path,
) -> Result<ClientConfig, TlsError> {
    let secret = PrivateKeyDer::from_pem_slice(&read_pem(key))
        .map_err(|_| TlsError::NoClientKey(key.to_owned()))?;
    let certified = CertifiedKey::from_der(chain, secret, &provider())
        .map_err(|source| TlsError::KeyMismatch { path: key.to_owned(), source })?;
    config.client_auth_cert_resolver = Arc::new(SingleCertAndKey::from(certified));
    Ok(config)
}

/// The failure of TLS that is behind an error of a stream.
pub fn failure(error: &std::io::Error) -> Option<&Error> {
    error.get_ref()?.downcast_ref()
}

/// Trusts the holders of these certificates, under any name.
pub fn pinned(certificates: Vec<Fingerprint>) -> Result<ClientConfig, TlsError> {
    Ok(client()?
        .dangerous()
        .with_custom_certificate_verifier(Pinned::to(certificates))
        .with_no_client_auth())
}

pub fn serving(chain: Vec<CertificateDer<'static>>, key: &Path) -> Result<ServerConfig, TlsError> {
    let secret = PrivateKeyDer::from_pem_file(key)
        .map_err(|source| TlsError::NoKey { path: key.to_owned(), source })?;
    let builder =
        ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
    builder
        .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, secret))
        .map_err(|source| TlsError::KeyMismatch { path: key.to_owned(), source })
}

/// The SHA-256 of a certificate.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Fingerprint([u8; 32]);

impl Fingerprint {
    pub fn of(certificate: &[u8]) -> Self {
        Self(Sha256::digest(certificate).into())
    }
}

/// Also reads the form that OpenSSL prints, in capitals and with colons.
impl FromStr for Fingerprint {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let (digits, mut bytes) =
            (text.trim().to_lowercase().replace("sha256", "").replace(':', ""), [0; 32]);
        hex::decode_to_slice(digits, &mut bytes)
            .map_err(|_| ParseError::new("give sha256: and 64 hexadecimal digits"))?;
        Ok(Self(bytes))
    }
}

impl fmt::Display for Fingerprint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "sha256:{}", hex::encode(self.0))
    }
}

/// Trusts whoever proves to hold one of these certificates.
#[derive(Debug)]
pub(super) struct Pinned {
    trusted: Vec<Fingerprint>,
    /// The first that was shown and is not trusted.
    pub stranger: OnceLock<Fingerprint>,
    provider: Arc<CryptoProvider>,
}

impl Pinned {
    pub fn to(certificates: Vec<Fingerprint>) -> Arc<Self> {
        Arc::new(Self { trusted: certificates, stranger: OnceLock::new(), provider: provider() })
    }

    fn check(&self, shown: &[u8]) -> Result<(), Error> {
        let shown = Fingerprint::of(shown);
        if !self.trusted.contains(&shown) {
            self.stranger.get_or_init(|| shown);
            return Err(rustls::CertificateError::UnknownIssuer.into());
        }
        Ok(())
    }
}

/// What the verifiers have in common.
macro_rules! signature_checks {
    () => {
        signature_checks!(verify_tls12_signature verify_tls13_signature);

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            self.provider.signature_verification_algorithms.supported_schemes()
        }
    };
    ($($check:ident)*) => {$(
        fn $check(
            &self,
            message: &[u8],
            certificate: &CertificateDer<'_>,
            signed: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            crypto::$check(message, certificate, signed, &self.provider.signature_verification_algorithms)
        }
    )*};
}

impl ServerCertVerifier for Pinned {
    fn verify_server_cert(
        &self,
        shown: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.check(shown).map(|()| ServerCertVerified::assertion())
    }

    signature_checks!();
}

/// Also takes a trusted authority's own certificate, which is what `openssl req -x509` makes.
#[derive(Debug)]
struct Trusting {
    by_authority: Arc<WebPkiServerVerifier>,
    trusted: Vec<CertificateDer<'static>>,
    provider: Arc<CryptoProvider>,
}

impl ServerCertVerifier for Trusting {
    fn verify_server_cert(
        &self,
        shown: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        match self.by_authority.verify_server_cert(shown, chain, name, ocsp, now) {
            // This error comes after the check of the dates, so an expired certificate is still
            // refused.
            Err(Error::InvalidCertificate(rustls::CertificateError::Other(_)))
                if self.trusted.contains(shown) =>
            {
                verify_server_name(&shown.try_into()?, name)
                    .map(|()| ServerCertVerified::assertion())
            }
            outcome => outcome,
        }
    }

    signature_checks!();
}

impl ClientCertVerifier for Pinned {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        shown: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.check(shown).map(|()| ClientCertVerified::assertion())
    }

    signature_checks!();
}
