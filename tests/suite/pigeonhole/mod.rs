//! Runs the same scripts and messages through us and through Pigeonhole's `sieve-test`, and compares
//! the actions and the edited headers. `PAIRS=20000 tests/run pigeonhole` runs more than CI does.

mod generate;

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use mail_parser::parsers::MessageStream;

use self::generate::Pair;
use crate::support::site::text;
use crate::support::{Site, need_servers};

const DOVECOT: &str = "mail_uid = 65534\nmail_gid = 65534\nfirst_valid_uid = 1\npostmaster_address = p@example.org\nssl = no\n\
                       mail_fsync = never\nplugin {\nsieve_extensions = +editheader\nsieve_max_redirects = 32\n}\n";

/// Each action; and for each stored copy, each numbered field of its header.
type Result = BTreeSet<String>;

fn stored(result: &mut Result, folder: &str, header: impl Iterator<Item = String>) {
    result.insert(format!("store {folder}"));
    // The two fold in different places and show half a character differently, and Pigeonhole
    // changes the letter case of the names that it adds.
    let header = header.map(|field| {
        field.split_once(':').map(|(name, value)| format!("{}:{value}", name.to_lowercase())).unwrap()
    });
    let tidy = |field: String| {
        field.split_whitespace().collect::<Vec<_>>().join(" ").replace(|c: char| !c.is_ascii(), "")
    };
    result.extend(header.enumerate().map(|(place, field)| format!("{folder} {place} {}", tidy(field))));
}

fn fields(message: &[u8]) -> impl Iterator<Item = String> {
    let head = String::from_utf8_lossy(message)
        .replace("\r\n", "\n")
        .split("\n\n")
        .next()
        .unwrap()
        .replace("\n ", " ")
        .replace("\n\t", " ");
    let decode = |line: &str| {
        let (name, value) = line.split_once(':').unwrap();
        format!(
            "{name}: {}",
            MessageStream::new(format!("{value}\n").as_bytes())
                .parse_unstructured()
                .as_text()
                .unwrap_or_default()
        )
    };
    head.lines().map(decode).collect::<Vec<_>>().into_iter()
}

fn pigeonhole_site() -> Site {
    let site = Site::new("").with("dovecot.conf", DOVECOT).with("mail/keep", "");
    fs::set_permissions(site.path("mail"), fs::Permissions::from_mode(0o777)).unwrap();
    site
}

fn pigeonhole(site: &Site, pair: &Pair) -> Result {
    let maildir = site.path("mail/dir");
    let _ = fs::remove_dir_all(&maildir);
    let mut command = Command::new("sieve-test");
    command.args([
        "-C",
        "-e",
        "-c",
        "dovecot.conf",
        "-f",
        pair.sender,
        "-a",
        pair.recipient,
        "-l",
        &format!("maildir:{}:INDEX=MEMORY", maildir.display()),
    ]);
    let output = command
        .args(["users/ann.sieve", "message.eml"])
        .current_dir(&site.folder)
        .env("TZ", "UTC")
        .output()
        .unwrap();
    let log = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    if !log.contains("final result: success") {
        let end =
            [("Panic", "crash"), ("ann: line", "error")].into_iter().find(|(sign, _)| log.contains(sign));
        return [end.unwrap_or_else(|| panic!("sieve-test does not work:\n{log}")).1.into()].into();
    }
    let mut result: Result = log
        .lines()
        .filter_map(|line| Some(format!("redirect {}", line.strip_prefix("RECIPIENT: ")?)))
        .collect();
    if log.contains("reject action") || log.contains("not sending reject") {
        return ["reject".into()].into();
    }
    for (folder, path) in [("INBOX", ""), ("A", ".A"), ("B", ".B")] {
        for file in
            ["new", "cur"].iter().flat_map(|place| maildir.join(path).join(place).read_dir()).flatten()
        {
            stored(&mut result, folder, fields(&fs::read(file.unwrap().path()).unwrap()));
        }
    }
    result
}

fn sievegate(site: &Site, pair: &Pair) -> Result {
    let report = site
        .replay(&format!("--from={} {}", pair.sender, pair.recipient), pair.message.replace('\n', "\r\n"));
    if report["script_errors"] != serde_json::json!([]) {
        return ["error".into()].into();
    } else if report["recipients"][0]["verdict"] == "reject" {
        return ["reject".into()].into();
    }
    let mut result = Result::new();
    let deliveries = report["recipients"]
        .as_array()
        .unwrap()
        .iter()
        .flat_map(|recipient| recipient["deliveries"].as_array().unwrap());
    for delivery in deliveries.filter(|delivery| delivery["route"] != "merged") {
        let folder = match text(&delivery["to"]) {
            to if to == pair.recipient => "INBOX",
            to if to.starts_with("ann+") => &to[4..5],
            to => {
                result.insert(format!("redirect {to}"));
                continue;
            }
        };
        match delivery["header"].as_array() {
            Some(header) => stored(&mut result, folder, header.iter().map(|field| text(field).into())),
            None => stored(&mut result, folder, fields(pair.message.as_bytes())),
        }
    }
    result
}

#[test]
#[ignore = "needs Pigeonhole: run tests/run"]
fn we_agree_with_pigeonhole() {
    need_servers();
    let number = |name, default| std::env::var(name).map_or(default, |text| text.parse().unwrap());
    let (first, pairs): (u64, u64) = (number("FIRST_PAIR", 0), number("PAIRS", 400));
    let site = pigeonhole_site();
    let (mut differing, mut seen, mut crashes) = (Vec::new(), BTreeSet::new(), 0);
    for seed in first..first + pairs {
        let pair = generate::pair(seed);
        site.write("users/ann.sieve", &pair.script);
        let (ours, theirs) = (sievegate(&site, &pair), pigeonhole(&site, &pair));
        seen.extend(theirs.iter().filter_map(|line| line.split(' ').next().map(str::to_owned)));
        if theirs.contains("crash") {
            crashes += 1;
        } else if ours != theirs {
            let only = |a: &Result, b: &Result| a.difference(b).cloned().collect::<Vec<_>>();
            println!(
                "=== pair {seed}: {} to {}\nours:   {:?}\ntheirs: {:?}\n{}{}",
                pair.sender,
                pair.recipient,
                only(&ours, &theirs),
                only(&theirs, &ours),
                pair.script,
                pair.message
            );
            differing.push(seed);
        }
    }
    println!("{} of {pairs} pairs differ; Pigeonhole crashed on {crashes}", differing.len());
    assert!(crashes <= 1 + pairs / 50);
    assert_eq!(differing, [0; 0]);
    assert!(
        pairs < 400 || ["store", "redirect", "reject", "error", "A"].iter().all(|kind| seen.contains(*kind)),
        "{seen:?}"
    );
}

#[test]
#[ignore = "needs Pigeonhole: run tests/run"]
fn the_deliberate_differences_are_as_documented() {
    need_servers();
    let site = pigeonhole_site();
    let message = "Subject: OFFER\nX-Empty:\nCc: Nobody:;\nContent-Type: multipart/mixed; boundary=b\n\n\
                   --b\n\nbare\n--b\nContent-Type: message/rfc822\n\nContent-Type: text/html\n\ninner\n\
                   --b\nContent-Type: text/plain\n\närger\n--b--\n";
    let extensions = r#"["variables", "relational", "comparator-i;ascii-numeric", "regex", "mime", "foreverypart", "extracttext", "index", "fileinto", "mailbox", "copy", "body", "editheader"]"#;
    let numeric = r#":comparator "i;ascii-numeric""#;
    let both = |commands: &str| {
        let pair = Pair {
            script: format!("require {extensions}; {commands}"),
            message: message.into(),
            sender: "shop@example.com",
            recipient: "ann@example.org",
        };
        site.write("users/ann.sieve", &pair.script);
        [sievegate(&site, &pair), pigeonhole(&site, &pair)]
    };
    for (commands, we_keep) in [
        (r#"if string "A" "a" { discard; }"#, false),
        (r#"if header :matches "Subject" "?x*" { discard; }"#, true),
        (r#"if header :value "lt" "Subject" "_" { discard; }"#, false),
        (&format!(r#"if header :is {numeric} "X-Empty" "none" {{ discard; }}"#), false),
        (&format!(r#"if address :count "eq" {numeric} "Cc" "0" {{ discard; }}"#), false),
        (r#"if header :mime :param "name" :is "Content-Type" "" { discard; }"#, true),
        (r#"foreverypart { extracttext :first 2 "v"; } if string "${v}" "är" { discard; }"#, false),
        (r#"if header :regex "Subject" "(O|OF)" { if string "${1}" "O" { discard; } }"#, false),
        (r#"fileinto :create :copy "A"; fileinto :create "A";"#, false),
        (r#"deleteheader "Cc"; if body :raw :contains "bare" { discard; }"#, false),
        (
            r#"if anyof (header :matches "Subject" "O*", true) { if string "${1}" "FFER" { discard; } }"#,
            false,
        ),
        (r#"if header :mime :anychild :subtype "Content-Type" "plain" { discard; }"#, false),
        (
            r#"foreverypart { if header :mime :subtype "Content-Type" "html" {
                if header :mime :anychild :subtype "Content-Type" "plain" { discard; } } }"#,
            true,
        ),
    ] {
        let keeps = both(commands).map(|result| result.contains("store INBOX"));
        assert_eq!(keeps, [we_keep, !we_keep], "{commands}");
    }
    let edits_late = r#"addheader "X-Early" "1"; fileinto :create "A"; deleteheader "X-None"; keep; addheader "X-Late" "1";"#;
    let has_late_field = both(edits_late).map(|result| result.iter().any(|line| line.contains("x-late:")));
    assert_eq!(has_late_field, [false, true]);
}
