//! A search under way, and the limits that it keeps for the whole message.

use std::collections::BTreeSet;
use std::io::{self, Read, Write};
use std::ops::Range;

use miniz_oxide::inflate::stream::{InflateState, inflate};
use miniz_oxide::{DataFormat, MZFlush, MZStatus};

use super::closed;
use super::names::{as_saved, ends_with_any};
use crate::message::body::{Body, CHUNK};
use crate::message::stock::{Fact, Kind, Numbers, Property, Stock};
use crate::text::escape::clip;

const MAX_NAMES: usize = 200_000;
const MAX_NAME_BYTES: usize = 8 << 20;
const MAX_UNPACKED: u64 = 100 << 20;
/// Each extracted file counts this many bytes against `MAX_UNPACKED`, on top of its own size.
const COST_OF_A_FILE: u64 = 32 << 10;

#[derive(Debug, Default, PartialEq)]
pub struct Found {
    /// The first name that was wanted, as it is written.
    pub name: Option<String>,
    /// The first archive that could not be listed, and why.
    pub unlisted: Option<String>,
}

/// A file that may hold others.
#[derive(Clone, Copy)]
pub struct Container<'a> {
    pub name: &'a str,
    pub file: &'a Body,
    /// How many other containers enclose this one.
    pub depth: usize,
}

/// Searches a file that has been taken out of a container. It is given the file's name.
pub type Inner<'a> = dyn FnMut(&mut Search<'_>, &str, &Body) -> io::Result<()> + 'a;

/// What a search takes stock of. A search with a goal unpacks every file. A search for a name has no goal, and
/// unpacks only the files that may hold others.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Goal {
    /// The name, size, type and kinds of each file.
    Facts,
    /// Card numbers and IBANs.
    Numbers,
}

pub struct Search<'a> {
    is_wanted: &'a dyn Fn(&str) -> bool,
    pub goal: Option<Goal>,
    pub found: Found,
    /// The index of the message's part that is being searched.
    pub part: usize,
    facts: BTreeSet<Fact>,
    pub numbers: Numbers,
    names: usize,
    name_bytes: usize,
    unpacked: u64,
    limit_reached: Option<String>,
}

impl<'a> Search<'a> {
    pub fn new(is_wanted: &'a dyn Fn(&str) -> bool, goal: Option<Goal>) -> Self {
        Self {
            is_wanted,
            goal,
            found: Found::default(),
            part: 0,
            facts: BTreeSet::new(),
            numbers: Numbers::default(),
            names: 0,
            name_bytes: 0,
            unpacked: 0,
            limit_reached: None,
        }
    }

    pub fn into_stock(self) -> Stock {
        let Self { facts, numbers, unpacked, limit_reached, .. } = self;
        Stock {
            facts,
            limit_reached,
            cards: numbers.cards.len(),
            ibans: numbers.ibans.len(),
            unpacked: unpacked.min(MAX_UNPACKED),
        }
    }

    pub fn seeks_numbers(&self) -> bool {
        self.goal == Some(Goal::Numbers)
    }

    pub fn unpacks(&self, name: &str) -> bool {
        if self.goal.is_some() { !name.ends_with('/') } else { may_hold_files(name) }
    }

    pub fn note(&mut self, property: Property, value: &str) {
        if self.goal == Some(Goal::Facts) {
            self.facts.insert(Fact { part: self.part, property, value: value.into() });
        }
    }

    pub fn note_kind(&mut self, kind: Kind) {
        self.note(Property::Kind, kind.name());
    }

    /// Notes a file's name, or in a search for a name, checks whether it is the one that is wanted.
    pub fn see(&mut self, name: &str) {
        if self.is_over() {
            return;
        } else if self.goal.is_some() {
            as_saved(name).iter().for_each(|name| self.note(Property::Name, name));
        } else if as_saved(name).iter().any(|name| (self.is_wanted)(name)) {
            self.found.name = Some(name.into());
        }
        self.count_name(name.len());
    }

    /// Counts one name, and the `length` bytes that were read to find it, against the limits.
    pub fn count_name(&mut self, length: usize) {
        self.names += 1;
        self.name_bytes += length;
        if self.found.name.is_none() && self.is_over() {
            self.reach_limit("the message", "it holds too many files");
        }
    }

    pub fn is_over(&self) -> bool {
        self.found.name.is_some() || self.names > MAX_NAMES || self.name_bytes > MAX_NAME_BYTES
    }

    pub fn give_up(&mut self, name: &str, why: &str) {
        self.note_kind(Kind::Unlisted);
        self.found.unlisted.get_or_insert_with(|| format!("{} cannot be listed: {why}", clip(name, 100)));
    }

    pub fn note_encrypted(&mut self, name: &str) {
        self.note_kind(Kind::Encrypted);
        self.give_up(name, "it is encrypted");
    }

    /// Gives up on a file that could be read, if it were not for one of our limits.
    pub fn reach_limit(&mut self, name: &str, why: &str) {
        self.give_up(name, why);
        self.limit_reached.get_or_insert_with(|| format!("{} cannot be searched: {why}", clip(name, 100)));
    }

    /// How many more bytes may be unpacked.
    pub fn room(&self) -> u64 {
        MAX_UNPACKED.saturating_sub(self.unpacked)
    }

    /// Counts `length` more bytes unpacked from the archive `name`, and says whether the total is within the limit.
    pub fn may_unpack(&mut self, name: &str, length: u64) -> bool {
        self.unpacked += length;
        if self.unpacked > MAX_UNPACKED {
            self.reach_limit(name, "too much would have to be unpacked");
        }
        self.unpacked <= MAX_UNPACKED
    }

    /// Extracts a file that is stored uncompressed. The result is empty if it would exceed the limit.
    pub fn copy(&mut self, name: &str, file: &Body, range: Range<u64>) -> io::Result<Body> {
        let mut copy = file.sibling();
        if self.may_unpack(name, COST_OF_A_FILE + range.end.min(file.len()).saturating_sub(range.start)) {
            file.copy_to(range, &mut copy)?;
        }
        Ok(copy)
    }

    /// Extracts what a crate unpacks from the archive `file`. `None` if it is damaged or exceeds the limit.
    pub fn extract(&mut self, name: &str, file: &Body, packed: &mut dyn Read) -> io::Result<Option<Body>> {
        let (mut content, mut buffer, mut cost) = (file.sibling(), vec![0; CHUNK / 4], COST_OF_A_FILE);
        while self.may_unpack(name, cost) {
            let Ok(length) = packed.read(&mut buffer) else {
                self.give_up(name, "it is damaged");
                break;
            };
            if length == 0 {
                return Ok(Some(content));
            }
            content.write_all(&buffer[..length])?;
            cost = length as u64;
        }
        Ok(None)
    }

    /// Inflates the stream (RFC 1951) at `start` into `out`, and returns the offset of its end. If the stream is
    /// damaged or exceeds the limit, this returns `None`, and `out` keeps what was inflated so far.
    pub fn inflate(
        &mut self,
        name: &str,
        file: &Body,
        mut start: u64,
        out: &mut Body,
    ) -> io::Result<Option<u64>> {
        if !self.may_unpack(name, COST_OF_A_FILE) {
            return Ok(None);
        }
        let (mut state, mut buffer) = (InflateState::new_boxed(DataFormat::Raw), vec![0; CHUNK / 4]);
        loop {
            let step = inflate(&mut state, &file.read(start..start + 8192)?, &mut buffer, MZFlush::None);
            start += step.bytes_consumed as u64;
            out.write_all(&buffer[..step.bytes_written])?;
            if !self.may_unpack(name, step.bytes_written.max(step.bytes_consumed) as u64) {
                return Ok(None);
            }
            match step.status {
                Ok(MZStatus::StreamEnd) => return Ok(Some(start)),
                Ok(MZStatus::Ok) if step.bytes_consumed + step.bytes_written > 0 => {}
                _ => {
                    self.give_up(name, "it is damaged");
                    return Ok(None);
                }
            }
        }
    }
}

/// Whether a file within an archive is worth unpacking.
pub fn may_hold_files(name: &str) -> bool {
    const LISTED: &[&str] = &[".zip", ".zipx", ".jar", ".gz", ".tgz", ".tar", ".eml", "winmail.dat", ".uue"];
    ends_with_any(name, LISTED) || closed::is_named_like_one(name)
}

/// The little-endian number in the `length` bytes at `at`. Missing bytes count as zero.
pub fn number(bytes: &[u8], at: usize, length: usize) -> u64 {
    bytes.iter().skip(at).take(length).rev().fold(0, |sum, &byte| sum << 8 | u64::from(byte))
}

/// Calls `visit` with each offset in `range` at which `mark` stands, until the search is over.
pub fn each_mark(
    search: &mut Search<'_>,
    file: &Body,
    range: Range<u64>,
    mark: &[u8],
    mut visit: impl FnMut(&mut Search<'_>, u64) -> io::Result<()>,
) -> io::Result<()> {
    for start in range.clone().step_by(CHUNK) {
        let chunk = file.read(start..range.end.min(start + (CHUNK + mark.len() - 1) as u64))?;
        for at in memchr::memmem::find_iter(&chunk, mark) {
            if search.is_over() {
                return Ok(());
            }
            visit(search, start + at as u64)?;
        }
    }
    Ok(())
}
