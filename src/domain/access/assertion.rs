//! The signed JWT with which a client asks for a token. Each error is a sentence for the client's developer, and
//! quotes nothing from the assertion, whose `iss` can be a secret.

use jiff::Timestamp;
use serde_json::Value;
use url::Url;

use super::keys::{PublicKey, decode};

pub const JWT_BEARER: &str = "urn:ietf:params:oauth:client-assertion-type:jwt-bearer";
const NO_EXPIRY: &str = "exp is missing: it must be a number of seconds since 1970";
/// SMART lets an assertion live five minutes.
const LONGEST_LIFE_SECONDS: i64 = 300;
/// How far the client's clock may be ahead. One that is behind only shortens the assertion's life.
const CLOCK_TOLERANCE_SECONDS: i64 = 60;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Algorithm {
    Rs384,
    Es384,
}

impl Algorithm {
    pub const ALL: [Self; 2] = [Self::Rs384, Self::Es384];

    pub fn name(self) -> &'static str {
        match self {
            Self::Rs384 => "RS384",
            Self::Es384 => "ES384",
        }
    }
}

/// Well formed, but not yet believed.
pub struct Assertion<'a> {
    header: Value,
    claims: Value,
    signed_part: &'a str,
    signature: Vec<u8>,
}

/// What a sound header and claims give.
pub struct Checked<'a> {
    pub algorithm: Algorithm,
    pub kid: &'a str,
    pub jti: &'a str,
    pub expires: i64,
}

/// What can be told to be wrong with an assertion without knowing anyone. DPC gives these faults a status of their own.
pub fn check_form(jwt: &str) -> Result<(), String> {
    let assertion = Assertion::parse(jwt)?;
    if assertion.issuer()? != assertion.text_claim("sub")? {
        return Err("sub must equal iss".into());
    }
    assertion.text_claim("jti")?;
    assertion.claims["exp"]
        .as_f64()
        .map(drop)
        .ok_or(NO_EXPIRY.into())
}

impl<'a> Assertion<'a> {
    pub fn parse(jwt: &'a str) -> Result<Self, String> {
        let object = |part: &str| {
            serde_json::from_slice(&decode(part)?)
                .ok()
                .filter(Value::is_object)
        };
        let parse = || {
            let (signed_part, signature) = jwt.trim().rsplit_once('.')?;
            let (header, claims) = signed_part.split_once('.')?;
            Some(Self {
                header: object(header)?,
                claims: object(claims)?,
                signed_part,
                signature: decode(signature)?,
            })
        };
        parse().ok_or_else(|| {
            "client_assertion is not a JWT: expected three base64url parts, the first two JSON objects".into()
        })
    }

    pub fn issuer(&self) -> Result<&str, String> {
        self.text_claim("iss")
    }

    /// Checks all but the signature and replay. `key_set` is the client's registered JWKS URL.
    pub fn check(
        &self,
        audiences: &[String],
        key_set: Option<&Url>,
        now: Timestamp,
    ) -> Result<Checked<'_>, String> {
        let (algorithm, kid) = self.check_header(key_set)?;
        if self.text_claim("sub")? != self.issuer()? {
            return Err("sub must equal iss".into());
        }
        let Some(usual_audience) = audiences.first() else {
            return Err(
                "aud cannot be checked for this host name: the operator must set --base-url".into(),
            );
        };
        if !crate::fhir::items(&self.claims["aud"])
            .iter()
            .any(|given| audiences.iter().any(|own| given == own))
        {
            return Err(format!("aud must be the token URL, {usual_audience}"));
        }
        let seconds = |name| self.claims[name].as_f64().map(|seconds| seconds as i64);
        let expires = seconds("exp").ok_or(NO_EXPIRY)?;
        let (latest, clock) = (
            LONGEST_LIFE_SECONDS + CLOCK_TOLERANCE_SECONDS,
            format!("the server's time is {now:.0}"),
        );
        if expires <= now.as_second() {
            return Err(format!("exp has passed; {clock}"));
        }
        if expires > now.as_second() + latest {
            return Err(format!("exp is more than {latest} seconds ahead; {clock}"));
        }
        if seconds("nbf").is_some_and(|start| start > now.as_second() + CLOCK_TOLERANCE_SECONDS) {
            return Err(format!("nbf is in the future; {clock}"));
        }
        Ok(Checked {
            algorithm,
            kid,
            jti: self.text_claim("jti")?,
            expires,
        })
    }

    pub fn is_signed_by(&self, key: &PublicKey) -> bool {
        key.verifies(self.signed_part.as_bytes(), &self.signature)
    }

    fn check_header(&self, key_set: Option<&Url>) -> Result<(Algorithm, &str), String> {
        let header = &self.header;
        let algorithm = Algorithm::ALL
            .into_iter()
            .find(|algorithm| header["alg"] == algorithm.name());
        let algorithm = algorithm.ok_or("alg must be RS384 or ES384")?;
        // Common libraries leave `typ` out, and nothing rests on it.
        if !header["typ"].is_null()
            && !header["typ"]
                .as_str()
                .is_some_and(|kind| kind.eq_ignore_ascii_case("JWT"))
        {
            return Err("typ must be JWT".into());
        }
        if !header["crit"].is_null() {
            return Err("crit names extensions that are not supported".into());
        }
        let jku = header["jku"].as_str().and_then(|url| Url::parse(url).ok());
        if !header["jku"].is_null() && (jku.is_none() || jku.as_ref() != key_set) {
            return Err("jku must be the client's registered JWKS URL".into());
        }
        Ok((
            algorithm,
            header["kid"]
                .as_str()
                .ok_or("kid is missing: it must be the key's kid, id or thumbprint")?,
        ))
    }

    fn text_claim(&self, name: &str) -> Result<&str, String> {
        self.claims[name]
            .as_str()
            .filter(|text| !text.is_empty())
            .ok_or_else(|| format!("{name} is missing: it must be text"))
    }
}
