//! Turns the `tls-*` settings into rustls configurations, for clients of `tls-port` and for the link to a
//! primary. Each call reads the files anew.

mod trust;
mod values;

pub use values::ClientCertificates;
pub(super) use values::{FilePath, Protocols, TlsFile};

use super::Config;
use rustls::crypto::{CryptoProvider, ring};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, ServerConfig};
use std::path::Path;
use std::sync::Arc;
use trust::Trust;

#[expect(deprecated, reason = "ring has no post-quantum key exchange, but the alternative is a large C build")]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(ring::default_provider())
}

/// For accepting connections.
pub fn server(config: &Config) -> Result<Arc<ServerConfig>, String> {
    let provider = provider();
    let identity = identity(config, &provider, &config.tls_cert_file, &config.tls_key_file)?;
    let identity = identity.ok_or("TLS needs tls-cert-file and tls-key-file")?;
    let builder = ServerConfig::builder_with_provider(provider.clone());
    let builder =
        builder.with_protocol_versions(&config.tls_protocols.versions()).map_err(|error| error.to_string())?;
    let builder = match config.tls_auth_clients {
        ClientCertificates::Ignored => builder.with_no_client_auth(),
        _ => builder.with_client_cert_verifier(Trust::load(config, provider, "tls-auth-clients")?),
    };
    let mut server = builder.with_cert_resolver(identity);
    server.ignore_client_order = config.tls_prefer_server_ciphers;
    Ok(Arc::new(server))
}

/// For connecting to a primary. As in Redis, its certificate must come from a trusted CA but need not name
/// its host, which after a failover is a bare address.
pub fn client(config: &Config) -> Result<Arc<ClientConfig>, String> {
    let provider = provider();
    let identity = match identity(config, &provider, &config.tls_client_cert_file, &config.tls_client_key_file)? {
        None => identity(config, &provider, &config.tls_cert_file, &config.tls_key_file)?,
        own => own,
    };
    let builder = ClientConfig::builder_with_provider(provider.clone());
    let builder =
        builder.with_protocol_versions(&config.tls_protocols.versions()).map_err(|error| error.to_string())?;
    let builder =
        builder.dangerous().with_custom_certificate_verifier(Trust::load(config, provider, "tls-replication")?);
    Ok(Arc::new(match identity {
        Some(identity) => builder.with_client_cert_resolver(identity),
        None => builder.with_no_client_auth(),
    }))
}

/// Whether a TLS setting has changed, or a file has been named again so that it is reloaded.
pub fn differs(old: &Config, new: &Config) -> bool {
    fn settings(config: &Config) -> impl PartialEq {
        let own =
            [&config.tls_cert_file, &config.tls_key_file, &config.tls_client_cert_file, &config.tls_client_key_file];
        let choices = (config.tls_auth_clients, config.tls_protocols, config.tls_prefer_server_ciphers);
        (own, &config.tls_ca_cert_file, &config.tls_ca_cert_dir, choices, config.tls_replication)
    }
    settings(old) != settings(new)
}

fn identity(
    config: &Config,
    provider: &CryptoProvider,
    certificate: &TlsFile,
    key: &TlsFile,
) -> Result<Option<Arc<SingleCertAndKey>>, String> {
    let (certificate, key) = match (certificate.path(config), key.path(config)) {
        (Some(certificate), Some(key)) => (certificate, key),
        (Some(lone), None) | (None, Some(lone)) => {
            return Err(format!("{} is given without the certificate or key that goes with it", lone.display()));
        }
        (None, None) => return Ok(None),
    };
    let chain = certificates(&certificate)?;
    // The parser's own error could quote a line of the key.
    let secret = PrivateKeyDer::from_pem_slice(&read(&key)?)
        .map_err(|_| format!("{} holds no unencrypted private key in PEM form", key.display()))?;
    let (certificate, key) = (certificate.display(), key.display());
    let pair = CertifiedKey::from_der(chain, secret, provider).map_err(|error| match error {
        rustls::Error::InconsistentKeys(_) => format!("{key} is not the key of {certificate}"),
        rustls::Error::InvalidCertificate(why) => format!("{certificate} is not a valid X.509 v3 certificate: {why}"),
        _ => format!("{key} is not an RSA key of at least 2048 bits, nor a P-256, P-384 or Ed25519 key"),
    })?;
    Ok(Some(Arc::new(pair.into())))
}

fn read(path: &Path) -> Result<Vec<u8>, String> {
    super::words::read_file(path).map_err(|error| format!("cannot read {} as PEM text: {error}", path.display()))
}

/// At least one.
fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    let all = CertificateDer::pem_slice_iter(&read(path)?).collect::<Result<Vec<_>, _>>();
    all.ok().filter(|all| !all.is_empty()).ok_or_else(|| format!("{} holds no certificate in PEM form", path.display()))
}
