//! Reading clients' public keys from JWKs or PEM, and verifying signatures with them.

use std::ops::RangeInclusive;

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use ring::signature;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use spki::{
    AlgorithmIdentifierRef, ObjectIdentifier, SubjectPublicKeyInfoRef,
    der::{AnyRef, Encode, asn1::BitStringRef},
};
use url::Url;

use super::{Algorithm, secret::sha256};

const RSA_OID: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.113549.1.1.1");
const EC_OID: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.10045.2.1");
const P384_OID: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.132.0.34");
/// The length of a P-384 coordinate or private key.
pub(super) const P384_BYTES: usize = 48;
/// The first byte of a curve point that is written as its x and then its y coordinate.
const UNCOMPRESSED_POINT: u8 = 4;
const RSA_MODULUS_BYTES: RangeInclusive<usize> = 256..=1024;
const RSA_EXPONENT_BYTES: RangeInclusive<usize> = 1..=5;
const MAX_KEYS_IN_SET: usize = 20;
const SUPPORTED_KEYS: &str =
    "only RSA keys of 2048 to 8192 bits (RS384) and P-384 keys (ES384) are accepted";

/// Why a text or a JWK Set gives no usable public key.
#[derive(Debug, thiserror::Error)]
pub enum PublicKeyError {
    #[error("not valid JSON: {0}")]
    InvalidJson(serde_json::Error),
    #[error("neither a JWK Set nor a PEM public key")]
    UnknownFormat,
    #[error("this is a private key: keep it to yourself, and give its public key")]
    Private,
    #[error("{SUPPORTED_KEYS}")]
    Unsupported,
    #[error("it holds no usable signing key: {SUPPORTED_KEYS}")]
    NoUsableKey,
    #[error("it holds more than {MAX_KEYS_IN_SET} keys")]
    TooManyKeys,
    #[error("expected a PUBLIC KEY, and found {0:?}")]
    WrongPemTag(String),
}

/// A client's public keys, or the URL of the JWK Set that has them.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum KeySource {
    Inline(Vec<NamedKey>),
    Url(Url),
}

impl KeySource {
    /// Reads a JWK Set, one JWK, or any number of PEM blocks.
    pub fn from_text(text: &str) -> Result<Self, PublicKeyError> {
        let text = text.trim_start_matches('\u{feff}').trim();
        if text.starts_with('{') {
            let json = serde_json::from_str(text).map_err(PublicKeyError::InvalidJson)?;
            return Self::from_json(&json);
        }
        let blocks = pem::parse_many(text).unwrap_or_default();
        if blocks.is_empty() {
            return Err(PublicKeyError::UnknownFormat);
        }
        let mut keys = Vec::new();
        for block in &blocks {
            let key = PublicKey::from_pem(block)?;
            keys.push(NamedKey { kid: None, key });
        }
        Ok(Self::Inline(keys))
    }

    /// Reads a JWK Set or one JWK.
    pub fn from_json(json: &Value) -> Result<Self, PublicKeyError> {
        usable_keys(json).map(Self::Inline)
    }
}

/// A public key with the `kid` that its JWK gave it, if any.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NamedKey {
    pub kid: Option<String>,
    pub key: PublicKey,
}

impl NamedKey {
    fn from_jwk(jwk: &Value) -> Option<Self> {
        Some(Self {
            kid: jwk["kid"].as_str().map(str::to_owned),
            key: PublicKey::from_jwk(jwk)?,
        })
    }
}

/// Returns the members of a JWK Set. Anything else is taken as a single JWK.
pub(super) fn jwks_in(json: &Value) -> &[Value] {
    match &json["keys"] {
        Value::Array(jwks) => jwks,
        _ => std::slice::from_ref(json),
    }
}

/// Reads the keys of a JWK Set, or one JWK, that can verify an assertion. Sets often hold other
/// keys too, which are skipped.
pub(super) fn usable_keys(json: &Value) -> Result<Vec<NamedKey>, PublicKeyError> {
    let jwks = jwks_in(json);
    // `d` is the private part of a key pair, and `k` is a symmetric key.
    let holds_secret = |jwk: &Value| !jwk["d"].is_null() || !jwk["k"].is_null();
    if jwks.iter().any(holds_secret) {
        return Err(PublicKeyError::Private);
    }
    let keys: Vec<_> = jwks.iter().filter_map(NamedKey::from_jwk).collect();
    match keys.len() {
        0 => Err(PublicKeyError::NoUsableKey),
        1..=MAX_KEYS_IN_SET => Ok(keys),
        _ => Err(PublicKeyError::TooManyKeys),
    }
}

/// A public key, as the base64url members of its JWK.
///
/// The numbers are normalized, so two values are equal exactly when they are the same key.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum PublicKey {
    Rsa { e: String, n: String },
    P384 { x: String, y: String },
}

impl PublicKey {
    /// Makes an RSA key from big-endian numbers, unless their size is unsupported.
    pub(super) fn rsa(modulus: &[u8], exponent: &[u8]) -> Option<Self> {
        // Some libraries write a sign byte in front.
        let modulus = without_leading_zeros(modulus);
        let exponent = without_leading_zeros(exponent);
        let is_supported = RSA_MODULUS_BYTES.contains(&modulus.len())
            && RSA_EXPONENT_BYTES.contains(&exponent.len());
        is_supported.then(|| Self::Rsa {
            e: URL_SAFE_NO_PAD.encode(exponent),
            n: URL_SAFE_NO_PAD.encode(modulus),
        })
    }

    /// Makes a P-384 key from big-endian coordinates, unless they are too long.
    pub(super) fn p384(x: &[u8], y: &[u8]) -> Option<Self> {
        // Some libraries leave out a coordinate's leading zeros.
        let padded = |coordinate: &[u8]| {
            let zeros = vec![0; P384_BYTES.checked_sub(coordinate.len())?];
            Some(URL_SAFE_NO_PAD.encode([&zeros, coordinate].concat()))
        };
        Some(Self::P384 {
            x: padded(x)?,
            y: padded(y)?,
        })
    }

    fn from_jwk(jwk: &Value) -> Option<Self> {
        if jwk["use"] == "enc" {
            return None;
        }
        let bytes = |name: &str| decode_base64url(jwk[name].as_str()?);
        match (jwk["kty"].as_str()?, jwk["crv"].as_str()) {
            ("RSA", _) => Self::rsa(&bytes("n")?, &bytes("e")?),
            ("EC", Some("P-384")) => Self::p384(&bytes("x")?, &bytes("y")?),
            _ => None,
        }
    }

    fn from_pem(block: &pem::Pem) -> Result<Self, PublicKeyError> {
        let der = block.contents();
        match block.tag() {
            "PUBLIC KEY" => Self::from_spki(der).ok_or(PublicKeyError::Unsupported),
            "RSA PUBLIC KEY" => Self::from_pkcs1(der).ok_or(PublicKeyError::Unsupported),
            // OpenSSL writes an `EC PARAMETERS` block in front of a private key.
            tag if tag.contains("PRIVATE") || tag == "EC PARAMETERS" => {
                Err(PublicKeyError::Private)
            }
            tag => Err(PublicKeyError::WrongPemTag(tag.into())),
        }
    }

    fn from_pkcs1(der: &[u8]) -> Option<Self> {
        let key = pkcs1::RsaPublicKey::try_from(der).ok()?;
        Self::rsa(key.modulus.as_bytes(), key.public_exponent.as_bytes())
    }

    fn from_spki(der: &[u8]) -> Option<Self> {
        let info = SubjectPublicKeyInfoRef::try_from(der).ok()?;
        let bytes = info.subject_public_key.as_bytes()?;
        if info.algorithm.oid == RSA_OID {
            return Self::from_pkcs1(bytes);
        }
        if info.algorithm.parameters_oid() != Ok(P384_OID) {
            return None;
        }
        let coordinates = bytes.strip_prefix(&[UNCOMPRESSED_POINT])?;
        let (x, y) = coordinates.split_at_checked(P384_BYTES)?;
        Self::p384(x, y)
    }

    /// Returns the algorithm with which this key signs assertions.
    pub fn algorithm(&self) -> Algorithm {
        match self {
            Self::Rsa { .. } => Algorithm::Rs384,
            Self::P384 { .. } => Algorithm::Es384,
        }
    }

    /// Computes the JWK thumbprint of RFC 7638, which fixes the order of the members.
    pub fn thumbprint(&self) -> String {
        let members = match self {
            Self::Rsa { e, n } => format!(r#"{{"e":"{e}","kty":"RSA","n":"{n}"}}"#),
            Self::P384 { x, y } => format!(r#"{{"crv":"P-384","kty":"EC","x":"{x}","y":"{y}"}}"#),
        };
        URL_SAFE_NO_PAD.encode(sha256(members.as_bytes()))
    }

    /// Returns the size of an RSA key, or `None` for any other key.
    pub fn rsa_bits(&self) -> Option<usize> {
        match self {
            Self::Rsa { n, .. } => Some(decode_base64url(n)?.len() * 8),
            Self::P384 { .. } => None,
        }
    }

    /// Writes the key as a `PUBLIC KEY` block, which holds a SubjectPublicKeyInfo.
    pub fn to_pem(&self) -> Option<String> {
        let algorithm = match self {
            Self::Rsa { .. } => AlgorithmIdentifierRef {
                oid: RSA_OID,
                parameters: Some(AnyRef::NULL),
            },
            Self::P384 { .. } => AlgorithmIdentifierRef {
                oid: EC_OID,
                parameters: Some((&P384_OID).into()),
            },
        };
        let bytes = match self {
            Self::Rsa { e, n } => pkcs1_der(n, e)?,
            Self::P384 { x, y } => curve_point(x, y)?,
        };
        let info = SubjectPublicKeyInfoRef {
            algorithm,
            subject_public_key: BitStringRef::from_bytes(&bytes).ok()?,
        };
        let block = pem::Pem::new("PUBLIC KEY", info.to_der().ok()?);
        let config = pem::EncodeConfig::new().set_line_ending(pem::LineEnding::LF);
        Some(pem::encode_config(&block, config))
    }

    /// Verifies a signature of the kind that `openssl dgst -sha256 -sign` makes.
    pub fn verifies_sha256(&self, message: &[u8], signed: &[u8]) -> bool {
        let rsa = &signature::RSA_PKCS1_2048_8192_SHA256;
        let ecdsa = &signature::ECDSA_P384_SHA256_ASN1;
        self.verify(rsa, ecdsa, message, signed).is_some()
    }

    /// Verifies the RS384 or ES384 signature of a JWT.
    pub fn verifies_jwt(&self, message: &[u8], signed: &[u8]) -> bool {
        let rsa = &signature::RSA_PKCS1_2048_8192_SHA384;
        let ecdsa = &signature::ECDSA_P384_SHA384_FIXED;
        self.verify(rsa, ecdsa, message, signed).is_some()
    }

    /// Returns `Some` if the signature is valid under whichever algorithm fits this key.
    fn verify(
        &self,
        rsa: &signature::RsaParameters,
        ecdsa: &'static signature::EcdsaVerificationAlgorithm,
        message: &[u8],
        signed: &[u8],
    ) -> Option<()> {
        match self {
            Self::Rsa { e, n } => {
                let key = signature::RsaPublicKeyComponents {
                    n: decode_base64url(n)?,
                    e: decode_base64url(e)?,
                };
                key.verify(rsa, message, signed).ok()
            }
            Self::P384 { x, y } => {
                let key = signature::UnparsedPublicKey::new(ecdsa, curve_point(x, y)?);
                key.verify(message, signed).ok()
            }
        }
    }
}

/// Tells whether a PEM public key is on an elliptic curve, whether or not that curve is supported.
pub fn is_elliptic(text: &str) -> bool {
    pem::parse(text).is_ok_and(|block| {
        SubjectPublicKeyInfoRef::try_from(block.contents())
            .is_ok_and(|info| info.algorithm.oid == EC_OID)
    })
}

/// Decodes base64url, with or without padding.
pub(super) fn decode_base64url(text: &str) -> Option<Vec<u8>> {
    URL_SAFE_NO_PAD.decode(text.trim_end_matches('=')).ok()
}

/// Joins the base64url coordinates of a JWK into an uncompressed curve point.
pub(super) fn curve_point(x: &str, y: &str) -> Option<Vec<u8>> {
    Some(
        [
            vec![UNCOMPRESSED_POINT],
            decode_base64url(x)?,
            decode_base64url(y)?,
        ]
        .concat(),
    )
}

/// Writes the base64url numbers of a JWK as a PKCS #1 public key.
fn pkcs1_der(modulus: &str, exponent: &str) -> Option<Vec<u8>> {
    let modulus = decode_base64url(modulus)?;
    let exponent = decode_base64url(exponent)?;
    let key = pkcs1::RsaPublicKey {
        modulus: pkcs1::UintRef::new(&modulus).ok()?,
        public_exponent: pkcs1::UintRef::new(&exponent).ok()?,
    };
    key.to_der().ok()
}

fn without_leading_zeros(number: &[u8]) -> &[u8] {
    let zeros = number.iter().take_while(|&&byte| byte == 0).count();
    &number[zeros..]
}
