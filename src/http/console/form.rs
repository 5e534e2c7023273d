//! Reads what a browser sent: a form's fields and its file, or a query.

use std::{fmt::Display, io::Write, str::FromStr};

use actix_web::http::{Method, StatusCode};
use futures_util::StreamExt;
use serde::de::{DeserializeOwned, IntoDeserializer, value};

use crate::{
    http::support::{Call, ErrorCode, Problem, workload::off_worker},
    services::import::Input,
    system::fs::ReserveKeepingWriter,
};

const FORM_LIMIT: usize = 256 << 10;
/// The largest upload, in bytes. The whole of NPPES fits, if it is zipped.
const UPLOAD_LIMIT: u64 = 2 << 30;
const UPLOAD_FIELD: &str = "file";
const MOST_FIELDS_BESIDE_UPLOAD: usize = 16;
const CHUNKS_IN_FLIGHT: usize = 4;

/// The names and values of a form or a query, in the order sent. A name may come more than once.
#[derive(Clone, Default)]
pub struct FormFields(Vec<(String, String)>);

impl FormFields {
    /// Reads the form of a POST, or the query of any other request.
    pub async fn of(call: &mut Call) -> Result<Self, Problem> {
        if call.request.method() != Method::POST {
            return Ok(Self(call.query()));
        }
        refuse_other_sites(call)?;
        Ok(Self(
            form_urlencoded::parse(&call.body(FORM_LIMIT).await?)
                .into_owned()
                .collect(),
        ))
    }

    /// Reads a form that may have a file, which is copied to the scratch folder.
    pub async fn with_upload(call: &mut Call) -> Result<(Self, Option<Input>), Problem> {
        let Some(boundary) = call
            .header("content-type")
            .and_then(|kind| multer::parse_boundary(kind).ok())
        else {
            return Ok((Self::of(call).await?, None));
        };
        refuse_other_sites(call)?;
        let scratch = call.context.app.ledger.folder().scratch();
        // The payload cannot leave its thread, and multer asks for a stream that can.
        let (sender, mut receiver) = tokio::sync::mpsc::channel(CHUNKS_IN_FLIGHT);
        let pump = async move {
            while let Some(chunk) = call.next_chunk().await.transpose() {
                let chunk = chunk.map_err(|problem| problem.message);
                let has_failed = chunk.is_err();
                if sender.send(chunk).await.is_err() || has_failed {
                    break;
                }
            }
        };
        let limits = multer::SizeLimit::new()
            .whole_stream(UPLOAD_LIMIT)
            .per_field(FORM_LIMIT as u64)
            .for_field(UPLOAD_FIELD, UPLOAD_LIMIT);
        let chunks =
            futures_util::stream::poll_fn(move |context| receiver.poll_recv(context)).fuse();
        let parts = multer::Multipart::with_constraints(
            chunks,
            boundary,
            multer::Constraints::new().size_limit(limits),
        );
        let (form, ()) = tokio::join!(read_parts(parts, &scratch), pump);
        form
    }

    pub fn all(&self, name: &str) -> impl Iterator<Item = &str> {
        self.0
            .iter()
            .filter(move |(own, _)| own == name)
            .map(|(_, value)| value.as_str())
    }

    /// Lists the filled fields whose names have this start, as the rest of the name and the value.
    pub fn starting(&self, start: &str) -> impl Iterator<Item = (&str, &str)> {
        let filled = self.0.iter().filter(|(_, value)| !value.is_empty());
        filled.filter_map(move |(name, value)| Some((name.strip_prefix(start)?, value.as_str())))
    }

    pub fn has(&self, name: &str, value: impl ToString) -> bool {
        self.all(name).any(|own| own == value.to_string())
    }

    /// Gives a field's first value, or an empty string if it is missing.
    pub fn get(&self, name: &str) -> &str {
        self.all(name).next().unwrap_or_default()
    }

    /// Gives a field's first value, trimmed, unless that is empty.
    pub fn filled(&self, name: &str) -> Option<&str> {
        Some(self.get(name).trim()).filter(|value| !value.is_empty())
    }

    /// Parses a field if it is filled. A value that cannot be parsed is a 400 that names the field.
    pub fn optional<T: FromStr<Err: Display>>(&self, name: &str) -> Result<Option<T>, Problem> {
        let parse = |text: &str| {
            text.parse()
                .map_err(|cause| Problem::bad_request(format!("{} {text:?}: {cause}", label(name))))
        };
        self.filled(name).map(parse).transpose()
    }

    pub fn required<T: FromStr<Err: Display>>(&self, name: &str) -> Result<T, Problem> {
        self.optional(name)?
            .ok_or_else(|| Problem::bad_request(format!("{} is missing", label(name))))
    }
}

impl<N: Into<String>> FromIterator<(N, String)> for FormFields {
    fn from_iter<I: IntoIterator<Item = (N, String)>>(pairs: I) -> Self {
        Self(
            pairs
                .into_iter()
                .map(|(name, value)| (name.into(), value))
                .collect(),
        )
    }
}

/// Puts a field's name in words, for a message.
fn label(name: &str) -> String {
    format!("the {}", name.replace('_', " ").replace("npi", "NPI"))
}

/// Reads a drop-down's value as the enum variant that has this name in serde.
pub fn choice<T: DeserializeOwned>(value: &str) -> Result<T, Problem> {
    T::deserialize(value.into_deserializer()).map_err(|_: value::Error| {
        Problem::bad_request(format!("{value:?} is not one of the choices"))
    })
}

/// Gives an enum variant's name in serde, for a drop-down. [`choice`] reads it back.
pub fn name_of(variant: impl serde::Serialize) -> String {
    serde_json::json!(variant)
        .as_str()
        .unwrap_or_default()
        .into()
}

/// Refuses a form that the browser says came from another site. This also guards the forms that are
/// sent before there is a session, and so have no form token.
fn refuse_other_sites(call: &Call) -> Result<(), Problem> {
    match call.header("sec-fetch-site") {
        None | Some("same-origin") => Ok(()),
        Some(_) => Err(Problem::forbidden("this form was sent from another site")),
    }
}

async fn read_parts(
    mut parts: multer::Multipart<'_>,
    scratch: &std::path::Path,
) -> Result<(FormFields, Option<Input>), Problem> {
    let unreadable = |error| match error {
        multer::Error::StreamSizeExceeded { .. } | multer::Error::FieldSizeExceeded { .. } => {
            Problem::new(
                StatusCode::PAYLOAD_TOO_LARGE,
                ErrorCode::InvalidRequest,
                format!(
                    "an upload may have {} GB: import a larger file with the command line",
                    UPLOAD_LIMIT >> 30
                ),
            )
        }
        other => Problem::bad_request(format!("the upload could not be read: {other}")),
    };
    let mut fields = FormFields::default();
    let mut upload = None;
    while let Some(mut part) = parts.next_field().await.map_err(unreadable)? {
        let name = part.name().unwrap_or_default().to_owned();
        if name != UPLOAD_FIELD {
            if fields.0.len() < MOST_FIELDS_BESIDE_UPLOAD {
                let value = part.text().await.map_err(unreadable)?;
                fields.0.push((name, value));
            }
            continue;
        }
        // Some browsers send the file's whole path.
        let path = part.file_name().unwrap_or_default();
        let file_name = path
            .rsplit(['/', '\\'])
            .next()
            .unwrap_or_default()
            .to_owned();
        if file_name.is_empty() {
            continue;
        }
        let mut copy = tempfile::NamedTempFile::new_in(scratch)?;
        let mut size = 0;
        while let Some(chunk) = part.chunk().await.map_err(unreadable)? {
            size += chunk.len() as u64;
            let append = move || {
                ReserveKeepingWriter(copy.as_file()).write_all(&chunk)?;
                Ok(copy)
            };
            copy = off_worker(append).await?;
        }
        upload = Some(Input::of_copy(file_name, copy, size));
    }
    Ok((fields, upload))
}
