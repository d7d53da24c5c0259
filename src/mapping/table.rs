//! The tables of a mappings file, as they are once loaded.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::general::General;
use super::index::Index;
use super::pattern::Pattern;
use super::template::Template;
use crate::text::diagnostic::{Location, Place};
use crate::text::file::TextFile;

#[derive(Debug, Default)]
pub struct Mappings {
    /// By name, in upper case.
    pub(super) tables: BTreeMap<Box<str>, Table>,
    pub general: General,
    pub(super) has_general: bool,
}

#[derive(Debug)]
pub struct Table {
    pub name: Box<str>,
    pub place: Place,
    pub entries: Vec<Entry>,
    pub(super) index: Index,
}

#[derive(Debug)]
pub struct Entry {
    pub pattern: Pattern,
    pub template: Template,
    /// The pattern and the template as they were written, joined on one line.
    pub written: Box<str>,
    pub(super) file: Arc<TextFile>,
    pub(super) line: u32,
    /// The byte offsets in the file at which the pattern and the template start.
    pub(super) pattern_offset: u32,
    pub(super) template_offset: u32,
}

impl Entry {
    pub fn location(&self) -> Location {
        self.file.location(self.line)
    }

    pub fn place(&self) -> Place {
        self.file.place(self.pattern_offset as usize)
    }

    pub fn template_place(&self) -> Place {
        self.file.place(self.template_offset as usize)
    }
}

impl Mappings {
    /// `name` is in upper case.
    pub fn table(&self, name: &str) -> Option<&Table> {
        self.tables.get(name)
    }

    pub fn tables(&self) -> impl Iterator<Item = &Table> + Clone {
        self.tables.values()
    }
}
