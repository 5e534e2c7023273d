//! The first pass over the inputs, which detects each file's format and lets the format look ahead.
//! It stores nothing.

use std::path::Path;

use anyhow::{Context as _, Result};

use super::{
    FileReading, ImportContext, Input, PlaceInFile, Report, Stage, WarningKind,
    detect::{Detected, detect},
    format::{FileFormat, FileToRead},
    formats::CrossFileState,
    progress::{OnProgress, ProgressTicker},
    repeats::{KeyCounter, Repeats},
    table::TableHeader,
    text::{self, Meter},
    unpack::{self, TextFile},
};

/// What both passes need, besides the files.
pub struct ImportSetup<'a> {
    pub context: ImportContext<'a>,
    /// A folder for temporary files.
    pub scratch: &'a Path,
    /// Whether a resource that breaks NDH's profiles is refused.
    pub is_strict: bool,
    pub progress: OnProgress<'a>,
}

/// A file that can be imported, with its format.
pub(super) struct UsableFile {
    pub text: FileText,
    pub format: Box<dyn FileFormat>,
}

/// Where a file's text is, and its header if it is a table.
pub(super) struct FileText {
    pub part: TextFile,
    header: Option<TableHeader>,
}

impl FileText {
    pub fn open(&self, position: usize, meter: &Meter) -> Result<FileToRead<'_>> {
        Ok(FileToRead {
            name: &self.part.name,
            position,
            header: self.header.as_ref(),
            content: text::open(&self.part, meter)?,
        })
    }
}

impl UsableFile {
    fn describe(&self) -> FileReading {
        let header = self.text.header.as_ref();
        let mut setup = FileReading {
            file: self.text.part.name.clone(),
            kind: self.format.title().into(),
            header_line: header.map(|header| header.line),
            delimiter: header.map(|header| header.delimiter),
            ..FileReading::default()
        };
        self.format.describe(&mut setup);
        setup
    }
}

pub(super) fn total_size(files: &[UsableFile]) -> u64 {
    files.iter().map(|file| file.text.part.size).sum()
}

/// What a format works with during the first pass.
pub struct FirstPassContext<'a> {
    pub context: ImportContext<'a>,
    /// Counts keys, so that the second pass knows which of them come again.
    pub key_counter: KeyCounter<'a>,
    pub across_files: CrossFileState,
    pub progress: ProgressTicker<'a>,
}

/// A finished first pass. [`FirstPass::read`] makes the second.
pub struct FirstPass<'a> {
    pub(super) setup: ImportSetup<'a>,
    pub(super) files: Vec<UsableFile>,
    pub(super) report: Report,
    pub(super) repeats: Repeats,
    pub(super) across_files: CrossFileState,
}

impl<'a> FirstPass<'a> {
    /// Makes the first pass over `inputs`. A file that cannot be used is reported, and is no error.
    pub fn of(inputs: &[Input], setup: ImportSetup<'a>) -> Result<Self> {
        let mut intake = Intake::default();
        for input in inputs {
            intake.add_input(input, setup.scratch, setup.context)?;
        }
        intake.warn_of_missing_files();
        let Intake {
            mut files,
            mut report,
            ..
        } = intake;
        files.sort_by_key(|file| !file.format.is_read_first());

        let mut pass = FirstPassContext {
            context: setup.context,
            key_counter: KeyCounter::new(setup.scratch),
            across_files: CrossFileState::default(),
            progress: ProgressTicker::new(Stage::Checking, total_size(&files), setup.progress),
        };
        for (position, file) in files.iter_mut().enumerate() {
            file.text
                .open(position, &pass.progress.meter)
                .and_then(|open| file.format.first_pass(open, &mut pass))
                .with_context(|| format!("reading {}", file.text.part.name))?;
            report.files.push(file.describe());
        }
        let repeats = pass.key_counter.finish()?;
        let across_files = pass.across_files;
        Ok(Self {
            setup,
            files,
            report,
            repeats,
            across_files,
        })
    }
}

/// Sorts the inputs into the files that can be imported, and findings about the others.
#[derive(Default)]
struct Intake {
    files: Vec<UsableFile>,
    promised: Vec<PromisedFile>,
    report: Report,
}

/// A file that a manifest lists.
struct PromisedFile {
    manifest: PlaceInFile,
    name: String,
}

impl Intake {
    fn add_input(&mut self, input: &Input, scratch: &Path, context: ImportContext) -> Result<()> {
        match unpack::parts(input, scratch) {
            Ok(parts) => {
                for part in parts {
                    self.add_part(part, context)?;
                }
            }
            Err(error) if input.from_folder => self.report.warn(
                WarningKind::SkippedFile,
                &PlaceInFile::file(&input.name),
                format_args!("skipped: {error:#}"),
            ),
            Err(error) => self
                .report
                .refuse(PlaceInFile::file(&input.name), format_args!("{error:#}")),
        }
        Ok(())
    }

    fn add_part(&mut self, part: TextFile, context: ImportContext) -> Result<()> {
        let place = PlaceInFile::file(&part.name);
        match detect(&part, context).with_context(|| format!("cannot read {}", part.name))? {
            Detected::Usable { format, header } => {
                let text = FileText { part, header };
                self.files.push(UsableFile { text, format });
            }
            Detected::Manifest(names) => {
                for name in names {
                    let manifest = place.clone();
                    self.promised.push(PromisedFile { manifest, name });
                }
            }
            Detected::Unknown(cause, _) if part.is_incidental => self.report.warn(
                WarningKind::SkippedFile,
                &place,
                format_args!("skipped: {cause}"),
            ),
            Detected::Unknown(cause, undecided) => {
                self.report.refuse(place, cause);
                self.report.undecided.extend(undecided.map(|open| *open));
            }
            Detected::Unusable(cause, undecided) => {
                self.report.refuse_with_advice(place, cause);
                self.report.undecided.extend(undecided.map(|open| *open));
            }
        }
        Ok(())
    }

    fn warn_of_missing_files(&mut self) {
        for PromisedFile { manifest, name } in &self.promised {
            // The file's own name may go on, as with the extension of a compressed copy.
            let has_the_name = |file: &UsableFile| {
                let own_name = file.text.part.name.rsplit('/').next();
                own_name.is_some_and(|own_name| own_name.starts_with(name))
            };
            if !self.files.iter().any(has_the_name) {
                self.report.warn(
                    WarningKind::MissingFile,
                    manifest,
                    format_args!("it lists {name}, which is not among the files read"),
                );
            }
        }
    }
}
