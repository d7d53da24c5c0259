//! What `check` says about lists: names that mean nothing, and rules that cannot take effect.

use std::collections::HashSet;

use super::action::{Effect, Party, Terminal};
use super::condition::{Condition, Group};
use super::rules::Rule;
use super::variables::{FOR_ALL, FOR_ONE_COMMAND, FOR_POSTS, UNKNOWABLE};
use super::verbs::Verb;
use super::{List, Lists, defaults};
use crate::config::{Audience, Config, JoinPolicy};
use crate::smtp::site::Site;
use crate::text::diagnostic::{Report, nearest};

impl Lists {
    pub(super) fn lint(&self, config: &Config, site: &Site, report: &mut Report) {
        for list in self.with_global() {
            self.lint_settings(list, config, site, report);
            let mut linter = Linter::new(self, list, report);
            let mut settled = HashSet::new();
            for rule in &list.rules {
                linter.rule(rule);
                if !config.protection.dmarc && variables_read(rule).any(|name| name.starts_with("dmarc")) {
                    linter.warn(
                        rule,
                        "DMARC is not checked, so this variable is never set".into(),
                        "set dmarc = true under [protection]",
                    );
                }
                if rule.verbs.iter().all(|verb| settled.contains(verb.name)) {
                    linter.warn(
                        rule,
                        "an earlier rule always decides first".into(),
                        "move this one above it",
                    );
                }
                if rule.actions.terminal.is_some() && rule.condition.is_always() {
                    settled.extend(rule.verbs.iter().map(|verb| verb.name));
                }
            }
        }
    }

    fn lint_settings(&self, list: &List, config: &Config, site: &Site, report: &mut Report) {
        let settings = &list.settings;
        for name in &settings.restrict_post {
            if self.members(list, &self.restriction(list, name)).is_none() {
                let cure = "name MAIN, a sublist, a list or LIST:SUBLIST, and give it a member file";
                report.push(
                    list.place(config, "restrict_post").error(format!("`{name}` has no members"), cure),
                );
            }
        }
        for verb in Verb::names() {
            let (policy, audience) =
                (defaults::join_policy(settings, verb), defaults::audience(settings, verb));
            let mut warn = |key, cause, cure| {
                report.push(list.place(config, &format!("{verb}_{key}")).warning(cause, cure))
            };
            if matches!(policy, Some(JoinPolicy::AutoPassword | JoinPolicy::OpenPassword)) {
                warn(
                    "policy",
                    "only a list manager knows passwords, so this asks for confirmation",
                    "write +confirm",
                );
            }
            if matches!(audience, Some(Audience::OpenPassword | Audience::ListPassword)) {
                warn(
                    "access",
                    "only a list manager knows passwords, so this refuses everyone",
                    "remove +password",
                );
            }
            if audience == Some(Audience::List) && !list.sublists.contains_key(Group::MAIN) {
                warn("access", "the list has no member file, so this refuses everyone", "set `members`");
            }
        }
        if let Some(looping) = list.moderators("moderators").iter().find(|address| self.guards(site, address))
        {
            report.push(list.place(config, "moderators").error(
                format!(
                    "the moderator {looping} is a list's address, so its readers would all get the tokens"
                ),
                "name people",
            ));
        }
        if settings.token_lifetime.0.is_zero() {
            report.push(
                list.place(config, "token_lifetime").error("nobody could answer in time", "give it a length"),
            );
        }
        if !list.is_global() && self.command_addresses.contains_key(&list.key()) {
            let cause = format!("{} is both a list and a command address", list.address);
            report.push(
                list.place(config, "command_addresses").error(cause, "take commands at another address"),
            );
        }
    }
}

struct Linter<'a> {
    lists: &'a Lists,
    list: &'a List,
    /// The variables that the list's own rules and patterns set, and those that its rules read.
    own: HashSet<&'a str>,
    read: HashSet<&'a str>,
    report: &'a mut Report,
}

fn built_in() -> impl Iterator<Item = &'static str> {
    [FOR_ALL, FOR_POSTS, UNKNOWABLE]
        .into_iter()
        .flatten()
        .copied()
        .chain(FOR_ONE_COMMAND.iter().map(|(name, _)| *name))
}

fn variables_read(rule: &Rule) -> impl Iterator<Item = &str> {
    rule.condition.leaves().into_iter().filter_map(|leaf| match leaf {
        Condition::Variable(name, _) => Some(name.as_str()),
        _ => None,
    })
}

impl<'a> Linter<'a> {
    fn new(lists: &'a Lists, list: &'a List, report: &'a mut Report) -> Self {
        let mut own: HashSet<_> = list.content_patterns.iter().map(|pattern| &*pattern.variable).collect();
        for effect in list.rules.iter().flat_map(|rule| &rule.actions.effects) {
            if let Effect::Set(name, _) = effect {
                own.insert(name);
            }
        }
        Self { lists, list, own, read: list.rules.iter().flat_map(variables_read).collect(), report }
    }

    fn warn(&mut self, rule: &Rule, cause: String, cure: &str) {
        self.report.push(rule.place.clone().warning(cause, cure));
    }

    fn rule(&mut self, rule: &Rule) {
        rule.verbs.iter().for_each(|verb| self.verb(rule, verb));
        for leaf in rule.condition.leaves() {
            match leaf {
                Condition::Member(group) => self.group(rule, group),
                Condition::Variable(name, _) => self.variable(rule, name),
                _ => {}
            }
        }
        for effect in &rule.actions.effects {
            let (Effect::Set(name, _) | Effect::Unset(name)) = effect else { continue };
            let is_ours = built_in().any(|known| known == name)
                && (name == "post_block" || !UNKNOWABLE.contains(&&**name));
            if !is_ours && !self.read.contains(&**name) {
                self.warn(
                    rule,
                    format!("nothing here reads the variable `{name}`"),
                    "correct its name, or remove it",
                );
            }
        }
        if let Some(Terminal::Allow(level @ 2..)) = rule.actions.terminal {
            let cause =
                format!("only a list manager could show more for `allow={level}`; here it is plain `allow`");
            self.warn(rule, cause, "keep the number in the list manager's own rules");
        }
        for notice in rule.notices() {
            if notice.names_bounce {
                self.warn(rule, "notices have no return path, so `bounce` does nothing".into(), "remove it");
            }
            let asked = match &notice.party {
                Party::Moderators(name) => {
                    if name != "moderators" {
                        self.group(rule, &Group::parse(name));
                    }
                    self.list.moderators(name).len()
                }
                _ => 1,
            };
            if notice.approvals > asked {
                let cause = format!("this needs {} approvals, and {asked} can give one", notice.approvals);
                self.warn(rule, cause, "ask for fewer, or add moderators");
            }
        }
    }

    fn verb(&mut self, rule: &Rule, verb: &Verb) {
        let (name, is_global) = (verb.name, self.list.is_global());
        let is_for_lists = matches!(name, "post" | "which");
        if matches!(name, "advertise" | "owner" | "request_response") {
            self.warn(
                rule,
                format!("`{name}` happens inside the list manager, never at the gate"),
                "remove it",
            );
        } else if is_global && name == "post" {
            self.warn(rule, format!("GLOBAL rules do not apply to `{name}`"), "move it to each list's rules");
        } else if !is_global && !is_for_lists && !verb.names_a_list() {
            self.warn(
                rule,
                format!("only GLOBAL rules apply to `{name}`"),
                "move it to the rules of [list_commands]",
            );
        } else if name == "access"
            && matches!(rule.actions.terminal, Some(Terminal::Ask(_) | Terminal::Forward(_)))
        {
            self.warn(
                rule,
                "`access` can only be allowed or denied".into(),
                "name the commands that are to wait",
            );
        }
    }

    fn group(&mut self, rule: &Rule, group: &Group) {
        if self.lists.members(self.list, group).is_none() {
            let list = group.list.as_ref().unwrap_or(&self.list.name);
            let cure = match &*group.sublist {
                Group::MAIN => format!("set `members` for the list {list}"),
                name => format!("set `sublists.{name}` for the list {list}"),
            };
            self.warn(
                rule,
                format!("{list}:{} has no member file, so nobody is in it", group.sublist),
                &cure,
            );
        }
    }

    fn variable(&mut self, rule: &Rule, name: &str) {
        let only_for = FOR_ONE_COMMAND.iter().find(|(own, _)| *own == name).map(|(_, verb)| *verb);
        let only_for = only_for.or(FOR_POSTS.contains(&name).then_some("post"));
        match only_for {
            _ if self.own.contains(name) || FOR_ALL.contains(&name) => {}
            Some(verb) if rule.is_for(verb) => {}
            Some(verb) => {
                self.warn(rule, format!("only `{verb}` has `${name}`, so here it is 0"), "remove the test")
            }
            None if UNKNOWABLE.contains(&name) => self.warn(
                rule,
                format!("only a list manager could know `${name}`, so here it is 0"),
                "keep this test in the list manager's own rules",
            ),
            None => {
                let cure = nearest(name, built_in())
                    .map_or("set it in a rule first".into(), |best| format!("did you mean `${best}`?"));
                self.report.push(rule.place.clone().error(format!("there is no variable `${name}`"), cure));
            }
        }
    }
}
