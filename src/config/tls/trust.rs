//! Which peers' certificates are trusted: those that lead to a configured CA, and the CAs' own.
//!
//! The second kind is the one self-signed certificate that small installations give to every party. OpenSSL
//! accepts it, and rustls alone would not.

use super::{ClientCertificates, certificates};
use crate::config::Config;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::verify_server_cert_signed_by_trust_anchor;
use rustls::crypto::{CryptoProvider, WebPkiSupportedAlgorithms};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use rustls::{CertificateError, DigitallySignedStruct, DistinguishedName, Error, RootCertStore, SignatureScheme};
use std::sync::Arc;

#[derive(Debug)]
pub struct Trust {
    authorities: Vec<CertificateDer<'static>>,
    roots: Arc<RootCertStore>,
    clients: Arc<dyn ClientCertVerifier>,
    algorithms: WebPkiSupportedAlgorithms,
    is_mandatory: bool,
}

impl Trust {
    /// `wanted_by` is the setting that calls for CAs.
    pub fn load(config: &Config, provider: Arc<CryptoProvider>, wanted_by: &str) -> Result<Arc<Self>, String> {
        let mut authorities =
            config.tls_ca_cert_file.path(config).map_or(Ok(Vec::new()), |file| certificates(&file))?;
        if let Some(folder) = config.tls_ca_cert_dir.path(config) {
            let files = folder.read_dir().map_err(|error| format!("cannot read {}: {error}", folder.display()))?;
            // Such a directory holds other things too.
            let files = files.flatten().map(|file| file.path()).filter(|path| path.is_file());
            authorities.extend(files.flat_map(|path| certificates(&path)).flatten());
        }
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(authorities.iter().cloned());
        let (roots, algorithms) = (Arc::new(roots), provider.signature_verification_algorithms);
        let clients = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider).build().map_err(|_| {
            format!("unless {wanted_by} is no, tls-ca-cert-file or tls-ca-cert-dir must hold a CA certificate")
        })?;
        let is_mandatory = config.tls_auth_clients == ClientCertificates::Required;
        Ok(Arc::new(Self { authorities, roots, clients, algorithms, is_mandatory }))
    }

    /// Lets a CA's own certificate pass. Dates are checked before roles, and their errors are not `Other`.
    fn accept_despite(&self, certificate: &CertificateDer<'_>, error: Error) -> Result<(), Error> {
        match error {
            Error::InvalidCertificate(CertificateError::Other(_)) if self.authorities.contains(certificate) => Ok(()),
            error => Err(error),
        }
    }
}

/// The proof that the peer holds its certificate's key, which is the same for clients and servers.
macro_rules! check_signatures {
    ($($name:ident),*) => {
        $(fn $name(
            &self,
            message: &[u8],
            certificate: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            rustls::crypto::$name(message, certificate, signature, &self.algorithms)
        })*

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            self.algorithms.supported_schemes()
        }
    };
}

impl ClientCertVerifier for Trust {
    check_signatures!(verify_tls12_signature, verify_tls13_signature);

    fn client_auth_mandatory(&self) -> bool {
        self.is_mandatory
    }

    /// None: the names of a whole system directory would not fit a handshake message.
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        own: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.clients.verify_client_cert(own, chain, now).map(drop).or_else(|error| self.accept_despite(own, error))?;
        Ok(ClientCertVerified::assertion())
    }
}

impl ServerCertVerifier for Trust {
    check_signatures!(verify_tls12_signature, verify_tls13_signature);

    fn verify_server_cert(
        &self,
        own: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let parsed = ParsedCertificate::try_from(own)?;
        verify_server_cert_signed_by_trust_anchor(&parsed, &self.roots, chain, now, self.algorithms.all)
            .or_else(|error| self.accept_despite(own, error))?;
        Ok(ServerCertVerified::assertion())
    }
}
