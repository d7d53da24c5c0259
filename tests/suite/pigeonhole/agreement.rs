//! On generated input the two agree, and the input covers what docs/testing.md says that it does.

use std::collections::BTreeSet;
use std::ops::Range;

use super::outcome::{End, Kind, Outcome, header, witnesses};
use super::pair::Pair;
use super::served::Served;
use super::{generate, replayed, theirs};

const PAIRS_IN_CI: u64 = 400;
const PAIRS_FOR_EACH_SERIES: u64 = 16;

/// `a, b` is one witness straight after another.
const SEEN_IN_PAIRS: &[&str] = &[
    "Accepted",
    "Rejected",
    "Failed",
    "INBOX",
    "A",
    "redirect",
    "text beyond ASCII",
    "half a character",
    "vacation sent",
    "vacation withheld",
    "vacation withheld from list or automatic mail",
    "notify sent",
    "notify withheld",
    "subject beyond ASCII",
    "valid_notify_method true",
    "valid_notify_method false",
    "notify_method_capability true",
    "notify_method_capability false",
    "environment true",
    "environment false",
    "currentdate true",
    "currentdate false",
    "duplicate false",
    "include, personal",
    "include, global",
    "include :once, personal",
    "include :once, back",
    "include :optional, personal",
    "include :optional, back",
    "missing script",
    "return, back",
    "end, back",
    "inherits true",
    "inherits false",
];
const SEEN_IN_SERIES: &[&str] = &[
    "Message-ID true",
    "Message-ID false",
    ":header true",
    ":header false",
    ":uniqueid true",
    ":uniqueid false",
    ":handle true",
    ":handle false",
    "first reply",
    "no second reply",
    "second reply, under another handle",
];

fn seeds() -> Range<u64> {
    let number = |name, default| std::env::var(name).map_or(default, |text| text.parse().unwrap());
    let first = number("FIRST_PAIR", 0);
    first..first + number("PAIRS", PAIRS_IN_CI)
}

fn show_difference(title: &str, ours: &Outcome, theirs: &Outcome) {
    println!("=== {title}\nours:   {:?}\ntheirs: {:?}", ours.beyond(theirs), theirs.beyond(ours));
}

/// A run shorter than CI's is for looking at one seed, and need not cover anything.
fn assert_covered(seen: &BTreeSet<String>, wanted: &[&str]) {
    let unseen: Vec<_> = wanted.iter().filter(|what| !seen.contains(**what)).collect();
    assert!(seeds().count() < PAIRS_IN_CI as usize || unseen.is_empty(), "never seen: {unseen:?}");
}

#[test]
#[ignore = "needs Pigeonhole: run tests/run"]
fn we_agree_with_pigeonhole() {
    let site = theirs::site();
    let (mut differing, mut seen, mut crashes) = (Vec::new(), BTreeSet::new(), 0);
    for seed in seeds() {
        let pair = generate::pair(seed);
        let [ours, theirs] = replayed::both(&site, &pair);
        if theirs.end == End::Crashed {
            crashes += 1;
            continue;
        }
        let theirs = with_deliberate_differences(&pair, theirs);
        if ours == theirs {
            seen.extend(seen_in_pair(&pair, &theirs));
        } else {
            show_difference(&format!("pair {seed}"), &ours, &theirs);
            println!("{pair}");
            differing.push(seed);
        }
    }
    let pairs = seeds().count();
    println!("{} of {pairs} pairs differ; Pigeonhole crashed on {crashes}", differing.len());
    assert!(crashes <= 1 + pairs / 50);
    assert_eq!(differing, [0; 0]);
    assert_covered(&seen, SEEN_IN_PAIRS);
}

/// What we must do where Pigeonhole did `theirs`. These three differences are too common to leave
/// out of the pairs.
fn with_deliberate_differences(pair: &Pair, mut theirs: Outcome) -> Outcome {
    if theirs.end == End::Rejected && theirs.keeps() {
        let stored = [("INBOX".into(), header(pair.mail.message.as_bytes()))].into();
        return Outcome { end: End::Failed, stored, ..Outcome::default() };
    }
    if theirs.end == End::Rejected {
        theirs.notices.retain(|notice| notice.kind != Kind::Notification);
    }
    for notice in theirs.notices.iter_mut().filter(|notice| notice.kind == Kind::Notification) {
        if let Some(subject) = notice.subject.strip_prefix("Notification:") {
            notice.subject = subject.trim_ascii_start().replace("(no subject)", "");
        }
    }
    theirs.notices.sort();
    theirs
}

fn seen_in_pair(pair: &Pair, outcome: &Outcome) -> BTreeSet<String> {
    let mut seen = BTreeSet::from([format!("{:?}", outcome.end)]);
    for (folder, header) in &outcome.stored {
        let witnesses = witnesses(header);
        seen.extend(witnesses.windows(2).map(|two| two.join(", ")));
        seen.extend(witnesses);
        seen.insert(folder.clone());
    }
    let fields = || outcome.stored.values().flatten();
    let probes = || fields().filter(|field| field.name.starts_with("x-probe-"));
    let withholds_reply = seen.contains("vacation") && !outcome.sends(Kind::Vacation);
    let is_marked = fields().any(|field| field.name.starts_with("list-") || field.value.starts_with("auto-"));
    let facts = [
        ("redirect", !outcome.redirects.is_empty()),
        ("text beyond ASCII", probes().any(|field| !field.value.is_ascii())),
        ("half a character", probes().any(|field| !field.value.contains(' '))),
        ("vacation sent", outcome.sends(Kind::Vacation)),
        ("vacation withheld", withholds_reply && !is_marked),
        ("vacation withheld from list or automatic mail", withholds_reply && is_marked),
        ("notify sent", outcome.sends(Kind::Notification)),
        ("notify withheld", seen.contains("notify") && !outcome.sends(Kind::Notification)),
        ("subject beyond ASCII", outcome.notices.iter().any(|notice| !notice.subject.is_ascii())),
        ("missing script", outcome.end == End::Failed && pair.script.contains("include \"missing\"")),
    ];
    seen.extend(facts.into_iter().filter(|(_, holds)| *holds).map(|(what, _)| what.to_owned()));
    seen
}

#[test]
#[ignore = "needs Pigeonhole: run tests/run"]
fn we_remember_what_pigeonhole_remembers() {
    let mut served = Served::start();
    let (mut differing, mut seen) = (Vec::new(), BTreeSet::new());
    let seeds: Vec<_> = seeds().filter(|seed| seed.is_multiple_of(PAIRS_FOR_EACH_SERIES)).collect();
    for &seed in &seeds {
        let series = generate::series(seed);
        let mut answered = BTreeSet::new();
        for (place, [ours, theirs]) in served.both(&series).iter().enumerate() {
            if ours != theirs {
                show_difference(&format!("series {seed}, the last of these messages"), ours, theirs);
                println!("{}", series.script);
                series.mails[..=place].iter().for_each(|mail| print!("{mail}"));
                differing.push(seed);
                break;
            }
            seen.extend(duplicate_results(theirs));
            let mail = &series.mails[place];
            let is_bulk = mail.message.contains("Precedence: bulk");
            if theirs.sends(Kind::Vacation) {
                let is_first = answered.insert(mail.sender.to_lowercase());
                seen.insert(
                    if is_first { "first reply" } else { "second reply, under another handle" }.into(),
                );
            } else if !is_bulk && answered.contains(&mail.sender.to_lowercase()) {
                seen.insert("no second reply".into());
            }
        }
    }
    println!("{} of {} series differ", differing.len(), seeds.len());
    assert_eq!(differing, [0; 0]);
    assert_covered(&seen, SEEN_IN_SERIES);
}

/// The witness `:header :handle true` gives `:header true` and `:handle true`.
fn duplicate_results(outcome: &Outcome) -> Vec<String> {
    let mut results = Vec::new();
    for witness in outcome.stored.values().flat_map(|header| witnesses(header)) {
        if let Some((forms, result)) = witness.rsplit_once(' ') {
            results.extend(forms.split(' ').map(|form| format!("{form} {result}")));
        }
    }
    results
}
