//! Notifications by mail (RFC 5435, RFC 5436), and the forms of draft-martin-sieve-notify, which older clients still
//! write.

use percent_encoding::percent_decode_str;

use super::fileinto::{FCC, FOLDER, Folder};
use super::prelude::*;
use crate::message::addresses;
use crate::sieve::action::Notify;
use crate::sieve::facts::Depth;
use crate::sieve::machine::MAX_NOTIFICATIONS;
use crate::sieve::matching::{BASIC_MATCH, COMPARATOR};
use crate::sieve::strings::MAX_VALUE;
use crate::text::file::lenient_text;

pub const EXTENSION: Extension = Extension {
    capabilities: &[capability("enotify"), capability("notify")],
    words: &[
        command("denotify", denotify).needing("notify"),
        command("notify", notify),
        test("notify_method_capability", method_capability).needing("enotify"),
        test("valid_notify_method", valid_method).needing("enotify"),
    ],
};

const OPTIONS: TagGroup = tags(Takes::List, &["options"]);
const PRIORITY: &[TagGroup] = &[tags(Takes::Nothing, &["low", "normal", "high"])];

fn notify(call: &mut Call<'_>) -> Compiled {
    if call.script.enabled.contains("notify") && !call.script.enabled.contains("enotify") {
        return older_notify(call);
    }
    call.script.need("enotify", "notify", call.at)?;
    call.read_tags(&[&[tags(Takes::String, &["from", "importance", "message"]), OPTIONS], FCC, FOLDER])?;
    call.warn_of_tag("options", "mailto has no options, so these do nothing", "remove them");
    let uri = call.string("a mailto: URI", mailto)?;
    let (from, level) =
        (call.tag_string("from", action::author)?, call.tag_string("importance", importance)?);
    let (message, fcc) = (call.tag_string("message", any)?, Folder::read_fcc(call)?);
    Ok(notification(move |machine| {
        Ok(Notify {
            from: machine.optional(from.as_ref(), action::author)?,
            importance: machine.optional(level.as_ref(), importance)?,
            fcc: fcc.as_ref().map(|folder| folder.to_fcc(machine)).transpose()?,
            ..to_uri(machine, &uri, message.as_ref())?
        })
    }))
}

fn notification(make: impl Fn(&Machine<'_>) -> Step<Notify> + Send + Sync + 'static) -> Operation {
    Operation::action(ActionKind::Notify, move |machine| {
        if machine.effects.edits.settings.bars_notify {
            return Ok(());
        }
        machine.collect(Action::Notify(make(machine)?))
    })
}

/// `:message` becomes the Subject, in place of one in the URI (RFC 5436 §2.7).
fn to_uri(machine: &Machine<'_>, uri: &Str, message: Option<&Str>) -> Step<Notify> {
    let notify = mailto(&machine.scope.expand(uri)?)?;
    Ok(Notify { subject: machine.optional_text(message)?.or(notify.subject), ..notify })
}

fn valid_method(call: &mut Call<'_>) -> Compiled {
    let uris = call.list("URIs", any)?;
    Ok(Operation::test(move |machine| {
        let uris = machine.scope.expand_all(&uris)?;
        machine.work.spend(uris.iter().map(|uri| 30 * uri.len()).sum())?;
        Ok(uris.iter().all(|uri| mailto(uri).is_ok()))
    }))
}

fn method_capability(call: &mut Call<'_>) -> Compiled {
    call.read_tags(&[MATCH_TYPE])?;
    let (uri, capability) = (call.string("a URI", any)?, call.string("a capability", any)?);
    comparison(call, move |machine, gathered| {
        gathered.is_unknown = mailto(&machine.scope.expand(&uri)?).is_err()
            || !machine.scope.expand(&capability)?.eq_ignore_ascii_case(b"online");
        gathered.add([owned("maybe")])
    })
}

/// The draft's `notify`. Its method is a URI, or else the word `mailto` with the recipients in `:options`.
fn older_notify(call: &mut Call<'_>) -> Compiled {
    call.read_tags(&[PRIORITY, &[tags(Takes::String, &["method", "id", "message"]), OPTIONS]])?;
    let is_mail =
        |method: &[u8]| method.eq_ignore_ascii_case(b"mailto") || method.eq_ignore_ascii_case(b"email");
    let check_method = |method: &[u8]| if is_mail(method) { Ok(()) } else { mailto(method).map(drop) };
    let uri =
        call.tag_string("method", check_method)?.filter(|method| !method.constant().is_some_and(is_mail));
    let (importance, to) = (priority(call)?, call.tag_list("options", action::address)?.unwrap_or_default());
    if uri.is_none() && to.len() > MAX_NOTIFICATIONS {
        let cause = format!("only the first {MAX_NOTIFICATIONS} addresses are notified");
        call.warn_of_tag("options", cause, "notify an alias for them");
    }
    let (message, id) = (call.tag_string("message", any)?, call.tag_string("id", any)?);
    Ok(notification(move |machine| {
        let notify = match &uri {
            Some(uri) => to_uri(machine, uri, message.as_ref())?,
            None => to_options(machine, &to, message.as_ref())?,
        };
        Ok(Notify { importance, id: machine.optional_text(id.as_ref())?, ..notify })
    }))
}

fn priority(call: &Call<'_>) -> Result<Option<&'static str>, Fault> {
    call.tags.choice(&["low", "normal", "high"].map(|tag| (tag, tag)))
}

fn to_options(machine: &Machine<'_>, options: &[Str], message: Option<&Str>) -> Step<Notify> {
    let options = machine.scope.expand_all(options)?;
    let to: Vec<_> =
        options.iter().take(MAX_NOTIFICATIONS).map(|text| action::address(text)).collect::<Result<_, _>>()?;
    if to.is_empty() {
        return Err(Break::Error("this notification has no recipient in `:options`".into()));
    }
    let body =
        older_message(machine, machine.optional_text(message)?.as_deref().unwrap_or("$from$: $subject$"))?;
    Ok(Notify { to, body: Some(body), ..Notify::default() })
}

/// Fills in the older notify's `$from$`, `$env-from$`, `$subject$`, `$text$` and `$text[n]$`.
fn older_message(machine: &Machine<'_>, template: &str) -> Step<String> {
    let (mut out, mut rest) = (String::new(), template);
    while out.len() < MAX_VALUE
        && let Some((before, after)) = rest.split_once('$')
    {
        let (name, tail) = after.split_once('$').unwrap_or_default();
        let count = name.strip_prefix("text[").and_then(|count| count.strip_suffix(']')?.parse().ok());
        machine.spend_on_fields(5)?;
        let value = match name {
            "from" | "subject" => Some(machine.field_text(name).to_owned()),
            "env-from" => Some(machine.inputs.mail.sender.plain()),
            _ if name == "text" || count.is_some() => {
                machine.require(Depth::Body)?;
                let parts = machine.base().parts()?;
                machine.work.spend(10 * parts.len())?;
                let first = parts.iter().position(|part| part.content_type.is_text());
                Some(machine.part_text(first.unwrap_or(0), count.unwrap_or(usize::MAX))?)
            }
            _ => None,
        };
        out += before;
        out += value.as_deref().unwrap_or("$");
        rest = if value.is_some() { tail } else { after };
    }
    Ok(out + rest)
}

/// Cancels earlier notifications: all of them, or those with a matching id or the given priority.
fn denotify(call: &mut Call<'_>) -> Compiled {
    call.read_tags(&[&[COMPARATOR, BASIC_MATCH], PRIORITY])?;
    let has_id = BASIC_MATCH.names.iter().any(|tag| call.tags.has(tag));
    let (id, before_id) = (has_id.then(|| Matching::read(call)).transpose()?, priority(call)?);
    call.read_tags(&[PRIORITY])?;
    let importance = before_id.or(priority(call)?);
    Ok(Operation::command(move |machine| {
        let keys = id.as_ref().map(|id| id.expand(machine)).transpose()?;
        for index in (0..machine.effects.actions.len()).rev() {
            let (Action::Notify(notify), _) = &machine.effects.actions[index] else { continue };
            let is_named = match &keys {
                Some(keys) => {
                    keys.find(notify.id.as_deref().unwrap_or_default().as_bytes(), machine)?.is_some()
                }
                None => true,
            };
            if is_named && importance.is_none_or(|wanted| notify.importance.unwrap_or("normal") == wanted) {
                machine.effects.actions.remove(index);
            }
        }
        Ok(())
    }))
}

fn importance(text: &[u8]) -> Result<&'static str, String> {
    match text {
        b"1" => Ok("high"),
        b"2" => Ok("normal"),
        b"3" => Ok("low"),
        _ => Err("the importance is not \"1\", \"2\" or \"3\"".into()),
    }
}

/// Reads a `mailto:` URI (RFC 6068). Of its fields only recipients, subject and body are used.
fn mailto(text: &[u8]) -> Result<Notify, String> {
    let uri = lenient_text(text);
    let Some((_, rest)) = uri.split_once(':').filter(|(scheme, _)| scheme.eq_ignore_ascii_case("mailto"))
    else {
        return Err(format!("`{uri}` is not a mailto: URI, the one method that there is"));
    };
    let (to, fields) = rest.split_once('?').unwrap_or((rest, ""));
    let decode = |text: &str| percent_decode_str(text).decode_utf8_lossy().into_owned();
    let mut notify = Notify::default();
    for (name, value) in
        [("to", to)].into_iter().chain(fields.split('&').filter_map(|field| field.split_once('=')))
    {
        match &*name.to_ascii_lowercase() {
            "to" | "cc" => {
                for recipient in value.split(',').filter(|recipient| !recipient.is_empty()) {
                    // RFC 2368 wrote the comma between recipients as %2C.
                    let recipient = decode(recipient);
                    match addresses::parse_well_formed(&recipient) {
                        Some(addresses) => notify.to.extend(addresses),
                        None => notify.to.push(recipient.parse()?),
                    }
                }
            }
            "subject" => notify.subject = Some(decode(value)),
            "body" => notify.body = Some(decode(value)),
            _ => {}
        }
    }
    match notify.to.len() {
        1..=8 => Ok(notify),
        _ => Err(format!("`{uri}` does not have 1 to 8 recipients")),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::sieve::strings::Modifier;
    use crate::testing::seeded;

    proptest! {
        #![proptest_config(seeded(256))]

        #[test]
        fn encoded_text_cannot_add_a_recipient(text in "(.|&to=b@x.test|,){0,12}") {
            let uri = [b"MAILTO:a@x.test?body=", &*Modifier::EncodeUrl.apply(text.clone().into())].concat();
            let notify = mailto(&uri).unwrap();
            prop_assert_eq!((notify.to.len(), notify.body), (1, Some(text)));
        }
    }
}
