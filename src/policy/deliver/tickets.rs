//! What the gates of lists add to a decision: their own mail, and a ticket for each message that waits.
//!
//! Every notice that a ticket may need is written now, and parked until its turn comes.

use super::copies::WaitingCopy;
use super::notices::notice_copy;
use crate::config::values::Period;
use crate::lists::{Party, Round};
use crate::message::compose::Entity;
use crate::message::{Field, Mail};
use crate::outbox::notice::Composer;
use crate::policy::decision::Decision;
use crate::policy::facts::Context;
use crate::policy::lists::{
    APPROVE_WORD, ApprovalRequest, ForScript, Gates, ListNotice, WordedAsk, WordedRound,
};
use crate::policy::outcome::AdmissionId;
use crate::policy::quotas::{hourly, notice_counts};
use crate::policy::resolve::leads_to_a_list;
use crate::smtp::address::Address;
use crate::smtp::site::MailboxKey;
use crate::spool::{Approval, CopyId, CopyState, Holder, NewCopy, ScriptsTicket, Ticket, Token, Turn};
use crate::state::State;
use crate::system::lookup::Lookup;
use crate::trace::Kind;

/// A larger post is shown to moderators by its header alone.
const ATTACHMENT_LIMIT: u64 = 1 << 20;

pub struct TicketWriter<'a> {
    pub context: Context<'a>,
    pub state: &'a State,
    pub decision: &'a mut Decision,
}

/// All that goes into the notices that ask one party.
struct Asking<'a> {
    request: &'a ApprovalRequest,
    round: &'a Round,
    ask: &'a WordedAsk,
    attachment: Option<&'a Mail>,
}

impl Asking<'_> {
    fn is_moderation(&self) -> bool {
        matches!(self.ask.ask.notice.party, Party::Moderators(_))
    }

    /// The word in the notice's subject, and its name in reports.
    fn names(&self) -> (&'static str, &'static str) {
        if self.request.for_script.is_some() {
            (APPROVE_WORD, "a request for approval")
        } else if self.is_moderation() {
            ("CONSULT", "a request for approval")
        } else if self.round.fulfills {
            ("DELAY", "a notice of delay")
        } else {
            ("CONFIRM", "a request for confirmation")
        }
    }
}

impl TicketWriter<'_> {
    pub async fn conclude(&mut self, gates: Gates, waiting: &[WaitingCopy]) {
        for (id, gate) in gates.into_reached() {
            self.decision.vote = self.decision.vote.take().or(gate.vote);
            self.decision.marks.extend(gate.marks);
            for notice in &gate.notices {
                self.queue_plain(notice, CopyState::Outgoing);
            }
            for (index, admission) in gate.admissions.into_iter().enumerate() {
                let Some(request) = admission.approval else { continue };
                let copies = waiting.iter().filter(|copy| copy.admission == AdmissionId { gate: id, index });
                self.open_ticket(request, copies.map(|copy| copy.id.clone()).collect()).await;
            }
        }
    }

    /// Opens a ticket for the waiting `copies`, and writes its notices. If no copy waits, no ticket is needed.
    async fn open_ticket(&mut self, request: ApprovalRequest, copies: Vec<CopyId>) {
        let Some(id) = copies.first().cloned() else { return };
        let list = MailboxKey::of_address(&request.list);
        let mut post = Mail::default();
        for copy in self.decision.copies.iter_mut().filter(|copy| copies.contains(&copy.id)) {
            // A list owns its waiting copy, even where the list's address is an alias that leads on to people.
            if request.for_script.is_none() {
                copy.owner = list.clone();
            }
            post.clone_from(&copy.mail);
        }
        post.body.take_if(|body| body.len() > ATTACHMENT_LIMIT);

        let mut turns = Vec::new();
        let mut previous = None;
        for round in &request.rounds {
            turns.push(self.turn(&request, round, previous, &post).await);
            previous = Some(round);
        }
        let for_script = request.for_script.as_ref().map(|script| ScriptsTicket {
            authors: script.authors.clone(),
            if_rejected: self.park_for_sender(&request, "was not approved", "It was not sent."),
            if_lapsed: self.park_for_sender(
                &request,
                "was not approved in time",
                "It is held for the postmaster.",
            ),
        });
        self.decision.tickets.push(Ticket {
            for_script,
            id,
            copies,
            list,
            moderators: request.moderators.into_iter().collect(),
            request: request.summary,
            reason: request.reason,
            turns,
            since: self.context.now,
            retain: self.context.policy.config.filter_discard.retain.0,
        });
    }

    /// Parks a notice that tells one of our senders what has become of their message.
    fn park_for_sender(&mut self, request: &ApprovalRequest, what: &str, result: &str) -> Option<CopyId> {
        let ForScript { sender_to_tell, subject, .. } = request.for_script.as_ref()?;
        let notice = ListNotice {
            what: "a notice to the sender",
            from: request.owner.clone(),
            to: sender_to_tell.clone()?,
            subject: format!("Your message {what}: {subject}"),
            text: format!(
                "Your {} {what}. {result}\n\nSubject: {subject}\nReason:  {}",
                request.summary, request.reason
            ),
        };
        Some(self.queue_plain(&notice, CopyState::Parked))
    }

    async fn turn(
        &mut self,
        request: &ApprovalRequest,
        worded: &WordedRound,
        previous: Option<&WordedRound>,
        post: &Mail,
    ) -> Turn {
        let state = if previous.is_none() { CopyState::Outgoing } else { CopyState::Parked };
        let round = &worded.round;
        let mut turn = Turn {
            lifetime: round.lifetime,
            fulfills: round.fulfills,
            remind: round.remind,
            ..Turn::default()
        };
        for ask in &worded.asks {
            if let (Some(text), Some(previous)) = (&ask.chain_text, previous) {
                for to in previous.round.asks.iter().flat_map(|ask| &ask.addresses) {
                    turn.notices.push(self.queue_plain(&request.progress_notice(to, text), state));
                }
            }
            let attachment = if ask.ask.notice.attach && request.is_post { Some(post) } else { None };
            self.ask(&mut turn, state, &Asking { request, round, ask, attachment }).await;
        }
        turn
    }

    async fn ask(&mut self, turn: &mut Turn, state: CopyState, asking: &Asking<'_>) {
        let Asking { round, ask, .. } = asking;
        let missing = ask.ask.notice.approvals;
        let mut holders = Vec::new();
        for to in &ask.ask.addresses {
            let key = self.context.policy.site.mailbox(to).key();
            if asking.is_moderation() && !self.may_ask_moderator(to, &key, asking.request).await {
                continue;
            }
            let (_, what) = asking.names();
            let token = (missing > 0).then(Token::random);
            turn.notices.push(self.queue(what, to, self.notice(asking, to, token.as_ref(), ""), state));
            let Some(token) = token else { continue };
            let mut reminder = None;
            if !round.remind.is_zero() && round.remind < round.lifetime {
                let mail = self.notice(asking, to, Some(&token), "Reminder: ");
                reminder = Some(self.queue("a reminder", to, mail, CopyState::Parked));
            }
            holders.push(Holder { key, digest: token.digest(), reminder });
        }
        turn.approvals.push(Approval {
            missing,
            moderators: ask.moderators.clone(),
            is_moderation: asking.is_moderation(),
            holders,
        });
    }

    /// Whether a notice may be sent to this moderator. One who gets no notice can still find the message among
    /// those that wait for approval.
    async fn may_ask_moderator(&mut self, to: &Address, key: &MailboxKey, request: &ApprovalRequest) -> bool {
        let Context { policy, now, .. } = self.context;
        // Each of our senders has their own allowance of requests for approval. Strangers share one, since they can make up
        // any number of addresses.
        let counter = match request.for_script.as_ref().and_then(|script| script.sender_to_tell.as_ref()) {
            Some(sender) => format!("moderator {key} for {}", policy.site.mailbox(sender).key()),
            None => format!("moderator {key}"),
        };
        let why = if leads_to_a_list(policy, &policy.site.mailbox(to)).await != Lookup::Missing {
            "the address leads to a list, or cannot be looked up"
        } else if self.state.is_over(&notice_counts(), &counter, hourly(policy), now).await {
            crate::system::limits::Limit::NoticesPerHour.reached(key);
            "the hourly limit is reached"
        } else {
            return true;
        };
        tracing::warn!(moderator = %to, why, "a moderator is not told of a message that waits");
        self.decision.trace.note(Kind::Fact, None, || format!("no notice to {to}: {why}"));
        false
    }

    /// `lead` goes in front of the subject.
    fn notice(&self, asking: &Asking<'_>, to: &Address, token: Option<&Token>, lead: &str) -> Mail {
        let request = asking.request;
        let mut text = format!("{}\n", asking.ask.text);
        let fields = match token {
            Some(token) => {
                text += &self.how_to_answer(asking, token);
                self.fields_with_token(asking, to, token, lead)
            }
            None => self.fields(&request.owner, to, &request.subject()),
        };
        let content = match asking.attachment {
            Some(post) => {
                Entity::multipart("multipart/mixed", vec![Entity::text(&text)], Entity::message(post.clone()))
            }
            None => Entity::text(&text),
        };
        content.into_mail(fields)
    }

    fn how_to_answer(&self, Asking { request, round, .. }: &Asking<'_>, token: &Token) -> String {
        let within = Period(round.lifetime);
        let otherwise = match request.for_script {
            Some(_) => "is held for the postmaster",
            None if round.fulfills => "goes ahead",
            None => "is dropped",
        };
        let mut text = format!(
            "\nTo let it go ahead, reply with the word \"accept\" alone on the first line.\n\
             To stop it, reply with \"reject\". With no answer within {within}, it {otherwise}.\n"
        );
        if let Some(url) = self.context.policy.config.console_url() {
            text += &format!("You can also answer at {url}/confirm/{token}\n");
        }
        text + &format!("\nYour token is {token}. It works once; show it to nobody.\n")
    }

    /// The header of a notice that asks for an answer. It comes from the list's own address, because the MTA is
    /// sure to accept a reply to that address.
    fn fields_with_token(&self, asking: &Asking<'_>, to: &Address, token: &Token, lead: &str) -> Vec<Field> {
        let (word, _) = asking.names();
        let subject = format!("{lead}{word} {token}: {}", asking.request.summary);
        let mut fields = self.fields(&asking.request.list, to, &subject);
        // The token goes in the Message-ID too, so that a reply names it in In-Reply-To even if the subject is changed.
        let id = format!("<{token}.{}@{}>", lead.len(), self.context.policy.site.hostname);
        fields.retain(|field| !field.is("Message-ID"));
        fields.push(Field::structured("Message-ID", &id));
        fields
    }

    fn fields(&self, from: &Address, to: &Address, subject: &str) -> Vec<Field> {
        let composer = Composer { site: &self.context.policy.site, now: self.context.now };
        // We cannot sign mail from another site's address, so the postmaster is then the author, and `from` goes
        // in Reply-To.
        let is_ours = composer.site.mailbox(from).is_local;
        let author = if is_ours { from.clone() } else { composer.site.postmaster() };
        let mut fields = composer.fields(&author.text(), &to.text(), subject, "auto-generated");
        fields.extend((!is_ours).then(|| Field::structured("Reply-To", &from.text())));
        fields.push(Field::structured("X-Auto-Response-Suppress", "All"));
        fields
    }

    fn queue_plain(&mut self, notice: &ListNotice, state: CopyState) -> CopyId {
        let ListNotice { what, from, to, subject, text } = notice;
        let mail = Entity::text(&format!("{text}\n")).into_mail(self.fields(from, to, subject));
        self.queue(what, to, mail, state)
    }

    fn queue(&mut self, what: &str, to: &Address, mail: Mail, state: CopyState) -> CopyId {
        let copy = NewCopy { state, ..notice_copy(what, to, mail) };
        let id = copy.id.clone();
        self.decision.copies.push(copy);
        id
    }
}
