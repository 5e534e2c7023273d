//! Signs the assertions of SMART Backend Services, as a client does.

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use ring::{
    rand::SystemRandom,
    signature::{self, EcdsaKeyPair, KeyPair, RsaKeyPair, RsaPublicKeyComponents},
};
use serde_json::{Value, json};

/// A client's private key.
pub enum Signer {
    Rsa(RsaKeyPair),
    P384(EcdsaKeyPair),
}

/// Encodes bytes as JWTs do: URL-safe, and without padding.
pub fn base64(bytes: impl AsRef<[u8]>) -> String {
    URL_SAFE_NO_PAD.encode(bytes)
}

impl Signer {
    /// Loads the test-only RSA key. It is always the same one, because ring cannot generate any.
    pub fn rsa() -> Self {
        let block = pem::parse(include_str!("../../fixtures/test-only-rsa.pem")).unwrap();
        Self::Rsa(RsaKeyPair::from_pkcs8(block.contents()).unwrap())
    }

    /// Generates a new P-384 key.
    pub fn p384() -> Self {
        let algorithm = &signature::ECDSA_P384_SHA384_FIXED_SIGNING;
        let random = SystemRandom::new();
        let document = EcdsaKeyPair::generate_pkcs8(algorithm, &random).unwrap();
        Self::P384(EcdsaKeyPair::from_pkcs8(algorithm, document.as_ref(), &random).unwrap())
    }

    /// Returns a JWK Set that holds the public key under the id `kid`.
    pub fn jwks(&self, kid: &str) -> Value {
        let key = match self {
            Self::Rsa(pair) => {
                let parts = RsaPublicKeyComponents::<Vec<u8>>::from(pair.public());
                json!({"kty": "RSA", "kid": kid, "n": base64(parts.n), "e": base64(parts.e)})
            }
            Self::P384(pair) => {
                // The key is one byte that names its format, then two coordinates of 48 bytes.
                let (x, y) = pair.public_key().as_ref()[1..].split_at(48);
                json!({"kty": "EC", "kid": kid, "crv": "P-384", "x": base64(x), "y": base64(y)})
            }
        };
        json!({"keys": [key]})
    }

    /// Returns the `header` and `claims` of a valid assertion, which a test may alter before it is
    /// signed. `now` is in seconds since 1970.
    pub fn draft(&self, issuer: &str, audience: &str, now: i64) -> Value {
        let algorithm = match self {
            Self::Rsa(_) => "RS384",
            Self::P384(_) => "ES384",
        };
        json!({
            "header": {"alg": algorithm, "typ": "JWT", "kid": "k1"},
            "claims": {
                "iss": issuer,
                "sub": issuer,
                "aud": audience,
                "exp": now + 300,
                "jti": uuid::Uuid::new_v4(),
            },
        })
    }

    /// Signs a message with RSA and SHA-256, as DPC requires when a key is uploaded.
    pub fn sign_sha256(&self, message: &[u8]) -> Vec<u8> {
        let Self::Rsa(pair) = self else {
            panic!("ring signs with SHA-256 only by RSA")
        };
        sign_with_rsa(pair, &signature::RSA_PKCS1_SHA256, message)
    }

    /// Turns a draft into a signed JWT, whatever algorithm its header names.
    pub fn sign(&self, draft: &Value) -> String {
        let header = base64(draft["header"].to_string());
        let claims = base64(draft["claims"].to_string());
        let message = format!("{header}.{claims}");
        let signed = match self {
            Self::Rsa(pair) => {
                sign_with_rsa(pair, &signature::RSA_PKCS1_SHA384, message.as_bytes())
            }
            Self::P384(pair) => {
                let signed = pair.sign(&SystemRandom::new(), message.as_bytes()).unwrap();
                signed.as_ref().to_vec()
            }
        };
        format!("{message}.{}", base64(signed))
    }
}

/// Signs a message with the given padding and hash.
fn sign_with_rsa(
    pair: &RsaKeyPair,
    encoding: &'static dyn signature::RsaEncoding,
    message: &[u8],
) -> Vec<u8> {
    let mut signed = vec![0; pair.public().modulus_len()];
    pair.sign(encoding, &SystemRandom::new(), message, &mut signed)
        .unwrap();
    signed
}

/// Returns the form fields of a token request.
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
