//! The conditions of a rule. NOT binds tightest, then AND, then OR.

use std::cmp::Ordering::{self, Equal, Greater, Less};

use super::pattern::Pattern;
use super::syntax::{Cursor, Parsed, fault};
use super::times::{self, Schedule};
use super::variables::{SPANS, Variables};
use crate::config::ListDialect;

const MAX_DEPTH: usize = 50;

/// `@SUBLIST` or `@LIST:SUBLIST`, in lower case.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Group {
    pub list: Option<String>,
    pub sublist: String,
}

impl Group {
    pub const MAIN: &str = "main";

    pub fn parse(text: &str) -> Self {
        let text = text.to_lowercase();
        let (list, sublist) = text.split_once(':').unwrap_or(("", &text));
        Self {
            list: (!list.is_empty()).then(|| list.into()),
            sublist: if sublist.is_empty() { Self::MAIN } else { sublist }.into(),
        }
    }
}

#[derive(Debug, PartialEq)]
pub enum Condition {
    Any(Vec<Condition>),
    /// Holds if all of the conditions hold. `ALL` is parsed as an empty `Every`.
    Every(Vec<Condition>),
    Not(Box<Condition>),
    Address(Pattern),
    Member(Group),
    During(Schedule),
    Variable(String, Test),
}

#[derive(Debug, PartialEq)]
pub enum Test {
    IsTrue,
    Is(String),
    Matches(Pattern),
    /// Holds if comparing the variable with the number gives one of these orderings.
    Compares(&'static [Ordering], i64),
    /// Holds if comparing the variable with the named variable gives one of these orderings.
    ComparesWith(&'static [Ordering], String),
    /// Holds if the variable has the same text as the named variable.
    IsAs(String),
}

/// The facts on which a condition is evaluated.
pub struct Facts<'a> {
    pub victim: &'a str,
    pub variables: &'a Variables,
    pub is_member: &'a dyn Fn(&Group) -> bool,
    pub now: &'a jiff::ZonedDateTime,
}

impl Condition {
    pub fn parse(text: &str, dialect: ListDialect) -> Parsed<'_, Self> {
        let mut cursor = Cursor(text);
        let condition = alternatives(&mut cursor, dialect, 0)?;
        match cursor.rest() {
            "" => Ok(condition),
            rest => fault(
                rest,
                "the condition has ended before this",
                "join conditions with AND or OR, and put an empty line between rules",
            ),
        }
    }

    pub fn holds(&self, facts: &Facts<'_>) -> bool {
        match self {
            Self::Any(conditions) => conditions.iter().any(|condition| condition.holds(facts)),
            Self::Every(conditions) => conditions.iter().all(|condition| condition.holds(facts)),
            Self::Not(condition) => !condition.holds(facts),
            Self::Address(pattern) => pattern.matches(facts.victim),
            Self::Member(group) => (facts.is_member)(group),
            Self::During(schedule) => schedule.includes(facts.now),
            Self::Variable(name, Test::IsTrue) => facts.variables.is_true(name),
            Self::Variable(name, Test::Is(text)) => facts.variables.text(name) == text,
            Self::Variable(name, Test::Matches(pattern)) => pattern.matches(facts.variables.text(name)),
            Self::Variable(name, Test::IsAs(other)) => {
                facts.variables.text(name) == facts.variables.text(other)
            }
            Self::Variable(name, Test::ComparesWith(ways, other)) => {
                ways.contains(&facts.variables.number(name).cmp(&facts.variables.number(other)))
            }
            Self::Variable(name, Test::Compares(ways, number)) => {
                ways.contains(&facts.variables.number(name).cmp(number))
            }
        }
    }

    /// Whether it is `ALL`, however bracketed.
    pub fn is_always(&self) -> bool {
        match self {
            Self::Any(conditions) => conditions.iter().any(Self::is_always),
            Self::Every(conditions) => conditions.iter().all(Self::is_always),
            _ => false,
        }
    }

    /// The simple conditions inside this one, without the ANDs, ORs and NOTs that join them.
    pub fn leaves(&self) -> Vec<&Self> {
        match self {
            Self::Any(conditions) | Self::Every(conditions) => {
                conditions.iter().flat_map(Self::leaves).collect()
            }
            Self::Not(condition) => condition.leaves(),
            leaf => vec![leaf],
        }
    }
}

fn alternatives<'a>(cursor: &mut Cursor<'a>, dialect: ListDialect, depth: usize) -> Parsed<'a, Condition> {
    let mut any = Vec::new();
    loop {
        let mut every = vec![operand(cursor, dialect, depth)?];
        while cursor.eat("&&") || cursor.eat_word("AND") {
            every.push(operand(cursor, dialect, depth)?);
        }
        any.push(Condition::Every(every));
        // Two conditions with nothing between them are alternatives.
        let next = cursor.rest();
        let has_next = Pattern::starts(next)
            || next.starts_with(['$', '@', '(', '*', '!'])
            || ["ALL", "NOT"].iter().any(|word| Cursor(next).eat_word(word));
        if !(has_next || cursor.eat("||") || cursor.eat_word("OR")) {
            return Ok(Condition::Any(any));
        }
    }
}

fn operand<'a>(cursor: &mut Cursor<'a>, dialect: ListDialect, depth: usize) -> Parsed<'a, Condition> {
    let start = cursor.rest();
    if depth > MAX_DEPTH {
        fault(start, format!("conditions nest deeper than {MAX_DEPTH}"), "split the rule")
    } else if cursor.eat("!") || cursor.eat_word("NOT") {
        Ok(Condition::Not(operand(cursor, dialect, depth + 1)?.into()))
    } else if cursor.eat("(") {
        let inner = alternatives(cursor, dialect, depth + 1)?;
        if cursor.eat(")") { Ok(inner) } else { fault(start, "this `(` is never closed", "add a `)`") }
    } else if cursor.eat_word("ALL") {
        Ok(Condition::Every(Vec::new()))
    } else if cursor.eat("@") {
        Ok(Condition::Member(Group::parse(cursor.take_while(|c| c.is_alphanumeric() || "_-.:@".contains(c)))))
    } else if cursor.eat("$") {
        comparison(cursor, dialect)
    } else if start.starts_with('*') {
        Schedule::parse(cursor.delimited()?, dialect).map(Condition::During)
    } else if Pattern::starts(start) {
        Pattern::parse(cursor, dialect).map(Condition::Address)
    } else {
        fault(start, "a condition is missing here", "write ALL, /pattern/, @SUBLIST, $variable or *time*")
    }
}

fn comparison<'a>(cursor: &mut Cursor<'a>, dialect: ListDialect) -> Parsed<'a, Condition> {
    const NUMERIC: [(&str, &[Ordering]); 6] = [
        ("<=", &[Less, Equal]),
        (">=", &[Greater, Equal]),
        ("<>", &[Less, Greater]),
        ("==", &[Equal]),
        ("<", &[Less]),
        (">", &[Greater]),
    ];
    const STOPS: &[char] = &[' ', '\t', ')', '&', '|'];
    let name = cursor.word().to_ascii_lowercase();
    let is_span = SPANS.contains(&&*name);
    let variable = |test| Condition::Variable(name.clone(), test);
    if let Some((sign, ways)) = NUMERIC.into_iter().find(|(sign, _)| cursor.eat(sign)) {
        if cursor.eat("$") {
            return Ok(variable(Test::ComparesWith(ways, cursor.word().to_ascii_lowercase())));
        }
        let (at, text) = (cursor.rest(), cursor.value(STOPS)?);
        let span = || if is_span { times::span(&text)?.as_secs().try_into().ok() } else { None };
        return match text.parse().ok().or_else(span) {
            Some(number) => Ok(variable(Test::Compares(ways, number))),
            None => fault(at, format!("`{sign}` needs a whole number"), "compare text with `=` or `!=`"),
        };
    }
    let Some(sign) = ["=~", "!~", "!=", "="].into_iter().find(|sign| cursor.eat(sign)) else {
        return Ok(variable(Test::IsTrue));
    };
    let test = if sign.ends_with('~') {
        Test::Matches(Pattern::parse(cursor, dialect)?)
    } else if dialect == ListDialect::Majordomo && cursor.eat("$") {
        Test::IsAs(cursor.word().to_ascii_lowercase())
    } else {
        Test::Is(cursor.value(STOPS)?)
    };
    Ok(if sign.starts_with('!') { Condition::Not(variable(test).into()) } else { variable(test) })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::system::clock::Time;
    use crate::testing::seeded;

    fn holds(text: &str) -> bool {
        let mut variables = Variables::default();
        variables.set("lines", 10);
        variables.set("host", "example.org");
        variables.set("delay", 3600);
        let is_member = |group: &Group| group.sublist == Group::MAIN;
        let now = Time(0).local();
        let facts =
            Facts { victim: "ann@example.org", variables: &variables, is_member: &is_member, now: &now };
        Condition::parse(text, ListDialect::Sievegate).unwrap().holds(&facts)
    }

    #[test]
    fn every_comparison_has_a_true_and_a_false_case() {
        for (yes, no) in [
            ("$lines", "$mismatch"),
            ("$host = example.org", "$host = \"example.net\""),
            ("$host != x", "($host != example.org)"),
            ("$host =~ /ORG$/i", "$host =~ /ORG$/"),
            ("$host !~ /net/", "$host !~ /org/"),
            ("$lines < 11", "$lines < 10"),
            ("$lines <= 10", "$lines <= 9"),
            ("$lines > -1", "$lines > 10"),
            ("$lines>=10", "$lines>=11"),
            ("$lines == 10", "$lines == 1"),
            ("$delay <> 2h", "$delay <> 1h"),
            ("@ && @MAIN and @ops:", "@banned"),
            ("/^ann/ OR\n /^bob/ AND @banned", "(/^ann/ || /^bob/) AND @banned"),
            ("*always*", "NOT ALL"),
            ("/^bob/\n/^ann/", "/^bob/\n$lines AND @banned"),
            ("$lines < $delay", "$lines >= $delay"),
        ] {
            assert!(holds(yes) && !holds(no), "{yes} against {no}");
        }
        assert!(
            Condition::parse(&"(".repeat(100_000), ListDialect::Sievegate)
                .unwrap_err()
                .cause
                .contains("nest deeper")
        );
    }

    fn expression() -> impl Strategy<Value = (String, bool)> {
        let leaf =
            any::<bool>().prop_map(|value| (if value { "$lines" } else { "@banned" }.to_owned(), value));
        leaf.prop_recursive(5, 30, 2, |inner| {
            (inner.clone(), inner, 0..3).prop_map(|((a, x), (b, y), form)| match form {
                0 => (format!("({a} OR {b})"), x || y),
                1 => (format!("({a}&&{b})"), x && y),
                _ => (format!("!{a}"), !x),
            })
        })
    }

    proptest! {
        #![proptest_config(seeded(256))]

        #[test]
        fn logic_agrees_with_rust((text, value) in expression()) {
            prop_assert_eq!(holds(&text), value);
        }

        #[test]
        fn a_fault_points_into_the_text(text in r#"[a1é$@*/%"\\()!&|<=>~# \n]{0,16}"#) {
            prop_assert!(Condition::parse(&text, ListDialect::Sievegate).err().is_none_or(|fault| text.contains(fault.at)));
        }
    }
}
