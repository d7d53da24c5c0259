//! Helpers for redirects to another site: they add Resent- fields, keep DKIM signatures valid, and detect loops
//! and returning bounces.

use std::io;

use super::copy::TargetCopy;
use crate::config::SieveSection;
use crate::message::{Field, Message, Position, Version, signatures};
use crate::sieve::Redirect;
use crate::smtp::address::Address;
use crate::system::clock::Time;

/// The field that replaces Resent-From and Resent-To where those would break a DKIM signature, so that a loop can
/// still be detected.
const MARK: &str = "X-Sievegate-Redirected";
/// A message that has been through this many hosts is taken to be in a loop (RFC 5228 §4.2).
const MAX_RECEIVED: usize = 25;
/// How many bytes of a bounce's body, and of each decoded part, are searched for the address that failed.
const BOUNCE_START: usize = 256 << 10;
/// How many of a bounce's first MIME parts are decoded and searched, in case the address is in an encoded part.
const BOUNCE_PARTS: usize = 5;

fn mark(owner: &Address, target: &Address) -> String {
    format!("{} {}", owner.text(), target.text())
}

/// Adds Resent-Date, Resent-From and Resent-To (RFC 5322 §3.6.6), unless the script or the settings turn them off.
pub fn add_resent_fields(
    version: &mut Version,
    settings: &SieveSection,
    redirect: &Redirect,
    owner: &Address,
    now: Time,
) {
    let fields = [
        ("Resent-To", redirect.target.text()),
        ("Resent-From", owner.text()),
        ("Resent-Date", now.rfc5322().into()),
    ];
    for field in fields.map(|(name, value)| Field::structured(name, &value)) {
        match redirect.resent.or(settings.redirect_resent) {
            Some(true) => version.add(field, Position::First),
            Some(false) => {}
            None => version.add_default_resent(field),
        }
    }
}

/// Takes back the optional edits that would break a DKIM signature, in a copy that is redirected to another site.
pub fn spare_signatures(copy: &mut TargetCopy<'_>, message: &Message) {
    let Some(owner) = &copy.arriving.redirector else { return };
    let target = &copy.recipient.rcpt.address;
    for delivery in &mut copy.outcome.deliveries {
        let resent =
            |version: &Version| version.prepended.iter().filter(|field| field.is("Resent-To")).count();
        let before = resent(&delivery.version);
        for edit in signatures::spare(&mut delivery.version, message) {
            copy.notes.push(format!("leaves out {edit}, which would break a DKIM signature"));
        }
        if resent(&delivery.version) < before {
            delivery.version.add(Field::structured(MARK, &mark(owner, target)), Position::First);
        }
    }
}

/// Whether the header shows that `owner` has redirected the message to `target` before, or shows too many hops.
pub fn is_in_a_loop(message: &Message, owner: &Address, target: &Address) -> bool {
    let has = |name, value: &str| {
        message.fields.iter().any(|field| field.is(name) && field.decoded().eq_ignore_ascii_case(value))
    };
    (has("Resent-From", &owner.text()) && has("Resent-To", &target.text()))
        || has(MARK, &mark(owner, target))
        || message.fields.iter().filter(|field| field.is("Received")).count() >= MAX_RECEIVED
}

/// Whether `text` has this address, and not just a longer one.
fn names(text: &[u8], address: &[u8]) -> bool {
    let goes_on =
        |byte: Option<&u8>| byte.is_some_and(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(byte));
    memchr::memmem::find_iter(text, address).any(|start| {
        let (before, after) = (text[..start].last(), &text[start + address.len()..]);
        !goes_on(before)
            && before != Some(&b'.')
            && !goes_on(after.strip_prefix(b".").unwrap_or(after).first())
    })
}

/// Whether a bounce mentions one of `addresses`. If such a bounce were redirected to the address that failed, it
/// could fail again and be lost.
pub fn is_bounce_from<'a>(
    message: &Message,
    mut addresses: impl Iterator<Item = &'a Address>,
) -> io::Result<bool> {
    let mut text = message.raw_body().front(BOUNCE_START)?;
    for part in message.parts().unwrap_or_default().iter().take(BOUNCE_PARTS) {
        text.push(b'\n');
        text.extend(message.decoded(part)?.front(BOUNCE_START)?);
    }
    text.push(b'\n');
    text.extend(message.field("X-Failed-Recipients").map_or(&[][..], Field::raw_value));
    text.make_ascii_lowercase();
    let is_named = |address: &Address| names(&text, &address.spelling().to_ascii_lowercase());
    Ok(addresses
        .any(|address| is_named(address) || address.respelled().is_some_and(|other| is_named(&other))))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::message::Body;

    fn message(fields: &[(&str, &str)], body: &str) -> Message {
        let fields = fields.iter().map(|(name, value)| Field::structured(name, value)).collect();
        Message::new(fields, Body::from_bytes(body.as_bytes().to_vec()))
    }

    #[test]
    fn a_loop_shows_in_our_own_fields_or_in_the_number_of_hops() {
        let (owner, target) = (Address::new("ann", "example.org"), Address::new("ann", "example.net"));
        let hop = ("Received", "by mx.example.net");
        for (fields, is_loop) in [
            (&[("Resent-From", "ann@example.org"), ("Resent-To", "ANN@example.net")][..], true),
            (&[("Resent-From", "bob@example.org"), ("Resent-To", "ann@example.net")], false),
            (&[("Resent-From", "ann@example.org")], false),
            (&[("X-Sievegate-Redirected", "ann@example.org ann@example.net")], true),
            (&[hop; 24], false),
            (&[hop; 25], true),
        ] {
            assert_eq!(is_in_a_loop(&message(fields, ""), &owner, &target), is_loop, "{fields:?}");
        }
    }

    #[test]
    fn a_bounce_must_name_the_whole_address() {
        let address = Address::new("ann", "example.net");
        for (body, is_named) in [
            ("<Ann@Example.NET>: no such user", true),
            ("We could not reach ann@example.net.", true),
            ("<joann@example.net>: no such user", false),
            ("<jo.ann@example.net>: no such user", false),
            ("<ann@example.net.au>: no such user", false),
        ] {
            assert_eq!(
                is_bounce_from(&message(&[], body), [&address].into_iter()).unwrap(),
                is_named,
                "{body}"
            );
        }
    }
}
