//! `spamtest` and `virustest` (RFC 5235), and Messaging Server's commands for those scores and for importance.

use super::prelude::*;
use crate::message::score;
use crate::sieve::effects::Edits;
use crate::sieve::facts::Privilege::System;

pub const EXTENSION: Extension = Extension {
    capabilities: &[
        capability("spamadjust").only_for(System),
        capability("spamtest"),
        capability("spamtestplus").implying("spamtest"),
        capability("virustest"),
    ],
    words: &[
        command("importanceadjust", importance_adjust).of_oracle(),
        command("spamadjust", spam_adjust).only_for(System),
        command("virusset", virus_set).of_oracle().only_for(System),
        test("importancetest", importance_test).of_oracle(),
        test("spamtest", spam_test).needing("spamtest"),
        test("virustest", virus_test).needing("virustest"),
    ],
};

fn spam_adjust(call: &mut Call<'_>) -> Compiled {
    change_score(call, "a score in quotes", |edits, score| *edits.spam_score.get_or_insert(0.0) += score)
}

fn virus_set(call: &mut Call<'_>) -> Compiled {
    change_score(call, "a number", |edits, score| {
        edits.settings.virus_score = Some(score.clamp(0.0, 5.0) as u8)
    })
}

fn importance_adjust(call: &mut Call<'_>) -> Compiled {
    change_score(call, "a number", |edits, score| edits.settings.importance += score)
}

fn change_score(call: &mut Call<'_>, what: &str, change: fn(&mut Edits, f64)) -> Compiled {
    let score = call.string(what, score::parse)?;
    Ok(Operation::command(move |machine| {
        change(&mut machine.effects.edits, score::parse(&machine.scope.expand(&score)?)?);
        Ok(())
    }))
}

/// The value runs from 1 for clean to 10 for certain (§3.2).
fn spam_test(call: &mut Call<'_>) -> Compiled {
    call.read_tags(&[MATCH_TYPE, &[tags(Takes::Nothing, &["percent"]).needing("spamtestplus")]])?;
    let in_percent = call.tags.has("percent");
    test_of_scanner(call, move |machine| {
        let certain = machine.inputs.definitions.settings.upstream.spam_certain;
        let certainty = (machine.effects.edits.spam_score? / certain).clamp(0.0, 1.0);
        let value = if in_percent { certainty * 100.0 } else { certainty * 9.0 + 1.0 };
        Some((value + 1e-9) as u8)
    })
}

fn virus_test(call: &mut Call<'_>) -> Compiled {
    call.read_tags(&[MATCH_TYPE])?;
    test_of_scanner(call, |machine| {
        let score = machine.effects.edits.settings.virus_score.unwrap_or(machine.inputs.virus_score);
        (score > 0).then_some(score)
    })
}

/// `score` gives `None` for a message that no scanner has seen. Its value and its `:count` are then 0 (§3.1).
fn test_of_scanner(
    call: &mut Call<'_>,
    score: impl Fn(&Machine<'_>) -> Option<u8> + Send + Sync + 'static,
) -> Compiled {
    call.refer_to(Reference::Scanner);
    let test = comparison(call, move |machine, gathered| {
        let score = score(machine);
        gathered.add([owned(score.unwrap_or(0).to_string())])?;
        gathered.count = usize::from(score.is_some());
        Ok(())
    })?;
    // The scores are not final at RCPT, because a later recipient's table entry can still change them.
    Ok(test.reading(Reads::Header))
}

fn importance_test(call: &mut Call<'_>) -> Compiled {
    call.read_tags(&[MATCH_TYPE])?;
    comparison(call, |machine, gathered| {
        let importance = (50.0 + machine.effects.edits.settings.importance).clamp(0.0, 100.0) as u8;
        gathered.add([owned(importance.to_string())])
    })
}
