//! Splits an entry's output into the arguments of its flags, and parses each argument.

use std::time::Duration;

use super::flags::{APPLICATION_INFO, Layout, OutputFlag, Slot};
use crate::config::{AccessSection, Dialect, LimitsSection};
use crate::mapping::{Author, Flags, Text};
use crate::message::header::is_field_name;
use crate::message::{Field, score};
use crate::smtp::address::Address;
use crate::smtp::envelope::Channel;
use crate::smtp::reply::Status;
use crate::trace::AccessTable;

/// One flag's parsed argument.
#[derive(Clone, Debug, PartialEq)]
pub enum Argument {
    Refusal(String),
    Status(Status),
    Delay(Delay),
    Log { text: String, only_if_refused: bool },
    Tag(String),
    Header(Field),
    ConversionTags(String),
    Capture(Address),
    Score(f64),
    Environment { name: String, value: String },
    Script(Text),
    Channel(Channel),
    Sender(Address),
    Author(Address),
    Group { user: String, group: String },
    Limits(Limits),
    Postmaster { address: Address, overrides: bool },
    Unused(&'static str, String),
    Nothing,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Delay {
    pub length: Duration,
    /// Whether later commands of the transaction wait too.
    pub lasts: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Limits {
    pub bytes: Option<u64>,
    /// Recipients past this many are deferred.
    pub recipients: Option<u64>,
    /// Past this many, the whole message is refused.
    pub cutoff: Option<u64>,
}

impl Limits {
    pub(super) fn exceed(self, site: &LimitsSection) -> bool {
        self.bytes > Some(site.message_size.0) || self.recipients > Some(site.recipients as u64)
    }
}

#[derive(Debug, PartialEq)]
pub struct BadArgument {
    pub flag: OutputFlag,
    pub cause: String,
    /// Whether it holds text that is only known at run time.
    pub is_variable: bool,
}

/// How many parts a slot needs.
fn width(slot: &Slot) -> usize {
    match slot {
        Slot::For(OutputFlag::Environment | OutputFlag::OptIn | OutputFlag::RequireGroup) => 2,
        Slot::For(OutputFlag::LogTrace) | Slot::Unused(_) => 0,
        Slot::For(_) => 1,
    }
}

/// Assigns the `|`-separated parts of an output to its flags, in the table's order. A slot that is optional, or only
/// reserved, takes a part only if enough remain for the flags after it.
pub fn arguments(
    table: AccessTable,
    flags: Flags,
    output: &Text,
    settings: &AccessSection,
) -> Vec<Result<Argument, BadArgument>> {
    let is_present = |slot: &Slot| match slot {
        Slot::For(flag) => flag.is_in(flags),
        Slot::Unused(_) => true,
    };
    let slots: Vec<_> = Layout::of(table).slots.iter().copied().filter(is_present).collect();
    // The text of a refusal may hold bars of its own, if it comes last.
    let ends_in_text =
        slots.last() == Some(&Slot::For(OutputFlag::Refuse)) && !OutputFlag::LogTrace.is_in(flags);
    let parts = output.split('|', if ends_in_text { slots.iter().map(width).sum() } else { usize::MAX });
    let mut rest = &parts[..];
    let mut arguments = Vec::new();
    for (index, slot) in slots.iter().enumerate() {
        let needed: usize = slots[index + 1..].iter().map(width).sum();
        let next = rest.first().map_or("", Text::as_str);
        let takes_spare = rest.len() > needed
            && match *slot {
                APPLICATION_INFO => settings.port_application_info || (next.is_empty() && needed > 0),
                Slot::Unused(_) => true,
                Slot::For(_) => next.bytes().all(|byte| byte.is_ascii_digit()),
            };
        let (own, after) = rest.split_at(width(slot).max(usize::from(takes_spare)).min(rest.len()));
        rest = after;
        arguments.push(match (argument(*slot, own), own) {
            (Err(bad), [text])
                if bad.flag == OutputFlag::Score && settings.dialect == Some(Dialect::Oracle) =>
            {
                score_in_words(text).ok_or(bad)
            }
            (argument, _) => argument,
        });
    }
    arguments
}

fn argument(slot: Slot, parts: &[Text]) -> Result<Argument, BadArgument> {
    let first = parts.first().map_or("", Text::as_str);
    match slot {
        Slot::Unused(what) => Ok(Argument::Unused(what, first.into())),
        Slot::For(OutputFlag::Refuse) => Ok(Argument::Refusal(first.into())),
        Slot::For(flag) if parts.len() < width(&slot) => {
            Err(BadArgument { flag, cause: "its argument is missing".into(), is_variable: false })
        }
        Slot::For(flag) => read(flag, parts).map_err(|cause| BadArgument {
            flag,
            cause,
            is_variable: parts.iter().any(Text::has_strangers),
        }),
    }
}

/// Messaging Server looks for the number anywhere in the argument of `$,`. Only the operator's words are searched.
fn score_in_words(text: &Text) -> Option<Argument> {
    let own: String =
        text.chars().map(|(c, author)| if author == Author::Stranger { ' ' } else { c }).collect();
    score::parse(score::number_in(&own)?.as_bytes()).ok().map(Argument::Score)
}

/// Parses an address argument. A probe holds addresses without their quotes, so text that came from outside the table
/// is only split at its last `@`. Parsing it as an SMTP path could change the address.
fn address(text: &Text) -> Address {
    match text.as_str().rsplit_once('@') {
        Some((local, domain)) if text.has_strangers() => Address::new(local, domain),
        _ => Address::from_path(text.as_str().as_bytes()),
    }
}

fn read(flag: OutputFlag, parts: &[Text]) -> Result<Argument, String> {
    let text = |index: usize| parts.get(index).map_or("", Text::as_str);
    let first = text(0);
    Ok(match flag {
        OutputFlag::LogTrace => Argument::Nothing,
        OutputFlag::Status => Argument::Status(first.parse()?),
        OutputFlag::Delay => Argument::Delay(delay(first)?),
        OutputFlag::Log => Argument::Log { text: first.into(), only_if_refused: false },
        OutputFlag::LogIfRefused => Argument::Log { text: first.into(), only_if_refused: true },
        OutputFlag::Header => Argument::Header(header(&parts[0])?),
        OutputFlag::Capture => Argument::Capture(first.parse()?),
        OutputFlag::Score => Argument::Score(score::parse(first.as_bytes())?),
        OutputFlag::Environment => {
            Argument::Environment { name: first.to_ascii_lowercase(), value: text(1).into() }
        }
        OutputFlag::OptIn => {
            Argument::Environment { name: format!("vnd.sievegate.opt-in.{first}"), value: text(1).into() }
        }
        OutputFlag::RequireGroup => Argument::Group { user: first.into(), group: text(1).into() },
        OutputFlag::Postmaster => Argument::Postmaster { address: first.parse()?, overrides: true },
        OutputFlag::DefaultPostmaster => Argument::Postmaster { address: first.parse()?, overrides: false },
        _ if first.is_empty() => return Err("its argument is empty".into()),
        OutputFlag::Tag => Argument::Tag(first.into()),
        OutputFlag::ConversionTags => Argument::ConversionTags(first.into()),
        OutputFlag::Sender => Argument::Sender(address(&parts[0])),
        OutputFlag::Author => Argument::Author(address(&parts[0])),
        OutputFlag::PortChannel | OutputFlag::SourceChannel => Argument::Channel(first.into()),
        OutputFlag::Limits => Argument::Limits(
            limits(first).ok_or_else(|| format!("`{first}` is not blocks[,recipients[,cutoff]]"))?,
        ),
        OutputFlag::AttachScript => Argument::Script(parts[0].clone()),
        _ => Argument::Nothing,
    })
}

/// A negative delay applies to one command only.
fn delay(text: &str) -> Result<Delay, String> {
    let hundredths: i32 =
        text.parse().map_err(|_| format!("`{text}` is not a delay in hundredths of a second"))?;
    Ok(Delay { length: Duration::from_millis(10) * hundredths.unsigned_abs(), lasts: hundredths > 0 })
}

/// Parses a header line. Text from outside the table, such as from the probe, may be in the value but not the name.
fn header(text: &Text) -> Result<Field, String> {
    match &text.split(':', 2)[..] {
        [name, value] if is_field_name(name.as_str().as_bytes()) && !name.has_strangers() => {
            Ok(Field::text(name.as_str(), value.as_str()))
        }
        _ => Err(format!("`{text}` is not a header line such as X-Note: text")),
    }
}

/// A block is 1,024 bytes. Zero or nothing means no limit.
fn limits(text: &str) -> Option<Limits> {
    let mut numbers = [0_u32; 3];
    for (number, written) in numbers.iter_mut().zip(text.split(',')) {
        if !written.is_empty() {
            *number = written.parse().ok()?;
        }
    }
    let [blocks, recipients, cutoff] = numbers.map(|number| (number > 0).then_some(u64::from(number)));
    Some(Limits { bytes: blocks.map(|blocks| blocks * 1024), recipients, cutoff })
}
