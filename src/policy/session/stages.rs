//! What a front end calls: one method for each SMTP command.

use std::net::IpAddr;
use std::sync::Arc;

use super::reinjection::{self, Submitted};
use super::{connect, content, mail, rcpt};
use crate::access::CalloutHistory;
use crate::message::Message;
use crate::outbox::seal::{SEAL_FIELD, Seals};
use crate::policy::decision::{Answer, Decision};
use crate::policy::deliver::{self, quarantine};
use crate::policy::evaluate::{self, Evaluation};
use crate::policy::facts::{Connection, Context, MessageFacts, Surroundings, Transaction};
use crate::policy::load::Policy;
use crate::policy::services::Services;
use crate::protection::Standing;
use crate::sieve::Depth;
use crate::smtp::envelope::{Channel, Client, MailFrom, Mta, Origin, RcptTo};
use crate::system::future::boxed;
use crate::text::escape::clip;
use crate::trace::{Refusal, Rule, Source, Trace};

const LONGEST_HELO: usize = 1000;

pub struct Session {
    setting: Setting,
    history: CalloutHistory,
    message: Option<Box<MessageUnderWay>>,
    /// Used in place of `message` for mail from the `sendmail` command, until we know whether it is a second pass.
    unchecked: Option<Box<UncheckedEnvelope>>,
}

/// An envelope whose MAIL and RCPT checks are put off until the message arrives. Nothing is lost by that, because
/// the `sendmail` command is told of no refusal before the end of the message.
struct UncheckedEnvelope {
    mail: MailFrom,
    recipients: Vec<RcptTo>,
}

/// The parts of a session that stay the same from one message to the next.
struct Setting {
    policy: Arc<Policy>,
    surroundings: Surroundings,
    connection: Connection,
}

struct MessageUnderWay {
    transaction: Transaction,
    /// The trace of the checks on the content, once they have run.
    content_trace: Option<Trace>,
    /// Set if the header was enough to evaluate the message, and the body is needed only to store a copy.
    evaluation: Option<Evaluation>,
    /// The reason that the MTA gave, if it has put the message in quarantine.
    quarantine: Option<String>,
    late_answers: Vec<Answer>,
}

impl Setting {
    fn begin_command<'a>(&'a self, history: &'a mut CalloutHistory) -> (Context<'a>, Services<'a>) {
        let context = Context {
            policy: &self.policy,
            connection: &self.connection,
            marks: &*self.surroundings.state,
            now: self.surroundings.clock.now(),
            explains: self.surroundings.explains,
            draft: self.surroundings.draft.as_deref(),
        };
        (context, Services::new(context, &self.surroundings, history))
    }

    /// The seals for re-injected mail. `None` if re-injection is not in use or the MTA is Sendmail, and also in a
    /// replay and in observe mode.
    fn seals(&self) -> Option<&Seals> {
        let is_in_use = self.surroundings.is_live
            && self.policy.config.reinjection.is_in_use()
            && self.connection.client.mta != Mta::Sendmail;
        if is_in_use { self.surroundings.seals.as_deref() } else { None }
    }

    /// Turns an evaluation whose routes are chosen into the decision.
    async fn conclude(
        &self,
        facts: MessageFacts<'_>,
        services: &Services<'_>,
        mut evaluation: Evaluation,
        queue_id: &str,
        quarantine: Option<&str>,
    ) -> Decision {
        if quarantine.is_some() {
            quarantine::hold_deliveries(&mut evaluation);
        }
        let mut decision = deliver::plan(facts, services, evaluation, queue_id).await;
        if let Some(reason) = quarantine {
            quarantine::hold_copies(&mut decision, reason);
        }
        if let Some(seals) = self.seals() {
            reinjection::seal(facts.context, seals, facts.message, &mut decision).await;
        }
        decision
    }
}

fn out_of_order() -> Refusal {
    Refusal::local_problem(Rule::of(Source::Protocol))
}

impl Session {
    pub fn new(policy: Arc<Policy>, surroundings: Surroundings) -> Self {
        let setting = Setting { policy, surroundings, connection: Connection::default() };
        Self { setting, history: CalloutHistory::default(), message: None, unchecked: None }
    }

    pub fn client(&self) -> &Client {
        &self.setting.connection.client
    }

    /// How a client at `ip` would be classed, by the tables or else by `[protection]`.
    pub async fn standing_of(&mut self, ip: IpAddr) -> Standing {
        self.setting.connection.client.origin = Origin::Network((ip, 0).into());
        let (context, mut services) = self.setting.begin_command(&mut self.history);
        connect::standing(context, &mut services, ip).await
    }

    pub async fn connect(&mut self, client: Client) -> Answer {
        self.abort();
        self.setting.connection.client = client;
        let (context, mut services) = self.setting.begin_command(&mut self.history);
        let connected = connect::check(context, &mut services).await;
        self.setting.connection.port_result = connected.result;
        self.setting.connection.trace = connected.trace;
        connected.answer
    }

    pub fn helo(&mut self, name: &str) {
        self.setting.connection.helo = clip(name, LONGEST_HELO).into();
    }

    /// Sets the source channel, in place of the one that would be worked out from the client.
    pub fn name_channel(&mut self, channel: Option<Channel>) {
        self.setting.connection.named_channel = channel;
    }

    /// The size beyond which the body of the message under way is refused.
    pub fn largest_body(&self) -> u64 {
        let config = &self.setting.policy.config;
        let raised = self.message.as_ref().map(|under_way| under_way.transaction.largest_body(config));
        raised.unwrap_or(config.limits.message_size.0)
    }

    /// Forgets the message under way.
    pub fn abort(&mut self) {
        self.message = None;
        self.unchecked = None;
    }

    pub async fn mail(&mut self, mail: MailFrom) -> Answer {
        self.abort();
        if self.setting.connection.is_sendmail_command() && self.setting.seals().is_some() {
            self.unchecked = Some(Box::new(UncheckedEnvelope { mail, recipients: Vec::new() }));
            return Answer::default();
        }
        self.check_mail(mail).await
    }

    async fn check_mail(&mut self, mail: MailFrom) -> Answer {
        if let Some(refusal) = &self.setting.connection.port_result.response.refusal {
            return Answer::refuse(refusal.clone());
        }
        let (context, mut services) = self.setting.begin_command(&mut self.history);
        let (transaction, answer) = mail::check(context, &mut services, mail).await;
        if answer.refusal.is_none() {
            self.message = Some(Box::new(MessageUnderWay {
                transaction,
                content_trace: None,
                evaluation: None,
                quarantine: None,
                late_answers: Vec::new(),
            }));
        }
        answer
    }

    pub async fn rcpt(&mut self, rcpt: RcptTo) -> Answer {
        if let Some(unchecked) = &mut self.unchecked {
            unchecked.recipients.push(rcpt);
            return Answer::default();
        }
        let Some(under_way) = &mut self.message else { return Answer::refuse(out_of_order()) };
        let (context, mut services) = self.setting.begin_command(&mut self.history);
        rcpt::check(context, &mut services, &mut under_way.transaction, rcpt).await
    }

    /// Takes note that the MTA has itself refused this recipient permanently. Only Postfix tells us of that.
    pub async fn refused_by_mta(&mut self, rcpt: &RcptTo) {
        let Some(under_way) = &mut self.message else { return };
        let (context, mut services) = self.setting.begin_command(&mut self.history);
        rcpt::note_refusal_by_mta(context, &mut services, &mut under_way.transaction, rcpt).await;
    }

    /// Takes note that the MTA, or an earlier milter, has put the message in quarantine. Only Sendmail tells us
    /// of that.
    pub fn quarantined_by_mta(&mut self, reason: String) {
        if let Some(under_way) = &mut self.message {
            under_way.quarantine = Some(reason);
        }
    }

    /// Runs the checks of MAIL and RCPT, if they were put off until the message arrived.
    async fn catch_up(&mut self) {
        let Some(unchecked) = self.unchecked.take() else { return };
        let mut answers = vec![self.check_mail(unchecked.mail).await];
        for rcpt in unchecked.recipients {
            answers.push(self.rcpt(rcpt).await);
        }
        if let Some(under_way) = &mut self.message {
            under_way.late_answers = answers;
        }
    }

    /// `None` unless a content filter is handing back a message that we have judged.
    async fn second_pass(&mut self, message: &Message) -> Option<Decision> {
        let submitted = Submitted { recipients: &self.unchecked.as_ref()?.recipients, message };
        let (context, services) = self.setting.begin_command(&mut self.history);
        let passed = reinjection::let_pass(context, self.setting.seals()?, services.state, submitted).await;
        passed.unwrap_or_else(|refusal| Some(Decision::refuse(refusal)))
    }

    /// Decides on the message from its header, if that is enough. `None` asks for the body.
    ///
    /// The evaluation is given no services here, so one that has to be done again has had no effect.
    pub async fn header(&mut self, message: &Message, queue_id: &str) -> Option<Decision> {
        if self.unchecked.is_some() {
            if message.field(SEAL_FIELD).is_some() {
                return None;
            }
            Box::pin(self.catch_up()).await;
        }
        let Some(under_way) = &mut self.message else { return Some(Decision::refuse(out_of_order())) };
        let (context, mut services) = self.setting.begin_command(&mut self.history);
        let transaction = &mut under_way.transaction;
        content::check_limits(context, transaction, message, Depth::Header);
        if content::waits_for_body(context, &services, transaction) {
            return None;
        }
        let trace = under_way
            .content_trace
            .insert(content::check(context, &mut services, transaction, message).await);
        let facts = MessageFacts { context, transaction, message, depth: Depth::Header };
        let mut evaluation = evaluate::from_header(facts, trace.clone()).await?;
        deliver::choose_routes(facts, &mut evaluation);
        if deliver::needs_body(facts, &evaluation) {
            under_way.evaluation = Some(evaluation);
            return None;
        }
        let quarantine = under_way.quarantine.as_deref();
        let mut decision =
            boxed(|| self.setting.conclude(facts, &services, evaluation, queue_id, quarantine)).await;
        decision.late_answers = std::mem::take(&mut under_way.late_answers);
        self.message = None;
        Some(decision)
    }

    /// Decides on the whole message.
    pub async fn message(&mut self, message: &Message, queue_id: &str) -> Decision {
        if self.unchecked.is_some() {
            if let Some(decision) = Box::pin(self.second_pass(message)).await {
                self.abort();
                return decision;
            }
            Box::pin(self.catch_up()).await;
        }
        let Some(under_way) = self.message.take() else { return Decision::refuse(out_of_order()) };
        let MessageUnderWay { mut transaction, content_trace, evaluation, quarantine, late_answers } =
            *under_way;
        let (context, mut services) = self.setting.begin_command(&mut self.history);
        content::check_limits(context, &mut transaction, message, Depth::Body);
        let trace = match content_trace {
            Some(trace) => trace,
            None => content::check(context, &mut services, &mut transaction, message).await,
        };
        let facts = MessageFacts { context, transaction: &transaction, message, depth: Depth::Body };
        let evaluation = match evaluation {
            Some(evaluation) if !transaction.result.response.is_refused() => evaluation,
            _ => {
                let mut evaluation = evaluate::from_whole_message(facts, &mut services, trace).await;
                deliver::choose_routes(facts, &mut evaluation);
                evaluation
            }
        };
        let decision =
            boxed(|| self.setting.conclude(facts, &services, evaluation, queue_id, quarantine.as_deref()))
                .await;
        Decision { late_answers, ..decision }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::smtp::envelope::Parameters;
    use crate::text::file::Loader;

    #[tokio::test]
    async fn other_tasks_run_while_many_recipients_are_judged() {
        let settings = tempfile::NamedTempFile::new().unwrap();
        let policy = Arc::new(Policy::load(settings.path(), &mut Loader::default()).unwrap());
        let surroundings = Surroundings::for_replay(Arc::default(), policy.dns.clone(), false);
        let mut session = Session::new(policy, surroundings);
        session.mail(MailFrom::default()).await;
        for number in 0..1000 {
            session
                .rcpt(RcptTo::new(format!("<user{number}@example.org>").as_bytes(), Parameters::default()))
                .await;
        }
        let other = tokio::spawn(async {});
        let decision = session.message(&Message::parse(b"Subject: a\n"), "").await;
        assert!(other.is_finished() && decision.outcomes.len() == 1000);
    }
}
