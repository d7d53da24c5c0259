//! Parses imta.cnf and pmdf.cnf: rewrite rules, then a block for each channel.
//!
//! Each word of a block remembers whether it has been carried over, so that the report can list all the others.

use std::cell::Cell;
use std::rc::Rc;

use super::folder::Line;
use crate::text::diagnostic::Location;

pub struct ChannelFile {
    pub rules: Vec<Rule>,
    pub channels: Vec<ChannelBlock>,
    /// The first line of every block, those of `defaults` included.
    pub keyword_lines: Vec<Rc<KeywordLine>>,
    /// The lines that follow `defaults` with no empty line between, and so belong to no channel.
    pub strays: Vec<Location>,
}

pub struct Rule {
    pub pattern: String,
    pub template: String,
    pub at: Location,
}

pub struct KeywordLine {
    pub name: String,
    words: Vec<Word>,
    pub at: Location,
}

struct Word {
    text: String,
    is_carried: Cell<bool>,
}

pub struct ChannelBlock {
    pub name: String,
    /// The lines of `defaults` that are in force, and then its own.
    lines: Vec<Rc<KeywordLine>>,
    /// The first is its official name.
    pub hosts: Vec<Host>,
    pub at: Location,
}

pub struct Host {
    /// In lower case.
    pub name: String,
    /// What follows on the line: a second name, for which the MTA rewrites the first.
    pub alias: String,
    pub at: Location,
}

/// A keyword that is in force for a channel.
pub struct Keyword<'a> {
    /// In lower case.
    pub name: String,
    /// From the keyword to the end of its line.
    words: &'a [Word],
    pub at: &'a Location,
}

/// Splits text at white space, except between quotes, and removes the quotes.
fn words(text: &str) -> Vec<String> {
    let mut is_quoted = false;
    let parts = text.split(|c: char| {
        is_quoted ^= c == '"';
        c.is_whitespace() && !is_quoted
    });
    parts.filter(|word| !word.is_empty()).map(|word| word.replace('"', "")).collect()
}

impl ChannelFile {
    /// `lines` must hold no comments. The first empty line ends the rules.
    pub fn parse(lines: &[Line]) -> Self {
        let mut blocks = lines.split(|line| line.text.trim().is_empty());
        let rule = |Line { text, at }: &Line| {
            let (pattern, template) =
                text.trim().split_once(char::is_whitespace).unwrap_or((text.trim(), ""));
            Rule { pattern: pattern.to_lowercase(), template: template.trim().into(), at: at.clone() }
        };
        let host = |Line { text, at }: &Line| {
            let words = words(text);
            let name = words.first().map(|word| word.to_lowercase()).unwrap_or_default();
            Host { name, alias: words.get(1..).unwrap_or_default().join(" "), at: at.clone() }
        };
        let rules = blocks.next().unwrap_or_default().iter().map(rule).collect();
        let mut file = Self { rules, channels: Vec::new(), keyword_lines: Vec::new(), strays: Vec::new() };
        let mut defaults = Vec::new();
        for (first, rest) in blocks.filter_map(<[Line]>::split_first) {
            let mut words = words(&first.text).into_iter();
            let name = words.next().unwrap_or_default().to_lowercase();
            let words = words.map(|text| Word { text, is_carried: Cell::new(false) }).collect();
            let line = Rc::new(KeywordLine { name: name.clone(), words, at: first.at.clone() });
            file.keyword_lines.push(line.clone());
            match &*name {
                "defaults" => defaults.push(line),
                "nodefaults" => defaults.clear(),
                _ => {
                    let (lines, hosts) = ([&defaults[..], &[line]].concat(), rest.iter().map(host).collect());
                    file.channels.push(ChannelBlock { name, lines, hosts, at: first.at.clone() });
                    continue;
                }
            }
            file.strays.extend(rest.iter().map(|line| line.at.clone()));
        }
        file
    }

    pub fn channel(&self, name: &str) -> Option<&ChannelBlock> {
        self.channels.iter().find(|block| block.name == name)
    }

    /// The table and the channel of a rule that chooses a channel by the client's address.
    pub fn switch_of<'a>(&self, rule: &'a Rule) -> Option<(&'a str, &ChannelBlock)> {
        let (table, host) = rule.source_table()?;
        Some((table, self.with_host(&host)?))
    }

    pub fn with_host(&self, host: &str) -> Option<&ChannelBlock> {
        self.channels.iter().find(|block| block.hosts.iter().any(|own| own.name == host))
    }
}

impl KeywordLine {
    /// The words that nothing has carried over.
    pub fn left_over(&self) -> Vec<&str> {
        self.words.iter().filter(|word| !word.is_carried.get()).map(|word| &*word.text).collect()
    }
}

impl ChannelBlock {
    /// The last of these keywords, which is the one in force. Each also stands for its form with `no`.
    pub fn last(&self, keywords: &[&str]) -> Option<Keyword<'_>> {
        let is_one = |word: &Word| {
            let word = word.text.to_lowercase();
            keywords.contains(&&*word) || word.strip_prefix("no").is_some_and(|rest| keywords.contains(&rest))
        };
        self.lines.iter().rev().find_map(|line| {
            let words = &line.words[line.words.iter().rposition(is_one)?..];
            Some(Keyword { name: words[0].text.to_lowercase(), words, at: &line.at })
        })
    }

    /// The argument of the last of these keywords, unless that is a form with `no`. The keyword then counts as carried
    /// over, so the caller must use the argument or report it.
    pub fn take(&self, keywords: &[&str]) -> Option<&str> {
        let keyword = self.last(keywords)?;
        if !keywords.contains(&&*keyword.name) {
            keyword.mark_carried(0);
            return None;
        }
        let argument = keyword.arguments().next()?;
        keyword.mark_carried(1);
        Some(argument)
    }
}

impl<'a> Keyword<'a> {
    /// All words after the keyword. Only the caller knows how many of them are its arguments.
    pub fn arguments(&self) -> impl Iterator<Item = &'a str> + use<'a> {
        self.words[1..].iter().map(|word| &*word.text)
    }

    pub fn is_carried(&self) -> bool {
        self.words[0].is_carried.get()
    }

    pub fn mark_carried(&self, arguments: usize) {
        self.words.iter().take(1 + arguments).for_each(|word| word.is_carried.set(true));
    }
}

impl Rule {
    /// For a rule of the form `[] $E$R${TABLE,$L}$U%[$L]@host`, gives the table and the host. Clients whose address the
    /// table matches belong to that host's channel.
    fn source_table(&self) -> Option<(&str, String)> {
        let (table, rest) = self.template.split_once("${")?.1.split_once(",$L}")?;
        let host = rest.strip_prefix("$U%[$L]@")?;
        (self.pattern == "[]").then(|| (table, host.to_lowercase()))
    }

    /// The host that the rule routes to, if the rule applies to all mail and leaves the address unchanged.
    pub fn plain_route(&self) -> Option<String> {
        // `$E` and `$F` limit a rule to envelope recipients. We choose channels only for those, so both can be ignored.
        let template = self.template.replace("$E", "").replace("$F", "");
        // Under the rule for `.`, `$H` is the whole domain. `$,` only limits which domains match.
        let of_all: &[&str] = if self.pattern == "." { &["$U%$H@", "$U%$H$,$H@"] } else { &[] };
        let mut starts = ["$U%$D@", "$U%$H$D@", "$U@"].iter().chain(of_all);
        let host = match starts.find_map(|start| template.strip_prefix(start)) {
            Some(host) => host,
            None => {
                // The template may also spell out the rule's own domain.
                let (domain, host) = template.strip_prefix("$U%")?.split_once('@')?;
                if !domain.trim_start_matches("$H").eq_ignore_ascii_case(&self.pattern) {
                    return None;
                }
                host
            }
        };
        // Of `gateway@host`, the first is the next hop, and the second names the channel.
        let host = host.rsplit('@').next()?;
        Some(host.replace("$D", &self.pattern).to_lowercase()).filter(|host| !host.contains('$'))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    proptest! {
        #![proptest_config(seeded(128))]

        #[test]
        fn a_channel_has_its_own_filter_or_the_default(own in "[a-z ]{1,6}x", has_own: bool, is_off: bool) {
            let words = if has_own { format!("FILTER \"{own}\"") } else { String::new() };
            let text = format!("a.test $U@host\n\ndefaults filter usual\n\nl {words} {}\nHOST", if is_off { "nofilter" } else { "" });
            let lines: Vec<_> = text.lines().map(|text| Line { text: text.into(), at: Location::whole("f") }).collect();
            let file = ChannelFile::parse(&lines);
            prop_assert_eq!(file.rules[0].plain_route(), Some(file.channels[0].hosts[0].name.clone()));
            prop_assert_eq!(file.channels[0].take(&["filter"]), (!is_off).then_some(if has_own { &*own } else { "usual" }));
            prop_assert_eq!(file.keyword_lines[0].left_over().is_empty(), !has_own && !is_off);
        }
    }
}
