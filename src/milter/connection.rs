//! Answers the packets of one connection from the MTA, which lasts one SMTP session and keeps the policy it began with.

use std::io::Write;
use std::panic::AssertUnwindSafe;
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use indymilter::message::PROTOCOL_VERSION;
use indymilter::message::command::OptNegPayload;
use indymilter::message::reply::Reply;
use indymilter::{Actions, ProtoOpts};

use super::log::Log;
use super::loop_probe::{LOOP_PROBE, LOOP_REPLY};
use super::macros::{self, Macros};
use super::mark::Mark;
use super::wire::{self, Packet};
use super::{changes, deadline};
use crate::config::Mode;
use crate::message::{Body, Field, Message};
use crate::policy::{Answer, Changes, Decision, Disposition, Policy, Session};
use crate::service::{Service, commit, logging};
use crate::smtp::address::Address;
use crate::smtp::envelope::{Mta, Origin, RcptTo};
use crate::smtp::reply;
use crate::state::Pending;
use crate::system::clock::Time;
use crate::system::future::boxed;
use crate::trace::{Refusal, Rule, Source, Stage};

/// How far the message under way has come.
enum Progress {
    None,
    Envelope,
    /// The fields so far, and their size in bytes.
    Header(Vec<Field>, u64),
    Body(Vec<Field>, Body),
    /// The header was enough to decide. The decision waits here, because the MTA takes changes only at the end of the
    /// message.
    Decided(Box<Message>, Box<Decision>),
    /// The message is refused, and the reply is given at the next stage that takes an answer.
    Refused(reply::Reply),
    /// In observe mode, the message would have been refused, so the rest of it is ignored.
    Ignored,
}

pub struct Connection<'a> {
    service: &'a Service,
    policy: Arc<Policy>,
    session: Session,
    macros: Macros,
    options: ProtoOpts,
    actions: Actions,
    progress: Progress,
    sender: Option<Address>,
    login: Option<String>,
    /// Set if the message under way is from `doctor --send`.
    doctors_mark: Option<Mark>,
    /// The refusal of the whole SMTP session.
    refusal: Option<reply::Reply>,
    /// The replies that have not been sent yet.
    pub out: Vec<u8>,
    /// To be recorded once `out` has been sent.
    pub marks: Vec<Pending>,
}

impl<'a> Connection<'a> {
    pub fn new(service: &'a Service) -> Self {
        let policy = service.policy();
        Self {
            service,
            session: Session::new(policy.clone(), service.surroundings(&policy)),
            policy,
            macros: Macros::default(),
            options: ProtoOpts::empty(),
            actions: Actions::empty(),
            progress: Progress::None,
            sender: None,
            login: None,
            doctors_mark: None,
            refusal: None,
            out: Vec::with_capacity(256),
            marks: Vec::new(),
        }
    }

    /// Whether no message is under way.
    pub fn is_idle(&self) -> bool {
        matches!(self.progress, Progress::None)
    }

    pub async fn record_marks(&mut self) {
        let state = self.service.surroundings(&self.policy).state;
        state.record(&std::mem::take(&mut self.marks), Time::now()).await;
    }

    fn deadline(&self) -> Duration {
        deadline::of(&self.policy.config, self.macros.mta())
    }

    fn is_observing(&self) -> bool {
        self.policy.config.milter.mode == Mode::Observe
    }

    fn log(&self, stage: Stage) -> Log<'_> {
        let (queue_id, client) = (&self.macros.queue_id, self.session.client().origin);
        Log {
            stage,
            queue_id,
            client,
            sender: self.sender.as_ref(),
            login: self.login.as_deref(),
            is_observing: self.is_observing(),
            site: &self.policy.site,
            message: None,
        }
    }

    pub async fn packet(&mut self, packet: Packet<'_>) {
        let is_silent = match &packet {
            Packet::Negotiate(offer) => return self.negotiate(offer),
            Packet::Macros(..) | Packet::Abort | Packet::Restart | Packet::Quit => true,
            Packet::Connect { .. } => self.options.contains(ProtoOpts::NOREPLY_CONNECT),
            Packet::Helo(_) => self.options.contains(ProtoOpts::NOREPLY_HELO),
            Packet::Rcpt(_) => self.options.contains(ProtoOpts::NOREPLY_RCPT),
            Packet::Header { .. } => self.options.contains(ProtoOpts::NOREPLY_HEADER),
            Packet::Body(_) => self.options.contains(ProtoOpts::NOREPLY_BODY),
            _ => false,
        };
        let written = self.out.len();
        let reply =
            AssertUnwindSafe(self.handle(packet, is_silent)).catch_unwind().await.unwrap_or_else(|_| {
                tracing::error!("an internal error; this connection is answered 451 from here on");
                self.out.truncate(written);
                self.refusal = Some(reply::Reply::local_problem());
                self.progress = Progress::Refused(reply::Reply::local_problem());
                wire::refusal(&reply::Reply::local_problem())
            });
        if !is_silent {
            wire::put(reply, &mut self.out);
        }
    }

    async fn handle(&mut self, packet: Packet<'_>, is_silent: bool) -> Reply {
        match packet {
            Packet::Macros(command, pairs) => {
                self.macros.update(command, pairs);
                if let Some(reason) = self.macros.quarantine.take() {
                    self.session.quarantined_by_mta(reason);
                }
            }
            Packet::Connect { name, address } => return boxed(|| self.connect(name, address)).await,
            Packet::Helo(name) => self.session.helo(&name),
            Packet::Mail(arguments) => return boxed(|| self.mail(&arguments)).await,
            Packet::Rcpt(arguments) => return boxed(|| self.rcpt(&arguments, is_silent)).await,
            Packet::Header { name, value } => self.header(name, value),
            Packet::EndOfHeader => return boxed(|| self.end_of_header()).await,
            Packet::Body(chunk) => {
                self.body(chunk);
                if !self.wants_body() && self.options.contains(ProtoOpts::SKIP) {
                    return Reply::Skip;
                }
            }
            Packet::EndOfMessage(chunk) => return boxed(|| self.end_of_message(chunk)).await,
            Packet::Abort => {
                self.session.abort();
                self.progress = Progress::None;
            }
            Packet::Restart => {
                self.session = Session::new(self.policy.clone(), self.service.surroundings(&self.policy));
                (self.macros, self.progress, self.sender, self.login, self.refusal) =
                    (Macros::default(), Progress::None, None, None, None);
            }
            Packet::Negotiate(_) | Packet::Other | Packet::Quit => {}
        }
        Reply::Continue
    }

    /// Asks the MTA only for the stages and answers that the policy can need, since round trips are the main cost of a
    /// message.
    fn negotiate(&mut self, offer: &OptNegPayload) {
        let needs = self.policy.needs;
        let mut wanted = ProtoOpts::NO_DATA | ProtoOpts::NO_UNKNOWN | ProtoOpts::NOREPLY_HELO;
        wanted.set(ProtoOpts::NOREPLY_CONNECT, !needs.answer_at_connect);
        wanted.set(ProtoOpts::NOREPLY_RCPT, !needs.answer_at_rcpt);
        wanted.set(ProtoOpts::REJECTED_RCPT, needs.refused_recipients);
        wanted |= match needs.content {
            true => ProtoOpts::NOREPLY_HEADER | ProtoOpts::LEADING_SPACE | ProtoOpts::SKIP,
            false => ProtoOpts::NO_HEADER | ProtoOpts::NO_EOH | ProtoOpts::NO_BODY,
        };
        (self.options, self.actions) = (wanted & offer.opts, changes::ALL_WANTED & offer.actions);
        let macros = if self.actions.contains(Actions::REQUEST_MACROS) { macros::REQUESTS } else { &[] };
        wire::put_negotiation(
            offer.version.min(PROTOCOL_VERSION),
            self.actions,
            self.options,
            macros,
            &mut self.out,
        );
    }

    /// Logs an answer and waits out its delay. In observe mode there is no wait.
    async fn settle(
        &self,
        stage: Stage,
        recipient: Option<&Address>,
        answer: Answer,
        started: Instant,
    ) -> Option<reply::Reply> {
        self.log(stage).answer(recipient, &answer);
        self.log(stage).time(started);
        if let Some(report) = answer.report {
            // `commit` logs and counts a failure, which does not change the answer.
            let _ = Box::pin(async {
                let mut decision = Decision { copies: vec![*report], ..Decision::default() };
                commit(self.service, &mut decision, self.log(stage).client).await
            })
            .await;
        }
        if !answer.delay.is_zero() && !self.is_observing() {
            let latest = self.policy.config.milter.max_delay.0.saturating_sub(started.elapsed());
            tokio::time::sleep(answer.delay.min(latest)).await;
        }
        answer.refusal.map(|refusal| refusal.reply)
    }

    async fn connect(&mut self, name: String, address: Option<std::net::SocketAddr>) -> Reply {
        let started = Instant::now();
        let answer =
            deadline::within(self.deadline(), pin!(self.session.connect(self.macros.client(name, address))))
                .await;
        let has_text = answer.has_text;
        self.refusal = self.settle(Stage::Connect, None, answer, started).await;
        match &self.refusal {
            // At connect, Sendmail drops any reply text, and Postfix drops the text of a 421. Such a refusal therefore
            // waits for MAIL, where both pass the text on.
            Some(reply)
                if self.is_observing()
                    || (has_text && (self.macros.mta() == Mta::Sendmail || reply.closes_connection())) =>
            {
                Reply::Continue
            }
            Some(reply) => wire::refusal(reply),
            None => Reply::Continue,
        }
    }

    /// Refuses the whole message. If this stage takes no answer, the refusal is given at the next stage that does.
    fn refuse_message(&mut self, reply: reply::Reply, is_silent: bool) -> Reply {
        let (progress, answer) = match (self.is_observing(), is_silent) {
            (true, _) => (Progress::Ignored, Reply::Continue),
            (false, true) => (Progress::Refused(reply), Reply::Continue),
            (false, false) => (Progress::None, wire::refusal(&reply)),
        };
        self.session.abort();
        self.progress = progress;
        answer
    }

    fn fail(&mut self, refusal: Refusal) {
        self.log(Stage::Message).refusal(None, &refusal);
        self.refuse_message(refusal.reply, true);
    }

    async fn mail(&mut self, arguments: &[std::ffi::CString]) -> Reply {
        let (started, mail) = (Instant::now(), self.macros.mail(arguments));
        (self.progress, self.sender) = (Progress::Envelope, Some(mail.sender.clone()));
        self.login.clone_from(&mail.login);
        if mail.sender.spelling() == LOOP_PROBE.as_bytes() {
            return wire::refusal(&reply::Reply::new(451, reply::Cause::ROUTING_LOOP, LOOP_REPLY));
        }
        self.doctors_mark = Mark::of(&mail);
        if let Some(mark) = &self.doctors_mark {
            Box::pin(mark.note(&self.service.state, &[])).await;
        }
        let refusal = match self.refusal.clone() {
            None => {
                let answer = deadline::within(self.deadline(), pin!(self.session.mail(mail))).await;
                self.settle(Stage::Mail, None, answer, started).await
            }
            refusal => refusal,
        };
        refusal.map_or(Reply::Continue, |reply| self.refuse_message(reply, false))
    }

    async fn rcpt(&mut self, arguments: &[std::ffi::CString], is_silent: bool) -> Reply {
        let (started, (path, parameters)) = (Instant::now(), macros::path_and_parameters(arguments));
        let rcpt = RcptTo { resolved: self.macros.take_resolved(), ..RcptTo::new(path, parameters) };
        if let Some(resolved) = &rcpt.resolved
            && resolved.mailer == "error"
            && self.options.contains(ProtoOpts::REJECTED_RCPT)
        {
            if resolved.host.starts_with('5') {
                self.session.refused_by_mta(&rcpt).await;
            }
            return Reply::Continue;
        } else if matches!(self.progress, Progress::Refused(_) | Progress::Ignored) {
            return Reply::Continue;
        }
        let address = rcpt.address.clone();
        let answer = deadline::within(self.deadline(), pin!(self.session.rcpt(rcpt))).await;
        match self.settle(Stage::Rcpt, Some(&address), answer, started).await {
            Some(_) if self.is_observing() => Reply::Continue,
            Some(reply) if is_silent => self.refuse_message(reply, true),
            Some(reply) => wire::refusal(&reply),
            None => Reply::Continue,
        }
    }

    /// Adds one header field. Once the header is over its limits, further fields are dropped, and the policy refuses
    /// the message.
    fn header(&mut self, name: &[u8], value: &[u8]) {
        if matches!(self.progress, Progress::Envelope) {
            self.progress = Progress::Header(Vec::with_capacity(32), 0);
        }
        let Progress::Header(fields, size) = &mut self.progress else { return };
        if self.policy.config.limits.is_over_for_header(fields.len(), *size) {
            return;
        }
        let field = if self.options.contains(ProtoOpts::LEADING_SPACE) {
            Field::verbatim(name, value)
        } else {
            Field::verbatim(name, &[b" ", value].concat())
        };
        *size += field.size();
        fields.push(field);
    }

    /// The header, if that is as far as the message has come.
    fn take_header(&mut self) -> Option<Vec<Field>> {
        match &mut self.progress {
            Progress::Envelope => Some(Vec::new()),
            Progress::Header(fields, _) => Some(std::mem::take(fields)),
            _ => None,
        }
    }

    fn new_body(&self) -> Body {
        Body::new(self.service.stores.folder.clone())
    }

    async fn end_of_header(&mut self) -> Reply {
        let Some(fields) = self.take_header() else { return Reply::Continue };
        let (started, message) = (Instant::now(), Message::new(fields, self.new_body()));
        let Some(decision) = self.session.header(&message, &self.macros.queue_id).await else {
            self.progress = Progress::Body(message.fields, self.new_body());
            return Reply::Continue;
        };
        self.log(Stage::Message).time(started);
        let needs_the_end =
            decision.disposition == Disposition::Discard || decision.changes != Changes::default();
        if needs_the_end || self.session.client().origin == Origin::Command {
            self.progress = Progress::Decided(message.into(), decision.into());
            return Reply::Continue;
        }
        self.carry_out(decision, &message).await
    }

    /// Whether more of the body is to be kept. Once the body is over its limit the rest is dropped, and the policy
    /// refuses the message.
    fn wants_body(&self) -> bool {
        matches!(&self.progress, Progress::Body(_, body) if body.len() <= self.session.largest_body())
    }

    fn body(&mut self, chunk: &[u8]) {
        if let Some(fields) = self.take_header() {
            self.progress = Progress::Body(fields, self.new_body());
        }
        if self.wants_body()
            && let Progress::Body(_, body) = &mut self.progress
            && let Err(error) = body.write_all(chunk)
        {
            tracing::error!(%error, folder = %self.service.stores.folder.display(), "cannot write a large message to disk");
            self.fail(Refusal::local_problem(Rule::of(Source::Spool)));
        }
    }

    async fn end_of_message(&mut self, last_chunk: &[u8]) -> Reply {
        self.body(last_chunk);
        match std::mem::replace(&mut self.progress, Progress::None) {
            Progress::Body(fields, body) => {
                let (started, message) = (Instant::now(), Message::new(fields, body));
                let decision = self.session.message(&message, &self.macros.queue_id).await;
                self.log(Stage::Message).time(started);
                self.carry_out(decision, &message).await
            }
            Progress::Decided(message, decision) => self.carry_out(*decision, &message).await,
            Progress::Refused(reply) => wire::refusal(&reply),
            _ if self.is_observing() => Reply::Accept,
            _ => wire::refusal(&reply::Reply::local_problem()),
        }
    }

    /// Nothing is answered until every copy is on disk.
    async fn carry_out(&mut self, mut decision: Decision, message: &Message) -> Reply {
        self.progress = Progress::None;
        let keeps_space = self.options.contains(ProtoOpts::LEADING_SPACE);
        let is_allowed = |change: &Reply| self.actions.contains(changes::needed_action(change));
        let failure = if self.is_observing() {
            None
        } else if self.actions != changes::ALL_WANTED
            && !changes::replies(&decision.changes, message, keeps_space).iter().all(is_allowed)
        {
            tracing::error!(
                "the MTA does not allow a change that the policy needs; set it to milter protocol 6"
            );
            Some(Refusal::local_problem(Rule::of(Source::Protocol)))
        } else {
            commit(self.service, &mut decision, self.log(Stage::Message).client).await.err()
        };
        let log = Log { message: Some(message), ..self.log(Stage::Message) };
        logging::in_few_writes(|| log.decision(&decision, failure.as_ref()));
        if failure.is_none() {
            if let Some(mark) = &self.doctors_mark {
                Box::pin(mark.note(&self.service.state, &decision.outcomes)).await;
            }
            self.marks = decision.marks;
        } else {
            self.marks = decision.on_failure;
            Box::pin(self.record_marks()).await;
        }
        match failure.map_or(decision.disposition, Disposition::Refuse) {
            _ if self.is_observing() => Reply::Accept,
            Disposition::Refuse(refusal) => wire::refusal(&refusal.reply),
            Disposition::Discard => Reply::Discard,
            Disposition::Accept => {
                for change in changes::replies(&decision.changes, message, keeps_space) {
                    wire::put(change, &mut self.out);
                }
                Reply::Accept
            }
        }
    }
}
