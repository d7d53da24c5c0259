//! Runs a list's rules on a request, and says what is to be done with it.

use std::time::Duration;

use super::action::{Effect, Notice, Party, Terminal};
use super::condition::{Facts, Group};
use super::request::Request;
use super::texts::fill;
use super::variables::Variables;
use super::{Lists, defaults};
use crate::message::Message;
use crate::smtp::address::Address;
use crate::system::clock::Time;
use crate::trace::{Kind, Rule, Source, Trace};

/// The most moderators that get one notice.
const MAX_POOL: usize = 100;

/// A notice with its recipients chosen.
#[derive(Clone, Debug)]
pub struct Ask {
    pub notice: Notice,
    pub addresses: Vec<Address>,
}

/// The approvals that are asked for together.
#[derive(Clone, Debug, Default)]
pub struct Round {
    pub asks: Vec<Ask>,
    pub lifetime: Duration,
    /// Whether running out of time counts as approval.
    pub fulfills: bool,
    /// Zero for no reminder.
    pub remind: Duration,
}

#[derive(Clone, Debug, Default)]
enum Reply {
    #[default]
    Usual,
    Silent,
    Own(String),
}

#[derive(Clone, Debug)]
pub struct ListDecision {
    pub rule: Rule,
    pub denies: bool,
    /// The rounds of approval or delay that the request must go through, in order, before it is passed on.
    pub rounds: Vec<Round>,
    /// The address that gets the request in place of the list manager.
    pub forward: Option<Address>,
    pub reasons: Vec<String>,
    /// The texts to mail to the victim.
    pub mailfiles: Vec<String>,
    /// Whether a rule or a setting of the operator's decided, and not a built-in default.
    pub(super) is_explicit: bool,
    reply: Reply,
}

impl ListDecision {
    fn new(rule: Rule) -> Self {
        Self {
            rule,
            denies: false,
            rounds: Vec::new(),
            forward: None,
            reasons: Vec::new(),
            mailfiles: Vec::new(),
            is_explicit: false,
            reply: Reply::Usual,
        }
    }

    pub fn deny(&mut self, reason: &str) {
        (self.denies, self.rounds, self.forward) = (true, Vec::new(), None);
        self.reasons.push(reason.into());
    }

    pub(super) fn silence(&mut self) {
        self.reply = Reply::Silent;
    }

    pub fn passes_at_once(&self) -> bool {
        !self.denies && self.rounds.is_empty() && self.forward.is_none()
    }

    pub fn fill(&self, template: &str, request: &Request<'_>) -> String {
        let first = self.rounds.first();
        let asked = first.iter().flat_map(|round| &round.asks).map(|ask| ask.describe()).collect::<Vec<_>>();
        let values = [
            ("LIST", &*request.list.address.to_string()),
            ("CMDLINE", &request.summary),
            ("REQUESTER", &request.requester.address.to_string()),
            ("USER", &request.requester.address.to_string()),
            ("VICTIM", &request.victim.address.to_string()),
            ("REASONS", &self.reasons.join("\n")),
            ("NOTIFY", &asked.join(" and ")),
            ("FULFILL", if first.is_some_and(|round| round.fulfills) { "1" } else { "0" }),
        ];
        fill(template, &values)
    }

    /// The text that the requester is told, if any. A refusal always has a text, even if the rule asked for no reply.
    pub fn reply(&self, request: &Request<'_>) -> Option<String> {
        let texts = &request.list.texts;
        let template = match &self.reply {
            Reply::Own(text) if self.denies && !text.contains("$REASONS") => {
                &format!("{}\n$REASONS", text.trim_end())
            }
            Reply::Own(text) => text,
            Reply::Silent if self.denies => "Access denied",
            Reply::Usual if self.denies => {
                texts.get(if request.is_post() { "ack_denial" } else { "repl_deny" })
            }
            Reply::Usual if self.forward.is_some() && !request.is_post() => texts.get("repl_forward"),
            Reply::Usual | Reply::Silent => return None,
        };
        Some(self.fill(template, request))
    }

    pub fn is_silent(&self) -> bool {
        matches!(self.reply, Reply::Silent)
    }
}

impl Ask {
    /// Says who is asked. Moderators are not named, since a stranger may read the text.
    pub fn describe(&self) -> String {
        match (&self.notice.party, self.addresses.first()) {
            (Party::Moderators(_), _) => "the moderators".into(),
            (_, address) => address.map_or("nobody".into(), Address::to_string),
        }
    }
}

impl Lists {
    pub(super) fn is_member(&self, request: &Request<'_>, group: &Group) -> bool {
        self.members(request.list, group).is_some_and(|members| members.joined(&request.victim.key).is_some())
    }

    /// Runs the GLOBAL `access` rules. If no rule decides, a message of `commands` is denied when one of its header
    /// fields matches `block_headers`.
    pub fn access(
        &self,
        request: &Request<'_>,
        commands: Option<&Message>,
        now: Time,
        trace: &mut Trace,
    ) -> ListDecision {
        let has_rules = self.global.rules.iter().any(|rule| rule.is_for("access"));
        let mut decision = if has_rules {
            self.decide(request, false, now, trace)
        } else {
            ListDecision::new(Rule::of(Source::List))
        };
        let mut lines = commands.iter().flat_map(|message| &message.fields).map(super::post::header_line);
        let is_blocked = |line: Vec<u8>| self.block_headers.iter().any(|pattern| pattern.matches(&line));
        if !decision.is_explicit && !self.block_headers.is_empty() && lines.any(is_blocked) {
            decision.deny("A header field marks the message as one that gives no commands.");
        }
        decision
    }

    /// Runs the list's rules on `request`. `is_honoured` says that MAILSERV_ACCESS allows the request, which a built-in
    /// default then does not overrule.
    pub fn decide(
        &self,
        request: &Request<'_>,
        is_honoured: bool,
        now: Time,
        trace: &mut Trace,
    ) -> ListDecision {
        let (list, mut variables, now) = (request.list, request.variables.clone(), now.local());
        let (mut decision, mut terminal) = (ListDecision::new(Rule::of(Source::List)), None);
        trace.note(Kind::Probe, None, || {
            format!("the `{}` rules of {}, with {}", request.verb.name, list.name, variables.describe())
        });
        let victim = request.victim.address.plain();
        let is_member = |group: &Group| self.is_member(request, group);
        for rule in list.rules.iter().filter(|rule| rule.is_for(request.verb.name)) {
            let facts = Facts { victim: &victim, variables: &variables, is_member: &is_member, now: &now };
            if !rule.condition.holds(&facts) {
                continue;
            }
            trace.note(Kind::Entry, Some(&rule.place.location), || rule.written.clone());
            for effect in &rule.actions.effects {
                match effect {
                    Effect::MailFile(name) => decision.mailfiles.push(list.texts.get(name).into()),
                    Effect::Reason(text) => decision.reasons.push(text.clone()),
                    Effect::Reply(text) => decision.reply = Reply::Own(text.clone()),
                    Effect::ReplyFile(name) => decision.reply = Reply::Own(list.texts.get(name).into()),
                    Effect::NoReply => decision.silence(),
                    Effect::Set(name, value) => variables.set(name, value),
                    Effect::Unset(name) => variables.unset(name),
                }
            }
            if rule.actions.terminal.is_some() {
                terminal = rule.actions.terminal.clone();
                decision.rule.at = Some(rule.place.location.clone());
                break;
            }
        }
        let terminal = terminal.filter(|terminal| *terminal != Terminal::Default);
        decision.is_explicit = terminal.is_some() || defaults::is_configured(request);
        let terminal = terminal.unwrap_or_else(|| {
            if is_honoured && !decision.is_explicit && !variables.any(&["matches_list", "sublist"]) {
                return Terminal::Allow(1);
            }
            trace.note(Kind::Action, None, || "the default action applies".into());
            self.default_action(request, &variables, &mut decision.reasons)
        });
        match terminal {
            Terminal::Allow(_) | Terminal::Default => {}
            Terminal::Deny => decision.denies = true,
            Terminal::Forward(to) => decision.forward = Some(to.unwrap_or_else(|| list.owner.clone())),
            Terminal::Ask(notices) => decision.rounds = rounds(notices, request, &variables),
        }
        if variables.is_true("delay") && !decision.denies {
            decision.rounds.push(Round {
                lifetime: variables.span("delay"),
                fulfills: true,
                ..Round::default()
            });
        }
        decision
    }
}

/// One round for each notice or, with `chain` unset, one for them all.
fn rounds(mut notices: Vec<Notice>, request: &Request<'_>, variables: &Variables) -> Vec<Round> {
    let asks_victim = notices.iter().any(|notice| notice.party == Party::Victim);
    // A requester who is also the victim is asked only once.
    if asks_victim && !variables.is_true("mismatch") {
        notices.retain(|notice| notice.party != Party::Requester);
    }
    let mut rounds: Vec<Round> = Vec::new();
    for mut notice in notices {
        let lifetime = notice.expire.unwrap_or_else(|| variables.span("expire"));
        let fulfills = notice.fulfill || variables.is_true("fulfill");
        if fulfills && lifetime.is_zero() {
            notice.approvals = 0;
        }
        let remind = notice.remind.unwrap_or_else(|| variables.span("remind"));
        let ask = Ask { addresses: recipients(&notice, request), notice };
        match rounds.last_mut() {
            Some(round) if !variables.is_true("chain") => {
                round.asks.push(ask);
                round.lifetime = round.lifetime.max(lifetime);
                round.fulfills &= fulfills;
            }
            _ => rounds.push(Round { asks: vec![ask], lifetime, fulfills, remind }),
        }
    }
    rounds
}

fn recipients(notice: &Notice, request: &Request<'_>) -> Vec<Address> {
    match &notice.party {
        Party::Nobody => Vec::new(),
        Party::Victim => vec![request.victim.address.clone()],
        Party::Requester => vec![request.requester.address.clone()],
        Party::Moderators(sublist) => {
            let pool = match notice.pool.unwrap_or(request.list.settings.moderator_group) {
                0 => MAX_POOL,
                // A pool smaller than the approvals needed could never give them.
                pool => pool.max(notice.approvals).min(MAX_POOL),
            };
            fastrand::choose_multiple(request.list.moderators(sublist), pool).into_iter().cloned().collect()
        }
    }
}
