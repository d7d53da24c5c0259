//! Which copies a search is for, and the SQL that finds them.

use super::copy::CopyState;
use crate::database::{Conditions, like_literal};
use crate::smtp::site::{Domains, MailboxKey};
use crate::system::clock::Time;
use crate::text::names::{fold_words, is_whole_address, search_terms};

/// Each part that is set narrows the search. Letter case never counts.
#[derive(Clone, Debug, Default)]
pub struct Filter {
    pub states: Vec<CopyState>,
    pub owner: Option<MailboxKey>,
    pub domains: Option<Domains>,
    pub ids: Option<Vec<String>>,
    /// The owner or the alias that was written to: an address, or a part of one.
    pub to: Option<String>,
    /// The envelope sender or the From field: an address, or a part of one. Empty for the null sender.
    pub sender: Option<String>,
    /// Words and quoted phrases that must each occur in From, To, Cc, the subject, the envelope or an attachment's name.
    pub words: Option<String>,
    /// The rule that put the copy here, in any of the forms that [`crate::trace::is_rule_called`] takes.
    pub rule: Option<String>,
    pub received_after: Option<Time>,
    pub received_before: Option<Time>,
    /// A copy is queued when it arrives, and again when it is released. So a copy that was queued before some moment was
    /// there at that moment, and has not been released since.
    pub queued_before: Option<Time>,
    pub queued_after: Option<Time>,
    /// Leaves out what the user's own scripts and rules decided.
    pub is_by_site: bool,
    pub oldest_first: bool,
    /// For paging: only ids below this one.
    pub before_id: Option<String>,
    pub limit: i64,
}

/// Selects the copies that no user's or household's own script or rule has put here.
pub(super) const BY_SITE: &str = "rule NOT LIKE 'user%' AND rule NOT LIKE 'household%'";

const HAS_RECIPIENT: &str = "';' || owner || ' ' || LOWER(rcpt_parameters) || ' ' LIKE $ ESCAPE '!'";
const HAS_SENDER: &str = "'<' || sender_key || '> ' || author_words LIKE $ ESCAPE '!'";
const HAS_WORD: &str = "words || ' ' || LOWER(subject || ' ' || sender_key || ' ' || owner || ' ' || rcpt_parameters) LIKE $ ESCAPE '!'";
/// The column `rule` has the form `system at /etc/sievegate/system.sieve:4`.
const HAS_RULE: &str = "LOWER(rule_name) LIKE LOWER($) ESCAPE '!'
    OR LOWER(rule) || ' at ' LIKE LOWER($) || ' at %' ESCAPE '!'
    OR LOWER(rule) || ':' LIKE '% at ' || LOWER($) || ':%' ESCAPE '!'
    OR LOWER(rule) || ':' LIKE '%/' || LOWER($) || ':%' ESCAPE '!'";

/// A pattern for `LIKE` that finds `text` anywhere.
fn containing(text: &str) -> String {
    format!("%{}%", like_literal(&fold_words(text)))
}

impl Filter {
    /// Whether the search needs the words of each mail, which are read some time after the mail is stored.
    pub(super) fn needs_words(&self) -> bool {
        self.words.is_some() || self.sender.is_some()
    }

    pub(super) fn conditions(&self) -> Conditions {
        let mut all = Conditions::default();
        let states: Vec<_> = self.states.iter().map(|state| state.name()).collect();
        // `|| ''` keeps the database from using an index on `state`. That index is in the order of ids only for a single
        // state, and otherwise each page would sort all copies anew.
        let state = if states.len() == 1 && self.owner.is_none() { "state" } else { "state || ''" };
        all.require(format!("{state} IN ('{}')", states.join("', '")));
        if let Some(owner) = &self.owner {
            all.with_text("owner = $", owner.as_str());
        }
        if let Some(domains) = &self.domains {
            all.with_owner_in(domains);
        }
        if let Some(ids) = &self.ids {
            all.with_any("copies.id = $", ids.iter().cloned());
        }
        match self.to.as_deref() {
            Some(to) if is_whole_address(to) => all.with_text(HAS_RECIPIENT, containing(&format!(";{to} "))),
            Some(to) => all.with_text(HAS_RECIPIENT, containing(to)),
            None => {}
        }
        match self.sender.as_deref() {
            Some("") => all.require("sender_key = ''"),
            Some(sender) if is_whole_address(sender) => {
                all.with_text(HAS_SENDER, containing(&format!("<{sender}>")))
            }
            Some(sender) => all.with_text(HAS_SENDER, containing(sender)),
            None => {}
        }
        for term in search_terms(self.words.as_deref().unwrap_or_default()) {
            all.with_text(HAS_WORD, containing(&term));
        }
        if let Some(rule) = &self.rule {
            all.with_text(HAS_RULE, like_literal(rule.trim()));
        }
        all.with_time("received >= $", self.received_after);
        all.with_time("received < $", self.received_before);
        all.with_time("queued < $", self.queued_before);
        all.with_time("queued >= $", self.queued_after);
        if self.is_by_site {
            all.require(BY_SITE);
        }
        if let Some(id) = &self.before_id {
            all.with_text("copies.id < $", id);
        }
        all
    }
}
