//! Runs a table on an input.
//!
//! A run fails in two ways, and the caller answers 451 to both: it overran a limit, or a value
//! that it needed could not be fetched.

use std::ops::Range;

use futures_util::future::BoxFuture;

use super::callout::Routine;
use super::error::{MAX_DEPTH, MAX_LENGTH, MAX_LOOKUPS, MAX_PASSES};
use super::flags::Flags;
use super::template::{Case, Control, Counter, Part, Template};
use super::text::{Author, Text};
use super::{Entry, Mappings, Overrun, Table};
use crate::text::diagnostic::Location;
use crate::trace::{Kind, Rule, Source, Trace};

/// A table that another one calls has succeeded if its output has `$Y`.
const SUCCESS: u8 = b'Y';

pub const MAX_STEPS: u64 = 20_000_000;
/// Restarts are ignored after this many passes that did not shorten the string.
const IDLE_PASSES: u32 = 10;

/// A look-up that a template needs and that the tables cannot answer themselves.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Question {
    Counter(Counter),
    Callout(Routine, Text),
    Ldap(Text),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Answer {
    /// The look-up succeeded, and its result is to be read as a template.
    Found(Text),
    No,
    CouldNotTell(Fallback),
}

/// What happens when a look-up gets no definite answer, unless the template has a `$.text.` for that case.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fallback {
    /// The entry fails, as if the answer had been no.
    Pass,
    /// The entry fails, and the outcome is marked as doubtful.
    Doubt,
    /// The run fails.
    Halt,
}

pub trait Outside: Send {
    fn ask(&mut self, question: Question, trace: &mut Trace) -> impl Future<Output = Answer> + Send;
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Cause {
    #[error(transparent)]
    Overrun(#[from] Overrun),
    #[error("a value that the entry needs could not be fetched")]
    CouldNotTell,
    #[error("a look-up's result is not a template: {0}")]
    BadResult(String),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Halt {
    pub cause: Cause,
    pub at: Location,
}

#[derive(Debug)]
pub struct Outcome<'a> {
    pub text: Text,
    pub flags: Flags,
    /// Whether a look-up that might have changed this outcome got no definite answer.
    pub is_doubtful: bool,
    /// Each entry that ran to its end, with the flags that it set.
    applied: Vec<(&'a Entry, Flags)>,
}

impl Outcome<'_> {
    pub fn matched(&self) -> bool {
        !self.applied.is_empty()
    }

    /// The last entry that set one of `flags`, or else the last that applied.
    fn setter_of(&self, flags: Flags) -> Option<&Entry> {
        let setter = self.applied.iter().rfind(|(_, set)| set.intersects(flags));
        setter.or(self.applied.last()).map(|(entry, _)| *entry)
    }

    pub fn source_of(&self, flags: Flags) -> Option<Location> {
        self.setter_of(flags).map(Entry::location)
    }

    /// The entry that set one of `flags`, as a rule of the table `source`.
    pub fn rule(&self, source: Source, flags: Flags) -> Rule {
        let given_name = self.setter_of(flags).and_then(|entry| entry.file.rule_name_above(entry.line, '!'));
        Rule { source, at: self.source_of(flags), given_name }
    }
}

impl Table {
    /// The indexes of the entries whose patterns match `input`, in order. Their templates are not run. A pattern that
    /// runs out of steps is among them, since it may match.
    pub fn matching(&self, input: &str) -> Vec<u32> {
        let mut steps = MAX_STEPS;
        let matches = |&number: &u32| {
            !matches!(self.entries[number as usize].pattern.matches(input, &mut steps), Ok(None))
        };
        self.index.candidates(input).into_iter().filter(matches).collect()
    }
}

impl Mappings {
    pub async fn run<'a>(
        &'a self,
        table: &'a Table,
        input: &str,
        input_flags: Flags,
        outside: &mut impl Outside,
        trace: &mut Trace,
    ) -> Result<Outcome<'a>, Halt> {
        let mut run = Run {
            mappings: self,
            input_flags,
            outside,
            trace,
            steps: MAX_STEPS,
            passes: 0,
            lookups: 0,
            is_doubtful: false,
        };
        run.table(table, Text::new(input, Author::Stranger), 0).await
    }
}

struct Run<'a, 'b, O> {
    mappings: &'a Mappings,
    input_flags: Flags,
    outside: &'b mut O,
    trace: &'b mut Trace,
    steps: u64,
    passes: u32,
    lookups: u32,
    is_doubtful: bool,
}

/// One entry's template, being read.
struct Reading<'a> {
    entry: &'a Entry,
    input: &'a Text,
    captures: &'a [Range<usize>],
    output: Text,
    flags: Flags,
    control: Control,
    case: Case,
    on_failure: Option<Text>,
}

/// Why the reading of a template ended early.
enum Early {
    Stopped,
    Failed,
    Halted(Halt),
}

impl<'a, O: Outside> Run<'a, '_, O> {
    async fn table(&mut self, table: &'a Table, mut input: Text, depth: usize) -> Result<Outcome<'a>, Halt> {
        let flags = self.input_flags;
        self.trace.note(Kind::Probe, None, || match flags.is_empty() {
            true => format!("{}: {input}", table.name),
            false => format!("{}: {input}  with {flags}", table.name),
        });
        let mut applied = Vec::new();
        let (mut shortest, mut idle_passes) = (input.as_str().len(), 0);
        while matches!(
            self.pass(table, &mut input, &mut applied, depth).await?,
            Control::Restart | Control::Loop
        ) {
            idle_passes = if input.as_str().len() < shortest { 0 } else { idle_passes + 1 };
            shortest = input.as_str().len();
            self.passes += 1;
            if idle_passes > IDLE_PASSES {
                self.trace.note(Kind::Fact, None, || {
                    format!("{} has restarted too often, and ends here", table.name)
                });
                crate::system::limits::Limit::MappingRestarts.reached(&table.name);
                break;
            } else if self.passes > MAX_PASSES {
                return Err(Halt { cause: Overrun::Passes.into(), at: table.place.location.clone() });
            }
        }
        let flags = applied.iter().fold(Flags::default(), |all, &(_, flags)| all | flags);
        Ok(Outcome { text: input, flags, is_doubtful: self.is_doubtful, applied })
    }

    /// Goes down the table once, and gives the last control letter that it read.
    async fn pass(
        &mut self,
        table: &'a Table,
        input: &mut Text,
        applied: &mut Vec<(&'a Entry, Flags)>,
        depth: usize,
    ) -> Result<Control, Halt> {
        let mut control = Control::End;
        let mut candidates = table.index.candidates(input.as_str()).into_iter();
        while let Some(number) = candidates.next() {
            let entry = &table.entries[number as usize];
            let found = entry
                .pattern
                .matches(input.as_str(), &mut self.steps)
                .map_err(|overrun| entry.halt(overrun))?;
            let Some(captures) = found else { continue };
            if self.trace.is_on() {
                self.trace
                    .note(Kind::Entry, Some(&entry.location()), || format!("matches {}", entry.written));
            }
            let mut reading = Reading {
                entry,
                input,
                captures: &captures,
                output: Text::default(),
                flags: Flags::default(),
                control: Control::End,
                case: Case::Unchanged,
                on_failure: None,
            };
            let result = self.read(&entry.template, &mut reading, depth).await;
            control = reading.control;
            match result {
                Err(Early::Halted(halt)) => return Err(halt),
                Err(Early::Failed) => self.trace.note(Kind::Lookup, None, || "the entry fails".into()),
                Ok(()) | Err(Early::Stopped) => {
                    applied.push((entry, reading.flags));
                    *input = reading.output;
                    if matches!(control, Control::Continue | Control::Loop) {
                        let mut later = table.index.candidates(input.as_str());
                        later.retain(|&other| other > number);
                        candidates = later.into_iter();
                    }
                }
            }
            if matches!(control, Control::End | Control::Restart) {
                break;
            }
        }
        Ok(control)
    }

    fn read<'f>(
        &'f mut self,
        template: &'f Template,
        reading: &'f mut Reading<'_>,
        depth: usize,
    ) -> BoxFuture<'f, Result<(), Early>> {
        Box::pin(async move {
            if depth > MAX_DEPTH {
                return Err(reading.halt(Overrun::Depth));
            }
            for part in &template.parts {
                match part {
                    Part::Text(text) => reading.emit(text)?,
                    Part::Saved(number) => {
                        let range = reading.captures.get(*number).cloned().unwrap_or_default();
                        reading.emit(&reading.input.slice(range))?;
                    }
                    Part::Case(case) => reading.case = *case,
                    Part::Control(control) => reading.control = *control,
                    Part::Stop => {
                        reading.control = Control::End;
                        return Err(Early::Stopped);
                    }
                    Part::Flag(flag) => reading.flags = reading.flags.with(*flag),
                    Part::Require { flag, is_set } => {
                        succeed_if(self.input_flags.contains(*flag) == *is_set)?
                    }
                    Part::Chance(percent) => succeed_if(fastrand::f64() * 100.0 < *percent)?,
                    // Boxed, so that the future of a template without look-ups stays small.
                    _ => Box::pin(self.look_up(part, reading, depth + 1)).await?,
                }
            }
            Ok(())
        })
    }

    async fn look_up(&mut self, part: &Part, reading: &mut Reading<'_>, depth: usize) -> Result<(), Early> {
        let question = match part {
            Part::General(key) => {
                let key = self.argument(key, reading, depth).await?;
                let found = self.mappings.general.get(key.as_str());
                self.trace.note(Kind::Lookup, found.map(|(_, at)| at), || {
                    format!(
                        "general database: {key} -> {}",
                        found.map_or("nothing", |(value, _)| &value.written)
                    )
                });
                self.spend(reading)?;
                return self.read(&found.ok_or(Early::Failed)?.0.template, reading, depth).await;
            }
            Part::Table { name, input } => {
                let input = self.argument(input, reading, depth).await?;
                let table = self.mappings.table(name).ok_or(Early::Failed)?;
                self.spend(reading)?;
                let outcome = self.table(table, input, depth).await.map_err(Early::Halted)?;
                succeed_if(outcome.flags.has(SUCCESS))?;
                return reading.emit(&outcome.text);
            }
            Part::OnFailure(text) => {
                let output = self.argument(text, reading, depth).await?;
                reading.on_failure = if text.parts.is_empty() { None } else { Some(output) };
                return Ok(());
            }
            Part::Counter(counter) => Question::Counter((**counter).clone()),
            Part::Callout(routine, argument) => {
                Question::Callout(*routine, self.argument(argument, reading, depth).await?)
            }
            Part::Ldap(url) => Question::Ldap(self.argument(url, reading, depth).await?),
            _ => return Ok(()),
        };
        self.lookups += 1;
        if self.lookups > MAX_LOOKUPS {
            return Err(reading.halt(Overrun::Lookups));
        }
        match (self.outside.ask(question, self.trace).await, reading.on_failure.clone()) {
            (Answer::Found(text), _) => self.read_again(&text, reading, depth).await,
            (Answer::CouldNotTell(_), Some(text)) => {
                (reading.output, reading.flags, reading.control) = Default::default();
                reading.on_failure = None;
                self.read_again(&text, reading, depth).await?;
                Err(Early::Stopped)
            }
            (Answer::CouldNotTell(Fallback::Halt), None) => Err(reading.halt(Cause::CouldNotTell)),
            (answer, _) => {
                self.is_doubtful |= answer == Answer::CouldNotTell(Fallback::Doubt);
                Err(Early::Failed)
            }
        }
    }

    /// Charges steps for a call of a table or the general database. The limit on depth alone would not stop a table
    /// that makes very many shallow calls.
    fn spend(&mut self, reading: &Reading<'_>) -> Result<(), Early> {
        self.steps = self.steps.checked_sub(1000).ok_or_else(|| reading.halt(Overrun::Steps))?;
        Ok(())
    }

    async fn argument(
        &mut self,
        template: &Template,
        reading: &mut Reading<'_>,
        depth: usize,
    ) -> Result<Text, Early> {
        let (before, case) = (std::mem::take(&mut reading.output), reading.case);
        self.read(template, reading, depth).await?;
        reading.case = case;
        Ok(std::mem::replace(&mut reading.output, before))
    }

    async fn read_again(
        &mut self,
        text: &Text,
        reading: &mut Reading<'_>,
        depth: usize,
    ) -> Result<(), Early> {
        let template = Template::parse(text).map_err(|error| reading.halt(Cause::BadResult(error.cause)))?;
        self.read(&template, reading, depth).await
    }
}

fn succeed_if(condition: bool) -> Result<(), Early> {
    if condition { Ok(()) } else { Err(Early::Failed) }
}

impl Entry {
    fn halt(&self, cause: impl Into<Cause>) -> Halt {
        Halt { cause: cause.into(), at: self.location() }
    }
}

impl Reading<'_> {
    fn halt(&self, cause: impl Into<Cause>) -> Early {
        Early::Halted(self.entry.halt(cause))
    }

    fn emit(&mut self, text: &Text) -> Result<(), Early> {
        for (c, author) in text.chars() {
            match self.case {
                Case::Lower => self.output.push_char(c.to_ascii_lowercase(), author),
                Case::Upper => self.output.push_char(c.to_ascii_uppercase(), author),
                // Escape the characters that are special in an LDAP filter (RFC 4515 §3).
                Case::LdapQuoted if matches!(c, '*' | '(' | ')' | '\\' | '\0') => {
                    self.output.push(&format!("\\{:02x}", c as u8), Author::Quoted);
                }
                Case::Unchanged | Case::LdapQuoted => self.output.push_char(c, author),
            }
        }
        if self.output.as_str().len() > MAX_LENGTH { Err(self.halt(Overrun::Length)) } else { Ok(()) }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    /// Echoes a callout's argument, and has no directory.
    struct Echo;

    impl Outside for Echo {
        async fn ask(&mut self, question: Question, _: &mut Trace) -> Answer {
            match question {
                Question::Callout(_, argument) => Answer::Found(argument),
                _ => Answer::CouldNotTell(Fallback::Halt),
            }
        }
    }

    fn run(entries: &str, input: &str, flags: &str) -> Result<String, Cause> {
        let (mappings, report) =
            Mappings::from_text(&format!("T\n{entries}"), "Key\\ One $Y$0!\nself ${self}\n");
        assert_eq!(report.errors(), 0, "{report}");
        let (table, mut trace) = (mappings.table("T").unwrap(), Trace::default());
        let outcome =
            mappings.run(table, input, Flags::of(flags), &mut Echo, &mut trace).now_or_never().unwrap();
        outcome.map(|outcome| format!("{} [{}]", outcome.text, outcome.flags)).map_err(|halt| halt.cause)
    }

    #[test]
    fn templates_and_control_flow_follow_the_manual() {
        for (entries, input, flags, expected) in [
            (" b $Y", "a", "", "a []"),
            (" * $^$0$\\$0$_$0$$$ $=$0", "a(B", "", r"A(Ba(ba(B$ a\28B []"),
            (" * $C$:AA$ set$Y\n * $;AA$ not$ set$Y", "x", "A", "A set [$Y]"),
            (" * $C$:AA$ set$Y\n * $;AA$ not$ set$Y", "x", "B", "A not set [$Y]"),
            (" a $C$Hb\n a no\n b $Yc\n c no", "a", "", "c [$H $Y]"),
            (" a $C$N$:Tb\n a $Y", "a", "", " [$Y]"),
            (" a $:Tb\n a $Y", "a", "", "a []"),
            (" a $C$Nb$E\n b no", "a", "", "b [$N]"),
            (" a $Cb$+1Ec\n b no", "a", "", "b []"),
            (" x* $R$0", &"x".repeat(30), "", " []"),
            (" * $R$0x", "", "", "xxxxxxxxxxx []"),
            (" b $Y\n a $Lb", "a", "", " [$Y]"),
            (" b $Y\n a $Cb", "a", "", "b []"),
            (" * $C$?0?$N$E\n * $?100?$v$z$y", "a", "", " [$Y $v $z]"),
            (" * ${key$ one}", "ann", "", "ann! [$Y]"),
            (" * $C${$0}$E\n * $N", "none", "", " [$N]"),
            (" * <$|U;$0$|z|>\nU\n *|* $Y$H$1$0", "a", "", "<za> []"),
            (" * $C$|U;$0|$Y$E\n * $N\nU\n * yes", "a", "", " [$N]"),
            (" * $[dns_verify,dns_verify,$$N$$0:$0]", "$Y", "", "$Y:$Y [$N]"),
            (" * $C$Ya$.$N$X4$.4$.3|later.$]ldap:///[b", "a", "", "4.4.3|later [$N $X]"),
        ] {
            assert_eq!(run(entries, input, flags).unwrap(), expected, "{entries}");
        }
    }

    #[test]
    fn runaway_tables_and_missing_values_halt() {
        for (entries, cause) in [
            (" * $|T;$0|", Overrun::Depth.into()),
            (" * ${self}", Overrun::Depth.into()),
            (" a $Rbb\n bb $Ra", Overrun::Passes.into()),
            (" * $R$0$0$0$0", Overrun::Length.into()),
            (" * $.x.$..$]ldap:///[", Cause::CouldNotTell),
        ] {
            assert_eq!(run(entries, "a", ""), Err(cause), "{entries}");
        }
    }
}
