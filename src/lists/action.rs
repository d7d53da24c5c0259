//! The second line of a rule: its actions, and their parameters.

use std::str::FromStr;
use std::time::Duration;

use super::syntax::{Cursor, Parsed, fault};
use super::times;
use super::variables::SPANS;
use crate::smtp::address::Address;
use crate::text::diagnostic::suggest;

const MAX_NOTIFY: usize = 4;

/// Each action, with the most parameters that it takes.
const ACTIONS: [(&str, usize); 17] = [
    ("allow", 1),
    ("chain", 1),
    ("confirm", 1),
    ("confirm2", 2),
    ("confirm_consult", 4),
    ("consult", 4),
    ("default", 0),
    ("delay", 2),
    ("deny", 1),
    ("forward", 1),
    ("mailfile", 1),
    ("notify", NOTIFY_VARIABLES.len()),
    ("reason", 1),
    ("reply", 1),
    ("replyfile", 1),
    ("set", 1),
    ("unset", 1),
];

const NOTIFY_VARIABLES: [&str; 10] =
    ["approvals", "attach", "bounce", "chainfile", "expire", "file", "fulfill", "group", "pool", "remind"];

/// Who is asked for approval.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Party {
    Victim,
    Requester,
    /// The members of this sublist or, if it has none, the list's moderators.
    Moderators(String),
    Nobody,
}

/// One notice that asks for approval. What is `None` comes from the list's settings.
#[derive(Clone, Debug, PartialEq)]
pub struct Notice {
    pub party: Party,
    pub file: String,
    /// The text that is sent to whoever was asked in the previous turn, when this notice's turn begins.
    pub chainfile: Option<String>,
    pub approvals: usize,
    pub attach: bool,
    pub fulfill: bool,
    pub expire: Option<Duration>,
    pub remind: Option<Duration>,
    pub pool: Option<usize>,
    /// Whether the rule sets `bounce`. That variable has no effect here, so `check` warns of it.
    pub names_bounce: bool,
}

impl Notice {
    pub fn confirm(party: Party) -> Self {
        Self {
            party,
            file: "confirm".into(),
            chainfile: None,
            approvals: 1,
            attach: false,
            fulfill: false,
            expire: None,
            remind: None,
            pool: None,
            names_bounce: false,
        }
    }

    pub fn consult() -> Self {
        Self { file: "consult".into(), attach: true, ..Self::confirm(Party::Moderators("moderators".into())) }
    }

    /// An empty value leaves the variable as it is.
    fn set(&mut self, name: &str, value: &str) -> Result<(), String> {
        let is_default = value == "-1";
        match name {
            _ if value.is_empty() => {}
            "approvals" => self.approvals = number(value)?,
            "attach" => self.attach = number::<u8>(value)? > 0,
            "bounce" => self.names_bounce = true,
            "chainfile" => self.chainfile = Some(file_name(value)?),
            "expire" => self.expire = if is_default { None } else { Some(span(value)?) },
            "file" => self.file = file_name(value)?,
            "fulfill" => self.fulfill = number::<u8>(value)? > 0,
            "pool" => self.pool = if is_default { None } else { Some(number(value)?) },
            "remind" => self.remind = if is_default { None } else { Some(span(value)?) },
            "group" => {
                self.party = match &*value.to_lowercase() {
                    "victim" => Party::Victim,
                    "requester" => Party::Requester,
                    "none" => Party::Nobody,
                    sublist => Party::Moderators(sublist.into()),
                }
            }
            _ => return Err(format!("`{name}` is no notify variable; {}", suggest(name, NOTIFY_VARIABLES))),
        }
        Ok(())
    }

    fn with(mut self, names: &[&str], values: &[&str]) -> Result<Self, String> {
        names.iter().zip(values).try_for_each(|(name, value)| self.set(name, value))?;
        Ok(self)
    }
}

/// An action after which no further rule is read.
#[derive(Clone, Debug, PartialEq)]
pub enum Terminal {
    Allow(u32),
    Default,
    Deny,
    Forward(Option<Address>),
    /// confirm, confirm2, confirm_consult, consult and delay.
    Ask(Vec<Notice>),
}

#[derive(Clone, Debug, PartialEq)]
pub enum Effect {
    MailFile(String),
    Reason(String),
    Reply(String),
    ReplyFile(String),
    NoReply,
    Set(String, String),
    Unset(String),
}

#[derive(Debug, Default)]
pub struct Actions {
    pub effects: Vec<Effect>,
    pub terminal: Option<Terminal>,
}

impl Actions {
    /// Reads up to the end of the first line that does not end in a comma.
    pub fn parse<'a>(cursor: &mut Cursor<'a>) -> Parsed<'a, Self> {
        let (start, mut actions, mut notifies) = (cursor.rest(), Self::default(), Vec::new());
        loop {
            let at = cursor.word();
            let name = at.to_ascii_lowercase();
            let Some(&(_, most)) = ACTIONS.iter().find(|(known, _)| *known == name) else {
                return fault(
                    at,
                    format!("`{at}` is not an action"),
                    suggest(at, ACTIONS.map(|(name, _)| name)),
                );
            };
            let values = parameters(cursor)?;
            if values.len() > most {
                return fault(
                    at,
                    format!("`{name}` has too many parameters"),
                    "put text with commas in quotes",
                );
            }
            if name == "notify" {
                notifies.push(values);
            } else if let Err(cause) =
                actions.add(&name, &values.iter().map(String::as_str).collect::<Vec<_>>())
            {
                return fault(at, cause, format!("correct `{name}`"));
            }
            cursor.take_while(|c| c != '\n' && c.is_whitespace());
            match cursor.0.chars().next() {
                Some(',') => cursor.0 = &cursor.0[1..],
                None | Some('\n' | '#') => break,
                _ => {
                    let cure = "part actions with commas, and start the conditions on a new line";
                    return fault(cursor.0, "this is not part of an action", cure);
                }
            }
        }
        if !notifies.is_empty() {
            actions
                .notify(&notifies)
                .or_else(|cause| fault(start, cause, "correct or remove the `notify`"))?;
        }
        Ok(actions)
    }

    fn add(&mut self, name: &str, values: &[&str]) -> Result<(), String> {
        let (first, rest) = values.split_first().map_or(("", &[][..]), |(first, rest)| (*first, rest));
        let needed = || if first.is_empty() { Err(format!("`{name}` needs a value")) } else { Ok(first) };
        let file_or_default = if first.is_empty() { "file_not_found" } else { first };
        let confirm = |party, values| Notice::confirm(party).with(&["file"], values);
        let effect = match name {
            "reply" | "replyfile" | "deny" if first == "NONE" => Some(Effect::NoReply),
            "replyfile" => Some(Effect::ReplyFile(file_name(file_or_default)?)),
            "deny" if !first.is_empty() => Some(Effect::ReplyFile(file_name(first)?)),
            "mailfile" => Some(Effect::MailFile(file_name(file_or_default)?)),
            "reason" => Some(Effect::Reason(first.into())),
            "reply" => Some(Effect::Reply(first.into())),
            "chain" => Some(Effect::Set(name.into(), number::<u8>(needed()?)?.to_string())),
            "unset" => Some(Effect::Unset(assignment(needed()?).0)),
            "set" => Some(match assignment(needed()?) {
                (name, value) if SPANS.contains(&&*name) => {
                    Effect::Set(name, span(value)?.as_secs().to_string())
                }
                (name, value) => Effect::Set(name, value.into()),
            }),
            _ => None,
        };
        self.effects.extend(effect);
        let terminal = match name {
            "allow" => Terminal::Allow(if first.is_empty() { 1 } else { number(first)? }),
            "default" => Terminal::Default,
            "deny" => Terminal::Deny,
            "forward" => Terminal::Forward(if first.is_empty() { None } else { Some(first.parse()?) }),
            "confirm" => Terminal::Ask(vec![confirm(Party::Victim, values)?]),
            "confirm2" => {
                Terminal::Ask(vec![confirm(Party::Victim, values)?, confirm(Party::Requester, rest)?])
            }
            "confirm_consult" => Terminal::Ask(vec![
                confirm(Party::Victim, values)?,
                Notice::consult().with(&["file", "group", "approvals"], rest)?,
            ]),
            "consult" => {
                Terminal::Ask(vec![Notice::consult().with(&["file", "approvals", "group", "pool"], values)?])
            }
            "delay" => {
                let expire = Some(Duration::ZERO);
                let notice =
                    Notice { file: "delay".into(), fulfill: true, expire, ..Notice::confirm(Party::Victim) };
                Terminal::Ask(vec![notice.with(&["file", "expire"], values)?])
            }
            _ => return Ok(()),
        };
        match self.terminal.replace(terminal) {
            Some(_) => Err("this rule already has an action that decides".into()),
            None => Ok(()),
        }
    }

    /// Applies a rule's `notify` actions: the nth adjusts the nth notice. If there are more actions than notices, each
    /// extra action adjusts a new copy of the last notice.
    fn notify(&mut self, notifies: &[Vec<String>]) -> Result<(), String> {
        let Some(Terminal::Ask(notices)) = &mut self.terminal else {
            return Err(
                "`notify` needs confirm, confirm2, confirm_consult, consult or delay in its rule".into()
            );
        };
        if notifies.len() > MAX_NOTIFY {
            return Err(format!("a rule can have {MAX_NOTIFY} `notify` actions"));
        }
        if let Some(last) = notices.last().cloned() {
            notices.resize(notices.len().max(notifies.len()), last);
        }
        for (notice, values) in notices.iter_mut().zip(notifies) {
            for value in values {
                let (name, value) = assignment(value);
                notice.set(&name, value)?;
            }
        }
        Ok(())
    }
}

/// Reads an action's parameters, written as `=value` or `=(value, value)`. There may be none.
fn parameters<'a>(cursor: &mut Cursor<'a>) -> Parsed<'a, Vec<String>> {
    let Some(rest) = cursor.0.trim_start_matches([' ', '\t']).strip_prefix('=') else {
        return Ok(Vec::new());
    };
    cursor.0 = rest.trim_start_matches([' ', '\t']);
    let start = cursor.0;
    let Some(inside) = start.strip_prefix('(') else { return Ok(vec![cursor.value(&[','])?]) };
    cursor.0 = inside;
    let mut values = Vec::new();
    loop {
        cursor.rest();
        values.push(cursor.value(&[',', ')'])?);
        if cursor.eat(")") {
            return Ok(values);
        } else if !cursor.eat(",") {
            return fault(start, "this `(` is never closed", "add a `)`");
        }
    }
}

/// A name alone stands for `name=1`.
fn assignment(text: &str) -> (String, &str) {
    let (name, value) = text.split_once('=').unwrap_or((text, "1"));
    (name.trim().trim_start_matches('$').to_ascii_lowercase(), value.trim().trim_matches('"'))
}

fn number<T: FromStr>(text: &str) -> Result<T, String> {
    text.parse().map_err(|_| format!("`{text}` is not a small whole number"))
}

fn span(text: &str) -> Result<Duration, String> {
    times::span(text).ok_or_else(|| format!("`{text}` is not a length of time such as 4h or 2w3d"))
}

/// Checks a file's name and strips any leading `/`. Majordomo's names start at `/`, and ours start at the list's
/// `files` folder.
fn file_name(text: &str) -> Result<String, String> {
    let name = text.trim_start_matches('/');
    if name.split('/').any(|part| matches!(part, "" | "..")) {
        return Err(format!("`{text}` is not a file inside the list's `files` folder"));
    }
    Ok(name.into())
}
