//! What most tests have in common: they gather values, and match those against their keys.

use std::borrow::Cow;

use super::call::Call;
use super::extension::Compiled;
use super::machine::Machine;
use super::matching::{Keys, MatchType, Matching};
use super::operation::Operation;
use super::step::{MAX_VALUE_BYTES, MAX_VALUES, Step, too_many_values};
use super::strings::Values;

/// The values for one test.
#[derive(Default)]
pub struct Gathered<'a> {
    pub values: Values<'a>,
    owned_bytes: usize,
    /// What `:count` compares (RFC 5231 §4.2). It is the number of values, unless the test says otherwise.
    pub count: usize,
    /// Whether the test asks about something unknown, and so is false whatever its keys.
    pub is_unknown: bool,
}

impl<'a> Gathered<'a> {
    pub fn add(&mut self, values: impl IntoIterator<Item = Cow<'a, [u8]>>) -> Step<()> {
        for value in values {
            self.owned_bytes += if let Cow::Owned(bytes) = &value { bytes.len() } else { 0 };
            self.values.push(value);
            self.count += 1;
            if self.values.len() > MAX_VALUES || self.owned_bytes > MAX_VALUE_BYTES {
                return Err(too_many_values());
            }
        }
        Ok(())
    }

    pub fn leave_empty_values_uncounted(&mut self) {
        self.count = self.values.iter().filter(|value| !value.is_empty()).count();
    }
}

/// Reads the keys that come next, and returns a test that matches them against what `gather` finds.
pub fn comparison(
    call: &mut Call<'_>,
    gather: impl for<'a> Fn(&'a Machine<'a>, &mut Gathered<'a>) -> Step<()> + Send + Sync + 'static,
) -> Compiled {
    let matching = Matching::read_with_key_set(call)?;
    Ok(Operation::test(move |machine| compare(machine, &matching.expand(machine)?, &gather)))
}

/// Whether one of the values that `gather` finds matches a key. The first that does sets the match variables.
pub fn compare(
    machine: &mut Machine<'_>,
    keys: &Keys<'_>,
    gather: impl for<'a> Fn(&'a Machine<'a>, &mut Gathered<'a>) -> Step<()>,
) -> Step<bool> {
    let found = {
        let mut gathered = Gathered::default();
        gather(machine, &mut gathered)?;
        if gathered.is_unknown {
            return Ok(false);
        }
        machine.work.spend(10 * gathered.values.len())?;
        if let MatchType::Count(relation) = keys.matching.kind {
            return Ok(keys.count_holds(relation, gathered.count));
        }
        gathered.values.iter().find_map(|value| keys.find(value, machine).transpose()).transpose()?
    };
    let Some(captures) = found else { return Ok(false) };
    machine.scope.set_matches(captures);
    Ok(true)
}
