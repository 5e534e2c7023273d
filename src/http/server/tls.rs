//! The server's certificate: the operator's, read again when renewed, or one made on first start.

use std::{
    fs,
    net::IpAddr,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    sync::Arc,
};

use anyhow::{Context, Result, ensure};
use jiff::{ToSpan, civil::Date};
use parking_lot::Mutex;
use rustls::{
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    server::{ClientHello, ResolvesServerCert},
    sign::CertifiedKey,
};
use serde::{Deserialize, Serialize};

use crate::{
    app::App,
    system::{self, clock::utc_date},
};

/// Apple's systems refuse a certificate that lasts more than 825 days.
const OWN_CERTIFICATE_DAYS: i32 = 820;
const RENEW_WITHIN_DAYS: i32 = 30;

/// Makes the TLS configuration. If the server made the certificate itself, its path is returned
/// too, since clients must be told to trust it.
pub fn server_config(
    app: &App,
    listening_on: IpAddr,
) -> Result<(rustls::ServerConfig, Option<PathBuf>)> {
    let config = &app.config;
    let is_own = config.tls_certificate.as_os_str().is_empty();
    let files = if is_own {
        let names = own_names(app, listening_on);
        own_certificate(&app.ledger.folder().tls(), names, utc_date(app.clock.now()))?
    } else {
        PemFiles {
            certificate: config.tls_certificate.clone(),
            key: config.tls_key.clone(),
        }
    };
    let own_path = is_own.then(|| files.certificate.clone());
    let current = Mutex::new(LoadedCertificate {
        stamp: files.stamp(),
        key: files.load()?,
    });
    let server = rustls::ServerConfig::builder_with_provider(Arc::new(provider()))
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_cert_resolver(Arc::new(ReloadingCertificate { files, current }));
    Ok((server, own_path))
}

/// Lists the host names and addresses that the server's own certificate must cover.
fn own_names(app: &App, listening_on: IpAddr) -> Vec<String> {
    let mut names: Vec<String> = ["localhost", "127.0.0.1", "::1"].map(Into::into).into();
    if let Some(host) = app.config.base_host() {
        names.push(host.trim_matches(['[', ']']).into());
    }
    if !listening_on.is_unspecified() {
        names.push(listening_on.to_string());
    }
    names.sort();
    names.dedup();
    names
}

#[expect(
    deprecated,
    reason = "ring has no post-quantum key exchange, but it builds with only a C compiler"
)]
fn provider() -> rustls::crypto::CryptoProvider {
    rustls::crypto::ring::default_provider()
}

#[derive(Debug)]
struct PemFiles {
    certificate: PathBuf,
    key: PathBuf,
}

/// Metadata that changes whenever a file is rewritten or replaced.
#[derive(Debug, PartialEq)]
struct FileStamp {
    inode: u64,
    bytes: u64,
    changed_seconds: i64,
    changed_nanoseconds: i64,
}

/// The stamps of the certificate and of the key, for each that exists.
type PemStamp = [Option<FileStamp>; 2];

#[derive(Debug)]
struct LoadedCertificate {
    /// The state of the files when they were last tried, whether or not they could be loaded.
    stamp: PemStamp,
    key: Arc<CertifiedKey>,
}

impl PemFiles {
    fn stamp(&self) -> PemStamp {
        [&self.certificate, &self.key].map(|path| {
            let metadata = fs::metadata(path).ok()?;
            Some(FileStamp {
                inode: metadata.ino(),
                bytes: metadata.len(),
                changed_seconds: metadata.ctime(),
                changed_nanoseconds: metadata.ctime_nsec(),
            })
        })
    }

    fn load(&self) -> Result<Arc<CertifiedKey>> {
        let certificate = self.certificate.display();
        let key = self.key.display();
        let chain: Vec<_> = CertificateDer::pem_file_iter(&self.certificate)
            .and_then(Iterator::collect)
            .with_context(|| format!("cannot read the PEM certificate {certificate}"))?;
        ensure!(!chain.is_empty(), "{certificate} holds no PEM certificate");
        let private = PrivateKeyDer::from_pem_file(&self.key)
            .with_context(|| format!("cannot read an unencrypted PEM key from {key}"))?;
        let certified = CertifiedKey::from_der(chain, private, &provider());
        certified
            .map(Arc::new)
            .with_context(|| format!("{key} is not a usable key for {certificate}"))
    }
}

/// Reloads the certificate when its files change. It looks at them on each handshake, which costs
/// far less than the handshake does.
#[derive(Debug)]
struct ReloadingCertificate {
    files: PemFiles,
    current: Mutex<LoadedCertificate>,
}

impl ResolvesServerCert for ReloadingCertificate {
    fn resolve(&self, _hello: ClientHello) -> Option<Arc<CertifiedKey>> {
        let stamp = self.files.stamp();
        let mut current = self.current.lock();
        if stamp != current.stamp {
            current.stamp = stamp;
            // A renewal writes two files, and between them they do not match.
            match self.files.load() {
                Ok(renewed) => {
                    tracing::info!("loaded the renewed certificate");
                    current.key = renewed;
                }
                Err(error) => tracing::warn!("keeping the earlier certificate: {error:#}"),
            }
        }
        Some(current.key.clone())
    }
}

/// What the certificate in the folder says, kept beside it so that it need not be parsed.
#[derive(Serialize, Deserialize)]
struct CertificateNote {
    names: Vec<String>,
    expires: Date,
    /// A copy of the certificate. The release of format 1 kept none.
    #[serde(default)]
    pem: Option<String>,
}

/// Puts the copy of the certificate back, if the file is damaged and not just another certificate.
fn mend_certificate(files: &PemFiles, copy: &str) -> std::io::Result<()> {
    /// Another certificate differs in hundreds of characters.
    const MOST_DAMAGED_BYTES: usize = 16;

    let stored = system::fs::read(&files.certificate).unwrap_or_default();
    let pairs = stored.iter().zip(copy.as_bytes());
    let differing = pairs.filter(|(stored, copied)| stored != copied).count();
    if stored == copy.as_bytes() || stored.len() > copy.len() || differing > MOST_DAMAGED_BYTES {
        return Ok(());
    }
    tracing::warn!("the server's own certificate was damaged, and was written again");
    system::fs::replace_durably(
        &files.certificate,
        copy.as_bytes(),
        system::fs::WORLD_READABLE,
    )
}

/// Makes a self-signed certificate, but keeps the one that clients already trust unless it lacks a
/// name or is about to expire.
fn own_certificate(folder: &Path, names: Vec<String>, today: Date) -> Result<PemFiles> {
    let pem = PemFiles {
        certificate: folder.join("cert.pem"),
        key: folder.join("key.pem"),
    };
    let note = folder.join("made.json");
    let made = system::fs::read(&note)
        .ok()
        .and_then(|json| system::checksum::parse_json::<CertificateNote>(&json));
    if let Some(copy) = made.as_ref().and_then(|made| made.pem.as_ref()) {
        mend_certificate(&pem, copy)
            .with_context(|| format!("cannot write {}", pem.certificate.display()))?;
    }
    // One that ends later than a new one would was made by a clock that was ahead, and has not begun.
    let latest_end = today + (OWN_CERTIFICATE_DAYS + 1).days();
    let is_fit = |made: &CertificateNote| {
        names.iter().all(|name| made.names.contains(name))
            && today + RENEW_WITHIN_DAYS.days() < made.expires
            && made.expires <= latest_end
    };
    // With no note, a working pair is the operator's own, and must not be overwritten.
    if made.as_ref().is_none_or(is_fit) && pem.load().or_else(|_| pem.load()).is_ok() {
        return Ok(pem);
    }

    let mut made = CertificateNote {
        names,
        expires: today + OWN_CERTIFICATE_DAYS.days(),
        pem: None,
    };
    let midnight =
        |day: Date| rcgen::date_time_ymd(day.year().into(), day.month() as u8, day.day() as u8);
    let mut parameters = rcgen::CertificateParams::new(made.names.clone())?;
    parameters
        .distinguished_name
        .push(rcgen::DnType::CommonName, "Bonafide");
    parameters.not_before = midnight(today - 1.day());
    parameters.not_after = midnight(made.expires);
    parameters.extended_key_usages = vec![rcgen::ExtendedKeyUsagePurpose::ServerAuth];
    parameters.use_authority_key_identifier_extension = true;
    let key = rcgen::KeyPair::generate()?;
    let certificate = parameters.self_signed(&key)?;
    made.pem = Some(certificate.pem());

    let save = || {
        system::fs::create_private_folder(folder)?;
        system::fs::replace_durably(
            &pem.key,
            key.serialize_pem().as_bytes(),
            system::fs::OWNER_ONLY,
        )?;
        let json = system::checksum::append(&serde_json::to_vec(&made)?);
        system::fs::replace_durably(&note, &json, system::fs::OWNER_ONLY)?;
        system::fs::replace_durably(
            &pem.certificate,
            certificate.pem().as_bytes(),
            system::fs::WORLD_READABLE,
        )
    };
    save().with_context(|| format!("cannot save a certificate in {}", folder.display()))?;
    Ok(pem)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_own_certificate_is_kept_and_mended_until_it_lacks_a_name_or_nears_its_end() {
        let folder = tempfile::tempdir().unwrap();
        let start = jiff::civil::date(2026, 1, 1);
        let on = |names: &[&str], days: i32| {
            let names = names.iter().map(|&name| name.into()).collect();
            fs::read(
                own_certificate(folder.path(), names, start + days.days())
                    .unwrap()
                    .certificate,
            )
            .unwrap()
        };
        let first = on(&["localhost"], 0);
        let mut flipped = first.clone();
        flipped[100] ^= 1;
        for damaged in [&flipped, &first[..100]] {
            fs::write(folder.path().join("cert.pem"), damaged).unwrap();
            assert_eq!(on(&["localhost"], 700), first);
        }
        let renewed = on(&["localhost"], 800);
        assert_ne!(renewed, first);
        let renamed = on(&["localhost", "board.example"], 800);
        assert_ne!(renamed, renewed);
        assert_ne!(on(&["localhost"], 400), renamed, "made in the future");
    }
}
