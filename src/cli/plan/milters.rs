//! The steps by which all mail meets sievegate once, after the milters that are there.

use super::change::{Change, Setting};
use super::cleanup::CALLS_ONLY_US;
use super::planner::{Planner, literal, with_item};
use super::steps::Step;
use super::steps::Urgency::{self, Advised, Needed};
use crate::config::{Entrance, SmtpPort, list_items};
use crate::smtp::envelope::PORT_MACRO;

const FOR_PORTS: &str = "smtpd_milters";
const FOR_PICKUP: &str = "non_smtpd_milters";

impl Planner<'_> {
    pub fn milters(&mut self) {
        self.main_lists();
        if let Some(pickup) = self.mta.postfix.pickup() {
            self.pickup(pickup);
        }
        for port in self.mta.site_ports() {
            if port.is_way_back() {
                self.way_back(port);
            } else {
                self.way_in(port);
                self.port_number(port);
            }
        }
    }

    /// sievegate's entry for a list of milters. It sets its own `default_action` if the site's would not defer mail
    /// while sievegate is down, and its own `protocol` if the site's is not 6.
    fn our_entry(&self) -> String {
        let postfix = self.mta.postfix;
        let differs = |setting, wanted: &[&str]| {
            let mut values = postfix.services.iter().map(|service| postfix.setting_of(service, setting));
            values.any(|value| !wanted.iter().any(|own| own.eq_ignore_ascii_case(value)))
        };
        let mut items = vec![self.mta.our_socket()];
        if differs("milter_default_action", &["tempfail", "shutdown"]) {
            // From 3.11 on the default is `shutdown`, after which a client that stays connected starts afresh.
            let action = if postfix.version() >= [3, 11] { "shutdown" } else { "tempfail" };
            items.push(format!("default_action={action}"));
        }
        if differs("milter_protocol", &["6"]) {
            items.push("protocol=6".into());
        }
        if items.len() == 1 { items.concat() } else { format!("{{{}}}", items.join(",")) }
    }

    /// Appends sievegate to a list whose expanded value is `expanded`. The list keeps its `$name` references, unless
    /// one leads to a list that also gains sievegate. If that reference is the last item, no change is needed.
    fn append_us(&mut self, setting: Setting, expanded: &str) -> Option<Change> {
        let written = self.written.get(&setting).unwrap_or_default();
        let grows = |text: &str| self.growing_lists.iter().any(|name| self.mta.postfix.refers_to(text, name));
        let items = list_items(&written);
        let start = match items.iter().position(|item| grows(item)) {
            None => written.clone(),
            Some(index) if index + 1 == items.len() && self.is_reference_to_a_list(items[index]) => {
                return None;
            }
            Some(_) => literal(expanded),
        };
        self.written.set(setting, Some(&with_item(&start, &self.our_entry())))
    }

    fn is_reference_to_a_list(&self, item: &str) -> bool {
        self.growing_lists.contains(&item.trim_matches(['$', '{', '}', '(', ')']))
    }

    fn main_lists(&mut self) {
        let (postfix, ports) = (self.mta.postfix, self.mta.site_ports());
        let inherits = |port: &SmtpPort<'_>| !port.overrides(FOR_PORTS) && !port.is_way_back();
        let local_cleanup = postfix.pickup().and_then(Entrance::cleanup);
        let is_used = |name: &&str| match *name {
            FOR_PORTS => ports.is_empty() || ports.iter().any(inherits),
            _ => local_cleanup.is_none_or(|cleanup| !cleanup.overrides.contains_key(FOR_PICKUP)),
        };
        let lacking = [FOR_PORTS, FOR_PICKUP].into_iter().filter(|name| self.mta.lacks_us(postfix.get(name)));
        self.growing_lists = lacking.filter(is_used).collect();
        for name in self.growing_lists.clone() {
            let change = self.append_us(Setting::main(name), postfix.get(name));
            let problem =
                format!("sievegate is not in it; add {} at the end of it in main.cf", self.mta.our_socket());
            self.mend(Needed, name, problem, change);
        }
    }

    fn pickup(&mut self, pickup: Entrance<'_>) {
        let list = pickup.cleanup_setting(FOR_PICKUP);
        if let Some(cleanup) = pickup.cleanup().filter(|cleanup| cleanup.overrides.contains_key(FOR_PICKUP))
            && self.mta.lacks_us(list)
        {
            let change = self.append_us(Setting::option(&cleanup.key(), FOR_PICKUP), list);
            let problem =
                format!("sievegate is not in the list of the service {} in master.cf", cleanup.name);
            self.mend(Needed, FOR_PICKUP, problem, change);
        }
        if !pickup.has_option("no_milters") {
            return;
        }
        let problem = "it has no_milters, so mail from the sendmail command is not filtered; \
                       remove that from its receive_override_options";
        if self.mta.has_pipe_filter() {
            // `no_milters` on pickup is the usual way to keep a pipe filter's mail from meeting the milters twice, so
            // we leave it.
            return self.steps.push(Step::new(Advised, "pickup", problem, Vec::new()));
        }
        let mut changes = Vec::from_iter(self.allow_milters(pickup));
        if !self.mta.others_among(list).is_empty() {
            changes.extend(self.with_own_cleanup(pickup, CALLS_ONLY_US, FOR_PICKUP, &self.our_entry()));
        }
        self.mend(Needed, "pickup", problem, changes);
    }

    fn allow_milters(&mut self, entrance: Entrance<'_>) -> Option<Change> {
        let mut options = list_items(entrance.setting("receive_override_options"));
        options.retain(|option| *option != "no_milters");
        self.set_option(entrance.service, "receive_override_options", &options.join(","))
    }

    fn way_back(&mut self, port: SmtpPort<'_>) {
        if self.would_call_us(port) {
            let others = self.mta.others_among(port.setting(FOR_PORTS)).join(",");
            let change = self.set_option(port.smtpd, FOR_PORTS, &literal(&others));
            let problem = "the filter hands mail back here, and sievegate would judge it again; \
                           give this port no_milters in its receive_override_options, or its own smtpd_milters";
            self.mend(Needed, format!("port {}", port.name), problem, change);
        }
    }

    fn way_in(&mut self, port: SmtpPort<'_>) {
        // A port that only this machine can reach may be unfiltered on purpose.
        let urgency = Urgency::needed_if(port.is_main() || !port.is_on_loopback());
        let (subject, list) = (format!("port {}", port.name), port.setting(FOR_PORTS));
        if port.has_option("no_milters") {
            // The other milters do not see this port's mail today, so it gets sievegate alone.
            let changes = [
                self.allow_milters(port.entrance()),
                self.set_option(port.smtpd, FOR_PORTS, &self.our_entry()),
            ];
            let problem = "it has no_milters, so its mail is not filtered; remove that from its receive_override_options";
            self.mend(urgency, subject, problem, changes.into_iter().flatten());
        } else if port.overrides(FOR_PORTS) && self.mta.lacks_us(list) {
            let change = self.append_us(Setting::option(&port.smtpd.key(), FOR_PORTS), list);
            let (ours, key) = (self.mta.our_socket(), port.key(FOR_PORTS));
            let problem =
                format!("it has its own list, and sievegate is not in it; add {ours} at the end of {key}");
            self.mend(urgency, subject, problem, change);
        }
    }

    /// Behind a proxy, Postfix tells a milter the proxy's port number. This step adds a macro that gives sievegate the
    /// number of Postfix's own port.
    fn port_number(&mut self, port: SmtpPort<'_>) {
        const SETTING: &str = "milter_macro_defaults";
        let Some(number) = port.number() else { return };
        let (item, config) = (format!("{PORT_MACRO}={number}"), self.mta.config);
        if port.may_be_proxied() && !list_items(port.setting(SETTING)).contains(&item.as_str()) {
            let lists = [&config.restrictions.except_ports, &config.restrictions.checks_except_ports];
            let has_own_policy =
                lists.iter().any(|list| list.contains(&number)) || config.reinjection.covers(number);
            let change =
                self.set_option(port.smtpd, SETTING, &with_item(&literal(port.setting(SETTING)), &item));
            let problem =
                "it may be behind a proxy, and sievegate then takes its mail for that of the proxy's port";
            self.mend(Urgency::needed_if(has_own_policy), format!("port {}", port.name), problem, change);
        }
    }
}
