//! Tells the postmaster what is held, and for how long it has been, so that none of it is forgotten.

use std::time::Duration;

use super::Stores;
use super::digest::quoted;
use crate::config::values::Period;
use crate::database::Result;
use crate::outbox::report::to_postmaster;
use crate::policy::Policy;
use crate::spool::{CopyState, Filter, StoredCopy};
use crate::system::clock::Time;

const MOST_LISTED: i64 = 100;

fn age(copy: &StoredCopy, now: Time) -> Period {
    Period::seconds(now.since(copy.received).as_secs())
}

fn held_text(oldest: &[StoredCopy], count: usize, url: Option<&str>, now: Time) -> String {
    let mut text = String::from(
        "This mail is held until somebody releases or deletes it. The oldest comes first.\n\
         Run `sievegate held show ID`, and then `sievegate held release ID` or `sievegate held delete ID`.\n",
    );
    for copy in oldest {
        text += &format!(
            "\n{}  held for {}\nFrom:    {}\nTo:      {}\nSubject: {}\nRule:    {}\n",
            copy.id,
            age(copy, now),
            quoted(&copy.envelope.sender.to_string()),
            copy.envelope.recipient,
            quoted(&copy.subject),
            quoted(copy.rule_or_its_name())
        );
        if let Some(url) = url {
            text += &format!("{url}/mail/{}\n", copy.id);
        }
    }
    if count > oldest.len() {
        text += &format!("\n`sievegate held list --state held` shows the other {}.\n", count - oldest.len());
    }
    text
}

/// Queues the digest if it is due. In a cluster, only one node does.
pub(super) async fn send_if_due(stores: &Stores, policy: &Policy, period: Duration) -> Result<()> {
    let now = Time::now();
    let Some(due) = stores.spool.due_held_digest(now - period).await? else { return Ok(()) };
    let held =
        Filter { states: vec![CopyState::Held], oldest_first: true, limit: MOST_LISTED, ..Filter::default() };
    let (count, oldest) = (stores.spool.count(&held).await?, stores.spool.list(held).await?);
    let Some(first) = oldest.first() else { return Ok(()) };
    let subject = format!("Held mail: {count} waiting, the oldest for {}", age(first, now));
    let text = held_text(&oldest, count, policy.config.console_url(), now);
    let digest = to_postmaster(&policy.site, &subject, &text, now);
    stores.spool.settle_digest(due, now, Some(digest), now).await?;
    stores.outbox.wake();
    Ok(())
}
