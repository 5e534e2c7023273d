//! Entry points for fuzzing the JWT and key parsers, which read what strangers send.
//!
//! Each tells whether it accepted the input, and panics if it finds a fault.

use jiff::Timestamp;
use url::Url;

use super::{
    KeySource, SigningKey,
    assertion::{Assertion, check_form},
    is_elliptic,
    keys::PublicKey,
};

/// Parses an assertion, checks its claims as of 1970, and verifies its signature against the key
/// that signed the seeds in `tests/fuzz/jwt.seeds`.
pub fn fuzz_jwt(input: &[u8]) -> bool {
    let jwt = String::from_utf8_lossy(input);
    let has_form = check_form(&jwt).is_ok();
    let Ok(assertion) = Assertion::parse(&jwt) else {
        return false;
    };
    let key = PublicKey::P384 {
        x: "CSAeoQRI7S4ZVNyVkS6w8bMo3k9nqnHJizhI3XXxyKwl7KJM77JCMHNckQYxYKJ7".into(),
        y: "6zgY9Nmr-hYeZOKIdN4DClqqRBbzqbRMEprDcXhMVnQ2ngbkoeyTRWhpjuBCLc2f".into(),
    };
    let audiences = ["https://localhost/auth/token".to_owned()];
    let jwks_url = Url::parse("https://localhost/jwks").ok();
    let has_valid_claims = assertion
        .check(&audiences, jwks_url.as_ref(), Timestamp::UNIX_EPOCH)
        .is_ok();
    assert!(
        has_form || !has_valid_claims,
        "the full check is laxer than the check of form"
    );
    let is_signed = assertion.is_signed_by(&key);
    has_valid_claims && is_signed
}

/// Parses public keys as a JWK, a JWK Set, PEM or bare DER, and a private key as a JWK or PEM.
pub fn fuzz_keys(input: &[u8]) -> bool {
    let mut is_accepted = read_keys(&String::from_utf8_lossy(input));
    // Wrapping the input lets the fuzzer change DER directly, instead of through base64.
    for tag in ["PUBLIC KEY", "RSA PUBLIC KEY", "EC PRIVATE KEY"] {
        is_accepted |= read_keys(&pem::encode(&pem::Pem::new(tag, input)));
    }
    is_accepted
}

fn read_keys(text: &str) -> bool {
    is_elliptic(text);
    let is_private_key = SigningKey::from_text(text, None).is_ok();
    let Ok(KeySource::Inline(keys)) = KeySource::from_text(text) else {
        return is_private_key;
    };
    for named in keys {
        let pem = named.key.to_pem().expect("an accepted key can be written");
        let Ok(KeySource::Inline(read_back)) = KeySource::from_text(&pem) else {
            panic!("a written key cannot be read");
        };
        assert_eq!(read_back[0].key, named.key);
        assert!(!named.key.verifies_jwt(b"message", b"signature"));
    }
    true
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_seed_jwt_is_accepted_only_with_its_whole_signature() {
        for seed in include_str!("../../../tests/fuzz/jwt.seeds").lines() {
            assert!(fuzz_jwt(seed.as_bytes()), "{seed}");
            let truncated = &seed[..seed.len() - 4];
            assert!(!fuzz_jwt(truncated.as_bytes()), "{truncated}");
        }
    }

    #[test]
    fn a_seed_key_is_accepted_only_when_whole() {
        for seed in include_str!("../../../tests/fuzz/keys.seeds").lines() {
            let seed = seed.replace("\\n", "\n");
            assert!(fuzz_keys(seed.as_bytes()), "{seed}");
            let truncated = &seed[..seed.len() / 2];
            assert!(!fuzz_keys(truncated.as_bytes()), "{truncated}");

            if let Ok(block) = pem::parse(&seed) {
                assert!(fuzz_keys(block.contents()), "the DER of {seed}");
            }
        }
    }
}
