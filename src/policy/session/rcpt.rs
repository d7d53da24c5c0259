//! RCPT: whether this address is accepted, and who is behind it.

use super::respond::{answer, react, refuse_message, soften};
use super::{gateway, login, restrictions};
use crate::access::{Forced, Handling, RecipientResult, Response, SenderLimits, SenderResult, Submission};
use crate::config::{Check, Reaction};
use crate::policy::decision::Answer;
use crate::policy::evaluate::reject_at_rcpt;
use crate::policy::facts::{Context, Recipient, Transaction};
use crate::policy::resolve::{
    BareNames, Reached, Resolution, canonical_sender, fetch_scripts, learn_domain, on_the_way,
};
use crate::policy::services::Services;
use crate::smtp::address::Address;
use crate::smtp::envelope::{Mta, RcptTo};
use crate::smtp::reply::{Cause, Reply};
use crate::smtp::site::Mailbox;
use crate::spool::NewCopy;
use crate::system::lookup::CouldNotTell;
use crate::trace::{Kind, Refusal, Rule, Source, Stage, Trace};

/// The most further spellings that are accepted for one address. `limits.recipients` does not count them.
const MAX_REPEATS: usize = 100;
/// How many recipients beyond `limits.recipients` are recorded for the log, when they cannot be refused at RCPT.
const MAX_UNTOLD: usize = 1000;

pub async fn check(
    context: Context<'_>,
    services: &mut Services<'_>,
    transaction: &mut Transaction,
    rcpt: RcptTo,
) -> Answer {
    if transaction.recipients.len()
        > transaction.most_recipients(&context.policy.config).saturating_add(MAX_UNTOLD)
        && !takes_refusal(context)
    {
        return Answer::default();
    }
    let mut stage = Rcpt { context, services, transaction, report: None };
    let rcpt = stage.as_sendmail_reads_it(stage.as_postfix_reads_it(rcpt));
    if let Some(&index) = stage.transaction.indexes.get(&rcpt.address.folded()) {
        stage.transaction.counts.commands += 1;
        return stage.add_spelling(index, rcpt);
    }
    let (recipient, response) = stage.run_checks(rcpt).await;
    stage.transaction.counts.commands += 1;
    stage.conclude(recipient, response).await
}

/// Whether a recipient can be refused now. If not, the refusal waits for the end of the message.
fn takes_refusal(context: Context<'_>) -> bool {
    context.policy.needs.answer_at_rcpt && !context.connection.is_sendmail_command()
}

/// Takes note of a recipient that the MTA has refused by itself. The address can still be a spam trap, and the
/// refusal counts against the client.
pub async fn note_refusal_by_mta(
    context: Context<'_>,
    services: &mut Services<'_>,
    transaction: &mut Transaction,
    rcpt: &RcptTo,
) {
    let mut stage = Rcpt { context, services, transaction, report: None };
    stage.transaction.counts.commands += 1;
    stage.spam_trap(rcpt, &stage.mailbox(rcpt)).await;
    stage.count_refusal().await;
}

struct Rcpt<'a, 's> {
    context: Context<'a>,
    services: &'a mut Services<'s>,
    transaction: &'a mut Transaction,
    /// The mail for the postmaster, if this command has had a login suspended.
    report: Option<Box<NewCopy>>,
}

impl Rcpt<'_, '_> {
    /// Runs the checks of RCPT in order. The first refusal is the one that counts, and later checks then do nothing.
    async fn run_checks(&mut self, rcpt: RcptTo) -> (Recipient, Response) {
        let mut trace = self.context.new_trace(Stage::Rcpt);
        let mut result = RecipientResult::default();

        let mailbox = self.identify(&rcpt, &mut result.response, &mut trace).await;
        self.spam_trap(&rcpt, &mailbox).await;
        self.number_of_recipients(&mut result.response);
        self.postfix_restrictions(&rcpt.address, &mut result, &mut trace);
        self.blacklist_routes_and_relaying(&rcpt, &mailbox, &mut result, &mut trace).await;
        let mut recipient = self.aliases_and_tables(rcpt, mailbox, result, trace).await;
        fetch_scripts(self.context, &mut recipient, Reached::ByRcpt { source: &self.transaction.channel })
            .await;
        let mut response = combined_response(&mut recipient);
        self.reject_by_scripts(&mut recipient, &mut response).await;
        self.greylist(&mut recipient, &mut response).await;
        self.rates(&mut recipient, &mut response).await;
        (recipient, response)
    }

    fn mailbox(&self, rcpt: &RcptTo) -> Mailbox {
        self.context
            .policy
            .site
            .mailbox_at(&rcpt.address, |domain| self.context.connection.client.reached(domain))
    }

    /// Finds the recipient's mailbox. If the look-up of its domain in Postfix's tables fails, the recipient gets
    /// a 451, so that no later check takes the domain for another site's and refuses the address permanently.
    async fn identify(&self, rcpt: &RcptTo, response: &mut Response, trace: &mut Trace) -> Mailbox {
        if let Err(CouldNotTell(why)) = learn_domain(self.context.policy, &rcpt.address).await {
            trace.note(Kind::Lookup, None, || format!("cannot tell whether its domain is ours: {why}"));
            response.refusal = Some(Refusal::local_problem(Rule::of(Source::Alias)));
        }
        self.mailbox(rcpt)
    }

    /// Postfix accepts many malformed addresses. If Postfix resolves one to a different mailbox than we do, we
    /// use Postfix's address, since that is where the mail will go.
    fn as_postfix_reads_it(&self, mut rcpt: RcptTo) -> RcptTo {
        if let Some(resolved) = &rcpt.resolved
            && self.context.connection.client.mta == Mta::Postfix
            && !resolved.address.is_empty()
            && !rcpt.address.spelling().eq_ignore_ascii_case(resolved.address.as_bytes())
        {
            let theirs = RcptTo::new(resolved.address.as_bytes(), Default::default());
            if self.mailbox(&theirs).address.folded() != self.mailbox(&rcpt).address.folded()
                && rcpt.address.spelling().is_ascii()
            {
                rcpt.address = theirs.address;
            }
        }
        rcpt
    }

    /// In an address such as `<group:ann@example.org;>`, Sendmail reads the group's name as part of the user's
    /// name, so the mail can go to a catch-all, here or at another site. We then use the address that Sendmail
    /// resolved.
    fn as_sendmail_reads_it(&self, mut rcpt: RcptTo) -> RcptTo {
        if let Some(resolved) = &rcpt.resolved
            && self.context.connection.client.mta == Mta::Sendmail
            && rcpt.given.contains(&b':')
            && rcpt.address.is_simple()
            && !rcpt.address.spelling().contains(&b':')
            && !resolved.address.is_empty()
            && let theirs = Address::from_path(resolved.address.as_bytes())
            && theirs.key() != rcpt.address.key()
        {
            rcpt.address = theirs;
        }
        rcpt
    }

    /// Checks whether the mailbox is a spam trap, or an alias that leads to one. A finding applies to the whole message,
    /// not just to this recipient.
    async fn spam_trap(&mut self, rcpt: &RcptTo, mailbox: &Mailbox) {
        let policy = self.context.policy;
        let Some(arrival) = self.transaction.arrival(self.context).filter(|_| policy.protection.has_traps())
        else {
            return;
        };
        let bare_names = BareNames::shown_by(self.context, rcpt, mailbox);
        let reached = Box::pin(on_the_way(policy, rcpt, mailbox, bare_names)).await;
        let finding = self.services.guard().spam_trap(arrival, &reached).await;
        let SenderResult { response, handling, .. } = &mut self.transaction.result;
        react(self.context, finding, response, handling, &mut self.transaction.trace);
    }

    /// Applies the limits that FROM_ACCESS and `[limits]` set on the number of recipients. If the whole message
    /// has been refused, this recipient gets that refusal too.
    fn number_of_recipients(&mut self, response: &mut Response) {
        let count = self.transaction.recipients.len() as u64;
        if let Some(SenderLimits { limits, rule }) = self.transaction.result.limits.clone() {
            if limits.cutoff.is_some_and(|cutoff| count >= cutoff) {
                refuse_message(self.transaction, too_many(550, rule));
            } else if limits.recipients.is_some_and(|limit| count >= limit) {
                response.refusal.get_or_insert(too_many(452, rule));
            }
        }
        if let Some(of_message) = &self.transaction.result.response.refusal {
            response.refusal.get_or_insert_with(|| of_message.clone());
        } else if count >= self.transaction.most_recipients(&self.context.policy.config) as u64 {
            response.refusal.get_or_insert(too_many(452, Rule::of(Source::Limits)));
        }
    }

    fn postfix_restrictions(&mut self, address: &Address, result: &mut RecipientResult, trace: &mut Trace) {
        let policy = self.context.policy;
        if policy.restrictions.checks_recipients()
            && !result.response.is_refused()
            && let Some(arrival) = restrictions::arrival(self.context, self.transaction)
        {
            let mut outcome =
                policy.restrictions.recipient(&policy.site, arrival, address, self.services.is_live);
            result.handling.headers.append(&mut outcome.headers);
            restrictions::apply(outcome, &mut result.response, &mut self.transaction.result.handling, trace);
        }
    }

    async fn blacklist_routes_and_relaying(
        &self,
        rcpt: &RcptTo,
        mailbox: &Mailbox,
        result: &mut RecipientResult,
        trace: &mut Trace,
    ) {
        if let Some(arrival) = self.transaction.arrival(self.context)
            && !result.response.is_refused()
        {
            let findings = Box::pin(self.services.guard().recipient(arrival, &rcpt.address, mailbox)).await;
            react(self.context, findings, &mut result.response, &mut result.handling, trace);
        }
    }

    async fn aliases_and_tables(
        &mut self,
        rcpt: RcptTo,
        mailbox: Mailbox,
        mut result: RecipientResult,
        trace: Trace,
    ) -> Recipient {
        let transaction = &*self.transaction;
        let settings = &self.context.policy.access.settings;
        let mut canonical = None;
        if settings.use_canonical_return {
            match Box::pin(canonical_sender(self.context.policy, transaction.sender())).await {
                Ok(address) => canonical = address,
                Err(_) => {
                    _ = result.response.refusal.get_or_insert(Refusal::local_problem(Rule::of(Source::Alias)))
                }
            }
        }
        let sender = match &transaction.author {
            Some(author) if settings.use_auth_return => author,
            _ if let Some(canonical) = &canonical => canonical,
            _ if settings.use_orig_return => &transaction.mail.sender,
            _ => transaction.sender(),
        };
        let submission = Submission { sender, ..transaction.submission(self.context.connection) };
        let tables = self.services.tables(transaction.assessment.pool());
        result.handling.tag.clone_from(&transaction.result.handling.tag);
        let bare_names = BareNames::shown_by(self.context, &rcpt, &mailbox);
        Resolution { context: self.context, tables, submission, rcpt, mailbox, bare_names, trace }
            .run(result)
            .await
    }

    /// If the scripts' reject depends on the envelope alone, gives it at RCPT, where it causes no bounce from us.
    async fn reject_by_scripts(&self, recipient: &mut Recipient, response: &mut Response) {
        if !response.is_refused()
            && !self.context.connection.is_sendmail_command()
            && !self.transaction.is_by_gateway()
        {
            response.refusal = reject_at_rcpt(self.context, self.transaction, recipient).await;
        }
    }

    async fn greylist(&mut self, recipient: &mut Recipient, response: &mut Response) {
        let Some(arrival) = self.transaction.arrival(self.context) else { return };
        let is_spared =
            |arrival| self.context.policy.restrictions.spares_greylisting(arrival, &recipient.rcpt.address);
        if response.is_refused()
            || !self.context.policy.protection.settings.greylist
            || restrictions::arrival(self.context, self.transaction).is_some_and(is_spared)
        {
            return;
        }
        let finding = self.services.guard().greylist(arrival, &recipient.mailbox).await;
        let mut handling = Handling::default();
        react(self.context, finding, response, &mut handling, &mut recipient.trace);
        self.services.history.has_greylisted |= response.is_refused();
        for target in &mut recipient.targets {
            target.result.handling.hold =
                target.result.handling.hold.take().or_else(|| handling.hold.clone());
            target.result.handling.headers.extend_from_slice(&handling.headers);
            target.result.handling.environment.extend_from_slice(&handling.environment);
        }
    }

    async fn rates(&mut self, recipient: &mut Recipient, response: &mut Response) {
        let Some(arrival) = self.transaction.arrival(self.context) else { return };
        // Unless the rate check refuses, it reacts only once for a message, and not for every recipient.
        let reaction = self.context.policy.protection.settings.reaction(Check::Rate);
        let has_fired = self.transaction.result.handling.has_finding(Check::Rate);
        if response.is_refused() || (has_fired && !reaction.refuses()) {
            return;
        }
        if let Some(excess) =
            Box::pin(self.services.guard().rates(arrival, !self.transaction.is_counted)).await
        {
            let trace = &mut recipient.trace;
            if reaction == Reaction::Suspend {
                let report =
                    Box::pin(login::suspend(self.context, self.services, self.transaction, &excess, trace));
                self.report = report.await.map(Box::new);
                response.refusal.clone_from(&self.transaction.result.response.refusal);
            }
            react(self.context, [excess.finding], response, &mut self.transaction.result.handling, trace);
        }
        self.transaction.is_counted |= !response.is_refused();
    }

    async fn conclude(&mut self, mut recipient: Recipient, mut response: Response) -> Answer {
        if self.transaction.assessment.standing.is_doubtful {
            soften(&mut response);
        }
        self.settle_throttles(&response).await;
        // The spam score is the message's, so it rises even if this recipient is refused.
        for score in recipient.targets.iter_mut().filter_map(|target| target.result.handling.score.take()) {
            self.transaction.result.handling.add_score(score);
        }
        self.share_delay(&mut response);
        response.logs_trace |= self.transaction.result.response.logs_trace;
        let mut answer = answer(self.context, &mut response, &mut recipient.trace);
        answer.report = self.report.take();
        answer
            .refusal
            .take_if(|refusal| !takes_refusal(self.context) || !gateway::is_told(self.transaction, refusal));
        if answer.refusal.is_none() {
            self.accept(recipient, response.refusal);
        }
        answer
    }

    /// Updates the counters once the answer to RCPT is known. An attempt that greylisting defers gets its
    /// throttle quota back, since the client is bound to try again. A permanent refusal counts against the
    /// client.
    async fn settle_throttles(&mut self, response: &Response) {
        let (state, now) = (self.services.state, self.context.now);
        let is_greylisted = std::mem::take(&mut self.services.history.has_greylisted);
        match &response.refusal {
            None => self.services.history.confirm(state, now).await,
            Some(_) if is_greylisted && self.transaction.recipients.is_empty() => {
                self.services.history.refund(state, now).await
            }
            Some(refusal) if refusal.reply.is_temporary() => {}
            Some(_) => self.count_refusal().await,
        }
    }

    async fn count_refusal(&self) {
        if let Some(arrival) = self.transaction.arrival(self.context) {
            self.services.guard().count_refusal(arrival).await;
        }
    }

    /// A lasting delay applies to each later RCPT too, until another replaces it. If this RCPT also has a
    /// delay of its own, we wait for the longer of the two.
    fn share_delay(&mut self, response: &mut Response) {
        let lasting = &mut self.transaction.result.response.delay;
        let delays = [response.delay, lasting.filter(|delay| delay.lasts)];
        *lasting = delays.into_iter().flatten().find(|delay| delay.lasts);
        response.delay = delays.into_iter().flatten().max_by_key(|delay| delay.length);
    }

    /// Adds the recipient to the transaction. `untold` is a refusal that cannot be given at RCPT, and so has to
    /// wait for the end of the message.
    fn accept(&mut self, mut recipient: Recipient, untold: Option<Refusal>) {
        let of_message = &mut self.transaction.result.handling;
        for target in &mut recipient.targets {
            let RecipientResult { response, handling, .. } = &mut target.result;
            response.refusal = response.refusal.take().or_else(|| untold.clone());
            if !response.is_refused() {
                self.transaction.counts.valid += 1;
                of_message.forced_for_all =
                    Forced::stronger(of_message.forced_for_all.take(), handling.forced_for_all.take());
            }
        }
        self.transaction.indexes.insert(recipient.rcpt.address.folded(), self.transaction.recipients.len());
        self.transaction.recipients.push(recipient);
    }

    /// Records another spelling of an address that is already accepted. The address is not checked again.
    fn add_spelling(&mut self, index: usize, rcpt: RcptTo) -> Answer {
        let repeats = &mut self.transaction.recipients[index].repeats;
        if repeats.iter().any(|other| other.given == rcpt.given) {
            return Answer::default();
        }
        if repeats.len() < MAX_REPEATS {
            repeats.push(rcpt);
            return Answer::default();
        }
        let refusal = too_many(452, Rule::of(Source::Limits));
        if !takes_refusal(self.context) {
            refuse_message(self.transaction, refusal);
            return Answer::default();
        }
        Answer::refuse(refusal)
    }
}

/// One response for the address, from those of its targets.
fn combined_response(recipient: &mut Recipient) -> Response {
    let mut combined = Response { refusal: recipient.refusal().cloned(), ..Response::default() };
    for target in &mut recipient.targets {
        let response = &mut target.result.response;
        combined.log.append(&mut response.log);
        combined.delay = combined.delay.or(response.delay);
        combined.logs_trace |= response.logs_trace;
    }
    combined
}

fn too_many(code: u16, rule: Rule) -> Refusal {
    Refusal { reply: Reply::new(code, Cause::TOO_MANY_RECIPIENTS, "Too many recipients"), rule }
}
