//! Gives each recipient of a message an outcome, following aliases and redirects.

mod alias;
mod onward;
mod targets;

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use self::onward::IN_A_LOOP;
use super::decision::{Decision, Delivery, Outcome, Route, ScriptFailure, Verdict};
use super::gate::Gates;
use super::levels::{Interrupt, Layers, Reading, rejection};
use super::notices::Errands;
use super::recipient::{Recipient, Target};
use super::scripts::Level;
use super::session::{Context, Session, Transaction, over_size_limit};
use crate::access::{Forced, Ledger, Ruling, strengthen};
use crate::address::Address;
use crate::boxed::boxed;
use crate::envelope::{Parameters, xtext};
use crate::message::{Field, Message, Position, Version};
use crate::reply::Refusal;
use crate::sieve::{Action, Carried, Depth};
use crate::spool::Envelope;
use crate::state::Pending;
use crate::trace::{Kind, Rule, Stage, Trace};

/// How many redirects are followed for each recipient. Past it, mail stays where it has got to.
const MAX_REDIRECTS: usize = 200;
/// Both MTAs wait five minutes for the answer to a message.
const DEADLINE: Duration = Duration::from_secs(240);

#[derive(Default)]
pub(super) struct Judged {
    pub outcomes: Vec<Outcome>,
    pub errands: Errands,
    pub gates: Gates,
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
    /// The owner of the script that last did.
    redirector: Option<Address>,
    /// The list's gate that it has come through, whose word holds wherever a script sends it.
    gate: Option<usize>,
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
        let mut judged = transaction.judged.take().map_or_else(Judged::default, |judged| *judged);
        let result = match judged.outcomes.is_empty() {
            true => context.judge(transaction, message, depth, &mut self.ledger, &mut judged).await,
            false => Ok(()),
        };
        let decision = match result {
            Ok(()) if depth < Depth::Body && context.needs_body(transaction, &mut judged) => {
                transaction.judged = Some(judged.into());
                return None;
            }
            Ok(()) => boxed(|| context.plan(transaction, judged, message, queue_id)).await,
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
            redirector: None,
            gate: None,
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
    /// A system redirect that could not be followed.
    hold: Option<Rule>,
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
            is_redirected: !chain.is_empty(),
            travels_alone,
            passage: None,
        });
    }

    fn decide(&mut self, verdict: Verdict, rule: Rule) {
        (self.outcome.verdict, self.outcome.rule) = (verdict, rule);
    }
}

impl Judge<'_> {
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
            deliveries: Vec::with_capacity(1),
            rejection: None,
            retained: None,
            trace: Trace::new(true, Stage::Message),
            logs_trace: rulings.iter().any(|ruling| ruling.logs_trace),
        };
        let mut case = Case { recipient, target, arriving, outcome, hold: None };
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
        let mut gate = arriving.gate.map(|gate| self.judged.gates.get(gate));
        gate.iter().for_each(|gate| case.outcome.trace.append(&gate.trace));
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
            _ if let Some(gate) = gate.take_if(|gate| gate.is_shut()) => {
                gate.turn_away(&mut case.outcome);
                hold = None;
            }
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
                boxed(|| {
                    self.apply(
                        &mut case,
                        ran,
                        discard.map(|(_, rule)| rule),
                        (&hold, travels_alone),
                        &mut notes,
                    )
                })
                .await?;
            }
        }
        let Outcome { verdict, rule, .. } = &case.outcome;
        let is_personal =
            [Level::Domain, Level::Household, Level::User].iter().any(|level| level.name() == rule.name);
        if transaction.assessment.standing.is_doubtful
            && !is_personal
            && matches!(verdict, Verdict::Reject | Verdict::Discard | Verdict::Jettison | Verdict::Drop)
        {
            notes.push("a look-up could not tell whether the client is one of ours".into());
            explain(&mut case.outcome, layers.as_ref(), notes);
            self.judged.trace.append(&case.outcome.trace);
            return Err(Interrupt::Refused(Refusal::local_problem(case.outcome.rule)));
        }
        hold = hold.or(case.hold.take());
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
            outcome.trace.append(&target.trace);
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
        let is_stopped =
            hold.is_some() || case.arriving.gate.is_some_and(|gate| !self.judged.gates.get(gate).is_open());
        let deciding = decider.map(|(index, ..)| index);
        for (index, level, effects) in layers.effects() {
            self.judged.marks.extend_from_slice(&effects.marks);
            // A discard silences only the levels below the one that gave it.
            let is_heard = is_delivered || (verdict == Verdict::Discard && Some(index) <= deciding);
            for (action, at) in &effects.actions {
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
                            // A sender can forge the signs of a loop, and must not get past the operator so.
                            if level.is_system() && why == IN_A_LOOP {
                                case.hold = Some(Rule::at(level.name(), at.clone()));
                            }
                        }
                    }
                    Action::Vacation(vacation) if is_delivered && !is_stopped => {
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
                    Action::Notify(notify) if !is_stopped => {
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
