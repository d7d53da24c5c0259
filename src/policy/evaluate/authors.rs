//! Keeps a user's script from writing in anyone else's name, and from sending at all if its owner may not.

use std::collections::BTreeSet;

use super::copy::TargetCopy;
use super::evaluation::Interrupt;
use super::evaluator::Evaluator;
use crate::access::{SenderResult, Submission};
use crate::directory::expansion::Expansion;
use crate::message::{Field, Message, Position, Version, addresses};
use crate::policy::facts::MessageFacts;
use crate::policy::load::Policy;
use crate::policy::resolve::{BareNames, expand, look_up_mailbox};
use crate::smtp::address::Address;
use crate::smtp::envelope::{Channel, MailFrom, RcptTo};
use crate::smtp::site::Mailbox;
use crate::system::lookup::Lookup;
use crate::text::escape::clip;
use crate::trace::{Refusal, Rule, Source, Stage};

const AUTHOR_FIELDS: [&str; 4] = ["From", "Sender", "Resent-From", "Resent-Sender"];
const WORDING_FIELDS: [&str; 3] = ["Subject", "Reply-To", "Content-Type"];
/// The most authors that are checked, since each costs a look-up. A field with more addresses than this, and any
/// author field after this many, is treated as not the user's own.
const MAX_AUTHORS: usize = 8;

/// What the tables are told of mail that a script sends. Such mail has no client.
pub fn submission_by_script<'a>(mail: &'a MailFrom, channel: &'a Channel) -> Submission<'a> {
    Submission {
        client: None,
        helo: "",
        mail,
        channel,
        sender: &mail.sender,
        has_read_first: false,
        counts: Default::default(),
    }
}

/// The FROM_ACCESS entry that would refuse, discard or hold mail that `owner` sent after a login. The table is asked
/// once for each owner and message, since a probe can count against a throttle.
pub async fn rule_against_sending(
    evaluator: &mut Evaluator<'_, '_>,
    owner: &Address,
) -> Result<Option<Rule>, Interrupt> {
    if let Some(known) = evaluator.rules_against_sending.get(owner) {
        return Ok(known.clone());
    }
    let mail = MailFrom { sender: owner.clone(), login: Some(owner.plain()), ..MailFrom::default() };
    let channel = evaluator.facts.context.policy.channels.after_login(&Channel::Internet);
    let submission = submission_by_script(&mail, &channel);
    let mut tables = evaluator.services.get()?.tables(None);
    let mut trace = evaluator.facts.context.new_trace(Stage::Message);
    let SenderResult { response, handling, .. } = tables.sender(submission, Some(owner), &mut trace).await;
    let rule = match response.refusal {
        Some(refusal) if refusal.is_local_problem() => return Err(refusal.into()),
        Some(refusal) => Some(refusal.rule),
        None => handling.hold.or(handling.forced_for_all.map(|forced| forced.rule)),
    };
    if rule.is_some() {
        evaluator.evaluation.trace.append(&trace);
    }
    evaluator.rules_against_sending.insert(owner.clone(), rule.clone());
    Ok(rule)
}

/// The From value for a notice. It is `given` if all addresses in `given` are the user's, and otherwise the
/// user's own address.
pub async fn for_notice(policy: &Policy, copy: &mut TargetCopy<'_>, given: &str) -> Result<String, Refusal> {
    // Only a public domain will do, because no DKIM signature can align with a domain such as `localhost`.
    if addresses::find_all(given).iter().all(Address::has_public_domain)
        && are_own(policy, copy, given).await?
    {
        return Ok(given.into());
    }
    note_change(copy, given);
    Ok(copy.target.mailbox.own_address().text().into())
}

/// Returns `version` without the author fields (From, Sender and their Resent- forms) that name someone the user
/// may not write as. `before` is the message as the user's script received it.
///
/// A field is checked if the script wrote it. If the script has reworded the message, an original From or Sender
/// that names a local address is checked too.
pub async fn for_version(
    facts: MessageFacts<'_>,
    copy: &mut TargetCopy<'_>,
    version: &Version,
    before: &Version,
) -> Result<Version, Refusal> {
    let (policy, message) = (facts.context.policy, facts.message);
    let is_author = |field: &Field| AUTHOR_FIELDS.iter().any(|name| field.is(name));
    let earlier: Vec<_> = before.fields(message).filter(|field| is_author(field)).take(MAX_AUTHORS).collect();
    let is_colleague = |field: &Field| {
        (field.is("From") || field.is("Sender"))
            && addresses::find_all(&field.unfolded())
                .iter()
                .any(|address| policy.site.mailbox(address).is_local)
    };
    let is_reworded = is_reworded(message, version, before);
    let mut changed = version.clone();
    let mut indexes = BTreeSet::new();
    let authors: Vec<_> = version.fields(message).enumerate().filter(|(_, field)| is_author(field)).collect();
    for (count, (index, field)) in authors.into_iter().enumerate() {
        let is_written = !earlier.contains(&field);
        if !is_written && (!is_reworded || !is_colleague(field)) {
            continue;
        }
        if count >= MAX_AUTHORS || !are_own(policy, copy, &field.unfolded()).await? {
            indexes.insert(index);
            if count < MAX_AUTHORS {
                note_change(copy, field.decoded());
            }
            if !is_written && field.is("From") {
                changed.add(Field::verbatim(b"Original-From", field.raw_value()), Position::Last);
            }
        }
    }
    changed.delete(message, &indexes);
    if !indexes.is_empty() && !changed.fields(message).any(|field| field.is("From")) {
        changed.add(Field::structured("From", &copy.target.mailbox.own_address().text()), Position::Last);
    }
    Ok(changed)
}

/// Whether `version` differs from `before` in its body, Subject, Content-Type or Reply-To.
pub fn is_reworded(message: &Message, version: &Version, before: &Version) -> bool {
    let is_wording = |field: &&Field| WORDING_FIELDS.iter().any(|name| field.is(name));
    !version.has_same_body(before)
        || !version.fields(message).filter(is_wording).eq(before.fields(message).filter(is_wording))
}

fn note_change(copy: &mut TargetCopy<'_>, author: &str) {
    let mailbox = &copy.target.mailbox;
    copy.notes.push(format!("{} is not an address of {mailbox}, so it is not used", clip(author, 200)));
}

/// Whether a field's value has addresses, and all are the user's.
async fn are_own(policy: &Policy, copy: &TargetCopy<'_>, value: &str) -> Result<bool, Refusal> {
    let authors = addresses::find_all(value);
    if !(1..=MAX_AUTHORS).contains(&authors.len()) {
        return Ok(false);
    }
    for author in &authors {
        if !is_own(policy, copy, author).await? {
            return Ok(false);
        }
    }
    Ok(true)
}

async fn is_own(policy: &Policy, copy: &TargetCopy<'_>, address: &Address) -> Result<bool, Refusal> {
    let could_not_tell = || Refusal::local_problem(Rule::of(Source::Alias));
    let mailbox = look_up_mailbox(policy, address).await.map_err(|_| could_not_tell())?;
    if mailbox.key() == copy.target.mailbox.key() {
        return Ok(true);
    } else if !mailbox.is_local || policy.lists.find(&mailbox).is_some() {
        return Ok(false);
    }
    // The alias is looked up without the subaddress. `bob+x@` may be an alias for this user, but a reader would
    // still take the address for Bob's.
    let plain = policy.site.mailbox(&mailbox.plain_envelope_address());
    match Box::pin(expand(policy, &RcptTo::to(plain.envelope_address()), &plain, BareNames::Primary)).await {
        Lookup::Found(alias) => Ok(is_own_alias(copy, &plain, &alias)),
        Lookup::Missing => Ok(false),
        Lookup::CouldNotTell(_) => Err(could_not_tell()),
    }
}

/// Whether the user may write as `alias`. They may if they are the only local person that it leads to. They may
/// use a shared alias only for mail that was sent to it, and never an alias that is also a member's own mailbox.
fn is_own_alias(copy: &TargetCopy<'_>, alias: &Mailbox, expansion: &Expansion) -> bool {
    let user = copy.target.mailbox.key();
    let people: BTreeSet<_> = expansion.people().filter(|person| person.is_local).map(Mailbox::key).collect();
    let is_answering = !copy.arriving.is_redirected() && copy.recipient.mailbox.key() == alias.key();
    people.contains(&user) && !people.contains(&alias.key()) && (people.len() == 1 || is_answering)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::message::Body;

    #[test]
    fn a_new_body_subject_reply_to_or_content_type_rewords_a_message() {
        let empty = || Message::new(Vec::new(), Body::from_bytes(Vec::new()));
        let original = Version::default();
        for (name, expected) in
            [("Subject", true), ("Reply-To", true), ("Content-Type", true), ("X-Note", false)]
        {
            let mut edited = Version::default();
            edited.add(Field::structured(name, "new"), Position::First);
            assert_eq!(is_reworded(&empty(), &edited, &original), expected, "{name}");
        }
        assert!(is_reworded(&empty(), &Version::rewritten(empty()), &original));
    }
}
