//! The restriction lists, applied at RCPT as Postfix applies them with `smtpd_delay_reject`.

use std::net::IpAddr;

use super::action::Action;
use super::list::{Step, Subject, words};
use super::load::{List, Restrictions};
use super::originals::Use;
use super::outcome::{Outcome, TOO_MANY_STEPS, reply};
use super::table::{Found, Table, Unknown};
use crate::config::values::in_networks;
use crate::message::Field;
use crate::message::header::is_field_name;
use crate::smtp::address::Address;
use crate::smtp::reply::Reply;
use crate::smtp::site::Site;
use crate::text::diagnostic::Location;

/// The limit on nesting, which stops classes and tables that name each other from looping.
const MAX_DEPTH: usize = 10;
const NO_NAME: &str = "unknown";

/// A client, as the MTA knows it.
#[derive(Clone, Copy)]
pub struct Arrival<'a> {
    pub ip: IpAddr,
    /// The client's host name, but only if that name resolves back to its address.
    pub name: Option<&'a str>,
    pub mta_port: Option<u16>,
    pub helo: &'a str,
    pub has_login: bool,
    pub sender: &'a Address,
}

#[derive(PartialEq)]
enum Flow {
    Next,
    EndOfList,
    EndOfAll,
}

struct Run<'a> {
    restrictions: &'a Restrictions,
    site: &'a Site,
    arrival: Arrival<'a>,
    recipient: &'a Address,
    outcome: Outcome,
    /// The reply of the first DEFER_IF_PERMIT, which is given if no list refuses or discards.
    if_permitted: Option<(Reply, Location)>,
    /// Whether Postfix has already applied its own lists to this recipient. In a rehearsal it has not.
    is_after_postfix: bool,
    /// Whether Postfix still has the current list or table itself, so that any refusal by it is left to Postfix.
    is_left_to_postfix: bool,
    /// The name of the list or the class that is being evaluated.
    list: String,
}

impl Restrictions {
    fn lists_for(&self, arrival: Arrival<'_>) -> &[List] {
        let is_excepted = arrival.mta_port.is_some_and(|port| self.settings.except_ports.contains(&port));
        if is_excepted { &[] } else { &self.lists }
    }

    pub fn recipient(
        &self,
        site: &Site,
        arrival: Arrival<'_>,
        recipient: &Address,
        is_after_postfix: bool,
    ) -> Outcome {
        let mut run = Run {
            restrictions: self,
            site,
            arrival,
            recipient,
            outcome: Outcome::default(),
            if_permitted: None,
            is_after_postfix,
            is_left_to_postfix: false,
            list: String::new(),
        };
        for list in self.lists_for(arrival) {
            run.is_left_to_postfix = is_after_postfix && self.originals.has_refusal_in(list.name);
            list.name.clone_into(&mut run.list);
            if run.steps(&list.steps, list.subject, &list.at, 0) == Flow::EndOfAll {
                return run.outcome;
            }
        }
        Outcome { refusal: run.if_permitted, ..run.outcome }
    }

    /// Finds the first line for this host in the lists' client tables, and returns its location if it permits the host.
    pub fn allowing(&self, arrival: Arrival<'_>) -> Option<Location> {
        let mut tables = self.lists_for(arrival).iter().flat_map(|list| {
            list.steps.iter().filter_map(|step| match step {
                Step::Look(subject, name) if subject.unwrap_or(list.subject) == Subject::Client => {
                    self.tables.get(name)
                }
                _ => None,
            })
        });
        let found = tables.find_map(|table| self.find_client(table, arrival))?;
        let action = found.action.ok()?;
        (Action::parse(&action) == Action::Permit || action.eq_ignore_ascii_case("permit"))
            .then_some(found.at)
    }

    pub fn spares_greylisting(&self, arrival: Arrival<'_>, recipient: &Address) -> bool {
        self.spared_clients.has(arrival.name.unwrap_or(NO_NAME), Some(arrival.ip))
            || self.spared_recipients.has(&recipient.plain(), None)
    }

    fn parents<'a>(&self, domain: &'a str) -> impl Iterator<Item = &'a str> + use<'a> {
        let skipped = usize::from(self.settings.parent_domain_matches_subdomains);
        domain.match_indices('.').filter(|(at, _)| *at > 0).map(move |(at, _)| &domain[at + skipped..])
    }

    fn find_client(&self, table: &Table, arrival: Arrival<'_>) -> Option<Found> {
        let (name, ip) = (arrival.name.unwrap_or(NO_NAME), arrival.ip.to_string());
        let networks = ip.rmatch_indices(['.', ':']).map(|(at, _)| &ip[..at]);
        table.find(name, self.parents(name)).or_else(|| table.find(&ip, networks))
    }
}

impl Run<'_> {
    fn find_address(&self, table: &Table, address: &Address) -> Option<Found> {
        if address.is_null() {
            return table
                .find(self.restrictions.settings.null_access_lookup_key.as_deref().unwrap_or("<>"), []);
        }
        // `ann%example.org@localhost` is looked up as the address that it leads to.
        let address = self.site.mailbox(address).address;
        let local = address.local();
        let (user, _) = self.site.split_subaddress(local);
        let domain = if address.domain().is_empty() { &self.site.primary } else { address.domain() };
        // Postfix has put an address in lower case before any pattern sees it.
        let [whole, plain, any_local, any_user] = [(local, domain), (user, domain), (local, ""), (user, "")]
            .map(|(local, domain)| format!("{local}@{domain}").to_lowercase());
        let parts = [&plain, domain]
            .into_iter()
            .chain(self.restrictions.parents(domain))
            .chain([&*any_local, &any_user]);
        table.find(&whole, parts)
    }

    fn find(&self, table: &Table, subject: Subject) -> Option<Found> {
        let helo = self.arrival.helo;
        match subject {
            Subject::Client => self.restrictions.find_client(table, self.arrival),
            Subject::Helo if helo.is_empty() => None,
            Subject::Helo => table.find(helo, self.restrictions.parents(helo)),
            Subject::Sender => self.find_address(table, self.arrival.sender),
            Subject::Recipient => self.find_address(table, self.recipient),
        }
    }

    fn reply(&self, subject: Subject, code: u16, status: &str, text: &str, usual_text: &str) -> Reply {
        let Arrival { ip, name, helo, sender, .. } = self.arrival;
        let start = match subject {
            Subject::Client => format!("<{}[{ip}]>: Client host", name.unwrap_or(NO_NAME)),
            Subject::Helo => format!("<{helo}>: Helo command"),
            Subject::Sender => format!("<{}>: Sender address", sender.plain()),
            Subject::Recipient => format!("<{}>: Recipient address", self.recipient.plain()),
        };
        reply(code, status, &format!("{start} rejected: "), text, usual_text)
    }

    fn refuse(&mut self, reply: Reply, at: &Location) -> Flow {
        if self.is_left_to_postfix {
            // Postfix has passed this recipient, so something that we do not know of must have permitted it.
            return Flow::EndOfList;
        }
        self.outcome.refusal = Some((reply, at.clone()));
        Flow::EndOfAll
    }

    fn steps(&mut self, steps: &[Step], subject: Subject, at: &Location, depth: usize) -> Flow {
        let all = self.restrictions;
        let permit_if = |holds| if holds { Flow::EndOfList } else { Flow::Next };
        for step in steps {
            let flow = match step {
                _ if depth > MAX_DEPTH => self.refuse(Reply::local_problem(), at),
                Step::Permit | Step::MayPermit => Flow::EndOfList,
                Step::OnlyRefuses => Flow::Next,
                Step::Reject => self
                    .refuse(self.reply(subject, all.settings.reject_code, "5.7.1", "", "Access denied"), at),
                Step::Defer => self
                    .refuse(self.reply(subject, all.settings.defer_code, "4.3.2", "", "Try again later"), at),
                Step::PermitMyNetworks => permit_if(in_networks(&all.settings.mynetworks, self.arrival.ip)),
                Step::PermitLogin => permit_if(self.arrival.has_login),
                Step::Class(name) => {
                    let outer = std::mem::replace(&mut self.list, name.clone());
                    let flow = self.steps(&all.classes[name], subject, at, depth + 1);
                    self.list = outer;
                    flow
                }
                Step::Look(own, name) => {
                    let subject = own.unwrap_or(subject);
                    let found = all.tables.get(name).and_then(|table| self.find(table, subject));
                    // A table in a class counts as applied by Postfix only if Postfix also still has the rule that
                    // names the class.
                    let is_reached = if depth == 0 { self.is_after_postfix } else { self.is_left_to_postfix };
                    let is_postfixs =
                        is_reached && all.originals.has_table(Use::Envelope(self.list.clone(), *own), name);
                    let of_list = std::mem::replace(&mut self.is_left_to_postfix, is_postfixs);
                    let flow = found.map_or(Flow::Next, |found| self.act(found, subject, depth));
                    self.is_left_to_postfix = of_list;
                    flow
                }
            };
            if flow != Flow::Next {
                return flow;
            }
        }
        Flow::Next
    }

    fn act(&mut self, Found { action, at }: Found, subject: Subject, depth: usize) -> Flow {
        if action == Err(Unknown::Unfinished) && !self.is_left_to_postfix {
            self.outcome.could_not_finish(at, TOO_MANY_STEPS);
            return Flow::EndOfAll;
        }
        let Ok(action) = action else { return Flow::EndOfList };
        let all = self.restrictions;
        self.outcome.steps.push((at.clone(), action.clone()));
        let denial = |code, text| self.reply(subject, code, "5.7.1", text, "Access denied");
        match Action::parse(&action) {
            // An OK is ignored for a recipient with a route in it, such as `user%elsewhere@here`, because the mail
            // would be relayed onward.
            Action::Permit if subject == Subject::Recipient && !self.recipient.is_simple() => {}
            Action::Permit | Action::Pass => return Flow::EndOfList,
            Action::Dunno | Action::LeftToPostfix(_) => {}
            Action::DeferIfPermit(_)
            | Action::Discard
            | Action::Hold
            | Action::Prepend(_)
            | Action::Log(_)
                if self.is_left_to_postfix => {}
            Action::Reject(text) => return self.refuse(denial(all.settings.reject_code, text), &at),
            Action::Defer(text) => return self.refuse(denial(all.settings.defer_code, text), &at),
            Action::Coded(text) => {
                return self.refuse(denial(text[..3].parse().unwrap_or(451), text[3..].trim()), &at);
            }
            Action::DeferIfPermit(text) => {
                let reply =
                    self.reply(subject, all.settings.defer_code, "4.7.1", text, "Service unavailable");
                self.if_permitted.get_or_insert((reply, at));
            }
            Action::Discard => {
                self.outcome.discard = Some(at);
                return Flow::EndOfAll;
            }
            Action::Hold => _ = self.outcome.hold.get_or_insert(at),
            Action::Prepend(text) => {
                let field = text.split_once(':').filter(|(name, _)| is_field_name(name.as_bytes()));
                self.outcome.headers.extend(field.map(|(name, value)| Field::text(name, value.trim())));
            }
            Action::Log(text) => self.outcome.log.push(text.into()),
            Action::Restrictions(list) => {
                let steps: Vec<_> = words(list).iter().map(|text| all.step_in_table(text)).collect();
                return self.steps(&steps, subject, &at, depth + 1);
            }
        }
        Flow::Next
    }
}
