//! The grammar of Sieve (RFC 5228 §8), with no knowledge of any command.

use std::ops::Range;

use crate::message::body::crlf;

pub const MAX_NESTING: usize = 64;

/// A fault at a byte offset of the script.
#[derive(Debug)]
pub struct Fault {
    pub at: usize,
    pub cause: String,
    pub cure: String,
    /// Whether a test should have started at this offset.
    pub lacks_a_test: bool,
}

impl Fault {
    pub fn new(at: usize, cause: impl Into<String>, cure: impl Into<String>) -> Self {
        Self { at, cause: cause.into(), cure: cure.into(), lacks_a_test: false }
    }
}

/// A command or a test.
#[derive(Debug)]
pub struct Node {
    /// In lower case.
    pub name: String,
    /// From the name to the last argument.
    pub span: Range<usize>,
    pub arguments: Vec<Argument>,
    pub tests: Vec<Node>,
    pub has_test_list: bool,
    pub block: Option<Vec<Node>>,
}

impl Node {
    pub fn fault(&self, cause: impl Into<String>, cure: impl Into<String>) -> Fault {
        Fault::new(self.span.start, cause, cure)
    }
}

#[derive(Debug)]
pub struct Argument {
    pub at: usize,
    pub value: Value,
}

impl Argument {
    pub fn is_tag(&self, name: &str) -> bool {
        matches!(&self.value, Value::Tag(tag) if tag == name)
    }
}

#[derive(Debug, PartialEq)]
pub enum Value {
    /// In lower case, without the colon.
    Tag(String),
    Number(u64),
    /// A string is a list of one. Line ends inside are CRLF.
    Strings(Vec<Vec<u8>>),
}

/// `source` has LF line ends.
pub fn parse(source: &str) -> Result<Vec<Node>, Fault> {
    let mut parser = Parser { source, at: 0 };
    let commands = parser.commands(0)?;
    match parser.peek()? {
        None => Ok(commands),
        Some(_) => Err(parser.fault("this `}` closes nothing", "remove it")),
    }
}

struct Parser<'a> {
    source: &'a str,
    at: usize,
}

impl<'a> Parser<'a> {
    fn rest(&self) -> &'a str {
        &self.source[self.at..]
    }

    fn fault(&self, cause: impl Into<String>, cure: impl Into<String>) -> Fault {
        Fault::new(self.at, cause, cure)
    }

    fn expected(&self, what: &str) -> Fault {
        match self.rest().chars().next() {
            None => Fault::new(
                self.source.trim_end().len(),
                format!("the script ends where {what} should be"),
                "complete it",
            ),
            Some('“' | '”' | '\'' | '‘' | '’') => {
                self.fault(format!("expected {what}"), "put strings in straight double quotes: \"")
            }
            Some(found) => {
                self.fault(format!("expected {what}, found `{found}`"), format!("put {what} here"))
            }
        }
    }

    /// Skips white space and comments, and gives the next byte.
    fn peek(&mut self) -> Result<Option<u8>, Fault> {
        loop {
            self.at = self.source.len() - self.rest().trim_start().len();
            if self.rest().starts_with('#') {
                self.line();
            } else if let Some(comment) = self.rest().strip_prefix("/*") {
                self.at += 4 + comment
                    .find("*/")
                    .ok_or_else(|| self.fault("this comment is never closed", "add `*/`"))?;
            } else {
                return Ok(self.rest().bytes().next());
            }
        }
    }

    fn eat(&mut self, byte: u8) -> Result<bool, Fault> {
        let is_next = self.peek()? == Some(byte);
        self.at += usize::from(is_next);
        Ok(is_next)
    }

    /// The rest of the line, with its line end.
    fn line(&mut self) -> &'a str {
        let line = self.rest().split_inclusive('\n').next().unwrap_or_default();
        self.at += line.len();
        line
    }

    fn take_while(&mut self, wanted: impl Fn(char) -> bool) -> &'a str {
        let rest = self.rest();
        let taken = &rest[..rest.find(|c| !wanted(c)).unwrap_or(rest.len())];
        self.at += taken.len();
        taken
    }

    fn identifier(&mut self, what: &str) -> Result<String, Fault> {
        if !self.rest().starts_with(|c: char| c.is_ascii_alphabetic() || c == '_') {
            return Err(self.expected(what));
        }
        Ok(self.take_while(|c| c.is_ascii_alphanumeric() || c == '_').to_ascii_lowercase())
    }

    fn commands(&mut self, depth: usize) -> Result<Vec<Node>, Fault> {
        let mut commands = Vec::new();
        while !matches!(self.peek()?, None | Some(b'}')) {
            let mut command = self.node("a command", depth)?;
            if self.eat(b'{')? {
                let opening = self.at - 1;
                command.block = Some(self.commands(depth + 1)?);
                if !self.eat(b'}')? {
                    return Err(Fault::new(opening, "this block is never closed", "add the missing `}`"));
                }
            } else if !self.eat(b';')? {
                return Err(self.expected("`;` or `{`"));
            }
            commands.push(command);
        }
        Ok(commands)
    }

    fn test(&mut self, depth: usize) -> Result<Node, Fault> {
        self.peek()?;
        let start = self.at;
        self.node("a test", depth).map_err(|fault| {
            let is_missing = fault.at == start && depth <= MAX_NESTING;
            Fault { lacks_a_test: fault.lacks_a_test || is_missing, ..fault }
        })
    }

    fn node(&mut self, what: &str, depth: usize) -> Result<Node, Fault> {
        self.peek()?;
        if depth > MAX_NESTING {
            return Err(self.fault(
                format!("blocks and tests nest deeper than {MAX_NESTING}"),
                "flatten them with `elsif`",
            ));
        }
        let start = self.at;
        let name = self.identifier(what)?;
        let mut node = Node {
            name,
            span: start..self.at,
            arguments: Vec::new(),
            tests: Vec::new(),
            has_test_list: false,
            block: None,
        };
        while let Some(argument) = self.argument()? {
            node.arguments.push(argument);
            node.span.end = self.at;
        }
        if self.eat(b'(')? {
            node.tests = self.list(b')', |parser| parser.test(depth + 1))?;
            node.has_test_list = true;
        } else if self.peek()?.is_some_and(|byte| byte.is_ascii_alphabetic()) {
            node.tests.push(self.test(depth + 1)?);
        }
        Ok(node)
    }

    fn list<T>(
        &mut self,
        close: u8,
        mut item: impl FnMut(&mut Self) -> Result<T, Fault>,
    ) -> Result<Vec<T>, Fault> {
        let mut items = vec![item(self)?];
        while !self.eat(close)? {
            if !self.eat(b',')? {
                return Err(self.expected(&format!("`,` or `{}`", char::from(close))));
            }
            items.push(item(self)?);
        }
        Ok(items)
    }

    fn argument(&mut self) -> Result<Option<Argument>, Fault> {
        let (next, at) = (self.peek()?, self.at);
        let value = match next {
            Some(b':') => {
                self.at += 1;
                Value::Tag(self.identifier("a tag's name")?)
            }
            Some(b'0'..=b'9') => Value::Number(self.number()?),
            Some(b'[') => {
                self.at += 1;
                Value::Strings(
                    self.list(b']', |parser| parser.string()?.ok_or_else(|| parser.expected("a string")))?,
                )
            }
            _ => match self.string()? {
                Some(string) => Value::Strings(vec![string]),
                None => return Ok(None),
            },
        };
        Ok(Some(Argument { at, value }))
    }

    fn number(&mut self) -> Result<u64, Fault> {
        let start = self.at;
        let digits = self.take_while(|c| c.is_ascii_digit());
        let shift = match &*self.take_while(|c| c.is_ascii_alphabetic()).to_ascii_uppercase() {
            "" => 0,
            "K" => 10,
            "M" => 20,
            "G" => 30,
            unit => return Err(Fault::new(start, format!("`{unit}` is not a unit"), "use K, M or G")),
        };
        let number = digits.parse::<u64>().ok().and_then(|number| number.checked_mul(1 << shift));
        number.ok_or_else(|| Fault::new(start, "this number is too large", "use one below 2^64"))
    }

    fn string(&mut self) -> Result<Option<Vec<u8>>, Fault> {
        let text = if self.peek()? == Some(b'"') {
            self.quoted_string()?
        } else if self.rest().get(..5).is_some_and(|word| word.eq_ignore_ascii_case("text:")) {
            self.multi_line_string()?
        } else {
            return Ok(None);
        };
        Ok(Some(crlf(text)))
    }

    fn quoted_string(&mut self) -> Result<String, Fault> {
        let unclosed = || self.fault("this string is never closed", "add the missing `\"`");
        let (mut text, mut chars) = (String::new(), self.rest()[1..].chars());
        loop {
            match chars.next().ok_or_else(unclosed)? {
                '"' => break,
                '\\' => text.push(chars.next().ok_or_else(unclosed)?),
                c => text.push(c),
            }
        }
        self.at = self.source.len() - chars.as_str().len();
        Ok(text)
    }

    fn multi_line_string(&mut self) -> Result<String, Fault> {
        let start = self.at;
        let fail = |cause: &str, cure: &str| Err(Fault::new(start, cause, cure));
        if !matches!(self.line()["text:".len()..].trim().chars().next(), None | Some('#')) {
            return fail("something follows `text:` on its line", "start the text on the next line");
        }
        let mut text = String::new();
        loop {
            match self.line() {
                "" => return fail("this text never ends", "end it with a line that holds only a dot"),
                ".\n" | "." => return Ok(text),
                line => text.push_str(if line.starts_with("..") { &line[1..] } else { line }),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    proptest! {
        #![proptest_config(seeded(1024))]

        #[test]
        fn both_ways_of_writing_a_string_read_the_same(lines in prop::collection::vec(r#"[a."\\é #]{0,5}"#, 0..4)) {
            let text: String = lines.iter().map(|line| format!("{line}\n")).collect();
            let stuffed: String = lines.iter().map(|line| format!("{}{line}\n", if line.starts_with('.') { "." } else { "" })).collect();
            let nodes = parse(&format!("X /* c */ [{}] TEXT: # c\n{stuffed}.\n;", crate::smtp::address::quote(&text))).unwrap();
            for argument in &nodes[0].arguments {
                prop_assert_eq!(&argument.value, &Value::Strings(vec![crlf(&text)]));
            }
            prop_assert_eq!(nodes[0].arguments.len(), 2);
        }

        #[test]
        fn any_text_parses_or_names_a_place(source in r#"(if |text:|/\*|\*/|[a1K:;,"\\(){}\[\]#.é\n ]){0,16}"#) {
            if let Err(fault) = parse(&source) {
                prop_assert!(source.is_char_boundary(fault.at));
            }
        }
    }
}
