//! Clients' public keys, from JWKs or PEM, and checking signatures with them.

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
const P384_BYTES: usize = 48;
const MOST_KEYS: usize = 20;
const UNSUPPORTED: &str =
    "only RSA keys of 2048 to 8192 bits (RS384) and P-384 keys (ES384) are accepted";
const PRIVATE: &str = "this is a private key: keep it to yourself, and give its public key";

/// Where a client's keys are.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum KeySource {
    Inline(Vec<NamedKey>),
    Url(Url),
}

impl KeySource {
    /// Reads a JWK Set, one JWK or PEM.
    pub fn from_text(text: &str) -> Result<Self, String> {
        let text = text.trim_start_matches('\u{feff}').trim();
        if text.starts_with('{') {
            return Self::from_json(
                &serde_json::from_str(text).map_err(|error| format!("not valid JSON: {error}"))?,
            );
        }
        let blocks = pem::parse_many(text)
            .ok()
            .filter(|blocks| !blocks.is_empty());
        let blocks = blocks.ok_or("neither a JWK Set nor a PEM public key")?;
        let keys = blocks.iter().map(|block| {
            Ok(NamedKey {
                kid: None,
                key: PublicKey::from_pem(block)?,
            })
        });
        keys.collect::<Result<_, _>>().map(Self::Inline)
    }

    pub fn from_json(json: &Value) -> Result<Self, String> {
        usable_keys(json).map(Self::Inline)
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NamedKey {
    pub kid: Option<String>,
    pub key: PublicKey,
}

/// The keys of a JWK Set, or one JWK, that can verify an assertion. Sets often hold others too, which are skipped.
pub(super) fn usable_keys(json: &Value) -> Result<Vec<NamedKey>, String> {
    let jwks = json["keys"]
        .as_array()
        .map_or(std::slice::from_ref(json), Vec::as_slice);
    if jwks
        .iter()
        .any(|jwk| !jwk["d"].is_null() || !jwk["k"].is_null())
    {
        return Err(PRIVATE.into());
    }
    let named = |jwk: &Value| {
        Some(NamedKey {
            kid: jwk["kid"].as_str().map(str::to_owned),
            key: PublicKey::from_jwk(jwk)?,
        })
    };
    let keys: Vec<_> = jwks.iter().filter_map(named).collect();
    match keys.len() {
        0 => Err(format!("it holds no usable signing key: {UNSUPPORTED}")),
        1..=MOST_KEYS => Ok(keys),
        _ => Err(format!("it holds more than {MOST_KEYS} keys")),
    }
}

/// The members of a JWK that define the key, in base64url and in the order that RFC 7638 hashes them.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum PublicKey {
    Rsa { e: String, n: String },
    P384 { x: String, y: String },
}

impl PublicKey {
    pub(super) fn rsa(n: &[u8], e: &[u8]) -> Option<Self> {
        // Some libraries write a sign byte in front.
        let [n, e] =
            [n, e].map(|number| &number[number.iter().take_while(|&&byte| byte == 0).count()..]);
        let is_usable = (256..=1024).contains(&n.len()) && (1..=5).contains(&e.len());
        is_usable.then(|| Self::Rsa {
            e: URL_SAFE_NO_PAD.encode(e),
            n: URL_SAFE_NO_PAD.encode(n),
        })
    }

    pub(super) fn p384(x: &[u8], y: &[u8]) -> Option<Self> {
        // And some leave out a coordinate's leading zeros.
        let padded = |part: &[u8]| {
            Some(
                URL_SAFE_NO_PAD
                    .encode([&vec![0; P384_BYTES.checked_sub(part.len())?], part].concat()),
            )
        };
        Some(Self::P384 {
            x: padded(x)?,
            y: padded(y)?,
        })
    }

    fn from_jwk(jwk: &Value) -> Option<Self> {
        let bytes = |name: &str| decode(jwk[name].as_str()?);
        let key = match (jwk["kty"].as_str()?, jwk["crv"].as_str()) {
            ("RSA", _) => Self::rsa(&bytes("n")?, &bytes("e")?)?,
            ("EC", Some("P-384")) => Self::p384(&bytes("x")?, &bytes("y")?)?,
            _ => return None,
        };
        (jwk["use"] != "enc").then_some(key)
    }

    fn from_pem(block: &pem::Pem) -> Result<Self, String> {
        let pkcs1 = |der: &[u8]| {
            let key = pkcs1::RsaPublicKey::try_from(der).ok()?;
            Self::rsa(key.modulus.as_bytes(), key.public_exponent.as_bytes())
        };
        let spki = |der: &[u8]| {
            let info = SubjectPublicKeyInfoRef::try_from(der).ok()?;
            let bytes = info.subject_public_key.as_bytes()?;
            if info.algorithm.oid == RSA_OID {
                return pkcs1(bytes);
            }
            let (x, y) = bytes.strip_prefix(&[4])?.split_at_checked(P384_BYTES)?;
            Self::p384(x, y).filter(|_| info.algorithm.parameters_oid() == Ok(P384_OID))
        };
        match block.tag() {
            "PUBLIC KEY" => spki(block.contents()).ok_or(UNSUPPORTED.into()),
            "RSA PUBLIC KEY" => pkcs1(block.contents()).ok_or(UNSUPPORTED.into()),
            tag if tag.contains("PRIVATE") || tag == "EC PARAMETERS" => Err(PRIVATE.into()),
            tag => Err(format!("expected a PUBLIC KEY, and found {tag:?}")),
        }
    }

    pub fn algorithm(&self) -> Algorithm {
        match self {
            Self::Rsa { .. } => Algorithm::Rs384,
            Self::P384 { .. } => Algorithm::Es384,
        }
    }

    /// As RFC 7638 defines it.
    pub fn thumbprint(&self) -> String {
        let members = match self {
            Self::Rsa { e, n } => format!(r#"{{"e":"{e}","kty":"RSA","n":"{n}"}}"#),
            Self::P384 { x, y } => format!(r#"{{"crv":"P-384","kty":"EC","x":"{x}","y":"{y}"}}"#),
        };
        URL_SAFE_NO_PAD.encode(sha256(members.as_bytes()))
    }

    /// The size of an RSA key.
    pub fn rsa_bits(&self) -> Option<usize> {
        if let Self::Rsa { n, .. } = self {
            Some(decode(n)?.len() * 8)
        } else {
            None
        }
    }

    /// A SubjectPublicKeyInfo.
    pub fn to_pem(&self) -> Option<String> {
        let (algorithm, bytes) = match self {
            Self::Rsa { e, n } => {
                let (n, e) = (decode(n)?, decode(e)?);
                let key = pkcs1::RsaPublicKey {
                    modulus: pkcs1::UintRef::new(&n).ok()?,
                    public_exponent: pkcs1::UintRef::new(&e).ok()?,
                };
                (
                    AlgorithmIdentifierRef {
                        oid: RSA_OID,
                        parameters: Some(AnyRef::NULL),
                    },
                    key.to_der().ok()?,
                )
            }
            Self::P384 { x, y } => (
                AlgorithmIdentifierRef {
                    oid: EC_OID,
                    parameters: Some((&P384_OID).into()),
                },
                [vec![4], decode(x)?, decode(y)?].concat(),
            ),
        };
        let info = SubjectPublicKeyInfoRef {
            algorithm,
            subject_public_key: BitStringRef::from_bytes(&bytes).ok()?,
        };
        Some(pem::encode_config(
            &pem::Pem::new("PUBLIC KEY", info.to_der().ok()?),
            pem::EncodeConfig::new().set_line_ending(pem::LineEnding::LF),
        ))
    }

    /// As `openssl dgst -sha256 -sign` signs.
    pub fn verifies_sha256(&self, message: &[u8], signed: &[u8]) -> bool {
        self.verifies_by(
            &signature::RSA_PKCS1_2048_8192_SHA256,
            &signature::ECDSA_P384_SHA256_ASN1,
            message,
            signed,
        )
    }

    /// As a JWT is signed.
    pub fn verifies(&self, message: &[u8], signed: &[u8]) -> bool {
        self.verifies_by(
            &signature::RSA_PKCS1_2048_8192_SHA384,
            &signature::ECDSA_P384_SHA384_FIXED,
            message,
            signed,
        )
    }

    fn verifies_by(
        &self,
        rsa: &signature::RsaParameters,
        ecdsa: &'static signature::EcdsaVerificationAlgorithm,
        message: &[u8],
        signed: &[u8],
    ) -> bool {
        let verify = || match self {
            Self::Rsa { e, n } => signature::RsaPublicKeyComponents {
                n: decode(n)?,
                e: decode(e)?,
            }
            .verify(rsa, message, signed)
            .ok(),
            Self::P384 { x, y } => {
                let point = [vec![4], decode(x)?, decode(y)?].concat();
                signature::UnparsedPublicKey::new(ecdsa, point)
                    .verify(message, signed)
                    .ok()
            }
        };
        verify().is_some()
    }
}

/// Whether a PEM public key is on any curve, usable or not.
pub fn is_elliptic(text: &str) -> bool {
    pem::parse(text).is_ok_and(|block| {
        SubjectPublicKeyInfoRef::try_from(block.contents())
            .is_ok_and(|info| info.algorithm.oid == EC_OID)
    })
}

/// Base64url, with or without padding.
pub(super) fn decode(text: &str) -> Option<Vec<u8>> {
    URL_SAFE_NO_PAD.decode(text.trim_end_matches('=')).ok()
}
