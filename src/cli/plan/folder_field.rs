//! The steps by which Postfix drops a stranger's folder field, also from mail that no milter sees.
//!
//! The folder key alone is not enough under Postfix, since a bounce or a delivery report shows the sender the header of
//! their message, key and all. `message_drop_headers` applies before any milter, and no table can turn it off. So
//! main.cf names our field there, and the services that handle mail after us get a cleanup service that keeps it.

use super::change::Setting;
use super::cleanup::KEEPS_FOLDER_FIELD;
use super::planner::{Planner, literal, with_item};
use super::steps::Urgency::{Advised, Needed};
use crate::config::{Entrance, list_items};
use crate::message::header::DELIVER_FIELD;

pub const DROP_SETTING: &str = "message_drop_headers";

pub fn names_our_field(list: &str) -> bool {
    list_items(list).iter().any(|name| name.eq_ignore_ascii_case(DELIVER_FIELD))
}

pub fn without_our_field(list: &str) -> String {
    let mut names = list_items(list);
    names.retain(|name| !name.eq_ignore_ascii_case(DELIVER_FIELD));
    literal(&names.join(","))
}

impl Planner<'_> {
    pub fn drop_folder_field(&mut self) {
        let (postfix, setting) = (self.mta.postfix, Setting::main(DROP_SETTING));
        self.drops_folder_field = true;
        if !names_our_field(postfix.get(DROP_SETTING)) {
            let list = self.written.get(&setting).unwrap_or_else(|| literal(postfix.get(DROP_SETTING)));
            let change = self.written.set(setting, Some(&with_item(&list, DELIVER_FIELD)));
            let problem = format!(
                "it lacks {DELIVER_FIELD}, so a stranger who has the folder key from a bounce could choose a folder \
                 for mail that skips the milters"
            );
            self.mend(Advised, DROP_SETTING, problem, change);
        }
    }

    /// Whether a service with this cleanup service would lose our field.
    pub fn would_drop_folder_field(&self, entrance: Entrance<'_>) -> bool {
        let has_own_list =
            entrance.cleanup().is_some_and(|cleanup| cleanup.overrides.contains_key(DROP_SETTING));
        names_our_field(entrance.cleanup_setting(DROP_SETTING)) || (self.drops_folder_field && !has_own_list)
    }

    /// Lets the services that queue a message again after sievegate has seen it keep the folder field. They are the
    /// ports where a content filter hands mail back, `pickup` behind a pipe filter, and `local`, which forwards an
    /// alias's mail.
    pub fn keep_folder_field(&mut self) {
        let postfix = self.mta.postfix;
        let ways_back = self.mta.site_ports().into_iter().filter(|port| port.is_way_back());
        let locals = postfix.services.iter().filter(|service| service.command == "local");
        let mut inner: Vec<_> = ways_back.map(|port| port.entrance()).collect();
        inner.extend(locals.map(|service| postfix.entrance(service)));
        if self.mta.has_pipe_filter() {
            inner.extend(postfix.pickup());
        }
        let is_dropped_now = names_our_field(postfix.get(DROP_SETTING));
        for entrance in inner {
            if self.would_drop_folder_field(entrance) {
                let kept = without_our_field(entrance.cleanup_setting(DROP_SETTING));
                let changes = self.with_own_cleanup(entrance, KEEPS_FOLDER_FIELD, DROP_SETTING, &kept);
                let problem =
                    format!("it queues mail that sievegate has seen, so it must keep {DELIVER_FIELD}");
                let urgency = if is_dropped_now { Needed } else { Advised };
                self.mend(urgency, format!("service {}", entrance.service.name), problem, changes);
            }
        }
    }
}
