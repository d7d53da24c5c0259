//! `set` and the `string` test (RFC 5229). `strings` expands the variables.

use super::prelude::*;
use crate::sieve::strings::{Modifier, Variable};

pub const EXTENSION: Extension = Extension {
    capabilities: &[capability("variables")],
    words: &[command("set", set).needing("variables"), test("string", string).needing("variables")],
};

pub const MODIFIERS: &[TagGroup] = &[
    tags(Takes::Nothing, &["lower", "upper", "lowerfirst", "upperfirst", "quotewildcard", "length"]),
    tags(Takes::Nothing, &["quoteregex"]).needing("regex"),
    tags(Takes::Nothing, &["encodeurl"]).needing("enotify"),
];

fn set(call: &mut Call<'_>) -> Compiled {
    call.read_tags(&[MODIFIERS])?;
    let (assignment, value) = (Assignment::read(call)?, call.string("a value", any)?);
    Ok(Operation::command(move |machine| assignment.perform(machine.scope.expand(&value)?.into(), machine)))
}

fn string(call: &mut Call<'_>) -> Compiled {
    call.read_tags(&[MATCH_TYPE])?;
    let strings = call.list("the strings to test", any)?;
    let matching = Matching::read_with_key_set(call)?;
    let is_search = matches!(matching.kind, MatchType::Contains | MatchType::Matches | MatchType::Regex);
    Ok(Operation::test(move |machine| {
        let holds = compare(machine, &matching.expand(machine)?, |machine, gathered| {
            gathered.add(
                machine.scope.expand_all(&strings)?.into_iter().map(|value| value.into_owned().into()),
            )?;
            gathered.leave_empty_values_uncounted();
            Ok(())
        })?;
        // The key may be in the text that was cut off.
        if is_search && !holds {
            machine.scope.require_whole_values()?;
        }
        Ok(holds)
    }))
}

/// A variable to set, and the modifiers for its value in the order in which they apply (§4.1).
pub struct Assignment {
    variable: Variable,
    modifiers: Vec<Modifier>,
}

impl Assignment {
    /// Reads the tags of [`MODIFIERS`], and the variable's name that comes next.
    pub fn read(call: &mut Call<'_>) -> Result<Self, Fault> {
        let ranks: [&[_]; 5] = [
            &[("lower", Modifier::Lower), ("upper", Modifier::Upper)],
            &[("lowerfirst", Modifier::LowerFirst), ("upperfirst", Modifier::UpperFirst)],
            &[("quotewildcard", Modifier::QuoteWildcard), ("quoteregex", Modifier::QuoteRegex)],
            &[("encodeurl", Modifier::EncodeUrl)],
            &[("length", Modifier::Length)],
        ];
        let modifiers =
            ranks.iter().filter_map(|rank| call.tags.choice(rank).transpose()).collect::<Result<_, _>>()?;
        Ok(Self { modifiers, variable: call.variable()? })
    }

    pub fn perform(&self, value: Vec<u8>, machine: &mut Machine<'_>) -> Step<()> {
        machine.work.spend(100 + 10 * self.modifiers.len() * value.len())?;
        let value = self.modifiers.iter().fold(value, |value, modifier| modifier.apply(value));
        Ok(machine.scope.set(&self.variable, value)?)
    }
}
