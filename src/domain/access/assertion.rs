//! The signed JWT, called an assertion, with which a client asks for an access token.

use jiff::Timestamp;
use serde_json::Value;
use url::Url;

use super::keys::{PublicKey, decode_base64url};
use crate::fhir::items;

/// The `client_assertion_type` of a token request.
pub const JWT_BEARER: &str = "urn:ietf:params:oauth:client-assertion-type:jwt-bearer";
/// SMART lets an assertion live for five minutes.
const MAX_LIFETIME_SECONDS: i64 = 300;
/// How far the client's clock may be ahead. A clock that is behind only shortens the lifetime.
const CLOCK_TOLERANCE_SECONDS: i64 = 60;
const MAX_SECONDS_TO_EXPIRY: i64 = MAX_LIFETIME_SECONDS + CLOCK_TOLERANCE_SECONDS;

/// What is wrong with an assertion, in words for the client's developer.
///
/// No message may quote the assertion, because its `iss` can be a secret.
#[derive(Debug, thiserror::Error)]
pub enum AssertionError {
    #[error(
        "client_assertion is not a JWT: expected three base64url parts, the first two JSON objects"
    )]
    Malformed,
    #[error("alg must be RS384 or ES384")]
    UnsupportedAlgorithm,
    #[error("typ must be JWT")]
    WrongType,
    #[error("crit names extensions that are not supported")]
    CriticalExtension,
    #[error("jku must be the client's registered JWKS URL")]
    WrongKeySetUrl,
    #[error("kid is missing: it must be the key's kid, id or thumbprint")]
    MissingKid,
    #[error("{0} is missing: it must be text")]
    MissingClaim(&'static str),
    #[error("sub must equal iss")]
    SubjectIsNotIssuer,
    #[error("aud cannot be checked for this host name: the operator must set --base-url")]
    NoKnownAudience,
    #[error("aud must be the token URL, {expected}")]
    WrongAudience { expected: String },
    #[error("exp is missing: it must be a number of seconds since 1970")]
    MissingExpiry,
    #[error("exp has passed; the server's time is {now:.0}")]
    Expired { now: Timestamp },
    #[error(
        "exp is more than {MAX_SECONDS_TO_EXPIRY} seconds ahead; the server's time is {now:.0}"
    )]
    ExpiresTooLate { now: Timestamp },
    #[error("nbf is in the future; the server's time is {now:.0}")]
    NotYetValid { now: Timestamp },
}

/// A signature algorithm that SMART Backend Services requires. No other is accepted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Algorithm {
    Rs384,
    Es384,
}

impl Algorithm {
    pub const ALL: [Self; 2] = [Self::Rs384, Self::Es384];

    /// Returns the name that a JWT gives as its `alg`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Rs384 => "RS384",
            Self::Es384 => "ES384",
        }
    }
}

/// A JWT that is well formed. Nothing in it can be trusted until its signature is verified.
pub struct Assertion<'a> {
    header: Value,
    claims: Value,
    /// The encoded header and claims, exactly as they were sent and signed.
    signed_part: &'a str,
    signature: Vec<u8>,
}

/// The values of an assertion whose header and claims are valid. Its signature may still be false.
pub struct CheckedClaims<'a> {
    pub algorithm: Algorithm,
    pub kid: &'a str,
    pub jti: &'a str,
    /// When the assertion expires, in seconds since 1970.
    pub expires: i64,
}

/// Checks what can be checked without knowing the client. DPC gives these faults their own status.
pub fn check_form(jwt: &str) -> Result<(), AssertionError> {
    Assertion::parse(jwt)?.check_required_claims()
}

impl<'a> Assertion<'a> {
    /// Splits and decodes a JWT, without checking its contents.
    pub fn parse(jwt: &'a str) -> Result<Self, AssertionError> {
        Self::decode(jwt).ok_or(AssertionError::Malformed)
    }

    fn decode(jwt: &'a str) -> Option<Self> {
        let (signed_part, signature) = jwt.trim().rsplit_once('.')?;
        let (header, claims) = signed_part.split_once('.')?;
        Some(Self {
            header: decode_object(header)?,
            claims: decode_object(claims)?,
            signed_part,
            signature: decode_base64url(signature)?,
        })
    }

    /// Returns `iss`, which is a client's id or the secret of a client token. Never log it.
    pub fn issuer(&self) -> Result<&str, AssertionError> {
        self.text_claim("iss")
    }

    /// Checks everything except the signature and whether the `jti` was used before.
    ///
    /// `audiences` are the URLs of the token endpoint, the usual one first. `jwks_url` is the one
    /// that the client registered, if any.
    pub fn check(
        &self,
        audiences: &[String],
        jwks_url: Option<&Url>,
        now: Timestamp,
    ) -> Result<CheckedClaims<'_>, AssertionError> {
        let algorithm = self.algorithm()?;
        self.check_optional_headers(jwks_url)?;
        let kid = self.header["kid"]
            .as_str()
            .ok_or(AssertionError::MissingKid)?;
        if self.text_claim("sub")? != self.issuer()? {
            return Err(AssertionError::SubjectIsNotIssuer);
        }
        self.check_audience(audiences)?;
        let expires = self.expiry()?;
        if expires <= now.as_second() {
            return Err(AssertionError::Expired { now });
        }
        if expires > now.as_second() + MAX_SECONDS_TO_EXPIRY {
            return Err(AssertionError::ExpiresTooLate { now });
        }
        let latest_start = now.as_second() + CLOCK_TOLERANCE_SECONDS;
        if self
            .time_claim("nbf")
            .is_some_and(|start| start > latest_start)
        {
            return Err(AssertionError::NotYetValid { now });
        }
        Ok(CheckedClaims {
            algorithm,
            kid,
            jti: self.text_claim("jti")?,
            expires,
        })
    }

    /// Verifies the signature. The key's type decides the algorithm, whatever `alg` says.
    pub fn is_signed_by(&self, key: &PublicKey) -> bool {
        key.verifies_jwt(self.signed_part.as_bytes(), &self.signature)
    }

    fn check_required_claims(&self) -> Result<(), AssertionError> {
        if self.issuer()? != self.text_claim("sub")? {
            return Err(AssertionError::SubjectIsNotIssuer);
        }
        self.text_claim("jti")?;
        self.expiry()?;
        Ok(())
    }

    fn algorithm(&self) -> Result<Algorithm, AssertionError> {
        Algorithm::ALL
            .into_iter()
            .find(|algorithm| self.header["alg"] == algorithm.name())
            .ok_or(AssertionError::UnsupportedAlgorithm)
    }

    fn check_optional_headers(&self, jwks_url: Option<&Url>) -> Result<(), AssertionError> {
        match &self.header["typ"] {
            // Common libraries leave `typ` out, and nothing depends on it.
            Value::Null => {}
            Value::String(name) if name.eq_ignore_ascii_case("JWT") => {}
            _ => return Err(AssertionError::WrongType),
        }
        if !self.header["crit"].is_null() {
            return Err(AssertionError::CriticalExtension);
        }
        let jku = &self.header["jku"];
        let given_url = jku.as_str().and_then(|url| Url::parse(url).ok());
        let is_registered = given_url.is_some_and(|url| Some(&url) == jwks_url);
        if !jku.is_null() && !is_registered {
            return Err(AssertionError::WrongKeySetUrl);
        }
        Ok(())
    }

    fn check_audience(&self, audiences: &[String]) -> Result<(), AssertionError> {
        let usual = audiences.first().ok_or(AssertionError::NoKnownAudience)?;
        let is_ours = |given: &Value| audiences.iter().any(|own| given == own);
        if !items(&self.claims["aud"]).iter().any(is_ours) {
            return Err(AssertionError::WrongAudience {
                expected: usual.clone(),
            });
        }
        Ok(())
    }

    fn expiry(&self) -> Result<i64, AssertionError> {
        self.time_claim("exp").ok_or(AssertionError::MissingExpiry)
    }

    /// Reads a time in seconds since 1970, dropping any fraction.
    fn time_claim(&self, name: &str) -> Option<i64> {
        self.claims[name].as_f64().map(|seconds| seconds as i64)
    }

    fn text_claim(&self, name: &'static str) -> Result<&str, AssertionError> {
        self.claims[name]
            .as_str()
            .filter(|text| !text.is_empty())
            .ok_or(AssertionError::MissingClaim(name))
    }
}

fn decode_object(part: &str) -> Option<Value> {
    let json = decode_base64url(part)?;
    serde_json::from_slice(&json).ok().filter(Value::is_object)
}
