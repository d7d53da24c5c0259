//! `init`, `check`, `replay`, `test`, `map` and `import`.

use crate::assert_has;
use crate::support::Site;

#[test]
fn the_starter_set_up_is_clean_and_passes_its_own_cases() {
    let site = Site::new("");
    site.run(&["init", "new"]);
    let sievegate = |arguments: &[&str]| {
        crate::support::run(
            std::process::Command::new(crate::support::site::BINARY)
                .current_dir(&site.folder)
                .args(arguments),
        )
    };
    for config in ["new/sievegate.toml", concat!(env!("CARGO_MANIFEST_DIR"), "/config/sievegate.toml")] {
        assert_has!(sievegate(&["--config", config, "check"]), "0 errors, 0 warnings");
        assert_has!(sievegate(&["--config", config, "test"]), "reached 5 of 5", "5 passed, 0 failed");
    }
    assert_has!(site.fail(&["init", "new"]), "already exists, and nothing was written");
    assert!(!site.path("new/var").exists(), "none of this changes anything");
}

/// From a seed with an error, the fuzzer would seldom get as far as a decision.
#[test]
fn the_fuzzers_seeds_are_sound_policies() {
    let site = Site::new("");
    for seed in std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/fuzz/seeds")).unwrap().flatten() {
        site.write(seed.file_name().to_str().unwrap(), std::fs::read(seed.path()).unwrap());
    }
    let others = "site = { domains = ['example.org'], aliases = 'aliases' }
        access = { mappings = 'mappings', general = 'general' }
        sieve.system = 'script'
        protection.blacklist = 'address-list'
        list.'dev@example.org' = { access_rules = 'list-rules', members = 'list-members' }";
    for settings in [include_str!("../../fuzz/seeds/settings"), others] {
        site.write("sievegate.toml", settings);
        assert_has!(site.run(&["check"]), "0 errors");
    }
}

#[test]
fn an_empty_configuration_accepts_all_mail_and_misuse_is_status_2() {
    let site = Site::new("").with("sievegate.toml", "");
    assert_eq!(site.fate("ann far@example.net"), "keep, keep");
    assert_eq!(site.try_run(&["replay"]).status, 2);
    assert_eq!(site.try_run(&["address", "not-an-address"]).status, 2);
}

#[test]
fn check_reports_every_fault_with_its_place_and_cure() {
    let site =
        Site::new("[filter_discard]\nretian = '7d'\nretain_jettisoned = 'soon'\n[protektion]\nspf = true\n")
            .with("mappings", "SEND_ACCESS\n  $Q  $Y\n")
            .with("system.sieve", "fileinto \"a\";\nif heder :is \"a\" \"b\" { discrad; }\n")
            .user("ann", "hold;");
    assert_has!(
        site.fail(&["check"]),
        "sievegate.toml:13:1: error: unknown key `retian`\n   13 | retian = '7d'\n      | ^\n      = did you mean `retain`?",
        "sievegate.toml:14:21: error: `soon` is not a length of time",
        "did you mean `protection`?",
        "mappings:2:3: error: `$Q` means nothing in a pattern",
        "system.sieve:1:1: error: `fileinto` needs the fileinto extension",
        "system.sieve:2:4: error: unknown test `heder`",
        "did you mean `discard`?",
        "users/ann.sieve:1:1: error: `hold` is only for system scripts",
        "8 errors",
    );
    assert_has!(site.fail(&["serve"]), "cannot load sievegate.toml: 7 errors");
}

#[test]
fn files_give_the_same_result_however_they_were_saved() {
    let files = [
        ("mappings", "! café\nSEND_ACCESS\n\n\t*|no@*\t$NNo$ \\\n\tthanks\n *  $C${$0}$E"),
        (
            "system.sieve",
            "require \"editheader\"; # café\nif header :is \"Subject\" \"café\" {\n addheader \"X-Seen\" \"café\";\n}",
        ),
        ("blacklist", "; café\n192.0.2.66"),
        ("in.eml", "Subject: café\nTo: no@example.org, ann@example.org\n\nx\n"),
    ];
    let savers: [fn(&str) -> Vec<u8>; 5] = [
        |text| text.into(),
        |text| format!("\u{FEFF}{}", text.replace('\n', "\r\n")).into(),
        |text| {
            format!("\u{FEFF}{}", text.replace('\n', "\r\n"))
                .encode_utf16()
                .flat_map(u16::to_le_bytes)
                .collect()
        },
        |text| text.replace('\n', "\r").into(),
        |text| text.chars().map(|c| c as u8).collect(),
    ];
    for save in savers {
        let site = Site::new("protection.blacklist = 'blacklist' # café");
        site.write("sievegate.toml", save(&std::fs::read_to_string(site.path("sievegate.toml")).unwrap()));
        files.iter().for_each(|(name, text)| site.write(name, save(text)));
        assert_has!(
            site.run(&["replay", "in.eml"]),
            "550 5.7.1 No thanks",
            "ann@example.org: keep, adds \"X-Seen: café\""
        );
        assert_has!(site.run(&["address", "192.0.2.66"]), "Blacklisted");
    }
}

#[test]
fn replay_takes_the_envelope_from_the_header_and_explains() {
    let message = "Return-Path: <bounce@example.com>\nDelivered-To: ann@example.org\nReceived: from localhost ([127.0.0.1]) by mx\n\
                   Received: from out.example.com (out.example.com [IPv6:2001:db8::7]) by mx\nFrom: a@example.com\nTo: list@example.com\n\nx\n";
    let site = Site::new("")
        .with("system.sieve", "discard;")
        .user("ann", "if size :under 1M { keep; }")
        .with("m.eml", message);
    assert_has!(
        site.run(&["replay", "--explain", "m.eml"]),
        "connect 2001:db8::7 (HELO out.example.com): ok",
        "mail    bounce@example.com: ok",
        "ann@example.org: keep  (user at users/ann.sieve:1)",
        "size :under 1M: yes  (users/ann.sieve:1)",
        "=> keep: by the user script, which is more specific than system",
    );
    let explained = site.replay("--explain ann", message);
    assert_eq!(
        explained["recipients"][0]["trace"][1],
        serde_json::json!({"stage": "message", "kind": "action", "text": "discard", "file": "system.sieve", "line": 1})
    );
    assert!(site.replay("ann", message)["recipients"][0]["trace"].is_null());

    let site = site.with("note.txt", "just words\n").with("bare.eml", "Subject: x\n\n");
    assert_has!(
        site.fail(&["replay", "note.txt", "bare.eml", "none.eml", "m.eml"]),
        "not a mail message",
        "give one with --to",
        "none.eml",
        "keep"
    );
}

#[test]
fn replay_against_lists_the_messages_whose_fate_would_change() {
    let message = |subject: &str| format!("To: ann@example.org\nSubject: {subject}\n\nx\n");
    let site = Site::new("")
        .with("Maildir/cur/1:2,S", message("offer"))
        .with("Maildir/.Old/new/2", message("hello"))
        .with("Maildir/tmp/3", "half written")
        .with("Maildir/dovecot-uidlist", "3 V1 N4")
        .with(
            "mbox",
            format!(
                "From a@example.com Mon Jan  5\n{}\nFrom a@example.com Mon Jan  5\n{}",
                message("hello"),
                message("offer")
            ),
        )
        .with("new.sieve", r#"if header :is "Subject" "offer" { discard; }"#)
        .with("new.toml", "sieve.system = 'new.sieve'");
    assert_eq!(
        site.run(&["replay", "Maildir", "mbox", "--against", "new.toml"]),
        "Maildir/cur/1:2,S\n  ann@example.org: keep  =>  discard, retained\nmbox#2\n  ann@example.org: keep  =>  discard, retained\n\
         2 of 4 messages would fare differently under new.toml\n       2  keep => discard\n"
    );
}

#[test]
fn a_failing_case_shows_the_difference_the_trace_and_what_was_never_reached() {
    let cases = r#"
        [[case]]
        name = "at night"
        time = "2026-01-05T23:00:00Z"
        to = ["ann@example.org"]
        expect."ann@example.org" = "keep"
        [[case]]
        name = "listed"
        to = ["ann@example.org"]
        dns = { "1.2.0.192.bl.test" = ["A 127.0.0.2", "TXT Spam source"] }
        stage = "connect"
        reply = "554 5.7.1 Spam source"
        [[case]]
        name = "empty"
        to = ["ann@example.org"]"#;
    let site = Site::new("")
        .with("mappings", "PORT_ACCESS\n TCP|*|*|*|*  $C$[dns_verify.so,dns_verify_domain_port,$2,bl.test]$E\nSEND_ACCESS\n *|never@*  $N\n")
        .with("system.sieve", "require \"date\";\nif currentdate :zone \"+0000\" \"hour\" \"23\" { discard; }\nelse { keep; }\n")
        .with("tests/cases.toml", cases)
        .with("tests/typo.toml", "[[case]]\nname = 'x'\nexpect.a = 'kep'");
    assert_has!(
        site.fail(&["test"]),
        "FAIL  at night  (tests/cases.toml:3)\n  ann@example.org verdict: expected \"keep\", got \"discard\"",
        "\"hour\" \"23\": yes",
        "ok    listed",
        "this case expects nothing",
        "did you mean `keep`?",
        "no case reached:\n  mappings:4: *|never@*  $N\n  system.sieve:3: the `else` block",
        "1 passed, 3 failed",
    );
}

#[test]
fn imported_tables_decide_as_the_mtas_would() {
    let site = Site::new("")
        .with("sender", "example.com REJECT Go away, $5\ngood@example.com OK\n.noise.test DISCARD\n<> 450 4.7.1 Later\nx.test FILTER smtp:y\n")
        .with("cidr", "192.0.2.1 OK\n192.0.2.0/24 REJECT\n[2001:db8::]/32 HOLD\nif 10.0.0.0/8\n10.0.0.1 OK\nendif\n")
        .with("access", "Connect:192.0.2 ERROR:\"550 Not you\"\nTo:old@ ERROR:5.1.1:550 Moved\nFrom:spam.test DISCARD\nConnect:10 RELAY\n");
    let import = |format, file, left_out: &str| {
        let output = site.command(&["import", format, file]).output().unwrap();
        assert_has!(String::from_utf8_lossy(&output.stderr), left_out, "not converted");
        site.write("mappings", output.stdout);
        assert_has!(site.run(&["check"]), "0 errors, 0 warnings");
    };
    import("postfix-sender", "sender", "sender:5:1");
    site.expect(&[
        ("--from=a@mail.example.com ann", "mail 550 5.7.1 Go away, $5"),
        ("--from=Good+x@example.com ann", "keep"),
        ("--from=a@b.noise.test ann", "jettison"),
        ("--from=a@noise.test ann", "keep"),
        ("--from=<> ann", "mail 452 4.7.1 Later"),
    ]);
    import("cidr", "cidr", "cidr:5:1");
    site.expect(&[
        ("ann", "keep"),
        ("--client=192.0.2.2 ann", "connect 554 5.7.1 Access denied"),
        ("--client=2001:db8::1 ann", "hold"),
    ]);
    import("sendmail", "access", "cannot grant relaying");
    site.expect(&[
        ("ann", "connect 550 5.7.1 Not you"),
        ("--client=10.0.0.1 old ann", "rcpt 550 5.1.1 Moved, keep"),
    ]);
}
