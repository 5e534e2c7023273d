//! This server's own private key, with which it asks another server for a token.

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use jiff::Timestamp;
use ring::{
    error::Unspecified,
    rand::SystemRandom,
    rsa::{KeyPairComponents, PublicKeyComponents},
    signature::{
        ECDSA_P384_SHA384_FIXED_SIGNING as ES384, EcdsaKeyPair, KeyPair, RSA_PKCS1_SHA384,
        RsaKeyPair,
    },
};
use serde_json::{Value, json};
use uuid::Uuid;

use super::keys::{P384_BYTES, PublicKey, curve_point, decode_base64url, jwks_in};

/// How long our assertions last: a minute under SMART's limit, for a server whose clock is behind.
const ASSERTION_SECONDS: i64 = 240;
/// The length of the DER headers in front of the secret in a SEC 1 encoding of a P-384 key.
const SEC1_HEADER_BYTES: usize = 8;
/// The length of an uncompressed P-384 point: one byte for its format, and two coordinates.
const P384_POINT_BYTES: usize = 1 + 2 * P384_BYTES;

/// Why a private key cannot be read or used.
#[derive(Debug, thiserror::Error)]
pub enum SigningKeyError {
    #[error("it holds no unencrypted RSA or P-384 private key, in PEM or as a JWK")]
    NoPrivateKey,
    #[error("the private key cannot sign")]
    CannotSign,
}

enum PrivateKey {
    Rsa(RsaKeyPair),
    P384(EcdsaKeyPair),
}

/// A private key, with the `kid` by which the other server knows it.
pub struct SigningKey {
    private: PrivateKey,
    public: PublicKey,
    kid: String,
}

impl SigningKey {
    /// Reads the first usable private key from PEM, a JWK or a JWK Set.
    ///
    /// With a `kid`, JWKs that have another are skipped. Without one, the key is named by its JWK's
    /// own `kid`, or else by its thumbprint.
    pub fn from_text(text: &str, kid: Option<&str>) -> Result<Self, SigningKeyError> {
        let json: Value = serde_json::from_str(text).unwrap_or_default();
        for jwk in jwks_in(&json) {
            let is_wanted = kid.is_none_or(|kid| jwk["kid"].is_null() || jwk["kid"] == kid);
            if is_wanted && let Some(private) = PrivateKey::from_jwk(jwk) {
                return Self::new(private, kid.or(jwk["kid"].as_str()));
            }
        }
        let blocks = pem::parse_many(text).unwrap_or_default();
        let private = blocks.iter().find_map(PrivateKey::from_pem);
        Self::new(private.ok_or(SigningKeyError::NoPrivateKey)?, kid)
    }

    fn new(private: PrivateKey, kid: Option<&str>) -> Result<Self, SigningKeyError> {
        let public = private.public().ok_or(SigningKeyError::NoPrivateKey)?;
        let kid = kid.map_or_else(|| public.thumbprint(), str::to_owned);
        Ok(Self {
            private,
            public,
            kid,
        })
    }

    /// Makes a signed JWT for one request to `token_url`.
    pub fn assertion(
        &self,
        client_id: &str,
        token_url: &str,
        now: Timestamp,
    ) -> Result<String, SigningKeyError> {
        let header = json!({"alg": self.public.algorithm().name(), "typ": "JWT", "kid": self.kid});
        let claims = json!({
            "iss": client_id,
            "sub": client_id,
            "aud": token_url,
            "exp": now.as_second() + ASSERTION_SECONDS,
            "jti": Uuid::new_v4(),
        });
        let message = [header, claims]
            .map(|part| URL_SAFE_NO_PAD.encode(part.to_string()))
            .join(".");
        let signature = self
            .private
            .sign(message.as_bytes())
            .map_err(|_| SigningKeyError::CannotSign)?;
        Ok(format!("{message}.{}", URL_SAFE_NO_PAD.encode(signature)))
    }
}

impl PrivateKey {
    fn from_pem(block: &pem::Pem) -> Option<Self> {
        let der = block.contents();
        match block.tag() {
            "PRIVATE KEY" => Self::from_pkcs8(der),
            "RSA PRIVATE KEY" => RsaKeyPair::from_der(der).ok().map(Self::Rsa),
            "EC PRIVATE KEY" => Self::from_sec1(der),
            _ => None,
        }
    }

    fn from_pkcs8(der: &[u8]) -> Option<Self> {
        if let Ok(pair) = RsaKeyPair::from_pkcs8(der) {
            return Some(Self::Rsa(pair));
        }
        EcdsaKeyPair::from_pkcs8(&ES384, der, &SystemRandom::new())
            .ok()
            .map(Self::P384)
    }

    /// Takes the secret and the public point from their fixed places, without parsing the DER.
    /// Any other layout fails, because ring checks that the two belong together.
    fn from_sec1(der: &[u8]) -> Option<Self> {
        let secret = der.get(SEC1_HEADER_BYTES..SEC1_HEADER_BYTES + P384_BYTES)?;
        Self::p384(secret, der.last_chunk::<P384_POINT_BYTES>()?)
    }

    fn from_jwk(jwk: &Value) -> Option<Self> {
        let part = |name: &str| decode_base64url(jwk[name].as_str()?);
        if jwk["kty"] == "EC" {
            let point = curve_point(jwk["x"].as_str()?, jwk["y"].as_str()?)?;
            return Self::p384(&part("d")?, &point);
        }
        let components = KeyPairComponents {
            public_key: PublicKeyComponents {
                n: part("n")?,
                e: part("e")?,
            },
            d: part("d")?,
            p: part("p")?,
            q: part("q")?,
            dP: part("dp")?,
            dQ: part("dq")?,
            qInv: part("qi")?,
        };
        RsaKeyPair::from_components(&components).ok().map(Self::Rsa)
    }

    fn p384(secret: &[u8], point: &[u8]) -> Option<Self> {
        EcdsaKeyPair::from_private_key_and_public_key(&ES384, secret, point, &SystemRandom::new())
            .ok()
            .map(Self::P384)
    }

    fn public(&self) -> Option<PublicKey> {
        match self {
            Self::Rsa(pair) => {
                let parts = PublicKeyComponents::<Vec<u8>>::from(pair.public());
                PublicKey::rsa(&parts.n, &parts.e)
            }
            Self::P384(pair) => {
                let (_format, coordinates) = pair.public_key().as_ref().split_first()?;
                let (x, y) = coordinates.split_at_checked(P384_BYTES)?;
                PublicKey::p384(x, y)
            }
        }
    }

    fn sign(&self, message: &[u8]) -> Result<Vec<u8>, Unspecified> {
        let random = SystemRandom::new();
        match self {
            Self::Rsa(pair) => {
                let mut signature = vec![0; pair.public().modulus_len()];
                pair.sign(&RSA_PKCS1_SHA384, &random, message, &mut signature)?;
                Ok(signature)
            }
            Self::P384(pair) => Ok(pair.sign(&random, message)?.as_ref().into()),
        }
    }
}
