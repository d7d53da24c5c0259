//! Says what has become of a copy that somebody has released, deleted or answered for.

use std::time::Duration;

use super::document::Trouble;
use super::page::Outcome;
use super::roles::User;
use super::visit::Visit;
use crate::config::Mode;
use crate::service::audit::Act;
use crate::spool::{CopyState, Filter, StoredCopy};

/// How long a page waits for the outbox, so that it can say what happened and not only what is meant to.
const PATIENCE: Duration = Duration::from_secs(2);

/// Waits a moment for the outbox to try each of the copies that `filter` finds.
pub async fn wait_for_the_outbox(visit: &Visit, filter: Filter) {
    let stores = visit.stores();
    let filter = Filter { states: vec![CopyState::Outgoing], limit: 1000, ..filter };
    let has_untried = |copies: Vec<StoredCopy>| copies.iter().any(|copy| copy.attempts == 0);
    let wait = async {
        while visit.policy.config.milter.mode == Mode::Enforce
            && !stores.outbox.relay_is_down()
            && stores.spool.list(filter.clone()).await.is_ok_and(has_untried)
        {
            tokio::time::sleep(Duration::from_millis(40)).await;
        }
    };
    let _ = tokio::time::timeout(PATIENCE, wait).await;
}

/// Waits for the outbox to try one copy.
pub async fn wait_for_copy(visit: &Visit, id: &str) {
    wait_for_the_outbox(visit, Filter { ids: Some(vec![id.into()]), ..Filter::default() }).await
}

/// `None` if nothing has been done to the copy, or if `may_know` is false for the key of its owner.
pub async fn fate(
    visit: &Visit,
    id: &str,
    may_know: impl Fn(&str) -> bool,
) -> Result<Option<Outcome>, Trouble> {
    let stores = visit.stores();
    let Some(last) = stores.audit().last_handling(id).await?.filter(|last| may_know(&last.owner)) else {
        return Ok(None);
    };
    let done = match Act::named(&last.act) {
        Some(Act::Delete) => return Ok(Some(Ok("Deleted.".into()))),
        Some(Act::Reject) => return Ok(Some(Ok("Rejected.".into()))),
        Some(Act::Accept) => "Accepted",
        _ => "Released",
    };
    Ok(Some(match stores.spool.find(id).await? {
        None => Ok(format!("{done}. The mail server has taken it for delivery.")),
        Some(copy) if copy.state == CopyState::Held && copy.attempts > 0 => Err(format!(
            "{done}, but the mail server refused it, so it is held for an administrator: {}",
            copy.note
        )),
        Some(copy) if copy.state != CopyState::Outgoing => Ok(format!("{done}, but not sent: {}", copy.note)),
        Some(_) if visit.policy.config.milter.mode != Mode::Enforce => Err(format!(
            "{done}, but nothing is sent while the filter only observes. It waits in the outbox."
        )),
        Some(copy) if copy.attempts > 0 || stores.outbox.relay_is_down() => Err(format!(
            "{done}, but the mail server has not taken it yet. It waits in the outbox, and is tried again."
        )),
        Some(_) => Ok(format!("{done}. It is on its way.")),
    }))
}

impl User {
    /// The fate of a copy that is theirs, or that they look after.
    pub async fn fate_of(&self, id: &str) -> Result<Option<Outcome>, Trouble> {
        fate(self, id, |owner| owner == self.name().as_str() || self.manages(owner)).await
    }

    /// What the action that led to this page did to the copy that the query names in `copy`.
    pub async fn last_action(&self) -> Result<Outcome, Trouble> {
        let id = self.parameter("copy");
        let fate = if id.is_empty() { None } else { self.fate_of(&id).await? };
        let fate = fate.unwrap_or(Ok(String::new()));
        let (Ok(text) | Err(text)) = &fate;
        Ok(match &*self.parameter("done") {
            "allow" if fate.is_ok() => {
                Ok(format!("{text} Mail from this sender is allowed from now on, unless it looks forged."))
            }
            "allow-in-vain" => Err(format!(
                "{text} The sender is now allowed, but that will not let mail like this through: \
                 the site stops it in a way that only an administrator can change."
            )),
            "block" => Ok("Mail from this sender is discarded from now on.".into()),
            "block-in-vain" => {
                Err("The sender is now blocked, but the site's own rules will still deliver mail like this."
                    .into())
            }
            _ => fate,
        })
    }
}
