//! Rules out `header` and `address` tests. A key cannot match if its fixed text has two neighbouring bytes that the
//! fields lack. In a long list of addresses, only those that hold a key's fixed text are tried.

use smallvec::SmallVec;

use super::fragment::is_shallow;
use super::header_index::{AddressIndex, Name, Pairs};
use super::literals;
use crate::message::Field;
use crate::message::header::is_added_at_delivery;
use crate::pattern::{Glob, Regex};
use crate::sieve::addresses::AddressPart;
use crate::sieve::compare::Comparator;
use crate::sieve::fields::Fields;
use crate::sieve::machine::Machine;
use crate::sieve::matching::{Keys, MatchType, Matching};
use crate::sieve::step::Step;

/// A test that names more fields is never ruled out. It might exceed the limit on gathered values, and only running it
/// reports that error.
const MAX_NAMES: usize = 7;
/// An `:is` or `:contains` test with more keys is never ruled out, because its key set alone is quicker.
const MAX_KEYS: usize = 100;
/// No test is ruled out in a larger header, because reading it would keep other connections waiting.
const SHORT_HEADER: usize = 64 << 10;

/// What the header must contain for a test to have a chance of matching.
pub struct FieldTest {
    names: SmallVec<[Name; 4]>,
    part: Option<AddressPart>,
    /// A value that matches has all the pairs of one of these.
    pub(super) literals: SmallVec<[Pairs; 1]>,
}

impl FieldTest {
    pub fn new(fields: &Fields, part: Option<AddressPart>, matching: &Matching) -> Option<Self> {
        let (names, keys) = (fields.constant_names()?, matching.plain_keys()?.into_iter());
        if names.len() > MAX_NAMES || names.iter().any(|name| is_added_at_delivery(name)) {
            return None;
        }
        let of_regex = |regex: &Option<Regex>| {
            let lists = literals::of_regex(&regex.as_ref()?.tree().filter(is_shallow)?);
            Some(lists.into_iter().map(Pairs::of).collect::<Vec<_>>())
        };
        let literals = match matching.kind {
            MatchType::Is | MatchType::Contains if keys.len() <= MAX_KEYS => {
                keys.map(|key| Pairs::of([key])).collect()
            }
            MatchType::Matches => keys.map(|key| Pairs::of(Glob::new(key).literals())).collect(),
            MatchType::Regex => {
                matching.regexes.iter().map(of_regex).collect::<Option<Vec<_>>>()?.concat().into()
            }
            _ => return None,
        };
        Some(Self { names: names.into_iter().map(Name::of).collect(), part, literals })
    }

    pub fn is_ruled_out(&self, machine: &Machine<'_>) -> Step<bool> {
        let (inputs, version) = (&machine.inputs, machine.version());
        let mut added = version.added_fields();
        if machine.head_size > SHORT_HEADER || added.any(|field| self.names.contains(&Name::of(field.name())))
        {
            return Ok(false);
        }
        let found = inputs.indexes.header.pairs(&self.names, self.part, inputs.message, inputs.site);
        if self.literals.iter().any(|literal| found.has_all(literal)) {
            return Ok(false);
        }
        machine.spend_on_fields(3 * self.names.len()).map(|()| true)
    }
}

/// The index of `field`, if that is a long field of the original header.
pub fn address_index<'a>(
    field: &Field,
    part: AddressPart,
    machine: &Machine<'a>,
) -> Option<&'a AddressIndex> {
    let inputs = machine.inputs;
    inputs.indexes.header.addresses(field, part, inputs.message, inputs.site)
}

/// The first value of `index` that a key matches.
pub fn first_match<'a>(
    index: &'a AddressIndex,
    keys: &Keys<'_>,
    machine: &Machine<'_>,
) -> Step<Option<&'a [u8]>> {
    let is_by_text =
        !keys.keys.is_empty() && matches!(keys.matching.comparator, Comparator::Octet | Comparator::Casemap);
    let literals = match keys.matching.kind {
        MatchType::Is | MatchType::Contains if is_by_text => {
            keys.keys.iter().map(|key| key.to_vec()).collect()
        }
        MatchType::Matches if is_by_text => {
            keys.keys.iter().map(|key| Glob::new(key).longest_literal()).collect()
        }
        _ => vec![Vec::new()],
    };
    let mut found = Vec::new();
    for literal in literals {
        machine.work.spend(200 + index.size() / 4)?;
        for (position, value) in index.holding(&literal) {
            if keys.find(value, machine)?.is_some() {
                found.push((position, value));
                break;
            }
        }
    }
    Ok(found.into_iter().min().map(|(_, value)| value))
}
