//! A client's side of SMART Backend Services.

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use ring::{
    rand::SystemRandom,
    signature::{self, EcdsaKeyPair, KeyPair, RsaKeyPair, RsaPublicKeyComponents},
};
use serde_json::{Value, json};

pub enum Signer {
    Rsa(RsaKeyPair),
    P384(EcdsaKeyPair),
}

pub fn base64(bytes: impl AsRef<[u8]>) -> String {
    URL_SAFE_NO_PAD.encode(bytes)
}

impl Signer {
    /// Always the same key, since ring cannot make one.
    pub fn rsa() -> Self {
        let block = pem::parse(include_str!("../../fixtures/test-only-rsa.pem")).unwrap();
        Self::Rsa(RsaKeyPair::from_pkcs8(block.contents()).unwrap())
    }

    pub fn p384() -> Self {
        let algorithm = &signature::ECDSA_P384_SHA384_FIXED_SIGNING;
        let random = SystemRandom::new();
        let document = EcdsaKeyPair::generate_pkcs8(algorithm, &random).unwrap();
        Self::P384(EcdsaKeyPair::from_pkcs8(algorithm, document.as_ref(), &random).unwrap())
    }

    pub fn jwks(&self, kid: &str) -> Value {
        let key = match self {
            Self::Rsa(pair) => {
                let parts = RsaPublicKeyComponents::<Vec<u8>>::from(pair.public());
                json!({"kty": "RSA", "kid": kid, "n": base64(parts.n), "e": base64(parts.e)})
            }
            Self::P384(pair) => {
                let (x, y) = pair.public_key().as_ref()[1..].split_at(48);
                json!({"kty": "EC", "kid": kid, "crv": "P-384", "x": base64(x), "y": base64(y)})
            }
        };
        json!({"keys": [key]})
    }

    /// The header and claims of a good assertion, for a test to spoil.
    pub fn draft(&self, issuer: &str, audience: &str, now: i64) -> Value {
        json!({
            "header": {
                "alg": if matches!(self, Self::Rsa(_)) { "RS384" } else { "ES384" },
                "typ": "JWT",
                "kid": "k1",
            },
            "claims": {
                "iss": issuer,
                "sub": issuer,
                "aud": audience,
                "exp": now + 300,
                "jti": uuid::Uuid::new_v4(),
            },
        })
    }

    /// As DPC asks when a key is uploaded.
    pub fn sign_sha256(&self, message: &[u8]) -> Vec<u8> {
        let Self::Rsa(pair) = self else {
            panic!("ring signs with SHA-256 only by RSA")
        };
        let mut signed = vec![0; pair.public().modulus_len()];
        pair.sign(
            &signature::RSA_PKCS1_SHA256,
            &SystemRandom::new(),
            message,
            &mut signed,
        )
        .unwrap();
        signed
    }

    pub fn sign(&self, draft: &Value) -> String {
        let message = [&draft["header"], &draft["claims"]]
            .map(|part| base64(part.to_string()))
            .join(".");
        let random = SystemRandom::new();
        let signed = match self {
            Self::Rsa(pair) => {
                let mut signed = vec![0; pair.public().modulus_len()];
                pair.sign(
                    &signature::RSA_PKCS1_SHA384,
                    &random,
                    message.as_bytes(),
                    &mut signed,
                )
                .unwrap();
                signed
            }
            Self::P384(pair) => pair
                .sign(&random, message.as_bytes())
                .unwrap()
                .as_ref()
                .to_vec(),
        };
        format!("{message}.{}", base64(signed))
    }
}

pub fn token_form<'a>(assertion: &'a str, scope: &'a str) -> [(&'static str, &'a str); 4] {
    [
        ("grant_type", "client_credentials"),
        (
            "client_assertion_type",
            "urn:ietf:params:oauth:client-assertion-type:jwt-bearer",
        ),
        ("client_assertion", assertion),
        ("scope", scope),
    ]
}
