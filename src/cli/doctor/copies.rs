//! Warns of Postfix settings that act on a whole message, and so work differently when sievegate splits the message
//! into copies.

use std::collections::BTreeSet;

use super::findings::Findings;
use crate::cli::host::mta::Mta;
use crate::config::{has_action, list_items, table_text};

const STAGES: [&str; 7] = ["client", "helo", "sender", "relay", "recipient", "data", "end_of_data"];
/// The actions of access(5) that Postfix carries out without telling a milter.
const UNSEEN_ACTIONS: [&str; 3] = ["HOLD", "REDIRECT", "FILTER"];
const WAY_ROUND: &str = "let it PREPEND a field, and act on that in header_checks";

pub fn examine(mta: Mta<'_>, findings: &mut Findings) {
    for table in access_tables(mta) {
        let Some(text) = table_text(table) else {
            let text = format!("if {table} answers HOLD or REDIRECT, a split copy escapes that; {WAY_ROUND}");
            findings.advise("access table", text);
            continue;
        };
        let actions: Vec<_> = UNSEEN_ACTIONS.into_iter().filter(|action| has_action(&text, action)).collect();
        if !actions.is_empty() {
            let actions = actions.join(" and ");
            findings.advise(
                "access table",
                format!("{table} has {actions}, which a split copy escapes; {WAY_ROUND}"),
            );
        }
    }
    let archive = mta.postfix.get("always_bcc");
    if !archive.is_empty() {
        let text = format!(
            "it is not an exact archive: it gets each version of a split message, and no discarded mail; \
             for one unedited copy of everything, put `capture :message \"{archive}\";` in the system script instead"
        );
        findings.advise("always_bcc", text);
    }
}

/// The tables and policy servers in the restrictions of the ports that call sievegate.
fn access_tables(mta: Mta<'_>) -> BTreeSet<&str> {
    let mut lists: Vec<&str> = mta
        .postfix
        .list("smtpd_restriction_classes")
        .into_iter()
        .map(|class| mta.postfix.get(class))
        .collect();
    for port in mta.site_ports().into_iter().filter(|&port| mta.calls_us(port)) {
        lists.extend(STAGES.map(|stage| port.setting(&format!("smtpd_{stage}_restrictions"))));
    }
    lists.into_iter().flat_map(list_items).filter(|item| item.contains(':')).collect()
}
