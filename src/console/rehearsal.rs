//! Runs the live policy on a message, and changes nothing.

use std::sync::Arc;

use super::document::Trouble;
use super::roles::User;
use crate::message::Message;
use crate::policy::replay::{Given, Report, replay};
use crate::policy::{Draft, Surroundings};
use crate::spool::StoredCopy;
use crate::text::file::lenient_text;

/// Surroundings that read the server's own counters, and write no change back to them.
pub fn surroundings(user: &User) -> Surroundings {
    let live = user.service.surroundings(&user.policy);
    Surroundings { state: Arc::new(live.state.overlay()), is_live: false, explains: true, ..live }
}

pub async fn rehearse(
    user: &User,
    given: &Given,
    message: &Message,
    draft: Option<Draft>,
) -> Result<Report, String> {
    let envelope = given.complete(message).map_err(|why| format!("this message cannot be tried: {why}"))?;
    let surroundings = Surroundings { draft: draft.map(Arc::new), ..surroundings(user) };
    Ok(Box::pin(replay(&user.policy, surroundings, &envelope, message)).await)
}

/// A retained copy's message, with the client and the envelope that it came with.
pub async fn as_it_came(user: &User, copy: &StoredCopy) -> Result<(Given, Message), Trouble> {
    let message = Message::parse(&user.stores().spool.bytes(copy, usize::MAX).await?);
    let client = copy.origin.to_forward();
    let attribute = |name| client.as_ref()?.get(name);
    // The sender may have written to an alias, or to somebody who redirected the mail. Only the owner's verdict is wanted.
    let written_to = user.policy.site.mailbox_named(&copy.written_to());
    let to =
        if written_to.key() == copy.owner { written_to.envelope_address() } else { &copy.envelope.recipient };
    let given = Given {
        client: attribute("ADDR").map_or("local", |address| address.trim_start_matches("IPv6:")).parse().ok(),
        helo: attribute("HELO").map(String::from),
        from: Some(lenient_text(&copy.envelope.sender.path()).into()),
        to: vec![lenient_text(&to.path()).into()],
        ..Given::default()
    };
    Ok((given, message))
}
