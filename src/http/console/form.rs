//! What a page's form, or its query, sent.

use std::{fmt::Display, io::Write, str::FromStr};

use actix_web::http::{Method, StatusCode};
use futures_util::StreamExt;
use serde::de::{DeserializeOwned, IntoDeserializer, value};

use crate::{
    http::support::{Call, ErrorCode, Problem, workload::off_worker},
    services::import::Input,
    system::fs::Sparing,
};

const FORM_LIMIT: usize = 256 << 10;
/// Above the size of the whole of NPPES, zipped.
const UPLOAD_LIMIT: u64 = 2 << 30;
const UPLOAD_FIELD: &str = "file";
const MOST_FIELDS_BESIDE_UPLOAD: usize = 16;

#[derive(Clone, Default)]
pub struct Fields(Vec<(String, String)>);

impl Fields {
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

    /// The form's file goes to the scratch folder.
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
        let (sender, mut receiver) = tokio::sync::mpsc::channel(4);
        let pump = async move {
            loop {
                let chunk = call
                    .next_chunk()
                    .await
                    .map_err(|problem| problem.message)
                    .transpose();
                let Some(chunk) = chunk else { break };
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
        tokio::join!(read_parts(parts, &scratch), pump).0
    }

    pub fn all(&self, name: &str) -> impl Iterator<Item = &str> {
        self.0
            .iter()
            .filter(move |(own, _)| own == name)
            .map(|(_, value)| value.as_str())
    }

    /// The filled fields whose names start so, each with the rest of its name.
    pub fn starting(&self, start: &str) -> impl Iterator<Item = (&str, &str)> {
        let filled = self.0.iter().filter(|(_, value)| !value.is_empty());
        filled.filter_map(move |(name, value)| Some((name.strip_prefix(start)?, value.as_str())))
    }

    pub fn has(&self, name: &str, value: impl ToString) -> bool {
        self.all(name).any(|own| own == value.to_string())
    }

    /// Empty if it is missing.
    pub fn get(&self, name: &str) -> &str {
        self.all(name).next().unwrap_or_default()
    }

    pub fn filled(&self, name: &str) -> Option<&str> {
        Some(self.get(name).trim()).filter(|value| !value.is_empty())
    }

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

impl<N: Into<String>> FromIterator<(N, String)> for Fields {
    fn from_iter<I: IntoIterator<Item = (N, String)>>(pairs: I) -> Self {
        Self(
            pairs
                .into_iter()
                .map(|(name, value)| (name.into(), value))
                .collect(),
        )
    }
}

fn label(name: &str) -> String {
    format!("the {}", name.replace('_', " ").replace("npi", "NPI"))
}

/// A drop-down's value, as the variant that serde names so.
pub fn choice<T: DeserializeOwned>(value: &str) -> Result<T, Problem> {
    T::deserialize(value.into_deserializer()).map_err(|_: value::Error| {
        Problem::bad_request(format!("{value:?} is not one of the choices"))
    })
}

/// The reverse of [`choice`].
pub fn name_of(variant: impl serde::Serialize) -> String {
    serde_json::json!(variant)
        .as_str()
        .unwrap_or_default()
        .into()
}

/// A browser says where a form came from. That guards the forms that are sent before there is a session, too.
fn refuse_other_sites(call: &Call) -> Result<(), Problem> {
    match call.header("sec-fetch-site") {
        None | Some("same-origin") => Ok(()),
        Some(_) => Err(Problem::forbidden("this form was sent from another site")),
    }
}

async fn read_parts(
    mut parts: multer::Multipart<'_>,
    scratch: &std::path::Path,
) -> Result<(Fields, Option<Input>), Problem> {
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
    let (mut fields, mut upload) = (Fields::default(), None);
    while let Some(mut part) = parts.next_field().await.map_err(unreadable)? {
        let file_name = part
            .file_name()
            .unwrap_or_default()
            .rsplit(['/', '\\'])
            .next()
            .unwrap_or_default()
            .to_owned();
        match part.name().unwrap_or_default().to_owned() {
            name if name != UPLOAD_FIELD && fields.0.len() < MOST_FIELDS_BESIDE_UPLOAD => fields
                .0
                .push((name, part.text().await.map_err(unreadable)?)),
            name if name == UPLOAD_FIELD && !file_name.is_empty() => {
                let (mut copy, mut size) = (tempfile::NamedTempFile::new_in(scratch)?, 0);
                while let Some(chunk) = part.chunk().await.map_err(unreadable)? {
                    size += chunk.len() as u64;
                    copy = off_worker(move || {
                        Ok(Sparing(copy.as_file()).write_all(&chunk).map(|()| copy)?)
                    })
                    .await?;
                }
                upload = Some(Input::of_copy(file_name, copy, size));
            }
            _ => {}
        }
    }
    Ok((fields, upload))
}
