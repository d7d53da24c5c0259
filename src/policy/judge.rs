//! Gives each recipient of a message an outcome, following aliases and redirects.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::decision::{Decision, Delivery, Outcome, Route, ScriptFailure, Verdict};
use super::levels::{Interrupt, Layers, Reading, rejection};
use super::notices::Errands;
use super::recipient::{Recipient, Target};
use super::scripts::Level;
use super::session::{Context, Session, Transaction, over_size_limit};
use crate::access::{Forced, Ledger, Ruling, Submission, strengthen};
use crate::address::Address;
use crate::config::RedirectSender;
use crate::envelope::{Channel, MailFrom, Parameters, RcptTo, xtext};
use crate::message::{Field, Message, Position, Version};
use crate::reply::Refusal;
use crate::sieve::{Action, Carried, Depth, Redirect};
use crate::spool::Envelope;
use crate::state::Pending;
use crate::trace::{Kind, Rule, Stage, Trace};

/// How many redirects are followed for each recipient. Past it, mail stays where it has got to.
const MAX_REDIRECTS: usize = 200;
/// A message that has been through this many hosts is taken to be in a loop.
const MAX_RECEIVED: usize = 25;
/// Both MTAs wait five minutes for the answer to a message.
const DEADLINE: Duration = Duration::from_secs(240);

#[derive(Default)]
pub(super) struct Judged {
    pub outcomes: Vec<Outcome>,
    pub errands: Errands,
    pub marks: Vec<Pending>,
    pub failures: Vec<ScriptFailure>,
    pub trace: Trace,
}

/// A copy as it reaches a recipient.
#[derive(Clone)]
struct Arriving {
    /// Which accepted recipient it stems from.
    origin: usize,
    carried: Carried,
    sender: Address,
    mail_parameters: Parameters,
    hold: Option<Rule>,
    /// The mailboxes that redirected it here.
    chain: Vec<String>,
}

struct Judge<'a> {
    reading: Reading<'a>,
    ledger: &'a mut Ledger,
    redirected: VecDeque<(Recipient, Arriving)>,
    redirects_left: usize,
    started: Instant,
    judged: Judged,
}

impl Session {
    /// Decides on the message under way. With only its header, `None` asks for the body too.
    pub async fn message(&mut self, message: &Message, depth: Depth, queue_id: &str) -> Option<Decision> {
        let context = self.connection.context();
        let Some(transaction) = &mut self.transaction else {
            return Some(Decision::refuse(Refusal::local_problem(Rule::named("protocol"))));
        };
        let mut judged = transaction.judged.take().unwrap_or_default();
        let result = match judged.outcomes.is_empty() {
            true => context.judge(transaction, message, depth, &mut self.ledger, &mut judged).await,
            false => Ok(()),
        };
        let decision = match result {
            Ok(()) if depth < Depth::Body && context.needs_body(transaction, &mut judged) => {
                transaction.judged = Some(judged);
                return None;
            }
            Ok(()) => Box::pin(context.plan(transaction, judged, message, queue_id)).await,
            Err(Interrupt::NeedsBody) => return None,
            Err(Interrupt::Refused(refusal)) => context.refuse_all(transaction, judged, refusal),
        };
        self.transaction = None;
        Some(decision)
    }
}

impl Context<'_> {
    async fn judge(
        self,
        transaction: &mut Transaction,
        message: &Message,
        depth: Depth,
        ledger: &mut Ledger,
        judged: &mut Judged,
    ) -> Result<(), Interrupt> {
        judged.trace = self.trace(Stage::Message);
        let has_size_limit =
            transaction.ruling.limits.as_ref().is_some_and(|(limits, _)| limits.bytes.is_some());
        if transaction.ruling.refusal.is_none()
            && depth < Depth::Body
            && (has_size_limit || self.guard().reads_body())
        {
            return Err(Interrupt::NeedsBody);
        }
        let ruling = &mut transaction.ruling;
        if self.policy.protection.is_active
            && !ruling.environment.iter().any(|(name, _)| name == "vnd.sievegate.check.banned")
        {
            let finding = self.guard().banned(message).map_err(|error| {
                tracing::error!(%error, "cannot read the scratch file of a large message");
                Interrupt::Refused(Refusal::local_problem(Rule::named("banned")))
            })?;
            self.react(finding, ruling, &mut judged.trace);
        }
        if let Some(refusal) =
            ruling.refusal.clone().or_else(|| over_size_limit(ruling, Version::default().size(message)))
        {
            return Err(Interrupt::Refused(refusal));
        }
        let transaction = &*transaction;
        let (upstream_score, virus_score) = self.upstream_scores(message);
        let spam_score =
            [upstream_score, transaction.ruling.score].into_iter().flatten().reduce(|a, b| a + b);
        let mut arriving = Arriving {
            origin: 0,
            carried: Carried { version: common_version(&transaction.ruling, message), spam_score },
            sender: transaction.sender().clone(),
            mail_parameters: transaction.mail.parameters.only(&["RET", "ENVID", "BODY", "SMTPUTF8"]),
            hold: transaction.ruling.hold.clone(),
            chain: Vec::new(),
        };
        let reading = Reading::new(self, transaction, message, depth, virus_score);
        let mut judge = Judge {
            reading,
            ledger,
            redirected: VecDeque::new(),
            redirects_left: 0,
            started: Instant::now(),
            judged: std::mem::take(judged),
        };
        let result = async {
            for (origin, recipient) in transaction.recipients.iter().enumerate() {
                (arriving.origin, judge.redirects_left) = (origin, MAX_REDIRECTS);
                judge.recipient(recipient, &arriving).await?;
                while let Some((recipient, arriving)) = judge.redirected.pop_front() {
                    judge.recipient(&recipient, &arriving).await?;
                }
            }
            Ok(())
        }
        .await;
        *judged = Judged { failures: judge.reading.failures, ..judge.judged };
        result
    }
}

/// The message with the fields that FROM_ACCESS and the checks at MAIL add.
fn common_version(ruling: &Ruling, message: &Message) -> Version {
    let mut version = Version::default();
    if let Some(author) = &ruling.author {
        version.deleted.extend(
            message.fields.iter().enumerate().filter(|(_, field)| field.is("Sender")).map(|(index, _)| index),
        );
        version.add(Field::structured("Sender", &author.text()), Position::Last);
    }
    ruling.headers.iter().for_each(|field| version.add(field.clone(), Position::First));
    version
}

/// One target's outcome, being worked out.
struct Case<'a> {
    recipient: &'a Recipient,
    target: &'a Target,
    arriving: &'a Arriving,
    outcome: Outcome,
}

impl Case<'_> {
    /// `None` is the recipient's plain address.
    fn deliver(&mut self, address: Option<Address>, version: &Version, travels_alone: bool) {
        let (rcpt, is_given) = (&self.recipient.rcpt, address.is_none() && !self.recipient.is_alias);
        let mut rcpt_parameters = rcpt.parameters.only(&["NOTIFY", "ORCPT"]);
        if !is_given && rcpt_parameters.get("ORCPT").is_none() && rcpt.address.spelling().is_ascii() {
            rcpt_parameters.set("ORCPT", &format!("rfc822;{}", xtext(rcpt.address.spelling())));
        }
        let plain = if self.recipient.is_alias { &self.target.mailbox.address } else { &rcpt.address };
        let Arriving { sender, mail_parameters, chain, .. } = self.arriving;
        self.outcome.deliveries.push(Delivery {
            envelope: Envelope {
                sender: sender.clone(),
                mail_parameters: mail_parameters.clone(),
                recipient: address.unwrap_or_else(|| plain.clone()),
                rcpt_parameters,
            },
            version: version.clone(),
            route: Route::Mta,
            is_given: is_given && chain.is_empty(),
            travels_alone,
        });
    }

    fn decide(&mut self, verdict: Verdict, rule: Rule) {
        (self.outcome.verdict, self.outcome.rule) = (verdict, rule);
    }
}

impl Judge<'_> {
    async fn recipient(&mut self, recipient: &Recipient, arriving: &Arriving) -> Result<(), Interrupt> {
        let (first, mut shared_version) = (self.judged.outcomes.len(), None);
        for target in &recipient.targets {
            if self.started.elapsed() > DEADLINE {
                return Err(Interrupt::Refused(Refusal::local_problem(Rule::named("deadline"))));
            }
            let version = self.target(recipient, target, arriving).await?;
            shared_version = shared_version.or(version);
        }
        if recipient.is_alias {
            rejoin(
                recipient,
                &mut self.judged.outcomes[first..],
                shared_version.unwrap_or_default(),
                arriving.chain.is_empty(),
            );
        }
        Ok(())
    }

    /// Gives the message with only the operator's edits, if scripts ran.
    async fn target(
        &mut self,
        recipient: &Recipient,
        target: &Target,
        arriving: &Arriving,
    ) -> Result<Option<Version>, Interrupt> {
        let Reading { context, transaction, .. } = self.reading;
        let rulings = [&context.connection.ruling, &transaction.ruling, &target.ruling];
        let outcome = Outcome {
            recipient: arriving.origin,
            given: transaction.recipients[arriving.origin].rcpt.address.clone(),
            mailbox: target.mailbox.clone(),
            verdict: Verdict::Keep,
            rule: Rule::DEFAULT,
            deliveries: Vec::new(),
            rejection: None,
            retained: None,
            trace: Trace::new(true, Stage::Message),
            logs_trace: rulings.iter().any(|ruling| ruling.logs_trace),
        };
        let mut case = Case { recipient, target, arriving, outcome };
        let mut carried = arriving.carried.clone();
        target.ruling.headers.iter().for_each(|field| carried.version.add(field.clone(), Position::First));
        let mut forced = target.ruling.forced.clone();
        strengthen(&mut forced, target.ruling.forced_for_all.clone());
        strengthen(
            &mut forced,
            transaction.ruling.forced_for_all.clone().filter(|_| arriving.chain.is_empty()),
        );
        let mut hold = arriving.hold.clone().or_else(|| target.ruling.hold.clone());
        let (mut layers, mut version, mut notes) = (None, carried.version.clone(), Vec::new());
        let travels_alone = rulings.iter().any(|ruling| ruling.travels_alone);
        match (&target.ruling.refusal, forced) {
            (Some(refusal), _) if refusal.reply.is_temporary() => {
                return Err(Interrupt::Refused(refusal.clone()));
            }
            (Some(Refusal { reply, rule }), _) => {
                case.decide(Verdict::Reject, rule.clone());
                (case.outcome.rejection, hold) = (Some((reply.clone(), reply.text())), None);
            }
            (_, Some((Forced::Drop, rule))) => case.decide(Verdict::Drop, rule),
            (_, Some((Forced::Jettison, rule))) => case.decide(Verdict::Jettison, rule),
            _ if arriving.chain.contains(&target.mailbox.key()) => {
                notes.push("the redirects have come full circle, so this copy is kept".into());
                case.deliver(None, &version, travels_alone);
            }
            (_, discard) => {
                let ran = layers
                    .insert(self.reading.layers(recipient, target, carried, &mut self.judged.trace).await?);
                version.clone_from(&ran.carried.version);
                let by_script = ran.effects().flat_map(|(_, level, effects)| {
                    effects.actions.iter().map(move |action| (level, action))
                });
                hold = hold.or_else(|| {
                    by_script
                        .into_iter()
                        .find(|(_, (action, _))| *action == Action::Hold)
                        .map(|(level, (_, at))| Rule::at(level.name(), at.clone()))
                });
                Box::pin(self.apply(
                    &mut case,
                    ran,
                    discard.map(|(_, rule)| rule),
                    (&hold, travels_alone),
                    &mut notes,
                ))
                .await?;
            }
        }
        if target.ruling.refusal.is_none() {
            let captures = target
                .ruling
                .captures
                .iter()
                .chain(transaction.ruling.captures.iter().filter(|_| arriving.chain.is_empty()));
            captures.for_each(|(to, format)| self.judged.errands.capture(to, *format, arriving.origin));
        }
        if let Some(rule) =
            hold.filter(|_| case.outcome.verdict != Verdict::Redirect || !case.outcome.deliveries.is_empty())
        {
            if case.outcome.deliveries.is_empty() {
                case.deliver(None, &version, travels_alone);
            }
            case.outcome.deliveries.iter_mut().for_each(|delivery| delivery.route = Route::Held);
            case.outcome.rejection = None;
            case.decide(Verdict::Hold, rule);
        }
        let mut outcome = case.outcome;
        if context.explains()
            || outcome.logs_trace
            || outcome.deliveries.is_empty()
            || outcome.verdict == Verdict::Hold
        {
            if !arriving.chain.is_empty() {
                outcome.trace.append(&recipient.trace);
            }
            explain(&mut outcome, layers.as_ref(), notes);
        }
        self.judged.outcomes.push(outcome);
        Ok(layers.map(|layers| layers.before_personal))
    }

    /// Turns the scripts' actions into the case's verdict, deliveries and errands.
    async fn apply(
        &mut self,
        case: &mut Case<'_>,
        layers: &Layers,
        discarded_by_table: Option<Rule>,
        (hold, travels_alone): (&Option<Rule>, bool),
        notes: &mut Vec<String>,
    ) -> Result<(), Interrupt> {
        let (policy, last) = (self.reading.context.policy, &layers.carried.version);
        let decider = layers.decider();
        let mut keeps_implicitly = true;
        if let Some((_, level, effects)) = decider {
            let verdicts = effects.actions.iter().filter(|(action, _)| action.is_verdict());
            keeps_implicitly = !verdicts.clone().any(|(action, _)| action.cancels_implicit_keep());
            if let Some((action, at)) = verdicts.min_by_key(|(action, _)| rank(action).0) {
                case.decide(rank(action).1, Rule::at(level.name(), at.clone()));
                if let Action::Reject(reason) | Action::Refuse(reason) = action {
                    case.outcome.rejection = Some((rejection(reason), reason.clone()));
                }
            }
        } else if let Some(rule) = discarded_by_table {
            case.decide(Verdict::Discard, rule);
            keeps_implicitly = false;
        }
        let verdict = case.outcome.verdict;
        let is_delivered = matches!(verdict, Verdict::Keep | Verdict::FileInto | Verdict::Redirect);
        let deciding = decider.map(|(index, ..)| index);
        for (index, level, effects) in layers.effects() {
            self.judged.marks.extend_from_slice(&effects.marks);
            // A discard silences only the levels below the one that gave it.
            let is_heard = is_delivered || (verdict == Verdict::Discard && Some(index) <= deciding);
            for (action, _) in &effects.actions {
                // An action has the edits made before it, unless a later level made more.
                let current = |version| if effects.carried.version == *last { version } else { last };
                match action {
                    Action::Capture(to, format) => {
                        self.judged.errands.capture(to, *format, case.arriving.origin)
                    }
                    _ if !is_heard || (action.is_verdict() && Some(index) != deciding) => {}
                    Action::Keep(version) => case.deliver(None, current(version), travels_alone),
                    Action::FileInto { folder, version, .. } => {
                        let address = policy.scripts.folder_address(
                            &policy.site,
                            (&case.target.mailbox, &case.target.channel),
                            level,
                            folder,
                        );
                        if address.is_none() && !folder.eq_ignore_ascii_case("INBOX") {
                            notes.push(format!(
                                "there is no address for the folder {folder}, so the copy goes to the inbox"
                            ));
                        }
                        case.deliver(address, current(version), travels_alone);
                    }
                    Action::Redirect(redirect) => {
                        // Another level's copy is not to show this user's edits.
                        let version = if Some(index) == deciding {
                            current(&redirect.version)
                        } else {
                            &redirect.version
                        };
                        if let Some(why) = self
                            .redirect(case, level, redirect, (version, layers.carried.spam_score), hold)
                            .await?
                        {
                            notes.push(format!("no redirect to {}: {why}", redirect.target));
                            keeps_implicitly |= !redirect.copy;
                        }
                    }
                    Action::Vacation(vacation) if is_delivered && hold.is_none() => {
                        let (context, transaction) = (self.reading.context, self.reading.transaction);
                        match context.bar_to_vacation(
                            transaction,
                            (case.recipient, case.target),
                            vacation,
                            self.reading.message,
                            layers.carried.spam_score,
                        ) {
                            Some(why) => notes.push(format!("no vacation reply: {why}")),
                            None if self
                                .may_send(&case.target.mailbox.without_subaddress(), &transaction.mail.sender)
                                .await? =>
                            {
                                self.judged
                                    .errands
                                    .vacations
                                    .push((case.target.mailbox.clone(), vacation.clone()));
                            }
                            None => notes.push("no vacation reply: the tables refuse it".into()),
                        }
                    }
                    Action::Notify(notify) if hold.is_none() => {
                        let owner = self.owner(level, case.target);
                        for to in &notify.to {
                            match self.may_send(&owner, to).await? {
                                true => self.judged.errands.notify(&owner, to, notify),
                                false => notes.push(format!("no notification to {to}: the tables refuse it")),
                            }
                        }
                    }
                    _ => {}
                }
            }
        }
        if keeps_implicitly {
            case.deliver(None, last, travels_alone);
            if verdict == Verdict::Redirect {
                case.outcome.verdict = Verdict::Keep;
            }
        }
        Ok(())
    }

    fn owner(&self, level: Level, target: &Target) -> Address {
        let postmaster = || {
            self.reading
                .transaction
                .ruling
                .postmaster
                .clone()
                .unwrap_or_else(|| self.reading.context.policy.site.postmaster())
        };
        if level >= Level::Household { target.mailbox.without_subaddress() } else { postmaster() }
    }

    /// An address that a script produced skips the MTA's checks, so it passes ours, with the
    /// script's owner as an internal sender.
    async fn admit(&mut self, owner: &Address, rcpt: RcptTo) -> Result<Recipient, Interrupt> {
        let context = self.reading.context;
        let mail = MailFrom { sender: owner.clone(), ..MailFrom::default() };
        let submission = Submission {
            client: None,
            helo: "",
            mail: &mail,
            channel: &Channel::Intranet,
            sender: owner,
            has_read_first: false,
        };
        let mut trace = context.trace(Stage::Message);
        trace.note(Kind::Fact, None, || format!("sent on by {owner}"));
        let mailbox = context.policy.site.mailbox(&rcpt.address);
        let recipient = Box::pin(context.admit(
            &submission,
            (rcpt, mailbox),
            Ruling::default(),
            (self.ledger, None),
            trace,
        ))
        .await;
        match recipient.refusal() {
            Some(refusal) if refusal.reply.is_temporary() => Err(Interrupt::Refused(refusal.clone())),
            _ => Ok(recipient),
        }
    }

    async fn may_send(&mut self, owner: &Address, to: &Address) -> Result<bool, Interrupt> {
        let recipient = self.admit(owner, RcptTo::new(&to.path(), Parameters::default())).await?;
        let passes = |ruling: &Ruling| {
            ruling.refusal.is_none()
                && ruling.hold.is_none()
                && ruling.forced.is_none()
                && ruling.forced_for_all.is_none()
        };
        Ok(recipient.targets.iter().all(|target| passes(&target.ruling)))
    }

    /// Queues the redirect's target to be judged in its turn, or says why there is none.
    async fn redirect(
        &mut self,
        case: &Case<'_>,
        level: Level,
        redirect: &Redirect,
        (version, spam_score): (&Version, Option<f64>),
        hold: &Option<Rule>,
    ) -> Result<Option<String>, Interrupt> {
        let (context, owner, message) =
            (self.reading.context, self.owner(level, case.target), self.reading.message);
        let has = |name, address: &Address| {
            message
                .fields
                .iter()
                .any(|field| field.is(name) && field.decoded().eq_ignore_ascii_case(&address.text()))
        };
        if (has("Resent-From", &owner) && has("Resent-To", &redirect.target))
            || message.fields.iter().filter(|field| field.is("Received")).count() >= MAX_RECEIVED
        {
            return Ok(Some("the message is in a loop".into()));
        }
        let Some(left) = self.redirects_left.checked_sub(1) else {
            return Ok(Some("there are too many".into()));
        };
        self.redirects_left = left;
        let parameters = Parameters::parse(redirect.notify.as_ref().map(|flags| format!("NOTIFY={flags}")));
        let mut recipient = self.admit(&owner, RcptTo::new(&redirect.target.path(), parameters)).await?;
        if let Some(Refusal { reply, rule }) = recipient.refusal() {
            return Ok(Some(format!("{reply}, by {rule}")));
        }
        context.find_scripts(&mut recipient, None, Some(&case.target.channel)).await;
        let settings = &context.policy.config.sieve;
        let mut arriving = Arriving {
            carried: Carried { version: version.clone(), spam_score },
            hold: hold.clone(),
            ..case.arriving.clone()
        };
        arriving.chain.push(case.target.mailbox.key());
        let leaves = recipient.targets.iter().any(|target| !target.mailbox.is_local);
        // A bounce stays a bounce, or it could bounce back for ever.
        if redirect.reset_sender.unwrap_or(leaves && settings.redirect_sender == RedirectSender::Owner)
            && !arriving.sender.is_null()
        {
            arriving.sender = owner.clone();
        }
        redirect.ret.iter().for_each(|ret| arriving.mail_parameters.set("RET", ret));
        if redirect.resent.unwrap_or(settings.redirect_resent) {
            for (name, value) in [
                ("Resent-To", &*redirect.target.text()),
                ("Resent-From", &owner.text()),
                ("Resent-Date", &context.now.rfc5322()),
            ] {
                arriving.carried.version.add(Field::structured(name, value), Position::First);
            }
        }
        self.redirected.push_back((recipient, arriving));
        Ok(None)
    }
}

/// Of several verdicts in one script, the lowest in this order names the outcome.
fn rank(action: &Action) -> (u8, Verdict) {
    match action {
        Action::Jettison => (0, Verdict::Jettison),
        Action::Refuse(_) => (0, Verdict::Reject),
        Action::Reject(_) => (1, Verdict::Reject),
        Action::FileInto { .. } => (2, Verdict::FileInto),
        Action::Keep(_) => (3, Verdict::Keep),
        Action::Redirect(_) => (4, Verdict::Redirect),
        _ => (5, Verdict::Discard),
    }
}

fn explain(outcome: &mut Outcome, layers: Option<&Layers>, notes: Vec<String>) {
    let Outcome { trace, rule, verdict, .. } = outcome;
    layers.iter().for_each(|layers| layers.explain(trace));
    notes.into_iter().for_each(|note| trace.note(Kind::Fact, None, || note));
    let acting = layers
        .iter()
        .flat_map(|layers| layers.effects())
        .filter(|(_, _, effects)| effects.actions.iter().any(|(action, _)| action.is_verdict()));
    let beaten: Vec<_> = acting.map(|(_, level, _)| level.name()).filter(|&name| name != rule.name).collect();
    let is_final = layers
        .and_then(Layers::decider)
        .is_some_and(|(.., effects)| effects.actions.iter().any(|(action, _)| action.is_final()));
    let why = match *verdict {
        _ if *rule == Rule::DEFAULT => "no rule gave a verdict".into(),
        Verdict::Hold => format!("by {}, whatever the scripts decide", rule.name),
        _ if is_final => format!("by the {} script, which nothing more specific can undo", rule.name),
        _ if beaten.is_empty() => format!("by {}", rule.name),
        _ => format!("by the {} script, which is more specific than {}", rule.name, beaten.join(" and ")),
    };
    trace.note(Kind::Verdict, rule.at.as_ref(), || format!("{}: {why}", verdict.name()));
}

/// Sends to an alias itself, not to its targets, where they all agree or it cannot be split.
fn rejoin(alias: &Recipient, outcomes: &mut [Outcome], shared_version: Version, is_given: bool) {
    let deliveries = || {
        outcomes
            .iter()
            .flat_map(|outcome| &outcome.deliveries)
            .filter(|delivery| delivery.route == Route::Mta)
    };
    let Some(mut whole) = deliveries().next().cloned() else { return };
    let is_same_version = deliveries().all(|delivery| delivery.version == whole.version);
    let keeps_plainly = |outcome: &Outcome| matches!(&outcome.deliveries[..], [only] if only.route == Route::Mta && only.envelope.recipient == outcome.mailbox.address && !only.travels_alone);
    if alias.can_be_split && !(is_same_version && outcomes.iter().all(keeps_plainly)) {
        return;
    }
    (whole.envelope.recipient, whole.envelope.rcpt_parameters) =
        (alias.rcpt.address.clone(), alias.rcpt.parameters.only(&["NOTIFY", "ORCPT"]));
    whole.is_given = is_given;
    if !is_same_version {
        whole.version = shared_version;
    }
    for outcome in outcomes {
        if !keeps_plainly(outcome) {
            outcome
                .trace
                .note(Kind::Verdict, None, || format!("keep after all: {} cannot be split", alias.mailbox));
            (outcome.verdict, outcome.rule, outcome.rejection) = (Verdict::Keep, Rule::named("alias"), None);
        }
        outcome.deliveries = vec![whole.clone()];
    }
}
