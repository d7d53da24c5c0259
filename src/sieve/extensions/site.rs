//! The operator's commands `addtag`, `capture`, `hold` and `override`, which come from Messaging Server and work in every
//! dialect. Only `override` needs a `require`.

use super::prelude::*;
use crate::message::{CaptureFormat, Field};
use crate::sieve::facts::Privilege::{Domain, System};

pub const EXTENSION: Extension = Extension {
    capabilities: &[
        capability("addtag").only_for(System),
        capability("capture").only_for(System),
        capability("hold").only_for(System),
        capability("override").only_for(Domain),
    ],
    words: &[
        command("addtag", add_tag).only_for(System),
        command("capture", capture).only_for(System),
        command("hold", hold).only_for(System),
        command("monitor", capture).of_oracle().only_for(System),
        command("override", override_later_levels).needing("override").only_for(Domain),
    ],
};

/// Puts a tag in front of the subject, unless the subject already contains it.
fn add_tag(call: &mut Call<'_>) -> Compiled {
    let tag = call.string("a tag", any)?;
    Ok(Operation::command(move |machine| {
        let tag = format!("[{}]", machine.text(&tag)?.trim_matches(['[', ']']));
        machine.spend_on_fields(60)?;
        let (index, subject) =
            (machine.fields().position(|field| field.is("Subject")), machine.field_text("Subject"));
        if subject.contains(&tag) {
            return Ok(());
        }
        let tagged = Field::text("Subject", &format!("{tag} {subject}"));
        machine.count_field(&tagged)?;
        machine.effects.edits.version.tag_subject(machine.inputs.message, index, tagged);
        machine.check_added_fields()
    }))
}

fn capture(call: &mut Call<'_>) -> Compiled {
    call.read_tags(&[&[tags(Takes::Nothing, &["dsn", "header", "journal", "message"])]])?;
    let address = call.string("an address", action::address)?;
    let format = call.tags.choice(&[
        ("header", CaptureFormat::Header),
        ("dsn", CaptureFormat::Report),
        ("journal", CaptureFormat::Journal),
        ("message", CaptureFormat::Message),
    ])?;
    Ok(Operation::action(ActionKind::Capture, move |machine| {
        let address = action::address(&machine.scope.expand(&address)?)?;
        machine.collect(Action::Capture(address, format.unwrap_or_default()))
    }))
}

fn hold(_: &mut Call<'_>) -> Compiled {
    Ok(Operation::action(ActionKind::Hold, |machine| machine.collect(Action::Hold)))
}

fn override_later_levels(call: &mut Call<'_>) -> Compiled {
    // Like `jettison`, it keeps later levels from rejecting the message.
    call.script.abilities.jettison = true;
    Ok(Operation::command(|machine| {
        machine.effects.overrides = true;
        Ok(())
    }))
}
