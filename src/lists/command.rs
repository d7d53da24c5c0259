//! Reads the commands in a message, in Majordomo's spelling or PMDF's.
//!
//! The list manager never sees the sender's text. It gets lines that are written anew from what
//! was understood here, so nothing can mean one thing to the gate and another to it.

use super::condition::Group;
use super::request::{Person, Request};
use super::verbs::{self, Form, Verb};
use super::{List, Lists};
use crate::pattern::covers;
use crate::smtp::address::Address;
use crate::smtp::site::Site;
use crate::text::escape::{Escaped, clip};

pub const MAX_COMMANDS: usize = 25;
/// How much of a message's text is searched for commands.
pub const TEXT_LIMIT: usize = 64 << 10;
const LINE_LIMIT: usize = 900;
const QUALIFIERS: [&str; 4] = ["notify", "nonotify", "comments", "nocomments"];

#[derive(Clone)]
pub struct Command<'a> {
    pub request: Request<'a>,
    /// The address that the list manager sees the command come from: the author or the envelope sender, which the
    /// checks have both seen.
    pub from: Address,
    /// The first two fields of its MAILSERV_ACCESS probe.
    pub(super) keyword: String,
    pub(super) parameter: String,
    pub(super) qualifiers: Vec<&'static str>,
    /// The prefix `approve PASSWORD`, or empty. Only the list manager can check the password.
    approval: String,
    name: String,
    arguments: Vec<String>,
}

impl Command<'_> {
    fn written(&self) -> String {
        let name =
            self.qualifiers.iter().fold(self.name.clone(), |name, qualifier| format!("{name}/{qualifier}"));
        self.arguments.iter().fold(name, |line, word| format!("{line} {word}"))
    }

    /// The command as the list manager gets it.
    pub fn line(&self) -> String {
        format!("{}{}\n", self.approval, self.written())
    }

    /// The command without any password, so that it can be shown to people.
    pub fn shown(&self) -> String {
        if self.request.verb.name == "password" { self.name.clone() } else { self.written() }
    }

    pub(super) fn is_send_list(&self) -> bool {
        self.name == "send/list"
    }

    /// Whether the rules of every list apply to the command. They do for `which`, since it searches every list.
    pub fn concerns_every_list(&self) -> bool {
        self.request.verb.name == "which"
    }
}

/// The command that the end of an address stands for: `subscribe`, `subscribe-digest` or
/// `subscribe-ann=example.org`.
pub fn of_suffix(suffix: &str) -> Option<String> {
    let (name, rest) = suffix.split_once('-').unwrap_or((suffix, ""));
    matches!(name, "subscribe" | "unsubscribe" | "join" | "leave").then(|| match rest.rsplit_once('=') {
        // A quoted local part could otherwise add words, and name a list with laxer rules.
        _ if suffix.contains(char::is_whitespace) => String::new(),
        Some((user, domain)) => format!("{name} {user}@{domain}"),
        None => suffix.into(),
    })
}

/// The first word of a command, taken apart.
struct Head {
    verb: &'static Verb,
    /// The command's name with abbreviations spelled out, and with any `-mode` and `/list`.
    name: String,
    mode: String,
    keyword: String,
    qualifiers: Vec<&'static str>,
    form: Form,
}

impl Head {
    fn parse(word: &str) -> Option<Self> {
        let word = word.to_ascii_lowercase();
        let mut pieces = word.split('/');
        let first = pieces.next()?;
        let (base, mode) = first.split_once('-').unwrap_or((first, ""));
        let (mut qualifiers, mut has_list) = (Vec::new(), false);
        for piece in pieces {
            match QUALIFIERS.into_iter().find(|known| *known == piece) {
                Some(known) if !qualifiers.contains(&known) => qualifiers.push(known),
                None if piece == "list" => has_list = true,
                _ => return None,
            }
        }
        let is_short_for = |full: &&str| base.len() >= 3 && full.starts_with(base);
        let base = ["subscribe", "unsubscribe", "directory"].into_iter().find(is_short_for).unwrap_or(base);
        let (verb, keyword, form) = match (base, has_list) {
            ("send", true) | ("who", false) => (Verb::named("who")?, "SENDLIST", None),
            ("purge", true) => (&verbs::PURGE, "PURGELIST", None),
            ("directory", true) => (Verb::named("lists")?, "DIRECTLIST", None),
            (_, true) => return None,
            ("directory", _) => (Verb::named("index")?, "DIRECTORY", Some(Form::Free)),
            ("send", _) => (Verb::named("get")?, "SEND", Some(Form::Free)),
            ("get", _) => (Verb::named("get")?, "SEND", None),
            ("join", _) => (Verb::named("subscribe")?, "SUBSCRIBE", None),
            ("leave" | "signoff", _) => (Verb::named("unsubscribe")?, "UNSUBSCRIBE", None),
            ("accept" | "confirm" | "reject", _) => (&verbs::ANSWER, base, None),
            _ => (Verb::named(base).filter(|verb| verb.form != Form::Unmailed)?, base, None),
        };
        mode.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-').then(|| Self {
            verb,
            name: [base, if mode.is_empty() { "" } else { "-" }, mode, if has_list { "/list" } else { "" }]
                .concat(),
            mode: mode.into(),
            keyword: keyword.to_ascii_uppercase(),
            qualifiers,
            form: form.unwrap_or(verb.form),
        })
    }
}

/// The commands on one line, or the reason why the line cannot be passed on.
type Line<'a> = Result<Vec<Command<'a>>, String>;

pub struct Reader<'a> {
    pub lists: &'a Lists,
    pub site: &'a Site,
    /// The domain of the address that the commands came to.
    pub domain: &'a str,
    /// The envelope sender.
    pub requester: Person,
    /// Whom `subscribe` and similar commands affect, unless they name someone else.
    pub author: Person,
    /// The list that the receiving address belongs to. A command that names no list is about this one.
    pub home: Option<&'a List>,
}

/// What `default` commands have set.
#[derive(Default)]
struct Defaults {
    list: Option<String>,
    user: Option<Person>,
}

impl<'a> Reader<'a> {
    /// Each command, or why it is refused. Lines that are no commands are passed over.
    pub fn read(&self, subject: &str, text: &str) -> Vec<Result<Command<'a>, String>> {
        let (mut found, mut defaults) = (Vec::<Result<Command<'a>, String>>::new(), Defaults::default());
        let subject = match subject.split_at_checked(3) {
            Some((start, rest)) if start.eq_ignore_ascii_case("re:") => rest,
            _ => subject,
        };
        let is_end = |line: &&str| {
            ["end", "quit", "exit", "--"].iter().any(|end| line.trim().eq_ignore_ascii_case(end))
        };
        for (index, line) in
            [subject].into_iter().chain(text.lines().take_while(|line| !is_end(line))).enumerate()
        {
            match self.line(line, &mut defaults) {
                Ok(commands) => {
                    for command in commands {
                        if !found.iter().flatten().any(|old| old.line() == command.line()) {
                            found.push(Ok(command));
                        }
                    }
                }
                // A subject is usually not a command, so one that does not parse is no error.
                Err(_) if index == 0 => {}
                Err(why) => found.push(Err(why)),
            }
            if found.len() > MAX_COMMANDS {
                return vec![Err(format!("A message can give at most {MAX_COMMANDS} commands."))];
            }
        }
        found
    }

    fn line(&self, line: &str, defaults: &mut Defaults) -> Line<'a> {
        let words: Vec<_> = line.split_whitespace().collect();
        let is = |word: &str, keyword| word.eq_ignore_ascii_case(keyword);
        let (approval, words) = match &words[..] {
            [first, password, rest @ ..] if is(first, "approve") => (format!("approve {password} "), rest),
            words => (String::new(), words),
        };
        let refuse = |why: &str| format!("{}: {why}", Escaped(clip(&words.join(" "), 100)));
        let (first, arguments) = match words {
            [first, what, name] if is(first, "default") && is(what, "list") => {
                defaults.list = Some((*name).into());
                return Ok(Vec::new());
            }
            [first, what, rest @ ..] if is(first, "default") && is(what, "user") => {
                defaults.user = Some(self.person(rest).ok_or_else(|| refuse("that is not one address."))?);
                return Ok(Vec::new());
            }
            [first, arguments @ ..] => (first, arguments),
            [] => return Ok(Vec::new()),
        };
        let Some(head) = Head::parse(first) else { return Ok(Vec::new()) };
        // These would make the list manager read further lines, or addresses, into the command.
        let is_unsafe = line.len() > LINE_LIMIT
            || line.contains("<<")
            || line.contains("<@")
            || line.contains(|c: char| c == '\\' || (c.is_control() && c != '\t'))
            || ["regex", "pattern", "allmatching"].iter().any(|mode| head.mode.contains(mode));
        if is_unsafe {
            return Err(refuse("the gate cannot check this form of the command."));
        }
        let mut commands = self.commands(&head, arguments, defaults).map_err(refuse)?;
        commands.iter_mut().for_each(|command| command.approval.clone_from(&approval));
        Ok(commands)
    }

    fn person(&self, words: &[&str]) -> Option<Person> {
        let is_plain =
            |person: &Person| person.address.is_simple() && !person.address.local().contains(['*', '/']);
        Person::parse(words.join(" ").trim_start_matches("address="), self.site).filter(is_plain)
    }

    /// The lists that a word names, each with the word to pass on for it.
    fn lists_named(&self, word: &str) -> Vec<(&'a List, String)> {
        let pattern = word.to_lowercase().replace('%', "?");
        if pattern == "all" || pattern.contains(['*', '?']) {
            let is_covered = |list: &&List| pattern == "all" || covers(&pattern, list.name.as_bytes());
            let here = self.lists.each().iter().filter(|list| list.address.domain() == self.domain);
            return here
                .filter(is_covered)
                .take(MAX_COMMANDS + 1)
                .map(|list| (list, list.name.clone()))
                .collect();
        }
        let name = word.split(':').next().unwrap_or(word);
        self.lists.named(name, self.domain).map(|list| (list, word.to_owned())).into_iter().collect()
    }

    fn commands(
        &self,
        head: &Head,
        words: &[&str],
        defaults: &Defaults,
    ) -> Result<Vec<Command<'a>>, &'static str> {
        // PMDF puts the setting before the list, and Majordomo after it.
        let is_mail =
            |word: &str| word.eq_ignore_ascii_case("mail") || word.to_ascii_lowercase().starts_with("nomail");
        let is_set = head.form == Form::ListSettingAddress;
        let setting_is_first =
            is_set && words.first().is_some_and(|word| is_mail(word) && self.lists_named(word).is_empty());
        let (before, mut rest) = words.split_at(usize::from(setting_is_first));
        let mut lists = vec![(&self.lists.global, String::new())];
        if head.form != Form::Free && head.verb.names_a_list() {
            // At a list's own address, `subscribe ops@example.org` is about a subscriber.
            let names_list = |word: &&&str| self.home.is_none() || !word.contains('@') || rest.len() > 1;
            let named =
                rest.first().filter(names_list).map(|word| self.lists_named(word)).unwrap_or_default();
            lists = match (&defaults.list, self.home) {
                _ if !named.is_empty() => {
                    rest = &rest[1..];
                    named
                }
                (Some(name), _) => self.lists_named(name),
                (None, Some(home)) => vec![(home, String::new())],
                (None, None) if head.verb.name == "index" && rest.is_empty() => lists,
                (None, None) => Vec::new(),
            };
        }
        if lists.is_empty() {
            return Err("there is no such list.");
        }
        let (mut after, address) = match (head.form, rest) {
            (Form::ListSettingAddress, [setting, address @ ..]) if !setting_is_first => {
                (vec![(*setting).to_owned()], address)
            }
            (Form::Address | Form::ListAddress | Form::ListSettingAddress, _) => (Vec::new(), rest),
            _ if head.verb.name == "password" && rest.len() > 1 => (vec![rest[0].to_owned()], &rest[1..]),
            _ => (rest.iter().map(|&word| word.to_owned()).collect(), &[][..]),
        };
        let is_personal = head.form.names_a_victim();
        let victim = match address {
            [] if is_personal => defaults.user.clone(),
            [] => None,
            _ => Some(self.person(address).ok_or("that is not one address.")?),
        };
        let sets_mail = is_set
            && (setting_is_first || after.iter().flat_map(|settings| settings.split(',')).any(is_mail));
        let file = after.first().cloned().unwrap_or_default();
        if head.keyword == "SEND"
            && (after.len() > 1 || file.contains(['*', '%', '?', ',']) || file.contains(".."))
        {
            return Err("name one file, without wildcards.");
        }
        let label =
            if address.first().is_some_and(|word| word.starts_with("address=")) { "address=" } else { "" };
        after.extend(victim.as_ref().map(|victim| format!("{label}{}", victim.address.text())));
        let victim =
            victim.unwrap_or_else(|| if is_personal { &self.author } else { &self.requester }.clone());
        let from = if victim.key == self.author.key { &self.author } else { &self.requester };

        let command = |(list, word): (&'a List, String)| {
            let sublist = word
                .split_once(':')
                .map(|(_, name)| name)
                .filter(|name| !name.eq_ignore_ascii_case(Group::MAIN));
            let mut request = Request::new(head.verb, list, self.requester.clone(), victim.clone(), "");
            request.variables.set("mode", &head.mode);
            request.variables.set("sublist", sublist.unwrap_or_default());
            request.variables.set_flag("posing", defaults.user.is_some());
            request
                .variables
                .set_flag("matches_list", head.verb.name == "subscribe" && victim.key == list.key());
            let parameter = match &*head.keyword {
                "HELP" | "INDEX" | "LISTS" if list.is_global() => format!("{}.TXT", head.keyword),
                "SEND" | "DIRECTORY" | "DIRECTLIST" => file.clone(),
                _ => list.name.clone(),
            };
            let arguments =
                before.iter().map(|&word| word.to_owned()).chain([word.clone()]).chain(after.clone());
            let mut command = Command {
                request,
                from: from.address.clone(),
                keyword: if sets_mail { "SETMAIL".into() } else { head.keyword.clone() },
                parameter,
                qualifiers: head.qualifiers.clone(),
                approval: String::new(),
                name: head.name.clone(),
                arguments: arguments.filter(|word| !word.is_empty()).collect(),
            };
            command.request.summary = Escaped(clip(&command.shown(), 200)).to_string();
            if head.verb.name == "password" {
                command.request.variables.set("password_length", file.chars().count());
            }
            command
        };
        Ok(lists.into_iter().map(command).collect())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::config::Config;
    use crate::testing::seeded;
    use crate::text::file::Loader;

    /// Each command as it would be passed on, with its victim.
    fn read(text: &str) -> Vec<Result<(String, String), String>> {
        thread_local!(static FIXTURE: (Lists, Site) = {
            let (file, mut loader) = (tempfile::NamedTempFile::new().unwrap(), Loader::default());
            std::fs::write(&file, "list.'dev@example.org' = {}\nlist.'ops@example.org' = {}").unwrap();
            let config = Config::load(file.path(), &mut loader).unwrap();
            (Lists::load(&config, &config.to_site(), &mut loader), config.to_site())
        });
        FIXTURE.with(|(lists, site)| {
            let ann = Person::new("ann@example.net".parse().unwrap(), site);
            let reader = Reader {
                lists,
                site,
                domain: "example.org",
                requester: ann.clone(),
                author: ann,
                home: None,
            };
            let describe = |command: Command<'_>| (command.line(), command.request.victim.key.to_string());
            reader.read("", text).into_iter().map(|command| command.map(describe)).collect()
        })
    }

    #[test]
    fn commands_are_written_anew() {
        for (text, lines) in [
            ("Hello,\n SUB  dev  Bob <bob@example.net>\nend\nwho dev", "subscribe dev bob@example.net\n"),
            ("unsubscribe *", "unsubscribe dev\nunsubscribe ops\n"),
            ("default list ops\ndefault user cy@example.net\nset nomail", "set nomail ops cy@example.net\n"),
            (
                "approve secret who-enhanced dev\nSEND/LIST ops",
                "approve secret who-enhanced dev\nsend/list ops\n",
            ),
        ] {
            assert_eq!(read(text).into_iter().map(|command| command.unwrap().0).collect::<String>(), lines);
        }
        for text in [
            "subscribe nowhere",
            "subscribe dev a@example.net, b@example.net",
            "subscribe dev <<END",
            "who dev \\",
            "unsubscribe-regex dev a@example.net",
            "send *.txt",
            &(0..99).map(|number| format!("help {number}\n")).collect::<String>(),
        ] {
            assert!(matches!(&read(text)[..], [Err(_)]), "{text}");
        }
    }

    proptest! {
        #![proptest_config(seeded(512))]

        #[test]
        fn what_is_passed_on_reads_back_as_itself(
            text in r"(sub|who|set|send/list|password|approve x get)(-a|/notify)?( dev| \*| mail| b@example.net|[ <>é,:(]){0,4}",
        ) {
            for command in read(&text).into_iter().flatten() {
                prop_assert_eq!(read(&command.0), [Ok(command)]);
            }
        }
    }
}
