//! Checks that shortcuts change neither a script's result nor its steps.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use proptest::prelude::*;

use crate::config::Config;
use crate::message::Message;
use crate::sieve::*;
use crate::smtp::address::Address;
use crate::smtp::envelope::{MailFrom, Parameters, RcptTo};
use crate::smtp::site::Mailbox;
use crate::state::State;
use crate::system::clock::Time;
use crate::system::lookup::CouldNotTell;
use crate::testing::{endless_work, seeded};
use crate::text::diagnostic::Report;
use crate::text::file::{Loader, TextFile};

struct NoIncludes;

impl Includes for NoIncludes {
    fn fetch<'a>(&'a self, _: Include<'a>) -> BoxFuture<'a, Fetched> {
        Box::pin(async { Fetched::None })
    }
}

struct NoAliases;

impl Directory for NoAliases {
    fn people_behind<'a>(&'a self, _: &'a Address) -> BoxFuture<'a, Result<Vec<Mailbox>, CouldNotTell>> {
        Box::pin(async { Ok(Vec::new()) })
    }
}

fn compiled(text: &str, config: &Config) -> Script {
    let mut report = Report::default();
    let file = TextFile::decode("script", text.into(), &mut report).unwrap();
    let script = crate::sieve::compile(file, Privilege::System, config.sieve.reading(), &mut report);
    script.unwrap_or_else(|| panic!("{report}"))
}

fn unprepared(mut script: Script) -> Script {
    script.operations.iter_mut().for_each(|operation| operation.shortcut = None);
    script
}

/// Runs a script, and returns its actions and steps as text.
fn outcome(script: Script, message: &str, config: &Config) -> String {
    let (site, state) = (config.to_site(), State::default());
    let rcpt = RcptTo::new(b"<ann@example.org>", Parameters::default());
    let inputs = Inputs {
        site: &site,
        definitions: &Definitions::new(config),
        now: Time(0),
        mail: &MailFrom::default(),
        owner: None,
        directory: &NoAliases,
        virus_score: 0,
        message: &Message::parse(message.as_bytes()),
        depth: Depth::Body,
        indexes: &Indexes::default(),
        deadline: Instant::now() + Duration::from_secs(600),
    };
    let mailbox = &site.mailbox(&rcpt.address);
    let personal = Personal { rcpt: &rcpt, mailbox, environment: &|_| None, marks: &state };
    let work = endless_work();
    let program = Program { script: &Arc::new(script), includes: &NoIncludes };
    // The language needs no runtime.
    let run =
        run(program, inputs, personal, &Edits::default(), &Share::default(), work).now_or_never().unwrap();
    format!("{:?} {:?}", run.result.unwrap().actions, run.visits)
}

/// Turns a message into a multipart with a long attachment, because a long message is searched by other code.
fn in_parts(message: &str) -> String {
    let (head, text) = message.split_once("\n\n").unwrap();
    let attachment = "-".repeat(crate::message::body::CHUNK);
    format!(
        "{head}\nContent-Type: multipart/mixed; boundary=x\n\n--x\n\n{text}\n--x\nContent-Type: text/html\n\nab\n\
         --x\nContent-Type: image/png\n\n{attachment}\n--x--\n"
    )
}

fn rule() -> impl Strategy<Value = String> {
    let keys = |pattern: &'static str, counts| {
        prop::collection::vec(pattern, counts).prop_map(|keys| format!("{keys:?}"))
    };
    let of_values =
        (r#"(header #"Subject"|address (:localpart )?#"To")"#, "(:is|:contains)", keys("[abA]{3,7}", 16..20));
    let of_fields = r#"(header|address( :localpart| :domain| :user| :detail)?) (:index 2 )?#("To"|"cc"|\["Cc", "From"\])"#;
    let of_text = r#"body (:comparator "i;octet" )?(:text|:raw|:content "(text|TEXT/plain|text/html|)") #"#;
    prop_oneof![
        of_values,
        (
            r#"header (:comparator "i;octet" )?#"(Subject|subject|Cc|None)""#,
            "(:is|:contains)",
            keys("[abA]{0,3}", 1..4)
        ),
        (of_fields, "(:is|:contains)", keys("[abA]{1,5}(@[ab]\\.b)?", 1..4)),
        (of_fields, ":matches", keys(r"\*?[abA@]{0,3}[*?][abA.]{0,3}", 1..3)),
        (of_fields, ":regex", keys(r"\^?([abA@]{2,3}|\.\*|b\?|\(ab\|bAb\|\)|\(aa\|Ab\)){1,3}", 1..3)),
        (of_text, ":contains", keys("[abA ]{1,12}", 1..3)),
        (r#"body :comparator "i;unicode-casemap" #"#, "(:contains|:matches)", keys(r"\*?[aAäÄß]{1,7}\*?", 1..3)),
        (of_text, ":regex", keys(r"(\^|\(\^\| \)|\[\[:<:\]\])?([abA]{2,3}|\[\^a\]| \+|\[ \.\]\*|\[ab\]|b\+\?|b\+\{0,1\}|\.\*|\.\{0,5\}|\(ab\.\*cbc\|bAb\)){2,4}\$?", 1..3)),
        (of_text, ":matches", keys(r"\*[abA]{1,9}[*?][ab]{0,3}\*", 1..3)),
        (of_text, ":regex", keys(r"\([abA]{3,9}(\|[abc]{3,9}){0,7}\) ?\+?", 1..3)),
    ]
    .prop_map(|(source, kind, keys)| {
        format!("if {} {keys} {{ set \"r\" \"${{r}}+${{1}}\"; }}\n", source.replace('#', &format!("{kind} ")))
    })
}

fn rule_or_edit() -> impl Strategy<Value = String> {
    prop_oneof![
        12 => rule(),
        1 => r#"addheader (:last )?"(CC|Subject|X)" "[abA]{2,4}";|deleteheader "(Cc|To)";"#,
    ]
}

proptest! {
    #![proptest_config(seeded(256))]

    #[test]
    fn shortcuts_change_only_the_work(
        rules in prop::collection::vec(rule_or_edit(), 1..24),
        subject in "[abA]{0,3}|[abA ]{0,9}|[bc ]{200}",
        names in prop_oneof![prop::collection::vec("[abA]{1,5}", 1..3), prop::collection::vec("[a-z]{2,4}", 200)],
        from in r#"[abA]{1,3}(\+[ab]{2})?@[ab]\.b|"a"\.b\(x\)a@a\.b|=\?utf-8\?q\?=61=62\?=|aa@xn--ab-via\.b"#,
        body in "[abA ]{0,60}|[aAäÄß]{0,30}|[bc\n ]{3000}",
        is_long in prop::bool::weighted(0.05),
    ) {
        let settings = tempfile::NamedTempFile::new().unwrap();
        let config = Config::load(settings.path(), &mut Loader::default()).unwrap();
        let text = format!("require [\"body\", \"regex\", \"variables\", \"reject\", \"index\", \"subaddress\", \"editheader\", \"comparator-i;unicode-casemap\"];\n{}reject \"${{r}}.\";", rules.concat());
        let message = format!("Subject: {subject}\nCc: ab\nCc: A\nFrom: {from}\nTo: {}@a.b\n\n{body}", names.join("@a.b, "));
        let message = if is_long { in_parts(&message) } else { message };
        let fast = outcome(compiled(&text, &config), &message, &config);
        prop_assert_eq!(fast, outcome(unprepared(compiled(&text, &config)), &message, &config));
    }
}
