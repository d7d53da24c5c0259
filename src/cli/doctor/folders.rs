//! Whether Dovecot obeys the X-Sievegate-Deliver field, and whether only sievegate can write it.

use nix::unistd::Uid;

use super::findings::Findings;
use super::milters::in_force;
use crate::cli::host::dovecot::{Dovecot, agents, delivers_to_dovecot};
use crate::cli::host::mta::Mta;
use crate::cli::plan::{has_keyed_script, installed_script};
use crate::config::{Config, Folders, Mode, has_action, list_items, table_text};

const SUBJECT: &str = "sieve.folders";
const KEY_CURE: &str = "run `sievegate connect`, which installs a script with a key";

/// Checks the filing of mail into folders. `dovecot` is the result of reading Dovecot's settings. Faults that `connect`
/// would mend are not repeated here, because the caller has reported them.
pub fn examine(
    config: &Config,
    mta: Option<Mta<'_>>,
    dovecot: &Result<Option<Dovecot>, String>,
    findings: &mut Findings,
) {
    let here = dovecot.as_ref().ok().and_then(Option::as_ref);
    // The script of 0.2.0 has no key, and is safe only while sievegate removes every field that mail arrives with.
    let obeys_anyone =
        here.is_some_and(|dovecot| installed_script(dovecot).is_some() && !has_keyed_script(dovecot));
    if config.sieve.folders != Folders::Header {
        if obeys_anyone {
            let text = "Dovecot obeys X-Sievegate-Deliver and nothing removes that field, so a sender can choose a \
                        folder; set folders = \"header\" under [sieve], or take sievegate.sieve out of Dovecot's settings";
            findings.fail(SUBJECT, text);
        } else if here.is_some() && mta.is_some_and(|mta| delivers_to_dovecot(mta.postfix)) {
            let text = "by subaddress, flags and most folder names are lost, and a sender can choose the folder; \
                        set folders = \"header\" under [sieve], and run `sievegate connect`";
            findings.advise(SUBJECT, text);
        }
        return;
    }
    if config.milter.mode == Mode::Observe {
        if obeys_anyone {
            let text = "in observe mode nothing removes X-Sievegate-Deliver, so a sender can choose a folder";
            findings.fail(SUBJECT, format!("{text}; {KEY_CURE}"));
        }
        return;
    }
    let is_elsewhere = mta.is_none_or(|mta| agents(mta.postfix).contains("lmtp:"));
    match dovecot {
        Ok(Some(dovecot)) => examine_dovecot(dovecot, findings),
        Ok(None) if is_elsewhere => {
            findings.advise(SUBJECT, "there is no doveconf here; where Dovecot runs, install the files in dovecot/ by hand")
        }
        Ok(None) => findings.fail(
            SUBJECT,
            "there is no Dovecot here, so filed mail lands in the inbox; remove `folders` under [sieve], and set `fileinto`",
        ),
        Err(why) if Uid::effective().is_root() => findings.fail(SUBJECT, format!("cannot use Dovecot's settings: {why}")),
        Err(why) => findings.unknown(SUBJECT, format!("cannot read Dovecot's settings ({why}); run this as root")),
    }
    let is_keyed_elsewhere = here.is_none() && config.path(&config.sieve.folder_key).exists();
    if obeys_anyone || (here.is_none() && !is_keyed_elsewhere) {
        let mut routes = mta.map(routes_round_us).unwrap_or_default();
        for port in here.map(Dovecot::open_lmtp_ports).unwrap_or_default() {
            routes.push(format!(
                "Dovecot takes LMTP from other machines on port {port}; have it listen on 127.0.0.1"
            ));
        }
        for route in routes {
            let text = format!(
                "a sender can write X-Sievegate-Deliver and choose a folder, since {route}; or {KEY_CURE}"
            );
            findings.fail("route to Dovecot", text);
        }
    }
}

fn examine_dovecot(dovecot: &Dovecot, findings: &mut Findings) {
    findings.ok_if_nothing_else(
        "Dovecot",
        format!("its {} runs sievegate's script, with the folder key", dovecot.protocol),
    );
    if dovecot.protocol == "lmtp" && dovecot.get("lmtp_save_to_detail_mailbox") == "yes" {
        findings.advise(
            "Dovecot",
            "a sender who writes to ann+Sent@ chooses the folder; set lmtp_save_to_detail_mailbox = no",
        );
    }
    if !dovecot.get("lda_original_recipient_header").is_empty() {
        let text = "its script sees an alias in place of the mailbox, so mail that is filed behind an alias lands in \
                    the inbox; empty lda_original_recipient_header";
        findings.advise("Dovecot", text);
    }
}

/// Describes each route by which mail can pass through Postfix without meeting sievegate, and how to close it.
fn routes_round_us(mta: Mta<'_>) -> Vec<String> {
    let mut routes = Vec::new();
    for port in mta.site_ports().into_iter().filter(|port| !port.is_way_back()) {
        let maps = list_items(port.setting("smtpd_milter_maps"));
        if !mta.calls_us(port) {
            routes.push(format!("port {} does not call sievegate; add it to that port's milters", port.name));
        } else if maps.into_iter().filter_map(table_text).any(|text| has_action(&text, "DISABLE")) {
            routes.push(format!(
                "smtpd_milter_maps has DISABLE for port {}; name sievegate there instead",
                port.name
            ));
        }
    }
    if mta.postfix.pickup_skips_milters() {
        routes.push("pickup has no_milters; remove that from its receive_override_options".into());
    } else if mta.lacks_us(mta.postfix.local_setting("non_smtpd_milters")) {
        routes.push("the sendmail command does not call sievegate; add it to non_smtpd_milters".into());
    }
    let passes_mail =
        |action: &str| ["accept", "quarantine"].iter().any(|own| own.eq_ignore_ascii_case(action));
    if let Some(action) = in_force(mta, "default_action").into_iter().find(|action| passes_mail(action.value))
    {
        routes
            .push(format!("the default action is `{}` {}; set it to tempfail", action.value, action.origin));
    }
    routes
}
