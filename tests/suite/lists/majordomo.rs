//! The access rules: each illustrative example of Majordomo's manual, the defaults and the variables.

use super::*;
use crate::assert_has;

const CONSULTED: &str = "hold > mod@example.org";

/// Runs `sievegate test` on posts, each given as its time, author, body and verdict.
#[track_caller]
fn expect_in_turn(site: &Site, posts: &[(&str, &str, &str, &str)]) -> String {
    let case = |(time, from, body, verdict): &(&str, &str, &str, &str)| {
        format!(
            "[[case]]\nname = '{time}'\ntime = '2026-{time}:00:00Z'\ntext = \"From: {from}\\nTo: dev@example.org\\n\\n{body}\"\n\
             expect.'dev@example.org' = '{verdict}'\n"
        )
    };
    site.write("tests/posts.toml", posts.iter().map(case).collect::<String>());
    site.run(&["test"])
}

#[test]
fn global_rules_deny_commands_and_all_access() {
    let rules = "show,which,who\ndeny, replyfile=Private\nALL\n\naccess\ndeny\n/spam/i OR /junk/i\n";
    let site = list("", "list_commands.files = 'files'")
        .with("global.rules", rules)
        .with("files/Private", "Not for $VICTIM");
    assert_eq!(commanded(&site, ANN, "show"), "550 5.7.1 Not for ann@example.net");
    assert_has!(commanded(&site, ANN, "which"), "Not for");
    assert_eq!(commanded(&site, ANN, "help"), "keep");
    assert_has!(commanded(&site, "a@JUNK.example", "help"), "550");
    assert_has!(posted(&site, "a@spam.example"), "550");
}

#[test]
fn posts_from_non_subscribers_are_moderated() {
    let site = list("post\nconsult, reason=\"Not a subscriber\"\n!@MAIN\n", "");
    assert_eq!(posted(&site, "ANN+x@example.net"), "keep");
    assert_eq!(posted(&site, STRANGER), CONSULTED);
    let story = site.run(&["replay", "--explain", "message.eml"]);
    assert_has!(
        story,
        "the `post` rules of dev, with addr=sam@",
        "!@MAIN  (dev.rules:1)",
        "the moderators: Not a subscriber"
    );
    for address in ["DEV+other", "dev%example.org@mx.example.org"] {
        assert_eq!(outcome(&site, STRANGER, address, &post(STRANGER)), CONSULTED);
    }
    assert_eq!(site.fate_of("dev bob", post(STRANGER)), "hold, keep");
}

#[test]
fn admin_and_taboo_violations_get_a_reply_of_their_own() {
    let settings = "dev.taboo_body = ['/heresy/i']\ndev.admin_headers = ['/^Subject: unsubscribe/']";
    let site = list("post\ndeny, replyfile=Words\n$admin OR $taboo\n", settings)
        .with("files/Words", "Mind your words.");
    for rest in ["Content-Transfer-Encoding: base64\n\nSEVSRVNZ\n", "Subject: unsubscribe\n\n"] {
        assert_eq!(outcome(&site, ANN, "dev", &format!("From: {ANN}\n{rest}")), "550 5.7.1 Mind your words.");
    }
    assert_eq!(posted(&site, ANN), "keep");
}

#[test]
fn new_subscribers_are_moderated() {
    let site = list(
        "post\nconsult, reason=\"New\"\n$days_since_subscribe >= 0 AND $days_since_subscribe < 14\n",
        "",
    )
    .with("members", format!("{ANN} 2026-03-01"));
    let posts =
        [("03-14T23", ANN, "a", "hold"), ("03-15T00", ANN, "b", "keep"), ("03-15T01", STRANGER, "c", "keep")];
    assert_has!(expect_in_turn(&site, &posts), "reached 1 of 1 table entries, list rules");
}

#[test]
fn a_mismatched_subscription_asks_both_addresses_at_once() {
    let live = Live::start(list("subscribe\nconfirm2, chain=0\n$mismatch\n", ""));
    live.command(ANN, "subscribe dev bob@example.net");
    let [ann, bob] = live.sent([ANN, "bob@example.net"]);
    live.answer(&ann, "accept");
    live.sent([]);
    live.answer(&bob, "accept");
    assert_eq!(body(&live.sent(["lists@example.org"])[0]), "subscribe dev bob@example.net\n");
}

#[test]
fn abusers_are_banned() {
    let site = list("post\ndeny, reason=\"This address is banned\"\n@banned\n", "");
    assert_has!(posted(&site, PEST), "550", "This address is banned");
    assert_eq!(posted(&site, STRANGER), "keep");
    assert_has!(site.fate_of("dev bob", post(PEST)), "banned, keep");
}

#[test]
fn a_small_group_posts_freely_within_the_default_checks() {
    let rules = "post\ndefault\n@ops:heroes\n\npost\nconsult, reason=\"Moderated\"\nALL\n";
    let site = list(rules, "dev.maxlength = 100\nlist.'ops@example.org'.sublists.heroes = 'members'");
    assert_eq!([posted(&site, ANN), posted(&site, STRANGER)], ["keep", CONSULTED]);
    assert_eq!(outcome(&site, ANN, "dev", &(post(ANN) + &"long ".repeat(20))), CONSULTED);
}

#[test]
fn a_prospective_subscriber_is_mailed_a_questionnaire() {
    let rules = "subscribe\nmailfile=\"/questions\", reply=\"Questions are on their way.\"\n!@MAIN\n";
    let live = Live::start(list(rules, "").with("files/questions", "Why $LIST?"));
    live.command(STRANGER, "subscribe dev");
    let bodies = live.sent([STRANGER; 3]).map(|mail| body(&mail)).concat();
    assert_has!(bodies, "Why dev@example.org?", "Questions are on their way.", "needs your word");
}

#[test]
fn the_questionnaire_can_follow_the_confirmation() {
    let rules = "subscribe\nconfirm_consult, notify, \
                 notify=(fulfill=1,expire=0,chainfile=more_info,file=questions,group=victim), notify\nALL\n";
    let live =
        Live::start(list(rules, "").with("files/questions", "Why?").with("files/more_info", "More follows."));
    live.command(STRANGER, "subscribe dev");
    live.answer(&live.sent([STRANGER])[0], "accept");
    let [moderator, first, second] = live.sent(["mod@example.org", STRANGER, STRANGER]);
    assert_has!(body(&first) + &body(&second), "Why?", "More follows.");
    live.answer(&moderator, "accept");
    live.sent(["lists@example.org"]);
}

#[test]
fn reply_none_leaves_only_the_request_for_confirmation() {
    let rules = "subscribe\nreply=\"Noted\"\nALL\n\nsubscribe\nconfirm, reply=NONE, reason=\"Against forgery\"\n\
                 $interface =~ /^email/ AND !$mismatch AND !$user_password\n";
    assert_eq!(commanded(&list(rules, ""), ANN, "subscribe dev"), "hold > ann@example.net");
}

#[test]
fn checksums_find_duplicates_unless_they_are_unset() {
    let posts = |second| {
        [
            ("03-01T00", ANN, "same", "keep"),
            ("03-02T00", STRANGER, "same", second),
            ("04-01T00", ANN, "same", "keep"),
        ]
    };
    expect_in_turn(&list("", ""), &posts("hold"));
    expect_in_turn(&list("post\nunset=dup_checksum, unset=dup_partial_checksum\nALL\n", ""), &posts("keep"));
}

#[test]
fn which_and_who_are_allowed_and_check_names_their_numbers() {
    let site = list("which\nallow=5\nALL\n\nwho\nallow=2\n@MAIN\n", "dev.which_access = 'closed'");
    assert_eq!([commanded(&site, STRANGER, "which"), commanded(&site, ANN, "who-enhanced dev")], ["keep"; 2]);
    assert_has!(commanded(&site, STRANGER, "who dev"), "550");
    assert_has!(site.run(&["check"]), "could show more for `allow=5`", "`allow=2`");
}

#[test]
fn a_delayed_unsubscription_can_be_rejected() {
    let rule = "unsubscribe\ndelay=(expiring,4d)\n$master_password\n";
    let site = list(rule, "").with("files/expiring", "You are about to leave.");
    assert_has!(site.run(&["check"]), "only a list manager could know `$master_password`");
    site.write("dev.rules", format!("unsubscribe\nset=master_password\n$mode = rule\n\n{rule}"));
    let live = Live::start(site);
    live.command("mod@example.org", &format!("approve secret unsubscribe-rule dev {ANN}"));
    let [notice] = live.sent([ANN]);
    assert_has!(body(&notice), "You are about to leave.", "within 4d, it goes ahead");
    assert!(!notice.text().contains("secret"));
    live.answer(&notice, "reject");
    assert_eq!(live.site.held_summary(), ["rejected lists@example.org"]);
}

#[test]
fn daytime_posts_are_delayed() {
    let site = list("post\nset=(delay=4h), reason=\"Daytime\"\n*08-17*\n", "");
    expect_in_turn(
        &site,
        &[("03-01T07", ANN, "a", "keep"), ("03-01T17", ANN, "b", "hold"), ("03-01T18", ANN, "c", "keep")],
    );
}

#[test]
fn each_policy_asks_whom_it_should() {
    for (policy, own, other) in [
        ("auto", "keep", "keep"),
        ("auto+confirm", "hold > ann@example.net", "hold > sam@example.com"),
        ("open", "keep", CONSULTED),
        ("closed", CONSULTED, CONSULTED),
    ] {
        let site = list("", &format!("dev.subscribe_policy = '{policy}'"));
        assert_eq!(outcome(&site, ANN, "dev-subscribe", &commands(ANN, "")), own, "{policy}");
        assert_eq!(
            outcome(&site, ANN, "dev+subscribe-sam=example.com", &commands(ANN, "")),
            other,
            "{policy}"
        );
        assert_has!(commanded(&site, ANN, "subscribe dev dev@example.org"), "cannot join itself");
    }
    let site = list(
        "",
        "dev.restrict_post = ['MAIN']\ndev.who_access = 'list'\ndev.manager_subaddresses = ['bounces-*']",
    );
    assert_eq!([posted(&site, ANN), posted(&site, STRANGER)], ["keep", CONSULTED]);
    assert_eq!(outcome(&site, ANN, "dev", &format!("From: {STRANGER}\n{}", post(ANN))), CONSULTED);
    assert_eq!(outcome(&site, STRANGER, "dev+bounces-7", &post(STRANGER)), "keep");
    assert_eq!(commanded(&site, ANN, "who dev"), "keep");
    for denied in ["who dev", "createlist x", "show ann@example.net", "subscribe dev:banned", "hello"] {
        assert_has!(commanded(&site, STRANGER, denied), "550");
    }
    assert_eq!(posted(&list("", "dev.moderate = true"), ANN), CONSULTED);
    assert_eq!(list("post\nforward\nALL", "").fate_of("dev", post(ANN)), "redirect postmaster");
}

#[test]
fn a_post_is_measured() {
    let condition = "$lines == 4 AND $nonempty_lines == 3 AND $quoted_lines == 2 AND $percent_quoted == 50 AND \
                     $blind_copy AND $addrcomment = \"Ann Lee\" AND $host = example.net AND $mime_consult AND $any \
                     AND $taboo_quote == 6 AND $mime_header_length == 23 AND $max_header_length_exceeded";
    let settings = "dev.attachment_rules = ['image/.* | consult']\ndev.taboo_body = ['/^>/ 0,3,quote']\n\
                    dev.max_header_line_length = 30";
    let message = "From: Ann Lee <ann@example.net>\nContent-Type: multipart/mixed; boundary=b\n\n--b\n\n> a\n> b\n\nc\n\
                   --b\nContent-Type: image/png\n\nx\n--b--\n";
    let site = list(&format!("post\ndeny, reply=measured\n{condition}"), settings);
    assert_eq!(outcome(&site, ANN, "dev", message), "550 5.7.1 measured");
}

#[test]
fn posts_are_counted() {
    let rules = "post\nforward\n$consecutive_posts == 2 AND $posts_today == 1 AND $days_since_last_post == 3 AND $posts == 4";
    expect_in_turn(
        &list(rules, "dev.post_limits = ['/ann/ | 1/1cd | 2/d']"),
        &[
            ("03-01T10", ANN, "a", "keep"),
            ("03-01T11", ANN, "b", "hold"),
            ("03-01T12", ANN, "c", "reject"),
            ("03-01T13", STRANGER, "d", "keep"),
            ("03-03T10", ANN, "e", "keep"),
            ("03-06T10", ANN, "f", "redirect"),
        ],
    );
}

#[test]
fn no_alias_or_script_leads_round_the_gate() {
    let aliases =
        "dev@example.org bob@example.org, cy@example.org\nall@example.org dev@example.org, dee@example.org\n";
    let site = list(include_str!("../../../config/lists/dev.rules"), "site.aliases = 'virtual'")
        .with("virtual", aliases)
        .user("eve", "redirect \"dev@example.org\";");
    assert_eq!(site.fate_of("dev", post(ANN)), "keep, keep");
    assert_eq!(outcome(&site, STRANGER, "dev", &post(STRANGER)), CONSULTED);
    assert_eq!(site.fate_of("all", post(STRANGER)), "hold dev, keep dee");
    assert_has!(site.fate_of("eve", post(ANN)), "redirect, hold");
    assert_has!(commanded(&site, ANN, "subscribe dev all@example.org"), "A list cannot be asked");
    site.write("system.sieve", "discard;");
    assert_eq!(
        outcome(&site, STRANGER, "dev", &post(STRANGER)),
        "discard",
        "no moderator is asked about spam"
    );
}

#[test]
fn check_names_what_cannot_take_effect() {
    let rules = "post\nconsult=(consult,2), set=hide_post\n$linse > 1 OR @nobody\n\nhelp, advertise\ndeny\nALL\n\nhelp\nallow\n$lines";
    assert_has!(
        list(rules, "dev.set_policy = 'open+password'\ndev.taboo_body = ['/(/']").fail(&["check"]),
        "dev.rules:1:1: error: there is no variable `$linse`",
        "did you mean `$lines`?",
        "dev:nobody has no member file",
        "needs 2 approvals, and 1 can give one",
        "nothing here reads the variable `hide_post`",
        "only GLOBAL rules apply to `help`",
        "`advertise` happens inside the list manager",
        "an earlier rule always decides first",
        "only `post` has `$lines`",
        "only a list manager knows passwords",
        "not a usable pattern",
    );
}
