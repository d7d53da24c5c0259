//! The rules of docs/sieve.md ("Levels" and "Outcomes"), docs/tables.md and docs/console.md, as tables.
//!
//! A row has the circumstances, with the tables' flags as the manual writes them; what each level's script does; and
//! the ruling.

use super::*;
use crate::message::Version;
use crate::sieve::Redirect;
use crate::smtp::address::Address;
use crate::smtp::reply::Reply;

fn action(word: &str) -> Action {
    match word {
        "keep" => Action::Keep(Default::default()),
        "discard" => Action::Discard,
        "jettison" => Action::Jettison,
        "reject" => Action::Reject("No".into()),
        "refuse" => Action::Refuse("No".into()),
        "hold" => Action::Hold,
        "redirect" | "redirect-copy" => Action::Redirect(Redirect {
            target: Address::new("ann", "example.net"),
            copy: word == "redirect-copy",
            version: Version::default(),
            notify: None,
            ret: None,
            resent: None,
            reset_sender: None,
        }),
        _ => panic!("{word} is no action"),
    }
}

/// Reads a level's name and what its script does, such as `user: redirect discard`.
fn claim(text: &str) -> Claim {
    let (name, script) = text.split_once(": ").unwrap();
    let level = Level::named(name).unwrap();
    let stance = match script {
        "ends" | "captures" => Stance::Silent,
        "fails" | "reaches a limit" => Stance::Failed,
        "cannot tell" => Stance::CouldNotTell,
        "may decide" | "may jettison" => Stance::MayGiveVerdict,
        _ => {
            let words = script.split(' ').filter(|word| *word != "override");
            let actions: Vec<_> = words.map(|word| (action(word), Location::whole(name))).collect();
            Stance::of_actions(&actions)
        }
    };
    let hold = script.contains("hold").then_some(Rule::of(Source::Script(level)));
    let at_limit = (script == "reaches a limit").then_some(Rule::of(Source::Script(level)));
    let wants_message = matches!(script, "captures" | "may jettison");
    Claim { level, stance, overrides: script.contains("override"), hold, at_limit, wants_message }
}

fn ruling(circumstances: &str, scripts: &str) -> Ruling {
    let has = |word| circumstances.split(", ").any(|given| given == word);
    let rule = Rule::of(Source::OtherTable);
    let refusal = Refusal { reply: Reply::refuse("No"), rule: rule.clone() };
    let forced = |flag, force| has(flag).then(|| Forced { force, rule: rule.clone() });
    let for_target =
        forced("$B", Force::Drop).or(forced("$z", Force::Jettison)).or(forced("$v", Force::Discard));
    let for_message = forced("$Z", Force::Jettison).or(forced("$V", Force::Discard));
    let case = Case {
        tables: Tables {
            refusal: has("$N").then_some(&refusal),
            hold: has("$H").then_some(&rule),
            has_capture: has("$M"),
            for_target: for_target.as_ref(),
            for_all: None,
            for_message: for_message.as_ref(),
        },
        is_redirected: has("redirected") || has("circle"),
        is_in_a_circle: has("circle"),
        is_stopped_by_list: has("list stops it"),
        fails_a_check: has("fails a check"),
        is_client_doubtful: has("doubtful"),
        forwards_discarded: !has("forward_discarded = false"),
        system_scripts_must_work: !has("on_system_error = ignore"),
    };
    let claims: Vec<_> = scripts.split_terminator(", ").map(claim).collect();
    decide(&case, &claims)
}

fn describe(ruling: &Ruling) -> String {
    if ruling.lacks_a_script || ruling.is_in_doubt {
        return "451".into();
    }
    if let Some(rule) = &ruling.hold {
        return format!("hold by {}", if rule.source == Source::OtherTable { "table" } else { rule.name() });
    }
    match &ruling.winner {
        Winner::Script { level, verdict, .. } => format!("{} by {}", verdict.name(), level.name()),
        Winner::Refusal(_) => "reject by table".into(),
        Winner::TableDrop(_) => "drop by table".into(),
        Winner::TableJettison(_) => "jettison by table".into(),
        Winner::TableDiscard(_) => "discard by table".into(),
        Winner::List => "stopped by list".into(),
        Winner::Circle | Winner::Nobody => "keep".into(),
        Winner::TooEarly => "too early".into(),
    }
}

fn check(rows: &[(&str, &str, &str)]) {
    for (circumstances, scripts, expected) in rows {
        assert_eq!(describe(&ruling(circumstances, scripts)), *expected, "{circumstances} | {scripts}");
    }
}

#[test]
fn the_first_final_verdict_wins_or_else_the_last_verdict() {
    check(&[
        ("", "", "keep"),
        ("", "system: ends, user: ends", "keep"),
        ("", "system: discard, user: ends", "discard by system"),
        ("", "system: discard, domain: ends, user: keep", "keep by user"),
        ("", "system: discard, user: redirect-copy", "discard by system"),
        ("", "system: keep, household: reject", "reject by household"),
        ("", "system: jettison, user: keep", "jettison by system"),
        ("", "system: keep, domain: refuse, user: jettison", "reject by domain"),
        ("", "system: discard override, user: keep", "discard by system"),
        ("", "system: override, user: discard", "discard by user"),
        ("", "system: override, user: redirect", "keep"),
    ]);
}

#[test]
fn one_script_gives_one_verdict() {
    check(&[
        ("", "user: keep discard", "keep by user"),
        ("", "user: discard redirect", "redirect by user"),
        ("", "user: redirect keep", "keep by user"),
        ("", "user: keep jettison", "jettison by user"),
    ]);
}

#[test]
fn a_script_overrides_a_tables_discard_and_nothing_stronger() {
    check(&[
        ("$v", "user: ends", "discard by table"),
        ("$v", "user: keep", "keep by user"),
        ("$V", "system: keep", "keep by system"),
        ("$z", "user: keep", "jettison by table"),
        ("$v, $Z", "user: keep", "jettison by table"),
        ("$B, $Z", "user: keep", "drop by table"),
        ("$N, $B", "user: keep", "reject by table"),
        ("$z, list stops it", "", "jettison by table"),
        ("$v, list stops it", "user: keep", "stopped by list"),
        ("$v, circle", "user: discard", "keep"),
        ("$V, redirected", "", "keep"),
        ("$v, redirected", "", "discard by table"),
    ]);
}

#[test]
fn a_hold_overrides_every_verdict_but_a_refusal_by_a_table_or_a_list() {
    check(&[
        ("", "system: hold, user: keep", "hold by system"),
        ("", "system: hold, user: hold", "hold by system"),
        ("", "system: hold jettison", "hold by system"),
        ("", "system: jettison, user: hold", "jettison by system"),
        ("$H", "system: hold, user: refuse", "hold by table"),
        ("$H, $z", "", "hold by table"),
        ("$H, $N", "", "reject by table"),
        ("$H, list stops it", "", "stopped by list"),
    ]);
}

#[test]
fn a_redirect_alone_rescues_mail_only_with_forward_discarded() {
    check(&[
        ("", "system: discard, user: redirect", "redirect by user"),
        ("forward_discarded = false", "system: discard, user: redirect", "discard by system"),
        ("forward_discarded = false", "system: reject, user: redirect", "reject by system"),
        ("forward_discarded = false, $v", "user: redirect", "discard by table"),
        ("forward_discarded = false, $v", "system: keep, user: redirect", "redirect by user"),
        ("forward_discarded = false", "system: discard, user: redirect keep", "keep by user"),
        ("forward_discarded = false", "system: discard, user: redirect discard", "discard by system"),
        ("forward_discarded = false", "domain: discard, user: redirect", "discard by domain"),
        ("forward_discarded = false", "system: discard, attached: redirect", "redirect by attached"),
    ]);
}

#[test]
fn users_neither_answer_nor_forward_what_the_site_has_stopped_or_overridden() {
    use Bar::{AllSending, Answering};
    for (circumstances, scripts, bar) in [
        ("", "system: keep, user: keep", None),
        ("", "system: discard, user: keep", Some(Answering)),
        ("$v", "user: keep", Some(Answering)),
        ("", "system: discard, domain: keep, user: keep", None),
        ("", "system: discard, user: keep, user-rules: ends", Some(Answering)),
        ("", "household: discard, user: keep", None),
        ("forward_discarded = false", "domain: reject, user: keep", Some(AllSending)),
        ("", "system: override, domain: keep, user: keep", Some(AllSending)),
    ] {
        let last = scripts.matches(", ").count();
        assert_eq!(ruling(circumstances, scripts).bars.get(&last), bar.as_ref(), "{scripts}");
    }
}

#[test]
fn a_console_rule_overrides_less_than_a_script() {
    check(&[
        ("", "system: discard, user-rules: keep", "keep by user-rules"),
        ("", "user: reject, user-rules: keep", "keep by user-rules"),
        ("", "user: redirect, user-rules: keep", "redirect by user"),
        ("", "user: redirect, user-rules: discard", "discard by user-rules"),
        ("", "household: discard, user-rules: keep", "discard by household"),
        ("", "system: jettison, user-rules: keep", "jettison by system"),
        ("$v", "user-rules: keep", "discard by table"),
        ("fails a check", "system: discard, user-rules: keep", "discard by system"),
        ("fails a check", "system: discard, user: keep", "keep by user"),
    ]);
    for (name, expected) in
        [("spf_softfail", true), ("dmarc_none", true), ("spf_fail", false), ("dmarc_reject", false)]
    {
        assert_eq!(is_mild(Check::named(name).unwrap()), expected, "{name}");
    }
}

#[test]
fn a_failure_defers_the_mail_or_has_no_effect() {
    check(&[
        ("", "system: fails, user: keep", "451"),
        ("on_system_error = ignore", "system: fails, user: discard", "discard by user"),
        ("", "system: discard, user: fails", "discard by system"),
        ("on_system_error = ignore", "user: cannot tell", "451"),
        ("", "system: reaches a limit", "451"),
        ("", "domain: reaches a limit, user: keep", "hold by domain"),
        ("", "domain: fails, user: keep", "keep by user"),
        ("", "system: discard, user: reaches a limit", "discard by system"),
        ("doubtful", "system: discard", "451"),
        ("doubtful, $z", "", "451"),
        ("doubtful", "system: discard, user: keep", "keep by user"),
        ("doubtful", "user: discard", "discard by user"),
    ]);
}

#[test]
fn a_script_that_awaits_the_message_leaves_the_verdict_open_until_a_later_one_decides() {
    check(&[
        ("", "system: may decide, user: reject", "reject by user"),
        ("", "system: reject, user: may decide", "too early"),
        ("", "system: may decide, user: ends", "too early"),
        ("", "system: refuse, user: may jettison", "reject by system"),
    ]);
}

#[test]
fn a_reject_waits_for_the_message_if_anything_might_hold_capture_or_jettison_it() {
    for (circumstances, scripts, waits) in [
        ("", "user: reject", false),
        ("$v", "system: may decide, user: reject", false),
        ("", "domain: fails, user: reject", false),
        ("", "system: refuse, user: may jettison", false),
        ("$H", "user: reject", true),
        ("$M", "user: reject", true),
        ("$Z", "user: reject", true),
        ("", "system: hold, user: reject", true),
        ("", "system: captures, user: reject", true),
        ("", "system: may jettison, user: refuse", true),
        ("on_system_error = ignore", "system: fails, user: reject", true),
    ] {
        assert_eq!(ruling(circumstances, scripts).wants_message, waits, "{circumstances} | {scripts}");
    }
}
