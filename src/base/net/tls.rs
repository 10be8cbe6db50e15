//! Which certificate authorities are trusted.

use std::sync::{Arc, Once};
use std::time::{Duration, Instant};

use base64::prelude::{BASE64_STANDARD, Engine};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, RootCertStore};

use crate::base::sync::Locked;

/// How long the system's roots stand if only some could be read.
const READ_AGAIN: Duration = Duration::from_secs(10);

/// The system's roots, and `extra`.
pub(super) struct Trust {
    pub extra: Vec<CertificateDer<'static>>,
    /// Reading the system's roots takes time and memory that a plain-HTTP set-up need not spend.
    loaded: Locked<Option<Loaded>>,
}

struct Loaded {
    config: ClientConfig,
    /// `None` once all of the system's roots have been read.
    until: Option<Instant>,
}

impl Trust {
    pub fn new(extra: Vec<CertificateDer<'static>>) -> Self {
        Self { extra, loaded: Locked::new(None) }
    }

    /// Its copies share their roots, and the sessions that they can resume.
    pub fn config(&self) -> ClientConfig {
        let mut loaded = self.loaded.lock();
        loaded.take_if(|loaded| loaded.until.is_some_and(|until| until <= Instant::now()));
        loaded.get_or_insert_with(|| self.load()).config.clone()
    }

    fn load(&self) -> Loaded {
        let system = rustls_native_certs::load_native_certs();
        // The process may only have been out of descriptors just now.
        let until = if system.certs.is_empty() {
            Some(Instant::now())
        } else {
            system.errors.first().map(|_| Instant::now() + READ_AGAIN)
        };
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(system.certs);
        roots.add_parsable_certificates(self.extra.iter().cloned());
        if roots.is_empty() {
            static WARNING: Once = Once::new();
            WARNING.call_once(|| {
                tracing::warn!("this system has no CA certificates: install them, or set server.ca_file")
            });
        }
        Loaded { config: config_trusting(roots), until }
    }

    /// All of the roots, for a library that takes only a bundle. `None` if the system's are all.
    pub fn bundle(&self) -> Option<String> {
        if self.extra.is_empty() {
            return None;
        }
        let system = rustls_native_certs::load_native_certs().certs;
        let usable = system.iter().filter(|&root| RootCertStore::empty().add(root.clone()).is_ok());
        let pem = |root| {
            format!("-----BEGIN CERTIFICATE-----\n{}\n-----END CERTIFICATE-----\n", BASE64_STANDARD.encode(root))
        };
        Some(usable.chain(&self.extra).map(pem).collect())
    }
}

pub(super) fn config_trusting(roots: RootCertStore) -> ClientConfig {
    let builder = ClientConfig::builder_with_provider(Arc::new(rustls::crypto::aws_lc_rs::default_provider()));
    let builder = builder.with_safe_default_protocol_versions().expect("the default provider has the default versions");
    builder.with_root_certificates(roots).with_no_client_auth()
}

/// The certificates of a PEM bundle. `None` if it has none, or one that cannot be a root.
pub fn parse_roots(pem: &[u8]) -> Option<Vec<CertificateDer<'static>>> {
    let roots: Vec<_> = CertificateDer::pem_slice_iter(pem).collect::<Result<_, _>>().ok()?;
    let (usable, unusable) = RootCertStore::empty().add_parsable_certificates(roots.iter().cloned());
    (usable > 0 && unusable == 0).then_some(roots)
}
