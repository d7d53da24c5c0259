//! MAILSERV_ACCESS: each example of PMDF's manual, its defaults and its flags.

use super::*;
use crate::assert_has;

const CHAIR: &str = "chair@example.org";

fn table(entries: &str) -> Site {
    let indented: String = entries.lines().map(|entry| format!("  {}\n", entry.trim())).collect();
    list("", "").with("mappings", format!("MAILSERV_ACCESS\n\n{indented}"))
}

#[test]
fn without_an_entry_the_defaults_apply() {
    let site = table("");
    for allowed in ["DIRECTORY", "DIR/LIST", "HELP", "INDEX", "LISTS", "SEND notes.txt"] {
        assert_eq!(commanded(&site, ANN, allowed), "keep", "{allowed}");
    }
    for refused in ["PURGE/LIST dev", "SEND/LIST dev", "SET NOMAIL dev", "UNSUBSCRIBE dev bob@example.net"] {
        assert_has!(commanded(&site, ANN, refused), "550");
    }
    assert_eq!(commanded(&site, ANN, "UNSUBSCRIBE dev ann+dev@example.net"), "hold > ann+dev@example.net");
}

#[test]
fn each_command_has_its_probe() {
    let site = table("nothing $Y");
    let lines =
        "sub dev ann+x@example.net\nunsub dev b|b@example.net\nset mail dev\nsend a.txt\nhelp\nwho dev";
    site.write("message.eml", commands(ANN, lines));
    assert_has!(
        site.run(&["replay", "--explain", "--to=lists@example.org", "message.eml"]),
        "SUBSCRIBE|dev|ann@example.net\n",
        "UNSUBSCRIBE|dev|ann@example.net|b?b@example.net",
        "SETMAIL|dev|ann@example.net",
        "SEND|a.txt|ann@example.net",
        "HELP|HELP.TXT|ann@example.net",
        "SENDLIST|dev|ann@example.net",
    );
}

#[test]
fn subscriptions_are_referred_to_the_one_who_may_make_them() {
    let live =
        Live::start(table("SUBSCRIBE|dev|chair@example.org|* $Y\nSUBSCRIBE|dev|* $*chair@example.org"));
    live.command(CHAIR, "subscribe dev bob@example.net");
    live.sent(["lists@example.org"]);
    live.command(ANN, "subscribe dev");
    let [told, referred] = live.sent([ANN, CHAIR]);
    assert_has!(body(&told), "has been referred");
    assert_eq!((&*referred.from, &*body(&referred)), (ANN, "subscribe dev\n"));
}

#[test]
fn referring_what_would_fail_takes_a_y() {
    let third_party = |entry: &str| {
        let site = table(&format!("UNSUBSCRIBE|dev|chair@example.org|* $Y\nUNSUBSCRIBE|dev|*|* {entry}"));
        assert_eq!(commanded(&site, CHAIR, "unsubscribe dev bob@example.net"), "keep");
        commanded(&site, ANN, "unsubscribe dev bob@example.net")
    };
    assert_eq!(third_party("$Y$*chair@example.org"), "redirect > ann@example.net");
    assert_eq!(third_party("$T$S$*chair@example.org"), "redirect");
    assert_has!(third_party("$*chair@example.org"), "550");
    assert_has!(third_party("$Y$*bogus"), "550");
}

#[test]
fn a_challenge_goes_to_the_address_affected_or_with_v_to_the_one_asking() {
    let entries = "SUBSCRIBE|dev|*@example.net|* $Y$K\nSUBSCRIBE|dev|*|* $N\nSUBSCRIBE|dev|*@example.net $Y$K\nSUBSCRIBE|dev|* $F";
    let (site, for_sam) = (table(entries), "subscribe dev sam@example.com");
    assert_eq!(commanded(&site, ANN, "subscribe dev"), "hold > ann@example.net");
    assert_eq!(commanded(&site, ANN, for_sam), "hold > sam@example.com");
    assert_has!(commanded(&site, STRANGER, "subscribe dev"), "550");
    assert_has!(commanded(&site, STRANGER, "subscribe dev ann@example.net"), "550");
    assert_eq!(commanded(&table(&entries.replace("$K", "$K$V")), ANN, for_sam), "hold > ann@example.net");
}

#[test]
fn the_input_flag_k_chooses_what_follows_a_confirmation() {
    let live = Live::start(table("SUBSCRIBE|dev|* $C$:K$S$*chair@example.org$E\nSUBSCRIBE|dev|* $Y$K"));
    live.command(ANN, "subscribe dev");
    live.answer(&live.sent([ANN])[0], "confirm");
    live.sent([CHAIR]);
}

#[test]
fn one_user_has_full_access_and_one_domain_none() {
    let site = table(
        "*|dev|chair@example.org|* $Y\n*|dev|chair@example.org $Y\n*|dev|*@example.com|* $N\n*|dev|*@example.com $N
         SUBSCRIBE|dev|chair@example.org|* $Y\nSUBSCRIBE|dev|* $*chair@example.org\nSENDLIST|dev|* $Y",
    );
    assert_eq!(commanded(&site, CHAIR, "purge/list dev\nunsubscribe dev bob@example.net"), "keep");
    assert_has!(commanded(&site, STRANGER, "send/list dev\ninfo dev\nsubscribe dev"), "550");
    assert_eq!(commanded(&site, ANN, "subscribe dev"), "redirect > ann@example.net");
    assert_eq!(commanded(&site, ANN, "send/list dev"), "keep");
    site.write("dev.rules", "who\ndeny\nALL");
    assert_has!(commanded(&site, CHAIR, "send/list dev"), "550");
}

#[test]
fn files_of_addresses_admit_and_bar() {
    let site = table(
        "SENDLIST|* $<members\nSUBSCRIBE|* $Y$S$>$*banned,chair@example.org\nHELP|* $<missing\nERRORHELP|* $Ysorry\nLISTS|* $Y$V$Q",
    )
    .with("sorry", "Ask the chair.");
    assert_eq!(
        [commanded(&site, ANN, "who dev"), commanded(&site, ANN, "subscribe dev")],
        ["keep", "redirect"]
    );
    assert_has!(commanded(&site, PEST, "who dev\nsubscribe dev"), "550");
    assert_has!(commanded(&site, ANN, "help"), "451");
    assert_eq!(commanded(&site, ANN, "what?"), "550 5.7.1 Ask the chair.");
    assert_has!(
        site.run(&["check"]),
        "get 451: missing",
        "`$V` does nothing without `$K`",
        "`$Q` means nothing"
    );
}

#[test]
fn only_allowed_commands_reach_the_list_manager() {
    let live = Live::start(table(
        "SUBSCRIBE|* $Y$D\nUNSUBSCRIBE|*|*|* $N\nUNSUBSCRIBE|* $Y\nSENDLIST|*|chair@* $Y$X",
    ));
    let hidden = format!(
        "From: {ANN}\nReply-To: {STRANGER}\nSubject: =?utf-8?q?who_dev?=\nContent-Type: multipart/mixed; boundary=b\n\n--b\n\
         Content-Transfer-Encoding: quoted-printable\n\nsubscribe/nonotify dev\nunsub=\nscribe dev bob@example.net\n\
         unsubscribe/nonotify dev\nconfigset dev x\n--b\n\npurge/list dev\n--b--\n"
    );
    assert_eq!(live.send(ANN, "lists", &hidden), "discard");
    let [told, passed] = live.sent([ANN, "lists@example.org"]);
    assert_eq!(body(&passed), "subscribe/nonotify dev\nunsubscribe dev\n");
    assert!(!passed.text().contains("who") && !passed.text().contains(STRANGER));
    assert_has!(body(&told), "not allowed: who dev", "not allowed: unsubscribe dev bob@example.net");

    live.send(CHAIR, "lists", &commands(STRANGER, "send/list dev"));
    let [passed] = live.sent(["lists@example.org"]);
    assert_has!(passed.text(), "From: chair@example.org", "send/list/nocomments dev");
}
