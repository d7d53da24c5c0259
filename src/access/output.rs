//! Reads the output of the entries that matched, and adds what it asks for to a stage's result.

use std::fmt::Display;

use nix::unistd::{Group, User};

use super::arguments::{Argument, arguments};
use super::flags::{Layout, OutputFlag};
use super::load::Access;
use super::results::{
    AttachedScript, EnvironmentItem, Force, Forced, Handling, ItemName, PortResult, RecipientResult,
    Response, SenderLimits, SenderResult, TableCapture,
};
use super::script_url::{ScriptSource, script_source};
use crate::mapping::{Flags, Outcome, Text};
use crate::message::CaptureFormat;
use crate::smtp::reply::{Cause, Reply, Status};
use crate::system::blocking;
use crate::text::escape::Escaped;
use crate::trace::{AccessTable, Refusal, Rule, Source};

/// Logs why a table gave no usable answer, and makes that a 451.
pub(super) fn failure(rule: Rule, cause: impl Display) -> Refusal {
    tracing::error!(%rule, cause = %Escaped(cause.to_string()), "a table failed");
    Refusal::local_problem(rule)
}

/// A table's output, with its arguments read.
pub(super) struct Output<'a> {
    table: AccessTable,
    outcome: Outcome<'a>,
    arguments: Vec<Argument>,
    script: Option<ScriptSource>,
}

impl<'a> Output<'a> {
    pub fn read(access: &Access, table: AccessTable, outcome: Outcome<'a>) -> Result<Self, Refusal> {
        let mut output = Self { table, outcome, arguments: Vec::new(), script: None };
        let flags = output.outcome.flags;
        if flags.without(OutputFlag::Allow.letters()).is_empty() {
            return Ok(output);
        }
        for argument in arguments(table, flags, &output.outcome.text, &access.settings) {
            match argument {
                Ok(Argument::Group { user, group }) => output.require_group(&user, &group)?,
                Ok(Argument::Script(url)) => {
                    let source = script_source(&url, &access.folder);
                    output.script =
                        Some(source.map_err(|cause| failure(output.rule(OutputFlag::AttachScript), cause))?);
                }
                Ok(argument) => output.arguments.push(argument),
                // A bad delay is only logged, because the rest of the entry can be carried out without it.
                Err(bad) if bad.flag == OutputFlag::Delay => {
                    tracing::warn!(rule = %output.rule(bad.flag), cause = %Escaped(bad.cause), "no delay")
                }
                Err(bad) => return Err(failure(output.last_rule(), format!("{}: {}", bad.flag, bad.cause))),
            }
        }
        Ok(output)
    }

    fn require_group(&mut self, user: &str, group: &str) -> Result<(), Refusal> {
        let is_member = blocking::run(|| is_member(user, group)).map_err(|error| {
            failure(self.rule(OutputFlag::RequireGroup), format!("cannot look up the group {group}: {error}"))
        })?;
        if !is_member {
            self.arguments.push(Argument::Refusal(String::new()));
        }
        Ok(())
    }

    pub fn matched(&self) -> bool {
        self.outcome.matched()
    }

    fn has(&self, flag: OutputFlag) -> bool {
        Layout::of(self.table).finds(flag, self.outcome.flags)
    }

    /// The entry that set `flag`.
    fn rule(&self, flag: OutputFlag) -> Rule {
        self.rule_of_letters(flag.letters())
    }

    fn last_rule(&self) -> Rule {
        self.rule_of_letters(Flags::default())
    }

    fn rule_of_letters(&self, letters: Flags) -> Rule {
        self.outcome.rule(Source::Access(self.table), letters)
    }

    /// The strongest of these discards that the output has.
    fn forced(&self, flags: &[(OutputFlag, Force)]) -> Option<Forced> {
        let &(flag, force) =
            flags.iter().filter(|(flag, _)| self.has(*flag)).max_by_key(|(_, force)| *force)?;
        Some(Forced { force, rule: self.rule(flag) })
    }

    fn forced_for_one(&self) -> Option<Forced> {
        use OutputFlag::{Discard, Drop, Jettison};
        self.forced(&[(Drop, Force::Drop), (Jettison, Force::Jettison), (Discard, Force::Discard)])
    }

    fn forced_for_all(&self) -> Option<Forced> {
        self.forced(&[
            (OutputFlag::JettisonForAll, Force::Jettison),
            (OutputFlag::DiscardForAll, Force::Discard),
        ])
    }

    fn reply(&self, text: &str, status: Option<Status>) -> Reply {
        if self.table == AccessTable::Port {
            return coded_reply(&self.outcome.text, text)
                .unwrap_or_else(|| Reply::new(554, Cause::NOT_AUTHORIZED, text));
        }
        let code = match status {
            _ if self.has(OutputFlag::Disconnect) => 421,
            Some(status) if status.is_temporary() => 452,
            _ => 550,
        };
        match status {
            Some(status) => Reply::with_status(code, status, text),
            None => Reply::new(code, Cause::NOT_AUTHORIZED, text),
        }
    }

    fn add_to_response(&self, response: &mut Response) {
        let mut refusal_text = None;
        let mut status = None;
        for argument in &self.arguments {
            match argument {
                Argument::Refusal(text) => refusal_text = Some(text),
                Argument::Status(code) => status = Some(*code),
                Argument::Delay(delay) => response.delay = Some(*delay),
                _ => {}
            }
        }
        self.add_log(response, refusal_text.is_some());
        if let Some(text) = refusal_text {
            let rule =
                self.rule_of_letters(OutputFlag::Refuse.letters() | OutputFlag::RequireGroup.letters());
            response.has_text = !text.trim_start_matches(|c: char| c.is_ascii_digit()).is_empty();
            response.refusal = Some(Refusal { reply: self.reply(text, status), rule });
        } else if self.has(OutputFlag::Defer) {
            let reply = Reply::new(451, Cause::MAIL_SYSTEM, "Try again later");
            response.refusal = Some(Refusal { reply, rule: self.rule(OutputFlag::Defer) });
        }
        if self.outcome.is_doubtful && self.stops_mail_for_good(response) {
            let cause = "the entry was reached because a look-up could not tell";
            response.refusal = Some(failure(self.last_rule(), cause));
            response.has_text = false;
        }
    }

    fn stops_mail_for_good(&self, response: &Response) -> bool {
        response.refusal.as_ref().is_some_and(|refusal| !refusal.reply.is_temporary())
            || self.forced_for_one().is_some()
            || self.forced_for_all().is_some()
    }

    fn add_log(&self, response: &mut Response, is_refused: bool) {
        response.logs_trace |= self.has(OutputFlag::LogTrace);
        let mut log = |text: &str| {
            if !response.log.iter().any(|line| line == text) {
                response.log.push(text.into());
            }
        };
        for argument in &self.arguments {
            if let Argument::Log { text, only_if_refused } = argument
                && (is_refused || !only_if_refused)
            {
                log(text);
            }
        }
        if is_refused && self.has(OutputFlag::LogOutput) {
            log(self.outcome.text.as_str());
        }
    }

    fn add_to_handling(&self, handling: &mut Handling) {
        handling.forced_for_all = Forced::stronger(handling.forced_for_all.take(), self.forced_for_all());
        if handling.hold.is_none() && self.has(OutputFlag::Hold) {
            handling.hold = Some(self.rule(OutputFlag::Hold));
        }
        handling.travels_alone |= self.has(OutputFlag::TravelAlone);
        for argument in self.arguments.iter().cloned() {
            match argument {
                Argument::Tag(tag) => handling.tag = Some(tag),
                Argument::Header(field) => handling.headers.push(field),
                Argument::ConversionTags(tags) => handling.conversion_tags.push(tags),
                Argument::Capture(to) => {
                    let format = if self.has(OutputFlag::Journal) {
                        CaptureFormat::Journal
                    } else {
                        CaptureFormat::Report
                    };
                    handling.captures.push(TableCapture { to, format })
                }
                Argument::Score(score) => handling.add_score(score),
                Argument::Environment { name, value } => {
                    handling.environment.push(EnvironmentItem { name: ItemName::new(&name), value })
                }
                _ => {}
            }
        }
    }

    pub fn add_to_port(self, result: &mut PortResult) {
        self.add_to_response(&mut result.response);
        if self.has(OutputFlag::WhiteHole) {
            result.spared_at = self.rule(OutputFlag::WhiteHole).at;
        }
        for argument in self.arguments {
            if let Argument::Channel(channel) = argument {
                result.channel = Some(channel);
            }
        }
    }

    pub fn into_sender_result(self) -> SenderResult {
        let mut result =
            SenderResult { bars_vacation: self.has(OutputFlag::NoVacation), ..SenderResult::default() };
        // No recipient is known yet, so every discard is for all.
        result.handling.forced_for_all = self.forced_for_one();
        self.add_to_response(&mut result.response);
        self.add_to_handling(&mut result.handling);
        for argument in self.arguments.iter().cloned() {
            match argument {
                Argument::Channel(channel) => result.channel = Some(channel),
                Argument::Sender(address) => result.sender = Some(address),
                Argument::Author(address) => result.author = Some(address),
                Argument::Limits(limits) => {
                    result.limits = Some(SenderLimits { limits, rule: self.rule(OutputFlag::Limits) })
                }
                Argument::Postmaster { address, overrides } if overrides || result.postmaster.is_none() => {
                    result.postmaster = Some(address)
                }
                _ => {}
            }
        }
        result
    }

    pub fn add_to_recipient(mut self, result: &mut RecipientResult) {
        self.add_to_response(&mut result.response);
        self.add_to_handling(&mut result.handling);
        result.forced = Forced::stronger(result.forced.take(), self.forced_for_one());
        if let Some(script) = self.script.take() {
            result.scripts.push(AttachedScript { source: script, rule: self.rule(OutputFlag::AttachScript) });
        }
    }
}

/// Parses PORT_ACCESS text that starts with its own reply code. A code that came from outside the table, such as from
/// DNS, is not accepted.
fn coded_reply(output: &Text, text: &str) -> Option<Reply> {
    let start = output.as_str().find(text)?;
    let reply = Reply::from_coded_text(text)?;
    if output.slice(start..start + 3).has_strangers() { None } else { Some(reply) }
}

fn is_member(user: &str, group: &str) -> nix::Result<bool> {
    let group = match group.parse::<u32>() {
        Ok(number) => Group::from_gid(number.into())?,
        Err(_) => Group::from_name(group)?,
    };
    let Some((user, group)) = User::from_name(user)?.zip(group) else { return Ok(false) };
    Ok(user.gid == group.gid || group.mem.contains(&user.name))
}
