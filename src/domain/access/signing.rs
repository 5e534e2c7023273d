//! This appliance's own private key, with which it asks another server for a token.

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use jiff::Timestamp;
use ring::{
    rand::SystemRandom,
    rsa::{KeyPairComponents, PublicKeyComponents},
    signature::{
        ECDSA_P384_SHA384_FIXED_SIGNING as P384, EcdsaKeyPair, KeyPair, RSA_PKCS1_SHA384,
        RsaKeyPair,
    },
};
use serde_json::{Value, json};

use super::keys::{PublicKey, decode};

/// A minute short of SMART's limit, for a server whose clock is behind.
const ASSERTION_SECONDS: i64 = 240;

enum Pair {
    Rsa(RsaKeyPair),
    P384(EcdsaKeyPair),
}

pub struct SigningKey {
    pair: Pair,
    public: PublicKey,
    kid: String,
}

impl SigningKey {
    /// Reads PEM, a JWK or a JWK Set. Without a `kid`, the JWK's own or else the thumbprint names the key.
    pub fn from_text(text: &str, kid: Option<&str>) -> Result<Self, &'static str> {
        let json: Value = serde_json::from_str(text).unwrap_or_default();
        let jwks = json["keys"]
            .as_array()
            .map_or(std::slice::from_ref(&json), Vec::as_slice);
        let wanted = jwks
            .iter()
            .filter(|jwk| kid.is_none_or(|kid| jwk["kid"].is_null() || jwk["kid"] == kid));
        let mut from_jwks =
            wanted.filter_map(|jwk| Some((Pair::from_jwk(jwk)?, jwk["kid"].as_str())));
        let from_pem = || {
            Some((
                pem::parse_many(text)
                    .ok()?
                    .iter()
                    .find_map(Pair::from_pem)?,
                None,
            ))
        };
        let read = from_jwks
            .next()
            .or_else(from_pem)
            .and_then(|(pair, own_kid)| Some((pair.public()?, pair, own_kid)));
        let (public, pair, own_kid) =
            read.ok_or("it holds no unencrypted RSA or P-384 private key, in PEM or as a JWK")?;
        Ok(Self {
            kid: kid
                .or(own_kid)
                .map_or_else(|| public.thumbprint(), str::to_owned),
            pair,
            public,
        })
    }

    pub fn assertion(
        &self,
        client_id: &str,
        token_url: &str,
        now: Timestamp,
    ) -> Result<String, &'static str> {
        let header = json!({"alg": self.public.algorithm().name(), "typ": "JWT", "kid": self.kid});
        let expires = now.as_second() + ASSERTION_SECONDS;
        let claims = json!({"iss": client_id, "sub": client_id, "aud": token_url, "exp": expires, "jti": uuid::Uuid::new_v4()});
        let message = [header, claims]
            .map(|part| URL_SAFE_NO_PAD.encode(part.to_string()))
            .join(".");
        let signature = match &self.pair {
            Pair::Rsa(pair) => {
                let mut signature = vec![0; pair.public().modulus_len()];
                pair.sign(
                    &RSA_PKCS1_SHA384,
                    &SystemRandom::new(),
                    message.as_bytes(),
                    &mut signature,
                )
                .map(|()| signature)
            }
            Pair::P384(pair) => pair
                .sign(&SystemRandom::new(), message.as_bytes())
                .map(|signed| signed.as_ref().into()),
        };
        Ok(format!(
            "{message}.{}",
            URL_SAFE_NO_PAD.encode(signature.map_err(|_| "the private key cannot sign")?)
        ))
    }
}

impl Pair {
    fn from_pem(block: &pem::Pem) -> Option<Self> {
        let der = block.contents();
        match block.tag() {
            "PRIVATE KEY" => RsaKeyPair::from_pkcs8(der)
                .map(Self::Rsa)
                .or_else(|_| {
                    EcdsaKeyPair::from_pkcs8(&P384, der, &SystemRandom::new()).map(Self::P384)
                })
                .ok(),
            "RSA PRIVATE KEY" => RsaKeyPair::from_der(der).ok().map(Self::Rsa),
            // SEC 1 puts a P-384 secret after eight bytes of headers, and the public point last. ring checks that they fit.
            "EC PRIVATE KEY" => Self::p384(der.get(8..56)?, der.last_chunk::<97>()?),
            _ => None,
        }
    }

    fn from_jwk(jwk: &Value) -> Option<Self> {
        let part = |name: &str| decode(jwk[name].as_str()?);
        if jwk["kty"] == "EC" {
            return Self::p384(&part("d")?, &[vec![4], part("x")?, part("y")?].concat());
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
        EcdsaKeyPair::from_private_key_and_public_key(&P384, secret, point, &SystemRandom::new())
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
                let (x, y) = pair.public_key().as_ref().get(1..)?.split_at_checked(48)?;
                PublicKey::p384(x, y)
            }
        }
    }
}
