//! An exclusion list's part in each step of an import.

use anyhow::Result;
use jiff::{ToSpan, civil::Date};

use super::{
    detect::{self, RecognizedList},
    ending,
    plan::{newer_copy_on_file, plan_list},
    row::{EntryRole, ListEntry, ListReader, ListRow},
    tally::{ListTally, Reach, key_of},
    wholeness::{ListGap, WholenessSigns},
};
use crate::{
    domain::registry::{ListId, Reinstatement, Source, SourceKind},
    services::import::{
        Fact, FileKind, FileReading, ImportContext, MissingOption, PlaceInFile, WarningKind,
        cause::RefusalCause,
        dates,
        detect::{CandidateTable, Detected, FileStart, MissingColumn},
        first_pass::FirstPassContext,
        format::{FileFormat, FileToRead},
        formats::{people::PeopleTable, roster::RememberedMapping},
        plan::{Planner, without_folders},
        second_pass::SecondPass,
    },
    storage::ledger::Record,
};

/// One file or sheet of an exclusion list.
pub struct ExclusionFile {
    list: ListId,
    table: PeopleTable,
    mapping: Option<RememberedMapping>,
    /// Whether its name or title says that everyone in it was taken off the list.
    is_all_removed: bool,
    is_sheet: bool,
    /// The file's date, which the first pass finds.
    as_of: Option<Date>,
    /// If it is a supplement to the federal list, whether all of it could be read.
    supplement: Option<Result<(), ListGap>>,
    /// Whether a whole federal list, on file or in this import, is newer.
    is_outdated: bool,
}

impl ExclusionFile {
    fn new(recognized: RecognizedList, start: &FileStart) -> Self {
        let RecognizedList {
            list,
            mut table,
            mapping,
        } = recognized;
        table.titles.extend(start.sheet.map(str::to_owned));
        let file_name = without_folders(start.name);
        let says_removed = table
            .titles
            .iter()
            .chain([&file_name])
            .any(|title| ending::heads_removed_people(title));
        Self {
            is_all_removed: list.state().is_some() && says_removed,
            is_sheet: start.sheet.is_some(),
            list,
            table,
            mapping,
            as_of: None,
            supplement: None,
            is_outdated: false,
        }
    }

    fn reader(&self, today: Date) -> ListReader<'_> {
        ListReader::new(&self.list, &self.table, self.is_all_removed, today)
    }
}

impl FileFormat for ExclusionFile {
    fn detect_by_header(table: &CandidateTable) -> Result<Option<Self>, MissingColumn> {
        Ok(detect::federal_list(table)?.map(|list| Self::new(list, table.file)))
    }

    fn detect_by_guessing(start: &FileStart, context: ImportContext) -> Result<Option<Detected>> {
        match context.options.kind {
            Some(FileKind::Exclusions) => Ok(Some(match detect::state_list(start, context)? {
                Ok(list) => Detected::Usable {
                    header: Some(list.table.header.clone()),
                    format: Box::new(Self::new(list, start)),
                },
                Err(refusal) => refusal,
            })),
            None if detect::looks_like_a_state_list(start) => {
                let mut cause = RefusalCause::default();
                cause.add_with_advice(
                    "this looks like a state's exclusion list, and not a board's roster. To say \
                     which it is,",
                    MissingOption::Kind,
                );
                Ok(Some(Detected::Unusable(cause, None)))
            }
            _ => Ok(None),
        }
    }

    fn title(&self) -> &'static str {
        match self.list {
            _ if self.supplement.is_some() => "a supplement to the exclusion list",
            _ if self.is_all_removed => "those who were taken off a state's exclusion list",
            ListId::Leie => "the whole exclusion list",
            ListId::Sam => "SAM.gov's exclusions",
            ListId::MedicareRevoked => "Medicare's revoked providers",
            ListId::MedicareOptOut => "Medicare's opt-outs",
            ListId::Medicaid(_) => "a state's exclusion list",
        }
    }

    fn describe(&self, reading: &mut FileReading) {
        if let Some(remembered) = &self.mapping {
            reading.columns = self.table.headings();
            reading.unused_columns = self.table.unused_headings();
            reading.headings.clone_from(&self.table.header.cells);
            reading.mapping = remembered.mapping.clone();
        }
    }

    /// Finds the file's date, whom it lists, and whether it is whole.
    fn first_pass(&mut self, file: FileToRead, pass: &mut FirstPassContext) -> Result<()> {
        let today = pass.context.today;
        // A mistyped year must not make every later list look old.
        let latest_believed = today.saturating_add(2.months());
        let stated_in = |text: &str| dates::stated_in_title(text).filter(|&date| date <= today);
        let mut tally = ListTally::default();
        tally.stated_date = self
            .table
            .titles
            .iter()
            .filter_map(|title| stated_in(title))
            .max();
        let mut signs = WholenessSigns::default();
        let mut starts = Vec::new();
        let mut reader = self.reader(today);
        let place = PlaceInFile::file(file.name);
        for row in self.table.header.rows(file.content) {
            match reader.read(&row?.1, &place) {
                ListRow::Note(text) => tally.stated_date = tally.stated_date.max(stated_in(&text)),
                ListRow::MildSanction => {}
                ListRow::Unreadable {
                    is_cut_short: true, ..
                } => tally.gap = Some(ListGap::CutInARow),
                ListRow::Unreadable { .. } => tally.unreadable_rows += 1,
                ListRow::Entry(entry) => {
                    if entry.has_rounded_npi {
                        tally.gap = Some(ListGap::RoundedNpis);
                    }
                    if !matches!(entry.role, EntryRole::FederalReinstatement(_)) {
                        let written_on = entry.written_on.filter(|&date| date <= latest_believed);
                        tally.newest_row = tally.newest_row.max(written_on);
                        starts.extend(entry.exclusion.excluded_on);
                        signs.observe(&entry.exclusion);
                    }
                    tally.add(*entry);
                }
            }
            pass.progress.tick()?;
        }
        self.as_of = pass.context.options.as_of.or(tally.date());
        if self.list.is_leie() && is_supplement(&starts, tally.newest_row) {
            let unreadable = Some(tally.unreadable_rows).filter(|&rows| rows > 0);
            let gap = tally.gap.or(unreadable.map(ListGap::Unreadable));
            self.supplement = Some(gap.map_or(Ok(()), Err));
            return Ok(());
        }
        // A workbook that was cut short cannot be opened, and its sheets may share out the alphabet.
        if !self.is_sheet || self.list.is_leie() {
            tally.gap = tally.gap.or(signs.stops_early());
        }
        if self.list.state().is_none() {
            tally.gap = tally.gap.or(signs.is_extract());
        }
        let lists = &mut pass.across_files.exclusions.lists;
        lists.entry(self.list.clone()).or_default().absorb(tally);
        Ok(())
    }

    fn plan(&mut self, file_name: &str, planner: &mut Planner) -> Result<()> {
        if planner.context.options.mapping.is_some() {
            planner.changes.mappings.extend(self.mapping.take());
        }
        let tally = planner.across_files.exclusions.lists.get(&self.list);
        if self.list.is_leie() {
            let stored = Source::get(planner.snapshot, &self.list.to_string())?;
            let in_import = tally
                .filter(|tally| tally.gap.is_none())
                .and_then(ListTally::date);
            let newest = stored.and_then(|source| source.newest_row).max(in_import);
            self.is_outdated = self.as_of.is_some() && self.as_of < newest;
        }
        if let Some(tally) = tally
            && let Some(newer) = newer_copy_on_file(&self.list, tally, planner)?
        {
            self.is_outdated = true;
            let cause = format_args!(
                "the list on file is newer, as of {newer}, so this file was not used. To use it \
                 all the same, import it as the whole list (--full)"
            );
            let place = PlaceInFile::file(file_name);
            planner.report.warn(WarningKind::OlderList, &place, cause);
            return Ok(());
        }
        let is_partial = self.supplement.is_none() && tally.is_some_and(|own| own.gap.is_some());
        if self.is_outdated {
            planner.report.warn(
                WarningKind::SkippedFile,
                &PlaceInFile::file(file_name),
                "the whole exclusion list on file is newer, so only this file's \
                 reinstatements count",
            );
            if !is_partial {
                return Ok(());
            }
        }
        if let Some(reading) = &self.supplement {
            self.plan_supplement(reading, file_name, planner);
        } else if let Some(tally) = tally
            && planner.changes.lists.insert(self.list.clone())
        {
            plan_list(&self.list, tally, file_name, planner)?;
        }
        Ok(())
    }

    fn second_pass(&self, file: FileToRead, pass: &mut SecondPass) -> Result<()> {
        let unused = self.table.unused_headings();
        if self.list.state().is_some() && !unused.is_empty() {
            let cause = format_args!("these columns are not used: {}", unused.join(", "));
            pass.report.warn(
                WarningKind::IgnoredColumns,
                &PlaceInFile::file(file.name),
                cause,
            );
        }
        let is_unclear = |title: &&String| ending::may_head_removed_people(title);
        if self.list.state().is_some()
            && !self.is_all_removed
            && let Some(title) = self.table.titles.iter().find(is_unclear)
        {
            let cause = format_args!(
                "{title:?} does not say plainly that these exclusions are over, so they stay in \
                 force. If they are over, change it to \"Reinstated\""
            );
            let place = PlaceInFile::file(file.name);
            pass.report.warn(WarningKind::UnreadNote, &place, cause);
        }
        let mut reader = self.reader(pass.context.today);
        pass.each_row(file, |pass, row, place| match reader.read(row, &place) {
            ListRow::Entry(entry) => self.offer(*entry, place, pass),
            ListRow::Unreadable { cause, .. } => pass.refuse(place, cause),
            ListRow::MildSanction => {
                pass.report
                    .leave_out(&place, "it is a fine or a warning, which excludes nobody");
                Ok(())
            }
            ListRow::Note(_) => {
                pass.report
                    .leave_out(&place, "it is a note or a heading, and names nobody");
                Ok(())
            }
        })
    }
}

/// A supplement has one month's exclusions, and the whole list has mostly those of earlier years.
fn is_supplement(starts: &[Date], newest: Option<Date>) -> bool {
    let Some(newest) = newest else { return true };
    let old_before = newest.saturating_sub(6.months());
    let old = starts.iter().filter(|&&date| date < old_before).count();
    2 * old < starts.len()
}

impl ExclusionFile {
    fn plan_supplement(&self, reading: &Result<(), ListGap>, file: &str, planner: &mut Planner) {
        let kind = SourceKind::ExclusionSupplement;
        let today = planner.context.today;
        let mut source = Source::new(kind.id().into(), kind, without_folders(file), today);
        match reading {
            Ok(()) => {
                source.newest_row = self.as_of;
                source.file_dates.extend(self.as_of);
            }
            Err(gap) => {
                let cause = format_args!("this supplement is partial, because {gap}");
                planner
                    .report
                    .warn(WarningKind::PartialList, &PlaceInFile::file(file), cause);
                source.gap = Some(format!("of a supplement: {gap}"));
                source.stated_date = self.as_of;
            }
        }
        planner.changes.sources.push(source);
    }

    fn offer(&self, entry: ListEntry, place: PlaceInFile, pass: &mut SecondPass) -> Result<()> {
        for (kind, cause) in entry.warnings {
            pass.report.warn(kind, &place, cause);
        }
        let mut exclusion = entry.exclusion;
        if let EntryRole::FederalReinstatement(reinstated_on) = entry.role {
            exclusion.listed_as_of = self
                .as_of
                .or(exclusion.excluded_on)
                .unwrap_or(reinstated_on);
            let reinstatement = Reinstatement {
                exclusion,
                reinstated_on,
            };
            return pass.hand_on(place, Fact::Reinstatement(reinstatement.into()));
        }
        if self.is_outdated {
            pass.report.skipped += 1;
            return Ok(());
        }
        let shared = &mut pass.across_files.exclusions;
        let key = key_of(&exclusion.id());
        let tally = if self.list.is_leie() {
            None
        } else {
            shared.lists.get(&self.list)
        };
        let longest = tally.and_then(|tally| tally.listed.get(&key));
        let is_outlasted = longest.is_some_and(|&longest| longest > Reach::of(&exclusion));
        if is_outlasted || !shared.handed_on.insert(key) {
            pass.report.repeated += 1;
            return Ok(());
        }
        let date = pass
            .context
            .options
            .as_of
            .or(tally.map_or(self.as_of, ListTally::date));
        exclusion.listed_as_of = date.unwrap_or(pass.context.today);
        exclusion.has_ended |= tally
            .is_some_and(|tally| tally.has_reinstated(&exclusion, EntryRole::StatusReinstated));
        pass.report.count_on_list(&self.list, exclusion.has_ended);
        pass.hand_on(place, Fact::Exclusion(exclusion.into()))
    }
}
