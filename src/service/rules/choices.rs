//! The choices of one user or domain, and the ways in which they can change.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};

use super::away::Away;
use super::senders::{Treatment, describe_sender, rank, sender_key, sieve_for};

const MAX_SENDERS: usize = 1000;

/// Rules are stored as JSON, so the field names must never change.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Rules {
    /// The keys are those that [`sender_key`] gives.
    pub senders: BTreeMap<String, Treatment>,
    pub away: Option<Away>,
    /// An out-of-office reply that has been turned off. It is kept for the next time.
    pub earlier_away: Option<Away>,
    pub declines_digest: bool,
    /// In a cluster, the script of a domain as it was last saved in the console. Each node writes it to its own file.
    pub domain_script: Option<String>,
}

pub enum Change {
    /// A rule for a sender as somebody typed it.
    SetSender(String, Treatment),
    RemoveSender(String),
    SetAway(Away),
    /// Turns the reply off. If a reply is given, it is kept in place of the one that was on.
    EndAway(Option<Away>),
    SetDigest {
        is_wanted: bool,
    },
    SetDomainScript(String),
}

impl Rules {
    /// Makes the change, and says in a sentence what it did.
    pub(super) fn apply(&mut self, change: Change) -> Result<String> {
        Ok(match change {
            Change::SetSender(typed, treatment) => {
                let key = sender_key(&typed)?;
                if let Treatment::Folder(name) = &treatment {
                    let is_valid =
                        (1..=200).contains(&name.chars().count()) && !name.contains(char::is_control);
                    ensure!(is_valid, "give the folder's name, in at most 200 letters");
                }
                let done = format!("{treatment}: {}.", describe_sender(&key));
                self.senders.insert(key, treatment);
                ensure!(
                    self.senders.len() <= MAX_SENDERS,
                    "there can be {MAX_SENDERS} rules; remove one first"
                );
                done
            }
            Change::RemoveSender(key) => {
                self.senders.remove(&key);
                format!("The rule for {key} is removed.")
            }
            Change::SetAway(away) => {
                away.check()?;
                (self.away, self.earlier_away) = (Some(away), None);
                "The out-of-office reply is set.".into()
            }
            Change::EndAway(edited) => {
                let kept = edited.filter(|edited| edited.check().is_ok());
                self.earlier_away = kept.or(self.away.take()).or(self.earlier_away.take());
                self.away = None;
                "The out-of-office reply is off.".into()
            }
            Change::SetDigest { is_wanted } => {
                self.declines_digest = !is_wanted;
                format!("The digest is {}.", if is_wanted { "on" } else { "off" })
            }
            Change::SetDomainScript(text) => {
                self.domain_script = Some(text);
                "The domain's script goes to every node.".into()
            }
        })
    }

    /// The rules as a Sieve script, or `None` if it would do nothing.
    pub(super) fn script(&self) -> Option<String> {
        let mut senders: Vec<_> = self.senders.iter().collect();
        senders.sort_by_key(|(key, _)| rank(key));
        let rules = senders.into_iter().map(|(key, treatment)| sieve_for(key, treatment));
        let script: String = self.away.iter().map(Away::to_sieve).chain(rules).collect();
        (!script.is_empty())
            .then(|| format!("require [\"date\", \"fileinto\", \"relational\", \"vacation\"];\n{script}"))
    }
}
