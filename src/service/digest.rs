//! Tells each user what the site has discarded for them, with links that need no login.

use std::time::Duration;

use super::Stores;
use super::links::{Link, LinkKey};
use crate::database::{Error, Result};
use crate::outbox::notice::Composer;
use crate::policy::{Policy, is_personal_mailbox};
use crate::protection::dmarc;
use crate::spool::{CopyState, DueDigest, Filter, NewCopy, StoredCopy};
use crate::system::clock::{DAY, MINUTE, Time};
use crate::system::lookup::Lookup;
use crate::text::escape::{Escaped, clip};

const MOST_LISTED: usize = 100;

/// Shortens and escapes text from a discarded message, and breaks up `://` so that mail programs do not show a URL as a
/// link.
pub(super) fn quoted(text: &str) -> String {
    Escaped(clip(text, 150)).to_string().replace("://", ": //")
}

struct Listed {
    copy: StoredCopy,
    is_forged: bool,
}

fn digest_text(copies: &[Listed], url: &str, key: &LinkKey, now: Time) -> String {
    let mut text =
        String::from("This mail for you was discarded. To have a message after all, open its link.\n");
    for Listed { copy, is_forged } in copies.iter().take(MOST_LISTED) {
        let warning = if *is_forged { format!("Warning:  {}\n", dmarc::WARNING) } else { String::new() };
        let author =
            if copy.author.is_empty() { copy.envelope.sender.to_string() } else { copy.author.clone() };
        text += &format!(
            "\nFrom:     {}\nSubject:  {}\nReceived: {}\n{warning}{}\n",
            quoted(&author),
            quoted(&copy.subject),
            copy.received.rfc5322(),
            key.url(url, Link::Release, copy.id.as_str(), copy.due)
        );
    }
    if copies.len() > MOST_LISTED {
        text += &format!("\nThere is more. Log in at {url}/ to see it all.\n");
    }
    text + &format!(
        "\nTo get no more of these digests:\n{}\n",
        key.url(url, Link::StopDigest, copies[0].copy.owner.as_str(), now + 30 * DAY)
    )
}

/// Writes one user's digest. `None` if the mailbox is not a person's, the user declines digests, there is nothing
/// to list, or the console has no URL.
async fn digest_for(
    stores: &Stores,
    policy: &Policy,
    due: &DueDigest,
    until: Time,
    now: Time,
) -> Result<Option<NewCopy>> {
    let (site, spool, mailbox) = (&policy.site, &stores.spool, policy.site.mailbox_named(due.owner.as_str()));
    match is_personal_mailbox(policy, &mailbox.address).await {
        Lookup::Found(()) if !stores.rules().of(due.owner.clone()).await?.declines_digest => {}
        Lookup::CouldNotTell(why) => return Err(Error::Io(why)),
        _ => return Ok(None),
    }
    let filter = Filter {
        states: vec![CopyState::Discarded],
        owner: Some(due.owner.clone()),
        is_by_site: true,
        received_after: Some(Time(due.covered.0 + 1)),
        received_before: Some(Time(until.0 + 1)),
        limit: MOST_LISTED as i64 + 1,
        ..Filter::default()
    };
    let mut copies = Vec::new();
    for copy in spool.list(filter).await? {
        let is_forged = dmarc::shows_failure(&spool.trace(&copy).await?);
        copies.push(Listed { copy: spool.described(&copy).await, is_forged });
    }
    let Some(url) = policy.config.console_url() else { return Ok(None) };
    if copies.is_empty() {
        return Ok(None);
    }
    let (to, text) = (mailbox.own_address(), digest_text(&copies, url, stores.links.key().await?, now));
    Ok(Some(Composer { site, now }.of_postmaster(&to, "Mail that was discarded for you", &text, "a digest")))
}

pub(super) async fn send_due(stores: &Stores, policy: &Policy, period: Duration) -> Result<()> {
    // A copy gets its timestamp a little before it is committed. The digest therefore stops short of the present,
    // so that no copy is missed.
    let now = Time::now();
    let until = now - (period / 4).min(MINUTE);
    for due in stores.spool.due_digests(until, now - period).await? {
        match digest_for(stores, policy, &due, until, now).await {
            Ok(digest) => stores.spool.settle_digest(due, until, digest, now).await?,
            Err(error) => tracing::warn!(%error, owner = %Escaped(due.owner.as_str()), "a digest waits"),
        }
        stores.outbox.wake();
    }
    stores.spool.forget_digests(now - period).await
}
