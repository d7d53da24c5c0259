//! The steps by which Dovecot files mail where our field says: a key, a script that has the key, and the settings
//! that run the script. The site's own scripts keep their settings, and run first.

use std::fs;
use std::path::{Path, PathBuf};

use super::change::{Change, FileChange};
use super::steps::Urgency::{self, Advised, Needed};
use super::steps::{DovecotReload, Plan, Step};
use crate::cli::host::dovecot::{Dovecot, EMPTIED_SCRIPT, Version, before_setting, commands};
use crate::config::Config;
use crate::outbox::folder_key::FolderKey;

const SUBJECT: &str = "Dovecot";
const SCRIPT: &str = include_str!("../../../config/dovecot/sievegate.sieve");
const KEY_COMMAND: &str = "set \"key\" ";
const SCRIPT_FILE: &str = "sievegate.sieve";
/// Our settings go in the file in conf.d if Dovecot reads no settings after it. Otherwise they go in sievegate.conf,
/// which we include at the end of dovecot.conf.
const SETTINGS_FILES: [&str; 2] = ["conf.d/99-sievegate.conf", "sievegate.conf"];
const NO_SCRIPT: &str = "/nonexistent/sievegate.sieve";
const INCLUDE: &str = "!include_try sievegate.conf\n";

/// The script of ours that Dovecot runs.
pub struct InstalledScript {
    /// Its setting or its name among the scripts that Dovecot runs for everybody.
    name: String,
    /// What that setting names: the script, or a folder that holds it.
    location: PathBuf,
    file: PathBuf,
    text: String,
}

pub fn installed_script(dovecot: &Dovecot) -> Option<InstalledScript> {
    dovecot.before_scripts().into_iter().find_map(|script| {
        let (file, text) = script.ours()?;
        Some(InstalledScript { name: script.name, location: script.path, file, text })
    })
}

impl InstalledScript {
    /// The folder key in the script. `None` if the key is empty, or if the script is from sievegate 0.2.0 and has none.
    fn key(&self) -> Option<&str> {
        let key = commands(&self.text).find_map(|line| line.strip_prefix(KEY_COMMAND))?;
        Some(key.trim_matches(['"', ';'])).filter(|key| !key.is_empty())
    }

    /// The first line that is not in our shipped script. The operator has probably added it, and replacing the script
    /// would lose it.
    fn foreign_line(&self) -> Option<&str> {
        commands(&self.text)
            .find(|line| !line.starts_with(KEY_COMMAND) && !commands(SCRIPT).any(|own| own == *line))
    }
}

pub fn has_keyed_script(dovecot: &Dovecot) -> bool {
    installed_script(dovecot).is_some_and(|script| script.key().is_some())
}

pub fn connect(config: &Config, dovecot: &Dovecot, plan: &mut Plan) {
    let key_file = config.path(&config.sieve.folder_key);
    let (key, mut changes) = match FolderKey::read(&key_file) {
        Ok(Some(key)) => (key, Vec::new()),
        Ok(None) => {
            let key = FolderKey::random();
            let bytes = Some(format!("{}\n", key.as_str()).into());
            let file = FileChange { path: key_file, bytes, is_secret: true };
            (key, vec![Change::File(file)])
        }
        Err(error) => return plan.steps.push(Step::obstacle("sieve.folder_key", error.to_string())),
    };
    if !dovecot.has_pigeonhole() {
        let problem =
            "it has no Sieve plugin, so filed mail lands in the inbox; install the package dovecot-sieve";
        return plan.steps.push(Step::obstacle(SUBJECT, problem));
    }
    let (installed, steps_before) = (installed_script(dovecot), plan.steps.len());
    let file = installed.as_ref().map_or(dovecot.folder().join(SCRIPT_FILE), |script| script.file.clone());
    let wanted = SCRIPT.replace(&format!("{KEY_COMMAND}\"\""), &format!("{KEY_COMMAND}\"{}\"", key.as_str()));
    let is_outdated = installed.as_ref().is_none_or(|script| match script.foreign_line() {
        Some(_) => script.key() != Some(key.as_str()),
        None => !commands(&script.text).eq(commands(&wanted)),
    });
    if is_outdated {
        if let Some(line) = installed.as_ref().and_then(InstalledScript::foreign_line) {
            let problem = format!(
                "{} lacks the folder key, and cannot be replaced since it has lines of yours, such as `{line}`; \
                 move them to a script of their own",
                file.display()
            );
            return plan.steps.push(Step::obstacle(SUBJECT, problem));
        }
        changes.push(Change::write(file.clone(), wanted));
    }
    let lacking = lacking_settings(dovecot, installed.is_some());
    if !lacking.is_empty() {
        match write_settings(dovecot, installed.as_ref()) {
            Ok(more) => changes.extend(more),
            Err(problem) => return plan.steps.push(Step::obstacle(SUBJECT, problem)),
        }
        let problem = format!("{}, so filed mail lands in the inbox", lacking.join(", and "));
        plan.steps.push(Step::new(Needed, SUBJECT, problem, changes));
    } else if let Some(script) = installed
        && is_outdated
    {
        let (urgency, problem) = why_outdated(&script, &key);
        plan.steps.push(Step::new(urgency, SUBJECT, format!("{} {problem}", file.display()), changes));
    }
    if plan.steps.len() > steps_before {
        plan.dovecot = Some(reload(dovecot, Some(file)));
    }
}

fn reload(dovecot: &Dovecot, script: Option<PathBuf>) -> DovecotReload {
    DovecotReload { main_file: dovecot.main_file.clone(), script, is_running: dovecot.is_running() }
}

fn why_outdated(script: &InstalledScript, key: &FolderKey) -> (Urgency, &'static str) {
    match script.key() {
        None if script.text == EMPTIED_SCRIPT => (Needed, "is empty, so filed mail lands in the inbox"),
        None => (
            Advised,
            "has no key, as in 0.2.0, so it obeys a stranger's field in mail that skips the milter; replace it",
        ),
        Some(own) if own != key.as_str() => {
            (Needed, "has another key than `sieve.folder_key`, so filed mail lands in the inbox")
        }
        Some(_) => (Advised, "differs from this version's script; replace it"),
    }
}

fn has_editheader(dovecot: &Dovecot, setting: &str) -> bool {
    dovecot.lists(&dovecot.sieve_setting(setting), "editheader")
}

fn lacking_settings(dovecot: &Dovecot, runs_our_script: bool) -> Vec<String> {
    let mut lacking = Vec::new();
    if !runs_our_script {
        lacking.push(
            match (dovecot.version, dovecot.before_scripts().is_empty()) {
                (Version::V2_3, true) => "it has no sieve_before",
                (Version::V2_3, false) => "its sieve_before is not sievegate.sieve",
                (Version::V2_4, _) => "no sieve_script of the type `before` is sievegate.sieve",
            }
            .into(),
        );
    }
    if !dovecot.lists("mail_plugins", "sieve") {
        lacking.push(format!(
            "mail_plugins lacks sieve for {} (with it, Dovecot's scripts for everybody run, and users' own stay off)",
            dovecot.protocol
        ));
    }
    if !has_editheader(dovecot, "sieve_extensions") && !has_editheader(dovecot, "sieve_global_extensions") {
        lacking.push("sieve_global_extensions lacks +editheader".into());
    }
    lacking
}

/// The text of a file of settings, to look at but not to write back. One that cannot be read is empty.
fn text_of(file: &Path) -> String {
    String::from_utf8_lossy(&fs::read(file).unwrap_or_default()).into_owned()
}

fn write_settings(dovecot: &Dovecot, installed: Option<&InstalledScript>) -> Result<Vec<Change>, String> {
    let [in_conf_d, beside] = SETTINGS_FILES.map(|name| dovecot.folder().join(name));
    let (main_file, text) = (&dovecot.main_file, settings(dovecot, installed));
    let main = text_of(main_file);
    let may_replace = |file: &Path| has_only_our_settings(&text_of(file));
    if !main.contains(INCLUDE) && is_read_last(&in_conf_d, &main, dovecot.folder()) && may_replace(&in_conf_d)
    {
        return Ok(vec![Change::write(in_conf_d, text)]);
    }
    if !may_replace(&beside) {
        return Err(format!("{} has settings of yours; move them to a file of their own", beside.display()));
    }
    let mut changes = vec![Change::write(beside, text)];
    if !main.contains(INCLUDE) {
        let old =
            fs::read(main_file).map_err(|error| format!("cannot read {}: {error}", main_file.display()))?;
        let line_end = if main.ends_with('\n') { "" } else { "\n" };
        changes
            .push(Change::write(main_file.clone(), [&old, line_end.as_bytes(), INCLUDE.as_bytes()].concat()));
    }
    Ok(changes)
}

/// Whether Dovecot would read this file of conf.d, and no setting after it that could undo ours.
fn is_read_last(ours: &Path, main: &str, folder: &Path) -> bool {
    let has_settings = |file: &Path| commands(&text_of(file)).next().is_some();
    let includes_nothing = |line: &str| {
        line.strip_prefix("!include_try ")
            .is_some_and(|name| !name.contains('*') && !has_settings(&folder.join(name)))
    };
    let mut rest =
        commands(main).skip_while(|line| !line.starts_with("!include") || !line.ends_with("conf.d/*.conf"));
    let Ok(files) = fs::read_dir(folder.join("conf.d")) else { return false };
    let mut later = files.flatten().map(|entry| entry.path()).filter(|file| **file > *ours);
    rest.next().is_some()
        && rest.all(includes_nothing)
        && !later.any(|file| file.extension().is_some_and(|end| end == "conf") && has_settings(&file))
}

fn settings(dovecot: &Dovecot, installed: Option<&InstalledScript>) -> String {
    let location = installed.map_or(dovecot.folder().join(SCRIPT_FILE), |script| script.location.clone());
    let location = location.display();
    // Users' scripts cannot use an extension that is in `sieve_global_extensions`, so editheader is added there only if
    // `sieve_extensions` lacks it.
    let needs_editheader = !has_editheader(dovecot, "sieve_extensions");
    let mut text = String::from("# Written by `sievegate connect`, and removed by `sievegate disconnect`.\n");
    match dovecot.version {
        Version::V2_3 => {
            let name = installed
                .map_or(before_setting(dovecot.before_scripts().len()), |script| script.name.clone());
            for protocol in ["lmtp", "lda"] {
                text += &format!("protocol {protocol} {{\n  mail_plugins = $mail_plugins sieve\n}}\n");
            }
            text += &format!("plugin {{\n  {name} = {location}\n");
            if needs_editheader {
                let others = dovecot.get("plugin/sieve_global_extensions").replace("+editheader", "");
                text += &format!("  sieve_global_extensions = {}\n", format!("{others} +editheader").trim());
            }
            text += "}\n";
        }
        Version::V2_4 => {
            let name = installed.map_or("sievegate", |script| &script.name);
            for protocol in ["lmtp", "lda"] {
                text += &format!("protocol {protocol} {{\n  mail_plugins {{\n    sieve = yes\n  }}\n}}\n");
            }
            text += &format!(
                "sieve_script {name} {{\n  type = before\n  path = {location}\n  active_path =\n}}\n"
            );
            if needs_editheader {
                text += "sieve_global_extensions {\n  editheader = yes\n}\n";
            }
        }
    }
    text += &["lmtp", "lda"].map(|protocol| without_users_scripts(dovecot, protocol)).concat();
    text + "# Mail clients show a new folder only once it is subscribed to.\nlda_mailbox_autosubscribe = yes\n"
}

/// Settings that keep users' own scripts off, for a protocol in which only our settings load the Sieve plugin.
/// Otherwise a user's forgotten script could start to discard mail.
fn without_users_scripts(dovecot: &Dovecot, protocol: &str) -> String {
    let remark =
        format!("# Users' own scripts did not run in {protocol}. Remove this section if they should.\n");
    let is_written =
        SETTINGS_FILES.iter().any(|name| text_of(&dovecot.folder().join(name)).contains(&remark));
    if !is_written && !dovecot.protocols_without_sieve.contains(&protocol) {
        return String::new();
    }
    let mut text = format!("{remark}protocol {protocol} {{\n");
    match dovecot.version {
        Version::V2_3 => text += "  plugin {\n    sieve =\n  }\n",
        Version::V2_4 => {
            text += &format!("  sieve_script_active_path = {NO_SCRIPT}\n");
            for name in dovecot.personal_storages() {
                text += &format!("  sieve_script {name} {{\n    active_path = {NO_SCRIPT}\n  }}\n");
            }
        }
    }
    text + "}\n"
}

/// Whether each line is of a kind that `connect` writes, or that the shipped files have.
fn has_only_our_settings(text: &str) -> bool {
    const WHOLE: [&str; 15] = [
        "protocol lmtp {",
        "protocol lda {",
        "plugin {",
        "mail_plugins {",
        "sieve =",
        "active_path =",
        "sieve_global_extensions {",
        "}",
        "mail_plugins = $mail_plugins sieve",
        "sieve = yes",
        "type = before",
        "editheader = yes",
        "lda_mailbox_autosubscribe = yes",
        "lmtp_save_to_detail_mailbox = no",
        "lda_original_recipient_header =",
    ];
    let adds_editheader =
        |line: &str| line.starts_with("sieve_global_extensions") && line.ends_with("+editheader");
    commands(text).all(|line| {
        WHOLE.contains(&line)
            || line.starts_with("sieve_script ")
            || line.ends_with(SCRIPT_FILE)
            || adds_editheader(line)
    })
}

pub fn disconnect(dovecot: &Dovecot, plan: &mut Plan) {
    let Some(script) = installed_script(dovecot).filter(|script| script.text != EMPTIED_SCRIPT) else {
        return;
    };
    if script.foreign_line().is_some() {
        let problem = format!(
            "{} has lines of yours, so it stays with its settings; take sievegate's lines out of it by hand",
            script.file.display()
        );
        return plan.steps.push(Step::new(Advised, SUBJECT, problem, Vec::new()));
    }
    let files: Vec<_> =
        SETTINGS_FILES.iter().map(|name| dovecot.folder().join(name)).filter(|file| file.exists()).collect();
    let texts: Vec<_> = files.iter().map(|file| text_of(file)).collect();
    let is_named_by_us = texts.iter().any(|text| text.contains(&*script.file.to_string_lossy()));
    // Under 2.3, removing our setting from the middle of `sieve_before`, `sieve_before2` and so on would stop the later
    // scripts from running.
    let leaves_gap = dovecot.version == Version::V2_3
        && dovecot.before_scripts().last().is_some_and(|last| last.name != script.name);
    if !is_named_by_us || leaves_gap || !texts.iter().all(|text| has_only_our_settings(text)) {
        let problem = format!(
            "the settings that name {} are mixed with yours, so they stay and the script is emptied; remove both when you like",
            script.file.display()
        );
        let emptied = Change::write(script.file.clone(), EMPTIED_SCRIPT);
        plan.steps.push(Step::new(Needed, SUBJECT, problem, vec![emptied]));
        plan.dovecot = Some(reload(dovecot, Some(script.file)));
        return;
    }
    let mut changes: Vec<_> = files.into_iter().map(Change::remove).collect();
    let mut main = fs::read(&dovecot.main_file).unwrap_or_default();
    if let Some(start) = memchr::memmem::rfind(&main, INCLUDE.as_bytes()) {
        main.drain(start..start + INCLUDE.len());
        changes.push(Change::write(dovecot.main_file.clone(), main));
    }
    changes.extend([script.file.with_extension("svbin"), script.file].map(Change::remove));
    plan.steps.push(Step::new(Needed, SUBJECT, "it runs sievegate's script", changes));
    plan.dovecot = Some(reload(dovecot, None));
}
