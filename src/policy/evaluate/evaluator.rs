//! The working state of one message's evaluation.

use std::collections::{HashMap, HashSet, VecDeque};
use std::time::Instant;

use super::copy::Arriving;
use super::evaluation::{Evaluation, Interrupt};
use super::levels::ScriptRunner;
use super::shares::Shares;
use crate::policy::facts::{MessageFacts, Recipient};
use crate::policy::quotas::HourlyCounts;
use crate::policy::services::Services;
use crate::sieve::Statement;
use crate::smtp::address::Address;
use crate::smtp::site::MailboxKey;
use crate::state::Pending;
use crate::trace::Rule;

pub struct Evaluator<'a, 's> {
    pub facts: MessageFacts<'a>,
    pub services: ServicesAfterBody<'a, 's>,
    pub scripts: ScriptRunner<'a>,
    pub shares: Shares,
    /// The targets of redirects that have yet to be evaluated.
    pub redirected: VecDeque<(Recipient, Arriving)>,
    /// How many redirects have been tried, by the accepted recipient's index and the mailbox that was reached first.
    pub redirects: HashMap<(usize, MailboxKey), usize>,
    pub redirects_in_the_hour: HourlyCounts,
    /// What FROM_ACCESS has said of each user whose script sends mail.
    pub rules_against_sending: HashMap<Address, Option<Rule>>,
    /// The mailboxes that the header names as recipients. The set is built when `vacation` first needs it.
    pub addressed: Option<HashSet<MailboxKey>>,
    /// How often each statement has changed each key of a meter.
    pub counted: HashMap<(Statement, String), usize>,
    pub deadline: Instant,
    pub evaluation: Evaluation,
}

impl Evaluator<'_, '_> {
    /// Records one script run's changes to meters, except those that an earlier run has already made for this
    /// message. A script that runs for several recipients therefore counts the message once.
    pub fn add_counts(&mut self, counts: &[(Statement, Pending)]) {
        let is_same = |one: &(Statement, Pending), other: &(Statement, Pending)| {
            one.0 == other.0 && one.1.key == other.1.key
        };
        for (index, count @ (statement, change)) in counts.iter().enumerate() {
            let earlier = counts[..index].iter().filter(|other| is_same(count, other)).count();
            let made = self.counted.entry((statement.clone(), change.key.clone())).or_default();
            if *made == earlier {
                *made += 1;
                self.evaluation.marks.push(change.clone());
            }
        }
    }
}

/// The services, which are available only once the whole message has arrived.
///
/// An evaluation of the header alone may be thrown away and done again. It gets no services, so that it cannot
/// count anything twice against a throttle or a counter.
pub struct ServicesAfterBody<'a, 's>(pub Option<&'a mut Services<'s>>);

impl<'s> ServicesAfterBody<'_, 's> {
    pub fn get(&mut self) -> Result<&mut Services<'s>, Interrupt> {
        self.0.as_deref_mut().ok_or(Interrupt::NeedsBody)
    }
}
