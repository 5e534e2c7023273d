//! Stores the long lists of a large Group in records of their own, so that adding a member reads
//! and writes only a little.
//!
//! A Group that is read from storage lacks what is on its pages. [`ScimResource::with_all_pages`]
//! makes it whole, and only a whole one may be changed and [stored](ScimResource::store).

use serde::{Deserialize, Serialize};
use serde_json::Value;
use uuid::Uuid;

use super::{ScimResource, resource::CHILD};
use crate::{
    domain::access::OrgId,
    fhir::items,
    storage::{
        Result, StorageError,
        index::Terms,
        ledger::{Record, Records, Transaction},
        log::{Entry, Space},
    },
};

/// The Group's own record has this many elements of a list, and so has each page.
const PAGE_LENGTH: usize = 200;

/// A list that grows with a Group's members.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) enum PagedList {
    Members,
    Npis,
}

impl PagedList {
    pub const ALL: [Self; 2] = [Self::Members, Self::Npis];

    pub fn name(self) -> &'static str {
        match self {
            Self::Members => "members",
            Self::Npis => "npi1s",
        }
    }

    /// The NPIs are shown sorted, and each once, wherever they were added.
    fn tidy(self, elements: &mut Vec<Value>) {
        if self == Self::Npis {
            elements.sort_by(|own, other| own.as_str().cmp(&other.as_str()));
            elements.dedup();
        }
    }
}

#[derive(PartialEq, Serialize, Deserialize)]
pub(super) struct GroupPage {
    organization: OrgId,
    group: Uuid,
    list: PagedList,
    number: usize,
    elements: Vec<Value>,
}

impl Record for GroupPage {
    const KIND: &str = "scim-page";

    fn id(&self) -> String {
        format!("{}/{}/{}", self.group, self.list.name(), self.number)
    }

    fn space(&self) -> Space {
        self.organization.into()
    }

    fn describe(&self, terms: &mut Terms) {
        for id in self.elements.iter().filter_map(|own| own["value"].as_str()) {
            terms.link(CHILD, id);
        }
    }
}

impl GroupPage {
    fn new(group: &ScimResource, list: PagedList, number: usize, elements: Vec<Value>) -> Self {
        Self {
            organization: group.organization,
            group: group.id,
            list,
            number,
            elements,
        }
    }

    fn read(
        records: &impl Records,
        group: &ScimResource,
        list: PagedList,
        number: usize,
    ) -> Result<Option<Self>> {
        Self::get_in(
            records,
            group.space(),
            &Self::new(group, list, number, Vec::new()).id(),
        )
    }
}

fn missing_part() -> StorageError {
    StorageError::Damaged("a part of a SCIM Group is missing".into())
}

impl ScimResource {
    /// Reads the Group that an entry is, or is a page of.
    pub(super) fn holding(records: &impl Records, entry: &Entry) -> Result<Self> {
        let key = &entry.header.key;
        match key.id().split_once('/') {
            Some((group, _)) => Self::get_in(records, key.space, group)?.ok_or_else(missing_part),
            None => entry.parse(),
        }
    }

    /// Whether it has pages, or would have if it were stored now.
    pub(super) fn is_large(&self) -> bool {
        let is_long = |list: &PagedList| items(self.value(list.name())).len() > PAGE_LENGTH;
        self.pages != [0; 2] || PagedList::ALL.iter().any(is_long)
    }

    pub(super) fn with_all_pages(self, records: &impl Records) -> Result<Self> {
        self.with_pages(records, &PagedList::ALL)
    }

    /// Takes in what is on the pages of these lists.
    pub(super) fn with_pages(
        mut self,
        records: &impl Records,
        lists: &[PagedList],
    ) -> Result<Self> {
        for &list in lists {
            let count = std::mem::take(&mut self.pages[list as usize]);
            if count == 0 {
                continue;
            }
            let mut elements = self.take_list(list);
            for number in 0..count {
                let page = GroupPage::read(records, &self, list, number)?;
                elements.extend(page.ok_or_else(missing_part)?.elements);
            }
            self.set_list(list, elements);
        }
        Ok(self)
    }

    fn take_list(&mut self, list: PagedList) -> Vec<Value> {
        let stored = self
            .attributes
            .get_mut(list.name())
            .and_then(Value::as_array_mut);
        stored.map(std::mem::take).unwrap_or_default()
    }

    fn set_list(&mut self, list: PagedList, mut elements: Vec<Value>) {
        list.tidy(&mut elements);
        if !elements.is_empty() {
            self.attributes.insert(list.name().into(), elements.into());
        }
    }

    /// Writes a whole resource, and those of its pages that have changed.
    pub(super) fn store(&self, transaction: &mut Transaction) -> Result<()> {
        let mut first_part = self.clone();
        for list in PagedList::ALL {
            let mut elements = first_part.take_list(list);
            let rest = elements.split_off(elements.len().min(PAGE_LENGTH));
            for (number, part) in rest.chunks(PAGE_LENGTH).enumerate() {
                let page = GroupPage::new(self, list, number, part.into());
                if GroupPage::read(transaction, self, list, number)?.as_ref() != Some(&page) {
                    page.put(transaction, None)?;
                }
            }
            first_part.set_list(list, elements);
            first_part.pages[list as usize] = rest.len().div_ceil(PAGE_LENGTH);
            self.delete_pages(transaction, list, first_part.pages[list as usize])?;
        }
        first_part.put(transaction, None)
    }

    pub(super) fn delete_with_pages(&self, transaction: &mut Transaction) -> Result<()> {
        for list in PagedList::ALL {
            self.delete_pages(transaction, list, 0)?;
        }
        self.delete(transaction)
    }

    fn delete_pages(
        &self,
        transaction: &mut Transaction,
        list: PagedList,
        first: usize,
    ) -> Result<()> {
        let mut number = first;
        while let Some(page) = GroupPage::read(transaction, self, list, number)? {
            page.delete(transaction)?;
            number += 1;
        }
        Ok(())
    }

    /// Counts a list's elements. Every page but the last is full.
    pub(super) fn length_of(&self, records: &impl Records, list: PagedList) -> Result<usize> {
        let own = items(self.value(list.name())).len();
        Ok(match self.last_page(records, list)? {
            Some(last) => own + last.number * PAGE_LENGTH + last.elements.len(),
            None => own,
        })
    }

    fn last_page(&self, records: &impl Records, list: PagedList) -> Result<Option<GroupPage>> {
        match self.pages[list as usize].checked_sub(1) {
            Some(number) => GroupPage::read(records, self, list, number)?
                .ok_or_else(missing_part)
                .map(Some),
            None => Ok(None),
        }
    }

    /// Adds elements to a Group as it was read from storage. The caller must then `put` it.
    pub(super) fn append(
        &mut self,
        transaction: &mut Transaction,
        list: PagedList,
        added: &[Value],
    ) -> Result<()> {
        if added.is_empty() {
            return Ok(());
        }
        let (first_number, mut rest) = match self.last_page(transaction, list)? {
            Some(last) => (last.number, [&last.elements, added].concat()),
            None => {
                let mut own = [&self.take_list(list), added].concat();
                list.tidy(&mut own);
                let rest = own.split_off(own.len().min(PAGE_LENGTH));
                self.set_list(list, own);
                (0, rest)
            }
        };
        let mut number = first_number;
        while !rest.is_empty() {
            let part = rest.drain(..rest.len().min(PAGE_LENGTH)).collect();
            GroupPage::new(self, list, number, part).put(transaction, None)?;
            number += 1;
        }
        self.pages[list as usize] = number;
        Ok(())
    }
}
