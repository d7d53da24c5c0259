//! Expands an address, and runs the recipient tables on it and on each target.

use super::aliases::expand;
use super::bare_names::BareNames;
use super::lists::{Depth, leads_to_a_list, lists_behind};
use crate::access::{Destination, RecipientResult, Submission, Tables};
use crate::directory::expansion::{DeliveryPath, Expansion, Member};
use crate::policy::facts::{Context, Recipient, Target};
use crate::policy::load::Policy;
use crate::smtp::envelope::RcptTo;
use crate::smtp::site::Mailbox;
use crate::system::future::boxed;
use crate::system::lookup::{CouldNotTell, Lookup};
use crate::trace::{AccessTable, Kind, Refusal, Rule, Source, Stage, Trace};

/// How many of an alias's targets the trace names.
const NAMES_IN_TRACE: usize = 20;

/// One address that is being resolved.
pub struct Resolution<'a> {
    pub context: Context<'a>,
    pub tables: Tables<'a>,
    pub submission: Submission<'a>,
    pub rcpt: RcptTo,
    pub mailbox: Mailbox,
    pub bare_names: BareNames,
    pub trace: Trace,
}

/// Which of the recipient tables are to see an address.
#[derive(Clone, Copy)]
enum Role {
    /// An address that is not an alias. All four recipient tables see it.
    Plain,
    /// An alias. Only ORIG_SEND_ACCESS and ORIG_MAIL_ACCESS see it.
    Alias,
    /// A target of an alias. Only SEND_ACCESS and MAIL_ACCESS see it.
    AliasTarget,
}

impl Role {
    fn is_seen_by(self, table: AccessTable) -> bool {
        match self {
            Self::Plain => true,
            Self::Alias => table.sees_original(),
            Self::AliasTarget => !table.sees_original(),
        }
    }
}

impl Resolution<'_> {
    /// `result` is what earlier checks have said of the address. No table runs after a refusal.
    pub async fn run(mut self, mut result: RecipientResult) -> Recipient {
        let mut trace = std::mem::take(&mut self.trace);
        let expansion = self.expand(&mut result, &mut trace).await;
        let is_alias = expansion.is_some();
        let can_be_split = expansion.as_ref().is_none_or(Expansion::can_be_split);

        let mut given = self.target(self.mailbox.clone(), result);
        trace.note(Kind::Fact, None, || {
            format!("{} is {}, on channel {}", self.rcpt.address, self.mailbox, given.channel)
        });
        self.probe(&mut given, if is_alias { Role::Alias } else { Role::Plain }, &mut trace).await;
        let targets = match expansion {
            Some(expansion) if given.refusal().is_none() => {
                self.alias_targets(expansion, given.result, &mut trace).await
            }
            // A plain address is its own single target, and so is an alias that is refused as a whole.
            _ => vec![given],
        };
        let policy = self.context.policy;
        let mut recipient = Recipient {
            rcpt: self.rcpt,
            repeats: Vec::new(),
            mailbox: self.mailbox,
            targets,
            is_alias,
            can_be_split,
            lists: Vec::new(),
            trace,
        };
        if !policy.lists.is_empty()
            && recipient.refusal().is_none()
            && let Err(CouldNotTell(why)) =
                Box::pin(find_lists(policy, &mut recipient, self.bare_names)).await
        {
            recipient
                .trace
                .note(Kind::Lookup, None, || format!("cannot tell whether it leads to a list: {why}"));
            for target in &mut recipient.targets {
                target.result.response.refusal = Some(Refusal::local_problem(Rule::of(Source::Alias)));
            }
        }
        recipient
    }

    async fn expand(&mut self, result: &mut RecipientResult, trace: &mut Trace) -> Option<Expansion> {
        let policy = self.context.policy;
        // In doubt, an alias key without a domain is normally not applied to the primary domain. It is applied if
        // it leads to a list, since the MTA might otherwise take the mail there past the list's gate.
        let may_be_for_a_list = self.bare_names == BareNames::Host
            && self.rcpt.resolved.is_none()
            && !policy.lists.is_empty()
            && matches!(leads_to_a_list(policy, &self.mailbox).await, Lookup::Found(()));
        if may_be_for_a_list {
            self.bare_names = BareNames::HostAndPrimary;
        }
        match expand(policy, &self.rcpt, &self.mailbox, self.bare_names).await {
            Lookup::Found(expansion) => Some(expansion),
            Lookup::Missing => None,
            Lookup::CouldNotTell(why) => {
                trace.note(Kind::Lookup, None, || format!("cannot tell whether it is an alias: {why}"));
                result.response.refusal.get_or_insert(Refusal::local_problem(Rule::of(Source::Alias)));
                None
            }
        }
    }

    fn target(&self, mailbox: Mailbox, result: RecipientResult) -> Target {
        Target {
            channel: self.context.policy.channels.destination(&mailbox),
            mailbox,
            result,
            is_person: true,
            path: DeliveryPath::default(),
            lists: Vec::new(),
            scripts: Vec::new(),
            trace: Trace::default(),
        }
    }

    /// Each target starts from `inherited`, which is what the ORIG_ tables said of the alias.
    async fn alias_targets(
        &mut self,
        expansion: Expansion,
        mut inherited: RecipientResult,
        trace: &mut Trace,
    ) -> Vec<Target> {
        trace.note(Kind::Fact, expansion.at.as_ref(), || describe(&expansion));
        let mut targets = Vec::new();
        for Member { mailbox, is_person, path } in expansion.members {
            targets.push(Target { is_person, path, ..self.target(mailbox, inherited.clone()) });
            // The score and the log lines concern the whole message, so they count once.
            inherited.handling.score = None;
            inherited.response.log.clear();
        }
        for target in &mut targets {
            let mut own = Trace::new(trace.is_on(), Stage::Rcpt);
            self.probe(target, Role::AliasTarget, &mut own).await;
            if self.context.explains || target.result.response.logs_trace {
                trace.append(&own);
            } else {
                target.trace = own;
            }
        }
        targets
    }

    /// Runs the tables in their order, up to the first refusal.
    async fn probe(&mut self, target: &mut Target, role: Role, trace: &mut Trace) {
        let is_aliased = !matches!(role, Role::Plain);
        let to =
            Destination { rcpt: &self.rcpt, channel: &target.channel, mailbox: &target.mailbox, is_aliased };
        for table in AccessTable::RECIPIENT {
            if role.is_seen_by(table)
                && self.context.policy.access.has(table)
                && !target.result.response.is_refused()
            {
                boxed(|| self.tables.recipient(table, &self.submission, to, &mut target.result, trace)).await;
            }
        }
    }
}

/// Finds the lists whose gates apply to the recipient, and to each of its targets. If an alias cannot be split,
/// the MTA delivers to every list within it, so all their gates apply to the recipient as a whole.
async fn find_lists(
    policy: &Policy,
    recipient: &mut Recipient,
    bare_names: BareNames,
) -> Result<(), CouldNotTell> {
    let Recipient { rcpt, mailbox, targets, is_alias, can_be_split, lists, .. } = recipient;
    if !(*is_alias && *can_be_split) {
        *lists = lists_behind(policy, rcpt, mailbox, bare_names, Depth::All).await?;
        return Ok(());
    }
    *lists = lists_behind(policy, rcpt, mailbox, bare_names, Depth::ToTargets).await?;
    for target in targets {
        if target.mailbox.key() != mailbox.key() && policy.lists.find(&target.mailbox).is_some() {
            let given = RcptTo::to(target.mailbox.envelope_address());
            target.lists = lists_behind(policy, &given, &target.mailbox, bare_names, Depth::All).await?;
        }
    }
    Ok(())
}

fn describe(expansion: &Expansion) -> String {
    let mut names: Vec<_> =
        expansion.people().take(NAMES_IN_TRACE).map(|mailbox| mailbox.address.plain()).collect();
    if expansion.people().count() > NAMES_IN_TRACE {
        names.push("…".into());
    }
    let remark = if expansion.can_be_split() { "" } else { " (and it cannot be split)" };
    format!("an alias for {}{remark}", names.join(", "))
}
