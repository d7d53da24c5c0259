//! The right column of an entry, and look-up results that are read the same way.

use super::callout::Routine;
use super::error::{SyntaxError, Unsupported};
use super::flags::{Flag, Flags};
use super::text::{Author, Text};

const MAX_NESTING: usize = 8;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Case {
    #[default]
    Unchanged,
    Lower,
    Upper,
    LdapQuoted,
}

/// Where the mapping goes after an entry.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Control {
    #[default]
    End,
    Continue,
    Restart,
    Loop,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Counter {
    pub name: String,
    pub radix: u32,
    pub width: usize,
    pub modulus: Option<u64>,
}

#[derive(Clone, Debug)]
pub enum Part {
    Text(Text),
    Saved(usize),
    Case(Case),
    Control(Control),
    /// `$+1E`
    Stop,
    Flag(Flag),
    /// `$:x` and `$;x`
    Require {
        flag: Flag,
        is_set: bool,
    },
    /// `$?25?`: the entry succeeds with this probability, in percent.
    Chance(f64),
    Counter(Box<Counter>),
    General(Template),
    Table {
        name: Box<str>,
        input: Template,
    },
    Callout(Routine, Template),
    Ldap(Template),
    /// `$.text.`, the output to use if a later look-up gets no definite answer. `$..` has no parts, and cancels it.
    OnFailure(Template),
    /// This is an error in any table that is used.
    Unknown(Box<Unsupported>),
}

#[derive(Clone, Debug, Default)]
pub struct Template {
    pub parts: Box<[Part]>,
}

impl Template {
    pub fn parse(source: &Text) -> Result<Self, SyntaxError> {
        let mut parser = Parser { chars: source.chars().collect(), next: 0, depth: 0 };
        parser.parts(None, 0)
    }

    /// Every part, those inside arguments included.
    pub fn all_parts(&self) -> Vec<&Part> {
        let mut all = Vec::new();
        for part in &self.parts {
            all.push(part);
            if let Part::General(inner)
            | Part::Table { input: inner, .. }
            | Part::Callout(_, inner)
            | Part::Ldap(inner)
            | Part::OnFailure(inner) = part
            {
                all.extend(inner.all_parts());
            }
        }
        all
    }

    /// The output flags that this template sets directly, without those that a look-up's result may add.
    pub fn flags(&self) -> Flags {
        self.parts
            .iter()
            .filter_map(|part| if let Part::Flag(flag) = part { Some(*flag) } else { None })
            .collect()
    }

    pub fn tested_flags(&self) -> Flags {
        let tested = |part: &Part| if let Part::Require { flag, .. } = part { Some(*flag) } else { None };
        self.parts.iter().filter_map(tested).collect()
    }

    /// Whether, when it succeeds, its output becomes the input of other entries.
    pub fn goes_on(&self) -> bool {
        let last = self.parts.iter().rev().find(|part| matches!(part, Part::Control(_) | Part::Stop));
        matches!(last, Some(Part::Control(control)) if *control != Control::End)
    }

    /// Whether this template reads a look-up's result as further template text, which may set any flag.
    pub fn is_open_ended(&self) -> bool {
        let is_read_again = |part: &Part| {
            matches!(
                part,
                Part::General(_) | Part::Callout(..) | Part::Ldap(_) | Part::OnFailure(_) | Part::Unknown(_)
            )
        };
        self.parts.iter().any(is_read_again)
    }

    /// The output as far as it is known without running the template. A `?` by `Author::Stranger` stands for each piece
    /// that is known only at run time.
    pub fn sketch(&self) -> Text {
        let mut sketch = Text::default();
        for part in &self.parts {
            match part {
                Part::Text(text) => sketch.append(text),
                Part::Saved(_) | Part::Counter(_) | Part::General(_) | Part::Table { .. } | Part::Ldap(_) => {
                    sketch.push("?", Author::Stranger);
                }
                _ => {}
            }
        }
        sketch
    }
}

struct Parser {
    chars: Vec<(char, Author)>,
    next: usize,
    depth: usize,
}

impl Parser {
    fn error(&self, start: usize, cause: impl Into<String>, cure: impl Into<String>) -> SyntaxError {
        SyntaxError::new(self.chars[..start].iter().map(|(c, _)| c.len_utf8()).sum(), cause, cure)
    }

    /// Consumes the next character, unless its author is `Author::Stranger`, whose text is never syntax.
    fn syntax(&mut self) -> Option<char> {
        let &(c, _) = self.chars.get(self.next).filter(|(_, author)| *author != Author::Stranger)?;
        self.next += 1;
        Some(c)
    }

    /// The operator's plain text up to `close`.
    fn until(&mut self, close: char, start: usize, form: &str) -> Result<String, SyntaxError> {
        let mut text = String::new();
        loop {
            match self.syntax() {
                Some(c) if c == close => return Ok(text),
                Some(c) => text.push(c),
                None => {
                    return Err(self.error(
                        start,
                        format!("a `{close}` is missing"),
                        format!("write it as {form}"),
                    ));
                }
            }
        }
    }

    /// Reads a whole template, or with `close` an argument that began at `start`.
    fn parts(&mut self, close: Option<char>, start: usize) -> Result<Template, SyntaxError> {
        self.depth += 1;
        if self.depth > MAX_NESTING {
            return Err(self.error(
                start,
                format!("look-ups nest deeper than {MAX_NESTING}"),
                "use a second table",
            ));
        }
        let mut parts = Vec::new();
        loop {
            let at = self.next;
            let part = match (self.syntax(), close) {
                (Some(c), _) if Some(c) == close => break,
                (Some('$'), None) => self.command(at)?,
                (Some('$'), Some(close)) => self.in_argument(at, close)?,
                (Some(c), _) => text(c, Author::Operator),
                (None, _) if at < self.chars.len() => {
                    self.next += 1;
                    text(self.chars[at].0, Author::Stranger)
                }
                (None, None) => break,
                (None, Some(close)) => {
                    let cure = format!("add the closing `{close}`, and write each space inside as `$ `");
                    return Err(self.error(start, "this is never closed", cure));
                }
            };
            match (parts.last_mut(), part) {
                (Some(Part::Text(before)), Part::Text(text)) => before.append(&text),
                (_, part) => parts.push(part),
            }
        }
        self.depth -= 1;
        Ok(Template { parts: parts.into() })
    }

    /// The forms that mean the same in a template and in an argument.
    fn substitution(&mut self, c: char, start: usize) -> Result<Option<Part>, SyntaxError> {
        Ok(Some(match c {
            '0'..='9' => Part::Saved(c as usize - '0' as usize),
            '\\' => Part::Case(Case::Lower),
            '^' => Part::Case(Case::Upper),
            '_' => Part::Case(Case::Unchanged),
            '=' => Part::Case(Case::LdapQuoted),
            '$' | ' ' | '\t' => text(c, Author::Operator),
            '{' => Part::General(self.parts(Some('}'), start)?),
            _ => return Ok(None),
        }))
    }

    fn in_argument(&mut self, start: usize, close: char) -> Result<Part, SyntaxError> {
        let Some(c) = self.syntax() else { return Ok(text('$', Author::Stranger)) };
        Ok(match self.substitution(c, start)? {
            Some(part) => part,
            None if c == close || c == '|' || c == ',' => text(c, Author::Quoted),
            // Keep the `$` and its letter as text. They become a flag when the look-up's result is read as a template.
            None => Part::Text(Text::new(format!("${c}"), Author::Operator)),
        })
    }

    fn command(&mut self, start: usize) -> Result<Part, SyntaxError> {
        let Some(c) = self.syntax() else {
            // A `$` at the very end is taken for `$ `, a quoted space that an editor has trimmed.
            return Ok(if self.next == self.chars.len() {
                text(' ', Author::Operator)
            } else {
                text('$', Author::Stranger)
            });
        };
        if let Some(part) = self.substitution(c, start)? {
            return Ok(part);
        }
        Ok(match c.to_ascii_uppercase() {
            'C' => Part::Control(Control::Continue),
            'R' => Part::Control(Control::Restart),
            'L' => Part::Control(Control::Loop),
            'E' => Part::Control(Control::End),
            '+' => match self.syntax().map(|c| c.to_ascii_uppercase()) {
                Some('E') => Part::Flag(Flag::ENVIRONMENT),
                Some('R') => Part::Flag(Flag::OPT_IN),
                Some('1') if matches!(self.syntax(), Some('E' | 'e')) => Part::Stop,
                _ => return Err(self.error(start, "unknown `$+` form", "use `$+E`, `$+R` or `$+1E`")),
            },
            ':' | ';' => match self.syntax().and_then(Flag::input) {
                Some(flag) => Part::Require { flag, is_set: c == ':' },
                None => {
                    return Err(self.error(
                        start,
                        "no flag follows this test",
                        format!("write it as `${c}A`"),
                    ));
                }
            },
            '?' => match self.until('?', start, "`$?25?`")?.parse() {
                Ok(percent) if (0.0..=100.0).contains(&percent) => Part::Chance(percent),
                _ => {
                    return Err(self.error(start, "this is not a percentage", "use 0 to 100, as in `$?25?`"));
                }
            },
            '#' => {
                let form = "`$#name|radix|width|modulus#`, with a radix of 2 to 36";
                match counter(&self.until('#', start, form)?) {
                    Some(counter) => Part::Counter(counter.into()),
                    None => return Err(self.error(start, "a bad counter", format!("write it as {form}"))),
                }
            }
            '|' => {
                let name = self.until(';', start, "`$|TABLE;input|`")?.to_ascii_uppercase().into();
                Part::Table { name, input: self.parts(Some('|'), start)? }
            }
            '[' => {
                let form = "`$[image,routine,argument]`";
                let (image, routine) = (self.until(',', start, form)?, self.until(',', start, form)?);
                let argument = self.parts(Some(']'), start)?;
                match Routine::find(&image, &routine) {
                    Ok(routine) => Part::Callout(routine, argument),
                    Err(why) => Part::Unknown(why.into()),
                }
            }
            '}' | '`' | '&' => {
                let (close, form, cure) = match c {
                    '}' => (
                        '{',
                        "`$}domain,attribute{`",
                        "ask with `$]ldap:///…[`, or put the values in the general database",
                    ),
                    '`' => {
                        ('\'', "an expression in backquotes", "write the condition as a pattern, or in Sieve")
                    }
                    _ => ('&', "`$&…&`", "write the characters themselves"),
                };
                self.until(close, start, form)?;
                let cause = format!("sievegate does not have {form}");
                Part::Unknown(Box::new(Unsupported { cause, cure: cure.into() }))
            }
            ']' => Part::Ldap(self.parts(Some('['), start)?),
            '.' => Part::OnFailure(self.parts(Some('.'), start)?),
            _ => match Flag::output(c) {
                Some(flag) => Part::Flag(flag),
                None => {
                    return Err(self.error(
                        start,
                        format!("`${c}` means nothing"),
                        "write `$$` for a dollar sign",
                    ));
                }
            },
        })
    }
}

fn text(c: char, author: Author) -> Part {
    Part::Text(Text::new(c, author))
}

fn counter(source: &str) -> Option<Counter> {
    let mut fields = source.split('|');
    let name = fields.next().filter(|name| !name.is_empty())?.to_ascii_lowercase();
    let mut number = |default: u64| {
        fields.next().filter(|field| !field.is_empty()).map_or(Some(default), |field| field.parse().ok())
    };
    let (radix, width, modulus) = (number(10)?, number(0)?, number(0)?);
    let counter = Counter {
        name,
        radix: radix as u32,
        width: width as usize,
        modulus: (modulus > 0).then_some(modulus),
    };
    ((2..=36).contains(&radix) && width <= 64).then_some(counter)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    const SYNTAX: &str = r"[$$$YNCE01|;:,.?#+\[\]{}é ]{0,16}";

    proptest! {
        #![proptest_config(seeded(2048))]

        #[test]
        fn any_template_parses_or_names_a_place(source in SYNTAX) {
            if let Err(error) = Template::parse(&Text::new(&source, Author::Operator)) {
                prop_assert!(source[error.at..].starts_with('$'));
            }
        }

        #[test]
        fn a_strangers_text_is_never_syntax(source in SYNTAX) {
            let mut text = Text::new("$", Author::Operator);
            text.push(&format!("Y{source}"), Author::Stranger);
            let template = Template::parse(&text).unwrap();
            prop_assert_eq!(template.parts.len(), 1);
            prop_assert_eq!(template.sketch().split('|', 9), [Text::new(format!("$Y{source}"), Author::Stranger)]);
        }
    }
}
