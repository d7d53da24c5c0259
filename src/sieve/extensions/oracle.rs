//! Messaging Server's dialect. A construct that has a standard equivalent is rewritten as that equivalent before the
//! script is compiled. The commands that belong with no other extension are here too.

use super::prelude::*;
use crate::message::banner::{self, Banner, Side};
use crate::message::score;
use crate::sieve::call::Draft;
use crate::sieve::effects::Settings;
use crate::sieve::facts::Privilege::System;
use crate::sieve::syntax::{Argument, Node, Value};
use crate::smtp::address::Address;
use crate::text::escape::clip;

pub const EXTENSION: Extension = Extension {
    capabilities: &[],
    words: &[
        command("addprefix", |call| add_text(call, Side::Top)).of_oracle(),
        command("addsuffix", |call| add_text(call, Side::Bottom)).of_oracle(),
        command("debug", debug).of_oracle(),
        command("nonotify", |_| set(|settings| settings.bars_notify = true)).of_oracle().only_for(System),
        command("novacation", |_| set(|settings| settings.bars_vacation = true)).of_oracle().only_for(System),
        command("setenvelopefrom", set_sender).of_oracle().only_for(System),
        command("transactionlog", log).of_oracle().only_for(System),
        without_effect("addconversiontag"),
        without_effect("removeconversiontag"),
        without_effect("setconversiontag"),
        without_effect("setnotify"),
        without_effect("setreturn"),
    ],
};

pub const CURE: &str = "set dialect = \"oracle\" under [access]";
const MAX_TEXTS: usize = 20;

const fn without_effect(name: &'static str) -> Word {
    word(name, Form::Declaration(warn_of_no_effect)).of_oracle().only_for(System)
}

fn warn_of_no_effect(call: &mut Call<'_>) -> Result<(), Fault> {
    call.raw_list("a string")?;
    let why = if call.name.ends_with("tag") {
        "there is no conversion channel"
    } else {
        "the MTA keeps the sender's wishes for reports"
    };
    call.warn(format!("{why}, so `{}` does nothing", call.name), "do this in the MTA, or remove it");
    Ok(())
}

fn set(change: fn(&mut Settings)) -> Compiled {
    Ok(Operation::command(move |machine| {
        change(&mut machine.effects.edits.settings);
        Ok(())
    }))
}

fn set_sender(call: &mut Call<'_>) -> Compiled {
    let address = call.string("an address", sender)?;
    Ok(Operation::command(move |machine| {
        machine.effects.edits.settings.sender = Some(sender(&machine.scope.expand(&address)?)?.into());
        Ok(())
    }))
}

/// An envelope sender, which may be the null one.
fn sender(text: &[u8]) -> Result<Address, String> {
    if matches!(text, b"" | b"<>") { Ok(Address::from_path(b"")) } else { action::address(text) }
}

fn debug(call: &mut Call<'_>) -> Compiled {
    let text = call.string("a text", any)?;
    Ok(Operation::command(move |machine| {
        let text = machine.text(&text)?;
        note(&mut machine.effects.notes, &text);
        Ok(())
    }))
}

fn log(call: &mut Call<'_>) -> Compiled {
    let texts = call.list("a text", any)?;
    Ok(Operation::command(move |machine| {
        let text = machine.scope.expand_all(&texts)?.join(&b' ');
        note(&mut machine.effects.log, &String::from_utf8_lossy(&text));
        Ok(())
    }))
}

fn note(texts: &mut Vec<String>, text: &str) {
    if texts.len() < MAX_TEXTS {
        texts.push(clip(text, 500).into());
    }
}

/// `addprefix` and `addsuffix`. Users may use them, so unlike `banner` they rewrite the message at once, and the result
/// is subject to the limits on what the script's owner may send.
fn add_text(call: &mut Call<'_>, side: Side) -> Compiled {
    let text = call.string("a text", any)?;
    let command = Operation::command(move |machine| {
        if !machine.loops.is_empty() {
            return Err(Break::Error("a prefix or a suffix cannot be added inside `foreverypart`".into()));
        }
        let line = Banner::line(side, machine.text(&text)?);
        machine.scope.require_whole_values()?;
        machine.spend_on_rewriting()?;
        machine.work.spend(50 * line.text.len() + 20 * machine.base().body.len() as usize)?;
        match banner::add(&machine.version().to_message(machine.inputs.message), &line)? {
            Some(message) => machine.set_message(message),
            None => {
                note(&mut machine.effects.notes, "a signed or encrypted message gets no prefix or suffix")
            }
        }
        Ok(())
    });
    Ok(command.reading(Reads::Body))
}

/// Rewrites a script in standard Sieve. `own_words` need no `require`, but a script may have one for them.
pub fn restate(script: &mut Draft, nodes: &mut Vec<Node>, own_words: &[&str]) {
    let mut requires = Vec::new();
    take_requires(nodes, &mut requires);
    let needless = [own_words, &["addheader", "importance", "override"]].concat();
    for argument in requires.iter_mut().flat_map(|node| &mut node.arguments) {
        if let Value::Strings(names) = &mut argument.value {
            names.retain(|name| !needless.iter().any(|own| own.as_bytes().eq_ignore_ascii_case(name)));
        }
    }
    script.enabled.extend(["editheader", "override", "vacation-seconds"]);
    restate_block(script, nodes);
    nodes.splice(..0, requires);
}

/// Takes every `require` out of `nodes` and their blocks.
fn take_requires(nodes: &mut Vec<Node>, requires: &mut Vec<Node>) {
    for mut node in std::mem::take(nodes) {
        node.block.iter_mut().for_each(|block| take_requires(block, requires));
        if node.name == "require" { requires.push(node) } else { nodes.push(node) }
    }
}

fn restate_block(script: &mut Draft, nodes: &mut [Node]) {
    for node in nodes {
        node.block.iter_mut().for_each(|block| restate_block(script, block));
        match (&*node.name, &mut node.arguments[..]) {
            ("spamadjust" | "importanceadjust" | "virusset", [only])
                if let Value::Number(number) = only.value =>
            {
                *only = string(only.at, number.to_string());
            }
            ("spamadjust", [Argument { at, value: Value::Strings(texts) }])
                if let [text] = &texts[..]
                    && let Some(number) = score_among_words(text) =>
            {
                node.arguments = vec![string(*at, number)];
            }
            ("addheader", [Argument { at, value: Value::Strings(texts) }])
                if let [text] = &texts[..]
                    && let Some(colon) = memchr::memchr(b':', text) =>
            {
                node.arguments =
                    vec![string(*at, &text[..colon]), string(*at, text[colon + 1..].trim_ascii())];
            }
            ("vacation", _) => restate_vacation(script, &mut node.arguments),
            _ => {}
        }
    }
}

/// The number in an argument such as `+5 undisclosed recipients`. Words with a variable are passed over, so that a
/// sender's text never becomes the score. `None` if the argument is a plain score already.
fn score_among_words(text: &[u8]) -> Option<String> {
    if score::parse(text).is_ok() {
        return None;
    }
    let text = String::from_utf8_lossy(text);
    text.split_whitespace().filter(|word| !word.contains("${")).find_map(score::number_in).map(Into::into)
}

fn restate_vacation(script: &mut Draft, arguments: &mut Vec<Argument>) {
    if let Some(index) = arguments.iter().position(|argument| argument.is_tag("hours"))
        && let [tag, Argument { value: Value::Number(count), .. }, ..] = &mut arguments[index..]
    {
        (tag.value, *count) = (Value::Tag("seconds".into()), count.saturating_mul(3600));
    }
    if let Some(echo) = arguments.iter().find(|argument| argument.is_tag("echo")) {
        script.warn(
            echo.at,
            "the reply holds only its text, and does not echo the message",
            "write `:reply`",
        );
    }
    arguments.retain(|argument| !argument.is_tag("echo") && !argument.is_tag("reply"));
}

fn string(at: usize, text: impl Into<Vec<u8>>) -> Argument {
    Argument { at, value: Value::Strings(vec![text.into()]) }
}

/// In Messaging Server's dialect, a syntax error at an operator or in a test most likely comes from its expression
/// language, which we lack. This replaces such an error with one that says so.
pub fn explain_expression(script: &Draft, fault: Fault) -> Fault {
    let is_at_operator = script.file.text[fault.at..]
        .starts_with(['+', '-', '*', '/', '=', '<', '>', '.', '!', '&', '|', '(']);
    if !script.is_oracles() || !(is_at_operator || fault.lacks_a_test) {
        return fault;
    }
    let cause = "sievegate does not have Messaging Server's expression language";
    Fault::new(fault.at, cause, "write the value itself, or use `set` and `string`")
}
