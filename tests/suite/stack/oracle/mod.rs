//! The MTA is the oracle: whatever the alias tables and the spelling of the recipients, sievegate
//! must fill the mailboxes that the MTA fills without it.
//!
//! Each message is sent three times: past sievegate; through it, with scripts that keep everything
//! but make each person's copy differ; and with one of the people that it first reached discarding.
//!
//! `ORACLE_CASES` sets the number of cases, and `ORACLE_SEED` the seed of the first set of tables.
//! A message that reaches no mailbox is compared too, but does not count as a case. A copy that
//! the MTA defers counts as not delivered.
//!
//! Four lesser kinds of difference are only counted, unless `ORACLE_STRICT` is set:
//! - how many copies a mailbox gets, since Dovecot merges those of one transaction and a split undoes that;
//! - whether the sender gets a bounce;
//! - more mailboxes reached, where one UTF-8 recipient made Postfix bounce all that was for Dovecot;
//! - more mailboxes reached, where Postfix defers a whole message for one alias that loops, and we defer that recipient.

mod generate;

use std::collections::BTreeSet;
use std::fmt;

use self::generate::{Envelope, Generator};
use super::rig::{Mail, Setup, Stack, Table, message, user_of};
use crate::support::Kind;
use crate::support::smtp::Client;
use crate::with_each_mta;

const MESSAGES_FOR_EACH_SEED: usize = 10;
const PEOPLE: [&str; 7] = [
    "ann@example.org",
    "bob@example.org",
    "cy@example.org",
    "fil@example.org",
    "ann@example.com",
    "sales@example.com",
    "deploy@mx.example.org",
];

with_each_mta!(sievegate_fills_the_mailboxes_that_the_mta_would, |kind| {
    let (cases, mut seed) = (number("ORACLE_CASES", 48), number("ORACLE_SEED", 1));
    let mut stack = setup(kind).start();
    let mut tally = Tally::default();
    while tally.cases < cases {
        try_tables(&mut stack, kind, seed, &mut tally);
        assert!(tally.messages <= 5 * tally.cases + 50, "hardly any message reaches a mailbox");
        seed += 1;
    }
    let Tally { messages, cases, splits, lesser_differences, differences } = tally;
    println!(
        "{kind:?}: {cases} cases in {messages} messages, {splits} of them split; {} differences, and \
         {lesser_differences} lesser ones",
        differences.len()
    );
    assert!(
        differences.is_empty(),
        "the first differences:\n\n{}",
        differences[..differences.len().min(8)].join("\n")
    );
    assert!(splits > 0, "the scripts split no message");
});

fn number(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().expect(name))
}

fn setup(kind: Kind) -> Setup {
    let mut setup = match kind {
        // On a cached connection Postfix does not notice that Dovecot lacks SMTPUTF8, so where such
        // mail ends would depend on the load.
        Kind::Postfix => Setup::postfix()
            .main_cf("lmtp_connection_cache_on_demand = no")
            .table(Table::Sql, "")
            .settings("site.postfix = '@FOLDER@/postfix'"),
        Kind::Sendmail => Setup::sendmail().settings(
            "site.aliases = ['@FOLDER@/mail/aliases']\nsite.virtusertable = '@FOLDER@/mail/virtusertable'",
        ),
    };
    for person in PEOPLE {
        let script = format!(
            r#"require "editheader";
            if header :contains "Subject" "not for {person}" {{ discard; }} else {{ addheader "X-For" "{person}"; }}"#
        );
        for owner in script_owners(kind, person) {
            setup = setup.script(&owner, &script);
        }
    }
    // Some tables make the postmaster's address loop, and a report of held mail would then never leave.
    setup.settings("outbox.report_after = '1d'").unfiltered_port()
}

/// A system user's script is there both under the host's name and under the primary domain.
fn script_owners(kind: Kind, person: &str) -> Vec<String> {
    let user = match person.strip_suffix("@mx.example.org") {
        Some(user) => user.into(),
        None if kind == Kind::Sendmail => user_of(person),
        None => return vec![person.into()],
    };
    vec![format!("{user}@example.org"), format!("{user}@mx.example.org")]
}

#[derive(Default)]
struct Tally {
    messages: u64,
    cases: u64,
    splits: u64,
    lesser_differences: u64,
    differences: Vec<String>,
}

/// One sending of a message.
struct Trial<'a> {
    /// It starts the subject and the sender's address.
    name: String,
    envelope: &'a Envelope,
    /// The mailbox whose owner discards it.
    discarder: Option<String>,
}

/// What came of a trial.
struct Outcome {
    /// The reply codes for each RCPT and for the message.
    replies: Vec<String>,
    /// A place for each copy, in order.
    places: Vec<String>,
    is_bounced: bool,
    /// The bounce says that Dovecot does not offer SMTPUTF8.
    lacks_smtputf8: bool,
    /// The fields that the scripts added.
    marks: BTreeSet<String>,
}

impl fmt::Display for Outcome {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let bounce = if self.is_bounced { " and a bounce" } else { "" };
        write!(out, "{}: {:?}{bounce}", self.replies.join(" "), self.places)
    }
}

fn try_tables(stack: &mut Stack, kind: Kind, seed: u64, tally: &mut Tally) {
    let mut generator = Generator::new(kind, seed);
    let tables = generator.tables();
    let envelopes: Vec<_> = (0..MESSAGES_FOR_EACH_SEED).map(|_| generator.envelope()).collect();
    let _context = OnPanic(format!("ORACLE_SEED={seed}\n{}", listing(&tables)));
    stack.set_tables(&tables.iter().map(|(table, text)| (*table, text.as_str())).collect::<Vec<_>>());
    // A new server remembers nothing of the last tables.
    stack.serve();

    let trial = |way: &str, index: usize, discarder| Trial {
        name: format!("{way}-{seed}-{index}"),
        envelope: &envelopes[index],
        discarder,
    };
    let plain: Vec<_> = (0..envelopes.len()).map(|index| trial("plain", index, None)).collect();
    let oracle = run(stack, Stack::unfiltered_client, &plain);

    let mut random = fastrand::Rng::with_seed(seed);
    let (mut trials, mut expected) = (Vec::new(), Vec::new());
    for (index, outcome) in oracle.iter().enumerate() {
        tally.messages += 1;
        trials.push(trial("keep", index, None));
        expected.push(outcome);
        let reached: Vec<_> =
            PEOPLE.into_iter().filter(|person| outcome.places.contains(&inbox(person))).collect();
        if let Some(person) = random.choice(reached) {
            tally.cases += 1;
            trials.push(trial("discard", index, Some(person.into())));
            expected.push(outcome);
        }
    }
    for ((trial, outcome), oracle) in trials.iter().zip(run(stack, Stack::client, &trials)).zip(expected) {
        tally.splits += u64::from(trial.discarder.is_none() && outcome.marks.len() > 1);
        if differs(trial, oracle, &outcome, tally) {
            tally.differences.push(format!(
                "ORACLE_SEED={seed}, {}: {:?}, discarded by {:?}\n  the MTA alone:  {oracle}\n  with sievegate: {outcome}\n{}",
                trial.name,
                trial.envelope,
                trial.discarder,
                listing(&tables)
            ));
        }
    }
}

fn inbox(person: &str) -> String {
    person.trim_end_matches("@example.org").into()
}

fn differs(trial: &Trial, oracle: &Outcome, outcome: &Outcome, tally: &mut Tally) -> bool {
    let discarded = trial.discarder.as_deref().map(inbox);
    let expected: Vec<_> = oracle.places.iter().filter(|place| Some(*place) != discarded.as_ref()).collect();
    let found: Vec<_> = outcome.places.iter().collect();
    let defers_less = oracle.replies.last().is_some_and(|code| code == "451")
        && outcome.replies.iter().rev().skip(1).any(|code| code == "451");
    let may_be_extra =
        |place: &String| (oracle.lacks_smtputf8 || defers_less) && Some(place) != discarded.as_ref();
    let is_missing = expected.iter().any(|place| !found.contains(place));
    let is_extra = found.iter().any(|place| !expected.contains(place) && !may_be_extra(place));
    if is_missing || is_extra {
        return true;
    }
    if expected == found && oracle.is_bounced == outcome.is_bounced {
        return false;
    }
    tally.lesser_differences += 1;
    std::env::var_os("ORACLE_STRICT").is_some()
}

/// Sends all the messages, and waits once.
fn run(stack: &Stack, connect: fn(&Stack) -> Client, trials: &[Trial]) -> Vec<Outcome> {
    let mut client = connect(stack);
    let mut replies = Vec::new();
    for trial in trials {
        let codes = send(&mut client, trial);
        if codes.last().is_none_or(|code| code != "250") {
            // An MTA slows down a session that has had many errors.
            client = connect(stack);
        }
        replies.push(codes);
    }
    drop(client);
    let mail = stack.settle_dropping_deferred();
    trials.iter().zip(replies).map(|(trial, replies)| outcome(trial, replies, &mail)).collect()
}

fn sender(trial: &Trial) -> String {
    format!("{}@example.net", trial.name)
}

fn subject(trial: &Trial) -> String {
    format!("{} not for {}", trial.name, trial.discarder.as_deref().unwrap_or("nobody"))
}

fn send(client: &mut Client, trial: &Trial) -> Vec<String> {
    let parameters = if trial.envelope.is_utf8 { " SMTPUTF8" } else { "" };
    let reply = client.say(format!("MAIL FROM:<{}>{parameters}", sender(trial)));
    assert!(reply.starts_with("250"), "{reply}");
    let mut replies: Vec<_> =
        trial.envelope.paths.iter().map(|path| client.say(format!("RCPT TO:{path}"))).collect();
    if replies.iter().any(|reply| reply.starts_with("250")) {
        replies.push(client.data(message(&subject(trial))));
    }
    replies.iter().map(|reply| reply.chars().take(3).collect()).collect()
}

fn outcome(trial: &Trial, replies: Vec<String>, mail: &[Mail]) -> Outcome {
    let subject = subject(trial);
    let copies: Vec<_> = mail.iter().filter(|copy| copy.subject() == subject).collect();
    let bounces: Vec<_> = mail.iter().filter(|copy| copy.mailbox == sender(trial)).collect();
    Outcome {
        replies,
        places: copies.iter().map(|copy| copy.place()).collect(),
        is_bounced: !bounces.is_empty(),
        lacks_smtputf8: bounces.iter().any(|bounce| bounce.body.contains("Status: 5.6.7")),
        marks: copies.iter().flat_map(|copy| copy.fields("X-For")).collect(),
    }
}

fn listing(tables: &[(Table, String)]) -> String {
    let lines = tables
        .iter()
        .flat_map(|(table, text)| text.lines().map(move |line| format!("    {table:?}: {line}\n")));
    lines.collect()
}

/// Names the tables if the test stops half way, as it does when mail never settles.
struct OnPanic(String);

impl Drop for OnPanic {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{}", self.0);
        }
    }
}
